//! What a replica asks of its driver.
//!
//! This file owns those requests, and the [`Outbox`] in which one turn's messages and outputs gather.

use std::collections::BTreeMap;

use crate::{
    BranchId, Chunk, Cursor, Delivery, Entry, Envelope, MemberId, Message, Partial, Patch, PatchRequest,
    Slot, Ticket, TrunkState, Verdict,
};

/// The driver must handle these in order.
#[derive(Debug)]
pub enum Output {
    /// Send the envelope, or drop it if the link is down or full. `bulk` picks the state-transfer link.
    Send { to: MemberId, bulk: bool, envelope: Envelope },
    /// The trunk has delivered these commands. If the speculative view began with them, they are validated.
    Committed(Delivery),
    /// The speculative view has grown, because of `branch`.
    Speculated { branch: BranchId, delivery: Delivery },
    /// The speculative view is empty again.
    Invalidated,
    /// The trunk has jumped to here, by a snapshot.
    Reset(Cursor),
    /// Verdicts for consecutive proposals. Final verdicts come once each, in order.
    Answered { first: Ticket, verdicts: Vec<Verdict>, speculative: bool },
    /// The reads with tickets below `before` may be served from state that has applied `cursor`.
    ReadsReady { before: Ticket, cursor: Cursor },
    /// Read this from the store, and pass the piece to [`crate::Replica::served`].
    Serve(HistoryRequest),
    /// Give this to the store, and pass the result to [`crate::Replica::received`].
    Receive(Intake),
    /// A peer's history is damaged. Answer it with [`crate::Replica::send_patch`].
    PatchAsked { from: MemberId, request: PatchRequest },
    /// A peer has answered [`crate::Replica::ask_for_patch`].
    PatchReceived { from: MemberId, patch: Patch },
    /// The volume has lost synced writes. The replica has stopped and must never start again.
    Damaged(String),
}

/// Names one reader of this member's history. A member that reads its own backlog names itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TransferId {
    pub member: MemberId,
    /// The reader wants entries to vote with, and never a snapshot. One member may fetch both kinds at once.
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
    /// There are no entries if the store cannot help now.
    Entries(Vec<Entry>),
    Snapshot(Chunk),
}

/// The store's next step with the snapshot that is being fetched.
#[derive(Debug)]
pub enum Intake {
    Chunk(Chunk),
    /// The replica has checked the whole snapshot. Make it the newest, which a restart would install.
    Publish,
    /// The replica has refused the whole snapshot.
    Discard,
}

/// What the store made of an [`Intake`].
#[derive(Debug)]
pub enum Received {
    /// How much of the snapshot the store holds now. The transfer goes on from there.
    Partial(Option<Partial>),
    /// The snapshot is whole, but counts for nothing until the replica has it published.
    Whole(Box<TrunkState>),
    /// The snapshot is durable, and is the store's newest.
    Published(Box<TrunkState>),
}

/// Gathers a turn's outputs, and packs its messages into as few envelopes as their size allows.
#[derive(Default)]
pub(crate) struct Outbox {
    /// The messages for each member and for each of the two links to it.
    queues: BTreeMap<(MemberId, bool), Vec<Message>>,
    outputs: Vec<Output>,
}

impl Outbox {
    pub fn emit(&mut self, output: Output) {
        self.outputs.push(output);
    }

    pub fn send(&mut self, to: MemberId, message: Message) {
        self.queues.entry((to, message.is_bulk())).or_default().push(message);
    }

    /// Makes sure that an envelope goes to the member, if only for the news on its outside.
    pub fn touch(&mut self, to: MemberId) {
        self.queues.entry((to, false)).or_default();
    }

    /// Takes back the messages to a member, apart from those of a state transfer.
    pub fn take_messages_to(&mut self, member: MemberId) -> Vec<Message> {
        self.queues.remove(&(member, false)).unwrap_or_default()
    }

    /// Turns the messages into outputs. Each envelope is a copy of `empty`, and stops growing at `limit`.
    pub fn pack(&mut self, empty: &Envelope, limit: usize) {
        for ((to, bulk), messages) in std::mem::take(&mut self.queues) {
            let mut envelope = empty.clone();
            let mut bytes = 0;
            for message in messages {
                let size = message.encoded_len();
                if bytes > 0 && bytes + size > limit {
                    let full = std::mem::replace(&mut envelope, empty.clone());
                    self.emit(Output::Send { to, bulk, envelope: full });
                    bytes = 0;
                }
                bytes += size;
                envelope.push(message);
            }
            self.emit(Output::Send { to, bulk, envelope });
        }
    }

    pub fn take_outputs(&mut self) -> Vec<Output> {
        std::mem::take(&mut self.outputs)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::History;

    #[test]
    fn envelopes_are_split_by_member_by_link_and_by_size() {
        let small = Message::AskJoin(1);
        let mut outbox = Outbox::default();
        (0..3).for_each(|_| outbox.send(MemberId(2), small.clone()));
        outbox.send(MemberId(2), Message::History(History::default()));
        outbox.touch(MemberId(3));
        outbox.pack(&Envelope::default(), 2 * small.encoded_len());
        let describe = |output| match output {
            Output::Send { to, bulk, envelope } => format!("{to} {bulk} {}", envelope.messages().count()),
            other => format!("{other:?}"),
        };
        let sent: Vec<_> = outbox.take_outputs().into_iter().map(describe).collect();
        assert_eq!(sent, ["2 false 2", "2 false 1", "2 true 1", "3 false 0"]);
    }
}
