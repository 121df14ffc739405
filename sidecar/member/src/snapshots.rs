//! When the app is asked for a snapshot, and how much of the log a snapshot lets the member clip.
//!
//! This file owns the open request and the count of uploads. Its decisions are functions of figures
//! that the member passes in.

use frappe_core::{Micros, Position};
use frappe_store::Keep;

use crate::{config::Config, store_index::StoreIndex};

const ASK_AGAIN_AFTER: Micros = 5_000_000;
/// An app ignores a request that comes while it is finishing its last snapshot. Paused writes cannot wait long
/// for the next.
const ASK_AGAIN_IN_A_PAUSE: Micros = 250_000;
/// How long other members hold back their snapshots for an app that was asked and has not begun.
const OTHERS_WAIT_FOR: Micros = 1_000_000;
/// The log that a durable app still needs is kept, before the snapshot, up to this many times the log limit.
const APP_LOG_FACTOR: u64 = 4;
/// A log that is this many times its limit waits for no other member's snapshot, and shows in the status.
pub const OVERDUE_FULLNESS: f64 = 2.0;

#[derive(Default)]
pub struct SnapshotRequests {
    uploads: usize,
    requests: u64,
    asked_at: Option<Micros>,
}

impl SnapshotRequests {
    /// Opens a request, unless the app is saving or was asked lately. True if subscribers must be told.
    pub fn ask(&mut self, now: Micros, writes_are_paused: bool) -> bool {
        let patience = if writes_are_paused { ASK_AGAIN_IN_A_PAUSE } else { ASK_AGAIN_AFTER };
        let ask = self.uploads == 0 && self.asked_at.is_none_or(|at| now - at >= patience);
        if ask {
            self.requests += 1;
            self.asked_at = Some(now);
        }
        ask
    }

    /// The number of the request that is open, if one is.
    pub fn open_request(&self) -> Option<u64> {
        self.asked_at.map(|_| self.requests)
    }

    pub fn upload_began(&mut self) {
        self.uploads += 1;
    }

    pub fn upload_ended(&mut self, saved: bool) {
        self.uploads -= 1;
        self.asked_at.take_if(|_| saved);
    }

    pub fn is_uploading(&self) -> bool {
        self.uploads > 0
    }

    /// Whether other members should hold back their own snapshots.
    pub fn is_busy(&self, now: Micros) -> bool {
        self.is_uploading() || self.asked_at.is_some_and(|at| now - at < OTHERS_WAIT_FOR)
    }
}

/// The log since the last snapshot, as a multiple of the size at which the next is due. The log may
/// grow as large as the snapshot, so that a large state is not written over and over.
pub fn log_fullness(store: &dyn StoreIndex, config: &Config) -> f64 {
    let snapshot_bytes = store.newest_snapshot().map_or(0, |snapshot| snapshot.total_bytes);
    store.log_bytes_since_snapshot() as f64 / config.log_limit_bytes.max(snapshot_bytes) as f64
}

/// What decides whether a snapshot is due.
#[derive(Clone, Copy, Default)]
pub struct Pressure {
    pub log_fullness: f64,
    /// The member's place in the list of members, as a fraction from 0 up to 1.
    pub rank: f64,
    pub another_member_is_saving: bool,
    /// The volume calls for a snapshot, whatever the log's limit. See `room.rs`.
    pub needs_room: bool,
}

impl Pressure {
    /// The members' logs grow in step. So each waits for a different amount of extra log, up to half
    /// the limit, and for any other that is saving, so that they do not all snapshot at once.
    pub fn calls_for_snapshot(self) -> bool {
        let is_its_turn = self.log_fullness >= 1.0 + self.rank / 2.0 && !self.another_member_is_saving;
        is_its_turn || self.log_fullness >= OVERDUE_FULLNESS || self.needs_room
    }
}

/// What clipping must spare of the log before the snapshot, if the volume has `room_bytes` for the app's part.
pub fn log_to_keep(app_resumes_after: Option<Position>, room_bytes: u64, config: &Config) -> Keep {
    let bytes = room_bytes.min(APP_LOG_FACTOR * config.log_limit_bytes);
    app_resumes_after.map_or(Keep::ForTransfers, |position| Keep::AlsoAfter { position, bytes })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn members_take_turns_until_the_log_is_overdue() {
        let first = Pressure { log_fullness: 1.1, ..Pressure::default() };
        assert!(first.calls_for_snapshot());
        assert!(!Pressure { rank: 0.5, ..first }.calls_for_snapshot());
        let waiting = Pressure { another_member_is_saving: true, ..first };
        assert!(!waiting.calls_for_snapshot());
        assert!(Pressure { log_fullness: 2.0, ..waiting }.calls_for_snapshot());
        assert!(Pressure { log_fullness: 0.3, needs_room: true, ..waiting }.calls_for_snapshot());
    }

    #[test]
    fn a_request_is_repeated_until_a_snapshot_is_saved_but_not_during_an_upload() {
        let mut requests = SnapshotRequests::default();
        assert!(requests.ask(0, false));
        assert!(!requests.ask(ASK_AGAIN_AFTER - 1, false));
        assert!(!requests.is_busy(OTHERS_WAIT_FOR));
        requests.upload_began();
        assert!(!requests.ask(ASK_AGAIN_AFTER, true) && requests.is_busy(ASK_AGAIN_AFTER));
        requests.upload_ended(false);
        assert!(requests.ask(ASK_AGAIN_AFTER, false));
        assert_eq!(requests.open_request(), Some(2));
        assert!(requests.ask(ASK_AGAIN_AFTER + ASK_AGAIN_IN_A_PAUSE, true));
        requests.upload_began();
        requests.upload_ended(true);
        assert_eq!(requests.open_request(), None);
    }

    #[test]
    fn a_durable_app_keeps_its_log_as_far_as_there_is_room() {
        let (config, position) = (Config { log_limit_bytes: 100, ..Config::default() }, Position(7));
        assert_eq!(log_to_keep(Some(position), 1000, &config), Keep::AlsoAfter { position, bytes: 400 });
        assert_eq!(log_to_keep(Some(position), 50, &config), Keep::AlsoAfter { position, bytes: 50 });
        assert_eq!(log_to_keep(None, 1000, &config), Keep::ForTransfers);
    }
}
