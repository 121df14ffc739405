//! How a catalog is written down: in a snapshot with its blocks, and in a checkpoint with their places.
//!
//! Both have [`MAGIC`], the length of a [`Head`] and the head. Then come the blocks that are not holes, table by table
//! in the head's order, each after its number. Numbers are little-endian and have four bytes.

use std::{
    io::{self, Read},
    sync::Arc,
};

use bytes::{Buf, Bytes};
use frappe_sqlite_wire::{BLOCK_BYTES, MAX_BYTES, Place, Version, blocks_in};
use prost::Message;

use super::{
    catalog::{Catalog, Database, Unfinished},
    lock::Lock,
    pages::Pages,
    table::Table,
};

/// Its last byte is the format's version.
const MAGIC: &[u8; 8] = b"FRPSQLT1";
const MAX_HEAD_BYTES: u32 = 32 << 20;

#[derive(Clone, Copy)]
pub enum Form {
    Blocks,
    Places,
}

#[derive(Message)]
struct Head {
    #[prost(message, repeated, tag = "1")]
    databases: Vec<TableHead>,
    #[prost(message, repeated, tag = "2")]
    unfinished: Vec<TableHead>,
    #[prost(btree_map = "string, message", tag = "3")]
    locks: std::collections::BTreeMap<String, Lock>,
    /// The position and the id of each.
    #[prost(fixed64, repeated, tag = "4")]
    commits: Vec<u64>,
    #[prost(uint64, tag = "5")]
    forgotten_through: u64,
}

#[derive(Message)]
struct TableHead {
    #[prost(string, tag = "1")]
    name: String,
    /// How many blocks follow.
    #[prost(uint32, tag = "2")]
    filled: u32,
    #[prost(fixed64, tag = "3")]
    id: u64,
    /// These three are a database's.
    #[prost(uint64, tag = "4")]
    position: u64,
    #[prost(uint64, tag = "5")]
    size: u64,
    #[prost(fixed64, tag = "6")]
    replaced_by: u64,
    /// This one is an unfinished transaction's.
    #[prost(uint32, tag = "7")]
    parts: u32,
}

fn head_of(catalog: &Catalog) -> Head {
    let of_database = |(name, database): (&String, &Database)| {
        let Database { version: Version { position, id }, size, replaced_by, .. } = *database;
        TableHead {
            name: name.clone(),
            filled: database.table.filled(),
            id,
            position,
            size,
            replaced_by,
            parts: 0,
        }
    };
    let of_unfinished = |(name, Unfinished { id, parts, table }): (&String, &Unfinished)| TableHead {
        name: name.clone(),
        filled: table.filled(),
        id: *id,
        parts: *parts,
        ..TableHead::default()
    };
    Head {
        databases: catalog.databases.iter().map(of_database).collect(),
        unfinished: catalog.unfinished.iter().map(of_unfinished).collect(),
        locks: catalog.locks.clone(),
        commits: catalog.commits.iter().flat_map(|commit| [commit.position, commit.id]).collect(),
        forgotten_through: catalog.forgotten_through,
    }
}

/// The catalog as it is now. Its blocks are read only as they are asked for.
pub fn encode(catalog: &Catalog, form: Form) -> impl Read + Send + use<> {
    let head = head_of(catalog).encode_to_vec();
    let start = [&MAGIC[..], &(head.len() as u32).to_le_bytes(), &head].concat();
    let (pages, tables) = (catalog.pages.clone(), catalog.tables().cloned().collect::<Vec<_>>());
    let records =
        tables.into_iter().flat_map(|table| table.places_from(0).map(move |found| (found, table.clone())));
    // The table goes along, since it keeps the slot from being used again.
    let records = records.map(move |((number, place), _table)| {
        let mut block = [0; BLOCK_BYTES];
        let body = match form {
            Form::Blocks => pages.read(place, &mut block).map(|()| &block[..])?,
            Form::Places => &place.to_bytes(),
        };
        Ok([&number.to_le_bytes(), body].concat())
    });
    Pieces { piece: start.into(), rest: records }
}

struct Pieces<I> {
    piece: Bytes,
    rest: I,
}

impl<I: Iterator<Item = io::Result<Vec<u8>>>> Read for Pieces<I> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.piece.is_empty() {
            self.piece = self.rest.next().transpose()?.unwrap_or_default().into();
        }
        (&mut self.piece).reader().read(buffer)
    }
}

fn take<const N: usize>(input: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    input.read_exact(&mut bytes).map(|()| bytes)
}

fn ensure(holds: bool, fault: &str) -> io::Result<()> {
    holds.then_some(()).ok_or_else(|| io::Error::new(io::ErrorKind::InvalidData, fault))
}

pub fn decode(input: &mut impl Read, form: Form, pages: Arc<Pages>) -> io::Result<Catalog> {
    ensure(
        &take(input)? == MAGIC,
        "it was written by another app, or by a later release of `frappe sqlite`",
    )?;
    let length = u32::from_le_bytes(take(input)?);
    ensure(length <= MAX_HEAD_BYTES, "its head is too long")?;
    let mut head = vec![0; length as usize];
    input.read_exact(&mut head)?;
    let Head { databases, unfinished, locks, commits, forgotten_through } = Head::decode(&head[..])?;
    let commits = commits.as_chunks().0.iter().map(|&[position, id]| Version { position, id }).collect();
    let mut catalog = Catalog { locks, commits, forgotten_through, ..Catalog::new(pages.clone()) };

    let mut read_table = |filled| {
        let mut table = Table::new(&pages);
        for _ in 0..filled {
            let number = u32::from_le_bytes(take(input)?);
            ensure(number < blocks_in(MAX_BYTES), "it has a block beyond the largest database")?;
            match form {
                Form::Blocks => table.write(number, &take(input)?)?,
                Form::Places => table.set(number, Place::from_bytes(&take(input)?)),
            }
        }
        io::Result::Ok(table)
    };
    for TableHead { name, filled, id, position, size, replaced_by, .. } in databases {
        let (version, table) = (Version { position, id }, read_table(filled)?);
        catalog.databases.insert(name, Database { version, size, replaced_by, table, changed_blocks: 0 });
    }
    for TableHead { name, filled, id, parts, .. } in unfinished {
        catalog.unfinished.insert(name, Unfinished { id, parts, table: read_table(filled)? });
    }
    Ok(catalog)
}
