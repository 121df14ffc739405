//! Tells when a member's speculative view is complete, without asking the old voters.
//!
//! This lets a speculative app start during an outage of the old voters. It only reads the replica.

use frappe_core::{BranchId, Replica, Slot};

/// The newest branch, while it is speculative, can order commands, and is joined to the trunk here.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct OrderingBranch {
    id: BranchId,
    chosen: Slot,
    log_end: Slot,
}

impl OrderingBranch {
    pub fn of(replica: &Replica) -> Option<Self> {
        let trunk = replica.state().trunk_state.branch.id;
        let newest = replica.newest_branch().id;
        if newest == trunk {
            return None;
        }
        let branches = replica.branches();
        let find = |id| branches.iter().find(|branch| branch.log.spec.id == id);
        // A member that lacks some of the history before the branch has a log that stops short of a RECON.
        let mut line = std::iter::successors(find(trunk), |parent| find(parent.log.seal()?.id));
        let branch = line.find(|branch| branch.log.spec.id == newest)?;
        let ordering = Self { id: newest, chosen: branch.chosen, log_end: branch.log.end() };
        (branch.speculative && branch.quorum).then_some(ordering)
    }
}

/// Watches the view on behalf of one subscriber.
#[derive(Clone, Default)]
pub struct ViewWatch {
    /// The branch as it was when it was first seen to order commands. The goal is fixed then, because
    /// the end of a busy log is always ahead of what is chosen.
    goal: Option<OrderingBranch>,
}

impl ViewWatch {
    /// Whether the view shows what the member holds of the branch. A member that has restarted still
    /// holds the entries, but must hear again from a leader that they are chosen.
    pub fn is_complete(&mut self, branch: OrderingBranch) -> bool {
        self.goal.take_if(|goal| goal.id != branch.id);
        let goal = self.goal.get_or_insert(branch);
        // A new leader may have cut the log short since.
        branch.chosen >= goal.log_end.min(branch.log_end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_goal_does_not_move_with_a_busy_log_but_does_with_the_branch() {
        let mut watch = ViewWatch::default();
        assert!(!watch.is_complete(OrderingBranch { id: BranchId(1), chosen: Slot(5), log_end: Slot(10) }));
        assert!(watch.is_complete(OrderingBranch { id: BranchId(1), chosen: Slot(10), log_end: Slot(15) }));
        assert!(!watch.is_complete(OrderingBranch { id: BranchId(2), chosen: Slot(16), log_end: Slot(20) }));
        assert!(watch.is_complete(OrderingBranch { id: BranchId(2), chosen: Slot(18), log_end: Slot(18) }));
    }
}
