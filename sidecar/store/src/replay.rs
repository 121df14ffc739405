//! Reading the trunk back from the disk, by replaying segments.

use std::{io, sync::Arc};

use frappe_core::{Committed, Durable, Slot};

use crate::{
    Error, Result,
    index::Shared,
    segment::{Head, Kind, Segment},
};

/// The trunk's entries in order, from the start of some segment to the end of what is synced.
pub struct Replay {
    shared: Arc<Shared>,
    segment: Segment,
    offset: u64,
    state: Durable,
    ready: std::vec::IntoIter<Committed>,
}

impl Replay {
    /// Begins with the last segment whose checkpoint is `early_enough`.
    pub(crate) fn open(shared: &Arc<Shared>, early_enough: impl Fn(&Head) -> bool) -> Result<Self> {
        let listed = shared.index.lock().segments.iter().rfind(|listed| early_enough(&listed.head)).copied();
        let segment = match Segment::open(&*shared.disk, listed.ok_or(Error::Clipped)?.head.number) {
            Err(Error::Io(error)) if error.kind() == io::ErrorKind::NotFound => Err(Error::Clipped),
            other => other,
        }?;
        let (state, frame) = segment.checkpoint()?;
        Ok(Self { shared: shared.clone(), segment, offset: frame.end, state, ready: Vec::new().into_iter() })
    }

    /// The last slot that was returned.
    pub(crate) fn slot(&self) -> Slot {
        self.state.ledger.slot - self.ready.len() as u64
    }

    /// It matches what was returned only before the first entry and after the last.
    pub(crate) fn state(&self) -> &Durable {
        &self.state
    }

    /// `None` at the end of what is synced so far. A later call may find more.
    pub fn next_entry(&mut self) -> Result<Option<Committed>> {
        loop {
            if let Some(committed) = self.ready.next() {
                return Ok(Some(committed));
            }
            let number = self.segment.head.number;
            let index = self.shared.index.lock();
            let mut from_here =
                index.segments.iter().skip_while(|listed| listed.head.number != number).copied();
            let (this, next) = (from_here.next().ok_or(Error::Clipped)?, from_here.next());
            drop(index);
            match next {
                Some(next) if !next.head.follows => return Err(Error::Clipped),
                Some(next) if next.head.slot == self.state.ledger.slot => {
                    *self = Self::open(&self.shared, |head| head.number == number + 1)?;
                }
                None if self.offset >= this.bytes => return Ok(None),
                _ => self.read_frame()?,
            }
        }
    }

    fn read_frame(&mut self) -> Result<()> {
        let (segment, offset) = (&self.segment, self.offset);
        let frame = segment.frame_at(offset)?.filter(|frame| frame.kind == Kind::Records);
        let frame =
            frame.ok_or_else(|| segment.damaged(format!("the write at byte {offset} fails its checksum")))?;
        let mut committed = Vec::new();
        segment.apply(frame.payload, &mut self.state, &mut committed)?;
        (self.offset, self.ready) = (frame.end, committed.into_iter());
        Ok(())
    }
}
