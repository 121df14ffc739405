//! What the app calls.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Instant,
};

use bytes::Bytes;
use frappe_api::v1::StatusRequest;
use tokio::{sync::oneshot, task::JoinSet, time::timeout};

use crate::{
    Error, Failure, MAX_COMMAND_BYTES, Options, Reason, StateMachine, Status,
    commands::{OVERHEAD_BYTES, Waiter},
    follow,
    machine::{Machine, reaches},
    propose, report,
    shared::Shared,
};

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
        tasks.spawn(follow::run(shared.clone()));
        tasks.spawn(propose::run(shared.clone()));
        tasks.spawn(report::run(shared.clone()));
        tasks.spawn(report::sweep(shared.clone()));
        let readers = shared.clone();
        tasks.spawn(async move { readers.barriers.run(readers.client.clone()).await });
        shared.until(|machine| machine.ready.then_some(())).await?;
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

    async fn enqueue(&self, command: Bytes, early: bool) -> Result<Pending<S::Output>, Error> {
        let shared = &self.shared;
        let refused = |reason, message| Error::Failed(Failure::refused(reason, message));
        if command.len() > MAX_COMMAND_BYTES {
            let message = format!("a command may have {MAX_COMMAND_BYTES} bytes, not {}", command.len());
            return Err(refused(Reason::TooLarge, message));
        }
        let bytes = (command.len() + OVERHEAD_BYTES) as u32;
        let room = match shared.room.clone().try_acquire_many_owned(bytes) {
            Ok(room) => room,
            Err(_) => match timeout(shared.options.timeout, shared.room.clone().acquire_many_owned(bytes))
                .await
            {
                Ok(Ok(room)) => room,
                _ => {
                    let overload = shared.commands.lock().overload(Instant::now()).map(Failure::to_string);
                    let message =
                        overload.unwrap_or_else(|| "too many commands are waiting to commit".into());
                    return Err(refused(Reason::Overloaded, message));
                }
            },
        };
        let (result, pending) = oneshot::channel();
        let waiter = Waiter { result, early, submitted: Instant::now(), room: Arc::new(room) };
        let mut commands = shared.commands.lock();
        shared.running()?;
        commands.submit(command, waiter);
        shared.submitted.notify_one();
        Ok(Pending(pending))
    }

    /// Reads a committed state that includes every command committed before this call. `query` runs
    /// again if the state that it saw was speculative and is rolled back.
    pub async fn read<T>(&self, mut query: impl FnMut(&S) -> T) -> Result<T, Error> {
        let shared = &self.shared;
        let read = async {
            loop {
                let barrier = shared.barriers.next().await?;
                let run = |machine: &Machine<S>| {
                    let state = machine.state.as_ref()?;
                    Some(machine.serves(barrier)?.then(|| (query(state), machine.applied, machine.rewinds)))
                };
                let Some((answer, seen, rewinds)) = shared.until(run).await? else { continue };
                let stands = |machine: &Machine<S>| match machine.rewinds == rewinds {
                    true => reaches(machine.committed, seen).then_some(true),
                    false => Some(false),
                };
                if shared.until(stands).await? {
                    return Ok(answer);
                }
            }
        };
        timeout(shared.options.timeout, read).await.map_err(|_| Error::Timeout)?
    }

    /// Reads this member's state as it is, with no quorum. It may be stale or speculative.
    pub async fn read_local<T>(&self, mut query: impl FnMut(&S) -> T) -> Result<T, Error> {
        let read = self.shared.until(|machine| machine.state.as_ref().map(&mut query));
        timeout(self.shared.options.timeout, read).await.map_err(|_| Error::Timeout)?
    }

    /// For a readiness probe: false while the state is being replaced and catches up again.
    pub fn is_ready(&self) -> bool {
        self.shared.running().is_ok() && self.shared.machine.lock().ready
    }

    /// The group as the sidecar sees it.
    pub async fn status(&self) -> Result<Status, Error> {
        let mut client = self.shared.client.clone();
        let status = timeout(self.shared.options.timeout, client.status(StatusRequest {})).await;
        Ok(status.map_err(|_| Error::Timeout)??.into_inner())
    }

    /// Stops the replica and all its clones, and gives its session back to the group, which takes at most a
    /// second. If a command is still under way, the session is left to expire, as it is after a drop.
    pub async fn close(&self) {
        let session =
            self.shared.commands.lock().finished_session().filter(|_| self.shared.running().is_ok());
        self.shared.stop(Error::Stopped("it was closed".into()));
        if let Some(session) = session {
            propose::close_session(&self.shared, session).await;
        }
    }

    /// Waits until the replica cannot go on, and says why. A sidecar that is away is no such case.
    pub async fn stopped(&self) -> Error {
        self.shared.stopped.wait().await.clone()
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
