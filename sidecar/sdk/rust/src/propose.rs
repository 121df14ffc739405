//! Sends the queued commands down one stream, as many to a message as are waiting.

use std::{convert::Infallible, sync::Arc, time::Duration};

use frappe_api::v1::{OpenSessionRequest, ProposeStreamRequest};
use tokio::{
    sync::mpsc,
    time::{Instant, interval_at},
};
use tokio_stream::wrappers::ReceiverStream;

use crate::{
    Failure, Outcome, Reason, StateMachine,
    shared::Shared,
    sidecar::{self, Backoff},
};

/// Each start of the app leaves a session behind for this long, and a group has room for only so many.
const SESSION_IDLE_SECONDS: u32 = 600;

/// A session unused for this long is replaced, which happens before it can expire. Opening one needs
/// a quorum, so it must not be left until a command waits: that one may be speculative.
const SESSION_RENEWAL: Duration = Duration::from_secs(SESSION_IDLE_SECONDS as u64 / 3);

pub(crate) async fn run<S: StateMachine>(shared: Arc<Shared<S>>) {
    let mut backoff = Backoff::default();
    loop {
        let needs_session = shared.commands.lock().session == 0;
        let result =
            if needs_session { open_session(&shared).await } else { stream(&shared, &mut backoff).await };
        if let Err(failure) = result {
            tracing::debug!(%failure, "proposing was interrupted");
            backoff.pause().await;
        }
    }
}

async fn open_session<S: StateMachine>(shared: &Shared<S>) -> Result<(), Failure> {
    let request = OpenSessionRequest { idle_seconds: SESSION_IDLE_SECONDS };
    match shared.client.clone().open_session(request).await.map_err(Failure::from) {
        Ok(opened) => {
            shared.commands.lock().start_session(opened.into_inner().session);
            Ok(())
        }
        Err(failure) => {
            if !sidecar::passes(&failure) {
                shared.commands.lock().refuse_unsent(failure.clone());
            }
            Err(failure)
        }
    }
}

/// Runs one stream until it fails, or until its session is due for renewal.
async fn stream<S: StateMachine>(shared: &Shared<S>, backoff: &mut Backoff) -> Result<(), Failure> {
    shared.commands.lock().start_stream();
    let (requests, outgoing) = mpsc::channel(1);
    tokio::select! {
        biased;
        Err(failure) = receive(shared, outgoing, backoff) => Err(failure),
        result = send(shared, requests) => result,
    }
}

async fn send<S: StateMachine>(
    shared: &Shared<S>,
    requests: mpsc::Sender<ProposeStreamRequest>,
) -> Result<(), Failure> {
    let mut renewal = interval_at(Instant::now() + SESSION_RENEWAL, SESSION_RENEWAL);
    let mut used = false;
    loop {
        // The stream is broken, and `receive` is about to say why.
        let Ok(slot) = requests.reserve().await else { return std::future::pending().await };
        let proposals = shared.commands.lock().next_batch();
        if !proposals.is_empty() {
            used = true;
            slot.send(ProposeStreamRequest { proposals, early_answers: false });
            continue;
        }
        tokio::select! {
            biased;
            () = shared.submitted.notified() => {}
            _ = renewal.tick() => {
                let mut commands = shared.commands.lock();
                if !std::mem::take(&mut used) && commands.is_idle() {
                    commands.start_session(0);
                    return Ok(());
                }
            }
        }
    }
}

async fn receive<S: StateMachine>(
    shared: &Shared<S>,
    outgoing: mpsc::Receiver<ProposeStreamRequest>,
    backoff: &mut Backoff,
) -> Result<Infallible, Failure> {
    let mut responses = match shared.client.clone().propose_stream(ReceiverStream::new(outgoing)).await {
        Ok(responses) => responses.into_inner(),
        Err(status) => return Err(judge(shared, status.into())),
    };
    loop {
        let response = responses.message().await.map_err(|status| judge(shared, status.into()))?;
        let mut commands = shared.commands.lock();
        for answer in response.ok_or_else(sidecar::stream_ended)?.answers {
            match answer.failure {
                Some(failure) if failure.outcome() != Outcome::Committed => {
                    drop(commands);
                    return Err(judge(shared, failure));
                }
                _ => commands.confirm(answer.cursor),
            }
            backoff.failures = 0;
        }
    }
}

/// Gives up on the commands in flight unless sending them again may help.
fn judge<S: StateMachine>(shared: &Shared<S>, failure: Failure) -> Failure {
    if !sidecar::passes(&failure) {
        if failure.reason() != Reason::SessionExpired {
            tracing::warn!(%failure, "the sidecar refuses commands");
        }
        shared.commands.lock().refuse(failure.clone());
    }
    failure
}
