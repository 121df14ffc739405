//! A leader's queue of forwarded batches that wait for room in the log (rule 3).
//!
//! It admits each producer's batches once and in order, and touches nothing else.

use std::collections::{BTreeMap, VecDeque};

use crate::{
    Batch, MemberId,
    mutants::{Mutant, broken},
};

/// Forgetting producers is harmless: it lets duplicates into the log, and the trunk drops those.
const PRODUCERS_KEPT: usize = 1024;

#[derive(Default)]
pub(super) struct Inbox {
    /// The number of the next batch to admit from each producer.
    expected: BTreeMap<u64, u64>,
    /// The admitted batches, each with the member that forwarded it.
    queue: VecDeque<(MemberId, Batch)>,
    bytes: usize,
}

impl Inbox {
    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Admits the batch if it is its producer's next, and otherwise returns the number that is expected.
    /// The producer's batches before `floor` have been delivered.
    pub fn admit(&mut self, from: MemberId, floor: u64, batch: Batch) -> Result<(), u64> {
        if self.expected.len() > PRODUCERS_KEPT {
            self.expected.clear();
        }
        let expected = self.expected.entry(batch.producer).or_default();
        *expected = floor.max(*expected);
        if broken(Mutant::GapsDelivered) {
            *expected = batch.sequence.max(*expected);
        }
        if batch.sequence != *expected {
            return Err(*expected);
        }
        *expected += 1;
        self.bytes += batch.size();
        self.queue.push_back((from, batch));
        Ok(())
    }

    pub fn pop(&mut self) -> Option<(MemberId, Batch)> {
        let (from, batch) = self.queue.pop_front()?;
        self.bytes -= batch.size();
        Some((from, batch))
    }

    /// Drops the waiting batches. Their producers send them again.
    pub fn clear(&mut self) {
        self.queue.clear();
        self.bytes = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn batch(sequence: u64) -> Batch {
        Batch { producer: 7, sequence, ..Batch::default() }
    }

    #[test]
    fn a_producers_batches_are_admitted_once_and_in_order_from_its_floor() {
        let mut inbox = Inbox::default();
        let answers = [6, 5, 5, 7, 6].map(|sequence| inbox.admit(MemberId(1), 5, batch(sequence)));
        assert_eq!(answers, [Err(5), Ok(()), Err(6), Err(6), Ok(())]);
        let popped: Vec<_> = std::iter::from_fn(|| inbox.pop()).map(|(_, batch)| batch.sequence).collect();
        assert_eq!((popped, inbox.bytes()), (vec![5, 6], 0));
    }
}
