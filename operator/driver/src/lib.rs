//! The loop that observes a group, plans and acts.
//!
//! A [`Host`] says what exists and carries out steps. A [`Driver`] asks the members how they are,
//! has the planner decide, keeps the certificates fresh, and says how the group stands. Keep one
//! driver for each group and call [`Driver::reconcile`] again when its [`Pass`] says so, or sooner.
//! A driver remembers only timers and connections, so it may be dropped at any point.

mod host;
pub mod status;

use std::time::Duration;

use frappe_planner::{Policy, Spec};
pub use host::{Host, HostError, HostResult, Inventory, Seat};
pub use status::Status;

/// The PEM files `ca.crt`, `tls.crt` and `tls.key`.
#[derive(Clone, PartialEq, Eq)]
pub struct Credentials {
    pub ca: String,
    pub certificate: String,
    pub key: String,
}

/// A certificate that may sign others, and its key, in PEM.
#[derive(Clone, PartialEq, Eq)]
pub struct Signer {
    pub certificate: String,
    pub key: String,
}

#[derive(Clone)]
pub struct Tls {
    /// How long a member's certificate lasts. It is renewed when a third of that is left.
    pub lifetime: Duration,
    /// The user's own authority. Without one, the driver makes and renews its own.
    pub signer: Option<Signer>,
    /// Changing this text replaces the driver's own authority.
    pub rotation: String,
}

impl Default for Tls {
    fn default() -> Self {
        Self { lifetime: Duration::from_secs(90 * 86_400), signer: None, rotation: String::new() }
    }
}

/// The group that its owner asks for.
pub struct Wanted {
    pub spec: Spec,
    pub policy: Box<dyn Policy>,
    /// `None` if the sidecars run without TLS.
    pub tls: Option<Tls>,
}

/// What came of one look at the group.
pub struct Pass {
    /// The group as it was before the steps.
    pub status: Status,
    /// What was done or tried, for events and logs.
    pub events: Vec<Event>,
    /// When to look again if nothing prompts it sooner.
    pub again_in: Duration,
}

pub struct Event {
    /// One word in upper camel case, such as `Reconfigure`.
    pub kind: &'static str,
    pub message: String,
    pub failed: bool,
}

pub struct Driver {
    group: String,
}

impl Driver {
    /// `group` is the sidecars' `--group`.
    pub fn new(group: impl Into<String>) -> Self {
        Self { group: group.into() }
    }

    /// Observes, plans and acts, once. It fails only if the inventory cannot be read: a step that
    /// fails is reported in the pass and tried again later, with backoff.
    pub async fn reconcile(&mut self, host: &impl Host, wanted: &Wanted) -> HostResult<Pass> {
        host.inventory().await?;
        Err(HostError::Failed(format!("cannot drive {} to {} members yet", self.group, wanted.spec.replicas)))
    }
}
