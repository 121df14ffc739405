//! Reading the trunk back from the disk, by replaying segments.
//!
//! This file owns the place of one such reader. It reads the index and the segments, and writes nothing.

use std::{io, sync::Arc};

use frappe_core::{
    Chosen, Committed, Delivery, Durable, Slot,
    mutants::{Mutant, broken},
};

use crate::{
    Error, Result,
    index::Shared,
    segment::{self, Head, Kind, Segment},
};

/// Replays one segment from its checkpoint, a frame at a time.
pub(crate) struct SegmentReader {
    segment: Segment,
    /// Where the next frame begins.
    pub offset: u64,
    pub state: Durable,
}

impl SegmentReader {
    /// Opens the segment that the index listed with this head.
    pub fn open(shared: &Shared, listed: &Head) -> Result<Self> {
        let number = listed.number;
        let segment = match Segment::open(&*shared.disk, number) {
            // Clipping takes a segment off the list before it removes the file.
            Err(Error::Io(error)) if error.kind() == io::ErrorKind::NotFound => {
                shared.index.lock().segment_and_next(number)?;
                Err(Error::damaged(&segment::name(number), "it is missing"))
            }
            other => other,
        }?;
        // A repair may have put a file in its place that begins later, at the snapshot.
        if segment.head.slot != listed.slot && !broken(Mutant::ReplacedSegmentTrusted) {
            return Err(Error::Clipped);
        }
        let reader = Self::new(segment)?;
        shared.index.lock().note_frame(number, reader.offset);
        Ok(reader)
    }

    pub fn new(segment: Segment) -> Result<Self> {
        let (state, frame) = segment.checkpoint()?;
        Ok(Self { segment, offset: frame.end, state })
    }

    pub fn number(&self) -> u64 {
        self.segment.head.number
    }

    /// The caller knows that another frame was synced, so the lack of one is damage.
    pub fn read_frame(&mut self) -> Result<Chosen> {
        let Self { ref segment, offset, .. } = *self;
        let frame = segment.frame_at(offset)?.filter(|frame| frame.kind == Kind::Records);
        let frame =
            frame.ok_or_else(|| segment.damaged(format!("the write at byte {offset} fails its checksum")))?;
        let mut chosen = Chosen::default();
        segment.apply(frame.payload, &mut self.state, &mut chosen)?;
        self.offset = frame.end;
        Ok(chosen)
    }
}

/// The trunk's entries in order, from the start of some segment to the end of what is synced.
pub struct Replay {
    shared: Arc<Shared>,
    reader: SegmentReader,
    ready: std::vec::IntoIter<Committed>,
}

impl Replay {
    /// Begins with the last segment whose checkpoint is `early_enough`.
    pub(crate) fn open(shared: &Arc<Shared>, early_enough: impl Fn(&Head) -> bool) -> Result<Self> {
        let index = shared.index.lock();
        let first = index.trunk_segments().rfind(|listed| early_enough(&listed.head));
        let head = first.ok_or(Error::Clipped)?.head.clone();
        drop(index);
        Ok(Self {
            shared: shared.clone(),
            reader: SegmentReader::open(shared, &head)?,
            ready: Default::default(),
        })
    }

    /// The last slot that was returned.
    pub(crate) fn slot(&self) -> Slot {
        self.state().trunk_state.slot - self.ready.len() as u64
    }

    /// The state that the replay has reached. That can be ahead of the entries returned, except before the
    /// first and after the last.
    pub(crate) fn state(&self) -> &Durable {
        &self.reader.state
    }

    /// The commands of the next entries, as far as they are synced. It reads only as it is asked.
    pub fn deliveries(&mut self) -> impl Iterator<Item = Result<Delivery>> {
        let entries = std::iter::from_fn(|| self.next_entry().transpose());
        entries.filter_map(|entry| entry.map(|committed| committed.applied.delivery).transpose())
    }

    /// Returns `None` at the end of what is synced so far. A later call may find more.
    pub fn next_entry(&mut self) -> Result<Option<Committed>> {
        loop {
            if let Some(committed) = self.ready.next() {
                return Ok(Some(committed));
            }
            let (this, next) = self.shared.index.lock().segment_and_next(self.reader.number())?;
            match next {
                Some(next) if !next.head.follows => return Err(Error::Clipped),
                Some(next) if next.head.slot == self.state().trunk_state.slot => {
                    self.reader = SegmentReader::open(&self.shared, &next.head)?;
                }
                None if self.reader.offset >= this.bytes => return Ok(None),
                _ => {
                    let start = self.reader.offset;
                    self.ready = self.reader.read_frame()?.committed.into_iter();
                    self.shared.index.lock().note_frame(self.reader.number(), self.reader.offset - start);
                }
            }
        }
    }
}
