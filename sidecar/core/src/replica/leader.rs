//! Leading a branch: taking batches into the log, and counting votes (rules 1 to 3).
//!
//! This file owns [`Leader`], and drives its three parts: the [`Inbox`], the [`Followers`] and the
//! [`PendingReads`]. It changes the one branch that it is given, charges the throttle, and reads the peers.

use std::collections::BTreeMap;

use super::{
    branches::{BranchMut, Parts},
    context::Context,
    inbox::Inbox,
    logs::Logs,
    peers::Peers,
    read_index::PendingReads,
    replication::{Followers, Stream},
    role::Role,
    throttle::Throttle,
};
use crate::{
    Ballot, Body, Entry, Log, MemberId, Message, Micros, Slot,
    durable::Accept,
    message::{Ack, Forward, ForwardAck, Read},
    mutants::{Mutant, broken},
    output::Outbox,
    quorum,
};

pub(super) struct Leader {
    ballot: Ballot,
    /// The end of the log when this ballot began.
    adopted: Slot,
    inbox: Inbox,
    followers: Followers,
    reads: PendingReads,
    /// When something was last chosen, or when nothing last waited to be chosen.
    progressed_at: Micros,
}

impl Leader {
    pub fn new(ballot: Ballot, adopted: Slot, now: Micros) -> Self {
        Self {
            ballot,
            adopted,
            inbox: Inbox::default(),
            followers: Followers::default(),
            reads: PendingReads::default(),
            progressed_at: now,
        }
    }

    pub fn followers(&self) -> &Followers {
        &self.followers
    }

    pub fn followers_mut(&mut self) -> &mut Followers {
        &mut self.followers
    }

    pub fn discount_pause(&mut self, pause: Micros) {
        self.progressed_at += pause;
        self.followers.discount_pause(pause);
    }

    /// Whether this leader hears a majority and can write. A leader without a quorum says so, but stays,
    /// because it may still append a RECON (rule 9).
    pub fn has_quorum(&self, log: &Log, logs: &Logs, cx: &Context) -> bool {
        self.followers.is_majority_heard(&log.spec.voters, cx) && !logs.is_disk_stalled(cx)
    }

    /// Whether commands wait, and nothing has been chosen for an election timeout.
    pub fn is_stalled(&self, cx: &Context) -> bool {
        cx.now > self.progressed_at + cx.config.election_timeout
    }

    /// The voters that could not vote for the next entry.
    pub fn lagging_voters(&self, log: &Log, logs: &Logs, peers: &Peers, cx: &Context) -> Vec<MemberId> {
        let can_vote = |voter: MemberId| {
            if voter == cx.me {
                return !logs.is_disk_stalled(cx);
            }
            peers.alive(voter, cx).is_some_and(|peer| !peer.disk_stalled)
                && self.followers.keeps_up(voter, cx)
        };
        log.spec.voters.iter().copied().filter(|&voter| !can_vote(voter)).collect()
    }

    /// Takes as many batches out of the inbox as the log has room for, and acks them to their producers.
    fn take_batches(
        &mut self,
        log: &Log,
        logs: &Logs,
        throttle: &mut Throttle,
        cx: &Context,
        outbox: &mut Outbox,
    ) -> Vec<Body> {
        let mut is_sealed = log.seal().is_some();
        if broken(Mutant::AppendAfterSeal) {
            is_sealed = false;
        }
        if is_sealed {
            self.inbox.clear();
        }
        // A command waits for the group clock, since a deadline that was set by a stale timestamp would fire early.
        if self.inbox.is_empty() || cx.timestamp.is_none() {
            return Vec::new();
        }
        let mut room = room_in(log, logs, cx).min(throttle.room());
        let waiting_bytes = self.inbox.bytes();
        let mut bodies = Vec::new();
        let mut next_batches = BTreeMap::new();
        while room > 0
            && let Some((from, batch)) = self.inbox.pop()
        {
            room = room.saturating_sub(batch.size());
            next_batches.insert((from, batch.producer), batch.sequence + 1);
            bodies.push(Body::of_batch(batch, log.spec.level()));
        }
        throttle.charge(waiting_bytes - self.inbox.bytes(), !self.inbox.is_empty(), cx.now);
        for ((to, producer), next) in next_batches {
            let ack = ForwardAck { branch: log.spec.id, ballot: self.ballot, producer, next };
            outbox.send(to, Message::ForwardAck(ack));
        }
        bodies
    }

    /// The slot through which a majority of the voters has synced the log in this ballot.
    fn count_votes(&self, own_vote: Slot, log: &Log, cx: &Context) -> Slot {
        let vote = |voter| {
            if voter == cx.me { own_vote } else { self.followers.vote_of(voter).unwrap_or(Slot::ZERO) }
        };
        let mut chosen = quorum::reached_by_majority(&log.spec.voters, vote);
        if broken(Mutant::IdleMembersVote) {
            let mut all: Vec<_> = self.followers.all_votes().collect();
            all.sort_unstable();
            chosen = chosen.max(all.into_iter().nth_back(log.spec.majority() - 1).unwrap_or(Slot::ZERO));
        }
        chosen.min(log.end())
    }
}

/// How many more bytes the leader of this log may append now.
fn room_in(log: &Log, logs: &Logs, cx: &Context) -> usize {
    let config = &cx.config;
    let in_log = if logs.may_spill(log) {
        (config.unchosen_bytes + config.spill_bytes()).saturating_sub(log.bytes())
    } else if log.spec.id == logs.trunk().branch.id {
        config.unchosen_bytes.saturating_sub(log.bytes())
    } else if config.wait_for_recon && log.spec.id != logs.valid().id {
        0
    } else {
        config.speculative_bytes.saturating_sub(logs.speculative_bytes())
    };
    let in_journal = config.unsynced_bytes.saturating_sub(logs.journal().unsynced_bytes());
    in_log.min(in_journal)
}

/// Appends entries to a branch that this member leads.
pub(super) fn append(branch: &mut BranchMut, bodies: impl IntoIterator<Item = Body>, cx: &Context) {
    let log = branch.parts().log;
    let ballot = log.promised;
    let time = cx.timestamp.unwrap_or(0);
    let entries = bodies.into_iter().map(|body| Entry { ballot, time, body: Some(body) });
    let accept = Accept { branch: log.spec.id, ballot, keep: log.end(), entries: entries.collect() };
    branch.accept(accept, cx);
}

/// Does all that is due in a branch, if this member leads it.
pub(super) fn lead(
    branch: &mut BranchMut,
    peers: &Peers,
    throttle: &mut Throttle,
    cx: &Context,
    outbox: &mut Outbox,
) {
    let Parts { log, state, logs } = branch.parts();
    let Some(leader) = state.leader_mut() else { return };
    let batches = leader.take_batches(log, logs, throttle, cx, outbox);
    if !batches.is_empty() {
        append(branch, batches, cx);
    }

    let Parts { log, state, logs } = branch.parts();
    let own_vote = state.vote_in(log.promised);
    let Role::Leader(leader) = &mut state.role else { return };
    let chosen = state.chosen.max(leader.count_votes(own_vote, log, cx));
    let is_at_rest = chosen == log.end() && (leader.inbox.is_empty() || throttle.room() == 0);
    if chosen > state.chosen || is_at_rest {
        leader.progressed_at = cx.now;
    }
    state.chosen = chosen;

    let stream = Stream { log, logs, ballot: leader.ballot, adopted: leader.adopted, chosen };
    leader.followers.replicate(&stream, leader.reads.awaited_heartbeat(), peers, cx, outbox);
    leader.reads.confirm(leader.followers.confirmed_heartbeat(&log.spec.voters, cx), outbox);
}

/// Queues a forwarded batch. One that is not taken is dropped, and its producer sends it again (rule 3).
pub(super) fn on_forward(
    mut branch: BranchMut,
    from: MemberId,
    forward: Forward,
    cx: &Context,
    outbox: &mut Outbox,
) {
    let Forward { branch: id, ballot, floor, batch } = forward;
    let Some(leader) = branch.parts().state.leader_mut() else { return };
    if leader.ballot != ballot || leader.inbox.bytes() >= 2 * cx.config.unchosen_bytes {
        return;
    }
    let producer = batch.producer;
    if let Err(next) = leader.inbox.admit(from, floor, batch)
        && leader.inbox.is_empty()
    {
        // The first ack may have been lost.
        outbox.send(from, Message::ForwardAck(ForwardAck { branch: id, ballot, producer, next }));
    }
}

pub(super) fn on_ack(mut branch: BranchMut, from: MemberId, ack: Ack, cx: &Context) {
    let Parts { log, state, logs } = branch.parts();
    let chosen = state.chosen;
    let Some(leader) = state.leader_mut().filter(|leader| leader.ballot == ack.ballot) else { return };
    let stream = Stream { log, logs, ballot: leader.ballot, adopted: leader.adopted, chosen };
    if leader.followers.on_ack(from, &ack, &stream, cx.now).is_err() {
        state.step_down(cx);
    }
}

/// Notes the slot that a read must wait for. The reply goes out once a majority confirms the ballot (rule 13).
pub(super) fn on_read_index(
    mut branch: BranchMut,
    from: MemberId,
    read: Read,
    cx: &Context,
    outbox: &mut Outbox,
) {
    let Parts { log, state, logs } = branch.parts();
    let mut seal = log.seal();
    if broken(Mutant::SealedLeaderServesReads) {
        seal = None;
    }
    if let Some(child) = seal {
        // The child may have committed more. Once the reader knows of the child, it asks there.
        return logs.send_join(from, child.id, cx, outbox);
    }
    let Role::Leader(leader) = &mut state.role else { return };
    // What the leader adopted is at least the root, and may have been chosen under an earlier leader.
    let mut slot = state.chosen.max(leader.adopted);
    if broken(Mutant::ReadIgnoresAdopted) {
        slot = state.chosen;
    }
    leader.reads.add(from, Read { slot, ..read }, leader.followers.next_heartbeat());
}
