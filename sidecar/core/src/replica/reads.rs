//! Linearizable reads with no clock (rule 13), from the reader's side and the leader's.
//!
//! One question to the leader covers every read that arrived before it was asked, so a member has
//! one under way at a time, however many reads wait.

use std::collections::VecDeque;

use super::{Replica, branches::Target};
use crate::{
    BranchId, MemberId, Message, Micros, Output, Slot, Ticket,
    message::Read,
    mutants::{Mutant, broken},
};

/// Grants that wait for the trunk. A member that lags stops asking at this many.
const MAX_GRANTS: usize = 64;
const FINISHED_KEPT: usize = 64;

#[derive(Default)]
pub(super) struct Reader {
    /// Each of these counts tickets: those handed out, those asked of `target`, those answered.
    issued: Ticket,
    covered: Ticket,
    answered: Ticket,
    target: Option<Target>,
    questions: u64,
    /// When to repeat the question that is under way.
    repeat_at: Option<Micros>,
    grants: VecDeque<Grant>,
    /// The latest branches that the trunk went through to their end.
    finished: VecDeque<BranchId>,
}

struct Grant {
    before: Ticket,
    branch: BranchId,
    slot: Slot,
}

/// A read that a leader has noted, and confirms in `round`.
pub(super) struct PendingRead {
    pub round: u64,
    read: Read,
}

impl Reader {
    pub fn note_finished(&mut self, branch: BranchId) {
        self.finished.truncate(FINISHED_KEPT);
        self.finished.push_front(branch);
    }
}

impl Replica {
    /// Begins a read. [`Output::ReadsReady`] ends it.
    pub fn read(&mut self) -> Ticket {
        self.reader.issued += 1;
        self.reader.issued - 1
    }

    pub(super) fn serve_reads(&mut self) {
        if self.reader.answered == self.reader.issued {
            return;
        }
        let (target, trunk, reader) = (self.target(), &self.durable.ledger, &mut self.reader);
        let reached = |grant: &&Grant| {
            let in_branch = grant.branch == trunk.branch.id || broken(Mutant::ReadInAnyBranch);
            (in_branch && trunk.slot >= grant.slot) || reader.finished.contains(&grant.branch)
        };
        if let Some(before) = reader.grants.iter().filter(reached).map(|grant| grant.before).max() {
            reader.answered = before;
            self.outputs.push(Output::ReadsReady { before, cursor: trunk.cursor });
        }
        reader.grants.retain(|grant| {
            grant.before > reader.answered
                && (self.branches.contains_key(&grant.branch) || broken(Mutant::ReadInAnyBranch))
        });

        if target != reader.target {
            // The slots that were granted may never be reached. Ask again, but keep the grants.
            (reader.target, reader.covered, reader.repeat_at) = (target, reader.answered, None);
            reader.grants.truncate(MAX_GRANTS / 2);
        }
        let Some(Target { branch, ballot }) = target else { return };
        match reader.repeat_at {
            Some(at) if self.now >= at => {}
            None if reader.issued > reader.covered.max(reader.answered)
                && reader.grants.len() < MAX_GRANTS =>
            {
                (reader.questions, reader.covered) = (reader.questions + 1, reader.issued);
            }
            _ => return,
        }
        reader.repeat_at = Some(self.now + self.config.retry());
        let read = Read { branch, run: self.run, number: reader.questions, slot: 0 };
        if ballot.round == 0 && self.branches[&branch].following().is_none() {
            self.send_join(ballot.member, branch);
        }
        self.outbox.send(ballot.member, Message::ReadAsk(read));
    }

    pub(super) fn on_read_grant(&mut self, read: Read) {
        let reader = &mut self.reader;
        let same_run = read.run == self.run || broken(Mutant::ReadIdsRepeat);
        if same_run && read.number == reader.questions && reader.repeat_at.take().is_some() {
            reader.grants.push_back(Grant { before: reader.covered, branch: read.branch, slot: read.slot });
        }
    }

    pub(super) fn on_read_ask(&mut self, from: MemberId, read: Read) {
        if !self.knows(from, read.branch) {
            return;
        }
        let log = &self.durable.logs[&read.branch];
        if let Some(child) = log.seal().filter(|_| !broken(Mutant::SealedLeaderServesReads)) {
            // The child may have committed more. Once the reader knows of it, it asks there.
            return self.send_join(from, child.id);
        }
        let Some(branch) = self.branches.get_mut(&read.branch) else { return };
        let chosen = branch.chosen;
        let Some(leader) = branch.leader_mut() else { return };
        let repeated =
            |pending: &PendingRead| (pending.read.run, pending.read.number) == (read.run, read.number);
        if !leader.reads.get(&from).is_some_and(repeated) {
            // What it adopted is at least the root, and may have been chosen under an earlier leader.
            let slot = if broken(Mutant::ReadIgnoresAdopted) { chosen } else { chosen.max(leader.adopted) };
            let round = if broken(Mutant::ReadWithoutRound) { 0 } else { leader.round + 1 };
            leader.reads.insert(from, PendingRead { round, read: Read { slot, ..read } });
        }
    }

    pub(super) fn grant_reads(&mut self, id: BranchId) {
        let Some(leader) = self.branches.get_mut(&id).and_then(|branch| branch.leader_mut()) else { return };
        let answered = |voter| match leader.followers.get(&voter) {
            Some(follower) => follower.round,
            None if voter == self.me => leader.round,
            None => 0,
        };
        let confirmed = self.durable.logs[&id].spec.reached_by_majority(answered);
        for (to, pending) in leader.reads.extract_if(.., |_, pending| pending.round <= confirmed) {
            self.outbox.send(to, Message::ReadGrant(pending.read));
        }
    }
}
