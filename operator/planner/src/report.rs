//! Reports what the planner is doing, each member's role, and how much disruption the group can take.
//!
//! Nothing here mentions a time or a position, so the report changes only when its meaning does.

use crate::{
    Action, Activity, Budget, FIRST_LEVEL, Findings, MemberReport, Node, Phase, Process, Recon, Report, Role,
    Step, View,
    membership::{Cause, MembershipPlan},
    outage,
    problems::{self, why_not_serving},
    rollout,
    state::{GroupState, MemberState},
    tolerance,
};

/// At most one voter may be evicted at a time, and none unless every live cohort can spare it.
pub fn budget(group: &GroupState, recon: Option<&Recon>) -> Option<Budget> {
    group.leadership.as_ref()?;
    let cohorts: Vec<_> = group.cohorts().chain(recon.map(|recon| &recon.voters[..])).collect();
    let voters = group.members.iter().filter(|member| cohorts.iter().any(|cohort| member.is_among(cohort)));
    let members: Vec<_> = voters.map(MemberState::ordinal).collect();
    let spare = cohorts.iter().all(|cohort| tolerance::of(group, cohort) > 0);
    Some(Budget { min_available: members.len().saturating_sub(spare.into()), members })
}

pub fn report(group: &GroupState, membership: &MembershipPlan, steps: &[Step]) -> Report {
    let activity = activity(group, membership, steps);
    let phase = activity.phase;
    let newest = group.leadership.as_ref().map(|leadership| leadership.branch).or(group.trunk.as_ref());
    let leader = newest
        .and_then(|branch| group.members.iter().find(|member| member.active && member.id == branch.leader));
    let leader = leader.map(MemberState::ordinal);
    let report_of_member = |member: &MemberState| MemberReport {
        ordinal: member.ordinal(),
        role: match (leader == Some(member.ordinal()), member.votes) {
            (true, _) => Role::Leader,
            (false, true) => Role::Voter,
            (false, false) => Role::Idle,
        },
        ready: member.serving,
        leaving: membership.leaves(member),
        broken: member.volume_failure().is_some(),
        note: match membership.leaving.get(&member.ordinal()) {
            Some(cause) if !member.too_old => Some(format!("leaving: {cause}")),
            _ => why_not_serving(group, member),
        },
    };
    let tolerance = group.cohorts().map(|cohort| tolerance::of(group, cohort)).min();
    Report {
        findings: Findings {
            activity,
            has_leader: Some(leader.is_some()),
            problems: problems::find(group, membership),
            ..Findings::default()
        },
        leader,
        failures_tolerated: tolerance.filter(|_| phase != Phase::QuorumLost).unwrap_or(0),
        survives_node_loss: tolerance::survives_losing_any(group, |member| &member.node_name),
        survives_zone_loss: tolerance::survives_losing_any(group, |member| &member.zone),
        feature_level: group.trunk.as_ref().map(|trunk| trunk.level.max(FIRST_LEVEL)),
        members: group.members.iter().map(report_of_member).collect(),
    }
}

pub fn stopped(view: &View) -> Report {
    let (phase, message) = match view.members.iter().all(|member| member.process == Process::Absent) {
        true => (Phase::Stopped, "stopped, with every volume kept"),
        false => (Phase::Stopping, "stopping every member, and keeping its volume"),
    };
    let report_of_member = |ordinal| MemberReport {
        ordinal,
        role: Role::Idle,
        ready: false,
        leaving: false,
        broken: false,
        note: None,
    };
    let mut members: Vec<MemberReport> =
        view.members.iter().map(|member| report_of_member(member.ordinal)).collect();
    members.sort_by_key(|report_of_member| report_of_member.ordinal);
    let findings =
        Findings { activity: Activity::new(phase, message), has_leader: Some(false), ..Findings::default() };
    Report { findings, members, ..Report::default() }
}

/// The first step that is being taken, or else what is being waited for.
fn activity(group: &GroupState, membership: &MembershipPlan, steps: &[Step]) -> Activity {
    let (phase, waiting) = match outage::find(group) {
        Some(outage) => (outage.phase, outage.describe()),
        None => phase_with_quorum(group, membership, steps),
    };
    // Handing out addresses is routine, and would hide what matters.
    match steps.iter().find(|step| !matches!(step.action, Action::Introduce(..))) {
        Some(step) if phase != Phase::QuorumLost => Activity::new(phase, &step.reason),
        _ => Activity::new(phase, waiting),
    }
}

/// The phase, and what it waits for.
fn phase_with_quorum(group: &GroupState, membership: &MembershipPlan, steps: &[Step]) -> (Phase, String) {
    let spec = group.spec;
    let unready = group.names_where(|member| !member.serving && !membership.leaves(member));
    let delayed = membership.staying(group).filter(|member| !member.serving && member.host.delay.is_some());
    let delay = delayed
        .map(|member| Some(format!("; {}: {}", member.name(), why_not_serving(group, member)?)))
        .next();
    let unready = unready
        .map(|names| format!("waiting for {names} to be ready{}", delay.flatten().unwrap_or_default()));
    let or = |otherwise: String| unready.clone().unwrap_or(otherwise);
    // The spare of a rollout comes and goes without anyone having changed the size.
    let resizing = if membership.has_spare { Phase::Updating } else { Phase::Scaling };
    if let Some(leaving) = group.names_where(|member| membership.leaves(member)) {
        let surplus = membership.leaving.values().all(|cause| *cause == Cause::Surplus);
        let phase = if surplus { resizing } else { Phase::Replacing };
        let kept = group.names_where(|member| member.marked && membership.is_kept_for_archive(group, member));
        let for_archive =
            kept.map(|kept| format!("waiting until the archive has the log that is only on {kept}"));
        return (
            phase,
            or(for_archive.unwrap_or(format!("waiting until the group can do without {leaving}"))),
        );
    }
    if let Some(outdated) = group.names_where(|member| member.host.outdated && !membership.rollout_paused) {
        let until = group.names_where(|member| rollout::is_baking(group, member)).map(|baking| {
            format!(", until {baking} has been ready for {}s", spec.rollout.min_ready.as_secs())
        });
        return (Phase::Updating, or(format!("waiting to update {outdated}{}", until.unwrap_or_default())));
    }
    if membership.wanted > spec.replicas
        && let Some(cordoned) = group.names_where(|member| member.host.node == Node::Cordoned)
    {
        return (Phase::Updating, or(format!("keeping a spare while {cordoned} is on a cordoned node")));
    }
    if group.members.len() != spec.replicas
        || group.members.iter().any(MemberState::is_new)
        || group.voters().len() != spec.cohort_size(spec.replicas)
    {
        return (resizing, or(format!("scaling to {}", spec.replicas)));
    }
    if let Some(unready) = unready {
        return (Phase::Degraded, unready);
    }
    if let Some(behind) = group.names_where(|member| group.is_behind(member)) {
        return (Phase::Degraded, format!("waiting for {behind} to catch up"));
    }
    if !group.settled() || steps.iter().any(|step| matches!(step.action, Action::Reconfigure(..))) {
        return (Phase::Updating, "waiting for a change of voters or leader to be agreed".into());
    }
    (Phase::Ready, "every member is ready".into())
}
