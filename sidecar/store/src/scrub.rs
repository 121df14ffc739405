//! Reading all of the history in the background, so that damage is found while other copies are still good.
//!
//! This file owns the place of the pass that is under way. It reads the files, and marks the damaged ones
//! in the index. The member sets the pace. A backlog is not scrubbed, since it is soon read and written again.

use std::{io, sync::Arc};

use frappe_core::mutants::{Mutant, broken};

use crate::{
    Error, HistoryStore, Result, Snapshot,
    index::Shared,
    replay::SegmentReader,
    segment,
    snapshot::{self, Verified},
};

/// A step reads about this many times [`crate::Config::chunk_bytes`].
const CHUNKS_IN_A_STEP: u64 = 4;

/// What one step of a pass has done.
#[derive(Clone, Copy, Debug)]
pub struct Scrubbed {
    pub bytes: u64,
    /// Every file that the pass began with has been read, found damaged or clipped.
    pub is_finished: bool,
}

/// One pass over the snapshot, and then over the trunk's segments from the oldest.
pub(crate) struct Pass {
    snapshot: Option<(Arc<Snapshot>, Verified)>,
    segment: u64,
    /// Later segments are left to the next pass, or a busy log would keep this one from ending.
    last_segment: u64,
    reader: Option<SegmentReader>,
}

impl HistoryStore {
    /// Takes one step of a pass. After an error the pass begins again.
    pub(crate) fn scrub(&self, begins_pass: bool) -> Result<Scrubbed> {
        let shared = &self.shared;
        let mut under_way = self.pass.lock();
        let mut pass = under_way.take().filter(|_| !begins_pass).unwrap_or_else(|| Pass::new(shared));
        let budget = CHUNKS_IN_A_STEP * shared.config.chunk_bytes as u64;
        let mut bytes = 0;
        while bytes < budget {
            bytes += match pass.snapshot.take() {
                Some((snapshot, verified)) => pass.read_snapshot(shared, snapshot, verified)?,
                None if pass.segment <= pass.last_segment => pass.read_segment(shared)?,
                None => {
                    self.remove_stray_snapshots()?;
                    return Ok(Scrubbed { bytes, is_finished: true });
                }
            };
        }
        *under_way = Some(pass);
        Ok(Scrubbed { bytes, is_finished: false })
    }

    /// Makes a whole pass at once, and fails if any file is damaged.
    pub(crate) fn verify(&self) -> Result<()> {
        while !self.scrub(false)?.is_finished {}
        self.check_undamaged()
    }

    pub(crate) fn check_undamaged(&self) -> Result<()> {
        self.damage().map_or(Ok(()), |why| Err(Error::damaged("the history", why)))
    }
}

impl Pass {
    fn new(shared: &Shared) -> Self {
        let index = shared.index.lock();
        let snapshot = index.snapshot.clone().filter(|_| !broken(Mutant::SnapshotNotScrubbed));
        let mut numbers = index.trunk_segments().map(|listed| listed.head.number);
        let segment = numbers.next().unwrap_or(1);
        Self {
            snapshot: snapshot.map(|snapshot| (snapshot, Verified::default())),
            segment,
            last_segment: numbers.next_back().unwrap_or(segment),
            reader: None,
        }
    }

    /// Reads a chunk of the snapshot, and returns its size.
    fn read_snapshot(&mut self, shared: &Shared, snapshot: Arc<Snapshot>, from: Verified) -> Result<u64> {
        let bytes = shared.config.chunk_bytes as u64;
        let name = snapshot::name(snapshot.info.cursor.position);
        let read = || {
            if from.offset == 0 {
                // The open file would hide the loss of its name, or of its head.
                forget_cached(shared, &name);
                if Snapshot::open(&*shared.disk, &name)?.info != snapshot.info {
                    return Err(Error::damaged(&name, "it has another snapshot's content"));
                }
            }
            snapshot.verify(from, bytes)
        };
        let outcome = read();
        let mut index = shared.index.lock();
        if !index.snapshot.as_ref().is_some_and(|newest| Arc::ptr_eq(newest, &snapshot)) {
            // Its successor was verified before it took its place.
            return Ok(bytes);
        }
        match outcome {
            Ok(None) => return Ok(snapshot.info.total_bytes - from.offset),
            Ok(Some(verified)) => self.snapshot = Some((snapshot, verified)),
            Err(error) => index.snapshot_damage = Some(as_damage(&name, error)?.to_string()),
        }
        Ok(bytes)
    }

    /// Replays a frame of the segment, or moves on to the next segment. Returns how much it has read.
    fn read_segment(&mut self, shared: &Shared) -> Result<u64> {
        match self.replay_frame(shared) {
            Ok(Some(bytes)) => return Ok(bytes),
            Ok(None) | Err(Error::Clipped) => {}
            Err(error) => _ = shared.index.lock().mark(&as_damage(&segment::name(self.segment), error)?),
        }
        self.segment += 1;
        self.reader = None;
        Ok(0)
    }

    /// Returns `None` once it has read all that a reader of the trunk would.
    fn replay_frame(&mut self, shared: &Shared) -> Result<Option<u64>> {
        let (this, next) = shared.index.lock().segment_and_next(self.segment)?;
        if this.damage.is_some() || next.as_ref().is_some_and(|next| !next.head.follows) {
            return Ok(None);
        }
        let Some(reader) = &mut self.reader else {
            forget_cached(shared, &segment::name(self.segment));
            return Ok(Some(self.reader.insert(SegmentReader::open(shared, &this.head)?).offset));
        };
        let start = reader.offset;
        if next.map_or(start >= this.bytes, |next| next.head.slot == reader.state.trunk_state.slot) {
            return Ok(None);
        }
        reader.read_frame()?;
        Ok(Some(reader.offset - start))
    }
}

/// Makes the next read of the file come from the disk. The read itself reports a file that cannot be opened.
fn forget_cached(shared: &Shared, name: &str) {
    if let Ok(file) = shared.disk.open(name) {
        file.forget_cached();
    }
}

/// A file that is gone, or that the device cannot read, is as good as damaged. Other errors, such as a lack
/// of descriptors, say nothing about the file.
pub(crate) fn as_damage(name: &str, error: Error) -> Result<Error> {
    let is_unreadable =
        |error: &io::Error| error.raw_os_error() == Some(rustix::io::Errno::IO.raw_os_error());
    match error {
        Error::Damaged { .. } => Ok(error),
        Error::Io(error) if error.kind() == io::ErrorKind::NotFound => {
            Ok(Error::damaged(name, "it is missing"))
        }
        Error::Io(error) if is_unreadable(&error) => Ok(Error::damaged(name, error)),
        other => Err(other),
    }
}

#[cfg(test)]
mod tests {
    use rustix::io::Errno;

    use super::*;

    #[test]
    fn a_read_error_of_the_device_is_damage_but_a_lack_of_descriptors_is_not() {
        let is_damage = |errno: Errno| as_damage("log-1", io::Error::from(errno).into()).is_ok();
        assert_eq!([Errno::IO, Errno::NOENT, Errno::MFILE].map(is_damage), [true, true, false]);
    }
}
