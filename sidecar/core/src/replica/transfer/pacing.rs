//! How fast a member fetches: within its limit, and slower where it would be in the writers' way.

use crate::{COMMAND_COST_BYTES, Config, MemberId, Micros, Replica, Slot};

/// In a busy group, a newcomer that nobody waits for takes a quarter of the limit for a snapshot, though
/// no less than this. At the full limit it would take half of the group's throughput on a small machine.
/// It also gains this much a second on the end of the log.
const GENTLE_BYTES_PER_SECOND: u64 = 64 << 20;

/// Spaces out the requests of a transfer.
#[derive(Default)]
pub(super) struct Pacer {
    /// No request goes out before this time.
    pub next_at: Micros,
    /// The most that one request may ask for, so that a paced transfer comes in small bursts.
    pub burst_bytes: Option<usize>,
    /// Where the trunk of the source was at its last piece, and when it was last seen to move.
    source_slot: Slot,
    source_moved_at: Option<Micros>,
    /// How many entries may be copied without a pause, because the log has grown by as many.
    free_entries: u64,
}

impl Pacer {
    fn note_source(&mut self, slot: Slot, now: Micros) {
        let growth = slot.saturating_sub(self.source_slot);
        if self.source_slot > 0 && growth > 0 {
            self.source_moved_at = Some(now);
            // Half as much again, so that a paced member is never the reason to slow the writers.
            self.free_entries += growth + growth.div_ceil(2);
        }
        self.source_slot = self.source_slot.max(slot);
    }

    fn charge(&mut self, bytes: u64, bytes_per_second: u64, now: Micros, config: &Config) {
        // Timers are only as fine as a tick, so up to two ticks of unused time may be spent later.
        let from = self.next_at.max(now.saturating_sub(2 * config.tick()));
        self.next_at = from + bytes * 1_000_000 / bytes_per_second;
        self.burst_bytes = Some((bytes_per_second * config.heartbeat() / 1_000_000) as usize);
    }
}

impl Replica {
    /// Whether to leave the machine and the link to the writers: nobody waits for this member, and its
    /// source is committing.
    fn should_yield(&mut self, source: MemberId) -> bool {
        let pacer = &mut self.transfer.pacer;
        pacer.note_source(self.peers.get(&source).map_or(0, |peer| peer.trunk_slot), self.now);
        pacer.source_moved_at.is_some_and(|at| self.now < at + self.config.election_timeout)
            && self.transfer.is_joining()
            && self.waiting_bytes() == 0
            && !self.newest_branch().voters.contains(&self.me)
    }

    /// Only what the member gains on the end of the log is paced, so it catches up under any load.
    pub(super) fn pace_log(&mut self, source: MemberId, entries: u64, bytes: u64, commands: u64) {
        let cost_bytes = bytes + COMMAND_COST_BYTES * commands;
        let yields = self.should_yield(source);
        let pacer = &mut self.transfer.pacer;
        let free = pacer.free_entries.min(entries);
        pacer.free_entries -= free;
        if yields {
            let paced_bytes = cost_bytes * (entries - free) / entries;
            pacer.charge(paced_bytes, GENTLE_BYTES_PER_SECOND, self.now, &self.config);
            // A window counts bytes, and a burst of small commands costs far more than its bytes.
            pacer.burst_bytes = pacer.burst_bytes.map(|burst| burst / (cost_bytes / bytes) as usize);
        } else {
            pacer.burst_bytes = None;
        }
    }

    pub(super) fn pace_snapshot(&mut self, source: MemberId, bytes: u64) {
        let limit = self.config.transfer_bytes_per_second;
        let gentle = (limit / 4).max(limit.min(GENTLE_BYTES_PER_SECOND));
        let rate = if self.should_yield(source) { gentle } else { limit };
        self.transfer.pacer.free_entries = 0;
        self.transfer.pacer.charge(bytes, rate, self.now, &self.config);
    }
}
