//! The commands in the log. They are stored, so only add to them, and raise the app's version for a new meaning.

use bytes::{BufMut, Bytes};
use frappe_sqlite_wire::{BLOCK_BYTES, Block, Version};
use prost::{Message, Oneof};

#[derive(Clone, PartialEq, Message)]
pub struct Command {
    #[prost(string, tag = "1")]
    pub database: String,
    /// The proposer, by a hash of its name.
    #[prost(fixed64, tag = "2")]
    pub member: u64,
    #[prost(oneof = "Action", tags = "3, 4, 5, 6")]
    pub action: Option<Action>,
}

#[derive(Clone, PartialEq, Oneof)]
pub enum Action {
    /// Asks for the write lock, or shows that its holder is alive.
    #[prost(message, tag = "3")]
    Want(()),
    /// Leaves the queue for the write lock.
    #[prost(message, tag = "4")]
    Release(()),
    #[prost(message, tag = "5")]
    Part(Part),
    /// Drops the parts of a transaction whose sender has gone.
    #[prost(message, tag = "6")]
    Drop(Stalled),
}

/// An unfinished transaction, as far as it has come.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct Stalled {
    #[prost(fixed64, tag = "1")]
    pub id: u64,
    #[prost(uint32, tag = "2")]
    pub parts: u32,
}

/// A transaction, or one part of a large one.
#[derive(Clone, PartialEq, Message)]
pub struct Part {
    #[prost(fixed64, tag = "1")]
    pub id: u64,
    #[prost(uint64, tag = "2")]
    pub base_position: u64,
    #[prost(fixed64, tag = "3")]
    pub base_id: u64,
    /// The database's size after the transaction.
    #[prost(uint64, tag = "4")]
    pub size: u64,
    /// Parts count from 0. A transaction that is sent again is cut at the same places.
    #[prost(uint32, tag = "5")]
    pub index: u32,
    #[prost(bool, tag = "6")]
    pub is_last: bool,
    #[prost(bool, tag = "7")]
    pub replaces: bool,
    /// One [`Patch`] after another.
    #[prost(bytes = "bytes", tag = "8")]
    pub patches: Bytes,
}

impl Part {
    pub fn base(&self) -> Version {
        Version { position: self.base_position, id: self.base_id }
    }
}

const PIECE_BYTES: usize = BLOCK_BYTES / u128::BITS as usize;

/// How a block differs from the base version's. A small transaction changes only a few bytes of each page.
///
/// It is stored as the block's number, a bit for each piece of 32 bytes that differs, and those pieces.
pub struct Patch<'a> {
    pub number: u32,
    changed: u128,
    pieces: &'a [[u8; PIECE_BYTES]],
}

impl<'a> Patch<'a> {
    /// Appends nothing if the blocks are equal.
    pub fn encode(number: u32, old: &Block, new: &Block, output: &mut Vec<u8>) {
        let pairs = old.as_chunks::<PIECE_BYTES>().0.iter().zip(new.as_chunks::<PIECE_BYTES>().0);
        let differing = pairs.enumerate().filter(|(_, (old, new))| old != new);
        let changed = differing.clone().fold(0, |bits, (index, _)| bits | 1 << index);
        if changed != 0 {
            output.put_u32_le(number);
            output.put_u128_le(changed);
            differing.for_each(|(_, (_, new))| output.put_slice(new));
        }
    }

    pub fn decode_all(mut bytes: &'a [u8]) -> Option<Vec<Self>> {
        let mut patches = Vec::new();
        while !bytes.is_empty() {
            let (number, changed, pieces);
            (number, bytes) = bytes.split_first_chunk()?;
            (changed, bytes) = bytes.split_first_chunk()?;
            let changed = u128::from_le_bytes(*changed);
            (pieces, bytes) = bytes.split_at_checked(changed.count_ones() as usize * PIECE_BYTES)?;
            patches.push(Self { number: u32::from_le_bytes(*number), changed, pieces: pieces.as_chunks().0 });
        }
        Some(patches)
    }

    pub fn apply(&self, block: &mut Block) {
        let targets = block.as_chunks_mut().0.iter_mut().enumerate();
        let targets = targets.filter(|(index, _)| self.changed >> index & 1 == 1);
        targets.zip(self.pieces).for_each(|((_, target), piece)| *target = *piece);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_patch_makes_the_new_block_and_is_as_small_as_the_change() {
        let mut random = fastrand::Rng::with_seed(1);
        for changes in [1, 2, 50, 100_000] {
            let (mut old, mut bytes) = ([0; BLOCK_BYTES], Vec::new());
            random.fill(&mut old);
            let mut new = old;
            (0..changes).for_each(|_| new[random.usize(..BLOCK_BYTES)] ^= random.u8(1..));
            Patch::encode(3, &old, &old, &mut bytes);
            Patch::encode(7, &old, &new, &mut bytes);
            assert!(bytes.len() <= 20 + PIECE_BYTES * changes);
            assert!(Patch::decode_all(&bytes[..bytes.len() - 1]).is_none());
            let [patch] = &Patch::decode_all(&bytes).unwrap()[..] else { panic!("one block differs") };
            patch.apply(&mut old);
            assert!(patch.number == 7 && old == new);
        }
    }
}
