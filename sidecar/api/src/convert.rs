//! The core's types in the admin calls, both ways. Nothing is lost on the way, so the simulator,
//! which hands them straight to the planner, shows it what a sidecar would.

use frappe_core::{Bootstrap, BranchId, BranchReport, FIRST_LEVEL, MemberId, Slot};

use crate::admin;

impl From<Bootstrap> for admin::Birth {
    fn from(Bootstrap { epoch, voters, leader, leader_incarnation, heir_of }: Bootstrap) -> Self {
        Self {
            epoch,
            voters: voters.iter().map(|id| id.0).collect(),
            leader: leader.0,
            leader_run: leader_incarnation,
            heir_of,
        }
    }
}

impl From<admin::Birth> for Bootstrap {
    fn from(
        admin::Birth { epoch, voters, leader, leader_run: leader_incarnation, heir_of }: admin::Birth,
    ) -> Self {
        Self {
            epoch,
            voters: voters.into_iter().map(MemberId).collect(),
            leader: MemberId(leader),
            leader_incarnation,
            heir_of,
        }
    }
}

impl From<BranchReport> for admin::Branch {
    fn from(branch: BranchReport) -> Self {
        Self {
            id: branch.id.0,
            parent: branch.parent.0,
            root: branch.root.0,
            generation: branch.generation,
            voters: branch.voters.iter().map(|id| id.0).collect(),
            retired: branch.retired.iter().map(|id| id.0).collect(),
            leader: branch.leader.unwrap_or(MemberId::NONE).0,
            quorum: branch.quorum,
            sealed: branch.sealed,
            round: branch.round,
            chosen: branch.chosen.0,
            level: branch.level,
            lagging: branch.lagging.iter().map(|id| id.0).collect(),
            stalled: branch.stalled,
            slowed_for: branch.slowed_for.unwrap_or(MemberId::NONE).0,
        }
    }
}

impl From<admin::Branch> for BranchReport {
    fn from(branch: admin::Branch) -> Self {
        Self {
            id: BranchId(branch.id),
            parent: BranchId(branch.parent),
            root: Slot(branch.root),
            generation: branch.generation,
            voters: branch.voters.into_iter().map(MemberId).collect(),
            retired: branch.retired.into_iter().map(MemberId).collect(),
            leader: (branch.leader != 0).then_some(MemberId(branch.leader)),
            quorum: branch.quorum,
            sealed: branch.sealed,
            round: branch.round,
            chosen: Slot(branch.chosen),
            level: branch.level.max(FIRST_LEVEL),
            lagging: branch.lagging.into_iter().map(MemberId).collect(),
            stalled: branch.stalled,
            slowed_for: (branch.slowed_for != 0).then_some(MemberId(branch.slowed_for)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use frappe_core::BranchId;

    #[test]
    fn a_branch_comes_back_the_same_with_or_without_a_leader() {
        for leader in [None, Some(MemberId(7))] {
            let branch = BranchReport {
                id: BranchId(1),
                voters: vec![MemberId(7)],
                leader,
                level: 2,
                slowed_for: leader,
                ..BranchReport::default()
            };
            assert_eq!(BranchReport::from(admin::Branch::from(branch.clone())), branch);
        }
    }
}
