//! A member's identity, and what a start finds on its volume.

use std::sync::Arc;

use frappe_core::{Boot, Durable, MemberId, Run};
use parking_lot::Mutex;
use prost::Message;

use crate::{
    Archive, Config, Disk, Error, Result, Snapshot, Wal,
    format::{self, DRAFT},
    index::{Index, Listed, Shared},
    segment::{self, Head, Segment},
    snapshot::{self, Draft},
    transfer::{self, INCOMING},
    wal::Tail,
};

const IDENTITY: &str = "identity";
const MAGIC: &[u8; 8] = b"FRAPPEID";

#[derive(Clone, Message)]
struct Identity {
    #[prost(string, tag = "1")]
    group: String,
    #[prost(fixed64, tag = "2")]
    member: MemberId,
    /// Of the claim that the volume was made in.
    #[prost(string, tag = "3")]
    volume_id: String,
    /// It has had a log. If that is gone, the member is not blank but damaged.
    #[prost(bool, tag = "4")]
    joined: bool,
    /// Why it must never vote again, if so.
    #[prost(string, tag = "5")]
    damage: String,
}

pub struct Volume {
    disk: Arc<dyn Disk>,
    config: Config,
    identity: Identity,
}

pub enum Contents {
    /// It has never been part of a group.
    Blank,
    Member(Box<Recovered>),
    /// The reason.
    Damaged(String),
}

pub struct Recovered {
    pub boot: Boot,
    pub wal: Wal,
    pub archive: Arc<Archive>,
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
        let mut volume = Self { disk, config, identity: fresh };
        let found = if names.iter().any(|name| name == IDENTITY) {
            format::read_head::<Identity>(&*volume.disk.open(IDENTITY)?, IDENTITY, MAGIC)
        } else if format::numbered(&names, segment::PREFIX).is_empty() {
            volume.save_identity()?;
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
            // Not recorded: it is the same volume again as soon as it is back in its own claim.
            volume.identity.damage = format!(
                "the volume was made in the claim {:?} and is now in {volume_id:?}: as a copy, it may have forgotten promises",
                volume.identity.volume_id
            );
        }
        Ok(volume)
    }

    /// 0 if the identity cannot be read.
    pub fn member(&self) -> MemberId {
        self.identity.member
    }

    fn save_identity(&self) -> Result<()> {
        let draft = format!("{IDENTITY}{DRAFT}");
        let file = self.disk.create(&draft)?;
        file.write_at(&format::encode_head(MAGIC, &self.identity), 0)?;
        format::publish(&*self.disk, &*file, &draft, IDENTITY)
    }

    /// Records that the member must never vote again. Its files stay as they are.
    pub fn condemn(&mut self, reason: &str) -> Result<()> {
        self.identity.damage = reason.into();
        self.save_identity()
    }

    fn shared(&self, index: Index) -> Arc<Shared> {
        Arc::new(Shared { disk: self.disk.clone(), config: self.config, index: Mutex::new(index) })
    }

    /// Begins the log of a blank volume.
    pub fn join(&mut self, state: Durable, run: Run) -> Result<Contents> {
        let head = Head { number: 1, salt: run, ..Head::default() };
        Wal::create(self.shared(Index::default()), head, state, 0)?;
        self.recover(run)
    }

    /// Repairs what a crash left, and replays the last segment.
    pub fn recover(&mut self, run: Run) -> Result<Contents> {
        if !self.identity.damage.is_empty() {
            return Ok(Contents::Damaged(self.identity.damage.clone()));
        }
        match self.recover_files(run) {
            Err(error @ Error::Damaged { .. }) => Ok(Contents::Damaged(error.to_string())),
            other => other,
        }
    }

    fn recover_files(&mut self, run: Run) -> Result<Contents> {
        let (disk, names) = (&*self.disk, self.disk.list()?);
        let mut needless: Vec<_> = names.iter().filter(|name| name.ends_with(DRAFT)).cloned().collect();
        let mut numbers = format::numbered(&names, segment::PREFIX);
        let Some(last) = numbers.pop() else {
            return if self.identity.joined {
                Err(Error::damaged("the log", "it is missing"))
            } else {
                Ok(Contents::Blank)
            };
        };

        let mut index = Index::default();
        let last = Segment::open(disk, last)?;
        let mut first = last.head;
        index.segments.push_front(Listed { head: first, bytes: 0 });
        while let Some(number) = numbers.pop_if(|number| first.follows && *number + 1 == first.number) {
            let segment = Segment::open(disk, number)?;
            first = segment.head;
            index.segments.push_front(Listed { head: first, bytes: segment.file.size()? });
        }
        needless.extend(numbers.into_iter().map(segment::name));

        let mut positions = format::numbered(&names, snapshot::PREFIX);
        let snapshot =
            positions.pop().map(|position| Snapshot::open(disk, &snapshot::name(position))).transpose()?;
        needless.extend(positions.into_iter().map(snapshot::name));
        if first.slot > snapshot.as_ref().map_or(0, |snapshot| snapshot.info.slot) {
            return Err(Error::damaged(
                &segment::name(first.number),
                "the log or the snapshot before it is missing",
            ));
        }
        index.snapshot = snapshot.map(Arc::new);

        let (snapshot, shared) = (index.snapshot.clone(), self.shared(index));
        let Tail { mut wal, mut state, generation, mut since_checkpoint } =
            Wal::recover(shared.clone(), last)?;
        needless.iter().try_for_each(|name| disk.remove(name))?;
        if let Some(snapshot) = snapshot.filter(|snapshot| snapshot.info.slot > state.ledger.slot) {
            // The crash came between receiving a snapshot and turning the log to it.
            state.install(snapshot.ledger()?);
            wal.roll(&state, false, generation)?;
            since_checkpoint = 0;
        }
        let mut incoming = None;
        if names.iter().any(|name| name == INCOMING) {
            incoming = Draft::resume(disk, INCOMING).ok();
            if incoming.is_none() {
                disk.remove(INCOMING)?;
            }
        }
        if !self.identity.joined {
            self.identity.joined = true;
            self.save_identity()?;
        }
        let partial = incoming.as_ref().map(transfer::progress);
        let boot = Boot { member: self.identity.member, run, state, generation, since_checkpoint, partial };
        Ok(Contents::Member(Box::new(Recovered {
            boot,
            wal,
            archive: Arc::new(Archive::new(shared, incoming)),
        })))
    }
}
