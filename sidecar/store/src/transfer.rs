//! The disk's part in state transfer: answering a fetch, and taking in a snapshot.

use std::sync::Arc;

use crc32c::crc32c;
use frappe_core::{Chunk, Fetch, History, MemberId, Message, Micros, Partial, Received, Slot};

use crate::{Archive, Error, Replay, Result, Snapshot, snapshot::Draft};

/// The snapshot that is being fetched. It outlives a restart, so that the transfer resumes.
pub(crate) const INCOMING: &str = "incoming";
/// How long a member may pause before the log and the snapshot that it needs are let go.
const PATIENCE: Micros = 10_000_000;
/// How many replays stay open between requests. Each holds a frame or two in memory.
const OPEN_REPLAYS: usize = 4;

/// A member that fetches from this one.
#[derive(Default)]
pub(crate) struct Customer {
    /// The log after this slot is kept for it, or a slow transfer would never converge.
    pub needs_after: Slot,
    asked_at: Micros,
    replay: Option<Replay>,
    snapshot: Option<Arc<Snapshot>>,
}

impl Customer {
    pub fn is_active(&self, now: Micros) -> bool {
        now.saturating_sub(self.asked_at) < PATIENCE
    }
}

impl Archive {
    /// The trunk after `fetch.after` or, if that is clipped, a piece of a snapshot.
    pub fn serve(&self, member: MemberId, fetch: Fetch, now: Micros) -> Result<Message> {
        let mut customers = self.customers.lock();
        let open_replays =
            customers.iter().filter(|(id, other)| **id != member && other.replay.is_some()).count();
        let customer = customers.entry(member).or_default();
        (customer.asked_at, customer.needs_after) = (now, fetch.after);
        match self.history(customer.replay.take(), fetch.after) {
            Ok((history, replay)) => {
                (customer.replay, customer.snapshot) =
                    ((open_replays < OPEN_REPLAYS).then_some(replay), None);
                return Ok(Message::History(history));
            }
            Err(Error::Clipped) => {}
            Err(error) => return Err(error),
        }
        let wanted = |snapshot: &Arc<Snapshot>| fetch.partial.filter(|partial| partial.info == snapshot.info);
        let snapshot =
            customer.snapshot.take().filter(|pinned| wanted(pinned).is_some()).or_else(|| self.snapshot());
        let Some(snapshot) = snapshot.filter(|snapshot| snapshot.info.slot > fetch.after) else {
            return Ok(Message::History(History { after: fetch.after, entries: Vec::new() }));
        };
        let at = wanted(&snapshot).unwrap_or(Partial { info: snapshot.info, offset: 0 });
        let data = snapshot.read(at.offset, self.shared.config.chunk_bytes as u64)?;
        (customer.needs_after, customer.snapshot) = (at.info.slot, Some(snapshot));
        Ok(Message::Chunk(Chunk { at, checksum: crc32c(&data), data }))
    }

    fn history(&self, open: Option<Replay>, after: Slot) -> Result<(History, Replay)> {
        let mut replay = match open.filter(|replay| replay.slot() == after) {
            Some(replay) => replay,
            None => Replay::open(&self.shared, |head| head.slot <= after)?,
        };
        let (mut entries, mut bytes) = (Vec::new(), 0);
        while bytes < self.shared.config.chunk_bytes
            && let Some(committed) = replay.next_entry()?
        {
            if committed.slot > after {
                bytes += committed.entry.size();
                entries.push(committed.entry);
            }
        }
        Ok((History { after, entries }, replay))
    }

    /// Writes a chunk. After an error the transfer starts again from nothing.
    pub fn receive(&self, chunk: &Chunk) -> Result<Received> {
        let (mut incoming, disk) = (self.incoming.lock(), &*self.shared.disk);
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
        // A ledger that makes no sense is the sender's fault, and no damage to this volume.
        let Ok(ledger) = draft.snapshot.ledger() else { return Ok(Received::Partial(None)) };
        self.adopt(draft)?;
        Ok(Received::Complete(Box::new(ledger)))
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
