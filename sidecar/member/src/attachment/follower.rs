//! Keeps an attached app's state on the log: what it applies, and when it may be read, flushed, saved or hashed.
//!
//! This file owns the app's [`Subscriber`] and its waiting reads, and turns the subscriber's events into
//! instructions. It changes the member only by starting reads, and by saying whether the app follows the log.

use std::collections::VecDeque;

use frappe_core::{
    Annotations, Cursor, Kind, Position, Run, Ticket,
    mutants::{Mutant, broken},
};

use super::{
    messages::{Ending, Follow, Greeting, Instruction, require},
    outbox::Outbox,
    sessions::Runs,
};
use crate::{
    member::Member,
    subscriber::{EntryBatch, Event, Subscriber, Subscription},
};

/// Further reads join the last of these.
const MAX_WAITING_READS: usize = 64;
/// A log that grows slowly and never rests is hashed at the last position of each such span of its own time, in
/// microseconds. That is the same position on every member.
const HASH_PERIOD: u64 = 3_000_000;

#[derive(Clone, Copy)]
enum Barrier {
    Asked(Ticket),
    At(Position),
}

#[derive(Default)]
pub struct Follower {
    speculative: bool,
    hash_every: u64,
    oldest_version: u64,
    /// The app would need this position, which is of this version, and cannot apply that.
    pub too_old: Option<(Position, u64)>,
    /// There is none while the app owes a `Follow`.
    pub subscriber: Option<Subscriber>,
    /// The member counts the app as following the log.
    is_counted: bool,
    pub has_caught_up: bool,
    /// The report that the app was asked for when it caught up.
    caught_up_report: u64,
    /// The app has been told that it is ready.
    pub is_ready: bool,
    /// What the app takes for committed. A member that has restarted may know less.
    app_committed: Position,
    /// Each barrier, with the number of the last read that it serves.
    reads: VecDeque<(u64, Barrier)>,
    /// The timestamp of the last entry that was sent.
    last_time: u64,
    needs_flush: bool,
    needs_save: bool,
    /// The app's deadline, or its place, may have changed in a way that it would not report unasked.
    pub needs_report: bool,
}

impl Follower {
    pub fn new(greeting: &Greeting) -> Self {
        Self {
            speculative: greeting.speculative,
            hash_every: greeting.hash_every,
            oldest_version: greeting.oldest_version,
            ..Self::default()
        }
    }

    pub fn follow<C>(
        &mut self,
        Follow { applied, committed }: Follow,
        member: &mut Member<C>,
    ) -> Result<(), Ending> {
        require(self.subscriber.is_none(), "send follow only at the start, and after Restore or Rollback")?;
        let (end, settled) = (applied.cursor.position, committed.cursor.position);
        let is_sound = settled == end || (self.speculative && settled < end);
        require(is_sound, "committed must equal applied, or lie before it in an app that speculates")?;
        let subscription = Subscription {
            after: applied,
            validated: Some(committed),
            speculative: self.speculative,
            observer: false,
        };
        self.subscriber = Some(Subscriber::new(member, subscription));
        self.app_committed = settled;
        self.needs_report = true;
        self.count_as_following(true, member);
        Ok(())
    }

    pub fn count_as_following<C>(&mut self, follows: bool, member: &mut Member<C>) {
        match (std::mem::replace(&mut self.is_counted, follows), follows) {
            (false, true) => member.app_subscribed(),
            (true, false) => member.app_unsubscribed(),
            _ => {}
        }
    }

    /// How far the app's state is known to be the committed history.
    pub fn committed(&self) -> Option<Position> {
        Some(self.subscriber.as_ref()?.place()?.validated.position)
    }

    /// The same, if nothing speculative lies after it.
    pub fn settled(&self) -> Option<Position> {
        let place = self.subscriber.as_ref()?.place()?;
        (place.sent == place.validated).then_some(place.sent.position)
    }

    pub fn read<C>(&mut self, through: u64, member: &mut Member<C>) {
        self.reads.truncate(MAX_WAITING_READS - 1);
        let mut barrier = Barrier::Asked(member.read_for_subscriber());
        if broken(Mutant::ReadWithoutBarrier) {
            barrier = Barrier::At(Position::ZERO);
        }
        self.reads.push_back((through, barrier));
    }

    pub fn serve_reads<C>(&mut self, member: &Member<C>, outbox: &mut Outbox) {
        let published = member.published();
        for (_, barrier) in &mut self.reads {
            if matches!(*barrier, Barrier::Asked(ticket) if ticket < published.reads_before) {
                *barrier = Barrier::At(published.read_cursor.position);
            }
        }
        let settled = if broken(Mutant::ReadOfSpeculativeState) { self.committed() } else { self.settled() };
        let is_reached = |(_, barrier): &mut (u64, Barrier)| matches!((*barrier, settled), (Barrier::At(needed), Some(settled)) if needed <= settled);
        if let Some((through, _)) = std::iter::from_fn(|| self.reads.pop_front_if(is_reached)).last() {
            outbox.push(Instruction::ReadReady { through });
        }
    }

    /// Ends a response with what waits for a state that has nothing speculative.
    pub fn flush_and_save<C>(&mut self, member: &Member<C>, outbox: &mut Outbox) {
        let Some(position) = self.settled() else { return };
        if std::mem::take(&mut self.needs_flush) {
            outbox.push(Instruction::Flush);
        }
        if self.needs_save && position > Position::ZERO && member.may_save_at(position) {
            self.needs_save = false;
            outbox.push(Instruction::Save);
        }
    }

    pub fn on_event<C>(&mut self, event: Event, runs: &Runs, member: &mut Member<C>, outbox: &mut Outbox) {
        match event {
            Event::Entries { batch, speculative } => match self.first_too_old(&batch, member.annotations()) {
                None => self.apply(&batch, member.annotations(), speculative, runs, outbox),
                Some((position, _)) if position <= member.snapshot_position() => self.restore(member, outbox),
                too_old => (self.too_old, self.subscriber) = (too_old, None),
            },
            Event::Reset(_) => self.restore(member, outbox),
            Event::Invalidated(_) => {
                // The app is ready again once it has replayed what its checkpoint or snapshot lacks.
                (self.subscriber, self.has_caught_up, self.is_ready) = (None, false, false);
                outbox.push(Instruction::Rollback);
            }
            Event::CaughtUp(cursor) | Event::SpeculationCaughtUp(cursor) => {
                // An empty log has no entry from which the app could learn the epoch.
                if cursor.position == Position::ZERO {
                    outbox.push(Instruction::Commit(cursor));
                }
                if !std::mem::replace(&mut self.has_caught_up, true) {
                    self.caught_up_report = outbox.ask_for_report(false);
                }
            }
            Event::BranchOpened { .. } => {
                self.flush_and_save(member, outbox);
                outbox.push(Instruction::Checkpoint);
            }
            Event::Validated(cursor) if cursor.position > self.app_committed => {
                self.app_committed = cursor.position;
                (self.needs_flush, self.needs_report) = (true, true);
                outbox.push(Instruction::Commit(cursor));
            }
            Event::SnapshotWanted => self.needs_save = true,
            Event::Validated(_) | Event::MembersChanged(_) => {}
        }
    }

    pub fn confirms_catching_up(&self, report: u64) -> bool {
        self.has_caught_up && report == self.caught_up_report
    }

    pub fn tell_if_ready(&mut self, outbox: &mut Outbox) {
        if self.has_caught_up && !std::mem::replace(&mut self.is_ready, true) {
            outbox.push(Instruction::Ready);
            self.needs_report = true;
        }
    }

    pub fn restore<C>(&mut self, member: &mut Member<C>, outbox: &mut Outbox) {
        (self.subscriber, self.has_caught_up, self.is_ready, self.needs_flush) = (None, false, false, false);
        self.count_as_following(false, member);
        outbox.push(Instruction::Restore);
    }

    fn first_too_old(&self, batch: &EntryBatch, annotations: &Annotations) -> Option<(Position, u64)> {
        // Versions only rise, so the first run that the app would have to apply has the lowest.
        let (.., run) = batch.runs(annotations).find(|(.., run)| run.kind != Kind::Blank)?;
        (run.version < self.oldest_version).then_some((run.first, run.version))
    }

    fn apply(
        &mut self,
        batch: &EntryBatch,
        annotations: &Annotations,
        speculative: bool,
        runs: &Runs,
        outbox: &mut Outbox,
    ) {
        // Only committed states are hashed.
        let hash_every = if speculative { 0 } else { self.hash_every };
        for (mut cursor, time, Run { version, kind, commands: mut rest, .. }) in batch.runs(annotations) {
            let last_time = std::mem::replace(&mut self.last_time, time);
            if hash_every > 0 && self.has_caught_up && last_time / HASH_PERIOD != time / HASH_PERIOD {
                outbox.ask_for_report(true);
            }
            while !rest.is_empty() {
                let to_next_hash =
                    (cursor.position.0 - 1).checked_rem(hash_every).map(|past| hash_every - past);
                let count = to_next_hash.map_or(rest.len(), |count| rest.len().min(count as usize));
                let (commands, later) = rest.split_at(count);
                outbox.push(match kind {
                    Kind::Command => {
                        let numbers = || commands.iter().map(|command| runs.number_of(command));
                        let numbers = if numbers().any(|number| number != 0) {
                            numbers().collect()
                        } else {
                            Vec::new()
                        };
                        let commands = commands.iter().map(|command| command.payload.clone()).collect();
                        Instruction::Apply { first: cursor, time, version, commands, numbers, speculative }
                    }
                    Kind::Tick => Instruction::Tick { cursor, time, version, speculative },
                    Kind::Migration { previous } => Instruction::Migrate { cursor, time, previous, version },
                    Kind::Blank => Instruction::Blank { cursor, time },
                });
                self.needs_report |= kind != Kind::Command;
                if to_next_hash == Some(count as u64) {
                    outbox.ask_for_report(true);
                }
                (cursor, rest) = (Cursor { position: cursor.position + count as u64, ..cursor }, later);
            }
        }
        if !speculative {
            self.app_committed = batch.last().position;
            self.needs_flush = true;
        }
    }
}
