//! Which files there are: all that the log's writer and its readers share.
//!
//! This file owns the list of segments, and is the only one that removes a segment while the member runs.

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
    /// This lock is never held across a call to the disk.
    pub index: Mutex<Index>,
}

#[derive(Default)]
pub(crate) struct Index {
    /// Their numbers are consecutive. Those before the last installed snapshot are there only for a backlog.
    pub segments: VecDeque<ListedSegment>,
    pub snapshot: Option<Arc<Snapshot>>,
}

#[derive(Clone)]
pub(crate) struct ListedSegment {
    pub head: segment::Head,
    /// How much of the segment is synced, and so may be read.
    pub bytes: u64,
}

impl Index {
    /// The segments from which the trunk can be replayed. Each leads up to the next.
    pub fn trunk_segments(&self) -> impl DoubleEndedIterator<Item = &ListedSegment> + Clone {
        self.segments.range(self.trunk_start()..)
    }

    fn trunk_start(&self) -> usize {
        self.segments.iter().rposition(|listed| !listed.head.follows).unwrap_or(0)
    }

    pub fn segment_and_next(&self, number: u64) -> Result<(ListedSegment, Option<ListedSegment>)> {
        let mut from_here = self.segments.iter().skip_while(|listed| listed.head.number != number).cloned();
        Ok((from_here.next().ok_or(Error::Clipped)?, from_here.next()))
    }

    /// The number of the segment in which the entry after this slot joined the branch's backlog.
    pub fn backlog_start(&self, branch: BranchId, after: Slot) -> Option<u64> {
        let start = self.segments.iter().rfind(|listed| listed.head.backlog_end(branch) <= after);
        start.map(|listed| listed.head.number)
    }

    /// The first segment that the backlogs in the last checkpoint need, or `None` if it is not listed.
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
        let mut first_needed = index.first_needed_for_backlogs().unwrap_or(0);
        if broken(Mutant::BacklogClipped) {
            first_needed = u64::MAX;
        }
        let trunk_start = index.trunk_start();
        let may_go = |(position, next): &(usize, &ListedSegment)| {
            let holds_backlog = next.head.number > first_needed;
            !holds_backlog && (*position <= trunk_start || needless(&next.head))
        };
        let count = index.segments.iter().enumerate().skip(1).take_while(may_go).count();
        let gone: Vec<_> = index.segments.drain(..count).collect();
        drop(index);
        gone.iter().try_for_each(|listed| Ok(self.disk.remove(&segment::name(listed.head.number))?))
    }
}

#[cfg(test)]
mod tests {
    use frappe_core::Extent;

    use super::*;

    /// A segment whose checkpoint has a backlog of branch 7 from slot 100 through `backlog_end`, if not 0.
    fn segment(number: u64, follows: bool, backlog_end: Slot) -> ListedSegment {
        let backlog = (backlog_end > Slot::ZERO).then_some(Extent {
            branch: BranchId(7),
            after: Slot(100),
            through: backlog_end,
        });
        let backlogs = backlog.into_iter().collect();
        ListedSegment { head: segment::Head { number, follows, backlogs, ..Default::default() }, bytes: 0 }
    }

    #[test]
    fn a_snapshot_cuts_the_trunks_segments_short_but_not_a_backlogs() {
        let segments = [
            segment(1, false, Slot::ZERO),
            segment(2, true, Slot::ZERO),
            segment(3, true, Slot(110)),
            segment(4, false, Slot(120)),
        ];
        let mut index = Index { segments: segments.into(), snapshot: None };
        assert_eq!(index.trunk_segments().map(|listed| listed.head.number).collect::<Vec<_>>(), [4]);
        assert_eq!([109, 110].map(|after| index.backlog_start(BranchId(7), Slot(after))), [Some(2), Some(3)]);
        assert_eq!(index.first_needed_for_backlogs(), Some(2));
        index.segments.drain(..2);
        assert_eq!(index.first_needed_for_backlogs(), None);
    }
}
