//! The log under check: a backup, read as the steps that a sidecar would send.
//!
//! Each replay reads the file again, so only a piece of it is ever in memory. If the app is newer than the
//! log, the rise that a rollout would bring is appended to it.

use std::{
    path::{Path, PathBuf},
    vec,
};

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use frappe_api::v1::{Apply, Blank, Cursor, Hello, Migrate, Tick, step::Step};
use frappe_core::{Command, Kind};
use frappe_store::backup::{Head, Part, Reader};
use tokio::{fs::File, io::AsyncReadExt};

use super::snapshot::{Draft, Snapshot};
use crate::{
    backup::PIECE_BYTES,
    log::{self, Line},
    progress::{advance, bar},
};

/// With one more command of the largest size, a batch stays below the 4 MiB that gRPC takes by default.
const BATCH_BYTES: usize = 1 << 20;

/// More than a command's framing takes, even in a step of its own.
const OVERHEAD_BYTES: usize = 64;

/// The cursor of a position. A backup has no branches, so all of it is given one.
pub fn cursor(epoch: u64, position: u64) -> Cursor {
    Cursor { epoch, position, branch: 1 }
}

pub struct History {
    path: PathBuf,
    pub head: Head,
    /// The state at [`Self::start`], unless that is the empty one.
    pub snapshot: Option<Snapshot>,
    /// The first position that an app must apply, with its app version.
    first_entry: Option<(u64, u64)>,
    /// The app version and the timestamp at the end of the backup.
    version: u64,
    time: u64,
    /// The appended rise, and the versions whose migrations it runs.
    pub rise: Option<(Migrate, Vec<u64>)>,
}

impl History {
    /// Reads the whole backup, so that damage is found before any process starts.
    pub async fn open(path: PathBuf, scratch: &Path) -> Result<Self> {
        let mut parts = Parts::open(&path).await?;
        let length = parts.file.metadata().await?.len();
        let bar = bar("checking the backup".into(), length);
        let mut draft = Draft::new(scratch)?;
        let (mut first_entry, mut last_version) = (None, 0);
        while let Some(part) = parts.next().await? {
            match part {
                Part::Head(_) => {}
                Part::Snapshot(data) => draft.write(&data)?,
                Part::Commands { position, version, commands, .. } => {
                    last_version = version;
                    if commands.iter().any(|command| command.kind() != Kind::Blank) {
                        first_entry.get_or_insert((position.0, version));
                    }
                }
            }
            advance(&bar, std::mem::take(&mut parts.bytes_read), length);
        }
        let summary = parts.reader.finish()?;
        let (head, time) = (summary.head, summary.time);
        ensure!(head.position.0 > 0, "it holds no command, so there is nothing to replay; use the app first");
        let snapshot = (head.snapshot_position.0 > 0).then(|| draft.finish(head.snapshot_position.0).0);
        let version = last_version.max(head.snapshot_version());
        Ok(Self { path, head, snapshot, first_entry, version, time, rise: None })
    }

    /// The position at which every replay begins.
    pub fn start(&self) -> u64 {
        self.head.snapshot_position.0
    }

    pub fn end_of_backup(&self) -> u64 {
        self.head.position.0
    }

    pub fn end(&self) -> u64 {
        self.end_of_backup() + u64::from(self.rise.is_some())
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    /// Fails if a sidecar with this log would refuse the app, which `name` names.
    pub fn admit(&self, hello: &Hello, name: &str) -> Result<()> {
        let (version, needed) = (hello.version.max(1), self.version);
        ensure!(
            version >= needed,
            "{name} has version {version}, and the log has risen to {needed}, so the group would refuse it; \
             check an app of version {needed} or later"
        );
        match self.first_entry {
            Some((position, version)) if version < hello.oldest_version => bail!(
                "{name} has dropped the versions below {}, and position {position} is of version {version}, \
                 so the group would refuse it; run `frappe snapshot` after the rise, and check again",
                hello.oldest_version
            ),
            _ => Ok(()),
        }
    }

    /// Appends the rise to this app's version, if that would run any migration.
    pub fn append_rise(&mut self, hello: &Hello) {
        let passed = self.version.saturating_add(1)..=hello.version;
        let mut migrations: Vec<u64> =
            hello.migrations.iter().copied().filter(|version| passed.contains(version)).collect();
        migrations.sort_unstable();
        let rise = Migrate {
            cursor: Some(cursor(self.head.epoch, self.end_of_backup() + 1)),
            timestamp_micros: self.time.max(self.head.taken_at),
            previous: self.version,
            version: hello.version,
        };
        self.rise = (!migrations.is_empty()).then_some((rise, migrations));
    }

    pub async fn steps(&self) -> Result<Steps<'_>> {
        let parts = Parts::open(&self.path).await?;
        Ok(Steps { history: self, parts, position: self.start(), run: Run::default() })
    }

    /// What a position after the start holds.
    pub async fn line(&self, position: u64) -> Result<Line> {
        let mut steps = self.steps().await?;
        while steps.position + 1 < position {
            steps.batch(position - 1).await?;
        }
        let (kind, timestamp_micros, app_version, command) = match steps.batch(position).await?.pop() {
            Some(Step::Apply(mut apply)) => {
                let command = apply.commands.pop().unwrap_or_default();
                (log::Kind::Command, apply.timestamp_micros, apply.version, command)
            }
            Some(Step::Tick(tick)) => (log::Kind::Tick, tick.timestamp_micros, tick.version, Bytes::new()),
            Some(Step::Migrate(rise)) => {
                (log::Kind::Migration, rise.timestamp_micros, rise.version, Bytes::new())
            }
            Some(Step::Blank(blank)) => (log::Kind::Blank, blank.timestamp_micros, 0, Bytes::new()),
            _ => bail!("the log has no position {position}"),
        };
        Ok(Line { position, timestamp_micros, kind, app_version, command })
    }
}

struct Parts {
    file: File,
    reader: Reader,
    piece: Vec<u8>,
    /// For a progress bar, which takes them.
    bytes_read: usize,
}

impl Parts {
    async fn open(path: &Path) -> Result<Self> {
        let file = File::open(path).await.with_context(|| format!("cannot open {}", path.display()))?;
        Ok(Self { file, reader: Reader::default(), piece: vec![0; PIECE_BYTES], bytes_read: 0 })
    }

    async fn next(&mut self) -> Result<Option<Part>> {
        loop {
            if let Some(part) = self.reader.next_part()? {
                return Ok(Some(part));
            }
            let length @ 1.. = self.file.read(&mut self.piece).await? else { return Ok(None) };
            self.reader.feed(&self.piece[..length]);
            self.bytes_read += length;
        }
    }
}

/// What is left of one part of the backup.
#[derive(Default)]
struct Run {
    time: u64,
    version: u64,
    commands: vec::IntoIter<Command>,
}

/// One pass over the log.
pub struct Steps<'a> {
    history: &'a History,
    parts: Parts,
    /// The last position that was handed out.
    pub position: u64,
    run: Run,
}

impl Steps<'_> {
    /// As many of the steps through this position as fit one message.
    pub async fn batch(&mut self, through: u64) -> Result<Vec<Step>> {
        let (mut steps, mut bytes) = (Vec::new(), 0);
        while self.position < through && bytes < BATCH_BYTES {
            self.position += 1;
            if self.position > self.history.end_of_backup() {
                steps.extend(self.history.rise.as_ref().map(|(rise, _)| Step::Migrate(*rise)));
                continue;
            }
            let command = self.next_command().await?;
            bytes += command.payload.len() + OVERHEAD_BYTES;
            self.push(command, &mut steps);
        }
        Ok(steps)
    }

    async fn next_command(&mut self) -> Result<Command> {
        loop {
            if let Some(command) = self.run.commands.next() {
                return Ok(command);
            }
            match self.parts.next().await? {
                Some(Part::Commands { time, version, commands, .. }) => {
                    self.run = Run { time, version, commands: commands.into_iter() };
                }
                Some(Part::Head(head)) if head == self.history.head => {}
                Some(Part::Snapshot(_)) => {}
                _ => bail!("{} has changed since the check began", self.history.path.display()),
            }
        }
    }

    fn push(&self, command: Command, steps: &mut Vec<Step>) {
        let cursor = Some(cursor(self.history.head.epoch, self.position));
        let Run { time: timestamp_micros, version, .. } = self.run;
        if let (Kind::Command, Some(Step::Apply(apply))) = (command.kind(), steps.last_mut())
            && (apply.timestamp_micros, apply.version) == (timestamp_micros, version)
        {
            return apply.commands.push(command.payload);
        }
        steps.push(match command.kind() {
            Kind::Command => {
                let commands = vec![command.payload];
                Step::Apply(Apply { cursor, timestamp_micros, commands, version, ..Apply::default() })
            }
            Kind::Tick => Step::Tick(Tick { cursor, timestamp_micros, version, speculative: false }),
            Kind::Migration { previous } => {
                Step::Migrate(Migrate { cursor, timestamp_micros, previous, version })
            }
            Kind::Blank => Step::Blank(Blank { cursor, timestamp_micros }),
        });
    }
}
