//! What the planner answers: steps to take now, members to protect, and a report for the status.

pub use frappe_core::Recon;
pub use frappe_status::{Activity, Findings, Headline, Phase, Problem, ProblemKind, Role, Severity};

use crate::{BootstrapRecord, Level, MemberId, Ordinal};

/// No step depends on another of the same plan, so any of them may fail, be late or be left out.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Plan {
    /// The disruption budget to put in force before the steps are taken. It is `None` while the voters
    /// are unknown, and the last budget then stays.
    pub budget: Option<Budget>,
    pub steps: Vec<Step>,
    /// A member that is added only to improve the spread. It is no problem if the host refuses it.
    pub optional: Option<Ordinal>,
    pub report: Report,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Step {
    pub action: Action,
    /// What is done and why, for events and progress lines.
    pub reason: String,
}

/// The conditions stated here are checked by the host as it acts, because the view may be stale by then.
#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    /// Make an empty claim with this number, if the number has never been given out.
    Create(Ordinal),
    /// Start the member's processes on its volume.
    Start(Ordinal),
    /// End the processes that were seen, and keep the volume.
    Stop(Ordinal),
    /// The same, if the host would start the member again from the present template.
    Restart(Ordinal),
    /// Record the id on the member's claim, if the claim is there and has none.
    RecordId(Ordinal, MemberId),
    /// Write the bootstrap record, if it is still that of the epoch `replaces`. For 0: if there is none,
    /// and no claim exists besides `claims`.
    RecordBootstrap { record: BootstrapRecord, replaces: u64, claims: Vec<Ordinal> },
    /// Give the member with this id the recorded bootstrap and everyone's address.
    Introduce(Ordinal, MemberId),
    /// Ask this member, which leads the branch that is to end, for a RECON.
    Reconfigure(Ordinal, Recon),
    /// Mark the member's claim as retiring. The mark is never removed.
    MarkRetiring(Ordinal),
    /// Delete the member's processes and its claim, if the id recorded there is still this one.
    Delete(Ordinal, Option<MemberId>),
}

/// Voluntary disruptions must leave `min_available` of `members` running.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Budget {
    /// The voters of every live branch, and those about to be named.
    pub members: Vec<Ordinal>,
    pub min_available: usize,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Report {
    /// What the planner is doing, and every problem that it sees. Later stages add their own.
    pub findings: Findings,
    pub leader: Option<Ordinal>,
    /// How many more voters may fail now.
    pub failures_tolerated: usize,
    /// Whether commits would go on without any one node, and any one zone. `None` if the host names none.
    pub survives_node_loss: Option<bool>,
    pub survives_zone_loss: Option<bool>,
    /// The feature level in force on the trunk. `None` until a member has told it.
    pub feature_level: Option<Level>,
    /// The members, in the order of their ordinals.
    pub members: Vec<MemberReport>,
}

impl Report {
    /// The headline that the planner's findings would give by themselves.
    pub fn headline(&self) -> Headline {
        self.findings.headline(None)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct MemberReport {
    pub ordinal: Ordinal,
    pub role: Role,
    /// It is in touch, holds the state, and its app can serve.
    pub ready: bool,
    /// It is on its way out.
    pub leaving: bool,
    /// Its volume is damaged, wiped or gone.
    pub broken: bool,
    /// Why it is not ready, or why it leaves.
    pub note: Option<String>,
}
