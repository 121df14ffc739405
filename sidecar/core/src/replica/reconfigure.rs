//! What goes into a RECON, when one is refused (rules 3 to 5, 11 and 16), and whom a leader hands over to.
//!
//! This file holds no state and changes nothing: it reads the branches and the peers. The RECON is appended
//! in `requests.rs`.

use super::{
    branches::{Branch, Branches},
    context::Context,
    logs::Logs,
    peers::Peers,
};
use crate::{
    Ballot, BranchId, BranchSpec, Incarnation, Level, Log, MAX_MEMBERS, MAX_PENDING_BRANCHES, Malformed,
    MemberId,
    mutants::{Mutant, broken},
    require,
};

/// How many retired members a branch lists. Each of them also records its own retirement.
const RETIRED_KEPT: usize = 2 * MAX_MEMBERS;

/// A request for a RECON.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Recon {
    /// The branch to end. A request that was delayed past that branch's end is refused.
    pub branch: BranchId,
    pub voters: Vec<MemberId>,
    /// The voter that is to lead first. It does so without an election if it is still in that incarnation.
    pub leader: MemberId,
    pub leader_incarnation: Incarnation,
    /// The members that are never to vote again.
    pub retire: Vec<MemberId>,
    /// The feature level to rise to. With `None`, or a lower level, the level stays.
    pub level: Option<Level>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ReconError {
    #[error("this member does not lead that branch")]
    NotLeader,
    #[error("that branch has already ended")]
    Sealed,
    #[error("member {0:016x} is retired and can never vote again")]
    Retired(MemberId),
    #[error("{member} has not been heard to support feature level {level}")]
    LevelUnsupported { member: String, level: Level },
    #[error("{MAX_PENDING_BRANCHES} changes are pending already")]
    TooManyPending,
    #[error(transparent)]
    Invalid(#[from] Malformed),
}

impl Recon {
    /// The branch that this RECON opens if it is the next entry of `log`, which this member leads.
    pub(super) fn into_child(
        self,
        log: &Log,
        logs: &Logs,
        peers: &Peers,
        cx: &Context,
    ) -> Result<BranchSpec, ReconError> {
        let parent = &log.spec;
        if log.seal().is_some() {
            return Err(ReconError::Sealed);
        }
        if parent.generation >= logs.valid().generation + MAX_PENDING_BRANCHES {
            return Err(ReconError::TooManyPending);
        }
        let retired = self.retired_after(&parent.retired)?;
        let level = self.level.filter(|&level| level > parent.level());
        if let Some(level) = level
            && let Some(member) = member_without(level, &self.voters, peers, cx)
        {
            return Err(ReconError::LevelUnsupported { member: peers.name_of(member), level });
        }
        let root = log.end() + 1;
        let child = BranchSpec {
            id: parent.child_id(root, log.promised),
            parent: parent.id,
            root,
            proposed_in: log.promised,
            generation: parent.generation + 1,
            voters: self.voters,
            first_ballot: Ballot { round: 0, member: self.leader, incarnation: self.leader_incarnation },
            retired,
            raised_level: level.or(parent.raised_level),
        };
        child.validate()?;
        require(logs.get(child.id).is_none_or(|known| known.spec.root == root), "one id names two branches")?;
        Ok(child)
    }

    /// The child's list of retired members, which must name none of its voters (rule 11).
    fn retired_after(&self, inherited: &[MemberId]) -> Result<Vec<MemberId>, ReconError> {
        let mut retired = inherited.to_vec();
        retired.retain(|member| !self.retire.contains(member));
        retired.extend(&self.retire);
        let mut retired_voter = self.voters.iter().find(|voter| retired.contains(voter));
        if broken(Mutant::RetiredMemberNamed) {
            retired_voter = None;
        }
        if let Some(&member) = retired_voter {
            return Err(ReconError::Retired(member));
        }
        retired.drain(..retired.len().saturating_sub(RETIRED_KEPT));
        Ok(retired)
    }
}

/// A live member, or one of these voters, that is not known to support the level. Silent idle members do
/// not count: they may have been deleted, which only the planner can tell.
fn member_without(level: Level, voters: &[MemberId], peers: &Peers, cx: &Context) -> Option<MemberId> {
    if broken(Mutant::LevelUnchecked) {
        return None;
    }
    let supports = |member: MemberId| match member == cx.me {
        true => cx.config.supported_level >= level,
        false => peers.get(member).is_some_and(|peer| peer.supported_level >= level),
    };
    let alive = peers.all_alive(cx).map(|peer| peer.contact.id);
    alive.chain(voters.iter().copied()).chain([cx.me]).find(|&member| !supports(member))
}

/// If this member leads the newest branch, the RECON that passes the lead to the fit voter that is
/// furthest along. There is none if no other voter is fit.
pub(super) fn hand_over(branches: &Branches, peers: &Peers, cx: &Context) -> Option<Recon> {
    let Branch { log, state } = branches.newest();
    let followers = state.leader()?.followers();
    let fit = log.spec.voters.iter().filter_map(|&voter| {
        let peer = peers
            .alive(voter, cx)
            .filter(|peer| !peer.health.stopping && !peer.health.disk_low && !peer.disk_stalled)?;
        Some((followers.vote_of(voter)?, peer))
    });
    let (_, successor) = fit.max_by_key(|(vote, peer)| (*vote, peer.trunk_slot))?;
    Some(Recon {
        branch: log.spec.id,
        voters: log.spec.voters.clone(),
        leader: successor.contact.id,
        leader_incarnation: successor.contact.incarnation,
        retire: Vec::new(),
        level: None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn recon(voters: &[MemberId], retire: &[MemberId]) -> Recon {
        Recon {
            branch: BranchId(1),
            voters: voters.into(),
            leader: MemberId(1),
            leader_incarnation: 1,
            retire: retire.into(),
            level: None,
        }
    }

    #[test]
    fn no_voter_may_be_retired_now_or_earlier() {
        assert_eq!(
            recon(&[MemberId(1), MemberId(2)], &[MemberId(2)]).retired_after(&[]),
            Err(ReconError::Retired(MemberId(2)))
        );
        assert_eq!(
            recon(&[MemberId(1), MemberId(2)], &[]).retired_after(&[MemberId(2)]),
            Err(ReconError::Retired(MemberId(2)))
        );
        assert_eq!(
            recon(&[MemberId(1)], &[MemberId(2)]).retired_after(&[MemberId(2), MemberId(3)]),
            Ok(vec![MemberId(3), MemberId(2)])
        );
    }

    #[test]
    fn a_full_list_of_retired_members_drops_its_oldest() {
        let full: Vec<_> = (100..).take(RETIRED_KEPT).map(MemberId).collect();
        assert_eq!(
            recon(&[MemberId(1)], &[MemberId(2)]).retired_after(&full),
            Ok([&full[1..], &[MemberId(2)]].concat())
        );
    }
}
