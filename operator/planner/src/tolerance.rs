//! How many voters may fail, and why commits stall when too many have.
//!
//! The status, the disruption budget and rollouts all rest on [`Fact::can_vote`], so they agree.

use frappe_core::mutants::broken;

use crate::{
    Id, majority,
    picture::{Fact, Picture},
};

/// How many more of these voters may fail.
pub fn of(picture: &Picture, voters: &[Id]) -> usize {
    let in_touch = || picture.facts.iter().filter(|fact| fact.in_touch);
    if broken("tolerance-counts-laggards") {
        return in_touch()
            .filter(|fact| fact.is_among(voters))
            .count()
            .saturating_sub(majority(voters.len()));
    }
    let able = in_touch().filter(|fact| fact.can_vote && fact.is_among(voters)).count();
    // Voters without the state go on ordering, but nobody can read the log once its last holder is gone.
    let holders = in_touch().filter(|fact| fact.has_state).count();
    able.saturating_sub(majority(voters.len())).min(holders.saturating_sub(1))
}

/// Says that commits are stalled and why, if they are although the leader hears a majority.
pub fn stall(picture: &Picture) -> Option<String> {
    let lacks_majority = |is_out: &dyn Fn(&Fact) -> bool| {
        picture.cohorts().any(|voters| {
            let able = picture.facts.iter().filter(|fact| fact.is_among(voters) && !is_out(fact));
            able.count() < majority(voters.len())
        })
    };
    let headline = if !picture.quorum {
        return None;
    } else if picture.led.iter().any(|branch| branch.stalled) || lacks_majority(&|f| handicap(f).is_some()) {
        "commits are stalled"
    } else if lacks_majority(&|fact| handicap(fact).is_some() || picture.is_behind(fact)) {
        // At the first level a voter without the state does vote, but only until its memory is full.
        "commits are stalled, or soon will be"
    } else {
        return None;
    };
    let explain = |fact: &Fact| {
        let stateless =
            picture.is_behind(fact).then_some("lacks the state, which it needs at feature level 1");
        Some(format!("{} {}", fact.name(), handicap(fact).or(stateless)?))
    };
    let voters = picture.facts.iter().filter(|fact| picture.cohorts().any(|voters| fact.is_among(voters)));
    let reasons: Vec<String> = voters.filter_map(explain).collect();
    Some(match reasons.is_empty() {
        true => format!("{headline}: the voters are in touch, but too few of them acknowledge the leader"),
        false => format!("{headline}: {}", reasons.join("; ")),
    })
}

/// What keeps a voter from voting, by its own word or the leader's. That the operator gets no answer
/// from it is no such thing, since commits do not pass through the operator.
fn handicap(fact: &Fact) -> Option<&'static str> {
    match fact.heard {
        _ if !fact.reached => Some("is out of touch"),
        Some(heard) if heard.stopping => Some("is stopping"),
        Some(heard) if heard.impaired => Some("has a full or stalled disk"),
        _ => fact.lagging.then_some("is too far behind to vote"),
    }
}
