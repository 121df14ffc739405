//! Finding the committed entries that can still be read from a damaged segment.
//!
//! Up to the first bad frame, a replay yields them. After it the replay's state is unknown, so they are
//! inferred from each run of whole frames alone. This file owns what is found, and only reads.

use std::collections::BTreeMap;

use bytes::Bytes;
use frappe_core::{
    BranchId, Change, Chosen, Durable, Entry, Record, Slot, TrunkState,
    mutants::{Mutant, broken},
};
use prost::Message;

use crate::{
    format,
    index::Shared,
    segment::{self, Head, Kind},
};

#[derive(Default)]
pub(super) struct Remnants {
    committed: BTreeMap<Slot, Entry>,
    /// What each branch's log held in a slot when the trunk passed that slot. Only the entry of the branch
    /// that the trunk was in is committed.
    passed: BTreeMap<(BranchId, Slot), Entry>,
}

/// What the records since the last bad frame show.
#[derive(Default)]
struct Run {
    /// The last slot of the trunk, once a record has named it.
    slot: Option<Slot>,
    accepted: BTreeMap<(BranchId, Slot), Entry>,
    /// The entries that were copied onto the trunk while its slot was unknown.
    unplaced: Vec<Entry>,
}

impl Remnants {
    /// `last_slot` is where the trunk stood when the segment was closed, if that is known.
    pub fn read(shared: &Shared, head: &Head, last_slot: Option<Slot>) -> Self {
        let mut remnants = Self::default();
        let Ok(file) = shared.disk.open(&segment::name(head.number)) else { return remnants };
        let content = Bytes::from(format::read_what_can_be_read(&*file, 0, file.size().unwrap_or(0)));
        let (mut replayed, mut run) = (None, Run::default());
        // The file's own head may be what is damaged, so it is passed over like a bad frame.
        let mut offset = 0;
        while offset < content.len() as u64 {
            let Some(frame) = head.frame_in(&content, offset) else {
                replayed = None;
                // The lost frame may have replaced any entry that was accepted before it.
                if !broken(Mutant::RemnantsSpanDamage) {
                    run = Run::default();
                }
                offset += 8;
                continue;
            };
            offset = frame.end;
            match frame.kind {
                Kind::Checkpoint => replayed = Durable::decode(frame.payload).ok(),
                Kind::Records => remnants.read_records(frame.payload, &mut replayed, &mut run),
                Kind::Closed => {
                    let slots = last_slot.into_iter().flat_map(|last| Slot(1).through(last).rev());
                    remnants.committed.extend(slots.zip(run.unplaced.into_iter().rev()));
                    break;
                }
            }
        }
        remnants
    }

    fn read_records(&mut self, mut records: Bytes, replayed: &mut Option<Durable>, run: &mut Run) {
        let mut chosen = Chosen::default();
        while !records.is_empty() {
            let Ok(record) = Record::decode_length_delimited(&mut records) else {
                (*replayed, *run) = (None, Run::default());
                break;
            };
            replayed.take_if(|state| state.apply(&record, &mut chosen).is_err());
            self.infer(record, run);
        }
        self.committed
            .extend(chosen.committed.into_iter().map(|committed| (committed.slot, committed.entry)));
    }

    fn infer(&mut self, record: Record, run: &mut Run) {
        match record.change {
            Some(Change::Accept(accept)) => {
                let dropped = (accept.branch, accept.keep + 1)..=(accept.branch, Slot::MAX);
                run.accepted.extract_if(dropped, |_, _| true).for_each(drop);
                run.accepted
                    .extend(accept.keep.following().map(|slot| (accept.branch, slot)).zip(accept.entries));
            }
            Some(Change::Advance(slot)) => {
                self.passed.extend(run.accepted.extract_if(.., |(_, accepted), _| *accepted <= Slot(slot)));
                run.slot = Some(Slot(slot));
                run.unplaced.clear();
            }
            Some(Change::Copy(copied)) => {
                // A copy may commit another entry than the one that was accepted in its slot.
                run.accepted.clear();
                for entry in copied.entries {
                    match &mut run.slot {
                        Some(slot) => {
                            *slot += 1;
                            self.committed.insert(*slot, entry);
                        }
                        None => run.unplaced.push(entry),
                    }
                }
            }
            _ => {}
        }
    }

    /// The entry that continues the trunk from this state, if it has survived.
    pub fn take_next(&mut self, trunk: &TrunkState) -> Option<Entry> {
        let slot = trunk.slot + 1;
        self.committed.remove(&slot).or_else(|| self.passed.remove(&(trunk.branch.id, slot)))
    }
}

#[cfg(test)]
mod tests {
    use frappe_core::{Accept, Ballot};

    use super::*;

    const BRANCH: BranchId = BranchId(7);

    /// Entries are told apart by their times.
    fn entries(times: &[u64]) -> Vec<Entry> {
        times.iter().map(|&time| Entry { time, ..Entry::default() }).collect()
    }

    fn accept(keep: u64, times: &[u64]) -> Record {
        let accept =
            Accept { branch: BRANCH, ballot: Ballot::default(), keep: Slot(keep), entries: entries(times) };
        Record { change: Some(Change::Accept(accept)) }
    }

    fn advance(slot: u64) -> Record {
        Record { change: Some(Change::Advance(slot)) }
    }

    /// Each entry that the records show to be committed, as its slot and its time.
    fn inferred(records: Vec<Record>) -> Vec<(u64, u64)> {
        let (mut remnants, mut run) = (Remnants::default(), Run::default());
        records.into_iter().for_each(|record| remnants.infer(record, &mut run));
        let passed = remnants.passed.into_iter().map(|((_, slot), entry)| (slot, entry));
        passed.chain(remnants.committed).map(|(slot, entry)| (slot.0, entry.time)).collect()
    }

    #[test]
    fn an_accepted_entry_counts_as_the_log_held_it_when_the_trunk_passed() {
        let records = vec![accept(4, &[50, 60, 70]), accept(5, &[61]), advance(6), accept(6, &[71])];
        assert_eq!(inferred(records), [(5, 50), (6, 61)]);
    }

    #[test]
    fn a_copy_overrules_what_was_accepted_and_has_a_slot_only_after_an_advance() {
        let copy = |times| Record::copy(entries(times));
        let records = vec![accept(4, &[50]), copy(&[51]), accept(5, &[60]), advance(6), copy(&[70, 80])];
        assert_eq!(inferred(records), [(6, 60), (7, 70), (8, 80)]);
    }
}
