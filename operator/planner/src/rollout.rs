//! Restarts outdated members on their volumes: one at a time, the unhealthy ones first, the leader last.
//!
//! This only names the next member. The cohort then treats it as unfit, which moves its vote and its
//! lead away wherever they can go, and it is stopped once nothing more is to be moved. A member that
//! comes back and does not serve holds up the rest, so a bad image goes no further than one member. So does
//! one that serves and then crashes, and the spec can ask for time in which that may show.

use crate::{
    Action, Node, Ordinal, Problem, ProblemKind, Process, Spec, Step,
    membership::{MembershipPlan, has_no_place},
    state::{GroupState, MemberState},
};

/// The running member whose turn it is, if the group can spare one.
pub fn next(group: &GroupState, membership: &MembershipPlan) -> Option<Ordinal> {
    let lacks_spare = membership.staying(group).count() < membership.wanted;
    if !group.settled()
        || membership.changing
        || (lacks_spare && group.spec.rollout.require_spare)
        || membership.staying(group).any(|member| holds_up(group, member) || is_baking(group, member))
        || membership.rollout_paused
        || crashed(group, membership).is_some()
    {
        return None;
    }
    let due =
        membership.staying(group).filter(|member| member.host.outdated && member.host.node != Node::Down);
    due.min_by_key(|member| (member.in_touch, member.serving, member.can_vote, member.leads, member.votes))
        .map(MemberState::ordinal)
}

/// Whether the spec asks that the outdated members are left as they are. A canary does not hold up the undoing of
/// a change, or it would be the one member to keep it.
pub fn is_paused(group: &GroupState, membership: &MembershipPlan) -> bool {
    let Spec { replicas, rollout, .. } = group.spec;
    let outdated = membership.staying(group).filter(|member| member.host.outdated).count();
    let is_undone = membership.staying(group).any(|member| member.host.reverted);
    let has_canaries = rollout.canary.is_some_and(|canary| replicas.saturating_sub(outdated) >= canary);
    outdated > 0 && (rollout.paused || (has_canaries && !is_undone))
}

/// The member is updated and serves, but has yet to do so for as long as the spec asks.
pub fn is_baking(group: &GroupState, member: &MemberState) -> bool {
    !member.host.outdated && member.serving && member.timing.serving < group.spec.rollout.min_ready
}

/// An updated member that has crashed, and how.
fn crashed<'a>(group: &'a GroupState, membership: &MembershipPlan) -> Option<(&'a str, &'a str)> {
    let mut updated = membership.staying(group).filter(|member| !member.host.outdated);
    updated.find_map(|member| Some((member.name(), member.host.crash_since_update.as_deref()?)))
}

/// Says why outdated members stay as they are, if only a person can change that.
pub fn problem(group: &GroupState, membership: &MembershipPlan) -> Option<Problem> {
    let outdated = group.names_where(|member| member.host.outdated && !membership.leaves(member))?;
    if let Some((name, how)) = crashed(group, membership) {
        let message = format!("the rollout has stopped, because this member crashed after its update: {how}");
        let advice = "revert or fix the change; if it was not the cause, delete the member's pod to go on";
        return Some(Problem::new(ProblemKind::RolloutHalted, message).of_member(name).with_advice(advice));
    }
    let advice =
        if group.spec.rollout.paused { "unset rollout.paused" } else { "raise or remove rollout.canary" };
    let paused = Problem::new(ProblemKind::RolloutPaused, format!("the rollout is paused before {outdated}"));
    membership.rollout_paused.then(|| paused.with_advice(format!("to go on, {advice}")))
}

/// Whether the rollout must wait for this member, because it is being restarted, or has been and does not
/// serve. Unless the spec requires it, the rollout does not wait for a spare that the host cannot place.
pub fn holds_up(group: &GroupState, member: &MemberState) -> bool {
    // The spare may have taken the place of a member that was restarting, which is then the spare.
    let whole = || group.members.iter().filter(|other| other.in_touch).count() >= group.spec.replicas;
    let unplaced_spare = has_no_place(group, member)
        && !group.spec.rollout.require_spare
        && !member.votes
        && (member.id.is_none() || whole());
    member.host.process == Process::Stopping || (!member.host.outdated && !member.serving && !unplaced_spare)
}

pub fn plan(group: &GroupState, membership: &MembershipPlan, next: Option<Ordinal>, steps: &mut Vec<Step>) {
    if problem(group, membership).is_some() {
        return;
    }
    for member in group.members.iter().filter(|member| member.host.outdated) {
        let deleted =
            |step: &Step| matches!(step.action, Action::Delete(ordinal, _) if ordinal == member.ordinal());
        let due = match member.host.process {
            Process::Absent | Process::Stopping | Process::Failed => false,
            _ if steps.iter().any(deleted) => false,
            // It is down already, and the quorum may be waiting for the very update that fixes it.
            Process::Unschedulable | Process::Starting if member.observation.is_none() => true,
            // Before the bootstrap there is nothing to disrupt.
            _ if group.view.record.is_none() => member.id.is_none() && !membership.leaves(member),
            _ => {
                next == Some(member.ordinal())
                    && can_spare(group, member)
                    && !membership.is_source(group, member)
            }
        };
        if due {
            steps.push(Step::new(
                Action::Restart(member.ordinal()),
                format!("restarting {} to update it", member.name()),
            ));
        }
    }
}

/// A voter that the leader hears is stopped only while every other voter can vote. If it cannot vote
/// itself, the others need only be in touch: the update may be what fixes them all.
fn can_spare(group: &GroupState, member: &MemberState) -> bool {
    let carries_on = |other: &&MemberState| {
        other.votes
            && other.ordinal() != member.ordinal()
            && other.in_touch
            && (other.can_vote || !member.can_vote)
    };
    let others = group.members.iter().filter(carries_on).count();
    !member.votes || !member.reached || others + 1 >= group.voters().len()
}
