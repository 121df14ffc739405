//! Which files there are: all that the log's writer and its readers share.

use std::{collections::VecDeque, sync::Arc};

use frappe_core::{
    BranchId, Slot,
    mutants::{Mutant, broken},
};
use parking_lot::Mutex;

use crate::{Config, Disk, Error, Result, Snapshot, segment};

pub(crate) struct Shared {
    pub disk: Arc<dyn Disk>,
    pub config: Config,
    /// Never held across a call to the disk.
    pub index: Mutex<Index>,
}

#[derive(Default)]
pub(crate) struct Index {
    /// With consecutive numbers. Those before the last installed snapshot are there only for a backlog.
    pub segments: VecDeque<Listed>,
    pub snapshot: Option<Arc<Snapshot>>,
}

#[derive(Clone)]
pub(crate) struct Listed {
    pub head: segment::Head,
    /// How much of it is synced, and so may be read.
    pub bytes: u64,
}

impl Index {
    /// The segments from which the trunk can be replayed. Each leads up to the next.
    pub fn trunk_segments(&self) -> impl DoubleEndedIterator<Item = &Listed> + Clone {
        self.segments.range(self.trunk_start()..)
    }

    fn trunk_start(&self) -> usize {
        self.segments.iter().rposition(|listed| !listed.head.follows).unwrap_or(0)
    }

    pub fn segment_and_next(&self, number: u64) -> Result<(Listed, Option<Listed>)> {
        let mut from_here = self.segments.iter().skip_while(|listed| listed.head.number != number).cloned();
        Ok((from_here.next().ok_or(Error::Clipped)?, from_here.next()))
    }

    /// The number of the segment in which the entry after this slot joined the branch's backlog.
    pub fn backlog_start(&self, branch: BranchId, after: Slot) -> Option<u64> {
        let start = self.segments.iter().rfind(|listed| listed.head.backlog_end(branch) <= after);
        start.map(|listed| listed.head.number)
    }

    /// The first segment that the backlogs in the last checkpoint need. `None` if it is not listed.
    pub fn first_needed_for_backlogs(&self) -> Option<u64> {
        let last = &self.segments.back()?.head;
        let mut starts = last.backlogs.iter().map(|extent| self.backlog_start(extent.branch, extent.after));
        starts.try_fold(last.number, |first, start| Some(first.min(start?)))
    }
}

impl Shared {
    /// Removes the oldest segments for as long as `needless` says so of the one after, or the trunk no
    /// longer passes through them. A segment that holds part of a backlog always stays.
    pub fn remove_segments(&self, needless: impl Fn(&segment::Head) -> bool) -> Result<()> {
        let mut index = self.index.lock();
        let first_needed = index.first_needed_for_backlogs().unwrap_or(0);
        let trunk_start = index.trunk_start();
        let may_go = |(position, next): &(usize, &Listed)| {
            let holds_backlog = next.head.number > first_needed && !broken(Mutant::BacklogClipped);
            !holds_backlog && (*position <= trunk_start || needless(&next.head))
        };
        let count = index.segments.iter().enumerate().skip(1).take_while(may_go).count();
        let gone: Vec<_> = index.segments.drain(..count).collect();
        drop(index);
        gone.iter().try_for_each(|listed| Ok(self.disk.remove(&segment::name(listed.head.number))?))
    }
}
