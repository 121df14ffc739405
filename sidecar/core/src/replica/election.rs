//! Elections: a pre-vote that disturbs nobody (rule 14), then phase 1 (rule 1).
//!
//! A voter answers only a candidate whose log is at least as good as its own. So the winner already holds
//! the best log of its majority and adopts that log. No entries travel in phase 1.
//!
//! This file owns the [`ElectionTimer`] and the candidate's state. It changes the one branch that it is
//! given, and sends to that branch's voters.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::{
    acceptor::check_promise,
    branches::{BranchMut, Parts},
    context::Context,
    leader,
    role::Role,
};
use crate::{
    Ballot, Body, Log, MemberId, Message, Micros,
    durable::Promise,
    message::Candidacy,
    mutants::{Mutant, broken},
    output::Outbox,
};

/// Says when a branch's leader counts as lost, and when this member is to campaign.
pub(super) struct ElectionTimer {
    lost_at: Micros,
    /// When to send the next pre-vote or prepare. It is unset until the leader is lost.
    campaign_at: Option<Micros>,
    pre_vote: Option<PreVote>,
}

/// One attempt to find a majority that has lost the leader too.
struct PreVote {
    attempt: u64,
    expires_at: Micros,
    granted_by: BTreeSet<MemberId>,
    /// The highest round that any of those voters has promised.
    highest_round: u64,
}

/// A candidate's ballot, and the voters that have promised it.
pub(super) struct Election {
    ballot: Ballot,
    promised_by: BTreeSet<MemberId>,
}

impl ElectionTimer {
    pub fn until(lost_at: Micros) -> Self {
        Self { lost_at, campaign_at: None, pre_vote: None }
    }

    /// Ends any campaign, and waits for the leader until `lost_at`.
    pub fn reset(&mut self, lost_at: Micros) {
        *self = Self::until(lost_at);
    }

    /// Counts the leader as lost from now on.
    pub fn expire(&mut self, now: Micros) {
        self.lost_at = self.lost_at.min(now);
    }

    pub fn has_expired(&self, now: Micros) -> bool {
        now >= self.lost_at
    }

    /// Extends the timer by a pause of this process, unless it had expired before the pause.
    pub fn discount_pause(&mut self, pause: Micros, now: Micros) {
        if broken(Mutant::CampaignsAfterFreeze) {
            return;
        }
        if !self.has_expired(now - pause) {
            self.lost_at += pause;
        }
    }
}

fn candidacy(log: &Log, attempt: u64) -> Candidacy {
    Candidacy { branch: log.spec.id, ballot: log.promised, accepted: log.accepted, end: log.end(), attempt }
}

/// Whether the candidate's log is at least as good as this one.
fn is_up_to_date(candidacy: &Candidacy, log: &Log) -> bool {
    if broken(Mutant::LongestLogWins) && log.end() <= candidacy.end {
        return true;
    }
    log.rank() <= (candidacy.accepted, candidacy.end)
}

/// Sends a pre-vote if the leader is lost, or repeats a candidate's prepare. This goes on in every live
/// branch, whether or not a later branch names this member (rule 9). The caller checks that it is fit to lead.
pub(super) fn campaign_if_due(branch: &mut BranchMut, rng: &mut Rng, cx: &Context, outbox: &mut Outbox) {
    let Parts { log, state, logs } = branch.parts();
    if broken(Mutant::ParentAbandoned) && logs.favourite_child(&log.spec).is_some() {
        return;
    }
    let timer = &mut state.timer;
    let campaigns = match state.role {
        Role::Follower(_) => timer.has_expired(cx.now),
        Role::Candidate(_) => true,
        Role::Leader(_) => false,
    };
    if !campaigns {
        return;
    }
    // The voters other than the lost leader take turns, so that they seldom stand at once.
    let mut in_turn = log.spec.voters.iter().filter(|&&voter| voter != log.promised.member || voter == cx.me);
    let Some(turn) = in_turn.position(|&voter| voter == cx.me) else { return };
    let heartbeat = cx.config.heartbeat();
    if cx.now < *timer.campaign_at.get_or_insert(cx.now + turn as u64 * heartbeat / 2) {
        return;
    }
    timer.campaign_at = Some(cx.now + heartbeat / 2 + rng.u64(..=heartbeat));

    let message = if timer.has_expired(cx.now) {
        timer.pre_vote.take_if(|pre_vote| cx.now >= pre_vote.expires_at);
        let pre_vote = timer.pre_vote.get_or_insert_with(|| PreVote {
            attempt: rng.u64(..),
            expires_at: cx.now + cx.config.election_timeout,
            granted_by: BTreeSet::new(),
            highest_round: 0,
        });
        Message::PreVote(candidacy(log, pre_vote.attempt))
    } else {
        Message::Prepare(candidacy(log, 0))
    };
    log.spec.voters.iter().for_each(|&voter| outbox.send(voter, message.clone()));
}

pub(super) fn on_pre_vote(
    mut branch: BranchMut,
    from: MemberId,
    request: Candidacy,
    cx: &Context,
    outbox: &mut Outbox,
) {
    let Parts { log, state, logs } = branch.parts();
    let mut is_leader_lost = match state.leader() {
        Some(leader) => !leader.has_quorum(log, logs, cx),
        None => state.timer.has_expired(cx.now),
    };
    if broken(Mutant::ElectionsDisturb) {
        is_leader_lost = true;
    }
    if is_leader_lost && is_up_to_date(&request, log) {
        outbox.send(from, Message::PreVoteGrant(candidacy(log, request.attempt)));
    }
}

/// Counts a grant. With a majority this member becomes a candidate, and its prepare is due at once.
/// Returns whether that has just happened.
pub(super) fn on_pre_vote_grant(
    branch: &mut BranchMut,
    from: MemberId,
    grant: Candidacy,
    rng: &mut Rng,
    cx: &Context,
) -> bool {
    let Parts { log, state, .. } = branch.parts();
    let Some(pre_vote) = state.timer.pre_vote.as_mut().filter(|own| own.attempt == grant.attempt) else {
        return false;
    };
    pre_vote.granted_by.insert(from);
    pre_vote.highest_round = pre_vote.highest_round.max(grant.ballot.round);
    if pre_vote.granted_by.len() < log.spec.majority() {
        return false;
    }
    let round = pre_vote.highest_round.max(log.promised.round) + 1;
    let ballot = Ballot { round, member: cx.me, incarnation: cx.incarnation };
    // Each promise takes a sync, so the voters get time. The random part separates two colliding candidates.
    let timeout = cx.config.election_timeout;
    state.timer.reset(cx.now + timeout + rng.u64(..=timeout));
    state.timer.campaign_at = Some(cx.now);
    state.role = Role::Candidate(Election { ballot, promised_by: BTreeSet::new() });
    branch.promise_own(ballot, cx);
    true
}

pub(super) fn on_prepare(
    mut branch: BranchMut,
    from: MemberId,
    prepare: Candidacy,
    cx: &Context,
    outbox: &mut Outbox,
) {
    if !is_up_to_date(&prepare, branch.parts().log) {
        return;
    }
    if check_promise(&mut branch, from, prepare.ballot, cx, outbox) {
        let promise = Message::Promise(Promise { branch: prepare.branch, ballot: prepare.ballot });
        if broken(Mutant::PromiseBeforeSync) {
            return outbox.send(from, promise);
        }
        branch.send_when_synced(from, promise);
    }
}

/// Counts a promise. With a majority this member becomes the leader.
pub(super) fn on_promise(mut branch: BranchMut, from: MemberId, ballot: Ballot, cx: &Context) {
    let Parts { log, state, .. } = branch.parts();
    let Role::Candidate(election) = &mut state.role else { return };
    if election.ballot != ballot {
        return;
    }
    election.promised_by.insert(from);
    if election.promised_by.len() < log.spec.majority() {
        return;
    }
    state.become_leader(ballot, log, cx);
    // The no-op puts this ballot on the trunk, which kills the branches of lower ballots (rule 8). A sealed
    // log takes no entry, but is still accepted anew in this ballot.
    let mut no_op = log.seal().is_none().then_some(Body::Noop(()));
    if broken(Mutant::NoNoop) {
        no_op = None;
    }
    leader::append(&mut branch, no_op, cx);
}

/// Another member has promised `ballot`. If that is higher than this member's, it promises the same.
pub(super) fn on_reject(mut branch: BranchMut, ballot: Ballot, cx: &Context) {
    if ballot > branch.parts().log.promised {
        branch.promise(ballot, cx);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::samples::log_of;

    #[test]
    fn a_pause_extends_the_timer_only_if_it_had_not_expired_before() {
        let mut timer = ElectionTimer::until(100);
        timer.discount_pause(500, 550);
        assert!(!timer.has_expired(599) && timer.has_expired(600));
        timer.discount_pause(500, 1100);
        assert!(timer.has_expired(600));
    }

    #[test]
    fn a_higher_ballot_beats_a_longer_log() {
        let beats = |one: &[u64], other: &[u64]| is_up_to_date(&candidacy(&log_of(one), 0), &log_of(other));
        assert!(beats(&[1, 2], &[1, 1, 1]) && !beats(&[1, 1, 1], &[1, 2]));
        assert!(beats(&[1, 1], &[1, 1]) && !beats(&[1], &[1, 1]));
    }
}
