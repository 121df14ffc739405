//! What all connections share, and the work that belongs to none of them.

use std::{
    collections::BTreeSet,
    convert::Infallible,
    pin::pin,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use frappe_sdk::{Cursor, Pending, Replica};
use parking_lot::Mutex;
use prost::Message;
use tokio::{
    sync::Notify,
    time::{sleep, timeout},
};

use crate::{
    folder::Folder,
    pins::Pins,
    state::{
        Store,
        catalog::{Catalog, Outcome},
        command::{Action, Command, Stalled},
    },
    turns::Turns,
    warnings::Warnings,
};

/// How often the bounds on old versions are enforced and the placeholders looked after, while the catalog changes and
/// while it does not.
const UPKEEP_WHEN_BUSY: Duration = Duration::from_millis(100);
const UPKEEP_WHEN_IDLE: Duration = Duration::from_secs(1);

/// The pause after a command about a lock has failed.
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// Locks are taken in this order: the replica's state, and then any one of those here.
pub struct Server {
    pub replica: Replica<Store>,
    /// This member, as the commands name it.
    pub member: u64,
    /// The catalog has changed, or a turn may have come.
    pub changed: Arc<Notify>,
    pub turns: Mutex<Turns>,
    pub pins: Mutex<Pins>,
    pub folder: Mutex<Folder>,
    pub warnings: Arc<Warnings>,
    pub old_versions_bytes: u64,
    pub lock_timeout: Duration,
}

impl Server {
    /// Reads this member's catalog as it is. After a restore it waits until the state has caught up again.
    pub async fn look<T>(&self, mut query: impl FnMut(&Catalog) -> T) -> Result<T, frappe_sdk::Error> {
        self.replica
            .read_after(Cursor::default(), |store| store.check().map(|()| query(&store.catalog)))
            .await?
            .map_err(stopped)
    }

    /// Reads a catalog that has every transaction that committed before this call.
    pub async fn read<T>(&self, mut query: impl FnMut(&Catalog) -> T) -> Result<T, frappe_sdk::Error> {
        self.replica.read(|store| store.check().map(|()| query(&store.catalog))).await?.map_err(stopped)
    }

    pub async fn submit(
        &self,
        database: &str,
        action: Action,
    ) -> Result<Pending<Outcome>, frappe_sdk::Error> {
        let command = Command { database: database.into(), member: self.member, action: Some(action) };
        self.replica.submit(command.encode_to_vec()).await
    }

    /// Asks for the locks that this member's connections wait for, and gives back those that other members want.
    pub async fn tend_locks(self: &Arc<Self>) -> Infallible {
        loop {
            let mut changed = pin!(self.changed.notified());
            changed.as_mut().enable();
            let proposals =
                self.look(|catalog| self.turns.lock().advance(&catalog.locks, Instant::now())).await;
            for (database, action) in proposals.unwrap_or_default() {
                let server = self.clone();
                tokio::spawn(async move {
                    if async { server.submit(&database, action).await?.await }.await.is_err() {
                        sleep(RETRY_PAUSE).await;
                    }
                    server.turns.lock().answered(&database);
                    server.changed.notify_waiters();
                });
            }
            let pause = self.turns.lock().needs_clock();
            let _ = timeout(pause.unwrap_or(Duration::MAX), changed).await;
        }
    }

    /// Spares the other members the wait for a member that has stopped.
    pub async fn release_locks(&self) -> Result<(), frappe_sdk::Error> {
        let queued_for = |catalog: &Catalog| {
            let locks =
                catalog.locks.iter().filter(|(_, lock)| lock.members().any(|member| member == self.member));
            locks.map(|(database, _)| database.clone()).collect::<Vec<_>>()
        };
        let mut last = None;
        for database in self.look(queued_for).await? {
            last = Some(self.submit(&database, Action::Release(())).await?);
        }
        match last {
            Some(pending) => pending.await.map(drop),
            None => Ok(()),
        }
    }

    /// Ends only if the state can no longer be trusted.
    pub async fn keep_up(&self) -> Result<Infallible> {
        let (mut known, mut tidied_at, mut unfinished) = (BTreeSet::new(), Instant::now(), Vec::new());
        loop {
            let _ = timeout(UPKEEP_WHEN_IDLE, self.changed.notified()).await;
            sleep(UPKEEP_WHEN_BUSY).await;
            let found = self.look(|catalog| {
                self.pins.lock().enforce_bounds(catalog, self.old_versions_bytes);
                (self.survey(catalog), self.find_stalled(catalog, &mut unfinished))
            });
            let (names, stalled) = match found.await {
                // A large snapshot is being loaded.
                Err(frappe_sdk::Error::Timeout) => continue,
                found => found?,
            };
            for (database, stalled) in stalled {
                // If this fails, it is proposed again after as long.
                drop(self.submit(&database, Action::Drop(stalled)).await);
            }
            if names != known || tidied_at.elapsed() >= UPKEEP_WHEN_IDLE {
                (known, tidied_at) = (names, Instant::now());
                self.tend_folder(&known);
            }
        }
    }

    /// The unfinished transactions that have come no further for the lock's timeout. `seen` is kept between calls.
    fn find_stalled(&self, catalog: &Catalog, seen: &mut Vec<(Stalled, Instant)>) -> Vec<(String, Stalled)> {
        let (before, mut stalled) = (std::mem::take(seen), Vec::new());
        for (database, unfinished) in &catalog.unfinished {
            let progress = unfinished.progress();
            let since =
                before.iter().find(|(other, _)| *other == progress).map_or_else(Instant::now, |seen| seen.1);
            match since.elapsed() >= self.lock_timeout {
                true => stalled.push((database.clone(), progress)),
                false => seen.push((progress, since)),
            }
        }
        stalled
    }

    /// Returns the names of the databases, and notes whether any is in use. One that was only imported is not.
    pub fn survey(&self, catalog: &Catalog) -> BTreeSet<String> {
        if catalog.databases.values().any(|database| database.version.id != database.replaced_by) {
            self.warnings.note_use();
        }
        catalog.list().map(|(name, _)| name.into()).collect()
    }

    pub fn tend_folder(&self, databases: &BTreeSet<String>) {
        let mut folder = self.folder.lock();
        folder.take_looks().iter().for_each(|name| self.warnings.note_look(name, Instant::now()));
        self.warnings.set_plain_file(folder.tidy(databases));
    }
}

fn stopped(cause: std::io::Error) -> frappe_sdk::Error {
    frappe_sdk::Error::Stopped(cause.to_string())
}
