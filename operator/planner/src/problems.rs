//! Finds every problem that the planner can see. It only lists them: the status crate ranks them.
//!
//! No message mentions a time or a position, so the list changes only when its meaning does.

use crate::{
    MAX_MEMBERS, Node, Phase, Problem, ProblemKind, Process, Severity, State, epoch, level, outage,
    picture::{Fact, Picture},
    rollout,
    roster::{PATIENCE, Roster},
    tolerance,
};

pub fn find(picture: &Picture, roster: &Roster) -> Vec<Problem> {
    let mut problems = Vec::new();
    if let Some(Err(why)) = epoch::asked(picture) {
        let message = format!("the epoch that was asked for cannot begin: {why}");
        let advice = "run the restore or the recovery again if it is still needed";
        problems.push(Problem::new(ProblemKind::EpochRefused, message).with_advice(advice));
    }

    let mut quorum_lost = false;
    if let Some(outage) = outage::find(picture) {
        problems.extend(outage::lost_volumes(picture, outage.phase));
        quorum_lost = outage.phase == Phase::QuorumLost;
        if quorum_lost {
            let mut problem = outage.problem();
            if roster.staying(picture).any(|fact| is_stuck(picture, fact)) {
                problem.severity = Severity::Blocked;
            }
            problems.push(problem);
        }
    }

    for fact in roster.staying(picture) {
        // Without a quorum nobody serves, so being stuck is no fault of any one member.
        let own = cannot_run(picture, fact).or_else(|| stuck(picture, fact).filter(|_| !quorum_lost));
        problems.extend(own.map(|problem| problem.of_member(fact.name())));
    }
    problems.extend(no_room(picture, roster));

    problems.extend(tolerance::stall(picture).map(|why| Problem::new(ProblemKind::CommitsStalled, why)));
    if let Some(laggards) = picture.those(|fact| fact.times.slows_writers) {
        let message = format!("writes are slowed so that {laggards} can catch up");
        problems.push(Problem::new(ProblemKind::WritesSlowed, message));
    }
    problems
}

fn cannot_run(picture: &Picture, fact: &Fact) -> Option<Problem> {
    level::refusal(picture, fact).or_else(|| {
        let hosts_words = fact.member.problem.as_ref().filter(|_| !fact.serving)?;
        Some(Problem::new(ProblemKind::MemberFailing, hosts_words))
    })
}

fn is_stuck(picture: &Picture, fact: &Fact) -> bool {
    rollout::holds_up(picture, fact) && fact.times.no_progress >= PATIENCE
}

fn stuck(picture: &Picture, fact: &Fact) -> Option<Problem> {
    if !is_stuck(picture, fact) {
        return None;
    }
    let message = if fact.in_touch && !fact.has_state {
        "it lacks the state, and its transfer makes no progress".to_owned()
    } else {
        ailment(picture, fact)?
    };
    Some(
        Problem::new(ProblemKind::MemberStuck, message)
            .with_advice("see the logs of its sidecar and its app"),
    )
}

fn no_room(picture: &Picture, roster: &Roster) -> Option<Problem> {
    if roster.staying(picture).count() >= roster.wanted {
        return None;
    }
    if let Some(why) = &picture.view.no_room {
        return Some(Problem::new(ProblemKind::NoRoom, format!("cannot add a member: {why}")));
    }
    (picture.facts.len() >= MAX_MEMBERS).then(|| {
        Problem::new(ProblemKind::NoRoom, format!("a group has at most {MAX_MEMBERS} members"))
            .with_advice("ask for fewer replicas")
    })
}

/// Why a member does not serve, or cannot use its vote.
pub fn ailment(picture: &Picture, fact: &Fact) -> Option<String> {
    if fact.serving {
        return picture.is_behind(fact).then(|| "it is too far behind to vote".into());
    }
    let member = fact.member;
    let why = match (member.process, fact.heard) {
        _ if fact.too_old => return level::refusal(picture, fact).map(|problem| problem.to_string()),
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
