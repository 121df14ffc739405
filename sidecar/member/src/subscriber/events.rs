//! What a subscriber is sent. `log.proto` says what an app must do with each event.

use std::sync::Arc;

use bytes::Bytes;
use frappe_core::{Annotations, BranchId, Command, Cursor, Delivery, Kind, Run};

use crate::roles::MemberView;

#[derive(Debug, PartialEq)]
pub enum Event {
    /// What the next positions hold. Read it with the member's annotations before the member has another turn.
    Entries {
        batch: EntryBatch,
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
    pub version: u64,
    pub kind: Kind,
    /// These two are empty unless it is a command.
    pub command: Bytes,
    pub tag: Bytes,
}

/// The commands after a cursor, for one event. It shares whole deliveries with the tail cache, so that the
/// driver builds each entry only once, in the form that it sends.
#[derive(Debug, PartialEq)]
pub struct EntryBatch {
    last: Cursor,
    /// Each delivery, with the number of its commands that the subscriber has already.
    deliveries: Vec<(Arc<Delivery>, usize)>,
    count: usize,
    room_bytes: usize,
}

impl EntryBatch {
    pub(super) fn after(last: Cursor, limit_bytes: usize) -> Self {
        Self { last, deliveries: Vec::new(), count: 0, room_bytes: limit_bytes }
    }

    /// The cursor after which the batch needs more commands.
    pub fn last(&self) -> Cursor {
        self.last
    }

    /// Takes deliveries from the log until the batch is full, and leaves the rest unread.
    pub fn fill<E>(&mut self, mut log: impl Iterator<Item = Result<Delivery, E>>) -> Result<(), E> {
        while !self.is_full()
            && let Some(delivery) = log.next()
        {
            self.add(Arc::new(delivery?));
        }
        Ok(())
    }

    /// Turns each entry into what the driver sends.
    pub fn map_entries<T>(&self, annotations: &Annotations, mut convert: impl FnMut(Entry) -> T) -> Vec<T> {
        let mut converted = Vec::with_capacity(self.count);
        for (first, time, Run { version, kind, commands, .. }) in self.runs(annotations) {
            converted.extend(commands.iter().enumerate().map(|(index, command)| {
                let cursor = Cursor { position: first.position + index as u64, ..first };
                let (command, tag) = match kind {
                    Kind::Command => (command.payload.clone(), command.tag.clone()),
                    _ => Default::default(),
                };
                convert(Entry { cursor, time, version, kind, command, tag })
            }));
        }
        converted
    }

    /// The runs that share a timestamp and a line, each with its first cursor and that timestamp.
    pub(crate) fn runs<'a>(
        &'a self,
        annotations: &'a Annotations,
    ) -> impl Iterator<Item = (Cursor, u64, Run<'a>)> {
        self.deliveries.iter().flat_map(|(delivery, known)| {
            let runs =
                annotations.runs(delivery.first.position + *known as u64, &delivery.commands[*known..]);
            runs.map(|run| (Cursor { position: run.first, ..delivery.first }, delivery.time, run))
        })
    }

    pub(super) fn is_full(&self) -> bool {
        self.room_bytes == 0
    }

    pub(super) fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// Adds those of the delivery's commands that come after [`Self::last`].
    pub(super) fn add(&mut self, delivery: Arc<Delivery>) {
        let known = (self.last.position + 1).lead_over(delivery.first.position) as usize;
        let Some(new @ [_, ..]) = delivery.commands.get(known..) else { return };
        self.last = delivery.last();
        self.count += new.len();
        self.room_bytes = self.room_bytes.saturating_sub(new.iter().map(Command::size).sum());
        self.deliveries.push((delivery, known));
    }
}
