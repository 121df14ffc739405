//! Taking in the chunks of a snapshot, and handing them to the store one at a time.

use std::collections::VecDeque;

use crate::{Chunk, MemberId, Output, Partial, Received, Replica, replica::throttle::Meter};

#[derive(Default)]
pub(super) struct IncomingSnapshot {
    /// How much of it the store holds.
    pub stored: Option<Partial>,
    /// The chunks that follow. The store is writing the first of them.
    chunks: VecDeque<Chunk>,
}

impl IncomingSnapshot {
    pub fn new(stored: Option<Partial>) -> Self {
        Self { stored, chunks: VecDeque::new() }
    }

    pub fn queued_bytes(&self) -> usize {
        self.chunks.iter().map(|chunk| chunk.data.len()).sum()
    }

    /// The store has yet to write the last chunk, and nothing more need be asked for until then.
    pub fn has_all_arrived(&self) -> bool {
        self.chunks.back().is_some_and(Chunk::is_last)
    }

    /// Where the next chunk must begin.
    pub fn expected(&self) -> Option<Partial> {
        self.chunks.back().map(Chunk::end).or(self.stored)
    }
}

impl Replica {
    pub(in crate::replica) fn on_chunk(&mut self, from: MemberId, chunk: Chunk) {
        let (now, transfer) = (self.now, &mut self.transfer);
        if transfer.source != Some(from) {
            return;
        }
        let expected = transfer.snapshot.expected();
        let is_other = expected.is_none_or(|partial| partial.info != chunk.at.info);
        let overtaken = chunk.at.info.slot <= self.durable.ledger.slot;
        let fits = !overtaken && if is_other { chunk.at.offset == 0 } else { expected == Some(chunk.at) };
        let repeated = !is_other && expected.is_some_and(|partial| chunk.at.offset < partial.offset);
        if let Some(download) =
            transfer.download.as_mut().filter(|download| download.owns(from, chunk.stream, !repeated))
        {
            download.arrived(chunk.data.len(), now, &self.config);
            let goes_on = if fits { chunk.stream != 0 && !chunk.is_last() } else { repeated && !overtaken };
            if !goes_on {
                transfer.download = None;
            }
        }
        if !fits {
            return;
        }
        if is_other {
            // A keeper that offers another snapshot has lost the one that it began to send.
            if transfer.keeper != Some(from) && transfer.is_worth_waiting(now, &self.config) {
                return self.shun_source(self.config.election_timeout);
            }
            transfer.began_at = now;
        }
        transfer.keeper = Some(from);
        transfer.meter = Meter::default();
        transfer.fetched_bytes += chunk.data.len() as u64;
        if transfer.snapshot.chunks.is_empty() {
            self.outputs.push(Output::Receive(chunk.clone()));
        }
        let bytes = chunk.data.len() as u64;
        transfer.snapshot.chunks.push_back(chunk);
        self.pace_snapshot(from, bytes);
        self.transfer.kept_at = now.max(self.transfer.pacer.next_at);
    }

    /// The store's answer to an [`Output::Receive`].
    pub fn received(&mut self, received: Received) {
        let snapshot = &mut self.transfer.snapshot;
        let written = snapshot.chunks.pop_front().map(|chunk| chunk.end());
        match received {
            Received::Partial(stored) => {
                snapshot.stored = stored;
                if stored != written {
                    // The chunk was refused or could not be written. Asking again at once would spin.
                    snapshot.chunks.clear();
                    self.shun_source(self.config.heartbeat());
                }
            }
            Received::Complete(ledger) => {
                snapshot.stored = None;
                self.install(*ledger);
            }
        }
        self.outputs.extend(self.transfer.snapshot.chunks.front().cloned().map(Output::Receive));
    }
}
