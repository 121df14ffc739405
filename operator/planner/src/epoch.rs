//! Ending an epoch for another, whose history some members already hold.
//!
//! The planner never wants this by itself. It takes both the spec, which names the epoch, and the
//! members that are to vote in it, which offer it for as long as somebody is waiting for it.

use crate::{
    Action, Birth, Heard, Offer, State, Step, birth,
    picture::{Fact, Picture, names},
};

/// The offer that the spec names, and why it cannot be taken if it cannot.
pub fn asked<'a>(picture: &'a Picture) -> Option<Result<&'a Offer, &'static str>> {
    let present = picture.view.birth.as_ref().map_or(0, |birth| birth.epoch);
    let epoch = picture.spec.begin_epoch.filter(|&epoch| epoch > present)?;
    let mut offers = picture.facts.iter().filter_map(|fact| fact.heard?.offer.as_ref());
    let offer = offers.find(|offer| offer.birth.epoch == epoch)?;
    Some(match () {
        () if offer.replaces != present => Err("another epoch has begun meanwhile"),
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
    let silent = picture.facts.iter().filter(|fact| fact.heard.is_none() || fact.left_behind);
    let birth = Birth { left_behind: silent.filter_map(|fact| fact.id).collect(), ..offer.birth.clone() };
    let reason = format!("beginning epoch {} with the history on {}", birth.epoch, names(voters));
    let claims = picture.facts.iter().map(Fact::serial).collect();
    steps.push(Step::new(Action::RecordBirth { birth, replaces: offer.replaces, claims }, reason));
}

/// A member of an earlier epoch deletes its history as it joins. So it joins only once the new
/// history is on its own volume, or in use on another.
pub fn may_follow(picture: &Picture, heard: &Heard) -> bool {
    let Some(birth) = picture.view.birth.as_ref().filter(|birth| birth.heir_of != 0) else { return false };
    let earlier =
        heard.state == State::Fenced || heard.birth.as_ref().is_some_and(|own| own.epoch < birth.epoch);
    let holds = |fact: &Fact| {
        fact.active
            && fact.heard.and_then(|heard| heard.branches.first()).is_some_and(|trunk| trunk.generation > 0)
    };
    earlier && (heard.staged_epoch == birth.epoch || picture.facts.iter().any(holds))
}
