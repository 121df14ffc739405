//! A group is born once, and only when nothing suggests that it has lived before.

use crate::{
    Action, Birth, Heard, Policy, State, Step, Volume, cohort,
    picture::{Fact, Picture, names},
    roster::Roster,
};

/// Plans for a group with no birth record.
pub fn plan(picture: &Picture, roster: &Roster, policy: &dyn Policy, steps: &mut Vec<Step>) {
    let claims = picture.facts.iter().map(Fact::serial).collect();
    let remembered =
        picture.facts.iter().filter_map(|fact| fact.heard?.birth.as_ref()).max_by_key(|b| b.epoch);
    if let Some(birth) = remembered.cloned() {
        let reason = "restoring the birth record, which is missing, from the members";
        return steps
            .push(Step::new(Action::RecordBirth { record: birth.into(), replaces: 0, claims }, reason));
    }

    // A silent claim may hold the whole history of a group whose record was lost.
    let vouched = |fact: &Fact| match fact.heard {
        Some(heard) => heard.state == State::Blank,
        None => fact.member.volume == Volume::Lost,
    };
    let first: Vec<&Fact> = roster.staying(picture).collect();
    if picture.spec.born_from_backup
        || first.len() < picture.spec.replicas
        || !picture.facts.iter().all(vouched)
    {
        return;
    }

    // Ids are recorded only now, because a member without one is so much easier to get rid of.
    if record_ids(&first, steps) {
        return;
    }

    let voters = cohort::choose(policy, &first, picture.spec.cohort_size(first.len()), |_| ());
    let Some(leader) = cohort::choose_leader(policy, &voters, |_| ()).and_then(|fact| fact.heard) else {
        return;
    };
    let birth = Birth {
        epoch: picture.view.fresh_epoch,
        voters: voters.iter().filter_map(|fact| fact.id).collect(),
        leader: leader.id,
        leader_run: leader.run,
        heir_of: 0,
    };
    let reason = format!("founding the group with {}", names(voters));
    steps.push(Step::new(Action::RecordBirth { record: birth.into(), replaces: 0, claims }, reason));
}

pub fn record_id(fact: &Fact, heard: &Heard) -> Step {
    Step::new(Action::RecordId(fact.serial(), heard.id), format!("recording the id of {}", fact.name()))
}

/// True if any of them has no id on its claim yet.
pub fn record_ids(facts: &[&Fact], steps: &mut Vec<Step>) -> bool {
    let unrecorded = facts.iter().filter(|fact| fact.member.id.is_none());
    let needed: Vec<_> = unrecorded.filter_map(|fact| Some(record_id(fact, fact.heard?))).collect();
    for step in &needed {
        if !steps.contains(step) {
            steps.push(step.clone());
        }
    }
    !needed.is_empty()
}
