//! How the group stands, and how much disruption it can take.
//!
//! Nothing here mentions a time or a position, so the report changes only when its meaning does.

use crate::{
    Action, Activity, Budget, FIRST_LEVEL, Findings, Node, Phase, Process, Recon, Report, Role, Standing,
    Step, View, outage,
    picture::{Fact, Picture},
    problems::{self, ailment},
    roster::{Cause, Roster},
    tolerance,
};

/// At most one voter may be evicted at a time, and none unless every live cohort can spare it.
pub fn budget(picture: &Picture, recon: Option<&Recon>) -> Option<Budget> {
    picture.lead.as_ref()?;
    let cohorts: Vec<_> = picture.cohorts().chain(recon.map(|recon| &recon.voters[..])).collect();
    let voters = picture.facts.iter().filter(|fact| cohorts.iter().any(|cohort| fact.is_among(cohort)));
    let members: Vec<_> = voters.map(Fact::serial).collect();
    let spare = cohorts.iter().all(|cohort| tolerance::of(picture, cohort) > 0);
    Some(Budget { min_available: members.len().saturating_sub(spare.into()), members })
}

pub fn report(picture: &Picture, roster: &Roster, steps: &[Step]) -> Report {
    let activity = activity(picture, roster, steps);
    let phase = activity.phase;
    let newest = picture.lead.as_ref().map(|lead| lead.branch).or(picture.trunk.as_ref());
    let leader =
        newest.and_then(|branch| picture.facts.iter().find(|fact| fact.active && fact.id == branch.leader));
    let leader = leader.map(Fact::serial);
    let standing = |fact: &Fact| Standing {
        serial: fact.serial(),
        role: match (leader == Some(fact.serial()), fact.votes) {
            (true, _) => Role::Leader,
            (false, true) => Role::Voter,
            (false, false) => Role::Idle,
        },
        ready: fact.serving,
        leaving: roster.leaves(fact),
        broken: fact.ruin().is_some(),
        note: match roster.leaving.get(&fact.serial()) {
            Some(cause) if !fact.too_old => Some(format!("leaving: {cause}")),
            _ => ailment(picture, fact),
        },
    };
    let tolerance = picture.cohorts().map(|cohort| tolerance::of(picture, cohort)).min();
    Report {
        findings: Findings {
            activity,
            has_leader: Some(leader.is_some()),
            problems: problems::find(picture, roster),
            ..Findings::default()
        },
        leader,
        failures_tolerated: tolerance.filter(|_| phase != Phase::QuorumLost).unwrap_or(0),
        feature_level: picture.trunk.as_ref().map(|trunk| trunk.level.max(FIRST_LEVEL)),
        members: picture.facts.iter().map(standing).collect(),
    }
}

pub fn stopped(view: &View) -> Report {
    let (phase, message) = match view.members.iter().all(|member| member.process == Process::Absent) {
        true => (Phase::Stopped, "stopped, with every volume kept"),
        false => (Phase::Stopping, "stopping every member, and keeping its volume"),
    };
    let standing = |serial| Standing {
        serial,
        role: Role::Idle,
        ready: false,
        leaving: false,
        broken: false,
        note: None,
    };
    let mut members: Vec<Standing> = view.members.iter().map(|member| standing(member.serial)).collect();
    members.sort_by_key(|standing| standing.serial);
    let findings =
        Findings { activity: Activity::new(phase, message), has_leader: Some(false), ..Findings::default() };
    Report { findings, members, ..Report::default() }
}

/// The first step that is being taken, or else what is being waited for.
fn activity(picture: &Picture, roster: &Roster, steps: &[Step]) -> Activity {
    let (phase, waiting) = match outage::find(picture) {
        Some(outage) => (outage.phase, outage.describe()),
        None => phase_with_quorum(picture, roster, steps),
    };
    // Handing out addresses is routine, and would hide what matters.
    match steps.iter().find(|step| !matches!(step.action, Action::Introduce(..))) {
        Some(step) if phase != Phase::QuorumLost => Activity::new(phase, &step.reason),
        _ => Activity::new(phase, waiting),
    }
}

/// The phase, and what it waits for.
fn phase_with_quorum(picture: &Picture, roster: &Roster, steps: &[Step]) -> (Phase, String) {
    let spec = picture.spec;
    let unready = picture.those(|fact| !fact.serving && !roster.leaves(fact));
    let unready = unready.map(|names| format!("waiting for {names} to be ready"));
    let or = |otherwise: String| unready.clone().unwrap_or(otherwise);
    if let Some(leaving) = picture.those(|fact| roster.leaves(fact)) {
        let surplus = roster.leaving.values().all(|cause| *cause == Cause::Surplus);
        let phase = if surplus { Phase::Scaling } else { Phase::Replacing };
        return (phase, or(format!("waiting until the group can do without {leaving}")));
    }
    if let Some(outdated) = picture.those(|fact| fact.member.outdated) {
        return (Phase::Updating, or(format!("waiting to update {outdated}")));
    }
    if roster.wanted > spec.replicas
        && let Some(cordoned) = picture.those(|fact| fact.member.node == Node::Cordoned)
    {
        return (Phase::Updating, or(format!("keeping a spare while {cordoned} is on a cordoned node")));
    }
    if picture.facts.len() != spec.replicas
        || picture.facts.iter().any(Fact::is_new)
        || picture.voters().len() != spec.cohort_size(spec.replicas)
    {
        return (Phase::Scaling, or(format!("scaling to {}", spec.replicas)));
    }
    if let Some(unready) = unready {
        return (Phase::Degraded, unready);
    }
    if let Some(behind) = picture.those(|fact| picture.is_behind(fact)) {
        return (Phase::Degraded, format!("waiting for {behind} to catch up"));
    }
    if !picture.settled() || steps.iter().any(|step| matches!(step.action, Action::Reconfigure(..))) {
        return (Phase::Updating, "waiting for a change of voters or leader to be agreed".into());
    }
    (Phase::Ready, "every member is ready".into())
}
