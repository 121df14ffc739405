//! The disk's part in being a source: reading history for other members, and keeping what they need.
//!
//! This file owns what is kept for each member that fetches. It only reads the files, and clipping asks it
//! what must stay.

use std::sync::Arc;

use crc32c::crc32c;
use frappe_core::{
    Chunk, Entry, HistoryRequest, Micros, Partial, Piece, Slot, TransferId,
    mutants::{Mutant, broken},
};

use crate::{Error, HistoryStore, Replay, Result, Snapshot, backlog::BacklogReader};

/// How long a member may pause before the log that it is fetching may be clipped.
const LOG_KEPT: Micros = 10_000_000;
/// How long a member may pause in the middle of a snapshot. This allows for a pod that moves to another node.
const SNAPSHOT_KEPT: Micros = 60_000_000;
/// How many readers stay open between requests. Each holds a frame or two in memory.
const OPEN_READERS: usize = 4;

/// What a source keeps for one member that fetches from it.
#[derive(Default)]
pub(crate) struct Transfer {
    /// The log after this slot is kept, or a slow transfer would never converge.
    pub needs_after: Slot,
    /// It is unset for a transfer that was inherited from an earlier incarnation, until the time is first known.
    asked_at: Option<Micros>,
    reader: Option<Reader>,
    /// Some of `snapshot` has yet to be read.
    unfinished: bool,
    pub snapshot: Option<Arc<Snapshot>>,
}

enum Reader {
    Trunk(Replay),
    Backlog(BacklogReader),
}

impl Transfer {
    /// Stands in for whoever was fetching the log behind the newest snapshot before the restart.
    pub fn of_old_log() -> Self {
        Self::default()
    }

    /// Stands in for whoever was fetching this older snapshot.
    pub fn of_old_snapshot(snapshot: Arc<Snapshot>) -> Self {
        Self {
            needs_after: snapshot.info.slot,
            unfinished: true,
            snapshot: Some(snapshot),
            ..Self::default()
        }
    }

    /// A peer is copying this snapshot in place of its own. It has the log itself.
    pub fn of_copied_snapshot(snapshot: Arc<Snapshot>) -> Self {
        Self { needs_after: Slot::MAX, snapshot: Some(snapshot), ..Self::default() }
    }

    pub fn is_active(&mut self, now: Micros) -> bool {
        let patience = if self.unfinished { SNAPSHOT_KEPT } else { LOG_KEPT };
        now.saturating_sub(*self.asked_at.get_or_insert(now)) < patience
    }
}

impl Reader {
    /// Whether its next entry is the one that the request asks for.
    fn continues(&self, request: &HistoryRequest) -> bool {
        match self {
            Self::Trunk(replay) => request.backlog_of.is_none() && replay.slot() == request.after,
            Self::Backlog(reader) => {
                request.backlog_of == Some(reader.branch) && reader.slot == request.after
            }
        }
    }

    fn next_after(&mut self, after: Slot) -> Result<Option<Entry>> {
        match self {
            Self::Backlog(reader) => reader.next_entry(),
            Self::Trunk(replay) => loop {
                match replay.next_entry()? {
                    Some(committed) if committed.slot <= after => {}
                    next => return Ok(next.map(|committed| committed.entry)),
                }
            },
        }
    }
}

impl HistoryStore {
    /// The next piece of the snapshot that the request names, if the store has that one. Otherwise the
    /// entries that it asks for or, if they are clipped, the first piece of the newest snapshot.
    pub fn serve(&self, request: HistoryRequest, now: Micros) -> Result<Piece> {
        let HistoryRequest { transfer: id, after, partial, .. } = request;
        let bytes = request.bytes.min(self.shared.config.chunk_bytes);
        let mut transfers = self.transfers.lock();
        let others_reading =
            |(other, transfer): &(&TransferId, &Transfer)| **other != id && transfer.reader.is_some();
        let may_stay_open = transfers.iter().filter(others_reading).count() < OPEN_READERS;
        let mut pinned = transfers.values().filter_map(|transfer| transfer.snapshot.as_ref());
        let is_wanted = |snapshot: &Snapshot| partial.is_some_and(|partial| partial.info == snapshot.info);
        let newest = self.snapshot();
        let wanted = pinned.find(|snapshot| is_wanted(snapshot)).or(newest.as_ref()).cloned();
        let helps = |snapshot: &Arc<Snapshot>| {
            snapshot.info.slot > after && !id.for_vote && request.backlog_of.is_none()
        };
        let snapshot = wanted.filter(helps);

        let transfer = transfers.entry(id).or_default();
        transfer.asked_at = Some(now);
        transfer.needs_after = request.keep_after;
        transfer.snapshot = None;
        transfer.unfinished = false;
        let open = transfer.reader.take();
        if !snapshot.as_deref().is_some_and(is_wanted) {
            match self.read_entries(open, &request, bytes) {
                Ok((entries, reader)) => {
                    transfer.reader = may_stay_open.then_some(reader);
                    return Ok(Piece::Entries(entries));
                }
                Err(Error::Clipped) => {}
                Err(error) => return Err(error),
            }
        }
        let Some(snapshot) = snapshot else {
            transfers.remove(&id);
            return Ok(Piece::Entries(Vec::new()));
        };
        let at =
            partial.filter(|_| is_wanted(&snapshot)).unwrap_or(Partial { info: snapshot.info, offset: 0 });
        let data = snapshot.read(at.offset, bytes as u64)?;
        transfer.needs_after = at.info.slot;
        if broken(Mutant::TransferLogClipped) {
            transfer.needs_after = Slot::MAX;
        }
        transfer.snapshot = Some(snapshot);
        transfer.unfinished = at.offset + (data.len() as u64) < at.info.total_bytes;
        Ok(Piece::Snapshot(Chunk { at, checksum: crc32c(&data), data, stream: 0 }))
    }

    fn read_entries(
        &self,
        open: Option<Reader>,
        request: &HistoryRequest,
        bytes: usize,
    ) -> Result<(Vec<Entry>, Reader)> {
        let after = request.after;
        let resumed = open.as_ref().is_some_and(|reader| reader.continues(request));
        let mut reader = match (open.filter(|_| resumed), request.backlog_of) {
            (Some(reader), _) => reader,
            (None, Some(branch)) => Reader::Backlog(BacklogReader::open(&self.shared, branch, after)?),
            (None, None) => Reader::Trunk(Replay::open(&self.shared, |head| head.slot <= after)?),
        };
        let mut entries = Vec::new();
        let mut total = 0;
        while total < bytes {
            match reader.next_after(after) {
                Ok(Some(entry)) => {
                    total += entry.size();
                    entries.push(entry);
                }
                Ok(None) => break,
                // Only the segment that the reader had finished may be gone.
                Err(Error::Clipped) if resumed => return self.read_entries(None, request, bytes),
                Err(error) => return Err(error),
            }
        }
        Ok((entries, reader))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_transfer_from_before_a_restart_is_timed_from_the_first_look_at_it() {
        let first_look = 5 * SNAPSHOT_KEPT;
        let mut transfer = Transfer::of_old_log();
        let is_active = [0, LOG_KEPT - 1, LOG_KEPT].map(|later| transfer.is_active(first_look + later));
        assert_eq!(is_active, [true, true, false]);
    }
}
