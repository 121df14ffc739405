//! An app's proposals that have committed, and that it has yet to apply.
//!
//! They hold no command, and take little memory however many they are. So an app that is frozen, or is loading a
//! snapshot, takes nothing from the memory budget that other callers need.

use std::collections::VecDeque;

use frappe_core::Position;

/// Further proposals join the last group, and are then done only when all of that is applied.
const MAX_GROUPS: usize = 1024;

struct Group {
    first_number: u64,
    last_number: u64,
    /// None of them is at a later position.
    position: Position,
    /// What they count for towards the app's limit on pending proposals.
    bytes: usize,
}

#[derive(Default)]
pub struct Committed(VecDeque<Group>);

impl Committed {
    pub fn first_number(&self) -> Option<u64> {
        self.0.front().map(|group| group.first_number)
    }

    /// Takes proposals in the order of their numbers.
    pub fn push(&mut self, number: u64, position: Position, bytes: usize) {
        let is_full = self.0.len() >= MAX_GROUPS;
        match self.0.back_mut().filter(|_| is_full) {
            Some(group) => {
                (group.last_number, group.position) = (number, group.position.max(position));
                group.bytes += bytes;
            }
            None => self.0.push_back(Group { first_number: number, last_number: number, position, bytes }),
        }
    }

    /// Removes those that the app has applied, and returns the last one's number and the bytes of all.
    pub fn take_through(&mut self, applied: Position) -> Option<(u64, usize)> {
        let groups = std::iter::from_fn(|| self.0.pop_front_if(|group| group.position <= applied));
        groups
            .map(|group| (group.last_number, group.bytes))
            .reduce(|(_, sum), (last, bytes)| (last, sum + bytes))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_proposals_share_a_group_and_none_is_done_before_it_is_applied() {
        let mut committed = Committed::default();
        (1..=5000).for_each(|number| committed.push(number, Position(10 + number), 3));
        assert_eq!((committed.0.len(), committed.take_through(Position(10))), (MAX_GROUPS, None));
        assert_eq!(committed.take_through(Position(12)), Some((2, 6)));
        assert_eq!(committed.take_through(Position(5009)), Some((1023, 3 * 1021)));
        assert_eq!(committed.first_number(), Some(1024));
        assert_eq!(committed.take_through(Position(5010)), Some((5000, 3 * 3977)));
    }
}
