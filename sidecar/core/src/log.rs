//! One member's acceptor state in one branch (rule 1).
//!
//! This file owns the entries of one log that are in memory. Only `durable.rs` and a checkpoint change them.

use std::collections::VecDeque;

use crate::{
    Ballot, BranchSpec, Entry, Slot,
    mutants::{Mutant, broken},
};

/// A gapless log. The part through `base` is chosen and has left the memory: it is on this member's
/// trunk, or in the branch's backlog.
#[derive(Clone, Debug, PartialEq)]
pub struct Log {
    pub spec: BranchSpec,
    /// The member takes part in no ballot below this one.
    pub promised: Ballot,
    /// The entries after `base` are a prefix of what this ballot's leader holds.
    pub accepted: Ballot,
    pub(crate) base: Slot,
    /// The ballot in which the entry at `base` was first proposed.
    pub(crate) base_ballot: Ballot,
    pub(crate) entries: VecDeque<Entry>,
    bytes: usize,
}

impl Log {
    /// The first leader adopts the empty log, so everyone begins as having accepted it.
    pub(crate) fn new(spec: BranchSpec) -> Self {
        Self {
            promised: spec.first_ballot,
            accepted: spec.first_ballot,
            base: spec.root,
            base_ballot: Ballot::default(),
            entries: VecDeque::new(),
            bytes: 0,
            spec,
        }
    }

    /// The last slot that has left the memory.
    pub fn base(&self) -> Slot {
        self.base
    }

    pub fn end(&self) -> Slot {
        self.base + self.entries.len() as u64
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Of two logs, a new leader must hold the one for which this is greater.
    pub(crate) fn rank(&self) -> (Ballot, Slot) {
        (self.accepted, self.end())
    }

    pub fn entry(&self, slot: Slot) -> Option<&Entry> {
        self.entries.get(usize::try_from(slot.offset_from(self.base + 1)?).ok()?)
    }

    /// The ballot in which the entry in this slot was first proposed, from the base on.
    pub fn ballot_at(&self, slot: Slot) -> Option<Ballot> {
        if slot == self.base { Some(self.base_ballot) } else { self.entry(slot).map(|entry| entry.ballot) }
    }

    /// Whether this log is the same through `slot` as one whose chosen entry there has this ballot.
    pub(crate) fn agrees_with_chosen(&self, slot: Slot, ballot: Ballot) -> bool {
        slot < self.base || self.ballot_at(slot) == Some(ballot)
    }

    /// Takes the first entry out of the memory. It must be chosen.
    pub(crate) fn pop_chosen(&mut self) -> Option<Entry> {
        let entry = self.entries.pop_front()?;
        self.bytes -= entry.size();
        self.base += 1;
        self.base_ballot = entry.ballot;
        Some(entry)
    }

    /// The RECON that seals this log (rule 3).
    pub fn seal(&self) -> Option<&BranchSpec> {
        self.entries.back()?.recon()
    }

    /// The last slot that may move to a backlog. A RECON stays in memory, where it shows that the log is sealed.
    pub(crate) fn last_spillable(&self) -> Slot {
        self.end() - u64::from(self.seal().is_some())
    }

    pub(crate) fn truncate(&mut self, keep: Slot) {
        while self.end() > keep
            && let Some(entry) = self.entries.pop_back()
        {
            self.bytes -= entry.size();
        }
    }

    pub(crate) fn push(&mut self, entry: Entry) {
        self.bytes += entry.size();
        self.entries.push_back(entry);
    }

    /// The log is now chosen through `slot`, whose entry was first proposed in `ballot`. A suffix that
    /// agrees with that stays, since this member's vote for it may be what made it chosen.
    pub(crate) fn rebase(&mut self, slot: Slot, ballot: Ballot) {
        if self.ballot_at(slot) != Some(ballot) {
            self.truncate(self.base);
        }
        while self.base < slot
            && let Some(entry) = self.entries.pop_front()
        {
            self.base += 1;
            self.bytes -= entry.size();
        }
        self.base = slot;
        self.base_ballot = ballot;
    }

    /// Does the same as [`Self::rebase`] for a slot that was learnt from another member, which may lie within
    /// this log's backlog.
    pub(crate) fn rebase_on_copy(&mut self, slot: Slot, ballot: Ballot) {
        if broken(Mutant::CopyDropsBacklog) && slot < self.base {
            self.rebase(slot, ballot);
        }
        if slot < self.base {
            return;
        }
        if broken(Mutant::CopyDropsSuffix) {
            self.truncate(self.base);
        }
        if broken(Mutant::CopyLowersPromise) {
            self.promised = self.accepted;
        }
        self.rebase(slot, ballot);
    }
}

#[cfg(test)]
mod tests {
    use crate::{
        Slot,
        samples::{ballot, log_of, no_op},
    };

    #[test]
    fn a_copy_keeps_a_suffix_that_agrees_with_it_and_drops_one_that_does_not() {
        let after_copy = |slot, round| {
            let mut log = log_of(&[1, 1, 1]);
            log.rebase_on_copy(slot, ballot(round));
            assert_eq!((log.base, log.promised), (slot, ballot(1)));
            log.bytes() / no_op(1).size()
        };
        assert_eq!([after_copy(Slot(1), 1), after_copy(Slot(1), 2), after_copy(Slot(9), 1)], [2, 0, 0]);
    }

    #[test]
    fn a_copy_from_before_the_base_changes_nothing() {
        let mut log = log_of(&[1, 1, 1]);
        log.rebase(Slot(2), ballot(1));
        let before = log.clone();
        log.rebase_on_copy(Slot(1), ballot(1));
        assert_eq!(log, before);
    }
}
