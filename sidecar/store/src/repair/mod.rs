//! Replacing the files that the index marks as damaged (rule 18).
//!
//! A closed segment matters only for the committed entries in it, since the next checkpoint repeats every
//! promise and vote. So a damaged file is written anew, from what is still readable in it and from the
//! patches of peers, and takes the old one's place only when it is whole and verified.
//!
//! This file owns the repairs that are under way, and chooses the next step. `segment` and `snapshot` write
//! the new files, `remnants` reads a damaged segment, and `patches` helps other members.

mod patches;
mod remnants;
mod segment;
mod snapshot;

use frappe_core::{Partial, Patch, Slot};

use self::{segment::Rebuild, snapshot::SnapshotCopy};
use crate::{Error, HistoryStore, Result};

/// What a repair waits for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Need {
    /// No damage is known any more.
    Nothing,
    /// It has made progress, and can make more without help.
    AnotherStep,
    /// The damaged segment holds promises or a backlog, until a new segment begins without them.
    Checkpoint,
    Patch(Lack),
}

/// The ways in which a peer, or the app, could help. Any one of them is progress.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Lack {
    /// The committed entries after this slot.
    pub entries_after: Option<Slot>,
    /// The rest of this snapshot.
    pub rest_of: Option<Partial>,
    /// Any whole snapshot that reaches at least this slot.
    pub snapshot_through: Slot,
}

#[derive(Default)]
pub(crate) struct Repairs {
    segment: Option<Rebuild>,
    snapshot: SnapshotCopy,
}

impl HistoryStore {
    /// Has the file repaired, if `error` shows that one of this store's is damaged.
    pub fn note_damage(&self, error: &Error) {
        self.shared.index.lock().mark(error);
    }

    /// What is wrong with the first of the files that wait for repair.
    pub fn damage(&self) -> Option<String> {
        self.shared.index.lock().damage()
    }

    /// Whether the log begins after the snapshot ends, so that nobody can be given the state.
    pub(crate) fn lacks_snapshot(&self) -> bool {
        self.shared.index.lock().lacks_snapshot()
    }

    pub(crate) fn repair(&self, patch: Option<Patch>, snapshot_through: Slot) -> Result<Need> {
        let mut repairs = self.repairs.lock();
        let outcome = repairs.step(self, patch, snapshot_through);
        if matches!(outcome, Err(_) | Ok(Need::Nothing)) {
            *repairs = Repairs::default();
        }
        match outcome {
            // The repair has come upon another damaged file, which may have to be repaired first.
            Err(error) if self.shared.index.lock().mark(&error) => Ok(Need::AnotherStep),
            // Clipping has overtaken the repair.
            Err(Error::Clipped) => Ok(Need::AnotherStep),
            outcome => outcome,
        }
    }
}

impl Repairs {
    fn step(&mut self, store: &HistoryStore, patch: Option<Patch>, wanted: Slot) -> Result<Need> {
        if let Some(patch) = patch {
            match (patch.request.partial, &mut self.segment) {
                (Some(at), _) => self.snapshot.take_patch(store, at, &patch.data, patch.checksum)?,
                (None, Some(rebuild)) => rebuild.take_patch(patch.request.after, patch.entries)?,
                (None, None) => {}
            }
        }
        // This cannot wait for another repair, since a restart would cost the member its vote.
        if store.shared.index.lock().has_damaged_votes() {
            return Ok(Need::Checkpoint);
        }
        if self.snapshot.advance(store)? {
            return Ok(Need::AnotherStep);
        }
        let index = store.shared.index.lock();
        let snapshot_is_sound = index.snapshot_fault().is_none();
        let reaches_wanted =
            index.snapshot.as_ref().map_or(Slot::ZERO, |snapshot| snapshot.info.slot) >= wanted;
        let mut lack = Lack {
            entries_after: None,
            rest_of: self.snapshot.progress(),
            snapshot_through: index.first_slot().max(wanted),
        };
        let damaged = index.segments.iter().find(|listed| listed.damage.is_some());
        let Some(number) = damaged.map(|listed| listed.head.number) else {
            drop(index);
            self.segment = None;
            if snapshot_is_sound && reaches_wanted {
                // Or a power cut could bring back the damaged files that were removed.
                store.shared.disk.sync().map_err(Error::unsynced)?;
                return Ok(Need::Nothing);
            }
            return Ok(Need::Patch(lack));
        };
        if index.has_damaged_votes() {
            return Ok(Need::Checkpoint);
        }
        let (this, Some(next)) = index.segment_and_next(number)? else { return Ok(Need::Checkpoint) };
        let snapshot = index.snapshot.clone().filter(|_| snapshot_is_sound);
        let is_off_the_trunk = index.trunk_segments().all(|listed| listed.head.number != number);
        drop(index);

        if is_off_the_trunk || snapshot.as_ref().is_some_and(|snapshot| snapshot.info.slot >= next.head.slot)
        {
            self.segment = None;
            store.shared.remove_segments(|after| after.number <= next.head.number)?;
            return Ok(Need::AnotherStep);
        }
        let covered = snapshot.as_ref().map_or(Slot::ZERO, |snapshot| snapshot.info.slot);
        self.segment.take_if(|rebuild| rebuild.number() != number || rebuild.slot() < covered);
        if self.segment.is_none() {
            self.segment = Rebuild::begin(store, &this.head, &next, snapshot.as_deref())?;
        }
        if let Some(rebuild) = &mut self.segment {
            rebuild.take_remnants()?;
            lack.entries_after = Some(rebuild.slot());
        }
        if let Some(rebuild) = self.segment.take_if(|rebuild| rebuild.is_whole()) {
            return rebuild.publish().map(|()| Need::AnotherStep);
        }
        if snapshot_is_sound {
            lack.snapshot_through = wanted.max(lack.entries_after.unwrap_or(this.head.slot) + 1);
        }
        Ok(Need::Patch(lack))
    }
}
