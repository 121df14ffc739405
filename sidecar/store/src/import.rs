//! Turning a backup into the files of a new epoch, beside those that the member is using.
//!
//! This file owns the progress of one import, and writes only the new epoch's files.

use std::sync::Arc;

use frappe_core::{
    Bootstrap, Command, Incarnation, Inheritance, Position, Record, SnapshotInfo, Write, WriteBatch,
};
use prost::Message;

use crate::{
    Error, Result, Wal,
    backup::{Head, Part, Reader},
    format::DRAFT,
    index::Shared,
    segment,
    snapshot::Draft,
};

/// Where a restore stops. Both bounds apply, and both include their command.
#[derive(Clone, Copy, Debug, Default)]
pub struct Until {
    pub position: Option<Position>,
    /// The latest timestamp to keep, in microseconds since 1970.
    pub time: Option<u64>,
}

impl Until {
    /// Fails if a backup with this head cannot stop there.
    pub fn check(&self, head: &Head) -> Result<()> {
        let first = head.snapshot_position;
        let last = head.position;
        let why = match *self {
            Self { position: Some(position), .. } if position > last => {
                format!("the backup ends at position {last}, before {position}")
            }
            Self { position, time }
                if position.is_some_and(|position| position < first)
                    || time.is_some_and(|time| time < head.snapshot_time) =>
            {
                format!(
                    "the backup begins with a snapshot at position {first}, which is later than that: use an older backup"
                )
            }
            _ => return Ok(()),
        };
        Err(Error::Refused(why))
    }

    /// How many of `count` commands with this time, of which the first is at `position`, are kept.
    pub fn keeps(&self, position: Position, time: u64, count: usize) -> usize {
        let room = self.position.map_or(u64::MAX, |last| last.0.saturating_add(1).saturating_sub(position.0));
        if self.time.is_some_and(|last| time > last) { 0 } else { room.min(count as u64) as usize }
    }
}

/// A backup that is being written as an epoch. After an error it must be dropped. Its files count only
/// once the volume has staged it.
pub struct Import {
    shared: Arc<Shared>,
    salt: u64,
    until: Until,
    reader: Reader,
    prehistory: Inheritance,
    /// The snapshot that is being written, and how many of the app's bytes it is to have.
    snapshot: Option<(Draft, u64)>,
    wal: Option<Wal>,
    batch: WriteBatch,
    unwritten_bytes: usize,
    since_checkpoint: usize,
}

impl Import {
    pub(crate) fn new(
        shared: Arc<Shared>,
        bootstrap: Bootstrap,
        until: Until,
        incarnation: Incarnation,
    ) -> Self {
        Self {
            salt: incarnation ^ bootstrap.epoch,
            prehistory: Inheritance::new(bootstrap),
            reader: Reader::default(),
            snapshot: None,
            wal: None,
            batch: WriteBatch { write_number: 0, writes: Vec::new() },
            unwritten_bytes: 0,
            since_checkpoint: 0,
            shared,
            until,
        }
    }

    /// Takes the backup's next bytes. It leaves the disk's reserve to the running member.
    pub fn feed(&mut self, data: &[u8]) -> Result<()> {
        let space = self.shared.disk.space()?;
        if space.free_bytes < 2 * space.reserve_bytes() {
            return Err(Error::Full);
        }
        self.reader.feed(data);
        while let Some(part) = self.reader.next_part()? {
            match part {
                Part::Head(head) => self.begin(&head)?,
                Part::Snapshot(data) => {
                    self.snapshot.iter_mut().try_for_each(|(draft, _)| draft.append(&data))?
                }
                Part::Commands { position, time, version, mut commands } => {
                    commands.truncate(self.until.keeps(position, time, commands.len()));
                    self.append(time, version, commands)?
                }
            }
            self.end_snapshot_if_whole()?;
        }
        Ok(())
    }

    fn begin(&mut self, head: &Head) -> Result<()> {
        self.until.check(head)?;
        if head.epoch >= self.prehistory.state().bootstrap.epoch {
            return Err(Error::Refused(format!(
                "the backup is of epoch {}, which is not earlier",
                head.epoch
            )));
        }
        if head.snapshot_position > Position::ZERO {
            self.prehistory.skip_to(head.snapshot_position, head.snapshot_time, head.snapshot_version());
            let name = format!("upload{DRAFT}");
            let block_bytes = self.shared.config.block_bytes;
            let draft = Draft::create(&*self.shared.disk, &name, block_bytes, SnapshotInfo::default())?;
            self.snapshot = Some((draft, head.snapshot_bytes));
        }
        let first = segment::Head { number: 1, salt: self.salt, ..segment::Head::default() };
        self.wal = Some(Wal::create(self.shared.clone(), first, self.prehistory.state().clone(), 0)?);
        Ok(())
    }

    fn end_snapshot_if_whole(&mut self) -> Result<()> {
        if let Some((mut draft, _)) = self.snapshot.take_if(|(draft, length)| draft.length == *length) {
            let trunk_state = &self.prehistory.state().trunk_state;
            draft.finish_with(trunk_state.cursor, trunk_state)?;
            draft.publish(&*self.shared.disk)?;
        }
        Ok(())
    }

    fn append(&mut self, time: u64, version: u64, commands: Vec<Command>) -> Result<()> {
        if commands.is_empty() {
            return Ok(());
        }
        let record = self.prehistory.append(time, version, commands);
        self.push(record);
        if self.unwritten_bytes >= self.shared.config.chunk_bytes { self.write() } else { Ok(()) }
    }

    fn push(&mut self, record: Record) {
        let bytes = record.encoded_len();
        self.unwritten_bytes += bytes;
        self.since_checkpoint += bytes;
        self.batch.writes.push(Write::Record(record));
        if self.since_checkpoint as u64 >= self.shared.config.segment_bytes {
            self.since_checkpoint = 0;
            let state = Box::new(self.prehistory.state().clone());
            self.batch.writes.push(Write::Checkpoint { state, follows: true });
        }
    }

    fn write(&mut self) -> Result<()> {
        self.unwritten_bytes = 0;
        self.batch.write_number += 1;
        self.wal.as_mut().map_or(Ok(()), |wal| wal.write(&mut self.batch))
    }

    /// Fails unless the whole backup came. Returns the bootstrap, and the last position that was kept.
    pub(crate) fn finish(mut self) -> Result<(Bootstrap, Position)> {
        self.reader.finish()?;
        let record = self.prehistory.hand_over();
        self.push(record);
        self.write()?;
        let state = self.prehistory.state();
        Ok((state.bootstrap.clone(), state.trunk_state.cursor.position))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_bounds_include_their_command() {
        let until = Until { position: Some(Position(12)), time: Some(100) };
        let kept = [
            until.keeps(Position(10), 100, 5),
            until.keeps(Position(13), 100, 5),
            until.keeps(Position(10), 101, 5),
        ];
        assert_eq!(kept, [3, 0, 0]);
        assert_eq!(Until::default().keeps(Position(10), 100, 5), 5);
    }

    #[test]
    fn a_restore_stops_only_between_the_snapshot_and_the_end() {
        let head = Head {
            position: Position(9),
            snapshot_position: Position(5),
            snapshot_time: 50,
            ..Head::default()
        };
        let at_position = |position| Until { position: Some(position), time: None }.check(&head).is_ok();
        assert_eq!([4, 5, 9, 10].map(Position).map(at_position), [false, true, true, false]);
        let at_time = |time| Until { position: None, time: Some(time) }.check(&head).is_ok();
        assert_eq!([49, 50, 999].map(at_time), [false, true, true]);
    }
}
