//! The backlog: committed entries that a member holds on disk, and its trunk has not reached (rule 10).
//!
//! A voter without the state cannot put what its branch chooses on its trunk, and must not keep it in
//! memory either. So it *spills* those entries: they stay where they were written, and leave the
//! memory and the checkpoints. When the trunk arrives, it reads them back.
//!
//! ```text
//!  slot   0 ........ trunk       root ............. base ........ end
//!         on the trunk  │ to fetch │ backlog, on disk │ in memory │
//! ```
//!
//! Only branches that are known to be valid have a backlog. Its entries are therefore committed, and
//! a slot alone names one.
//!
//! This file decides when to spill, and owns the pace of reading back. Its only write is the spill.
//! `backfill.rs` fills the gaps of a backlog, and `trunk.rs` commits what is read back.

use std::collections::VecDeque;

use super::{
    branches::{Branch, Branches},
    context::Context,
    logs::Logs,
};
use crate::{
    Entry, HistoryRequest, Micros, Output, Slot, TransferId,
    durable::Spill,
    entry::fill,
    mutants::{Mutant, broken},
    output::Outbox,
};

/// How many pieces of the backlog may be on their way to the disk again. The votes share each write with
/// them, so more would delay the commits, and make large frames that every reader must hold in memory.
const UNSYNCED_PIECES: usize = 3;

/// Spills the chosen entries of the valid branches, if they take too much memory. Returns whether it did,
/// since that gives a leader room for more.
pub(super) fn spill_if_due(branches: &mut Branches, cx: &Context) -> bool {
    let logs = branches.logs();
    if branches.count() == 1 && !logs.durable().trunk_has_backlog() {
        branches.clear_backlog_cache();
        return false;
    }
    let spillable = || branches.iter().filter(|branch| logs.may_spill(branch.log));
    if spillable().map(|branch| branch.log.bytes()).sum::<usize>() <= cx.config.spill_bytes() {
        return false;
    }
    let spills: Vec<_> = spillable().filter_map(spill_of).collect();
    let has_spilled = !spills.is_empty();
    spills.into_iter().for_each(|spill| branches.spill(spill, cx));
    has_spilled
}

fn spill_of(Branch { log, state }: Branch) -> Option<Spill> {
    let mut through = state.chosen.min(log.last_spillable());
    if broken(Mutant::UnchosenSpilled) {
        through = log.last_spillable();
    }
    (through > log.base).then_some(Spill { branch: log.spec.id, through })
}

/// Reads the backlog of the trunk's branch back, a piece at a time.
#[derive(Default)]
pub(super) struct BacklogDrain {
    /// The last slot of each piece that is on the trunk and not synced yet.
    unsynced: VecDeque<Slot>,
    /// The store is reading the next piece.
    reading: bool,
    /// After a read that found nothing, because nothing was synced yet, the next waits until this time.
    read_at: Micros,
}

impl BacklogDrain {
    /// The trunk's next entries, if a piece is due and they are in the cache. If a piece is due and they
    /// are not, asks the store for them.
    pub fn next_piece(&mut self, logs: &Logs, cx: &Context, outbox: &mut Outbox) -> Option<Vec<Entry>> {
        self.unsynced.retain(|&end| end > logs.journal().synced_slot());
        let is_ready = self.unsynced.len() < UNSYNCED_PIECES && !self.reading && cx.now >= self.read_at;
        if !logs.durable().trunk_has_backlog() || !is_ready || logs.room_for_history(cx) == 0 {
            return None;
        }
        let after = logs.trunk().slot;
        let log = logs.durable().trunk_log();
        let cached = logs.caches().after(after).take((log.base - after) as usize);
        let entries = fill(cached, cx.config.message_bytes);
        if !entries.is_empty() {
            return Some(entries);
        }
        self.reading = true;
        outbox.emit(Output::Serve(HistoryRequest {
            transfer: TransferId { member: cx.me, for_vote: false },
            after,
            partial: None,
            backlog_of: Some(log.spec.id),
            keep_after: after,
            bytes: usize::MAX,
        }));
        None
    }

    /// A piece that ends at this slot has joined the trunk.
    pub fn note_committed(&mut self, end: Slot) {
        self.unsynced.push_back(end);
    }

    /// The store has answered. If that did not move the trunk, asking again at once would spin.
    pub fn note_read(&mut self, has_helped: bool, cx: &Context) {
        self.reading = false;
        if !has_helped {
            self.read_at = cx.now + cx.config.tick();
        }
    }
}
