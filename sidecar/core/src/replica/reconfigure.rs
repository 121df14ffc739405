//! Appending a RECON, on request or to hand the lead over (rules 3 to 5, 9 and 11).

use super::Replica;
use crate::{
    Ballot, Body, BranchId, BranchSpec, Level, MAX_MEMBERS, MAX_PENDING_BRANCHES, Malformed, MemberId, Run,
    mutants::{Mutant, broken},
};

/// How many retired members a branch lists. Each also remembers for itself that it was retired.
const RETIRED_KEPT: usize = 2 * MAX_MEMBERS;

/// A request for a RECON.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Recon {
    /// The branch to end. A request that was delayed past that branch's end is refused.
    pub branch: BranchId,
    pub voters: Vec<MemberId>,
    pub leader: MemberId,
    pub leader_run: Run,
    pub retire: Vec<MemberId>,
    /// The feature level to rise to. With `None`, or a lower one, the level stays.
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

impl Replica {
    /// Seals the branch and opens its child, which orders commands from this moment on.
    pub fn reconfigure(&mut self, recon: Recon) -> Result<BranchId, ReconError> {
        let id = if broken(Mutant::ReconEndsAnyBranch) { self.newest_branch().id } else { recon.branch };
        let ballot = self.branches.get(&id).and_then(|b| b.leader()).ok_or(ReconError::NotLeader)?.ballot;
        // Batches that have arrived go before the RECON, so that nobody must wait to resend them.
        self.lead(id);
        let log = &self.durable.logs[&id];
        if log.seal().is_some() {
            return Err(ReconError::Sealed);
        }
        if log.spec.generation >= self.durable.logs[&self.valid].spec.generation + MAX_PENDING_BRANCHES {
            return Err(ReconError::TooManyPending);
        }
        let mut retired = log.spec.retired.clone();
        retired.retain(|member| !recon.retire.contains(member));
        retired.extend(&recon.retire);
        if let Some(&member) = recon.voters.iter().find(|voter| retired.contains(voter))
            && !broken(Mutant::RetiredMemberNamed)
        {
            return Err(ReconError::Retired(member));
        }
        let level = recon.level.filter(|&level| level > log.spec.level());
        if let Some(level) = level
            && let Some(member) = self.member_without(level, &recon.voters)
        {
            return Err(ReconError::LevelUnsupported { member: self.name_of(member), level });
        }
        retired.drain(..retired.len().saturating_sub(RETIRED_KEPT));
        let root = log.end() + 1;
        let child = BranchSpec {
            id: log.spec.child_id(root, ballot),
            parent: id,
            root,
            proposed_in: ballot,
            generation: log.spec.generation + 1,
            voters: recon.voters,
            first_ballot: Ballot { round: 0, member: recon.leader, run: recon.leader_run },
            retired,
            raised_level: level.or(log.spec.raised_level),
        };
        child.validate()?;
        let (child_id, voters) = (child.id, child.voters.clone());
        self.append(id, [Body::Recon(Box::new(child))]);
        self.hurry_heartbeats();
        self.lead(id);
        // The RECON reaches only those that keep up with this branch, and a new voter may not.
        voters.into_iter().for_each(|voter| self.send_join(voter, child_id));
        Ok(child_id)
    }

    /// A live member, or one of these voters, that is not known to support the level. An idle member
    /// that is silent may have been deleted, which only the planner can tell.
    fn member_without(&self, level: Level, voters: &[MemberId]) -> Option<MemberId> {
        let supports = |member: &MemberId| match *member == self.me {
            true => self.config.supported_level >= level,
            false => self.peers.get(member).is_some_and(|peer| peer.supported_level >= level),
        };
        let alive = self.peers.keys().filter(|member| self.is_alive(**member));
        let mut members = alive.chain(voters).chain([&self.me]);
        members.find(|member| !supports(member) && !broken(Mutant::LevelUnchecked)).copied()
    }

    pub(super) fn is_unfit(&self) -> bool {
        self.health.stopping || self.is_disk_stalled()
    }

    /// The fit voter that is furthest along, if this member leads the newest branch.
    fn successor(&self) -> Option<Recon> {
        let newest = self.newest_branch();
        let leader = self.branches[&newest.id].leader()?;
        let fit = newest.voters.iter().filter_map(|voter| {
            let peer = self.peers.get(voter).filter(|peer| peer.is_alive(self.now, &self.config))?;
            let progress = (leader.followers.get(voter)?.synced, peer.trunk_slot);
            (!peer.health.stopping && !peer.disk_stalled).then_some((progress, &peer.contact))
        });
        let (_, best) = fit.max_by_key(|(progress, _)| *progress)?;
        let voters = newest.voters.clone();
        Some(Recon {
            branch: newest.id,
            voters,
            leader: best.id,
            leader_run: best.run,
            retire: Vec::new(),
            level: None,
        })
    }

    pub(super) fn hand_over_if_unfit(&mut self) {
        if self.is_unfit()
            && let Some(recon) = self.successor()
        {
            // A refusal leaves this member in the lead, and the next turn tries again.
            let _ = self.reconfigure(recon);
        }
    }

    /// Whether stopping now would cost the group an election that a moment's wait avoids.
    pub fn is_handing_over(&self) -> bool {
        let leads_a_parent = |(id, log): (&BranchId, &crate::Log)| log.seal().is_some() && self.is_sound(*id);
        self.successor().is_some() || self.durable.logs.iter().any(leads_a_parent)
    }
}
