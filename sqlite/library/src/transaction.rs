//! What a write transaction has written. Nothing of it leaves the process before its commit.

use alloc::{collections::BTreeMap, vec::Vec};

use frappe_sqlite_wire::{BLOCK_BYTES, Block, Ticket, blocks_in};

use crate::{
    boundary::system,
    committing::Committing,
    error::{Error, Result},
    spool::Spool,
};

pub struct Transaction {
    pub ticket: Ticket,
    pub size: u64,
    pub committing: Option<Committing>,
    process: i32,
    /// Where each written block is in the spool, counted in blocks.
    written: BTreeMap<u32, u32>,
    spool: Spool,
}

impl Transaction {
    pub fn new(ticket: Ticket, size: u64) -> Self {
        let (written, spool) = Default::default();
        Self { ticket, size, committing: None, process: system::process(), written, spool }
    }

    pub fn check_process(&self) -> Result<()> {
        let is_own = self.process == system::process();
        is_own.then_some(()).ok_or_else(|| Error::io("a transaction cannot go on in the child of a fork"))
    }

    pub fn is_empty(&self) -> bool {
        self.written.is_empty()
    }

    /// In ascending order.
    pub fn numbers(&self) -> Vec<u32> {
        self.written.keys().copied().collect()
    }

    /// Returns false if the transaction has not written that block.
    pub fn read(&self, number: u32, block: &mut Block) -> Result<bool> {
        let Some(&at) = self.written.get(&number) else { return Ok(false) };
        self.spool.read(u64::from(at) * BLOCK_BYTES as u64, block).map(|()| true)
    }

    pub fn write(&mut self, number: u32, block: &Block) -> Result<()> {
        let at = self.written.get(&number).copied().unwrap_or(blocks_in(self.spool.size()));
        self.spool.write(u64::from(at) * BLOCK_BYTES as u64, block)?;
        self.written.insert(number, at);
        Ok(())
    }

    pub fn truncate(&mut self, size: u64) {
        self.written.split_off(&blocks_in(size));
        self.size = size;
    }
}
