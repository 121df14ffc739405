//! Growing the trunk: from this member's own logs, from copies, and from snapshots (rule 7).

use super::{Replica, branches::Role};
use crate::{
    Ballot, BranchId, Change, Committed, Entry, Ledger, Output, Slot,
    durable::Copied,
    mutants::{Mutant, broken},
};

impl Replica {
    pub(super) fn advance_trunk(&mut self) -> bool {
        if self.durable.trunk_has_backlog() {
            return false;
        }
        let before = self.durable.ledger.slot;
        let id = self.durable.ledger.branch.id;
        let mut chosen = self.branches[&id].chosen;
        if broken(Mutant::ReconValidWhenChildChooses)
            && let Some(child) = self.durable.trunk_log().seal()
            && self.branches.get(&child.id).is_some_and(|branch| branch.chosen > child.root)
        {
            chosen = child.root;
        }
        if chosen > before {
            self.record(Change::Advance(chosen));
        }
        chosen > before
    }

    pub(super) fn on_committed(&mut self, committed: Committed) {
        let Committed { slot, branch, entry, applied } = committed;
        self.validate_speculation(branch, slot, entry.ballot);
        self.outputs.extend(applied.delivery.map(Output::Committed));
        if let Some(batch) = entry.batch() {
            self.answer(batch, applied.verdicts, false);
        }
        if let Some(child) = entry.recon() {
            self.counts.note_turn(child.id);
            self.reader.note_finished(branch);
            self.note_retirement(child.retired.contains(&self.me));
        }
        self.tails.trunk.push(slot, entry, self.config.recent_bytes);
    }

    pub(super) fn note_retirement(&mut self, listed: bool) {
        if listed && !self.durable.retired {
            self.record(Change::Retired(()));
        }
    }

    /// Appends chosen entries from another member. They begin at the trunk's next slot.
    pub(super) fn copy(&mut self, entries: Vec<Entry>) {
        let mut id = self.durable.ledger.branch.id;
        for (entry, slot) in entries.iter().zip(self.durable.ledger.slot + 1..) {
            self.step_down_unless_held(id, slot, entry.ballot);
            id = entry.recon().map_or(id, |child| child.id);
        }
        self.record(Change::Copy(Copied { entries }));
        self.ask_leader_again();
    }

    pub(super) fn install(&mut self, ledger: Ledger) {
        if ledger.slot <= self.durable.ledger.slot {
            return;
        }
        self.step_down_unless_held(ledger.branch.id, ledger.slot, ledger.ballot);
        self.drop_speculation();
        self.outputs.push(Output::Reset(ledger.cursor));
        let listed = ledger.branch.retired.contains(&self.me);
        self.durable.install(ledger);
        self.counts.note_snapshot(&self.durable);
        self.journal.checkpoint(&self.durable, false, self.now);
        self.note_retirement(listed);
        self.match_branches_to_logs();
        self.answer_from_snapshot();
        self.ask_leader_again();
    }

    /// Rule 1. A leader that went on after copying a rival's entry would tell its followers that
    /// their entry in that slot is chosen.
    pub(super) fn step_down_unless_held(&mut self, id: BranchId, slot: Slot, ballot: Ballot) {
        let leading = self.branches.get(&id).is_some_and(|branch| branch.leader().is_some());
        if leading
            && !self.durable.logs[&id].agrees_with_chosen(slot, ballot)
            && !broken(Mutant::StaleLeaderStays)
        {
            self.step_down(id);
        }
    }

    /// Chosen entries were copied, so a leader that had to pause this member may be able to go on.
    pub(super) fn ask_leader_again(&mut self) {
        for (id, branch) in &mut self.branches {
            if let Role::Follower(Some(following)) = &mut branch.role {
                following.ack_due |= following.gap;
            }
            branch.chosen = branch.chosen.max(self.durable.logs[id].base);
        }
    }
}
