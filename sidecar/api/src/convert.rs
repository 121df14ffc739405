//! The core's types in the admin calls, both ways. Nothing is lost on the way, so the simulator,
//! which hands them straight to the planner, shows it what a sidecar would.

use frappe_core::{Bootstrap, BranchReport, FIRST_LEVEL};

use crate::admin;

impl From<Bootstrap> for admin::Birth {
    fn from(Bootstrap { epoch, voters, leader, leader_incarnation, heir_of }: Bootstrap) -> Self {
        Self { epoch, voters, leader, leader_run: leader_incarnation, heir_of }
    }
}

impl From<admin::Birth> for Bootstrap {
    fn from(
        admin::Birth { epoch, voters, leader, leader_run: leader_incarnation, heir_of }: admin::Birth,
    ) -> Self {
        Self { epoch, voters, leader, leader_incarnation, heir_of }
    }
}

impl From<BranchReport> for admin::Branch {
    fn from(branch: BranchReport) -> Self {
        Self {
            id: branch.id,
            parent: branch.parent,
            root: branch.root,
            generation: branch.generation,
            voters: branch.voters,
            retired: branch.retired,
            leader: branch.leader.unwrap_or(0),
            quorum: branch.quorum,
            sealed: branch.sealed,
            round: branch.round,
            chosen: branch.chosen,
            level: branch.level,
            lagging: branch.lagging,
            stalled: branch.stalled,
            slowed_for: branch.slowed_for.unwrap_or(0),
        }
    }
}

impl From<admin::Branch> for BranchReport {
    fn from(branch: admin::Branch) -> Self {
        Self {
            id: branch.id,
            parent: branch.parent,
            root: branch.root,
            generation: branch.generation,
            voters: branch.voters,
            retired: branch.retired,
            leader: (branch.leader != 0).then_some(branch.leader),
            quorum: branch.quorum,
            sealed: branch.sealed,
            round: branch.round,
            chosen: branch.chosen,
            level: branch.level.max(FIRST_LEVEL),
            lagging: branch.lagging,
            stalled: branch.stalled,
            slowed_for: (branch.slowed_for != 0).then_some(branch.slowed_for),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_branch_comes_back_the_same_with_or_without_a_leader() {
        for leader in [None, Some(7)] {
            let branch = BranchReport {
                id: 1,
                voters: vec![7],
                leader,
                level: 2,
                slowed_for: leader,
                ..BranchReport::default()
            };
            assert_eq!(BranchReport::from(admin::Branch::from(branch.clone())), branch);
        }
    }
}
