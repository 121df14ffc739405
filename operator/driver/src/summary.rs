//! Joins the planner's report with what the members said, into the [`Status`] that people see.

use frappe_api::{admin::Observation, v1};
use frappe_planner::{Process, Report, Spec, Standing, View};

use crate::{
    driver::Answers,
    status::{BranchStatus, Condition, MemberStatus, Role, Status, Transfer},
};

pub fn status(group: &str, spec: &Spec, view: &View, answers: &Answers, report: &Report) -> Status {
    let epoch = view.epoch();
    let of_epoch = |observation: &&Observation| epoch != 0 && observation.epoch == epoch;
    let observations = || answers.values().flatten().filter(of_epoch);
    let committed = observations().filter_map(|o| o.status.as_ref()).map(position).max().unwrap_or(0);
    let leader = report.leader.and_then(|serial| answers.get(&serial)?.as_ref().ok());
    let best_informed = leader.or_else(|| observations().max_by_key(|observation| observation.trunk_slot));
    let branches = best_informed.and_then(|o| o.status.as_ref()).map_or(&[][..], |status| &status.branches);

    let member = |standing: &Standing| {
        let member = view.members.iter().find(|member| member.serial == standing.serial)?;
        let answer = answers.get(&standing.serial);
        let observation = answer.and_then(|answer| answer.as_ref().ok());
        let own = observation.and_then(|observation| observation.status.as_ref());
        let note = match (&standing.note, answer) {
            (Some(note), Some(Err(why))) if member.process == Process::Running => {
                Some(format!("{note} ({why})"))
            }
            (note, _) => note.clone(),
        };
        Some(MemberStatus {
            name: member.name.clone(),
            role: standing.role,
            ready: standing.ready,
            leaving: standing.leaving,
            broken: standing.broken,
            version: view.heard.get(&standing.serial).map(|heard| heard.version.clone()),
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
            local: None,
        })
    };
    let members: Vec<MemberStatus> = report.members.iter().filter_map(member).collect();
    Status {
        group: group.to_owned(),
        phase: report.phase,
        message: report.message.clone(),
        blocked: report.blocked.clone(),
        replicas: spec.replicas,
        leader: members.iter().find(|member| member.role == Role::Leader).map(|member| member.name.clone()),
        failures_tolerated: report.failures_tolerated,
        feature_level: report.feature_level,
        epoch,
        committed,
        members,
        backup: None,
        branches: branches.iter().map(branch).collect(),
    }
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
