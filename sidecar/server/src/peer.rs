//! The receiving end of a link, and the hello that both ends exchange.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use frappe_api::peer::{Frame, Hello, frame::Content, peer_server::Peer};
use frappe_core::{Contact, Envelope, LATEST_LEVEL};
use frappe_transport::Caller;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Request, Response, Status, Streaming};

use crate::{
    node::{Node, Vetting},
    sidecar::{Phase, Sidecar},
};

/// An envelope stops growing at 1 MiB, and its last entry may be a little over 2 MiB.
pub const MAX_FRAME_BYTES: usize = 8 << 20;
/// A small envelope is copied, or an entry in it would keep a whole receive buffer alive.
const COPY_BELOW_BYTES: usize = 4 << 10;
const HELLO_TIMEOUT: Duration = Duration::from_secs(5);

pub fn hello(node: &Node, bulk: bool) -> Frame {
    let (sidecar, state) = (&node.sidecar, node.lock());
    let hello = Hello {
        lineage: node.lineage,
        vouches: state.vetting == Vetting::Done && state.replica.has_quorum(),
        oldest_version: state.replica.level(),
        newest_version: LATEST_LEVEL,
        group: sidecar.options.group.clone(),
        epoch: node.epoch,
        id: sidecar.id,
        name: sidecar.options.member.clone(),
        address: sidecar.address.clone(),
        bulk,
    };
    Frame { content: Some(Content::Hello(hello)) }
}

/// Reads the other end's first frame, and accepts only a member of this group and epoch.
pub async fn expect_hello(node: &Node, frames: &mut Streaming<Frame>) -> Result<Hello, Status> {
    let first = tokio::time::timeout(HELLO_TIMEOUT, frames.message()).await;
    let first = first.map_err(|_| Status::deadline_exceeded("no hello came"))??;
    let Some(Content::Hello(hello)) = first.and_then(|frame| frame.content) else {
        return Err(Status::invalid_argument("a link must begin with a hello"));
    };
    let (Hello { name, group, epoch, oldest_version, newest_version, .. }, own) =
        (&hello, &node.sidecar.options);
    let (me, level) = (&own.member, node.lock().replica.level());
    let why = if *newest_version < level {
        format!(
            "{name} supports feature levels up to {newest_version}, and the group is at level {level}: run a newer sidecar on {name}"
        )
    } else if *oldest_version > LATEST_LEVEL {
        format!(
            "{name} is at feature level {oldest_version}, and {me} supports levels up to {LATEST_LEVEL}: run a newer sidecar on {me}"
        )
    } else if *group != own.group {
        format!("{name} is in the group {group:?}, and {me} is in {:?}", own.group)
    } else if *epoch != node.epoch {
        if hello.lineage == node.lineage {
            node.sidecar.fence(*epoch);
        }
        format!("{name} is in epoch {epoch}, and {me} is in epoch {}", node.epoch)
    } else if [0, node.sidecar.id].contains(&hello.id) {
        format!("{name} has no id of its own")
    } else {
        return Ok(hello);
    };
    Err(Status::failed_precondition(why))
}

/// How often a callee shows that it is still there.
pub fn receipt_period(node: &Node) -> Duration {
    Duration::from_millis(node.sidecar.options.election_timeout_ms)
}

pub struct Service(pub Arc<Sidecar>);

#[tonic::async_trait]
impl Peer for Service {
    type LinkStream = ReceiverStream<Result<Frame, Status>>;

    async fn link(&self, request: Request<Streaming<Frame>>) -> Result<Response<Self::LinkStream>, Status> {
        let Phase::Active(node) = self.0.phase() else {
            return Err(Status::unavailable(format!(
                "{} is blank, fenced or damaged",
                self.0.options.member
            )));
        };
        let (caller, mut frames) = (Caller::of(&request)?, request.into_inner());
        let (answers, stream) = mpsc::channel(2);
        let theirs = match expect_hello(&node, &mut frames).await {
            Ok(theirs) => theirs,
            // The caller finds the same fault in this member's hello, and learns of its epoch.
            Err(refusal) if refusal.code() == Code::FailedPrecondition => {
                let _ = (answers.try_send(Ok(hello(&node, true))), answers.try_send(Err(refusal)));
                return Ok(Response::new(ReceiverStream::new(stream)));
            }
            Err(status) => return Err(status),
        };
        if !caller.is_member(&theirs.name) {
            return Err(Status::permission_denied(format!("the certificate is not that of {}", theirs.name)));
        }
        let _ = answers.try_send(Ok(hello(&node, theirs.bulk)));
        node.spawn(receive(node.clone(), theirs, frames, answers));
        Ok(Response::new(ReceiverStream::new(stream)))
    }
}

async fn receive(
    node: Arc<Node>,
    hello: Hello,
    mut frames: Streaming<Frame>,
    receipts: mpsc::Sender<Result<Frame, Status>>,
) {
    let Hello { id, name, address, bulk, .. } = hello;
    let contact = Contact { id, name, address, ..Contact::default() };
    node.input(|state| {
        state.replica.learn_contact(contact.clone(), true);
        state.links.dial_back(id);
    });
    let mut serial = None;
    let envelopes = async {
        while let Ok(Some(frame)) = frames.message().await {
            let Some(Content::Envelope(bytes)) = frame.content else { continue };
            let bytes = if bytes.len() < COPY_BELOW_BYTES { Bytes::copy_from_slice(&bytes) } else { bytes };
            let received = Envelope::from_bytes(bytes).and_then(|envelope| {
                node.input(|state| {
                    // Not at the hello: a caller that was looking for another member hangs up after
                    // that, and must not be taken for dead.
                    if !bulk && serial.is_none() {
                        serial = Some(state.links.note_incoming(id));
                    }
                    state.replica.receive(id, envelope)
                })
            });
            if let Err(error) = received {
                return tracing::warn!(
                    from = contact.name,
                    "closing a link that sent a malformed message: {error}"
                );
            }
        }
    };
    // On a timer, since one large frame may take long over a slow link.
    let signs_of_life = async {
        while receipts.send(Ok(Frame::default())).await.is_ok() {
            tokio::time::sleep(receipt_period(&node)).await;
            // The replica forgets a member that falls silent, though its link may outlast that.
            let mut state = node.lock();
            if state.replica.peers().any(|peer| peer.contact.id == id && peer.contact.address.is_empty()) {
                state.replica.learn_contact(contact.clone(), true);
            }
        }
        std::future::pending().await
    };
    tokio::select! {
        biased;
        () = envelopes => {}
        () = signs_of_life => {}
    }
    node.input(|state| {
        if serial.is_some_and(|serial| state.links.is_latest_incoming(id, serial)) {
            state.replica.disconnected(id);
        }
    });
}
