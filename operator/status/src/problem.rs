//! One thing that is wrong with a group. The comments on its fields are shown by `kubectl explain`.

use std::fmt;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Problem {
    /// What sort of problem it is, such as MemberFailing. Later releases may add kinds.
    #[cfg_attr(feature = "schema", schemars(with = "String"))]
    pub kind: ProblemKind,
    /// Blocked if it needs your help, Degraded if clients suffer but it may pass, or else Warning.
    #[cfg_attr(feature = "schema", schemars(with = "String"))]
    pub severity: Severity,
    /// The member that has the problem, if it is one member's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub member: Option<String>,
    /// What is wrong. It quotes the error of Kubernetes or of the process, if there is one.
    pub message: String,
    /// What to do about it, unless the message already names what to fix.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub advice: Option<String>,
    /// When the operator first saw the problem.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub since: Option<Timestamp>,
}

/// The most serious comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Severity {
    /// The problem will not pass without someone's help.
    Blocked,
    /// Clients are not served as they should be, but the group may recover by itself.
    Degraded,
    /// The problem does not change the phase or the `Ready` condition.
    #[serde(other)]
    Warning,
}

impl Severity {
    /// The severity as JSON spells it.
    pub fn name(self) -> String {
        format!("{self:?}")
    }
}

/// Problems of one severity are listed in this order, which puts likely causes before their effects.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum ProblemKind {
    /// Whoever runs the group has stopped refreshing its status. Only a reader can find this.
    StatusStale,
    /// The spec cannot be read, or the host refuses the members that it describes.
    InvalidSpec,
    /// The host cannot read or write something that the group needs.
    CannotProceed,
    CertificatesFailed,
    /// The restore or recovery that the spec names can no longer begin.
    EpochRefused,
    /// A volume is damaged, wiped or gone, and there is no quorum to replace its member.
    VolumeLost,
    SidecarTooOld,
    /// The app has crashed at a position of the log, and will again at each start.
    AppCrashed,
    /// The app's version does not fit the group's.
    AppRefused,
    /// The host says why a member does not run: a quota, an image, a crash.
    MemberFailing,
    /// An updated member has crashed, so no other is updated.
    RolloutHalted,
    /// A member is wanted and cannot be added.
    NoRoom,
    QuorumLost,
    /// A member does not serve, and has stopped coming closer to it.
    MemberStuck,
    StepFailed,
    RestoreFailed,
    CommitsStalled,
    /// A skip or a repair has made a member's state void, and it has not fetched another yet.
    AwaitingState,
    /// The log commits, but no member has an app that can serve clients.
    NoAppServing,
    /// A member's app runs, but is frozen or does not follow the log.
    AppUnresponsive,
    /// A member keeps refusing writes, or holds them up, for any reason that is not the caller's own.
    WritesRefused,
    WritesSlowed,
    StateDiverged,
    /// A file of a member is damaged, and the member has not repaired it yet.
    HistoryDamaged,
    SnapshotOverdue,
    DiskFull,
    DiskStalled,
    /// A member's disk works, but takes so long to sync that the member should neither lead nor vote.
    DiskSlow,
    ClockSkew,
    /// The app's timers or leases wait for an upgrade to finish.
    TimersHeld,
    /// An app says that something is wrong, in its own words.
    AppWarning,
    BackupFailed,
    /// Commands do not reach the archive in time.
    ArchiveFailed,
    /// The archive has lately had to go on after a gap.
    ArchiveGap,
    /// The spec asks that some members are not updated yet.
    RolloutPaused,
    /// The reader cannot tell whether the status is still being refreshed.
    StatusUnverified,
    /// A kind that a later release wrote.
    #[serde(other)]
    Unknown,
}

impl ProblemKind {
    /// The kind as JSON spells it.
    pub fn name(self) -> String {
        format!("{self:?}")
    }

    /// Whether the group as a whole serves no client while it has this problem.
    pub(crate) fn is_outage(self) -> bool {
        matches!(self, Self::QuorumLost | Self::CommitsStalled | Self::NoAppServing)
    }

    /// Whether members can be added, replaced and removed as usual in spite of this problem.
    pub(crate) fn lets_members_change(self) -> bool {
        matches!(
            self,
            Self::StateDiverged | Self::WritesRefused | Self::EpochRefused | Self::CertificatesFailed
        )
    }

    fn severity(self) -> Severity {
        match self {
            Self::StatusStale
            | Self::StateDiverged
            | Self::InvalidSpec
            | Self::CannotProceed
            | Self::CertificatesFailed
            | Self::EpochRefused
            | Self::VolumeLost
            | Self::SidecarTooOld
            | Self::AppCrashed
            | Self::AppRefused
            | Self::MemberFailing
            | Self::RolloutHalted
            | Self::NoRoom
            | Self::MemberStuck
            | Self::StepFailed
            | Self::RestoreFailed => Severity::Blocked,
            Self::QuorumLost
            | Self::CommitsStalled
            | Self::AwaitingState
            | Self::NoAppServing
            | Self::AppUnresponsive
            | Self::WritesRefused
            | Self::DiskFull
            | Self::WritesSlowed => Severity::Degraded,
            Self::HistoryDamaged
            | Self::SnapshotOverdue
            | Self::DiskStalled
            | Self::DiskSlow
            | Self::ClockSkew
            | Self::TimersHeld
            | Self::AppWarning
            | Self::BackupFailed
            | Self::ArchiveFailed
            | Self::ArchiveGap
            | Self::RolloutPaused
            | Self::StatusUnverified
            | Self::Unknown => Severity::Warning,
        }
    }
}

impl Problem {
    /// A problem of the whole group, with the usual severity of its kind.
    pub fn new(kind: ProblemKind, message: impl Into<String>) -> Self {
        Self {
            kind,
            severity: kind.severity(),
            member: None,
            message: message.into(),
            advice: None,
            since: None,
        }
    }

    pub fn of_member(self, name: &str) -> Self {
        Self { member: Some(name.into()), ..self }
    }

    pub fn with_advice(self, advice: impl Into<String>) -> Self {
        Self { advice: Some(advice.into()), ..self }
    }

    /// Whether it keeps the group from being ready.
    pub fn is_serious(&self) -> bool {
        self.severity != Severity::Warning
    }

    /// The member and the message, without the advice.
    pub fn summary(&self) -> String {
        match &self.member {
            Some(member) => format!("{member}: {}", self.message),
            None => self.message.clone(),
        }
    }
}

/// The member, the message and the advice, on one line.
impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.advice {
            Some(advice) => write!(f, "{}; {advice}", self.summary()),
            None => f.write_str(&self.summary()),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_problem_has_a_fixed_form_in_json_and_in_text() {
        let problem =
            Problem::new(ProblemKind::MemberStuck, "it hangs").of_member("kv-1").with_advice("kick it");
        let expected = json!({
            "kind": "MemberStuck", "severity": "Blocked", "member": "kv-1", "message": "it hangs", "advice": "kick it",
        });
        assert_eq!(json!(problem), expected);
        assert_eq!(problem.to_string(), "kv-1: it hangs; kick it");
    }

    #[test]
    fn a_kind_from_a_later_release_is_read_with_its_severity() {
        let later = json!({"kind": "Overheated", "severity": "Blocked", "message": "at 90 degrees"});
        let problem: Problem = serde_json::from_value(later).unwrap();
        assert_eq!((problem.kind, problem.severity), (ProblemKind::Unknown, Severity::Blocked));
    }
}
