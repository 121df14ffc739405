//! What to say of a group that has no quorum: whether it is forming or has lost it, and whether
//! waiting can help. Only here is a recovery ever suggested.

use crate::{
    Phase, Problem, ProblemKind, State, epoch, majority,
    picture::{Fact, Picture},
};

const RECOVER: &str = "if the quorum is gone for good, run `frappe recover`";

pub struct Outage {
    pub phase: Phase,
    /// What the group waits for.
    message: String,
    /// A recovery would end the outage, and waiting may not.
    needs_recovery: bool,
}

impl Outage {
    fn waiting(phase: Phase, message: impl Into<String>) -> Self {
        Self { phase, message: message.into(), needs_recovery: false }
    }

    fn recoverable(phase: Phase, message: impl Into<String>) -> Self {
        Self { phase, message: message.into(), needs_recovery: true }
    }

    pub fn problem(&self) -> Problem {
        let problem = Problem::new(ProblemKind::QuorumLost, &self.message);
        if self.needs_recovery { problem.with_advice(RECOVER) } else { problem }
    }

    /// The message, and the advice if there is any.
    pub fn describe(&self) -> String {
        self.problem().to_string()
    }
}

/// Returns `None` while the group has a quorum.
pub fn find(picture: &Picture) -> Option<Outage> {
    (!picture.quorum).then(|| classify(picture))
}

fn classify(picture: &Picture) -> Outage {
    let blank = |fact: &Fact| fact.sound_answer().is_some_and(|heard| heard.state == State::Blank);
    let founding = picture.trunk.as_ref().is_none_or(|trunk| trunk.generation == 0)
        && picture.facts.iter().any(|fact| fact.votes && blank(fact));
    if picture.view.record.is_none() || founding {
        return before_birth(picture);
    }
    let moves = |fact: &Fact| {
        let has_history =
            fact.heard.is_some_and(|heard| heard.state != State::Blank || heard.staged_epoch != 0);
        has_history && epoch::may_join(picture, fact)
    };
    if let Some(moving) = picture.those(moves) {
        return Outage::waiting(Phase::Forming, format!("moving {moving} to the new epoch"));
    }

    let voters = picture.trunk_voters();
    let answering = picture.facts.iter().filter(|fact| fact.active && fact.is_among(voters)).count();
    if answering < majority(voters.len()) {
        Outage::recoverable(Phase::QuorumLost, without_majority(picture))
    } else if picture.quorum_lasted < picture.spec.move_vote_after * 2 {
        Outage::waiting(Phase::Degraded, "waiting for a leader to be elected")
    } else if picture.stranded {
        Outage::recoverable(Phase::QuorumLost, "no member that answers has the whole history")
    } else {
        Outage::waiting(Phase::QuorumLost, "most voters answer, but they have no leader that most can reach")
    }
}

fn before_birth(picture: &Picture) -> Outage {
    let damaged = |fact: &Fact| fact.heard.is_some_and(|heard| heard.state == State::Damaged);
    if let Some(silent) = picture.those(|fact| fact.heard.is_none()) {
        Outage::waiting(Phase::Forming, format!("waiting for {silent} to start"))
    } else if picture.facts.iter().any(damaged) {
        Outage::recoverable(Phase::Forming, "some volumes hold an earlier group")
    } else if picture.spec.born_from_backup && picture.view.record.is_none() {
        Outage::waiting(Phase::Forming, "waiting for the backup to be restored")
    } else {
        Outage::waiting(Phase::Forming, "waiting for the first members")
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

/// The losses that no waiting mends, in a group that is forming or has lost its quorum.
pub fn lost_volumes(picture: &Picture, phase: Phase) -> Vec<Problem> {
    if !matches!(phase, Phase::QuorumLost | Phase::Forming) {
        return Vec::new();
    }
    let lost = |message: String| Problem::new(ProblemKind::VolumeLost, message).with_advice(RECOVER);
    let of_member = |fact: &Fact| {
        let message = format!("{}, and it cannot be replaced without a quorum", fact.ruin()?);
        Some(lost(message).of_member(fact.name()))
    };
    let mut problems: Vec<Problem> =
        picture.facts.iter().filter(|fact| !fact.active).filter_map(of_member).collect();
    // With neither process nor volume, a member is not among the facts at all.
    let voters = picture.trunk_voters();
    let vanished = picture.facts.iter().filter(|fact| fact.is_among(voters)).count() < majority(voters.len());
    if vanished && phase == Phase::QuorumLost {
        problems.push(lost("too few of the voters' volumes are left".into()));
    }
    problems
}
