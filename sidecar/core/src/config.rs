//! The limits and timers of a replica, and the fixed limits of a group.
//!
//! This file owns the defaults, and how the timers derive from one another. Members may differ in their
//! [`Config`], but [`MAX_SESSIONS`] is part of the format.

use crate::{LATEST_LEVEL, Level, Micros};

pub const MAX_MEMBERS: usize = 64;
pub const MAX_VOTERS: usize = 9;
/// How many RECONs may follow one another before the first is known to be chosen.
pub const MAX_PENDING_BRANCHES: u64 = 16;
/// How many sessions a group may have open. The trunk keeps to it, so this number is part of the format.
pub const MAX_SESSIONS: usize = 4096;
/// Delivering a command is about as much work as moving this much of a snapshot.
pub const COMMAND_COST_BYTES: u64 = 2048;

/// Members of one group may differ in any of these. The simulator shrinks them to reach the edges.
#[derive(Clone, Debug)]
pub struct Config {
    /// How long a leader may be silent. The other timers are fractions of it.
    pub election_timeout: Micros,
    /// A batch or message stops growing at this size.
    pub message_bytes: usize,
    /// How much may be under way, unanswered, from one member to another.
    pub link_window_bytes: usize,
    /// How much a leader may have appended to the trunk's branch that is not yet chosen.
    pub unchosen_bytes: usize,
    /// How much a leader may hold in memory of branches that are not known to be valid.
    pub speculative_bytes: usize,
    /// How much may wait for the disk.
    pub unsynced_bytes: usize,
    /// How much of the trunk's end stays in memory, for followers that lag a little.
    pub recent_bytes: usize,
    /// How much log follows a checkpoint before the next is written.
    pub segment_bytes: usize,
    /// How fast a member may fetch a snapshot.
    pub transfer_bytes_per_second: u64,
    /// Clocks that differ by no more than this count as agreeing (rule 17).
    pub clock_tolerance: Micros,
    /// How long most voters' wall clocks must disagree with the group clock before it follows them.
    pub clock_patience: Micros,
    /// A leader orders nothing in a branch until its RECON is known to be chosen, as in classic Paxos.
    /// This is there so that the benchmark can show what speculation buys.
    pub wait_for_recon: bool,
    /// The highest feature level that the member claims. The simulator lowers it to play an old release.
    pub supported_level: Level,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            election_timeout: 750_000,
            message_bytes: 1 << 20,
            link_window_bytes: 4 << 20,
            unchosen_bytes: 8 << 20,
            speculative_bytes: 32 << 20,
            unsynced_bytes: 16 << 20,
            recent_bytes: 8 << 20,
            segment_bytes: 16 << 20,
            transfer_bytes_per_second: 256 << 20,
            clock_tolerance: 1_000_000,
            clock_patience: 300_000_000,
            wait_for_recon: false,
            supported_level: LATEST_LEVEL,
        }
    }
}

impl Config {
    /// The longest that the driver may leave between two turns.
    pub fn tick(&self) -> Micros {
        (self.election_timeout / 30).min(25_000)
    }

    pub(crate) fn heartbeat(&self) -> Micros {
        self.election_timeout / 7
    }

    pub(crate) fn gossip(&self) -> Micros {
        self.election_timeout / 3
    }

    /// How long a request waits for its answer before it is sent again.
    pub(crate) fn retry(&self) -> Micros {
        self.election_timeout / 3
    }

    /// How long a peer may be silent before it counts as unreachable.
    pub fn silence(&self) -> Micros {
        self.election_timeout + self.gossip()
    }

    /// How long a stream of history may bring nothing before it counts as dead.
    pub(crate) fn transfer_timeout(&self) -> Micros {
        self.election_timeout * 4
    }

    /// How often the speed of catching up is measured, and the limit on the writers is raised.
    pub(crate) fn rate_interval(&self) -> Micros {
        self.election_timeout.min(1_000_000)
    }

    /// The most history that may be under way to this member in one stream.
    pub(crate) fn transfer_window(&self) -> usize {
        (self.unsynced_bytes / 2).max(self.least_transfer_window())
    }

    /// The window with which a stream of history begins.
    pub(crate) fn least_transfer_window(&self) -> usize {
        (self.message_bytes / 8).max(1024)
    }

    /// How much of the valid branches beyond its trunk a member keeps in memory before it spills them.
    pub(crate) fn spill_bytes(&self) -> usize {
        self.recent_bytes / 4
    }

    /// The writers are never slowed to fewer bytes a second than this.
    pub(crate) fn least_write_rate(&self) -> u64 {
        self.least_transfer_window() as u64 / 2
    }

    /// How long a write may take before the disk counts as failed.
    pub(crate) fn disk_stall(&self) -> Micros {
        self.election_timeout * 4
    }
}
