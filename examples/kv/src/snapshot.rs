//! The store as bytes: a header, then the items in any order. Numbers are little-endian u64.
//!
//! | part | fields |
//! | --- | --- |
//! | header | `frappekv`, the format's version, the store's time, the number of items |
//! | item | deadline, length of the key, key, length of the value, value |

use std::{
    collections::VecDeque,
    io::{self, Read},
};

use crate::store::{Data, Shard, Store};

const MAGIC: u64 = u64::from_le_bytes(*b"frappekv");
const VERSION: u64 = 1;

/// Encodes one shard at a time, and lets go of it, so that later writes need not copy it.
pub struct Encoder {
    shards: Vec<Shard>,
    encoded: VecDeque<u8>,
}

impl Encoder {
    pub fn new(data: Data) -> Self {
        let header = [MAGIC, VERSION, data.now_ms, data.count];
        Self { shards: data.shards, encoded: header.into_iter().flat_map(u64::to_le_bytes).collect() }
    }
}

impl Read for Encoder {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.encoded.is_empty()
            && let Some(shard) = self.shards.pop()
        {
            for (key, item) in shard.iter() {
                self.encoded.extend(&item.deadline_ms.to_le_bytes());
                for bytes in [key, &item.value] {
                    self.encoded.extend(&(bytes.len() as u64).to_le_bytes());
                    self.encoded.extend(&bytes[..]);
                }
            }
        }
        self.encoded.read(buffer)
    }
}

/// Fills an empty store.
pub fn decode(mut input: impl Read, store: &mut Store) -> io::Result<()> {
    if number(&mut input)? != MAGIC {
        return Err(io::Error::other("the group's snapshot was not written by this app"));
    }
    let version = number(&mut input)?;
    if version != VERSION {
        return Err(io::Error::other(format!("the snapshot has format {version}; this app reads {VERSION}")));
    }
    store.data.now_ms = number(&mut input)?;
    let (mut key, mut value) = (Vec::new(), Vec::new());
    for _ in 0..number(&mut input)? {
        let deadline_ms = number(&mut input)?;
        for bytes in [&mut key, &mut value] {
            let length = number(&mut input)?;
            bytes.clear();
            if input.by_ref().take(length).read_to_end(bytes)? as u64 != length {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        store.insert(&key, &value, deadline_ms);
    }
    Ok(())
}

fn number(input: &mut impl Read) -> io::Result<u64> {
    let mut bytes = [0; 8];
    input.read_exact(&mut bytes)?;
    Ok(u64::from_le_bytes(bytes))
}
