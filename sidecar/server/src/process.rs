//! What lasts as long as the process: its options, identity, certificates, limits, metrics and signal to stop.
//!
//! Every other part may read it and record metrics in it. The wall clock and random ids come from here too.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use frappe_core::{Incarnation, MemberId};
use frappe_member::Identity;
use frappe_transport::{Seats, Security};
use tokio_util::sync::CancellationToken;

use crate::{descriptors::Descriptors, memory::Budget, metrics::Metrics, options::Options};

pub struct Process {
    pub options: Options,
    pub member_config: frappe_member::Config,
    pub security: Security,
    pub identity: Identity,
    pub id: MemberId,
    pub incarnation: Incarnation,
    pub descriptors: Descriptors,
    pub ports: Ports,
    pub budget: Arc<Budget>,
    pub metrics: Metrics,
    /// Cancelled when the process is about to end.
    pub stopped: CancellationToken,
}

impl Process {
    pub fn request_timeout(&self) -> Duration {
        Duration::from_millis(self.options.request_timeout_ms)
    }
}

/// The connections that each port holds.
pub struct Ports {
    pub app: Arc<Seats>,
    pub peer: Arc<Seats>,
    pub health: Arc<Seats>,
}

impl Ports {
    pub fn new(descriptors: Descriptors) -> Self {
        Self {
            app: Seats::new("app", descriptors.app_connections),
            peer: Seats::new("peer", descriptors.peer_connections),
            health: Seats::new("health", descriptors.probe_connections),
        }
    }

    pub fn all(&self) -> [&Seats; 3] {
        [&self.app, &self.peer, &self.health]
    }
}

/// Microseconds since 1970.
pub fn wall_clock() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64
}

/// Never 0, which stands for "none" wherever an id is optional.
pub fn random_id() -> u64 {
    getrandom::u64().expect("the system has randomness").max(1)
}

pub fn join_host_port(host: &str, port: u32) -> String {
    if host.contains(':') && !host.starts_with('[') {
        format!("[{host}]:{port}")
    } else {
        format!("{host}:{port}")
    }
}

/// Microseconds on a clock that is never set. Unlike [`std::time::Instant`], it runs on while the machine is
/// suspended, so that the time asleep counts for deadlines, and waking counts as the end of a freeze.
pub fn monotonic_clock() -> u64 {
    #[cfg(target_os = "linux")]
    let clock = rustix::time::ClockId::Boottime;
    #[cfg(not(target_os = "linux"))]
    let clock = rustix::time::ClockId::Monotonic;
    let time = rustix::time::clock_gettime(clock);
    time.tv_sec as u64 * 1_000_000 + time.tv_nsec as u64 / 1000
}
