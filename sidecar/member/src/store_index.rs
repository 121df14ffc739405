//! What a member reads from its store: the newest snapshot, the sizes of the log, and any damage. The store
//! has them in memory, so reading them does no I/O.

use frappe_core::{Position, Slot, SnapshotInfo};
use frappe_store::HistoryStore;

pub trait StoreIndex: Send + Sync {
    fn newest_snapshot(&self) -> Option<SnapshotInfo>;

    fn log_bytes(&self) -> u64;

    fn log_bytes_since_snapshot(&self) -> u64;

    fn first_segment_from(&self, slot: Slot) -> Option<(Position, Slot)>;

    fn damage(&self) -> Option<String>;
}

impl StoreIndex for HistoryStore {
    fn newest_snapshot(&self) -> Option<SnapshotInfo> {
        self.snapshot().map(|snapshot| snapshot.info)
    }

    fn log_bytes(&self) -> u64 {
        HistoryStore::log_bytes(self)
    }

    fn log_bytes_since_snapshot(&self) -> u64 {
        HistoryStore::log_bytes_since_snapshot(self)
    }

    fn first_segment_from(&self, slot: Slot) -> Option<(Position, Slot)> {
        HistoryStore::first_segment_from(self, slot)
    }

    fn damage(&self) -> Option<String> {
        HistoryStore::damage(self)
    }
}
