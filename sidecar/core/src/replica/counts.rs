//! How often things have happened to a replica since it started. Nothing is decided by these counts.
//!
//! A branch is counted once when this member learns of it, and once more when this member's trunk
//! shows its fate. A snapshot does not show the fate of the branches that it jumps over.
//!
//! `branches.rs` holds the counts and updates them. This file only reads the durable state.

use std::collections::BTreeSet;

use crate::{BranchId, Durable};

#[derive(Clone, Debug, Default)]
pub struct Counts {
    /// How many ballots this member has stood for election in.
    pub elections: u64,
    pub branches_opened: u64,
    pub branches_validated: u64,
    pub branches_invalidated: u64,
    /// How many sessions this member's trunk has dropped to make room for new ones.
    pub sessions_evicted: u64,
    /// The branches that were counted as opened, and whose fate is not known yet.
    undecided: BTreeSet<BranchId>,
}

impl Counts {
    /// The trunk has turned into this branch, which may be the first news of it.
    pub(super) fn note_turn(&mut self, branch: BranchId) {
        self.branches_opened += u64::from(!self.undecided.remove(&branch));
        self.branches_validated += 1;
    }

    pub(super) fn note_branches(&mut self, state: &Durable) {
        let dead = self.undecided.extract_if(.., |id| !state.logs.contains_key(id));
        self.branches_invalidated += dead.count() as u64;
        for &id in state.logs.keys().filter(|&&id| id != state.trunk_state.branch.id) {
            self.branches_opened += u64::from(self.undecided.insert(id));
        }
    }

    pub(super) fn note_snapshot(&mut self, state: &Durable) {
        self.branches_validated += u64::from(self.undecided.remove(&state.trunk_state.branch.id));
        self.undecided.retain(|id| state.logs.contains_key(id));
    }
}
