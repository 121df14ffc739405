//! The one place where the live branches are kept, and through which all durable state is changed.
//!
//! This file owns each branch's durable [`Log`] and volatile [`BranchState`], and opens or drops both in one
//! call. It takes JOINs and asks for missing ones (rule 6), and deposes a leader that lacks a chosen entry. A
//! [`Branch`] reads one branch. The roles change one through a [`BranchMut`], which keeps that branch live,
//! though accepting a RECON through it opens the child.

use std::collections::{BTreeMap, VecDeque};

use super::{
    context::Context,
    counts::Counts,
    leader::Leader,
    logs::Logs,
    role::{BranchState, Vote},
};
use crate::{
    Ballot, BranchId, BranchSpec, Change, Committed, Contact, Entry, Log, MemberId, Message, Micros, Slot,
    TrunkState, WriteBatch,
    durable::{Accept, Backfill, Contacts, Copied, Join, Promise, Spill},
    mutants::{Mutant, broken},
    output::Outbox,
};

/// How many dropped branches are remembered. Forgetting one costs only a needless JOIN.
const DROPPED_KEPT: usize = 256;

pub(super) struct Branches {
    logs: Logs,
    /// It has the same keys as the logs, whenever no method of this file is running.
    states: BTreeMap<BranchId, BranchState>,
    /// The latest branches that were dropped, so that late messages do not prompt a JOIN.
    dropped: VecDeque<BranchId>,
    counts: Counts,
}

/// One live branch, to be read.
#[derive(Clone, Copy)]
pub(super) struct Branch<'a> {
    pub log: &'a Log,
    pub state: &'a BranchState,
}

/// One live branch, to be changed. Nothing that it offers can drop that branch, so it stays live.
pub(super) struct BranchMut<'a> {
    branches: &'a mut Branches,
    id: BranchId,
}

/// What a [`BranchMut`] lends between two writes.
pub(super) struct Parts<'a> {
    pub log: &'a Log,
    pub state: &'a mut BranchState,
    /// All of the member's logs, this branch's among them.
    pub logs: &'a Logs,
}

/// Where commands and reads go: the newest branch, and the highest ballot known in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Target {
    pub branch: BranchId,
    pub ballot: Ballot,
}

/// Finding branches.
impl Branches {
    pub fn new(logs: Logs, cx: &Context) -> Self {
        let mut branches =
            Self { logs, states: BTreeMap::new(), dropped: VecDeque::new(), counts: Counts::default() };
        branches.match_states_to_logs(cx);
        // A crash may have come between a snapshot's checkpoint and the record of the retirement.
        if branches.logs.trunk().branch.retired.contains(&cx.me) {
            branches.record_retirement(cx);
        }
        branches
    }

    pub fn logs(&self) -> &Logs {
        &self.logs
    }

    pub fn counts(&self) -> &Counts {
        &self.counts
    }

    pub fn count(&self) -> usize {
        self.states.len()
    }

    pub fn ids(&self) -> Vec<BranchId> {
        self.states.keys().copied().collect()
    }

    pub fn iter(&self) -> impl Iterator<Item = Branch<'_>> {
        self.logs.iter().zip(self.states.values()).map(|(log, state)| Branch { log, state })
    }

    /// The whole branch of a log that [`Self::logs`] has lent.
    pub fn of<'a>(&'a self, log: &'a Log) -> Branch<'a> {
        Branch { log, state: &self.states[&log.spec.id] }
    }

    pub fn get(&self, id: BranchId) -> Option<Branch<'_>> {
        self.logs.get(id).map(|log| self.of(log))
    }

    /// The branch that the trunk has reached.
    pub fn trunk(&self) -> Branch<'_> {
        self.of(self.logs.durable().trunk_log())
    }

    /// The branch that commands, reads and RECONs go to (rule 3).
    pub fn newest(&self) -> Branch<'_> {
        self.of(self.logs.newest())
    }

    /// There is no target between an election's promise and the first word of its winner.
    pub fn target(&self) -> Option<Target> {
        let Branch { log, state } = self.newest();
        let is_led = log.promised.round == 0 || state.leader().is_some() || state.following().is_some();
        is_led.then_some(Target { branch: log.spec.id, ballot: log.promised })
    }

    pub fn get_mut(&mut self, id: BranchId) -> Option<BranchMut<'_>> {
        self.states.contains_key(&id).then_some(BranchMut { branches: self, id })
    }

    /// The branch that a member's request names. If the branch is unknown, the member is asked for its
    /// JOIN. If it was dropped, the member is sent the trunk's position, which shows why (rule 6).
    pub fn get_or_ask(&mut self, id: BranchId, from: MemberId, outbox: &mut Outbox) -> Option<BranchMut<'_>> {
        if self.is_unknown(id) {
            outbox.send(from, Message::AskJoin(id.0));
        } else if !self.states.contains_key(&id) {
            outbox.touch(from);
        }
        self.get_mut(id)
    }

    /// Whether the branch is neither live nor remembered as dropped.
    pub fn is_unknown(&self, id: BranchId) -> bool {
        !self.states.contains_key(&id) && !self.dropped.contains(&id)
    }

    /// Calls `act` once for each branch that is live now.
    pub fn for_each_mut(&mut self, mut act: impl FnMut(BranchMut)) {
        for id in self.ids() {
            self.get_mut(id).map(&mut act);
        }
    }

    /// This member's state as the leader, in each branch that it leads.
    pub fn leaders_mut(&mut self) -> impl Iterator<Item = &mut Leader> {
        self.states.values_mut().filter_map(BranchState::leader_mut)
    }
}

/// News that concerns every branch.
impl Branches {
    pub fn learn_valid(&mut self, id: BranchId) {
        self.logs.learn_valid(id);
    }

    /// Makes the next turn send heartbeats in each branch that this member leads.
    pub fn hurry_heartbeats(&mut self) {
        self.leaders_mut().for_each(|leader| leader.followers_mut().hurry_heartbeat());
    }

    /// Stops waiting for the leaders of these ballots, who are known to be gone.
    pub fn give_up_on(&mut self, is_gone: impl Fn(Ballot) -> bool, now: Micros) {
        for (log, state) in self.logs.iter().zip(self.states.values_mut()) {
            if is_gone(log.promised) {
                state.timer.expire(now);
            }
        }
    }

    /// The process did not run for a while, and that time says nothing about the disk or the others.
    pub fn discount_pause(&mut self, pause: Micros, now: Micros) {
        self.logs.journal_mut().discount_pause(pause);
        self.states.values_mut().for_each(|state| state.discount_pause(pause, now));
    }

    pub fn set_writes_withheld(&mut self, are_withheld: bool) {
        self.logs.journal_mut().set_withheld(are_withheld);
    }

    pub fn take_write(&mut self, cx: &Context) -> WriteBatch {
        self.logs.take_write(cx)
    }

    pub fn begin_segment(&mut self, cx: &Context) {
        self.logs.begin_segment(cx);
    }

    pub fn clear_trunk_cache(&mut self) {
        self.logs.clear_trunk_cache();
    }

    /// Makes the next write go out as soon as the disk is free.
    pub fn hurry_write(&mut self) {
        self.logs.journal_mut().hurry();
    }

    /// The write that was last taken is synced.
    pub fn note_synced(&mut self) {
        let write_number = self.logs.journal_mut().finish();
        self.states.values_mut().for_each(|state| state.note_synced(write_number));
    }

    /// Sends the messages whose writes have been synced.
    pub fn release_messages(&mut self, outbox: &mut Outbox) {
        while let Some((to, message)) = self.logs.journal_mut().release() {
            outbox.send(to, message);
        }
    }
}

/// Changing what is durable.
impl Branches {
    /// Records a change, and whatever follows from it. Returns the entries that it has committed.
    fn record(&mut self, change: Change, cx: &Context) -> Vec<Committed> {
        let committed = self.logs.record(change, cx);
        self.counts.sessions_evicted +=
            committed.iter().map(|committed| committed.applied.evictions).sum::<u64>();
        for child in committed.iter().filter_map(|committed| committed.entry.recon()) {
            self.counts.note_turn(child.id);
            if child.retired.contains(&cx.me) {
                self.record_retirement(cx);
            }
            // If a peer has sent a log whose ballots fall, this record has dropped the child and opened it anew.
            if let Some((log, state)) = self.logs.get(child.id).zip(self.states.get_mut(&child.id)) {
                state.chosen = state.chosen.min(log.end());
            }
        }
        self.match_states_to_logs(cx);
        committed
    }

    fn record_retirement(&mut self, cx: &Context) {
        if !self.logs.durable().retired {
            self.logs.record(Change::Retired(()), cx);
        }
    }

    /// Gives each new log its state, and drops the state of each log that is gone.
    fn match_states_to_logs(&mut self, cx: &Context) {
        let durable = self.logs.durable();
        if self.states.keys().eq(durable.logs.keys()) {
            return;
        }
        self.counts.note_branches(durable);
        let gone = self.states.extract_if(.., |id, _| !durable.logs.contains_key(id));
        self.dropped.extend(gone.map(|(id, _)| id));
        self.dropped.drain(..self.dropped.len().saturating_sub(DROPPED_KEPT));
        for (&id, log) in &durable.logs {
            self.states.entry(id).or_insert_with(|| BranchState::open(log, cx));
        }
        self.logs.learn_valid(durable.trunk_state.branch.id);
    }

    /// Opens those branches of a JOIN that are new and not dead (rule 6).
    pub fn on_join(&mut self, from: MemberId, join: Join, cx: &Context, outbox: &mut Outbox) {
        let (Some(oldest), Some(newest)) = (join.chain.first(), join.chain.last()) else { return };
        let oldest = oldest.id;
        let dead = self.logs.durable().dead_among(&join.chain);
        if dead.contains(&newest.id) {
            outbox.touch(from);
        }
        let is_new = |spec: &BranchSpec| !dead.contains(&spec.id) && !self.states.contains_key(&spec.id);
        let mut is_news = join.chain.iter().any(is_new);
        if broken(Mutant::JoinResets) {
            is_news = true;
        }
        if is_news {
            self.record(Change::Join(join), cx);
        }
        // A chain goes back to a branch that its sender knew to be valid.
        self.learn_valid(oldest);
    }

    pub fn save_contacts(&mut self, contacts: Vec<Contact>, cx: &Context) {
        if contacts != self.logs.durable().contacts {
            self.record(Change::Contacts(Contacts { contacts }), cx);
        }
    }

    /// Commits what the trunk's branch has chosen, and returns those entries.
    pub fn advance_trunk(&mut self, cx: &Context) -> Vec<Committed> {
        let Branch { log, state } = self.trunk();
        let mut chosen = state.chosen;
        if broken(Mutant::ReconValidWhenChildChooses) {
            let has_chosen =
                |child: &&BranchSpec| self.get(child.id).is_some_and(|b| b.state.chosen > child.root);
            chosen = log.seal().filter(has_chosen).map_or(chosen, |child| child.root);
        }
        if chosen <= self.logs.trunk().slot || self.logs.durable().trunk_has_backlog() {
            return Vec::new();
        }
        self.record(Change::Advance(chosen.0), cx)
    }

    /// Commits entries that were chosen elsewhere, and returns them. They begin at the trunk's next slot.
    pub fn copy(&mut self, entries: Vec<Entry>, cx: &Context) -> Vec<Committed> {
        let mut id = self.logs.trunk().branch.id;
        for (entry, slot) in entries.iter().zip(self.logs.trunk().slot.following()) {
            self.step_down_unless_agreed(id, slot, entry.ballot, cx);
            id = entry.recon().map_or(id, |child| child.id);
        }
        let committed = self.record(Change::Copy(Copied { entries }), cx);
        self.note_copied();
        committed
    }

    /// Moves the trunk forward to where a snapshot has it.
    pub fn install(&mut self, trunk: TrunkState, cx: &Context) {
        self.step_down_unless_agreed(trunk.branch.id, trunk.slot, trunk.ballot, cx);
        // Since the snapshot was checked, a peer may have passed off another branch under its branch's id.
        // The snapshot replaces that log, so the state that went with the log must go too.
        if self.logs.get(trunk.branch.id).is_some_and(|log| !log.spec.is_same_branch(&trunk.branch)) {
            self.states.remove(&trunk.branch.id);
        }
        self.logs.install(trunk, cx);
        self.counts.note_snapshot(self.logs.durable());
        if self.logs.trunk().branch.retired.contains(&cx.me) {
            self.record_retirement(cx);
        }
        self.match_states_to_logs(cx);
        self.note_copied();
    }

    /// Moves chosen entries of a valid branch out of the memory, into its backlog.
    pub fn spill(&mut self, spill: Spill, cx: &Context) {
        self.record(Change::Spill(spill), cx);
    }

    /// Extends a branch's backlog, which ends at `base`, with entries that were chosen elsewhere.
    pub fn backfill(&mut self, base: Slot, backfill: Backfill, cx: &Context) {
        for (entry, slot) in backfill.entries.iter().zip(base.following()) {
            self.step_down_unless_agreed(backfill.branch, slot, entry.ballot, cx);
        }
        self.record(Change::Backfill(backfill), cx);
        self.note_copied();
    }

    pub fn clear_backlog_cache(&mut self) {
        self.logs.clear_backlog_cache();
    }

    /// A leader steps down when it learns of a chosen entry that its log lacks (rule 1). If it went on
    /// after copying a rival's entry, it would tell its followers that their entry in that slot is chosen.
    fn step_down_unless_agreed(&mut self, id: BranchId, slot: Slot, ballot: Ballot, cx: &Context) {
        if broken(Mutant::StaleLeaderStays) {
            return;
        }
        if let Some(mut branch) = self.get_mut(id)
            && let Parts { log, state, .. } = branch.parts()
            && state.leader().is_some()
            && !log.agrees_with_chosen(slot, ballot)
        {
            state.step_down(cx);
        }
    }

    /// Chosen entries were copied, so a leader that had to pause this member may now be able to go on.
    fn note_copied(&mut self) {
        for (log, state) in self.logs.iter().zip(self.states.values_mut()) {
            if let Some(following) = state.following_mut().filter(|following| following.has_gap()) {
                following.ack_soon();
            }
            // The log can end before `chosen` only if a peer has passed off two rival branches as valid.
            state.chosen = state.chosen.clamp(log.base, log.end());
        }
    }
}

impl BranchMut<'_> {
    pub fn parts(&mut self) -> Parts<'_> {
        let Branches { logs, states, .. } = &mut *self.branches;
        let (log, state) =
            logs.get(self.id).zip(states.get_mut(&self.id)).expect("a borrowed branch is live");
        Parts { log, state, logs }
    }

    pub fn learn_valid(&mut self) {
        self.branches.learn_valid(self.id);
    }

    /// See [`Branches::hurry_heartbeats`].
    pub fn hurry_all_heartbeats(&mut self) {
        self.branches.hurry_heartbeats();
    }

    /// Promises another member's ballot, or one that this member has heard of, and so gives up any role.
    pub fn promise(&mut self, ballot: Ballot, cx: &Context) {
        self.branches.record(Change::Promise(Promise { branch: self.id, ballot }), cx);
        self.parts().state.step_down(cx);
    }

    /// Promises the ballot in which this member stands for election.
    pub fn promise_own(&mut self, ballot: Ballot, cx: &Context) {
        self.branches.counts.elections += 1;
        self.branches.record(Change::Promise(Promise { branch: self.id, ballot }), cx);
    }

    /// Writes an accept, which may be the leader's own. It becomes a vote when it is synced (rule 2).
    pub fn accept(&mut self, accept: Accept, cx: &Context) {
        let vote = Vote { ballot: accept.ballot, through: accept.keep + accept.entries.len() as u64 };
        self.branches.record(Change::Accept(accept), cx);
        let Parts { log, state, logs } = self.parts();
        state.vote_after(logs.journal().covering_write(), vote);
        if log.spec.voters.contains(&cx.me) {
            self.branches.hurry_write();
        }
    }

    /// Sends a message once all that has been recorded so far is synced (rule 2).
    pub fn send_when_synced(&mut self, to: MemberId, message: Message) {
        self.branches.logs.journal_mut().hold(to, message);
    }
}
