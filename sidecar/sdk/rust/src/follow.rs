//! Follows the log and applies it.
//!
//! The machine always knows its own cursor, so every upset has the same remedy: put the state at
//! some committed cursor if need be, and subscribe again from where it is.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use frappe_api::v1::{self, SubscribeRequest, subscribe_response::Event};
use tokio::task::{JoinSet, spawn_blocking};

use crate::{
    Cursor, Error, Reason, StateMachine,
    commands::Commands,
    machine::Machine,
    shared::Shared,
    sidecar::{self, Backoff},
    snapshot,
};

/// About every ten seconds, at the longest pause.
const FAILURES_PER_WARNING: u32 = 32;

/// How long applying pauses for a report that is overdue, and how long it then goes on at least.
const PAUSE: Duration = Duration::from_millis(5);
const BETWEEN_PAUSES: Duration = Duration::from_millis(250);

/// What must happen before the next event can be applied.
enum Step {
    Continue,
    /// These entries of the batch are left for after the pause.
    Pause(Vec<v1::Entry>),
    Resubscribe,
    Empty(Cursor),
    LoadSnapshot,
}

struct Follower<S: StateMachine> {
    shared: Arc<Shared<S>>,
    backoff: Backoff,
    /// Where the state was at the last `flush` or `restore`.
    flushed: Cursor,
    snapshot_wanted: bool,
    /// At most one.
    uploads: JoinSet<()>,
}

/// Stops the replica when the task ends, however it does.
struct StopOnDrop<S: StateMachine>(Arc<Shared<S>>, Error);

impl<S: StateMachine> Drop for StopOnDrop<S> {
    fn drop(&mut self) {
        self.0.stop(self.1.clone());
    }
}

pub(crate) async fn run<S: StateMachine>(shared: Arc<Shared<S>>) {
    let mut stop = StopOnDrop(shared.clone(), Error::Stopped("it was dropped, or the app panicked".into()));
    let flushed = shared.machine.lock().committed;
    let mut follower = Follower {
        shared,
        backoff: Backoff::default(),
        flushed,
        snapshot_wanted: false,
        uploads: JoinSet::new(),
    };
    stop.1 = loop {
        match follower.follow().await {
            Ok(()) => {}
            Err(Error::Failed(failure)) if failure.reason() == Reason::BadCursor => {
                break Error::Stopped(format!("the app's state is not from this group's log: {failure}"));
            }
            Err(Error::Failed(failure)) => follower.wait(&failure).await,
            Err(error) => break error,
        }
    };
}

impl<S: StateMachine> Follower<S> {
    async fn wait(&mut self, failure: &v1::Failure) {
        // A sidecar that is starting or restarting is back before the first warning.
        if self.backoff.failures % FAILURES_PER_WARNING == FAILURES_PER_WARNING / 4 {
            tracing::warn!(endpoint = self.shared.options.endpoint, %failure, "waiting for the sidecar");
        }
        self.backoff.pause().await;
    }

    /// Runs one subscription.
    async fn follow(&mut self) -> Result<(), Error> {
        let request = {
            let machine = self.shared.machine.lock();
            let speculative = self.shared.options.speculative;
            let validated = (machine.committed != machine.applied).then_some(machine.committed);
            SubscribeRequest { after: Some(machine.applied), speculative, validated }
        };
        let mut events = self.shared.client.clone().subscribe(request).await?.into_inner();
        let mut rest_of_batch = None;
        loop {
            let event = match rest_of_batch.take() {
                Some(entries) => Some(Event::Entries(v1::Entries { entries })),
                None => events.message().await?.ok_or_else(|| Error::Failed(sidecar::stream_ended()))?.event,
            };
            self.backoff.failures = 0;
            let Some(event) = event else { continue };
            let step = self.shared.clone().call_app(|machine| self.handle(machine, event))?;
            self.shared.changed.notify_waiters();
            match step {
                Step::Continue => {}
                Step::Pause(rest) => {
                    tokio::time::sleep(PAUSE).await;
                    rest_of_batch = Some(rest);
                }
                Step::Resubscribe => return Ok(()),
                Step::Empty(cursor) => self.restore(Some(cursor)).await?,
                Step::LoadSnapshot => {
                    drop(events);
                    return self.restore(None).await;
                }
            }
        }
    }

    fn handle(&mut self, machine: &mut Machine<S>, event: Event) -> Result<Step, Error> {
        let shared = self.shared.clone();
        let mut step = Step::Continue;
        match event {
            Event::Entries(batch) => step = self.apply(machine, batch.entries)?,
            Event::Reset(reset) => {
                let cursor = reset.cursor.unwrap_or_default();
                return Ok(if cursor.position == 0 { Step::Empty(cursor) } else { Step::LoadSnapshot });
            }
            Event::CaughtUp(v1::CaughtUp { cursor })
            | Event::SpeculationCaughtUp(v1::SpeculationCaughtUp { cursor }) => {
                machine.caught_up(cursor.unwrap_or_default());
                shared.report_due.notify_one();
            }
            Event::SnapshotWanted(_) => {
                // A request that is repeated during an upload is answered by that upload.
                self.uploads.try_join_next();
                self.snapshot_wanted = self.uploads.is_empty();
            }
            Event::MembersChanged(_) => {}
            Event::BranchOpened(_) => machine.branch_opened = true,
            Event::Validated(validated) => machine.validate(validated.cursor.unwrap_or_default()),
            Event::Invalidated(invalidated) => {
                let cursor = invalidated.cursor.unwrap_or_default();
                tracing::info!(from = machine.applied.position, to = cursor.position, "rolling back");
                shared.commands.lock().rewind();
                if !machine.roll_back()? {
                    return Ok(Step::LoadSnapshot);
                }
                if machine.applied.position != cursor.position {
                    step = Step::Resubscribe;
                }
            }
        }
        shared.commands.lock().advance(machine.committed);
        if !machine.hashes.is_empty() {
            shared.report_due.notify_one();
        }
        let cursor = machine.committed;
        if let Some(state) = machine.settled() {
            if cursor != std::mem::replace(&mut self.flushed, cursor) {
                state.flush().map_err(|cause| Error::app("flush", cause))?;
            }
            if cursor.position > 0 && std::mem::take(&mut self.snapshot_wanted) {
                self.save(state, cursor);
            }
        }
        Ok(step)
    }

    fn apply(&self, machine: &mut Machine<S>, entries: Vec<v1::Entry>) -> Result<Step, Error> {
        let mut entries = entries.into_iter();
        while let Some(entry) = entries.next() {
            let id = Commands::<S::Output>::id_of(self.shared.proposer, &entry.tag);
            let speculative = entry.speculative;
            let output = machine.apply(entry)?;
            if let Some(id) = id {
                self.shared.commands.lock().applied(id, machine.applied.position, speculative, output);
            }
            let now = Instant::now();
            if now >= machine.pause_at {
                machine.pause_at = now + BETWEEN_PAUSES;
                return Ok(Step::Pause(entries.collect()));
            }
        }
        Ok(Step::Continue)
    }

    fn save(&mut self, state: &mut S, cursor: Cursor) {
        match state.snapshot() {
            Ok(frozen) => {
                let frozen: Box<dyn std::io::Read + Send> = Box::new(frozen);
                self.uploads.spawn(snapshot::save(self.shared.client.clone(), cursor, frozen));
            }
            Err(error) => tracing::error!(%error, "the app could not take a snapshot"),
        }
    }

    /// Empties the state if `empty_at` is given, and otherwise loads the newest snapshot. The state
    /// is away meanwhile, so that no reader sees it half restored.
    async fn restore(&mut self, empty_at: Option<Cursor>) -> Result<(), Error> {
        self.shared.commands.lock().rewind();
        let mut state = self.shared.machine.lock().take_state().expect("only this task takes the state");
        let cursor = loop {
            let opened = match empty_at {
                Some(_) => Ok(None),
                None => snapshot::open(self.shared.client.clone()).await,
            };
            let (snapshot, download) = match opened {
                Ok(opened) => opened.unzip(),
                Err(failure) => {
                    self.wait(&failure).await;
                    continue;
                }
            };
            let cursor = snapshot.as_ref().map(|snapshot| snapshot.cursor()).or(empty_at).unwrap_or_default();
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
        self.shared.machine.lock().restored(state, cursor);
        self.flushed = cursor;
        self.shared.commands.lock().advance(cursor);
        self.shared.changed.notify_waiters();
        Ok(())
    }
}
