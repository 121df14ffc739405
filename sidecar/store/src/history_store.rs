//! History at rest: reading it back, saving the app's snapshots, and clipping the log behind them.
//!
//! This file owns the snapshots' files and the probe's, and decides which segments may go. It never writes
//! to a segment. `source.rs`, `incoming.rs` and `export.rs` add the calls for transfers and backups, and
//! `scrub.rs` and `repair` those that find and repair damage.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use frappe_core::{
    Bootstrap, Cursor, MemberId, Micros, Position, Slot, SnapshotInfo, TransferId, TrunkState,
    mutants::{Mutant, broken},
};
use parking_lot::Mutex;

use crate::{
    Error, Replay, Result, Snapshot, Space,
    format::{self, DRAFT},
    index::Shared,
    repair::Repairs,
    scrub::{Pass, as_damage},
    snapshot::{self, Draft},
    source::Transfer,
};

/// Any thread may use it. Only the calls that return a `Result` touch the disk.
pub struct HistoryStore {
    pub(crate) shared: Arc<Shared>,
    pub(crate) bootstrap: Bootstrap,
    pub(crate) pass: Mutex<Option<Pass>>,
    pub(crate) repairs: Mutex<Repairs>,
    /// The members that have lately fetched from this one.
    pub(crate) transfers: Mutex<BTreeMap<TransferId, Transfer>>,
    /// Older snapshots whose files stay while a transfer uses them, so that it survives a restart here.
    superseded: Mutex<Vec<Arc<Snapshot>>>,
    /// The snapshot that this member is fetching.
    pub(crate) incoming: Mutex<Option<Draft>>,
    /// For each export, the position after which it still needs the log.
    pub(crate) holds: Mutex<BTreeMap<u64, Position>>,
    /// The length so far of each upload, by the name of its file.
    uploads: Mutex<BTreeMap<String, u64>>,
    /// It is held while a draft becomes the newest snapshot.
    publishing: Mutex<()>,
    /// The number of the next upload or hold.
    next_number: AtomicU64,
}

/// What a member no longer needs on its disk.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Clip {
    /// What to spare of the log before the snapshot.
    pub keep: Keep,
    /// The log after this position stays for the archive, if it costs no more than so many bytes.
    pub for_archive: Option<(Position, u64)>,
    /// A snapshot that is being fetched is of no use if it ends at or before this slot.
    pub durable_slot: Slot,
}

/// A snapshot, or the empty state. It stays readable while this value lives, but does not keep the log.
#[derive(Clone)]
pub struct SavedState(Option<Arc<Snapshot>>);

impl SavedState {
    pub fn position(&self) -> Position {
        self.0.as_ref().map_or(Position::ZERO, |snapshot| snapshot.info.cursor.position)
    }
}

/// The volume's space, and the member's part of it.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    pub space: Space,
    /// The log, the newest snapshot, and the snapshots that are being written.
    pub history_bytes: u64,
    /// The older log and snapshots that [`Keep::Nothing`] would free.
    pub spared_bytes: u64,
}

/// What clipping spares of the log before the snapshot.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Keep {
    /// Nothing is spared, not even an older snapshot that is being fetched, because the disk is nearly full.
    Nothing,
    /// The log stays that exports, and members that fetch from this one, still need.
    ForTransfers,
    /// In addition to that, the log after `position` stays if it costs no more than `bytes`.
    AlsoAfter { position: Position, bytes: u64 },
}

/// A snapshot that the app is sending. Unless it is finished, it leaves nothing behind.
pub struct Upload {
    history_store: Arc<HistoryStore>,
    draft: Draft,
    cursor: Cursor,
    trunk_state: TrunkState,
}

impl HistoryStore {
    pub(crate) fn new(
        shared: Arc<Shared>,
        bootstrap: Bootstrap,
        incoming: Option<Draft>,
        superseded: Vec<Arc<Snapshot>>,
    ) -> Self {
        let index = shared.index.lock();
        let covered = index.snapshot.as_ref().map_or(Slot::ZERO, |snapshot| snapshot.info.slot);
        // Segments behind the snapshot are still there only if a member was fetching them.
        let mut log_was_kept = covered > Slot::ZERO
            && index.trunk_segments().nth(1).is_some_and(|next| next.head.slot <= covered);
        drop(index);
        if broken(Mutant::FetchedLogClippedAtStart) {
            log_was_kept = false;
        }
        let transfers = superseded.iter().cloned().map(Transfer::of_old_snapshot);
        let transfers = transfers.chain(log_was_kept.then(Transfer::of_old_log));
        // Members' ids are random, so these small numbers are nobody's.
        let inherited =
            (0..).map(|number| TransferId { member: MemberId(number), for_vote: false }).zip(transfers);
        Self {
            shared,
            bootstrap,
            pass: Mutex::default(),
            repairs: Mutex::default(),
            transfers: Mutex::new(inherited.collect()),
            superseded: Mutex::new(superseded),
            incoming: Mutex::new(incoming),
            uploads: Mutex::default(),
            publishing: Mutex::default(),
            holds: Mutex::default(),
            next_number: AtomicU64::new(0),
        }
    }

    /// The newest snapshot. It stays readable for as long as it is held.
    pub fn snapshot(&self) -> Option<Arc<Snapshot>> {
        self.shared.index.lock().snapshot.clone()
    }

    pub fn saved_state(&self) -> SavedState {
        SavedState(self.snapshot())
    }

    /// The position after which the log has every command.
    pub fn log_after(&self) -> Position {
        self.first_segment_from(Slot::ZERO).map_or(Position::MAX, |(position, _)| position)
    }

    /// A snapshot, and the number of a hold on the log after it. It is the newest, unless the log still reaches
    /// back to `earlier`.
    pub(crate) fn hold_snapshot(&self, earlier: Option<SavedState>) -> (u64, Option<Arc<Snapshot>>) {
        let _no_clipping = self.transfers.lock();
        let hold = self.next_number.fetch_add(1, Ordering::Relaxed);
        let earlier = earlier.filter(|earlier| self.log_after() <= earlier.position());
        let state = earlier.unwrap_or_else(|| self.saved_state());
        self.holds.lock().insert(hold, state.position());
        (hold, state.0)
    }

    fn usage(&self) -> Result<Usage> {
        // No draft may take the newest snapshot's place meanwhile, or one of them would count twice.
        let incoming = self.incoming.lock();
        let _no_publishing = self.publishing.lock();
        let newest = self.snapshot().map(|snapshot| snapshot.info).unwrap_or_default();
        let drafts =
            self.uploads.lock().values().sum::<u64>() + incoming.as_ref().map_or(0, |draft| draft.length);
        let superseded: u64 = self.superseded.lock().iter().map(|old| old.info.total_bytes).sum();
        let history_bytes = self.log_bytes() + newest.total_bytes + drafts;
        let spared_bytes = superseded + self.log_bytes_between(Position::ZERO, newest.slot);
        // The space is taken last, so that what is written meanwhile makes the room seem smaller, not larger.
        Ok(Usage { space: self.shared.disk.space()?, history_bytes, spared_bytes })
    }

    /// Syncs a small scratch file, so that the caller can time the disk while the log has nothing to write.
    pub fn probe_disk(&self) -> Result<()> {
        let (disk, name) = (&*self.shared.disk, format!("probe{DRAFT}"));
        let file = disk.create(&name)?;
        let synced = file.write_at(&[1; 512], 0).and_then(|()| file.sync());
        format::remove(disk, &name)?;
        Ok(synced?)
    }

    pub fn log_bytes(&self) -> u64 {
        self.shared.index.lock().segments.iter().map(|listed| listed.bytes).sum()
    }

    /// The size of the segments that began after the newest snapshot, or of all if there is none.
    pub fn log_bytes_since_snapshot(&self) -> u64 {
        self.log_bytes_since(self.saved_state().position())
    }

    /// The size of the segments that began at or after this position.
    pub fn log_bytes_since(&self, position: Position) -> u64 {
        let index = self.shared.index.lock();
        let later = index.trunk_segments().filter(|listed| listed.head.position >= position);
        later.map(|listed| listed.bytes).sum()
    }

    /// Where the first segment begins that begins at or after this slot.
    pub fn first_segment_from(&self, slot: Slot) -> Option<(Position, Slot)> {
        let index = self.shared.index.lock();
        let mut heads = index.trunk_segments().map(|listed| (listed.head.position, listed.head.slot));
        heads.find(|head| head.1 >= slot)
    }

    /// About the most memory that a replay holds: one frame, and the one before, whose entries it commits.
    pub fn reader_bytes(&self) -> usize {
        2 * self.shared.index.lock().largest_frame_bytes() as usize
    }

    /// A replay that begins at or before `position`, and so yields every command after it.
    pub fn replay(&self, position: Position) -> Result<Replay> {
        match Replay::open(&self.shared, |head| head.position <= position) {
            Err(Error::Clipped) if self.lacks_snapshot() => {
                Err(Error::damaged("the snapshot", "it is missing or unreadable"))
            }
            opened => opened,
        }
    }

    /// The cursor of the committed command at `position`, and the last trunk state that is not past it.
    pub fn locate(&self, position: Position) -> Result<(Cursor, TrunkState)> {
        let mut replay = self.replay(position)?;
        let mut trunk_state = replay.state().trunk_state.clone();
        while trunk_state.cursor.position < position {
            let committed = replay.next_entry()?.ok_or(Error::NotOnTrunk)?;
            match committed.applied.delivery {
                Some(delivery) if delivery.last().position > position => {
                    return Ok((Cursor { position, ..delivery.first }, trunk_state));
                }
                _ => trunk_state.apply(&committed.entry),
            };
        }
        Ok((trunk_state.cursor, trunk_state))
    }

    /// Begins a snapshot of the state at `cursor`, which must be synced here. A line of 0 matches any.
    pub fn upload(self: &Arc<Self>, cursor: Cursor) -> Result<Upload> {
        let (found, trunk_state) = self.locate(cursor.position)?;
        if cursor.line != 0 && cursor != found {
            return Err(Error::NotOnTrunk);
        }
        let name = format!("upload-{}{DRAFT}", self.next_number.fetch_add(1, Ordering::Relaxed));
        let draft = Draft::create(
            &*self.shared.disk,
            &name,
            self.shared.config.block_bytes,
            SnapshotInfo::default(),
        )?;
        Ok(Upload { history_store: self.clone(), draft, cursor: found, trunk_state })
    }

    /// Makes a finished draft the newest snapshot, unless there is a sound one as new. Returns the newest.
    pub(crate) fn adopt(&self, draft: &Draft) -> Result<SnapshotInfo> {
        let _one_at_a_time = self.publishing.lock();
        let new = draft.snapshot.info;
        let old = {
            let _no_clipping = self.transfers.lock();
            let index = self.shared.index.lock();
            // The log is not clipped behind a damaged snapshot, so an older one that reaches it will do.
            let is_replaceable = index.snapshot_damage.is_some() && new.slot >= index.first_slot();
            index.snapshot.as_ref().map(|snapshot| snapshot.info).filter(|_| !is_replaceable)
        };
        // The log may be clipped up to the old slot, so a lower one will not do, whatever its position.
        let is_as_new = |old: &SnapshotInfo| {
            old.slot > new.slot || (old.cursor.position, old.slot) >= (new.cursor.position, new.slot)
        };
        if let Some(old) = old.filter(is_as_new) {
            return Ok(old);
        }
        let published = Arc::new(draft.publish(&*self.shared.disk)?);
        self.uploads.lock().remove(&draft.snapshot.name);
        let mut index = self.shared.index.lock();
        let old = index.snapshot.replace(published);
        index.snapshot_damage = None;
        drop(index);
        let mut superseded = self.superseded.lock();
        superseded.extend(old);
        // A snapshot at the same position had the same name, so its file is gone already.
        superseded.retain(|old| old.info.cursor.position != new.cursor.position);
        drop(superseded);
        self.remove_superseded(&self.transfers.lock())?;
        Ok(new)
    }

    /// Tries an older snapshot in place of a damaged one, if one was kept that the log still reaches back to.
    /// Returns whether there was one to try.
    pub(crate) fn fall_back_on_older_snapshot(&self) -> Result<bool> {
        let _one_at_a_time = self.publishing.lock();
        let no_clipping = self.transfers.lock();
        let index = self.shared.index.lock();
        let (is_needed, first_slot) = (index.snapshot_fault().is_some(), index.first_slot());
        drop(index);
        let older = self.superseded.lock().pop_if(|older| is_needed && older.info.slot >= first_slot);
        drop(no_clipping);
        let Some(older) = older else { return Ok(false) };
        match older.verify_whole() {
            Ok(()) => {
                let mut index = self.shared.index.lock();
                (index.snapshot, index.snapshot_damage) = (Some(older), None);
            }
            Err(error) => _ = as_damage(&snapshot::name(older.info.cursor.position), error)?,
        }
        Ok(true)
    }

    /// Removes the snapshots that could not be opened or were given up, unless some damage is left. Call it
    /// only when the other files have just been verified.
    pub(crate) fn remove_stray_snapshots(&self) -> Result<()> {
        let _one_at_a_time = self.publishing.lock();
        if self.damage().is_some() {
            return Ok(());
        }
        let mut kept = self.superseded.lock().clone();
        kept.extend(self.snapshot());
        let positions =
            format::numbered(&self.shared.disk.list()?, snapshot::PREFIX).into_iter().map(Position);
        positions
            .filter(|&position| kept.iter().all(|snapshot| snapshot.info.cursor.position != position))
            .try_for_each(|position| {
                format::remove(&*self.shared.disk, &snapshot::name(position))?;
                self.shared.disk.sync().map_err(Error::unsynced)
            })
    }

    fn remove_superseded(&self, transfers: &BTreeMap<TransferId, Transfer>) -> Result<()> {
        if self.shared.index.lock().snapshot_fault().is_some() {
            return Ok(());
        }
        let is_used = |old: &Arc<Snapshot>| {
            if broken(Mutant::FetchedSnapshotRemoved) {
                return false;
            }
            let mut pinned = transfers.values().filter_map(|transfer| transfer.snapshot.as_ref());
            pinned.any(|snapshot| Arc::ptr_eq(snapshot, old))
        };
        let unused: Vec<_> = self.superseded.lock().extract_if(.., |old| !is_used(old)).collect();
        unused
            .iter()
            .try_for_each(|old| format::remove(&*self.shared.disk, &snapshot::name(old.info.cursor.position)))
    }

    /// Removes all that the member no longer needs, and returns the volume's usage after that.
    pub fn reclaim(&self, clip: Clip, now: Micros) -> Result<Usage> {
        self.abandon_incoming(clip.durable_slot);
        self.clip_sparing(clip.keep, clip.for_archive, now)?;
        self.usage()
    }

    /// Removes the segments that the snapshot covers, apart from what is to be kept.
    pub fn clip(&self, keep: Keep, now: Micros) -> Result<()> {
        self.clip_sparing(keep, None, now)
    }

    fn clip_sparing(&self, keep: Keep, for_archive: Option<(Position, u64)>, now: Micros) -> Result<()> {
        // Held throughout, so that no transfer begins on a snapshot whose log is about to go.
        let mut transfers = self.transfers.lock();
        let newest = self.snapshot().map(|snapshot| snapshot.info);
        transfers.retain(|_, transfer| {
            let pins_older = transfer.snapshot.as_ref().is_some_and(|pinned| Some(pinned.info) != newest);
            transfer.is_active(now) && !(pins_older && keep == Keep::Nothing)
        });
        self.remove_superseded(&transfers)?;
        let index = self.shared.index.lock();
        let sound = index.snapshot.clone().filter(|_| index.snapshot_damage.is_none());
        drop(index);
        let Some(snapshot) = sound else { return Ok(()) };
        let mut covered = snapshot.info.slot;
        if broken(Mutant::ClipPastSnapshot) {
            covered = Slot::MAX;
        }
        let fetched = transfers.values().filter(|_| keep != Keep::Nothing);
        let slot = fetched.map(|transfer| transfer.needs_after).fold(covered, Slot::min);
        let wishes = match keep {
            Keep::Nothing => [None, None],
            Keep::ForTransfers => [for_archive, None],
            Keep::AlsoAfter { position, bytes } => [for_archive, Some((position, bytes))],
        };
        let fits = |&(position, bytes): &(Position, u64)| self.log_bytes_between(position, slot) <= bytes;
        let granted = wishes.into_iter().flatten().filter(fits);
        let position = granted.map(|(position, _)| position).fold(Position::MAX, Position::min);
        let mut spares_exports = keep != Keep::Nothing;
        if broken(Mutant::ExportClipped) {
            spares_exports = false;
        }
        let position =
            self.holds.lock().values().filter(|_| spares_exports).copied().fold(position, Position::min);
        self.shared.remove_segments(|next| next.slot <= slot && next.position <= position)
    }

    /// The size of the segments that end after `position` and at or before `slot`.
    fn log_bytes_between(&self, position: Position, slot: Slot) -> u64 {
        let index = self.shared.index.lock();
        let pairs = index.trunk_segments().zip(index.trunk_segments().skip(1));
        pairs
            .filter(|(_, next)| next.head.position > position && next.head.slot <= slot)
            .map(|(this, _)| this.bytes)
            .sum()
    }
}

impl Upload {
    pub fn append(&mut self, data: &[u8]) -> Result<()> {
        self.draft.append(data)?;
        self.history_store.uploads.lock().insert(self.draft.snapshot.name.clone(), self.draft.length);
        Ok(())
    }

    /// Makes the snapshot durable. Returns the member's newest snapshot, which may be a later one.
    pub fn finish(mut self) -> Result<SnapshotInfo> {
        self.draft.finish_with(self.cursor, &self.trunk_state)?;
        self.history_store.adopt(&self.draft)
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        self.history_store.uploads.lock().remove(&self.draft.snapshot.name);
        self.draft.discard(&*self.history_store.shared.disk);
    }
}
