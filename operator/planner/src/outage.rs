//! Describes a group that has no quorum: whether it is forming or has lost it, and whether waiting can
//! help. Only here is a recovery ever suggested.

use crate::{
    Phase, Problem, ProblemKind, State, epoch, majority,
    state::{GroupState, MemberState},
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
pub fn find(group: &GroupState) -> Option<Outage> {
    (!group.quorum).then(|| classify(group))
}

fn classify(group: &GroupState) -> Outage {
    let blank = |member: &MemberState| {
        member.usable_observation().is_some_and(|observation| observation.state == State::Blank)
    };
    let founding = group.trunk.as_ref().is_none_or(|trunk| trunk.generation == 0)
        && group.members.iter().any(|member| member.votes && blank(member));
    if group.view.record.is_none() || founding {
        return before_bootstrap(group);
    }
    let moves = |member: &MemberState| {
        let has_history = member
            .observation
            .is_some_and(|observation| observation.state != State::Blank || observation.staged_epoch != 0);
        has_history && epoch::may_join(group, member)
    };
    if let Some(moving) = group.names_where(moves) {
        return Outage::waiting(Phase::Forming, format!("moving {moving} to the new epoch"));
    }

    let voters = group.trunk_voters();
    let answering = group.members.iter().filter(|member| member.active && member.is_among(voters)).count();
    if answering < majority(voters.len()) {
        Outage::recoverable(Phase::QuorumLost, without_majority(group))
    } else if group.quorum_lasted < group.spec.move_vote_after * 2 {
        Outage::waiting(Phase::Degraded, "waiting for a leader to be elected")
    } else if group.history_missing {
        Outage::recoverable(Phase::QuorumLost, "no member that answers has the whole history")
    } else {
        Outage::waiting(Phase::QuorumLost, "most voters answer, but they have no leader that most can reach")
    }
}

fn before_bootstrap(group: &GroupState) -> Outage {
    let damaged = |member: &MemberState| {
        member.observation.is_some_and(|observation| observation.state == State::Damaged)
    };
    if let Some(silent) = group.names_where(|member| member.observation.is_none()) {
        Outage::waiting(Phase::Forming, format!("waiting for {silent} to start"))
    } else if group.members.iter().any(damaged) {
        Outage::recoverable(Phase::Forming, "some volumes hold an earlier group")
    } else if group.spec.born_from_backup && group.view.record.is_none() {
        Outage::waiting(Phase::Forming, "waiting for the backup to be restored")
    } else {
        Outage::waiting(Phase::Forming, "waiting for the first members")
    }
}

fn without_majority(group: &GroupState) -> String {
    // With nobody to ask, it is not even known who votes.
    let awaited = |member: &MemberState| group.trunk.is_none() || member.is_among(group.trunk_voters());
    let is_lost = |member: &MemberState| member.volume_failure().is_some();
    let mut message = match group.names_where(|member| !member.active && awaited(member) && is_lost(member)) {
        Some(lost) => {
            format!("no majority of the voters can vote; the volumes of {lost} are damaged or gone")
        }
        None => "no majority of the voters answers".to_owned(),
    };
    if let Some(missing) = group.names_where(|member| !member.active && awaited(member) && !is_lost(member)) {
        message += &format!("; waiting for {missing}");
    }
    if group.leadership.as_ref().is_some_and(|leadership| !leadership.pending.is_empty()) {
        message += "; meanwhile a speculative branch orders commands";
    }
    message
}

/// The losses that no waiting mends, in a group that is forming or has lost its quorum.
pub fn lost_volumes(group: &GroupState, phase: Phase) -> Vec<Problem> {
    if !matches!(phase, Phase::QuorumLost | Phase::Forming) {
        return Vec::new();
    }
    let lost = |message: String| Problem::new(ProblemKind::VolumeLost, message).with_advice(RECOVER);
    let of_member = |member: &MemberState| {
        let message = format!("{}, and it cannot be replaced without a quorum", member.volume_failure()?);
        Some(lost(message).of_member(member.name()))
    };
    let mut problems: Vec<Problem> =
        group.members.iter().filter(|member| !member.active).filter_map(of_member).collect();
    // With neither process nor volume, a member is not in the group's state at all.
    let voters = group.trunk_voters();
    let vanished =
        group.members.iter().filter(|member| member.is_among(voters)).count() < majority(voters.len());
    if vanished && phase == Phase::QuorumLost {
        problems.push(lost("too few of the voters' volumes are left".into()));
    }
    problems
}
