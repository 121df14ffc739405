//! The two steps of leaving that cannot be undone: marking a member's claim, and deleting it.

use frappe_core::mutants::{Mutant, broken};

use crate::{
    Action, MAX_MEMBERS, MemberId, Node, State, Step, Volume, apps, majority,
    membership::{Cause, MembershipPlan, PROGRESS_TIMEOUT, is_unplaced},
    state::{GroupState, MemberState},
};

/// A member that could still be of use is marked only when the group has all that it needs without it.
pub fn marks(group: &GroupState, membership: &MembershipPlan) -> Vec<Step> {
    if !group.settled() {
        return Vec::new();
    }
    let has_joined = |member: &MemberState| member.may_be_named() && member.in_touch;
    let is_useful = |member: &MemberState| {
        has_joined(member)
            && member.has_state
            && (member.votes || membership.leaves(member) || membership.is_prepared(member))
    };
    let mut joined = group.members.iter().filter(|member| has_joined(member)).count();
    let mut useful = group.members.iter().filter(|member| is_useful(member)).count();
    let cohort = group.spec.cohort_size(group.voters().len());
    // A group of the largest size has no room for a replacement until the old member is gone.
    let whole = group.spec.replicas.min(MAX_MEMBERS - 1);

    let mut steps = Vec::new();
    for member in group.members.iter().filter(|member| member.id.is_some() && !member.marked) {
        let Some(&cause) = membership.leaving.get(&member.ordinal()) else { continue };
        let due = match cause {
            Cause::Broken(_) => true,
            _ if membership.changing => false,
            _ if membership.evacuates(member) && member.in_touch => joined > whole,
            _ if membership.evacuates(member) => joined >= cohort,
            _ if membership.preparing => false,
            // The change that brought it in was called off before it had the state.
            _ if member.is_newcomer() && member.in_touch && !member.has_state => true,
            _ if !is_useful(member) => useful >= cohort,
            // A surplus member has no replacement to wait for, but the cohort must do without it.
            Cause::Surplus => useful > cohort,
            _ => useful > whole,
        };
        if due {
            joined -= usize::from(has_joined(member));
            useful -= usize::from(is_useful(member));
            let reason = format!("retiring {}: {cause}", member.name());
            steps.push(Step::new(Action::MarkRetiring(member.ordinal()), reason));
        }
    }
    steps
}

pub fn deletions(group: &GroupState, membership: &MembershipPlan) -> Vec<Step> {
    let deletion = |member: &MemberState| {
        let cause = membership.leaving.get(&member.ordinal())?;
        let reason = match member.id {
            Some(id) if group.quorum && may_forget(group, id) && !is_needed(group, membership, member) => {
                format!("deleting {}, which is retired", member.name())
            }
            None if group.quorum || holds_nothing(group, member) => {
                format!("deleting {}, which never joined: {cause}", member.name())
            }
            _ => return None,
        };
        Some(Step::new(Action::Delete(member.ordinal(), member.host.id), reason))
    };
    group.members.iter().filter_map(deletion).collect()
}

/// Rules 11 and 18: the log no longer depends on the volume of the member with this id.
fn may_forget(group: &GroupState, id: MemberId) -> bool {
    let Some(trunk) = &group.trunk else { return false };
    let holds = |member: &&MemberState| {
        member.active
            && member.host.volume != Volume::Lost
            && member.is_among(&trunk.voters)
            && member.observation.is_some_and(|observation| {
                observation.durable_slot >= trunk.root
                    && (!observation.unverified || broken(Mutant::DeletedBeforeVerified))
            })
    };
    let retired = trunk.retired.contains(&id);
    let history_moved = group.members.iter().filter(holds).count() >= majority(trunk.voters.len());
    if broken(Mutant::DeletedBeforeRetired) {
        return history_moved;
    }
    if broken(Mutant::DeletedBeforeHistoryMoved) {
        return retired;
    }
    retired && history_moved
}

/// A retired member stays while another fetches from it, while the archive needs its log, or while too few other
/// members can serve its clients.
fn is_needed(group: &GroupState, membership: &MembershipPlan, member: &MemberState) -> bool {
    if broken(Mutant::SourceDeleted) {
        return false;
    }
    // Waiting for the new members to serve would hide this fault.
    if broken(Mutant::DeletedBeforeHistoryMoved) {
        return false;
    }
    let serving = group.members.iter().filter(|other| other.serving && !other.marked).count();
    let catches_up =
        |other: &MemberState| other.in_touch && !other.serving && other.timing.no_progress < PROGRESS_TIMEOUT;
    // The youngest members are the ones that take the places of those that leave.
    let is_a_successor = |other: &MemberState| {
        let younger = membership.staying(group).filter(|staying| staying.ordinal() > other.ordinal());
        other.ordinal() > member.ordinal() && younger.count() < membership.leaving.len()
    };
    let lets_it_down = |other: &MemberState| is_a_successor(other) && apps::unresponsive(other).is_some();
    let relieved = serving >= majority(group.spec.replicas)
        && !membership.staying(group).any(|other| catches_up(other) || lets_it_down(other));
    membership.is_source(group, member)
        || membership.is_kept_for_archive(group, member)
        || (member.serving && !relieved)
}

/// A claim with no id may still be a restored copy of real data, which a recovery would need.
fn holds_nothing(group: &GroupState, member: &MemberState) -> bool {
    let blank =
        |member: &MemberState| member.observation.map(|observation| observation.state == State::Blank);
    let new_group =
        group.view.record.is_none() && group.members.iter().all(|member| blank(member) != Some(false));
    let cannot_run = is_unplaced(member) || member.host.node == Node::Down;
    blank(member).unwrap_or(member.host.volume == Volume::Lost || (new_group && cannot_run))
}
