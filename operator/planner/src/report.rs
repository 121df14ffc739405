//! How the group stands, and how much disruption it can take.
//!
//! Nothing here mentions a time or a position, so the report changes only when its meaning does.

use crate::{
    Action, Budget, FIRST_LEVEL, MAX_MEMBERS, Node, Phase, Process, Recon, Report, Role, Standing, State,
    Step, View, epoch, level, outage,
    picture::{Fact, Picture},
    rollout,
    roster::{Cause, PATIENCE, Roster},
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
    let (phase, message) = headline(picture, roster, steps);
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
        phase,
        message,
        blocked: blocked(picture, roster, phase),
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
    Report { phase, message: message.into(), members, ..Report::default() }
}

/// The phase and the message. What holds up the writers matters more than what the operator is doing.
fn headline(picture: &Picture, roster: &Roster, steps: &[Step]) -> (Phase, String) {
    if let Some(stall) = tolerance::stall(picture) {
        return (Phase::Degraded, stall);
    }
    let (phase, waiting) = phase(picture, roster, steps);
    if phase == Phase::QuorumLost {
        return (phase, waiting);
    }
    if let Some(laggards) = picture.those(|fact| fact.times.slows_writers) {
        let phase = if phase == Phase::Ready { Phase::Degraded } else { phase };
        return (phase, format!("writes are slowed so that {laggards} can catch up"));
    }
    // Handing out addresses is routine, and would hide what matters.
    let doing = steps.iter().find(|step| !matches!(step.action, Action::Introduce(..)));
    (phase, doing.map_or(waiting, |step| step.reason.clone()))
}

/// The phase, and what it waits for.
fn phase(picture: &Picture, roster: &Roster, steps: &[Step]) -> (Phase, String) {
    if !picture.quorum {
        return outage::phase(picture);
    }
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

fn blocked(picture: &Picture, roster: &Roster, phase: Phase) -> Option<String> {
    let about = |fact: &Fact, what: &str| format!("{}: {what}", fact.name());
    let too_old =
        || roster.staying(picture).find_map(|fact| Some(about(fact, &level::refusal(picture, fact)?)));
    let problem = || {
        let mut ailing = roster.staying(picture).filter(|fact| !fact.serving);
        ailing.find_map(|fact| Some(about(fact, fact.member.problem.as_ref()?)))
    };
    let no_room = || match &picture.view.no_room {
        _ if roster.staying(picture).count() >= roster.wanted => None,
        Some(why) => Some(format!("cannot add a member: {why}")),
        None => {
            (picture.facts.len() >= MAX_MEMBERS).then(|| format!("a group has at most {MAX_MEMBERS} members"))
        }
    };
    let slow = || {
        let slow = |fact: &&Fact| rollout::holds_up(picture, fact) && fact.times.no_progress >= PATIENCE;
        let fact = roster.staying(picture).find(slow)?;
        Some(if phase == Phase::QuorumLost {
            // Without a quorum nobody serves, and that is not the fault of the first in the list.
            outage::phase(picture).1
        } else if fact.in_touch && !fact.has_state {
            about(fact, "it lacks the state, and its transfer makes no progress")
        } else {
            about(fact, &ailment(picture, fact)?)
        })
    };
    let refused = epoch::asked(picture)
        .and_then(Result::err)
        .map(|why| format!("the epoch that was asked for cannot begin: {why}"));
    refused
        .or_else(|| outage::loss(picture, phase))
        .or_else(too_old)
        .or_else(problem)
        .or_else(no_room)
        .or_else(slow)
}

/// Why a member does not serve, or cannot use its vote.
fn ailment(picture: &Picture, fact: &Fact) -> Option<String> {
    if fact.serving {
        return picture.is_behind(fact).then(|| "it is too far behind to vote".into());
    }
    let member = fact.member;
    let why = match (member.process, fact.heard) {
        _ if fact.too_old => return level::refusal(picture, fact),
        _ if member.problem.is_some() => return member.problem.clone(),
        _ if member.node == Node::Down && !fact.in_touch => "its node is down",
        (Process::Stopping, _) => "stopping",
        (Process::Failed, _) => "it has failed",
        (Process::Unschedulable, _) => "it cannot be scheduled",
        (Process::Absent | Process::Starting, None) => "starting",
        (Process::Running, None) => "it does not answer",
        (_, Some(heard)) if heard.state == State::Blank => "joining",
        _ if !fact.active => "it belongs to another epoch",
        _ if !fact.in_touch => "the leader does not hear it",
        (_, Some(heard)) if !heard.ready => "it is catching up, or hears no leader",
        _ => "its app is not ready",
    };
    Some(why.into())
}
