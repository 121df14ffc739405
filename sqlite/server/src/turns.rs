//! Whose turn it is to write, among this member's connections, and what the member must ask of the log for them.
//!
//! It does no I/O and reads no clock. A connection that waits keeps its place between SQLite's attempts. The server
//! cannot tell when it has given up, so one that is not heard from for a moment is passed over, and later forgotten.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use crate::state::{command::Action, lock::Lock};

pub type ConnectionId = u64;

/// A connection that is far away gets twice its round trip more, up to half of [`FORGOTTEN_AFTER`].
const PASSED_OVER_AFTER: Duration = Duration::from_millis(20);
const FORGOTTEN_AFTER: Duration = Duration::from_secs(1);

/// A member that waits asks again this often, and a holder for which others wait answers as often. With
/// [`UNANSWERED_LIMIT`](crate::state::lock::UNANSWERED_LIMIT), a silent holder is put out after two seconds.
const WANT_PERIOD: Duration = Duration::from_millis(500);

/// A member keeps a contended lock for this long without using it, since its next transaction is often on its way.
const LINGER: Duration = Duration::from_millis(2);

#[derive(Debug, PartialEq)]
pub enum Turn {
    /// The connection may take the lock now.
    Come,
    /// Another of this member's connections is writing.
    Taken,
    /// The lock is at another member, or is kept for a connection that came earlier.
    Awaited,
}

struct Writer {
    connection: ConnectionId,
    /// `None` while the server is working on one of its requests.
    heard_at: Option<Instant>,
    round_trip: Duration,
}

impl Writer {
    fn silence(&self, now: Instant) -> Duration {
        self.heard_at.map_or(Duration::ZERO, |heard_at| now - heard_at)
    }
}

#[derive(Default)]
struct Queue {
    writing: Option<Writer>,
    waiting: Vec<Writer>,
    /// What has been proposed, and has not been answered.
    proposed: Option<Action>,
    /// When this member last asked for the lock, or was seen to hold it without contention.
    wanted_at: Option<Instant>,
    idle_since: Option<Instant>,
    /// The member that this one waits for.
    holder: Option<Holder>,
}

struct Holder {
    member: u64,
    /// How many of this member's requests the log counts as unanswered, if the holder has stayed silent.
    unanswered: u32,
    heard_at: Option<Instant>,
}

impl Queue {
    /// The log keeps no time, so a sign of life shows only in that its count is lower than expected.
    fn watch_holder(&mut self, wait: Option<(u64, u32)>, now: Instant) {
        let before = self.holder.take();
        self.holder = wait.map(|(member, unanswered)| {
            let before = before.filter(|before| before.member == member);
            let heard_at = before
                .and_then(|before| if unanswered < before.unanswered { Some(now) } else { before.heard_at });
            Holder { member, unanswered, heard_at }
        });
    }

    fn next(&self, now: Instant) -> Option<&Writer> {
        let grace = |writer: &Writer| (PASSED_OVER_AFTER + 2 * writer.round_trip).min(FORGOTTEN_AFTER / 2);
        self.waiting.iter().find(|writer| writer.silence(now) < grace(writer))
    }
}

pub struct Turns {
    member: u64,
    lock_timeout: Duration,
    queues: BTreeMap<String, Queue>,
}

impl Turns {
    pub fn new(member: u64, lock_timeout: Duration) -> Self {
        Self { member, lock_timeout, queues: BTreeMap::new() }
    }

    /// Whether time alone can change what [`advance`](Self::advance) does.
    pub fn needs_clock(&self) -> Option<Duration> {
        let pause = |queue: &Queue| match queue {
            Queue { idle_since: Some(_), .. } => LINGER,
            Queue { waiting, .. } if !waiting.is_empty() => PASSED_OVER_AFTER,
            _ => WANT_PERIOD / 4,
        };
        self.queues.values().map(pause).min()
    }

    pub fn set_heard(&mut self, database: &str, connection: ConnectionId, heard_at: Option<Instant>) {
        let writers = self.queues.get_mut(database).into_iter();
        let mut writers = writers.flat_map(|queue| queue.writing.iter_mut().chain(&mut queue.waiting));
        if let Some(writer) = writers.find(|writer| writer.connection == connection) {
            writer.heard_at = heard_at;
        }
    }

    /// Puts the connection in line, unless it is there already.
    pub fn join(&mut self, database: &str, connection: ConnectionId, round_trip: Duration) {
        let queue = self.queues.entry(database.into()).or_default();
        queue.writing.take_if(|writer| writer.connection == connection);
        match queue.waiting.iter_mut().find(|writer| writer.connection == connection) {
            Some(writer) => writer.round_trip = round_trip,
            None => queue.waiting.push(Writer { connection, heard_at: None, round_trip }),
        }
    }

    pub fn is_writing(&self, database: &str, connection: ConnectionId) -> bool {
        let writer = self.queues.get(database).and_then(|queue| queue.writing.as_ref());
        writer.is_some_and(|writer| writer.connection == connection)
    }

    pub fn leave(&mut self, database: &str, connection: ConnectionId) {
        if let Some(queue) = self.queues.get_mut(database) {
            queue.writing.take_if(|writer| writer.connection == connection);
            queue.waiting.retain(|writer| writer.connection != connection);
        }
    }

    /// A connection that is not in line has nothing to wait for.
    pub fn turn_of(
        &self,
        database: &str,
        connection: ConnectionId,
        lock: Option<&Lock>,
        now: Instant,
    ) -> Turn {
        let is_in_line = |queue: &&Queue| queue.waiting.iter().any(|writer| writer.connection == connection);
        let Some(queue) = self.queues.get(database).filter(is_in_line) else { return Turn::Awaited };
        let is_here = lock.is_some_and(|lock| lock.is_held_by(self.member))
            && queue.proposed != Some(Action::Release(()));
        match queue.next(now) {
            _ if queue.writing.is_some() => Turn::Taken,
            Some(next) if is_here && next.connection == connection => Turn::Come,
            _ => Turn::Awaited,
        }
    }

    /// Whether the lock is here, or at a member that has said since then that it needs it.
    pub fn is_holder_alive(&self, database: &str, lock: Option<&Lock>, since: Instant) -> bool {
        let current = lock.and_then(|lock| lock.members().next());
        let holder = self.queues.get(database).and_then(|queue| queue.holder.as_ref());
        current == Some(self.member)
            || holder.is_some_and(|holder| current == Some(holder.member) && holder.heard_at >= Some(since))
    }

    /// For a connection whose turn has come.
    pub fn take(&mut self, database: &str, connection: ConnectionId) {
        self.leave(database, connection);
        let queue = self.queues.entry(database.into()).or_default();
        (queue.writing, queue.idle_since) =
            (Some(Writer { connection, heard_at: None, round_trip: Duration::ZERO }), None);
    }

    /// Returns what to propose. Call [`answered`](Self::answered) when each has ended.
    pub fn advance(&mut self, locks: &BTreeMap<String, Lock>, now: Instant) -> Vec<(String, Action)> {
        let is_wanted_from_here = |lock: &Lock| lock.is_held_by(self.member) && lock.is_contended();
        for (database, _) in locks.iter().filter(|(_, lock)| is_wanted_from_here(lock)) {
            self.queues.entry(database.clone()).or_default();
        }
        let (mut proposals, free) = (Vec::new(), Lock::default());
        self.queues.retain(|database, queue| {
            let lock = locks.get(database).unwrap_or(&free);
            queue.waiting.retain(|writer| writer.silence(now) < FORGOTTEN_AFTER);
            if queue.proposed.is_none() {
                queue.watch_holder(lock.wait_of(self.member), now);
            }
            let has_next = queue.next(now).is_some();
            let is_in_the_way = has_next || lock.is_contended();
            let is_silent = |writer: &mut Writer| writer.silence(now) >= self.lock_timeout;
            if is_in_the_way && queue.writing.take_if(is_silent).is_some() {
                tracing::warn!(
                    "{database}: a transaction has lost the write lock, after {:?} of silence",
                    self.lock_timeout
                );
            }
            let (is_needed, is_here) = (queue.writing.is_some() || has_next, lock.is_held_by(self.member));
            queue.idle_since =
                (!is_needed && is_wanted_from_here(lock)).then(|| queue.idle_since.unwrap_or(now));
            let is_queued = lock.members().any(|member| member == self.member);
            if is_here && !lock.is_contended() {
                queue.wanted_at = None;
            }
            let action = if queue.idle_since.is_some_and(|since| now - since >= LINGER) {
                Some(Action::Release(()))
            } else if is_queued && is_needed && lock.is_contended() {
                (now - *queue.wanted_at.get_or_insert(now) >= WANT_PERIOD).then_some(Action::Want(()))
            } else {
                (has_next && !is_queued).then_some(Action::Want(()))
            };
            if let Some(action) = action.filter(|_| queue.proposed.is_none()) {
                (queue.proposed, queue.wanted_at) = (Some(action.clone()), Some(now));
                if let Some(holder) = &mut queue.holder {
                    holder.unanswered += 1;
                }
                proposals.push((database.clone(), action));
            }
            is_needed || !queue.waiting.is_empty() || queue.proposed.is_some() || queue.idle_since.is_some()
        });
        proposals
    }

    pub fn answered(&mut self, database: &str) {
        if let Some(queue) = self.queues.get_mut(database) {
            queue.proposed = None;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TIMEOUT: Duration = Duration::from_secs(30);

    /// Members 0 and 1, with a log that commits at once.
    struct Pair {
        members: [Turns; 2],
        locks: BTreeMap<String, Lock>,
        now: Instant,
        commands: usize,
    }

    impl Pair {
        fn new() -> Self {
            let members = [0, 1].map(|member| Turns::new(member, TIMEOUT));
            Self { members, locks: BTreeMap::new(), now: Instant::now(), commands: 0 }
        }

        fn run(&mut self, members: &[usize], time: Duration) {
            let end = self.now + time;
            while self.now < end {
                self.now += Duration::from_millis(1);
                for &member in members {
                    for (database, action) in self.members[member].advance(&self.locks, self.now) {
                        self.members[member].answered(&database);
                        let lock = self.locks.entry(database).or_default();
                        if action == Action::Want(()) {
                            lock.want(member as u64)
                        } else {
                            lock.release(member as u64)
                        }
                        self.commands += 1;
                    }
                }
            }
        }

        fn turn(&self, member: usize, connection: ConnectionId) -> Turn {
            self.members[member].turn_of("db", connection, self.locks.get("db"), self.now)
        }

        fn write(&mut self, member: usize, connection: ConnectionId) {
            self.members[member].join("db", connection, Duration::ZERO);
            self.run(&[0, 1], Duration::from_millis(10));
            assert_eq!(self.turn(member, connection), Turn::Come);
            self.members[member].take("db", connection);
        }
    }

    #[test]
    fn the_lock_stays_for_free_and_moves_once_it_is_idle() {
        let mut pair = Pair::new();
        for _ in 0..100 {
            pair.write(0, 1);
            pair.members[0].leave("db", 1);
        }
        assert_eq!(pair.commands, 1);
        pair.write(1, 2);
        pair.members[1].leave("db", 2);
        pair.run(&[0, 1], TIMEOUT);
        assert_eq!((pair.commands, pair.members.each_ref().map(Turns::needs_clock)), (3, [None; 2]));
    }

    #[test]
    fn connections_go_in_order_and_one_that_has_fallen_silent_keeps_its_place_but_holds_nobody_up() {
        let mut pair = Pair::new();
        pair.write(0, 1);
        [2, 3].into_iter().for_each(|connection| pair.members[0].join("db", connection, Duration::ZERO));
        assert_eq!(pair.turn(0, 2), Turn::Taken);
        pair.members[0].leave("db", 1);
        pair.members[0].set_heard("db", 2, Some(pair.now));
        assert_eq!([pair.turn(0, 2), pair.turn(0, 3)], [Turn::Come, Turn::Awaited]);
        pair.run(&[0], PASSED_OVER_AFTER);
        assert_eq!(pair.turn(0, 3), Turn::Come);
        pair.members[0].set_heard("db", 2, None);
        assert_eq!([pair.turn(0, 2), pair.turn(0, 3)], [Turn::Come, Turn::Awaited]);
    }

    #[test]
    fn a_distant_connection_is_waited_for_during_its_round_trip() {
        let (mut pair, round_trip) = (Pair::new(), 5 * PASSED_OVER_AFTER);
        pair.members[0].join("db", 1, round_trip);
        pair.members[0].join("db", 2, Duration::ZERO);
        pair.members[0].set_heard("db", 1, Some(pair.now));
        pair.run(&[0], round_trip);
        assert_eq!([pair.turn(0, 1), pair.turn(0, 2)], [Turn::Come, Turn::Awaited]);
    }

    #[test]
    fn a_holder_that_answers_is_told_from_one_that_is_silent_in_either_order_of_their_commands() {
        for (members, is_alive) in [(&[0, 1][..], true), (&[1, 0], true), (&[1], false)] {
            let mut pair = Pair::new();
            pair.write(0, 1);
            let since = pair.now;
            pair.members[1].join("db", 2, Duration::ZERO);
            pair.run(members, 3 * WANT_PERIOD);
            assert_eq!(pair.turn(1, 2), Turn::Awaited);
            assert_eq!(pair.members[1].is_holder_alive("db", pair.locks.get("db"), since), is_alive);
        }
    }

    #[test]
    fn a_long_transaction_keeps_the_lock_until_it_or_its_member_falls_silent() {
        for silent_member in [false, true] {
            let mut pair = Pair::new();
            pair.write(0, 1);
            pair.members[1].join("db", 2, Duration::ZERO);
            pair.run(&[0, 1], 2 * TIMEOUT);
            assert_eq!(pair.turn(1, 2), Turn::Awaited);
            if silent_member {
                pair.run(&[1], 5 * WANT_PERIOD);
            } else {
                pair.members[0].set_heard("db", 1, Some(pair.now));
                pair.run(&[0, 1], TIMEOUT + PASSED_OVER_AFTER);
            }
            assert_eq!(pair.turn(1, 2), Turn::Come);
        }
    }
}
