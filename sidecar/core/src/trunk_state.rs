//! What reading the trunk produces: positions, timestamps, the session tables, ticks, leases and annotations.
//!
//! A trunk state is a pure function of the entries applied to it, so it is the same on every member at
//! the same slot. Every constant here is therefore part of the format. This file owns that state,
//! and reads nothing but the entries.
//!
//! There are two kinds of session. A *producer* belongs to one incarnation of one sidecar, and makes
//! it harmless to forward a batch again. An app's *session* rides inside, and makes the app's retries harmless.

use std::collections::BTreeMap;

use prost::Message;

use crate::{
    Annotations, Ballot, Batch, Body, BranchSpec, Command, Cursor, EVICTION_LEVEL, Entry, Leases, Level,
    MAX_SESSIONS, Malformed, Position, Rise, SERVICE_LEVEL, Service, Slot,
    entry::MAX_COUNT,
    mutants::{Mutant, broken},
    require,
};

/// This is four times the largest group. The producer that was unused for longest makes way for a new one.
const MAX_PRODUCERS: usize = 256;
/// A session or producer remembers at least this many of its latest spans, and at most twice that.
const SPANS_KEPT: usize = 128;
const SECOND: u64 = 1_000_000;

#[derive(Clone, PartialEq, Message)]
#[prost(prost_path = "crate::wire")]
pub struct TrunkState {
    #[prost(uint64, tag = "1")]
    pub epoch: u64,
    /// The trunk's newest branch.
    #[prost(message, required, tag = "2")]
    pub branch: BranchSpec,
    #[prost(message, required, tag = "3")]
    pub slot: Slot,
    /// The last, and so the highest, first-proposal ballot within `branch`. Rule 8 judges branches by it.
    #[prost(message, required, tag = "4")]
    pub ballot: Ballot,
    /// The place after the last command that was delivered.
    #[prost(message, required, tag = "5")]
    pub cursor: Cursor,
    #[prost(uint64, tag = "6")]
    time: u64,
    #[prost(btree_map = "fixed64, message", tag = "7")]
    sessions: BTreeMap<u64, Session>,
    #[prost(btree_map = "fixed64, message", tag = "8")]
    producers: BTreeMap<u64, Producer>,
    /// A producer opens with its first batch. So that a late copy of that batch cannot reopen one
    /// that was evicted, only producers whose `since` is at least this may open.
    #[prost(message, required, tag = "9")]
    producer_horizon: Slot,
    /// These three stay unset until they are used, so that an older release reads and writes the same bytes.
    #[prost(message, optional, tag = "10")]
    last_tick: Option<Position>,
    #[prost(message, optional, tag = "11")]
    leases: Option<Leases>,
    #[prost(message, optional, tag = "12")]
    annotations: Option<Annotations>,
}

#[derive(Clone, PartialEq, Message)]
struct Session {
    /// The sequence number of the last command that was delivered.
    #[prost(uint64, tag = "1")]
    last: u64,
    #[prost(uint32, tag = "2")]
    idle_seconds: u32,
    #[prost(uint64, tag = "3")]
    used_at: u64,
    #[prost(message, repeated, tag = "4")]
    spans: Vec<Span>,
}

#[derive(Clone, PartialEq, Message)]
#[prost(prost_path = "crate::wire")]
struct Producer {
    /// The number of the last batch that was delivered.
    #[prost(uint64, tag = "1")]
    last: u64,
    #[prost(message, required, tag = "2")]
    since: Slot,
    #[prost(message, required, tag = "3")]
    used_in: Slot,
    /// Where its wholly delivered batches begin. A sidecar that skips them by a snapshot answers from this.
    #[prost(message, repeated, tag = "4")]
    spans: Vec<Span>,
}

/// Consecutive sequence numbers that were delivered at consecutive positions.
#[derive(Clone, Copy, PartialEq, Message)]
struct Span {
    #[prost(uint64, tag = "1")]
    sequence: u64,
    #[prost(message, required, tag = "2")]
    cursor: Cursor,
}

fn remember(spans: &mut Vec<Span>, span: Span) {
    if spans.len() == 2 * SPANS_KEPT {
        spans.drain(..SPANS_KEPT);
    }
    spans.push(span);
}

impl Span {
    fn cursor_of(&self, sequence: u64) -> Cursor {
        Cursor { position: self.cursor.position + (sequence - self.sequence), ..self.cursor }
    }
}

/// What became of one proposal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Delivered(Cursor),
    /// An earlier attempt in the same session was delivered here.
    Duplicate(Cursor),
    /// An earlier attempt was delivered, too long ago to say where.
    Forgotten,
    Opened,
    /// The table of sessions is full, and the feature level is too low to evict one.
    TooManySessions,
    /// The session is gone, whether or not it was open. Or the lease is given up.
    Closed,
    /// The feature level is too low to close a session.
    CannotClose,
    /// The session has expired, was evicted or closed, or never existed.
    SessionExpired,
    Skipped {
        expected: u64,
    },
    /// The lease is granted or renewed.
    Granted {
        token: u64,
    },
    /// The app version has risen without a migration, and so without a position.
    Risen,
    /// The tick is early or not needed, the lease is another's, or the rise or the skip does not fit.
    Declined,
    /// A snapshot skipped this member past the answer.
    Unknown,
}

/// What one entry holds at consecutive positions. There is at least one. [`Annotations::runs`] says what the
/// app sees of them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Delivery {
    pub first: Cursor,
    /// Microseconds since 1970. It never goes back.
    pub time: u64,
    pub commands: Vec<Command>,
}

impl Delivery {
    pub fn last(&self) -> Cursor {
        Cursor { position: self.first.position + self.commands.len() as u64 - 1, ..self.first }
    }

    pub fn size(&self) -> usize {
        2 * size_of::<Self>() + self.commands.iter().map(Command::size).sum::<usize>()
    }
}

/// The result of applying one entry.
#[derive(Debug, Default)]
pub struct Applied {
    pub delivery: Option<Delivery>,
    /// There is one verdict for each command if the entry was its producer's next batch, and otherwise none.
    pub verdicts: Vec<Verdict>,
    /// How many sessions made way for new ones.
    pub evictions: u64,
    /// The entry has asked for a change to the annotations.
    pub annotates: bool,
}

impl TrunkState {
    pub fn new(epoch: u64, origin: BranchSpec) -> Self {
        Self { epoch, slot: origin.root, branch: origin, ..Self::default() }
    }

    /// Checks a state that was read from a snapshot, so that no entry can make one of its counts overflow.
    pub fn validate(&self) -> Result<(), Malformed> {
        self.branch.validate()?;
        require(self.slot >= self.branch.root, "the trunk ends before its branch begins")?;
        let sessions = self.sessions.values().map(|session| (session.last, &session.spans));
        let producers = self.producers.values().map(|producer| (producer.last, &producer.spans));
        let is_in_range = sessions.chain(producers).all(|(last, spans)| {
            last < MAX_COUNT
                && spans.iter().all(|span| span.sequence <= last && span.cursor.position.0 < MAX_COUNT)
        });
        let is_in_range = is_in_range && self.leases.as_ref().is_none_or(Leases::is_in_range);
        require(is_in_range && self.slot.0.max(self.cursor.position.0) < MAX_COUNT, "a count is out of range")
    }

    /// The timestamp of the last entry.
    pub fn time(&self) -> u64 {
        self.time
    }

    /// The position of the last tick, or 0.
    pub fn last_tick(&self) -> Position {
        self.last_tick.unwrap_or_default()
    }

    /// There are none until the first is asked for.
    pub fn leases(&self) -> Option<&Leases> {
        self.leases.as_ref()
    }

    pub fn annotations(&self) -> &Annotations {
        self.annotations.as_ref().unwrap_or(Annotations::NONE)
    }

    /// For a history that begins with a snapshot of this app version.
    pub(crate) fn begin_at_version(&mut self, version: u64) {
        let previous = self.annotations().version();
        if version > previous {
            let rise = Rise { previous, version, migrates: false };
            self.annotations.get_or_insert_default().rise(rise, Position::ZERO);
        }
    }

    pub fn open_sessions(&self) -> usize {
        self.sessions.len()
    }

    pub fn apply(&mut self, entry: &Entry) -> Applied {
        self.slot += 1;
        self.ballot = entry.ballot;
        let before = self.time;
        self.time = before.max(entry.time);
        if broken(Mutant::TimeGoesBack) {
            self.time = entry.time;
        }
        if self.time / SECOND != before / SECOND {
            let now = self.time;
            self.sessions.retain(|_, s| now.saturating_sub(s.used_at) <= u64::from(s.idle_seconds) * SECOND);
        }
        if let Some(Body::Recon(child)) = &entry.body {
            self.branch = (**child).clone();
            self.ballot = Ballot::default();
        }
        match entry.batch() {
            Some(batch) if self.admit(batch) => self.deliver(batch, entry.level()),
            _ => Applied::default(),
        }
    }

    /// Takes the batch if it is its producer's next. Any other changes nothing.
    fn admit(&mut self, batch: &Batch) -> bool {
        let Some(last) = self.last_batch(batch.producer, batch.since) else { return false };
        let mut is_next = batch.sequence == last + 1;
        if broken(Mutant::NoDeduplication) {
            is_next |= batch.sequence <= last;
        }
        if broken(Mutant::GapsDelivered) {
            is_next |= batch.sequence > last;
        }
        if !is_next {
            return false;
        }
        let producer = self.producers.entry(batch.producer).or_default();
        producer.last = last.max(batch.sequence);
        producer.since = batch.since;
        producer.used_in = self.slot;
        if self.producers.len() > MAX_PRODUCERS
            && let Some((&id, oldest)) = self.producers.iter().min_by_key(|(_, producer)| producer.used_in)
        {
            self.producer_horizon = self.producer_horizon.max(Slot(oldest.since.0.saturating_add(1)));
            self.producers.remove(&id);
        }
        true
    }

    fn deliver(&mut self, batch: &Batch, level: Level) -> Applied {
        let may_evict = level >= EVICTION_LEVEL;
        let first = Cursor { position: self.cursor.position + 1, line: self.branch.line(self.ballot) };
        let mut commands = batch.decode_commands();
        let mut verdicts = Vec::with_capacity(commands.len());
        let (mut evictions, mut annotates) = (0, false);
        commands.retain(|command| {
            let next = Cursor { position: self.cursor.position + 1, ..first };
            let verdict = if let Some(service) = command.service.as_deref() {
                annotates |= service.rise.is_some() || service.amendment.is_some();
                if level >= SERVICE_LEVEL { self.serve(service, next) } else { Verdict::Declined }
            } else if command.open_seconds != 0 {
                evictions += u64::from(may_evict && self.evict_if_full());
                self.open(command)
            } else if command.closes {
                if may_evict { self.close(command.session) } else { Verdict::CannotClose }
            } else {
                self.judge(command, next)
            };
            verdicts.push(verdict);
            let delivered = matches!(verdict, Verdict::Delivered(_));
            if delivered {
                self.cursor = next;
            }
            delivered
        });
        if commands.len() == verdicts.len()
            && let Some(producer) = self.producers.get_mut(&batch.producer)
        {
            remember(&mut producer.spans, Span { sequence: batch.sequence, cursor: first });
        }
        let delivery = (!commands.is_empty()).then_some(Delivery { first, time: self.time, commands });
        Applied { delivery, verdicts, evictions, annotates }
    }

    /// Decides on a service, which gets the cursor `next` if it is delivered.
    fn serve(&mut self, service: &Service, next: Cursor) -> Verdict {
        match service {
            Service { tick: Some(tick), .. } => {
                let is_due = self.time >= tick.deadline || broken(Mutant::EarlyTickDelivered);
                let is_needed = self.last_tick() <= tick.named_at || broken(Mutant::EveryTickDelivered);
                if !(is_due && is_needed) {
                    return Verdict::Declined;
                }
                self.last_tick = Some(next.position);
                Verdict::Delivered(next)
            }
            Service { lease: Some(request), .. } => self.leases.get_or_insert_default().decide(request),
            Service { rise: Some(rise), .. } => {
                match (self.annotations.get_or_insert_default().rise(*rise, next.position), rise.migrates) {
                    (true, true) => Verdict::Delivered(next),
                    (true, false) => Verdict::Risen,
                    (false, _) => Verdict::Declined,
                }
            }
            Service { amendment: Some(amendment), .. } => {
                let notes = self.annotations.get_or_insert_default();
                let is_taken = notes.amend(*amendment, next.position, self.slot);
                if is_taken { Verdict::Delivered(next) } else { Verdict::Declined }
            }
            Service { .. } => Verdict::Declined,
        }
    }

    /// Drops the session that was unused for longest, or the lowest id among equals. Returns whether it did.
    fn evict_if_full(&mut self) -> bool {
        if self.sessions.len() < MAX_SESSIONS || broken(Mutant::NoSessionEvicted) {
            return false;
        }
        let mut unused = self.sessions.iter().map(|(&id, session)| (session.used_at, id)).min();
        if broken(Mutant::BusySessionEvicted) {
            unused = self.sessions.iter().map(|(&id, session)| (session.used_at, id)).max();
        }
        unused.is_some_and(|(_, id)| self.sessions.remove(&id).is_some())
    }

    /// Each opening has a fresh random id and is delivered once, so a session that has ended never returns.
    fn open(&mut self, command: &Command) -> Verdict {
        if self.sessions.len() >= MAX_SESSIONS {
            return Verdict::TooManySessions;
        }
        let opened = Session { idle_seconds: command.open_seconds, used_at: self.time, ..Session::default() };
        self.sessions.entry(command.session).or_insert(opened);
        Verdict::Opened
    }

    fn close(&mut self, session: u64) -> Verdict {
        if !broken(Mutant::ClosedSessionKept) {
            self.sessions.remove(&session);
        }
        Verdict::Closed
    }

    /// Decides what becomes of one of the app's commands, which gets the cursor `next` if it is delivered.
    fn judge(&mut self, command: &Command, next: Cursor) -> Verdict {
        if broken(Mutant::EndedSessionDelivers) && !self.sessions.contains_key(&command.session) {
            return Verdict::Delivered(next);
        }
        if command.session == 0 {
            return Verdict::Delivered(next);
        }
        let Some(session) = self.sessions.get_mut(&command.session) else { return Verdict::SessionExpired };
        let sequence = command.sequence;
        if sequence > session.last + 1 || sequence == 0 {
            return Verdict::Skipped { expected: session.last + 1 };
        }
        let mut is_retry = sequence <= session.last;
        if broken(Mutant::SessionRetryDelivered) {
            is_retry = false;
        }
        if is_retry {
            let span = session.spans.iter().rfind(|span| span.sequence <= sequence);
            return span.map_or(Verdict::Forgotten, |span| Verdict::Duplicate(span.cursor_of(sequence)));
        }
        session.last = sequence;
        session.used_at = self.time;
        if session.spans.last().is_none_or(|span| span.cursor_of(sequence) != next) {
            remember(&mut session.spans, Span { sequence, cursor: next });
        }
        Verdict::Delivered(next)
    }

    /// The number of a producer's last delivered batch, or `None` if it can never deliver another.
    pub(crate) fn last_batch(&self, producer: u64, since: Slot) -> Option<u64> {
        self.producers
            .get(&producer)
            .map(|known| known.last)
            .or((since >= self.producer_horizon).then_some(0))
    }

    /// Where a batch begins, if all its commands were delivered and it is still remembered.
    pub(crate) fn batch_cursor(&self, producer: u64, sequence: u64) -> Option<Cursor> {
        let spans = &self.producers.get(&producer)?.spans;
        spans.iter().find(|span| span.sequence == sequence).map(|span| span.cursor)
    }
}

#[cfg(test)]
mod tests;
