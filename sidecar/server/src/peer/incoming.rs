//! The accepting end of a link: it answers the hello, and passes the envelopes to the member.
//!
//! This file checks that the caller's certificate bears the name in its hello, and sends receipts. It tells
//! the member the caller's address, and when the link closes, which may start an election.

use std::sync::Arc;

use bytes::Bytes;
use frappe_api::peer::{Frame, frame::Content, peer_server::Peer};
use frappe_core::{Contact, Envelope, Malformed};
use frappe_transport::Caller;
use tokio::sync::{mpsc, watch};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::hello::{Greeting, own_hello, read_hello, receipt_period};
use crate::active::{Active, State};

/// An envelope stops growing at 1 MiB, and its last entry may be a little over 2 MiB.
pub const MAX_FRAME_BYTES: usize = 8 << 20;
/// A small envelope is copied, or an entry in it would keep a whole receive buffer alive.
const COPY_BELOW_BYTES: usize = 4 << 10;

type Replies = mpsc::Sender<Result<Frame, Status>>;

pub struct Service {
    pub member_name: String,
    pub state: watch::Receiver<State>,
}

#[tonic::async_trait]
impl Peer for Service {
    type LinkStream = ReceiverStream<Result<Frame, Status>>;

    async fn link(&self, request: Request<Streaming<Frame>>) -> Result<Response<Self::LinkStream>, Status> {
        let state = self.state.borrow().clone();
        let Some(active) = state.running() else {
            return Err(Status::unavailable(format!("{} is {}", self.member_name, state.describe())));
        };
        let caller = Caller::of(&request)?;
        let mut frames = request.into_inner();
        let theirs = read_hello(&mut frames).await?;
        let accepted = active.input(|member| member.hear_hello(&theirs.hello));
        let name = &theirs.hello.identity.name;
        if accepted.is_ok() && !caller.is_member(name) {
            return Err(Status::permission_denied(format!("the certificate is not that of {name}")));
        }
        // A caller that is refused gets this member's hello too, since it may need to learn of the epoch.
        let (replies, stream) = mpsc::channel(2);
        let _ = replies.try_send(Ok(own_hello(active, theirs.bulk)));
        match accepted {
            Ok(()) => active.spawn(serve_link(active.clone(), theirs, frames, replies)),
            Err(refusal) => drop(replies.try_send(Err(Status::failed_precondition(refusal.to_string())))),
        }
        Ok(Response::new(ReceiverStream::new(stream)))
    }
}

async fn serve_link(active: Arc<Active>, theirs: Greeting, mut frames: Streaming<Frame>, replies: Replies) {
    let Greeting { hello, bulk } = theirs;
    let peer = hello.id;
    let contact = Contact {
        id: peer,
        name: hello.identity.name,
        address: hello.identity.address,
        ..Contact::default()
    };
    active.input(|member| member.learn_contact(contact.clone(), true));
    active.links.lock().dial_back(peer);
    let mut link_number = None;
    let envelopes = async {
        while let Ok(Some(frame)) = frames.message().await {
            let Some(Content::Envelope(bytes)) = frame.content else { continue };
            let bytes = if bytes.len() < COPY_BELOW_BYTES { Bytes::copy_from_slice(&bytes) } else { bytes };
            let envelope = Envelope::from_bytes(bytes)?;
            // The link counts only from its first envelope. A caller that was looking for another
            // member hangs up after the hello, and must not be taken for dead.
            if !bulk && link_number.is_none() {
                link_number = Some(active.links.lock().number_incoming(peer));
            }
            active.input(|member| member.receive(peer, envelope))?;
        }
        Ok::<(), Malformed>(())
    };
    tokio::select! {
        biased;
        ended = envelopes => if let Err(error) = ended {
            tracing::warn!(from = contact.name, "closing a link that sent a malformed message: {error}");
        },
        () = send_receipts(&active, &contact, &replies) => {}
    }
    if link_number.is_some_and(|number| active.links.lock().is_latest_incoming(peer, number)) {
        active.input(|member| member.disconnected(peer));
    }
}

/// Receipts go by a timer, since one large frame may take long over a slow link. Never returns.
async fn send_receipts(active: &Active, contact: &Contact, replies: &Replies) {
    while replies.send(Ok(Frame::default())).await.is_ok() {
        tokio::time::sleep(receipt_period(active)).await;
        // The replica forgets a member that falls silent, though its link may outlast that.
        let lacks_address = |known: &Contact| known.id == contact.id && known.address.is_empty();
        if active.member().replica().peers().any(|peer| lacks_address(peer.contact)) {
            active.input(|member| member.learn_contact(contact.clone(), true));
        }
    }
    std::future::pending().await
}
