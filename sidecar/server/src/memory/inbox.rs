//! Reads the messages of a request stream. Each is charged before it is read, and has a buffer of its own.

use std::{future::poll_fn, pin::Pin, sync::Arc, time::Duration};

use bytes::{Buf, Bytes};
use frappe_api::v1::{Failure, Reason};
use hyper::body::Body as _;
use parking_lot::Mutex;
use prost::{DecodeError, Message};
use tonic::{Code, Request, Status, body::Body};

use super::{Charge, MAX_MESSAGE_BYTES, PREFIX_BYTES, Share};
use crate::bad_input::explain;

/// The call's own charge covers a message of this size, so small ones pass a flood of large ones.
const FREE_BYTES: usize = 1 << 10;
/// How long a message may take to arrive while its share is scarce.
const ARRIVAL_TIMEOUT: Duration = Duration::from_secs(5);

/// Carries a body past tonic, in the extensions of a request or a response.
#[derive(Clone)]
pub struct Bypass(Arc<Mutex<Body>>);

impl Bypass {
    pub fn new(body: Body) -> Self {
        Self(Arc::new(Mutex::new(body)))
    }

    pub fn into_body(self) -> Body {
        std::mem::take(&mut self.0.lock())
    }
}

/// Returns when a sender that holds part of `share` has kept others waiting for too long.
pub async fn arrival_overdue(share: Arc<Share>) -> Status {
    loop {
        tokio::time::sleep(ARRIVAL_TIMEOUT).await;
        if share.is_scarce() {
            let message =
                format!("a message took over {ARRIVAL_TIMEOUT:?} to arrive, and others need its memory");
            return Failure::refused(Reason::Overloaded, message).into();
        }
    }
}

pub fn garbled(error: DecodeError) -> Status {
    Status::internal(error.to_string())
}

pub struct Inbox {
    body: Body,
    /// What is left of the last frame.
    unread: Bytes,
    share: Arc<Share>,
}

impl Inbox {
    pub fn of<T>(mut request: Request<T>, share: Arc<Share>) -> Self {
        let bypass = request.extensions_mut().remove::<Bypass>();
        let body = bypass.expect("`calls.rs` names this method as one with an inbox").into_body();
        Self { body, unread: Bytes::new(), share }
    }

    /// The next message and its charge, or `None` at the end. If a call is cancelled, no other may follow.
    pub async fn next<T: Message + Default>(&mut self) -> Result<Option<(T, Option<Charge>)>, Status> {
        let Some((bytes, charge)) = self.next_encoded().await? else { return Ok(None) };
        Ok(Some((T::decode(bytes).map_err(garbled)?, charge)))
    }

    /// The same, for a message that may take more memory than its length once it is decoded.
    pub async fn next_encoded(&mut self) -> Result<Option<(Bytes, Option<Charge>)>, Status> {
        if !self.fill().await? {
            return Ok(None);
        }
        let mut prefix = [0; PREFIX_BYTES];
        for byte in &mut prefix {
            *byte = self.read_up_to(1).await?[0];
        }
        let [flag, length @ ..] = prefix;
        let length = u32::from_be_bytes(length) as usize;
        if flag != 0 {
            return Err(Status::internal(
                "a message is marked as compressed, and the sidecar takes none that is",
            ));
        }
        if length > MAX_MESSAGE_BYTES {
            return Err(explain(Status::out_of_range(format!("this message has {length} bytes"))));
        }
        let (bytes, charge) = if length <= FREE_BYTES {
            (self.read(length).await?, None)
        } else {
            let share = self.share.clone();
            let charge = share.take(length).await;
            tokio::select! {
                biased;
                bytes = self.read(length) => (bytes?, Some(charge)),
                overdue = arrival_overdue(share) => return Err(overdue),
            }
        };
        Ok(Some((bytes, charge)))
    }

    async fn read(&mut self, length: usize) -> Result<Bytes, Status> {
        let mut bytes = Vec::with_capacity(length);
        while bytes.len() < length {
            bytes.extend_from_slice(&self.read_up_to(length - bytes.len()).await?);
        }
        Ok(bytes.into())
    }

    async fn read_up_to(&mut self, length: usize) -> Result<Bytes, Status> {
        if !self.fill().await? {
            return Err(Status::internal("the stream ended in the middle of a message"));
        }
        Ok(self.unread.split_to(length.min(self.unread.len())))
    }

    /// Waits until something is unread. False at the end of the stream.
    async fn fill(&mut self) -> Result<bool, Status> {
        while !self.unread.has_remaining() {
            match poll_fn(|context| Pin::new(&mut self.body).poll_frame(context)).await {
                Some(Ok(frame)) => self.unread = frame.into_data().unwrap_or_default(),
                Some(Err(status)) if status.code() != Code::Cancelled => return Err(status),
                Some(Err(_)) | None => return Ok(false),
            }
        }
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use frappe_api::v1::ProposeRequest;
    use futures::{StreamExt, stream};

    use super::*;
    use crate::memory::{
        outbox::{body_of, encode},
        unary,
    };

    fn inbox(bytes: &[u8], frame_bytes: usize) -> Inbox {
        let frames: Vec<_> = bytes.chunks(frame_bytes).map(Bytes::copy_from_slice).map(Ok).collect();
        let mut request = Request::new(());
        request.extensions_mut().insert(Bypass::new(body_of(stream::iter(frames))));
        Inbox::of(request, Share::new("test", 1 << 20))
    }

    #[tokio::test]
    async fn messages_are_found_wherever_the_frames_end_and_large_ones_are_charged() {
        let messages = [0, 3000, 7]
            .map(|length| ProposeRequest { command: vec![1; length].into(), ..Default::default() });
        let bytes = messages.each_ref().map(encode).concat();
        for frame_bytes in [1, 3, 6, 4096] {
            let mut inbox = inbox(&bytes, frame_bytes);
            for expected in &messages {
                let (message, _charge) = inbox.next::<ProposeRequest>().await.unwrap().unwrap();
                assert_eq!(&message, expected);
                assert_eq!(inbox.share.used(), if message.command.len() == 3000 { 3003 } else { 0 });
            }
            assert!(inbox.next::<ProposeRequest>().await.unwrap().is_none());
        }
    }

    #[tokio::test]
    async fn a_sender_that_stops_halfway_loses_a_charge_that_others_need() {
        let stalled =
            || body_of(stream::iter([Ok(Bytes::from_static(&[0, 0, 0x10, 0, 0]))]).chain(stream::pending()));
        let mut inbox = Inbox { body: stalled(), ..inbox(&[], 1) };
        let share = Share::new("test", 1 << 20);
        let body = unary::meter(http::Request::new(stalled()), share.clone()).into_body();
        let mut metered = Inbox { body, unread: Bytes::new(), share: Share::new("ample", 1 << 30) };
        let ends = tokio::join!(inbox.next::<ProposeRequest>(), metered.next::<ProposeRequest>());
        for end in [ends.0, ends.1] {
            assert_eq!(Failure::from(end.err().unwrap()).reason(), Reason::Overloaded);
        }
        drop(metered);
        assert_eq!((inbox.share.used(), share.used()), (0, 0));
    }

    #[tokio::test]
    async fn a_message_that_is_cut_compressed_garbled_or_too_long_is_an_error() {
        for (bytes, code) in [
            (&[0, 0, 0][..], Code::Internal),
            (&[0, 0, 0, 0, 2, 8], Code::Internal),
            (&[1, 0, 0, 0, 0], Code::Internal),
            (&[0, 0, 0, 0, 1, 0xff], Code::Internal),
            (&[0, 0, 0x40, 0, 1], Code::InvalidArgument),
        ] {
            let error = inbox(bytes, 2).next::<ProposeRequest>().await.err();
            assert_eq!(error.map(|status| status.code()), Some(code), "{bytes:?}");
        }
    }
}
