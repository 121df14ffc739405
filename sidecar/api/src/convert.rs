//! The core's types in the admin calls, both ways. Nothing is lost on the way, so the simulator,
//! which hands them straight to the planner, shows it what a sidecar would.

use frappe_core::{Birth, BranchReport};

use crate::admin;

impl From<Birth> for admin::Birth {
    fn from(Birth { epoch, voters, leader, leader_run, heir_of }: Birth) -> Self {
        Self { epoch, voters, leader, leader_run, heir_of }
    }
}

impl From<admin::Birth> for Birth {
    fn from(admin::Birth { epoch, voters, leader, leader_run, heir_of }: admin::Birth) -> Self {
        Self { epoch, voters, leader, leader_run, heir_of }
    }
}

impl From<BranchReport> for admin::Branch {
    fn from(branch: BranchReport) -> Self {
        let BranchReport {
            id,
            parent,
            root,
            generation,
            voters,
            retired,
            leader,
            quorum,
            sealed,
            round,
            chosen,
        } = branch;
        let leader = leader.unwrap_or(0);
        Self { id, parent, root, generation, voters, retired, leader, quorum, sealed, round, chosen }
    }
}

impl From<admin::Branch> for BranchReport {
    fn from(branch: admin::Branch) -> Self {
        let admin::Branch {
            id,
            parent,
            root,
            generation,
            voters,
            retired,
            leader,
            quorum,
            sealed,
            round,
            chosen,
        } = branch;
        let leader = (leader != 0).then_some(leader);
        Self { id, parent, root, generation, voters, retired, leader, quorum, sealed, round, chosen }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_branch_comes_back_the_same_with_or_without_a_leader() {
        for leader in [None, Some(7)] {
            let branch = BranchReport { id: 1, voters: vec![7], leader, ..BranchReport::default() };
            assert_eq!(BranchReport::from(admin::Branch::from(branch.clone())), branch);
        }
    }
}
