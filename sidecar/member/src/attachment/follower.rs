//! Keeps an attached app's state on the log: what it applies, and when it may be read, flushed, saved or hashed.
//!
//! This file owns the app's [`Subscriber`] and its waiting reads, and turns the subscriber's events into
//! instructions. It changes the member only by starting reads, and by saying whether the app follows the log.

use std::collections::VecDeque;

use frappe_core::{
    Cursor, Position, Ticket,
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

#[derive(Clone, Copy)]
enum Barrier {
    Asked(Ticket),
    At(Position),
}

#[derive(Default)]
pub struct Follower {
    speculative: bool,
    hash_every: u64,
    /// There is none while the app owes a `Follow`.
    pub subscriber: Option<Subscriber>,
    /// The member counts the app as following the log.
    is_counted: bool,
    pub is_ready: bool,
    /// What the app takes for committed. A member that has restarted may know less.
    app_committed: Position,
    /// Each barrier, with the number of the last read that it serves.
    reads: VecDeque<(u64, Barrier)>,
    needs_flush: bool,
    needs_save: bool,
    /// The app's deadline, or its place, may have changed in a way that it would not report unasked.
    pub needs_report: bool,
}

impl Follower {
    pub fn new(greeting: &Greeting) -> Self {
        Self { speculative: greeting.speculative, hash_every: greeting.hash_every, ..Self::default() }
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
        let subscription =
            Subscription { after: applied, validated: Some(committed), speculative: self.speculative };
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
    pub fn flush_and_save(&mut self, outbox: &mut Outbox) {
        let Some(position) = self.settled() else { return };
        if std::mem::take(&mut self.needs_flush) {
            outbox.push(Instruction::Flush);
        }
        if position > Position::ZERO && std::mem::take(&mut self.needs_save) {
            outbox.push(Instruction::Save);
        }
    }

    pub fn on_event<C>(&mut self, event: Event, runs: &Runs, member: &mut Member<C>, outbox: &mut Outbox) {
        match event {
            Event::Entries { batch, speculative } => self.apply(&batch, speculative, runs, outbox),
            Event::Reset(_) => {
                (self.subscriber, self.is_ready, self.needs_flush) = (None, false, false);
                self.count_as_following(false, member);
                outbox.push(Instruction::Restore);
            }
            Event::Invalidated(_) => {
                // The app is ready again once it has replayed what its checkpoint or snapshot lacks.
                (self.subscriber, self.is_ready) = (None, false);
                outbox.push(Instruction::Rollback);
            }
            Event::CaughtUp(cursor) | Event::SpeculationCaughtUp(cursor) => {
                // An empty log has no entry from which the app could learn the epoch.
                if cursor.position == Position::ZERO {
                    outbox.push(Instruction::Commit(cursor));
                }
                if !std::mem::replace(&mut self.is_ready, true) {
                    outbox.push(Instruction::Ready);
                    self.needs_report = true;
                }
            }
            Event::BranchOpened { .. } => {
                self.flush_and_save(outbox);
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

    fn apply(&mut self, batch: &EntryBatch, speculative: bool, runs: &Runs, outbox: &mut Outbox) {
        // Only committed states are hashed.
        let hash_every = if speculative { 0 } else { self.hash_every };
        for (mut first, time, mut rest) in batch.pieces() {
            while let Some(next) = rest.first() {
                let to_next_hash =
                    (first.position.0 - 1).checked_rem(hash_every).map(|past| hash_every - past);
                let before_tick = rest.iter().take_while(|command| !command.is_tick());
                let count =
                    before_tick.take(to_next_hash.map_or(usize::MAX, |count| count as usize)).count().max(1);
                let (commands, later) = rest.split_at(count);
                if next.is_tick() {
                    outbox.push(Instruction::Tick { cursor: first, time, speculative });
                    self.needs_report = true;
                } else {
                    let numbers = || commands.iter().map(|command| runs.number_of(command));
                    let numbers =
                        if numbers().any(|number| number != 0) { numbers().collect() } else { Vec::new() };
                    let commands = commands.iter().map(|command| command.payload.clone()).collect();
                    outbox.push(Instruction::Apply { first, time, commands, numbers, speculative });
                }
                if to_next_hash == Some(count as u64) {
                    outbox.ask_for_report(true);
                }
                (first, rest) = (Cursor { position: first.position + count as u64, ..first }, later);
            }
        }
        if !speculative {
            self.app_committed = batch.last().position;
            self.needs_flush = true;
        }
    }
}
