//! One epoch's files. All epochs share the folder, and are told apart by how their names begin.

use std::{io, sync::Arc};

use crate::{Disk, File, Space, incoming::INCOMING, segment, snapshot};

const PREFIX: &str = "epoch-";

/// The shelf of the epoch that a member first joined. Its names have no prefix.
pub(crate) const FIRST: u64 = 0;

pub(crate) struct Shelf {
    disk: Arc<dyn Disk>,
    number: u64,
}

/// A file's shelf and its name there. `None` for a file that is of no epoch.
pub(crate) fn place_of(name: &str) -> Option<(u64, &str)> {
    if let Some(rest) = name.strip_prefix(PREFIX) {
        let (number, name) = rest.split_once('.')?;
        return Some((number.parse().ok()?, name));
    }
    let kinds = [segment::PREFIX, snapshot::PREFIX, INCOMING, "upload"];
    kinds.iter().any(|kind| name.starts_with(kind)).then_some((FIRST, name))
}

impl Shelf {
    pub fn new(disk: Arc<dyn Disk>, number: u64) -> Self {
        Self { disk, number }
    }

    fn full(&self, name: &str) -> String {
        if self.number == FIRST { name.into() } else { format!("{PREFIX}{}.{name}", self.number) }
    }
}

impl Disk for Shelf {
    fn list(&self) -> io::Result<Vec<String>> {
        let names = self.disk.list()?;
        let places = names.iter().filter_map(|name| place_of(name));
        Ok(places.filter(|(number, _)| *number == self.number).map(|(_, name)| name.into()).collect())
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.disk.create(&self.full(name))
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.disk.open(&self.full(name))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.disk.rename(&self.full(from), &self.full(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.disk.remove(&self.full(name))
    }

    fn sync(&self) -> io::Result<()> {
        self.disk.sync()
    }

    fn space(&self) -> io::Result<Space> {
        self.disk.space()
    }
}
