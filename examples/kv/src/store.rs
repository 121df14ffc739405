//! The replicated state, as the SDK sees it.
//!
//! Its only clock is the timestamp of the last entry, so keys expire at the same position on every
//! member. An entry is a client's request, just as it was sent, or else one of the store's own: see
//! `transaction.rs` and `version.rs`.

use std::{
    io::{self, Read},
    time::{Instant, SystemTime, UNIX_EPOCH},
};

use bytes::Bytes;
use frappe_sdk::{Entry, Rollback, Snapshot, StateMachine};

use crate::{
    command::Command,
    keyspace::Keyspace,
    resp::{self, Reply},
    snapshot,
    transaction::{MARK, TRANSACTION},
    version::{RAISE, Version},
};

#[derive(Default)]
pub struct Store {
    pub keys: Keyspace,
    /// When this member last applied an entry or loaded a snapshot. It is no part of the replicated state.
    changed_at: Option<Instant>,
}

fn milliseconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}

impl StateMachine for Store {
    type Output = Reply;

    fn apply(&mut self, entry: &Entry) -> Reply {
        self.changed_at = Some(Instant::now());
        self.keys.advance(entry.cursor.position, milliseconds(entry.timestamp));
        self.interpret(&entry.command).unwrap_or_else(|| Reply::error("not a command for the store"))
    }

    fn snapshot(&mut self) -> io::Result<impl Read + Send + 'static> {
        Ok(snapshot::Encoder::new(self.keys.data.clone()))
    }

    fn restore(&mut self, snapshot: Option<Snapshot>) -> io::Result<()> {
        *self = Self { changed_at: Some(Instant::now()), ..Self::default() };
        snapshot.map_or(Ok(()), |snapshot| snapshot::decode(snapshot, &mut self.keys))
    }

    fn state_hash(&self) -> Option<Vec<u8>> {
        Some(self.keys.hash().to_be_bytes().into())
    }

    fn checkpoint(&mut self) -> Option<Rollback<Self>> {
        let (data, changed_at) = (self.keys.data.clone(), self.changed_at);
        Some(Box::new(move |store| {
            *store = Self { keys: data.into(), changed_at };
            Ok(())
        }))
    }
}

impl Store {
    pub fn version(&self) -> Version {
        self.keys.data.version
    }

    /// A guess at the timestamp that an entry would get now. The wall clock alone would not do, because
    /// it may be behind the log's time. A guess that is too late only sends a query through the log.
    pub fn guess_time_ms(&self) -> u64 {
        let passed_ms = self.changed_at.map_or(0, |at| at.elapsed().as_millis() as u64);
        milliseconds(SystemTime::now()).max(self.keys.data.now_ms + passed_ms)
    }

    /// Returns `None` for a malformed entry, which changes nothing.
    fn interpret(&mut self, entry: &Bytes) -> Option<Reply> {
        let after = |prefix: &str| entry.strip_prefix(prefix.as_bytes()).map(|rest| entry.slice_ref(rest));
        if let Some(body) = after(TRANSACTION) {
            self.keys.transact(body)
        } else if let Some(request) = after(MARK) {
            self.keys.mark(request)
        } else if let Some(number) = after(RAISE) {
            self.keys.data.version = self.version().max(Version::raised_by(&number)?);
            Some(Reply::OK)
        } else {
            Some(self.keys.run(Command::parse(&resp::parse(entry).ok()?.words)))
        }
    }
}

impl Keyspace {
    pub fn run(&mut self, command: Command) -> Reply {
        match command {
            Command::Write(_, needed) if needed > self.data.version => needed.refusal(),
            Command::Write(write, _) => self.write(write).unwrap_or_else(|error| error),
            Command::Query(query) => self.answer(&query),
            Command::Reply(reply) | Command::Invalid(reply) => reply,
            // These come only in a transaction. Its connection fills in the answers that it alone knows.
            Command::Session(_) | Command::Control(_) | Command::Quit => Reply::OK,
        }
    }
}

#[cfg(test)]
mod tests;
