//! An app for the tests of `frappe check`. It is sound unless its flags give it a fault.
//!
//! Its state is a map of text. Most faults act only on the command of their own name, so one log serves all
//! tests, and each test knows the position at which its fault must be found.

use std::{
    collections::{BTreeMap, HashSet},
    fs,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    io::{self, BufRead, Read},
    path::PathBuf,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use clap::{Parser, ValueEnum};
use frappe_sdk::{Cursor, Entry, Migrate, Migration, Options, Replica, Snapshot, StateMachine, Tick};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Fault {
    /// It reads the clock, in whole seconds.
    Clock,
    Random,
    MapOrder,
    /// It sets a deadline by its own clock.
    Timer,
    /// The snapshot lacks what `set-rate` sets and `use-rate` uses.
    MissingField,
    /// `restore` fails once `set-rate` has been applied.
    Unreadable,
    /// `snapshot` fails once `set-rate` has been applied.
    Unwritable,
    Panic,
    Exit,
    Kill,
    Hang,
    /// It is deterministic, and gives `change` another meaning.
    Change,
    RandomMigration,
    FailingMigration,
    /// It starts with a durable state.
    SharedStorage,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Hash {
    /// Of the whole state.
    Whole,
    /// Of the number of commands alone.
    Partial,
    None,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Encoding {
    Sorted,
    Shuffled,
    /// With a random comment, which `restore` passes over.
    Salted,
    /// With a comment that is always the same.
    Commented,
    /// With a line that only this encoding can read.
    Incompatible,
}

#[derive(Parser)]
struct Flags {
    faults: Vec<Fault>,
    #[arg(long, default_value = "whole")]
    hash: Hash,
    #[arg(long, default_value = "sorted")]
    encoding: Encoding,
    /// Version 2 has a migration.
    #[arg(long, default_value_t = 1)]
    version: u64,
    #[arg(long, default_value_t = 1)]
    oldest_version: u64,
    /// A file that it makes if it is ever told that it is ready.
    #[arg(long)]
    ready_file: Option<PathBuf>,
}

struct Faulty {
    flags: Flags,
    values: BTreeMap<String, String>,
}

fn micros(time: SystemTime) -> u128 {
    time.duration_since(UNIX_EPOCH).unwrap().as_micros()
}

impl Faulty {
    fn has(&self, fault: Fault) -> bool {
        self.flags.faults.contains(&fault)
    }

    fn set(&mut self, key: &str, value: impl ToString) {
        self.values.insert(key.into(), value.to_string());
    }

    fn number(&self, key: &str) -> Option<u64> {
        self.values.get(key)?.parse().ok()
    }

    fn migrate(&mut self, migration: &Migration) -> io::Result<()> {
        if self.has(Fault::FailingMigration) {
            return Err(io::Error::other("no such column"));
        }
        let drawn = self.has(Fault::RandomMigration).then(|| fastrand::u64(..));
        self.set("migrated", drawn.unwrap_or(migration.cursor.position));
        Ok(())
    }
}

impl StateMachine for Faulty {
    type Output = ();

    fn apply(&mut self, entry: &Entry) {
        self.set("count", self.number("count").unwrap_or(0) + 1);
        let now = SystemTime::now();
        match &entry.command[..] {
            b"clock" if self.has(Fault::Clock) => self.set("clock", micros(now) / 1_000_000),
            b"random" if self.has(Fault::Random) => self.set("random", fastrand::u64(..)),
            b"map-order" if self.has(Fault::MapOrder) => {
                self.set("letters", HashSet::<char>::from_iter('a'..='z').iter().collect::<String>());
            }
            b"timer" => {
                self.set("deadline", micros(if self.has(Fault::Timer) { now } else { entry.timestamp }));
            }
            b"set-rate" => self.set("rate", 7),
            b"use-rate" => self.set("price", 100 * self.number("rate").unwrap_or(1)),
            b"panic" if self.has(Fault::Panic) => panic!("no such \x1b[2Jaccount"),
            b"exit" if self.has(Fault::Exit) => {
                eprintln!("giving up");
                std::process::exit(9);
            }
            b"kill" if self.has(Fault::Kill) => {
                rustix::process::kill_process(rustix::process::getpid(), rustix::process::Signal::KILL)
                    .unwrap();
            }
            b"hang" if self.has(Fault::Hang) => loop {
                std::thread::park();
            },
            b"change" => self.set("changed", self.has(Fault::Change)),
            b"version" => self.set("version", entry.version),
            _ => {}
        }
    }

    fn snapshot(&mut self) -> io::Result<impl Read + Send + 'static> {
        if self.has(Fault::Unwritable) && self.values.contains_key("rate") {
            return Err(io::Error::other("a rate cannot be written"));
        }
        let kept = self.values.iter().filter(|(key, _)| *key != "rate" || !self.has(Fault::MissingField));
        let mut lines: Vec<String> = kept.map(|(key, value)| format!("{key}={value}\n")).collect();
        match self.flags.encoding {
            Encoding::Sorted => {}
            Encoding::Shuffled => {
                lines.extend(('a'..='z').map(|letter| format!("# {letter}\n")));
                fastrand::shuffle(&mut lines);
            }
            Encoding::Salted => lines.push(format!("# {}\n", fastrand::u128(..))),
            Encoding::Commented => lines.push("# a comment\n".into()),
            Encoding::Incompatible => lines.push("format 2\n".into()),
        }
        Ok(io::Cursor::new(lines.concat()))
    }

    fn restore(&mut self, snapshot: Option<Snapshot>) -> io::Result<()> {
        self.values.clear();
        for line in snapshot.into_iter().flat_map(BufRead::lines) {
            let line = line?;
            match line.split_once('=') {
                Some(("rate", _)) if self.has(Fault::Unreadable) => {
                    return Err(io::Error::other("a bad rate"));
                }
                Some((key, value)) => self.set(key, value),
                None if line.starts_with('#') || self.flags.encoding == Encoding::Incompatible => {}
                None => return Err(io::Error::other(format!("unknown line {line:?}"))),
            }
        }
        Ok(())
    }

    fn state_hash(&self) -> Option<Vec<u8>> {
        let hasher = BuildHasherDefault::<DefaultHasher>::new();
        match self.flags.hash {
            Hash::Whole => Some(hasher.hash_one(&self.values).to_be_bytes().into()),
            Hash::Partial => Some(hasher.hash_one(self.number("count")).to_be_bytes().into()),
            Hash::None => None,
        }
    }

    fn durable(&self) -> Option<Cursor> {
        self.has(Fault::SharedStorage).then_some(Cursor { epoch: 1, position: 12, branch: 0 })
    }

    fn next_deadline(&self) -> Option<SystemTime> {
        Some(UNIX_EPOCH + Duration::from_micros(self.number("deadline")?))
    }

    fn tick(&mut self, tick: &Tick) {
        self.values.remove("deadline");
        self.set("ticked", tick.cursor.position);
    }

    fn migrations(&self) -> Vec<(u64, Migrate<Self>)> {
        if self.flags.version >= 2 { vec![(2, Self::migrate)] } else { Vec::new() }
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let (flags, mut options) = (Flags::parse(), Options::default());
    (options.version, options.oldest_version) = (flags.version, flags.oldest_version);
    let ready_file = flags.ready_file.clone();
    let replica = Replica::start_with(Faulty { flags, values: BTreeMap::new() }, options).await?;
    ready_file.iter().try_for_each(|path| fs::write(path, ""))?;
    Err(replica.stopped().await.into())
}
