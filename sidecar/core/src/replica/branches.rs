//! The tree of live branches: how a member learns of them, and which one is the newest (rule 6).

use std::collections::VecDeque;

use super::{
    Replica,
    acceptor::Following,
    election::{Election, Vigil},
    leader::Leader,
};
use crate::{
    Ballot, BranchId, BranchSpec, Change, Level, Log, MemberId, Message, Micros, Slot,
    durable::Join,
    mutants::{Mutant, broken},
};

const DROPPED_KEPT: usize = 256;

/// What a member knows about a live branch and may forget in a crash.
pub(super) struct Branch {
    pub role: Role,
    pub vigil: Vigil,
    /// This member's log is chosen through here.
    pub chosen: Slot,
    /// This member's vote: the log was accepted in this ballot, through this slot, and synced.
    pub vote: (Ballot, Slot),
    /// Votes that wait for a generation to be synced (rule 2).
    pub unsynced: VecDeque<(u64, (Ballot, Slot))>,
}

pub(super) enum Role {
    /// With what it knows of the leader of the promised ballot, once it has heard that leader.
    Follower(Option<Following>),
    Candidate(Election),
    Leader(Box<Leader>),
}

impl Branch {
    pub fn leader(&self) -> Option<&Leader> {
        match &self.role {
            Role::Leader(leader) => Some(leader),
            _ => None,
        }
    }

    pub fn leader_mut(&mut self) -> Option<&mut Leader> {
        match &mut self.role {
            Role::Leader(leader) => Some(leader),
            _ => None,
        }
    }

    pub fn following(&self) -> Option<&Following> {
        match &self.role {
            Role::Follower(following) => following.as_ref(),
            _ => None,
        }
    }

    /// The slot through which the leader of the promised ballot need send nothing. Entries that were
    /// accepted in an earlier ballot count only if they are known to be chosen.
    pub fn held(&self, log: &Log) -> Slot {
        if log.accepted == log.promised { log.end() } else { self.chosen.max(log.base) }
    }

    pub fn vote_in(&self, ballot: Ballot) -> Slot {
        if self.vote.0 == ballot { self.vote.1 } else { 0 }
    }

    pub fn note_synced(&mut self, generation: u64) {
        let before = self.vote;
        while let Some((_, vote)) = self.unsynced.pop_front_if(|(needed, _)| *needed <= generation) {
            self.vote = vote;
        }
        if let Role::Follower(Some(following)) = &mut self.role {
            following.ack_due |= self.vote != before || following.gap;
        }
    }

    pub fn excuse(&mut self, pause: Micros, now: Micros) {
        self.vigil.excuse(pause, now);
        if let Some(leader) = self.leader_mut() {
            leader.progressed_at += pause;
            leader.followers.values_mut().for_each(|follower| follower.heard_at += pause);
        }
    }
}

/// Where commands and reads go: the newest branch, and the highest ballot known in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Target {
    pub branch: BranchId,
    pub ballot: Ballot,
}

impl Replica {
    /// Gives each new log its volatile half, and drops that of each pruned one.
    pub(super) fn match_branches_to_logs(&mut self) {
        let logs = &self.durable.logs;
        if !self.branches.keys().eq(logs.keys()) {
            self.counts.note_branches(&self.durable);
            let gone = self.branches.extract_if(.., |id, _| !logs.contains_key(id));
            self.dropped.extend(gone.map(|(id, _)| id));
            self.dropped.drain(..self.dropped.len().saturating_sub(DROPPED_KEPT));
            let new: Vec<_> = logs.keys().copied().filter(|id| !self.branches.contains_key(id)).collect();
            new.into_iter().for_each(|id| self.open_branch(id));
            self.learn_valid(self.durable.ledger.branch.id);
        }
    }

    fn open_branch(&mut self, id: BranchId) {
        let log = &self.durable.logs[&id];
        let first = log.spec.first_ballot;
        // Only a log recovered from the disk has entries here. One that is all trunk may have been
        // extended by copies, and is no vote for its ballot's leader.
        let voted = if log.entries.is_empty() { 0 } else { log.end() };
        let led_before = log.promised.member == self.me;
        let patience = if led_before { 0 } else { self.config.election_timeout };
        let branch = Branch {
            role: Role::Follower(None),
            vigil: Vigil::until(self.now + patience),
            chosen: log.base,
            vote: (log.accepted, voted),
            unsynced: VecDeque::new(),
        };
        self.branches.insert(id, branch);
        // Rule 5. An earlier run may have sent entries in this ballot that it never synced.
        let same_run = first.run == self.run || broken(Mutant::FirstLeaderInAnyRun);
        if first.member == self.me && same_run && log.promised == first && log.end() == log.spec.root {
            self.become_leader(id, first);
        }
    }

    /// True if the branch is live here. If not, asks for its JOIN or sends the trunk's news.
    pub(super) fn knows(&mut self, from: MemberId, id: BranchId) -> bool {
        if self.branches.contains_key(&id) {
            return true;
        }
        if self.dropped.contains(&id) {
            self.outbox.touch(from);
        } else {
            self.outbox.send(from, Message::AskJoin(id));
        }
        false
    }

    pub(super) fn send_join(&mut self, to: MemberId, id: BranchId) {
        let mut chain = Vec::new();
        let mut next = self.durable.logs.get(&id);
        while let Some(log) = next {
            chain.push(log.spec.clone());
            next = self.durable.logs.get(&log.spec.parent).filter(|_| log.spec.id != self.valid);
        }
        chain.reverse();
        if to != self.me && !chain.is_empty() {
            self.outbox.send(to, Message::Join(Join { chain }));
        }
    }

    pub(super) fn on_join(&mut self, from: MemberId, join: Join) {
        let (Some(oldest), Some(newest)) = (join.chain.first(), join.chain.last()) else { return };
        let (oldest, newest) = (oldest.id, newest.id);
        let dead = self.durable.dead_among(&join.chain);
        let is_new = |spec: &BranchSpec| !dead.contains(&spec.id) && !self.branches.contains_key(&spec.id);
        if join.chain.iter().any(is_new) || broken(Mutant::JoinResets) {
            self.record(Change::Join(join));
        }
        if dead.contains(&newest) {
            self.outbox.touch(from);
        }
        // A chain goes back to a branch that its sender knew to be valid.
        self.learn_valid(oldest);
    }

    pub(super) fn learn_valid(&mut self, id: BranchId) {
        let root = |id| self.durable.logs.get(&id).map(|log| log.spec.root);
        if root(id) > root(self.valid) {
            self.valid = id;
        }
    }

    /// Whether the branch is the newest that is known to be valid, an ancestor of that one, or has a backlog.
    pub(super) fn is_known_valid(&self, id: BranchId) -> bool {
        if broken(Mutant::SpeculativeBranchSpilled) {
            return true;
        }
        let logs = &self.durable.logs;
        let mut ancestry = std::iter::successors(logs.get(&self.valid), |log| logs.get(&log.spec.parent));
        ancestry.any(|log| log.spec.id == id) || self.durable.backlogs().any(|extent| extent.branch == id)
    }

    /// The group's feature level: that of the newest branch known to be valid.
    pub fn level(&self) -> Level {
        self.durable.logs[&self.valid].spec.level()
    }

    /// Among siblings, the one proposed in the highest ballot is the likeliest to live.
    pub(super) fn favourite_child(&self, parent: BranchId) -> Option<&BranchSpec> {
        let specs = self.durable.logs.values().map(|log| &log.spec);
        specs.filter(|spec| spec.parent == parent).max_by_key(|spec| spec.proposed_in)
    }

    /// The branch that commands, reads and RECONs go to (rule 3).
    pub fn newest_branch(&self) -> &BranchSpec {
        let mut newest = &self.durable.logs[&self.valid].spec;
        while let Some(child) = self.favourite_child(newest.id) {
            newest = child;
        }
        newest
    }

    /// `None` between an election's promise and its leader's first word.
    pub(super) fn target(&self) -> Option<Target> {
        let id = self.newest_branch().id;
        let (ballot, branch) = (self.durable.logs[&id].promised, &self.branches[&id]);
        let led = ballot.round == 0 || branch.leader().is_some() || branch.following().is_some();
        led.then_some(Target { branch: id, ballot })
    }

    /// What this member holds in memory of branches that its trunk has not reached.
    pub fn speculative_bytes(&self) -> usize {
        self.durable.logs.values().map(|log| log.bytes()).sum::<usize>() - self.durable.trunk_log().bytes()
    }
}
