//! What is left on one volume: which history it holds, where its entries are, and what it proves.
//!
//! This file owns that summary. It reads every segment once, and keeps only the entries at the log's end.

use std::{ops::RangeInclusive, sync::Arc};

use frappe_core::{Bootstrap, MemberId, Position, Slot};

use super::{findings::Findings, proof::Proof, tail::Fragment};
use crate::{
    Disk, Error, Result, Snapshot,
    epoch_files::{self, EpochFiles},
    format,
    scrub::as_damage,
    segment::{self, Segment},
    snapshot, volume,
};

#[derive(Default)]
pub(super) struct Remains {
    /// The member's name.
    pub name: String,
    /// It is 0 if the identity is lost.
    pub member: MemberId,
    /// It is 0 if the volume holds no history, or none that can be told.
    pub epoch: u64,
    pub bootstrap: Option<Bootstrap>,
    pub snapshots: Vec<Snapshot>,
    pub segments: Vec<Located>,
    pub fragments: Vec<Fragment>,
    pub proof: Proof,
    pub faults: Vec<String>,
}

/// A segment that holds entries.
pub(super) struct Located {
    pub segment: Segment,
    /// Where the trunk stood when it was closed, if that is known.
    pub last_slot: Option<Slot>,
    pub slots: RangeInclusive<Slot>,
}

impl Remains {
    /// `recorded_epoch` is the group's, or 0.
    pub fn inspect(name: String, disk: Arc<dyn Disk>, recorded_epoch: u64) -> Result<Self> {
        let mut remains = Self { name, ..Self::default() };
        let identity = remains.unless_damaged(volume::IDENTITY, volume::member_epoch_and_prefix(&*disk))?;
        remains.member = identity.map(|(member, ..)| member).unwrap_or_default();
        let identity = identity.map(|(_, epoch, prefix)| (epoch, prefix));
        let prefix = match identity {
            // Any log is that of a first `join` which did not finish.
            Some((0, _)) => None,
            Some((_, prefix)) => Some(prefix),
            None => likely_prefix(&disk.list()?, recorded_epoch),
        };
        let Some(prefix) = prefix else { return Ok(remains) };
        let files = EpochFiles::new(disk, prefix);
        let names = files.list()?;
        remains.open_snapshots(&files, &names)?;
        remains.read_segments(&files, &names)?;

        let of_snapshot =
            || remains.snapshots.iter().find_map(|snapshot| Some(snapshot.trunk_state().ok()?.epoch));
        let of_checkpoint = remains.bootstrap.as_ref().map(|bootstrap| bootstrap.epoch);
        let epoch = of_checkpoint.or(identity.map(|(epoch, _)| epoch)).or_else(of_snapshot).unwrap_or(0);
        // Only the identity tells an epoch that the member was in from one that was staged and never began.
        if identity.is_none() && recorded_epoch != 0 && epoch > recorded_epoch {
            remains.faults.push(format!("{}: its epoch {epoch} is not known to have begun", remains.name));
        } else {
            remains.epoch = epoch;
        }
        Ok(remains)
    }

    /// Notes damage and returns `None` for it. Any other error is passed on.
    fn unless_damaged<T>(&mut self, file: &str, outcome: Result<T>) -> Result<Option<T>> {
        match outcome {
            Ok(value) => Ok(Some(value)),
            Err(error) => {
                self.note(&as_damage(file, error)?);
                Ok(None)
            }
        }
    }

    fn note(&mut self, damage: &Error) {
        self.faults.push(format!("{}: {damage}", self.name));
    }

    fn open_snapshots(&mut self, files: &dyn Disk, names: &[String]) -> Result<()> {
        for position in format::numbered(names, snapshot::PREFIX).into_iter().map(Position) {
            self.proof.note_position(position);
            let name = snapshot::name(position);
            if let Some(snapshot) = self.unless_damaged(&name, Snapshot::open_unfinished(files, &name))? {
                self.proof.note_slot(snapshot.info.slot);
                self.snapshots.push(snapshot);
            }
        }
        Ok(())
    }

    fn read_segments(&mut self, files: &dyn Disk, names: &[String]) -> Result<()> {
        let numbers = format::numbered(names, segment::PREFIX);
        let mut segments = Vec::new();
        for &number in &numbers {
            segments.extend(self.unless_damaged(&segment::name(number), Segment::open(files, number))?);
        }
        let mut segments = segments.into_iter().peekable();
        while let Some(segment) = segments.next() {
            let number = segment.head.number;
            let next = segments.peek().map(|next| &next.head);
            let last_slot =
                next.filter(|next| next.number == number + 1 && next.follows).map(|next| next.slot);
            let Some(findings) = self.unless_damaged(&segment.name, Findings::read(&segment, last_slot))?
            else {
                continue;
            };
            if let Some(offset) = findings.damaged_at {
                self.note(&segment.damaged(format!("the write at byte {offset} fails its checksum")));
            }
            if let Some(found) = &findings.bootstrap
                && self.bootstrap.get_or_insert_with(|| found.clone()) != found
            {
                self.note(&segment.damaged("it is of another history than the segments before it"));
                continue;
            }
            self.proof.merge(&findings.proof);
            self.segments.extend(findings.slots().map(|slots| Located { segment, last_slot, slots }));
            let is_last = numbers.last() == Some(&number);
            let settle = |log: Fragment| Fragment { is_final: log.is_final && is_last, ..log };
            self.fragments.extend(findings.fragments.into_iter().map(settle));
            self.fragments.retain(|log| log.end() >= self.proof.slot);
        }
        Ok(())
    }
}

/// The files of the epoch that a member without an identity was in. Those of the recorded epoch are good in
/// any case. Any others but the oldest were only staged.
fn likely_prefix(names: &[String], recorded_epoch: u64) -> Option<u64> {
    let prefixes = names.iter().filter_map(|name| Some(epoch_files::split_name(name)?.0));
    prefixes.min_by_key(|&prefix| (prefix != recorded_epoch, prefix))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn without_an_identity_a_staged_epoch_counts_only_once_it_is_recorded() {
        let names = ["epoch-7.log-0000000001", "epoch-9.log-0000000001", "lock"].map(String::from);
        assert_eq!([0, 7, 9, 11].map(|epoch| likely_prefix(&names, epoch)), [7, 7, 9, 7].map(Some));
    }
}
