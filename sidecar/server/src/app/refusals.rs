//! Tells the member of the writes that the app's port turns away, so that its status can say so.
//!
//! The layer here lies outside all others and reads only the answer, so it sees a refusal whichever limit
//! caused it. A refusal within a stream is not an answer to the call, and `propose.rs` reports it.

use std::{sync::Arc, time::Duration};

use frappe_api::v1::{Failure, Outcome, Reason};
use futures::{FutureExt, TryFutureExt, future::BoxFuture};
use http::{Request, Response};
use tonic::{Status, body::Body};
use tower::{Layer, Service, layer::layer_fn};

use crate::sidecar::Sidecar;

const COUNT_CONNECTIONS_EVERY: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Watched<S> {
    service: S,
    sidecar: Arc<Sidecar>,
}

pub fn layer<S>(sidecar: Arc<Sidecar>) -> impl Layer<S, Service = Watched<S>> + Clone {
    layer_fn(move |service| Watched { service, sidecar: sidecar.clone() })
}

impl<S> Service<Request<Body>> for Watched<S>
where
    S: Service<Request<Body>, Response = Response<Body>>,
    S::Future: Send + 'static,
    S::Error: Send + 'static,
{
    type Response = Response<Body>;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<Response<Body>, S::Error>>;

    fn poll_ready(&mut self, context: &mut std::task::Context<'_>) -> std::task::Poll<Result<(), S::Error>> {
        self.service.poll_ready(context)
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let method = request.uri().path().strip_prefix("/frappe.v1.Log/");
        if !matches!(method, Some("Attach" | "Propose" | "ProposeStream" | "OpenSession")) {
            return self.service.call(request).boxed();
        }
        let sidecar = self.sidecar.clone();
        let inspect = move |response: &Response<Body>| {
            let failure = Status::from_header_map(response.headers()).map(Failure::from);
            if let Some(failure) = failure.filter(is_the_members_refusal) {
                report(&sidecar, &failure.message);
            }
        };
        self.service.call(request).inspect_ok(inspect).boxed()
    }
}

/// A write whose outcome is unknown was not refused. It still waits in the member, which counts it as held up.
fn is_the_members_refusal(failure: &Failure) -> bool {
    let is_callers_fault = matches!(
        failure.reason(),
        Reason::InvalidRequest
            | Reason::TooLarge
            | Reason::SessionExpired
            | Reason::SequenceSkipped
            | Reason::AppVersion
    );
    failure.outcome() == Outcome::NotCommitted && !is_callers_fault
}

fn report(sidecar: &Sidecar, why: &str) {
    if let Some(active) = sidecar.state().running() {
        active.member_now().write_was_turned_away(why);
    }
}

/// A caller that gets no connection makes no call that the layer could see.
pub async fn watch_connections(sidecar: Arc<Sidecar>) {
    let mut known = 0;
    loop {
        tokio::time::sleep(COUNT_CONNECTIONS_EVERY).await;
        let refused = sidecar.process.ports.app.refused();
        if std::mem::replace(&mut known, refused) < refused {
            report(&sidecar, "every connection of the app's port is in use, so new ones are closed");
        }
    }
}
