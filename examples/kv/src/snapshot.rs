//! The store as bytes: a header, the removals, then the items in any order. Numbers are little-endian u64.
//!
//! | part | fields | added by version 2 |
//! | --- | --- | --- |
//! | header | `frappekv`, the state's version, its time, the number of items | the number of removals |
//! | removal | | the key's checksum, position |
//! | item | deadline, length of the key, key, length of the value, value | position |
//!
//! The format follows the state's version, not the app's. So an older app reads a snapshot for as long
//! as it could follow the log, and stops with an error at one that is beyond it.

use std::{
    collections::VecDeque,
    io::{self, Read},
    sync::Arc,
};

use crate::{
    keyspace::{Data, Keyspace, Removal, Shard},
    version::Version,
};

const MAGIC: u64 = u64::from_le_bytes(*b"frappekv");

/// Encodes one shard at a time, and lets go of it, so that later writes need not copy it.
pub struct Encoder {
    version: Version,
    shards: Vec<Arc<Shard>>,
    encoded: VecDeque<u8>,
}

impl Encoder {
    pub fn new(data: Data) -> Self {
        let mut numbers = vec![MAGIC, data.version as u64, data.now_ms, data.count];
        if data.version >= Version::V2 {
            let removals = data.shards.iter().flat_map(|shard| &shard.removals);
            numbers.push(removals.clone().count() as u64);
            numbers.extend(removals.flat_map(|removal| [removal.key_sum.into(), removal.position]));
        }
        let encoded = numbers.into_iter().flat_map(u64::to_le_bytes).collect();
        Self { version: data.version, shards: data.shards, encoded }
    }
}

impl Read for Encoder {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.encoded.is_empty()
            && let Some(shard) = self.shards.pop()
        {
            for (key, item) in &shard.items {
                self.encoded.extend(&item.deadline_ms.to_le_bytes());
                for bytes in [key, &item.value] {
                    self.encoded.extend(&(bytes.len() as u64).to_le_bytes());
                    self.encoded.extend(&bytes[..]);
                }
                if self.version >= Version::V2 {
                    self.encoded.extend(&item.written_at.to_le_bytes());
                }
            }
        }
        self.encoded.read(buffer)
    }
}

/// Fills an empty keyspace.
pub fn decode(mut input: impl Read, keys: &mut Keyspace) -> io::Result<()> {
    if number(&mut input)? != MAGIC {
        return Err(io::Error::other("the group's snapshot was not written by this app"));
    }
    let (format, newest) = (number(&mut input)?, Version::NEWEST as u64);
    let version = Version::from_number(format).ok_or_else(|| {
        io::Error::other(format!("the snapshot has format {format}; this app reads up to {newest}"))
    })?;
    (keys.data.version, keys.data.now_ms) = (version, number(&mut input)?);
    let count = number(&mut input)?;
    if version >= Version::V2 {
        for _ in 0..number(&mut input)? {
            keys.note_removal(Removal { key_sum: number(&mut input)? as u32, position: number(&mut input)? });
        }
    }
    let (mut key, mut value) = (Vec::new(), Vec::new());
    for _ in 0..count {
        let deadline_ms = number(&mut input)?;
        for bytes in [&mut key, &mut value] {
            let length = number(&mut input)?;
            bytes.clear();
            if input.by_ref().take(length).read_to_end(bytes)? as u64 != length {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        let written_at = if version >= Version::V2 { number(&mut input)? } else { 0 };
        keys.insert(&key, &value, deadline_ms, written_at);
    }
    Ok(())
}

fn number(input: &mut impl Read) -> io::Result<u64> {
    let mut bytes = [0; 8];
    input.read_exact(&mut bytes)?;
    Ok(u64::from_le_bytes(bytes))
}
