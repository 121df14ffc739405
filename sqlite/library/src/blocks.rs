//! Reads the blocks of the pinned version.
//!
//! It reads the server's file itself, at the places that the server has named. A place may be wrong by then, if the
//! server has restarted or has given the version up, and the disk may be damaged. The checksum shows each of these,
//! and the block is then asked of the server, which knows which it is.

use alloc::{boxed::Box, collections::BTreeMap, vec::Vec};

use frappe_sqlite_wire::{
    BLOCK_BYTES, Block, CHUNK_BLOCKS, MAX_BLOCKS_PER_MESSAGE, Place, Reply, Request, View, blocks_in,
    checksum,
};

use crate::{
    error::Result,
    link::{Link, unexpected},
};

/// These take 1.5 MiB, and cover 512 MiB.
const MAX_CHUNKS: usize = 256;

#[derive(Default)]
pub struct Blocks {
    pub view: View,
    /// SQLite looks at this block in every transaction.
    first: Option<Box<Block>>,
    chunks: BTreeMap<u32, Vec<u8>>,
    /// The connection that the chunks came from.
    generation: u64,
    /// The last blocks that the server has sent, and the number of the first.
    run: (u32, Vec<u8>),
}

impl Blocks {
    pub fn new(view: View, first: Option<Box<Block>>) -> Self {
        Self { view, first, ..Self::default() }
    }

    pub fn read(&mut self, link: &mut Link, number: u32, block: &mut Block) -> Result<()> {
        if number >= blocks_in(self.view.size) {
            block.fill(0);
        } else if let Some(first) = self.first.as_ref().filter(|_| number == 0) {
            *block = **first;
        } else {
            if !self.read_from_file(link, number, block)? {
                self.read_from_server(link, number, block)?;
            }
            if number == 0 {
                self.first = Some(Box::new(*block));
            }
        }
        Ok(())
    }

    fn read_from_file(&mut self, link: &mut Link, number: u32, block: &mut Block) -> Result<bool> {
        if link.blocks().is_none() {
            return Ok(false);
        }
        let place = self.place_of(link, number)?;
        if place.is_hole() {
            block.fill(0);
            return Ok(true);
        }
        let count = link.blocks().map(|file| file.read_at(place.offset(), block));
        Ok(count == Some(Ok(BLOCK_BYTES)) && checksum(block) == place.checksum)
    }

    fn place_of(&mut self, link: &mut Link, number: u32) -> Result<Place> {
        let (chunk, index) = (number / CHUNK_BLOCKS as u32, number as usize % CHUNK_BLOCKS);
        if core::mem::replace(&mut self.generation, link.generation) != link.generation {
            self.chunks.clear();
        }
        if !self.chunks.contains_key(&chunk) {
            let Reply::Bytes { bytes } = link.ask(Request::Places { version: self.view.version, chunk })?
            else {
                return Err(unexpected());
            };
            if self.chunks.len() >= MAX_CHUNKS {
                self.chunks.pop_last();
            }
            self.chunks.insert(chunk, bytes.into());
        }
        self.chunks[&chunk].as_chunks().0.get(index).map(Place::from_bytes).ok_or_else(unexpected)
    }

    fn read_from_server(&mut self, link: &mut Link, number: u32, block: &mut Block) -> Result<()> {
        let (first, held) = (self.run.0, self.run.1.len() / BLOCK_BYTES);
        if !(first..first + held as u32).contains(&number) {
            // The further a scan gets, the more it reads ahead.
            let wanted =
                if number == first + held as u32 { (2 * held).clamp(1, MAX_BLOCKS_PER_MESSAGE) } else { 1 };
            let count = (wanted as u32).min(blocks_in(self.view.size) - number);
            let request = Request::Read { version: self.view.version, first: number, count };
            let Reply::Bytes { bytes } = link.ask(request)? else { return Err(unexpected()) };
            self.run = (number, bytes.into());
        }
        *block = *self.run.1.as_chunks().0.get((number - self.run.0) as usize).ok_or_else(unexpected)?;
        Ok(())
    }
}
