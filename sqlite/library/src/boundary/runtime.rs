//! What a library without `std` must supply: an allocator, and an end for a panic.

use core::{
    alloc::{GlobalAlloc, Layout},
    arch::global_asm,
    panic::PanicInfo,
};

unsafe extern "C" {
    fn malloc(size: usize) -> *mut u8;
    fn realloc(memory: *mut u8, size: usize) -> *mut u8;
    fn free(memory: *mut u8);
    safe fn abort() -> !;
}

/// The least that any `malloc` gives, also for small sizes. No type here needs more.
const ALIGNMENT: usize = 8;

struct Malloc;

#[global_allocator]
static ALLOCATOR: Malloc = Malloc;

// SAFETY: These pass their arguments on, and refuse an alignment that `malloc` might not give.
unsafe impl GlobalAlloc for Malloc {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if layout.align() > ALIGNMENT { core::ptr::null_mut() } else { unsafe { malloc(layout.size()) } }
    }

    unsafe fn realloc(&self, memory: *mut u8, _: Layout, size: usize) -> *mut u8 {
        unsafe { realloc(memory, size) }
    }

    unsafe fn dealloc(&self, memory: *mut u8, _: Layout) {
        unsafe { free(memory) }
    }
}

extern "C" fn never_unwinds() -> ! {
    abort()
}

// `core` and `alloc` come compiled for unwinding, and refer to these two. They are hidden, so that they do not take
// the place of the process's own.
global_asm!(
    ".globl _Unwind_Resume, rust_eh_personality",
    ".hidden _Unwind_Resume, rust_eh_personality",
    ".set _Unwind_Resume, {never}",
    ".set rust_eh_personality, {never}",
    never = sym never_unwinds,
);

#[panic_handler]
fn panic(info: &PanicInfo<'_>) -> ! {
    // This must not allocate, since a lack of memory is the likeliest cause.
    let file = info.location().map_or("an unknown file", |location| location.file());
    for text in ["frappe-sqlite: out of memory, or a bug in ", file, "\n"] {
        super::system::write_to_stderr(text);
    }
    abort()
}
