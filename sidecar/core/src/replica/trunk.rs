//! Growing the trunk: from this member's own logs, its backlog, other members' entries and snapshots (rule 7).
//!
//! This file owns no state. It sees the whole replica, because the app, the proposer, the reads and the
//! speculative view all wait for the trunk. It also takes the store's answers about history.

use super::{Replica, transfer::Arrival};
use crate::{
    Chunk, Committed, Entry, History, HistoryRequest, Intake, MemberId, Output, Piece, Received, Slot,
    TrunkState,
};

impl Replica {
    /// Commits what the trunk's branch has chosen. Returns whether there was any.
    pub(super) fn advance_trunk(&mut self) -> bool {
        let committed = self.branches.advance_trunk(&self.cx);
        let has_advanced = !committed.is_empty();
        self.deliver(committed);
        has_advanced
    }

    /// Tells all who wait for them of entries that have joined the trunk.
    fn deliver(&mut self, entries: Vec<Committed>) {
        for committed in entries {
            self.speculation.validate(&committed, &mut self.outbox);
            let Committed { branch, entry, applied, .. } = committed;
            if let Some(delivery) = applied.delivery {
                self.outbox.emit(Output::Committed(delivery));
            }
            if let Some(batch) = entry.batch() {
                self.proposer.answer(batch, applied.verdicts, false, &mut self.outbox);
            }
            if entry.recon().is_some() {
                self.reader.note_finished(branch);
            }
        }
    }

    /// Copies those of the committed entries after a slot that continue the trunk. Returns whether any did.
    fn extend_trunk(&mut self, after: Slot, mut entries: Vec<Entry>) -> bool {
        let Some(known) = self.state().trunk_state.slot.offset_from(after) else { return false };
        entries.drain(..entries.len().min(known as usize));
        if entries.is_empty() {
            return false;
        }
        self.transfer.note_copied(entries.iter().map(Entry::size).sum(), &self.cx);
        let committed = self.branches.copy(entries, &self.cx);
        self.deliver(committed);
        true
    }

    /// Moves the trunk on through the backlog of its own branch. Returns whether it moved.
    pub(super) fn drain_backlog(&mut self) -> bool {
        let piece = self.backlog.next_piece(self.branches.logs(), &self.cx, &mut self.outbox);
        piece.is_some_and(|entries| self.commit_from_backlog(self.state().trunk_state.slot, entries))
    }

    fn commit_from_backlog(&mut self, after: Slot, entries: Vec<Entry>) -> bool {
        let has_moved = self.extend_trunk(after, entries);
        if has_moved {
            self.backlog.note_committed(self.state().trunk_state.slot);
            self.branches.hurry_write();
        }
        has_moved
    }

    /// The store's answer to an [`Output::Serve`]. A read that failed is answered with no entries.
    pub fn served(&mut self, request: HistoryRequest, piece: Piece) {
        if request.transfer.member != self.cx.me {
            return self.source.on_served(request, piece, &mut self.outbox);
        }
        let has_helped = match piece {
            Piece::Entries(entries) => self.commit_from_backlog(request.after, entries),
            Piece::Snapshot(_) => false,
        };
        self.backlog.note_read(has_helped, &self.cx);
    }

    pub(super) fn on_history(&mut self, from: MemberId, history: History) {
        let bytes = history.size();
        let count = history.entries.len() as u64;
        let position = self.state().trunk_state.cursor.position;
        let may_copy =
            self.transfer.on_history(from, &history, self.branches.logs(), &mut self.peers, &self.cx);
        if may_copy && self.extend_trunk(history.after, history.entries) {
            let commands = self.state().trunk_state.cursor.position - position;
            self.transfer.note_log_fetched(self.arrival(from, bytes), count, commands, &self.cx);
        }
    }

    pub(super) fn on_chunk(&mut self, from: MemberId, chunk: Chunk) {
        let arrival = self.arrival(from, chunk.data.len());
        let trunk_slot = self.state().trunk_state.slot;
        self.transfer.on_chunk(arrival, chunk, trunk_slot, &mut self.peers, &self.cx, &mut self.outbox);
    }

    fn arrival(&self, from: MemberId, bytes: usize) -> Arrival {
        let is_awaited = self.waiting_bytes() > 0 || self.newest_branch().voters.contains(&self.cx.me);
        Arrival {
            from,
            bytes: bytes as u64,
            source_slot: self.peers.get(from).map_or(Slot::ZERO, |peer| peer.trunk_slot),
            may_yield: self.transfer.is_joining() && !is_awaited,
        }
    }

    /// The store's answer to an [`Output::Receive`].
    pub fn received(&mut self, received: Received) {
        match received {
            Received::Partial(stored) => self.transfer.on_stored(stored, &mut self.peers, &self.cx),
            // A restart installs whatever is published, so this is the last moment to refuse a snapshot.
            // Its last chunk stays in the queue meanwhile, so that nothing more is fetched.
            Received::Whole(trunk) => {
                let fits = self.validator().check_snapshot(&trunk).is_ok();
                return self.outbox.emit(Output::Receive(if fits {
                    Intake::Publish
                } else {
                    Intake::Discard
                }));
            }
            Received::Published(trunk) => {
                self.transfer.on_published();
                self.install(*trunk);
            }
        }
        self.transfer.store_next_chunk(&mut self.outbox);
    }

    /// Moves the trunk to where a whole snapshot has it, unless the trunk has got there meanwhile.
    fn install(&mut self, trunk: TrunkState) {
        if trunk.slot <= self.state().trunk_state.slot {
            return;
        }
        self.speculation.invalidate(&mut self.outbox);
        self.outbox.emit(Output::Reset(trunk.cursor));
        self.branches.install(trunk, &self.cx);
        self.proposer.answer_from_snapshot(self.branches.logs().trunk(), &mut self.outbox);
    }
}
