//! Taking in a snapshot from another member, a chunk at a time.
//!
//! This file owns the `incoming` file, until it is whole and becomes the newest snapshot.

use crc32c::crc32c;
use frappe_core::{Chunk, Partial, Received, Slot};

use crate::{HistoryStore, Result, snapshot::Draft};

/// The snapshot that is being fetched. It outlives a restart, so that the transfer resumes.
pub(crate) const INCOMING: &str = "incoming";

impl HistoryStore {
    /// Writes a chunk. After an error the transfer starts again from nothing.
    pub fn receive(&self, chunk: &Chunk) -> Result<Received> {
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
            Ok(Received::Partial(Some(_))) => *incoming = Some(draft),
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
        if self.adopt(draft)?.slot < info.slot {
            // The log must not turn to a snapshot that was not kept.
            return Ok(Received::Partial(None));
        }
        Ok(Received::Complete(Box::new(trunk_state)))
    }

    /// Frees the space of a half-fetched snapshot that the trunk has overtaken.
    pub fn abandon_incoming(&self, trunk_slot: Slot) {
        if let Some(draft) = self.incoming.lock().take_if(|draft| draft.snapshot.info.slot <= trunk_slot) {
            draft.discard(&*self.shared.disk);
        }
    }
}

pub(crate) fn progress(draft: &Draft) -> Partial {
    Partial { info: draft.snapshot.info, offset: draft.length }
}
