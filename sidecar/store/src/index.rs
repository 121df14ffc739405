//! Which files there are: all that the log's writer and its readers share.

use std::{collections::VecDeque, sync::Arc};

use parking_lot::Mutex;

use crate::{Config, Disk, Result, Snapshot, segment};

pub(crate) struct Shared {
    pub disk: Arc<dyn Disk>,
    pub config: Config,
    /// Never held across a call to the disk.
    pub index: Mutex<Index>,
}

#[derive(Default)]
pub(crate) struct Index {
    /// With consecutive numbers, each leading up to the next.
    pub segments: VecDeque<Listed>,
    pub snapshot: Option<Arc<Snapshot>>,
}

#[derive(Clone, Copy)]
pub(crate) struct Listed {
    pub head: segment::Head,
    /// How much of it is synced, and so may be read.
    pub bytes: u64,
}

impl Shared {
    /// Removes the oldest segments for as long as `needless` says so of the one after.
    pub fn remove_segments(&self, needless: impl Fn(&segment::Head) -> bool) -> Result<()> {
        let mut index = self.index.lock();
        let count = index.segments.iter().skip(1).take_while(|next| needless(&next.head)).count();
        let gone: Vec<_> = index.segments.drain(..count).collect();
        drop(index);
        gone.iter().try_for_each(|listed| Ok(self.disk.remove(&segment::name(listed.head.number))?))
    }
}
