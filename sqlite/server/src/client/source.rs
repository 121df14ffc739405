//! An ordinary database file, together with what has been committed to its write-ahead log. It only reads them.
//!
//! The layouts are those of SQLite's "Database File Format". Numbers are big-endian.

use std::{
    collections::HashMap,
    fs::{self, File},
    io::{self, BufReader, Read},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    time::SystemTime,
};

use anyhow::{Context, Result, ensure};
use frappe_sqlite_wire::{BLOCK_BYTES, Block, MAX_BYTES, clear_wal_mode};

use crate::folder::PLACEHOLDER;

const DATABASE_MAGIC: &[u8] = b"SQLite format 3\0";
const JOURNAL_MAGIC: [u8; 8] = [0xd9, 0xd5, 0x05, 0xf9, 0x20, 0xa1, 0x63, 0xd7];
/// Its lowest bit says that the checksums read words as big-endian.
const WAL_MAGIC: u32 = 0x377f_0682;
const WAL_HEADER_BYTES: usize = 32;
const FRAME_HEADER_BYTES: usize = 24;

pub struct Source {
    path: PathBuf,
    file: File,
    page_bytes: u64,
    size: u64,
    wal: Option<Wal>,
    stamps: Stamps,
}

/// The length and the time of the last change of the database, its log and its journal.
type Stamps = [Option<(u64, SystemTime)>; 3];

struct Wal {
    file: File,
    /// The offset of each page's newest committed copy. Pages count from 0 here.
    pages: HashMap<u64, u64>,
    /// The database's size after the last commit.
    page_count: u64,
}

fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

fn stamps(path: &Path) -> Stamps {
    let stamp = |file: fs::Metadata| Some((file.len(), file.modified().ok()?));
    ["", "-wal", "-journal"].map(|suffix| fs::metadata(beside(path, suffix)).ok().and_then(stamp))
}

fn open_if_there(path: &Path) -> Result<Option<File>> {
    match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        file => file.map(Some).with_context(|| format!("cannot open {}", path.display())),
    }
}

fn number_at(bytes: &[u8], offset: usize) -> u32 {
    bytes[offset..offset + 4].iter().fold(0, |number, &byte| number << 8 | u32::from(byte))
}

/// Returns false at the end of the file.
fn fill(input: &mut impl Read, buffer: &mut [u8]) -> io::Result<bool> {
    match input.read_exact(buffer) {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(false),
        read => read.map(|()| true),
    }
}

impl Wal {
    /// Like SQLite, it takes the frames up to the last commit before the first one that does not check out.
    fn read(file: File, page_bytes: u64) -> Result<Option<Self>> {
        let (mut input, mut header) = (BufReader::new(&file), [0; WAL_HEADER_BYTES]);
        if !fill(&mut input, &mut header)? || number_at(&header, 0) & !1 != WAL_MAGIC {
            return Ok(None);
        }
        let word = if number_at(&header, 0) & 1 == 1 { u32::from_be_bytes } else { u32::from_le_bytes };
        let add = |sums: [u32; 2], bytes: &[u8]| {
            bytes.as_chunks().0.as_chunks().0.iter().fold(sums, |[first, second], &[one, other]| {
                let first = first.wrapping_add(word(one)).wrapping_add(second);
                [first, second.wrapping_add(word(other)).wrapping_add(first)]
            })
        };
        let mut sums = add([0; 2], &header[..24]);
        if sums != [number_at(&header, 24), number_at(&header, 28)] {
            return Ok(None);
        }
        ensure!(u64::from(number_at(&header, 8)) == page_bytes, "its -wal file belongs to another database");
        let mut frame = vec![0; FRAME_HEADER_BYTES + page_bytes as usize];
        let (mut pages, mut uncommitted, mut page_count) = (HashMap::new(), Vec::new(), 0);
        let mut offset = WAL_HEADER_BYTES as u64;
        while fill(&mut input, &mut frame)? {
            sums = add(add(sums, &frame[..8]), &frame[FRAME_HEADER_BYTES..]);
            let has_salt = frame[8..16] == header[16..24];
            let Some(page) = number_at(&frame, 0).checked_sub(1) else { break };
            if !has_salt || sums != [number_at(&frame, 16), number_at(&frame, 20)] {
                break;
            }
            uncommitted.push((u64::from(page), offset + FRAME_HEADER_BYTES as u64));
            if let count @ 1.. = number_at(&frame, 4) {
                page_count = count.into();
                pages.extend(uncommitted.drain(..));
            }
            offset += frame.len() as u64;
        }
        Ok((page_count > 0).then_some(Self { file, pages, page_count }))
    }
}

impl Source {
    pub fn open(path: &Path) -> Result<Self> {
        Self::inspect(path).with_context(|| format!("cannot import {}", path.display()))
    }

    fn inspect(path: &Path) -> Result<Self> {
        // SQLite keeps the other files beside the target of a link.
        let path = fs::canonicalize(path)?;
        ensure!(path.is_file(), "it is not a regular file");
        let (stamps, mut file, mut header) = (stamps(&path), File::open(&path)?, [0; 100]);
        let length = file.metadata()?.len();
        ensure!(length > 0, "it is empty");
        let has_header = fill(&mut file, &mut header)? && header.starts_with(DATABASE_MAGIC);
        ensure!(
            !PLACEHOLDER.as_bytes().starts_with(&header),
            "it only stands in for a replicated database; get a copy of that with `frappe sqlite export`"
        );
        let page_bytes = match u16::from_be_bytes([header[16], header[17]]) {
            1 => 65_536,
            bytes => u64::from(bytes),
        };
        ensure!(
            has_header && page_bytes >= 512 && page_bytes.is_power_of_two(),
            "it is not a SQLite database"
        );

        ensure!(
            header[18..20].iter().all(|format| (1..=2).contains(format)),
            "it has a format that SQLite 3 cannot write"
        );

        let mut journal_start = [0; 8];
        if let Some(mut journal) = open_if_there(&beside(&path, "-journal"))? {
            ensure!(
                !fill(&mut journal, &mut journal_start)? || journal_start != JOURNAL_MAGIC,
                "a transaction in it is unfinished; stop its app, and read it once with `sqlite3` to roll that back"
            );
        }
        let wal = open_if_there(&beside(&path, "-wal"))?
            .map(|file| Wal::read(file, page_bytes))
            .transpose()?
            .flatten();
        // Old versions of SQLite did not keep the count of pages up, which the second counter shows.
        let counted =
            Some(number_at(&header, 28)).filter(|&count| count > 0 && header[24..28] == header[92..96]);
        let size = match &wal {
            Some(wal) => wal.page_count * page_bytes,
            None => counted.map_or(length, |count| u64::from(count) * page_bytes),
        };
        ensure!(length % page_bytes == 0 && (wal.is_some() || size <= length), "its end is missing");
        ensure!(size <= MAX_BYTES, "replicated databases may hold at most {} GiB in all", MAX_BYTES >> 30);
        Ok(Self { path, file, page_bytes, size, wal, stamps })
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn read(&self, number: u32, block: &mut Block) -> Result<()> {
        block.fill(0);
        let piece_bytes = BLOCK_BYTES.min(self.page_bytes as usize);
        let offsets = (u64::from(number) * BLOCK_BYTES as u64..self.size).step_by(piece_bytes);
        for (piece, offset) in block.chunks_mut(piece_bytes).zip(offsets) {
            let in_wal = self
                .wal
                .as_ref()
                .and_then(|wal| Some((&wal.file, wal.pages.get(&(offset / self.page_bytes))?)));
            let (file, offset) =
                in_wal.map_or((&self.file, offset), |(file, start)| (file, start + offset % self.page_bytes));
            match file.read_exact_at(piece, offset) {
                // A free page that was added in the log need not have been written anywhere.
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof && self.wal.is_some() => {}
                read => {
                    read.with_context(|| format!("cannot read {}; nothing was changed", self.path.display()))?
                }
            }
        }
        if number == 0 {
            clear_wal_mode(block);
        }
        Ok(())
    }

    pub fn check_unchanged(&self) -> Result<()> {
        let name = self.path.display();
        ensure!(
            stamps(&self.path) == self.stamps,
            "{name} was written to meanwhile, so nothing was imported; stop its app first"
        );
        Ok(())
    }
}
