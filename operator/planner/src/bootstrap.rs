//! Plans a group's first start. That happens once, and only when nothing suggests that the group has run
//! before, because a second empty start would hide the data of the first.

use crate::{
    Action, Bootstrap, Observation, Policy, State, Step, Volume, cohort,
    membership::MembershipPlan,
    state::{GroupState, MemberState, names},
};

/// Plans for a group with no bootstrap record.
pub fn plan(group: &GroupState, membership: &MembershipPlan, policy: &dyn Policy, steps: &mut Vec<Step>) {
    let claims = group.members.iter().map(MemberState::ordinal).collect();
    let remembered = group
        .members
        .iter()
        .filter_map(|member| member.observation?.bootstrap.as_ref())
        .max_by_key(|b| b.epoch);
    if let Some(bootstrap) = remembered.cloned() {
        let reason = "restoring the birth record, which is missing, from the members";
        return steps.push(Step::new(
            Action::RecordBootstrap { record: bootstrap.into(), replaces: 0, claims },
            reason,
        ));
    }

    // A silent claim may hold the whole history of a group whose record was lost.
    let holds_nothing = |member: &MemberState| match member.observation {
        Some(observation) => observation.state == State::Blank,
        None => member.host.volume == Volume::Lost,
    };
    let first: Vec<&MemberState> = membership.staying(group).collect();
    if group.spec.born_from_backup
        || first.len() < group.spec.replicas
        || !group.members.iter().all(holds_nothing)
    {
        return;
    }

    // Ids are recorded only now, because a member without an id is known to hold nothing and can be
    // deleted at once.
    if record_ids(&first, steps) {
        return;
    }

    let voters = cohort::choose(policy, &first, group.spec.cohort_size(first.len()), |_| ());
    let Some(leader) = cohort::choose_leader(policy, &voters, |_| ()).and_then(|member| member.observation)
    else {
        return;
    };
    let bootstrap = Bootstrap {
        epoch: group.view.fresh_epoch,
        voters: voters.iter().filter_map(|member| member.id).collect(),
        leader: leader.id,
        leader_incarnation: leader.incarnation,
        heir_of: 0,
    };
    let reason = format!("bootstrapping the group with the voters {}", names(voters));
    steps.push(Step::new(Action::RecordBootstrap { record: bootstrap.into(), replaces: 0, claims }, reason));
}

pub fn record_id(member: &MemberState, observation: &Observation) -> Step {
    Step::new(
        Action::RecordId(member.ordinal(), observation.id),
        format!("registering {}, which has started", member.name()),
    )
}

/// Adds a step for each of these members that has no id on its claim yet. Returns whether there was one.
pub fn record_ids(members: &[&MemberState], steps: &mut Vec<Step>) -> bool {
    let unrecorded = members.iter().filter(|member| member.host.id.is_none());
    let needed: Vec<_> =
        unrecorded.filter_map(|member| Some(record_id(member, member.observation?))).collect();
    for step in &needed {
        if !steps.contains(step) {
            steps.push(step.clone());
        }
    }
    !needed.is_empty()
}
