//! Which files there are: all that the log's writer and its readers share.
//!
//! This file owns the list of segments and the marks of damage. It is the only one that clips a segment.

use std::{collections::VecDeque, sync::Arc};

use frappe_core::{
    BranchId, Slot,
    mutants::{Mutant, broken},
};
use parking_lot::Mutex;

use crate::{Config, Disk, Error, Result, Snapshot, format, segment, snapshot};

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
    /// What is wrong with that snapshot, until another takes its place.
    pub snapshot_damage: Option<String>,
}

#[derive(Clone)]
pub(crate) struct ListedSegment {
    pub head: segment::Head,
    /// How much of the segment is synced, and so may be read.
    pub bytes: u64,
    /// Of its frames that were written or replayed since the start.
    pub largest_frame_bytes: u64,
    /// What is wrong with the segment, until it is repaired.
    pub damage: Option<String>,
}

impl ListedSegment {
    pub fn new(head: segment::Head, bytes: u64) -> Self {
        Self { head, bytes, largest_frame_bytes: 0, damage: None }
    }
}

impl Index {
    /// The segments from which the trunk can be replayed. Each leads up to the next.
    pub fn trunk_segments(&self) -> impl DoubleEndedIterator<Item = &ListedSegment> + Clone {
        self.segments.range(self.trunk_start()..)
    }

    fn trunk_start(&self) -> usize {
        self.segments.iter().rposition(|listed| !listed.head.follows).unwrap_or(0)
    }

    /// The slot after which the trunk's segments begin.
    pub fn first_slot(&self) -> Slot {
        self.trunk_segments().next().map_or(Slot::ZERO, |listed| listed.head.slot)
    }

    /// Whether some of the history is in neither the snapshot nor the log.
    pub fn lacks_snapshot(&self) -> bool {
        self.first_slot() > self.snapshot.as_ref().map_or(Slot::ZERO, |snapshot| snapshot.info.slot)
    }

    pub fn snapshot_fault(&self) -> Option<String> {
        let missing =
            || self.lacks_snapshot().then(|| "the snapshot before the log is missing or unreadable".into());
        self.snapshot_damage.clone().or_else(missing)
    }

    pub fn damage(&self) -> Option<String> {
        self.snapshot_fault().or_else(|| self.segments.iter().find_map(|listed| listed.damage.clone()))
    }

    /// Whether the last segment is damaged, or one that holds a backlog.
    pub fn has_damaged_votes(&self) -> bool {
        let first = self.first_needed_for_backlogs().unwrap_or(0);
        self.segments.iter().any(|listed| listed.head.number >= first && listed.damage.is_some())
    }

    /// Notes the damage, if the error names a file that is listed. Returns whether that is news.
    pub fn mark(&mut self, error: &Error) -> bool {
        let Error::Damaged { file, .. } = error else { return false };
        let is_the_snapshot =
            |snapshot: &Arc<Snapshot>| *file == snapshot::name(snapshot.info.cursor.position);
        let damage = match self.segments.iter_mut().find(|listed| *file == segment::name(listed.head.number))
        {
            Some(listed) => &mut listed.damage,
            None if self.snapshot.as_ref().is_some_and(is_the_snapshot) => &mut self.snapshot_damage,
            None => return false,
        };
        damage.replace(error.to_string()).is_none()
    }

    /// Lists a segment in place of the one with its number. Returns false if that one has been clipped.
    pub fn replace(&mut self, new: ListedSegment) -> bool {
        let old = self.segments.iter_mut().find(|listed| listed.head.number == new.head.number);
        old.map(|old| *old = new).is_some()
    }

    pub fn note_frame(&mut self, segment_number: u64, bytes: u64) {
        if let Some(listed) = self.segments.iter_mut().rfind(|listed| listed.head.number == segment_number) {
            listed.largest_frame_bytes = listed.largest_frame_bytes.max(bytes);
        }
    }

    pub fn largest_frame_bytes(&self) -> u64 {
        self.trunk_segments().map(|listed| listed.largest_frame_bytes).max().unwrap_or(0)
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
        gone.iter().try_for_each(|listed| format::remove(&*self.disk, &segment::name(listed.head.number)))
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
        ListedSegment::new(segment::Head { number, follows, backlogs, ..Default::default() }, 0)
    }

    #[test]
    fn a_snapshot_cuts_the_trunks_segments_short_but_not_a_backlogs() {
        let segments = [
            segment(1, false, Slot::ZERO),
            segment(2, true, Slot::ZERO),
            segment(3, true, Slot(110)),
            segment(4, false, Slot(120)),
        ];
        let mut index = Index { segments: segments.into(), ..Index::default() };
        assert_eq!(index.trunk_segments().map(|listed| listed.head.number).collect::<Vec<_>>(), [4]);
        assert_eq!([109, 110].map(|after| index.backlog_start(BranchId(7), Slot(after))), [Some(2), Some(3)]);
        assert_eq!(index.first_needed_for_backlogs(), Some(2));
        index.segments.drain(..2);
        assert_eq!(index.first_needed_for_backlogs(), None);
    }

    #[test]
    fn a_large_frame_is_forgotten_with_its_segment() {
        let segments = [1, 2].map(|number| segment(number, true, Slot::ZERO));
        let mut index = Index { segments: segments.into(), ..Index::default() };
        for (number, bytes) in [(1, 9000), (1, 10), (2, 500)] {
            index.note_frame(number, bytes);
        }
        assert_eq!(index.largest_frame_bytes(), 9000);
        index.segments.pop_front();
        assert_eq!(index.largest_frame_bytes(), 500);
    }
}
