//! What a member knows about one live branch and may forget in a crash: its role there, its vote, and
//! how far the log is chosen.
//!
//! The acceptor, the election and the leader change this state, each through a [`super::branches::BranchMut`].

use std::collections::VecDeque;

use super::{
    acceptor::Following,
    context::Context,
    election::{Election, ElectionTimer},
    leader::Leader,
};
use crate::{
    Ballot, Log, Micros, Slot,
    mutants::{Mutant, broken},
};

pub(super) struct BranchState {
    pub role: Role,
    pub timer: ElectionTimer,
    /// This member's log is chosen through this slot, which is never past the log's end.
    pub chosen: Slot,
    /// The latest vote that is synced.
    vote: Vote,
    /// Later votes, each with the number of the write that it waits for (rule 2).
    unsynced: VecDeque<(u64, Vote)>,
}

pub(super) enum Role {
    /// It holds what this member knows of the promised ballot's leader, once it has heard that leader.
    Follower(Option<Following>),
    Candidate(Election),
    Leader(Box<Leader>),
}

/// This member has accepted the log in a ballot, through a slot.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Vote {
    pub ballot: Ballot,
    pub through: Slot,
}

impl BranchState {
    /// The state of a branch that this member has just learnt of, or has found on its disk.
    pub fn open(log: &Log, cx: &Context) -> Self {
        // Only a log from the disk has entries here. One that is all on the trunk may have been extended
        // by copies, so it is no vote for its ballot's leader.
        let through = if log.entries.is_empty() { Slot::ZERO } else { log.end() };
        let led_before = log.promised.member == cx.me;
        let patience =
            if led_before || broken(Mutant::CampaignsAtStart) { 0 } else { cx.config.election_timeout };
        let mut state = Self {
            role: Role::Follower(None),
            timer: ElectionTimer::until(cx.now + patience),
            chosen: log.base,
            vote: Vote { ballot: log.accepted, through },
            unsynced: VecDeque::new(),
        };
        // Rule 5. An earlier incarnation may have sent entries in the first ballot that it never synced.
        let first = log.spec.first_ballot;
        let mut is_named = first.member == cx.me && first.incarnation == cx.incarnation;
        if broken(Mutant::FirstLeaderInAnyIncarnation) {
            is_named = first.member == cx.me;
        }
        if is_named && log.promised == first && log.end() == log.spec.root {
            state.become_leader(first, log, cx);
        }
        state
    }

    pub fn become_leader(&mut self, ballot: Ballot, log: &Log, cx: &Context) {
        self.timer.reset(cx.now);
        self.role = Role::Leader(Box::new(Leader::new(ballot, log.end(), cx.now)));
    }

    pub fn step_down(&mut self, cx: &Context) {
        self.role = Role::Follower(None);
        self.timer.reset(cx.now + cx.config.election_timeout);
    }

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

    pub fn following_mut(&mut self) -> Option<&mut Following> {
        match &mut self.role {
            Role::Follower(following) => following.as_mut(),
            _ => None,
        }
    }

    /// The slot through which the leader of the promised ballot need send nothing. Entries that were
    /// accepted in an earlier ballot count only if they are known to be chosen.
    pub fn matched(&self, log: &Log) -> Slot {
        if log.accepted == log.promised { log.end() } else { self.chosen.max(log.base) }
    }

    /// The slot through which this member has accepted the log in this ballot and synced it, or 0.
    pub fn vote_in(&self, ballot: Ballot) -> Slot {
        if self.vote.ballot == ballot { self.vote.through } else { Slot::ZERO }
    }

    /// Keeps a vote until the write with this number is synced.
    pub fn vote_after(&mut self, write_number: u64, vote: Vote) {
        self.unsynced.pop_back_if(|(needed, _)| *needed == write_number);
        self.unsynced.push_back((write_number, vote));
        let early =
            if self.leader().is_some() { Mutant::LeaderCountsUnsynced } else { Mutant::AckBeforeSync };
        if broken(early) {
            self.note_synced(write_number);
        }
    }

    /// Counts the votes that waited for this write or an earlier one.
    pub fn note_synced(&mut self, write_number: u64) {
        let before = self.vote;
        while let Some((_, vote)) = self.unsynced.pop_front_if(|(needed, _)| *needed <= write_number) {
            self.vote = vote;
        }
        let has_voted = self.vote != before;
        // The journal has room again, so a follower that had to refuse an append asks for it once more.
        if let Some(following) = self.following_mut().filter(|following| has_voted || following.has_gap()) {
            following.ack_soon();
        }
    }

    /// The process did not run for a while, and that time says nothing about the other members.
    pub fn discount_pause(&mut self, pause: Micros, now: Micros) {
        self.timer.discount_pause(pause, now);
        if let Some(leader) = self.leader_mut() {
            leader.discount_pause(pause);
        }
    }
}
