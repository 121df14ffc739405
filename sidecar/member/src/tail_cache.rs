//! What subscribers read from memory: the end of the trunk, and the speculative view after it.
//!
//! Only the member's turn changes the cache. Subscribers pull from it, each at its own pace, and one
//! that has fallen behind it reads from the disk. So a stalled subscriber holds nothing here.

use std::{collections::VecDeque, sync::Arc};

use frappe_core::{BranchId, Cursor, Delivery, Position};

pub struct TailCache {
    committed: Cursor,
    /// The place before the first of `deliveries`.
    floor: Cursor,
    /// The committed deliveries, and then the speculative ones.
    deliveries: VecDeque<Cached>,
    committed_count: usize,
    committed_bytes: usize,
    limit_bytes: usize,
}

pub struct Cached {
    /// The events that are on their way to subscribers share it.
    pub delivery: Arc<Delivery>,
    /// The speculative branch for whose sake it is shown, or `None` once it is committed.
    pub branch: Option<BranchId>,
}

impl TailCache {
    pub fn new(committed: Cursor, limit_bytes: usize) -> Self {
        Self {
            committed,
            floor: committed,
            deliveries: VecDeque::new(),
            committed_count: 0,
            committed_bytes: 0,
            limit_bytes,
        }
    }

    /// The end of the trunk.
    pub fn committed(&self) -> Cursor {
        self.committed
    }

    /// The replica has invalidated the view by now, unless the view begins with this delivery.
    pub fn commit(&mut self, delivery: Delivery) {
        self.committed = delivery.last();
        self.committed_bytes += delivery.size();
        let cached = Cached { delivery: Arc::new(delivery), branch: None };
        match self.deliveries.get_mut(self.committed_count) {
            Some(speculative) => *speculative = cached,
            None => self.deliveries.push_back(cached),
        }
        self.committed_count += 1;
        // The newest delivery stays however large it is, since no subscriber has read it yet.
        while self.committed_bytes > self.limit_bytes
            && self.committed_count > 1
            && let Some(oldest) = self.deliveries.pop_front()
        {
            self.floor = oldest.delivery.last();
            self.committed_count -= 1;
            self.committed_bytes -= oldest.delivery.size();
        }
    }

    pub fn speculate(&mut self, branch: BranchId, delivery: Delivery) {
        self.deliveries.push_back(Cached { delivery: Arc::new(delivery), branch: Some(branch) });
    }

    pub fn invalidate(&mut self) {
        self.deliveries.truncate(self.committed_count);
    }

    pub fn reset(&mut self, committed: Cursor) {
        *self = Self::new(committed, self.limit_bytes);
    }

    /// The end of the present line of history, which may be speculative.
    pub fn end(&self) -> Cursor {
        self.deliveries.back().map_or(self.floor, |cached| cached.delivery.last())
    }

    /// Whether `cursor` is in memory and on the present line of history. A cursor identifies its
    /// whole history, so then all that came before it still stands too.
    pub fn holds(&self, cursor: Cursor) -> bool {
        self.cursor_at(cursor.position) == Some(cursor)
    }

    /// The deliveries that hold commands after `position`, or `None` if some are only on the disk.
    pub fn after(&self, position: Position) -> Option<impl Iterator<Item = &Cached>> {
        let start = self.deliveries.partition_point(|cached| cached.delivery.last().position <= position);
        (position >= self.floor.position).then(|| self.deliveries.range(start..))
    }

    /// The cursor at `position` on the present line of history, if that is in memory.
    pub fn cursor_at(&self, position: Position) -> Option<Cursor> {
        if position == self.floor.position {
            return Some(self.floor);
        }
        let cached = self.after(Position(position.0.checked_sub(1)?))?.next()?;
        Some(Cursor { position, ..cached.delivery.first })
    }
}

#[cfg(test)]
mod tests {
    use frappe_core::Command;

    use super::*;

    fn at(position: Position, line: u64) -> Cursor {
        Cursor { position, line }
    }

    fn two_commands(first: Cursor) -> Delivery {
        Delivery { first, time: 0, commands: vec![Command::default(); 2] }
    }

    #[test]
    fn old_deliveries_leave_but_the_newest_stays() {
        let mut cache = TailCache::new(Cursor::default(), 0);
        cache.commit(two_commands(at(Position(1), 7)));
        cache.commit(two_commands(at(Position(3), 7)));
        assert!(cache.after(Position(1)).is_none());
        assert_eq!(cache.after(Position(2)).unwrap().count(), 1);
        let cursors = [1, 2, 3, 4, 5].map(Position).map(|position| cache.cursor_at(position));
        assert_eq!(
            cursors,
            [None, Some(at(Position(2), 7)), Some(at(Position(3), 7)), Some(at(Position(4), 7)), None]
        );
    }

    #[test]
    fn a_commit_validates_the_start_of_the_view_and_an_invalidation_drops_the_rest() {
        let mut cache = TailCache::new(Cursor::default(), 1 << 20);
        cache.speculate(BranchId(9), two_commands(at(Position(1), 9)));
        cache.speculate(BranchId(9), two_commands(at(Position(3), 9)));
        cache.commit(two_commands(at(Position(1), 9)));
        let branches: Vec<_> = cache.after(Position::ZERO).unwrap().map(|cached| cached.branch).collect();
        assert_eq!(branches, [None, Some(BranchId(9))]);
        assert!(cache.holds(at(Position(4), 9)) && !cache.holds(at(Position(4), 8)));
        cache.invalidate();
        assert_eq!(cache.end(), at(Position(2), 9));
        assert!(!cache.holds(at(Position(3), 9)));
    }
}
