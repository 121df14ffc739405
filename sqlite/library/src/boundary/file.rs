//! What SQLite calls on an open file in the replicated folder.
//!
//! It passes a file that [`fill`] has set up and valid buffers, and makes only one call on a file at a time.

use alloc::boxed::Box;
use core::{
    ffi::{c_char, c_int, c_void},
    ptr, slice,
};

use frappe_sqlite_wire::BLOCK_BYTES;

use super::sqlite::{self, File, FileMethods, Functions, bytes_of};
use crate::{
    database::Database,
    error::{ERROR, Error, NOT_FOUND, OK, Result, SHORT_READ},
    spool::Spool,
};

pub enum Contents {
    Database(Box<Database>),
    Journal(Spool),
}

#[repr(C)]
struct OpenFile {
    file: File,
    functions: &'static Functions,
    /// Where SQLite notes which connection is using the file. With a shared cache that changes.
    connection: *const usize,
    contents: Contents,
}

pub const BYTES: c_int = size_of::<OpenFile>() as c_int;

static METHODS: FileMethods = FileMethods {
    version: 1,
    close,
    read,
    write,
    truncate,
    sync,
    size,
    lock,
    unlock,
    check_reserved_lock,
    control,
    sector_size,
    device_characteristics,
};

/// # Safety
/// `file` must lead to [`BYTES`] bytes, aligned to 8.
pub unsafe fn fill(file: *mut File, contents: Contents, functions: &'static Functions) {
    unsafe {
        file.cast::<OpenFile>().write(OpenFile {
            file: File { methods: &METHODS },
            functions,
            connection: ptr::null(),
            contents,
        })
    }
}

unsafe fn with(file: *mut File, act: impl FnOnce(&mut Contents) -> Result<()>) -> c_int {
    let contents = unsafe { &mut (*file.cast::<OpenFile>()).contents };
    match (act(contents), contents) {
        (Ok(()), _) => OK,
        (Err(error), Contents::Database(database)) => error.announce(database.name()),
        (Err(error), Contents::Journal(_)) => error.announce("a journal"),
    }
}

/// For what means nothing to a journal.
unsafe fn with_database(file: *mut File, act: impl FnOnce(&mut Database) -> Result<()>) -> c_int {
    let connection = unsafe { (*file.cast::<OpenFile>()).connection.as_ref() }.copied();
    let act = |contents: &mut Contents| match contents {
        Contents::Database(database) => {
            database.connection = connection.unwrap_or(file as usize);
            act(database)
        }
        Contents::Journal(_) => Ok(()),
    };
    unsafe { with(file, act) }
}

unsafe extern "C" fn close(file: *mut File) -> c_int {
    unsafe { file.cast::<OpenFile>().drop_in_place() };
    OK
}

unsafe extern "C" fn read(file: *mut File, buffer: *mut u8, length: c_int, offset: u64) -> c_int {
    let buffer = unsafe { slice::from_raw_parts_mut(buffer, length as usize) };
    let read = |contents: &mut Contents| match contents {
        Contents::Database(database) => database.read(offset, buffer),
        Contents::Journal(spool) => {
            spool.read(offset, buffer)?;
            if offset + buffer.len() as u64 <= spool.size() { Ok(()) } else { Err(Error::plain(SHORT_READ)) }
        }
    };
    unsafe { with(file, read) }
}

unsafe extern "C" fn write(file: *mut File, bytes: *const u8, length: c_int, offset: u64) -> c_int {
    let bytes = unsafe { slice::from_raw_parts(bytes, length as usize) };
    let write = |contents: &mut Contents| match contents {
        Contents::Database(database) => database.write(offset, bytes),
        Contents::Journal(spool) => spool.write(offset, bytes),
    };
    unsafe { with(file, write) }
}

unsafe extern "C" fn truncate(file: *mut File, size: u64) -> c_int {
    let truncate = |contents: &mut Contents| match contents {
        Contents::Database(database) => database.truncate(size),
        Contents::Journal(spool) => spool.truncate(size),
    };
    unsafe { with(file, truncate) }
}

/// A commit is durable whatever the pragma `synchronous` says, and nothing before it need be.
extern "C" fn sync(_: *mut File, _: c_int) -> c_int {
    OK
}

unsafe extern "C" fn size(file: *mut File, size: *mut u64) -> c_int {
    unsafe {
        *size = match &(*file.cast::<OpenFile>()).contents {
            Contents::Database(database) => database.size(),
            Contents::Journal(spool) => spool.size(),
        };
    }
    OK
}

unsafe extern "C" fn lock(file: *mut File, level: c_int) -> c_int {
    unsafe { with_database(file, |database| database.lock(level)) }
}

unsafe extern "C" fn unlock(file: *mut File, level: c_int) -> c_int {
    if let Contents::Database(database) = unsafe { &mut (*file.cast::<OpenFile>()).contents } {
        database.unlock(level);
    }
    OK
}

/// SQLite asks this only about a journal that it has found, and it finds none.
unsafe extern "C" fn check_reserved_lock(_: *mut File, is_reserved: *mut c_int) -> c_int {
    unsafe { *is_reserved = 0 };
    OK
}

unsafe extern "C" fn control(file: *mut File, operation: c_int, argument: *mut c_void) -> c_int {
    unsafe {
        let OpenFile { functions, connection, contents, .. } = &mut *file.cast();
        match (operation, contents) {
            (sqlite::CONTROL_SYNC, _) => with_database(file, |database| database.sync(!argument.is_null())),
            (sqlite::CONTROL_COMMIT_PHASE_TWO, _) => with_database(file, Database::commit),
            (sqlite::CONTROL_CONNECTION, _) => {
                *connection = argument.cast();
                OK
            }
            (sqlite::CONTROL_PRAGMA, Contents::Database(database)) => {
                let [answer, name, value]: &mut [*mut c_char; 3] = &mut *argument.cast();
                let Some(outcome) = database.pragma(bytes_of(*name).unwrap_or_default(), bytes_of(*value))
                else {
                    return NOT_FOUND;
                };
                *answer = functions.copy(outcome.as_deref().unwrap_or_else(|cause| cause));
                if outcome.is_ok() { OK } else { ERROR }
            }
            _ => NOT_FOUND,
        }
    }
}

extern "C" fn sector_size(_: *mut File) -> c_int {
    BLOCK_BYTES as c_int
}

extern "C" fn device_characteristics(_: *mut File) -> c_int {
    sqlite::SOUND_DEVICE
}
