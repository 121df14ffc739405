//! What the readable parts of some volumes show to be committed, whether or not its entries can be read.
//!
//! The entries that one leader first proposed in one ballot of a branch are a single sequence. So if one of
//! them is committed, then so are all that have the same branch and ballot and an earlier slot. That lets one
//! volume's record of a commit vouch for another volume's copy of an entry. This file holds no entry.

use std::collections::BTreeMap;

use frappe_core::{
    Ballot, BranchId, BranchSpec, Durable, Position, Slot, TrunkState,
    mutants::{Mutant, broken},
};

#[derive(Default)]
pub(super) struct Proof {
    /// The last slot through which the entries that were first proposed in each ballot are committed.
    lines: BTreeMap<(BranchId, Ballot), Slot>,
    /// The highest ballot in which anything is known to have been accepted in each branch.
    ballots: BTreeMap<BranchId, Ballot>,
    /// The last slot, and the last position, that are known to be committed.
    pub slot: Slot,
    pub position: Position,
}

impl Proof {
    pub fn note_slot(&mut self, slot: Slot) {
        self.slot = self.slot.max(slot);
    }

    pub fn note_position(&mut self, position: Position) {
        self.position = self.position.max(position);
    }

    pub fn note_ballot(&mut self, branch: BranchId, ballot: Ballot) {
        let highest = self.ballots.entry(branch).or_default();
        *highest = ballot.max(*highest);
    }

    pub fn note_line(&mut self, branch: BranchId, ballot: Ballot, through: Slot) {
        let last = self.lines.entry((branch, ballot)).or_default();
        *last = through.max(*last);
        self.note_ballot(branch, ballot);
        self.note_slot(through);
    }

    /// The branch is valid, so its RECON is committed.
    fn note_valid(&mut self, branch: &BranchSpec) {
        if branch.generation > 0 {
            self.note_line(branch.parent, branch.proposed_in, branch.root);
        }
    }

    pub fn note_trunk(&mut self, trunk: &TrunkState) {
        self.note_valid(&trunk.branch);
        self.note_line(trunk.branch.id, trunk.ballot, trunk.slot);
        self.note_position(trunk.cursor.position);
    }

    pub fn note_state(&mut self, state: &Durable) {
        self.note_trunk(&state.trunk_state);
        for backlog in state.backlogs() {
            self.note_valid(&state.logs[&backlog.branch].spec);
            self.note_slot(backlog.through);
        }
        state.logs.values().for_each(|log| self.note_ballot(log.spec.id, log.accepted));
    }

    pub fn merge(&mut self, other: &Self) {
        other.lines.iter().for_each(|(&(branch, ballot), &slot)| self.note_line(branch, ballot, slot));
        other.ballots.iter().for_each(|(&branch, &ballot)| self.note_ballot(branch, ballot));
        self.note_slot(other.slot);
        self.note_position(other.position);
    }

    /// Whether the entry that was first proposed in this ballot for this slot is committed. The trunk must be
    /// in the branch there.
    pub fn covers(&self, branch: BranchId, ballot: Ballot, slot: Slot) -> bool {
        if broken(Mutant::ReplacedEntrySalvaged) {
            return slot <= self.slot;
        }
        self.lines.get(&(branch, ballot)).is_some_and(|&last| slot <= last)
    }

    /// Whether a later leader is known, which may have replaced what was accepted in this ballot.
    pub fn is_superseded(&self, branch: BranchId, ballot: Ballot) -> bool {
        self.ballots.get(&branch).is_some_and(|&highest| highest > ballot)
    }
}
