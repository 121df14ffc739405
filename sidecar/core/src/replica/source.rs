//! The sending end of state transfer: streaming history to the members that fetch it.
//!
//! Each request names all that is needed to begin its stream, so a source may forget a stream or
//! restart at any time. Pieces go out back to back until the receiver's window is full.
//!
//! This file owns the outgoing streams. It reads the logs, and asks the store for what is not in memory.

use std::collections::BTreeMap;

use super::{context::Context, logs::Logs};
use crate::{
    Chunk, Fetch, History, HistoryRequest, MemberId, Message, Micros, Output, Partial, Piece, Slot,
    TransferId, entry::fill, output::Outbox,
};

/// How many full windows a source has under way to all of its receivers together.
const SHARED_WINDOWS: usize = 2;
/// A stream is forgotten after this many election timeouts without a request.
const FORGET_AFTER: u64 = 8;

#[derive(Default)]
pub(super) struct Source {
    streams: BTreeMap<TransferId, Outgoing>,
}

/// One stream to one member.
#[derive(Default)]
struct Outgoing {
    stream: u64,
    /// The next piece begins after this slot or, if a snapshot is being sent, where `partial` ends.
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

    /// Sends a piece, and moves past it.
    fn send(&mut self, id: TransferId, piece: Piece, outbox: &mut Outbox) {
        let message = match piece {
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
        };
        outbox.send(id.member, message);
    }
}

impl Source {
    /// Begins a stream, or widens the window of one that is under way.
    pub fn on_fetch(&mut self, from: MemberId, fetch: Fetch, cx: &Context, outbox: &mut Outbox) {
        let id = TransferId { member: from, for_vote: fetch.for_vote };
        let active = self.streams.values().filter(|outgoing| !outgoing.ended).count();
        let share = SHARED_WINDOWS * cx.config.transfer_window() / active.max(SHARED_WINDOWS);
        let outgoing = self.streams.entry(id).or_default();
        // The first release knows no streams. Each of its requests asks for one piece of any size.
        let is_single = fetch.stream == 0;
        if is_single || fetch.stream != outgoing.stream {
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
            outgoing.send(id, Piece::Entries(Vec::new()), outbox);
        }
        let window = fetch.window.clamp(1, share.max(1) as u64);
        outgoing.allowed_bytes = outgoing.allowed_bytes.max(fetch.received + window);
        outgoing.piece_bytes = match is_single {
            true => usize::MAX,
            false => (window as usize).max(cx.config.least_transfer_window()) / 2,
        };
        outgoing.confirmed = outgoing.confirmed.max(fetch.after);
        outgoing.asked_at = cx.now;
    }

    /// Sends what is in memory, and asks the store for the rest.
    pub fn feed(&mut self, logs: &Logs, cx: &Context, outbox: &mut Outbox) {
        let patience = FORGET_AFTER * cx.config.election_timeout;
        self.streams.retain(|_, outgoing| outgoing.reading || cx.now < outgoing.asked_at + patience);
        for (&id, outgoing) in &mut self.streams {
            while outgoing.wants_more() {
                let after = outgoing.after;
                let entries =
                    fill(logs.caches().after(after), outgoing.piece_bytes.min(cx.config.message_bytes));
                let backlog_of = logs.durable().backlog_with(after + 1);
                if entries.is_empty() && (after < logs.trunk().slot || backlog_of.is_some()) {
                    outgoing.reading = true;
                    outbox.emit(Output::Serve(HistoryRequest {
                        transfer: id,
                        after,
                        partial: outgoing.partial,
                        backlog_of,
                        keep_after: outgoing.confirmed,
                        bytes: outgoing.piece_bytes,
                    }));
                } else {
                    outgoing.send(id, Piece::Entries(entries), outbox);
                }
            }
        }
    }

    /// Sends a piece that the store has read.
    pub fn on_served(&mut self, request: HistoryRequest, piece: Piece, outbox: &mut Outbox) {
        let Some(outgoing) = self.streams.get_mut(&request.transfer) else { return };
        outgoing.reading = false;
        // The receiver may have begun another stream while the store was reading.
        if outgoing.after == request.after && outgoing.partial == request.partial {
            outgoing.send(request.transfer, piece, outbox);
        }
    }
}
