//! The resource's status, in the shapes that Kubernetes tools understand. This file only converts:
//! the phase, `blocked` and the conditions are decided by [`Findings::headline`].

use std::collections::BTreeSet;

use frappe_status::{
    Activity, ArchiveStatus, BackupStatus, BranchStatus, Draft, Findings, GroupCondition, Headline,
    MemberStatus, Phase, Problem, ProblemKind, Status,
};
use k8s_openapi::{
    apimachinery::pkg::apis::meta::v1::{Condition, Time},
    jiff::Timestamp,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::RestoredThrough;
use crate::objects::label;

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct GroupStatus {
    /// The generation of the spec that this status is about.
    pub observed_generation: i64,
    /// Forming, Ready, Scaling, Replacing, Updating, Degraded, QuorumLost, Stopping or Stopped.
    pub phase: String,
    /// What is being done, or waited for.
    pub message: String,
    /// The first problem that will not pass without someone's help.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub blocked: Option<String>,
    /// Everything that is wrong, the most serious first.
    pub problems: Vec<Problem>,
    /// The member that leads.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub leader: Option<String>,
    /// How many more voters may fail now.
    pub failures_tolerated: i32,
    /// Whether commits would go on if any one node were lost now.
    pub survives_node_loss: Option<bool>,
    /// The same for any one zone. Unset if the nodes name no zones, or the operator may not read them.
    pub survives_zone_loss: Option<bool>,
    /// The release of the members' sidecars. During an upgrade it lists each that runs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sidecar_version: Option<String>,
    /// The feature level in force. A sidecar that does not support it cannot run in the group.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub feature_level: Option<i32>,
    /// The app version that is in force for new commands. An older app cannot run in the group.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub app_version: Option<i64>,
    /// How many members there are, with those on their way in or out. 0 while the group is stopped.
    pub replicas: i32,
    /// How many of them are ready.
    pub ready_replicas: i32,
    /// The label selector of the group's pods, for autoscalers.
    pub selector: String,
    /// When this history began: the first part of every cursor. 0 before the group first starts.
    pub epoch: i64,
    /// The position of the last committed command, refreshed every ten seconds.
    pub committed: i64,
    /// The apps report no hash of their state, so nobody would notice if the replicas diverged.
    pub states_uncompared: bool,
    /// The members, oldest first.
    pub members: Vec<MemberStatus>,
    /// The live branches of the log, parents first. There are several only during a change of voters.
    pub branches: Vec<BranchStatus>,
    /// The state of the backups that spec.backup schedules.
    pub backup: Option<BackupStatus>,
    /// What the archive can restore. Its times and figures are refreshed every ten seconds.
    pub archive: Option<ArchiveStatus>,
    /// The backup that the group started from, by spec.restoreFrom.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restored_from: Option<String>,
    /// How far that restore reached.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restored_through: Option<RestoredThrough>,
    /// The operator that wrote this status. The status is up to date only while that operator renews its Lease.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub operator: Option<Operator>,
    /// Ready, Available, Reconciling and Stalled, and one for each kind of problem that the group has.
    pub conditions: Vec<Condition>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default)]
pub struct Operator {
    /// Its name as the Lease's holder.
    pub identity: String,
    /// The namespace of its Lease.
    pub namespace: String,
    /// The name of its Lease.
    pub lease: String,
    /// The observedGeneration that it wrote. If the status has another, an older operator has taken over.
    pub generation: i64,
}

/// The time in whole seconds, as the API server keeps it.
pub(crate) fn now() -> Timestamp {
    Timestamp::from_second(Timestamp::now().as_second()).unwrap_or_default()
}

impl GroupStatus {
    /// `None` until an operator has written a phase, and for one that only a later release knows.
    pub(crate) fn known_phase(&self) -> Option<Phase> {
        Phase::from_name(&self.phase)
    }

    /// The status that follows `self` after a pass over `generation` of the spec.
    pub(crate) fn after_pass(&self, name: &str, generation: i64, draft: Draft) -> Self {
        let Draft { details, findings } = draft;
        let headline = findings.headline(self.known_phase());
        let count = |n: usize| n as i32;
        let versions: BTreeSet<_> =
            details.members.iter().filter_map(|member| member.version.as_deref()).collect();
        let versions = (!versions.is_empty()).then(|| Vec::from_iter(versions).join(","));
        let next = Self {
            sidecar_version: versions.or_else(|| self.sidecar_version.clone()),
            survives_node_loss: details.survives_node_loss,
            survives_zone_loss: details.survives_zone_loss,
            leader: details.leader,
            failures_tolerated: count(details.failures_tolerated),
            // A level never falls, so the last one seen holds while no member answers.
            feature_level: details.feature_level.map(|level| level as i32).or(self.feature_level),
            app_version: details.app_version.map(|version| version as i64).or(self.app_version),
            replicas: if headline.phase == Phase::Stopped { 0 } else { count(details.members.len()) },
            ready_replicas: count(details.members.iter().filter(|member| member.ready).count()),
            selector: format!("{}={name}", label::GROUP),
            epoch: details.epoch as i64,
            committed: details.committed as i64,
            states_uncompared: details.states_uncompared,
            members: details.members,
            branches: details.branches,
            backup: details.backup,
            archive: details.archive,
            ..self.clone()
        };
        next.with_headline(generation, headline)
    }

    /// For an operator that has just started. Until members report, which those of a stopped or lost group never
    /// do, the stored window is the best that is known.
    pub(crate) fn keep_window_of(&mut self, stored: &Self) {
        if let (Some(archive), Some(stored)) = (&mut self.archive, &stored.archive)
            && archive.url == stored.url
        {
            let (uploader, lag_seconds) = (archive.uploader.take(), archive.lag_seconds);
            *archive = ArchiveStatus { uploader, lag_seconds, ..stored.clone() };
        }
    }

    /// The status that follows `self` when `problem` has kept a pass from reaching the members.
    /// What was last known of them stays, and so do the warnings about them and a divergence.
    pub(crate) fn after_failed_pass(&self, generation: i64, problem: Problem) -> Self {
        let lasting = (self.problems.iter())
            .filter(|problem| !problem.is_serious() || problem.kind == ProblemKind::StateDiverged);
        let findings = Findings {
            activity: Activity::new(self.known_phase().unwrap_or_default(), &self.message),
            has_leader: None,
            problems: lasting.cloned().chain([problem]).collect(),
            ..Findings::default()
        };
        self.clone().with_headline(generation, findings.headline(self.known_phase()))
    }

    fn with_headline(self, generation: i64, headline: Headline) -> Self {
        let Headline { phase, message, blocked, problems, conditions } = headline;
        let conditions = conditions.into_iter().map(|condition| self.stamp(condition, generation)).collect();
        Self {
            observed_generation: generation,
            phase: phase.name(),
            message,
            blocked,
            problems,
            conditions,
            ..self
        }
    }

    /// Adds the generation, and the time since which the condition has had its value.
    fn stamp(&self, condition: GroupCondition, generation: i64) -> Condition {
        let GroupCondition { r#type, holds, reason, message } = condition;
        let status = match holds {
            Some(true) => "True",
            Some(false) => "False",
            None => "Unknown",
        };
        let unchanged = self.conditions.iter().find(|old| old.type_ == r#type && old.status == status);
        Condition {
            type_: r#type,
            status: status.into(),
            reason,
            message,
            observed_generation: Some(generation),
            last_transition_time: unchanged
                .map_or_else(|| Time(now()), |old| old.last_transition_time.clone()),
        }
    }

    /// Whether the condition of this type is true.
    pub fn holds(&self, kind: &str) -> bool {
        self.conditions.iter().any(|condition| condition.type_ == kind && condition.status == "True")
    }

    /// The status without the counters that move with every command.
    pub(crate) fn without_counters(&self) -> Self {
        let mut without_counters = Self { committed: 0, ..self.clone() };
        for member in &mut without_counters.members {
            member.lag = None;
            member.transfer.iter_mut().for_each(|transfer| transfer.received_bytes = 0);
        }
        if let Some(archive) = &mut without_counters.archive {
            // That there is a window is news, and where it ends is not.
            archive.earliest_time = archive.earliest_time.and(Some(Timestamp::UNIX_EPOCH));
            (archive.latest_time, archive.latest_position, archive.lag_seconds) = (None, None, None);
        }
        without_counters
    }

    /// The same status in the form that the command line shows.
    pub(crate) fn to_status(&self, group: String, replicas: usize) -> Status {
        Status {
            group,
            replicas,
            phase: self.known_phase().unwrap_or_default(),
            message: self.message.clone(),
            blocked: self.blocked.clone(),
            problems: self.problems.clone(),
            leader: self.leader.clone(),
            failures_tolerated: self.failures_tolerated as usize,
            survives_node_loss: self.survives_node_loss,
            survives_zone_loss: self.survives_zone_loss,
            feature_level: self.feature_level.map(|level| level as u32),
            app_version: self.app_version.map(|version| version as u64),
            epoch: self.epoch as u64,
            committed: self.committed as u64,
            states_uncompared: self.states_uncompared,
            members: self.members.clone(),
            branches: self.branches.clone(),
            backup: self.backup.clone(),
            archive: self.archive.clone(),
        }
    }
}

#[cfg(test)]
mod tests {
    use frappe_status::{self as status, Role};

    use super::*;

    /// It has a window if a second is given.
    fn archive(second: Option<u8>) -> ArchiveStatus {
        let time = second.map(|second| Timestamp::from_second(second.into()).unwrap());
        let (latest_position, lag_seconds) = (second.map(Into::into), second.map(Into::into));
        let url = "s3://b/shop/kv/".into();
        ArchiveStatus {
            url,
            earliest_time: time,
            latest_time: time,
            latest_position,
            lag_seconds,
            ..Default::default()
        }
    }

    fn with_archive(archive: ArchiveStatus) -> GroupStatus {
        GroupStatus { archive: Some(archive), ..GroupStatus::default() }
    }

    #[test]
    fn a_window_that_only_moves_is_no_news_but_its_start_and_a_gap_are() {
        let news = |archive| with_archive(archive).without_counters();
        assert_eq!(news(archive(Some(1))), news(archive(Some(2))));
        assert_ne!(news(archive(Some(1))), news(archive(None)));
        let gaps = vec![status::ArchiveGap { from: Timestamp::MIN, to: Timestamp::UNIX_EPOCH }];
        assert_ne!(news(archive(Some(1))), news(ArchiveStatus { gaps, ..archive(Some(1)) }));
    }

    #[test]
    fn a_stored_window_is_kept_only_for_the_same_folder_and_without_its_lag() {
        let kept = |url: &str| {
            let mut status = with_archive(ArchiveStatus { url: url.into(), ..archive(None) });
            status.keep_window_of(&with_archive(archive(Some(1))));
            status.archive.unwrap()
        };
        assert_eq!(kept("s3://b/shop/kv/"), ArchiveStatus { lag_seconds: None, ..archive(Some(1)) });
        assert_eq!(kept("s3://c/shop/kv/").latest_time, None);
    }

    fn draft() -> Draft {
        let details = Status {
            group: "kv.default".into(),
            replicas: 1,
            leader: Some("kv-0".into()),
            failures_tolerated: 1,
            survives_node_loss: Some(true),
            survives_zone_loss: Some(false),
            feature_level: Some(2),
            app_version: Some(3),
            epoch: 7,
            committed: 9,
            states_uncompared: true,
            members: vec![MemberStatus {
                name: "kv-0".into(),
                role: Role::Leader,
                ready: true,
                leaving: true,
                broken: true,
                version: Some("0.2.0".into()),
                app_version: Some(4),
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
            backup: Some(BackupStatus { due: Some(Timestamp::UNIX_EPOCH), ..Default::default() }),
            archive: Some(archive(Some(1))),
            ..Status::default()
        };
        let findings = Findings {
            activity: Activity::new(Phase::Ready, "fine"),
            has_leader: Some(true),
            problems: vec![
                Problem::new(ProblemKind::StateDiverged, "at 1024").of_member("kv-0").with_advice("look"),
            ],
            ..Findings::default()
        };
        Draft { details, findings }
    }

    fn conditions(status: &GroupStatus) -> Vec<String> {
        let describe =
            |condition: &Condition| format!("{}={} {}", condition.type_, condition.status, condition.reason);
        status.conditions.iter().map(describe).collect()
    }

    #[test]
    fn the_resource_gives_back_the_status_that_a_local_group_would_show() {
        let status = GroupStatus::default().after_pass("kv", 1, draft());
        let stored: GroupStatus = serde_json::from_value(serde_json::json!(status)).unwrap();
        assert_eq!(stored.to_status("kv.default".into(), 1), draft().finish(None).0);
    }

    #[test]
    fn backups_reach_the_command_line_whole() {
        let time = "2026-01-31T03:00:00Z";
        let backup = serde_json::json!({
            "due": time,
            "lastSuccess": {"time": time, "url": "s3://a/b", "bytes": 1},
            "lastFailure": {"time": time, "message": "no"},
            "consecutiveFailures": 1,
            "lastRequest": "a",
        });
        let stored = serde_json::from_value(backup.clone()).unwrap();
        let status = GroupStatus { backup: stored, ..Default::default() };
        assert_eq!(serde_json::json!(status.to_status(String::new(), 1).backup), backup);
    }

    #[test]
    fn a_failed_pass_keeps_the_members_and_their_warnings_and_the_next_good_one_clears_it() {
        let ready = GroupStatus::default().after_pass("kv", 1, draft());
        let fail =
            |status: &GroupStatus| status.after_failed_pass(2, Problem::new(ProblemKind::InvalidSpec, "no"));
        let failed = fail(&ready);
        let expected = [
            "Ready=False InvalidSpec",
            "Available=Unknown InvalidSpec",
            "Reconciling=False InvalidSpec",
            "Stalled=True InvalidSpec",
            "InvalidSpec=True InvalidSpec",
            "StateDiverged=True StateDiverged",
        ];
        assert_eq!(conditions(&failed), expected);
        assert_eq!((&failed.members, failed.observed_generation), (&ready.members, 2));
        assert_eq!(fail(&failed), failed);
        assert_eq!(fail(&GroupStatus::default()).known_phase(), Some(Phase::Forming));

        let mended = failed.after_pass("kv", 3, draft());
        assert_eq!(conditions(&mended), conditions(&ready));
        assert_eq!(mended.blocked, ready.blocked);
    }

    #[test]
    fn an_empty_list_of_problems_is_written_so_that_a_merge_patch_clears_the_last_one() {
        assert_eq!(serde_json::json!(GroupStatus::default())["problems"], serde_json::json!([]));
    }

    #[test]
    fn the_same_pass_changes_nothing_and_new_commits_change_only_the_counters() {
        let mut first = GroupStatus::default().after_pass("kv", 1, draft());
        first.conditions.iter_mut().for_each(|old| old.last_transition_time = Time(Timestamp::UNIX_EPOCH));
        assert_eq!(first.after_pass("kv", 1, draft()), first);
        let mut busy = draft();
        busy.details.committed += 1;
        let later = first.after_pass("kv", 1, busy);
        assert_ne!(later, first);
        assert_eq!(later.without_counters(), first.without_counters());
    }
}
