//! The app's state and its place in history. No I/O.
//!
//! The state has applied the log through `applied`. Through `committed` that is final; what lies
//! between is speculative, and is covered by checkpoints if the app offers them.

use std::{
    collections::VecDeque,
    time::{Instant, SystemTime, UNIX_EPOCH},
};

use frappe_api::v1;

use crate::{Cursor, Entry, Error, Rollback, StateMachine};

/// Hashes that wait for the sidecar. If it is away, the oldest are dropped.
const MAX_WAITING_HASHES: usize = 16;

/// Whether `cursor` is at or past `goal`. A later epoch is past all of an earlier one.
pub(crate) fn reaches(cursor: Cursor, goal: Cursor) -> bool {
    (cursor.epoch, cursor.position) >= (goal.epoch, goal.position)
}

pub(crate) struct Machine<S> {
    /// `None` from the moment that the state is known to be wrong until it has been restored.
    pub state: Option<S>,
    pub applied: Cursor,
    pub committed: Cursor,
    /// How often the state has been rolled back or replaced.
    pub rewinds: u64,
    /// The state has caught up with the log since it was last replaced.
    pub ready: bool,
    /// A checkpoint is due before the next speculative entry.
    pub branch_opened: bool,
    pub hashes: VecDeque<(Cursor, Vec<u8>)>,
    /// When applying must pause, so that a report gets out and the app is not taken for frozen.
    pub pause_at: Instant,
    hash_every: u64,
    checkpoints: VecDeque<(Cursor, Rollback<S>)>,
}

impl<S: StateMachine> Machine<S> {
    pub fn new(state: S, hash_every: u64) -> Self {
        let start = state.durable().unwrap_or_default();
        Self {
            state: Some(state),
            applied: start,
            committed: start,
            rewinds: 0,
            ready: false,
            branch_opened: false,
            hashes: VecDeque::new(),
            pause_at: Instant::now() + crate::report::OVERDUE_AFTER,
            hash_every,
            checkpoints: VecDeque::new(),
        }
    }

    /// The state, if none of it is speculative.
    pub fn settled(&mut self) -> Option<&mut S> {
        self.state.as_mut().filter(|_| self.applied.position == self.committed.position)
    }

    /// Whether the state may serve a read behind `barrier`, or `None` if it has yet to get there. A
    /// barrier says nothing of a later epoch, whose state may still be replaying its backup.
    pub fn serves(&self, barrier: Cursor) -> Option<bool> {
        reaches(self.applied, barrier).then_some(self.applied.epoch == barrier.epoch)
    }

    pub fn apply(&mut self, entry: v1::Entry) -> Result<S::Output, Error> {
        let cursor = entry.cursor.unwrap_or_default();
        let Some(state) = self.state.as_mut().filter(|_| cursor.position == self.applied.position + 1) else {
            let (sent, applied) = (cursor.position, self.applied.position);
            return Err(Error::Stopped(format!("the sidecar sent position {sent} after {applied}")));
        };
        if entry.speculative && (self.branch_opened || self.applied.position == self.committed.position) {
            self.branch_opened = false;
            self.checkpoints.extend(state.checkpoint().map(|rollback| (self.applied, rollback)));
        }
        let timestamp =
            entry.timestamp.and_then(|time| SystemTime::try_from(time).ok()).unwrap_or(UNIX_EPOCH);
        let entry = Entry { cursor, command: entry.command, timestamp, speculative: entry.speculative };
        let output = state.apply(&entry);
        self.applied = cursor;
        if !entry.speculative {
            if cursor.position.is_multiple_of(self.hash_every)
                && let Some(hash) = state.state_hash()
            {
                if self.hashes.len() == MAX_WAITING_HASHES {
                    self.hashes.pop_front();
                }
                self.hashes.push_back((cursor, hash));
            }
            self.validate(cursor);
        }
        Ok(output)
    }

    pub fn validate(&mut self, through: Cursor) {
        if through.position >= self.applied.position {
            self.committed = self.applied;
            self.checkpoints.clear();
        } else if through.position > self.committed.position {
            self.committed = through;
            while self.checkpoints.get(1).is_some_and(|(at, _)| at.position <= through.position) {
                self.checkpoints.pop_front();
            }
        }
    }

    /// Drops what is speculative, by going back to a checkpoint at or before `committed`. Returns
    /// false if there is none, and the state must be restored instead.
    pub fn roll_back(&mut self) -> Result<bool, Error> {
        if self.settled().is_some() {
            return Ok(true);
        }
        let checkpoint =
            self.checkpoints.pop_front().filter(|(at, _)| at.position <= self.committed.position);
        let (Some((at, rollback)), Some(state)) = (checkpoint, &mut self.state) else { return Ok(false) };
        self.checkpoints.clear();
        rollback(state).map_err(|cause| Error::app("rollback", cause))?;
        (self.applied, self.committed) = (at, at);
        self.rewinds += 1;
        Ok(true)
    }

    /// Takes the state out of service, to be restored.
    pub fn take_state(&mut self) -> Option<S> {
        self.checkpoints.clear();
        self.hashes.clear();
        self.rewinds += 1;
        self.ready = false;
        self.state.take()
    }

    pub fn restored(&mut self, state: S, at: Cursor) {
        (self.state, self.applied, self.committed) = (Some(state), at, at);
    }

    pub fn caught_up(&mut self, at: Cursor) {
        self.ready = true;
        // An empty log has no entry from which to learn the epoch.
        if self.applied.position == 0 && at.position == 0 {
            (self.applied, self.committed) = (at, at);
        }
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
        fn state_hash(&self) -> Option<Vec<u8>> {
            Some(vec![self.0.len() as u8])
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

    fn entry(position: u64, speculative: bool) -> v1::Entry {
        v1::Entry { cursor: Some(at(position)), speculative, ..Default::default() }
    }

    #[test]
    fn a_rollback_goes_to_the_last_checkpoint_that_is_committed() {
        for (validated, kept) in [(1, 1), (2, 1), (3, 3), (4, 3), (5, 5)] {
            let mut machine = Machine::new(Trail(vec![]), 1024);
            for position in 1..=5 {
                machine.branch_opened = position == 2 || position == 4;
                machine.apply(entry(position, position > 1)).unwrap();
            }
            machine.validate(at(validated));
            assert!(machine.roll_back().unwrap());
            assert_eq!(machine.settled().unwrap().0, (1..=kept).collect::<Vec<_>>());
            assert_eq!((machine.applied, machine.committed), (at(kept), at(kept)));
        }
    }

    #[test]
    fn a_gap_or_a_repeat_stops_the_replica_before_it_is_applied() {
        let mut machine = Machine::new(Trail(vec![]), 1024);
        machine.apply(entry(1, false)).unwrap();
        assert!(machine.apply(entry(1, false)).is_err() && machine.apply(entry(3, false)).is_err());
        assert_eq!(machine.settled().unwrap().0, [1]);
    }

    #[test]
    fn a_barrier_counts_only_in_its_own_epoch() {
        let mut machine = Machine::new(Trail(vec![]), 1024);
        machine.restored(Trail(vec![]), Cursor { epoch: 2, ..at(50) });
        let serves = |epoch, position| machine.serves(Cursor { epoch, ..at(position) });
        assert_eq!([serves(2, 50), serves(2, 51), serves(3, 1)], [Some(true), None, None]);
        assert_eq!([serves(1, 1), serves(1, 99)], [Some(false); 2]);
    }

    #[test]
    fn only_committed_states_are_hashed() {
        let mut machine = Machine::new(Trail(vec![]), 2);
        (1..=6).for_each(|position| machine.apply(entry(position, position > 4)).unwrap());
        assert_eq!(machine.hashes, [(at(2), vec![2]), (at(4), vec![4])]);
    }
}
