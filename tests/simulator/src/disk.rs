//! A disk in memory that keeps only what the store may rely on.
//!
//! At a power cut, each unsynced sector, size and change of name is kept or lost on its own.

use std::{collections::BTreeMap, io, sync::Arc};

use fastrand::Rng;
use frappe_store::{Disk, File, Space};
use parking_lot::Mutex;

const SECTOR: usize = 512;

#[derive(Clone, Default)]
pub struct SimDisk(Arc<Mutex<State>>);

#[derive(Clone, Default)]
struct State {
    inodes: Vec<Inode>,
    names: BTreeMap<String, usize>,
    synced_names: BTreeMap<String, usize>,
    renames: Vec<Rename>,
    full: bool,
    /// A write to a file whose name begins so arrives with a bit flipped, unless it is of the head.
    garbles: Option<&'static str>,
    /// How much the files may hold together, if that is limited.
    capacity: Option<u64>,
    /// After this many more changes every call fails, as if the process had died in it.
    fails_after: Option<u64>,
    changes: u64,
}

#[derive(Clone, Default)]
struct Inode {
    data: Vec<u8>,
    synced_size: usize,
    /// What unsynced sectors held before. `true` after a failed sync: the kernel has dropped the
    /// write but shows it in its cache, so no later sync saves it unless it is written again.
    undo: BTreeMap<usize, (Vec<u8>, bool)>,
}

/// Removes a name, adds one, or both at once.
type Rename = (Option<String>, Option<(String, usize)>);

struct Handle(SimDisk, usize);

impl State {
    fn change(&mut self) -> io::Result<()> {
        self.changes += 1;
        match &mut self.fails_after {
            Some(0) => return Err(io::Error::other("the disk has failed")),
            Some(left) => *left -= 1,
            None => {}
        }
        Ok(())
    }

    fn rename(&mut self, from: Option<&str>, to: Option<(&str, usize)>) {
        let change = (from.map(String::from), to.map(|(name, inode)| (name.to_string(), inode)));
        apply(&mut self.names, change.clone());
        self.renames.push(change);
    }

    fn space(&self) -> Space {
        let Some(total_bytes) = self.capacity else {
            return Space { free_bytes: if self.full { 0 } else { 1 << 30 }, total_bytes: 1 << 30 };
        };
        let used: usize = self.names.values().map(|&inode| self.inodes[inode].data.len()).sum();
        Space { free_bytes: if self.full { 0 } else { total_bytes.saturating_sub(used as u64) }, total_bytes }
    }

    fn inode(&self, name: &str) -> io::Result<usize> {
        self.names.get(name).copied().ok_or(io::ErrorKind::NotFound.into())
    }
}

fn apply(names: &mut BTreeMap<String, usize>, (from, to): Rename) {
    from.and_then(|from| names.remove(&from));
    names.extend(to);
}

impl Inode {
    fn write(&mut self, bytes: &[u8], offset: usize) {
        if bytes.is_empty() {
            return;
        }
        let end = offset + bytes.len();
        self.data.resize(self.data.len().max(end), 0);
        for sector in offset / SECTOR..end.div_ceil(SECTOR) {
            let old = || self.data[sector * SECTOR..self.data.len().min((sector + 1) * SECTOR)].to_vec();
            self.undo.entry(sector).or_insert_with(|| (old(), false)).1 = false;
        }
        self.data[offset..end].copy_from_slice(bytes);
    }
}

impl SimDisk {
    /// True if anything unsynced was lost.
    pub fn cut_power(&self, rng: &mut Rng) -> bool {
        let state = &mut *self.0.lock();
        let (loss, mut lost) = ([0.3, 0.7, 1.0][rng.usize(..3)], false);
        for inode in &mut state.inodes {
            for (sector, (mut old, dropped)) in std::mem::take(&mut inode.undo) {
                if dropped || rng.f64() < loss {
                    old.resize(SECTOR, 0);
                    inode.data.iter_mut().skip(sector * SECTOR).zip(old).for_each(|(byte, old)| *byte = old);
                    lost = true;
                }
            }
            if rng.f64() < loss {
                inode.data.resize(inode.synced_size, 0);
            }
            inode.synced_size = inode.data.len();
        }
        for change in std::mem::take(&mut state.renames).into_iter().filter(|_| rng.f64() >= loss) {
            apply(&mut state.synced_names, change);
        }
        state.names = state.synced_names.clone();
        lost
    }

    pub fn set_full(&self, full: bool) {
        self.0.lock().full = full;
    }

    pub fn garble_writes_to(&self, prefix: Option<&'static str>) {
        self.0.lock().garbles = prefix;
    }

    /// Changes the file under those who have it open.
    pub fn flip_bit(&self, name: &str, offset: usize) {
        let mut state = self.0.lock();
        let inode = state.names[name];
        state.inodes[inode].data[offset] ^= 1;
    }

    pub fn set_capacity(&self, bytes: u64) {
        self.0.lock().capacity = Some(bytes);
    }

    pub fn fail_after(&self, changes: Option<u64>) {
        self.0.lock().fails_after = changes;
    }

    /// How many calls have changed or synced something.
    pub fn changes(&self) -> u64 {
        self.0.lock().changes
    }

    /// Another disk with the same content.
    pub fn duplicate(&self) -> Self {
        Self(Arc::new(Mutex::new(self.0.lock().clone())))
    }

    pub fn files(&self) -> BTreeMap<String, Vec<u8>> {
        let state = self.0.lock();
        state.names.iter().map(|(name, &inode)| (name.clone(), state.inodes[inode].data.clone())).collect()
    }

    pub fn with_files(files: BTreeMap<String, Vec<u8>>) -> Self {
        let mut state = State::default();
        for (name, data) in files {
            state.names.insert(name, state.inodes.len());
            state.inodes.push(Inode { synced_size: data.len(), data, undo: BTreeMap::new() });
        }
        state.synced_names = state.names.clone();
        Self(Arc::new(Mutex::new(state)))
    }
}

impl Disk for SimDisk {
    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.0.lock().names.keys().cloned().collect())
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let mut state = self.0.lock();
        state.change()?;
        if state.full {
            return Err(io::ErrorKind::StorageFull.into());
        }
        let inode = state.inodes.len();
        state.inodes.push(Inode::default());
        state.rename(None, Some((name, inode)));
        Ok(Arc::new(Handle(self.clone(), inode)))
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(Handle(self.clone(), self.0.lock().inode(name)?)))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut state = self.0.lock();
        state.change()?;
        let inode = state.inode(from)?;
        state.rename(Some(from), Some((to, inode)));
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut state = self.0.lock();
        state.change()?;
        state.inode(name)?;
        state.rename(Some(name), None);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let state = &mut *self.0.lock();
        state.change()?;
        state.renames.drain(..).for_each(|change| apply(&mut state.synced_names, change));
        Ok(())
    }

    fn space(&self) -> io::Result<Space> {
        Ok(self.0.lock().space())
    }
}

impl File for Handle {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let state = self.0.0.lock();
        let bytes = state.inodes[self.1].data.get(offset as usize..offset as usize + buffer.len());
        buffer.copy_from_slice(bytes.ok_or(io::ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let (mut state, offset) = (self.0.0.lock(), offset as usize);
        let growth = (offset + bytes.len()).saturating_sub(state.inodes[self.1].data.len());
        let is_full = state.full || growth as u64 > state.space().free_bytes;
        let outcome =
            state.change().and(if is_full { Err(io::ErrorKind::StorageFull.into()) } else { Ok(()) });
        // A write that fails gets halfway, to the edge of a sector.
        let half = ((offset + bytes.len() / 2) / SECTOR * SECTOR).saturating_sub(offset);
        state.inodes[self.1].write(if outcome.is_ok() { bytes } else { &bytes[..half] }, offset);
        if let Some(prefix) = state.garbles.filter(|_| outcome.is_ok() && offset > 0 && !bytes.is_empty())
            && state.names.iter().any(|(name, &inode)| inode == self.1 && name.starts_with(prefix))
        {
            state.inodes[self.1].data[offset + bytes.len() - 1] ^= 1;
        }
        outcome
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.0.0.lock().inodes[self.1].data.len() as u64)
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        let mut state = self.0.0.lock();
        state.change()?;
        state.inodes[self.1].data.resize(size as usize, 0);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.0.0.lock();
        let (outcome, drops_writes) = (state.change(), state.changes.is_multiple_of(2));
        let inode = &mut state.inodes[self.1];
        if outcome.is_ok() {
            inode.undo.retain(|_, (_, dropped)| *dropped);
            inode.synced_size = inode.data.len();
        } else if drops_writes {
            inode.undo.values_mut().for_each(|(_, dropped)| *dropped = true);
        }
        outcome
    }
}
