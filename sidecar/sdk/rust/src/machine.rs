//! The app's state and its place in history. No I/O.
//!
//! The state has applied the log through `applied`. Through `committed` that is final; what lies
//! between is speculative, and is covered by checkpoints if the app offers them.

use std::{
    collections::VecDeque,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use frappe_api::v1::{Follow, Progress};

use crate::{Cursor, Entry, Error, Rollback, StateMachine, Tick};

pub(crate) fn time_of(micros: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_micros(micros)
}

pub(crate) struct Machine<S> {
    /// `None` from the moment that the state is known to be wrong until it has been restored.
    pub state: Option<S>,
    pub applied: Cursor,
    pub committed: Cursor,
    /// The furthest that `committed` was before a rollback or a restore took it back.
    furthest: Cursor,
    /// The state has caught up with the log since it was last replaced.
    pub is_ready: bool,
    /// The reads through this number may be served from the state, whenever none of it is speculative.
    pub reads_ready: u64,
    checkpoints: VecDeque<(Cursor, Rollback<S>)>,
}

impl<S: StateMachine> Machine<S> {
    pub fn new(state: S) -> Self {
        let start = state.durable().unwrap_or_default();
        let checkpoints = VecDeque::new();
        Self {
            state: Some(state),
            applied: start,
            committed: start,
            furthest: start,
            is_ready: false,
            reads_ready: 0,
            checkpoints,
        }
    }

    pub fn is_settled(&self) -> bool {
        self.applied.position == self.committed.position
    }

    /// It never goes back, so it is at or after every command whose result a caller has had.
    pub fn furthest_committed(&self) -> Cursor {
        std::cmp::max_by_key(self.furthest, self.committed, |cursor| (cursor.epoch, cursor.position))
    }

    pub fn follow(&self) -> Follow {
        Follow { applied: Some(self.applied), committed: Some(self.committed) }
    }

    /// Rounded up, since a tick that came before the deadline would do nothing. 0 means that there is none.
    pub fn deadline_micros(&self) -> u64 {
        let Some(deadline) = self.state.as_ref().and_then(S::next_deadline) else { return 0 };
        let nanos = deadline.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos();
        u64::try_from(nanos.div_ceil(1000)).unwrap_or(u64::MAX).max(1)
    }

    pub fn progress(&self, report: u64, with_hash: bool) -> Progress {
        let state = self.state.as_ref();
        Progress {
            report,
            committed: Some(self.committed),
            durable: state.and_then(S::durable),
            state_hash: state.filter(|_| with_hash).and_then(S::state_hash).unwrap_or_default().into(),
            deadline_micros: self.deadline_micros(),
        }
    }

    /// Moves the cursors on by one, and returns the state that must follow them.
    fn advance(&mut self, cursor: Cursor, speculative: bool) -> Result<&mut S, Error> {
        let Some(state) = self.state.as_mut().filter(|_| cursor.position == self.applied.position + 1) else {
            let (sent, applied) = (cursor.position, self.applied.position);
            return Err(Error::Stopped(format!("the sidecar sent position {sent} after {applied}")));
        };
        self.applied = cursor;
        if !speculative {
            self.committed = cursor;
        }
        Ok(state)
    }

    pub fn apply(&mut self, entry: &Entry) -> Result<S::Output, Error> {
        Ok(self.advance(entry.cursor, entry.speculative)?.apply(entry))
    }

    pub fn tick(&mut self, tick: &Tick, speculative: bool) -> Result<(), Error> {
        let state = self.advance(tick.cursor, speculative)?;
        if state.next_deadline().is_some_and(|deadline| deadline <= tick.now) {
            state.tick(tick);
        }
        Ok(())
    }

    pub fn checkpoint(&mut self) {
        let rollback = self.state.as_mut().and_then(S::checkpoint);
        self.checkpoints.extend(rollback.map(|rollback| (self.applied, rollback)));
    }

    pub fn commit(&mut self, through: Cursor) {
        self.committed = through;
        if self.is_settled() {
            self.checkpoints.clear();
        }
        while self.checkpoints.get(1).is_some_and(|(at, _)| at.position <= through.position) {
            self.checkpoints.pop_front();
        }
    }

    /// Drops what is speculative, by going back to a checkpoint at or before `committed`. Returns
    /// false if there is none, and the state must be restored instead.
    pub fn roll_back(&mut self) -> Result<bool, Error> {
        (self.reads_ready, self.furthest) = (0, self.furthest_committed());
        let first = std::mem::take(&mut self.checkpoints).pop_front();
        if self.is_settled() {
            return Ok(true);
        }
        let checkpoint = first.filter(|(at, _)| at.position <= self.committed.position);
        let (Some((at, rollback)), Some(state)) = (checkpoint, &mut self.state) else { return Ok(false) };
        rollback(state).map_err(|cause| Error::app("rollback", cause))?;
        (self.applied, self.committed) = (at, at);
        Ok(true)
    }

    /// Takes the state out of service, to be restored.
    pub fn take_state(&mut self) -> Option<S> {
        self.checkpoints.clear();
        (self.is_ready, self.reads_ready, self.furthest) = (false, 0, self.furthest_committed());
        self.state.take()
    }

    pub fn restored(&mut self, state: S, at: Cursor) {
        (self.state, self.applied, self.committed) = (Some(state), at, at);
    }
}

#[cfg(test)]
mod tests {
    use std::io::{self, Read};

    use super::*;
    use crate::Snapshot;

    /// The positions that it has applied.
    struct Trail(Vec<u64>);

    impl StateMachine for Trail {
        type Output = ();
        fn apply(&mut self, entry: &Entry) {
            self.0.push(entry.cursor.position);
        }
        fn snapshot(&mut self) -> io::Result<impl Read + Send + 'static> {
            Ok(io::empty())
        }
        fn restore(&mut self, _: Option<Snapshot>) -> io::Result<()> {
            Ok(())
        }
        fn next_deadline(&self) -> Option<SystemTime> {
            Some(time_of(100))
        }
        fn tick(&mut self, tick: &Tick) {
            self.0.push(tick.cursor.position);
        }
        fn checkpoint(&mut self) -> Option<Rollback<Self>> {
            let length = self.0.len();
            Some(Box::new(move |trail| {
                trail.0.truncate(length);
                Ok(())
            }))
        }
    }

    fn at(position: u64) -> Cursor {
        Cursor { epoch: 1, position, branch: 7 }
    }

    fn entry(position: u64, speculative: bool) -> Entry {
        Entry { speculative, ..Entry::new(at(position), "", UNIX_EPOCH) }
    }

    #[test]
    fn a_rollback_goes_to_the_last_checkpoint_that_is_committed() {
        for (validated, kept) in [(1, 1), (2, 1), (3, 3), (4, 3), (5, 5)] {
            let mut machine = Machine::new(Trail(vec![]));
            for position in 1..=5 {
                if position == 2 || position == 4 {
                    machine.checkpoint();
                }
                machine.apply(&entry(position, position > 1)).unwrap();
            }
            machine.commit(at(validated));
            assert!(machine.roll_back().unwrap());
            assert_eq!((machine.applied, machine.committed), (at(kept), at(kept)));
            assert_eq!(machine.furthest_committed(), at(validated));
            assert_eq!(machine.state.unwrap().0, (1..=kept).collect::<Vec<_>>());
        }
    }

    #[test]
    fn a_gap_or_a_repeat_stops_the_replica_before_it_is_applied() {
        let mut machine = Machine::new(Trail(vec![]));
        machine.apply(&entry(1, false)).unwrap();
        assert!(machine.apply(&entry(1, false)).is_err() && machine.apply(&entry(3, false)).is_err());
        assert_eq!(machine.state.unwrap().0, [1]);
    }

    #[test]
    fn a_tick_before_the_deadline_moves_only_the_cursor() {
        let mut machine = Machine::new(Trail(vec![]));
        machine.tick(&Tick::new(at(1), time_of(99)), false).unwrap();
        machine.tick(&Tick::new(at(2), time_of(100)), false).unwrap();
        assert_eq!((machine.committed, machine.deadline_micros()), (at(2), 100));
        assert_eq!(machine.state.unwrap().0, [2]);
    }
}
