//! What the app calls.

use std::{
    ops::RangeInclusive,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::{Duration, Instant},
};

use bytes::Bytes;
use frappe_api::v1::StatusRequest;
use tokio::{
    sync::{oneshot, watch},
    task::JoinSet,
    time::{sleep, timeout},
};

use crate::{
    Cursor, Error, Failure, Lease, MAX_COMMAND_BYTES, Options, Reason, StateMachine, Status,
    lease::Grant,
    machine::Machine,
    requests::{OVERHEAD_BYTES, Submitted},
    shared::Shared,
    stream,
};

/// One sweep for all commands' timeouts is cheaper than a timer for each.
const SWEEP_INTERVAL: Duration = Duration::from_millis(500);
/// Closing only tidies up, so it must not hold up an app that is stopping.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);
const LEASE_NAME_BYTES: RangeInclusive<usize> = 1..=128;
const LEASE_DURATIONS: RangeInclusive<Duration> = Duration::from_secs(1)..=Duration::from_secs(3600);
const MAX_LEASES: usize = 256;

/// This member's copy of the state. Clones share it; it stops when the last is dropped, or at
/// [`close`](Self::close).
pub struct Replica<S: StateMachine> {
    shared: Arc<Shared<S>>,
    _tasks: Arc<JoinSet<()>>,
}

impl<S: StateMachine> Clone for Replica<S> {
    fn clone(&self) -> Self {
        Self { shared: self.shared.clone(), _tasks: self._tasks.clone() }
    }
}

impl<S: StateMachine> Replica<S> {
    /// Starts following the log, and returns once the state has caught up with it, however long the
    /// sidecar and a quorum take. `state` must be empty, or else know its [`durable`] cursor.
    ///
    /// [`durable`]: StateMachine::durable
    pub async fn start(state: S) -> Result<Self, Error> {
        Self::start_with(state, Options::default()).await
    }

    /// [`start`](Self::start), with options. Under [`Options::speculative`] it also returns while the old
    /// voters are down, once the state has caught up with the branch that orders commands meanwhile.
    pub async fn start_with(state: S, options: Options) -> Result<Self, Error> {
        let shared = Arc::new(Shared::new(state, options)?);
        let mut tasks = JoinSet::new();
        tasks.spawn(stream::run(shared.clone()));
        let swept = shared.clone();
        tasks.spawn(async move {
            loop {
                sleep(SWEEP_INTERVAL).await;
                swept.requests.lock().expire(Instant::now(), swept.options.timeout);
            }
        });
        shared.until(|machine| machine.is_ready.then_some(())).await?;
        Ok(Self { shared, _tasks: Arc::new(tasks) })
    }

    /// Commits a command, once, and returns what this member's `apply` made of it. Dropping the
    /// future does not withdraw the command.
    pub async fn execute(&self, command: impl Into<Bytes>) -> Result<S::Output, Error> {
        self.submit(command).await?.await
    }

    /// The first half of [`execute`](Self::execute), for pipelining: it waits only for room in the
    /// queue. Commands are applied in the order in which they were submitted.
    pub async fn submit(&self, command: impl Into<Bytes>) -> Result<Pending<S::Output>, Error> {
        self.enqueue(command.into(), false).await
    }

    /// Like [`submit`](Self::submit), but under [`Options::speculative`] the result may be that of a
    /// speculative entry. If its branch dies, the command is applied again, perhaps with another
    /// result, which nobody is told; or never, if this process dies too or its session is lost.
    pub async fn submit_speculative(&self, command: impl Into<Bytes>) -> Result<Pending<S::Output>, Error> {
        self.enqueue(command.into(), true).await
    }

    async fn enqueue(&self, command: Bytes, is_impatient: bool) -> Result<Pending<S::Output>, Error> {
        let shared = &self.shared;
        let refused = |reason, message| Error::Failed(Failure::refused(reason, message));
        if command.len() > MAX_COMMAND_BYTES {
            let message = format!("a command may have {MAX_COMMAND_BYTES} bytes, not {}", command.len());
            return Err(refused(Reason::TooLarge, message));
        }
        let bytes = (command.len() + OVERHEAD_BYTES) as u32;
        let room = match shared.room.clone().try_acquire_many_owned(bytes) {
            Ok(room) => room,
            Err(_) => {
                match timeout(shared.options.timeout, shared.room.clone().acquire_many_owned(bytes)).await {
                    Ok(Ok(room)) => room,
                    _ => {
                        return Err(refused(
                            Reason::Overloaded,
                            "too many commands are waiting to commit".into(),
                        ));
                    }
                }
            }
        };
        let (caller, pending) = oneshot::channel();
        let (command, caller, at) = (Some(command), Some(caller), Instant::now());
        shared.ask(|requests| {
            shared.takes_more(requests)?;
            requests.submit(Submitted { command, caller, is_impatient, result: None, at, _room: room });
            Ok(Pending(pending))
        })
    }

    /// Reads a committed state that includes every command committed before this call.
    pub async fn read<T>(&self, query: impl FnMut(&S) -> T) -> Result<T, Error> {
        let number = self.shared.ask(|requests| requests.read());
        self.read_once(|machine| machine.reads_ready >= number && machine.is_settled(), query).await
    }

    /// Reads this member's state as it is, with no quorum. It may be stale or speculative.
    pub async fn read_local<T>(&self, query: impl FnMut(&S) -> T) -> Result<T, Error> {
        self.read_once(|_| true, query).await
    }

    /// How far this member's state has been committed. After [`execute`](Self::execute) that includes the command.
    pub fn cursor(&self) -> Cursor {
        self.shared.machine.lock().furthest_committed()
    }

    /// Like [`read_local`](Self::read_local), once the state has reached a [`cursor`](Self::cursor) of any
    /// member. So a client that brings the cursor of its last write reads that write, with no quorum.
    pub async fn read_after<T>(&self, cursor: Cursor, query: impl FnMut(&S) -> T) -> Result<T, Error> {
        let place = |cursor: Cursor| (cursor.epoch, cursor.position);
        self.read_once(|machine| machine.is_ready && place(machine.committed) >= place(cursor), query).await
    }

    async fn read_once<T>(
        &self,
        may_read: impl Fn(&Machine<S>) -> bool,
        mut query: impl FnMut(&S) -> T,
    ) -> Result<T, Error> {
        let read =
            self.shared.until(|machine| machine.state.as_ref().filter(|_| may_read(machine)).map(&mut query));
        timeout(self.shared.options.timeout, read).await.map_err(|_| Error::Timeout)?
    }

    /// Waits until no other task in the group holds the lease of this name, and runs `task` under it. The lease is
    /// renewed until the task ends, and then goes to the next that waits. If this member falls silent, the others
    /// wait for `duration`, which is from a second to an hour. Before that has passed, the task is dropped and
    /// this returns [`Error::LeaseLost`].
    pub async fn lease<F: Future>(
        &self,
        name: &str,
        duration: Duration,
        task: impl FnOnce(Lease) -> F,
    ) -> Result<F::Output, Error> {
        let invalid = |message| Error::Failed(Failure::refused(Reason::InvalidRequest, message));
        if !LEASE_NAME_BYTES.contains(&name.len()) || !LEASE_DURATIONS.contains(&duration) {
            return Err(invalid(
                "a lease needs a name of 1 to 128 bytes, and a duration from a second to an hour",
            ));
        }
        let (sender, mut grants) = watch::channel(Grant::Awaited);
        let id = self.shared.ask(|requests| {
            self.shared.takes_more(requests)?;
            if requests.claims.len() >= MAX_LEASES {
                return Err(invalid("a replica can hold or wait for 256 leases at once"));
            }
            Ok(requests.claim(name, duration.as_millis() as u32, sender))
        })?;
        let _claim = Claimed { shared: &self.shared, id };
        let lost = || self.shared.takes_more(&self.shared.requests.lock()).err().unwrap_or(Error::LeaseLost);
        let first = grants.wait_for(|grant| *grant != Grant::Awaited).await.map(|grant| *grant);
        let Ok(Grant::Held { token, .. }) = first else { return Err(lost()) };
        let lease = Lease { token, grants };
        tokio::select! {
            biased;
            () = lease.lost() => Err(lost()),
            output = async { task(lease.clone()).await } => Ok(output),
        }
    }

    /// For a readiness probe: false while the state is being replaced and catches up again.
    pub fn is_ready(&self) -> bool {
        self.shared.running().is_ok() && self.shared.machine.lock().is_ready
    }

    /// The group as the sidecar sees it.
    pub async fn status(&self) -> Result<Status, Error> {
        let mut client = self.shared.client.clone();
        let status = timeout(self.shared.options.timeout, client.status(StatusRequest {})).await;
        Ok(status.map_err(|_| Error::Timeout)??.into_inner())
    }

    /// Stops the replica and all its clones, and gives its leases and its session back to the group, which takes
    /// at most a second. After a drop they are left to expire instead.
    pub async fn close(&self) {
        let shared = &self.shared;
        shared.ask(|requests| {
            requests.is_closing = true;
            requests.lose_leases();
        });
        let detach = async {
            // A lease must not go to another member while its task still runs here.
            shared.until(|_| shared.requests.lock().claims.is_empty().then_some(())).await?;
            shared.ask(|requests| requests.next.detach = true);
            Err::<(), _>(self.stopped().await)
        };
        drop(timeout(CLOSE_TIMEOUT, detach).await);
        shared.stop(Error::closed());
    }

    /// Waits until the replica cannot go on, and says why. A sidecar that is away is no such case.
    pub async fn stopped(&self) -> Error {
        self.shared.stopped.wait().await.clone()
    }
}

/// Releases a claim when its task ends, however it does.
struct Claimed<'a, S: StateMachine> {
    shared: &'a Shared<S>,
    id: u64,
}

impl<S: StateMachine> Drop for Claimed<'_, S> {
    fn drop(&mut self) {
        self.shared.ask(|requests| requests.release(self.id));
        self.shared.changed.notify_waiters();
    }
}

/// The result of a submitted command.
#[must_use = "the command is submitted either way, but its error would go unseen"]
pub struct Pending<O>(oneshot::Receiver<Result<O, Error>>);

impl<O> Future for Pending<O> {
    type Output = Result<O, Error>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let dropped = |_| Err(Error::Stopped("it was dropped".into()));
        Pin::new(&mut self.0).poll(context).map(|received| received.unwrap_or_else(dropped))
    }
}
