//! A member reads a few facts from its store: the newest snapshot, the size of the log since that snapshot,
//! and any damage. The store has them in memory, so reading them does no I/O.

use frappe_core::SnapshotInfo;
use frappe_store::HistoryStore;

pub trait StoreIndex: Send + Sync {
    fn newest_snapshot(&self) -> Option<SnapshotInfo>;

    fn log_bytes_since_snapshot(&self) -> u64;

    fn damage(&self) -> Option<String>;
}

impl StoreIndex for HistoryStore {
    fn newest_snapshot(&self) -> Option<SnapshotInfo> {
        self.snapshot().map(|snapshot| snapshot.info)
    }

    fn log_bytes_since_snapshot(&self) -> u64 {
        HistoryStore::log_bytes_since_snapshot(self)
    }

    fn damage(&self) -> Option<String> {
        HistoryStore::damage(self)
    }
}
