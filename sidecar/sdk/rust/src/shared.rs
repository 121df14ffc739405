//! What the replica's tasks and its handles share.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, SetOnce};

use crate::{
    Error, StateMachine,
    barrier::Barriers,
    commands::Commands,
    machine::Machine,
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
    /// The app's version, for the status's `lowest_app_version`. The default is 1.
    pub version: u64,
    /// Apply speculative entries too, and roll them back if their branch dies.
    pub speculative: bool,
    /// The replica's session expires after this many seconds without a command, and is replaced well
    /// before that. An app that ends without [`close`](crate::Replica::close) leaves one behind for as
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
            speculative: false,
            session_idle_seconds: 600,
            timeout: Duration::from_secs(30),
            hash_every: 1024,
        }
    }
}

/// `machine` is locked before `commands`, never after.
pub(crate) struct Shared<S: StateMachine> {
    pub options: Options,
    pub client: Client,
    pub proposer: [u8; 8],
    pub machine: Mutex<Machine<S>>,
    pub commands: Mutex<Commands<S::Output>>,
    /// The machine has changed, or the replica has stopped.
    pub changed: Notify,
    pub submitted: Notify,
    pub report_due: Notify,
    pub barriers: Barriers,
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
        let mut proposer = [0; 8];
        getrandom::fill(&mut proposer).map_err(|error| Error::Stopped(format!("no randomness: {error}")))?;
        Ok(Self {
            client: sidecar::client(&options.endpoint)?,
            proposer,
            machine: Mutex::new(Machine::new(state, options.hash_every)),
            commands: Mutex::new(Commands::new(proposer)),
            changed: Notify::new(),
            submitted: Notify::new(),
            report_due: Notify::new(),
            barriers: Barriers::new(),
            room: Arc::new(Semaphore::new(MAX_PENDING_BYTES)),
            stopped: SetOnce::new(),
            options,
        })
    }

    pub fn stop(&self, error: Error) {
        drop(self.stopped.set(error.clone()));
        self.commands.lock().stop(&error);
        self.changed.notify_waiters();
    }

    pub fn running(&self) -> Result<(), Error> {
        self.stopped.get().cloned().map_or(Ok(()), Err)
    }

    /// Lets `act` call the app's methods. If it fails or panics, the replica stops before the machine
    /// is unlocked, so that nobody reads or hashes what a failed `apply` left behind.
    pub fn call_app<T>(&self, act: impl FnOnce(&mut Machine<S>) -> Result<T, Error>) -> Result<T, Error> {
        let mut machine = self.machine.lock();
        self.running()?;
        catch_unwind(AssertUnwindSafe(|| act(&mut machine)))
            .unwrap_or_else(|_| Err(Error::Stopped("the app panicked".into())))
            .inspect_err(|error| self.stop(error.clone()))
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

#[cfg(test)]
mod tests {
    use std::io::{self, Read};

    use super::*;
    use crate::{Cursor, Entry, Snapshot, report};

    /// Whether its own storage has failed.
    struct Faulty(bool);

    impl StateMachine for Faulty {
        type Output = ();
        fn apply(&mut self, _: &Entry) {}
        fn snapshot(&mut self) -> io::Result<impl Read + Send + 'static> {
            Ok(io::empty())
        }
        fn restore(&mut self, _: Option<Snapshot>) -> io::Result<()> {
            Ok(())
        }
        fn durable(&self) -> Option<Cursor> {
            assert!(!self.0, "the app's storage has failed");
            None
        }
    }

    #[tokio::test]
    async fn a_panic_while_reporting_stops_the_replica_and_the_app_is_not_called_again() {
        let options = Options { endpoint: "unix:nowhere".into(), ..Options::default() };
        let shared = Arc::new(Shared::new(Faulty(false), options).unwrap());
        shared.machine.lock().state = Some(Faulty(true));
        shared.report_due.notify_one();
        report::run(shared.clone()).await;
        let stopped = Err(Error::Stopped("the app panicked".into()));
        assert_eq!(shared.until(|_| Some(())).await, stopped);
        assert_eq!(shared.call_app(|_| Ok(())), stopped);
    }
}
