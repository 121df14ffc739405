//! Tells when a member's speculative view is whole, without asking the old voters.

use frappe_core::{BranchId, Replica, Slot};

/// Watches one member's view on behalf of one subscriber.
#[derive(Default)]
pub struct ViewWatch {
    goal: Option<Goal>,
}

/// Where the member's log of the newest branch ended when that branch was first seen with a leader.
/// The goal is fixed then, because the end of a busy log is always ahead of what is chosen.
#[derive(Clone, Copy)]
struct Goal {
    branch: BranchId,
    slot: Slot,
}

impl ViewWatch {
    /// Whether the view runs from the trunk into a speculative branch that can order commands, and
    /// shows what the member holds of that branch. A member that has restarted still holds the
    /// entries, but must hear again from a leader that they are chosen.
    pub fn is_whole(&mut self, replica: &Replica) -> bool {
        let newest = replica.newest_branch().id;
        let branches = replica.branches();
        let find = |id| branches.iter().find(|branch| branch.log.spec.id == id);
        // A member that lacks some of the history before the branch has a log that stops short of a RECON.
        let trunk = find(replica.state().ledger.branch.id);
        let mut line = std::iter::successors(trunk, |parent| find(parent.log.seal()?.id));
        let ordering = line.find(|branch| branch.log.spec.id == newest);
        let Some(branch) = ordering.filter(|branch| branch.speculative && branch.quorum) else {
            return false;
        };
        self.goal.take_if(|goal| goal.branch != newest);
        let goal = self.goal.get_or_insert(Goal { branch: newest, slot: branch.log.end() });
        // A new leader may have cut the log short since.
        branch.chosen >= goal.slot.min(branch.log.end())
    }
}
