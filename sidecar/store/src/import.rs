//! Turning a backup into the files of a new epoch, beside those that the member is using.

use std::sync::Arc;

use frappe_core::{Birth, Command, Inheritance, Record, Run, SnapshotInfo, Write, WriteBatch};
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
    pub position: Option<u64>,
    /// In microseconds since 1970.
    pub time: Option<u64>,
}

impl Until {
    /// Fails if a backup with this head cannot stop there.
    pub fn check(&self, head: &Head) -> Result<()> {
        let (first, last) = (head.snapshot_position, head.position);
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
    pub fn keeps(&self, position: u64, time: u64, count: usize) -> usize {
        let room = self.position.map_or(u64::MAX, |last| last.saturating_add(1).saturating_sub(position));
        if self.time.is_some_and(|last| time > last) { 0 } else { room.min(count as u64) as usize }
    }
}

/// After an error it must be dropped. Its files count only once the volume has accepted it.
pub struct Import {
    shared: Arc<Shared>,
    salt: u64,
    until: Until,
    reader: Reader,
    heir: Inheritance,
    /// With the length of the app's bytes.
    snapshot: Option<(Draft, u64)>,
    wal: Option<Wal>,
    batch: WriteBatch,
    unwritten_bytes: usize,
    since_checkpoint: usize,
}

impl Import {
    pub(crate) fn new(shared: Arc<Shared>, birth: Birth, until: Until, run: Run) -> Self {
        Self {
            salt: run ^ birth.epoch,
            heir: Inheritance::new(birth),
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
                Part::Commands { position, time, commands } => self.append(position, time, commands)?,
            }
            self.end_snapshot_if_whole()?;
        }
        Ok(())
    }

    fn begin(&mut self, head: &Head) -> Result<()> {
        self.until.check(head)?;
        if head.epoch >= self.heir.state().birth.epoch {
            return Err(Error::Refused(format!(
                "the backup is of epoch {}, which is not earlier",
                head.epoch
            )));
        }
        if head.snapshot_position > 0 {
            self.heir.skip_to(head.snapshot_position, head.snapshot_time);
            let (name, block_bytes) = (format!("upload{DRAFT}"), self.shared.config.block_bytes);
            let draft = Draft::create(&*self.shared.disk, &name, block_bytes, SnapshotInfo::default())?;
            self.snapshot = Some((draft, head.snapshot_bytes));
        }
        let first = segment::Head { number: 1, salt: self.salt, ..segment::Head::default() };
        self.wal = Some(Wal::create(self.shared.clone(), first, self.heir.state().clone(), 0)?);
        Ok(())
    }

    fn end_snapshot_if_whole(&mut self) -> Result<()> {
        if let Some((mut draft, _)) = self.snapshot.take_if(|(draft, length)| draft.length == *length) {
            let ledger = &self.heir.state().ledger;
            draft.finish_with(ledger.cursor, ledger)?;
            draft.publish(&*self.shared.disk)?;
        }
        Ok(())
    }

    fn append(&mut self, position: u64, time: u64, mut commands: Vec<Command>) -> Result<()> {
        commands.truncate(self.until.keeps(position, time, commands.len()));
        if commands.is_empty() {
            return Ok(());
        }
        let record = self.heir.append(time, commands);
        self.push(record);
        if self.unwritten_bytes >= self.shared.config.chunk_bytes { self.write() } else { Ok(()) }
    }

    fn push(&mut self, record: Record) {
        let bytes = record.encoded_len();
        (self.unwritten_bytes, self.since_checkpoint) =
            (self.unwritten_bytes + bytes, self.since_checkpoint + bytes);
        self.batch.writes.push(Write::Record(record));
        if self.since_checkpoint as u64 >= self.shared.config.segment_bytes {
            self.since_checkpoint = 0;
            let state = Box::new(self.heir.state().clone());
            self.batch.writes.push(Write::Checkpoint { state, follows: true });
        }
    }

    fn write(&mut self) -> Result<()> {
        self.unwritten_bytes = 0;
        self.batch.write_number += 1;
        self.wal.as_mut().map_or(Ok(()), |wal| wal.write(&mut self.batch))
    }

    /// Fails unless the whole backup came. Returns the birth, and the last position that was kept.
    pub(crate) fn finish(mut self) -> Result<(Birth, u64)> {
        self.reader.finish()?;
        let record = self.heir.hand_over();
        self.push(record);
        self.write()?;
        let state = self.heir.state();
        Ok((state.birth.clone(), state.ledger.cursor.position))
    }
}
