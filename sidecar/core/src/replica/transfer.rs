//! State transfer, beside ordering (rule 10): fetching the trunk that no leader's stream brings.
//!
//! The member that lags drives it, with one request under way at a time. Each request names all
//! that the source needs to answer it, so either end may crash and any member can take over.

use super::Replica;
use crate::{
    Chunk, Config, Entry, Fetch, History, MemberId, Message, Micros, Output, Partial, Received, Slot,
    entry::fill, replica::gossip::Peer,
};

/// In a busy group, a member without a vote fetches at a quarter of the limit, though no slower than
/// this. At the full limit it takes half of the group's throughput on a small machine.
const GENTLE_BYTES_PER_SECOND: u64 = 64 << 20;
/// Delivering a command is about as much work as moving this much of a snapshot.
const COMMAND_COST_BYTES: u64 = 512;

#[derive(Default)]
pub(super) struct Transfer {
    pub source: Option<MemberId>,
    pub partial: Option<Partial>,
    pub fetched_bytes: u64,
    /// The member that sent the last snapshot, and so keeps the log that follows it.
    keeper: Option<MemberId>,
    state: State,
    /// A slot that a peer had at that time. A member that is still short of it later is not being fed.
    mark: Option<(Slot, Micros)>,
    /// When this member last had all that it knew others to have, or was being fed the rest.
    level_at: Option<Micros>,
    /// Pacing: no request goes out before this.
    next_at: Micros,
    /// By how many slots it lagged when it last paused between two pieces of the log.
    paused_at_lag: Slot,
    /// Where the trunk of its source was at the last answer.
    source_slot: Slot,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    Idle,
    Asked {
        after: Slot,
        until: Micros,
    },
    /// The store is writing a chunk.
    Writing,
}

impl Transfer {
    pub fn new(partial: Option<Partial>) -> Self {
        Self { partial, ..Self::default() }
    }

    /// A short fetch, as after a lost message, does not count against it.
    pub fn holds_state(&self, now: Micros, config: &Config) -> bool {
        self.level_at.is_some_and(|at| now - at <= 4 * config.election_timeout)
    }

    /// The link to the member broke, and the answer with it.
    pub fn expire(&mut self, member: MemberId) {
        if let (true, State::Asked { until, .. }) = (self.source == Some(member), &mut self.state) {
            *until = 0;
        }
    }
}

impl Replica {
    pub(super) fn fetch_if_behind(&mut self) {
        let (now, after) = (self.now, self.durable.ledger.slot);
        match self.transfer.state {
            State::Asked { until, .. } if now >= until => self.shun_source(),
            State::Idle => {}
            _ => return,
        }
        self.transfer.partial.take_if(|partial| partial.info.slot <= after);
        let ahead = |peer: &&Peer| peer.trunk_slot > after && peer.is_alive(now, &self.config);
        let Some(furthest) = self.peers.values().filter(ahead).max_by_key(|peer| peer.trunk_slot) else {
            return self.note_level();
        };
        self.transfer.mark.take_if(|(slot, _)| *slot <= after);
        let (_, since) = *self.transfer.mark.get_or_insert((furthest.trunk_slot, now));

        let same_branch = furthest.trunk_branch == self.durable.ledger.branch.id;
        if self.is_fed() && same_branch && now < since + self.config.retry() {
            return self.note_level();
        }
        let source = self.peers.values().filter(ahead).max_by_key(|peer| self.merit_as_source(peer));
        // A member that has just started hears the leader first, and gives the others a moment.
        let patient = !self.transfer.holds_state(now, &self.config)
            && now < since + self.config.heartbeat()
            && self.transfer.source.is_none()
            && self.peers.values().any(|peer| !peer.is_alive(now, &self.config));
        // A member that cannot write must not ask: its source would keep the log for it without end.
        let can_write = self.journal.unsynced_bytes() < self.config.unsynced_bytes && !self.is_disk_stalled();
        let source = source.filter(|peer| can_write && !(patient && self.leads_newest(peer.contact.id)));
        if let Some(source) = source.filter(|peer| now >= self.transfer.next_at.max(peer.shunned_until)) {
            self.transfer.source = Some(source.contact.id);
            self.transfer.state = State::Asked { after, until: now + 4 * self.config.election_timeout };
            self.outbox
                .send(source.contact.id, Message::Fetch(Fetch { after, partial: self.transfer.partial }));
        }
    }

    fn note_level(&mut self) {
        (self.transfer.source, self.transfer.keeper) = (None, None);
        // Hearing nobody who is ahead proves nothing until a leader is heard, and a leader that has
        // just joined knows from its JOIN that its trunk is short.
        if self.valid == self.durable.ledger.branch.id
            && (self.is_fed() || self.transfer.holds_state(self.now, &self.config))
        {
            self.transfer.level_at = Some(self.now);
        }
    }

    fn is_fed(&self) -> bool {
        let branch = &self.branches[&self.durable.ledger.branch.id];
        branch.leader().is_some() || branch.following().is_some_and(|following| !following.gap)
    }

    fn leads_newest(&self, member: MemberId) -> bool {
        self.durable.logs[&self.newest_branch().id].promised.member == member
    }

    /// Best is to go on with the same snapshot. Then comes sparing the leader, then the old cohort.
    fn merit_as_source(&self, peer: &Peer) -> impl Ord + use<> {
        let (id, newest) = (peer.contact.id, self.newest_branch().id);
        let has_same =
            self.transfer.partial.is_some_and(|partial| peer.health.snapshot == Some(partial.info));
        let resumes = (self.transfer.keeper == Some(id), has_same);
        let leads = self.leads_newest(id);
        let old_cohort =
            self.durable.logs.values().any(|log| log.spec.id != newest && log.spec.voters.contains(&id));
        let rested = std::cmp::Reverse(peer.shunned_until.max(self.now));
        // Staying with one source lets it read its log straight through.
        let same = self.transfer.source == Some(id);
        // Newcomers spread over the members that hold the state, rather than all asking one.
        let holds_state = peer.trunk_branch == self.valid;
        (rested, resumes, !leads, same, old_cohort, holds_state, (id ^ self.me).wrapping_mul(self.me | 1))
    }

    fn shun_source(&mut self) {
        let timed_out = matches!(self.transfer.state, State::Asked { until, .. } if self.now >= until);
        let span = if timed_out { self.config.election_timeout } else { self.config.heartbeat() };
        self.transfer.state = State::Idle;
        if let Some(peer) = self.transfer.source.take().and_then(|source| self.peers.get_mut(&source)) {
            peer.shunned_until = self.now + span;
        }
    }

    pub(super) fn on_fetch(&mut self, from: MemberId, fetch: Fetch) {
        let after = fetch.after;
        if after >= self.durable.ledger.slot || self.recent.entry(after + 1).is_some() {
            let entries =
                fill((after + 1..).map_while(|slot| self.recent.entry(slot)), self.config.message_bytes);
            self.outbox.send(from, Message::History(History { after, entries }));
        } else {
            self.outputs.push(Output::Serve { to: from, fetch });
        }
    }

    /// The store's answer to an [`Output::Serve`].
    pub fn served(&mut self, to: MemberId, answer: Message) {
        self.outbox.send(to, answer);
    }

    pub(super) fn on_history(&mut self, from: MemberId, history: History) {
        let History { after, mut entries } = history;
        let asked = matches!(self.transfer.state, State::Asked { after: asked, .. } if asked == after);
        if asked && self.transfer.source == Some(from) {
            if entries.is_empty() {
                return self.shun_source();
            }
            self.transfer.state = State::Idle;
        }
        let Some(known) = self.durable.ledger.slot.checked_sub(after) else { return };
        entries.drain(..entries.len().min(usize::try_from(known).unwrap_or(usize::MAX)));
        if !entries.is_empty() && (asked || self.journal.unsynced_bytes() < self.config.unsynced_bytes) {
            self.copy_at_pace(from, entries);
        }
    }

    /// Nobody waits for this member, and its source has committed since its last answer.
    fn is_in_the_way(&mut self, source_slot: Slot) -> bool {
        let busy = std::mem::replace(&mut self.transfer.source_slot, source_slot) < source_slot;
        busy && !self.newest_branch().voters.contains(&self.me)
    }

    fn pace(&mut self, bytes: u64, gently: bool) {
        let limit = self.config.transfer_bytes_per_second;
        let rate = if gently { (limit / 4).max(limit.min(GENTLE_BYTES_PER_SECOND)) } else { limit };
        // Timers are only as fine as a tick, so up to two ticks of unused time may be spent later.
        let from = self.transfer.next_at.max(self.now.saturating_sub(2 * self.config.tick()));
        self.transfer.next_at = from + bytes * 1_000_000 / rate;
    }

    /// Copies a piece of the log. In that which piled up during a snapshot's transfer, a member pauses
    /// if it has gained since its last pause. So it catches up under any load.
    fn copy_at_pace(&mut self, source: MemberId, entries: Vec<Entry>) {
        let (before, source_slot) = (self.durable.ledger.cursor.position, self.trunk_slot_of(source));
        let (count, bytes) = (entries.len() as u64, entries.iter().map(Entry::size).sum::<usize>() as u64);
        self.copy(entries);
        self.transfer.fetched_bytes += bytes;
        let lag = source_slot.saturating_sub(self.durable.ledger.slot);
        let gained = lag + count / 4 < self.transfer.paused_at_lag;
        if self.is_in_the_way(source_slot) && gained && self.transfer.keeper.is_some() {
            self.transfer.paused_at_lag = lag;
            self.pace(bytes + COMMAND_COST_BYTES * (self.durable.ledger.cursor.position - before), true);
        }
    }

    fn trunk_slot_of(&self, member: MemberId) -> Slot {
        self.peers.get(&member).map_or(0, |peer| peer.trunk_slot)
    }

    pub(super) fn on_chunk(&mut self, from: MemberId, chunk: Chunk) {
        let transfer = &mut self.transfer;
        let continues = transfer.partial == Some(chunk.at);
        let begins =
            chunk.at.offset == 0 && transfer.partial.is_none_or(|partial| partial.info != chunk.at.info);
        if transfer.source != Some(from)
            || !matches!(transfer.state, State::Asked { .. })
            || !(continues || begins)
        {
            return;
        }
        if chunk.at.info.slot <= self.durable.ledger.slot {
            transfer.state = State::Idle;
            return;
        }
        (transfer.state, transfer.keeper, transfer.paused_at_lag) = (State::Writing, Some(from), Slot::MAX);
        let gently = self.is_in_the_way(self.trunk_slot_of(from));
        self.pace(chunk.data.len() as u64, gently);
        self.transfer.fetched_bytes += chunk.data.len() as u64;
        self.outputs.push(Output::Receive(chunk));
    }

    /// The store's answer to an [`Output::Receive`].
    pub fn received(&mut self, received: Received) {
        self.transfer.state = State::Idle;
        match received {
            Received::Partial(partial) => {
                // A chunk that was refused or could not be written: do not spin on it.
                if partial.is_none() || partial == self.transfer.partial {
                    self.shun_source();
                }
                self.transfer.partial = partial;
            }
            Received::Complete(ledger) => {
                self.transfer.partial = None;
                self.install(*ledger);
            }
        }
    }
}
