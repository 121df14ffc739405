//! The commit of a write transaction.
//!
//! A commit that fails is always an I/O error, because only that makes SQLite drop the refused pages from its cache.

use alloc::{boxed::Box, format, vec::Vec};
use core::time::Duration;

use frappe_sqlite_wire::{
    BLOCK_BYTES, Block, Commit, MAX_BLOCKS_PER_MESSAGE, Reply, Request, View, clear_wal_mode,
};

use super::{Database, shift_cookie};
use crate::{
    blocks::Blocks,
    boundary::system::{self, Errno},
    committing::{self, Committing},
    error::{Error, OUTCOME_UNKNOWN, Result, say},
    link::{self, Failure, PATIENCE, RETRY_PAUSE, view_in},
    transaction::Transaction,
};

const LONGEST_PAUSE: Duration = Duration::from_millis(500);
const REMINDER_PERIOD: Duration = Duration::from_secs(10);

pub const SEVERAL_FILES: &str = "a transaction that writes to a replicated database cannot write to another file \
    too; commit each by itself, and attach with mode=ro what it only reads";

/// A transaction on its way to the server.
struct Outgoing {
    transaction: Transaction,
    commit: Commit,
    numbers: Vec<u32>,
    /// The first block as it is to be stored, if the transaction has written it.
    first: Option<Box<Block>>,
    remind_at: Duration,
}

impl Database {
    /// The first phase of a commit, and also a step of a rollback. SQLite ignores a failure of the second phase if
    /// it has a super-journal, so such a transaction must fail now.
    pub fn sync(&mut self, has_super_journal: bool) -> Result<()> {
        let Some(transaction) = &mut self.transaction else { return Ok(()) };
        if transaction.committing.is_none() && !has_super_journal {
            transaction.committing = Committing::begin(self.connection);
        }
        if transaction.committing.is_none() {
            return Err(link::refuse(&self.link.folder, &self.link.name, Error::io(SEVERAL_FILES)));
        }
        Ok(())
    }

    pub fn commit(&mut self) -> Result<()> {
        let base = self.blocks.view;
        let Some(transaction) = self.transaction.take() else { return Ok(()) };
        if transaction.is_empty() && transaction.size == base.size {
            // An error now would say that a transaction has failed, which another file has already stored.
            if committing::has_committed(self.connection) {
                self.link.tell(Request::Unlock {});
                return Ok(());
            }
            return self.link.ask(Request::Confirm { version: base.version }).and_then(view_in).map(drop);
        }
        if base.size == 0 {
            // SQLite has made this header itself. If it were shifted back, a connection with the same shift would see
            // the cookie of the database that was here before. The next transaction is shifted again.
            self.cookie_shift = 0;
        }
        let was_cache_stale = core::mem::replace(&mut self.is_cache_stale, true);
        let (mut block, mut was_wal) = (Box::new([0; BLOCK_BYTES]), false);
        let first = transaction.check_process().and_then(|()| transaction.read(0, &mut block));
        let first = first.inspect_err(|_| self.link.disconnect())?.then(|| {
            shift_cookie(&mut block, self.cookie_shift.wrapping_neg());
            // SQLite's backup copies the header of a database in WAL mode as it is.
            was_wal = clear_wal_mode(&mut block);
            block
        });
        let numbers = transaction.numbers();
        let (ticket, size, blocks) = (transaction.ticket, transaction.size, numbers.len() as u32);
        let commit = Commit { ticket, base: base.version, size, blocks, replaces: false, is_repeat: false };
        let remind_at = system::now() + REMINDER_PERIOD;
        let mut outgoing = Outgoing { transaction, commit, numbers, first, remind_at };
        let view = self.settle(&mut outgoing)?;
        committing::note_committed(self.connection);
        // The new version descends from the base, so what SQLite has cached is right even if the server has restarted.
        self.blocks = Blocks::new(View { lineage: base.lineage, ..view }, outgoing.first);
        self.is_cache_stale = was_cache_stale || was_wal;
        self.link.set_watched(false);
        Ok(())
    }

    /// Sends the transaction until its outcome is known. Once it may have reached the server, that takes as long as
    /// it takes.
    fn settle(&mut self, outgoing: &mut Outgoing) -> Result<View> {
        let (give_up_at, mut pause) = (system::now() + PATIENCE, RETRY_PAUSE);
        loop {
            match self.send(outgoing) {
                Ok(Some(verdict)) => return verdict,
                Ok(None) => {}
                Err(failure) => {
                    self.link.disconnect();
                    match (failure, outgoing.commit.is_repeat) {
                        (Failure::Broken(errno), false) if system::now() >= give_up_at => {
                            return Err(link::unreachable(errno));
                        }
                        (Failure::Broken(_), _) => {}
                        (Failure::Final(error), false) => return Err(error),
                        (Failure::Final(Error { cause, .. }), true) => {
                            let cause = format!("the transaction may or may not have committed: {cause}");
                            return Err(Error { code: OUTCOME_UNKNOWN, cause });
                        }
                    }
                }
            }
            outgoing.remind(&self.link.name);
            system::sleep(pause);
            pause = (2 * pause).min(LONGEST_PAUSE);
        }
    }

    /// Returns the server's verdict, unless the commit is in doubt.
    fn send(&mut self, outgoing: &mut Outgoing) -> core::result::Result<Option<Result<View>>, Failure> {
        let name = self.link.name.clone();
        let connection = match self.link.connection() {
            // The server may have too many connections, or be loading a snapshot.
            Err(Failure::Final(_)) if outgoing.commit.is_repeat => return Ok(None),
            connection => connection?,
        };
        let (mut frames, mut blocks, mut block) = (Vec::new(), Vec::new(), [0; BLOCK_BYTES]);
        Request::Commit { commit: outgoing.commit }.encode(&mut frames);
        for (index, numbers) in outgoing.numbers.chunks(MAX_BLOCKS_PER_MESSAGE).enumerate() {
            if index > 0 {
                connection.send(&frames, None)?;
                frames.clear();
            }
            blocks.clear();
            for &number in numbers {
                match outgoing.first.as_ref().filter(|_| number == 0) {
                    Some(first) => block = **first,
                    None => _ = outgoing.transaction.read(number, &mut block)?,
                }
                blocks.extend_from_slice(&number.to_le_bytes());
                blocks.extend_from_slice(&block);
            }
            Request::Blocks { blocks: &blocks }.encode(&mut frames);
        }
        // The server can commit only a transaction whose last byte it has.
        connection.send(&frames, None)?;
        outgoing.commit.is_repeat = true;
        while let Err(errno) = connection.receive(outgoing.remind_at) {
            if errno != Errno::TIMED_OUT {
                return Err(errno.into());
            }
            outgoing.remind(&name);
        }
        Ok(match connection.reply() {
            Ok(Reply::InDoubt {}) => None,
            verdict => Some(verdict.and_then(view_in)),
        })
    }
}

impl Outgoing {
    fn remind(&mut self, name: &str) {
        if system::now() >= self.remind_at {
            self.remind_at = system::now() + REMINDER_PERIOD;
            say(&format!(
                "{name}: a commit is still waiting for `frappe sqlite` or for a quorum, and may yet succeed"
            ));
        }
    }
}
