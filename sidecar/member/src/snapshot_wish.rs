//! A snapshot that somebody has asked for, after which no entry that was in the log at that moment is left.
//!
//! Only whole segments are clipped. So the member begins a new segment, and then needs a snapshot that reaches
//! the start of that one. This file owns nothing but the slot that was asked for.

use frappe_core::{Position, Slot};

use crate::store_index::StoreIndex;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SnapshotWish(pub(crate) Slot);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WishProgress {
    NeedsSegment,
    /// The app must save a state at or after this position.
    NeedsSnapshot(Position),
    /// The snapshot is saved, but the older log is still there.
    Saved,
    Clipped,
}

impl SnapshotWish {
    pub(crate) fn progress(self, store: &dyn StoreIndex) -> WishProgress {
        let Some((position, slot)) = store.first_segment_from(self.0) else {
            return WishProgress::NeedsSegment;
        };
        if position > Position::ZERO && store.newest_snapshot().unwrap_or_default().slot < slot {
            WishProgress::NeedsSnapshot(position)
        } else if position > Position::ZERO && store.first_segment_from(Slot::ZERO) != Some((position, slot))
        {
            WishProgress::Saved
        } else {
            WishProgress::Clipped
        }
    }
}
