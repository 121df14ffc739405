//! The pragmas that a replicated database answers itself.

use alloc::string::String;

use super::Database;
use crate::folder;

impl Database {
    /// Returns `None` for a pragma that SQLite is to carry out.
    pub fn pragma(&mut self, name: &[u8], value: Option<&[u8]>) -> Option<Result<&'static str, String>> {
        match &name.to_ascii_lowercase()[..] {
            // The app wants readers that block no writer, and it has those. Some apps stop at any other answer.
            b"journal_mode" => {
                self.claims_wal = value.map_or(self.claims_wal, |mode| mode.eq_ignore_ascii_case(b"wal"));
                self.claims_wal.then_some(Ok("wal"))
            }
            // A connection that kept its locks would never see another's commits.
            b"locking_mode" => Some(Ok("normal")),
            b"frappe_reads" => {
                Some(value.map_or(Ok(self.has_local_reads), folder::are_local).map(|are_local| {
                    self.has_local_reads = are_local;
                    if are_local { "local" } else { "linearizable" }
                }))
            }
            _ => None,
        }
    }
}
