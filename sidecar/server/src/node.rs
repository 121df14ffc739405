//! An active member: the replica, and all that waits on it.

use std::{
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use frappe_api::v1::{self, Failure, Outcome, Reason};
use frappe_core::{Cursor, Micros, Replica, Ticket};
use frappe_store::{Archive, Recovered, Wal};
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, watch};
use tokio_util::sync::CancellationToken;

use crate::{
    app::App,
    disk::blocking,
    feed::Feed,
    links::Links,
    proposals::Proposals,
    propose::{MAX_STREAMS, MAX_WAITING_BYTES},
    sidecar::Sidecar,
    snapshots::MAX_SNAPSHOT_CALLS,
    subscribe::{MAX_REPLAYS, MAX_SUBSCRIBERS},
};

/// A member that has not run for this long may have been given up, and left behind by a recovery.
const FREEZE: Micros = 1_000_000;

/// Microseconds since 1970.
pub fn wall_clock() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64
}

pub struct Node {
    pub sidecar: Arc<Sidecar>,
    pub epoch: u64,
    /// The group's first epoch.
    pub lineage: u64,
    pub archive: Arc<Archive>,
    /// Cancelled when the process stops, or the member is found damaged or leaves its epoch.
    pub stopped: CancellationToken,
    /// Wakes the turn loop.
    pub wake: Notify,
    /// Wakes subscribers.
    pub news: watch::Sender<()>,
    /// The reads with tickets below the first may be served at the second.
    pub reads_ready: watch::Sender<(Ticket, Cursor)>,
    pub waiting_bytes: Arc<Semaphore>,
    pub streams: Arc<Semaphore>,
    pub subscribers: Arc<Semaphore>,
    pub replays: Arc<Semaphore>,
    pub snapshot_calls: Arc<Semaphore>,
    started: Instant,
    state: Mutex<State>,
}

/// A member takes no turn until it has looked for a later epoch since it started or last thawed.
#[derive(Clone, Copy, PartialEq)]
pub enum Vetting {
    Due,
    UnderWay,
    Done,
}

pub struct State {
    pub replica: Replica,
    pub proposals: Proposals,
    pub feed: Feed,
    pub links: Links,
    pub app: App,
    /// How many callers want the speculative view.
    pub speculators: usize,
    pub vetting: Vetting,
    awake_at: Micros,
    pub stopping: bool,
    /// The disk is nearly full.
    pub disk_low: bool,
    /// A write has failed for lack of space, and is being retried.
    pub disk_full: bool,
}

/// Keeps the speculative view up to date while it lives.
pub struct Speculator(Arc<Node>);

impl Drop for Speculator {
    fn drop(&mut self) {
        self.0.input(|state| {
            state.speculators -= 1;
            state.replica.want_speculation(state.speculators > 0);
        });
    }
}

impl Node {
    pub fn new(sidecar: Arc<Sidecar>, recovered: Recovered) -> (Arc<Self>, Wal) {
        let Recovered { boot, wal, archive } = recovered;
        let (epoch, committed) = (boot.state.ledger.epoch, boot.state.ledger.cursor);
        let (config, lineage) = (sidecar.options.replica_config(), boot.state.birth.lineage());
        let state = State {
            feed: Feed::new(committed, config.recent_bytes),
            replica: Replica::new(boot, config, 0),
            proposals: Proposals::default(),
            links: Links::default(),
            app: App::default(),
            speculators: 0,
            vetting: Vetting::Due,
            awake_at: 0,
            stopping: false,
            disk_low: false,
            disk_full: false,
        };
        let node = Self {
            stopped: sidecar.stopped.child_token(),
            wake: Notify::new(),
            news: watch::Sender::new(()),
            reads_ready: watch::Sender::new((0, committed)),
            waiting_bytes: Arc::new(Semaphore::new(MAX_WAITING_BYTES)),
            streams: Arc::new(Semaphore::new(MAX_STREAMS)),
            replays: Arc::new(Semaphore::new(MAX_REPLAYS)),
            subscribers: Arc::new(Semaphore::new(MAX_SUBSCRIBERS)),
            snapshot_calls: Arc::new(Semaphore::new(MAX_SNAPSHOT_CALLS)),
            started: Instant::now(),
            state: Mutex::new(state),
            sidecar,
            epoch,
            lineage,
            archive,
        };
        (Arc::new(node), wal)
    }

    pub fn now(&self) -> Micros {
        self.started.elapsed().as_micros() as Micros
    }

    /// Never held across an await or a call to the disk.
    pub fn lock(&self) -> MutexGuard<'_, State> {
        let mut state = self.state.lock();
        let now = self.now();
        if now - std::mem::replace(&mut state.awake_at, now) >= FREEZE {
            state.vetting = Vetting::Due;
        }
        state.replica.set_time(now, wall_clock());
        state
    }

    /// Changes the state, and has a turn follow.
    pub fn input<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let result = change(&mut self.lock());
        self.wake.notify_one();
        result
    }

    /// Runs a task for as long as the member is active.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.stopped.clone().run_until_cancelled_owned(task));
    }

    pub fn cursor(&self, cursor: Cursor) -> v1::Cursor {
        v1::Cursor { epoch: self.epoch, position: cursor.position, branch: cursor.line }
    }

    /// `None` for a cursor of another epoch.
    pub fn own_cursor(&self, cursor: v1::Cursor) -> Option<Cursor> {
        [0, self.epoch]
            .contains(&cursor.epoch)
            .then_some(Cursor { position: cursor.position, line: cursor.branch })
    }

    pub fn speculate(self: &Arc<Self>) -> Speculator {
        self.input(|state| {
            state.speculators += 1;
            state.replica.want_speculation(true);
        });
        Speculator(self.clone())
    }

    /// Bounds a wait for the group. `outcome` is what a failure means for the caller's command.
    pub async fn in_time<T>(&self, outcome: Outcome, wait: impl Future<Output = T>) -> Result<T, Failure> {
        let timeout = self.sidecar.request_timeout();
        match tokio::time::timeout(timeout, self.stopped.run_until_cancelled(wait)).await {
            Ok(Some(value)) => Ok(value),
            Ok(None) => Err(self.sidecar.why_unavailable(outcome)),
            Err(_) => {
                let maybe = if outcome == Outcome::Unknown { "; the command may still commit" } else { "" };
                let message =
                    format!("no answer in {timeout:?}: this member lags, or reaches no quorum{maybe}");
                Err(Failure::new(Reason::Unavailable, outcome, message))
            }
        }
    }

    /// A cursor at or after all that was committed before the call.
    pub async fn barrier(&self) -> Result<Cursor, Failure> {
        let (ticket, mut ready) = (self.input(|state| state.replica.read()), self.reads_ready.subscribe());
        let wait = async { ready.wait_for(|(before, _)| ticket < *before).await.map(|ready| ready.1) };
        Ok(self.in_time(Outcome::NotCommitted, wait).await?.expect("the node outlives its callers"))
    }

    /// Succeeds once this member's trunk reaches `position`, and fails if the group's does not.
    pub async fn reach(&self, position: u64) -> Result<(), Failure> {
        if position <= self.lock().feed.committed.position {
            return Ok(());
        }
        let end = self.barrier().await?.position;
        if position > end {
            let message = format!("the cursor is at position {position}, but the log ends at {end}");
            return Err(Failure::refused(Reason::BadCursor, message));
        }
        Ok(())
    }

    /// Waits until what is on the trunk now can be read from the disk.
    pub async fn trunk_synced(&self) {
        let slot = self.lock().replica.state().ledger.slot;
        while self.lock().replica.durable_slot() < slot {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }

    /// Runs a call that blocks on the disk. Any damage that it finds stops the member.
    pub async fn with_archive<T: Send + 'static>(
        &self,
        call: impl FnOnce(&Arc<Archive>) -> frappe_store::Result<T> + Send + 'static,
    ) -> frappe_store::Result<T> {
        let archive = self.archive.clone();
        blocking(move || call(&archive))
            .await
            .inspect_err(|error| self.sidecar.note_damage(&self.archive, error))
    }

    /// Gives the lead away, lets the proposals in hand commit, and syncs the trunk.
    pub async fn wind_down(&self) {
        self.input(|state| {
            state.stopping = true;
            state.publish_health(self);
        });
        // Members that are all stopping at once must first hear that of each other.
        let busy = |state: &State| {
            state.replica.is_handing_over()
                || (state.replica.waiting_bytes() > 0 && state.replica.leader().is_some())
        };
        while busy(&self.lock()) {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        self.trunk_synced().await;
    }
}

/// One of a limited number of places, or a refusal that says `full`.
pub fn take_seat(
    seats: &Arc<Semaphore>,
    full: impl FnOnce() -> String,
) -> Result<OwnedSemaphorePermit, Failure> {
    seats.clone().try_acquire_owned().map_err(|_| Failure::refused(Reason::Overloaded, full()))
}
