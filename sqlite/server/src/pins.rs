//! The version that each connection may read, and the bounds on what old versions hold.
//!
//! The server is not told when a read transaction ends, so an idle connection keeps its last version too. Giving that
//! one up costs nothing. Giving up one that is in use fails its transaction.

use std::{collections::HashMap, time::Instant};

use frappe_sqlite_wire::{BLOCK_BYTES, Version};

use crate::{
    state::catalog::{Catalog, Database},
    turns::ConnectionId,
};

/// Besides the chunks of the newest version, of a checkpoint and of a snapshot. These take 24 MiB.
const SPARE_CHUNKS: usize = 4096;

struct Pin {
    name: String,
    database: Database,
    used_at: Instant,
}

#[derive(Default)]
pub struct Pins(HashMap<ConnectionId, Pin>);

impl Pins {
    pub fn set(&mut self, connection: ConnectionId, name: &str, database: Database) {
        self.0.insert(connection, Pin { name: name.into(), database, used_at: Instant::now() });
    }

    pub fn remove(&mut self, connection: ConnectionId) {
        self.0.remove(&connection);
    }

    pub fn get(&mut self, connection: ConnectionId, version: Version) -> Option<Database> {
        let pin = self.0.get_mut(&connection).filter(|pin| pin.database.version == version)?;
        pin.used_at = Instant::now();
        Some(pin.database.clone())
    }

    /// Gives up old versions until they hold no more than these bytes on disk, and their page tables fit in memory.
    pub fn enforce_bounds(&mut self, catalog: &Catalog, old_bytes: u64) {
        let (newest_slots, newest_chunks) = catalog.tables().fold((0, 0), |(slots, chunks), table| {
            (slots + table.filled() as usize, chunks + table.chunk_count())
        });
        let old_blocks = old_bytes / BLOCK_BYTES as u64;
        let changed_since = |pin: &Pin| {
            let newest = catalog.databases.get(&pin.name).map_or(0, |newest| newest.changed_blocks);
            newest.saturating_sub(pin.database.changed_blocks)
        };
        let mut old: Vec<_> = (self.0.iter().filter(|(_, pin)| changed_since(pin) > 0))
            .map(|(&connection, pin)| (pin.used_at, changed_since(pin), connection))
            .collect();
        old.sort();
        for (_, changed, connection) in old {
            let (slots, chunks) = catalog.pages.usage();
            // A snapshot holds old blocks too, and a version that holds few is not to blame for those.
            let holds_disk = slots.saturating_sub(newest_slots) as u64 > old_blocks && changed > old_blocks;
            if holds_disk || chunks > 3 * newest_chunks + SPARE_CHUNKS {
                self.remove(connection);
            }
        }
    }
}
