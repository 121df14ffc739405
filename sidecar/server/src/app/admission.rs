//! Bounds the memory of `Propose` requests that are still being read.
//!
//! tonic reserves a message's declared length as soon as it sees it, long before a handler could
//! refuse the call. So the length is charged here first, until the message has been read.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use frappe_api::v1::{Failure, Reason};
use hyper::body::Frame;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::{Status, body::Body};

use crate::active::limits::MAX_WAITING_BYTES;

/// A flag, then the length in four bytes.
const PREFIX_BYTES: usize = 5;
/// Every call gets a buffer of this size anyway, so small commands pass a flood of large ones.
const FREE_BYTES: u32 = 8 << 10;
/// tonic refuses a longer message without reserving anything.
const MAX_MESSAGE_BYTES: u32 = 4 << 20;

/// Maps the requests of one server.
pub fn meter() -> impl Fn(http::Request<Body>) -> http::Request<Body> + Clone {
    let budget = Arc::new(Semaphore::new(MAX_WAITING_BYTES));
    move |request| {
        if request.uri().path() != "/frappe.v1.Log/Propose" {
            return request;
        }
        request
            .map(|body| Body::new(Metered { body, prefix: Vec::new(), budget: budget.clone(), held: None }))
    }
}

struct Metered {
    body: Body,
    prefix: Vec<u8>,
    budget: Arc<Semaphore>,
    held: Option<OwnedSemaphorePermit>,
}

impl Metered {
    fn charge(&mut self, data: &[u8]) -> Result<(), Failure> {
        self.prefix.extend(data.iter().take(PREFIX_BYTES - self.prefix.len()));
        let &[_, a, b, c, d] = &self.prefix[..] else { return Ok(()) };
        let length = u32::from_be_bytes([a, b, c, d]);
        if self.held.is_none() && (FREE_BYTES..=MAX_MESSAGE_BYTES).contains(&length) {
            self.held = Some(self.budget.clone().try_acquire_many_owned(length).map_err(|_| {
                let message =
                    format!("{} MiB of commands are arriving: retry later", MAX_WAITING_BYTES >> 20);
                Failure::refused(Reason::Overloaded, message)
            })?);
        }
        Ok(())
    }
}

impl hyper::body::Body for Metered {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context)?);
        if let Some(data) = frame.as_ref().and_then(Frame::data_ref) {
            self.charge(data)?;
        }
        Poll::Ready(frame.map(Ok))
    }
}
