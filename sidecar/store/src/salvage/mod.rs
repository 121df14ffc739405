//! Piecing one history together from the volumes of several members, any of which may be damaged.
//!
//! The history begins with the newest snapshot of which every block has a good copy. It goes on with each
//! entry that is proved to be committed, from whichever volume has it, and stops at the first slot that has
//! none. If no later slot is known to be committed, the entries that were only accepted follow.
//!
//! This file owns the choice of the epoch, and the account of what was got. `remains` and `findings` read
//! one volume and one segment, `proof` says what is committed, `walk` goes from volume to volume, and `tail`
//! chooses among the accepted entries. Nothing here writes to a volume.

mod findings;
mod proof;
mod remains;
mod tail;
mod walk;

use std::{cmp::Reverse, io, sync::Arc};

use bytes::Bytes;
use frappe_core::{
    Annotations, Cursor, Delivery, Durable, Entry, MemberId, Position, Slot, SnapshotInfo, TrunkState,
    mutants::{Mutant, broken},
};

use self::{proof::Proof, remains::Remains, walk::Walk};
use crate::{
    Disk, Error, Result,
    backup::{Head, Salvaged, Writer},
};

const PIECE_BYTES: usize = 256 << 10;

/// What a salvage is told besides the volumes.
#[derive(Clone, Debug, Default)]
pub struct Terms {
    pub group: String,
    /// The epoch that the group has on record, or 0 if that is not known.
    pub epoch: u64,
    /// Whether to follow a RECON that is not known to be committed into its branch.
    pub speculative: bool,
    /// The epoch and the committed cursor of members whose volumes may not be among those given.
    pub committed_elsewhere: Vec<(u64, Cursor)>,
}

/// What was got without a quorum.
#[derive(Clone, Debug, Default)]
pub struct Account {
    pub epoch: u64,
    /// The group's first epoch, or 0 if no file says.
    pub first_epoch: u64,
    /// The last command that is known to be committed, the last outside speculative branches, and the last.
    pub committed: Cursor,
    pub accepted: Cursor,
    pub end: Cursor,
    pub end_slot: Slot,
    /// The timestamp of the last command.
    pub time: u64,
    /// Something after the end is known to have been committed.
    pub lacks_commits: bool,
    /// A skip or a repair had made the history's snapshot void, and no sound one reaches as far.
    pub undoes_amendment: bool,
    /// The last position that is known to have been committed, whether or not it can be read.
    pub known_position: Position,
    /// The members that gave a part, in the order of their first.
    pub sources: Vec<String>,
    /// What could not be read or used. Each begins with a member's name.
    pub faults: Vec<String>,
}

impl Account {
    /// Adds what was learned from other volumes of the same history.
    pub fn note_also(&mut self, other: Self) {
        self.known_position = self.known_position.max(other.known_position);
        self.lacks_commits |= self.end.position < self.known_position;
        self.faults.extend(other.faults);
    }

    /// Makes a backup's head claim no more than this. Without a quorum nobody can say that the group was idle
    /// after the last command, so the backup counts as taken at that command's time.
    pub(crate) fn stamp(&self, head: &mut Head) {
        head.taken_at = self.time;
        head.salvaged =
            Some(Salvaged { committed: self.committed.position, lacks_commits: self.lacks_commits });
    }
}

/// A history that has been read through once, and can be read again as a backup.
pub struct Salvage {
    volumes: Arc<[Remains]>,
    proof: Proof,
    head: Head,
    snapshot: Option<SnapshotInfo>,
    /// The trunk's state at the snapshot, or at the start of the epoch.
    start: TrunkState,
    last_committed: Slot,
    tail: Vec<Entry>,
    /// As they are at the end of the history.
    annotations: Annotations,
    pub account: Account,
}

impl Salvage {
    /// Reads the volumes, each of which comes with its member's name. It takes the latest epoch of which
    /// anything is left. An error of a disk that does not show damage ends it, so that a broken connection
    /// never passes for the end of the history.
    pub fn plan(volumes: Vec<(String, Arc<dyn Disk>)>, terms: &Terms) -> Result<Self> {
        let inspected = volumes.into_iter().map(|(name, disk)| Remains::inspect(name, disk, terms.epoch));
        let mut volumes = inspected.collect::<Result<Vec<_>>>()?;
        let mut faults: Vec<_> = volumes.iter().flat_map(|volume| volume.faults.clone()).collect();
        volumes.retain(|volume| volume.epoch != 0);
        volumes.sort_by_key(|volume| (Reverse((volume.epoch, volume.proof.slot)), volume.faults.len()));
        while !volumes.is_empty() {
            let history = take_first_history(&mut volumes);
            let Some(mut salvage) = Self::of_sound_state(history.into(), terms, &mut faults)? else {
                continue;
            };
            let left_out = |volume: &Remains| {
                format!("{}: it holds another history, of epoch {}", volume.name, volume.epoch)
            };
            salvage.account.faults = faults.into_iter().chain(volumes.iter().map(left_out)).collect();
            return Ok(salvage);
        }
        faults.insert(0, "no member that answers has a history whose beginning can be read".into());
        Err(Error::Refused(faults.join("; ")))
    }

    /// Only the end of a history tells which of its snapshots are void (rule 23), so it may be read twice.
    fn of_sound_state(
        volumes: Arc<[Remains]>,
        terms: &Terms,
        faults: &mut Vec<String>,
    ) -> Result<Option<Self>> {
        let Some(mut first) = Self::of_one_history(volumes.clone(), &[], terms, faults)? else {
            return Ok(None);
        };
        if !first.is_void(first.snapshot) || broken(Mutant::VoidSnapshotSalvaged) {
            return Ok(Some(first));
        }
        let all = volumes.iter().flat_map(|volume| &volume.snapshots).map(|snapshot| snapshot.info);
        let void: Vec<_> = all.filter(|&info| first.is_void(Some(info))).collect();
        let second = Self::of_one_history(volumes.clone(), &void, terms, &mut Vec::new())?;
        let is_better =
            |second: &Self| second.account.end == first.account.end && !first.is_void(second.snapshot);
        let second = second.filter(is_better);
        first.account.undoes_amendment = true;
        Ok(second.or(Some(first)))
    }

    /// Whether the snapshot, or the empty state, is void on every member that has it.
    fn is_void(&self, snapshot: Option<SnapshotInfo>) -> bool {
        let has_it = |volume: &&Remains| match snapshot {
            Some(info) => volume.snapshots.iter().any(|own| own.info == info),
            None => volume.snapshots.is_empty(),
        };
        let holders = self.volumes.iter().filter(has_it).map(|volume| volume.member).chain([MemberId::NONE]);
        let position = snapshot.unwrap_or_default().cursor.position;
        holders.map(|member| self.annotations.voids(position, member)).all(|voided| voided.is_some())
    }

    /// Returns `None` if the history's beginning is lost.
    fn of_one_history(
        volumes: Arc<[Remains]>,
        void: &[SnapshotInfo],
        terms: &Terms,
        faults: &mut Vec<String>,
    ) -> Result<Option<Self>> {
        let mut proof = Proof::default();
        volumes.iter().for_each(|volume| proof.merge(&volume.proof));
        let epoch = volumes[0].epoch;
        let bootstrap = volumes.iter().find_map(|volume| volume.bootstrap.clone());
        let mut walk = Walk::new(&volumes);
        let (snapshot, start) = match (walk.newest_snapshot(void, faults)?, &bootstrap) {
            (Some((info, trunk)), _) => (Some(info), trunk),
            (None, Some(bootstrap)) => (None, Durable::new(bootstrap.clone(), Vec::new()).trunk_state),
            (None, None) => return Ok(None),
        };
        let info = snapshot.unwrap_or_default();
        proof.note_trunk(&start);
        // A snapshot from the middle of an entry carries the trunk state from before that entry.
        let splits_entry = start.cursor.position < info.cursor.position;
        proof.note_slot(start.slot + u64::from(splits_entry));

        let mut trunk = start.clone();
        let mut time = if info.cursor.position == Position::ZERO { 0 } else { start.time() };
        let mut snapshot_time = time;
        while let Some(entry) = walk.next_committed(&trunk, &proof)? {
            if let Some(delivery) = trunk.apply(&entry).delivery {
                time = delivery.time;
                if delivery.first.position <= info.cursor.position {
                    snapshot_time = time;
                }
            }
        }
        let sources = &mut walk.sources;
        let or_snapshot =
            |cursor| std::cmp::max_by_key(info.cursor, cursor, |cursor: &Cursor| cursor.position);
        let (last_committed, committed) = (trunk.slot, or_snapshot(trunk.cursor));

        let elsewhere = terms.committed_elsewhere.iter().filter(|(own, _)| *own == epoch);
        let elsewhere = elsewhere.map(|(_, cursor)| *cursor).max_by_key(|cursor| cursor.position);
        let elsewhere = elsewhere.unwrap_or_default();
        let tail = tail::choose(&volumes, trunk, &proof, elsewhere, terms.speculative);
        tail.sources.iter().for_each(|&source| walk::note_source(sources, source));
        let end = or_snapshot(tail.end.cursor);
        let known_position = proof.position.max(elsewhere.position);
        // A prehistory was committed as a whole, before its epoch began.
        let ends_in_prehistory = bootstrap.as_ref().is_some_and(|bootstrap| bootstrap.inherits())
            && tail.end.branch.generation == 0;
        let lacks_commits = tail.end.slot < proof.slot || end.position < known_position || ends_in_prehistory;
        if end.position == Position::ZERO && (lacks_commits || tail.end.slot == Slot::ZERO) {
            return Ok(None);
        }

        let account = Account {
            epoch,
            first_epoch: bootstrap.map_or(0, |bootstrap| bootstrap.first_epoch()),
            committed,
            accepted: or_snapshot(tail.accepted),
            end,
            end_slot: tail.end.slot,
            time: time.max(tail.time),
            lacks_commits,
            undoes_amendment: false,
            known_position,
            sources: sources.iter().map(|&source| volumes[source].name.clone()).collect(),
            faults: Vec::new(),
        };
        let mut head = Head {
            group: terms.group.clone(),
            epoch,
            position: end.position,
            snapshot_position: info.cursor.position,
            snapshot_time,
            snapshot_bytes: info.app_bytes,
            ..Head::default()
        };
        account.stamp(&mut head);
        let annotations = tail.end.annotations().clone();
        let (head, tail) = (head.annotated(&annotations), tail.entries);
        Ok(Some(Self { volumes, proof, head, snapshot, start, last_committed, tail, annotations, account }))
    }

    /// Reads the history again, and hands it to `send` as a backup. It fails if the volumes have lost some of
    /// it since the plan.
    pub fn write(&self, mut send: impl FnMut(Bytes) -> io::Result<()>) -> Result<()> {
        let changed = || Error::Refused("the members' files have changed meanwhile".into());
        let mut writer = Writer::new(&self.head);
        let mut send_at_least = |writer: &mut Writer, bytes: usize| -> Result<()> {
            if writer.output.len() >= bytes {
                send(std::mem::take(&mut writer.output).into())?;
            }
            Ok(())
        };
        let mut walk = Walk::new(&self.volumes);
        if let Some(info) = self.snapshot {
            let read = walk.read_snapshot(info, &mut Vec::new(), |data| {
                data.chunks(PIECE_BYTES).try_for_each(|piece| {
                    writer.snapshot(piece);
                    send_at_least(&mut writer, PIECE_BYTES)
                })
            });
            read?.ok_or_else(changed)?;
        }
        let mut trunk = self.start.clone();
        let mut tail = self.tail.iter().cloned();
        while trunk.slot < self.account.end_slot {
            let entry = match trunk.slot < self.last_committed {
                true => walk.next_committed(&trunk, &self.proof)?,
                false => tail.next(),
            };
            if let Some(Delivery { first, time, commands }) =
                trunk.apply(&entry.ok_or_else(changed)?).delivery
            {
                let in_snapshot = (self.head.snapshot_position + 1).lead_over(first.position) as usize;
                let rest = commands.get(in_snapshot..).unwrap_or_default();
                writer.delivery(time, first.position + in_snapshot as u64, rest, &self.annotations);
                send_at_least(&mut writer, PIECE_BYTES)?;
            }
        }
        writer.end();
        send_at_least(&mut writer, 0)
    }
}

/// Takes out the first volume, and all that hold the same history. Slots and positions mean something else in
/// any other.
fn take_first_history(volumes: &mut Vec<Remains>) -> Vec<Remains> {
    if broken(Mutant::EpochsPiecedTogether) {
        return std::mem::take(volumes);
    }
    let epoch = volumes[0].epoch;
    let mut of_epoch = volumes.iter().filter(|volume| volume.epoch == epoch);
    let bootstrap = of_epoch.find_map(|volume| volume.bootstrap.clone());
    let is_same = |volume: &mut Remains| {
        volume.epoch == epoch && (volume.bootstrap.is_none() || volume.bootstrap == bootstrap)
    };
    volumes.extract_if(.., is_same).collect()
}
