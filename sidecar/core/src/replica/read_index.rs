//! The leader's side of a linearizable read (rule 13): the replies that wait until a majority has
//! answered a heartbeat which was sent after the request came.
//!
//! This file owns those waiting replies, and touches nothing else. The reader's side is in `reads.rs`.

use std::collections::BTreeMap;

use crate::{
    MemberId, Message,
    message::Read,
    mutants::{Mutant, broken},
    output::Outbox,
};

/// It holds at most one reply for each member, since a member has one request under way at a time.
#[derive(Default)]
pub(super) struct PendingReads(BTreeMap<MemberId, PendingRead>);

struct PendingRead {
    reply: Read,
    /// The number of the heartbeat that a majority must answer first.
    heartbeat: u64,
}

impl PendingReads {
    /// Keeps a reply until the heartbeat with this number is confirmed. A repeated request keeps its place.
    pub fn add(&mut self, from: MemberId, reply: Read, mut heartbeat: u64) {
        if broken(Mutant::ReadWithoutRound) {
            heartbeat = 0;
        }
        let is_repeat = |known: &PendingRead| {
            known.reply.incarnation == reply.incarnation && known.reply.number == reply.number
        };
        if !self.0.get(&from).is_some_and(is_repeat) {
            self.0.insert(from, PendingRead { reply, heartbeat });
        }
    }

    /// The highest heartbeat number that a reply waits for, or 0.
    pub fn awaited_heartbeat(&self) -> u64 {
        self.0.values().map(|pending| pending.heartbeat).max().unwrap_or(0)
    }

    /// A majority has answered the heartbeat with this number, so the replies that waited for it go out.
    pub fn confirm(&mut self, heartbeat: u64, outbox: &mut Outbox) {
        for (to, pending) in self.0.extract_if(.., |_, pending| pending.heartbeat <= heartbeat) {
            outbox.send(to, Message::ReadIndexReply(pending.reply));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Slot;

    #[test]
    fn a_reply_waits_for_its_heartbeat_and_a_repeated_request_does_not_delay_it() {
        let first = Read { number: 1, slot: Slot(10), ..Read::default() };
        let mut reads = PendingReads::default();
        let mut outbox = Outbox::default();
        reads.add(MemberId(2), first, 5);
        reads.add(MemberId(2), Read { slot: Slot(11), ..first }, 6);
        reads.confirm(4, &mut outbox);
        assert_eq!((outbox.take_messages_to(MemberId(2)), reads.awaited_heartbeat()), (vec![], 5));
        reads.confirm(5, &mut outbox);
        assert_eq!(outbox.take_messages_to(MemberId(2)), [Message::ReadIndexReply(first)]);
    }
}
