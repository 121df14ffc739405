//! Choosing the entries that follow the committed ones in a salvaged history.
//!
//! A member learns last that what it voted for was chosen, so an entry that was only accepted may have been
//! acknowledged. Of the logs that continue the trunk, the one that would have won an election is kept.
//! This file owns that choice, and reads no disk.

use std::collections::VecDeque;

use frappe_core::{Ballot, BranchId, Cursor, Entry, Log, Slot, TrunkState};

use super::{findings::may_follow, proof::Proof, remains::Remains};

/// The end of one member's log of a branch, as it was at some moment.
#[derive(Default)]
pub(super) struct Fragment {
    pub branch: BranchId,
    /// The ballot in which the log was accepted.
    pub accepted: Ballot,
    /// The slot before its entries, and the ballot of the entry there if that is known.
    pub after: Slot,
    pub after_ballot: Option<Ballot>,
    pub entries: VecDeque<Entry>,
    /// The member wrote nothing afterwards that could have replaced these entries.
    pub is_final: bool,
}

impl Fragment {
    pub fn after(branch: BranchId, after: Slot) -> Self {
        Self { branch, after, ..Self::default() }
    }

    pub fn of_log(log: &Log) -> Self {
        Self {
            accepted: log.accepted,
            after_ballot: log.ballot_at(log.base()),
            entries: log.base().following().map_while(|slot| log.entry(slot)).cloned().collect(),
            ..Self::after(log.spec.id, log.base())
        }
    }

    pub fn end(&self) -> Slot {
        self.after + self.entries.len() as u64
    }

    fn entry(&self, slot: Slot) -> Option<&Entry> {
        self.entries.get(slot.offset_from(self.after + 1)? as usize)
    }

    pub fn accept(&mut self, ballot: Ballot, keep: Slot, entries: Vec<Entry>) {
        if !(self.after..=self.end()).contains(&keep) {
            *self = Self::after(self.branch, keep);
        }
        self.accepted = ballot;
        self.entries.truncate((keep - self.after) as usize);
        self.entries.extend(entries);
    }

    /// The log was chosen through the slot. That proves its entries so far, and also those before the
    /// fragment that were first proposed in the same ballot as one of its own.
    pub fn choose_through(&mut self, slot: Slot, proof: &mut Proof) {
        while let Some(ballot) = self.entries.front().map(|entry| entry.ballot) {
            proof.note_line(self.branch, ballot, slot.min(self.after + 1));
            if self.after >= slot {
                break;
            }
            self.entries.pop_front();
            (self.after, self.after_ballot) = (self.after + 1, Some(ballot));
        }
    }

    /// Whether this log is known to hold the trunk's history, with or without anything after it.
    fn continues(&self, trunk: &TrunkState) -> bool {
        let ballot_at = |slot| match slot == self.after {
            true => self.after_ballot,
            false => self.entry(slot).map(|entry| entry.ballot),
        };
        let agrees = [trunk.slot, trunk.slot + 1].map(ballot_at).contains(&Some(trunk.ballot));
        self.branch == trunk.branch.id
            && (self.after..=self.end()).contains(&trunk.slot)
            && (agrees || trunk.slot == trunk.branch.root)
    }
}

pub(super) struct Tail {
    pub entries: Vec<Entry>,
    /// The trunk's state after them.
    pub end: TrunkState,
    /// The last command before the first RECON among them.
    pub accepted: Cursor,
    /// The timestamp of their last command, or 0 if they have none.
    pub time: u64,
    /// The volume that each came from.
    pub sources: Vec<usize>,
}

impl Tail {
    fn empty(trunk: TrunkState) -> Self {
        Self { entries: Vec::new(), accepted: trunk.cursor, end: trunk, time: 0, sources: Vec::new() }
    }
}

/// The tail is empty unless it reaches all that is known to be committed, `elsewhere` included. So a history
/// that lacks commits ends with a committed entry.
pub(super) fn choose(
    volumes: &[Remains],
    trunk: TrunkState,
    proof: &Proof,
    elsewhere: Cursor,
    speculative: bool,
) -> Tail {
    let mut tail = Tail::empty(trunk.clone());
    let mut has_passed_elsewhere = trunk.cursor.position >= elsewhere.position;
    while let Some((source, entry)) = next_accepted(volumes, &tail.end, proof) {
        let is_in_trunks_branch = tail.end.branch.id == trunk.branch.id;
        if !is_in_trunks_branch && !speculative {
            break;
        }
        if let Some(delivery) = tail.end.apply(entry).delivery {
            let last = delivery.last();
            has_passed_elsewhere |= last.line == elsewhere.line && last.position >= elsewhere.position;
            tail.time = delivery.time;
        }
        if is_in_trunks_branch {
            tail.accepted = tail.end.cursor;
        }
        tail.entries.push(entry.clone());
        tail.sources.push(source);
    }
    let reaches_proof = tail.end.slot >= proof.slot && tail.end.cursor.position >= proof.position;
    if reaches_proof && has_passed_elsewhere { tail } else { Tail::empty(trunk) }
}

/// The next entry of the best log, and the index of its volume.
fn next_accepted<'a>(
    volumes: &'a [Remains],
    trunk: &TrunkState,
    proof: &Proof,
) -> Option<(usize, &'a Entry)> {
    // Some entry is known to be committed in such a slot. One that may have been replaced must not stand for it.
    let is_decided = trunk.slot < proof.slot;
    let is_current = |log: &Fragment| log.is_final && !proof.is_superseded(log.branch, log.accepted);
    let all = volumes.iter().enumerate();
    let (source, best) = all
        .flat_map(|(source, volume)| volume.fragments.iter().map(move |log| (source, log)))
        .filter(|(_, log)| log.continues(trunk) && (!is_decided || is_current(log)))
        .min_by_key(|(_, log)| std::cmp::Reverse((log.accepted, log.end())))?;
    Some((source, best.entry(trunk.slot + 1).filter(|entry| may_follow(trunk, entry))?))
}

#[cfg(test)]
mod tests {
    use super::*;

    const BRANCH: BranchId = BranchId(7);

    fn ballot(round: u64) -> Ballot {
        Ballot { round, ..Ballot::default() }
    }

    #[test]
    fn a_commit_proves_the_earlier_entries_of_its_ballot_and_no_others() {
        let mut log = Fragment::after(BRANCH, Slot(5));
        let entries = [2, 2, 3].map(|round| Entry { ballot: ballot(round), ..Entry::default() });
        log.accept(ballot(3), Slot(5), entries.into());
        let mut proof = Proof::default();
        log.choose_through(Slot(5), &mut proof);
        let covers = |proof: &Proof, round, slot| proof.covers(BRANCH, ballot(round), Slot(slot));
        assert_eq!(
            [(2, 4), (2, 5), (2, 6), (1, 4)].map(|(r, s)| covers(&proof, r, s)),
            [true, true, false, false]
        );
        log.choose_through(Slot(7), &mut proof);
        assert_eq!([(2, 7), (2, 8), (3, 8)].map(|(r, s)| covers(&proof, r, s)), [true, false, false]);
        assert_eq!((log.after, log.after_ballot, log.end()), (Slot(7), Some(ballot(2)), Slot(8)));
    }
}
