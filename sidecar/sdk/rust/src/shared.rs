//! What the replica's tasks and its handles share.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, SetOnce};

use crate::{
    Error, StateMachine,
    machine::Machine,
    requests::Requests,
    sidecar::{self, Client},
};

/// How much may be submitted and unfinished. Beyond it, submitting waits.
const MAX_PENDING_BYTES: usize = 16 << 20;

/// The sidecar's limit.
const MAX_SESSION_IDLE_SECONDS: u32 = 86_400;

/// Start from [`Options::default`] and set what differs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The sidecar's HOST:PORT or unix:PATH. The default is `FRAPPE_ENDPOINT`, or 127.0.0.1:7070.
    pub endpoint: String,
    /// The app's version: the highest that it can apply. Raise it with each change to what a command, a
    /// tick or a snapshot means. An app that is older than the group cannot start. The default is 1.
    pub version: u64,
    /// The lowest version that the app can still apply, at most `version`. The app cannot start if it would
    /// need an entry of an earlier one. The default is 1.
    pub oldest_version: u64,
    /// Apply speculative entries too, and roll them back if their branch dies.
    pub speculative: bool,
    /// The replica's session expires after this many seconds without a command, and the next command then
    /// opens another. An app that ends without [`close`](crate::Replica::close) leaves one behind for as
    /// long, and a group has room for 4,096. The default is 600; it must be from 1 to 86,400.
    pub session_idle_seconds: u32,
    /// How long a call waits for the sidecar and a quorum. The default is 30 seconds.
    pub timeout: Duration,
    /// The state is hashed at each multiple of this position, and when the log is at rest. Use the
    /// same number on every member. The default is 1024; 0 means only at rest.
    pub hash_every: u64,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            endpoint: std::env::var("FRAPPE_ENDPOINT").unwrap_or_else(|_| "127.0.0.1:7070".into()),
            version: 1,
            oldest_version: 1,
            speculative: false,
            session_idle_seconds: 600,
            timeout: Duration::from_secs(30),
            hash_every: 1024,
        }
    }
}

/// `machine` is locked before `requests`, never after.
pub(crate) struct Shared<S: StateMachine> {
    pub options: Options,
    pub client: Client,
    pub client_id: Bytes,
    /// The start of the clock on which leases run.
    pub started: Instant,
    pub machine: Mutex<Machine<S>>,
    pub requests: Mutex<Requests<S::Output>>,
    /// The machine has changed, or the replica has stopped.
    pub changed: Notify,
    pub has_requests: Notify,
    pub room: Arc<Semaphore>,
    pub stopped: SetOnce<Error>,
}

impl<S: StateMachine> Shared<S> {
    pub fn new(state: S, options: Options) -> Result<Self, Error> {
        let idle_seconds = options.session_idle_seconds;
        if !(1..=MAX_SESSION_IDLE_SECONDS).contains(&idle_seconds) {
            return Err(Error::Stopped(format!(
                "session_idle_seconds must be from 1 to {MAX_SESSION_IDLE_SECONDS}, not {idle_seconds}"
            )));
        }
        // To the sidecar, 0 means 1.
        let (oldest, version) = (options.oldest_version, options.version.max(1));
        if oldest > version {
            return Err(Error::Stopped(format!(
                "oldest_version must not be above the app's version, which is {version}, but it is {oldest}"
            )));
        }
        let mut client_id = vec![0; 16];
        getrandom::fill(&mut client_id).map_err(|error| Error::Stopped(format!("no randomness: {error}")))?;
        Ok(Self {
            client: sidecar::client(&options.endpoint)?,
            client_id: client_id.into(),
            started: Instant::now(),
            machine: Mutex::new(Machine::new(state, version)?),
            requests: Mutex::new(Requests::new()),
            changed: Notify::new(),
            has_requests: Notify::new(),
            room: Arc::new(Semaphore::new(MAX_PENDING_BYTES)),
            stopped: SetOnce::new(),
            options,
        })
    }

    pub fn stop(&self, error: Error) {
        drop(self.stopped.set(error.clone()));
        self.requests.lock().stop(&error);
        self.changed.notify_waiters();
    }

    /// Changes what the app asks of its sidecar, and has that sent.
    pub fn ask<T>(&self, change: impl FnOnce(&mut Requests<S::Output>) -> T) -> T {
        let result = change(&mut self.requests.lock());
        self.has_requests.notify_one();
        result
    }

    pub fn running(&self) -> Result<(), Error> {
        self.stopped.get().cloned().map_or(Ok(()), Err)
    }

    pub fn takes_more(&self, requests: &Requests<S::Output>) -> Result<(), Error> {
        self.running()?;
        if requests.is_closing { Err(Error::closed()) } else { Ok(()) }
    }

    /// Lets `act` call the app's methods. If it fails or panics, the replica stops before the machine
    /// is unlocked, so that nobody reads or hashes what the failure left behind. The exception is a crash
    /// that the sidecar must hear of first: there the machine has put the state out of reach.
    pub fn call_app<T>(&self, act: impl FnOnce(&mut Machine<S>) -> Result<T, Error>) -> Result<T, Error> {
        let mut machine = self.machine.lock();
        self.running()?;
        catch_unwind(AssertUnwindSafe(|| act(&mut machine)))
            .unwrap_or_else(|_| {
                Err(Error::Stopped(format!("the app panicked at position {}", machine.applied.position)))
            })
            .inspect_err(|error| {
                if machine.crash.is_none() {
                    self.stop(error.clone());
                }
            })
    }

    /// Waits until `check` finds something in the machine.
    pub async fn until<T>(&self, mut check: impl FnMut(&Machine<S>) -> Option<T>) -> Result<T, Error> {
        loop {
            let changed = self.changed.notified();
            {
                let machine = self.machine.lock();
                self.running()?;
                if let Some(found) = check(&machine) {
                    return Ok(found);
                }
            }
            changed.await;
        }
    }
}
