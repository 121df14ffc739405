//! What a subscriber is sent. `log.proto` says what an app must do with each event.

use bytes::Bytes;
use frappe_core::{BranchId, Cursor, Delivery};

use crate::roles::MemberView;

#[derive(Debug, PartialEq)]
pub enum Event {
    /// The next commands.
    Entries {
        entries: Vec<Entry>,
        speculative: bool,
    },
    /// The log cannot continue from the app's state, and goes on from the snapshot at this cursor.
    Reset(Cursor),
    /// The subscriber has been sent all that was committed when it subscribed.
    CaughtUp(Cursor),
    SnapshotWanted,
    MembersChanged(Vec<MemberView>),
    /// The entries after `cursor` are speculative, and are shown because of `branch`.
    BranchOpened {
        cursor: Cursor,
        branch: BranchId,
    },
    /// The speculative entries through this cursor are committed.
    Validated(Cursor),
    /// The speculative entries after this cursor must be rolled back.
    Invalidated(Cursor),
    /// The subscriber has been sent all of a speculative view that can take commands.
    SpeculationCaughtUp(Cursor),
}

#[derive(Debug, PartialEq)]
pub struct Entry {
    pub cursor: Cursor,
    /// Microseconds since 1970.
    pub time: u64,
    pub command: Bytes,
    pub tag: Bytes,
}

/// Gathers the commands after a cursor for one event.
#[derive(Debug, PartialEq)]
pub struct EntryBatch {
    last: Cursor,
    entries: Vec<Entry>,
    room_bytes: usize,
}

impl EntryBatch {
    pub(super) fn after(last: Cursor, limit_bytes: usize) -> Self {
        Self { last, entries: Vec::new(), room_bytes: limit_bytes }
    }

    /// The cursor after which the batch needs more commands.
    pub fn last(&self) -> Cursor {
        self.last
    }

    pub fn is_full(&self) -> bool {
        self.room_bytes == 0
    }

    /// Adds those of the delivery's commands that come after [`Self::last`].
    pub fn add(&mut self, delivery: &Delivery) {
        let known = (self.last.position + 1).lead_over(delivery.first.position) as usize;
        self.entries.reserve(delivery.commands.len().saturating_sub(known));
        for command in delivery.commands.iter().skip(known) {
            self.last = Cursor { position: self.last.position + 1, ..delivery.first };
            self.room_bytes = self.room_bytes.saturating_sub(command.size());
            self.entries.push(Entry {
                cursor: self.last,
                time: delivery.time,
                command: command.payload.clone(),
                tag: command.tag.clone(),
            });
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub(super) fn into_event(self, speculative: bool) -> Event {
        Event::Entries { entries: self.entries, speculative }
    }
}
