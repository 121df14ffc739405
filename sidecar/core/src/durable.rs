//! Everything that a member must not forget, and the records that change it.
//!
//! The replica changes this state only by applying a record, and hands the same record to the
//! store. So recovery is a checkpoint and the records after it, through the same code.

use std::collections::BTreeMap;

use bytes::Bytes;
use prost::{Message, Oneof};

use crate::{
    Ballot, Birth, BranchId, BranchSpec, Contact, Entry, Ledger, Log, Malformed, Slot, entry::MAX_COUNT,
    ledger::Applied, mutants::broken, require,
};

#[derive(Clone, Debug, PartialEq)]
pub struct Durable {
    pub birth: Birth,
    pub ledger: Ledger,
    /// Every branch that the trunk does not show to be invalid or finished, its own included.
    pub logs: BTreeMap<BranchId, Log>,
    pub contacts: Vec<Contact>,
    /// A RECON on the trunk has retired this member.
    pub retired: bool,
}

#[derive(Clone, PartialEq, Message)]
pub struct Record {
    #[prost(oneof = "Change", tags = "1, 2, 3, 4, 5, 6, 7")]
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
    Advance(Slot),
    /// The trunk's next entries, from another member.
    #[prost(message, tag = "5")]
    Copy(Copied),
    #[prost(message, tag = "6")]
    Contacts(Contacts),
    #[prost(message, tag = "7")]
    Retired(()),
}

/// A branch and its ancestors, oldest first, back to one that is on the sender's trunk (rule 6).
#[derive(Clone, PartialEq, Message)]
pub struct Join {
    #[prost(message, repeated, tag = "1")]
    pub chain: Vec<BranchSpec>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Promise {
    #[prost(fixed64, tag = "1")]
    pub branch: BranchId,
    #[prost(message, required, tag = "2")]
    pub ballot: Ballot,
}

/// In one step: drop what follows `keep`, append `entries`, and count the log as accepted in `ballot`.
#[derive(Clone, PartialEq, Message)]
pub struct Accept {
    #[prost(fixed64, tag = "1")]
    pub branch: BranchId,
    #[prost(message, required, tag = "2")]
    pub ballot: Ballot,
    #[prost(uint64, tag = "3")]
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
            Self::Accept(Accept { entries, .. }) | Self::Copy(Copied { entries }) => {
                entries.iter().map(Entry::size).sum::<usize>() + 48
            }
            other => other.encoded_len(),
        }
    }
}

impl Durable {
    /// The contacts are in it from the start: members that all lost power before saving any could
    /// not find each other.
    pub fn new(birth: Birth, contacts: Vec<Contact>) -> Self {
        let origin = birth.origin();
        Self {
            ledger: Ledger::new(birth.epoch, origin.clone()),
            logs: BTreeMap::from([(origin.id, Log::new(origin))]),
            birth,
            contacts,
            retired: false,
        }
    }

    pub fn trunk_log(&self) -> &Log {
        &self.logs[&self.ledger.branch.id]
    }

    /// Applies one record, and appends to `committed` what it adds to the trunk.
    pub fn apply(&mut self, record: &Record, committed: &mut Vec<Committed>) -> Result<(), Malformed> {
        match record.change.as_ref().ok_or(Malformed("a record is of an unknown kind".into()))? {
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
                let branch = self.ledger.branch.id;
                require(slot <= self.trunk_log().end(), "the trunk advances past its log")?;
                while self.ledger.slot < slot && self.ledger.branch.id == branch {
                    let log = self.log_mut(branch)?;
                    let entry = log.entries[0].clone();
                    log.rebase(log.base + 1, entry.ballot);
                    committed.push(self.commit(entry));
                }
            }
            Change::Copy(copied) => {
                for entry in &copied.entries {
                    let (branch, slot) = (self.ledger.branch.id, self.ledger.slot + 1);
                    entry.validate(slot)?;
                    require(
                        entry.recon().is_none_or(|child| child.parent == branch),
                        "a RECON has another parent",
                    )?;
                    self.log_mut(branch)?.rebase_on_copy(slot, entry.ballot);
                    committed.push(self.commit(entry.clone()));
                }
            }
            Change::Contacts(list) => self.contacts.clone_from(&list.contacts),
            Change::Retired(()) => self.retired = true,
        }
        Ok(())
    }

    /// Jumps to a snapshot's ledger, which must be ahead of this one.
    pub fn install(&mut self, ledger: Ledger) {
        let log = self.logs.entry(ledger.branch.id).or_insert_with(|| Log::new(ledger.branch.clone()));
        log.rebase_on_copy(ledger.slot, ledger.ballot);
        self.ledger = ledger;
        self.prune();
    }

    fn log_mut(&mut self, branch: BranchId) -> Result<&mut Log, Malformed> {
        self.logs.get_mut(&branch).ok_or(Malformed("a record names an unknown branch".into()))
    }

    /// Never resets a branch (rule 6).
    fn join(&mut self, spec: &BranchSpec) {
        if broken("join-resets") && spec.id != self.ledger.branch.id {
            self.logs.remove(&spec.id);
        }
        self.logs.entry(spec.id).or_insert_with(|| Log::new(spec.clone()));
    }

    fn accept(&mut self, accept: &Accept) -> Result<(), Malformed> {
        let log = self.log_mut(accept.branch)?;
        require(accept.ballot >= log.promised || broken("promise-ignored"), "an accept breaks a promise")?;
        require((log.base..=log.end()).contains(&accept.keep), "an accept leaves a gap")?;
        log.truncate(accept.keep);
        (log.promised, log.accepted) = (accept.ballot, accept.ballot);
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
        let (branch, ballot) = (self.ledger.branch.id, self.ledger.ballot);
        let applied = self.ledger.apply(&entry);
        if let Some(child) = entry.recon() {
            // Rule 7: the trunk turns whether or not this member had heard of the branch.
            self.join(child);
        }
        let slot = self.ledger.slot;
        let passed_a_root = || self.logs.values().any(|log| log.spec.root == slot);
        if self.logs.len() > 1 && (ballot != self.ledger.ballot || passed_a_root()) {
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

    /// Rule 8: those of `specs`, which come parents first, that the trunk shows invalid or finished.
    /// The trunk only gains evidence, so a branch that was dropped can never be joined again.
    pub(crate) fn dead_among<'a>(&self, specs: impl IntoIterator<Item = &'a BranchSpec>) -> Vec<BranchId> {
        let trunk = &self.ledger;
        let mut dead = Vec::new();
        for spec in specs {
            let same_ballots = spec.parent == trunk.branch.id || broken("ballots-compared-across-branches");
            let outvoted = same_ballots && trunk.ballot > spec.proposed_in && !broken("outvoted-branch-kept");
            let orphaned = dead.contains(&spec.parent) && !broken("orphan-kept");
            if spec.id != trunk.branch.id && (spec.root <= trunk.slot || outvoted || orphaned) {
                dead.push(spec.id);
            }
        }
        dead
    }

    /// The whole state, as a checkpoint stores it.
    pub fn encode(self) -> Vec<u8> {
        let logs = self.logs.into_values().map(|log| StoredLog {
            spec: log.spec,
            promised: log.promised,
            accepted: log.accepted,
            entries: log.entries.into(),
        });
        let Self { birth, ledger, contacts, retired, .. } = self;
        Stored { birth, ledger, logs: logs.collect(), contacts, retired }.encode_to_vec()
    }

    pub fn decode(bytes: Bytes) -> Result<Self, Malformed> {
        let Stored { birth, ledger, logs: stored, contacts, retired } = Stored::decode(bytes)?;
        require(ledger.slot.max(ledger.cursor.position) < MAX_COUNT, "a checkpoint's slot is out of range")?;
        let mut logs = BTreeMap::new();
        for StoredLog { spec, promised, accepted, entries } in stored {
            spec.validate()?;
            let mut log = Log::new(spec);
            (log.promised, log.accepted) = (promised, accepted);
            if log.spec.id == ledger.branch.id {
                log.rebase(ledger.slot, ledger.ballot);
            } else {
                require(log.spec.root > ledger.slot, "a checkpoint holds a finished branch")?;
            }
            for entry in entries {
                entry.validate(log.end() + 1)?;
                log.push(entry);
            }
            logs.insert(log.spec.id, log);
        }
        require(logs.contains_key(&ledger.branch.id), "a checkpoint lacks the trunk's branch")?;
        Ok(Self { birth, ledger, logs, contacts, retired })
    }
}

#[derive(Message)]
struct Stored {
    #[prost(message, required, tag = "1")]
    birth: Birth,
    #[prost(message, required, tag = "2")]
    ledger: Ledger,
    #[prost(message, repeated, tag = "3")]
    logs: Vec<StoredLog>,
    #[prost(message, repeated, tag = "4")]
    contacts: Vec<Contact>,
    #[prost(bool, tag = "5")]
    retired: bool,
}

#[derive(Message)]
struct StoredLog {
    #[prost(message, required, tag = "1")]
    spec: BranchSpec,
    #[prost(message, required, tag = "2")]
    promised: Ballot,
    #[prost(message, required, tag = "3")]
    accepted: Ballot,
    #[prost(message, repeated, tag = "4")]
    entries: Vec<Entry>,
}
