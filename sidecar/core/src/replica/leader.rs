//! Leading a branch: taking batches into the log, and counting votes (rules 1 to 3).

use std::collections::{BTreeMap, VecDeque};

use super::{Replica, branches::Role, reads::PendingRead, replication::Follower, throttle::Throttle};
use crate::{
    Ballot, Batch, Body, BranchId, Entry, MemberId, Message, Micros, Slot,
    durable::Accept,
    message::{Submit, Taken},
    mutants::{Mutant, broken},
};

/// Forgetting carriers is harmless: it lets duplicates into the log, and the trunk drops those.
const CARRIERS_KEPT: usize = 1024;

pub(super) struct Leader {
    pub ballot: Ballot,
    /// The end of the log when this ballot began.
    pub adopted: Slot,
    pub followers: BTreeMap<MemberId, Follower>,
    pub round: u64,
    pub heartbeat_at: Micros,
    /// At most one for each member.
    pub reads: BTreeMap<MemberId, PendingRead>,
    /// The next batch to admit from each carrier. It keeps resubmissions out of the log.
    carriers: BTreeMap<u64, u64>,
    /// Admitted batches that wait for room in the log.
    inbox: VecDeque<(MemberId, Batch)>,
    inbox_bytes: usize,
    /// When something was last chosen, or nothing waited to be.
    pub progressed_at: Micros,
}

impl Replica {
    pub(super) fn become_leader(&mut self, id: BranchId, ballot: Ballot) {
        let log = &self.durable.logs[&id];
        let (adopted, sealed) = (log.end(), log.seal().is_some());
        let Some(branch) = self.branches.get_mut(&id) else { return };
        branch.vigil.reassure(self.now);
        branch.role = Role::Leader(Box::new(Leader {
            ballot,
            adopted,
            followers: BTreeMap::new(),
            round: 0,
            heartbeat_at: 0,
            reads: BTreeMap::new(),
            carriers: BTreeMap::new(),
            inbox: VecDeque::new(),
            inbox_bytes: 0,
            progressed_at: self.now,
        }));
        if ballot.round > 0 {
            // Rule 8: the no-op puts this ballot on the trunk, which kills lower ballots' branches.
            self.append(id, (!sealed && !broken(Mutant::NoNoop)).then_some(Body::Noop(())));
        }
    }

    pub(super) fn append(&mut self, id: BranchId, bodies: impl IntoIterator<Item = Body>) {
        let log = &self.durable.logs[&id];
        let (ballot, time) = (log.promised, self.wall_clock);
        let entries = bodies.into_iter().map(|body| Entry { ballot, time, body: Some(body) }).collect();
        self.accept(Accept { branch: id, ballot, keep: log.end(), entries });
    }

    /// A batch that is not taken is simply dropped. Its proposer sends it again (rule 3).
    pub(super) fn on_submit(&mut self, from: MemberId, submit: Submit) {
        let Submit { branch: id, ballot, floor, batch } = submit;
        if !self.knows(from, id) {
            return;
        }
        let Some(leader) = self.branches.get_mut(&id).and_then(|branch| branch.leader_mut()) else { return };
        if leader.ballot != ballot || leader.inbox_bytes >= 2 * self.config.unchosen_bytes {
            return;
        }
        if leader.carriers.len() > CARRIERS_KEPT {
            leader.carriers.clear();
        }
        let next = leader.carriers.entry(batch.carrier).or_default();
        *next = floor.max(*next);
        if batch.sequence == *next || (broken(Mutant::GapsDelivered) && batch.sequence > *next) {
            *next = batch.sequence + 1;
            leader.inbox_bytes += batch.size();
            leader.inbox.push_back((from, batch));
        } else if leader.inbox.is_empty() {
            // The first answer may have been lost.
            self.outbox.send(
                from,
                Message::Taken(Taken { branch: id, ballot, carrier: batch.carrier, next: *next }),
            );
        }
    }

    pub(super) fn lead(&mut self, id: BranchId) {
        if self.branches[&id].leader().is_some() {
            self.drain_inbox(id);
            self.count_votes(id);
            self.replicate(id);
            self.grant_reads(id);
        }
    }

    /// How many more bytes the leader of this branch may append now.
    fn room_in(&self, id: BranchId) -> usize {
        let (log, config) = (&self.durable.logs[&id], &self.config);
        let in_log = if self.may_spill(id) {
            (config.unchosen_bytes + config.spill_bytes()).saturating_sub(log.bytes())
        } else if id == self.durable.ledger.branch.id {
            config.unchosen_bytes.saturating_sub(log.bytes())
        } else if config.wait_for_recon && id != self.valid {
            0
        } else {
            config.speculative_bytes.saturating_sub(self.speculative_bytes())
        };
        let in_journal = config.unsynced_bytes.saturating_sub(self.journal.unsynced_bytes());
        in_log.min(in_journal).min(self.throttle.as_ref().map_or(usize::MAX, Throttle::room))
    }

    fn drain_inbox(&mut self, id: BranchId) {
        let (log, mut room) = (&self.durable.logs[&id], self.room_in(id));
        let Some(leader) = self.branches.get_mut(&id).and_then(|branch| branch.leader_mut()) else { return };
        if log.seal().is_some() && !broken(Mutant::AppendAfterSeal) {
            leader.inbox.clear();
            leader.inbox_bytes = 0;
        }
        let (mut bodies, mut taken, waiting_bytes) = (Vec::new(), BTreeMap::new(), leader.inbox_bytes);
        while room > 0
            && let Some((from, batch)) = leader.inbox.pop_front()
        {
            leader.inbox_bytes -= batch.size();
            room = room.saturating_sub(batch.size());
            taken.insert((from, batch.carrier), batch.sequence + 1);
            bodies.push(Body::Batch(batch));
        }
        if let Some(throttle) = &mut self.throttle {
            throttle.admitted(waiting_bytes - leader.inbox_bytes, !leader.inbox.is_empty(), self.now);
        }
        for ((to, carrier), next) in taken {
            self.outbox.send(to, Message::Taken(Taken { branch: id, ballot: leader.ballot, carrier, next }));
        }
        if !bodies.is_empty() {
            self.append(id, bodies);
        }
    }

    fn count_votes(&mut self, id: BranchId) {
        let Some(branch) = self.branches.get_mut(&id) else { return };
        let Some(leader) = branch.leader() else { return };
        let log = &self.durable.logs[&id];
        let vote = |voter| match leader.followers.get(&voter) {
            Some(follower) => follower.synced,
            None if voter == self.me => branch.vote_in(leader.ballot),
            None => 0,
        };
        let mut chosen = log.spec.reached_by_majority(vote);
        if broken(Mutant::IdleMembersVote) && leader.followers.len() >= log.spec.majority() {
            let mut all: Vec<_> = leader.followers.values().map(|follower| follower.synced).collect();
            all.sort_unstable();
            chosen = chosen.max(all[all.len() - log.spec.majority()]);
        }
        let chosen = branch.chosen.max(chosen.min(log.end()));
        let throttled = self.throttle.as_ref().is_some_and(|throttle| throttle.room() == 0);
        let at_rest = chosen == log.end() && (leader.inbox.is_empty() || throttled);
        let advanced = std::mem::replace(&mut branch.chosen, chosen) < chosen;
        if let Some(leader) = branch.leader_mut().filter(|_| advanced || at_rest) {
            leader.progressed_at = self.now;
        }
    }

    /// The voters of a branch that this member leads which could not vote for its next entry.
    pub(super) fn lagging_voters(&self, id: BranchId) -> Vec<MemberId> {
        let Some(leader) = self.branches[&id].leader() else { return Vec::new() };
        let can_vote = |voter: MemberId| match voter == self.me {
            true => !self.is_disk_stalled(),
            false => {
                let works =
                    self.is_alive(voter) && self.peers.get(&voter).is_some_and(|peer| !peer.disk_stalled);
                works
                    && leader
                        .followers
                        .get(&voter)
                        .is_none_or(|follower| follower.keeps_up(self.now, &self.config))
            }
        };
        self.durable.logs[&id].spec.voters.iter().copied().filter(|&voter| !can_vote(voter)).collect()
    }

    /// Whether this member leads the branch, hears a majority and can write. A leader that cannot
    /// says so, but stays: it may still append a RECON (rule 9).
    pub(super) fn is_sound(&self, id: BranchId) -> bool {
        let Some(leader) = self.branches[&id].leader() else { return false };
        let heard_at = |voter| leader.followers.get(&voter).map_or(self.now, |follower| follower.heard_at);
        let majority_heard_at = self.durable.logs[&id].spec.reached_by_majority(heard_at);
        self.now <= majority_heard_at + self.config.election_timeout && !self.is_disk_stalled()
    }
}
