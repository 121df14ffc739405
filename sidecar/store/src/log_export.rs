//! Cutting the committed log into pieces for the archive.
//!
//! A piece ends where an entry does, so all members would cut at the same cursors. Its commands are as they were
//! committed, also those that a later skip takes out. An entry with a skip or a repair begins a piece of its
//! own, so that a restore can stop just before it.
//!
//! This file owns the place of one such reader. It only reads the files, and keeps nothing from being clipped.

use std::{collections::VecDeque, sync::Arc};

use bytes::Bytes;
use frappe_core::{Amendment, Annotations, ArchiveEnd, Cursor, Delivery, Position};

use crate::{
    Error, HistoryStore, Replay, Result,
    backup::{Head, Link, Skip, Writer},
};

pub struct LogPiece {
    /// The cursor that it goes on from.
    pub after: Cursor,
    pub end: ArchiveEnd,
    /// The timestamp of its first command.
    pub first_time: u64,
    /// Its first entry makes void every older snapshot at or after this position. A repair voids them all.
    pub voids_from: Option<Position>,
    pub content: Bytes,
}

/// Makes one piece from deliveries. It touches no disk.
pub struct LogPieceWriter {
    writer: Writer,
    versions: Annotations,
    link: Link,
    first_time: u64,
    last_time: u64,
    voids_from: Option<Position>,
}

/// The skips and repairs among these commands, with their positions.
fn amendments(delivery: &Delivery) -> impl Iterator<Item = (Position, Amendment)> {
    delivery.commands.iter().zip(delivery.first.position.0..).filter_map(|(command, position)| {
        let amendment = command.service.as_deref()?.amendment?;
        (amendment != Amendment::default()).then_some((Position(position), amendment))
    })
}

impl LogPieceWriter {
    pub fn new(after: Cursor, annotations: &Annotations) -> Self {
        Self {
            writer: Writer::headless(annotations.version_at(after.position)),
            versions: annotations.versions_only(),
            link: Link { after, last: after, skips: Vec::new() },
            first_time: 0,
            last_time: 0,
            voids_from: None,
        }
    }

    fn is_empty(&self) -> bool {
        self.link.last == self.link.after
    }

    /// Whether the delivery may go into this piece, which is to have about `max_bytes` at the most.
    pub fn takes(&self, delivery: &Delivery, max_bytes: usize) -> bool {
        self.is_empty() || (self.writer.output.len() < max_bytes && amendments(delivery).next().is_none())
    }

    pub fn push(&mut self, delivery: &Delivery) {
        if self.is_empty() {
            self.first_time = delivery.time;
            for (at, Amendment { skip, .. }) in amendments(delivery) {
                self.link.skips.extend((skip > Position::ZERO).then_some(Skip { skipped: skip, at }));
                self.voids_from = Some(self.voids_from.map_or(skip, |lowest| lowest.min(skip)));
            }
        }
        self.writer.delivery(delivery.time, delivery.first.position, &delivery.commands, &self.versions);
        (self.link.last, self.last_time) = (delivery.last(), delivery.time);
    }

    /// Returns `None` if nothing was pushed. A piece that reaches `goal` vouches for the goal's time.
    pub fn finish(self, group: &str, epoch: u64, goal: ArchiveEnd) -> Option<LogPiece> {
        if self.is_empty() {
            return None;
        }
        let Link { after, last, .. } = self.link;
        let until = if last == goal.cursor { goal.until.max(self.last_time) } else { self.last_time };
        let head = Head {
            group: group.into(),
            epoch,
            taken_at: until,
            position: last.position,
            snapshot_position: after.position,
            link: Some(self.link),
            ..Head::default()
        };
        Some(LogPiece {
            after,
            end: ArchiveEnd { cursor: last, until },
            first_time: self.first_time,
            voids_from: self.voids_from,
            content: self.writer.finish_with(&head.annotated(&self.versions)).into(),
        })
    }
}

pub struct LogExport {
    history_store: Arc<HistoryStore>,
    group: String,
    /// It stays open between pieces, because a new one reads its segment from the start.
    replay: Option<Replay>,
    /// What was read, and is in no piece yet.
    ahead: VecDeque<Delivery>,
    /// The end of the last piece.
    written: Cursor,
}

impl HistoryStore {
    pub fn export_log(self: &Arc<Self>, group: &str) -> LogExport {
        LogExport {
            history_store: self.clone(),
            group: group.into(),
            replay: None,
            ahead: VecDeque::new(),
            written: Cursor::default(),
        }
    }
}

impl LogExport {
    /// The piece that goes on from `after` towards `goal`, which must be committed. It is `None` at the goal, and at
    /// the end of what is synced. `annotations` must reach the goal.
    ///
    /// It fails with [`Error::Clipped`] if that log is gone, and with [`Error::NotOnTrunk`] if no entry of this
    /// history ends at `after`.
    pub fn piece(
        &mut self,
        after: Cursor,
        goal: ArchiveEnd,
        annotations: &Annotations,
        max_bytes: usize,
    ) -> Result<Option<LogPiece>> {
        if after != self.written {
            self.close();
        }
        self.written = after;
        let mut piece = LogPieceWriter::new(after, annotations);
        while self.written.position < goal.cursor.position {
            let Some(delivery) = self.next_delivery(goal.cursor).inspect_err(|_| self.close())? else {
                break;
            };
            if !piece.takes(&delivery, max_bytes) {
                self.ahead.push_front(delivery);
                break;
            }
            piece.push(&delivery);
            self.written = delivery.last();
        }
        Ok(piece.finish(&self.group, self.history_store.bootstrap.epoch, goal))
    }

    /// Frees the memory and the file of its place in the log. The next piece finds that place again.
    pub fn close(&mut self) {
        self.replay = None;
        self.ahead.clear();
    }

    fn next_delivery(&mut self, goal: Cursor) -> Result<Option<Delivery>> {
        loop {
            if let Some(delivery) = self.ahead.pop_front() {
                if self.is_next(&delivery)? {
                    return Ok(Some(delivery));
                }
                continue;
            }
            let resumed = self.replay.is_some();
            let mut replay = self.replay.take().map_or_else(|| self.open(), Ok)?;
            match replay.next_entry() {
                Ok(Some(committed)) => {
                    self.ahead.extend(committed.applied.delivery);
                    self.replay = Some(replay);
                }
                // A member that has halted never records its last commits. An entry that was proposed in the
                // goal's line, and no later than the goal, is committed all the same, as is all before it.
                Ok(None) => {
                    let mut unsettled = replay.state().unsettled();
                    let leads_to_goal = |delivery: &Delivery| {
                        delivery.first.line == goal.line && delivery.last().position <= goal.position
                    };
                    unsettled.truncate(unsettled.iter().rposition(leads_to_goal).map_or(0, |last| last + 1));
                    if unsettled.last().is_none_or(|last| last.last().position <= self.written.position) {
                        self.replay = Some(replay);
                        return Ok(None);
                    }
                    self.ahead.extend(unsettled);
                }
                // Only the segment that the replay was in may be gone.
                Err(Error::Clipped) if resumed => {}
                Err(error) => return Err(error),
            }
        }
    }

    fn open(&self) -> Result<Replay> {
        let replay = self.history_store.replay(self.written.position)?;
        let start = replay.state().trunk_state.cursor;
        if start.position == self.written.position && start != self.written {
            return Err(Error::NotOnTrunk);
        }
        Ok(replay)
    }

    /// Whether a delivery goes on from the last piece, as opposed to being in an earlier one.
    fn is_next(&self, delivery: &Delivery) -> Result<bool> {
        let last = delivery.last();
        if last.position < self.written.position || last == self.written {
            return Ok(false);
        }
        if delivery.first.position == self.written.position + 1 { Ok(true) } else { Err(Error::NotOnTrunk) }
    }
}
