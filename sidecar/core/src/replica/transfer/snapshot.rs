//! Taking in the chunks of a snapshot, and handing them to the store one at a time.
//!
//! This file owns the queue of chunks, and is the part of [`Transfer`] that decides which chunks fit.

use std::collections::VecDeque;

use super::{Arrival, Transfer};
use crate::{
    Chunk, Intake, Output, Partial, Slot,
    output::Outbox,
    replica::{context::Context, peers::Peers, throttle::Meter},
};

#[derive(Default)]
pub(super) struct IncomingSnapshot {
    /// How much of the snapshot the store holds.
    stored: Option<Partial>,
    /// The chunks that follow. The store is writing the first of them.
    chunks: VecDeque<Chunk>,
}

impl IncomingSnapshot {
    pub fn new(stored: Option<Partial>) -> Self {
        Self { stored, chunks: VecDeque::new() }
    }

    pub fn stored(&self) -> Option<Partial> {
        self.stored
    }

    pub fn queued_bytes(&self) -> usize {
        self.chunks.iter().map(|chunk| chunk.data.len()).sum()
    }

    /// Whether the last chunk is waiting for the store, so that nothing more need be asked for.
    pub fn has_all_arrived(&self) -> bool {
        self.chunks.back().is_some_and(Chunk::is_last)
    }

    /// Where the next chunk must begin.
    pub fn expected(&self) -> Option<Partial> {
        self.chunks.back().map(Chunk::end).or(self.stored)
    }

    /// A snapshot is of no use once the trunk has reached its slot by other means.
    pub fn forget_if_overtaken(&mut self, trunk_slot: Slot) {
        self.stored.take_if(|partial| partial.info.slot <= trunk_slot);
    }
}

impl Transfer {
    /// Queues a chunk if it continues the snapshot that is arriving, or begins another that is worth having.
    pub fn on_chunk(
        &mut self,
        arrival: Arrival,
        chunk: Chunk,
        trunk_slot: Slot,
        peers: &mut Peers,
        cx: &Context,
        outbox: &mut Outbox,
    ) {
        let from = arrival.from;
        if self.source != Some(from) {
            return;
        }
        let expected = self.snapshot.expected();
        let is_other = expected.is_none_or(|partial| partial.info != chunk.at.info);
        let is_overtaken = chunk.at.info.slot <= trunk_slot;
        let fits = !is_overtaken && if is_other { chunk.at.offset == 0 } else { expected == Some(chunk.at) };
        let is_repeat = !is_other && expected.is_some_and(|partial| chunk.at.offset < partial.offset);
        if let Some(download) = self.download.as_mut().filter(|own| own.owns(from, chunk.stream, !is_repeat))
        {
            download.note_arrived(chunk.data.len(), cx.now, &cx.config);
            let goes_on =
                if fits { chunk.stream != 0 && !chunk.is_last() } else { is_repeat && !is_overtaken };
            if !goes_on {
                self.download = None;
            }
        }
        if !fits {
            return;
        }
        if is_other {
            // If the snapshot's own source offers another, it has lost the first, and waiting is of no use.
            if self.snapshot_source != Some(from) && self.is_worth_waiting(cx) {
                return self.avoid_source(peers, cx.now + cx.config.election_timeout);
            }
            self.snapshot_began_at = cx.now;
        }
        self.snapshot_source = Some(from);
        self.meter = Meter::default();
        self.fetched_bytes += arrival.bytes;
        if self.snapshot.chunks.is_empty() {
            outbox.emit(Output::Receive(Intake::Chunk(chunk.clone())));
        }
        self.snapshot.chunks.push_back(chunk);
        self.pacer.pace_snapshot(arrival, cx.now, &cx.config);
        self.snapshot_fed_at = cx.now.max(self.pacer.next_at());
    }

    /// The store is done with the first chunk in the queue, and holds this much of the snapshot.
    pub fn on_stored(&mut self, stored: Option<Partial>, peers: &mut Peers, cx: &Context) {
        let written = self.snapshot.chunks.pop_front().map(|chunk| chunk.end());
        self.snapshot.stored = stored;
        if stored != written {
            // The chunk was refused or could not be written. Asking again at once would spin.
            self.snapshot.chunks.clear();
            self.avoid_source(peers, cx.now + cx.config.heartbeat());
        }
    }

    /// The store has published the snapshot that the first chunk in the queue completed.
    pub fn on_published(&mut self) {
        self.snapshot.chunks.pop_front();
        self.snapshot.stored = None;
    }

    /// Hands the store the next chunk in the queue, after it has answered the one before.
    pub fn store_next_chunk(&self, outbox: &mut Outbox) {
        if let Some(chunk) = self.snapshot.chunks.front() {
            outbox.emit(Output::Receive(Intake::Chunk(chunk.clone())));
        }
    }
}
