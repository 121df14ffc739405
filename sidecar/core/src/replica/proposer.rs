//! Carrying this member's proposals until its own trunk delivers them (rules 3 and 12).
//!
//! Commands are sealed into numbered batches, and all undelivered batches go again, in order,
//! whenever the leader or the branch changes. The ledger takes each number once.

use std::collections::VecDeque;

use super::{Replica, branches::Target};
use crate::{
    Batch, Command, Cursor, MemberId, Message, Micros, Output, Ticket, Verdict,
    message::{Submit, Taken},
    mutants::{Mutant, broken},
};

struct Pending {
    batch: Batch,
    first: Ticket,
    count: usize,
    /// Of the commands, as [`Replica::waiting_bytes`] counts them.
    bytes: usize,
}

#[derive(Default)]
pub(super) struct Proposer {
    /// Not yet sealed. The last has the ticket before `next_ticket`.
    open: VecDeque<Command>,
    next_ticket: Ticket,
    waiting_bytes: usize,
    /// The carrier's id, its `since`, and the number of its last sealed batch.
    carrier: Option<(u64, u64, u64)>,
    /// Sealed and undelivered, with consecutive numbers.
    pending: VecDeque<Pending>,
    target: Option<Target>,
    /// How many of `pending` the target has taken, and how many it was sent.
    taken: usize,
    sent: usize,
    resend_at: Micros,
}

impl Proposer {
    fn pop(&mut self) -> Option<Pending> {
        let pending = self.pending.pop_front()?;
        self.waiting_bytes -= pending.bytes;
        (self.taken, self.sent) = (self.taken.saturating_sub(1), self.sent.saturating_sub(1));
        Some(pending)
    }

    fn index_of(&self, carrier: u64, sequence: u64) -> Option<usize> {
        let front = &self.pending.front().filter(|front| front.batch.carrier == carrier)?.batch;
        usize::try_from(sequence.checked_sub(front.sequence)?).ok()
    }

    fn seal(&mut self, limit: usize) -> Option<()> {
        let (carrier, since, sequence) = self.carrier.as_mut().filter(|_| !self.open.is_empty())?;
        let first = self.next_ticket - self.open.len() as u64;
        let (mut commands, mut bytes) = (Vec::new(), 0);
        while let Some(command) = self.open.pop_front_if(|next| bytes == 0 || bytes + next.size() <= limit) {
            bytes += command.size();
            commands.push(command);
        }
        *sequence += 1;
        let count = commands.len();
        let commands = Batch::encode_commands(commands);
        let batch = Batch { carrier: *carrier, since: *since, sequence: *sequence, commands };
        self.pending.push_back(Pending { batch, first, count, bytes });
        Some(())
    }

    /// The link to the member was down, so what was sent to it may be lost.
    pub fn resend_to(&mut self, member: MemberId) {
        if self.target.is_some_and(|target| target.ballot.member == member) {
            self.sent = self.taken;
        }
    }
}

impl Replica {
    /// The driver bounds what waits, by [`Self::waiting_bytes`].
    pub fn propose(&mut self, command: Command) -> Ticket {
        let proposer = &mut self.proposer;
        proposer.waiting_bytes += command.size();
        proposer.open.push_back(command);
        proposer.next_ticket += 1;
        proposer.next_ticket - 1
    }

    /// The size of the proposals that have no final answer yet.
    pub fn waiting_bytes(&self) -> usize {
        self.proposer.waiting_bytes
    }

    pub(super) fn submit(&mut self) {
        if self.proposer.waiting_bytes == 0 {
            return;
        }
        self.renew_carrier();
        let (target, now) = (self.target(), self.now);
        if target != self.proposer.target {
            let keep = if broken(Mutant::NoResubmission) { self.proposer.taken } else { 0 };
            (self.proposer.target, self.proposer.taken, self.proposer.sent) = (target, keep, keep);
            // The leader may not have heard of its branch yet, and this travels ahead of the batches.
            target.inspect(|target| self.send_join(target.ballot.member, target.branch));
        }
        let (Some(Target { branch, ballot }), proposer) = (target, &mut self.proposer) else { return };
        if now >= proposer.resend_at {
            proposer.sent = proposer.taken;
        }
        if proposer.sent == proposer.taken {
            proposer.resend_at = now + self.config.retry();
        }
        let mut in_flight: usize =
            proposer.pending.range(proposer.taken..proposer.sent).map(|p| p.bytes).sum();
        while in_flight < self.config.link_window_bytes
            && (proposer.sent < proposer.pending.len() || proposer.seal(self.config.message_bytes).is_some())
        {
            let (floor, next) = (proposer.pending[0].batch.sequence, &proposer.pending[proposer.sent]);
            self.outbox.send(
                ballot.member,
                Message::Submit(Submit { branch, ballot, floor, batch: next.batch.clone() }),
            );
            in_flight += next.bytes;
            proposer.sent += 1;
        }
    }

    /// Makes a carrier if there is none that can deliver, and moves the pending batches to it.
    fn renew_carrier(&mut self) {
        let trunk = &self.durable.ledger;
        if self.proposer.carrier.is_some_and(|(id, since, _)| trunk.last_batch(id, since).is_some()) {
            return;
        }
        let since = self.peers.values().map(|peer| peer.trunk_slot).fold(trunk.slot, u64::max);
        let (carrier, proposer) = (self.rng.u64(..), &mut self.proposer);
        for (pending, sequence) in proposer.pending.iter_mut().zip(1..) {
            pending.batch = Batch { carrier, since, sequence, commands: pending.batch.commands.clone() };
        }
        proposer.carrier = Some((carrier, since, proposer.pending.len() as u64));
        (proposer.taken, proposer.sent) = (0, 0);
    }

    pub(super) fn on_taken(&mut self, taken: Taken) {
        let proposer = &mut self.proposer;
        if proposer.target == Some(Target { branch: taken.branch, ballot: taken.ballot })
            && let Some(count) = proposer.index_of(taken.carrier, taken.next)
            && (proposer.taken + 1..=proposer.pending.len()).contains(&count)
        {
            (proposer.taken, proposer.sent) = (count, proposer.sent.max(count));
            proposer.resend_at = self.now + self.config.retry();
        }
    }

    /// Passes on the verdicts of a batch, if it is one of this member's and the ledger took it.
    pub(super) fn answer(&mut self, batch: &Batch, verdicts: Vec<Verdict>, speculative: bool) {
        let index = self.proposer.index_of(batch.carrier, batch.sequence).filter(|_| !verdicts.is_empty());
        let Some(first) = index.and_then(|index| self.proposer.pending.get(index)).map(|p| p.first) else {
            return;
        };
        if !speculative {
            self.proposer.pop();
        }
        self.outputs.push(Output::Answered { first, verdicts, speculative });
    }

    /// Answers the batches whose delivery a snapshot has skipped.
    pub(super) fn answer_from_snapshot(&mut self) {
        let Some((carrier, since, _)) = self.proposer.carrier else { return };
        let trunk = &self.durable.ledger;
        // Of an evicted carrier, any batch may have been delivered.
        let last = trunk.last_batch(carrier, since).unwrap_or(u64::MAX);
        while self.proposer.pending.front().is_some_and(|front| front.batch.sequence <= last)
            && let Some(Pending { batch, first, count, .. }) = self.proposer.pop()
        {
            let start = trunk.batch_cursor(carrier, batch.sequence);
            let verdict = |offset| match start {
                Some(start) => Verdict::Delivered(Cursor { position: start.position + offset, ..start }),
                None => Verdict::Unknown,
            };
            let verdicts = (0..count as u64).map(verdict).collect();
            self.outputs.push(Output::Answered { first, verdicts, speculative: false });
        }
    }
}
