//! Plans the start of a new epoch after a restore or a recovery, whose history some members already hold.
//!
//! The planner never wants this by itself. The spec must name the epoch, and each of its voters must
//! report the prepared restore. They do so only while the command that prepared it is still waiting, so
//! an abandoned restore can never take effect later.

use crate::{
    Action, BootstrapRecord, PreparedRestore, State, Step, bootstrap,
    state::{GroupState, MemberState, names},
};

/// The later epoch that the spec names. One that has begun, or been overtaken, means nothing.
pub fn wanted(group: &GroupState) -> Option<u64> {
    group.spec.begin_epoch.filter(|&epoch| epoch > group.view.epoch())
}

/// The prepared restore that the spec names, or the reason why its epoch can no longer begin.
pub fn asked<'a>(group: &'a GroupState) -> Option<Result<&'a PreparedRestore, &'static str>> {
    let epoch = wanted(group)?;
    let mut prepared =
        group.members.iter().filter_map(|member| member.observation?.prepared_restore.as_ref());
    let prepared_restore = prepared.find(|prepared_restore| prepared_restore.bootstrap.epoch == epoch)?;
    Some(match () {
        () if prepared_restore.replaces != group.view.epoch() => Err("another epoch has begun meanwhile"),
        () if prepared_restore.only_without_quorum && group.quorum => Err("the quorum is back"),
        () => Ok(prepared_restore),
    })
}

pub fn plan(group: &GroupState, steps: &mut Vec<Step>) {
    let Some(Ok(prepared_restore)) = asked(group) else { return };
    let prepared = |member: &&MemberState| {
        member.broken.is_none()
            && member.observation.is_some_and(|h| h.prepared_restore.as_ref() == Some(prepared_restore))
    };
    let voters: Vec<&MemberState> = group.members.iter().filter(prepared).collect();
    if voters.len() < prepared_restore.bootstrap.voters.len() || bootstrap::record_ids(&voters, steps) {
        return;
    }
    let silent = group.members.iter().filter(|member| {
        member.left_behind
            || (member.observation.is_none() && prepared_restore.given_up.contains(&member.host.name))
    });
    let record = BootstrapRecord {
        bootstrap: prepared_restore.bootstrap.clone(),
        left_behind: silent.filter_map(|member| member.id).collect(),
    };
    let reason =
        format!("beginning epoch {} with the history on {}", prepared_restore.bootstrap.epoch, names(voters));
    let claims = group.members.iter().map(MemberState::ordinal).collect();
    steps.push(Step::new(
        Action::RecordBootstrap { record, replaces: prepared_restore.replaces, claims },
        reason,
    ));
}

/// Whether a member that is blank, or of an earlier epoch, is to join this one now. Joining deletes the
/// member's own history. So the history that the epoch inherits must be on its volume already, or in use
/// on another member.
pub fn may_join(group: &GroupState, member: &MemberState) -> bool {
    let (Some(bootstrap), Some(observation)) = (group.view.bootstrap(), member.usable_observation()) else {
        return false;
    };
    if !bootstrap.inherits() {
        return observation.state == State::Blank;
    }
    let outside = observation.state != State::Active || observation.epoch() < bootstrap.epoch;
    outside && (observation.staged_epoch == bootstrap.epoch || group.view.history_in_use())
}
