//! One epoch's files. All epochs share the folder, and are told apart by how their names begin.
//!
//! This file owns those prefixes. It shows the rest of the store one epoch's files as if they were a folder.

use std::{io, sync::Arc};

use crate::{Disk, File, Space, incoming::INCOMING, segment, snapshot};

const PREFIX: &str = "epoch-";

/// The files of an epoch that began empty have no prefix, and this number stands for that. Those of any
/// other epoch are prefixed with the epoch's number.
pub(crate) const UNPREFIXED: u64 = 0;

pub(crate) struct EpochFiles {
    disk: Arc<dyn Disk>,
    number: u64,
}

/// Splits a name into the number in its prefix and the rest. A file that belongs to no epoch gives `None`.
pub(crate) fn split_name(name: &str) -> Option<(u64, &str)> {
    if let Some(rest) = name.strip_prefix(PREFIX) {
        let (number, name) = rest.split_once('.')?;
        return Some((number.parse().ok()?, name));
    }
    let kinds = [segment::PREFIX, snapshot::PREFIX, INCOMING, "upload"];
    kinds.iter().any(|kind| name.starts_with(kind)).then_some((UNPREFIXED, name))
}

impl EpochFiles {
    pub fn new(disk: Arc<dyn Disk>, number: u64) -> Self {
        Self { disk, number }
    }

    fn prefixed(&self, name: &str) -> String {
        if self.number == UNPREFIXED { name.into() } else { format!("{PREFIX}{}.{name}", self.number) }
    }
}

impl Disk for EpochFiles {
    fn list(&self) -> io::Result<Vec<String>> {
        let names = self.disk.list()?;
        let split = names.iter().filter_map(|name| split_name(name));
        Ok(split.filter(|(number, _)| *number == self.number).map(|(_, name)| name.into()).collect())
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.disk.create(&self.prefixed(name))
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.disk.open(&self.prefixed(name))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.disk.rename(&self.prefixed(from), &self.prefixed(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.disk.remove(&self.prefixed(name))
    }

    fn sync(&self) -> io::Result<()> {
        self.disk.sync()
    }

    fn space(&self) -> io::Result<Space> {
        self.disk.space()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_shows_which_epoch_its_file_belongs_to() {
        assert_eq!(split_name("epoch-7.log-0000000001"), Some((7, "log-0000000001")));
        assert_eq!(split_name("upload-3.draft"), Some((UNPREFIXED, "upload-3.draft")));
        for name in ["identity", "identity.draft", "lock", "epoch-7", "epoch-x.incoming"] {
            assert_eq!(split_name(name), None, "{name}");
        }
    }
}
