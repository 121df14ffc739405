//! Carrying this member's proposals until its own trunk delivers them (rules 3 and 12).
//!
//! Commands are sealed into numbered batches and forwarded to the leader. Whenever the leader or the branch
//! changes, all undelivered batches go again, in order. The trunk takes each number once.
//!
//! This file owns the proposals that have no final answer. It reads the branches and the peers, and puts
//! forwarded batches and answers into the outbox.

use std::collections::VecDeque;

use fastrand::Rng;

use super::{
    branches::{Branches, Target},
    context::Context,
    peers::Peers,
};
use crate::{
    Batch, Command, Cursor, MemberId, Message, Micros, Output, Slot, Ticket, TrunkState, Verdict,
    message::{Forward, ForwardAck},
    mutants::{Mutant, broken},
    output::Outbox,
};

#[derive(Default)]
pub(super) struct Proposer {
    /// The commands that are in no batch yet. The last of them has the ticket before `next_ticket`.
    unsealed: VecDeque<Command>,
    next_ticket: Ticket,
    waiting_bytes: usize,
    producer: Option<Producer>,
    /// The batches that are sealed and not delivered. Their numbers are consecutive.
    pending: VecDeque<Pending>,
    target: Option<Target>,
    /// How many of `pending` the target has acked.
    acked: usize,
    /// How many of `pending` the target has been sent.
    sent: usize,
    resend_at: Micros,
}

/// The session in which this member numbers its batches.
#[derive(Clone, Copy)]
struct Producer {
    id: u64,
    /// A slot that was committed before the session began.
    since: Slot,
    /// The number of the last batch that was sealed.
    last: u64,
}

struct Pending {
    batch: Batch,
    /// The ticket of the batch's first command.
    first: Ticket,
    count: usize,
    /// What the batch's commands add to [`Proposer::waiting_bytes`].
    bytes: usize,
}

impl Producer {
    fn next_batch(&mut self, commands: bytes::Bytes) -> Batch {
        self.last += 1;
        Batch { producer: self.id, since: self.since, sequence: self.last, commands }
    }
}

impl Proposer {
    pub fn propose(&mut self, command: Command) -> Ticket {
        self.waiting_bytes += command.size();
        self.unsealed.push_back(command);
        self.next_ticket += 1;
        self.next_ticket - 1
    }

    pub fn waiting_bytes(&self) -> usize {
        self.waiting_bytes
    }

    /// The link to the member was down, so what was sent to it may be lost.
    pub fn resend_to(&mut self, member: MemberId) {
        if self.target.is_some_and(|target| target.ballot.member == member) {
            self.sent = self.acked;
        }
    }

    /// Sends the leader the batches that it lacks, as far as the link's window allows.
    pub fn forward(
        &mut self,
        branches: &Branches,
        peers: &Peers,
        rng: &mut Rng,
        cx: &Context,
        outbox: &mut Outbox,
    ) {
        if self.waiting_bytes == 0 {
            return;
        }
        let trunk = branches.logs().trunk();
        if self.producer.is_none_or(|producer| trunk.last_batch(producer.id, producer.since).is_none()) {
            let since = peers.iter().map(|peer| peer.trunk_slot).fold(trunk.slot, Slot::max);
            self.renew_producer(rng.u64(..), since);
        }
        let has_moved = self.retarget(branches.target());
        let Some(Target { branch, ballot }) = self.target else { return };
        if has_moved {
            // The leader may not have heard of its branch yet, and this travels ahead of the batches.
            branches.logs().send_join(ballot.member, branch, cx, outbox);
        }
        if cx.now >= self.resend_at {
            self.sent = self.acked;
        }
        if self.sent == self.acked {
            self.resend_at = cx.now + cx.config.retry();
        }
        let mut in_flight: usize = self.pending.range(self.acked..self.sent).map(|sent| sent.bytes).sum();
        while in_flight < cx.config.link_window_bytes
            && (self.sent < self.pending.len() || self.seal(cx.config.message_bytes))
        {
            let floor = self.pending[0].batch.sequence;
            let next = &self.pending[self.sent];
            let forward = Forward { branch, ballot, floor, batch: next.batch.clone() };
            outbox.send(ballot.member, Message::Forward(forward));
            in_flight += next.bytes;
            self.sent += 1;
        }
    }

    /// Returns whether the target has changed. A new one is sent all pending batches again.
    fn retarget(&mut self, target: Option<Target>) -> bool {
        if target == self.target {
            return false;
        }
        self.target = target;
        if !broken(Mutant::NoResubmission) {
            self.acked = 0;
        }
        self.sent = self.acked;
        true
    }

    /// Moves the pending batches to a new producer, because there is none or the trunk has evicted it.
    fn renew_producer(&mut self, id: u64, since: Slot) {
        let producer = self.producer.insert(Producer { id, since, last: 0 });
        for pending in &mut self.pending {
            pending.batch = producer.next_batch(pending.batch.commands.clone());
        }
        self.acked = 0;
        self.sent = 0;
    }

    /// Makes a batch of the oldest unsealed commands. Returns false if there are none.
    fn seal(&mut self, limit: usize) -> bool {
        let Some(producer) = self.producer.as_mut().filter(|_| !self.unsealed.is_empty()) else {
            return false;
        };
        let first = self.next_ticket - self.unsealed.len() as u64;
        let mut commands = Vec::new();
        let mut bytes = 0;
        while let Some(next) = self.unsealed.pop_front_if(|next| bytes == 0 || bytes + next.size() <= limit) {
            bytes += next.size();
            commands.push(next);
        }
        let count = commands.len();
        let batch = producer.next_batch(Batch::encode_commands(commands));
        self.pending.push_back(Pending { batch, first, count, bytes });
        true
    }

    fn pop_delivered(&mut self) -> Option<Pending> {
        let pending = self.pending.pop_front()?;
        self.waiting_bytes -= pending.bytes;
        self.acked = self.acked.saturating_sub(1);
        self.sent = self.sent.saturating_sub(1);
        Some(pending)
    }

    /// Where a batch is or would be in `pending`, if it is of this producer and not delivered.
    fn index_of(&self, producer: u64, sequence: u64) -> Option<usize> {
        let front = &self.pending.front().filter(|front| front.batch.producer == producer)?.batch;
        usize::try_from(sequence.checked_sub(front.sequence)?).ok()
    }

    pub fn on_forward_ack(&mut self, ack: ForwardAck, cx: &Context) {
        if self.target == Some(Target { branch: ack.branch, ballot: ack.ballot })
            && let Some(count) = self.index_of(ack.producer, ack.next)
            && (self.acked + 1..=self.pending.len()).contains(&count)
        {
            self.acked = count;
            self.sent = self.sent.max(count);
            self.resend_at = cx.now + cx.config.retry();
        }
    }

    /// Passes on the verdicts of a batch, if it is one of this member's and was not dropped as a duplicate.
    pub fn answer(&mut self, batch: &Batch, verdicts: Vec<Verdict>, speculative: bool, outbox: &mut Outbox) {
        let index = self.index_of(batch.producer, batch.sequence).filter(|_| !verdicts.is_empty());
        let Some(&Pending { first, .. }) = index.and_then(|index| self.pending.get(index)) else { return };
        if !speculative {
            self.pop_delivered();
        }
        outbox.emit(Output::Answered { first, verdicts, speculative });
    }

    /// Answers the batches whose delivery a snapshot has skipped.
    pub fn answer_from_snapshot(&mut self, trunk: &TrunkState, outbox: &mut Outbox) {
        let Some(producer) = self.producer else { return };
        // If the trunk has evicted the producer, any of its batches may have been delivered.
        let last = trunk.last_batch(producer.id, producer.since).unwrap_or(u64::MAX);
        while self.pending.front().is_some_and(|front| front.batch.sequence <= last)
            && let Some(Pending { batch, first, count, .. }) = self.pop_delivered()
        {
            let start = trunk.batch_cursor(producer.id, batch.sequence);
            let verdict = |offset| match start {
                Some(start) => Verdict::Delivered(Cursor { position: start.position + offset, ..start }),
                None => Verdict::Unknown,
            };
            let verdicts = (0..count as u64).map(verdict).collect();
            outbox.emit(Output::Answered { first, verdicts, speculative: false });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A proposer with five empty commands in batches of two, two and one.
    fn with_three_batches() -> Proposer {
        let mut proposer = Proposer::default();
        proposer.renew_producer(7, Slot::ZERO);
        (0..5).for_each(|_| _ = proposer.propose(Command::default()));
        while proposer.seal(2 * Command::default().size()) {}
        proposer
    }

    #[test]
    fn a_new_producer_numbers_the_undelivered_batches_from_one_and_keeps_their_tickets() {
        let mut proposer = with_three_batches();
        proposer.pop_delivered();
        proposer.renew_producer(8, Slot(40));
        let numbers: Vec<_> = proposer.pending.iter().map(|next| (next.batch.sequence, next.first)).collect();
        assert_eq!(numbers, [(1, 2), (2, 4)]);
        assert_eq!((proposer.index_of(7, 2), proposer.index_of(8, 2)), (None, Some(1)));
    }

    #[test]
    fn only_a_final_answer_ends_the_wait_for_a_batch() {
        let mut proposer = with_three_batches();
        let batch = proposer.pending[0].batch.clone();
        let mut waiting_after = |verdicts, speculative| {
            proposer.answer(&batch, verdicts, speculative, &mut Outbox::default());
            proposer.waiting_bytes() / Command::default().size()
        };
        assert_eq!(waiting_after(vec![Verdict::Opened; 2], true), 5);
        assert_eq!(waiting_after(Vec::new(), false), 5, "a duplicate has no verdicts");
        assert_eq!(waiting_after(vec![Verdict::Opened; 2], false), 3);
    }
}
