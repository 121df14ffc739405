//! The app's state and its place in history. No I/O.
//!
//! The state has applied the log through `applied`. Through `committed` that is final; what lies
//! between is speculative, and is covered by checkpoints if the app offers them.

use std::{
    collections::{BTreeMap, VecDeque},
    io,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use frappe_api::v1::{self, Follow, Progress};

use crate::{
    Cursor, Entry, Error, Migrate, Migration, Rollback, StateMachine, Tick,
    crash::{self, Place, Work},
};

/// The sidecar's limit.
const MAX_MIGRATIONS: usize = 1024;
/// The sidecar keeps no more, and would end the stream for a message that is too large.
const MAX_WARNING_BYTES: usize = 512;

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
    pub migrations: BTreeMap<u64, Migrate<S>>,
    /// A crash that the sidecar has yet to be told of.
    pub crash: Option<v1::Crash>,
    /// What a crash left of the state. It is kept because dropping a large one would delay the report.
    _wreck: Option<S>,
}

fn migrations_of<S: StateMachine>(state: &S, newest: u64) -> Result<BTreeMap<u64, Migrate<S>>, Error> {
    let mut migrations = BTreeMap::new();
    for (version, migrate) in state.migrations() {
        if !(2..=newest).contains(&version) {
            return Err(Error::Stopped(format!(
                "a migration's version must be from 2 through the app's, which is {newest}, not {version}"
            )));
        }
        if migrations.insert(version, migrate).is_some() {
            return Err(Error::Stopped(format!("the app has two migrations for version {version}")));
        }
    }
    match migrations.len() {
        ..=MAX_MIGRATIONS => Ok(migrations),
        count => Err(Error::Stopped(format!("an app may have {MAX_MIGRATIONS} migrations, not {count}"))),
    }
}

impl<S: StateMachine> Machine<S> {
    /// Fails if the state's migrations do not fit the app's `version`.
    pub fn new(state: S, version: u64) -> Result<Self, Error> {
        let migrations = migrations_of(&state, version)?;
        let start = state.durable().unwrap_or_default();
        let checkpoints = VecDeque::new();
        Ok(Self {
            state: Some(state),
            applied: start,
            committed: start,
            furthest: start,
            is_ready: false,
            reads_ready: 0,
            checkpoints,
            migrations,
            crash: None,
            _wreck: None,
        })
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
        let mut warning = state.and_then(S::warning).unwrap_or_default();
        warning.truncate(warning.floor_char_boundary(MAX_WARNING_BYTES));
        Progress {
            report,
            committed: Some(self.committed),
            durable: state.and_then(S::durable),
            state_hash: state.filter(|_| with_hash).and_then(S::state_hash).unwrap_or_default().into(),
            deadline_micros: self.deadline_micros(),
            warning,
        }
    }

    /// Moves the cursors on by one. For a blank, that is all there is to do.
    pub fn advance(&mut self, cursor: Cursor, speculative: bool) -> Result<(), Error> {
        if self.state.is_none() || cursor.position != self.applied.position + 1 {
            let (sent, applied) = (cursor.position, self.applied.position);
            return Err(Error::Stopped(format!("the sidecar sent position {sent} after {applied}")));
        }
        self.applied = cursor;
        if !speculative {
            self.committed = cursor;
        }
        Ok(())
    }

    /// Has the app carry out the position that the cursors have moved to. If it fails, the state goes out of
    /// service, so that nobody reads or hashes what it left behind.
    fn run<T>(
        &mut self,
        work: Work,
        speculative: bool,
        act: impl FnOnce(&mut S) -> io::Result<T>,
    ) -> Result<T, Error> {
        let state = self.state.as_mut().expect("the cursors move only while there is a state");
        let place = Place { position: self.applied.position, work, speculative };
        crash::guard(place, || act(state)).map_err(|crash| {
            (self.crash, self._wreck) = (crash.report(), self.take_state());
            crash.into()
        })
    }

    pub fn apply(&mut self, entry: &Entry) -> Result<S::Output, Error> {
        self.advance(entry.cursor, entry.speculative)?;
        self.run(Work::Command, entry.speculative, |state| Ok(state.apply(entry)))
    }

    pub fn tick(&mut self, tick: &Tick, speculative: bool) -> Result<(), Error> {
        self.advance(tick.cursor, speculative)?;
        self.run(Work::Tick, speculative, |state| {
            if state.next_deadline().is_some_and(|deadline| deadline <= tick.now) {
                state.tick(tick);
            }
            Ok(())
        })
    }

    /// Runs the migrations for the versions after `previous` through that of `rise`.
    pub fn migrate(&mut self, previous: u64, rise: &Migration) -> Result<(), Error> {
        self.advance(rise.cursor, false)?;
        let mut due = self.migrations.clone();
        due.retain(|&version, _| previous < version && version <= rise.version);
        for (version, migrate) in due {
            let migration = Migration { version, ..*rise };
            self.run(Work::Migration { version }, false, |state| migrate(state, &migration))?;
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
    use std::io::Read;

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
        fn migrations(&self) -> Vec<(u64, Migrate<Self>)> {
            let note: Migrate<Self> = |trail, migration| {
                trail.0.push(migration.version * 100 + migration.cursor.position);
                Ok(())
            };
            vec![(4, note), (2, note), (3, note), (6, |_, _| Err(io::Error::other("no room")))]
        }
        fn checkpoint(&mut self) -> Option<Rollback<Self>> {
            let length = self.0.len();
            Some(Box::new(move |trail| {
                trail.0.truncate(length);
                Ok(())
            }))
        }
    }

    fn machine() -> Machine<Trail> {
        Machine::new(Trail(vec![]), 6).unwrap()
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
            let mut machine = machine();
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
        let mut machine = machine();
        machine.apply(&entry(1, false)).unwrap();
        assert!(machine.apply(&entry(1, false)).is_err() && machine.apply(&entry(3, false)).is_err());
        assert_eq!(machine.state.unwrap().0, [1]);
    }

    #[test]
    fn a_rise_runs_the_migrations_that_it_passes_lowest_first() {
        let mut machine = machine();
        machine.advance(at(1), false).unwrap();
        machine.migrate(2, &Migration::new(at(2), UNIX_EPOCH, 5)).unwrap();
        assert_eq!(machine.committed, at(2));
        assert_eq!(machine.state.unwrap().0, [302, 402]);
    }

    #[test]
    fn a_failed_migration_takes_the_state_out_of_service_and_leaves_a_report() {
        let mut machine = machine();
        let error = machine.migrate(1, &Migration::new(at(1), UNIX_EPOCH, 6)).unwrap_err();
        let expected = "the app failed at position 1, in the migration to version 6: no room";
        assert_eq!(error, Error::Stopped(expected.into()));
        assert!(machine.state.is_none());
        assert_eq!(machine.crash, Some(v1::Crash { position: 1, message: "no room".into() }));
    }

    #[test]
    fn a_migration_beyond_the_apps_version_is_refused() {
        let error = Machine::new(Trail(vec![]), 5).err().unwrap();
        assert!(error.to_string().ends_with("from 2 through the app's, which is 5, not 6"), "{error}");
    }

    #[test]
    fn a_tick_before_the_deadline_moves_only_the_cursor() {
        let mut machine = machine();
        machine.tick(&Tick::new(at(1), time_of(99)), false).unwrap();
        machine.tick(&Tick::new(at(2), time_of(100)), false).unwrap();
        assert_eq!((machine.committed, machine.deadline_micros()), (at(2), 100));
        assert_eq!(machine.state.unwrap().0, [2]);
    }
}
