//! Reading a branch's backlog back from the disk, by replaying the segments in which it was spilled.
//!
//! This file owns the place of one such reader. It reads the index and the segments, and writes nothing.

use std::{collections::VecDeque, sync::Arc};

use frappe_core::{BranchId, Entry, Slot};

use crate::{Error, Result, index::Shared, replay::SegmentReader};

/// One backlog's entries in order, to the end of what is synced.
pub(crate) struct BacklogReader {
    shared: Arc<Shared>,
    pub branch: BranchId,
    /// The last slot that was returned.
    pub slot: Slot,
    reader: SegmentReader,
    ready: VecDeque<(Slot, Entry)>,
}

impl BacklogReader {
    pub fn open(shared: &Arc<Shared>, branch: BranchId, after: Slot) -> Result<Self> {
        let index = shared.index.lock();
        let (first, _) = index.segment_and_next(index.backlog_start(branch, after).ok_or(Error::Clipped)?)?;
        drop(index);
        let reader = SegmentReader::open(shared, &first.head)?;
        Ok(Self { shared: shared.clone(), branch, slot: after, reader, ready: VecDeque::new() })
    }

    /// Returns `None` if the next entry is not synced yet, or if it went onto the trunk without being spilled.
    pub fn next_entry(&mut self) -> Result<Option<Entry>> {
        loop {
            // What is spilled in other branches has other slots, since all of it is one history.
            while let Some((slot, entry)) = self.ready.pop_front() {
                if slot == self.slot + 1 {
                    self.slot = slot;
                    return Ok(Some(entry));
                }
            }
            let log = self.reader.state.logs.get(&self.branch);
            if log.is_some_and(|log| log.base() > self.slot) {
                return Ok(None);
            }
            let (this, next) = self.shared.index.lock().segment_and_next(self.reader.number())?;
            match next {
                Some(next) if next.head.backlog_end(self.branch) <= self.slot => {
                    self.reader = SegmentReader::open(&self.shared, &next.head)?;
                }
                None if self.reader.offset >= this.bytes => return Ok(None),
                _ => self.ready = self.reader.read_frame()?.backlogged.into(),
            }
        }
    }
}
