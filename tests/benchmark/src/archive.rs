//! The continuous archive: what writing it costs, and what a restore from it takes. Both run SeaweedFS.

pub mod restore;
pub mod throughput;

/// It does nothing, so the benchmark can be each member's subscriber.
const APP: &[&str] = &["--", "sleep", "100000"];
