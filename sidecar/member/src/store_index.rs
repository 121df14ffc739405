//! The two facts that a member reads from its store. The store has both in memory.

use frappe_core::SnapshotInfo;
use frappe_store::HistoryStore;

pub trait StoreIndex: Send + Sync {
    fn newest_snapshot(&self) -> Option<SnapshotInfo>;

    fn log_bytes_since_snapshot(&self) -> u64;
}

impl StoreIndex for HistoryStore {
    fn newest_snapshot(&self) -> Option<SnapshotInfo> {
        self.snapshot().map(|snapshot| snapshot.info)
    }

    fn log_bytes_since_snapshot(&self) -> u64 {
        HistoryStore::log_bytes_since_snapshot(self)
    }
}
