//! The speculative view: one line of history past the trunk, read through a copy of the ledger.
//!
//! The line follows the favourite child of each branch. It takes a parent's log through the RECON,
//! as its initiator proposed it, and of the last branch only what is chosen.

use std::collections::VecDeque;

use super::Replica;
use crate::{
    Ballot, BranchId, Ledger, Output, Slot,
    mutants::{Mutant, broken},
};

#[derive(Default)]
pub(super) struct Speculation {
    wanted: bool,
    /// The ledger at the end of `shown`.
    overlay: Option<Ledger>,
    shown: VecDeque<(BranchId, Slot, Ballot)>,
}

/// The part of the line that lies in one branch's log.
struct Stretch {
    branch: BranchId,
    end: Slot,
    /// The branch for whose sake these entries are shown.
    cause: BranchId,
}

impl Replica {
    /// The view costs a second reading of each entry, so it is kept only while someone looks.
    pub fn want_speculation(&mut self, wanted: bool) {
        self.speculation.wanted = wanted;
    }

    fn line(&self) -> Vec<Stretch> {
        let mut line = Vec::new();
        let mut branch = self.durable.ledger.branch.id;
        // The view is bounded by the memory, so it ends where a backlog begins.
        while self.durable.backlogs().all(|extent| extent.branch != branch) {
            let seal = self.durable.logs[&branch].seal();
            let Some(child) =
                self.favourite_child(branch).filter(|child| seal.is_some_and(|seal| seal.id == child.id))
            else {
                line.push(Stretch { branch, end: self.branches[&branch].chosen, cause: branch });
                break;
            };
            line.push(Stretch { branch, end: child.root, cause: child.id });
            branch = child.id;
        }
        line
    }

    pub(super) fn speculate(&mut self) {
        if !self.speculation.wanted || self.branches.len() == 1 {
            return self.drop_speculation();
        }
        let line = self.line();
        if let Some(&(branch, slot, ballot)) = self.speculation.shown.back() {
            let on_line = line.iter().any(|stretch| stretch.branch == branch && slot <= stretch.end);
            if !on_line || self.durable.logs[&branch].ballot_at(slot) != Some(ballot) {
                self.drop_speculation();
            }
        }
        for Stretch { branch, end, cause } in line {
            let shown = self.speculation.shown.back().map_or(self.durable.ledger.slot, |&(_, slot, _)| slot);
            for slot in shown + 1..=end {
                let entry =
                    self.durable.logs[&branch].entry(slot).expect("the line lies within the logs").clone();
                let overlay = self.speculation.overlay.get_or_insert_with(|| self.durable.ledger.clone());
                let applied = overlay.apply(&entry);
                self.speculation.shown.push_back((branch, slot, entry.ballot));
                self.outputs
                    .extend(applied.delivery.map(|delivery| Output::Speculated { branch: cause, delivery }));
                if let Some(batch) = entry.batch() {
                    self.answer(batch, applied.verdicts, true);
                }
            }
        }
    }

    /// The trunk has taken this entry. The view stands only if it began with the same.
    pub(super) fn validate_speculation(&mut self, branch: BranchId, slot: Slot, ballot: Ballot) {
        let speculation = &mut self.speculation;
        let same =
            |first: &mut _| *first == (branch, slot, ballot) || broken(Mutant::SpeculationAlwaysValidated);
        if speculation.shown.pop_front_if(same).is_none() {
            self.drop_speculation();
        } else if speculation.shown.is_empty() {
            speculation.overlay = None;
        }
    }

    pub(super) fn drop_speculation(&mut self) {
        if self.speculation.overlay.take().is_some() {
            self.speculation.shown.clear();
            self.outputs.push(Output::Invalidated);
        }
    }
}
