//! The resource's status: the driver's report, in the shapes that Kubernetes tools understand.

use frappe_api::condition::{DISK_FULL, DISK_STALLED, SNAPSHOT_OVERDUE, STATE_DIVERGED};
use frappe_driver::{
    Status,
    status::{BackupStatus, BranchStatus, MemberStatus, Phase, Role},
};
use k8s_openapi::{
    apimachinery::pkg::apis::meta::v1::{Condition, Time},
    jiff::Timestamp,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::objects::label;

/// Conditions of a sidecar that no replacement mends, so that the group shows them too.
const RAISED: [&str; 4] = [STATE_DIVERGED, SNAPSHOT_OVERDUE, DISK_FULL, DISK_STALLED];

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct GroupStatus {
    /// The generation of the spec that this status is about.
    pub observed_generation: i64,
    /// Forming, Ready, Scaling, Replacing, Updating, Degraded, QuorumLost, Stopping or Stopped.
    pub phase: String,
    /// What is being done, or waited for.
    pub message: String,
    /// What will not pass without someone's help, with Kubernetes' own error.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub blocked: Option<String>,
    /// The member that leads.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub leader: Option<String>,
    /// How many more voters may fail now.
    pub failures_tolerated: i32,
    /// The feature level in force. A sidecar that does not support it cannot run in the group.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub feature_level: Option<i32>,
    /// How many members there are, with those on their way in or out. 0 while the group is stopped.
    pub replicas: i32,
    /// How many of them are ready.
    pub ready_replicas: i32,
    /// The label selector of the group's pods, for autoscalers.
    pub selector: String,
    /// When this history began: the first part of every cursor. 0 before the group's birth.
    pub epoch: i64,
    /// The position of the last committed command, refreshed every ten seconds.
    pub committed: i64,
    /// The members, oldest first.
    pub members: Vec<MemberStatus>,
    /// The live branches of the log, parents first. There are several only during a change of voters.
    pub branches: Vec<BranchStatus>,
    /// How the backups of spec.backup stand.
    pub backup: Option<BackupStatus>,
    /// The backup that the group was born from, by spec.restoreFrom.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restored_from: Option<String>,
    /// Ready, Available, Reconciling and Stalled, BackupFailed while it is true, and any warning that a
    /// sidecar raises.
    pub conditions: Vec<Condition>,
}

/// A phase as the status spells it, or back. One that a later release wrote is the default.
fn recast<T: DeserializeOwned + Default>(value: &impl Serialize) -> T {
    serde_json::to_value(value).and_then(serde_json::from_value).unwrap_or_default()
}

/// In whole seconds, as the API server keeps it.
pub(crate) fn now() -> Timestamp {
    Timestamp::from_second(Timestamp::now().as_second()).unwrap_or_default()
}

impl GroupStatus {
    /// The status that follows `self` once the driver has reported on `generation` of the spec.
    pub(crate) fn reporting(&self, name: &str, generation: i64, report: &Status) -> Self {
        let count = |n: usize| n as i32;
        // Members and apps that have yet to be ready for the first time have not failed.
        let forming = self.phase == "Forming"
            && matches!(report.phase, Phase::Degraded | Phase::Scaling | Phase::Updating)
            && report.blocked.is_none();
        let mut next = Self {
            observed_generation: generation,
            phase: recast(if forming { &Phase::Forming } else { &report.phase }),
            message: report.message.clone(),
            blocked: report.blocked.clone(),
            leader: report.leader.clone(),
            failures_tolerated: count(report.failures_tolerated),
            // A level never falls, so the last one seen holds while no member answers.
            feature_level: report.feature_level.map(|level| level as i32).or(self.feature_level),
            replicas: if report.phase == Phase::Stopped { 0 } else { count(report.members.len()) },
            ready_replicas: count(report.members.iter().filter(|member| member.ready).count()),
            selector: format!("{}={name}", label::GROUP),
            epoch: report.epoch as i64,
            committed: report.committed as i64,
            members: report.members.clone(),
            branches: report.branches.clone(),
            backup: self.backup.clone(),
            restored_from: self.restored_from.clone(),
            conditions: Vec::new(),
        };

        let phase = next.phase.clone();
        let settled = matches!(report.phase, Phase::Ready | Phase::Stopped);
        let serving = report.members.iter().any(|member| member.role == Role::Leader)
            && !matches!(report.phase, Phase::Forming | Phase::QuorumLost | Phase::Stopping | Phase::Stopped);
        let (blocked, message) = (report.blocked.as_deref(), report.message.as_str());
        next.set(self, "Ready", settled && blocked.is_none(), &phase, blocked.unwrap_or(message));
        match serving {
            true => next.set(self, "Available", true, "Quorum", "a majority of the voters follows a leader"),
            false => next.set(self, "Available", false, &phase, message),
        }
        next.set(self, "Reconciling", !settled && blocked.is_none(), &phase, message);
        next.set(self, "Stalled", blocked.is_some(), &phase, blocked.unwrap_or_default());
        for kind in RAISED {
            let says = |member: &MemberStatus| {
                let raised = member.conditions.iter().find(|condition| condition.r#type == kind)?;
                Some(format!("{}: {}", member.name, raised.message))
            };
            if let Some(message) = report.members.iter().find_map(says) {
                next.set(self, kind, true, kind, &message);
            }
        }
        next
    }

    /// Backups that fail leave a group ready: it serves, and a deploy should not wait for them.
    pub(crate) fn set_backup(&mut self, earlier: &Self, backup: Option<BackupStatus>) {
        let failing = backup.as_ref().filter(|backup| backup.consecutive_failures > 0);
        if let Some(failure) = failing.and_then(|backup| backup.last_failure.as_ref()) {
            self.set(earlier, "BackupFailed", true, "BackupFailed", &failure.message);
        }
        self.backup = backup;
    }

    /// `self`, saying that `generation` of the spec cannot be carried out. `earlier` is what is stored.
    pub(crate) fn refusing(mut self, earlier: &Self, generation: i64, reason: &str, message: &str) -> Self {
        if self.phase.is_empty() {
            self.phase = recast(&Phase::Forming);
        }
        self.observed_generation = generation;
        self.message = message.into();
        self.blocked = Some(message.into());
        self.set(earlier, "Ready", false, reason, message);
        self.set(earlier, "Reconciling", false, reason, message);
        self.set(earlier, "Stalled", true, reason, message);
        self
    }

    /// `self`, saying that the operator does not look at the members now.
    pub(crate) fn unobserved(&self, reason: &str) -> Self {
        let mut next = self.clone();
        next.set(self, "Available", None, reason, "the members are not being observed");
        next
    }

    fn set(
        &mut self,
        earlier: &Self,
        kind: &str,
        holds: impl Into<Option<bool>>,
        reason: &str,
        message: &str,
    ) {
        let status = match holds.into() {
            Some(true) => "True",
            Some(false) => "False",
            None => "Unknown",
        };
        let unchanged = earlier.conditions.iter().find(|old| old.type_ == kind && old.status == status);
        let condition = Condition {
            type_: kind.into(),
            status: status.into(),
            reason: reason.into(),
            message: message.into(),
            observed_generation: Some(self.observed_generation),
            last_transition_time: unchanged
                .map_or_else(|| Time(now()), |old| old.last_transition_time.clone()),
        };
        match self.conditions.iter_mut().find(|old| old.type_ == kind) {
            Some(old) => *old = condition,
            None => self.conditions.push(condition),
        }
    }

    /// Whether the condition of this type is true.
    pub fn holds(&self, kind: &str) -> bool {
        self.conditions.iter().any(|condition| condition.type_ == kind && condition.status == "True")
    }

    /// Without the figures that move with every command.
    pub(crate) fn gist(&self) -> Self {
        let mut gist = Self { committed: 0, ..self.clone() };
        for member in &mut gist.members {
            member.lag = None;
            member.transfer.iter_mut().for_each(|transfer| transfer.received_bytes = 0);
        }
        gist
    }

    /// What the driver had reported.
    pub(crate) fn report(&self, group: String, replicas: usize) -> Status {
        Status {
            group,
            replicas,
            phase: recast(&self.phase),
            message: self.message.clone(),
            blocked: self.blocked.clone(),
            leader: self.leader.clone(),
            failures_tolerated: self.failures_tolerated as usize,
            feature_level: self.feature_level.map(|level| level as u32),
            epoch: self.epoch as u64,
            committed: self.committed as u64,
            members: self.members.clone(),
            branches: self.branches.clone(),
            backup: self.backup.clone(),
        }
    }
}

#[cfg(test)]
mod tests {
    use frappe_driver::status;

    use super::*;

    fn report() -> Status {
        Status {
            group: "kv.default".into(),
            phase: Phase::Ready,
            message: "fine".into(),
            blocked: None,
            replicas: 1,
            leader: Some("kv-0".into()),
            failures_tolerated: 1,
            feature_level: Some(2),
            epoch: 7,
            committed: 9,
            members: vec![MemberStatus {
                name: "kv-0".into(),
                role: Role::Leader,
                ready: true,
                leaving: true,
                broken: true,
                version: Some("0.2.0".into()),
                zone: Some("a".into()),
                lag: Some(2),
                note: Some("note".into()),
                transfer: Some(status::Transfer { source: "kv-1".into(), received_bytes: 1, total_bytes: 2 }),
                conditions: vec![status::Condition {
                    r#type: "StateDiverged".into(),
                    message: "at 1024".into(),
                }],
                local: None,
            }],
            branches: vec![BranchStatus { voters: vec!["kv-0".into()], ..Default::default() }],
            backup: None,
        }
    }

    fn holding(status: &GroupStatus) -> Vec<&str> {
        status
            .conditions
            .iter()
            .map(|condition| &*condition.type_)
            .filter(|kind| status.holds(kind))
            .collect()
    }

    #[test]
    fn the_drivers_report_comes_back_whole() {
        let backup = Some(BackupStatus { due: Some(now()), ..Default::default() });
        let status =
            GroupStatus { backup: backup.clone(), ..Default::default() }.reporting("kv", 1, &report());
        let stored: GroupStatus = serde_json::from_value(serde_json::json!(status)).unwrap();
        assert_eq!(stored.report("kv.default".into(), 1), Status { backup, ..report() });
    }

    #[test]
    fn backups_reach_the_command_line_whole() {
        let time = "2026-01-31T03:00:00Z";
        let backup = serde_json::json!({
            "due": time,
            "lastSuccess": {"time": time, "url": "s3://a/b", "bytes": 1},
            "lastFailure": {"time": time, "message": "no"},
            "consecutiveFailures": 1,
        });
        let stored = serde_json::from_value(backup.clone()).unwrap();
        let status = GroupStatus { backup: stored, ..Default::default() };
        assert_eq!(serde_json::json!(status.report(String::new(), 1).backup), backup);
    }

    #[test]
    fn conditions_follow_the_phase() {
        let of = |phase, blocked: Option<&str>| {
            let mut report = Status { phase, blocked: blocked.map(Into::into), ..report() };
            report.members[0].conditions.clear();
            GroupStatus::default().reporting("kv", 1, &report)
        };
        assert_eq!(holding(&of(Phase::Forming, None)), ["Reconciling"]);
        assert_eq!(holding(&of(Phase::Ready, None)), ["Ready", "Available"]);
        assert_eq!(holding(&of(Phase::Scaling, None)), ["Available", "Reconciling"]);
        assert_eq!(holding(&of(Phase::Scaling, Some("quota"))), ["Available", "Stalled"]);
        assert_eq!(holding(&of(Phase::QuorumLost, Some("lost"))), ["Stalled"]);
        assert_eq!(holding(&of(Phase::Stopped, None)), ["Ready"]);
    }

    #[test]
    fn a_group_is_degraded_only_once_it_has_formed_or_needs_help() {
        let phase = |before: &str, blocked: Option<&str>| {
            let report = Status { phase: Phase::Degraded, blocked: blocked.map(Into::into), ..report() };
            GroupStatus { phase: before.into(), ..Default::default() }.reporting("kv", 1, &report).phase
        };
        assert_eq!(phase("Forming", None), "Forming");
        assert_eq!(phase("Forming", Some("it crashes")), "Degraded");
        assert_eq!(phase("Ready", None), "Degraded");
    }

    #[test]
    fn diverged_state_names_the_member_and_the_position() {
        let status = GroupStatus::default().reporting("kv", 1, &report());
        let condition = status.conditions.last().unwrap();
        assert_eq!((&*condition.type_, &*condition.message), ("StateDiverged", "kv-0: at 1024"));
    }

    #[test]
    fn the_same_report_changes_nothing_and_progress_leaves_the_gist() {
        let mut first = GroupStatus::default().reporting("kv", 1, &report());
        first.conditions.iter_mut().for_each(|old| old.last_transition_time = Time(Timestamp::UNIX_EPOCH));
        assert_eq!(first.reporting("kv", 1, &report()), first);
        let later = first.reporting("kv", 1, &Status { committed: 10, ..report() });
        assert_ne!(later, first);
        assert_eq!(later.gist(), first.gist());
    }
}
