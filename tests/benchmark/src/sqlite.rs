//! Replicated SQLite: its speed beside plain SQLite and dqlite, and its bounds at real sizes.
//!
//! Both measures run their SQL through one C program, whose source is in `tests/benchmark/sqlite`.

pub mod compare;
mod dqlite;
pub mod sizes;
mod workload;
