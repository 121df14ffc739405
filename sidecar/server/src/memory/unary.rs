//! Charges a request that tonic reads.
//!
//! tonic reserves a message's declared length as soon as it sees it, long before a handler could
//! refuse the call. So the length is charged here first.

use std::{
    pin::Pin,
    sync::{Arc, OnceLock},
    task::{Context, Poll},
};

use bytes::Bytes;
use frappe_api::v1::{Failure, Reason};
use futures::{FutureExt, future::BoxFuture};
use hyper::body::Frame;
use tonic::{Status, body::Body};

use super::{Charge, MAX_MESSAGE_BYTES, PREFIX_BYTES, Share, inbox::arrival_overdue};

/// Every call gets a buffer of this size anyway, so small commands pass a flood of large ones.
pub const FREE_BYTES: usize = 8 << 10;

/// The charge lasts until the message has been read and the request's extensions are dropped.
pub fn meter(mut request: http::Request<Body>, share: Arc<Share>) -> http::Request<Body> {
    let held = Arc::new(OnceLock::new());
    request.extensions_mut().insert(held.clone());
    request.map(|body| Body::new(Metered { body, prefix: Vec::new(), share, held, overdue: None }))
}

struct Metered {
    body: Body,
    prefix: Vec<u8>,
    share: Arc<Share>,
    held: Arc<OnceLock<Charge>>,
    overdue: Option<BoxFuture<'static, Status>>,
}

impl Metered {
    fn charge(&mut self, data: &[u8]) -> Result<(), Failure> {
        if self.prefix.len() == PREFIX_BYTES {
            return Ok(());
        }
        self.prefix.extend(data.iter().take(PREFIX_BYTES - self.prefix.len()));
        let &[_, a, b, c, d] = &self.prefix[..] else { return Ok(()) };
        let length = u32::from_be_bytes([a, b, c, d]) as usize;
        // tonic refuses a longer message without reserving anything.
        if (FREE_BYTES..=MAX_MESSAGE_BYTES).contains(&length) {
            let charge = self.share.try_take(length).ok_or_else(|| {
                let message =
                    format!("{} MiB of requests are arriving: retry later", self.share.limit() >> 20);
                Failure::refused(Reason::Overloaded, message)
            })?;
            self.held.get_or_init(|| charge);
            self.overdue = Some(arrival_overdue(self.share.clone()).boxed());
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
        let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(context)? else {
            let overdue = self.overdue.as_mut().map_or(Poll::Pending, |overdue| overdue.poll_unpin(context));
            return overdue.map(|status| {
                self.overdue = None;
                Some(Err(status))
            });
        };
        if let Some(data) = frame.as_ref().and_then(Frame::data_ref) {
            self.charge(data)?;
        }
        Poll::Ready(frame.map(Ok))
    }
}
