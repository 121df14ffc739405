//! Writes the messages of a response stream, in pieces that stay charged until HTTP/2 has sent them.
//!
//! What HTTP/2 has been given cannot be taken back. So a stream may give it one piece, and more only while the
//! budget has some to spare. A caller that does not read thus holds little, and one that reads is never stopped.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::{BufMut, Bytes};
use futures::{Stream, StreamExt, stream};
use hyper::body::Frame;
use prost::Message;
use tonic::{Response, Status, body::Body, codegen::BoxStream};

use super::{Charge, PREFIX_BYTES, Share, inbox::Bypass};

pub const PIECE_BYTES: usize = 32 << 10;
/// What HTTP/2 keeps for a piece besides its bytes.
const PIECE_OVERHEAD_BYTES: usize = 256;

/// The message with its gRPC prefix.
pub fn encode(message: &impl Message) -> Vec<u8> {
    encode_sized(message, message.encoded_len())
}

/// The same for a caller that has measured the message already.
pub fn encode_sized(message: &impl Message, length: usize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(PREFIX_BYTES + length);
    bytes.put_u8(0);
    bytes.put_u32(length as u32);
    message.encode_raw(&mut bytes);
    bytes
}

/// What one stream may have on its way.
pub struct Allowance {
    own: Arc<Share>,
    spare: Arc<Share>,
}

impl Allowance {
    pub fn new(spare: Arc<Share>) -> Self {
        Self { own: Share::new("stream", PIECE_BYTES), spare }
    }

    pub async fn take(&self, bytes: usize) -> Charge {
        let bytes = bytes + PIECE_OVERHEAD_BYTES;
        match self.own.try_take(bytes).or_else(|| self.spare.try_take(bytes)) {
            Some(charge) => charge,
            None => self.own.take(bytes).await,
        }
    }
}

/// Bytes that keep their charge until the last of them is dropped.
pub fn piece(bytes: Vec<u8>, charge: Charge) -> Bytes {
    struct Piece {
        bytes: Vec<u8>,
        _charge: Charge,
    }
    impl AsRef<[u8]> for Piece {
        fn as_ref(&self) -> &[u8] {
            &self.bytes
        }
    }
    Bytes::from_owner(Piece { bytes, _charge: charge })
}

/// A response of messages that are no larger than about a piece.
pub fn respond<T: Message + 'static>(
    messages: impl Stream<Item = Result<T, Status>> + Send + 'static,
    spare: Arc<Share>,
) -> Response<BoxStream<T>> {
    let allowance = Arc::new(Allowance::new(spare));
    respond_in_pieces(messages.map(|message| message.map(|message| encode(&message))).then(move |bytes| {
        let allowance = allowance.clone();
        async move {
            let bytes = bytes?;
            let charge = allowance.take(bytes.len()).await;
            Ok(piece(bytes, charge))
        }
    }))
}

/// A response of these encoded pieces. `calls.rs` puts them in place of the empty stream that tonic gets.
pub fn respond_in_pieces<T: Send + 'static>(
    pieces: impl Stream<Item = Result<Bytes, Status>> + Send + 'static,
) -> Response<BoxStream<T>> {
    let mut response = Response::new(stream::empty().boxed());
    response.extensions_mut().insert(Bypass::new(body_of(pieces)));
    response
}

pub fn body_of(pieces: impl Stream<Item = Result<Bytes, Status>> + Send + 'static) -> Body {
    Body::new(Pieces(Some(pieces.boxed())))
}

/// The pieces, and then the call's status as trailers. It is `None` after those.
struct Pieces(Option<BoxStream<Bytes>>);

impl hyper::body::Body for Pieces {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let Some(pieces) = &mut self.0 else { return Poll::Ready(None) };
        let status = match ready!(pieces.poll_next_unpin(context)) {
            Some(Ok(piece)) => return Poll::Ready(Some(Ok(Frame::data(piece)))),
            Some(Err(status)) => status,
            None => Status::ok(""),
        };
        self.0 = None;
        let mut trailers = http::HeaderMap::new();
        Poll::Ready(Some(status.add_header(&mut trailers).map(|()| Frame::trailers(trailers))))
    }
}
