//! The one file that holds the blocks of all databases, in slots.
//!
//! A slot is never written while any page table names it. So a version is read while later ones are applied, and
//! after a crash the blocks of the last checkpoint are as they were. This file counts who holds each slot.

use std::{
    cmp::Reverse,
    collections::BinaryHeap,
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
    path::Path,
    sync::{Arc, OnceLock},
};

use frappe_sqlite_wire::{Block, Place, checksum};
use parking_lot::Mutex;

const FILE: &str = "pages";

pub struct Pages {
    file: File,
    /// The same file, for the apps.
    pub read_only: File,
    /// A random number, which differs after each start and each restore.
    pub lineage: u64,
    slots: Mutex<Slots>,
    damage: OnceLock<String>,
}

struct Slots {
    /// How many chunks name each slot. Slot 0 stands for a hole, and is never used.
    holders: Vec<u16>,
    /// The lowest is taken first, which keeps a large transaction's blocks in order.
    free: BinaryHeap<Reverse<u32>>,
    chunks: usize,
}

impl Pages {
    /// Replaces the file with a new, empty one.
    pub fn create(folder: &Path) -> io::Result<Arc<Self>> {
        // Apps may still have the old file open, and would keep all of it on the disk.
        File::create(folder.join(FILE))?;
        fs::remove_file(folder.join(FILE))?;
        File::create_new(folder.join(FILE))?;
        Self::open(folder)
    }

    /// No slot is held yet. Load the page tables, and then call [`find_free_slots`](Self::find_free_slots).
    pub fn open(folder: &Path) -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            file: File::options().read(true).write(true).open(folder.join(FILE))?,
            read_only: File::open(folder.join(FILE))?,
            lineage: fastrand::u64(..),
            slots: Mutex::new(Slots { holders: vec![0], free: BinaryHeap::new(), chunks: 0 }),
            damage: OnceLock::new(),
        }))
    }

    /// Also gives the unused end of the file back to the file system.
    pub fn find_free_slots(&self) -> io::Result<()> {
        let mut slots = self.slots.lock();
        let end = slots.holders.len() as u32;
        slots.free = (1..end).filter(|&slot| slots.holders[slot as usize] == 0).map(Reverse).collect();
        self.file.set_len(Place { slot: end, checksum: 0 }.offset().min(self.file.metadata()?.len()))
    }

    /// Puts the block into a free slot. The caller must put the place into a page table at once.
    pub fn write(&self, block: &Block) -> io::Result<Place> {
        let slot = {
            let mut slots = self.slots.lock();
            slots.free.pop().map_or(slots.holders.len() as u32, |Reverse(slot)| slot)
        };
        let place = Place { slot, checksum: checksum(block) };
        self.file.write_all_at(block, place.offset()).map(|()| place)
    }

    pub fn read(&self, place: Place, block: &mut Block) -> io::Result<()> {
        if place.is_hole() {
            block.fill(0);
            return Ok(());
        }
        let fault = match self.file.read_exact_at(block, place.offset()) {
            Ok(()) if checksum(block) == place.checksum => return Ok(()),
            Ok(()) => "has a wrong checksum".into(),
            Err(error) => format!("cannot be read: {error}"),
        };
        let damage = format!("the block at byte {} of this member's file of pages {fault}", place.offset());
        Err(io::Error::other(self.damage.get_or_init(|| damage).clone()))
    }

    /// What a read has found wrong.
    pub fn damage(&self) -> Option<&str> {
        self.damage.get().map(String::as_str)
    }

    pub fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    /// Counts a holder for each of these places, and so many new chunks.
    pub fn hold(&self, places: &[Place], chunks: usize) {
        let mut slots = self.slots.lock();
        slots.chunks += chunks;
        for slot in slots_of(places) {
            if slot >= slots.holders.len() {
                slots.holders.resize(slot + 1, 0);
            }
            slots.holders[slot] += 1;
        }
    }

    pub fn release(&self, places: &[Place], chunks: usize) {
        let mut slots = self.slots.lock();
        slots.chunks -= chunks;
        for slot in slots_of(places) {
            slots.holders[slot] -= 1;
            if slots.holders[slot] == 0 {
                slots.free.push(Reverse(slot as u32));
            }
        }
    }

    /// How many slots are held, and by how many chunks.
    pub fn usage(&self) -> (usize, usize) {
        let slots = self.slots.lock();
        ((slots.holders.len() - 1).saturating_sub(slots.free.len()), slots.chunks)
    }
}

fn slots_of(places: &[Place]) -> impl Iterator<Item = usize> {
    places.iter().filter(|place| !place.is_hole()).map(|place| place.slot as usize)
}
