//! Keeps the app attached: it sends what the app asks, and carries out the sidecar's steps in order.

use std::{
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
};

use frappe_api::v1::{self, AttachRequest, AttachResponse, Hello, step::Step};
use tokio::{
    sync::mpsc,
    task::{JoinSet, spawn_blocking},
    time::{sleep, timeout},
};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Status, Streaming};

use crate::{
    Cursor, Entry, Error, Failure, Migration, Outcome, Reason, StateMachine, Tick, Token,
    abort::{self, Greeting},
    crash::REPORT_TIMEOUT,
    machine::{Machine, time_of},
    shared::Shared,
    sidecar::{self, Backoff},
    snapshot,
};

/// About every ten seconds, at the longest pause.
const FAILURES_PER_WARNING: u32 = 32;
/// A slow app stops applying this often, and for so long, to tell the sidecar that it is not frozen.
const PROGRESS_PERIOD: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_millis(5);

/// Stops the replica when the task ends, however it does.
struct StopOnDrop<S: StateMachine>(Arc<Shared<S>>, Error);

impl<S: StateMachine> Drop for StopOnDrop<S> {
    fn drop(&mut self) {
        self.0.stop(self.1.clone());
    }
}

pub(crate) async fn run<S: StateMachine>(shared: Arc<Shared<S>>) {
    let mut stop = StopOnDrop(shared.clone(), Error::Stopped("it was dropped, or the app panicked".into()));
    let mut follower = Follower {
        shared: shared.clone(),
        backoff: Backoff::default(),
        uploads: JoinSet::new(),
        reported_deadline: 0,
        reported_at: Instant::now(),
        pause_at: Instant::now(),
    };
    stop.1 = loop {
        let (messages, outgoing) = mpsc::channel(1);
        let error = tokio::select! {
            biased;
            error = shared.stopped.wait() => error.clone(),
            Err(error) = follower.follow(outgoing) => error,
            never = send(&shared, messages) => match never {},
        };
        match error {
            Error::Failed(_) if shared.requests.lock().is_closing => break Error::closed(),
            Error::Failed(failure) => follower.wait(&failure).await,
            error => break error,
        }
    };
}

async fn send<S: StateMachine>(shared: &Shared<S>, messages: mpsc::Sender<AttachRequest>) -> Infallible {
    while let Ok(slot) = messages.reserve().await {
        let message = shared.requests.lock().next_message();
        match message {
            Some(message) => {
                slot.send(AttachRequest {
                    clock_millis: shared.started.elapsed().as_millis() as u64,
                    ..message
                });
            }
            None => shared.has_requests.notified().await,
        }
    }
    // The stream is broken, and its other half is about to say why.
    std::future::pending().await
}

/// Tells the sidecar of a crash, if there was one. An app exits as soon as it sees that its replica has
/// stopped, so this waits until the sidecar has shown, by ending the stream, that the report has arrived.
async fn report_crash<S: StateMachine>(shared: &Shared<S>, mut responses: Streaming<AttachResponse>) {
    let Some(crash) = shared.machine.lock().crash.take() else { return };
    shared.ask(|requests| requests.next.crash = Some(crash));
    let end = async { while let Ok(Some(_)) = responses.message().await {} };
    drop(timeout(REPORT_TIMEOUT, end).await);
}

/// An error that attaching again cannot fix stops the replica.
fn judge(status: Status) -> Error {
    if status.code() == Code::Unimplemented {
        return Error::Stopped(
            "the sidecar is too old for this SDK, which needs an image of 0.3.0 or later".into(),
        );
    }
    let failure = Failure::from(status);
    match failure.reason() {
        Reason::BadCursor => {
            Error::Stopped(format!("the app's state is not from this group's log: {failure}"))
        }
        Reason::InvalidRequest | Reason::TooLarge | Reason::StorageInUse | Reason::AppVersion => {
            Error::Stopped(failure.message)
        }
        _ => Error::Failed(failure),
    }
}

struct Follower<S: StateMachine> {
    shared: Arc<Shared<S>>,
    backoff: Backoff,
    /// At most one.
    uploads: JoinSet<()>,
    reported_deadline: u64,
    reported_at: Instant,
    pause_at: Instant,
}

/// What must happen before the next step.
enum Next {
    Continue,
    /// This rest of the step is left for after a pause.
    Pause(v1::Apply),
    Restore,
}

impl<S: StateMachine> Follower<S> {
    async fn wait(&mut self, failure: &Failure) {
        // A sidecar that is starting or restarting is back before the first warning.
        if self.backoff.failures % FAILURES_PER_WARNING == FAILURES_PER_WARNING / 4 {
            tracing::warn!(endpoint = self.shared.options.endpoint, %failure, "waiting for the sidecar");
        }
        self.backoff.pause().await;
    }

    fn greet(&self, machine: &Machine<S>) -> Greeting {
        let (options, mut requests) = (&self.shared.options, self.shared.requests.lock());
        requests.start_stream();
        requests.follow(machine.follow(), machine.reads_ready);
        requests.next.hello = Some(Hello {
            client: self.shared.client_id.clone(),
            memo: requests.memo.clone(),
            sent_through: requests.sent_through,
            speculative: options.speculative,
            version: options.version,
            hash_every: options.hash_every,
            storage: machine.state.as_ref().and_then(S::storage).unwrap_or_default(),
            timeout_millis: options.timeout.as_millis().try_into().unwrap_or(u32::MAX),
            session_idle_seconds: options.session_idle_seconds,
            oldest_version: options.oldest_version,
            migrations: machine.migrations.keys().copied().collect(),
        });
        let (hello, follow) = (requests.next.hello.clone(), requests.next.follow);
        let message = AttachRequest { hello, follow, ..AttachRequest::default() };
        Greeting { endpoint: options.endpoint.clone(), message }
    }

    /// Runs one stream until it fails. It is polled before `send`, so the greeting is the first message.
    async fn follow(&mut self, outgoing: mpsc::Receiver<AttachRequest>) -> Result<Infallible, Error> {
        let shared = self.shared.clone();
        let greeting = Arc::new(shared.call_app(|machine| Ok(self.greet(machine)))?);
        let mut client = shared.client.clone();
        let mut responses = client.attach(ReceiverStream::new(outgoing)).await.map_err(judge)?.into_inner();
        loop {
            let response = responses.message().await.map_err(judge)?;
            let steps = response.ok_or_else(|| Error::Failed(sidecar::stream_ended()))?.steps;
            (self.backoff.failures, self.pause_at) = (0, Instant::now() + PROGRESS_PERIOD);
            for step in steps {
                if let Err(error) = self.finish(step.step, &greeting).await {
                    report_crash(&shared, responses).await;
                    return Err(error);
                }
            }
            shared.call_app(|machine| {
                // The sidecar's own request for a report may be behind a long backlog.
                let is_overdue = self.reported_at.elapsed() >= PROGRESS_PERIOD;
                if is_overdue || machine.deadline_micros() != self.reported_deadline {
                    self.report(machine, 0, false);
                }
                Ok(())
            })?;
            shared.changed.notify_waiters();
            // While responses are buffered, nothing else would let `send` run.
            tokio::task::yield_now().await;
        }
    }

    async fn finish(&mut self, mut step: Option<Step>, greeting: &Arc<Greeting>) -> Result<(), Error> {
        while let Some(next) = step.take() {
            abort::prepare(greeting);
            match self.shared.clone().call_app(|machine| self.carry_out(machine, next))? {
                Next::Continue => {}
                Next::Pause(rest) => {
                    sleep(PAUSE).await;
                    self.pause_at = Instant::now() + PROGRESS_PERIOD;
                    step = Some(Step::Apply(rest));
                }
                Next::Restore => self.restore().await?,
            }
        }
        Ok(())
    }

    fn carry_out(&mut self, machine: &mut Machine<S>, step: Step) -> Result<Next, Error> {
        let requests = &self.shared.requests;
        match step {
            Step::Apply(apply) => return self.apply(machine, apply),
            Step::Tick(v1::Tick { cursor, timestamp_micros, speculative, version }) => {
                let (cursor, now) = (cursor.unwrap_or_default(), time_of(timestamp_micros));
                machine.tick(&Tick { cursor, now, version: version.max(1) }, speculative)?;
            }
            Step::Migrate(v1::Migrate { cursor, timestamp_micros, previous, version }) => {
                let rise = Migration::new(cursor.unwrap_or_default(), time_of(timestamp_micros), version);
                machine.migrate(previous, &rise)?;
            }
            Step::Blank(blank) => machine.advance(blank.cursor.unwrap_or_default(), false)?,
            Step::Done(done) => requests.lock().done(done.through),
            Step::Failed(v1::Failed { number, failure }) => {
                let failure = failure.unwrap_or_default();
                let was_cut_off =
                    (failure.reason(), failure.outcome()) == (Reason::SessionExpired, Outcome::Unknown);
                requests
                    .lock()
                    .fail(number, if was_cut_off { Error::Interrupted } else { Error::Failed(failure) });
            }
            Step::ReadReady(ready) => machine.reads_ready = machine.reads_ready.max(ready.through),
            Step::Ready(_) => machine.is_ready = true,
            Step::Report(report) => self.report(machine, report.id, report.with_hash),
            Step::Remember(remember) => requests.lock().memo = remember.memo.to_vec().into(),
            Step::Flush(_) => {
                machine.state.iter_mut().try_for_each(S::flush).map_err(|cause| Error::app("flush", cause))?
            }
            Step::Save(_) => self.save(machine),
            Step::Restore(_) => return Ok(Next::Restore),
            Step::Granted(granted) => self.on_granted(granted),
            Step::Checkpoint(_) => machine.checkpoint(),
            Step::Commit(commit) => machine.commit(commit.cursor.unwrap_or_default()),
            Step::Rollback(_) => {
                tracing::info!(
                    from = machine.applied.position,
                    to = machine.committed.position,
                    "rolling back"
                );
                if !machine.roll_back()? {
                    return Ok(Next::Restore);
                }
                self.shared.ask(|requests| requests.follow(machine.follow(), 0));
            }
        }
        Ok(Next::Continue)
    }

    fn apply(&mut self, machine: &mut Machine<S>, apply: v1::Apply) -> Result<Next, Error> {
        let v1::Apply { cursor, timestamp_micros, commands, numbers, speculative, version } = apply;
        let version = version.max(1);
        let (mut cursor, timestamp) = (cursor.unwrap_or_default(), time_of(timestamp_micros));
        let (mut commands, mut numbers) = (commands.into_iter(), numbers.into_iter());
        while let Some(command) = commands.next() {
            let result = machine.apply(&Entry { cursor, command, timestamp, speculative, version })?;
            cursor.position += 1;
            if let Some(number @ 1..) = numbers.next() {
                self.shared.requests.lock().applied(number, result);
            }
            if Instant::now() >= self.pause_at {
                self.report(machine, 0, false);
                let (cursor, commands, numbers) = (Some(cursor), commands.collect(), numbers.collect());
                return Ok(Next::Pause(v1::Apply {
                    cursor,
                    timestamp_micros,
                    commands,
                    numbers,
                    speculative,
                    version,
                }));
            }
        }
        Ok(Next::Continue)
    }

    fn report(&mut self, machine: &Machine<S>, id: u64, with_hash: bool) {
        let progress = machine.progress(id, with_hash);
        (self.reported_deadline, self.reported_at) = (progress.deadline_micros, Instant::now());
        self.shared.ask(|requests| requests.progress.push_back(progress));
    }

    fn on_granted(&self, v1::Granted { claim, until_millis, token }: v1::Granted) {
        let v1::Token { epoch, number } = token.unwrap_or_default();
        let until = self.shared.started + Duration::from_millis(until_millis);
        if let Some((_, grants)) = self.shared.requests.lock().claims.get(&claim) {
            grants.send_modify(|grant| grant.renew(Token { epoch, number }, until, Instant::now()));
        }
    }

    fn save(&mut self, machine: &mut Machine<S>) {
        self.uploads.try_join_next();
        match machine.state.as_mut().filter(|_| self.uploads.is_empty()).map(S::snapshot) {
            Some(Ok(frozen)) => {
                let frozen: Box<dyn std::io::Read + Send> = Box::new(frozen);
                self.uploads.spawn(snapshot::save(self.shared.client.clone(), machine.committed, frozen));
            }
            Some(Err(error)) => tracing::error!(%error, "the app could not take a snapshot"),
            None => {}
        }
    }

    /// The state is away meanwhile, so that no reader sees it half restored.
    async fn restore(&mut self) -> Result<(), Error> {
        self.shared.requests.lock().forget_results();
        let mut state = self.shared.machine.lock().take_state().expect("only this task takes the state");
        let cursor = loop {
            let (snapshot, download) = match snapshot::open(self.shared.client.clone()).await {
                Ok(opened) => opened.unzip(),
                Err(failure) => {
                    self.wait(&failure).await;
                    continue;
                }
            };
            let cursor = snapshot.as_ref().map_or(Cursor::default(), |snapshot| snapshot.cursor());
            let restoring = spawn_blocking(move || (state.restore(snapshot), state));
            let downloaded = match download {
                Some(download) => download.run().await,
                None => Ok(()),
            };
            let restored;
            (restored, state) = restoring.await.map_err(|panic| Error::app("restore", panic.into()))?;
            match downloaded {
                Ok(()) => break restored.map(|()| cursor).map_err(|cause| Error::app("restore", cause))?,
                Err(failure) => self.wait(&failure).await,
            }
        };
        tracing::info!(position = cursor.position, "restored the state");
        let mut machine = self.shared.machine.lock();
        machine.restored(state, cursor);
        self.shared.ask(|requests| requests.follow(machine.follow(), 0));
        Ok(())
    }
}
