//! The parts of SQLite's C interface that the library uses.

use core::ffi::{CStr, c_char, c_int, c_void};

/// Some earlier versions do not tell a file which connection it belongs to.
pub const OLDEST_VERSION: c_int = 3_017_000;

pub const OPEN_CREATE: c_int = 0x4;
pub const OPEN_MAIN_DB: c_int = 0x100;
pub const OPEN_MAIN_JOURNAL: c_int = 0x800;
pub const OPEN_SUPER_JOURNAL: c_int = 0x4000;

pub const CONTROL_PRAGMA: c_int = 14;
pub const CONTROL_SYNC: c_int = 21;
pub const CONTROL_COMMIT_PHASE_TWO: c_int = 22;
pub const CONTROL_CONNECTION: c_int = 30;

/// Appending is safe, writes are ordered, and none touches its neighbours. So SQLite pads and syncs no journal.
pub const SOUND_DEVICE: c_int = 0x200 | 0x400 | 0x1000;

pub const OK_LOAD_PERMANENTLY: c_int = 256;

/// A `sqlite3_file`, which is the start of what each VFS keeps for a file.
#[repr(C)]
pub struct File {
    pub methods: *const FileMethods,
}

/// Version 1 of `sqlite3_io_methods`. Without the later ones, SQLite uses neither shared memory nor `mmap`.
#[repr(C)]
pub struct FileMethods {
    pub version: c_int,
    pub close: unsafe extern "C" fn(*mut File) -> c_int,
    pub read: unsafe extern "C" fn(*mut File, *mut u8, c_int, u64) -> c_int,
    pub write: unsafe extern "C" fn(*mut File, *const u8, c_int, u64) -> c_int,
    pub truncate: unsafe extern "C" fn(*mut File, u64) -> c_int,
    pub sync: unsafe extern "C" fn(*mut File, c_int) -> c_int,
    pub size: unsafe extern "C" fn(*mut File, *mut u64) -> c_int,
    pub lock: unsafe extern "C" fn(*mut File, c_int) -> c_int,
    pub unlock: unsafe extern "C" fn(*mut File, c_int) -> c_int,
    pub check_reserved_lock: unsafe extern "C" fn(*mut File, *mut c_int) -> c_int,
    pub control: unsafe extern "C" fn(*mut File, c_int, *mut c_void) -> c_int,
    pub sector_size: unsafe extern "C" fn(*mut File) -> c_int,
    pub device_characteristics: unsafe extern "C" fn(*mut File) -> c_int,
}

/// Version 3 of `sqlite3_vfs`. The functions that the library only copies have no types here.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Vfs {
    pub version: c_int,
    pub file_bytes: c_int,
    pub longest_path: c_int,
    pub next: *mut Vfs,
    pub name: *const c_char,
    pub app_data: *mut c_void,
    pub open: unsafe extern "C" fn(*mut Vfs, *const c_char, *mut File, c_int, *mut c_int) -> c_int,
    pub delete: unsafe extern "C" fn(*mut Vfs, *const c_char, c_int) -> c_int,
    pub access: unsafe extern "C" fn(*mut Vfs, *const c_char, c_int, *mut c_int) -> c_int,
    pub paths_libraries_and_randomness: [*const c_void; 6],
    pub sleep: unsafe extern "C" fn(*mut Vfs, c_int) -> c_int,
    pub time_errors_and_system_calls: [*const c_void; 6],
}

/// The functions of one copy of SQLite. A process may have several copies.
#[derive(Clone, Copy)]
pub struct Functions {
    pub version: unsafe extern "C" fn() -> c_int,
    pub format: unsafe extern "C" fn(*const c_char, ...) -> *mut c_char,
    pub find_vfs: unsafe extern "C" fn(*const c_char) -> *mut Vfs,
    pub register_vfs: unsafe extern "C" fn(*mut Vfs, c_int) -> c_int,
    pub uri_flag: unsafe extern "C" fn(*const c_char, *const c_char, c_int) -> c_int,
    pub uri_parameter: unsafe extern "C" fn(*const c_char, *const c_char) -> *const c_char,
}

impl Functions {
    /// `find` is given each function's name, and its index in `sqlite3_api_routines`.
    ///
    /// # Safety
    /// It must return that function or null.
    pub unsafe fn gather(find: impl Fn(&CStr, usize) -> *const c_void) -> Option<Self> {
        Some(unsafe {
            Self {
                version: as_function(find(c"sqlite3_libversion_number", 67))?,
                format: as_function(find(c"sqlite3_mprintf", 69))?,
                find_vfs: as_function(find(c"sqlite3_vfs_find", 141))?,
                register_vfs: as_function(find(c"sqlite3_vfs_register", 142))?,
                uri_flag: as_function(find(c"sqlite3_uri_boolean", 187))?,
                uri_parameter: as_function(find(c"sqlite3_uri_parameter", 189))?,
            }
        })
    }

    /// A copy of the text that SQLite can free.
    pub fn copy(&self, text: &str) -> *mut c_char {
        // SAFETY: The format takes a length and that many bytes.
        unsafe { (self.format)(c"%.*s".as_ptr(), text.len() as c_int, text.as_ptr()) }
    }
}

/// # Safety
/// `F` must be the type of the function at that address, unless it is null.
pub unsafe fn as_function<F>(address: *const c_void) -> Option<F> {
    (!address.is_null()).then(|| unsafe { core::mem::transmute_copy(&address) })
}

/// # Safety
/// The pointer must be null, or lead to a C string that lives long enough.
pub unsafe fn bytes_of<'a>(text: *const c_char) -> Option<&'a [u8]> {
    (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) }.to_bytes())
}
