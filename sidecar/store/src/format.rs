//! The head that every file begins with, and how a file comes to exist.
//!
//! ```text
//! magic (8) | version (4) | CRC of those (4) | length (4) | protobuf message | CRC of all before (4)
//! ```
//!
//! Numbers are little-endian. The first 16 bytes never change their meaning, so any release can
//! tell a format that it does not know from damage.
//!
//! This file owns the heads and the format versions. It touches only the files that it is handed.

use std::io;

use bytes::{Buf, BufMut};
use crc32c::crc32c;
use frappe_core::{
    BACKLOG_LEVEL, Level, SERVICE_LEVEL,
    mutants::{Mutant, broken},
};
use prost::Message;

use crate::{Disk, Error, File, Result, segment};

/// The newest version of any file. Only segments have a version above the first, and only once their member has
/// seen the feature level that needs it, so an older release can use the volume until then. Levels 2 and 3 came
/// in one release, so they share a version.
pub const FORMAT_VERSION: u32 = 3;
const FIRST_VERSION: u32 = 1;
/// Files with this ending are unfinished, and are removed at start.
pub(crate) const DRAFT: &str = ".draft";
const MAX_HEAD_BYTES: u32 = 64 << 10;
/// A device loses about this much at a time.
const PAGE_BYTES: usize = 4096;

/// Encodes the head of a file whose format has not changed since the first version.
pub(crate) fn encode_head(magic: &[u8; 8], message: &impl Message) -> Vec<u8> {
    encode_versioned_head(magic, FIRST_VERSION, message)
}

/// The version of a segment that may hold what this feature level adds.
pub(crate) fn segment_version(level: Level) -> u32 {
    match level {
        SERVICE_LEVEL.. => 3,
        BACKLOG_LEVEL.. => 2,
        _ => FIRST_VERSION,
    }
}

pub(crate) fn encode_versioned_head(magic: &[u8; 8], version: u32, message: &impl Message) -> Vec<u8> {
    let mut head = magic.to_vec();
    head.put_u32_le(version);
    head.put_u32_le(crc32c(&head));
    head.put_u32_le(message.encoded_len() as u32);
    head.extend(message.encode_to_vec());
    head.put_u32_le(crc32c(&head));
    head
}

/// Reads exactly this range. A file that ends before it has been cut short.
pub(crate) fn read(file: &dyn File, name: &str, offset: u64, length: u64) -> Result<Vec<u8>> {
    if offset.saturating_add(length) > file.size()? {
        return Err(Error::damaged(name, "it is cut short"));
    }
    let mut bytes = vec![0; length as usize];
    file.read_at(&mut bytes, offset)?;
    Ok(bytes)
}

/// Reads this range, with zeros in place of each page that cannot be read.
pub(crate) fn read_what_can_be_read(file: &dyn File, offset: u64, length: u64) -> Vec<u8> {
    let mut content = vec![0; length as usize];
    if file.read_at(&mut content, offset).is_err() {
        for (number, page) in content.chunks_mut(PAGE_BYTES).enumerate() {
            if file.read_at(page, offset + (number * PAGE_BYTES) as u64).is_err() {
                page.fill(0);
            }
        }
    }
    content
}

/// Whether the bytes end in the checksum of the rest.
fn checks_out(bytes: &[u8]) -> bool {
    bytes.split_last_chunk().is_some_and(|(body, sum)| crc32c(body) == u32::from_le_bytes(*sum))
}

/// The length of the head that begins with these bytes.
pub(crate) fn head_length(start: &[u8; 20], name: &str, magic: &[u8; 8]) -> Result<usize> {
    if !start.starts_with(magic) || !checks_out(&start[..16]) {
        return Err(Error::damaged(name, "it does not begin as it should"));
    }
    let found = (&start[8..]).get_u32_le();
    let length = (&start[16..]).get_u32_le();
    let newest = if magic == segment::MAGIC { FORMAT_VERSION } else { FIRST_VERSION };
    if !(FIRST_VERSION..=newest).contains(&found) {
        return Err(Error::UnknownVersion { file: name.into(), found, newest });
    }
    Ok(24 + length.min(MAX_HEAD_BYTES) as usize)
}

/// `head` must be as long as [`head_length`] says.
pub(crate) fn decode_head<M: Message + Default>(head: &[u8], name: &str) -> Result<M> {
    if !checks_out(head) {
        return Err(Error::damaged(name, "its head fails its checksum"));
    }
    M::decode(&head[20..head.len() - 4]).map_err(|error| Error::damaged(name, error))
}

/// Returns the message and the head's length.
pub(crate) fn read_head<M: Message + Default>(
    file: &dyn File,
    name: &str,
    magic: &[u8; 8],
) -> Result<(M, u64)> {
    let start = read(file, name, 0, 20)?.try_into().expect("20 bytes were read");
    let length = head_length(&start, name, magic)? as u64;
    Ok((decode_head(&read(file, name, 0, length)?, name)?, length))
}

/// Gives a finished draft its name, durably. So a file with a real name is never half made.
pub(crate) fn publish(disk: &dyn Disk, file: &dyn File, draft: &str, name: &str) -> Result<()> {
    file.sync().map_err(Error::unsynced)?;
    disk.rename(draft, name)?;
    if broken(Mutant::FolderNotSynced) {
        return Ok(());
    }
    disk.sync().map_err(Error::unsynced)
}

/// Removes a file, unless it is missing already.
pub(crate) fn remove(disk: &dyn Disk, name: &str) -> Result<()> {
    match disk.remove(name) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error.into()),
        _ => Ok(()),
    }
}

/// The numbers of the files named `prefix` and a number, in order.
pub(crate) fn numbered(names: &[String], prefix: &str) -> Vec<u64> {
    let mut numbers: Vec<u64> =
        names.iter().filter_map(|name| name.strip_prefix(prefix)?.parse().ok()).collect();
    numbers.sort_unstable();
    numbers
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(head: &[u8]) -> Result<String> {
        let length = head_length(head.first_chunk().unwrap(), "file", segment::MAGIC)?;
        decode_head(head.get(..length).ok_or(Error::damaged("file", "it is cut short"))?, "file")
    }

    #[test]
    fn a_flipped_bit_anywhere_in_a_head_is_damage() {
        let head = encode_head(segment::MAGIC, &"content".to_owned());
        assert_eq!(decode(&head).unwrap(), "content");
        for bit in 0..8 * head.len() {
            let mut flipped = head.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert!(matches!(decode(&flipped), Err(Error::Damaged { .. })), "bit {bit}");
        }
    }

    #[test]
    fn a_later_version_is_not_taken_for_damage() {
        let head = encode_versioned_head(segment::MAGIC, FORMAT_VERSION + 1, &String::new());
        assert!(matches!(decode(&head), Err(Error::UnknownVersion { newest: FORMAT_VERSION, .. })));
    }

    #[test]
    fn files_are_ordered_by_number_and_drafts_are_left_out() {
        let names = ["log-10", "log-9", "log-11.draft", "snapshot-1"].map(String::from);
        assert_eq!(numbered(&names, "log-"), [9, 10]);
    }
}
