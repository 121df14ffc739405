//! What a replica asks of its driver.

use std::collections::BTreeMap;

use crate::{
    BranchId, Chunk, Cursor, Delivery, Entry, Envelope, Ledger, MemberId, Message, Partial, Slot, Ticket,
    Verdict, message::Packet,
};

/// To be handled in order.
#[derive(Debug)]
pub enum Output {
    /// Send it, or drop it if the link is down or full. `bulk` picks the state-transfer link.
    Send { to: MemberId, bulk: bool, envelope: Envelope },
    /// The trunk has delivered these commands. If the speculative view began with them, they are validated.
    Committed(Delivery),
    /// The speculative view has grown, because of `branch`.
    Speculated { branch: BranchId, delivery: Delivery },
    /// The speculative view is empty again.
    Invalidated,
    /// The trunk has jumped to here, by a snapshot.
    Reset(Cursor),
    /// Verdicts for consecutive proposals. Final ones come once each, in order.
    Answered { first: Ticket, verdicts: Vec<Verdict>, speculative: bool },
    /// The reads with tickets below `before` may be served from state that has applied `cursor`.
    ReadsReady { before: Ticket, cursor: Cursor },
    /// Read this from the store, and pass the piece to [`crate::Replica::served`].
    Serve(HistoryRequest),
    /// Give this to the store, and pass the result to [`crate::Replica::received`].
    Receive(Chunk),
    /// The volume has lost synced writes. The replica has stopped and must never start again.
    Damaged(String),
}

/// Names one reader of this member's history. A member that reads its own backlog names itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TransferId {
    pub member: MemberId,
    /// It wants entries to vote with, and never a snapshot. One member may fetch both kinds at once.
    pub for_vote: bool,
}

/// Asks the store for the committed entries after a slot or, if those are clipped, a piece of a snapshot.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct HistoryRequest {
    pub transfer: TransferId,
    pub after: Slot,
    /// The snapshot to go on with, if the store still has it.
    pub partial: Option<Partial>,
    /// The entries are in this branch's backlog, and not on the trunk.
    pub backlog_of: Option<BranchId>,
    /// The reader may have to ask again for what follows this slot, so that must not be clipped.
    pub keep_after: Slot,
    /// The piece stops growing at this size, or at the store's own limit.
    pub bytes: usize,
}

/// What the store has read for a [`HistoryRequest`].
#[derive(Debug)]
pub enum Piece {
    /// There are none if the store cannot help now.
    Entries(Vec<Entry>),
    Snapshot(Chunk),
}

/// What the store made of a chunk.
#[derive(Debug)]
pub enum Received {
    /// What it holds now. The transfer goes on from there.
    Partial(Option<Partial>),
    /// The snapshot is whole and durable.
    Complete(Box<Ledger>),
}

/// Gathers a turn's messages into as few envelopes as their size allows.
#[derive(Default)]
pub(crate) struct Outbox {
    queues: BTreeMap<(MemberId, bool), Vec<Message>>,
}

impl Outbox {
    pub fn send(&mut self, to: MemberId, message: Message) {
        self.queues.entry((to, message.is_bulk())).or_default().push(message);
    }

    /// Makes sure that an envelope goes to the member, if only for the news on its outside.
    pub fn touch(&mut self, to: MemberId) {
        self.queues.entry((to, false)).or_default();
    }

    /// A member's messages to itself take the same path as all others, but never leave.
    pub fn take_own(&mut self, me: MemberId) -> Vec<Message> {
        self.queues.remove(&(me, false)).unwrap_or_default()
    }

    pub fn seal(&mut self, blank: &Envelope, limit: usize, outputs: &mut Vec<Output>) {
        for ((to, bulk), messages) in std::mem::take(&mut self.queues) {
            let (mut envelope, mut bytes) = (blank.clone(), 0);
            for message in messages {
                let size = message.encoded_len();
                if bytes > 0 && bytes + size > limit {
                    outputs.push(Output::Send { to, bulk, envelope });
                    (envelope, bytes) = (blank.clone(), 0);
                }
                bytes += size;
                envelope.packets.push(Packet { message: Some(message) });
            }
            outputs.push(Output::Send { to, bulk, envelope });
        }
    }
}
