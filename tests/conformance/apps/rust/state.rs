//! The conformance app's state machine. `tests/conformance/README.md` defines it.

use std::{
    collections::BTreeMap,
    fs,
    io::{self, BufRead, BufReader, Read},
    path::PathBuf,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use frappe_sdk::{Cursor, Entry, Migrate, Migration, Rollback, Snapshot, StateMachine, Tick};
use serde::{Deserialize, Serialize};

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct State {
    words: Vec<String>,
    timers: BTreeMap<String, u64>,
    fired: Vec<(String, u64, u64)>,
    ballast: u64,
}

#[derive(Clone, Copy, Default, Serialize)]
pub struct Stats {
    applied: u64,
    restores: u64,
    rollbacks: u64,
}

/// What the environment chooses.
#[derive(Default)]
pub struct Settings {
    pub file: Option<PathBuf>,
    pub has_checkpoints: bool,
    pub salt: String,
    pub salt_word: String,
    pub is_fragile: bool,
    pub migrations: Vec<u64>,
}

#[derive(Default)]
pub struct Words {
    pub state: State,
    pub stats: Stats,
    cursor: Cursor,
    settings: Settings,
}

impl Words {
    pub fn open(settings: Settings) -> io::Result<Self> {
        let mut words = Self { settings, ..Self::default() };
        if let Some(file) = words.settings.file.as_ref().filter(|file| file.exists()) {
            let (state, (epoch, position, branch)) = serde_json::from_slice(&fs::read(file)?)?;
            (words.state, words.cursor) = (state, Cursor { epoch, position, branch });
        }
        Ok(words)
    }

    fn migrate(&mut self, migration: &Migration) -> io::Result<()> {
        self.state.words.push(format!("migrated-{}", migration.version));
        self.cursor = migration.cursor;
        Ok(())
    }
}

fn micros(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as u64
}

/// The bytes that follow the state in a snapshot.
struct Ballast(std::ops::Range<u64>);

impl Read for Ballast {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        Ok(buffer.iter_mut().zip(&mut self.0).map(|(byte, offset)| *byte = (offset % 251) as u8).count())
    }
}

impl StateMachine for Words {
    type Output = usize;

    fn apply(&mut self, entry: &Entry) -> usize {
        let (state, command) = (&mut self.state, String::from_utf8_lossy(&entry.command));
        match command.split_once(' ').unwrap_or_default() {
            ("add", word) => state.words.push(word.into()),
            ("timer", rest) => {
                if let Some((name, Ok(millis))) =
                    rest.split_once(' ').map(|(name, millis)| (name, millis.parse::<u32>()))
                {
                    state.timers.insert(name.into(), micros(entry.timestamp) + u64::from(millis) * 1000);
                }
            }
            ("cancel", name) => _ = state.timers.remove(name),
            ("slow", millis) => std::thread::sleep(Duration::from_millis(millis.parse().unwrap_or(0))),
            ("ballast", bytes) => state.ballast = bytes.parse().unwrap_or(state.ballast),
            _ if command == "version" => state.words.push(format!("v{}", entry.version)),
            _ if command == "salt" => state.words.push(format!("salt-{}", self.settings.salt_word)),
            _ if command == "crash" && self.settings.is_fragile => panic!("asked to crash"),
            _ => {}
        }
        self.cursor = entry.cursor;
        self.stats.applied += 1;
        state.words.len()
    }

    fn next_deadline(&self) -> Option<SystemTime> {
        self.state.timers.values().min().map(|&deadline| UNIX_EPOCH + Duration::from_micros(deadline))
    }

    fn tick(&mut self, tick: &Tick) {
        let now = micros(tick.now);
        let mut due: Vec<_> = self.state.timers.extract_if(.., |_, deadline| *deadline <= now).collect();
        due.sort_by_key(|(_, deadline)| *deadline);
        self.state.fired.extend(due.into_iter().map(|(name, deadline)| (name, deadline, now)));
        self.cursor = tick.cursor;
    }

    fn migrations(&self) -> Vec<(u64, Migrate<Self>)> {
        self.settings.migrations.iter().map(|&version| (version, Self::migrate as Migrate<Self>)).collect()
    }

    fn snapshot(&mut self) -> io::Result<impl Read + Send + 'static> {
        let line = serde_json::to_string(&self.state)? + "\n";
        Ok(io::Cursor::new(line).chain(Ballast(0..self.state.ballast)))
    }

    fn restore(&mut self, snapshot: Option<Snapshot>) -> io::Result<()> {
        self.stats.restores += 1;
        (self.state, self.cursor) = Default::default();
        if let Some(snapshot) = snapshot {
            self.cursor = snapshot.cursor();
            let (mut snapshot, mut line) = (BufReader::new(snapshot), String::new());
            snapshot.read_line(&mut line)?;
            self.state = serde_json::from_str(&line)?;
            let mut length = 0;
            for byte in snapshot.bytes() {
                if u64::from(byte?) != length % 251 {
                    return Err(io::Error::other(format!("the ballast is wrong at byte {length}")));
                }
                length += 1;
            }
            if length != self.state.ballast {
                return Err(io::Error::other(format!("the ballast has {length} bytes")));
            }
        }
        self.flush()
    }

    fn state_hash(&self) -> Option<Vec<u8>> {
        Some(format!("{}{} {}", self.settings.salt, self.state.words.len(), self.state.fired.len()).into())
    }

    fn durable(&self) -> Option<Cursor> {
        self.settings.file.as_ref().map(|_| self.cursor)
    }

    fn storage(&self) -> Option<String> {
        self.settings.file.as_ref().map(|file| file.display().to_string())
    }

    fn flush(&mut self) -> io::Result<()> {
        let Some(file) = &self.settings.file else { return Ok(()) };
        let Cursor { epoch, position, branch } = self.cursor;
        let draft = file.with_extension("draft");
        fs::write(&draft, serde_json::to_vec(&(&self.state, (epoch, position, branch)))?)?;
        fs::rename(draft, file)
    }

    fn checkpoint(&mut self) -> Option<Rollback<Self>> {
        let (state, cursor) = self.settings.has_checkpoints.then(|| (self.state.clone(), self.cursor))?;
        Some(Box::new(move |words| {
            (words.state, words.cursor) = (state, cursor);
            words.stats.rollbacks += 1;
            Ok(())
        }))
    }
}
