//! The dialling end of a link: a task for each one keeps it connected, and sends what is in its queue.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, bail, ensure};
use backon::{BackoffBuilder, ExponentialBuilder};
use frappe_api::peer::{Frame, frame::Content, peer_client::PeerClient};
use frappe_core::{Contact, Envelope, MemberId};
use frappe_member::Hello;
use frappe_transport::Expect;
use futures::{
    FutureExt, StreamExt,
    stream::{self, BoxStream},
};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tonic::Streaming;

use super::hello::{own_hello, read_hello, receipt_period};
use crate::active::{
    Active,
    link_table::{LinkId, OutgoingLink, SendQueue},
};

/// The jitter adds up to as much again, so a link is dialled at least once a second.
const REDIAL: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(10))
    .with_max_delay(Duration::from_millis(500))
    .with_jitter()
    .without_max_times();
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// A link without a receipt for this many periods is dialled again. A proxy may keep a connection
/// open long after the peer behind it has gone.
const RECEIPTS_MISSED: u32 = 4;

/// Queues the envelope, and starts the link's task if this is its first. It does not lock the member.
pub fn send(active: &Arc<Active>, link: LinkId, envelope: &Envelope) {
    let mut links = active.links.lock();
    let outgoing = links.outgoing.entry(link).or_insert_with(|| {
        let queue = Arc::new(SendQueue::default());
        let unwanted = active.stopped.child_token();
        let task = keep_connected(active.clone(), link, queue.clone());
        tokio::spawn(unwanted.clone().run_until_cancelled_owned(task));
        OutgoingLink { queue, _task: unwanted.drop_guard() }
    });
    outgoing.queue.push(envelope.to_bytes());
}

fn contact_of(active: &Active, id: MemberId) -> Option<Contact> {
    let member = active.member();
    let mut contacts = member.replica().peers().map(|peer| peer.contact);
    contacts.find(|contact| contact.id == id && !contact.address.is_empty()).cloned()
}

async fn keep_connected(active: Arc<Active>, link: LinkId, queue: Arc<SendQueue>) {
    let mut pauses = REDIAL.build();
    let mut last_logged_error = String::new();
    loop {
        // The transfer link is dialled only while there is something to transfer.
        queue.wait_until_filled().await;
        if let Some(contact) = contact_of(&active, link.peer) {
            let mut was_up = false;
            let error = tokio::select! {
                Err(error) = carry(&active, &contact, link.bulk, &queue, &mut was_up) => format!("{error:#}"),
                () = moved(&active, &contact) => continue,
            };
            if was_up {
                pauses = REDIAL.build();
                last_logged_error.clear();
            }
            if !link.bulk && error != last_logged_error {
                tracing::info!(peer = contact.name, address = contact.address, "no link: {error}");
                last_logged_error = error;
            }
            if !(was_up && link.bulk) {
                queue.clear();
            }
        } else if active.member().replica().peers().all(|peer| peer.contact.id != link.peer) {
            // The replica also sends to voters that it has never heard of, or has forgotten.
            queue.clear();
            pauses = REDIAL.build();
        }
        let pause = pauses.next().expect("the pauses have no end");
        let _ = timeout(pause, queue.peer_is_up.notified()).await;
    }
}

/// Returns once the peer has another address. Dialling one that a pod has left can hang for seconds.
async fn moved(active: &Active, contact: &Contact) {
    let mut changes = active.events.addresses_version.subscribe();
    while contact_of(active, contact.id).is_none_or(|now| now.address == contact.address) {
        let _ = changes.changed().await;
    }
}

/// Exchanges hellos with whoever is at the address. `frames` follow for as long as the returned
/// stream is kept. The member has yet to accept the hello.
pub async fn open(
    active: &Active,
    address: &str,
    expect: Expect<'_>,
    bulk: bool,
    frames: BoxStream<'static, Frame>,
) -> anyhow::Result<(Hello, Streaming<Frame>)> {
    let frames = stream::iter([own_hello(active, bulk)]).chain(frames);
    let handshake = async {
        let mut client =
            PeerClient::new(frappe_transport::dial(address, &active.process.security, expect).await?);
        let refused = |status: tonic::Status| anyhow::anyhow!("{}", status.message());
        let mut replies = client.link(frames).boxed().await.map_err(refused)?.into_inner();
        Ok((read_hello(&mut replies).await.map_err(refused)?.hello, replies))
    };
    timeout(HANDSHAKE_TIMEOUT, handshake).await.context("no answer to the hello")?
}

/// Dials, and sends the queue's envelopes until the link fails.
async fn carry(
    active: &Active,
    contact: &Contact,
    bulk: bool,
    queue: &Arc<SendQueue>,
    was_up: &mut bool,
) -> anyhow::Result<()> {
    // Nothing may leave before the other end is known to be the member that it is meant for.
    let (verified, over) = (CancellationToken::new(), CancellationToken::new());
    let _ends_the_stream = over.clone().drop_guard();
    let queued = stream::unfold(queue.clone(), |queue| async move {
        Some((Frame { content: Some(Content::Envelope(queue.pop().await?)) }, queue))
    });
    let frames =
        stream::once(verified.clone().cancelled_owned()).flat_map(|()| stream::empty()).chain(queued);
    let frames = frames.take_until(over.cancelled_owned()).boxed();

    let (hello, mut receipts) =
        open(active, &contact.address, Expect::Member(&contact.name), bulk, frames).await?;
    active.input(|member| member.hear_hello(&hello))?;
    ensure!(hello.id == contact.id, "another member is there: {} ({:016x})", hello.identity.name, hello.id);
    verified.cancel();
    *was_up = true;
    if !bulk {
        tracing::info!(peer = contact.name, address = contact.address, "linked");
        active.input(|member| member.connected(contact.id));
    }
    loop {
        match timeout(RECEIPTS_MISSED * receipt_period(active), receipts.message()).await {
            Ok(Ok(Some(_))) => {}
            Ok(_) => bail!("the connection closed"),
            Err(_) => bail!("the peer is silent"),
        }
    }
}
