//! Reading what another member needs for its repair. This file writes nothing, and only notes which snapshot a peer
//! is copying.
//!
//! A patch ends where this member's own damage begins, so two damaged members can repair each other.

use std::sync::Arc;

use crc32c::crc32c;
use frappe_core::{
    Entry, MemberId, Patch, PatchRequest, Slot, SnapshotInfo, TransferId,
    mutants::{Mutant, broken},
};

use crate::{HistoryStore, Replay, Result, Snapshot, source::Transfer};

impl HistoryStore {
    /// The patch is empty if this store cannot help.
    pub(crate) fn read_patch(&self, peer: MemberId, request: PatchRequest) -> Patch {
        let mut patch = Patch { request, ..Patch::default() };
        let error = match request.partial {
            None => self.read_committed(request.after, &mut patch.entries).err(),
            Some(at) => self.keep_for(peer, at.info).and_then(|snapshot| {
                let (data, error) =
                    snapshot.read_until_damage(at.offset, self.shared.config.chunk_bytes as u64);
                patch.checksum = crc32c(&data);
                patch.data = data.into();
                error
            }),
        };
        if let Some(error) = error {
            self.note_damage(&error);
        }
        patch
    }

    /// The snapshot, if the store has it. It is kept as for a transfer, or a copy that takes longer than the time
    /// between two snapshots would begin again and again.
    fn keep_for(&self, peer: MemberId, info: SnapshotInfo) -> Option<Arc<Snapshot>> {
        let mut transfers = self.transfers.lock();
        let kept = transfers.values().filter_map(|transfer| transfer.snapshot.clone());
        let snapshot = self.snapshot().into_iter().chain(kept).find(|snapshot| snapshot.info == info)?;
        // The complement of a member's id is as good as nobody's, and leaves that member's own transfer alone.
        let id = TransferId { member: MemberId(!peer.0), for_vote: false };
        transfers.insert(id, Transfer::of_copied_snapshot(snapshot.clone()));
        Some(snapshot)
    }

    /// Gathers the entries after the slot. Those from before an error stay in `entries`.
    fn read_committed(&self, after: Slot, entries: &mut Vec<Entry>) -> Result<()> {
        let mut bytes = 0;
        // Returns whether there is room for more.
        let mut gather = |slot: Slot, entry: Entry| {
            if slot > after {
                bytes += entry.size();
                entries.push(entry);
            }
            bytes < self.shared.config.chunk_bytes
        };
        // Two members whose damage alternates each need what only the other's unfinished repair holds.
        let repairs = self.repairs.lock();
        if let Some(rebuild) = repairs.segment.as_ref().filter(|_| !broken(Mutant::UnfinishedRepairNotShared))
            && let Some(reader) = rebuild.reader_for(after)
        {
            let mut reader = reader?;
            while reader.state.trunk_state.slot < rebuild.slot()
                && reader.read_frame()?.committed.into_iter().all(|read| gather(read.slot, read.entry))
            {
            }
            return Ok(());
        }
        drop(repairs);
        let mut replay = Replay::open(&self.shared, |head| head.slot <= after)?;
        while replay.next_entry()?.is_some_and(|read| gather(read.slot, read.entry)) {}
        Ok(())
    }
}
