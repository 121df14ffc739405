//! The two ways in: as an extension, and preloaded.
//!
//! A preloaded library cannot know whether the process will ever load SQLite. So it does nothing until one of
//! SQLite's functions for opening a database is called, whose names it has taken. It then finds the copy of SQLite
//! that the caller would have got, installs the VFS there, and passes the call on.

use alloc::{boxed::Box, ffi::CString, string::String, vec::Vec};
use core::{
    arch::naked_asm,
    ffi::{CStr, c_char, c_int, c_void},
    ptr,
    sync::atomic::{AtomicPtr, Ordering},
};

use super::{
    sqlite::{self, Functions, as_function},
    vfs,
};
use crate::{
    error::{CANNOT_OPEN, ERROR, say},
    folder::Folder,
};

const RTLD_NEXT: *mut c_void = usize::MAX as _;
const RTLD_LAZY: c_int = 1;
const RTLD_NOLOAD: c_int = 4;

/// The start of a `dl_phdr_info`.
#[repr(C)]
struct LoadedObject {
    base: usize,
    path: *const c_char,
}

unsafe extern "C" {
    /// It gives the path and the base of the object at an address, and the name and the start of the symbol.
    fn dladdr(address: *const c_void, found: *mut [*const c_char; 4]) -> c_int;
    fn dlopen(path: *const c_char, flags: c_int) -> *mut c_void;
    fn dlsym(handle: *mut c_void, name: *const c_char) -> *const c_void;
    #[allow(improper_ctypes, reason = "C only passes the list on")]
    fn dl_iterate_phdr(
        visit: extern "C" fn(&LoadedObject, usize, &mut Vec<CString>) -> c_int,
        paths: &mut Vec<CString>,
    ) -> c_int;
}

/// The settings as they were when the library was loaded. Some servers clear the environment of their workers.
static FIRST_SETTINGS: AtomicPtr<Result<Folder, String>> = AtomicPtr::new(ptr::null_mut());

#[used]
#[unsafe(link_section = ".init_array")]
static AT_LOAD: extern "C" fn() = remember_settings;

extern "C" fn remember_settings() {
    if let Some(settings) = Folder::from_environment() {
        FIRST_SETTINGS.store(Box::into_raw(Box::new(settings)), Ordering::Release);
    }
}

fn settings() -> Option<Result<Folder, String>> {
    // SAFETY: It is null, or a value that is never changed or freed.
    Folder::from_environment().or_else(|| unsafe { FIRST_SETTINGS.load(Ordering::Acquire).as_ref() }.cloned())
}

/// # Safety
/// Only SQLite calls this, when it loads the library as an extension.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn sqlite3_extension_init(
    _: *mut c_void,
    error: *mut *mut c_char,
    api: *const *const c_void,
) -> c_int {
    let Some(functions) = (unsafe { Functions::gather(|_, index| *api.add(index)) }) else { return ERROR };
    let unset = || Err("FRAPPE_SQLITE_DIR is not set, so no database would be replicated".into());
    match vfs::install(functions, || settings().unwrap_or_else(unset)) {
        Ok(()) => sqlite::OK_LOAD_PERMANENTLY,
        Err(cause) => {
            unsafe { *error = functions.copy(&cause) };
            ERROR
        }
    }
}

/// Exports a function that calls `$pass_on` with its own arguments, and with its caller's address as the fifth.
macro_rules! interpose {
    ($name:ident => $pass_on:ident) => {
        /// # Safety
        /// As for SQLite's function of this name.
        #[unsafe(no_mangle)]
        #[unsafe(naked)]
        pub unsafe extern "C" fn $name() {
            #[cfg(target_arch = "x86_64")]
            naked_asm!("mov r8, [rsp]", "jmp {}", sym $pass_on);
            #[cfg(target_arch = "aarch64")]
            naked_asm!("mov x4, x30", "b {}", sym $pass_on);
        }

        unsafe extern "C" fn $pass_on(
            path: *const c_void,
            connection: *mut *mut c_void,
            flags: usize,
            vfs: usize,
            caller: *const c_void,
        ) -> c_int {
            let name = concat!(stringify!($name), "\0").as_ptr().cast();
            unsafe {
                match prepare(CStr::from_ptr(name), caller) {
                    Some(open) => open(path, connection, flags, vfs),
                    None => {
                        *connection = ptr::null_mut();
                        CANNOT_OPEN
                    }
                }
            }
        }
    };
}

interpose!(sqlite3_open => pass_on_open);
interpose!(sqlite3_open16 => pass_on_open16);
interpose!(sqlite3_open_v2 => pass_on_open_v2);

/// Arguments are passed in registers, so the functions that take two of them ignore the others.
type Open = unsafe extern "C" fn(*const c_void, *mut *mut c_void, usize, usize) -> c_int;

/// Returns SQLite's own function of this name, once its copy of SQLite has the VFS.
unsafe fn prepare(name: &CStr, caller: *const c_void) -> Option<Open> {
    unsafe {
        let Some(handle) = find_sqlite(name, caller) else {
            say("the process wants to open a database, but has loaded no SQLite");
            return None;
        };
        if let Some(settings) = settings() {
            let functions = Functions::gather(|name, _| dlsym(handle, name.as_ptr()));
            let functions =
                functions.ok_or("this SQLite does not export the functions that a VFS needs".into());
            // Other databases must still open. Those in the folder cannot, because it holds no plain file.
            if let Err(cause) = functions.and_then(|functions| vfs::install(functions, || settings)) {
                say(&cause);
            }
        }
        as_function(dlsym(handle, name.as_ptr()))
    }
}

/// Looks where the dynamic linker would have: among the global symbols, and then among those of the caller and the
/// libraries that it needs. A caller that has jumped here leaves no address of its own, so any library comes last.
unsafe fn find_sqlite(name: &CStr, caller: *const c_void) -> Option<*mut c_void> {
    extern "C" fn note_path(object: &LoadedObject, _: usize, paths: &mut Vec<CString>) -> c_int {
        paths.extend((!object.path.is_null()).then(|| unsafe { CStr::from_ptr(object.path) }.into()));
        0
    }
    unsafe {
        let object_at = |address| {
            let mut found = [ptr::null(); 4];
            (dladdr(address, &raw mut found) != 0).then_some((found[0], found[1]))
        };
        let own = object_at(find_sqlite as *const c_void).map(|(_, base)| base);
        let has_sqlite = |&handle: &*mut c_void| {
            let function = if handle.is_null() { ptr::null() } else { dlsym(handle, name.as_ptr()) };
            !function.is_null() && object_at(function).map(|(_, base)| base) != own
        };
        // The handles are never closed, since SQLite must not be unloaded while it has the VFS.
        let open = |path| Some(dlopen(path, RTLD_LAZY | RTLD_NOLOAD)).filter(has_sqlite);
        Some(RTLD_NEXT).filter(has_sqlite).or_else(|| open(object_at(caller)?.0)).or_else(|| {
            let mut paths = Vec::new();
            dl_iterate_phdr(note_path, &mut paths);
            paths.iter().find_map(|path| open(path.as_ptr()))
        })
    }
}
