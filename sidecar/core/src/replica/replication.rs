//! A leader's stream of entries to each other member: pipelined, and bounded in bytes.
//!
//! This file owns the [`Progress`] of each follower, and the heartbeats. It reads the logs and the peers,
//! and sends appends and JOINs. It changes no log.

use std::collections::{BTreeMap, VecDeque};

use super::{context::Context, logs::Logs, peers::Peers};
use crate::{
    Ballot, Entry, Log, MemberId, Message, Micros, Slot,
    entry::fill,
    message::{Ack, Append},
    output::Outbox,
    quorum,
};

/// All idle members together may have as much under way as this many voters.
const IDLE_WINDOWS: usize = 4;

/// An idle member without clients gets this many appends in a row at once, and then one in each interval.
/// In a busy group that gathers many batches into one message, which spares both ends most of the cost.
const IDLE_BURST: u64 = 8;
const IDLE_INTERVAL: Micros = 5000;

/// The members that a leader sends to: the branch's voters, and whoever else is alive.
#[derive(Default)]
pub(super) struct Followers {
    progress: BTreeMap<MemberId, Progress>,
    /// The number of the latest heartbeat. Reads prompt extra heartbeats, which go only to the voters.
    heartbeat: u64,
    /// When the next regular heartbeat is due.
    heartbeat_at: Micros,
}

/// What a leader knows of one follower.
struct Progress {
    /// The follower's vote: it has accepted the log in this ballot through this slot, and synced it.
    synced: Slot,
    /// The number of the last heartbeat that it has answered.
    answered_heartbeat: u64,
    heard_at: Micros,
    /// The last slot that it has been sent.
    sent: Slot,
    /// This number grows with each rewind, so that acks of what was sent before can be told apart.
    stream: u64,
    /// The follower is full, or must fetch entries that are no longer in memory. It gets only heartbeats
    /// until it asks for something that can be sent.
    paused: bool,
    /// When it was last seen not to be paused.
    streaming_at: Micros,
    /// The last slot and the size of each append that it has not acked.
    in_flight: VecDeque<(Slot, usize)>,
    in_flight_bytes: usize,
    /// The chosen slot and the heartbeat number that it was last sent.
    told_chosen: Slot,
    told_heartbeat: u64,
    /// Until this time, a client of its own is likely to be waiting for the appends.
    has_clients_until: Micros,
    /// Each append to an idle member moves this time on by an interval. Too far ahead, it holds appends back.
    idle_paid_at: Micros,
}

/// What a leader has to send: its log, and before that the committed entries that are still in memory.
pub(super) struct Stream<'a> {
    pub log: &'a Log,
    pub logs: &'a Logs,
    pub ballot: Ballot,
    pub adopted: Slot,
    pub chosen: Slot,
}

/// A follower holds a chosen entry that the leader's log lacks, so the leader must step down (rule 1).
pub(super) struct StaleLeader;

impl Stream<'_> {
    fn entry(&self, slot: Slot) -> Option<&Entry> {
        if slot > self.log.base { self.log.entry(slot) } else { self.logs.caches().entry(slot) }
    }

    fn ballot_at(&self, slot: Slot) -> Option<Ballot> {
        match slot.offset_from(self.log.spec.root)? {
            0 => Some(Ballot::default()),
            _ => self.log.ballot_at(slot).or_else(|| self.entry(slot).map(|entry| entry.ballot)),
        }
    }

    fn can_send_after(&self, slot: Slot) -> bool {
        self.ballot_at(slot).is_some() && (slot == self.log.end() || self.entry(slot + 1).is_some())
    }
}

impl Progress {
    fn new(sent: Slot, now: Micros) -> Self {
        Self {
            synced: Slot::ZERO,
            answered_heartbeat: 0,
            heard_at: now,
            sent,
            stream: 0,
            paused: false,
            streaming_at: now,
            in_flight: VecDeque::new(),
            in_flight_bytes: 0,
            told_chosen: Slot::ZERO,
            told_heartbeat: 0,
            has_clients_until: now + IDLE_BURST * IDLE_INTERVAL,
            idle_paid_at: 0,
        }
    }

    /// Whether it has answered lately. A frozen idle member must not use up the others' share.
    fn is_responsive(&self, cx: &Context) -> bool {
        cx.now <= self.heard_at + 2 * cx.config.heartbeat()
    }

    /// Whether it answers and takes the stream. A pause of a moment, as for a full journal, is normal.
    fn keeps_up(&self, cx: &Context) -> bool {
        cx.now <= self.heard_at + cx.config.election_timeout
            && (!self.paused || cx.now <= self.streaming_at + cx.config.heartbeat())
    }

    /// Begins a new stream after the slot that the follower has matched.
    fn rewind(&mut self, matched: Slot) {
        self.in_flight.clear();
        self.in_flight_bytes = 0;
        self.told_chosen = Slot::ZERO;
        self.sent = matched;
        self.stream += 1;
    }

    fn note_arrived(&mut self, matched: Slot) {
        while let Some((_, bytes)) = self.in_flight.pop_front_if(|(slot, _)| *slot <= matched) {
            self.in_flight_bytes -= bytes;
        }
        self.sent = self.sent.max(matched);
    }

    /// Counts entries as under way, and returns their size.
    fn note_sent(&mut self, entries: &[Entry]) -> usize {
        let bytes = entries.iter().map(Entry::size).sum();
        if !entries.is_empty() {
            self.sent += entries.len() as u64;
            self.in_flight.push_back((self.sent, bytes));
            self.in_flight_bytes += bytes;
        }
        bytes
    }

    fn has_used_idle_burst(&self, now: Micros) -> bool {
        self.idle_paid_at >= now + IDLE_BURST * IDLE_INTERVAL
    }

    fn charge_idle_append(&mut self, now: Micros) {
        let latest = now + (IDLE_BURST + 1) * IDLE_INTERVAL;
        self.idle_paid_at = (self.idle_paid_at.max(now) + IDLE_INTERVAL).min(latest);
    }
}

impl Followers {
    /// The slot through which a follower has voted in this ballot.
    pub fn vote_of(&self, member: MemberId) -> Option<Slot> {
        self.progress.get(&member).map(|progress| progress.synced)
    }

    /// How far each follower has synced the log, whether or not it is a voter.
    pub fn all_votes(&self) -> impl Iterator<Item = Slot> {
        self.progress.values().map(|progress| progress.synced)
    }

    /// A member that has yet to be enlisted is taken to keep up.
    pub fn keeps_up(&self, member: MemberId, cx: &Context) -> bool {
        self.progress.get(&member).is_none_or(|progress| progress.keeps_up(cx))
    }

    /// Whether a majority has answered within an election timeout. The leader itself counts as heard.
    pub fn is_majority_heard(&self, voters: &[MemberId], cx: &Context) -> bool {
        let heard_at = |voter| self.progress.get(&voter).map_or(cx.now, |progress| progress.heard_at);
        cx.now <= quorum::reached_by_majority(voters, heard_at) + cx.config.election_timeout
    }

    pub fn next_heartbeat(&self) -> u64 {
        self.heartbeat + 1
    }

    /// The number of the latest heartbeat that a majority has answered.
    pub fn confirmed_heartbeat(&self, voters: &[MemberId], cx: &Context) -> u64 {
        quorum::reached_by_majority(voters, |voter| match self.progress.get(&voter) {
            Some(progress) => progress.answered_heartbeat,
            None if voter == cx.me => self.heartbeat,
            None => 0,
        })
    }

    /// Makes the next turn send a heartbeat, which also enlists any new member.
    pub fn hurry_heartbeat(&mut self) {
        self.heartbeat_at = 0;
    }

    /// The member has sent a command or a read, so it gets its appends without delay for a while.
    pub fn note_clients_at(&mut self, member: MemberId, cx: &Context) {
        if let Some(progress) = self.progress.get_mut(&member) {
            progress.has_clients_until = cx.now + cx.config.heartbeat();
        }
    }

    pub fn discount_pause(&mut self, pause: Micros) {
        self.progress.values_mut().for_each(|progress| progress.heard_at += pause);
    }

    /// Adds the voters and the live members that are not followers yet, and drops silent idle members.
    fn enlist(&mut self, stream: &Stream, peers: &Peers, cx: &Context, outbox: &mut Outbox) {
        let spec = &stream.log.spec;
        self.progress.retain(|member, _| spec.voters.contains(member) || peers.is_alive(*member, cx));
        for member in spec.voters.iter().copied().chain(peers.all_alive(cx).map(|peer| peer.contact.id)) {
            if member != cx.me && !self.progress.contains_key(&member) {
                self.progress.insert(member, Progress::new(stream.adopted, cx.now));
                stream.logs.send_join(member, spec.id, cx, outbox);
            }
        }
    }

    /// How many more bytes may be sent to idle members. They share one budget, or dozens of them would
    /// fill the leader's memory and its link, and starve the voters. Those left behind fetch from others.
    fn idle_budget(&self, voters: &[MemberId], cx: &Context) -> usize {
        let idle = self.progress.iter().filter(|(member, _)| !voters.contains(member));
        let responsive = idle.map(|(_, progress)| progress).filter(|progress| progress.is_responsive(cx));
        let in_flight: usize = responsive.map(|progress| progress.in_flight_bytes).sum();
        (IDLE_WINDOWS * cx.config.link_window_bytes).saturating_sub(in_flight)
    }

    /// Sends each follower what is due. Reads wait for the heartbeat with the number `awaited_heartbeat`.
    pub fn replicate(
        &mut self,
        stream: &Stream,
        awaited_heartbeat: u64,
        peers: &Peers,
        cx: &Context,
        outbox: &mut Outbox,
    ) {
        let Stream { log, logs, chosen, .. } = *stream;
        let is_heartbeat_due = cx.now >= self.heartbeat_at;
        if is_heartbeat_due {
            self.enlist(stream, peers, cx, outbox);
            self.heartbeat_at = cx.now + cx.config.heartbeat();
        }
        if is_heartbeat_due || awaited_heartbeat > self.heartbeat {
            self.heartbeat += 1;
        }
        let has_quorum = self.is_majority_heard(&log.spec.voters, cx) && !logs.is_disk_stalled(cx);
        let valid = log.spec.id == logs.valid().id;
        let mut idle_budget = self.idle_budget(&log.spec.voters, cx);

        for (&member, progress) in &mut self.progress {
            progress.paused |= !stream.can_send_after(progress.sent);
            if !progress.paused {
                progress.streaming_at = cx.now;
            }
            let is_voter = log.spec.voters.contains(&member);
            // A sealed branch may be dropped in this very turn, so its last news cannot wait.
            let is_urgent =
                is_heartbeat_due || is_voter || cx.now < progress.has_clients_until || log.seal().is_some();
            if !is_urgent && progress.has_used_idle_burst(cx.now) {
                continue;
            }
            let heartbeat =
                if is_heartbeat_due || is_voter { self.heartbeat } else { progress.told_heartbeat };
            loop {
                let after = if progress.paused { log.end() } else { progress.sent };
                let has_window =
                    progress.in_flight_bytes < cx.config.link_window_bytes && (is_voter || idle_budget > 0);
                let waiting = (after + 1).through(log.end()).map_while(|slot| stream.entry(slot));
                let entries = if has_window { fill(waiting, cx.config.message_bytes) } else { Vec::new() };
                let more_is_chosen = !progress.paused && chosen.min(after) > progress.told_chosen;
                if entries.is_empty() && !more_is_chosen && heartbeat == progress.told_heartbeat {
                    break;
                }
                if !is_urgent {
                    progress.charge_idle_append(cx.now);
                }
                let bytes = progress.note_sent(&entries);
                if !is_voter {
                    idle_budget = idle_budget.saturating_sub(bytes);
                }
                progress.told_chosen = chosen.min(progress.sent);
                progress.told_heartbeat = heartbeat;
                let append = Append {
                    branch: log.spec.id,
                    ballot: stream.ballot,
                    stream: progress.stream,
                    after,
                    after_ballot: stream
                        .ballot_at(after)
                        .expect("a follower that cannot be sent to is paused"),
                    entries,
                    adopted: stream.adopted,
                    chosen,
                    heartbeat,
                    has_quorum,
                    valid,
                };
                outbox.send(member, Message::Append(append));
            }
        }
    }

    /// Takes an ack in the leader's own ballot.
    pub fn on_ack(
        &mut self,
        from: MemberId,
        ack: &Ack,
        stream: &Stream,
        now: Micros,
    ) -> Result<(), StaleLeader> {
        let Some(progress) = self.progress.get_mut(&from) else { return Ok(()) };
        let differs = stream.ballot_at(ack.matched).is_some_and(|own| own != ack.matched_ballot);
        if differs || ack.matched > stream.log.end() {
            return Err(StaleLeader);
        }
        progress.heard_at = now;
        progress.synced = progress.synced.max(ack.synced);
        progress.answered_heartbeat = progress.answered_heartbeat.max(ack.heartbeat);
        if ack.stream != progress.stream {
            // An idle member that the leader dropped and enlisted again remembers a higher number.
            progress.stream = progress.stream.max(ack.stream);
        } else if ack.gap || progress.paused {
            progress.paused = ack.full || !stream.can_send_after(ack.matched);
            if !progress.paused {
                progress.rewind(ack.matched);
            }
        } else {
            progress.note_arrived(ack.matched);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::samples::no_op;

    #[test]
    fn an_append_leaves_the_window_only_when_all_of_it_has_arrived() {
        let mut progress = Progress::new(Slot(10), 0);
        let first = progress.note_sent(&[no_op(1), no_op(1)]);
        let second = progress.note_sent(&[no_op(1)]);
        progress.note_arrived(Slot(11));
        assert_eq!(progress.in_flight_bytes, first + second);
        progress.note_arrived(Slot(12));
        assert_eq!((progress.in_flight_bytes, progress.sent), (second, Slot(13)));
        progress.rewind(Slot(12));
        assert_eq!((progress.in_flight_bytes, progress.sent, progress.stream), (0, Slot(12), 1));
    }

    #[test]
    fn an_idle_member_gets_a_burst_of_appends_and_then_one_in_each_interval() {
        let mut progress = Progress::new(Slot::ZERO, 0);
        let mut appends_at = |now| {
            let mut count = 0;
            while !progress.has_used_idle_burst(now) {
                progress.charge_idle_append(now);
                count += 1;
            }
            count
        };
        assert_eq!([0, IDLE_INTERVAL, 2 * IDLE_INTERVAL].map(&mut appends_at), [IDLE_BURST, 1, 1]);
    }
}
