//! Writes on their way to the disk. One batch is written at a time and the next gathers
//! meanwhile, which is all there is to group commit.

use std::collections::VecDeque;

use prost::Message as _;

use crate::{Config, Durable, MemberId, Message, Micros, Record, Slot};

/// Writes that nothing waits for go out once they reach this size, or after two ticks.
const LAZY_BYTES: usize = 256 << 10;

#[derive(Debug)]
pub enum Write {
    Record(Record),
    /// Begins a new segment of the log.
    Checkpoint {
        state: Box<Durable>,
        /// False after a snapshot was installed: the earlier segments no longer lead up to it.
        follows: bool,
    },
}

/// To be made durable in order. A crash may keep any prefix of it.
#[derive(Debug)]
pub struct WriteBatch {
    /// Counts the volume's batches over all runs. Peers use it to notice a volume that went back.
    pub generation: u64,
    pub writes: Vec<Write>,
}

struct InFlight {
    since: Micros,
    bytes: usize,
    trunk_slot: Slot,
}

pub(crate) struct Journal {
    writes: Vec<Write>,
    bytes: usize,
    oldest: Micros,
    urgent: bool,
    in_flight: Option<InFlight>,
    /// Messages that wait for a generation to be synced (rule 2).
    held: VecDeque<(u64, MemberId, Message)>,
    since_checkpoint: usize,
    checkpoint_bytes: usize,
    pub synced: u64,
    pub synced_slot: Slot,
}

impl Journal {
    pub fn new(synced: u64, synced_slot: Slot, since_checkpoint: usize) -> Self {
        Self {
            writes: Vec::new(),
            bytes: 0,
            oldest: 0,
            urgent: false,
            in_flight: None,
            held: VecDeque::new(),
            since_checkpoint,
            checkpoint_bytes: 0,
            synced,
            synced_slot,
        }
    }

    /// The generation that, once synced, covers everything written so far.
    pub fn covering(&self) -> u64 {
        self.synced + u64::from(self.in_flight.is_some()) + u64::from(!self.writes.is_empty())
    }

    pub fn unsynced_bytes(&self) -> usize {
        self.bytes + self.in_flight.as_ref().map_or(0, |write| write.bytes)
    }

    pub fn stalled(&self, now: Micros, config: &Config) -> bool {
        self.in_flight.as_ref().is_some_and(|write| now - write.since > config.disk_stall())
    }

    /// Time in which the process did not run says nothing about the disk.
    pub fn excuse(&mut self, pause: Micros) {
        if let Some(write) = &mut self.in_flight {
            write.since += pause;
        }
    }

    pub fn is_urgent(&self) -> bool {
        self.urgent
    }

    pub fn hurry(&mut self) {
        self.urgent = !self.writes.is_empty();
    }

    fn push(&mut self, write: Write, bytes: usize, now: Micros) {
        if self.writes.is_empty() {
            self.oldest = now;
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
        let logs: usize = state.logs.values().map(|log| log.bytes()).sum();
        (self.since_checkpoint, self.checkpoint_bytes) = (0, logs + state.ledger.encoded_len());
        self.push(Write::Checkpoint { state: Box::new(state.clone()), follows }, 0, now);
        self.hurry();
    }

    /// Keeps a message until all that is written so far is synced. A repeated request adds nothing.
    pub fn hold(&mut self, to: MemberId, message: Message) {
        if !self.held.iter().any(|(_, member, held)| (*member, held) == (to, &message)) {
            self.held.push_back((self.covering(), to, message));
        }
        self.hurry();
    }

    pub fn release(&mut self) -> Option<(MemberId, Message)> {
        let synced = self.synced;
        self.held.pop_front_if(|(generation, ..)| *generation <= synced).map(|(_, to, message)| (to, message))
    }

    pub fn is_due(&self, now: Micros, config: &Config) -> bool {
        let lazy_due =
            self.bytes >= LAZY_BYTES.min(config.message_bytes) || now - self.oldest >= 2 * config.tick();
        self.in_flight.is_none() && !self.writes.is_empty() && (self.urgent || lazy_due)
    }

    pub fn take(&mut self, state: &Durable, now: Micros, config: &Config) -> WriteBatch {
        // A checkpoint repeats what is not on the trunk yet. Waiting for as many new bytes keeps
        // that from more than doubling the writes.
        if self.since_checkpoint >= config.segment_bytes.max(self.checkpoint_bytes) {
            self.checkpoint(state, true, now);
        }
        let bytes = std::mem::take(&mut self.bytes);
        self.in_flight = Some(InFlight { since: now, bytes, trunk_slot: state.ledger.slot });
        self.urgent = false;
        WriteBatch { generation: self.synced + 1, writes: std::mem::take(&mut self.writes) }
    }

    pub fn finish(&mut self) {
        let write = self.in_flight.take().expect("only a batch that was taken can be synced");
        self.synced += 1;
        self.synced_slot = write.trunk_slot;
    }
}
