//! Finds every problem that the planner can see. It only lists them: the status crate ranks them.
//!
//! No message mentions a time or a position, so the list changes only when its meaning does.

use crate::{
    AppState, MAX_MEMBERS, Node, Phase, Problem, ProblemKind, Process, Severity, State, apps, epoch, level,
    membership::{MembershipPlan, PROGRESS_TIMEOUT, has_no_place},
    outage, rollout,
    state::{GroupState, MemberState},
    tolerance,
};

pub fn find(group: &GroupState, membership: &MembershipPlan) -> Vec<Problem> {
    let mut problems = Vec::new();
    if let Some(Err(why)) = epoch::asked(group) {
        let message = format!("the epoch that was asked for cannot begin: {why}");
        let advice = "run the restore or the recovery again if it is still needed";
        problems.push(Problem::new(ProblemKind::EpochRefused, message).with_advice(advice));
    }

    let mut quorum_lost = false;
    if let Some(outage) = outage::find(group) {
        problems.extend(outage::lost_volumes(group, outage.phase));
        quorum_lost = outage.phase == Phase::QuorumLost;
        if quorum_lost {
            let mut problem = outage.problem();
            if membership.staying(group).any(|member| is_stuck(group, member)) {
                problem.severity = Severity::Blocked;
            }
            problems.push(problem);
        }
    }

    for member in membership.staying(group) {
        // Without a quorum nobody serves, so being stuck is no fault of any one member.
        let own = cannot_run(group, member).or_else(|| stuck(group, member).filter(|_| !quorum_lost));
        problems.extend(own.map(|problem| problem.of_member(member.name())));
    }
    problems.extend(no_room(group, membership));
    problems.extend(rollout::problem(group, membership));
    problems.extend(slow_disks(group));
    problems.extend(apps::problems(group));

    problems.extend(tolerance::stall(group).map(|why| Problem::new(ProblemKind::CommitsStalled, why)));
    if let Some(laggards) = group.names_where(|member| member.timing.slows_writers) {
        let message = format!("writes are slowed so that {laggards} can catch up");
        problems.push(Problem::new(ProblemKind::WritesSlowed, message));
    }
    problems
}

fn cannot_run(group: &GroupState, member: &MemberState) -> Option<Problem> {
    level::refusal(group, member).or_else(|| {
        let unplaced = has_no_place(group, member).then(|| with_delay("cannot be scheduled", member));
        let hosts_words = member.host.problem.clone().or(unplaced).filter(|_| !member.serving)?;
        Some(Problem::new(ProblemKind::MemberFailing, hosts_words))
    })
}

fn is_stuck(group: &GroupState, member: &MemberState) -> bool {
    rollout::holds_up(group, member) && member.timing.no_progress >= PROGRESS_TIMEOUT
}

fn stuck(group: &GroupState, member: &MemberState) -> Option<Problem> {
    if !is_stuck(group, member) {
        return None;
    }
    let message = if member.in_touch && !member.has_state {
        "it lacks the state, and its transfer makes no progress".to_owned()
    } else {
        why_not_serving(group, member)?
    };
    Some(
        Problem::new(ProblemKind::MemberStuck, message)
            .with_advice("see the logs of its sidecar and its app"),
    )
}

fn slow_disks(group: &GroupState) -> Vec<Problem> {
    let is_slow = |member: &MemberState| member.observation.is_some_and(|observation| observation.disk_slow);
    // A replacement would get the same kind of disk.
    let advice = match group.members.iter().all(is_slow) {
        true => "give the members faster volumes, or write less",
        false => "check its disk, or replace the member",
    };
    let problem = |member: &MemberState| {
        Problem::new(ProblemKind::DiskSlow, "its disk is slow to sync")
            .of_member(member.name())
            .with_advice(advice)
    };
    group.members.iter().filter(|member| is_slow(member)).map(problem).collect()
}

fn no_room(group: &GroupState, membership: &MembershipPlan) -> Option<Problem> {
    if membership.staying(group).count() >= membership.wanted {
        return None;
    }
    if let Some(why) = &group.view.no_room {
        return Some(Problem::new(ProblemKind::NoRoom, format!("cannot add a member: {why}")));
    }
    (group.members.len() >= MAX_MEMBERS).then(|| {
        Problem::new(ProblemKind::NoRoom, format!("a group has at most {MAX_MEMBERS} members"))
            .with_advice("ask for fewer replicas")
    })
}

/// Why a member does not serve, or cannot use its vote.
pub fn why_not_serving(group: &GroupState, member: &MemberState) -> Option<String> {
    if member.serving {
        return group.is_behind(member).then(|| "it is too far behind to vote".into());
    }
    let host = member.host;
    let why = match (host.process, member.observation) {
        _ if member.too_old => return level::refusal(group, member).map(|problem| problem.to_string()),
        _ if host.problem.is_some() => return host.problem.clone(),
        _ if host.node == Node::Down && !member.in_touch => "its node is down",
        (Process::Stopping, _) => "stopping",
        (Process::Failed, _) => "it has failed",
        (Process::Unschedulable, _) => return Some(with_delay("waiting for a node", member)),
        (Process::Absent | Process::Starting, None) => return Some(with_delay("starting", member)),
        (Process::Running, None) => "it does not answer",
        (_, Some(observation)) if observation.state == State::Blank => "joining",
        _ if !member.active => "it belongs to another epoch",
        _ if !member.in_touch => "the leader does not hear it",
        (_, Some(observation)) if !observation.ready => "it is catching up, or hears no leader",
        _ if member.app == AppState::Loading => "its app is loading a snapshot",
        _ => match apps::unresponsive(member) {
            Some(why) => why,
            None => return Some(with_delay("its app is not ready", member)),
        },
    };
    Some(why.into())
}

fn with_delay(what: &str, member: &MemberState) -> String {
    member.host.delay.as_ref().map_or_else(|| what.to_owned(), |why| format!("{what}: {why}"))
}
