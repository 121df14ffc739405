//! Writing a closed segment anew: a checkpoint of the trunk alone, and a copy of each committed entry.
//!
//! This file owns one such draft, and puts it in the damaged file's place.

use std::sync::Arc;

use frappe_core::{
    Chosen, Durable, Entry, Record, Slot, TrunkState,
    mutants::{Mutant, broken},
};
use prost::Message;

use super::remnants::Remnants;
use crate::{
    Error, HistoryStore, Replay, Result, Snapshot,
    format::{self, DRAFT},
    index::{ListedSegment, Shared},
    replay::SegmentReader,
    scrub::as_damage,
    segment::{self, HEADER_BYTES, Head, Kind, Segment},
};

/// Dropping it removes the draft.
pub(super) struct Rebuild {
    shared: Arc<Shared>,
    draft: Segment,
    /// Where the next frame goes.
    end: u64,
    /// What a replay of the draft would arrive at.
    state: Durable,
    /// The head of the next segment, which begins where this one must end.
    next: Head,
    remnants: Remnants,
}

impl Rebuild {
    /// Returns `None` if no sound file says what the trunk's state was at the start of the segment.
    pub fn begin(
        store: &HistoryStore,
        old: &Head,
        next: &ListedSegment,
        snapshot: Option<&Snapshot>,
    ) -> Result<Option<Self>> {
        let shared = store.shared.clone();
        let Some(trunk_state) = starting_point(store, old, snapshot)? else { return Ok(None) };
        let head = Head {
            slot: trunk_state.slot,
            position: trunk_state.cursor.position,
            follows: old.follows && trunk_state.slot == old.slot,
            backlogs: Vec::new(),
            ..old.clone()
        };
        let name = format!("{}{DRAFT}", segment::name(head.number));
        let head_bytes = format::encode_head(segment::MAGIC, &head).len() as u64;
        // The head of a damaged successor may be only a stand-in, whose slot is not where this one ended.
        let remnants = Remnants::read(&shared, old, next.damage.is_none().then_some(next.head.slot));
        let draft = Segment::new(head, shared.disk.create(&name)?, head_bytes).named(name);
        let state = Durable::of_trunk(store.bootstrap.clone(), trunk_state);
        let checkpoint = state.clone().encode();
        let end = draft.first_frame;
        let mut rebuild = Self { shared, draft, end, state, next: next.head.clone(), remnants };
        rebuild.append(Kind::Checkpoint, checkpoint)?;
        Ok(Some(rebuild))
    }

    pub fn number(&self) -> u64 {
        self.draft.head.number
    }

    /// The last slot that the draft holds.
    pub fn slot(&self) -> Slot {
        self.state.trunk_state.slot
    }

    pub fn is_whole(&self) -> bool {
        self.slot() >= self.next.slot
    }

    /// A replay of the draft, if that holds the entry after this slot.
    pub fn reader_for(&self, after: Slot) -> Option<Result<SegmentReader>> {
        (self.draft.head.slot..self.slot()).contains(&after).then(|| SegmentReader::new(self.draft.clone()))
    }

    /// Appends a peer's entries, unless they were asked for at another place.
    pub fn take_patch(&mut self, after: Slot, entries: Vec<Entry>) -> Result<()> {
        if after != self.slot() {
            return Ok(());
        }
        let mut entries = entries.into_iter();
        self.extend(|_, _| entries.next())
    }

    /// Appends the damaged file's own entries, up to the first one that it has lost.
    pub fn take_remnants(&mut self) -> Result<()> {
        self.extend(Remnants::take_next)
    }

    fn extend(&mut self, mut next: impl FnMut(&mut Remnants, &TrunkState) -> Option<Entry>) -> Result<()> {
        let mut records = Vec::new();
        while !self.is_whole()
            && let Some(entry) = next(&mut self.remnants, &self.state.trunk_state)
        {
            let record = Record::copy(vec![entry]);
            let applied = self.state.apply(&record, &mut Chosen::default());
            applied.map_err(|why| {
                Error::Refused(format!("an entry for a repair does not fit the log: {why}"))
            })?;
            record.encode_length_delimited(&mut records).expect("a vector grows");
            if records.len() >= self.shared.config.chunk_bytes {
                self.append(Kind::Records, std::mem::take(&mut records))?;
            }
        }
        if records.is_empty() { Ok(()) } else { self.append(Kind::Records, records) }
    }

    /// Only the last segment's write numbers are ever read, so these frames have none.
    fn append(&mut self, kind: Kind, payload: Vec<u8>) -> Result<()> {
        let mut frame = Vec::new();
        self.draft.head.encode_frame(&mut frame, self.end, (kind, 0), |frame| frame.extend(payload));
        self.draft.file.write_at(&frame, self.end)?;
        self.end += frame.len() as u64;
        Ok(())
    }

    /// Verifies the draft, and gives it the damaged file's name.
    pub fn publish(mut self) -> Result<()> {
        // If the later segments were ever lost, this frame would keep a start from trusting this checkpoint,
        // which holds no promises.
        if !broken(Mutant::RebuiltSegmentLeftOpen) {
            self.append(Kind::Closed, Vec::new())?;
        }
        let Self { shared, draft, .. } = &self;
        let version = format::segment_version(self.state.level);
        draft.file.write_at(&format::encode_versioned_head(segment::MAGIC, version, &draft.head), 0)?;
        draft.file.resize(self.end + HEADER_BYTES)?;
        draft.file.sync().map_err(Error::unsynced)?;
        self.verify()?;

        let name = segment::name(self.number());
        format::publish(&*shared.disk, &*draft.file, &draft.name, &name)?;
        if !shared.index.lock().replace(ListedSegment::new(draft.head.clone(), self.end)) {
            // It has been clipped meanwhile.
            format::remove(&*shared.disk, &name)?;
        }
        shared.remove_segments(|_| false)
    }

    /// Fails unless the draft reads back from the disk, and leads to where the next segment begins.
    fn verify(&self) -> Result<()> {
        self.draft.file.forget_cached();
        let mut reader = SegmentReader::new(self.draft.clone())?;
        while reader.state.trunk_state.slot < self.next.slot {
            reader.read_frame()?;
        }
        let place = |trunk: &TrunkState| (trunk.slot, trunk.cursor, trunk.branch.id, trunk.ballot);
        match SegmentReader::open(&self.shared, &self.next) {
            Ok(next) if place(&next.state.trunk_state) != place(&reader.state.trunk_state) => {
                Err(Error::Refused(format!("{} does not lead up to the next segment", self.draft.name)))
            }
            Ok(_) => Ok(()),
            // A damaged checkpoint proves nothing, and is rebuilt from this segment.
            Err(error) => as_damage(&segment::name(self.next.number), error).map(drop),
        }
    }
}

impl Drop for Rebuild {
    fn drop(&mut self) {
        // A published draft is gone already. One that cannot be removed now is removed at the next start.
        let _ = self.shared.disk.remove(&self.draft.name);
    }
}

/// The trunk's state from which the new segment goes on. The snapshot's comes first, since it leaves the
/// least to be fetched.
fn starting_point(
    store: &HistoryStore,
    old: &Head,
    snapshot: Option<&Snapshot>,
) -> Result<Option<TrunkState>> {
    if let Some(snapshot) = snapshot.filter(|snapshot| snapshot.info.slot >= old.slot) {
        return snapshot.trunk_state().map(Some);
    }
    if old.slot == Slot::ZERO {
        return Ok(Some(Durable::new(store.bootstrap.clone(), Vec::new()).trunk_state));
    }
    if let Ok(own) = SegmentReader::open(&store.shared, old) {
        return Ok(Some(own.state.trunk_state));
    }
    let mut before = match Replay::open(&store.shared, |head| head.number < old.number) {
        Err(Error::Clipped) => return Ok(None),
        opened => opened?,
    };
    while before.state().trunk_state.slot < old.slot && before.next_entry()?.is_some() {}
    Ok(Some(before.state().trunk_state.clone()).filter(|trunk_state| trunk_state.slot == old.slot))
}
