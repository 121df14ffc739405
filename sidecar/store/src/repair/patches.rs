//! Reading what another member needs for its repair. This file owns no state, and writes nothing.
//!
//! A patch ends where this member's own damage begins, so two damaged members can repair each other.

use crc32c::crc32c;
use frappe_core::{
    Entry, Patch, PatchRequest, Slot,
    mutants::{Mutant, broken},
};

use crate::{HistoryStore, Replay, Result};

impl HistoryStore {
    /// The patch is empty if this store cannot help.
    pub(crate) fn read_patch(&self, request: PatchRequest) -> Patch {
        let mut patch = Patch { request, ..Patch::default() };
        let error = match request.partial {
            None => self.read_committed(request.after, &mut patch.entries).err(),
            Some(at) => self.snapshot().filter(|snapshot| snapshot.info == at.info).and_then(|snapshot| {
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
