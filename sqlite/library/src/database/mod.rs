//! One open database file, as SQLite's pager sees it.
//!
//! SQLite's shared lock begins a read transaction, and its reserved lock a write transaction. The server has the
//! only real lock, so the higher ones need nothing more, and readers never wait.

mod commit;
mod pragma;

use alloc::{format, string::String};
use core::{ffi::c_int, ops::Range, time::Duration};

use frappe_sqlite_wire::{BLOCK_BYTES, Block, MAX_BYTES, Reply, Request};

pub use self::commit::SEVERAL_FILES;
use crate::{
    blocks::Blocks,
    boundary::system,
    busy, committing,
    error::{BUSY, Error, FULL, Result, SHORT_READ},
    folder::Folder,
    link::{self, Link, unexpected, view_in},
    transaction::Transaction,
};

const SHARED: c_int = 1;
const RESERVED: c_int = 2;

/// SQLite keeps its cache of pages from one transaction to the next if these bytes of the header are unchanged.
const COUNTERS: Range<usize> = 24..40;
/// It keeps its parsed schema and its prepared statements if these are.
const SCHEMA_COOKIE: Range<usize> = 40..44;
/// More than the changes of schema that could lie between two lineages of a database.
const COOKIE_STEP: u32 = 1_000_003;

const ALIVE_PERIOD: Duration = Duration::from_millis(250);

pub struct Database {
    link: Link,
    blocks: Blocks,
    transaction: Option<Transaction>,
    level: c_int,
    /// The address of the SQLite connection that is using the file.
    pub connection: usize,
    has_local_reads: bool,
    /// The app has asked for WAL mode, and is told that it has it.
    claims_wal: bool,
    /// SQLite's cache may hold other pages than the pinned version. Its own check is not enough, because a restore
    /// or an import can bring other pages with the same counters.
    is_cache_stale: bool,
    /// What is added to the schema cookie on its way to SQLite. It grows with each lineage, for the same reason.
    cookie_shift: u32,
    /// The last shift that was not 0. A later one must differ from all before it.
    last_shift: u32,
    /// When the server last heard that the transaction is alive.
    alive_at: Duration,
}

fn shift_cookie(first_block: &mut Block, shift: u32) {
    if let Some(cookie) = first_block[SCHEMA_COOKIE].first_chunk_mut() {
        *cookie = u32::from_be_bytes(*cookie).wrapping_add(shift).to_be_bytes();
    }
}

/// Cuts a range of the file into each block's number and the range within that block.
fn pieces(offset: u64, length: usize) -> impl Iterator<Item = (u32, Range<usize>)> {
    let (block_bytes, end) = (BLOCK_BYTES as u64, offset + length as u64);
    (offset / block_bytes..end.div_ceil(block_bytes)).map(move |number| {
        let start = number * block_bytes;
        (number as u32, offset.saturating_sub(start) as usize..(end - start).min(block_bytes) as usize)
    })
}

impl Database {
    pub fn open(folder: Folder, name: String, must_exist: bool, has_local_reads: bool) -> Result<Self> {
        let (link, view) = Link::open(folder, name, must_exist)?;
        Ok(Self {
            link,
            blocks: Blocks::new(view, None),
            transaction: None,
            level: 0,
            connection: 0,
            has_local_reads,
            claims_wal: false,
            is_cache_stale: false,
            cookie_shift: 0,
            last_shift: 0,
            alive_at: Duration::ZERO,
        })
    }

    pub fn name(&self) -> &str {
        &self.link.name
    }

    pub fn size(&self) -> u64 {
        self.transaction.as_ref().map_or(self.blocks.view.size, |transaction| transaction.size)
    }

    pub fn lock(&mut self, level: c_int) -> Result<()> {
        if self.level < SHARED {
            self.begin()?;
            self.level = SHARED;
        }
        if self.level < RESERVED && level >= RESERVED {
            self.begin_to_write()?;
        }
        self.level = self.level.max(level);
        Ok(())
    }

    pub fn unlock(&mut self, level: c_int) {
        if let Some(abandoned) = self.transaction.take_if(|_| level < RESERVED) {
            self.is_cache_stale |= !abandoned.is_empty();
            self.link.tell(Request::Unlock {});
        }
        self.level = self.level.min(level);
    }

    fn begin(&mut self) -> Result<()> {
        let (is_local, wait_micros) = (self.has_local_reads, busy::take_owed_micros());
        if is_local && wait_micros == 0 && self.link.is_current() {
            return Ok(());
        }
        let (before, view) =
            (self.blocks.view, view_in(self.link.ask(Request::Begin { is_local, wait_micros })?)?);
        self.link.set_watched(is_local);
        if view.lineage != before.lineage || self.cookie_shift != self.last_shift {
            self.last_shift = self.last_shift.wrapping_add(COOKIE_STEP);
            (self.cookie_shift, self.is_cache_stale) = (self.last_shift, true);
        }
        if view != before {
            (self.blocks, self.is_cache_stale) = (Blocks::new(view, None), true);
        }
        Ok(())
    }

    fn begin_to_write(&mut self) -> Result<()> {
        committing::note_write_lock(self.connection);
        let view = self.blocks.view;
        match self.link.ask(Request::Lock { version: view.version })? {
            Reply::Locked { ticket } => {
                (self.transaction, self.alive_at) =
                    (Some(Transaction::new(ticket, view.size)), system::now());
                Ok(())
            }
            Reply::Busy {} => {
                busy::note_busy();
                Err(Error::plain(BUSY))
            }
            _ => Err(unexpected()),
        }
    }

    fn keep_lock(&mut self) {
        if self.transaction.is_some() && system::now() >= self.alive_at + ALIVE_PERIOD {
            self.alive_at = system::now();
            self.link.tell(Request::Alive {});
        }
    }

    /// The block as SQLite is to see it.
    fn read_block(&mut self, number: u32, block: &mut Block) -> Result<()> {
        if self.transaction.as_ref().map_or(Ok(false), |transaction| transaction.read(number, block))? {
            return Ok(());
        }
        self.blocks.read(&mut self.link, number, block)?;
        if number == 0 {
            shift_cookie(block, self.cookie_shift);
        }
        Ok(())
    }

    pub fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        self.keep_lock();
        let asks_for_counters = offset == COUNTERS.start as u64 && buffer.len() == COUNTERS.len();
        if asks_for_counters && core::mem::take(&mut self.is_cache_stale) {
            // No header has these, since it would have more free pages than a database can.
            buffer.fill(0xFE);
            return Ok(());
        }
        let present = self.size().saturating_sub(offset).min(buffer.len() as u64) as usize;
        let (mut rest, beyond_the_end) = buffer.split_at_mut(present);
        for (number, range) in pieces(offset, present).filter(|_| present > 0) {
            let piece;
            (piece, rest) = rest.split_at_mut(range.len());
            if let Some(whole) = piece.first_chunk_mut() {
                self.read_block(number, whole)?;
            } else {
                let mut block = [0; BLOCK_BYTES];
                self.read_block(number, &mut block)?;
                piece.copy_from_slice(&block[range]);
            }
        }
        beyond_the_end.fill(0);
        if beyond_the_end.is_empty() { Ok(()) } else { Err(Error::plain(SHORT_READ)) }
    }

    pub fn write(&mut self, offset: u64, mut bytes: &[u8]) -> Result<()> {
        self.keep_lock();
        let end = offset + bytes.len() as u64;
        self.writing(end)?;
        for (number, range) in pieces(offset, bytes.len()) {
            let (piece, mut block);
            ((piece, bytes), block) = (bytes.split_at(range.len()), [0; BLOCK_BYTES]);
            if piece.len() < BLOCK_BYTES {
                self.read_block(number, &mut block)?;
            }
            block[range].copy_from_slice(piece);
            let transaction = self.writing(end)?;
            transaction.write(number, &block)?;
            transaction.size = transaction.size.max(end);
        }
        Ok(())
    }

    pub fn truncate(&mut self, size: u64) -> Result<()> {
        self.writing(size).map(|transaction| transaction.truncate(size))
    }

    /// The transaction, if it may reach this far into the file.
    fn writing(&mut self, end: u64) -> Result<&mut Transaction> {
        let refuse = |error| link::refuse(&self.link.folder, &self.link.name, error);
        if end > MAX_BYTES {
            let cause = format!("replicated databases may hold at most {} GiB in all", MAX_BYTES >> 30);
            return Err(refuse(Error { code: FULL, cause }));
        }
        self.transaction.as_mut().ok_or_else(|| {
            refuse(Error::io(
                "a replicated database cannot be written with locking_mode=EXCLUSIVE; remove that pragma",
            ))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_is_cut_at_the_ends_of_blocks() {
        let cut = |offset, length| pieces(offset, length).collect::<Vec<_>>();
        assert_eq!(cut(4096 + 512, 512), [(1, 512..1024)]);
        assert_eq!(cut(8192, 8192), [(2, 0..4096), (3, 0..4096)]);
        assert_eq!(cut(4090, 10), [(0, 4090..4096), (1, 0..4)]);
    }
}
