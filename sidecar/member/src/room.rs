//! The room on the volume: how much the log may take, so that the next snapshot still fits beside it.
//!
//! Only a snapshot lets the log be clipped, and it is written while the last one is still there. A log that took
//! the snapshot's room could therefore never shrink again. So, as the log grows:
//!
//! 1. once it has used a third to a half of its room, the app is asked for a snapshot;
//! 2. once it has used all, the member is *short* of room, and pauses its writes;
//! 3. if that lasts, clipping spares nothing, and then proposals are refused.
//!
//! This file owns the last measurement of the volume, and the time since which the member has been short.

use frappe_core::{
    Micros, Replica, Slot,
    mutants::{Mutant, broken},
};
use frappe_store::Usage;

use crate::store_index::StoreIndex;

/// How long writes are paused for a snapshot before the disk counts as full.
const PAUSE: Micros = 5_000_000;
/// With this much to spare at a measurement, the log cannot use up its room before the next.
const PLENTY_BYTES: i64 = 1 << 30;

/// The sizes of the member's files now. They may have changed since the volume was measured.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stored {
    pub log_bytes: u64,
    pub log_bytes_since_snapshot: u64,
    pub snapshot_bytes: u64,
    /// No snapshot lets a backlog be clipped. Only further writes use it up.
    pub has_backlog: bool,
}

impl Stored {
    pub fn of(store: &dyn StoreIndex, replica: &Replica) -> Self {
        Self {
            log_bytes: store.log_bytes(),
            log_bytes_since_snapshot: store.log_bytes_since_snapshot(),
            snapshot_bytes: store.newest_snapshot().map_or(0, |snapshot| snapshot.total_bytes),
            has_backlog: replica.state().backlogs().next().is_some(),
        }
    }
}

pub struct Room {
    segment_bytes: u64,
    usage: Option<Usage>,
    has_plenty: bool,
    shortage: Option<Shortage>,
    /// An upload waits until the trunk is synced through this slot.
    upload_awaits: Slot,
}

#[derive(Clone, Copy)]
struct Shortage {
    since: Micros,
    /// The size of the log when the shortage began.
    log_bytes: u64,
}

/// What follows from a measurement and the files' present sizes.
struct Outlook {
    /// How much the log may still grow. It is negative once the log has passed its room.
    spare_bytes: i64,
    /// The next snapshot would fit, at least after clipping all that can be clipped.
    snapshot_fits: bool,
}

impl Outlook {
    fn of(usage: Usage, stored: Stored) -> Self {
        let volume_bytes = usage.space.total_bytes;
        // A state seldom grows by more than its commands. A quarter of the volume is the state that is
        // provided for, and a larger one gets room to grow a little.
        let grown = stored.snapshot_bytes + stored.log_bytes;
        let provided_for = (volume_bytes / 4 + volume_bytes / 256).max(stored.snapshot_bytes / 8 * 9);
        let taken = stored.log_bytes + stored.snapshot_bytes + grown.min(provided_for);
        let left = (usage.space.free_bytes + usage.history_bytes) as i64 - taken as i64;
        // The batch that crosses the line is written whole, and must not reach into the reserve.
        let margin = (volume_bytes / 8).min(64 << 20);
        Self {
            spare_bytes: left - (usage.space.reserve_bytes() + margin) as i64,
            snapshot_fits: left + usage.spared_bytes as i64 >= 0,
        }
    }
}

impl Room {
    pub fn new(segment_bytes: u64) -> Self {
        Self { segment_bytes, usage: None, has_plenty: true, shortage: None, upload_awaits: Slot::ZERO }
    }

    pub fn measured(&mut self, usage: Usage, stored: Stored, now: Micros) {
        self.usage = Some(usage);
        self.has_plenty = Outlook::of(usage, stored).spare_bytes > PLENTY_BYTES;
        self.note_shortage(usage, stored, now);
    }

    fn note_shortage(&mut self, usage: Usage, stored: Stored, now: Micros) {
        let Outlook { spare_bytes, snapshot_fits } = Outlook::of(usage, stored);
        // Where neither a snapshot nor clipping can help, the log may as well use what is left.
        let can_be_freed = stored.log_bytes_since_snapshot >= self.segment_bytes || usage.spared_bytes > 0;
        // But a shortage does not end by getting worse, as when a snapshot turns out larger than expected.
        let is_worth_a_pause = snapshot_fits || self.shortage.is_some();
        let is_short = spare_bytes < 0 && is_worth_a_pause && can_be_freed && !stored.has_backlog;
        let shortage = self.shortage.unwrap_or(Shortage { since: now, log_bytes: stored.log_bytes });
        self.shortage = is_short.then_some(shortage);
    }

    pub fn let_upload_await(&mut self, slot: Slot) {
        self.upload_awaits = slot;
    }

    /// Whether the next batch may go to the log. `stored` is called only if the room is getting scarce.
    pub fn allows_write(&mut self, stored: impl FnOnce() -> Stored, durable_slot: Slot, now: Micros) -> bool {
        let Some(usage) = self.usage.filter(|_| !self.has_plenty) else { return true };
        let stored = stored();
        self.note_shortage(usage, stored, now);
        let Some(shortage) = self.shortage else { return true };
        if broken(Mutant::LogTakesSnapshotsRoom) {
            return true;
        }
        // Once proposals are refused, the member must still be able to vote, and to be replaced.
        let has_allowance = stored.log_bytes < shortage.log_bytes + usage.space.reserve_bytes() / 2;
        durable_slot < self.upload_awaits || self.is_short_for(PAUSE, now) && has_allowance
    }

    fn is_short_for(&self, span: Micros, now: Micros) -> bool {
        self.shortage.is_some_and(|shortage| now - shortage.since >= span)
    }

    fn is_in_reserve(&self) -> bool {
        self.usage.is_some_and(|Usage { space, .. }| space.free_bytes < space.reserve_bytes())
    }

    /// Whether writes wait for a snapshot, and are not refused yet.
    pub fn is_pausing(&self, now: Micros) -> bool {
        self.shortage.is_some() && !self.is_short_for(PAUSE, now)
    }

    /// Whether proposals must be refused.
    pub fn is_low(&self, now: Micros) -> bool {
        self.is_in_reserve() || self.is_short_for(PAUSE, now)
    }

    /// Whether transfers, backups and the app must do without what is kept for them.
    pub fn must_clip_all(&self, now: Micros) -> bool {
        self.is_in_reserve() || self.is_short_for(PAUSE / 2, now)
    }

    /// How much of the log before the snapshot may be kept for the app: half of the log's room.
    pub fn bytes_for_old_log(&self, stored: Stored) -> u64 {
        let room = |usage| Outlook::of(usage, stored).spare_bytes + stored.log_bytes as i64;
        self.usage.map_or(u64::MAX, |usage| room(usage).max(0) as u64 / 2)
    }

    /// `rank` is from 0 up to 1, and spreads the members' snapshots out.
    pub fn calls_for_snapshot(&self, stored: Stored, rank: f64) -> bool {
        let new_bytes = stored.log_bytes_since_snapshot;
        let is_due = |Outlook { spare_bytes, snapshot_fits }| {
            // A large state is not written again for the sake of a little log, until it must be.
            let is_worth_it = new_bytes >= stored.snapshot_bytes / 8 || spare_bytes <= new_bytes as i64;
            snapshot_fits && is_worth_it && spare_bytes as f64 <= new_bytes as f64 * (2.0 - rank)
        };
        let is_pressed = self.is_in_reserve() || self.shortage.is_some();
        new_bytes >= self.segment_bytes
            && (is_pressed || self.usage.is_some_and(|usage| is_due(Outlook::of(usage, stored))))
    }
}

#[cfg(test)]
mod tests {
    use frappe_store::Space;

    use super::*;

    const MIB: u64 = 1 << 20;

    fn stored(snapshot_mib: u64, log_mib: u64) -> Stored {
        let log_bytes = log_mib * MIB;
        Stored {
            log_bytes,
            log_bytes_since_snapshot: log_bytes,
            snapshot_bytes: snapshot_mib * MIB,
            has_backlog: false,
        }
    }

    /// A volume of 64 MiB with nothing else on it.
    fn measured(stored: Stored, spared_bytes: u64) -> Room {
        let history_bytes = stored.log_bytes + stored.snapshot_bytes;
        let space = Space { free_bytes: 64 * MIB - history_bytes, total_bytes: 64 * MIB };
        let mut room = Room::new(2 * MIB);
        room.measured(Usage { space, history_bytes, spared_bytes }, stored, 0);
        room
    }

    #[test]
    fn a_snapshot_is_asked_for_well_before_the_log_takes_its_room() {
        for state_mib in [0, 1, 12, 16] {
            let mut room = measured(stored(state_mib, 0), 0);
            let mut logs = (0..).map(|log_mib| (log_mib, stored(state_mib, log_mib)));
            let (asked_at, _) = logs.find(|(_, stored)| room.calls_for_snapshot(*stored, 0.9)).unwrap();
            let (paused_at, _) =
                logs.find(|(_, stored)| !room.allows_write(|| *stored, Slot::ZERO, 0)).unwrap();
            assert!(asked_at >= 4 && paused_at >= asked_at * 3 / 2, "{state_mib}: {asked_at}, {paused_at}");
            assert!(state_mib + paused_at + 16 + 7 <= 64, "{state_mib}: paused at {paused_at}");
        }
    }

    #[test]
    fn a_large_state_with_little_room_is_asked_for_before_the_pause() {
        let space = Space { free_bytes: 2560 * MIB, total_bytes: 10240 * MIB };
        let mut room = Room::new(16 * MIB);
        room.measured(Usage { space, history_bytes: 2048 * MIB, spared_bytes: 0 }, stored(2048, 0), 0);
        let asked_at = (0..).find(|&log_mib| room.calls_for_snapshot(stored(2048, log_mib), 0.0));
        let paused_at = (0..).find(|&log_mib| !room.allows_write(|| stored(2048, log_mib), Slot::ZERO, 0));
        assert_eq!((asked_at, paused_at), (Some(128), Some(193)));
    }

    #[test]
    fn a_pause_that_lasts_ends_in_refusals_and_leaves_room_to_vote_and_to_save() {
        let mut room = measured(stored(16, 16), 0);
        assert!(!room.allows_write(|| stored(16, 16), Slot(5), PAUSE - 1) && !room.is_low(PAUSE - 1));
        assert!(room.allows_write(|| stored(16, 17), Slot(5), PAUSE) && room.is_low(PAUSE));
        assert!(!room.allows_write(|| stored(16, 20), Slot(5), PAUSE));
        room.let_upload_await(Slot(6));
        assert!(room.allows_write(|| stored(16, 20), Slot(5), PAUSE));
        assert!(!room.allows_write(|| stored(16, 21), Slot(6), PAUSE));
        assert!(room.allows_write(|| stored(16, 1), Slot(6), PAUSE) && !room.is_low(PAUSE));
    }

    #[test]
    fn what_is_kept_for_others_goes_before_proposals_are_refused() {
        let kept = Stored { log_bytes_since_snapshot: 0, ..stored(16, 20) };
        let room = measured(kept, 18 * MIB);
        assert!(!room.must_clip_all(0) && !room.calls_for_snapshot(kept, 0.0));
        assert!(room.must_clip_all(PAUSE / 2) && !room.is_low(PAUSE / 2));
        assert!((4 * MIB..8 * MIB).contains(&room.bytes_for_old_log(kept)));
    }

    #[test]
    fn a_pause_goes_on_after_a_snapshot_that_was_larger_than_expected() {
        let mut room = measured(stored(0, 34), 0);
        assert!(room.is_pausing(0));
        assert!(!room.allows_write(|| stored(16, 34), Slot::ZERO, 0));
    }

    #[test]
    fn writes_are_not_paused_where_no_snapshot_could_help() {
        for stored in [stored(40, 10), Stored { has_backlog: true, ..stored(16, 20) }] {
            let mut room = measured(stored, 0);
            assert!(room.allows_write(|| stored, Slot::ZERO, 0) && !room.is_low(PAUSE), "{stored:?}");
        }
    }
}
