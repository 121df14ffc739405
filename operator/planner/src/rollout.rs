//! Restarts outdated members on their volumes: one at a time, the unhealthy ones first, the leader last.
//!
//! This only names the next member. The cohort then treats it as unfit, which moves its vote and its
//! lead away wherever they can go, and it is stopped once nothing more is to be moved. A member that
//! comes back and does not serve holds up the rest, so a bad image goes no further than one member.

use crate::{
    Action, Node, Ordinal, Process, Step,
    membership::{MembershipPlan, has_no_place},
    state::{GroupState, MemberState},
};

/// The running member whose turn it is, if the group can spare one.
pub fn next(group: &GroupState, membership: &MembershipPlan) -> Option<Ordinal> {
    if !group.settled()
        || membership.changing
        || membership.staying(group).any(|member| holds_up(group, member))
    {
        return None;
    }
    let due =
        membership.staying(group).filter(|member| member.host.outdated && member.host.node != Node::Down);
    due.min_by_key(|member| (member.in_touch, member.serving, member.can_vote, member.leads, member.votes))
        .map(MemberState::ordinal)
}

/// Whether the rollout must wait for this member, because it is being restarted, or has been and does not
/// serve. The rollout does not wait for a spare that the host cannot place.
pub fn holds_up(group: &GroupState, member: &MemberState) -> bool {
    // The spare may have taken the place of a member that was restarting, which is then the spare.
    let whole = || group.members.iter().filter(|other| other.in_touch).count() >= group.spec.replicas;
    let unplaced_spare = has_no_place(member) && !member.votes && (member.id.is_none() || whole());
    member.host.process == Process::Stopping || (!member.host.outdated && !member.serving && !unplaced_spare)
}

pub fn plan(group: &GroupState, membership: &MembershipPlan, next: Option<Ordinal>, steps: &mut Vec<Step>) {
    for member in group.members.iter().filter(|member| member.host.outdated) {
        let deleted =
            |step: &Step| matches!(step.action, Action::Delete(ordinal, _) if ordinal == member.ordinal());
        let due = match member.host.process {
            Process::Absent | Process::Stopping | Process::Failed => false,
            _ if steps.iter().any(deleted) => false,
            // It is down already, and the quorum may be waiting for the very update that mends it.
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
                Action::Stop(member.ordinal()),
                format!("restarting {} to update it", member.name()),
            ));
        }
    }
}

/// A voter that the leader hears is stopped only while every other voter can vote. If it cannot vote
/// itself, the others need only be in touch: the update may be what mends them all.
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
