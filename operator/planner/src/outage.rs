//! What to say of a group that has no quorum: whether it is forming or has lost it, and whether
//! waiting can help. Only here is a recovery ever suggested.

use crate::{
    Phase, State, epoch, majority,
    picture::{Fact, Picture},
};

fn suggest_recovery(why: &str) -> String {
    format!("{why}; if the quorum is gone for good, run `frappe recover`")
}

/// The phase, and what it waits for.
pub fn phase(picture: &Picture) -> (Phase, String) {
    let blank = |fact: &Fact| fact.sound_answer().is_some_and(|heard| heard.state == State::Blank);
    let founding = picture.trunk.as_ref().is_none_or(|trunk| trunk.generation == 0)
        && picture.facts.iter().any(|fact| fact.votes && blank(fact));
    if picture.view.record.is_none() || founding {
        return (Phase::Forming, before_birth(picture));
    }
    let moves = |fact: &Fact| {
        let has_history =
            fact.heard.is_some_and(|heard| heard.state != State::Blank || heard.staged_epoch != 0);
        has_history && epoch::may_join(picture, fact)
    };
    if let Some(moving) = picture.those(moves) {
        return (Phase::Forming, format!("moving {moving} to the new epoch"));
    }

    let voters = picture.trunk_voters();
    let answering = picture.facts.iter().filter(|fact| fact.active && fact.is_among(voters)).count();
    let message = if answering < majority(voters.len()) {
        suggest_recovery(&without_majority(picture))
    } else if picture.quorum_lasted < picture.spec.move_vote_after * 2 {
        return (Phase::Degraded, "waiting for a leader to be elected".into());
    } else if picture.stranded {
        suggest_recovery("no member that answers has the whole history")
    } else {
        "most voters answer, but they have no leader that most can reach".into()
    };
    (Phase::QuorumLost, message)
}

fn before_birth(picture: &Picture) -> String {
    let damaged = |fact: &Fact| fact.heard.is_some_and(|heard| heard.state == State::Damaged);
    if let Some(silent) = picture.those(|fact| fact.heard.is_none()) {
        format!("waiting for {silent} to start")
    } else if picture.facts.iter().any(damaged) {
        suggest_recovery("some volumes hold an earlier group")
    } else if picture.spec.born_from_backup && picture.view.record.is_none() {
        "waiting for the backup to be restored".into()
    } else {
        "waiting for the first members".into()
    }
}

fn without_majority(picture: &Picture) -> String {
    let mut message = "no majority of the voters answers".to_owned();
    // With nobody to ask, it is not even known who votes.
    let awaited = |fact: &Fact| picture.trunk.is_none() || fact.is_among(picture.trunk_voters());
    if let Some(missing) = picture.those(|fact| !fact.active && awaited(fact)) {
        message += &format!("; waiting for {missing}");
    }
    if picture.lead.as_ref().is_some_and(|lead| !lead.pending.is_empty()) {
        message += "; meanwhile a speculative branch orders commands";
    }
    message
}

/// A loss that no waiting mends, in a group that is forming or has lost its quorum.
pub fn loss(picture: &Picture, phase: Phase) -> Option<String> {
    let ruined = picture.facts.iter().filter(|fact| !fact.active).find_map(|fact| {
        Some(format!("{}: {}, and it cannot be replaced without a quorum", fact.name(), fact.ruin()?))
    });
    // With neither process nor volume, a member is not among the facts at all.
    let voters = picture.trunk_voters();
    let vanished = picture.facts.iter().filter(|fact| fact.is_among(voters)).count() < majority(voters.len());
    let why = match phase {
        Phase::QuorumLost if vanished => ruined.or(Some("too few of the voters' volumes are left".into())),
        Phase::QuorumLost | Phase::Forming => ruined,
        _ => None,
    };
    why.as_deref().map(suggest_recovery)
}
