//! How many voters may fail, and why commits stall when too many have.
//!
//! The status, the disruption budget and rollouts all rest on [`MemberState::can_vote`], so they agree.

use frappe_core::mutants::{Mutant, broken};

use crate::{
    Member, MemberId, majority,
    state::{GroupState, MemberState},
};

/// How many more of these voters may fail.
pub fn of(group: &GroupState, voters: &[MemberId]) -> usize {
    let in_touch = || group.members.iter().filter(|member| member.in_touch);
    if broken(Mutant::ToleranceCountsLaggards) {
        return in_touch()
            .filter(|member| member.is_among(voters))
            .count()
            .saturating_sub(majority(voters.len()));
    }
    let able = in_touch().filter(|member| member.can_vote && member.is_among(voters)).count();
    // Voters without the state go on ordering, but nobody can read the log once its last holder is gone.
    let holders = in_touch().filter(|member| member.has_state).count();
    able.saturating_sub(majority(voters.len())).min(holders.saturating_sub(1))
}

/// Whether commits would go on without all the members of any one node or zone, as `domain` names it.
pub fn survives_losing_any(group: &GroupState, domain: fn(&Member) -> &Option<String>) -> Option<bool> {
    let survives = |lost: &MemberState| {
        let others = group.members.iter().filter(|other| domain(other.host) != domain(lost.host));
        let has_majority = |voters: &[MemberId]| {
            let able = others.clone().filter(|other| other.can_vote && other.is_among(voters));
            able.count() >= majority(voters.len())
        };
        group.cohorts().all(has_majority) && others.clone().any(|other| other.has_state)
    };
    let is_known = group.members.iter().any(|member| domain(member.host).is_some());
    is_known.then(|| group.quorum && group.members.iter().all(survives))
}

/// Says that commits are stalled and why, if they are although the leader hears a majority.
pub fn stall(group: &GroupState) -> Option<String> {
    let lacks_majority = |is_out: &dyn Fn(&MemberState) -> bool| {
        group.cohorts().any(|voters| {
            let able = group.members.iter().filter(|member| member.is_among(voters) && !is_out(member));
            able.count() < majority(voters.len())
        })
    };
    let headline = if !group.quorum {
        return None;
    } else if group.led.iter().any(|branch| branch.stalled)
        || lacks_majority(&|f| why_cannot_vote(f).is_some())
    {
        "commits are stalled"
    } else if lacks_majority(&|member| why_cannot_vote(member).is_some() || group.is_behind(member)) {
        // At the first level a voter without the state does vote, but only until its memory is full.
        "commits are stalled, or soon will be"
    } else {
        return None;
    };
    let explain = |member: &MemberState| {
        let stateless =
            group.is_behind(member).then_some("lacks the state, which it needs at feature level 1");
        Some(format!("{} {}", member.name(), why_cannot_vote(member).or(stateless)?))
    };
    let voters = group.members.iter().filter(|member| group.cohorts().any(|voters| member.is_among(voters)));
    let reasons: Vec<String> = voters.filter_map(explain).collect();
    Some(match reasons.is_empty() {
        true => format!("{headline}: the voters are in touch, but too few of them acknowledge the leader"),
        false => format!("{headline}: {}", reasons.join("; ")),
    })
}

/// What keeps a voter from voting, by its own word or the leader's. A voter that only fails to answer the
/// operator can still vote, since commits do not pass through the operator.
fn why_cannot_vote(member: &MemberState) -> Option<&'static str> {
    match member.observation {
        _ if !member.reached => Some("is out of touch"),
        Some(observation) if observation.stopping => Some("is stopping"),
        Some(observation) if observation.impaired => Some("has a full or stalled disk"),
        _ => member.lagging.then_some("is too far behind to vote"),
    }
}
