//! Elections: a probe that disturbs nobody (rule 14), then phase 1 (rule 1).
//!
//! A voter answers only a candidate whose log is at least as good as its own. So the winner
//! already holds the best log of its majority, and adopts its own: no log travels in phase 1.

use std::collections::BTreeSet;

use super::{Replica, branches::Role};
use crate::{
    Ballot, BranchId, Change, MemberId, Message, Micros,
    durable::Promise,
    message::Candidacy,
    mutants::{Mutant, broken},
};

/// A member's watch over one branch's leader.
pub(super) struct Vigil {
    /// When the leader counts as lost.
    lost_at: Micros,
    /// Once it is lost: when to speak next.
    campaign_at: Option<Micros>,
    probe: Option<Probe>,
}

struct Probe {
    attempt: u64,
    expires_at: Micros,
    supporters: BTreeSet<MemberId>,
    highest_round: u64,
}

pub(super) struct Election {
    ballot: Ballot,
    promises: BTreeSet<MemberId>,
}

impl Vigil {
    pub fn until(lost_at: Micros) -> Self {
        Self { lost_at, campaign_at: None, probe: None }
    }

    pub fn reassure(&mut self, until: Micros) {
        *self = Self::until(until);
    }

    pub fn is_lost(&self, now: Micros) -> bool {
        now >= self.lost_at
    }

    pub fn excuse(&mut self, pause: Micros, now: Micros) {
        if !self.is_lost(now - pause) {
            self.lost_at += pause;
        }
    }
}

impl Replica {
    /// A closed connection or a new run is news: there is no need to wait for that leader.
    pub(super) fn give_up_on(&mut self, gone: impl Fn(Ballot) -> bool) {
        for (id, branch) in &mut self.branches {
            if gone(self.durable.logs[id].promised) {
                branch.vigil.lost_at = branch.vigil.lost_at.min(self.now);
            }
        }
    }

    pub(super) fn step_down(&mut self, id: BranchId) {
        if let Some(branch) = self.branches.get_mut(&id) {
            branch.role = Role::Follower(None);
            branch.vigil.reassure(self.now + self.config.election_timeout);
        }
    }

    fn candidacy(&self, id: BranchId, attempt: u64) -> Candidacy {
        let log = &self.durable.logs[&id];
        Candidacy { branch: id, ballot: log.promised, accepted: log.accepted, end: log.end(), attempt }
    }

    /// Rule 9: this goes on in every live branch, whether or not a later one names this member.
    pub(super) fn campaign_if_due(&mut self, id: BranchId) {
        let (log, now) = (&self.durable.logs[&id], self.now);
        let unfit =
            self.is_unfit() || (broken(Mutant::ParentAbandoned) && self.favourite_child(id).is_some());
        let Some(branch) = self.branches.get_mut(&id) else { return };
        let electing = matches!(branch.role, Role::Candidate(_));
        if branch.leader().is_some() || unfit || !(electing || branch.vigil.is_lost(now)) {
            return;
        }
        // Voters take turns, so that they seldom stand at once.
        let others =
            log.spec.voters.iter().filter(|&&voter| voter != log.promised.member || voter == self.me);
        let Some(rank) = others.into_iter().position(|&voter| voter == self.me) else { return };
        let heartbeat = self.config.heartbeat();
        if now < *branch.vigil.campaign_at.get_or_insert(now + rank as u64 * heartbeat / 2) {
            return;
        }
        branch.vigil.campaign_at = Some(now + heartbeat / 2 + self.rng.u64(..=heartbeat));

        let message = if branch.vigil.is_lost(now) {
            branch.vigil.probe.take_if(|probe| now >= probe.expires_at);
            let probe = branch.vigil.probe.get_or_insert_with(|| Probe {
                attempt: self.rng.u64(..),
                expires_at: now + self.config.election_timeout,
                supporters: BTreeSet::new(),
                highest_round: 0,
            });
            let attempt = probe.attempt;
            Message::Probe(self.candidacy(id, attempt))
        } else {
            Message::Prepare(self.candidacy(id, 0))
        };
        log.spec.voters.iter().for_each(|&voter| self.outbox.send(voter, message.clone()));
    }

    fn has_no_better_log(&self, candidacy: &Candidacy) -> bool {
        let own = self.durable.logs[&candidacy.branch].rank();
        own <= (candidacy.accepted, candidacy.end)
            || (broken(Mutant::LongestLogWins) && own.1 <= candidacy.end)
    }

    pub(super) fn on_probe(&mut self, from: MemberId, probe: Candidacy) {
        if !self.knows(from, probe.branch) {
            return;
        }
        let branch = &self.branches[&probe.branch];
        let lost = if branch.leader().is_some() {
            !self.is_sound(probe.branch)
        } else {
            branch.vigil.is_lost(self.now)
        };
        if (lost || broken(Mutant::ElectionsDisturb)) && self.has_no_better_log(&probe) {
            self.outbox.send(from, Message::Support(self.candidacy(probe.branch, probe.attempt)));
        }
    }

    pub(super) fn on_support(&mut self, from: MemberId, support: Candidacy) {
        let id = support.branch;
        let Some(branch) = self.branches.get_mut(&id) else { return };
        let Some(probe) = branch.vigil.probe.as_mut().filter(|probe| probe.attempt == support.attempt) else {
            return;
        };
        let log = &self.durable.logs[&id];
        probe.supporters.insert(from);
        probe.highest_round = probe.highest_round.max(support.ballot.round);
        if probe.supporters.len() < log.spec.majority() {
            return;
        }
        let round = probe.highest_round.max(log.promised.round) + 1;
        let ballot = Ballot { round, member: self.me, run: self.run };
        // Promises take a sync each, so give them time. The spread parts two that keep colliding.
        let timeout = self.config.election_timeout;
        branch.vigil.reassure(self.now + timeout + self.rng.u64(..=timeout));
        branch.vigil.campaign_at = Some(self.now);
        branch.role = Role::Candidate(Election { ballot, promises: BTreeSet::new() });
        self.counts.elections += 1;
        self.record(Change::Promise(Promise { branch: id, ballot }));
        self.campaign_if_due(id);
    }

    pub(super) fn on_prepare(&mut self, from: MemberId, prepare: Candidacy) {
        let Candidacy { branch, ballot, .. } = prepare;
        if self.knows(from, branch) && self.has_no_better_log(&prepare) && self.honour(from, branch, ballot) {
            let promise = Message::Promise(Promise { branch, ballot });
            if broken(Mutant::PromiseBeforeSync) {
                self.outbox.send(from, promise)
            } else {
                self.journal.hold(from, promise)
            }
        }
    }

    pub(super) fn on_promise(&mut self, from: MemberId, promise: Promise) {
        let Some(Role::Candidate(election)) = self.branches.get_mut(&promise.branch).map(|b| &mut b.role)
        else {
            return;
        };
        if election.ballot == promise.ballot {
            election.promises.insert(from);
            if election.promises.len() >= self.durable.logs[&promise.branch].spec.majority() {
                self.become_leader(promise.branch, promise.ballot);
            }
        }
    }

    pub(super) fn on_reject(&mut self, reject: Promise) {
        if self.durable.logs.get(&reject.branch).is_some_and(|log| reject.ballot > log.promised) {
            self.honour(self.me, reject.branch, reject.ballot);
        }
    }
}
