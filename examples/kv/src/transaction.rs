//! MULTI, EXEC and WATCH.
//!
//! A connection gathers a transaction by itself, and commits it as one entry. The store holds no
//! watches, so it has nothing to clean up when a client or a member dies. Instead WATCH takes a mark of
//! each key, and the entry carries those marks, so that every member checks them alike.
//!
//! A `MARK` entry holds a WATCH request, and is answered with the marks. A `TRANSACTION` entry holds a
//! line with the number of marks, a request of two words for each key and its mark, and then the queued
//! requests. It is answered with their replies, or with nil if a key has changed.

use std::collections::HashSet;

use bytes::Bytes;
use frappe_sdk::MAX_COMMAND_BYTES;

use crate::{
    command::Command,
    keyspace::Keyspace,
    resp::{self, Reply},
    version::Version,
};

pub const MARK: &str = "MARK ";
pub const TRANSACTION: &str = "TRANSACTION ";

/// What an entry has room for, after its first line.
const MAX_BYTES: usize = MAX_COMMAND_BYTES - 32;

/// The part of a transaction that a connection has gathered.
#[derive(Default)]
pub struct Transaction {
    /// The keys that are watched.
    watched: HashSet<Vec<u8>>,
    /// Those keys and their marks, as the entry has them.
    marks: Vec<u8>,
    /// A WATCH has failed. A client that pipelines has not seen that, and must not go on unguarded.
    pub has_lost_a_watch: bool,
    /// It is between MULTI and EXEC.
    pub is_open: bool,
    queue: Vec<u8>,
    /// A request could not be queued.
    pub is_spoiled: bool,
    /// What the store needs, to apply it. Version 1 passes over the entry, which is right if it only reads.
    pub version: Version,
}

impl Transaction {
    pub fn is_guarded(&self) -> bool {
        !self.watched.is_empty()
    }

    /// Takes the store's answer to a `MARK` entry, and returns the answer to WATCH.
    pub fn watch(&mut self, keys: &[Bytes], answer: Reply) -> Reply {
        let Reply::Array(marks) = answer else {
            self.has_lost_a_watch = true;
            return answer;
        };
        self.version = Version::V2;
        for (key, mark) in keys.iter().zip(marks) {
            if self.marks.len() + key.len() > MAX_BYTES {
                self.has_lost_a_watch = true;
                return too_large();
            }
            // A key that is watched twice keeps its first mark.
            if self.watched.insert(key.to_vec()) {
                Reply::Array(vec![Reply::Bulk(key.clone()), mark]).encode(&mut self.marks);
            }
        }
        Reply::OK
    }

    pub fn enqueue(&mut self, command: Command, raw: &[u8]) -> Reply {
        let refusal = match command {
            Command::Invalid(error) => error,
            _ if self.marks.len() + self.queue.len() + raw.len() > MAX_BYTES => too_large(),
            _ => {
                if matches!(command, Command::Write(..)) {
                    self.version = Version::V2;
                }
                self.queue.extend(raw);
                return Reply::Status("QUEUED");
            }
        };
        self.is_spoiled = true;
        refusal
    }

    pub fn entry(&self) -> Vec<u8> {
        [format!("{TRANSACTION}{}\n", self.watched.len()).as_bytes(), &self.marks, &self.queue].concat()
    }

    pub fn into_commands(self) -> impl Iterator<Item = Command> {
        resp::requests(self.queue.into()).map(|words| Command::parse(&words))
    }
}

fn too_large() -> Reply {
    Reply::error("a transaction may have 2 MiB, with its watched keys")
}

impl Keyspace {
    /// Applies what follows [`MARK`].
    pub fn mark(&self, request: Bytes) -> Option<Reply> {
        let words = resp::requests(request).next()?;
        let mark = |key: &Bytes| {
            Reply::Bulk([self.position, self.item_hash(key)].map(u64::to_le_bytes).concat().into())
        };
        Some(Reply::Array(words.get(1..)?.iter().map(mark).collect()))
    }

    /// Applies what follows [`TRANSACTION`]. Returns `None` if that is malformed.
    pub fn transact(&mut self, body: Bytes) -> Option<Reply> {
        let mut requests = resp::requests(body);
        let marks: usize = str::from_utf8(requests.next()?.first()?).ok()?.parse().ok()?;
        for _ in 0..marks {
            let [key, mark] = &requests.next()?[..] else { return None };
            if !self.is_as_marked(key, mark)? {
                return Some(Reply::NilArray);
            }
        }
        let commands: Vec<_> = requests.map(|words| Command::parse(&words)).collect();
        // A restore can take the state back to version 1 after the connection has looked at it.
        let writes = commands.iter().any(|command| matches!(command, Command::Write(..)));
        if self.data.version < Version::V2 && (writes || marks > 0) {
            return Some(Version::V2.refusal());
        }
        Some(Reply::Array(commands.into_iter().map(|command| self.run(command)).collect()))
    }

    /// A restore or a rollback takes the log back, and then the position alone would miss a change.
    fn is_as_marked(&self, key: &[u8], mark: &[u8]) -> Option<bool> {
        let (&[position, hash], []) = mark.as_chunks() else { return None };
        let (position, hash) = (u64::from_le_bytes(position), u64::from_le_bytes(hash));
        Some(self.item_hash(key) == hash && !self.has_changed_since(key, position))
    }

    fn item_hash(&self, key: &[u8]) -> u64 {
        self.get(key).map_or(0, |item| item.hash)
    }
}
