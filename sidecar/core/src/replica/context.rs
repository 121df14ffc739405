//! What every role may read and none may change: who this member is, its limits, and the time.

use crate::{Config, Incarnation, MemberId, Micros};

pub(super) struct Context {
    pub me: MemberId,
    pub incarnation: Incarnation,
    pub config: Config,
    /// The driver's monotonic clock.
    pub now: Micros,
    /// The group clock, in microseconds since 1970, once it has been started. It only stamps entries.
    pub timestamp: Option<u64>,
}
