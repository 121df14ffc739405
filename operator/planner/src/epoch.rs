//! Ending an epoch for another, whose history some members already hold.
//!
//! The planner never wants this by itself. It takes both the spec, which names the epoch, and the
//! members that are to vote in it, which offer it for as long as somebody is waiting for it.

use crate::{
    Action, BirthRecord, Offer, State, Step, birth,
    picture::{Fact, Picture, names},
};

/// The later epoch that the spec names. One that has begun, or been overtaken, means nothing.
pub fn wanted(picture: &Picture) -> Option<u64> {
    picture.spec.begin_epoch.filter(|&epoch| epoch > picture.view.epoch())
}

/// The offer that the spec names, and why it cannot be taken if it cannot.
pub fn asked<'a>(picture: &'a Picture) -> Option<Result<&'a Offer, &'static str>> {
    let epoch = wanted(picture)?;
    let mut offers = picture.facts.iter().filter_map(|fact| fact.heard?.offer.as_ref());
    let offer = offers.find(|offer| offer.birth.epoch == epoch)?;
    Some(match () {
        () if offer.replaces != picture.view.epoch() => Err("another epoch has begun meanwhile"),
        () if offer.only_without_quorum && picture.quorum => Err("the quorum is back"),
        () => Ok(offer),
    })
}

pub fn plan(picture: &Picture, steps: &mut Vec<Step>) {
    let Some(Ok(offer)) = asked(picture) else { return };
    let offers =
        |fact: &&Fact| fact.broken.is_none() && fact.heard.is_some_and(|h| h.offer.as_ref() == Some(offer));
    let voters: Vec<&Fact> = picture.facts.iter().filter(offers).collect();
    if voters.len() < offer.birth.voters.len() || birth::record_ids(&voters, steps) {
        return;
    }
    let silent = picture.facts.iter().filter(|fact| {
        fact.left_behind || (fact.heard.is_none() && offer.given_up.contains(&fact.member.name))
    });
    let record =
        BirthRecord { birth: offer.birth.clone(), left_behind: silent.filter_map(|fact| fact.id).collect() };
    let reason = format!("beginning epoch {} with the history on {}", offer.birth.epoch, names(voters));
    let claims = picture.facts.iter().map(Fact::serial).collect();
    steps.push(Step::new(Action::RecordBirth { record, replaces: offer.replaces, claims }, reason));
}

/// Whether a member that is blank, or of an earlier epoch, is to join this one now. That deletes its
/// own history, so an inherited one must be on its volume, or in use on another.
pub fn may_join(picture: &Picture, fact: &Fact) -> bool {
    let (Some(birth), Some(heard)) = (picture.view.birth(), fact.sound_answer()) else { return false };
    if !birth.inherits() {
        return heard.state == State::Blank;
    }
    let outside = heard.state != State::Active || heard.epoch() < birth.epoch;
    outside && (heard.staged_epoch == birth.epoch || picture.view.history_in_use())
}
