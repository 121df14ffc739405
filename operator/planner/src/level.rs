//! Raises the group's feature level, once no member would be shut out by it.
//!
//! A level never falls, and a sidecar that does not support it can never run in the group again. So it
//! rises only in a group at rest whose every member answers, and by a RECON that changes nothing else:
//! the leader may refuse such a RECON for a while, and no other change should have to wait for that.

use frappe_core::mutants::{Mutant, broken};

use crate::{
    Action, Level, Problem, ProblemKind, Recon, Step,
    membership::MembershipPlan,
    state::{GroupState, MemberState},
};

pub fn plan(group: &GroupState, membership: &MembershipPlan) -> Option<Step> {
    let leadership = group.leadership.as_ref().filter(|_| group.settled())?;
    let voters = &leadership.branch.voters;
    let present = group.members.iter().filter(|member| member.votes && member.may_be_named()).count();
    if membership.changing || !membership.leaving.is_empty() || present < voters.len() {
        return None;
    }
    let level = supported(group)?.min(group.spec.feature_level.unwrap_or(Level::MAX));
    if level <= group.level || !voters.contains(&leadership.observation.id) {
        return None;
    }
    let recon = Recon {
        branch: leadership.branch.id,
        voters: voters.clone(),
        leader: leadership.observation.id,
        leader_incarnation: leadership.observation.incarnation,
        retire: Vec::new(),
        level: Some(level),
    };
    let reason = format!("raising the feature level to {level}, which every member supports");
    Some(Step::new(Action::Reconfigure(leadership.ordinal, recon), reason))
}

/// The highest level that every member supports. It is unknown while a member is silent, or is about
/// to be restarted with what may be an older sidecar.
fn supported(group: &GroupState) -> Option<Level> {
    if broken(Mutant::LevelRaisedEarly) {
        return group.members.iter().filter_map(|member| Some(member.observation?.supported_level)).max();
    }
    let support = |member: &MemberState| {
        member
            .observation
            .filter(|_| member.in_touch && !member.host.outdated)
            .map(|observation| observation.supported_level)
    };
    group.members.iter().map(support).collect::<Option<Vec<Level>>>()?.into_iter().min()
}

/// Says why a member is shut out, if its sidecar is too old for the group.
pub fn refusal(group: &GroupState, member: &MemberState) -> Option<Problem> {
    let observation = member.observation.filter(|_| member.too_old)?;
    let message = format!(
        "its sidecar, version {}, supports only feature level {}, and the group is at level {}",
        observation.version, observation.supported_level, group.level
    );
    Some(Problem::new(ProblemKind::SidecarTooOld, message).with_advice("run a newer one"))
}
