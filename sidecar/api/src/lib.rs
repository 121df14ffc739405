//! The gRPC definitions and their generated code. The `.proto` files are the documentation.

#[cfg(feature = "core")]
mod convert;
mod failure;
mod lookup;
mod proposals;

/// What apps use.
pub mod v1 {
    pub use crate::proposals::ProposeStreamRequest;

    tonic::include_proto!("frappe.v1");
}

/// What the operator uses.
#[cfg(feature = "internal")]
pub mod admin {
    pub use self::v1::*;

    // The generated code reaches `frappe.v1` by relative paths, so the nesting must match.
    pub(crate) mod v1 {
        tonic::include_proto!("frappe.admin.v1");
    }
}

/// What backups, restores and recoveries use.
#[cfg(feature = "internal")]
pub mod backup {
    pub use self::v1::*;

    mod v1 {
        tonic::include_proto!("frappe.backup.v1");
    }
}

/// What skips, repairs and requests for snapshots use.
#[cfg(feature = "internal")]
pub mod maintenance {
    pub use self::v1::*;

    mod v1 {
        tonic::include_proto!("frappe.maintenance.v1");
    }
}

/// What members use among themselves.
#[cfg(feature = "internal")]
pub mod peer {
    tonic::include_proto!("frappe.peer.v1");
}

/// The types of [`v1::Condition`].
pub mod condition {
    pub const NOT_JOINED: &str = "NotJoined";
    pub const FENCED: &str = "Fenced";
    pub const DAMAGED: &str = "Damaged";
    pub const NO_LEADER: &str = "NoLeader";
    pub const DISK_FULL: &str = "DiskFull";
    pub const DISK_STALLED: &str = "DiskStalled";
    pub const DISK_SLOW: &str = "DiskSlow";
    pub const SNAPSHOT_OVERDUE: &str = "SnapshotOverdue";
    pub const STATE_DIVERGED: &str = "StateDiverged";
    pub const COMMITS_STALLED: &str = "CommitsStalled";
    pub const WRITES_SLOWED: &str = "WritesSlowed";
    pub const HISTORY_DAMAGED: &str = "HistoryDamaged";
    pub const CLOCK_SKEW: &str = "ClockSkew";
    pub const WRITES_REFUSED: &str = "WritesRefused";
    pub const APP_UNRESPONSIVE: &str = "AppUnresponsive";
    pub const TIMERS_HELD: &str = "TimersHeld";
    pub const APP_CRASHED: &str = "AppCrashed";
    pub const APP_REFUSED: &str = "AppRefused";
    pub const AWAITING_STATE: &str = "AwaitingState";
    pub const APP_WARNING: &str = "AppWarning";

    pub const ALL: [&str; 20] = [
        NOT_JOINED,
        FENCED,
        DAMAGED,
        NO_LEADER,
        DISK_FULL,
        DISK_STALLED,
        DISK_SLOW,
        SNAPSHOT_OVERDUE,
        STATE_DIVERGED,
        COMMITS_STALLED,
        WRITES_SLOWED,
        HISTORY_DAMAGED,
        CLOCK_SKEW,
        WRITES_REFUSED,
        APP_UNRESPONSIVE,
        TIMERS_HELD,
        APP_CRASHED,
        APP_REFUSED,
        AWAITING_STATE,
        APP_WARNING,
    ];
}

/// What a sidecar's numeric flags accept. The operator refuses a spec that is outside them.
pub mod flag {
    use std::ops::RangeInclusive;

    pub const CALLER_MEMORY_BYTES: RangeInclusive<u64> = 64 << 20..=64 << 30;
    pub const LOG_LIMIT_BYTES: RangeInclusive<u64> = 64 << 10..=1 << 40;
    pub const TRANSFER_RATE: RangeInclusive<u64> = 64 << 10..=1 << 40;
    pub const ELECTION_TIMEOUT_MS: RangeInclusive<u64> = 100..=600_000;
    pub const REQUEST_TIMEOUT_MS: RangeInclusive<u64> = 1..=86_400_000;
    /// Apps report once a second, so less would be too tight. The flag also takes 0, which turns the check off.
    pub const APP_TIMEOUT_MS: RangeInclusive<u64> = 3000..=86_400_000;
}

/// Every definition above as a `FileDescriptorSet`, with comments, for reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// The largest command.
pub const MAX_COMMAND_BYTES: usize = 2 << 20;

/// The most proposals in one message of a stream.
pub const MAX_PROPOSALS: usize = 1 << 16;

/// The most parts in one message of `Attach`: all the proposals that may be pending, and room for the claims.
pub const MAX_ATTACH_ITEMS: usize = MAX_PROPOSALS + (1 << 14);

/// The largest tag or state hash.
pub const MAX_TAG_BYTES: usize = 64;

/// The HTTP/2 window of one stream, for both ends of every connection.
pub const STREAM_WINDOW_BYTES: u32 = 1 << 20;

/// The HTTP/2 window of a connection. Unless it is far larger than a stream's, h2 answers many
/// small messages on an unread stream by closing the connection instead of pushing back.
pub const CONNECTION_WINDOW_BYTES: u32 = 64 * STREAM_WINDOW_BYTES;
