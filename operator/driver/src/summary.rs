//! Joins the planner's report with what the members said, into a draft of the status.

use frappe_api::{admin::Observation, condition, v1};
use frappe_planner::{MemberReport, Process, Report, Spec, View};
use frappe_status::{
    BranchStatus, Condition, Draft, MemberStatus, Problem, ProblemKind, Role, Status, Transfer,
};

use crate::driver::Answers;

pub fn draft(group: &str, spec: &Spec, view: &View, answers: &Answers, report: &Report) -> Draft {
    let epoch = view.epoch();
    let of_epoch = |observation: &&Observation| epoch != 0 && observation.epoch == epoch;
    let observations = || answers.values().flatten().filter(of_epoch);
    let committed = observations().filter_map(|o| o.status.as_ref()).map(position).max().unwrap_or(0);
    let leader = report.leader.and_then(|ordinal| answers.get(&ordinal)?.as_ref().ok());
    let best_informed = leader.or_else(|| observations().max_by_key(|observation| observation.trunk_slot));
    let branches = best_informed.and_then(|o| o.status.as_ref()).map_or(&[][..], |status| &status.branches);

    let member = |planned: &MemberReport| {
        let member = view.members.iter().find(|member| member.ordinal == planned.ordinal)?;
        let answer = answers.get(&planned.ordinal);
        let observation = answer.and_then(|answer| answer.as_ref().ok());
        let own = observation.and_then(|observation| observation.status.as_ref());
        let note = match (&planned.note, answer) {
            (Some(note), Some(Err(why))) if member.process == Process::Running => {
                Some(format!("{note} ({why})"))
            }
            (note, _) => note.clone(),
        };
        Some(MemberStatus {
            name: member.name.clone(),
            role: planned.role,
            ready: planned.ready,
            leaving: planned.leaving,
            broken: planned.broken,
            version: view.observations.get(&planned.ordinal).map(|observed| observed.version.clone()),
            zone: member.zone.clone(),
            lag: observation.filter(of_epoch).and(own).map(|own| committed.saturating_sub(applied(own))),
            note,
            transfer: own.and_then(|own| own.transfer.clone()).map(|transfer| Transfer {
                source: transfer.source,
                received_bytes: transfer.received_bytes,
                total_bytes: transfer.total_bytes,
            }),
            conditions: (own.iter().flat_map(|own| own.conditions.clone()))
                .map(|v1::Condition { r#type, message }| Condition { r#type, message })
                .collect(),
            ..MemberStatus::default()
        })
    };
    let members: Vec<MemberStatus> = report.members.iter().filter_map(member).collect();
    let mut findings = report.findings.clone();
    findings.problems.extend(members.iter().flat_map(warnings));
    let details = Status {
        group: group.to_owned(),
        replicas: spec.replicas,
        leader: members.iter().find(|member| member.role == Role::Leader).map(|member| member.name.clone()),
        failures_tolerated: report.failures_tolerated,
        feature_level: report.feature_level,
        epoch,
        committed,
        members,
        branches: branches.iter().map(branch).collect(),
        ..Status::default()
    };
    Draft { details, findings }
}

/// The conditions of a sidecar that the planner cannot fix, so that someone has to be told.
fn warnings(member: &MemberStatus) -> Vec<Problem> {
    let warning = |raised: &Condition| {
        let (kind, advice) = match raised.r#type.as_str() {
            condition::STATE_DIVERGED => {
                (ProblemKind::StateDiverged, "find what is not deterministic in the app")
            }
            condition::SNAPSHOT_OVERDUE => {
                (ProblemKind::SnapshotOverdue, "check that the app saves snapshots")
            }
            condition::DISK_FULL => (ProblemKind::DiskFull, "give the members larger volumes"),
            condition::DISK_STALLED => (ProblemKind::DiskStalled, "check its disk, or replace the member"),
            condition::HISTORY_DAMAGED => (
                ProblemKind::HistoryDamaged,
                "if this lasts, start the members and apps that are down, and check its disk",
            ),
            condition::CLOCK_SKEW => (ProblemKind::ClockSkew, "check the time on its machine"),
            _ => return None,
        };
        Some(Problem::new(kind, &raised.message).of_member(&member.name).with_advice(advice))
    };
    member.conditions.iter().filter_map(warning).collect()
}

fn position(status: &v1::StatusResponse) -> u64 {
    status.committed.as_ref().map_or(0, |cursor| cursor.position)
}

/// An app that reports nothing is taken to be as far as its sidecar.
fn applied(own: &v1::StatusResponse) -> u64 {
    let reported = own.members.iter().find(|member| member.name == own.member).map(|member| member.applied);
    reported.filter(|&applied| applied > 0).unwrap_or_else(|| position(own))
}

fn branch(branch: &v1::Branch) -> BranchStatus {
    BranchStatus {
        id: format!("{:016x}", branch.id),
        parent: (branch.parent != 0).then(|| format!("{:016x}", branch.parent)),
        generation: branch.generation,
        speculative: branch.speculative,
        voters: branch.voters.clone(),
        leader: Some(branch.leader.clone()).filter(|leader| !leader.is_empty()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_conditions_that_need_a_person_become_warnings_and_they_keep_their_names() {
        let raise = |kind: &str| Condition { r#type: kind.into(), message: "at 1024".into() };
        let member = MemberStatus {
            name: "kv-0".into(),
            conditions: condition::ALL.map(raise).into(),
            ..Default::default()
        };
        let warnings = warnings(&member);
        let kinds: Vec<String> = warnings.iter().map(|problem| problem.kind.name()).collect();
        assert_eq!(
            kinds,
            ["DiskFull", "DiskStalled", "SnapshotOverdue", "StateDiverged", "HistoryDamaged", "ClockSkew"]
        );
        assert_eq!(warnings[3].summary(), "kv-0: at 1024");
    }
}
