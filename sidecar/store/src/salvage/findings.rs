//! All that can still be read from one segment.
//!
//! Up to the first bad frame, a replay says what is committed. After it the state is unknown, so each *run*
//! of whole frames is read by itself: the lost frame may have replaced any entry that was accepted before it.
//! Unlike a repair, this keeps the entries whose fate the segment does not show, since another volume may.
//!
//! This file owns what is found, and only reads.

use std::{collections::BTreeMap, ops::RangeInclusive};

use bytes::Bytes;
use frappe_core::{
    Accept, Ballot, Bootstrap, BranchId, Change, Chosen, Durable, Entry, Record, Slot, TrunkState,
};
use prost::Message;

use super::{proof::Proof, tail::Fragment};
use crate::{
    Result, format,
    segment::{Kind, Segment},
};

/// No segment is nearly as large, so the rest of such a file is not worth the memory.
const MAX_BYTES: u64 = 1 << 30;

#[derive(Default)]
pub(super) struct Findings {
    pub bootstrap: Option<Bootstrap>,
    /// The entries that this segment alone shows to be committed.
    committed: BTreeMap<Slot, Entry>,
    /// Every entry that was ever accepted, with the ballot in which it was first proposed.
    accepted: BTreeMap<(BranchId, Slot, Ballot), Entry>,
    pub proof: Proof,
    /// What the logs held at the end of each run.
    pub fragments: Vec<Fragment>,
    /// Where the first bad frame begins.
    pub damaged_at: Option<u64>,
}

#[derive(Default)]
struct Run {
    /// The member's state, if the run began with the checkpoint. The other fields are for any other run.
    state: Option<Durable>,
    logs: BTreeMap<BranchId, Fragment>,
    /// The last slot of the trunk, once a record has shown it.
    slot: Option<Slot>,
    /// The entries that were copied onto the trunk while its slot was unknown.
    unplaced: Vec<Entry>,
}

impl Findings {
    /// `last_slot` is where the trunk stood when the segment was closed, if that is known.
    pub fn read(segment: &Segment, last_slot: Option<Slot>) -> Result<Self> {
        let size = segment.file.size()?.min(MAX_BYTES);
        let content = Bytes::from(format::read(&*segment.file, &segment.name, 0, size)?);
        let used = content.iter().rposition(|&byte| byte != 0).map_or(0, |last| last as u64 + 1);
        let (mut findings, mut run) = (Self::default(), Run::default());
        findings.proof.note_slot(segment.head.slot);
        findings.proof.note_position(segment.head.position);
        let mut offset = segment.first_frame;
        while offset < used {
            let frame = segment.head.frame_in(&content, offset);
            let next = frame.as_ref().map_or(offset + 8, |frame| frame.end);
            let read = match frame {
                Some(frame) if frame.kind == Kind::Closed => {
                    last_slot.into_iter().for_each(|slot| findings.place(&mut run, slot));
                    findings.end_run(run, false);
                    return Ok(findings);
                }
                Some(frame) if frame.kind == Kind::Checkpoint => {
                    findings.read_checkpoint(frame.payload, &mut run)
                }
                Some(frame) => findings.read_records(frame.payload, &mut run),
                None => None,
            };
            if read.is_none() {
                findings.damaged_at.get_or_insert(offset);
                findings.end_run(std::mem::take(&mut run), false);
            }
            offset = next;
        }
        findings.end_run(run, true);
        Ok(findings)
    }

    /// Returns `None` if it makes no sense, and so does [`Self::read_records`].
    fn read_checkpoint(&mut self, payload: Bytes, run: &mut Run) -> Option<()> {
        let state = Durable::decode(payload).ok()?;
        self.bootstrap = Some(state.bootstrap.clone());
        self.proof.note_state(&state);
        for fragment in state.logs.values().map(Fragment::of_log) {
            self.note_accepted(fragment.branch, fragment.after, fragment.entries.iter());
        }
        run.state = Some(state);
        Some(())
    }

    fn read_records(&mut self, mut records: Bytes, run: &mut Run) -> Option<()> {
        while !records.is_empty() {
            let record = Record::decode_length_delimited(&mut records).ok()?;
            if let Some(Change::Accept(accept)) = &record.change {
                self.note_accepted(accept.branch, accept.keep, accept.entries.iter());
                self.proof.note_ballot(accept.branch, accept.ballot);
            }
            match run.state.take() {
                Some(state) => run.state = Some(self.replay(&record, state)?),
                None => self.infer(record.change?, run),
            }
        }
        Some(())
    }

    fn note_accepted<'a>(&mut self, branch: BranchId, after: Slot, entries: impl Iterator<Item = &'a Entry>) {
        let keyed = |(slot, entry): (Slot, &Entry)| ((branch, slot, entry.ballot), entry.clone());
        self.accepted.extend(after.following().zip(entries).map(keyed));
    }

    fn replay(&mut self, record: &Record, mut state: Durable) -> Option<Durable> {
        let mut chosen = Chosen::default();
        state.apply(record, &mut chosen).ok()?;
        for committed in chosen.committed {
            self.proof.note_line(committed.branch, committed.entry.ballot, committed.slot);
            self.committed.insert(committed.slot, committed.entry);
        }
        self.committed.extend(chosen.backlogged);
        Some(state)
    }

    fn infer(&mut self, change: Change, run: &mut Run) {
        match change {
            Change::Accept(Accept { branch, ballot, keep, entries }) => {
                let log = run.logs.entry(branch).or_insert_with(|| Fragment::after(branch, keep));
                log.accept(ballot, keep, entries);
            }
            Change::Advance(slot) => {
                // The record does not name the trunk's branch. But a branch that is yet to come has no entry
                // so early, and nobody asks what is committed in a dead one.
                run.logs.values_mut().for_each(|log| log.choose_through(Slot(slot), &mut self.proof));
                self.proof.note_slot(Slot(slot));
                run.slot = Some(Slot(slot));
                run.unplaced.clear();
            }
            Change::Spill(spill) => {
                if let Some(log) = run.logs.get_mut(&spill.branch) {
                    log.choose_through(spill.through, &mut self.proof);
                }
                self.proof.note_slot(spill.through);
            }
            // Either may commit another entry than the one that was accepted in its slot.
            Change::Backfill(_) => self.fragments.extend(std::mem::take(&mut run.logs).into_values()),
            Change::Copy(copied) => {
                self.fragments.extend(std::mem::take(&mut run.logs).into_values());
                for entry in copied.entries {
                    // A RECON names its own slot.
                    let slot = entry.recon().map(|child| child.root).or(run.slot.map(|slot| slot + 1));
                    run.unplaced.push(entry);
                    slot.into_iter().for_each(|slot| self.place(run, slot));
                }
            }
            _ => {}
        }
    }

    /// The trunk is at this slot, so the entries that were last copied onto it lead up to there.
    fn place(&mut self, run: &mut Run, last: Slot) {
        self.committed.extend(Slot(1).through(last).rev().zip(run.unplaced.drain(..).rev()));
        self.proof.note_slot(last);
        run.slot = Some(last);
    }

    fn end_run(&mut self, run: Run, is_final: bool) {
        let mut fragments: Vec<_> = run.logs.into_values().collect();
        if let Some(state) = run.state {
            self.proof.note_state(&state);
            fragments.extend(state.logs.values().map(Fragment::of_log));
        }
        self.fragments.extend(fragments.into_iter().map(|fragment| Fragment { is_final, ..fragment }));
    }

    /// The first and the last slot of its entries, if it has any.
    pub fn slots(&self) -> Option<RangeInclusive<Slot>> {
        let slots = || self.committed.keys().chain(self.accepted.keys().map(|(_, slot, _)| slot)).copied();
        Some(slots().min()?..=slots().max()?)
    }

    /// The committed entry that continues the trunk from this state, if it is here.
    pub fn next_committed(&self, trunk: &TrunkState, proof: &Proof) -> Option<&Entry> {
        let (branch, slot) = (trunk.branch.id, trunk.slot + 1);
        let accepted =
            self.accepted.range((branch, slot, Ballot::default())..(branch, slot + 1, Ballot::default()));
        let proved =
            accepted.map(|(_, entry)| entry).filter(|entry| proof.covers(branch, entry.ballot, slot));
        self.committed.get(&slot).into_iter().chain(proved).find(|entry| may_follow(trunk, entry))
    }
}

/// Whether a correct member could have written the entry there. Checksums do not show that.
pub(super) fn may_follow(trunk: &TrunkState, entry: &Entry) -> bool {
    let fits =
        entry.recon().is_none_or(|child| child.parent == trunk.branch.id && child.root == trunk.slot + 1);
    entry.body.is_some() && fits
}
