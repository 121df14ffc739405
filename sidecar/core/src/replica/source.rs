//! The sending end of state transfer: streaming history to the members that fetch it.
//!
//! Each request names all that is needed to begin its stream, so a source may forget a stream or
//! restart at any time. Pieces go out back to back until the receiver's window is full.

use super::Replica;
use crate::{
    Chunk, Fetch, History, HistoryRequest, MemberId, Message, Micros, Output, Partial, Piece, Slot,
    TransferId, entry::fill,
};

/// How many full windows a source has under way to all of its receivers together.
const SHARED_WINDOWS: usize = 2;

/// One stream to one member.
#[derive(Default)]
pub(super) struct Outgoing {
    stream: u64,
    /// Where the next piece begins.
    after: Slot,
    partial: Option<Partial>,
    /// The receiver has confirmed the log through this slot.
    confirmed: Slot,
    sent_bytes: u64,
    /// No further piece goes out once `sent_bytes` has reached this.
    allowed_bytes: u64,
    piece_bytes: usize,
    /// The store is reading the next piece.
    reading: bool,
    /// All that this member can give has been sent.
    ended: bool,
    asked_at: Micros,
}

impl Outgoing {
    fn wants_more(&self) -> bool {
        !self.reading && !self.ended && self.sent_bytes < self.allowed_bytes
    }

    /// Moves past a piece, and returns the message that carries it.
    fn send(&mut self, id: TransferId, piece: Piece) -> Message {
        match piece {
            Piece::Entries(entries) => {
                let history =
                    History { after: self.after, entries, stream: self.stream, for_vote: id.for_vote };
                self.ended = history.entries.is_empty();
                self.after += history.entries.len() as u64;
                self.sent_bytes += history.size() as u64;
                Message::History(history)
            }
            Piece::Snapshot(chunk) => {
                self.ended = chunk.is_last();
                self.partial = Some(chunk.end());
                self.sent_bytes += chunk.data.len() as u64;
                Message::Chunk(Chunk { stream: self.stream, ..chunk })
            }
        }
    }
}

impl Replica {
    pub(super) fn on_fetch(&mut self, from: MemberId, fetch: Fetch) {
        let id = TransferId { member: from, for_vote: fetch.for_vote };
        let active = self.outgoing.values().filter(|outgoing| !outgoing.ended).count();
        let share = SHARED_WINDOWS * self.config.transfer_window() / active.max(SHARED_WINDOWS);
        let outgoing = self.outgoing.entry(id).or_default();
        // The first release knows no streams. Each of its requests asks for one piece of any size.
        let single = fetch.stream == 0;
        if single || fetch.stream != outgoing.stream {
            *outgoing = Outgoing {
                stream: fetch.stream,
                after: fetch.after,
                partial: fetch.partial,
                sent_bytes: fetch.received,
                reading: outgoing.reading,
                ..Outgoing::default()
            };
        } else if outgoing.ended {
            // The piece that ended the stream may have been lost.
            self.outbox.send(from, outgoing.send(id, Piece::Entries(Vec::new())));
        }
        let window = fetch.window.clamp(1, share.max(1) as u64);
        outgoing.allowed_bytes = outgoing.allowed_bytes.max(fetch.received + window);
        outgoing.piece_bytes = match single {
            true => usize::MAX,
            false => (window as usize).max(self.config.least_transfer_window()) / 2,
        };
        outgoing.confirmed = outgoing.confirmed.max(fetch.after);
        outgoing.asked_at = self.now;
    }

    /// Sends what is in memory, and asks the store for the rest.
    pub(super) fn feed_transfers(&mut self) {
        let forgotten_after = 8 * self.config.election_timeout;
        self.outgoing
            .retain(|_, outgoing| outgoing.reading || self.now < outgoing.asked_at + forgotten_after);
        for (&id, outgoing) in &mut self.outgoing {
            while outgoing.wants_more() {
                let after = outgoing.after;
                let entries =
                    fill(self.tails.after(after), outgoing.piece_bytes.min(self.config.message_bytes));
                let backlog_of = self.durable.backlog_with(after + 1);
                if entries.is_empty() && (after < self.durable.ledger.slot || backlog_of.is_some()) {
                    outgoing.reading = true;
                    self.outputs.push(Output::Serve(HistoryRequest {
                        transfer: id,
                        after,
                        partial: outgoing.partial,
                        backlog_of,
                        keep_after: outgoing.confirmed,
                        bytes: outgoing.piece_bytes,
                    }));
                } else {
                    self.outbox.send(id.member, outgoing.send(id, Piece::Entries(entries)));
                }
            }
        }
    }

    /// The store's answer to an [`Output::Serve`]. A read that failed is answered with no entries.
    pub fn served(&mut self, request: HistoryRequest, piece: Piece) {
        let id = request.transfer;
        if id.member == self.me {
            return self.on_backlog_read(request.after, piece);
        }
        let Some(outgoing) = self.outgoing.get_mut(&id) else { return };
        outgoing.reading = false;
        // The receiver may have begun another stream while the store was reading.
        if outgoing.after == request.after && outgoing.partial == request.partial {
            self.outbox.send(id.member, outgoing.send(id, piece));
        }
    }
}
