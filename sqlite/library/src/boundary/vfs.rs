//! The VFS. It takes the files in the replicated folder, and passes all others to the one that was the default.
//!
//! SQLite calls these functions with the VFS that was registered, and with valid paths and results.

use alloc::{boxed::Box, format, string::String};
use core::{
    ffi::{CStr, c_char, c_int},
    ptr,
};

use frappe_sqlite_wire::check_name;

use super::{
    file::{self, Contents},
    sqlite::{self, File, Functions, Vfs, bytes_of},
};
use crate::{
    busy,
    database::{Database, SEVERAL_FILES},
    error::{CANNOT_OPEN, Error, OK, Result},
    folder::{self, Folder},
    link,
    spool::Spool,
};

const NAME: &CStr = c"frappe";

#[repr(C)]
struct Replicating {
    vfs: Vfs,
    plain: *mut Vfs,
    functions: Functions,
    folder: Folder,
}

/// Makes the VFS the default of this copy of SQLite, unless it has it already. Two threads may both do so, and then
/// one of the two passes on to the other, which does no harm.
pub fn install(
    functions: Functions,
    folder: impl FnOnce() -> core::result::Result<Folder, String>,
) -> core::result::Result<(), String> {
    // SAFETY: The functions are SQLite's, and the VFS and all that it points to live for ever.
    unsafe {
        let (own, plain) = ((functions.find_vfs)(NAME.as_ptr()), (functions.find_vfs)(ptr::null()));
        if !own.is_null() {
            // `sqlite3_shutdown` leaves the VFS in the list, but makes the plain one the default again.
            if plain == parts(own).0 {
                (functions.register_vfs)(own, 1);
            }
            return Ok(());
        }
        let version = (functions.version)();
        if version < sqlite::OLDEST_VERSION || plain.as_ref().is_none_or(|plain| plain.version < 3) {
            return Err(format!("SQLite 3.17 or later is needed, and this is 3.{}", version / 1000 % 1000));
        }
        let file_bytes = (*plain).file_bytes.max(file::BYTES);
        let vfs = Vfs { version: 3, file_bytes, name: NAME.as_ptr(), open, delete, access, sleep, ..*plain };
        let replicating = Box::into_raw(Box::new(Replicating { vfs, plain, functions, folder: folder()? }));
        match (functions.register_vfs)(replicating.cast(), 1) {
            OK => Ok(()),
            code => Err(format!("SQLite has refused the VFS, with the code {code}")),
        }
    }
}

/// SQLite changes the first field as it links its list, so the others are borrowed one by one.
unsafe fn parts<'a>(vfs: *mut Vfs) -> (*mut Vfs, &'a Functions, &'a Folder) {
    let replicating = vfs.cast::<Replicating>();
    unsafe { ((*replicating).plain, &(*replicating).functions, &(*replicating).folder) }
}

unsafe extern "C" fn open(
    vfs: *mut Vfs,
    path: *const c_char,
    file: *mut File,
    flags: c_int,
    granted: *mut c_int,
) -> c_int {
    unsafe {
        let (plain, functions, folder) = parts(vfs);
        let Some(name) = bytes_of(path).and_then(|path| folder.name_of(path)) else {
            return ((*plain).open)(plain, path, file, flags, granted);
        };
        (*file).methods = ptr::null();
        let contents = if flags & sqlite::OPEN_MAIN_DB != 0 {
            let is_unlocked = [c"nolock", c"immutable"]
                .iter()
                .any(|flag| (functions.uri_flag)(path, flag.as_ptr(), 0) != 0);
            let reads = bytes_of((functions.uri_parameter)(path, c"frappe_reads".as_ptr()));
            open_database(folder, name, flags, is_unlocked, reads)
        } else {
            open_journal(folder, name, flags)
        };
        match contents {
            Ok(contents) => {
                file::fill(file, contents, functions);
                if let Some(granted) = granted.as_mut() {
                    *granted = flags;
                }
                OK
            }
            Err(error) => error.announce(&String::from_utf8_lossy(name)),
        }
    }
}

fn open_database(
    folder: &Folder,
    name: &[u8],
    flags: c_int,
    is_unlocked: bool,
    reads: Option<&[u8]>,
) -> Result<Contents> {
    let refuse = |cause: &str| {
        link::refuse(folder, &String::from_utf8_lossy(name), Error { code: CANNOT_OPEN, cause: cause.into() })
    };
    let name = str::from_utf8(name).map_err(|_| refuse("a database's name must be UTF-8"))?;
    check_name(name).map_err(refuse)?;
    if is_unlocked {
        return Err(refuse(
            "a replicated database needs its locks, so it cannot be opened with nolock or immutable",
        ));
    }
    let has_local_reads =
        reads.map_or(Ok(folder.has_local_reads), folder::are_local).map_err(|cause| refuse(&cause))?;
    let database =
        Database::open(folder.clone(), name.into(), flags & sqlite::OPEN_CREATE == 0, has_local_reads);
    Ok(Contents::Database(Box::new(database.map_err(|error| Error { code: CANNOT_OPEN, ..error })?)))
}

/// A journal serves only to roll back its own transaction, so no other connection need ever see it.
fn open_journal(folder: &Folder, name: &[u8], flags: c_int) -> Result<Contents> {
    if flags & sqlite::OPEN_MAIN_JOURNAL != 0 {
        return Ok(Contents::Journal(Spool::default()));
    }
    let cause = match flags & sqlite::OPEN_SUPER_JOURNAL {
        0 => "a replicated database can have no write-ahead log; remove the pragma locking_mode=EXCLUSIVE",
        _ => SEVERAL_FILES,
    };
    Err(link::refuse(folder, &String::from_utf8_lossy(name), Error::io(cause)))
}

unsafe extern "C" fn delete(vfs: *mut Vfs, path: *const c_char, syncs: c_int) -> c_int {
    unsafe {
        let (plain, _, folder) = parts(vfs);
        match bytes_of(path).and_then(|path| folder.name_of(path)) {
            Some(_) => OK,
            None => ((*plain).delete)(plain, path, syncs),
        }
    }
}

/// SQLite asks only about journals and write-ahead logs, and must never find one to recover from.
unsafe extern "C" fn access(vfs: *mut Vfs, path: *const c_char, flags: c_int, exists: *mut c_int) -> c_int {
    unsafe {
        let (plain, _, folder) = parts(vfs);
        if bytes_of(path).and_then(|path| folder.name_of(path)).is_none() {
            return ((*plain).access)(plain, path, flags, exists);
        }
        *exists = 0;
        OK
    }
}

unsafe extern "C" fn sleep(vfs: *mut Vfs, micros: c_int) -> c_int {
    if busy::put_off_sleep(micros as u32) {
        return micros;
    }
    unsafe {
        let (plain, ..) = parts(vfs);
        ((*plain).sleep)(plain, micros)
    }
}
