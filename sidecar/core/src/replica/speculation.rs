//! The speculative view: one line of history past the trunk, read through a copy of the trunk state.
//!
//! The line follows the favourite child of each branch. It takes each parent's log through the RECON, as
//! that RECON's leader proposed it. Of the last branch it takes only what is chosen. The view halts before an
//! entry that changes the annotations, since those are read from the trunk alone.
//!
//! This file owns what the app has been shown. It reads the branches, puts the view's changes into the
//! outbox, and gives the proposer its speculative answers.

use std::collections::VecDeque;

use super::{
    branches::{Branch, Branches},
    proposer::Proposer,
};
use crate::{
    Ballot, BranchId, Committed, Log, Output, Slot, TrunkState,
    mutants::{Mutant, broken},
    output::Outbox,
};

#[derive(Default)]
pub(super) struct Speculation {
    wanted: bool,
    /// The trunk state as it would be after the last entry that was shown.
    overlay: Option<TrunkState>,
    shown: VecDeque<Shown>,
    /// The entry before which the view has halted. The overlay has read it.
    halted_at: Option<Shown>,
}

/// Identifies an entry in the view.
#[derive(Clone, Copy, PartialEq)]
struct Shown {
    branch: BranchId,
    slot: Slot,
    ballot: Ballot,
}

/// The part of the line that lies in one branch's log.
struct Stretch<'a> {
    log: &'a Log,
    end: Slot,
    /// The branch for whose sake these entries are shown.
    cause: BranchId,
}

impl Stretch<'_> {
    fn contains(&self, shown: &Shown) -> bool {
        self.log.spec.id == shown.branch
            && shown.slot <= self.end
            && self.log.ballot_at(shown.slot) == Some(shown.ballot)
    }
}

fn line(branches: &Branches) -> Vec<Stretch<'_>> {
    let logs = branches.logs();
    let mut line = Vec::new();
    let mut branch = branches.trunk();
    // The view is held in memory, so it ends where a backlog begins.
    while logs.durable().backlogs().all(|extent| extent.branch != branch.log.spec.id) {
        let Branch { log, state } = branch;
        let is_sealed_by = |child: &&Log| log.seal().is_some_and(|seal| seal.id == child.spec.id);
        let Some(child) = logs.favourite_child(&log.spec).filter(is_sealed_by) else {
            line.push(Stretch { log, end: state.chosen, cause: log.spec.id });
            break;
        };
        line.push(Stretch { log, end: child.spec.root, cause: child.spec.id });
        branch = branches.of(child);
    }
    line
}

impl Speculation {
    pub fn set_wanted(&mut self, wanted: bool) {
        self.wanted = wanted;
    }

    /// Shows what the line has gained. If the line has left what was shown, the view begins anew.
    pub fn update(&mut self, branches: &Branches, proposer: &mut Proposer, outbox: &mut Outbox) {
        if !self.wanted || branches.count() == 1 {
            return self.invalidate(outbox);
        }
        let trunk = branches.logs().trunk();
        let line = line(branches);
        let last_read = self.halted_at.as_ref().or(self.shown.back());
        if last_read.is_some_and(|last| !line.iter().any(|stretch| stretch.contains(last))) {
            self.invalidate(outbox);
        }
        if self.halted_at.is_some() {
            return;
        }
        for Stretch { log, end, cause } in line {
            let last_shown = self.shown.back().map_or(trunk.slot, |last| last.slot);
            for slot in (last_shown + 1).through(end) {
                let entry = log.entry(slot).expect("the line lies within the logs");
                let applied = self.overlay.get_or_insert_with(|| trunk.clone()).apply(entry);
                let shown = Shown { branch: log.spec.id, slot, ballot: entry.ballot };
                if applied.annotates && !broken(Mutant::SpeculationPassesANote) {
                    self.halted_at = Some(shown);
                    return;
                }
                self.shown.push_back(shown);
                if let Some(delivery) = applied.delivery {
                    outbox.emit(Output::Speculated { branch: cause, delivery });
                }
                if let Some(batch) = entry.batch() {
                    proposer.answer(batch, applied.verdicts, true, outbox);
                }
            }
        }
    }

    /// The trunk has taken an entry. The view stands only if it began with the same entry.
    pub fn validate(&mut self, committed: &Committed, outbox: &mut Outbox) {
        let mut taken =
            Shown { branch: committed.branch, slot: committed.slot, ballot: committed.entry.ballot };
        if broken(Mutant::SpeculationAlwaysValidated) {
            taken = self.shown.front().copied().unwrap_or(taken);
        }
        if self.shown.pop_front_if(|first| *first == taken).is_none() {
            self.invalidate(outbox);
        } else if self.shown.is_empty() {
            (self.overlay, self.halted_at) = (None, None);
        }
    }

    /// Empties the view, and tells the app if it was shown anything.
    pub fn invalidate(&mut self, outbox: &mut Outbox) {
        if self.overlay.take().is_some() {
            self.shown.clear();
            self.halted_at = None;
            outbox.emit(Output::Invalidated);
        }
    }
}
