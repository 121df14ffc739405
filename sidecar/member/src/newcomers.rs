//! Gives a newcomer a fresh snapshot in place of a long log.
//!
//! A small state may have a long log behind it. Replaying that costs the newcomer's app as much as it
//! once cost the group, and takes the time from the writers wherever the two share a machine.
//!
//! This file owns the newcomers' first requests while they wait for the app to save that snapshot.

use frappe_core::{COMMAND_COST_BYTES, HistoryRequest, Micros, Partial, Position, Slot, SnapshotInfo};

use crate::config::Config;

/// An app that has not begun to save by then is taken to have no snapshots.
const APP_BEGINS_WITHIN: Micros = 250_000;

/// A read of the history that another member, or this member's own backlog, has asked for.
#[derive(Clone, Copy, Debug)]
pub struct Serve {
    /// What the store must read.
    pub request: HistoryRequest,
    /// What the replica asked for, and expects the piece for. It differs if a newcomer gets a snapshot.
    pub(crate) asked: HistoryRequest,
}

#[derive(Default)]
pub struct Newcomers(Vec<HeldRequest>);

struct HeldRequest {
    request: HistoryRequest,
    since: Micros,
    /// The snapshot that was too old for it, or `None` if it need not wait for another.
    outdated: Option<SnapshotInfo>,
}

/// Whether the request comes from a member that has nothing yet.
pub fn is_first_request(request: &HistoryRequest) -> bool {
    request.after == Slot::ZERO && request.partial.is_none() && request.backlog_of.is_none()
}

/// Whether replaying so many commands costs over twice as much as loading a snapshot of this size.
fn is_long(commands: u64, snapshot_bytes: u64, config: &Config) -> bool {
    commands >= config.commands_worth_a_snapshot && commands * COMMAND_COST_BYTES > 2 * snapshot_bytes
}

impl Newcomers {
    /// Takes a first request. True if it waits for a snapshot, for which the app must be asked.
    pub fn hold(
        &mut self,
        request: HistoryRequest,
        newest: SnapshotInfo,
        committed: Position,
        now: Micros,
        config: &Config,
    ) -> bool {
        let waits = is_long(committed.lead_over(newest.cursor.position), newest.total_bytes, config);
        self.0.push(HeldRequest { request, since: now, outdated: waits.then_some(newest) });
        waits
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The requests that wait no longer. Each begins with the newest snapshot if that beats the log.
    pub fn release(
        &mut self,
        newest: SnapshotInfo,
        app_is_saving: bool,
        now: Micros,
        config: &Config,
    ) -> impl Iterator<Item = Serve> {
        // The newcomer gives up on a source after four election timeouts.
        let longest_wait = 2 * config.replica.election_timeout;
        let still_waits = move |held: &HeldRequest| {
            let waited = now - held.since;
            held.outdated == Some(newest)
                && (waited < APP_BEGINS_WITHIN || app_is_saving)
                && waited < longest_wait
        };
        let partial = is_long(newest.cursor.position.0, newest.total_bytes, config)
            .then_some(Partial { info: newest, offset: 0 });
        let released = self.0.extract_if(.., move |held| !still_waits(held));
        released.map(move |held| Serve {
            request: HistoryRequest { partial, ..held.request },
            asked: held.request,
        })
    }
}

#[cfg(test)]
mod tests {
    use frappe_core::{Cursor, TransferId};

    use super::*;
    use frappe_core::MemberId;

    const LONG_LOG: u64 = 100_000;

    fn holding_a_request_at(committed: Position) -> Newcomers {
        let transfer = TransferId { member: MemberId(9), for_vote: false };
        let request = HistoryRequest {
            transfer,
            after: Slot::ZERO,
            partial: None,
            backlog_of: None,
            keep_after: Slot::ZERO,
            bytes: 1,
        };
        let mut newcomers = Newcomers::default();
        newcomers.hold(request, SnapshotInfo::default(), committed, 0, &Config::default());
        newcomers
    }

    /// What each released request begins with.
    fn release(
        held: &mut Newcomers,
        newest: SnapshotInfo,
        saving: bool,
        now: Micros,
    ) -> Vec<Option<Partial>> {
        held.release(newest, saving, now, &Config::default()).map(|serve| serve.request.partial).collect()
    }

    #[test]
    fn a_short_log_is_served_at_once() {
        assert_eq!(
            release(&mut holding_a_request_at(Position(100)), SnapshotInfo::default(), false, 0),
            [None]
        );
    }

    #[test]
    fn a_long_log_waits_for_the_snapshot_that_the_app_is_saving() {
        let newcomers = &mut holding_a_request_at(Position(LONG_LOG));
        assert_eq!(release(newcomers, SnapshotInfo::default(), true, APP_BEGINS_WITHIN), []);
        let cursor = Cursor { position: Position(LONG_LOG), line: 1 };
        let info = SnapshotInfo { cursor, total_bytes: 1000, ..SnapshotInfo::default() };
        assert_eq!(release(newcomers, info, false, APP_BEGINS_WITHIN), [Some(Partial { info, offset: 0 })]);
    }

    #[test]
    fn the_log_is_served_if_the_app_does_not_begin_or_does_not_finish() {
        let too_long = 2 * Config::default().replica.election_timeout;
        for (saving, now) in [(false, APP_BEGINS_WITHIN), (true, too_long)] {
            let newcomers = &mut holding_a_request_at(Position(LONG_LOG));
            assert_eq!(release(newcomers, SnapshotInfo::default(), saving, now - 1), []);
            assert_eq!(release(newcomers, SnapshotInfo::default(), saving, now), [None]);
        }
    }
}
