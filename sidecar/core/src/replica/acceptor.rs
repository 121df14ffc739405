//! Following a leader: phase 2 from the acceptor's side (rules 1, 2 and 10).

use super::{Replica, branches::Role};
use crate::{
    Ballot, BranchId, Change, Entry, Log, MemberId, Message, Micros, Slot,
    durable::{Accept, Promise},
    message::{Ack, Append},
    mutants::{Mutant, broken},
};

/// A follower's state towards the leader of the ballot that it has promised.
#[derive(Default)]
pub(super) struct Following {
    pub heard_at: Micros,
    /// As the leader last said of itself.
    pub sound: bool,
    pub ack_due: bool,
    /// The last append could not be taken.
    pub gap: bool,
    /// The leader's log is chosen through this slot, which this member's log may not reach.
    pub leader_chosen: Slot,
    stream: u64,
    round: u64,
    /// A new leader's entries, until they cover all that it adopted. Accepting them piecemeal
    /// would let this member win an election with a high ballot and a log that lacks chosen entries.
    staged: Option<Staged>,
}

struct Staged {
    keep: Slot,
    keep_ballot: Ballot,
    entries: Vec<Entry>,
}

impl Staged {
    /// A copy of chosen entries may have replaced the prefix that these were to follow.
    fn rests_on(&self, log: &Log) -> bool {
        let unchecked = broken(Mutant::PrefixUnchecked) || broken(Mutant::UndercutStagingKept);
        log.ballot_at(self.keep) == Some(self.keep_ballot) || (unchecked && self.keep >= log.base)
    }

    fn end(&self) -> (Slot, Ballot) {
        let ballot = self.entries.last().map_or(self.keep_ballot, |entry| entry.ballot);
        (self.keep + self.entries.len() as u64, ballot)
    }
}

/// Drops the entries through `slot` from the front of an append. False if it ends before `slot`.
fn skip_through(append: &mut Append, slot: Slot) -> bool {
    let count = usize::try_from(slot.saturating_sub(append.after)).unwrap_or(usize::MAX);
    if count > append.entries.len() {
        return false;
    }
    if let Some(last) = append.entries.drain(..count).next_back() {
        (append.after, append.after_ballot) = (slot, last.ballot);
    }
    true
}

impl Following {
    /// Fits an append to the log, and returns the durable step that it allows, if any.
    fn take(&mut self, log: &Log, mut append: Append) -> Option<Accept> {
        let (branch, ballot) = (append.branch, append.ballot);
        if log.accepted == ballot {
            if !skip_through(&mut append, log.end()) {
                return None;
            }
            self.gap = append.after > log.end() || log.ballot_at(append.after) != Some(append.after_ballot);
            let accept = Accept { branch, ballot, keep: append.after, entries: append.entries };
            return (!self.gap && !accept.entries.is_empty()).then_some(accept);
        }

        self.ack_due = true;
        self.staged.take_if(|staged| !staged.rests_on(log));
        if self.staged.is_none() {
            let matches = skip_through(&mut append, log.base)
                && log
                    .ballot_at(append.after)
                    .is_some_and(|own| own == append.after_ballot || broken(Mutant::PrefixUnchecked));
            let staged = Staged { keep: append.after, keep_ballot: append.after_ballot, entries: Vec::new() };
            self.staged = matches.then_some(staged);
        }
        self.gap = self.staged.as_ref().is_none_or(|staged| append.after > staged.end().0);
        let staged = self.staged.as_mut()?;
        if !self.gap && skip_through(&mut append, staged.end().0) {
            staged.entries.append(&mut append.entries);
        }
        let whole = self
            .staged
            .take_if(|staged| staged.end().0 >= append.adopted || broken(Mutant::BallotRaisedEarly))?;
        Some(Accept { branch, ballot, keep: whole.keep, entries: whole.entries })
    }
}

impl Replica {
    /// Promises `ballot` if it is the highest so far. False, with a rejection, if it is lower.
    pub(super) fn honour(&mut self, from: MemberId, id: BranchId, ballot: Ballot) -> bool {
        let promised = self.durable.logs[&id].promised;
        if ballot < promised {
            self.outbox.send(from, Message::Reject(Promise { branch: id, ballot: promised }));
            return false;
        }
        if ballot > promised {
            self.record(Change::Promise(Promise { branch: id, ballot }));
            self.step_down(id);
        }
        true
    }

    pub(super) fn on_append(&mut self, from: MemberId, mut append: Append) {
        let (id, ballot, chosen) = (append.branch, append.ballot, append.chosen);
        if !self.knows(from, id) || !(self.honour(from, id, ballot) || broken(Mutant::PromiseIgnored)) {
            return;
        }
        if append.valid {
            self.learn_valid(id);
        }
        let room = self.has_room(id) || append.entries.iter().all(|entry| entry.batch().is_none());
        let Some(branch) = self.branches.get_mut(&id) else { return };
        if branch.following().is_none() {
            branch.role = Role::Follower(Some(Following::default()));
        }
        let Role::Follower(Some(following)) = &mut branch.role else { return };
        if append.sound {
            branch.vigil.reassure(self.now + self.config.election_timeout);
        }
        (following.heard_at, following.sound) = (self.now, append.sound);
        following.leader_chosen = following.leader_chosen.max(chosen);
        following.stream = following.stream.max(append.stream);
        following.ack_due |= append.round > following.round;
        following.round = following.round.max(append.round);

        if !room {
            append.entries.clear();
        }
        let accept = following.take(&self.durable.logs[&id], append);
        following.gap |= !room;
        following.ack_due |= following.gap;
        if let Some(accept) = accept {
            self.accept(accept);
        }
        // The leader's count says nothing about a log that was accepted in another ballot.
        let log = &self.durable.logs[&id];
        if let Some(branch) = self.branches.get_mut(&id)
            && (log.accepted == ballot || broken(Mutant::ChosenInAnyBallot))
        {
            branch.chosen = branch.chosen.max(chosen.min(log.end()));
        }
    }

    /// Writes an accept, a leader's own too. It becomes a vote when it is synced.
    pub(super) fn accept(&mut self, accept: Accept) {
        let (id, vote) = (accept.branch, (accept.ballot, accept.keep + accept.entries.len() as u64));
        self.record(Change::Accept(accept));
        if self.durable.logs[&id].spec.voters.contains(&self.me) {
            self.journal.hurry();
        }
        let Some(branch) = self.branches.get_mut(&id) else { return };
        let generation = self.journal.covering();
        branch.unsynced.pop_back_if(|(needed, _)| *needed == generation);
        branch.unsynced.push_back((generation, vote));
        let early =
            if branch.leader().is_some() { Mutant::LeaderCountsUnsynced } else { Mutant::AckBeforeSync };
        if broken(early) {
            branch.note_synced(generation);
        }
    }

    /// A follower allows itself more than a leader, so that it can hold all that its leader does.
    fn has_room(&self, id: BranchId) -> bool {
        let limit = self.config.speculative_bytes + self.config.speculative_bytes / 4;
        let on_trunk = id == self.durable.ledger.branch.id;
        if broken(Mutant::VotingWaitsForState) && !on_trunk {
            return false;
        }
        self.journal.unsynced_bytes() < self.config.unsynced_bytes
            && (on_trunk || self.may_spill(id) || self.speculative_bytes() < limit)
    }

    pub(super) fn send_ack(&mut self, id: BranchId) {
        if !self.branches[&id].following().is_some_and(|following| following.ack_due) {
            return;
        }
        let (log, room) = (&self.durable.logs[&id], self.has_room(id));
        let Some(branch) = self.branches.get_mut(&id) else { return };
        let (ballot, synced) = (log.promised, branch.vote_in(log.promised));
        let held = branch.held(log);
        let Role::Follower(Some(following)) = &mut branch.role else { return };
        following.ack_due = false;
        following.staged.take_if(|staged| !staged.rests_on(log));
        let in_log = || (held, log.ballot_at(held).expect("what is chosen stays in the log"));
        let (held, held_ballot) = following.staged.as_ref().map_or_else(in_log, Staged::end);
        let Following { stream, round, gap, .. } = *following;
        let ack =
            Ack { branch: id, ballot, stream, round, held, held_ballot, synced, gap, full: gap && !room };
        self.outbox.send(ballot.member, Message::Ack(ack));
    }
}
