//! `libfrappe_sqlite.so`: a SQLite VFS that keeps the databases below `FRAPPE_SQLITE_DIR` in `frappe sqlite`.
//!
//! It is loaded into other people's processes. So it has no threads, no `std` and no symbol versions, and calls
//! only what both glibc and musl have. All `unsafe` code is in `boundary`. Behind that, `database` follows
//! SQLite's locks, `blocks` reads a version, `transaction` holds what has been written, and `link` talks to the
//! server.

#![cfg_attr(not(test), no_std)]
#![cfg(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")))]

extern crate alloc;

mod blocks;
#[allow(unsafe_code)]
mod boundary;
mod busy;
mod committing;
mod database;
mod error;
mod folder;
mod link;
mod spool;
mod transaction;
