//! What subscribers read: the end of the trunk, and the speculative view after it.
//!
//! Subscribers pull, each at its own pace, and one that falls behind `floor` reads from the disk.
//! So a stalled subscriber holds nothing here.

use std::collections::VecDeque;

use frappe_core::{BranchId, Cursor, Delivery};

pub struct Feed {
    pub committed: Cursor,
    /// The place before the first of `deliveries`.
    floor: Cursor,
    /// Committed ones, then speculative ones, each with the branch for whose sake it is shown.
    deliveries: VecDeque<(Delivery, Option<BranchId>)>,
    committed_count: usize,
    committed_bytes: usize,
    limit: usize,
}

impl Feed {
    pub fn new(committed: Cursor, limit: usize) -> Self {
        Self {
            committed,
            floor: committed,
            deliveries: VecDeque::new(),
            committed_count: 0,
            committed_bytes: 0,
            limit,
        }
    }

    /// The replica has invalidated the view by now, unless it begins with this delivery.
    pub fn commit(&mut self, delivery: Delivery) {
        self.committed = delivery.last();
        self.committed_bytes += delivery.size();
        match self.deliveries.get_mut(self.committed_count) {
            Some(speculative) => *speculative = (delivery, None),
            None => self.deliveries.push_back((delivery, None)),
        }
        self.committed_count += 1;
        // One large commit must not push out what subscribers have had no chance to read.
        while self.committed_bytes > self.limit
            && self.committed_count > 1
            && let Some((oldest, _)) = self.deliveries.pop_front()
        {
            self.floor = oldest.last();
            self.committed_count -= 1;
            self.committed_bytes -= oldest.size();
        }
    }

    pub fn speculate(&mut self, branch: BranchId, delivery: Delivery) {
        self.deliveries.push_back((delivery, Some(branch)));
    }

    pub fn invalidate(&mut self) {
        self.deliveries.truncate(self.committed_count);
    }

    pub fn reset(&mut self, committed: Cursor) {
        *self = Self::new(committed, self.limit);
    }

    /// The end of the present line of history, which may be speculative.
    pub fn end(&self) -> Cursor {
        self.deliveries.back().map_or(self.floor, |(delivery, _)| delivery.last())
    }

    /// Whether `cursor` lies past the trunk, in the speculative view.
    pub fn speculates(&self, cursor: Cursor) -> bool {
        cursor.position > self.committed.position && self.cursor_at(cursor.position) == Some(cursor)
    }

    /// The deliveries that hold commands after `position`. `None` if some are only on the disk.
    pub fn after(&self, position: u64) -> Option<impl Iterator<Item = &(Delivery, Option<BranchId>)>> {
        let start = self.deliveries.partition_point(|(delivery, _)| delivery.last().position <= position);
        (position >= self.floor.position).then(|| self.deliveries.range(start..))
    }

    /// The cursor at `position` on the present line of history, if that is in memory.
    pub fn cursor_at(&self, position: u64) -> Option<Cursor> {
        if position == self.floor.position {
            return Some(self.floor);
        }
        let (delivery, _) = self.after(position.checked_sub(1)?)?.next()?;
        Some(Cursor { position, ..delivery.first })
    }
}
