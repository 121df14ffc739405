//! Following a leader: phase 2 from the acceptor's side (rules 1, 2 and 10).
//!
//! This file owns [`Following`]. It changes the one branch that it is given, and sends acks and rejections.

use super::{
    branches::{BranchMut, Parts},
    context::Context,
    logs::Logs,
    role::Role,
};
use crate::{
    Ballot, BranchSpec, Entry, Log, MemberId, Message, Micros, Slot,
    durable::{Accept, Promise},
    message::{Ack, Append},
    mutants::{Mutant, broken},
    output::Outbox,
};

/// A follower's state towards the leader of the ballot that it has promised.
#[derive(Default)]
pub(super) struct Following {
    heard_at: Micros,
    /// The leader said in its last append that it hears a majority.
    leader_has_quorum: bool,
    /// The leader's log is chosen through this slot, which this member's log may not reach.
    leader_chosen: Slot,
    ack_due: bool,
    /// The last append could not be taken.
    gap: bool,
    /// The highest stream number and heartbeat number heard from the leader. Each ack repeats them.
    stream: u64,
    heartbeat: u64,
    /// A new leader's entries wait here until they cover all that it adopted. Accepting them piecemeal
    /// would let this member win an election with a high ballot and a log that lacks chosen entries.
    staged: Option<Staged>,
}

/// Entries that are to replace all that follows the slot `keep` in the log.
struct Staged {
    keep: Slot,
    /// The first-proposal ballot of the leader's entry at `keep`.
    keep_ballot: Ballot,
    entries: Vec<Entry>,
}

impl Staged {
    /// Whether the log still has the prefix that these entries follow. A copy may have replaced it.
    fn rests_on(&self, log: &Log) -> bool {
        if broken(Mutant::PrefixUnchecked) || broken(Mutant::UndercutStagingKept) {
            return self.keep >= log.base;
        }
        log.ballot_at(self.keep) == Some(self.keep_ballot)
    }

    fn end(&self) -> Slot {
        self.keep + self.entries.len() as u64
    }

    fn end_ballot(&self) -> Ballot {
        self.entries.last().map_or(self.keep_ballot, |entry| entry.ballot)
    }
}

/// Drops the entries through `slot` from the front of an append. Returns false if it ends before `slot`.
fn skip_through(append: &mut Append, slot: Slot) -> bool {
    let count = usize::try_from(slot.lead_over(append.after)).unwrap_or(usize::MAX);
    if count > append.entries.len() {
        return false;
    }
    if let Some(last) = append.entries.drain(..count).next_back() {
        append.after = slot;
        append.after_ballot = last.ballot;
    }
    true
}

/// Whether the log is the same as the leader's up to where the append begins.
fn continues(log: &Log, append: &Append) -> bool {
    log.ballot_at(append.after) == Some(append.after_ballot)
}

impl Following {
    pub fn heard_at(&self) -> Micros {
        self.heard_at
    }

    pub fn leader_has_quorum(&self) -> bool {
        self.leader_has_quorum
    }

    pub fn leader_chosen(&self) -> Slot {
        self.leader_chosen
    }

    /// Whether the last append could not be taken.
    pub fn has_gap(&self) -> bool {
        self.gap
    }

    /// The last slot that is staged, with the ballot of the leader's entry there.
    pub fn staged_end(&self) -> Option<(Slot, Ballot)> {
        self.staged.as_ref().map(|staged| (staged.end(), staged.end_ballot()))
    }

    /// The RECON in which the staged entries end, or at which they begin if there are none yet.
    pub fn staged_seal<'a>(&'a self, log: &'a Log) -> Option<&'a BranchSpec> {
        let staged = self.staged.as_ref().filter(|staged| staged.rests_on(log))?;
        staged.entries.last().or(log.entry(staged.keep))?.recon()
    }

    /// Makes this turn or the next send an ack.
    pub fn ack_soon(&mut self) {
        self.ack_due = true;
    }

    /// Notes what an append says about its leader.
    fn hear(&mut self, append: &Append, now: Micros) {
        self.heard_at = now;
        self.leader_has_quorum = append.has_quorum;
        self.leader_chosen = self.leader_chosen.max(append.chosen);
        self.stream = self.stream.max(append.stream);
        self.ack_due |= append.heartbeat > self.heartbeat;
        self.heartbeat = self.heartbeat.max(append.heartbeat);
    }

    /// Fits an append to the log, and returns the durable step that it allows, if any.
    fn fit(&mut self, log: &Log, append: Append) -> Option<Accept> {
        if log.accepted == append.ballot { self.extend(log, append) } else { self.stage(log, append) }
    }

    /// The log is already a prefix of this leader's, so the entries that follow it can be accepted at once.
    fn extend(&mut self, log: &Log, mut append: Append) -> Option<Accept> {
        if !skip_through(&mut append, log.end()) {
            return None;
        }
        self.gap = !continues(log, &append);
        let Append { branch, ballot, after, entries, .. } = append;
        (!self.gap && !entries.is_empty()).then_some(Accept { branch, ballot, keep: after, entries })
    }

    /// The log is from an earlier ballot, so the entries are gathered until they can replace its end.
    fn stage(&mut self, log: &Log, mut append: Append) -> Option<Accept> {
        self.ack_due = true;
        self.staged.take_if(|staged| !staged.rests_on(log));
        if self.staged.is_none() && skip_through(&mut append, log.base) {
            let mut fits = continues(log, &append);
            if broken(Mutant::PrefixUnchecked) {
                fits = append.after <= log.end();
            }
            let staged = Staged { keep: append.after, keep_ballot: append.after_ballot, entries: Vec::new() };
            self.staged = fits.then_some(staged);
        }
        self.gap = self.staged.as_ref().is_none_or(|staged| append.after > staged.end());
        let staged = self.staged.as_mut()?;
        if !self.gap && skip_through(&mut append, staged.end()) {
            staged.entries.append(&mut append.entries);
        }
        if broken(Mutant::BallotRaisedEarly) {
            append.adopted = Slot::ZERO;
        }
        let Staged { keep, entries, .. } = self.staged.take_if(|staged| staged.end() >= append.adopted)?;
        Some(Accept { branch: append.branch, ballot: append.ballot, keep, entries })
    }
}

/// Promises `ballot` if it is the highest so far. If it is lower, rejects it and returns false.
pub(super) fn check_promise(
    branch: &mut BranchMut,
    from: MemberId,
    ballot: Ballot,
    cx: &Context,
    outbox: &mut Outbox,
) -> bool {
    let log = branch.parts().log;
    if ballot < log.promised {
        outbox.send(from, Message::Reject(Promise { branch: log.spec.id, ballot: log.promised }));
        return false;
    }
    if ballot > log.promised {
        branch.promise(ballot, cx);
    }
    true
}

pub(super) fn on_append(
    mut branch: BranchMut,
    from: MemberId,
    mut append: Append,
    cx: &Context,
    outbox: &mut Outbox,
) {
    let Append { ballot, chosen, .. } = append;
    let mut is_current = check_promise(&mut branch, from, ballot, cx, outbox);
    if broken(Mutant::PromiseIgnored) {
        is_current = true;
    }
    if !is_current {
        return;
    }
    if append.valid {
        branch.learn_valid();
    }
    let Parts { log, state, logs } = branch.parts();
    if append.has_quorum || broken(Mutant::LeaderWithoutQuorumHeeded) {
        state.timer.reset(cx.now + cx.config.election_timeout);
    }
    let mut following = state.following_mut().map(std::mem::take).unwrap_or_default();
    following.hear(&append, cx.now);

    // No-ops and RECONs are always taken, since they are what lets a full branch be resolved.
    let is_full = !has_room(log, logs, cx) && append.entries.iter().any(|entry| entry.batch().is_some());
    if is_full {
        append.entries.clear();
    }
    let mut accept = following.fit(log, append);
    // A deposed leader may lack an entry that was chosen after it. The ack shows it that entry, and it steps down.
    let is_deposed = accept.take_if(|accept| !keeps_chosen(accept, log, state.chosen)).is_some();
    following.gap |= is_full || is_deposed;
    following.ack_due |= following.gap;
    state.role = Role::Follower(Some(following));
    if let Some(accept) = accept {
        branch.accept(accept, cx);
    }

    // What the leader has chosen says nothing about a log that was accepted in another ballot.
    let Parts { log, state, .. } = branch.parts();
    let mut is_leaders_log = log.accepted == ballot;
    if broken(Mutant::ChosenInAnyBallot) {
        is_leaders_log = true;
    }
    if is_leaders_log {
        state.chosen = state.chosen.max(chosen.min(log.end()));
    }
}

/// Whether the log would still be the same through the slot `chosen` after the accept.
fn keeps_chosen(accept: &Accept, log: &Log, chosen: Slot) -> bool {
    if broken(Mutant::ChosenEntryReplaced) {
        return true;
    }
    let Some(index) = chosen.offset_from(accept.keep + 1) else { return true };
    accept.entries.get(index as usize).map(|entry| entry.ballot) == log.ballot_at(chosen)
}

/// A follower allows itself more room than a leader, so that it can hold all that its leader does.
fn has_room(log: &Log, logs: &Logs, cx: &Context) -> bool {
    let limit = cx.config.speculative_bytes + cx.config.speculative_bytes / 4;
    let is_on_trunk = log.spec.id == logs.trunk().branch.id;
    if broken(Mutant::VotingWaitsForState) && !is_on_trunk {
        return false;
    }
    logs.journal().unsynced_bytes() < cx.config.unsynced_bytes
        && (is_on_trunk || logs.may_spill(log) || logs.speculative_bytes() < limit)
}

pub(super) fn send_ack_if_due(branch: &mut BranchMut, cx: &Context, outbox: &mut Outbox) {
    let Parts { log, state, logs } = branch.parts();
    let synced = state.vote_in(log.promised);
    let matched = state.matched(log);
    let Some(following) = state.following_mut().filter(|following| following.ack_due) else { return };
    following.ack_due = false;
    following.staged.take_if(|staged| !staged.rests_on(log));
    let (matched, matched_ballot) = match &following.staged {
        Some(staged) => (staged.end(), staged.end_ballot()),
        None => (matched, log.ballot_at(matched).expect("what is chosen stays in the log")),
    };
    let ack = Ack {
        branch: log.spec.id,
        ballot: log.promised,
        stream: following.stream,
        heartbeat: following.heartbeat,
        matched,
        matched_ballot,
        synced,
        gap: following.gap,
        full: following.gap && !has_room(log, logs, cx),
    };
    outbox.send(log.promised.member, Message::Ack(ack));
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::samples::{append, ballot, log_of};

    fn rounds(accept: &Accept) -> Vec<u64> {
        accept.entries.iter().map(|entry| entry.ballot.round).collect()
    }

    #[test]
    fn an_append_that_overlaps_the_log_adds_only_what_is_new() {
        let log = log_of(&[1, 1]);
        let accept = Following::default().fit(&log, append(1, &[1, 1, 1], 1..3)).unwrap();
        assert_eq!((accept.keep, accept.entries.len()), (Slot(2), 1));
    }

    #[test]
    fn an_append_past_the_end_of_the_log_is_a_gap() {
        let mut following = Following::default();
        assert_eq!(following.fit(&log_of(&[1]), append(1, &[1, 1, 1], 2..3)), None);
        assert!(following.has_gap());
    }

    #[test]
    fn a_new_leaders_entries_are_accepted_only_once_they_cover_what_it_adopted() {
        let log = log_of(&[1, 1]);
        let from_leader = |slots| Append { adopted: Slot(3), ..append(3, &[1, 2, 2, 3], slots) };
        let mut following = Following::default();
        assert_eq!(following.fit(&log, from_leader(1..2)), None);
        let accept = following.fit(&log, from_leader(2..4)).unwrap();
        assert_eq!((accept.ballot, accept.keep, rounds(&accept)), (ballot(3), Slot(1), vec![2, 2, 3]));
    }

    #[test]
    fn a_new_leaders_entries_do_not_follow_a_prefix_that_differs() {
        let mut following = Following::default();
        assert_eq!(following.fit(&log_of(&[1, 1]), append(3, &[1, 2, 3], 2..3)), None);
        assert!(following.has_gap());
    }
}
