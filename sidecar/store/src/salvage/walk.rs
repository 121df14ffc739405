//! Reading one history from several volumes. It stays with a volume for as long as that has what comes next.
//!
//! This file owns the place of one such reader, and holds one segment in memory. It only reads.

use bytes::Bytes;
use crc32c::crc32c_append;
use frappe_core::{Entry, SnapshotInfo, TrunkState};
use prost::Message;

use super::{findings::Findings, proof::Proof, remains::Remains};
use crate::{Error, Result, Snapshot, scrub::as_damage};

const SNAPSHOT_STEP_BYTES: u64 = 4 << 20;

pub(super) struct Walk<'a> {
    /// They hold the same history, and the best comes first.
    volumes: &'a [Remains],
    /// The index of the volume that gave the last part.
    current: usize,
    /// The segment that gave the last entry.
    findings: Findings,
    /// The volumes that have given a part, in the order of their first.
    pub sources: Vec<usize>,
}

pub(super) fn note_source(sources: &mut Vec<usize>, source: usize) {
    if !sources.contains(&source) {
        sources.push(source);
    }
}

impl<'a> Walk<'a> {
    pub fn new(volumes: &'a [Remains]) -> Self {
        Self { volumes, current: 0, findings: Findings::default(), sources: Vec::new() }
    }

    /// The volumes in the order in which they are tried.
    fn in_turn(&self) -> impl Iterator<Item = (usize, &'a Remains)> + use<'a> {
        let mut volumes: Vec<_> = self.volumes.iter().enumerate().collect();
        volumes.sort_by_key(|(index, _)| *index != self.current);
        volumes.into_iter()
    }

    fn take_from(&mut self, source: usize) {
        self.current = source;
        note_source(&mut self.sources, source);
    }

    /// The newest snapshot, apart from the `void` ones, of which every block has a good copy, and its trunk state.
    pub fn newest_snapshot(
        &mut self,
        void: &[SnapshotInfo],
        faults: &mut Vec<String>,
    ) -> Result<Option<(SnapshotInfo, TrunkState)>> {
        let mut infos: Vec<SnapshotInfo> = Vec::new();
        for snapshot in self.volumes.iter().flat_map(|volume| &volume.snapshots) {
            if !infos.contains(&snapshot.info) && !void.contains(&snapshot.info) {
                infos.push(snapshot.info);
            }
        }
        infos.sort_by_key(|info| std::cmp::Reverse((info.cursor.position, info.slot)));
        for info in infos {
            if let Some(trunk) = self.read_snapshot(info, faults, |_| Ok(()))? {
                return Ok(Some((info, trunk)));
            }
            *self = Self::new(self.volumes);
        }
        Ok(None)
    }

    /// Hands the app's bytes to `take`, and returns the trunk state. Returns `None` if a block has no good copy.
    pub fn read_snapshot(
        &mut self,
        info: SnapshotInfo,
        faults: &mut Vec<String>,
        mut take: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<Option<TrunkState>> {
        let (mut offset, mut checksum, mut trunk) = (0, 0, Vec::new());
        while offset < info.total_bytes {
            let Some(data) = self.read_blocks(info, offset, faults)? else { return Ok(None) };
            let app_bytes = info.app_bytes.saturating_sub(offset).min(data.len() as u64);
            let (of_app, of_trunk) = data.split_at(app_bytes as usize);
            take(of_app)?;
            trunk.extend_from_slice(of_trunk);
            checksum = crc32c_append(checksum, &data);
            offset += data.len() as u64;
        }
        let is_sound = |trunk: &TrunkState| {
            checksum == info.checksum && trunk.slot == info.slot && trunk.validate().is_ok()
        };
        Ok(TrunkState::decode(&trunk[..]).ok().filter(is_sound))
    }

    /// Some of the snapshot from this offset on, unless no volume has the first block of that.
    fn read_blocks(
        &mut self,
        info: SnapshotInfo,
        offset: u64,
        faults: &mut Vec<String>,
    ) -> Result<Option<Bytes>> {
        for (source, volume) in self.in_turn() {
            let Some(copy) = volume.snapshots.iter().find(|snapshot| snapshot.info == info) else { continue };
            let (data, damage) = read_until_damage(copy, offset)?;
            let fault = damage.map(|damage| format!("{}: {damage}", volume.name));
            if let Some(fault) = fault.filter(|fault| !faults.contains(fault)) {
                faults.push(fault);
            }
            if !data.is_empty() {
                self.take_from(source);
                return Ok(Some(data));
            }
        }
        Ok(None)
    }

    /// The entry that continues the trunk from this state, if any volume has one that is proved committed.
    pub fn next_committed(&mut self, trunk: &TrunkState, proof: &Proof) -> Result<Option<Entry>> {
        let slot = trunk.slot + 1;
        if slot > proof.slot {
            return Ok(None);
        }
        if let Some(entry) = self.findings.next_committed(trunk, proof) {
            return Ok(Some(entry.clone()));
        }
        for (source, volume) in self.in_turn() {
            for located in volume.segments.iter().rev().filter(|located| located.slots.contains(&slot)) {
                let findings = Findings::read(&located.segment, located.last_slot)?;
                if let Some(entry) = findings.next_committed(trunk, proof).cloned() {
                    self.findings = findings;
                    self.take_from(source);
                    return Ok(Some(entry));
                }
            }
        }
        Ok(None)
    }
}

/// One step of the snapshot, or as much of it as comes before a damaged block.
fn read_until_damage(snapshot: &Snapshot, offset: u64) -> Result<(Bytes, Option<Error>)> {
    match snapshot.read(offset, SNAPSHOT_STEP_BYTES) {
        Ok(data) => Ok((data, None)),
        Err(error) => {
            as_damage(&snapshot.name, error)?;
            let (data, error) = snapshot.read_until_damage(offset, SNAPSHOT_STEP_BYTES);
            Ok((data.into(), error.map(|error| as_damage(&snapshot.name, error)).transpose()?))
        }
    }
}
