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

use crate::memory::{Budget, Charge, REQUEST_WINDOW_BYTES, Share, inbox::Bypass, outbox::PIECE_BYTES, unary};

/// Calls that can stay open leave this part of their share free, so that they never keep a write out.
const HEADROOM_DIVISOR: usize = 16;

#[derive(Clone, Copy, PartialEq)]
pub enum Port {
    App,
    Peer,
}

/// What the calls of one method hold, apart from what the other shares of the budget cover.
struct Cost<'a> {
    bytes: usize,
    leaves_headroom: bool,
    /// Its handler reads the request through an `Inbox`.
    has_inbox: bool,
    /// A place for one such call, which no other kind of call can take.
    spare: Option<&'a Share>,
}

impl<'a> Cost<'a> {
    fn of(path: &str, port: Port, budget: &'a Budget) -> Self {
        // A piece in HTTP/2's buffers, and the next in hand.
        let stream = unary::FREE_BYTES + 2 * PIECE_BYTES;
        let window = REQUEST_WINDOW_BYTES as usize;
        let lasting = |bytes| Self { bytes, leaves_headroom: true, has_inbox: false, spare: None };
        let brief = |bytes| Self { bytes, leaves_headroom: false, has_inbox: false, spare: None };
        let spare_backup = (port == Port::Peer).then_some(&*budget.spare_backup);
        match path.rsplit('/').next().unwrap_or_default() {
            "Subscribe" | "WatchStatus" | "Watch" => lasting(stream),
            "Attach" | "ProposeStream" => Self { has_inbox: true, ..lasting(stream + window) },
            "ServerReflectionInfo" => lasting(stream + window),
            // Without a snapshot the writes would stop too.
            "SaveSnapshot" => Self { has_inbox: true, spare: Some(&budget.spare_save), ..brief(4 * window) },
            "LoadSnapshot" => Self { spare: Some(&budget.spare_load), ..lasting(3 << 19) },
            "Read" | "BackUp" => Self { spare: spare_backup, ..lasting(4 << 20) },
            "ReadFile" => Self { spare: spare_backup, ..lasting(3 << 19) },
            // The group's own calls are few, and must work whatever the apps do.
            "Link" | "Observe" | "Introduce" | "Reconfigure" | "Survey" | "Stage" => brief(0),
            _ => brief(unary::FREE_BYTES),
        }
    }

    fn charge(&self, budget: &Budget) -> Result<Charge, Failure> {
        let limit = budget.calls.limit();
        let headroom = if self.leaves_headroom { limit / HEADROOM_DIVISOR } else { 0 };
        let charge = budget.calls.try_take(self.bytes + headroom).or_else(|| self.spare?.try_take(1));
        let mut charge = charge.ok_or_else(|| {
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
    port: Port,
}

pub fn layer<S>(budget: Arc<Budget>, port: Port) -> impl Layer<S, Service = Tracked<S>> + Clone {
    layer_fn(move |service| Tracked { service, budget: budget.clone(), port })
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
        let cost = Cost::of(request.uri().path(), self.port, &self.budget);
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn other_calls_cannot_keep_out_a_save_a_load_or_the_operators_backup() {
        let budget = Budget::new(64 << 20);
        let open = |method, port| Cost::of(method, port, &budget).charge(&budget).ok();
        let _writes: Vec<_> = std::iter::from_fn(|| open("Propose", Port::App)).collect();
        assert!(open("Read", Port::App).is_none() && open("Subscribe", Port::App).is_none());
        let kept = [("SaveSnapshot", Port::App), ("LoadSnapshot", Port::App), ("Read", Port::Peer)];
        let first = kept.map(|(method, port)| open(method, port).expect(method));
        assert!(kept.iter().all(|&(method, port)| open(method, port).is_none()));
        drop(first);
        assert!(kept.iter().all(|&(method, port)| open(method, port).is_some()));
    }
}
