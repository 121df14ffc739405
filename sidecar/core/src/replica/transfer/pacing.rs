//! How fast a member fetches: within its limit, and slower where it would be in the writers' way.
//!
//! This file owns the time of the next request and its size. It touches nothing else.

use crate::{COMMAND_COST_BYTES, Config, MemberId, Micros, Slot};

/// The pace of a newcomer that yields to the writers. It gains this much a second on the end of the log.
/// It fetches a snapshot at a quarter of the configured limit, but at no less than this. At the full limit
/// it would take half of the group's throughput on a small machine.
const GENTLE_BYTES_PER_SECOND: u64 = 64 << 20;
const SECOND: Micros = 1_000_000;

/// What the pace depends on when a piece arrives.
#[derive(Clone, Copy)]
pub struct Arrival {
    pub from: MemberId,
    pub bytes: u64,
    /// How far the sender's trunk has come.
    pub source_slot: Slot,
    /// Nobody waits for this member: it is still joining, and has neither a vote nor a waiting client.
    pub may_yield: bool,
}

/// Spaces out the requests of a transfer.
#[derive(Default)]
pub(super) struct Pacer {
    next_at: Micros,
    /// The most that one request may ask for, so that a paced transfer comes in small bursts.
    burst_bytes: Option<usize>,
    /// Where the source's trunk was at its last piece, and when it was last seen to move.
    source_slot: Slot,
    source_moved_at: Option<Micros>,
    /// How many entries may be copied without a pause, because the log has grown by as many.
    free_entries: u64,
}

impl Pacer {
    /// No request goes out before this time.
    pub fn next_at(&self) -> Micros {
        self.next_at
    }

    /// How much the next request may ask for, if the member has this much room.
    pub fn limit(&self, room: usize) -> usize {
        self.burst_bytes.map_or(room, |burst| burst.min(room))
    }

    /// Notes how far the source has come, and returns whether to leave the machine and the link to the
    /// writers. A member does so if nobody waits for it and its source is committing.
    fn should_yield(&mut self, arrival: Arrival, now: Micros, config: &Config) -> bool {
        let growth = arrival.source_slot.lead_over(self.source_slot);
        if self.source_slot > Slot::ZERO && growth > 0 {
            self.source_moved_at = Some(now);
            // It may copy half as much again, so that a paced member is never the reason to slow the writers.
            self.free_entries += growth + growth.div_ceil(2);
        }
        self.source_slot = self.source_slot.max(arrival.source_slot);
        arrival.may_yield && self.source_moved_at.is_some_and(|at| now < at + config.election_timeout)
    }

    fn charge(&mut self, bytes: u64, bytes_per_second: u64, now: Micros, config: &Config) {
        // Timers are only as fine as a tick, so up to two ticks of unused time may be spent later.
        let from = self.next_at.max(now.saturating_sub(2 * config.tick()));
        self.next_at = from + bytes * SECOND / bytes_per_second;
        self.burst_bytes = Some((bytes_per_second * config.heartbeat() / SECOND) as usize);
    }

    /// Only what the member gains on the end of the log is paced, so it catches up under any load.
    pub fn pace_log(&mut self, arrival: Arrival, entries: u64, commands: u64, now: Micros, config: &Config) {
        let cost_bytes = arrival.bytes + COMMAND_COST_BYTES * commands;
        let yields = self.should_yield(arrival, now, config);
        let free = self.free_entries.min(entries);
        self.free_entries -= free;
        if yields {
            let paced_bytes = cost_bytes * (entries - free) / entries;
            self.charge(paced_bytes, GENTLE_BYTES_PER_SECOND, now, config);
            // A window counts bytes, and a burst of small commands costs far more than its bytes.
            self.burst_bytes = self.burst_bytes.map(|burst| burst / (cost_bytes / arrival.bytes) as usize);
        } else {
            self.burst_bytes = None;
        }
    }

    pub fn pace_snapshot(&mut self, arrival: Arrival, now: Micros, config: &Config) {
        let limit = config.transfer_bytes_per_second;
        let gentle = (limit / 4).max(limit.min(GENTLE_BYTES_PER_SECOND));
        let rate = if self.should_yield(arrival, now, config) { gentle } else { limit };
        self.free_entries = 0;
        self.charge(arrival.bytes, rate, now, config);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How long 256 MiB of a snapshot hold the next request back, if the source's trunk has grown by `growth`.
    fn pause(growth: u64, may_yield: bool) -> Micros {
        let config = &Config::default();
        let mut pacer = Pacer::default();
        let arrival = Arrival { from: MemberId(2), bytes: 0, source_slot: Slot(10), may_yield };
        pacer.pace_snapshot(arrival, 0, config);
        pacer.pace_snapshot(
            Arrival { bytes: 256 << 20, source_slot: Slot(10 + growth), ..arrival },
            0,
            config,
        );
        pacer.next_at()
    }

    #[test]
    fn a_snapshot_slows_down_only_if_the_group_is_busy_and_nobody_waits_for_it() {
        assert_eq!([pause(0, true), pause(1, false), pause(1, true)], [SECOND, SECOND, 4 * SECOND]);
    }

    #[test]
    fn copying_as_fast_as_the_log_grows_costs_no_pause() {
        let config = &Config::default();
        let mut pacer = Pacer::default();
        let arrival =
            |source_slot| Arrival { from: MemberId(2), bytes: 1 << 20, source_slot, may_yield: true };
        for source_slot in [100, 200, 300] {
            pacer.pace_log(arrival(Slot(source_slot)), 100, 100, 0, config);
        }
        assert_eq!(pacer.next_at(), 0);
        pacer.pace_log(arrival(Slot(300)), 1000, 1000, 0, config);
        assert!(pacer.next_at() > 0);
    }
}
