//! The layer that every gRPC call passes. From the request to the end of the response, it tells the port that
//! the call's connection is in use, and charges the call's own buffers to the memory budget.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use bytes::Bytes;
use frappe_api::v1::{Failure, Reason};
use futures::{
    FutureExt, TryFutureExt,
    future::{self, BoxFuture},
};
use http::{Request, Response};
use hyper::body::Frame;
use tonic::{Status, body::Body};
use tower::{Layer, Service, layer::layer_fn};

use crate::memory::{Budget, Charge, REQUEST_WINDOW_BYTES, inbox::Bypass, outbox::PIECE_BYTES, unary};

/// Calls that can stay open leave this part of their share free, so that they never keep a write out.
const HEADROOM_DIVISOR: usize = 16;

/// What the calls of one method hold, apart from what the other shares of the budget cover.
struct Cost {
    bytes: usize,
    leaves_headroom: bool,
    /// Its handler reads the request through an `Inbox`.
    has_inbox: bool,
}

impl Cost {
    fn of(path: &str) -> Self {
        // A piece in HTTP/2's buffers, and the next in hand.
        let stream = unary::FREE_BYTES + 2 * PIECE_BYTES;
        let window = REQUEST_WINDOW_BYTES as usize;
        let lasting = |bytes| Self { bytes, leaves_headroom: true, has_inbox: false };
        let brief = |bytes| Self { bytes, leaves_headroom: false, has_inbox: false };
        match path.rsplit('/').next().unwrap_or_default() {
            "Subscribe" | "WatchStatus" | "Watch" => lasting(stream),
            "ProposeStream" => Self { has_inbox: true, ..lasting(stream + window) },
            "ServerReflectionInfo" => lasting(stream + window),
            // Without a snapshot the writes would stop too.
            "SaveSnapshot" => Self { has_inbox: true, ..brief(4 * window) },
            "LoadSnapshot" => lasting(3 << 19),
            "Read" => lasting(4 << 20),
            // The group's own calls are few, and must work whatever the apps do.
            "Link" | "Observe" | "Introduce" | "Reconfigure" | "Survey" | "Stage" => brief(0),
            _ => brief(unary::FREE_BYTES),
        }
    }

    fn charge(&self, budget: &Budget) -> Result<Charge, Failure> {
        let limit = budget.calls.limit();
        let headroom = if self.leaves_headroom { limit / HEADROOM_DIVISOR } else { 0 };
        let mut charge = budget.calls.try_take(self.bytes + headroom).ok_or_else(|| {
            let message = format!(
                "open calls hold their {} MiB of this member's memory: close some, or raise --caller-memory-bytes",
                limit >> 20
            );
            Failure::refused(Reason::Overloaded, message)
        })?;
        charge.shrink_to(self.bytes);
        Ok(charge)
    }
}

#[derive(Clone)]
pub struct Tracked<S> {
    service: S,
    budget: Arc<Budget>,
}

pub fn layer<S>(budget: Arc<Budget>) -> impl Layer<S, Service = Tracked<S>> + Clone {
    layer_fn(move |service| Tracked { service, budget: budget.clone() })
}

impl<S> Service<Request<Body>> for Tracked<S>
where
    S: Service<Request<Body>, Response = Response<Body>>,
    S::Future: Send + 'static,
    S::Error: Send + 'static,
{
    type Response = Response<Body>;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<Response<Body>, S::Error>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.service.poll_ready(context)
    }

    fn call(&mut self, mut request: Request<Body>) -> Self::Future {
        let call = frappe_transport::begin_call(request.extensions());
        let cost = Cost::of(request.uri().path());
        let charge = match cost.charge(&self.budget) {
            Ok(charge) => charge,
            Err(refusal) => return future::ok(Status::from(refusal).into_http()).boxed(),
        };
        if cost.has_inbox {
            let bypass = Bypass::new(std::mem::take(request.body_mut()));
            request.extensions_mut().insert(bypass);
        } else if cost.bytes > 0 {
            request = unary::meter(request, self.budget.requests.clone());
        }
        let hold_until_sent = |mut response: Response<Body>| {
            let own_body = response.extensions_mut().remove::<Bypass>().map(Bypass::into_body);
            response.map(|body| Body::new(Holding { body: own_body.unwrap_or(body), _held: (call, charge) }))
        };
        self.service.call(request).map_ok(hold_until_sent).boxed()
    }
}

struct Holding<T> {
    body: Body,
    _held: T,
}

impl<T: Unpin> hyper::body::Body for Holding<T> {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        Pin::new(&mut self.body).poll_frame(context)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }
}
