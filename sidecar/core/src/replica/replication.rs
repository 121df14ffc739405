//! A leader's stream of entries to each other member: pipelined, and bounded in bytes.

use std::collections::VecDeque;

use super::Replica;
use crate::{
    Ballot, BranchId, Config, Entry, Log, MemberId, Message, Micros, Slot,
    entry::fill,
    message::{Ack, Append},
    replica::tail::Tails,
};

/// How many followers' windows the idle members have between them.
const IDLE_WINDOWS: usize = 4;

/// An idle member without clients gets so many appends in a row at once, and then one in each interval.
/// In a busy group that gathers many batches into one message, which spares both ends most of the cost.
const IDLE_BURST: Micros = 8;
const IDLE_INTERVAL: Micros = 5000;

pub(super) struct Follower {
    /// Its vote in this ballot.
    pub synced: Slot,
    /// The last round that it answered.
    pub round: u64,
    pub heard_at: Micros,
    sent: Slot,
    stream: u64,
    /// It is full, or needs entries that are no longer in memory and that it must fetch. It gets
    /// only heartbeats until it asks for something that can be sent.
    paused: bool,
    /// When it was last seen not to be paused.
    streaming_at: Micros,
    in_flight: VecDeque<(Slot, usize)>,
    in_flight_bytes: usize,
    told_chosen: Slot,
    told_round: u64,
    /// Until this time a client of its own is likely to be waiting for the appends.
    has_clients_until: Micros,
    /// When it will have earned back the appends that it was sent while idle.
    idle_paid_at: Micros,
}

impl Follower {
    fn new(sent: Slot, now: Micros) -> Self {
        Self {
            synced: 0,
            round: 0,
            heard_at: now,
            sent,
            stream: 0,
            paused: false,
            streaming_at: now,
            in_flight: VecDeque::new(),
            in_flight_bytes: 0,
            told_chosen: 0,
            told_round: 0,
            has_clients_until: now + IDLE_BURST * IDLE_INTERVAL,
            idle_paid_at: 0,
        }
    }

    /// A frozen member must not hold up the others until it is given up on.
    fn is_responsive(&self, now: Micros, config: &Config) -> bool {
        now <= self.heard_at + 2 * config.heartbeat()
    }

    /// It answers, and takes the leader's stream. A pause of a moment, as for a full journal, is normal.
    pub fn keeps_up(&self, now: Micros, config: &Config) -> bool {
        now <= self.heard_at + config.election_timeout
            && (!self.paused || now <= self.streaming_at + config.heartbeat())
    }

    fn rewind(&mut self, held: Slot) {
        self.in_flight.clear();
        (self.in_flight_bytes, self.told_chosen) = (0, 0);
        (self.sent, self.stream) = (held, self.stream + 1);
    }

    fn arrived(&mut self, held: Slot) {
        while let Some((_, bytes)) = self.in_flight.pop_front_if(|(slot, _)| *slot <= held) {
            self.in_flight_bytes -= bytes;
        }
        self.sent = self.sent.max(held);
    }
}

/// What a leader can send: its log, and before that the committed entries that are still in memory.
struct Source<'a> {
    log: &'a Log,
    tails: &'a Tails,
}

impl Source<'_> {
    fn entry(&self, slot: Slot) -> Option<&Entry> {
        if slot > self.log.base { self.log.entry(slot) } else { self.tails.entry(slot) }
    }

    fn ballot_at(&self, slot: Slot) -> Option<Ballot> {
        match slot.checked_sub(self.log.spec.root)? {
            0 => Some(Ballot::default()),
            _ => self.log.ballot_at(slot).or_else(|| self.entry(slot).map(|entry| entry.ballot)),
        }
    }

    fn can_send_after(&self, slot: Slot) -> bool {
        self.ballot_at(slot).is_some() && (slot == self.log.end() || self.entry(slot + 1).is_some())
    }
}

impl Replica {
    /// Followers are the voters, and whoever else is alive.
    fn enlist_followers(&mut self, id: BranchId) {
        let voters = &self.durable.logs[&id].spec.voters;
        let Some(leader) = self.branches.get_mut(&id).and_then(|branch| branch.leader_mut()) else { return };
        let alive = |member: &MemberId| {
            self.peers.get(member).is_some_and(|peer| peer.is_alive(self.now, &self.config))
        };
        leader.followers.retain(|member, _| voters.contains(member) || alive(member));
        let mut new = Vec::new();
        for &member in voters.iter().chain(self.peers.keys().filter(|member| alive(member))) {
            if member != self.me && !leader.followers.contains_key(&member) {
                leader.followers.insert(member, Follower::new(leader.adopted, self.now));
                new.push(member);
            }
        }
        new.into_iter().for_each(|member| self.send_join(member, id));
    }

    pub(super) fn replicate(&mut self, id: BranchId) {
        let now = self.now;
        let heartbeat = self.branches[&id].leader().is_some_and(|leader| now >= leader.heartbeat_at);
        if heartbeat {
            self.enlist_followers(id);
        }
        let (sound, valid) = (self.is_sound(id), id == self.valid);
        let Some(branch) = self.branches.get_mut(&id) else { return };
        let chosen = branch.chosen;
        let Some(leader) = branch.leader_mut() else { return };
        if heartbeat {
            leader.heartbeat_at = now + self.config.heartbeat();
        }
        if heartbeat || leader.reads.values().any(|read| read.round > leader.round) {
            leader.round += 1;
        }
        let source = Source { log: &self.durable.logs[&id], tails: &self.tails };
        let (end, ballot, adopted, round) = (source.log.end(), leader.ballot, leader.adopted, leader.round);

        let votes = |member: &MemberId| source.log.spec.voters.contains(member);
        // Idle members share one budget, or dozens of them would fill the leader's memory and its
        // link, and starve the voters. Those that it leaves behind fetch from other members.
        let idle = leader
            .followers
            .iter()
            .filter(|(member, follower)| !votes(member) && follower.is_responsive(now, &self.config));
        let idle_in_flight: usize = idle.map(|(_, follower)| follower.in_flight_bytes).sum();
        let mut idle_budget = (IDLE_WINDOWS * self.config.link_window_bytes).saturating_sub(idle_in_flight);

        for (&member, follower) in &mut leader.followers {
            follower.paused |= !source.can_send_after(follower.sent);
            if !follower.paused {
                follower.streaming_at = now;
            }
            // A sealed branch may be dropped in this very turn, so its last news cannot wait.
            let is_urgent = heartbeat
                || votes(&member)
                || now < follower.has_clients_until
                || source.log.seal().is_some();
            if !is_urgent && follower.idle_paid_at >= now + IDLE_BURST * IDLE_INTERVAL {
                continue;
            }
            // Rounds of reads concern only voters.
            let round = if heartbeat || votes(&member) { round } else { follower.told_round };
            loop {
                let after = if follower.paused { end } else { follower.sent };
                let open = follower.in_flight_bytes < self.config.link_window_bytes
                    && (votes(&member) || idle_budget > 0);
                let waiting = (after + 1..=end).map_while(|slot| source.entry(slot).filter(|_| open));
                let entries = fill(waiting, self.config.message_bytes);
                let news = !follower.paused && chosen.min(after) > follower.told_chosen;
                if entries.is_empty() && !news && round == follower.told_round {
                    break;
                }
                if !is_urgent {
                    follower.idle_paid_at = (follower.idle_paid_at.max(now) + IDLE_INTERVAL)
                        .min(now + (IDLE_BURST + 1) * IDLE_INTERVAL);
                }
                if !entries.is_empty() {
                    let bytes = entries.iter().map(Entry::size).sum();
                    follower.sent += entries.len() as u64;
                    follower.in_flight.push_back((follower.sent, bytes));
                    follower.in_flight_bytes += bytes;
                    idle_budget -= if votes(&member) { 0 } else { bytes.min(idle_budget) };
                }
                (follower.told_chosen, follower.told_round) = (chosen.min(follower.sent), round);
                let after_ballot =
                    source.ballot_at(after).expect("a follower that cannot be sent to is paused");
                let stream = follower.stream;
                let append = Append {
                    branch: id,
                    ballot,
                    stream,
                    after,
                    after_ballot,
                    entries,
                    adopted,
                    chosen,
                    round,
                    sound,
                    valid,
                };
                self.outbox.send(member, Message::Append(append));
            }
        }
    }

    pub(super) fn on_ack(&mut self, from: MemberId, ack: Ack) {
        let id = ack.branch;
        let Some(leader) = self.branches.get_mut(&id).and_then(|branch| branch.leader_mut()) else { return };
        let Some(follower) = leader.followers.get_mut(&from).filter(|_| ack.ballot == leader.ballot) else {
            return;
        };
        let source = Source { log: &self.durable.logs[&id], tails: &self.tails };
        if ack.held > source.log.end() || source.ballot_at(ack.held).is_some_and(|own| own != ack.held_ballot)
        {
            // The follower holds a chosen entry that this log lacks (rule 1).
            return self.step_down(id);
        }
        follower.heard_at = self.now;
        follower.synced = follower.synced.max(ack.synced);
        follower.round = follower.round.max(ack.round);
        if ack.stream != follower.stream {
            // After a leader forgot an idle member and enlisted it again, that member is ahead.
            follower.stream = follower.stream.max(ack.stream);
        } else if ack.gap || follower.paused {
            follower.paused = ack.full || !source.can_send_after(ack.held);
            if !follower.paused {
                follower.rewind(ack.held);
            }
        } else {
            follower.arrived(ack.held);
        }
    }

    /// The member has sent a command or a read, so it gets its appends without delay for a while.
    pub(super) fn note_clients_at(&mut self, member: MemberId) {
        let leaders = self.branches.values_mut().filter_map(|branch| branch.leader_mut());
        for follower in leaders.filter_map(|leader| leader.followers.get_mut(&member)) {
            follower.has_clients_until = self.now + self.config.heartbeat();
        }
    }

    /// Makes the next turn send heartbeats, which also enlists any new member.
    pub(super) fn hurry_heartbeats(&mut self) {
        self.branches
            .values_mut()
            .filter_map(|branch| branch.leader_mut())
            .for_each(|leader| leader.heartbeat_at = 0);
    }
}
