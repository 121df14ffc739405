//! Writing the log, and recovering its last segment.
//!
//! Each segment begins with a checkpoint of the replica's whole durable state. So a restart reads
//! only the last one, any one can be replayed alone, and clipping is deleting files. The exception is a
//! backlog: a checkpoint only says where it ends, and its entries stay in the segments before.
//!
//! This file owns the last segment, and is the only one that appends to any. It tells the index what is synced.

use std::sync::Arc;

use frappe_core::{
    Chosen, Durable, Write, WriteBatch,
    mutants::{Mutant, broken},
};
use prost::Message;

use crate::{
    Error, Result,
    format::{self, DRAFT},
    index::{ListedSegment, Shared},
    segment::{self, HEADER_BYTES, Head, Kind, Segment},
};

/// Syncing blocks that were written before takes half as long as syncing new ones, which needs
/// the file system's journal too. So small writes lay zeros ahead of themselves. Large ones don't:
/// they would write everything twice.
const SMALL_WRITE_BYTES: usize = 16 << 10;
/// A buffer that a burst made larger than this is given back.
const BUFFER_KEPT_BYTES: usize = 2 << 20;

pub struct Wal {
    shared: Arc<Shared>,
    segment: Segment,
    /// Where the next frame goes.
    end: u64,
    /// How far the file's blocks have been written, with frames or with zeros.
    written: u64,
    size: u64,
    buffer: Vec<u8>,
}

/// What replaying the last segment has found.
pub(crate) struct Replayed {
    pub wal: Wal,
    pub state: Durable,
    pub write_number: u64,
    pub since_checkpoint: usize,
}

impl Wal {
    pub(crate) fn create(shared: Arc<Shared>, head: Head, state: Durable, write_number: u64) -> Result<Self> {
        let slot = state.trunk_state.slot;
        let position = state.trunk_state.cursor.position;
        let head = Head { slot, position, backlogs: state.backlogs().collect(), ..head };
        let mut bytes =
            format::encode_versioned_head(segment::MAGIC, format::segment_version(state.level), &head);
        let head_bytes = bytes.len().next_multiple_of(8);
        bytes.resize(head_bytes, 0);
        let kind = (Kind::Checkpoint, write_number);
        head.encode_frame(&mut bytes, head_bytes as u64, kind, |frame| frame.extend(state.encode()));

        let name = segment::name(head.number);
        let end = bytes.len() as u64;
        // Recovery reads all of a segment's room, and a volume's first is recovered at once. So that one
        // begins small, which spares a new member most of the work of its start.
        let room = shared.config.segment_bytes / if head.number == 1 { 64 } else { 1 };
        let draft = format!("{name}{DRAFT}");
        let size = end + room + HEADER_BYTES;
        let file = shared.disk.create(&draft)?;
        file.write_at(&bytes, 0)?;
        file.resize(size)?;
        format::publish(&*shared.disk, &*file, &draft, &name)?;
        shared.index.lock().segments.push_back(ListedSegment::new(head.clone(), end));
        let segment = Segment::new(head, file, head_bytes as u64);
        Ok(Self { shared, segment, end, written: end, size, buffer: Vec::new() })
    }

    /// Replays the last segment and repairs a torn tail.
    pub(crate) fn recover(shared: Arc<Shared>, segment: Segment) -> Result<Replayed> {
        let (mut state, checkpoint) = segment.checkpoint()?;
        let mut write_number = checkpoint.write_number;
        // The last whole frame lies between these two offsets.
        let mut last = checkpoint.end;
        let mut end = checkpoint.end;
        while let Some(frame) = segment.frame_at(end)? {
            if frame.kind != Kind::Records {
                return Err(segment.damaged("the segment after it is missing"));
            }
            segment.apply(frame.payload, &mut state, &mut Chosen::default())?;
            write_number = frame.write_number;
            last = end;
            end = frame.end;
        }
        // The last frame may be whole only in the page cache, after a kill or a failed sync. The
        // replica will vote with it, so it is written again.
        let mut repair = format::read(&*segment.file, &segment.name, last, end - last)?;
        repair.resize(repair.len() + segment.torn_bytes(end)?, 0);
        segment.file.write_at(&repair, last)?;
        if !broken(Mutant::RecoveryNotSynced) {
            segment.file.sync().map_err(Error::unsynced)?;
        }
        let size = segment.file.size()?;
        let wal = Self { shared, segment, end, written: end, size, buffer: Vec::new() };
        wal.list_end();
        Ok(Replayed { wal, state, write_number, since_checkpoint: (end - checkpoint.end) as usize })
    }

    /// Makes the batch durable, removing from it what is done. After [`Error::Full`] or
    /// [`Error::NoDescriptor`], call it again with the same batch. After any other error the process must stop.
    pub fn write(&mut self, batch: &mut WriteBatch) -> Result<()> {
        while let Some(first) = batch.writes.first() {
            let records = batch.writes.iter().map_while(|write| match write {
                Write::Record(record) => Some(record),
                Write::Checkpoint { .. } => None,
            });
            let done = records.clone().count().max(1);
            if let Write::Checkpoint { state, follows } = first {
                self.roll(state, *follows, batch.write_number)?;
            } else {
                self.append((Kind::Records, batch.write_number), |frame| {
                    records.for_each(|record| record.encode_length_delimited(frame).expect("a vector grows"));
                })?;
                self.list_end();
            }
            batch.writes.drain(..done);
        }
        Ok(())
    }

    fn append(&mut self, kind: (Kind, u64), payload: impl FnOnce(&mut Vec<u8>)) -> Result<()> {
        let file = &self.segment.file;
        let buffer = &mut self.buffer;
        let config = &self.shared.config;
        buffer.clear();
        self.segment.head.encode_frame(buffer, self.end, kind, payload);
        let end = self.end + buffer.len() as u64;
        if end + HEADER_BYTES > self.size {
            let size = end + HEADER_BYTES + config.segment_bytes / 4;
            file.resize(size)?;
            file.sync().map_err(Error::unsynced)?;
            self.size = size;
        }
        file.write_at(buffer, self.end)?;
        if end > self.written && buffer.len() < SMALL_WRITE_BYTES && kind.0 == Kind::Records {
            let zeros = (config.segment_bytes / 64).min(self.size - end);
            // The zeros are only for speed, so a full disk is no reason to fail.
            if file.write_at(&vec![0; zeros as usize], end).is_ok() {
                self.written = end + zeros;
            }
        }
        if !broken(Mutant::LogNotSynced) {
            file.sync().map_err(Error::unsynced)?;
        }
        self.shared.index.lock().note_frame(self.segment.head.number, end - self.end);
        self.end = end;
        buffer.clear();
        buffer.shrink_to(BUFFER_KEPT_BYTES);
        Ok(())
    }

    /// Lets the readers see all that is synced.
    fn list_end(&self) {
        if let Some(last) = self.shared.index.lock().segments.back_mut() {
            last.bytes = self.end;
        }
    }

    /// Begins a new segment with a checkpoint of `state`, and closes the present one.
    pub(crate) fn roll(&mut self, state: &Durable, follows: bool, write_number: u64) -> Result<()> {
        let old = &self.segment.head;
        let salt = fastrand::Rng::with_seed(old.salt).u64(..);
        let head = Head { number: old.number + 1, salt, follows, ..Head::default() };
        let next = Self::create(self.shared.clone(), head, state.clone(), write_number)?;
        let mut old = std::mem::replace(self, next);
        // The mark only helps to notice a lost file, so a full disk is no reason to fail.
        match old.append((Kind::Closed, write_number), |_| {}) {
            Ok(()) => old.segment.file.resize(old.end + HEADER_BYTES)?,
            Err(Error::Full) => {}
            Err(error) => return Err(error),
        }
        self.buffer = old.buffer;
        if follows { Ok(()) } else { self.shared.remove_segments(|_| false) }
    }
}
