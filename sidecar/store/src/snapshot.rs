//! A snapshot's file: a head of 256 bytes, then the content in blocks, each followed by its CRC.
//!
//! The content is the app's bytes and then the trunk state's. It is written and read a block at a
//! time, and no byte is handed out before its block's checksum is verified.
//!
//! This file owns that format. It reads and writes only the one file that a value stands for.

use std::sync::Arc;

use bytes::{BufMut, Bytes};
use crc32c::crc32c_append;
use frappe_core::{
    Cursor, Position, SnapshotInfo, TrunkState,
    mutants::{Mutant, broken},
};
use prost::Message;

use crate::{Disk, Error, File, Result, format};

pub(crate) const PREFIX: &str = "snapshot-";
const MAGIC: &[u8; 8] = b"FRAPPESN";
const HEAD_BYTES: u64 = 256;
/// Syncing as it goes keeps one huge write-back from stalling the log's syncs.
const SYNC_EVERY_BYTES: u64 = 4 << 20;
const READ_BACK_BYTES: u64 = 1 << 20;

pub(crate) fn name(position: Position) -> String {
    format!("{PREFIX}{position:020}")
}

#[derive(Clone, Copy, Message)]
struct Head {
    #[prost(uint32, tag = "1")]
    block_bytes: u32,
    #[prost(message, required, tag = "2")]
    info: SnapshotInfo,
}

/// The checksum is seeded by the block's number, so that a block in the wrong place fails too.
fn block_checksum(number: u64, block: &[u8]) -> u32 {
    crc32c_append(!(number as u32), block)
}

/// How much of a snapshot has been verified, and the checksum of that much.
#[derive(Clone, Copy, Default)]
pub(crate) struct Verified {
    pub offset: u64,
    checksum: u32,
}

pub struct Snapshot {
    pub(crate) name: String,
    file: Arc<dyn File>,
    block_bytes: u64,
    pub info: SnapshotInfo,
}

impl Snapshot {
    /// Checks the head, but not that the content is all there.
    pub(crate) fn open_unfinished(disk: &dyn Disk, name: &str) -> Result<Self> {
        let file = disk.open(name)?;
        let (Head { block_bytes, info }, _) = format::read_head(&*file, name, MAGIC)?;
        if block_bytes == 0 || info.app_bytes > info.total_bytes || info.total_bytes >= 1 << 56 {
            return Err(Error::damaged(name, "its head makes no sense"));
        }
        Ok(Self { name: name.into(), file, block_bytes: block_bytes.into(), info })
    }

    pub(crate) fn open(disk: &dyn Disk, name: &str) -> Result<Self> {
        let snapshot = Self::open_unfinished(disk, name)?;
        snapshot.check_size().map(|()| snapshot)
    }

    pub(crate) fn check_size(&self) -> Result<()> {
        if self.file.size()? < self.file_offset(self.info.total_bytes) {
            return Err(Error::damaged(&self.name, "it is cut short"));
        }
        Ok(())
    }

    /// Where an offset of the content lies in the file. It must be a block's start, or the content's end.
    fn file_offset(&self, offset: u64) -> u64 {
        HEAD_BYTES + offset + 4 * offset.div_ceil(self.block_bytes)
    }

    /// Reads up to `length` bytes of the app's state. At its end, the result is empty.
    pub fn read_app(&self, offset: u64, length: usize) -> Result<Bytes> {
        self.read(offset, (length as u64).min(self.info.app_bytes.saturating_sub(offset)))
    }

    /// Reads up to `length` bytes of the whole content.
    pub(crate) fn read(&self, offset: u64, length: u64) -> Result<Bytes> {
        let end = offset.saturating_add(length).min(self.info.total_bytes);
        if offset >= end {
            return Ok(Bytes::new());
        }
        let first = offset / self.block_bytes;
        let start = self.file_offset(first * self.block_bytes);
        let stop = self.file_offset(end.next_multiple_of(self.block_bytes).min(self.info.total_bytes));
        let stored = format::read(&*self.file, &self.name, start, stop - start)?;
        let mut content = Vec::with_capacity(stored.len());
        for (block, number) in stored.chunks(self.block_bytes as usize + 4).zip(first..) {
            let (block, sum) = block.split_at(block.len() - 4);
            let mut is_intact = block_checksum(number, block).to_le_bytes() == sum;
            if broken(Mutant::SnapshotUnchecked) {
                is_intact = true;
            }
            if !is_intact {
                return Err(Error::damaged(&self.name, format!("block {number} fails its checksum")));
            }
            content.extend_from_slice(block);
        }
        let skip = (offset % self.block_bytes) as usize;
        Ok(Bytes::from(content).slice(skip..skip + (end - offset) as usize))
    }

    /// Reads up to `length` bytes of the whole content, or as far as the first block that cannot be read.
    pub(crate) fn read_until_damage(&self, offset: u64, length: u64) -> (Vec<u8>, Option<Error>) {
        let end = offset.saturating_add(length).min(self.info.total_bytes);
        let mut content = Vec::new();
        let mut at = offset;
        while at < end {
            let block_end = (at + 1).next_multiple_of(self.block_bytes).min(end);
            match self.read(at, block_end - at) {
                Ok(block) => content.extend_from_slice(&block),
                Err(error) => return (content, Some(error)),
            }
            at = block_end;
        }
        (content, None)
    }

    /// Verifies the next `length` bytes. Returns `None` once the whole content has its checksum too.
    pub(crate) fn verify(&self, from: Verified, length: u64) -> Result<Option<Verified>> {
        let data = self.read(from.offset, length)?;
        let verified = Verified {
            offset: from.offset + data.len() as u64,
            checksum: crc32c_append(from.checksum, &data),
        };
        if verified.offset < self.info.total_bytes {
            Ok(Some(verified))
        } else if verified.checksum == self.info.checksum {
            Ok(None)
        } else {
            Err(Error::damaged(&self.name, "its blocks fail the checksum of the whole"))
        }
    }

    pub(crate) fn verify_whole(&self) -> Result<()> {
        let mut verified = Verified::default();
        while let Some(further) = self.verify(verified, READ_BACK_BYTES)? {
            verified = further;
        }
        Ok(())
    }

    pub(crate) fn trunk_state(&self) -> Result<TrunkState> {
        let trunk_state = TrunkState::decode(self.read(self.info.app_bytes, u64::MAX)?);
        let fits =
            |trunk_state: &TrunkState| trunk_state.slot == self.info.slot && trunk_state.validate().is_ok();
        trunk_state
            .ok()
            .filter(fits)
            .ok_or_else(|| Error::damaged(&self.name, "its trunk state makes no sense"))
    }
}

/// A snapshot that is being written. After an error it must be dropped.
pub(crate) struct Draft {
    /// Its `info` is the one that is expected, if that is known in advance.
    pub snapshot: Snapshot,
    /// The length and the checksum of the content so far.
    pub length: u64,
    pub checksum: u32,
    /// The end of the content, which does not fill a block yet.
    block: Vec<u8>,
    synced: u64,
}

impl Draft {
    fn at_start(snapshot: Snapshot) -> Self {
        Self { snapshot, length: 0, checksum: 0, block: Vec::new(), synced: 0 }
    }

    pub fn create(disk: &dyn Disk, name: &str, block_bytes: u32, info: SnapshotInfo) -> Result<Self> {
        let file = disk.create(name)?;
        file.write_at(&format::encode_head(MAGIC, &Head { block_bytes, info }), 0)?;
        Ok(Self::at_start(Snapshot { name: name.into(), file, block_bytes: block_bytes.into(), info }))
    }

    /// Goes on after the whole blocks that an earlier incarnation left.
    pub fn resume(disk: &dyn Disk, name: &str) -> Result<Self> {
        let mut draft = Self::at_start(Snapshot::open_unfinished(disk, name)?);
        let block_bytes = draft.snapshot.block_bytes;
        while let Ok(block) = draft.snapshot.read(draft.length, block_bytes)
            && block.len() as u64 == block_bytes
        {
            draft.length += block_bytes;
            draft.checksum = crc32c_append(draft.checksum, &block);
        }
        // After a failed sync the end may be only in the page cache, where no later sync would save it.
        let file = &*draft.snapshot.file;
        let end = draft.snapshot.file_offset(draft.length).min(file.size()?);
        let start = end.saturating_sub(2 * SYNC_EVERY_BYTES);
        if !broken(Mutant::ResumedTransferNotRewritten) {
            file.write_at(&format::read(file, name, start, end - start)?, start)?;
        }
        Ok(draft)
    }

    pub fn append(&mut self, data: &[u8]) -> Result<()> {
        self.length += data.len() as u64;
        self.checksum = crc32c_append(self.checksum, data);
        self.block.extend_from_slice(data);
        self.write_blocks(self.block.len() - self.block.len() % self.snapshot.block_bytes as usize)?;
        if self.length - self.synced >= SYNC_EVERY_BYTES {
            self.snapshot.file.sync().map_err(Error::unsynced)?;
            self.synced = self.length;
        }
        Ok(())
    }

    fn write_blocks(&mut self, bytes: usize) -> Result<()> {
        let offset = self.length - self.block.len() as u64;
        let block_bytes = self.snapshot.block_bytes;
        let mut stored = Vec::with_capacity(bytes + bytes / 1024 + 4);
        for (block, number) in self.block[..bytes].chunks(block_bytes as usize).zip(offset / block_bytes..) {
            stored.extend_from_slice(block);
            stored.put_u32_le(block_checksum(number, block));
        }
        self.block.drain(..bytes);
        Ok(self.snapshot.file.write_at(&stored, self.snapshot.file_offset(offset))?)
    }

    /// Completes the file. It counts only once it is published.
    pub fn finish(&mut self, info: SnapshotInfo) -> Result<()> {
        self.write_blocks(self.block.len())?;
        self.snapshot.info = info;
        let head = Head { block_bytes: self.snapshot.block_bytes as u32, info };
        Ok(self.snapshot.file.write_at(&format::encode_head(MAGIC, &head), 0)?)
    }

    /// Completes the file with the trunk state, after the app's state at `cursor`.
    pub fn finish_with(&mut self, cursor: Cursor, trunk_state: &TrunkState) -> Result<()> {
        let app_bytes = self.length;
        self.append(&trunk_state.encode_to_vec())?;
        let Self { length: total_bytes, checksum, .. } = *self;
        self.finish(SnapshotInfo { cursor, slot: trunk_state.slot, app_bytes, total_bytes, checksum })
    }

    /// Fails unless the disk gives back what it was given. The log and the older snapshot are deleted on the
    /// strength of this one (rule 18).
    fn read_back(&self, disk: &dyn Disk) -> Result<()> {
        self.snapshot.file.sync().map_err(Error::unsynced)?;
        self.snapshot.file.forget_cached();
        Snapshot::open(disk, &self.snapshot.name)?.verify_whole()
    }

    pub fn publish(&self, disk: &dyn Disk) -> Result<Snapshot> {
        if !broken(Mutant::SnapshotNotReadBack) {
            self.read_back(disk)?;
        }
        let Snapshot { name: draft, file, block_bytes, info } = &self.snapshot;
        let name = name(info.cursor.position);
        format::publish(disk, &**file, draft, &name)?;
        Ok(Snapshot { name, file: file.clone(), block_bytes: *block_bytes, info: *info })
    }

    /// Removes the draft, which does nothing once it is published. What cannot be removed now is removed at the next start.
    pub fn discard(&self, disk: &dyn Disk) {
        let _ = disk.remove(&self.snapshot.name);
    }
}
