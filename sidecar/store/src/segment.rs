//! One file of the log: a head, a checkpoint, frames of records, then zeros.
//!
//! ```text
//! length (4) | kind (4) | write number (8) | CRC of the payload (4) | CRC of the header (4) | payload
//! ```
//!
//! Frames begin at multiples of 8. The header's checksum also covers the segment's random salt and
//! the frame's offset, so no command's bytes can pass for a frame.
//!
//! Two habits of the writer let recovery tell a crash from damage. A frame is written only after
//! the one before is synced. And a file is first grown, durably, so that zeros follow the frame.
//!
//! This file owns that format, and judges what a crash left. It only reads: `wal.rs` and `repair` write.

use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};
use crc32c::{crc32c, crc32c_append};
use frappe_core::{
    BranchId, Chosen, Durable, Extent, Position, Record, Slot,
    mutants::{Mutant, broken},
};
use prost::Message;

use crate::{Disk, Error, File, Result, format};

pub(crate) const PREFIX: &str = "log-";
pub(crate) const MAGIC: &[u8; 8] = b"FRAPPELG";
pub(crate) const HEADER_BYTES: u64 = 24;
const SECTOR_BYTES: usize = 512;

pub(crate) fn name(number: u64) -> String {
    format!("{PREFIX}{number:010}")
}

#[derive(Clone, PartialEq, Message)]
#[prost(prost_path = "frappe_core::wire")]
pub(crate) struct Head {
    #[prost(uint64, tag = "1")]
    pub number: u64,
    #[prost(fixed64, tag = "2")]
    pub salt: u64,
    /// Where the trunk stood at the checkpoint.
    #[prost(message, required, tag = "3")]
    pub slot: Slot,
    #[prost(message, required, tag = "4")]
    pub position: Position,
    /// The segment before leads up to this one's checkpoint.
    #[prost(bool, tag = "5")]
    pub follows: bool,
    /// The backlogs at the checkpoint. Their entries are in earlier segments.
    #[prost(message, repeated, tag = "6")]
    pub backlogs: Vec<Extent>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Checkpoint = 1,
    /// The payload is length-delimited records.
    Records = 2,
    /// This frame says that a next segment exists, so that its loss is noticed.
    Closed = 3,
}

pub(crate) struct Frame {
    pub kind: Kind,
    pub write_number: u64,
    pub payload: Bytes,
    /// Where the next frame begins.
    pub end: u64,
}

struct Header {
    length: u64,
    kind: Kind,
    write_number: u64,
    checksum: u32,
}

impl Head {
    /// The last slot of the branch's backlog at the checkpoint, or 0 if it had none.
    pub fn backlog_end(&self, branch: BranchId) -> Slot {
        self.backlogs
            .iter()
            .find(|extent| extent.branch == branch)
            .map_or(Slot::ZERO, |extent| extent.through)
    }

    fn header_checksum(&self, offset: u64, fields: &[u8]) -> u32 {
        crc32c_append(crc32c_append(crc32c(&self.salt.to_le_bytes()), &offset.to_le_bytes()), fields)
    }

    /// Appends a frame to `buffer`, to be written at `offset`.
    pub fn encode_frame(
        &self,
        buffer: &mut Vec<u8>,
        offset: u64,
        (kind, write_number): (Kind, u64),
        payload: impl FnOnce(&mut Vec<u8>),
    ) {
        let start = buffer.len();
        buffer.put_bytes(0, HEADER_BYTES as usize);
        payload(buffer);
        let (header, payload) = buffer[start..].split_at_mut(HEADER_BYTES as usize);
        let (fields, mut checksum) = header.split_at_mut(20);
        let mut rest = &mut *fields;
        rest.put_u32_le(u32::try_from(payload.len()).expect("the replica bounds what it writes at once"));
        rest.put_u32_le(kind as u32);
        rest.put_u64_le(write_number);
        rest.put_u32_le(crc32c(payload));
        checksum.put_u32_le(self.header_checksum(offset, fields));
        buffer.resize(start + (buffer.len() - start).next_multiple_of(8), 0);
    }

    /// The whole frame at this offset of a segment that has been read into memory, if there is one.
    pub fn frame_in(&self, content: &Bytes, offset: u64) -> Option<Frame> {
        let Header { length, kind, write_number, checksum } =
            self.decode_header(offset, content.get(offset as usize..)?)?;
        let start = (offset + HEADER_BYTES) as usize;
        let payload = content.slice_ref(content.get(start..start + length as usize)?);
        let end = (offset + HEADER_BYTES + length).next_multiple_of(8);
        (crc32c(&payload) == checksum).then_some(Frame { kind, write_number, payload, end })
    }

    fn decode_header(&self, offset: u64, bytes: &[u8]) -> Option<Header> {
        let mut rest = bytes.get(..HEADER_BYTES as usize)?;
        let length = u64::from(rest.get_u32_le());
        let kind = rest.get_u32_le();
        let kind = [Kind::Checkpoint, Kind::Records, Kind::Closed]
            .into_iter()
            .find(|known| *known as u32 == kind)?;
        let header = Header { length, kind, write_number: rest.get_u64_le(), checksum: rest.get_u32_le() };
        (rest.get_u32_le() == self.header_checksum(offset, &bytes[..20])).then_some(header)
    }
}

#[derive(Clone)]
pub(crate) struct Segment {
    pub head: Head,
    pub name: String,
    pub file: Arc<dyn File>,
    pub first_frame: u64,
}

impl Segment {
    pub fn new(head: Head, file: Arc<dyn File>, head_bytes: u64) -> Self {
        Self { name: name(head.number), head, file, first_frame: head_bytes.next_multiple_of(8) }
    }

    /// The same segment in a file with another name, such as a draft.
    pub fn named(self, name: String) -> Self {
        Self { name, ..self }
    }

    pub fn open(disk: &dyn Disk, number: u64) -> Result<Self> {
        let name = name(number);
        let file = disk.open(&name)?;
        let (head, head_bytes) = format::read_head::<Head>(&*file, &name, MAGIC)?;
        if head.number != number {
            return Err(Error::damaged(&name, "it has another segment's content"));
        }
        Ok(Self::new(head, file, head_bytes))
    }

    pub fn damaged(&self, why: impl ToString) -> Error {
        Error::damaged(&self.name, why)
    }

    /// Returns `None` if there is no whole frame at the offset.
    pub fn frame_at(&self, offset: u64) -> Result<Option<Frame>> {
        let bytes = format::read(&*self.file, &self.name, offset, HEADER_BYTES)?;
        let Some(header) = self.head.decode_header(offset, &bytes) else { return Ok(None) };
        let payload = format::read(&*self.file, &self.name, offset + HEADER_BYTES, header.length)?;
        let end = (offset + HEADER_BYTES + header.length).next_multiple_of(8);
        let mut whole = crc32c(&payload) == header.checksum;
        if broken(Mutant::ChecksumUnchecked) {
            whole = true;
        }
        Ok(whole.then(|| Frame {
            kind: header.kind,
            write_number: header.write_number,
            payload: payload.into(),
            end,
        }))
    }

    pub fn checkpoint(&self) -> Result<(Durable, Frame)> {
        let frame = self.frame_at(self.first_frame)?.filter(|frame| frame.kind == Kind::Checkpoint);
        let frame = frame.ok_or_else(|| self.damaged("its checkpoint fails its checksum"))?;
        let state = Durable::decode(frame.payload.clone()).map_err(|error| self.damaged(error))?;
        Ok((state, frame))
    }

    pub fn apply(&self, mut records: Bytes, state: &mut Durable, chosen: &mut Chosen) -> Result<()> {
        while !records.is_empty() {
            let record =
                Record::decode_length_delimited(&mut records).map_err(|error| self.damaged(error))?;
            state.apply(&record, chosen).map_err(|error| self.damaged(error))?;
        }
        Ok(())
    }

    /// Whether only zeros follow. That is the usual case at a start, so it is checked a block at a time.
    fn is_blank_from(&self, offset: u64) -> Result<bool> {
        const STEP: u64 = 64 << 10;
        let size = self.file.size()?;
        for at in (offset..size).step_by(STEP as usize) {
            let block = format::read(&*self.file, &self.name, at, STEP.min(size - at))?;
            if block.iter().fold(0, |bits, byte| bits | byte) != 0 {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Judges what follows the last whole frame, and returns how many bytes of it a crash left.
    ///
    /// | at `offset`                                         | verdict                         |
    /// | --------------------------------------------------- | ------------------------------- |
    /// | only zeros                                          | the log's end                   |
    /// | a later frame's header                              | damage: this frame was synced   |
    /// | a frame whose part of some sector is all zeros      | torn: that sector never arrived |
    /// | a frame with data in every sector                   | damage: all arrived, then changed |
    pub fn torn_bytes(&self, offset: u64) -> Result<usize> {
        if self.is_blank_from(offset)? {
            return Ok(0);
        }
        let rest = format::read(&*self.file, &self.name, offset, self.file.size()?.saturating_sub(offset))?;
        let Some(last) = rest.iter().rposition(|&byte| byte != 0) else { return Ok(0) };
        if broken(Mutant::DamageTakenForTorn) {
            return Ok(last + 1);
        }
        let header_at = |at: usize| self.head.decode_header(offset + at as u64, &rest[at..]);
        if (8..=last).step_by(8).any(|at| header_at(at).is_some()) {
            return Err(
                self.damaged(format!("the write at byte {offset} fails its checksum, and later ones follow"))
            );
        }
        let length = (HEADER_BYTES + header_at(0).map_or(0, |header| header.length)) as usize;
        let frame = &rest[..length.min(rest.len())];
        let (first, others) = frame.split_at(frame.len().min(SECTOR_BYTES - offset as usize % SECTOR_BYTES));
        let lost = |part: &[u8]| part.iter().all(|&byte| byte == 0);
        if lost(first) || others.chunks(SECTOR_BYTES).any(lost) {
            Ok(last + 1)
        } else {
            Err(self.damaged(format!("the write at byte {offset} fails its checksum")))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frames_header_counts_only_at_its_own_offset_in_its_own_segment() {
        let head = Head { salt: 1, ..Head::default() };
        let mut frame = Vec::new();
        head.encode_frame(&mut frame, 64, (Kind::Records, 9), |payload| payload.extend(b"abc"));
        assert_eq!(frame.len(), 32, "frames are padded to a multiple of 8");
        let header = head.decode_header(64, &frame).unwrap();
        assert_eq!((header.length, header.write_number), (3, 9));
        assert!(head.decode_header(72, &frame).is_none());
        assert!(Head { salt: 2, ..head }.decode_header(64, &frame).is_none());
    }
}
