//! A group in one process, for the unit tests of a [`StateMachine`]. It needs no sidecar and no runtime.
//!
//! A [`Group`] runs several replicas of the state on a virtual clock. The first never restores, the second is
//! replaced by a fresh state from its own snapshot after every step, and the others after some. After each
//! step their results, hashes, deadlines and snapshots are compared, and a difference is a panic that names
//! the step.
//!
//! ```ignore
//! let mut group = Group::new(Seats::default);
//! assert_eq!(group.execute("12 60"), "held");
//! group.advance(Duration::from_secs(60));
//! assert!(group.state().held_until.is_empty());
//! ```
//!
//! The real clock moves to another millisecond between the first replica's step and the others'. So a state
//! that reads it differs, unless it reads it only in whole seconds.

mod member;
mod step;

use std::{
    fmt::Debug,
    rc::Rc,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use bytes::Bytes;

use self::{
    member::{Member, Observed, SameSnapshots},
    step::{Action, Step},
};
use crate::{Cursor, MAX_COMMAND_BYTES, StateMachine, machine::time_of};

/// 2000-01-01T00:00:00Z. It is far from now, so that an app that compares it with the real clock stands out.
const DEFAULT_START: Duration = Duration::from_secs(946_684_800);

/// A state that is still due after so many ticks at one time is taken to be stuck.
const MAX_TICKS_AT_ONCE: u32 = 100;

/// Sets up a [`Group`]. [`Group::builder`] makes one.
#[must_use]
pub struct Builder<S> {
    factory: Box<dyn FnMut() -> S>,
    replicas: usize,
    app_version: u64,
    first_version: Option<u64>,
    start: SystemTime,
    same_snapshots: SameSnapshots,
}

impl<S: StateMachine<Output: Debug + PartialEq>> Builder<S> {
    /// How many replicas run: at least 2, and by default 3.
    pub fn replicas(self, replicas: usize) -> Self {
        Self { replicas, ..self }
    }

    /// The app's version, as in [`Options::version`](crate::Options::version). The default is 1.
    pub fn version(self, app_version: u64) -> Self {
        Self { app_version, ..self }
    }

    /// The group's version at the start, until [`Group::raise_version`]. The default is the app's.
    pub fn start_at_version(self, version: u64) -> Self {
        Self { first_version: Some(version), ..self }
    }

    /// The virtual clock's first time. The default is the start of the year 2000.
    pub fn start_at_time(self, start: SystemTime) -> Self {
        Self { start, ..self }
    }

    /// For an app whose equal states have different bytes: compares what `decode` makes of the snapshots.
    pub fn compare_snapshots_by<T: PartialEq>(self, decode: impl Fn(&[u8]) -> T + 'static) -> Self {
        Self { same_snapshots: Rc::new(move |one, other| decode(one) == decode(other)), ..self }
    }

    /// Snapshots are still taken and restored, but only results, hashes and deadlines are compared.
    pub fn ignore_snapshot_bytes(self) -> Self {
        self.compare_snapshots_by(|_| ())
    }

    /// Starts the group. As a real one does, it begins at version 1 and runs the migrations from there.
    #[track_caller]
    pub fn start(self) -> Group<S> {
        let Self { mut factory, replicas, app_version, first_version, start, same_snapshots } = self;
        assert!(replicas >= 2, "it takes at least 2 replicas to compare them, not {replicas}");
        assert!(app_version >= 1, "versions begin at 1");
        let Ok(start) = start.duration_since(UNIX_EPOCH) else {
            panic!("the clock cannot start before 1970")
        };
        let members = (0..replicas).map(|index| Member::new(index, factory(), app_version)).collect();
        let mut group = Group {
            members: passed(members),
            factory,
            same_snapshots,
            app_version,
            version: 1,
            now_micros: micros(start),
            clipped: None,
            log: Vec::new(),
        };
        group.raise_version(first_version.unwrap_or(app_version));
        group
    }
}

/// Replicas of one state machine, and the log that they apply. Its methods panic if the replicas differ, or
/// if the app fails.
pub struct Group<S: StateMachine> {
    members: Vec<Member<S>>,
    factory: Box<dyn FnMut() -> S>,
    same_snapshots: SameSnapshots,
    app_version: u64,
    /// The version in force.
    version: u64,
    now_micros: u64,
    /// The snapshot that `log` follows, if it does not begin at position 1.
    clipped: Option<(Cursor, Bytes)>,
    log: Vec<Record<S::Output>>,
}

/// A step, and what new code must make of it too.
struct Record<O> {
    step: Step,
    result: Option<O>,
    observed: Observed,
}

impl<S: StateMachine<Output: Debug + PartialEq>> Group<S> {
    /// Three replicas of version 1. Each call of `factory` must make an empty state that shares nothing with
    /// the others, so a durable app needs a new file each time.
    #[track_caller]
    pub fn new(factory: impl FnMut() -> S + 'static) -> Self {
        Self::builder(factory).start()
    }

    /// For a group that differs from that of [`new`](Self::new).
    pub fn builder(factory: impl FnMut() -> S + 'static) -> Builder<S> {
        Builder {
            factory: Box::new(factory),
            replicas: 3,
            app_version: 1,
            first_version: None,
            start: UNIX_EPOCH + DEFAULT_START,
            same_snapshots: Rc::new(|one, other| one == other),
        }
    }

    /// Has every replica apply the command, at the clock's time, and returns the result.
    #[track_caller]
    pub fn execute(&mut self, command: impl Into<Bytes>) -> S::Output {
        let command = command.into();
        let length = command.len();
        assert!(length <= MAX_COMMAND_BYTES, "a command may have {MAX_COMMAND_BYTES} bytes, not {length}");
        passed(self.step(Action::Command(command))).expect("a command has a result")
    }

    /// Moves the clock on, and fires each tick that comes due at its deadline. A deadline that has passed
    /// already fires first, even if `duration` is zero.
    #[track_caller]
    pub fn advance(&mut self, duration: Duration) {
        let end = self.now_micros.saturating_add(micros(duration));
        let mut ticks_at_once = 0;
        while let Some(deadline) = self.members[0].deadline_micros().filter(|&deadline| deadline <= end) {
            if deadline > self.now_micros {
                (self.now_micros, ticks_at_once) = (deadline, 0);
            }
            assert!(
                ticks_at_once < MAX_TICKS_AT_ONCE,
                "after {MAX_TICKS_AT_ONCE} ticks, the last at position {}, the deadline is still not after \
                 their time. `tick` must do all that is due at or before `tick.now`.",
                self.cursor().position
            );
            ticks_at_once += 1;
            passed(self.step(Action::Tick));
        }
        self.now_micros = end;
    }

    /// Raises the group's version, at most to the app's, and runs the migrations on the way.
    #[track_caller]
    pub fn raise_version(&mut self, version: u64) {
        let (previous, newest) = (self.version, self.app_version);
        assert!(
            (previous..=newest).contains(&version),
            "the version must be from the group's, which is {previous}, through the app's, which is \
             {newest}, not {version}"
        );
        self.version = version;
        if self.members[0].migrates(previous, version) {
            passed(self.step(Action::Migrate { previous }));
        }
    }

    /// Drops the log so far behind a snapshot, as `frappe snapshot` does. Then [`upgrade`](Self::upgrade)
    /// takes an app that can no longer apply the old entries.
    #[track_caller]
    pub fn clip_log(&mut self) {
        self.clipped = passed(self.members[0].last_snapshot());
        self.log.clear();
    }

    /// Rolls out new code, whose version is `app_version`. The group's version stays until
    /// [`raise_version`](Self::raise_version).
    ///
    /// The first replica replays the log, and must have the old code's result, hash and deadline at each
    /// position. The others restore the old code's snapshots, and must come to the same state.
    #[track_caller]
    pub fn upgrade<T>(self, factory: impl FnMut() -> T + 'static, app_version: u64) -> Group<T>
    where
        T: StateMachine<Output = S::Output>,
    {
        let Self { members, same_snapshots, version, now_micros, clipped, log, .. } = self;
        assert!(
            app_version >= version,
            "the group has version {version}, so it refuses an app of {app_version}"
        );
        let factory = Box::new(factory);
        let mut group = Group {
            members: Vec::new(),
            factory,
            same_snapshots,
            app_version,
            version,
            now_micros,
            clipped,
            log,
        };
        passed(group.succeed(members));
        group
    }

    /// The state of the replica that never restores.
    pub fn state(&self) -> &S {
        self.members[0].state()
    }

    /// The virtual clock, which is the next entry's timestamp.
    pub fn now(&self) -> SystemTime {
        time_of(self.now_micros)
    }

    /// The version that is in force for the next entry.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// The place of the last command, tick or migration.
    pub fn cursor(&self) -> Cursor {
        self.members[0].cursor()
    }

    fn step(&mut self, action: Action) -> Result<Option<S::Output>, String> {
        let cursor = Cursor { epoch: 1, position: self.cursor().position + 1, branch: 0 };
        let step = Step { cursor, timestamp: self.now(), version: self.version, action };
        let (first, others) = self.members.split_first_mut().expect("there are at least two");
        let result = first.carry_out(&step)?;
        let observed = first.observe(&step)?;
        let snapshot = first.snapshot(&step)?;
        let_the_real_clock_move();
        let mut kept_result = None;
        for member in others {
            kept_result = member.carry_out(&step)?;
            member.check_result(&step, &kept_result, &result)?;
            let its_snapshot = member.check_state(&step, &observed, &snapshot, &self.same_snapshots)?;
            if member.restores_at(cursor.position) {
                member.restore((self.factory)(), cursor, its_snapshot)?;
                member.check_state(&step, &observed, &snapshot, &self.same_snapshots)?;
            }
        }
        self.log.push(Record { step, result: kept_result, observed });
        Ok(result)
    }

    /// Makes this group's replicas, in place of those of the old code.
    fn succeed<Old: StateMachine>(&mut self, old: Vec<Member<Old>>) -> Result<(), String> {
        let mut first = Member::new(0, (self.factory)(), self.app_version)?;
        if let Some((cursor, snapshot)) = self.clipped.clone() {
            first.restore((self.factory)(), cursor, snapshot)?;
        }
        for Record { step, result, observed } in &self.log {
            first.replay(step, result, observed)?;
        }
        self.members.push(first);
        for (index, mut old) in old.into_iter().enumerate().skip(1) {
            let mut member = Member::new(index, (self.factory)(), self.app_version)?;
            if let Some((cursor, snapshot)) = old.last_snapshot()? {
                member.restore((self.factory)(), cursor, snapshot)?;
            }
            if let Some(Record { step, observed, .. }) = self.log.last() {
                let snapshot = self.members[0].snapshot(step)?;
                member.check_state(step, observed, &snapshot, &self.same_snapshots)?;
            }
            self.members.push(member);
        }
        Ok(())
    }
}

/// Rounded up, as a deadline is.
fn micros(duration: Duration) -> u64 {
    duration.as_nanos().div_ceil(1000).try_into().unwrap_or(u64::MAX)
}

/// Without this, replicas that read the real clock in milliseconds would differ only by luck.
fn let_the_real_clock_move() {
    let millis = || SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis();
    let before = millis();
    while millis() == before {
        std::hint::spin_loop();
    }
}

/// Fails the test at the line that called the group.
#[track_caller]
fn passed<T>(outcome: Result<T, String>) -> T {
    match outcome {
        Ok(value) => value,
        Err(message) => panic!("{message}"),
    }
}
