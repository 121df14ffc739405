//! Sends the queued commands down one stream, as many to a message as are waiting.

use std::{convert::Infallible, sync::Arc, time::Duration};

use frappe_api::v1::{CloseSessionRequest, OpenSessionRequest, OpenSessionResponse, ProposeStreamRequest};
use tokio::{
    sync::mpsc,
    time::{MissedTickBehavior, interval, timeout},
};
use tokio_stream::wrappers::ReceiverStream;

use crate::{
    Failure, Options, Outcome, Reason, StateMachine,
    shared::Shared,
    sidecar::{self, Backoff},
};

/// Closing only tidies up, so it must not hold up an app that is stopping.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

pub(crate) async fn run<S: StateMachine>(shared: Arc<Shared<S>>) {
    tokio::select! {
        biased;
        _ = shared.stopped.wait() => {}
        never = keep_proposing(&shared) => match never {},
    }
}

/// A session that cannot be closed now expires later.
pub(crate) async fn close_session<S: StateMachine>(shared: &Shared<S>, session: u64) {
    let mut client = shared.client.clone();
    let closed = timeout(CLOSE_TIMEOUT, client.close_session(CloseSessionRequest { session })).await;
    if !matches!(closed, Ok(Ok(_))) {
        tracing::debug!(?closed, "the session is left to expire");
    }
}

async fn keep_proposing<S: StateMachine>(shared: &Shared<S>) -> Infallible {
    let mut backoff = Backoff::default();
    loop {
        let has_session = shared.commands.lock().session_unused_for().is_some();
        let result =
            if has_session { stream(shared, &mut backoff).await } else { open_session(shared).await };
        if let Err(failure) = result {
            tracing::debug!(%failure, "proposing was interrupted");
            backoff.pause().await;
        }
    }
}

async fn open_session<S: StateMachine>(shared: &Shared<S>) -> Result<(), Failure> {
    let Options { session_idle_seconds, speculative, .. } = shared.options;
    let request = OpenSessionRequest { idle_seconds: session_idle_seconds, early_answer: speculative };
    match shared.client.clone().open_session(request).await.map_err(Failure::from) {
        Ok(opened) => {
            let OpenSessionResponse { session, speculative } = opened.into_inner();
            shared.commands.lock().start_session(session, speculative);
            Ok(())
        }
        Err(failure) => {
            if sidecar::passes(&failure) {
                shared.commands.lock().note_setback(&failure);
            } else {
                shared.commands.lock().refuse_unsent(failure.clone());
            }
            Err(failure)
        }
    }
}

/// A session that has been unused for this long is replaced, well before it can expire.
fn renewal_period(options: &Options) -> Duration {
    Duration::from_secs(options.session_idle_seconds.into()) / 3
}

/// Speculative commands get no final answer until the old voters are back, which may take longer than
/// a session lasts. So a speculative replica does not wait for its queue to empty.
fn is_renewal_due<S: StateMachine>(shared: &Shared<S>) -> bool {
    let commands = shared.commands.lock();
    let stale = commands.session_unused_for().is_none_or(|unused| unused >= renewal_period(&shared.options));
    stale && (shared.options.speculative || !commands.awaits_answers())
}

/// Runs one stream until it fails.
async fn stream<S: StateMachine>(shared: &Shared<S>, backoff: &mut Backoff) -> Result<(), Failure> {
    shared.commands.lock().start_stream();
    let (requests, outgoing) = mpsc::channel(1);
    tokio::select! {
        biased;
        Err(failure) = receive(shared, outgoing, backoff) => Err(failure),
        never = send(shared, requests) => match never {},
    }
}

async fn send<S: StateMachine>(
    shared: &Shared<S>,
    requests: mpsc::Sender<ProposeStreamRequest>,
) -> Infallible {
    let mut renewal_check = interval(renewal_period(&shared.options));
    renewal_check.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        // The stream is broken, and `receive` is about to say why.
        let Ok(slot) = requests.reserve().await else { return std::future::pending().await };
        // The stream stays open meanwhile: breaking it would put the commands in flight in doubt.
        let mut backoff = Backoff::default();
        while is_renewal_due(shared) && open_session(shared).await.is_err() {
            backoff.pause().await;
        }
        let proposals = shared.commands.lock().next_batch();
        if !proposals.is_empty() {
            slot.send(ProposeStreamRequest { proposals, ..Default::default() });
            continue;
        }
        tokio::select! {
            biased;
            () = shared.submitted.notified() => {}
            _ = renewal_check.tick() => {}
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
    if sidecar::passes(&failure) {
        shared.commands.lock().note_setback(&failure);
    } else {
        if failure.reason() != Reason::SessionExpired {
            tracing::warn!(%failure, "the sidecar refuses commands");
        }
        shared.commands.lock().refuse(failure.clone());
    }
    failure
}
