//! Everything that a member must not forget, and the records that change it.
//!
//! The replica applies a record here and hands the same record to the store, so recovery is a checkpoint and
//! the records after it, through the same code. Installing a snapshot or raising the format writes a
//! checkpoint instead. This file owns [`Durable`], the encoding of its records, and the rule by which dead
//! branches are dropped. It knows nothing of roles or time.

use std::collections::BTreeMap;

use prost::{Message, Oneof};

use crate::{
    Ballot, Bootstrap, BranchId, BranchSpec, Contact, Entry, FIRST_LEVEL, Level, Log, Malformed, Slot,
    TrunkState,
    mutants::{Mutant, broken},
    require,
    trunk_state::Applied,
};

#[derive(Clone, Debug, PartialEq)]
pub struct Durable {
    pub bootstrap: Bootstrap,
    pub trunk_state: TrunkState,
    /// The log of every live branch. A branch is live until the trunk shows it to be invalid or finished.
    pub logs: BTreeMap<BranchId, Log>,
    pub contacts: Vec<Contact>,
    /// A RECON on the trunk has retired this member.
    pub retired: bool,
    /// The highest feature level of any branch that this member has held. It decides the volume's format.
    pub level: Level,
}

#[derive(Clone, PartialEq, Message)]
pub struct Record {
    #[prost(oneof = "Change", tags = "1, 2, 3, 4, 5, 6, 7, 8, 9")]
    pub change: Option<Change>,
}

#[derive(Clone, PartialEq, Oneof)]
pub enum Change {
    #[prost(message, tag = "1")]
    Join(Join),
    #[prost(message, tag = "2")]
    Promise(Promise),
    #[prost(message, tag = "3")]
    Accept(Accept),
    /// The log of the trunk's branch is chosen through this slot.
    #[prost(uint64, tag = "4")]
    Advance(u64),
    /// These entries continue the trunk. They come from another member, or from this member's backlog.
    #[prost(message, tag = "5")]
    Copy(Copied),
    #[prost(message, tag = "6")]
    Contacts(Contacts),
    /// A RECON on the trunk has retired this member.
    #[prost(message, tag = "7")]
    Retired(()),
    #[prost(message, tag = "8")]
    Spill(Spill),
    #[prost(message, tag = "9")]
    Backfill(Backfill),
}

/// A valid branch's log is chosen through a slot, and those entries move to its backlog.
#[derive(Clone, PartialEq, Message)]
#[prost(prost_path = "crate::wire")]
pub struct Spill {
    #[prost(message, required, tag = "1")]
    pub branch: BranchId,
    #[prost(message, required, tag = "2")]
    pub through: Slot,
}

/// The next entries of a valid branch's backlog, from another member.
#[derive(Clone, PartialEq, Message)]
#[prost(prost_path = "crate::wire")]
pub struct Backfill {
    #[prost(message, required, tag = "1")]
    pub branch: BranchId,
    #[prost(message, repeated, tag = "2")]
    pub entries: Vec<Entry>,
}

/// The slots of one branch's backlog. It is also stored in the head of a segment.
#[derive(Clone, Copy, PartialEq, Eq, Message)]
#[prost(prost_path = "crate::wire")]
pub struct Extent {
    #[prost(message, required, tag = "1")]
    pub branch: BranchId,
    #[prost(message, required, tag = "2")]
    pub after: Slot,
    #[prost(message, required, tag = "3")]
    pub through: Slot,
}

/// The chosen entries that records have taken out of the logs, in order.
#[derive(Debug, Default)]
pub struct Chosen {
    /// The entries that have joined the trunk.
    pub committed: Vec<Committed>,
    /// The entries that have joined a backlog, each with its slot.
    pub backlogged: Vec<(Slot, Entry)>,
}

/// A branch and its ancestors, oldest first, back to one that is on the sender's trunk (rule 6).
#[derive(Clone, PartialEq, Message)]
pub struct Join {
    #[prost(message, repeated, tag = "1")]
    pub chain: Vec<BranchSpec>,
}

/// The member takes part in no lower ballot of the branch.
#[derive(Clone, PartialEq, Message)]
#[prost(prost_path = "crate::wire")]
pub struct Promise {
    #[prost(message, required, tag = "1")]
    pub branch: BranchId,
    #[prost(message, required, tag = "2")]
    pub ballot: Ballot,
}

/// In one step: drop what follows `keep`, append `entries`, and count the log as accepted in `ballot`.
#[derive(Clone, PartialEq, Message)]
#[prost(prost_path = "crate::wire")]
pub struct Accept {
    #[prost(message, required, tag = "1")]
    pub branch: BranchId,
    #[prost(message, required, tag = "2")]
    pub ballot: Ballot,
    #[prost(message, required, tag = "3")]
    pub keep: Slot,
    #[prost(message, repeated, tag = "4")]
    pub entries: Vec<Entry>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Copied {
    #[prost(message, repeated, tag = "1")]
    pub entries: Vec<Entry>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Contacts {
    #[prost(message, repeated, tag = "1")]
    pub contacts: Vec<Contact>,
}

/// An entry that has just joined the trunk.
#[derive(Debug)]
pub struct Committed {
    pub slot: Slot,
    pub branch: BranchId,
    pub entry: Entry,
    pub applied: Applied,
}

impl Record {
    /// The record by which these committed entries continue the trunk.
    pub fn copy(entries: Vec<Entry>) -> Self {
        Self { change: Some(Change::Copy(Copied { entries })) }
    }
}

impl Join {
    pub(crate) fn validate(&self) -> Result<(), Malformed> {
        self.chain.iter().try_for_each(BranchSpec::validate)?;
        let linked =
            self.chain.windows(2).all(|pair| pair[1].parent == pair[0].id && pair[1].root > pair[0].root);
        require(linked, "a JOIN's branches are not one line of descent")
    }
}

impl Change {
    pub(crate) fn size(&self) -> usize {
        match self {
            Self::Accept(Accept { entries, .. })
            | Self::Copy(Copied { entries })
            | Self::Backfill(Backfill { entries, .. }) => entries.iter().map(Entry::size).sum::<usize>() + 48,
            other => other.encoded_len(),
        }
    }

    /// The highest feature level of the branches and entries that it introduces.
    pub(crate) fn level(&self) -> Level {
        let level = match self {
            Self::Join(join) => join.chain.iter().map(BranchSpec::level).max(),
            Self::Accept(Accept { entries, .. }) | Self::Copy(Copied { entries }) => {
                entries.iter().map(Entry::level).max()
            }
            _ => None,
        };
        level.unwrap_or(FIRST_LEVEL)
    }
}

impl Durable {
    /// The state of a member that has just entered an epoch. It has contacts from the start, because
    /// members that all lost power before saving any could not find each other.
    pub fn new(bootstrap: Bootstrap, contacts: Vec<Contact>) -> Self {
        let origin = bootstrap.origin();
        Self {
            trunk_state: TrunkState::new(bootstrap.epoch, origin.clone()),
            logs: BTreeMap::from([(origin.id, Log::new(origin))]),
            bootstrap,
            contacts,
            retired: false,
            level: FIRST_LEVEL,
        }
    }

    /// A state from which the trunk can be replayed. It holds no promises, so no member may start from it.
    pub fn of_trunk(bootstrap: Bootstrap, trunk_state: TrunkState) -> Self {
        let mut state = Self::new(bootstrap, Vec::new());
        if trunk_state.slot > Slot::ZERO {
            state.install(trunk_state);
        }
        state
    }

    pub fn trunk_log(&self) -> &Log {
        &self.logs[&self.trunk_state.branch.id]
    }

    /// Every backlog that holds an entry.
    pub fn backlogs(&self) -> impl Iterator<Item = Extent> {
        let extent = |log: &Log| Extent {
            branch: log.spec.id,
            after: log.spec.root.max(self.trunk_state.slot),
            through: log.base,
        };
        self.logs.values().map(extent).filter(|extent| extent.after < extent.through)
    }

    /// The branch whose backlog holds the entry in this slot.
    pub fn backlog_with(&self, slot: Slot) -> Option<BranchId> {
        self.backlogs()
            .find(|extent| extent.after < slot && slot <= extent.through)
            .map(|extent| extent.branch)
    }

    /// Whether the trunk's next entries are on this member's disk, waiting to be read back.
    pub fn trunk_has_backlog(&self) -> bool {
        self.trunk_log().base > self.trunk_state.slot
    }

    /// Applies one record, and appends to `chosen` the entries that it takes out of the logs.
    pub fn apply(&mut self, record: &Record, chosen: &mut Chosen) -> Result<(), Malformed> {
        match record.change.as_ref().ok_or_else(|| Malformed("a record is of an unknown kind".into()))? {
            Change::Join(join) => {
                join.validate()?;
                join.chain.iter().for_each(|spec| self.join(spec));
                self.prune();
            }
            Change::Promise(promise) => {
                let log = self.log_mut(promise.branch)?;
                require(promise.ballot >= log.promised, "a promise is lowered")?;
                log.promised = promise.ballot;
            }
            Change::Accept(accept) => self.accept(accept)?,
            &Change::Advance(slot) => {
                let branch = self.trunk_state.branch.id;
                let slot = Slot(slot);
                require(slot <= self.trunk_log().end(), "the trunk advances past its log")?;
                require(!self.trunk_has_backlog(), "the trunk advances past its backlog")?;
                while self.trunk_state.slot < slot
                    && self.trunk_state.branch.id == branch
                    && let Some(entry) = self.log_mut(branch)?.pop_chosen()
                {
                    chosen.committed.push(self.commit(entry));
                }
            }
            Change::Copy(copied) => {
                for entry in &copied.entries {
                    let branch = self.trunk_state.branch.id;
                    let slot = self.trunk_state.slot + 1;
                    entry.validate(slot)?;
                    require(
                        entry.recon().is_none_or(|child| child.parent == branch),
                        "a RECON has another parent",
                    )?;
                    self.log_mut(branch)?.rebase_on_copy(slot, entry.ballot);
                    chosen.committed.push(self.commit(entry.clone()));
                }
            }
            Change::Contacts(list) => self.contacts.clone_from(&list.contacts),
            Change::Retired(()) => self.retired = true,
            Change::Spill(spill) => {
                let log = self.log_mut(spill.branch)?;
                require(
                    spill.through <= log.last_spillable(),
                    "a spill takes a RECON, or goes past the log",
                )?;
                while log.base < spill.through
                    && let Some(entry) = log.pop_chosen()
                {
                    chosen.backlogged.push((log.base, entry));
                }
            }
            Change::Backfill(backfill) => {
                let log = self.log_mut(backfill.branch)?;
                for entry in &backfill.entries {
                    entry.validate(log.base + 1)?;
                    require(entry.recon().is_none(), "a backlog holds a RECON")?;
                    log.rebase_on_copy(log.base + 1, entry.ballot);
                    chosen.backlogged.push((log.base, entry.clone()));
                }
            }
        }
        Ok(())
    }

    /// Jumps to a snapshot's trunk state, which must be ahead of this one.
    pub fn install(&mut self, trunk_state: TrunkState) {
        // If a peer has passed off another branch under the same id, the snapshot's is the one that counts.
        self.logs
            .retain(|&id, log| id != trunk_state.branch.id || log.spec.is_same_branch(&trunk_state.branch));
        let log =
            self.logs.entry(trunk_state.branch.id).or_insert_with(|| Log::new(trunk_state.branch.clone()));
        log.spec.raised_level = log.spec.raised_level.max(trunk_state.branch.raised_level);
        log.rebase_on_copy(trunk_state.slot, trunk_state.ballot);
        self.level = self.level.max(trunk_state.branch.level());
        self.trunk_state = trunk_state;
        self.prune();
    }

    fn log_mut(&mut self, branch: BranchId) -> Result<&mut Log, Malformed> {
        self.logs.get_mut(&branch).ok_or_else(|| Malformed("a record names an unknown branch".into()))
    }

    /// Opens a log for the branch. One that is already open stays as it is (rule 6).
    fn join(&mut self, spec: &BranchSpec) {
        if broken(Mutant::JoinResets) && spec.id != self.trunk_state.branch.id {
            self.logs.remove(&spec.id);
        }
        self.level = self.level.max(spec.level());
        self.logs.entry(spec.id).or_insert_with(|| Log::new(spec.clone()));
    }

    fn accept(&mut self, accept: &Accept) -> Result<(), Malformed> {
        let log = self.log_mut(accept.branch)?;
        if broken(Mutant::PromiseIgnored) {
            log.promised = accept.ballot;
        }
        require(accept.ballot >= log.promised, "an accept breaks a promise")?;
        require((log.base..=log.end()).contains(&accept.keep), "an accept leaves a gap")?;
        log.truncate(accept.keep);
        log.promised = accept.ballot;
        log.accepted = accept.ballot;
        for entry in &accept.entries {
            entry.validate(log.end() + 1)?;
            require(log.seal().is_none(), "an entry follows a RECON")?;
            require(
                entry.recon().is_none_or(|child| child.parent == accept.branch),
                "a RECON has another parent",
            )?;
            log.push(entry.clone());
        }
        // The RECON itself serves as a JOIN.
        if let Some(child) = accept.entries.last().and_then(Entry::recon) {
            self.join(child);
            self.prune();
        }
        Ok(())
    }

    fn commit(&mut self, entry: Entry) -> Committed {
        let branch = self.trunk_state.branch.id;
        let ballot = self.trunk_state.ballot;
        let applied = self.trunk_state.apply(&entry);
        if let Some(child) = entry.recon() {
            // Rule 7: the trunk turns whether or not this member had heard of the branch.
            self.join(child);
        }
        let slot = self.trunk_state.slot;
        let passed_a_root = || self.logs.values().any(|log| log.spec.root == slot);
        if self.logs.len() > 1 && (ballot != self.trunk_state.ballot || passed_a_root()) {
            self.prune();
        }
        Committed { slot, branch, entry, applied }
    }

    fn prune(&mut self) {
        let mut specs: Vec<_> = self.logs.values().map(|log| &log.spec).collect();
        specs.sort_by_key(|spec| spec.root);
        for id in self.dead_among(specs) {
            self.logs.remove(&id);
        }
    }

    /// Those of `specs` that the trunk shows to be invalid or finished (rule 8). Parents must come first.
    /// The trunk only gains evidence, so a branch that was dropped can never be joined again.
    pub(crate) fn dead_among<'a>(&self, specs: impl IntoIterator<Item = &'a BranchSpec>) -> Vec<BranchId> {
        let mut dead = Vec::new();
        for spec in specs {
            let mut is_orphan = dead.contains(&spec.parent);
            if broken(Mutant::OrphanKept) {
                is_orphan = false;
            }
            let is_passed = spec.root <= self.trunk_state.slot;
            if spec.id != self.trunk_state.branch.id && (is_passed || self.is_outvoted(spec) || is_orphan) {
                dead.push(spec.id);
            }
        }
        dead
    }

    /// Whether the trunk holds an entry of the branch's parent from a higher ballot than the branch's RECON.
    fn is_outvoted(&self, spec: &BranchSpec) -> bool {
        if broken(Mutant::OutvotedBranchKept) {
            return false;
        }
        if broken(Mutant::BallotsComparedAcrossBranches) {
            return self.trunk_state.ballot > spec.proposed_in;
        }
        spec.parent == self.trunk_state.branch.id && self.trunk_state.ballot > spec.proposed_in
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::samples::{ballot, child, empty_state, no_op, recon};

    fn apply(state: &mut Durable, change: Change) -> Result<Chosen, Malformed> {
        let mut chosen = Chosen::default();
        state.apply(&Record { change: Some(change) }, &mut chosen).map(|()| chosen)
    }

    fn accept(state: &Durable, round: u64, keep: Slot, entries: Vec<Entry>) -> Change {
        Change::Accept(Accept { branch: state.trunk_state.branch.id, ballot: ballot(round), keep, entries })
    }

    #[test]
    fn the_trunk_stops_at_a_recon_and_turns_into_its_branch() {
        let mut state = empty_state();
        let next = child(&state.trunk_state.branch, Slot(2), 0);
        let sealing = accept(&state, 0, Slot::ZERO, vec![no_op(0), recon(&next)]);
        apply(&mut state, sealing).unwrap();
        assert_eq!(state.logs.len(), 2);
        assert_eq!(apply(&mut state, Change::Advance(2)).unwrap().committed.len(), 2);
        assert_eq!(state.logs.keys().collect::<Vec<_>>(), [&next.id]);
        assert_eq!(state.trunk_state.branch, next);
    }

    #[test]
    fn an_entry_of_a_higher_ballot_kills_a_branch_and_its_descendants_for_good() {
        let mut state = empty_state();
        let doomed = child(&state.trunk_state.branch, Slot(5), 0);
        let join = Change::Join(Join { chain: vec![doomed.clone(), child(&doomed, Slot(9), 3)] });
        apply(&mut state, join.clone()).unwrap();
        apply(&mut state, Change::Copy(Copied { entries: vec![no_op(0)] })).unwrap();
        assert_eq!(state.logs.len(), 3);
        apply(&mut state, Change::Copy(Copied { entries: vec![no_op(1)] })).unwrap();
        assert_eq!(state.logs.len(), 1);
        apply(&mut state, join).unwrap();
        assert_eq!(state.logs.len(), 1);
    }

    #[test]
    fn a_snapshot_keeps_the_votes_in_a_branch_that_the_first_release_stored_without_its_level() {
        let mut state = empty_state();
        let stored = child(&state.trunk_state.branch, Slot(2), 0);
        apply(&mut state, Change::Join(Join { chain: vec![stored.clone()] })).unwrap();
        let votes = Accept { branch: stored.id, ballot: ballot(1), keep: Slot(2), entries: vec![no_op(1)] };
        apply(&mut state, Change::Accept(votes)).unwrap();

        state.install(TrunkState::new(
            state.trunk_state.epoch,
            BranchSpec { raised_level: Some(2), ..stored },
        ));
        let log = state.trunk_log();
        assert_eq!((log.promised, log.end(), log.spec.level()), (ballot(1), Slot(3), 2));
    }

    #[test]
    fn records_that_no_replica_writes_are_refused() {
        let mut state = empty_state();
        let first = accept(&state, 2, Slot::ZERO, vec![no_op(2)]);
        apply(&mut state, first).unwrap();
        let seal = recon(&child(&state.trunk_state.branch, Slot(2), 2));
        let refusals = [
            (accept(&state, 1, Slot(1), vec![]), "an accept breaks a promise"),
            (accept(&state, 2, Slot(2), vec![]), "an accept leaves a gap"),
            (accept(&state, 2, Slot(1), vec![seal, no_op(2)]), "an entry follows a RECON"),
            (Change::Advance(2), "the trunk advances past its log"),
            (
                Change::Promise(Promise { branch: BranchId(7), ballot: ballot(3) }),
                "a record names an unknown branch",
            ),
        ];
        for (change, why) in refusals {
            assert_eq!(apply(&mut state.clone(), change).unwrap_err().0, why);
        }
    }
}
