//! The sending end of a link: a bounded queue for each peer, and a task that keeps it connected.
//!
//! The protocol survives lost messages, so a link drops what it cannot send.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, bail, ensure};
use bytes::Bytes;
use frappe_api::peer::{Frame, Hello, frame::Content, peer_client::PeerClient};
use frappe_core::{Contact, Envelope, MemberId};
use frappe_transport::Expect;
use futures::{
    FutureExt, StreamExt,
    stream::{self, BoxStream},
};
use parking_lot::Mutex;
use tokio::{sync::Notify, time::timeout};
use tokio_util::sync::{CancellationToken, DropGuard};
use tonic::Streaming;

use crate::{node::Node, peer};

/// More than the replica has under way to one peer, so only a stuck link ever fills it.
const QUEUE_BYTES: usize = 16 << 20;
const FIRST_BACKOFF: Duration = Duration::from_millis(20);
const LAST_BACKOFF: Duration = Duration::from_secs(1);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// A link without a receipt for this many periods is dialled again. A proxy may keep a connection
/// open long after the peer behind it has gone.
const RECEIPTS_MISSED: u32 = 4;

#[derive(Default)]
pub struct Links {
    outgoing: BTreeMap<(MemberId, bool), (Arc<Queue>, DropGuard)>,
    /// The serial number of each member's latest ordering link to this one.
    incoming: BTreeMap<MemberId, u64>,
    serial: u64,
}

#[derive(Default)]
struct Queue {
    frames: Mutex<(VecDeque<Bytes>, usize)>,
    filled: Notify,
    /// The peer has just dialled this member, so it is worth dialling back at once.
    peer_is_up: Notify,
}

impl Queue {
    fn push(&self, bytes: Bytes) {
        let (frames, size) = &mut *self.frames.lock();
        if *size < QUEUE_BYTES {
            *size += bytes.len();
            frames.push_back(bytes);
            self.filled.notify_one();
        }
    }

    async fn wait(&self) {
        while self.frames.lock().0.is_empty() {
            self.filled.notified().await;
        }
    }

    async fn pop(&self) -> Option<Frame> {
        self.wait().await;
        let (frames, size) = &mut *self.frames.lock();
        let bytes = frames.pop_front()?;
        *size -= bytes.len();
        Some(Frame { content: Some(Content::Envelope(bytes)) })
    }
}

impl Links {
    pub fn send(&mut self, node: &Arc<Node>, to: MemberId, bulk: bool, envelope: &Envelope) {
        let (queue, _) = self.outgoing.entry((to, bulk)).or_insert_with(|| {
            let (queue, unwanted) = (Arc::new(Queue::default()), node.stopped.child_token());
            tokio::spawn(unwanted.clone().run_until_cancelled_owned(keep(
                node.clone(),
                to,
                bulk,
                queue.clone(),
            )));
            (queue, unwanted.drop_guard())
        });
        queue.push(envelope.to_bytes());
    }

    pub fn keep_only(&mut self, known: impl Fn(MemberId) -> bool) {
        self.outgoing.retain(|(id, _), _| known(*id));
        self.incoming.retain(|id, _| known(*id));
    }

    pub fn dial_back(&self, from: MemberId) {
        for (queue, _) in [false, true].iter().filter_map(|&bulk| self.outgoing.get(&(from, bulk))) {
            queue.peer_is_up.notify_one();
        }
    }

    pub fn note_incoming(&mut self, from: MemberId) -> u64 {
        self.serial += 1;
        self.incoming.insert(from, self.serial);
        self.serial
    }

    pub fn is_latest_incoming(&self, from: MemberId, serial: u64) -> bool {
        self.incoming.get(&from) == Some(&serial)
    }
}

fn contact_of(node: &Node, id: MemberId) -> Option<Contact> {
    let state = node.lock();
    state
        .replica
        .peers()
        .map(|peer| peer.contact)
        .find(|contact| contact.id == id && !contact.address.is_empty())
        .cloned()
}

async fn keep(node: Arc<Node>, to: MemberId, bulk: bool, queue: Arc<Queue>) {
    let (mut backoff, mut complained) = (FIRST_BACKOFF, String::new());
    loop {
        // The transfer link is dialled only while there is something to transfer.
        queue.wait().await;
        if let Some(contact) = contact_of(&node, to) {
            let mut was_up = false;
            let error = tokio::select! {
                Err(error) = carry(&node, &contact, bulk, &queue, &mut was_up) => format!("{error:#}"),
                () = moved(&node, &contact) => continue,
            };
            if was_up {
                (backoff, complained) = (FIRST_BACKOFF, String::new());
            }
            if !bulk && error != complained {
                tracing::info!(peer = contact.name, address = contact.address, "no link: {error}");
                complained = error;
            }
            if !(was_up && bulk) {
                *queue.frames.lock() = Default::default();
            }
        }
        let _ = timeout(backoff, queue.peer_is_up.notified()).await;
        backoff = (backoff * 2).min(LAST_BACKOFF);
    }
}

/// Dialling an address that a pod has left can hang for seconds.
async fn moved(node: &Node, contact: &Contact) {
    while contact_of(node, contact.id).is_none_or(|now| now.address == contact.address) {
        tokio::time::sleep(peer::receipt_period(node) / 2).await;
    }
}

/// Says hello to whoever is at the address. `frames` follow for as long as the answer is kept.
pub async fn open(
    node: &Node,
    address: &str,
    expect: Expect<'_>,
    bulk: bool,
    frames: BoxStream<'static, Frame>,
) -> anyhow::Result<(Hello, Streaming<Frame>)> {
    let frames = stream::iter([peer::hello(node, bulk)]).chain(frames);
    let handshake = async {
        let mut client =
            PeerClient::new(frappe_transport::dial(address, &node.sidecar.security, expect).await?);
        let refused = |status: tonic::Status| anyhow::anyhow!("{}", status.message());
        let mut answer = client.link(frames).boxed().await.map_err(refused)?.into_inner();
        Ok((peer::expect_hello(node, &mut answer).await.map_err(refused)?, answer))
    };
    timeout(HANDSHAKE_TIMEOUT, handshake).await.context("no answer to the hello")?
}

/// Ends only with an error.
async fn carry(
    node: &Node,
    contact: &Contact,
    bulk: bool,
    queue: &Arc<Queue>,
    was_up: &mut bool,
) -> anyhow::Result<()> {
    // Nothing may leave before the other end is known to be the member that it is meant for.
    let (verified, over) = (CancellationToken::new(), CancellationToken::new());
    let _ends_the_stream = over.clone().drop_guard();
    let queued = stream::unfold(queue.clone(), |queue| async move { Some((queue.pop().await?, queue)) });
    let frames =
        stream::once(verified.clone().cancelled_owned()).flat_map(|()| stream::empty()).chain(queued);
    let frames = frames.take_until(over.cancelled_owned()).boxed();

    let (hello, mut receipts) =
        open(node, &contact.address, Expect::Member(&contact.name), bulk, frames).await?;
    ensure!(hello.id == contact.id, "another member is there: {} ({:016x})", hello.name, hello.id);
    verified.cancel();
    *was_up = true;
    if !bulk {
        tracing::info!(peer = contact.name, address = contact.address, "linked");
        node.input(|state| state.replica.connected(contact.id));
    }
    loop {
        match timeout(RECEIPTS_MISSED * peer::receipt_period(node), receipts.message()).await {
            Ok(Ok(Some(_))) => {}
            Ok(_) => bail!("the connection closed"),
            Err(_) => bail!("the peer is silent"),
        }
    }
}
