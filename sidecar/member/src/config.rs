//! The limits and timers of a member, beyond those of its replica.

use frappe_core::Micros;

/// Members of one group may differ in any of these. The simulator shrinks them to reach the edges.
#[derive(Clone, Debug)]
pub struct Config {
    pub replica: frappe_core::Config,
    /// The app is asked for a snapshot once the log passes this size, or the last snapshot's if
    /// that is larger.
    pub log_limit_bytes: u64,
    /// A newcomer replays a log of fewer commands than this, since a snapshot would save too little.
    pub commands_worth_a_snapshot: u64,
    /// A member that has not run for this long may have been given up, and left behind by a recovery.
    pub freeze: Micros,
    /// How long an epoch check waits for members that do not answer.
    pub epoch_check_timeout: Micros,
    /// How often the member clips its log, compares state hashes and decides on a snapshot.
    pub maintenance_period: Micros,
    /// How fast the member reads its history to look for damage, and how long it waits between two passes.
    pub scrub_bytes_per_second: u64,
    pub scrub_interval: Micros,
    /// How long the app may be late before it is unresponsive. 0 means that it never is.
    pub app_timeout: Micros,
    /// An event for a subscriber takes no further delivery once it is this large.
    pub event_bytes: usize,
}

impl Config {
    /// Shrinks the segments and the batches for a small volume. The log is written a batch at a time and
    /// clipped a segment at a time, so both must be small beside its room. From 512 MiB on nothing changes.
    pub fn fitted_to(mut self, volume_bytes: u64) -> Self {
        // Some file systems do not tell their size.
        if volume_bytes == 0 {
            return self;
        }
        let share = |divisor| usize::try_from(volume_bytes / divisor).unwrap_or(usize::MAX);
        let replica = &mut self.replica;
        replica.segment_bytes = replica.segment_bytes.min(share(32));
        replica.unsynced_bytes = replica.unsynced_bytes.min(share(32));
        replica.unchosen_bytes = replica.unchosen_bytes.min(share(64));
        replica.message_bytes = replica.message_bytes.min(share(64));
        replica.recent_bytes = replica.recent_bytes.min(share(16));
        self
    }
}

impl Default for Config {
    fn default() -> Self {
        Self {
            replica: frappe_core::Config::default(),
            log_limit_bytes: 64 << 20,
            commands_worth_a_snapshot: 8192,
            freeze: 1_000_000,
            epoch_check_timeout: 2_000_000,
            maintenance_period: 100_000,
            scrub_bytes_per_second: 8 << 20,
            scrub_interval: 3_600_000_000,
            app_timeout: 10_000_000,
            // A delivery is at most a little over 2 MiB, so an event stays within gRPC's 4 MiB.
            event_bytes: 256 << 10,
        }
    }
}
