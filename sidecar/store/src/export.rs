//! Making a backup from a member's files, a piece at a time, while the member goes on.
//!
//! This file owns the progress of one export, and its hold on the log. It only reads the files.

use std::sync::Arc;

use bytes::Bytes;
use frappe_core::{Annotations, Cursor, Delivery, Durable, Position};

use crate::{
    Error, HistoryStore, Replay, Result, SavedState, Snapshot,
    backup::{Head, Writer},
};

/// While it lives, the log that it has yet to read is not clipped, unless the disk is nearly full.
pub struct Export {
    history_store: Arc<HistoryStore>,
    hold: u64,
    /// It is `None` once the end is written.
    writer: Option<Writer>,
    /// The snapshot and the offset of its next byte, until all of it is written.
    snapshot: Option<(Arc<Snapshot>, u64)>,
    replay: Option<Replay>,
    /// What follows the trunk, once the replay has reached its end.
    unsettled: Option<std::vec::IntoIter<Delivery>>,
    written: Cursor,
    through: Cursor,
    annotations: Annotations,
    pub head: Head,
    /// Roughly how large the backup will be.
    pub expected_bytes: u64,
}

impl HistoryStore {
    /// The member's state as far as it is synced.
    pub fn synced_state(&self) -> Result<Durable> {
        let mut replay = Replay::open(&self.shared, |_| true)?;
        while replay.next_entry()?.is_some() {}
        Ok(replay.state().clone())
    }

    /// Begins a backup that ends at `through`, or at the snapshot if that is later. The cursor must
    /// be synced here, but need not be committed.
    pub fn export(self: &Arc<Self>, group: &str, now: u64, through: Cursor) -> Result<Export> {
        self.export_from(None, group, now, through)
    }

    /// The same from an earlier state, if the log still reaches back to it.
    pub fn export_from(
        self: &Arc<Self>,
        earlier: Option<SavedState>,
        group: &str,
        now: u64,
        through: Cursor,
    ) -> Result<Export> {
        let (hold, snapshot) = self.hold_snapshot(earlier);
        let info = snapshot.as_ref().map(|snapshot| snapshot.info).unwrap_or_default();
        let mut export = Export {
            history_store: self.clone(),
            hold,
            writer: None,
            snapshot: snapshot.clone().map(|snapshot| (snapshot, 0)),
            replay: None,
            unsettled: None,
            written: info.cursor,
            through: std::cmp::max_by_key(info.cursor, through, |cursor| cursor.position),
            annotations: Annotations::default(),
            head: Head::default(),
            expected_bytes: info.app_bytes + self.log_bytes_since_snapshot(),
        };
        export.annotations = self.synced_state()?.annotations_through(export.through.position);
        let mut replay = self.replay(info.cursor.position)?;
        let trunk_state = snapshot
            .map_or_else(|| Ok(replay.state().trunk_state.clone()), |snapshot| snapshot.trunk_state())?;
        let mut snapshot_time = if info.cursor.position == Position::ZERO { 0 } else { trunk_state.time() };
        // A snapshot from the middle of an entry carries the trunk state from before that entry.
        while trunk_state.cursor.position < info.cursor.position
            && let Some(committed) = replay.next_entry()?
            && committed.slot <= trunk_state.slot + 1
        {
            snapshot_time = snapshot_time.max(committed.entry.time);
        }
        let head = Head {
            group: group.into(),
            epoch: trunk_state.epoch,
            taken_at: now,
            position: export.through.position,
            snapshot_position: info.cursor.position,
            snapshot_time,
            snapshot_bytes: info.app_bytes,
            ..Head::default()
        };
        export.head = head.annotated(&export.annotations);
        export.writer = Some(Writer::new(&export.head));
        Ok(export)
    }
}

impl Export {
    /// The backup's next bytes, or `None` after the last. After [`Error::Damaged`] it may be called again,
    /// once the damage is repaired. After any other error the export must be dropped.
    pub fn next_piece(&mut self) -> Result<Option<Bytes>> {
        let Some(mut writer) = self.writer.take() else { return Ok(None) };
        let has_ended = self.fill(&mut writer);
        let piece = if has_ended.is_ok() { std::mem::take(&mut writer.output) } else { Vec::new() };
        self.writer = (!matches!(has_ended, Ok(true))).then_some(writer);
        has_ended.map(|_| Some(piece.into()))
    }

    /// Writes about one piece. Returns whether that was the end.
    fn fill(&mut self, writer: &mut Writer) -> Result<bool> {
        let piece_bytes = self.history_store.shared.config.chunk_bytes / 4;
        while writer.output.len() < piece_bytes {
            if let Some((snapshot, offset)) = &mut self.snapshot {
                // A repair may have put a sound copy of the same snapshot in its place.
                if let Some(newest) =
                    self.history_store.snapshot().filter(|newest| newest.info == snapshot.info)
                {
                    *snapshot = newest;
                }
                let data = snapshot.read_app(*offset, piece_bytes)?;
                *offset += data.len() as u64;
                if data.is_empty() {
                    self.snapshot = None;
                } else {
                    writer.snapshot(&data);
                }
            } else if self.written.position < self.through.position {
                let Delivery { first, time, commands } = self.next_delivery()?;
                let index = |position: Position| (position + 1).lead_over(first.position) as usize;
                let wanted = index(self.written.position)..index(self.through.position).min(commands.len());
                if !wanted.is_empty() {
                    let next = self.written.position + 1;
                    self.written = Cursor { position: self.written.position + wanted.len() as u64, ..first };
                    writer.delivery(time, next, &commands[wanted], &self.annotations);
                }
            } else if self.written == self.through {
                writer.end();
                return Ok(true);
            } else {
                return Err(Error::NotOnTrunk);
            }
        }
        self.history_store.holds.lock().insert(self.hold, self.written.position);
        Ok(false)
    }

    /// Frees the memory and the file of its place in the log. The next piece finds that place again.
    pub fn close_log(&mut self) {
        self.replay = None;
    }

    fn next_delivery(&mut self) -> Result<Delivery> {
        loop {
            if let Some(unsettled) = &mut self.unsettled {
                return unsettled.next().ok_or(Error::NotOnTrunk);
            }
            let resumed = self.replay.is_some();
            let mut replay =
                self.replay.take().map_or_else(|| self.history_store.replay(self.written.position), Ok)?;
            match replay.next_entry() {
                Ok(Some(committed)) => {
                    self.replay = Some(replay);
                    if let Some(delivery) = committed.applied.delivery {
                        return Ok(delivery);
                    }
                }
                Ok(None) => self.unsettled = Some(replay.state().unsettled().into_iter()),
                // Only the segment that the replay was in may be gone.
                Err(Error::Clipped) if resumed => {}
                Err(error) => return Err(error),
            }
        }
    }
}

impl Drop for Export {
    fn drop(&mut self) {
        self.history_store.holds.lock().remove(&self.hold);
    }
}
