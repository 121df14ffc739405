//! The one folder that the store lives in.
//!
//! The store assumes no more than this of a crash: a sector of 512 bytes is written whole or not
//! at all; unsynced sectors, lengths and names may be lost in any combination; a rename is atomic.
//!
//! This file owns the traits through which all I/O goes, and is the only one that calls the operating system.

use std::{
    fs::{self, TryLockError},
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use rustix::io::Errno;

pub trait Disk: Send + Sync {
    fn list(&self) -> io::Result<Vec<String>>;
    /// Makes a new, empty file, in place of any with that name.
    fn create(&self, name: &str) -> io::Result<Arc<dyn File>>;
    /// The file stays readable after it is removed.
    fn open(&self, name: &str) -> io::Result<Arc<dyn File>>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
    /// Makes the folder's names durable.
    fn sync(&self) -> io::Result<()>;
    fn space(&self) -> io::Result<Space>;
}

pub trait File: Send + Sync {
    /// Fills the whole buffer, or fails.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    fn size(&self) -> io::Result<u64>;
    /// Growing adds zeros.
    fn resize(&self, size: u64) -> io::Result<()>;
    /// Makes the content and the size durable.
    fn sync(&self) -> io::Result<()>;
    /// Asks that what is synced be read from the device next time, and not from a cache.
    fn forget_cached(&self) {}
}

#[derive(Clone, Copy, Debug)]
pub struct Space {
    pub free_bytes: u64,
    pub total_bytes: u64,
}

impl Space {
    /// Writes are refused below this much free space. It is kept for elections, changes of members
    /// and what is already under way.
    pub fn reserve_bytes(&self) -> u64 {
        (self.total_bytes / 10).min(64 << 20)
    }
}

pub(crate) fn lacks_descriptor(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE))
}

/// A real folder, locked against other processes for as long as this value lives.
pub struct OsDisk {
    path: PathBuf,
    folder: fs::File,
    _lock: fs::File,
}

const LOCK: &str = "lock";

impl OsDisk {
    /// Makes the folder if need be. Fails with [`io::ErrorKind::WouldBlock`] if it is locked.
    pub fn lock(path: &Path) -> io::Result<Self> {
        let path = std::path::absolute(path)?;
        let new: Vec<_> = path.ancestors().take_while(|folder| !folder.exists()).collect();
        fs::create_dir_all(&path)?;
        for parent in new.iter().filter_map(|folder| folder.parent()) {
            fs::File::open(parent)?.sync_all()?;
        }
        let lock = fs::File::options().create(true).truncate(false).write(true).open(path.join(LOCK))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => {
                io::Error::new(io::ErrorKind::WouldBlock, "it is locked by another process")
            }
            TryLockError::Error(error) => error,
        })?;
        Ok(Self { folder: fs::File::open(&path)?, path, _lock: lock })
    }
}

impl Disk for OsDisk {
    fn list(&self) -> io::Result<Vec<String>> {
        fs::read_dir(&self.path)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(
            fs::File::options()
                .read(true)
                .write(true)
                .create(true)
                .truncate(true)
                .open(self.path.join(name))?,
        ))
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(fs::File::options().read(true).write(true).open(self.path.join(name))?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path.join(from), self.path.join(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.path.join(name))
    }

    fn sync(&self) -> io::Result<()> {
        self.folder.sync_all()
    }

    fn space(&self) -> io::Result<Space> {
        let stats = rustix::fs::fstatvfs(&self.folder)?;
        Ok(Space {
            free_bytes: stats.f_bavail * stats.f_frsize,
            total_bytes: stats.f_blocks * stats.f_frsize,
        })
    }
}

impl File for fs::File {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.read_exact_at(buffer, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    #[cfg(target_os = "linux")]
    fn forget_cached(&self) {
        // It is only advice, which some file systems do not take.
        let _ = rustix::fs::fadvise(self, 0, None, rustix::fs::Advice::DontNeed);
    }
}
