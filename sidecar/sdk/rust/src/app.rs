//! What the app implements.

use std::{
    io::{self, Read},
    time::SystemTime,
};

use bytes::Bytes;

use crate::{Cursor, Snapshot};

/// One command, in its place in the log.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Entry {
    pub cursor: Cursor,
    /// Shares its memory with the rest of its batch: copy out what the state keeps.
    pub command: Bytes,
    /// The same on every member, and never earlier than that of the entry before.
    pub timestamp: SystemTime,
    /// It may yet be rolled back. The state must not depend on this: members see it differently.
    pub speculative: bool,
    /// The app version that is in force. `apply` keeps its old behaviour for entries of older versions.
    pub version: u64,
}

impl Entry {
    /// A committed entry of version 1, for testing a state machine without a group.
    pub fn new(cursor: Cursor, command: impl Into<Bytes>, timestamp: SystemTime) -> Self {
        Self { cursor, command: command.into(), timestamp, speculative: false, version: 1 }
    }
}

/// The news that a deadline has come, in its place in the log.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Tick {
    /// A tick has a position, as a command does. A durable state stores it as it would an entry's.
    pub cursor: Cursor,
    /// On the clock of the entries' timestamps.
    pub now: SystemTime,
    /// As in [`Entry::version`].
    pub version: u64,
}

impl Tick {
    /// A tick of version 1, for testing a state machine without a group.
    pub fn new(cursor: Cursor, now: SystemTime) -> Self {
        Self { cursor, now, version: 1 }
    }
}

/// A rise of the group's app version, in its place in the log.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Migration {
    /// A durable state stores it as it would an entry's. The migrations of one rise share it.
    pub cursor: Cursor,
    /// On the clock of the entries' timestamps.
    pub timestamp: SystemTime,
    /// The version that this migration brings the state to.
    pub version: u64,
}

impl Migration {
    /// For testing a state machine without a group.
    pub fn new(cursor: Cursor, timestamp: SystemTime, version: u64) -> Self {
        Self { cursor, timestamp, version }
    }
}

/// Brings a state to [`Migration::version`]. It must be as deterministic as `apply`.
pub type Migrate<S> = fn(&mut S, &Migration) -> io::Result<()>;

/// Returns a state to a checkpoint. It is dropped unused once the checkpoint is no longer needed.
pub type Rollback<S> = Box<dyn FnOnce(&mut S) -> io::Result<()> + Send>;

/// A state that changes only by applying the log.
///
/// All methods but `restore` run on the async runtime and hold up reads, so keep them short. A
/// panic, or an error from any but `snapshot`, stops the replica. If that happens in `apply`,
/// `tick` or a migration, the member's status names the position.
pub trait StateMachine: Sized + Send + 'static {
    /// What [`Replica::execute`](crate::Replica::execute) returns to the command's proposer.
    type Output: Send + 'static;

    /// Applies one command. The new state must follow from the old one and the entry alone: no
    /// clock, no randomness, no order of a hash map. Answer a malformed command; don't panic.
    fn apply(&mut self, entry: &Entry) -> Self::Output;

    /// Freezes the state as it is now. The result is read on another thread while later entries are
    /// applied, so a large state should share its data with it and encode as it is read.
    fn snapshot(&mut self) -> io::Result<impl Read + Send + 'static>;

    /// Replaces the whole state with a snapshot's, or with the empty state. It runs on a thread that
    /// may block. If the snapshot breaks off, return the error: `restore` is called again.
    fn restore(&mut self, snapshot: Option<Snapshot>) -> io::Result<()>;

    /// At most 64 bytes that are equal for equal states. Members compare them, which catches an
    /// `apply` that is not deterministic.
    fn state_hash(&self) -> Option<Vec<u8>> {
        None
    }

    /// For an app with its own durable state: the cursor that it stored, atomically, with that
    /// state. The replica starts after it, and the sidecar keeps the log that follows it.
    fn durable(&self) -> Option<Cursor> {
        None
    }

    /// For an app with its own durable state: where that is, such as its path. A second process on this
    /// member that names the same storage cannot start, since both would apply the log to it.
    fn storage(&self) -> Option<String> {
        None
    }

    /// What is wrong in this process that a person should look at. The group's status shows its first 512
    /// bytes as the problem `AppWarning`, and the member stays ready. It is asked about once a second, and
    /// may differ between members. Each change rewrites the status, so leave out times and counts.
    fn warning(&self) -> Option<String> {
        None
    }

    /// The earliest time at which the state has something to do. It is asked often, so keep it cheap.
    fn next_deadline(&self) -> Option<SystemTime> {
        None
    }

    /// Does all that is due at `tick.now`, which is never before [`next_deadline`](Self::next_deadline). Every
    /// member calls it at the same place in the log, so it must be as deterministic as `apply`.
    fn tick(&mut self, _tick: &Tick) {}

    /// The app's migrations, each with its version, which is from 2 through
    /// [`Options::version`](crate::Options::version). When the group's version reaches or passes that, every
    /// member runs the migration at the same place in the log. The empty state is of version 1, so a new
    /// group runs them all. This is asked once, at the start.
    fn migrations(&self) -> Vec<(u64, Migrate<Self>)> {
        Vec::new()
    }

    /// Called after each batch of entries, if all that was applied is committed: the moment for a
    /// durable app to commit its own transaction.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }

    /// Called before speculative entries are applied. Without a checkpoint, a rollback restores the
    /// last snapshot and replays the log.
    fn checkpoint(&mut self) -> Option<Rollback<Self>> {
        None
    }
}
