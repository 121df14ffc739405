//! The reader's side of a linearizable read, which uses no clock (rule 13).
//!
//! The member asks the leader for a read index, and waits until its own trunk has reached that slot. One
//! request covers every read that began before it, so only one is under way however many reads wait.
//!
//! This file owns the waiting reads. It reads the branches, and puts requests and answers into the outbox.
//! The leader's side is in `read_index.rs`.

use std::collections::VecDeque;

use super::{
    branches::{Branches, Target},
    context::Context,
    logs::Logs,
};
use crate::{
    BranchId, Message, Micros, Output, Slot, Ticket, TrunkState,
    message::Read,
    mutants::{Mutant, broken},
    output::Outbox,
};

/// A member whose trunk lags stops asking once this many read indexes wait for it.
const MAX_INDEXES: usize = 64;
/// How many finished branches are remembered. A read whose branch is forgotten asks again.
const FINISHED_KEPT: usize = 64;

#[derive(Default)]
pub(super) struct Reader {
    /// How many tickets have been handed out.
    issued: Ticket,
    /// How many of those the requests to `target` cover.
    covered: Ticket,
    /// How many of those have been answered.
    answered: Ticket,
    target: Option<Target>,
    /// The number of the latest request.
    request: u64,
    /// When to repeat that request. It is unset once the reply has come.
    repeat_at: Option<Micros>,
    indexes: VecDeque<ReadIndex>,
    /// The latest branches that the trunk has gone through to their end.
    finished: VecDeque<BranchId>,
}

/// The reads with tickets below `before` may be served once the trunk has this slot of this branch.
struct ReadIndex {
    before: Ticket,
    branch: BranchId,
    slot: Slot,
}

impl Reader {
    pub fn begin(&mut self) -> Ticket {
        self.issued += 1;
        self.issued - 1
    }

    /// The trunk has committed the RECON that ends this branch.
    pub fn note_finished(&mut self, branch: BranchId) {
        self.finished.truncate(FINISHED_KEPT);
        self.finished.push_front(branch);
    }

    /// Answers the reads that the trunk has caught up with, and asks the leader about the others.
    pub fn serve(&mut self, branches: &Branches, cx: &Context, outbox: &mut Outbox) {
        if self.answered < self.issued {
            self.answer(branches.logs(), outbox);
            self.ask(branches, cx, outbox);
        }
    }

    fn is_reached(&self, index: &ReadIndex, trunk: &TrunkState) -> bool {
        if broken(Mutant::ReadInAnyBranch) && trunk.slot >= index.slot {
            return true;
        }
        (index.branch == trunk.branch.id && trunk.slot >= index.slot) || self.finished.contains(&index.branch)
    }

    fn answer(&mut self, logs: &Logs, outbox: &mut Outbox) {
        let reached = self.indexes.iter().filter(|index| self.is_reached(index, logs.trunk()));
        if let Some(before) = reached.map(|index| index.before).max() {
            self.answered = before;
            outbox.emit(Output::ReadsReady { before, cursor: logs.trunk().cursor });
        }
        self.indexes.retain(|index| index.before > self.answered);
        if !broken(Mutant::ReadInAnyBranch) {
            self.indexes.retain(|index| logs.get(index.branch).is_some());
        }
    }

    fn ask(&mut self, branches: &Branches, cx: &Context, outbox: &mut Outbox) {
        let target = branches.target();
        if target != self.target {
            // The old leader's slots may never be reached. So the new one is asked, and either reply will do.
            self.target = target;
            self.covered = self.answered;
            self.repeat_at = None;
            self.indexes.truncate(MAX_INDEXES / 2);
        }
        let Some(Target { branch, ballot }) = target else { return };
        let has_new_reads = self.issued > self.covered.max(self.answered);
        match self.repeat_at {
            Some(at) if cx.now >= at => {}
            None if has_new_reads && self.indexes.len() < MAX_INDEXES => {
                self.request += 1;
                self.covered = self.issued;
            }
            _ => return,
        }
        self.repeat_at = Some(cx.now + cx.config.retry());
        // A first leader that has not been heard may not know of its branch yet.
        if ballot.round == 0 && branches.newest().state.following().is_none() {
            branches.logs().send_join(ballot.member, branch, cx, outbox);
        }
        let request = Read { branch, incarnation: cx.incarnation, number: self.request, slot: Slot::ZERO };
        outbox.send(ballot.member, Message::ReadIndex(request));
    }

    pub fn on_reply(&mut self, mut reply: Read, cx: &Context) {
        if broken(Mutant::ReadIdsRepeat) {
            reply.incarnation = cx.incarnation;
        }
        let is_latest = reply.incarnation == cx.incarnation && reply.number == self.request;
        if is_latest && self.repeat_at.take().is_some() {
            self.indexes.push_back(ReadIndex {
                before: self.covered,
                branch: reply.branch,
                slot: reply.slot,
            });
        }
    }
}
