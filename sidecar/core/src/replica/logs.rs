//! The logs of the live branches, the trunk, and their way to the disk.
//!
//! [`Logs`] owns the durable state, the journal and the tail caches, and keeps the three in step. It also
//! knows which branch is valid and which is newest, says which logs may spill, and sends JOINs. Every role
//! may read it. Only [`super::branches`] holds it mutably, because a write can open or drop a branch.

use super::{context::Context, tail_cache::TailCaches};
use crate::{
    BACKLOG_LEVEL, BranchId, BranchSpec, Change, Chosen, Committed, Durable, Log, MemberId, Message, Record,
    TrunkState, WriteBatch,
    durable::Join,
    journal::Journal,
    mutants::{Mutant, broken},
    output::Outbox,
};

pub(super) struct Logs {
    durable: Durable,
    journal: Journal,
    caches: TailCaches,
    /// The newest branch that is known to be valid. It is ahead of the trunk's while this member lags.
    valid: BranchId,
}

impl Logs {
    pub fn new(durable: Durable, journal: Journal) -> Self {
        let with_backlog: Vec<_> = durable.backlogs().map(|extent| extent.branch).collect();
        let valid = durable.trunk_state.branch.id;
        let mut logs = Self { durable, journal, caches: TailCaches::default(), valid };
        // Only a valid branch is ever given a backlog.
        with_backlog.into_iter().for_each(|id| logs.learn_valid(id));
        logs
    }

    pub fn durable(&self) -> &Durable {
        &self.durable
    }

    pub fn trunk(&self) -> &TrunkState {
        &self.durable.trunk_state
    }

    pub fn journal(&self) -> &Journal {
        &self.journal
    }

    pub fn caches(&self) -> &TailCaches {
        &self.caches
    }

    pub fn get(&self, id: BranchId) -> Option<&Log> {
        self.durable.logs.get(&id)
    }

    /// The logs of all live branches, in the order of their ids.
    pub fn iter(&self) -> impl Iterator<Item = &Log> {
        self.durable.logs.values()
    }

    /// The newest branch that is known to be valid.
    pub fn valid(&self) -> &BranchSpec {
        &self.valid_log().spec
    }

    fn valid_log(&self) -> &Log {
        self.get(self.valid).unwrap_or_else(|| self.durable.trunk_log())
    }

    /// Whether the trunk has reached the newest branch that is known to be valid.
    pub fn trunk_is_in_valid(&self) -> bool {
        self.valid == self.trunk().branch.id
    }

    /// Roots fall with each step up, so a walk ends whatever ids the peers have sent.
    fn parent_of(&self, log: &Log) -> Option<&Log> {
        self.get(log.spec.parent).filter(|parent| parent.spec.root < log.spec.root)
    }

    /// Of a branch's children, the one that was proposed in the highest ballot is the likeliest to live.
    pub fn favourite_child(&self, parent: &BranchSpec) -> Option<&Log> {
        let children = self.iter().filter(|log| log.spec.parent == parent.id && log.spec.root > parent.root);
        children.max_by_key(|log| log.spec.proposed_in)
    }

    /// The log of the branch that commands, reads and RECONs go to (rule 3).
    pub fn newest(&self) -> &Log {
        let mut newest = self.valid_log();
        while let Some(child) = self.favourite_child(&newest.spec) {
            newest = child;
        }
        newest
    }

    /// Whether the branch is the newest valid one, is an ancestor of that one, or has a backlog.
    fn is_known_valid(&self, id: BranchId) -> bool {
        if broken(Mutant::SpeculativeBranchSpilled) {
            return true;
        }
        let mut ancestry = std::iter::successors(Some(self.valid_log()), |log| self.parent_of(log));
        ancestry.any(|log| log.spec.id == id) || self.durable.backlogs().any(|extent| extent.branch == id)
    }

    /// Whether the chosen entries of this log may leave the memory before the trunk has them.
    pub fn may_spill(&self, log: &Log) -> bool {
        if broken(Mutant::NothingSpilled) {
            return false;
        }
        let mut has_backlogs = log.spec.level() >= BACKLOG_LEVEL;
        if broken(Mutant::BacklogBeforeItsLevel) {
            has_backlogs = true;
        }
        let trunk_takes_them = log.base == self.trunk().slot && log.spec.id == self.trunk().branch.id;
        has_backlogs && !trunk_takes_them && self.is_known_valid(log.spec.id)
    }

    /// How much this member holds in memory of the branches that its trunk has not reached.
    pub fn speculative_bytes(&self) -> usize {
        self.iter().map(Log::bytes).sum::<usize>() - self.durable.trunk_log().bytes()
    }

    pub fn is_disk_stalled(&self, cx: &Context) -> bool {
        self.journal.is_stalled(cx.now, &cx.config)
    }

    /// How many bytes of history may be asked for now. History gets only a part of the journal, so that
    /// there is always room to vote. A member that cannot write must not ask at all, because its source
    /// would keep the log for it without end.
    pub fn room_for_history(&self, cx: &Context) -> usize {
        let limit = cx.config.unsynced_bytes / 4 * 3;
        if self.is_disk_stalled(cx) { 0 } else { limit.saturating_sub(self.journal.unsynced_bytes()) }
    }

    /// Tells a member of a live branch and of its ancestors, back to one that is known to be valid (rule 6).
    pub fn send_join(&self, to: MemberId, id: BranchId, cx: &Context, outbox: &mut Outbox) {
        let ancestry = std::iter::successors(self.get(id), |log| {
            self.parent_of(log).filter(|_| log.spec.id != self.valid)
        });
        let mut chain: Vec<_> = ancestry.map(|log| log.spec.clone()).collect();
        chain.reverse();
        if to != cx.me && !chain.is_empty() {
            outbox.send(to, Message::Join(Join { chain }));
        }
    }

    pub fn journal_mut(&mut self) -> &mut Journal {
        &mut self.journal
    }

    /// Notes that a branch is valid. That is news only if the branch is live, and newer than any so far.
    pub fn learn_valid(&mut self, id: BranchId) {
        let root = |id| self.get(id).map(|log| log.spec.root);
        if id != self.valid && root(id) > root(self.valid) {
            self.valid = id;
        }
    }

    /// Applies a change, hands it to the journal, and returns the entries that it has committed. Durable
    /// state changes in no other way, apart from [`Self::install`].
    pub fn record(&mut self, change: Change, cx: &Context) -> Vec<Committed> {
        self.raise_format_for(&change, cx);
        let record = Record { change: Some(change) };
        let mut chosen = Chosen::default();
        if let Err(error) = self.durable.apply(&record, &mut chosen) {
            panic!("the replica broke its own log: {error}");
        }
        self.journal.record(record, cx.now);
        for (slot, entry) in chosen.backlogged {
            self.caches.backlog.push(slot, entry, cx.config.recent_bytes);
        }
        for Committed { slot, entry, .. } in &chosen.committed {
            self.caches.trunk.push(*slot, entry.clone(), cx.config.recent_bytes);
        }
        chosen.committed
    }

    /// Before the first branch of a higher feature level, begins a segment in that level's format. An
    /// older release refuses that format. In the old one it would read the branch and drop its level.
    fn raise_format_for(&mut self, change: &Change, cx: &Context) {
        if broken(Mutant::LevelInOldFormat) {
            return;
        }
        if change.level() > self.durable.level {
            self.durable.level = change.level();
            self.journal.checkpoint(&self.durable, true, cx.now);
        }
    }

    /// Moves the trunk to where a snapshot has it.
    pub fn install(&mut self, trunk: TrunkState, cx: &Context) {
        self.durable.install(trunk);
        self.journal.checkpoint(&self.durable, false, cx.now);
    }

    /// Does nothing while an earlier checkpoint still waits for the disk.
    pub fn begin_segment(&mut self, cx: &Context) {
        if !self.journal.has_unsynced_checkpoint() {
            self.journal.checkpoint(&self.durable, true, cx.now);
        }
    }

    pub fn take_write(&mut self, cx: &Context) -> WriteBatch {
        self.journal.take(&self.durable, cx.now, &cx.config)
    }

    pub fn clear_trunk_cache(&mut self) {
        self.caches.trunk.clear();
    }

    pub fn clear_backlog_cache(&mut self) {
        self.caches.backlog.clear();
    }
}
