//! The replicated state, and what each command does to it. A clone is cheap, and is a frozen copy.
//!
//! Safety rests on one rule: a transaction is applied only to the very version that it was made from.

use std::{
    collections::{BTreeMap, VecDeque},
    io,
    sync::Arc,
};

use frappe_sqlite_wire::{BLOCK_BYTES, MAX_BYTES, Version, View, blocks_in, check_name};
use prost::Message;

use super::{
    command::{Action, Command, Part, Patch, Stalled},
    lock::Lock,
    mutants::{Mutant, broken},
    pages::Pages,
    table::{Table, mix},
};

/// A database that has been removed still counts, because its version must never come back.
pub const MAX_DATABASES: usize = 4096;

/// A commit that was in doubt can be looked up until this many others have followed it.
pub const COMMITS_REMEMBERED: usize = if cfg!(test) { 16 } else { 65_536 };

/// One version of a database.
#[derive(Clone)]
pub struct Database {
    pub version: Version,
    pub size: u64,
    /// The id of the last import or removal.
    pub replaced_by: u64,
    pub table: Table,
    /// How many blocks this process has seen replaced or dropped. It is not part of the replicated state.
    pub changed_blocks: u64,
}

impl Database {
    pub fn empty(pages: &Arc<Pages>) -> Self {
        Self {
            version: Version::default(),
            size: 0,
            replaced_by: 0,
            table: Table::new(pages),
            changed_blocks: 0,
        }
    }

    pub fn view(&self) -> View {
        View { version: self.version, size: self.size, lineage: self.table.pages.lineage ^ self.replaced_by }
    }
}

/// The parts of a large transaction so far, as the blocks that differ from its base.
#[derive(Clone)]
pub struct Unfinished {
    pub id: u64,
    pub parts: u32,
    pub table: Table,
}

impl Unfinished {
    pub fn progress(&self) -> Stalled {
        Stalled { id: self.id, parts: self.parts }
    }
}

pub enum Outcome {
    /// The command ended a transaction, which has made this version.
    Committed(Database),
    /// The command did what it could, which may be nothing. If it was a transaction's last part, ask
    /// [`Catalog::fate_of`].
    Other,
    /// The database has another version than the transaction's base.
    Stale,
    TooLarge,
    TooMany,
}

/// What has become of a transaction that may have been proposed.
#[derive(Debug, PartialEq)]
pub enum Fate {
    Committed(Version),
    /// It has not committed, and never will.
    Stale,
    /// It has not committed, and still could.
    Open,
    Forgotten,
}

#[derive(Clone)]
pub struct Catalog {
    pub pages: Arc<Pages>,
    pub databases: BTreeMap<String, Database>,
    pub unfinished: BTreeMap<String, Unfinished>,
    pub locks: BTreeMap<String, Lock>,
    /// The latest commits to any database, the oldest first.
    pub commits: VecDeque<Version>,
    /// The position of the newest commit that has dropped out of those.
    pub forgotten_through: u64,
}

impl Catalog {
    pub fn new(pages: Arc<Pages>) -> Self {
        let (databases, unfinished, locks, commits) = Default::default();
        Self { pages, databases, unfinished, locks, commits, forgotten_through: 0 }
    }

    pub fn database(&self, name: &str) -> Database {
        self.databases.get(name).cloned().unwrap_or_else(|| Database::empty(&self.pages))
    }

    pub fn version(&self, name: &str) -> Version {
        self.databases.get(name).map(|database| database.version).unwrap_or_default()
    }

    /// Each database that exists, with its size.
    pub fn list(&self) -> impl Iterator<Item = (&str, u64)> {
        self.databases.iter().map(|(name, database)| (&name[..], database.size)).filter(|&(_, size)| size > 0)
    }

    pub fn tables(&self) -> impl Iterator<Item = &Table> {
        let unfinished = self.unfinished.values().map(|unfinished| &unfinished.table);
        self.databases.values().map(|database| &database.table).chain(unfinished)
    }

    /// The answer holds only for a state that has everything committed before the question. The transaction is
    /// known not to have committed at or before the position `after`.
    pub fn fate_of(&self, name: &str, id: u64, base: Version, after: u64) -> Fate {
        let version = self.version(name);
        if version == base {
            return Fate::Open;
        }
        let since_base = self.commits.iter().rev().take_while(|commit| commit.position > base.position);
        match [&version].into_iter().chain(since_base).find(|commit| commit.id == id) {
            Some(&version) => Fate::Committed(version),
            None if broken(Mutant::ForgottenCommitCalledStale) => Fate::Stale,
            None if self.forgotten_through > base.position.max(after) => Fate::Forgotten,
            None => Fate::Stale,
        }
    }

    /// A command that makes no sense changes nothing. After an error the state must not be used.
    pub fn apply(&mut self, command: bytes::Bytes, position: u64) -> io::Result<Outcome> {
        let Ok(Command { database: name, member, action: Some(action) }) = Command::decode(command) else {
            return Ok(Outcome::Other);
        };
        if check_name(&name).is_err() {
            return Ok(Outcome::Other);
        }
        let mut outcome = Outcome::Other;
        let mut lock = self.locks.remove(&name).unwrap_or_default();
        match action {
            Action::Want(()) => lock.want(member),
            Action::Release(()) => lock.release(member),
            Action::Drop(stalled) => {
                self.unfinished
                    .retain(|other, unfinished| *other != name || unfinished.progress() != stalled);
            }
            Action::Part(part) => {
                outcome = self.apply_part(&name, &part, position)?;
                lock.note_part(member, matches!(outcome, Outcome::Committed(_)));
            }
        }
        if lock.members().len() > 0 {
            // Only the locks of databases that were never written can be too many.
            if self.locks.len() >= 2 * MAX_DATABASES {
                self.locks.retain(|name, _| self.databases.contains_key(name));
            }
            self.locks.insert(name, lock);
        }
        Ok(outcome)
    }

    fn apply_part(&mut self, name: &str, part: &Part, position: u64) -> io::Result<Outcome> {
        let base = self.database(name);
        if part.base() != base.version && !broken(Mutant::StaleBaseAccepted) {
            return Ok(Outcome::Stale);
        }
        if let Some(refusal) = self.check_limits(name, part.size, base.size) {
            return Ok(refusal);
        }
        let blocks = blocks_in(part.size);
        let patches = Patch::decode_all(&part.patches);
        let Some(patches) = patches.filter(|patches| patches.iter().all(|patch| patch.number < blocks))
        else {
            return Ok(Outcome::Other);
        };
        // A part that is sent again may overtake or follow its first copy. Both say the same.
        let begun = self.unfinished.get(name).filter(|unfinished| unfinished.id == part.id);
        if part.index != begun.map_or(0, |begun| begun.parts) && !broken(Mutant::PartOutOfOrderAccepted) {
            return Ok(Outcome::Other);
        }
        let earlier = self.unfinished.remove(name);
        let earlier = earlier.filter(|earlier| earlier.id == part.id || broken(Mutant::RivalsPartsKept));
        let mut changes = earlier.map_or_else(|| Table::new(&self.pages), |earlier| earlier.table);
        let mut block = [0; BLOCK_BYTES];
        for patch in patches {
            base.table.read(patch.number, &mut block)?;
            patch.apply(&mut block);
            changes.write(patch.number, &block)?;
        }
        if !part.is_last {
            self.unfinished
                .insert(name.into(), Unfinished { id: part.id, parts: part.index + 1, table: changes });
            return Ok(Outcome::Other);
        }
        Ok(Outcome::Committed(self.commit(name, base, &changes, part, position)))
    }

    fn check_limits(&self, name: &str, size: u64, old_size: u64) -> Option<Outcome> {
        let total = || self.databases.values().map(|database| database.size).sum::<u64>();
        if size > old_size && (total() - old_size).saturating_add(size) > MAX_BYTES {
            return Some(Outcome::TooLarge);
        }
        let is_known = self.databases.contains_key(name) || self.unfinished.contains_key(name);
        let begun = || self.unfinished.keys().filter(|name| !self.databases.contains_key(*name)).count();
        (!is_known && self.databases.len() + begun() >= MAX_DATABASES).then_some(Outcome::TooMany)
    }

    fn commit(
        &mut self,
        name: &str,
        mut database: Database,
        changes: &Table,
        part: &Part,
        position: u64,
    ) -> Database {
        let kept_before = database.table.filled();
        changes.places_from(0).for_each(|(number, place)| database.table.set(number, place));
        database.table.truncate(blocks_in(part.size));
        database.changed_blocks += u64::from(kept_before + changes.filled() - database.table.filled());
        (database.version, database.size) = (Version { position, id: part.id }, part.size);
        if part.replaces {
            database.replaced_by = part.id;
        }
        if self.commits.len() >= COMMITS_REMEMBERED {
            self.forgotten_through = self.commits.pop_front().unwrap_or_default().position;
        }
        self.commits.push_back(database.version);
        self.databases.insert(name.into(), database.clone());
        database
    }

    pub fn hash(&self) -> u64 {
        let of_name = |name: &str| u64::from(crc32c::crc32c(name.as_bytes()));
        let databases = self.databases.iter().flat_map(|(name, database)| {
            [
                of_name(name),
                database.version.position,
                database.version.id,
                database.size,
                database.table.hash(),
            ]
        });
        let unfinished = self.unfinished.iter().flat_map(|(name, unfinished)| {
            [of_name(name), unfinished.id, unfinished.parts.into(), unfinished.table.hash()]
        });
        let locks =
            self.locks.iter().flat_map(|(name, lock)| [of_name(name)].into_iter().chain(lock.members()));
        databases.chain(unfinished).chain(locks).fold(self.forgotten_through, mix)
    }
}
