//! Writing a snapshot anew, from the sound blocks of this member's own and from the patches of peers.
//!
//! This file owns one such draft, until it becomes the newest snapshot.

use std::sync::Arc;

use crc32c::crc32c;
use frappe_core::{Partial, Slot, SnapshotInfo};

use crate::{
    Disk, HistoryStore, Replay, Result, Snapshot, format::DRAFT, incoming::progress, snapshot::Draft,
};

/// A step copies about this many times [`crate::Config::chunk_bytes`].
const CHUNKS_IN_A_STEP: u64 = 16;

#[derive(Default)]
pub(super) struct SnapshotCopy {
    unfinished: Option<Unfinished>,
    /// The blocks of this member's own snapshot passed their checksums, and still did not add up to the whole.
    own_is_useless: bool,
}

/// Dropping it removes the draft.
struct Unfinished {
    draft: Draft,
    disk: Arc<dyn Disk>,
}

impl Drop for Unfinished {
    fn drop(&mut self) {
        self.draft.discard(&*self.disk);
    }
}

impl SnapshotCopy {
    pub fn progress(&self) -> Option<Partial> {
        self.unfinished.as_ref().map(|unfinished| progress(&unfinished.draft))
    }

    fn begin(&mut self, store: &HistoryStore, info: SnapshotInfo) -> Result<()> {
        self.unfinished = None;
        let disk = store.shared.disk.clone();
        let draft = Draft::create(&*disk, &format!("repair{DRAFT}"), store.shared.config.block_bytes, info)?;
        self.unfinished = Some(Unfinished { draft, disk });
        Ok(())
    }

    /// Appends a peer's bytes. The first bytes of another snapshot begin a copy of that one instead.
    pub fn take_patch(
        &mut self,
        store: &HistoryStore,
        at: Partial,
        data: &[u8],
        checksum: u32,
    ) -> Result<()> {
        if crc32c(data) != checksum {
            return Ok(());
        }
        if at.offset == 0 && self.progress().is_none_or(|progress| progress.info != at.info) {
            self.begin(store, at.info)?;
        }
        match self.unfinished.as_mut().filter(|unfinished| progress(&unfinished.draft) == at) {
            Some(unfinished) => unfinished.draft.append(data),
            None => Ok(()),
        }
    }

    /// Does what can be done without a patch. Returns whether that was anything.
    pub fn advance(&mut self, store: &HistoryStore) -> Result<bool> {
        let index = store.shared.index.lock();
        let is_damaged = index.snapshot_damage.is_some() && !index.lacks_snapshot();
        let log_is_whole =
            index.first_slot() == Slot::ZERO && index.segments.iter().all(|s| s.damage.is_none());
        let own = index.snapshot.clone();
        drop(index);
        if let Some(own) = own.as_ref().filter(|_| is_damaged && log_is_whole)
            && drop_for_the_log(store, own)?
        {
            return Ok(true);
        }
        if store.fall_back_on_older_snapshot()? {
            return Ok(true);
        }
        let own = own.filter(|_| !self.own_is_useless);
        if let Some(own) = own.as_ref().filter(|_| is_damaged && self.unfinished.is_none()) {
            self.begin(store, own.info)?;
        }
        let Some(Unfinished { draft, .. }) = &mut self.unfinished else { return Ok(false) };
        let info = draft.snapshot.info;
        let own = own.filter(|own| own.info == info);
        if let Some(own) = &own {
            let budget = CHUNKS_IN_A_STEP * store.shared.config.chunk_bytes as u64;
            let (data, _) = own.read_until_damage(draft.length, budget);
            draft.append(&data)?;
            if !data.is_empty() {
                return Ok(true);
            }
        }
        if draft.length < info.total_bytes {
            return Ok(false);
        }
        if (draft.length, draft.checksum) == (info.total_bytes, info.checksum) {
            draft.finish(info)?;
            draft.snapshot.trunk_state()?;
            store.adopt(draft)?;
        } else {
            self.own_is_useless |= own.is_some();
        }
        self.unfinished = None;
        Ok(true)
    }
}

/// Gives up a damaged snapshot if the log reaches back to the first slot, and still holds all that it covers.
fn drop_for_the_log(store: &HistoryStore, snapshot: &Arc<Snapshot>) -> Result<bool> {
    let mut replay = Replay::open(&store.shared, |head| head.slot == Slot::ZERO)?;
    while replay.state().trunk_state.cursor.position < snapshot.info.cursor.position {
        if replay.next_entry()?.is_none() {
            return Ok(false);
        }
    }
    let mut index = store.shared.index.lock();
    if index.snapshot.take_if(|newest| Arc::ptr_eq(newest, snapshot)).is_some() {
        index.snapshot_damage = None;
    }
    Ok(true)
}
