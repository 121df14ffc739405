//! Everything that touches C. `system` wraps the C library, `sqlite` declares SQLite's types, and `vfs` and `file`
//! are what SQLite calls. `entry` has the exported functions, and `runtime` stands in for `std`.

mod entry;
mod file;
#[cfg(shared_library)]
mod runtime;
mod sqlite;
pub mod system;
mod vfs;
