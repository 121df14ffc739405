//! The state machine: a [`Catalog`] of databases, kept on disk. It knows nothing of connections.
//!
//! `command` defines what is in the log, and `catalog` and `lock` apply it. `table` maps blocks to the slots of
//! `pages`. `format` writes a catalog down, for the SDK's snapshots and for `checkpoints`.

pub mod catalog;
mod checkpoints;
pub mod command;
mod format;
pub mod lock;
mod mutants;
pub mod pages;
pub mod table;
#[cfg(test)]
mod tests;

use std::{
    fs::{self, File},
    io::{self, Read},
    path::Path,
    sync::{Arc, OnceLock},
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use frappe_sdk::{Cursor, Entry, Snapshot, StateMachine};
use tokio::sync::Notify;

use self::{
    catalog::{Catalog, Outcome},
    checkpoints::Checkpoints,
    format::Form,
};
use crate::warnings::Warnings;

/// A checkpoint follows once this much of the log has been applied, or after this long. That bounds a restart's work.
const CHECKPOINT_BYTES: usize = 64 << 20;
const CHECKPOINT_PERIOD: Duration = Duration::from_secs(10);

pub struct Store {
    pub catalog: Catalog,
    cursor: Cursor,
    checkpoints: Arc<Checkpoints>,
    checkpointer: Option<JoinHandle<()>>,
    /// When the last checkpoint began, and how much of the log has been applied since.
    since_checkpoint: (Instant, usize),
    /// A fault of the disk. `apply` cannot fail, so it does nothing from then on, and `flush` stops the replica.
    failure: Arc<OnceLock<String>>,
    changed: Arc<Notify>,
    warnings: Arc<Warnings>,
    _lock: File,
}

impl Store {
    /// `changed` is notified after each change of the catalog.
    pub fn open(folder: &Path, changed: Arc<Notify>, warnings: Arc<Warnings>) -> Result<Self> {
        let cannot_use = || format!("cannot use {}", folder.display());
        let lock = fs::create_dir_all(folder).and_then(|()| File::open(folder)).with_context(cannot_use)?;
        lock.try_lock().with_context(|| format!("another `frappe sqlite` is using {}", folder.display()))?;
        let checkpoints = Checkpoints::new(folder.into());
        let loaded = checkpoints.load().unwrap_or_else(|error| {
            tracing::warn!("the state is built anew from the snapshot and the log, because its checkpoint is of no use: {error}");
            None
        });
        let (cursor, catalog) = match loaded {
            Some(loaded) => loaded,
            None => (Cursor::default(), checkpoints.begin_anew().with_context(cannot_use)?),
        };
        tracing::info!("resuming after position {}", cursor.position);
        Ok(Self {
            catalog,
            cursor,
            checkpoints: Arc::new(checkpoints),
            checkpointer: None,
            since_checkpoint: (Instant::now(), 0),
            failure: Arc::default(),
            changed,
            warnings,
            _lock: lock,
        })
    }

    pub fn cursor(&self) -> Cursor {
        self.cursor
    }

    /// Fails if the state can no longer be trusted. The process must then exit. If a block is damaged, the next one
    /// starts from the sidecar's snapshot and log, which the sidecar keeps whole.
    pub fn check(&self) -> io::Result<()> {
        if let Some(damage) = self.catalog.pages.damage() {
            self.checkpoints.discard()?;
            return Err(io::Error::other(format!("{damage}; the next start builds the state anew")));
        }
        self.failure.get().map_or(Ok(()), |failure| Err(io::Error::other(failure.clone())))
    }

    /// Returns the work of a checkpoint of the state as it is now.
    pub fn checkpoint_work(&self) -> impl FnOnce() + Send + use<> {
        let (checkpoints, failure, cursor) = (self.checkpoints.clone(), self.failure.clone(), self.cursor);
        let catalog = self.check().is_ok().then(|| self.catalog.clone());
        move || {
            if let Some(Err(error)) = catalog.map(|catalog| checkpoints.save(cursor, catalog)) {
                failure.get_or_init(|| format!("cannot write a checkpoint: {error}"));
            }
        }
    }

    fn begin_checkpoint(&mut self) -> io::Result<()> {
        self.since_checkpoint = (Instant::now(), 0);
        self.checkpointer = Some(thread::Builder::new().spawn(self.checkpoint_work())?);
        Ok(())
    }
}

impl StateMachine for Store {
    type Output = Outcome;

    fn apply(&mut self, entry: &Entry) -> Outcome {
        if self.failure.get().is_some() {
            return Outcome::Other;
        }
        (self.cursor, self.since_checkpoint.1) =
            (entry.cursor, self.since_checkpoint.1 + entry.command.len());
        let outcome = self.catalog.apply(entry.command.clone(), entry.cursor.position);
        self.changed.notify_waiters();
        outcome.unwrap_or_else(|error| {
            self.failure.get_or_init(|| format!("cannot apply position {}: {error}", entry.cursor.position));
            Outcome::Other
        })
    }

    fn flush(&mut self) -> io::Result<()> {
        self.check()?;
        let (began, bytes) = self.since_checkpoint;
        let is_due = bytes >= CHECKPOINT_BYTES || (bytes > 0 && began.elapsed() >= CHECKPOINT_PERIOD);
        if is_due && self.checkpointer.as_ref().is_none_or(JoinHandle::is_finished) {
            self.begin_checkpoint()?;
        }
        Ok(())
    }

    fn snapshot(&mut self) -> io::Result<impl Read + Send + 'static> {
        self.check()?;
        // The sidecar clips its log no further than the last checkpoint.
        self.begin_checkpoint()?;
        Ok(format::encode(&self.catalog, Form::Blocks))
    }

    fn restore(&mut self, snapshot: Option<Snapshot>) -> io::Result<()> {
        (self.cursor, self.catalog) = (Cursor::default(), self.checkpoints.begin_anew()?);
        if let Some(mut snapshot) = snapshot {
            let catalog = format::decode(&mut snapshot, Form::Blocks, self.catalog.pages.clone());
            self.catalog =
                catalog.map_err(|error| io::Error::other(format!("cannot load the snapshot: {error}")))?;
            self.cursor = snapshot.cursor();
            self.checkpoints.save(self.cursor, self.catalog.clone())?;
        }
        self.changed.notify_waiters();
        Ok(())
    }

    fn state_hash(&self) -> Option<Vec<u8>> {
        self.failure.get().is_none().then(|| self.catalog.hash().to_le_bytes().into())
    }

    fn durable(&self) -> Option<Cursor> {
        Some(self.checkpoints.durable())
    }

    fn storage(&self) -> Option<String> {
        Some(self.checkpoints.folder.display().to_string())
    }

    fn warning(&self) -> Option<String> {
        self.warnings.current(Instant::now())
    }
}
