//! Which of this process's SQLite connections are in the middle of committing a replicated file.
//!
//! SQLite first syncs every file of a transaction, and then commits them one by one. Two replicated files could
//! then end up with one committed and one refused, so the second to be synced fails the transaction.

use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};

/// Each holds 0, or the address of a connection. A lock would not survive `fork`.
static CONNECTIONS: [AtomicUsize; 1024] = [const { AtomicUsize::new(0) }; _];

/// The connections that have committed a change since they last took a write lock. One may push out another, and is
/// then only not known to have done so.
static COMMITTED: [AtomicUsize; 1021] = [const { AtomicUsize::new(0) }; _];

fn cell_of(connection: usize) -> &'static AtomicUsize {
    &COMMITTED[connection % COMMITTED.len()]
}

pub fn note_committed(connection: usize) {
    cell_of(connection).store(connection, SeqCst);
}

pub fn note_write_lock(connection: usize) {
    let _ = cell_of(connection).compare_exchange(connection, 0, SeqCst, SeqCst);
}

/// Whether the transaction that is ending has already been stored, in another file.
pub fn has_committed(connection: usize) -> bool {
    cell_of(connection).load(SeqCst) == connection
}

pub struct Committing(&'static AtomicUsize);

impl Committing {
    /// Returns `None` if the connection is committing another file.
    pub fn begin(connection: usize) -> Option<Self> {
        if CONNECTIONS.iter().any(|cell| cell.load(SeqCst) == connection) {
            return None;
        }
        // There are as many cells as the server takes connections.
        CONNECTIONS.iter().find(|cell| cell.compare_exchange(0, connection, SeqCst, SeqCst).is_ok()).map(Self)
    }
}

impl Drop for Committing {
    fn drop(&mut self) {
        self.0.store(0, SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_connection_commits_one_file_at_a_time() {
        let first = Committing::begin(8).unwrap();
        assert!(Committing::begin(8).is_none() && Committing::begin(16).is_some());
        drop(first);
        assert!(Committing::begin(8).is_some());
    }
}
