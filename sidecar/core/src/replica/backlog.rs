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

use std::collections::VecDeque;

use super::{Replica, download::Download, tail::Tail, throttle::Meter};
use crate::{
    BACKLOG_LEVEL, BranchId, Change, Entry, Fetch, History, HistoryRequest, MemberId, Message, Micros,
    Output, Piece, Slot, TransferId,
    durable::{Backfill, Spill},
    entry::fill,
    mutants::{Mutant, broken},
};

/// How many pieces of the backlog may be on their way to the disk again. The votes share each write with
/// them, so more would delay the commits, and make large frames that every reader must hold in memory.
const UNSYNCED_PIECES: usize = 3;

#[derive(Default)]
pub(super) struct Backlog {
    /// Where the pieces end that were read back and are not synced yet.
    unsynced: VecDeque<Slot>,
    /// The store is reading the trunk's next entries out of the backlog.
    reading: bool,
    /// After a read that found nothing synced yet, the next waits until this time.
    read_at: Micros,
    /// The stream that fills a gap in a branch where this member votes.
    backfill: Option<(BranchId, Download)>,
    /// After a leader could not help, it is not asked before this time.
    ask_at: Micros,
    pub meter: Meter,
}

impl Backlog {
    /// The link to the member broke, and what was under way is lost.
    pub fn expire(&mut self, member: MemberId) {
        self.backfill.take_if(|(_, download)| download.source == member);
    }
}

impl Replica {
    /// Whether the chosen entries of this live branch may leave the memory before the trunk has them.
    pub(super) fn may_spill(&self, id: BranchId) -> bool {
        let log = &self.durable.logs[&id];
        let trunk_takes_them = log.base == self.durable.ledger.slot && id == self.durable.ledger.branch.id;
        let supported = log.spec.level() >= BACKLOG_LEVEL || broken(Mutant::BacklogBeforeItsLevel);
        supported && !trunk_takes_them && self.is_known_valid(id) && !broken(Mutant::NothingSpilled)
    }

    /// True if anything was spilled, which gives a leader room for more.
    pub(super) fn spill(&mut self) -> bool {
        if self.durable.logs.len() == 1 && !self.durable.trunk_has_backlog() {
            self.tails.backlog = Tail::default();
            return false;
        }
        let logs = || self.durable.logs.values().filter(|log| self.may_spill(log.spec.id));
        if logs().map(|log| log.bytes()).sum::<usize>() <= self.config.spill_bytes() {
            return false;
        }
        let spills = logs().filter_map(|log| {
            // A RECON stays in memory, where it shows that the log is sealed.
            let last = log.end() - u64::from(log.seal().is_some());
            let chosen =
                if broken(Mutant::UnchosenSpilled) { last } else { self.branches[&log.spec.id].chosen };
            let through = chosen.min(last);
            (through > log.base).then_some(Spill { branch: log.spec.id, through })
        });
        let spills: Vec<_> = spills.collect();
        let spilled = !spills.is_empty();
        spills.into_iter().for_each(|spill| self.record(Change::Spill(spill)));
        spilled
    }

    /// Moves the trunk on through its own branch's backlog. True if it moved.
    pub(super) fn drain_backlog(&mut self) -> bool {
        self.backlog.unsynced.retain(|&end| end > self.journal.synced_slot);
        let idle = self.backlog.unsynced.len() < UNSYNCED_PIECES
            && !self.backlog.reading
            && self.now >= self.backlog.read_at;
        if !self.durable.trunk_has_backlog() || !idle || self.room_for_history() == 0 {
            return false;
        }
        let (after, log) = (self.durable.ledger.slot, self.durable.trunk_log());
        let cached = self.tails.after(after).take((log.base - after) as usize);
        let entries = fill(cached, self.config.message_bytes);
        if !entries.is_empty() {
            return self.read_back(after, entries);
        }
        self.backlog.reading = true;
        self.outputs.push(Output::Serve(HistoryRequest {
            transfer: TransferId { member: self.me, for_vote: false },
            after,
            partial: None,
            backlog_of: Some(log.spec.id),
            keep_after: after,
            bytes: usize::MAX,
        }));
        false
    }

    fn read_back(&mut self, after: Slot, entries: Vec<Entry>) -> bool {
        let extended = self.extend_trunk(after, entries);
        if extended {
            self.backlog.unsynced.push_back(self.durable.ledger.slot);
            self.journal.hurry();
        }
        extended
    }

    pub(super) fn on_backlog_read(&mut self, after: Slot, piece: Piece) {
        self.backlog.reading = false;
        let extended = match piece {
            Piece::Entries(entries) => self.read_back(after, entries),
            Piece::Snapshot(_) => false,
        };
        if !extended {
            self.backlog.read_at = self.now + self.config.tick();
        }
    }

    /// The newest branch in which this member should vote, but lacks entries that its trunk cannot
    /// bring and that the leader's stream has passed. With that leader.
    fn branch_with_gap(&self) -> Option<(BranchId, MemberId)> {
        let lacking = self.durable.logs.values().filter(|log| {
            let branch = &self.branches[&log.spec.id];
            let held = if broken(Mutant::BackfillByLogEnd) { log.end() } else { branch.held(log) };
            log.spec.voters.contains(&self.me)
                && branch.following().is_some_and(|following| following.gap && following.leader_chosen > held)
                && self.is_alive(log.promised.member)
                && self.may_spill(log.spec.id)
        });
        lacking.max_by_key(|log| log.spec.root).map(|log| (log.spec.id, log.promised.member))
    }

    /// Fetches such entries into the backlog, so that the member votes again before it has the state.
    pub(super) fn backfill(&mut self) {
        let (now, wanted) = (self.now, self.branch_with_gap().filter(|_| !broken(Mutant::NoBackfill)));
        self.backlog.meter.observe(wanted.is_some(), now, &self.config);
        self.backlog.backfill.take_if(|(branch, download)| {
            wanted != Some((*branch, download.source)) || download.is_overdue(now, &self.config)
        });
        let Some((branch, leader)) = wanted.filter(|_| now >= self.backlog.ask_at) else { return };
        let room = self.room_for_history();
        let (_, download) = (self.backlog.backfill)
            .get_or_insert_with(|| (branch, Download::new(leader, self.rng.u64(1..), now, &self.config)));
        if room == 0 {
            download.hold(now);
        } else if let Some(fetch) = download.request(room, now, &self.config) {
            let after = self.durable.logs[&branch].base;
            self.outbox.send(leader, Message::Fetch(Fetch { after, for_vote: true, ..fetch }));
        }
    }

    pub(super) fn on_backfill(&mut self, from: MemberId, history: History) {
        let Some((branch, download)) = &mut self.backlog.backfill else { return };
        let (branch, bytes) = (*branch, history.size());
        let Some(base) = self.durable.logs.get(&branch).map(|log| log.base) else { return };
        if download.owns(from, history.stream, false) {
            download.arrived(bytes, self.now, &self.config);
            if history.entries.is_empty() {
                self.backlog.ask_at = self.now + self.config.heartbeat();
            }
            if history.entries.is_empty() || history.after > base {
                self.backlog.backfill = None;
            }
        }
        let Some(known) = base.checked_sub(history.after) else { return };
        // The branch ends at a RECON, which comes by the leader's stream and stays in memory.
        let new =
            history.entries.into_iter().skip(known as usize).take_while(|entry| entry.recon().is_none());
        let entries: Vec<_> = new.collect();
        if entries.is_empty() || !self.may_spill(branch) {
            return;
        }
        for (entry, slot) in entries.iter().zip(base + 1..) {
            self.step_down_unless_held(branch, slot, entry.ballot);
        }
        self.backlog.meter.copied(bytes, self.now, &self.config);
        self.transfer.fetched_bytes += bytes as u64;
        self.record(Change::Backfill(Backfill { branch, entries }));
        self.ask_leader_again();
    }
}
