//! A page table, which says where each block of one version of a database is.
//!
//! Copies share their chunks until one is changed. So a version costs only what has changed since, and its slots
//! come free when its last copy is dropped.

use std::{io, sync::Arc};

use frappe_sqlite_wire::{Block, CHUNK_BLOCKS, Place};

use super::pages::Pages;

struct Chunk {
    pages: Arc<Pages>,
    places: [Place; CHUNK_BLOCKS],
}

impl Chunk {
    fn new(pages: &Arc<Pages>, places: [Place; CHUNK_BLOCKS]) -> Self {
        pages.hold(&places, 1);
        Self { pages: pages.clone(), places }
    }
}

impl Clone for Chunk {
    fn clone(&self) -> Self {
        Self::new(&self.pages, self.places)
    }
}

impl Drop for Chunk {
    fn drop(&mut self) {
        self.pages.release(&self.places, 1);
    }
}

#[derive(Clone)]
pub struct Table {
    pub pages: Arc<Pages>,
    /// A chunk that is missing has only holes.
    chunks: Arc<Vec<Option<Arc<Chunk>>>>,
    /// How many blocks are not holes.
    filled: u32,
    /// The sum of a hash of each such block's number and checksum. It does not depend on the slots.
    hash: u64,
}

/// Mixes a value into a hash, by the finalizer of SplitMix64.
pub fn mix(hash: u64, value: u64) -> u64 {
    let mut mixed = hash.wrapping_mul(0x9E37_79B9_7F4A_7C15).wrapping_add(value);
    mixed = (mixed ^ (mixed >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
    mixed ^ (mixed >> 31)
}

fn split(number: u32) -> (usize, usize) {
    (number as usize / CHUNK_BLOCKS, number as usize % CHUNK_BLOCKS)
}

impl Table {
    pub fn new(pages: &Arc<Pages>) -> Self {
        Self { pages: pages.clone(), chunks: Arc::default(), filled: 0, hash: 0 }
    }

    pub fn filled(&self) -> u32 {
        self.filled
    }

    pub fn hash(&self) -> u64 {
        self.hash
    }

    /// At most this many chunks are in memory for it.
    pub fn chunk_count(&self) -> usize {
        self.chunks.len()
    }

    pub fn chunk(&self, index: usize) -> &[Place; CHUNK_BLOCKS] {
        const HOLES: [Place; CHUNK_BLOCKS] = [Place { slot: 0, checksum: 0 }; _];
        self.chunks.get(index).and_then(Option::as_ref).map_or(&HOLES, |chunk| &chunk.places)
    }

    pub fn place(&self, number: u32) -> Place {
        let (chunk, index) = split(number);
        self.chunk(chunk)[index]
    }

    /// The blocks that are not holes, from this number on.
    pub fn places_from(&self, first: u32) -> impl Iterator<Item = (u32, Place)> + use<> {
        let (chunks, table) = (self.chunks.clone(), self.clone());
        let present = (split(first).0..chunks.len()).filter(move |&chunk| chunks[chunk].is_some());
        let numbers =
            present.flat_map(|chunk| (chunk * CHUNK_BLOCKS) as u32..((chunk + 1) * CHUNK_BLOCKS) as u32);
        let places = numbers.map(move |number| (number, table.place(number)));
        places.filter(move |&(number, place)| number >= first && !place.is_hole())
    }

    pub fn read(&self, number: u32, block: &mut Block) -> io::Result<()> {
        self.pages.read(self.place(number), block)
    }

    pub fn write(&mut self, number: u32, block: &Block) -> io::Result<()> {
        self.pages.write(block).map(|place| self.set(number, place))
    }

    pub fn set(&mut self, number: u32, place: Place) {
        let ((chunk, index), chunks) = (split(number), Arc::make_mut(&mut self.chunks));
        if chunk >= chunks.len() {
            chunks.resize(chunk + 1, None);
        }
        let chunk =
            chunks[chunk].get_or_insert_with(|| Arc::new(Chunk::new(&self.pages, [Place::default(); _])));
        let old = std::mem::replace(&mut Arc::make_mut(chunk).places[index], place);
        self.pages.hold(&[place], 0);
        self.pages.release(&[old], 0);
        let share = |place: Place| if place.is_hole() { 0 } else { mix(number.into(), place.checksum) };
        self.hash = self.hash.wrapping_add(share(place)).wrapping_sub(share(old));
        self.filled = self.filled + u32::from(!place.is_hole()) - u32::from(!old.is_hole());
    }

    /// Keeps only the first so many blocks.
    pub fn truncate(&mut self, blocks: u32) {
        let dropped: Vec<u32> = self.places_from(blocks).map(|(number, _)| number).collect();
        if !dropped.is_empty() {
            dropped.into_iter().for_each(|number| self.set(number, Place::default()));
            Arc::make_mut(&mut self.chunks).truncate((blocks as usize).div_ceil(CHUNK_BLOCKS));
        }
    }
}

#[cfg(test)]
mod tests {
    use frappe_sqlite_wire::BLOCK_BYTES;

    use super::*;

    fn first_byte(table: &Table, number: u32) -> u8 {
        let mut block = [9; BLOCK_BYTES];
        table.read(number, &mut block).unwrap();
        block[0]
    }

    #[test]
    fn a_copy_keeps_its_blocks_and_frees_them_when_it_is_dropped() {
        let folder = tempfile::tempdir().unwrap();
        let pages = Pages::create(folder.path()).unwrap();
        let mut table = Table::new(&pages);
        table.write(0, &[1; _]).unwrap();
        table.write(2000, &[2; _]).unwrap();
        let old = table.clone();
        for byte in 3..100 {
            table.write(0, &[byte; _]).unwrap();
        }
        table.truncate(1);
        assert_eq!([0, 1, 2000].map(|number| first_byte(&old, number)), [1, 0, 2]);
        assert_eq!([0, 2000].map(|number| first_byte(&table, number)), [99, 0]);
        assert_eq!(pages.usage(), (3, 3));
        drop(old);
        assert_eq!(pages.usage(), (1, 1));
        assert!(pages.read_only.metadata().unwrap().len() <= 5 * BLOCK_BYTES as u64, "slots are used again");
    }

    #[test]
    fn the_hash_follows_from_the_blocks_and_their_numbers_alone() {
        let folder = tempfile::tempdir().unwrap();
        let pages = Pages::create(folder.path()).unwrap();
        let hash = |writes: &[(u32, u8)]| {
            let mut table = Table::new(&pages);
            writes.iter().for_each(|&(number, byte)| table.write(number, &[byte; _]).unwrap());
            table.hash()
        };
        assert_eq!(hash(&[(0, 1), (1, 2)]), hash(&[(1, 7), (0, 1), (1, 2)]));
        assert_ne!(hash(&[(0, 1), (1, 2)]), hash(&[(0, 2), (1, 1)]));
    }
}
