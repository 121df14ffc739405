//! A member's identity: who it is, which epoch it is in, and whether it may still take part.
//!
//! This file owns the `identity` file, and with it the switch from one epoch to the next. It creates and
//! removes whole epochs' files, and leaves what is in them to `recovery.rs` and `import.rs`.

use std::{io, sync::Arc};

use frappe_core::{
    Bootstrap, Contact, Durable, Incarnation, MemberId, Position,
    mutants::{Mutant, broken},
};
use parking_lot::Mutex;
use prost::Message;

use crate::{
    Config, Disk, Error, HistoryStore, Import, RawFiles, Recovered, Result, Until, Wal,
    epoch_files::{self, EpochFiles, UNPREFIXED},
    format::{self, DRAFT},
    index::Shared,
    read_only::Untouched,
    recovery,
    scrub::as_damage,
    segment::Head,
};

pub(crate) const IDENTITY: &str = "identity";
const MAGIC: &[u8; 8] = b"FRAPPEID";

#[derive(Clone, Message)]
#[prost(prost_path = "frappe_core::wire")]
struct Identity {
    #[prost(string, tag = "1")]
    group: String,
    #[prost(message, required, tag = "2")]
    member: MemberId,
    /// The id of the claim that the volume was made in.
    #[prost(string, tag = "3")]
    volume_id: String,
    /// It is 0 while the member is blank. After that, a member without a log is damaged.
    #[prost(uint64, tag = "4")]
    epoch: u64,
    /// Why the member must never vote again. It is empty for a member that may.
    #[prost(string, tag = "5")]
    damage: String,
    /// The number in the prefix of its epoch's files.
    #[prost(uint64, tag = "6")]
    prefix: u64,
    /// A later epoch that the member has heard of, or 0.
    #[prost(uint64, tag = "7")]
    fenced_by: u64,
    /// A later epoch whose whole history is here, in the files that have that epoch's prefix.
    #[prost(message, optional, tag = "8")]
    staged: Option<Bootstrap>,
}

pub struct Volume {
    disk: Arc<dyn Disk>,
    config: Config,
    identity: Identity,
    /// The epoch whose history is being written.
    importing: Option<u64>,
}

pub enum Contents {
    /// The member has never been part of a group.
    Blank,
    Member(Box<Recovered>),
    /// This later epoch has begun.
    Fenced(u64),
    /// The member must never vote again, for this reason.
    Damaged(String),
}

/// Why a member takes no further part in its epoch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Halt {
    /// A restore or a recovery has begun this later epoch.
    Fenced { by_epoch: u64 },
    /// Its volume has lost synced writes, so it may have forgotten promises.
    Damaged { why: String },
}

/// The member and the epoch that a volume's identity names, and the number in the prefix of that epoch's files.
pub(crate) fn member_epoch_and_prefix(disk: &dyn Disk) -> Result<(MemberId, u64, u64)> {
    let (identity, _) = format::read_head::<Identity>(&*disk.open(IDENTITY)?, IDENTITY, MAGIC)?;
    Ok((identity.member, identity.epoch, identity.prefix))
}

impl Volume {
    /// Reads the identity. On first use it writes one, with `fresh_id`, which must be random.
    pub fn open(
        disk: Arc<dyn Disk>,
        config: Config,
        group: &str,
        volume_id: &str,
        fresh_id: MemberId,
    ) -> Result<Self> {
        // After a kill, names may be visible that are not durable. What follows relies on them.
        disk.sync().map_err(Error::unsynced)?;
        let names = disk.list()?;
        let fresh = Identity {
            group: group.into(),
            member: fresh_id,
            volume_id: volume_id.into(),
            ..Identity::default()
        };
        let mut volume = Self { disk, config, identity: fresh, importing: None };
        let found = if names.iter().any(|name| name == IDENTITY) {
            format::read_head::<Identity>(&*volume.disk.open(IDENTITY)?, IDENTITY, MAGIC)
        } else if names.iter().all(|name| epoch_files::split_name(name).is_none()) {
            volume.amend(|_| {})?;
            return Ok(volume);
        } else {
            Err(Error::damaged(IDENTITY, "it is missing"))
        };
        volume.identity = match found {
            Ok((found, _)) if found.group != group => {
                return Err(Error::OtherGroup { found: found.group, expected: group.into() });
            }
            Ok((found, _)) => found,
            Err(error @ Error::Damaged { .. }) => {
                Identity { damage: error.to_string(), ..Identity::default() }
            }
            Err(error) => return Err(error),
        };
        if volume.identity.damage.is_empty() && volume.identity.volume_id != volume_id {
            // This is not written down, because it is the same volume again as soon as it is back in its own claim.
            volume.identity.damage = format!(
                "the volume was made in the claim {:?} and is now in {volume_id:?}: as a copy, it may have forgotten promises",
                volume.identity.volume_id
            );
        }
        Ok(volume)
    }

    /// The member's id, or 0 if the identity cannot be read.
    pub fn member(&self) -> MemberId {
        self.identity.member
    }

    /// The bootstrap of the epoch whose history lies ready, if any.
    pub fn staged(&self) -> Option<&Bootstrap> {
        self.identity.staged.as_ref()
    }

    /// Writes the identity again from memory if its file is damaged. Returns what was wrong, if anything.
    pub fn scrub_identity(&mut self) -> Result<Option<Error>> {
        let read = self.disk.open(IDENTITY).map_err(Error::from).and_then(|file| {
            file.forget_cached();
            format::read_head::<Identity>(&*file, IDENTITY, MAGIC)
        });
        let Err(error) = read else { return Ok(None) };
        let damage = as_damage(IDENTITY, error)?;
        self.amend(|_| {}).map(|()| Some(damage))
    }

    /// Changes the identity in one atomic step, which is what makes a switch between epochs atomic.
    fn amend(&mut self, change: impl FnOnce(&mut Identity)) -> Result<()> {
        let draft = format!("{IDENTITY}{DRAFT}");
        let mut identity = self.identity.clone();
        change(&mut identity);
        let file = self.disk.create(&draft)?;
        file.write_at(&format::encode_head(MAGIC, &identity), 0)?;
        format::publish(&*self.disk, &*file, &draft, IDENTITY)?;
        self.identity = identity;
        Ok(())
    }

    /// Makes a halt outlast a restart. The member's other files stay as they are.
    pub fn record_halt(&mut self, halt: Halt) -> Result<()> {
        match halt {
            Halt::Fenced { by_epoch } if by_epoch <= self.identity.epoch => Ok(()),
            Halt::Fenced { by_epoch } => self.amend(|identity| identity.fenced_by = by_epoch),
            Halt::Damaged { why } => {
                // It holds for this run even if the disk refuses it.
                self.identity.damage = why;
                self.amend(|_| {})
            }
        }
    }

    fn files(&self, number: u64) -> Arc<Shared> {
        self.files_on(self.disk.clone(), number)
    }

    fn files_on(&self, disk: Arc<dyn Disk>, number: u64) -> Arc<Shared> {
        let disk = Arc::new(EpochFiles::new(disk, number));
        Arc::new(Shared { disk, config: self.config, index: Mutex::default() })
    }

    /// Removes the files of every epoch but the member's own, and one that is staged or about to be.
    fn remove_other_epochs(&self) -> Result<()> {
        if !self.identity.damage.is_empty() {
            return Ok(());
        }
        let kept =
            [Some(self.identity.prefix), self.staged().map(|bootstrap| bootstrap.epoch), self.importing];
        for name in self.disk.list()? {
            if epoch_files::split_name(&name).is_some_and(|(number, _)| !kept.contains(&Some(number))) {
                match self.disk.remove(&name) {
                    // The last chores of an epoch that has just ended may have removed it.
                    Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                    outcome => outcome?,
                }
            }
        }
        Ok(())
    }

    /// Forgets any history that is staged or being imported, and frees its room.
    pub fn unstage(&mut self) -> Result<()> {
        self.importing = None;
        if self.identity.staged.is_some() {
            self.amend(|identity| identity.staged = None)?;
        }
        self.remove_other_epochs()
    }

    /// Begins to write the history of a later epoch, in place of any that is staged.
    pub fn import(&mut self, bootstrap: Bootstrap, until: Until, incarnation: Incarnation) -> Result<Import> {
        self.check_ahead(&bootstrap)?;
        self.unstage()?;
        self.importing = Some(bootstrap.epoch);
        Ok(Import::new(self.files(bootstrap.epoch), bootstrap, until, incarnation))
    }

    /// Keeps a whole import for [`Self::join`], and returns its last position.
    pub fn stage(&mut self, import: Import) -> Result<Position> {
        let (bootstrap, position) = import.finish()?;
        self.check_ahead(&bootstrap)?;
        if self.importing.take() != Some(bootstrap.epoch) {
            return Err(Error::Refused("the import was given up meanwhile".into()));
        }
        // The history that this one is to replace will be deleted (rule 18).
        self.open_log(bootstrap.epoch, 0)?.history_store.verify()?;
        self.amend(|identity| identity.staged = Some(bootstrap)).map(|()| position)
    }

    /// Fails unless this member may move on to the epoch.
    fn check_ahead(&self, bootstrap: &Bootstrap) -> Result<()> {
        let Identity { epoch, fenced_by, damage, .. } = &self.identity;
        let why = match bootstrap.validate() {
            Err(error) => error.to_string(),
            Ok(()) if !damage.is_empty() => format!("this member is damaged: {damage}"),
            Ok(()) if bootstrap.epoch <= *epoch || (*epoch != 0 && !bootstrap.inherits()) => {
                format!("this member belongs to epoch {epoch}, not {}", bootstrap.epoch)
            }
            Ok(()) if bootstrap.epoch < *fenced_by => {
                format!("epoch {fenced_by} has begun since {}", bootstrap.epoch)
            }
            Ok(()) => return Ok(()),
        };
        Err(Error::Refused(why))
    }

    /// Fails unless [`Self::join`] may go ahead. It must not delete one history for the sake of
    /// another that may be nowhere, so an inherited one must be staged here, or `in_use` on another member.
    pub fn check_join(&self, bootstrap: &Bootstrap, in_use: bool) -> Result<()> {
        self.check_ahead(bootstrap)?;
        let mut at_hand = !bootstrap.inherits() || in_use || self.staged() == Some(bootstrap);
        if broken(Mutant::JoinsWithoutHistory) {
            at_hand = true;
        }
        if !at_hand || self.importing == Some(bootstrap.epoch) {
            return Err(Error::Refused("this member lacks the history of that epoch".into()));
        }
        Ok(())
    }

    /// Enters an epoch, with its history if that is staged, and deletes all that came before.
    pub fn join(
        &mut self,
        bootstrap: &Bootstrap,
        in_use: bool,
        contacts: Vec<Contact>,
        incarnation: Incarnation,
    ) -> Result<Contents> {
        self.check_join(bootstrap, in_use)?;
        let prefix = if bootstrap.inherits() { bootstrap.epoch } else { UNPREFIXED };
        if self.staged() != Some(bootstrap) {
            if self.staged().is_some_and(|staged| staged.epoch <= bootstrap.epoch) {
                self.unstage()?;
            }
            let head = Head { number: 1, salt: incarnation, ..Head::default() };
            Wal::create(self.files(prefix), head, Durable::new(bootstrap.clone(), contacts), 0)?;
        } else {
            self.check_staged(prefix, incarnation)?;
        }
        if broken(Mutant::OldEpochDeletedFirst) {
            let old = self.files(self.identity.prefix).disk.clone();
            old.list()?.iter().filter(|_| prefix != UNPREFIXED).try_for_each(|name| old.remove(name))?;
        }
        self.amend(|identity| {
            identity.epoch = bootstrap.epoch;
            identity.prefix = prefix;
            identity.fenced_by = 0;
            identity.staged.take_if(|staged| staged == bootstrap);
        })?;
        self.recover(incarnation)
    }

    /// Does [`Self::join`] for a member that has passed [`Self::check_join`], and has halted in any earlier
    /// epoch. If that fails, the later epoch has begun all the same, so a restart must not revive the old one.
    pub fn join_or_fence(
        &mut self,
        bootstrap: &Bootstrap,
        in_use: bool,
        contacts: Vec<Contact>,
        incarnation: Incarnation,
    ) -> Result<Contents> {
        self.check_ahead(bootstrap)?;
        let joined = self.join(bootstrap, in_use, contacts, incarnation);
        if broken(Mutant::FailedJoinLeavesNoFence) {
            return joined;
        }
        // After an I/O error the process ends, since only a restart can tell what the disk really holds.
        if !matches!(joined, Ok(_) | Err(Error::Io(_) | Error::NoDescriptor)) && self.identity.epoch != 0 {
            self.record_halt(Halt::Fenced { by_epoch: bootstrap.epoch })?;
        }
        joined
    }

    /// Fails unless the staged history opens whole. One that is damaged is dropped.
    fn check_staged(&mut self, prefix: u64, incarnation: Incarnation) -> Result<()> {
        let verified =
            self.open_log(prefix, incarnation).and_then(|staged| staged.history_store.check_undamaged());
        let Err(error) = verified else { return Ok(()) };
        if broken(Mutant::StagedUnchecked) {
            return Ok(());
        }
        if matches!(error, Error::Damaged { .. }) {
            self.unstage()?;
        }
        Err(error)
    }

    /// Repairs what a crash left, and says what the member is.
    pub fn recover(&mut self, incarnation: Incarnation) -> Result<Contents> {
        if !self.identity.damage.is_empty() {
            return Ok(Contents::Damaged(self.identity.damage.clone()));
        }
        self.remove_other_epochs()?;
        let mut is_fenced = self.identity.fenced_by != 0;
        if broken(Mutant::FenceForgotten) {
            is_fenced = false;
        }
        if is_fenced {
            return Ok(Contents::Fenced(self.identity.fenced_by));
        }
        if self.identity.epoch == 0 {
            // Any log is that of a first `join` which did not finish.
            return Ok(Contents::Blank);
        }
        match self.open_log(self.identity.prefix, incarnation) {
            Ok(recovered) => Ok(Contents::Member(Box::new(recovered))),
            Err(error @ Error::Damaged { .. }) => Ok(Contents::Damaged(error.to_string())),
            Err(error) => Err(error),
        }
    }

    fn open_log(&self, prefix: u64, incarnation: Incarnation) -> Result<Recovered> {
        let recovered = recovery::recover(self.files(prefix), self.identity.member, incarnation)?;
        recovered.ok_or_else(|| Error::damaged("the log", "it is missing"))
    }

    /// The history of a member that is damaged or fenced, if its identity and its last segment are intact.
    /// A damaged volume is not changed.
    pub fn salvage(&self, incarnation: Incarnation) -> Result<Arc<HistoryStore>> {
        let Identity { member, prefix, fenced_by, ref damage, .. } = self.identity;
        if member == MemberId::NONE {
            return Err(Error::damaged(IDENTITY, "it cannot be read"));
        }
        let files = match fenced_by != 0 && damage.is_empty() {
            true => self.files(prefix),
            false => self.files_on(Arc::new(Untouched(self.disk.clone())), prefix),
        };
        let recovered = recovery::recover(files, member, incarnation)?;
        Ok(recovered.ok_or_else(|| Error::damaged("the log", "it is missing"))?.history_store)
    }

    /// The files as they are, for a [`crate::Salvage`] in another process.
    pub fn raw_files(&self) -> RawFiles {
        RawFiles(self.disk.clone())
    }
}
