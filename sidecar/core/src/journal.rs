//! Writes on their way to the disk. One batch is written at a time and the next gathers meanwhile, which
//! is all there is to group commit.
//!
//! This file owns the unsynced writes, their numbers, and the messages that wait for them. It copies the
//! durable state into checkpoints, and never changes it.

use std::collections::VecDeque;

use prost::Message as _;

use crate::{Config, Durable, Log, MemberId, Message, Micros, Record, Slot};

/// Writes that nothing waits for go out once they reach this size, or after two ticks.
const LAZY_BYTES: usize = 256 << 10;

#[derive(Debug)]
pub enum Write {
    Record(Record),
    /// A checkpoint begins a new segment of the log.
    Checkpoint {
        state: Box<Durable>,
        /// Whether the earlier segments lead up to this state. After a snapshot is installed they do not.
        follows: bool,
    },
}

/// Writes that are to be made durable in order. A crash may keep any prefix of them.
#[derive(Debug)]
pub struct WriteBatch {
    /// It counts the volume's batches over all incarnations. By it, peers notice a volume that went back.
    pub write_number: u64,
    pub writes: Vec<Write>,
}

/// The batch that the store is writing.
struct InFlight {
    since: Micros,
    bytes: usize,
    /// Where the trunk stood when the batch was taken.
    trunk_slot: Slot,
}

/// A message that may leave only once a write is synced (rule 2).
struct Held {
    write_number: u64,
    to: MemberId,
    message: Message,
}

#[derive(Default)]
pub(crate) struct Journal {
    /// The next batch, its size, and when its first write came.
    writes: Vec<Write>,
    bytes: usize,
    oldest_at: Micros,
    /// Something waits for the next batch.
    urgent: bool,
    in_flight: Option<InFlight>,
    /// The disk has no room for the next batch, and none is expected soon.
    is_withheld: bool,
    held: VecDeque<Held>,
    /// The size of the records since the last checkpoint, and the size of that checkpoint.
    since_checkpoint: usize,
    checkpoint_bytes: usize,
    /// The number of the write that holds that checkpoint.
    checkpoint_write: u64,
    synced_write: u64,
    synced_slot: Slot,
}

impl Journal {
    pub fn new(synced_write: u64, synced_slot: Slot, since_checkpoint: usize) -> Self {
        Self { synced_write, synced_slot, since_checkpoint, ..Self::default() }
    }

    /// The number of the last write that is synced.
    pub fn synced_write(&self) -> u64 {
        self.synced_write
    }

    /// The last slot of the trunk that is synced.
    pub fn synced_slot(&self) -> Slot {
        self.synced_slot
    }

    /// The number of the write that, once it is synced, covers everything recorded so far.
    pub fn covering_write(&self) -> u64 {
        self.synced_write + u64::from(self.in_flight.is_some()) + u64::from(!self.writes.is_empty())
    }

    pub fn unsynced_bytes(&self) -> usize {
        self.bytes + self.in_flight.as_ref().map_or(0, |write| write.bytes)
    }

    pub fn is_stalled(&self, now: Micros, config: &Config) -> bool {
        self.is_withheld && !self.writes.is_empty()
            || self.in_flight.as_ref().is_some_and(|write| now - write.since > config.disk_stall())
    }

    pub fn set_withheld(&mut self, is_withheld: bool) {
        self.is_withheld = is_withheld;
    }

    /// Time in which the process did not run says nothing about the disk.
    pub fn discount_pause(&mut self, pause: Micros) {
        if let Some(write) = &mut self.in_flight {
            write.since += pause;
        }
    }

    pub fn is_urgent(&self) -> bool {
        self.urgent
    }

    /// Makes what has been recorded go out as soon as the disk is free.
    pub fn hurry(&mut self) {
        self.urgent = !self.writes.is_empty();
    }

    fn push(&mut self, write: Write, bytes: usize, now: Micros) {
        if self.writes.is_empty() {
            self.oldest_at = now;
        }
        self.writes.push(write);
        self.bytes += bytes;
    }

    pub fn record(&mut self, record: Record, now: Micros) {
        let bytes = record.change.as_ref().map_or(0, |change| change.size());
        self.since_checkpoint += bytes;
        self.push(Write::Record(record), bytes, now);
    }

    pub fn checkpoint(&mut self, state: &Durable, follows: bool, now: Micros) {
        self.since_checkpoint = 0;
        self.checkpoint_bytes =
            state.logs.values().map(Log::bytes).sum::<usize>() + state.trunk_state.encoded_len();
        self.push(Write::Checkpoint { state: Box::new(state.clone()), follows }, 0, now);
        self.checkpoint_write = self.covering_write();
        self.hurry();
    }

    pub fn has_unsynced_checkpoint(&self) -> bool {
        self.checkpoint_write > self.synced_write
    }

    /// Keeps a message until all that is recorded so far is synced. A repeat of a kept message adds nothing.
    pub fn hold(&mut self, to: MemberId, message: Message) {
        if !self.held.iter().any(|held| held.to == to && held.message == message) {
            self.held.push_back(Held { write_number: self.covering_write(), to, message });
        }
        self.hurry();
    }

    /// The next kept message whose write is synced, with its receiver.
    pub fn release(&mut self) -> Option<(MemberId, Message)> {
        let held = self.held.pop_front_if(|held| held.write_number <= self.synced_write)?;
        Some((held.to, held.message))
    }

    pub fn is_due(&self, now: Micros, config: &Config) -> bool {
        let has_waited_enough =
            self.bytes >= LAZY_BYTES.min(config.message_bytes) || now - self.oldest_at >= 2 * config.tick();
        self.in_flight.is_none() && !self.writes.is_empty() && (self.urgent || has_waited_enough)
    }

    /// Hands out the next batch. `state` is what its records lead to.
    pub fn take(&mut self, state: &Durable, now: Micros, config: &Config) -> WriteBatch {
        // A checkpoint repeats what is not on the trunk yet. Waiting for as many new bytes keeps the
        // checkpoints from more than doubling the writes.
        if self.since_checkpoint >= config.segment_bytes.max(self.checkpoint_bytes) {
            self.checkpoint(state, true, now);
        }
        let bytes = std::mem::take(&mut self.bytes);
        self.in_flight = Some(InFlight { since: now, bytes, trunk_slot: state.trunk_state.slot });
        self.urgent = false;
        WriteBatch { write_number: self.synced_write + 1, writes: std::mem::take(&mut self.writes) }
    }

    /// The batch that was last taken is synced. Returns its number.
    pub fn finish(&mut self) -> u64 {
        let write = self.in_flight.take().expect("only a batch that was taken can be synced");
        self.synced_write += 1;
        self.synced_slot = write.trunk_slot;
        self.synced_write
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Change, samples::empty_state};

    fn record() -> Record {
        Record { change: Some(Change::Advance(1)) }
    }

    #[test]
    fn a_held_message_leaves_once_and_only_after_all_that_was_recorded_before_it_is_synced() {
        let config = &Config::default();
        let mut journal = Journal::new(10, Slot::ZERO, 0);
        journal.record(record(), 0);
        assert_eq!(journal.take(&empty_state(), 0, config).write_number, 11);
        journal.record(record(), 0);
        journal.hold(MemberId(2), Message::AskJoin(1));
        journal.hold(MemberId(2), Message::AskJoin(1));
        assert!(!journal.is_due(0, config), "only one batch is written at a time");
        journal.finish();
        assert_eq!(journal.release(), None);
        journal.take(&empty_state(), 0, config);
        journal.finish();
        assert_eq!([journal.release(), journal.release()], [Some((MemberId(2), Message::AskJoin(1))), None]);
    }

    #[test]
    fn a_write_that_nothing_waits_for_goes_out_after_two_ticks() {
        let config = &Config::default();
        let mut journal = Journal::default();
        journal.record(record(), 0);
        assert!(!journal.is_due(2 * config.tick() - 1, config) && journal.is_due(2 * config.tick(), config));
        journal.hurry();
        assert!(journal.is_due(0, config));
    }

    #[test]
    fn a_pause_of_the_process_is_no_stall_of_the_disk() {
        let config = &Config::default();
        let late = 2 * config.disk_stall();
        let mut journal = Journal::default();
        journal.take(&empty_state(), 0, config);
        assert!(journal.is_stalled(late, config));
        journal.discount_pause(late);
        assert!(!journal.is_stalled(late, config));
    }
}
