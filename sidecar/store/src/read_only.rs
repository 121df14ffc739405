//! A volume as those see it who must not change it: a damaged member, and a salvage in another process.
//!
//! This file owns those two views. Neither lets a write through.

use std::{io, sync::Arc};

use crate::{Disk, Error, File, Result, Space, epoch_files, format, scrub::as_damage, volume::IDENTITY};

/// Opening a log tidies up after a crash. Here that succeeds and does nothing, so a damaged volume keeps
/// every byte that a salvage might want.
pub(crate) struct Untouched<T: ?Sized>(pub Arc<T>);

impl Disk for Untouched<dyn Disk> {
    fn list(&self) -> io::Result<Vec<String>> {
        self.0.list()
    }

    fn create(&self, _: &str) -> io::Result<Arc<dyn File>> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(Untouched(self.0.open(name)?)))
    }

    fn rename(&self, _: &str, _: &str) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn remove(&self, _: &str) -> io::Result<()> {
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn space(&self) -> io::Result<Space> {
        self.0.space()
    }
}

impl File for Untouched<dyn File> {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.0.read_at(buffer, offset)
    }

    fn write_at(&self, _: &[u8], _: u64) -> io::Result<()> {
        Ok(())
    }

    fn size(&self) -> io::Result<u64> {
        self.0.size()
    }

    fn resize(&self, _: u64) -> io::Result<()> {
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

/// The bytes of a volume's identity, segments and snapshots, unchecked.
#[derive(Clone)]
pub struct RawFiles(pub(crate) Arc<dyn Disk>);

fn is_shown(name: &str) -> bool {
    let is_finished = epoch_files::split_name(name).is_some() && !name.ends_with(format::DRAFT);
    name == IDENTITY || (is_finished && !name.contains('/'))
}

impl RawFiles {
    /// Each file's name and size. One that the device cannot open is left out.
    pub fn list(&self) -> Result<Vec<(String, u64)>> {
        let mut files = Vec::new();
        for name in self.0.list()?.into_iter().filter(|name| is_shown(name)) {
            match self.0.open(&name).and_then(|file| file.size()) {
                Ok(size) => files.push((name, size)),
                Err(error) => _ = as_damage(&name, error.into())?,
            }
        }
        Ok(files)
    }

    /// Up to `length` bytes, with zeros in place of each page that the device cannot read.
    pub fn read(&self, name: &str, offset: u64, length: u64) -> Result<Vec<u8>> {
        if !is_shown(name) {
            return Err(Error::Refused(format!("{name:?} is not a file of the history")));
        }
        let file = self.0.open(name)?;
        let length = length.min(file.size()?.saturating_sub(offset));
        Ok(format::read_what_can_be_read(&*file, offset, length))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_stores_own_finished_files_are_shown() {
        for name in ["identity", "log-0000000001", "epoch-7.snapshot-00000000000000000005"] {
            assert!(is_shown(name), "{name}");
        }
        for name in ["", "lock", "upload-1.draft", "../app/data", "epoch-7./../../app/data", "log-/.."] {
            assert!(!is_shown(name), "{name}");
        }
    }
}
