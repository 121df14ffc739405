//! A cache of the latest committed entries, so that a member that lags a little needs no disk read.
//!
//! `logs.rs` holds the caches and fills them. This file touches nothing else.

use std::collections::VecDeque;

use crate::{Entry, Slot};

/// Committed entries at consecutive slots.
#[derive(Default)]
pub(super) struct TailCache {
    /// The slot before the first entry.
    base: Slot,
    entries: VecDeque<Entry>,
    bytes: usize,
}

impl TailCache {
    pub fn entry(&self, slot: Slot) -> Option<&Entry> {
        self.entries.get(usize::try_from(slot.offset_from(self.base + 1)?).ok()?)
    }

    pub fn clear(&mut self) {
        *self = Self::default();
    }

    /// Adds an entry, and evicts the oldest ones beyond `limit` bytes. After a gap the cache starts anew.
    pub fn push(&mut self, slot: Slot, entry: Entry, limit: usize) {
        let next = self.base + self.entries.len() as u64 + 1;
        if slot < next {
            return;
        }
        if slot > next {
            *self = Self { base: slot - 1, ..Self::default() };
        }
        self.bytes += entry.size();
        self.entries.push_back(entry);
        while self.bytes > limit
            && let Some(oldest) = self.entries.pop_front()
        {
            self.base += 1;
            self.bytes -= oldest.size();
        }
    }
}

/// The committed entries that a member has in memory.
#[derive(Default)]
pub(super) struct TailCaches {
    pub trunk: TailCache,
    /// It is empty unless the member has a backlog.
    pub backlog: TailCache,
}

impl TailCaches {
    pub fn entry(&self, slot: Slot) -> Option<&Entry> {
        self.trunk.entry(slot).or_else(|| self.backlog.entry(slot))
    }

    /// The entries after a slot, up to the first that is not in memory.
    pub fn after(&self, slot: Slot) -> impl Iterator<Item = &Entry> {
        slot.following().map_while(|slot| self.entry(slot))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn held(tail: &TailCache) -> Vec<Slot> {
        (0..20)
            .filter(|&slot| tail.entry(Slot(slot)).is_some_and(|entry| entry.time == slot))
            .map(Slot)
            .collect()
    }

    #[test]
    fn it_keeps_the_latest_consecutive_entries_that_fit() {
        let mut tail = TailCache::default();
        let limit = 3 * Entry::default().size();
        let mut push = |slots: &[Slot]| {
            slots.iter().for_each(|&slot| tail.push(slot, Entry { time: slot.0, ..Entry::default() }, limit));
            held(&tail)
        };
        assert_eq!(push(&[Slot(1), Slot(2), Slot(3), Slot(4)]), [Slot(2), Slot(3), Slot(4)]);
        assert_eq!(push(&[Slot(9), Slot(10)]), [Slot(9), Slot(10)]);
        assert_eq!(push(&[Slot(5)]), [Slot(9), Slot(10)]);
    }
}
