//! The table of a member's links: a bounded queue for each outgoing one, and a number for each
//! incoming one. The tasks that move the frames are in `peer`.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use bytes::Bytes;
use frappe_core::MemberId;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::sync::DropGuard;

/// More than the replica has under way to one peer, so only a stuck link ever fills it.
const QUEUE_BYTES: usize = 16 << 20;

/// A member has two links to each peer, so that state transfer never queues before a commit.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct LinkId {
    pub peer: MemberId,
    pub bulk: bool,
}

pub struct OutgoingLink {
    pub queue: Arc<SendQueue>,
    /// Ends the task that keeps the link connected.
    pub _task: DropGuard,
}

#[derive(Default)]
pub struct LinkTable {
    pub outgoing: BTreeMap<LinkId, OutgoingLink>,
    /// The number of each member's latest ordering link to this one.
    incoming: BTreeMap<MemberId, u64>,
    last_number: u64,
}

impl LinkTable {
    pub fn keep_only(&mut self, is_known: impl Fn(MemberId) -> bool) {
        self.outgoing.retain(|link, _| is_known(link.peer));
        self.incoming.retain(|peer, _| is_known(*peer));
    }

    /// The peer has just dialled this member, so it is worth dialling back at once.
    pub fn dial_back(&self, peer: MemberId) {
        for link in [false, true].iter().filter_map(|&bulk| self.outgoing.get(&LinkId { peer, bulk })) {
            link.queue.peer_is_up.notify_one();
        }
    }

    pub fn number_incoming(&mut self, peer: MemberId) -> u64 {
        self.last_number += 1;
        self.incoming.insert(peer, self.last_number);
        self.last_number
    }

    pub fn is_latest_incoming(&self, peer: MemberId, number: u64) -> bool {
        self.incoming.get(&peer) == Some(&number)
    }
}

/// The protocol survives lost messages, so the queue drops what does not fit.
#[derive(Default)]
pub struct SendQueue {
    queued: Mutex<Queued>,
    filled: Notify,
    pub peer_is_up: Notify,
}

#[derive(Default)]
struct Queued {
    envelopes: VecDeque<Bytes>,
    bytes: usize,
}

impl SendQueue {
    pub fn push(&self, envelope: Bytes) {
        let mut queued = self.queued.lock();
        if queued.bytes < QUEUE_BYTES {
            queued.bytes += envelope.len();
            queued.envelopes.push_back(envelope);
            self.filled.notify_one();
        }
    }

    pub fn clear(&self) {
        *self.queued.lock() = Queued::default();
    }

    pub async fn wait_until_filled(&self) {
        while self.queued.lock().envelopes.is_empty() {
            self.filled.notified().await;
        }
    }

    pub async fn pop(&self) -> Option<Bytes> {
        self.wait_until_filled().await;
        let mut queued = self.queued.lock();
        let envelope = queued.envelopes.pop_front()?;
        queued.bytes -= envelope.len();
        Some(envelope)
    }
}
