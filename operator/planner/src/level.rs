//! Raises the group's feature level, once no member would be shut out by it.
//!
//! A level never falls, and a sidecar that does not support it can never run in the group again. So it
//! rises only in a group at rest whose every member answers, and by a RECON that changes nothing else:
//! the leader may refuse such a RECON for a while, and no other change should have to wait for that.

use frappe_core::mutants::broken;

use crate::{
    Action, Level, Problem, ProblemKind, Recon, Step,
    picture::{Fact, Picture},
    roster::Roster,
};

pub fn plan(picture: &Picture, roster: &Roster) -> Option<Step> {
    let lead = picture.lead.as_ref().filter(|_| picture.settled())?;
    let voters = &lead.branch.voters;
    let present = picture.facts.iter().filter(|fact| fact.votes && fact.nameable()).count();
    if roster.changing || !roster.leaving.is_empty() || present < voters.len() {
        return None;
    }
    let level = supported(picture)?.min(picture.spec.feature_level.unwrap_or(Level::MAX));
    if level <= picture.level || !voters.contains(&lead.heard.id) {
        return None;
    }
    let recon = Recon {
        branch: lead.branch.id,
        voters: voters.clone(),
        leader: lead.heard.id,
        leader_run: lead.heard.run,
        retire: Vec::new(),
        level: Some(level),
    };
    let reason = format!("raising the feature level to {level}, which every member supports");
    Some(Step::new(Action::Reconfigure(lead.serial, recon), reason))
}

/// The highest level that every member supports. It is unknown while a member is silent, or is about
/// to be restarted with what may be an older sidecar.
fn supported(picture: &Picture) -> Option<Level> {
    if broken("level-raised-early") {
        return picture.facts.iter().filter_map(|fact| Some(fact.heard?.supported_level)).max();
    }
    let support = |fact: &Fact| {
        fact.heard.filter(|_| fact.in_touch && !fact.member.outdated).map(|heard| heard.supported_level)
    };
    picture.facts.iter().map(support).collect::<Option<Vec<Level>>>()?.into_iter().min()
}

/// Says why a member is shut out, if its sidecar is too old for the group.
pub fn refusal(picture: &Picture, fact: &Fact) -> Option<Problem> {
    let heard = fact.heard.filter(|_| fact.too_old)?;
    let message = format!(
        "its sidecar, version {}, supports only feature level {}, and the group is at level {}",
        heard.version, heard.supported_level, picture.level
    );
    Some(Problem::new(ProblemKind::SidecarTooOld, message).with_advice("run a newer one"))
}
