//! What SQLite is told of a failure. It can carry only a code, so the cause goes to standard error.

use alloc::{format, string::String};
use core::ffi::c_int;

use frappe_sqlite_wire::Refusal;

use crate::boundary::system;

pub const OK: c_int = 0;
pub const ERROR: c_int = 1;
pub const BUSY: c_int = 5;
pub const IOERR: c_int = 10;
pub const NOT_FOUND: c_int = 12;
pub const FULL: c_int = 13;
pub const CANNOT_OPEN: c_int = 14;
pub const SHORT_READ: c_int = IOERR | 2 << 8;
/// `SQLITE_IOERR_COMMIT_ATOMIC`, which here means only that the outcome of a commit is not known.
pub const OUTCOME_UNKNOWN: c_int = IOERR | 30 << 8;

pub type Result<T> = core::result::Result<T, Error>;

#[derive(Debug, PartialEq)]
pub struct Error {
    pub code: c_int,
    /// It is empty if the code says all.
    pub cause: String,
}

impl Error {
    pub fn io(cause: impl Into<String>) -> Self {
        Self { code: IOERR, cause: cause.into() }
    }

    pub fn plain(code: c_int) -> Self {
        Self { code, cause: String::new() }
    }

    pub fn refused(refusal: Refusal, cause: &str) -> Self {
        match refusal {
            Refusal::Failed => Self::io(cause),
            Refusal::Missing => Self::plain(CANNOT_OPEN),
            Refusal::Full => Self { code: FULL, cause: cause.into() },
            Refusal::Forgotten => Self { code: OUTCOME_UNKNOWN, cause: cause.into() },
        }
    }

    /// Prints the cause, and returns the code for SQLite.
    pub fn announce(self, database: &str) -> c_int {
        if !self.cause.is_empty() {
            say(&format!("{database}: {}", self.cause));
        }
        self.code
    }
}

pub fn say(text: &str) {
    system::write_to_stderr(&format!("frappe-sqlite: {text}\n"));
}
