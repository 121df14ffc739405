//! Taking in a snapshot from another member, a chunk at a time.
//!
//! This file owns the `incoming` file, until it is whole and the replica has it published or discarded.

use crc32c::crc32c;
use frappe_core::{
    Chunk, Intake, Partial, Received, Slot,
    mutants::{Mutant, broken},
};

use crate::{HistoryStore, Result, snapshot::Draft};

/// The snapshot that is being fetched. It outlives a restart, so that the transfer resumes.
pub(crate) const INCOMING: &str = "incoming";

impl HistoryStore {
    /// Takes one step with the snapshot that is being fetched. After an error the transfer starts again
    /// from nothing.
    pub fn receive(&self, intake: &Intake) -> Result<Received> {
        match intake {
            Intake::Chunk(chunk) => self.write_chunk(chunk),
            Intake::Publish => self.end_incoming(|draft| self.publish(draft)),
            Intake::Discard => self.end_incoming(|_| Ok(Received::Partial(None))),
        }
    }

    fn write_chunk(&self, chunk: &Chunk) -> Result<Received> {
        let mut incoming = self.incoming.lock();
        let disk = &*self.shared.disk;
        let fits = chunk.at.offset == 0 || incoming.as_ref().map(progress) == Some(chunk.at);
        if !fits || crc32c(&chunk.data) != chunk.checksum {
            return Ok(Received::Partial(incoming.as_ref().map(progress)));
        }
        let mut draft = match incoming.take().filter(|_| chunk.at.offset > 0) {
            Some(draft) => draft,
            None => Draft::create(disk, INCOMING, self.shared.config.block_bytes, chunk.at.info)?,
        };
        let received = self.extend(&mut draft, chunk);
        match received {
            Ok(Received::Partial(Some(_)) | Received::Whole(_)) => *incoming = Some(draft),
            _ => draft.discard(disk),
        }
        received
    }

    fn extend(&self, draft: &mut Draft, chunk: &Chunk) -> Result<Received> {
        let info = chunk.at.info;
        draft.append(&chunk.data)?;
        if draft.length < info.total_bytes {
            return Ok(Received::Partial(Some(progress(draft))));
        }
        if (draft.length, draft.checksum) != (info.total_bytes, info.checksum) {
            return Ok(Received::Partial(None));
        }
        draft.finish(info)?;
        // A trunk state that makes no sense is the sender's fault, and no damage to this volume.
        let Ok(trunk_state) = draft.snapshot.trunk_state() else { return Ok(Received::Partial(None)) };
        if broken(Mutant::SnapshotPublishedUnchecked) {
            return self.publish(draft);
        }
        Ok(Received::Whole(Box::new(trunk_state)))
    }

    /// Gives up the draft after one last use, unless it has been abandoned meanwhile.
    fn end_incoming(&self, last_use: impl FnOnce(&Draft) -> Result<Received>) -> Result<Received> {
        let mut incoming = self.incoming.lock();
        let Some(draft) = incoming.take() else { return Ok(Received::Partial(None)) };
        let received = last_use(&draft);
        draft.discard(&*self.shared.disk);
        received
    }

    fn publish(&self, draft: &Draft) -> Result<Received> {
        let Ok(trunk_state) = draft.snapshot.trunk_state() else { return Ok(Received::Partial(None)) };
        if self.adopt(draft)?.slot < trunk_state.slot {
            // The log must not turn to a snapshot that was not kept.
            return Ok(Received::Partial(None));
        }
        Ok(Received::Published(Box::new(trunk_state)))
    }

    /// Frees the space of a half-fetched snapshot that the trunk has overtaken.
    pub(crate) fn abandon_incoming(&self, trunk_slot: Slot) {
        if let Some(draft) = self.incoming.lock().take_if(|draft| draft.snapshot.info.slot <= trunk_slot) {
            draft.discard(&*self.shared.disk);
        }
    }
}

pub(crate) fn progress(draft: &Draft) -> Partial {
    Partial { info: draft.snapshot.info, offset: draft.length }
}
