//! What every role may read and none may change: who this member is, its limits, and the time.

use crate::{Config, Incarnation, MemberId, Micros};

pub(super) struct Context {
    pub me: MemberId,
    pub incarnation: Incarnation,
    pub config: Config,
    /// The driver's monotonic clock.
    pub now: Micros,
    /// Microseconds since 1970. This clock only stamps entries, and decides nothing.
    pub wall_clock: u64,
}
