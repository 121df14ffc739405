//! One replica of a test's group: it carries out steps, restores, and says how it differs from the first.
//! Each error here is the whole message of a failed test.

use std::{
    fmt::{Debug, Display},
    io::{self, Read},
    rc::Rc,
    time::{SystemTime, UNIX_EPOCH},
};

use bytes::Bytes;
use frappe_api::MAX_TAG_BYTES;

use super::step::{Action, QUOTED_BYTES, Step, quote};
use crate::{Cursor, Entry, Error, Migration, Snapshot, StateMachine, Tick, machine::Machine};

pub(super) type SameSnapshots = Rc<dyn Fn(&[u8], &[u8]) -> bool>;

const USUAL_CAUSES: &str = "The usual causes are a clock other than the entry's timestamp, a random number, \
    the order of a HashMap or a HashSet, and a field that `snapshot` or `restore` leaves out.";
const ENCODING_ADVICE: &str = "If equal states may have different bytes, build the group with \
    `compare_snapshots_by` or `ignore_snapshot_bytes`.";
const UPGRADE_ADVICE: &str = "New code must treat the entries of old versions as the old code did, and hash \
    the same state alike. Make the change depend on `entry.version`, and raise the app's version.";

/// What the sidecar would see of a state.
pub(super) struct Observed {
    hash: Option<Vec<u8>>,
    deadline: Option<SystemTime>,
}

/// What differs, and how it is on the replica that sets the standard and on this one.
struct Difference {
    what: String,
    expected: String,
    found: String,
}

impl Difference {
    fn between<T: PartialEq>(what: &str, expected: &T, found: &T, show: fn(&T) -> String) -> Option<Self> {
        (expected != found).then(|| Self { what: what.into(), expected: show(expected), found: show(found) })
    }

    fn of_results<O: Debug + PartialEq>(expected: &Option<O>, found: &Option<O>) -> Option<Self> {
        Self::between("the result", expected.as_ref()?, found.as_ref()?, |result| format!("{result:?}"))
    }

    fn of_states(expected: &Observed, found: &Observed) -> Option<Self> {
        let hash = |hash: &Option<Vec<u8>>| match hash {
            Some(hash) => hash.iter().map(|byte| format!("{byte:02x}")).collect(),
            None => "none".into(),
        };
        let deadline = |deadline: &Option<SystemTime>| match deadline {
            Some(time) => format!("{:?} after 1970", time.duration_since(UNIX_EPOCH).unwrap_or_default()),
            None => "none".into(),
        };
        // Members compare only the hashes that they have, so a release may add one or drop it.
        let hashes = Self::between("the state's hash", &expected.hash, &found.hash, hash)
            .filter(|_| expected.hash.is_some() && found.hash.is_some());
        hashes.or_else(|| Self::between("the next deadline", &expected.deadline, &found.deadline, deadline))
    }

    /// Quotes both from a little before the first byte that differs.
    fn of_snapshots(expected: &[u8], found: &[u8]) -> Self {
        let equal = expected.iter().zip(found).take_while(|(one, other)| one == other).count();
        let from = equal.saturating_sub(QUOTED_BYTES / 4);
        let before = if from > 0 { "..." } else { "" };
        let [expected, found] = [expected, found].map(|bytes| format!("{before}{}", quote(&bytes[from..])));
        Self { what: format!("the snapshot, from byte {equal} on,"), expected, found }
    }
}

pub(super) struct Member<S> {
    index: usize,
    machine: Machine<S>,
    restored_at: Option<u64>,
}

fn message(error: Error) -> String {
    match error {
        Error::Stopped(message) => message,
        other => other.to_string(),
    }
}

impl<S: StateMachine> Member<S> {
    pub fn new(index: usize, state: S, app_version: u64) -> Result<Self, String> {
        let machine = Machine::new(state, app_version).map_err(message)?;
        match machine.applied.position {
            0 => Ok(Self { index, machine, restored_at: None }),
            position => Err(format!(
                "the factory must make an empty state, but its durable cursor is at position {position}"
            )),
        }
    }

    pub fn state(&self) -> &S {
        self.machine.state.as_ref().expect("the app has crashed")
    }

    fn state_mut(&mut self) -> &mut S {
        self.machine.state.as_mut().expect("the app has crashed")
    }

    pub fn cursor(&self) -> Cursor {
        self.machine.applied
    }

    pub fn deadline_micros(&self) -> Option<u64> {
        Some(self.machine.deadline_micros()).filter(|&micros| micros > 0)
    }

    pub fn migrates(&self, previous: u64, version: u64) -> bool {
        self.machine.migrations.keys().any(|&key| previous < key && key <= version)
    }

    /// Replica 1 restores at every position, replica 2 at every third, replica 3 at every fifth, and so on.
    pub fn restores_at(&self, position: u64) -> bool {
        self.index > 0 && position.is_multiple_of(2 * self.index as u64 - 1)
    }

    fn name(&self) -> String {
        match self.restored_at {
            Some(position) => format!("replica {}, restored at position {position}", self.index),
            None => format!("replica {}, never restored", self.index),
        }
    }

    fn failed(&self, step: &Step, why: impl Display) -> String {
        format!("at {step}, on {}: {why}", self.name())
    }

    /// Only a command has a result.
    pub fn carry_out(&mut self, step: &Step) -> Result<Option<S::Output>, String> {
        let (&Step { cursor, timestamp, version, .. }, machine) = (step, &mut self.machine);
        let result = match &step.action {
            Action::Command(command) => {
                machine.apply(&Entry { version, ..Entry::new(cursor, command.clone(), timestamp) }).map(Some)
            }
            Action::Tick => machine.tick(&Tick { cursor, now: timestamp, version }, false).map(|()| None),
            &Action::Migrate { previous } => {
                machine.migrate(previous, &Migration::new(cursor, timestamp, version)).map(|()| None)
            }
        };
        let result = result.map_err(|error| match &self.machine.crash {
            // The replica's own error would advise `frappe skip`.
            Some(crash) => self.failed(step, format_args!("the app failed: {}", crash.message)),
            None => self.failed(step, message(error)),
        })?;
        let flushed = self.state_mut().flush();
        flushed.map_err(|error| self.failed(step, format_args!("`flush` failed: {error}")))?;
        Ok(result)
    }

    pub fn observe(&self, step: &Step) -> Result<Observed, String> {
        let (hash, deadline) = (self.state().state_hash(), self.state().next_deadline());
        match hash.as_ref().map_or(0, Vec::len) {
            ..=MAX_TAG_BYTES => Ok(Observed { hash, deadline }),
            length => {
                Err(self.failed(step, format_args!("a hash may have {MAX_TAG_BYTES} bytes, not {length}")))
            }
        }
    }

    fn read_snapshot(&mut self) -> io::Result<Bytes> {
        let mut bytes = Vec::new();
        self.state_mut().snapshot()?.read_to_end(&mut bytes)?;
        Ok(bytes.into())
    }

    pub fn snapshot(&mut self, step: &Step) -> Result<Bytes, String> {
        self.read_snapshot().map_err(|error| self.failed(step, format_args!("`snapshot` failed: {error}")))
    }

    /// A snapshot at the end of the log. An empty log has none.
    pub fn last_snapshot(&mut self) -> Result<Option<(Cursor, Bytes)>, String> {
        let cursor = self.cursor();
        let snapshot = (cursor.position > 0).then(|| self.read_snapshot()).transpose();
        let snapshot = snapshot.map_err(|error| format!("on {}: `snapshot` failed: {error}", self.name()))?;
        Ok(snapshot.map(|snapshot| (cursor, snapshot)))
    }

    pub fn restore(&mut self, mut fresh: S, cursor: Cursor, snapshot: Bytes) -> Result<(), String> {
        fresh.restore(Some(Snapshot::new(cursor, snapshot.clone()))).map_err(|error| {
            let (position, snapshot) = (cursor.position, quote(&snapshot));
            format!("`restore` failed on the snapshot of position {position}, which is {snapshot}: {error}")
        })?;
        self.machine.restored(fresh, cursor);
        self.restored_at = Some(cursor.position);
        Ok(())
    }

    fn differs(&self, step: &Step, Difference { what, expected, found }: Difference) -> String {
        let name = self.name();
        format!(
            "the replicas differ at {step}: {what} is\n  {expected}\n    on replica 0, and\n  {found}\n    \
             on {name}.\n{USUAL_CAUSES}"
        )
    }

    /// Compares this state with the first replica's, and returns its snapshot.
    pub fn check_state(
        &mut self,
        step: &Step,
        expected: &Observed,
        expected_snapshot: &[u8],
        same_snapshots: &SameSnapshots,
    ) -> Result<Bytes, String> {
        if let Some(difference) = Difference::of_states(expected, &self.observe(step)?) {
            return Err(self.differs(step, difference));
        }
        let snapshot = self.snapshot(step)?;
        if !same_snapshots(expected_snapshot, &snapshot) {
            let difference = Difference::of_snapshots(expected_snapshot, &snapshot);
            return Err(format!("{} {ENCODING_ADVICE}", self.differs(step, difference)));
        }
        Ok(snapshot)
    }
}

impl<S: StateMachine<Output: Debug + PartialEq>> Member<S> {
    pub fn check_result(
        &self,
        step: &Step,
        found: &Option<S::Output>,
        expected: &Option<S::Output>,
    ) -> Result<(), String> {
        Difference::of_results(expected, found)
            .map_or(Ok(()), |difference| Err(self.differs(step, difference)))
    }

    /// Carries out a step that older code has, and compares what the two make of it.
    pub fn replay(&mut self, step: &Step, result: &Option<S::Output>, old: &Observed) -> Result<(), String> {
        let (its_result, new) = (self.carry_out(step)?, self.observe(step)?);
        match Difference::of_results(result, &its_result).or_else(|| Difference::of_states(old, &new)) {
            Some(Difference { what, expected, found }) => Err(format!(
                "the new code differs at {step}: {what} is\n  {expected}\n    with the old code, and\n  \
                 {found}\n    with the new.\n{UPGRADE_ADVICE}"
            )),
            None => Ok(()),
        }
    }
}
