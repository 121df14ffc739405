//! A backup's file: the app's snapshot and the commands after it, with nothing of the protocol.
//!
//! After the usual head come frames. Numbers are little-endian.
//!
//! ```text
//! frame     length of the content (4) | kind (1) | content | CRC (4)
//! snapshot  the next of the app's bytes
//! commands  microseconds since 1970 (8) | for each: length (4) | command | length (1) | tag
//! tick      microseconds since 1970 (8)
//! blank     microseconds since 1970 (8)
//! migration microseconds since 1970 (8) | the app version that it leads to (8)
//! version   the app version of what follows (8)
//! end       nothing
//! ```
//!
//! Each CRC goes on from the one before, so a frame that is missing or out of place fails too. Release 0.1.0
//! knows only snapshots and commands, and refuses a backup that has any of the other kinds.
//!
//! A piece of the archive's log has the same form, with a magic string of its own. It has no snapshot, and its
//! head's `snapshot_position` is the position that it goes on from.
//!
//! This file owns that format. It turns parts into bytes and back, and touches no disk.

use bytes::{Buf, BufMut, Bytes, BytesMut};
use crc32c::crc32c_append;
use frappe_core::{
    Annotations, Command, Cursor, FIRST_APP_VERSION, Kind, Position, Rise, Tick,
    mutants::{Mutant, broken},
};
use prost::Message;

use crate::{Error, Result, format};

const NAME: &str = "the backup";
const MAGIC: &[u8; 8] = b"FRAPPEBK";
const LOG_MAGIC: &[u8; 8] = b"FRAPPELG";
const SNAPSHOT: u8 = 1;
const COMMANDS: u8 = 2;
const END: u8 = 3;
const TICK: u8 = 4;
const BLANK: u8 = 5;
const MIGRATION: u8 = 6;
const VERSION: u8 = 7;
const PREFIX_BYTES: usize = 5;
/// These bound what a frame takes in memory. The largest entry of a log is a little over 3 MiB.
const MAX_CONTENT_BYTES: usize = 4 << 20;
const MAX_COMMANDS: usize = 1 << 14;

#[derive(Clone, PartialEq, Eq, Message)]
#[prost(prost_path = "frappe_core::wire")]
pub struct Head {
    #[prost(string, tag = "1")]
    pub group: String,
    #[prost(uint64, tag = "2")]
    pub epoch: u64,
    /// When the backup was taken, or the time of its last command if it is `salvaged`. It holds all that was
    /// committed before then. Times are in microseconds since 1970.
    #[prost(uint64, tag = "3")]
    pub taken_at: u64,
    /// The position of the backup's last command.
    #[prost(message, required, tag = "4")]
    pub position: Position,
    /// The position of the last command in the snapshot, or 0 if there is no snapshot.
    #[prost(message, required, tag = "5")]
    pub snapshot_position: Position,
    #[prost(uint64, tag = "6")]
    pub snapshot_time: u64,
    #[prost(uint64, tag = "7")]
    pub snapshot_bytes: u64,
    /// It is set if the backup was taken without a quorum. The first release passes over it.
    #[prost(message, optional, tag = "8")]
    pub salvaged: Option<Salvaged>,
    /// The app version of the snapshot, unless that is the first.
    #[prost(uint64, optional, tag = "9")]
    pub raised_version: Option<u64>,
    /// It is set in a piece of the archive's log, and only there.
    #[prost(message, optional, tag = "10")]
    pub link: Option<Link>,
}

/// Where a piece of the archive's log belongs.
#[derive(Clone, PartialEq, Eq, Message)]
#[prost(prost_path = "frappe_core::wire")]
pub struct Link {
    /// The cursor that it goes on from.
    #[prost(message, required, tag = "1")]
    pub after: Cursor,
    #[prost(message, required, tag = "2")]
    pub last: Cursor,
    /// The skips that were committed in this piece. The commands that they take out are in earlier pieces, as
    /// they were committed.
    #[prost(message, repeated, tag = "3")]
    pub skips: Vec<Skip>,
}

#[derive(Clone, Copy, PartialEq, Eq, Message)]
#[prost(prost_path = "frappe_core::wire")]
pub struct Skip {
    #[prost(message, required, tag = "1")]
    pub skipped: Position,
    /// The position of the skip's own record.
    #[prost(message, required, tag = "2")]
    pub at: Position,
}

impl Head {
    pub fn snapshot_version(&self) -> u64 {
        self.raised_version.unwrap_or(FIRST_APP_VERSION)
    }

    /// Fills in the snapshot's app version.
    pub(crate) fn annotated(self, annotations: &Annotations) -> Self {
        let version = annotations.version_at(self.snapshot_position);
        Self { raised_version: (version > FIRST_APP_VERSION).then_some(version), ..self }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Message)]
#[prost(prost_path = "frappe_core::wire")]
pub struct Salvaged {
    /// The position of the last command that is known to be committed. Any later ones were only accepted.
    #[prost(message, required, tag = "1")]
    pub committed: Position,
    /// Something after the backup's end is known to have been committed.
    #[prost(bool, tag = "2")]
    pub lacks_commits: bool,
}

pub struct Writer {
    pub output: Vec<u8>,
    checksum: u32,
    version: u64,
}

/// The first frame's CRC goes on from that of the head, which ends in it.
fn head_checksum(head: &[u8]) -> u32 {
    (&head[head.len() - 4..]).get_u32_le()
}

impl Writer {
    pub fn new(head: &Head) -> Self {
        let output = format::encode_head(if head.link.is_some() { LOG_MAGIC } else { MAGIC }, head);
        Self { checksum: head_checksum(&output), output, version: head.snapshot_version() }
    }

    /// Begins with the frames, for a caller who knows the head only after them. See [`Self::finish_with`].
    pub(crate) fn headless(version: u64) -> Self {
        Self { output: Vec::new(), checksum: 0, version }
    }

    /// Puts a head before the frames, and an end after them.
    pub(crate) fn finish_with(self, head: &Head) -> Vec<u8> {
        let mut whole = Self::new(head);
        whole.output.reserve(self.output.len() + PREFIX_BYTES + 4);
        let mut frames = &self.output[..];
        while let Some((&[a, b, c, d, kind], rest)) = frames.split_first_chunk() {
            let (content, rest) = rest.split_at(u32::from_le_bytes([a, b, c, d]) as usize);
            whole.frame(kind, |output| output.extend_from_slice(content));
            frames = &rest[4..];
        }
        whole.end();
        whole.output
    }

    fn frame(&mut self, kind: u8, content: impl FnOnce(&mut Vec<u8>)) {
        let start = self.output.len();
        self.output.extend([0, 0, 0, 0, kind]);
        content(&mut self.output);
        let frame = &mut self.output[start..];
        let length = (frame.len() - PREFIX_BYTES) as u32;
        frame[..4].copy_from_slice(&length.to_le_bytes());
        self.checksum = crc32c_append(self.checksum, frame);
        self.output.put_u32_le(self.checksum);
    }

    pub fn snapshot(&mut self, data: &[u8]) {
        self.frame(SNAPSHOT, |content| content.extend_from_slice(data));
    }

    /// Writes delivered commands, of which the first is at `first`, as the app is to see them.
    pub fn delivery(&mut self, time: u64, first: Position, commands: &[Command], annotations: &Annotations) {
        for run in annotations.runs(first, commands) {
            self.run(time, run.version, run.kind, run.commands);
        }
    }

    /// Writes one position of this kind, or any number of commands.
    pub fn run(&mut self, time: u64, version: u64, kind: Kind, commands: &[Command]) {
        let before = if let Kind::Migration { previous } = kind { previous } else { version };
        if std::mem::replace(&mut self.version, version) != before {
            self.frame(VERSION, |content| content.put_u64_le(before));
        }
        match kind {
            Kind::Command => commands.chunks(MAX_COMMANDS).for_each(|commands| self.commands(time, commands)),
            Kind::Tick => self.frame(TICK, |content| content.put_u64_le(time)),
            Kind::Blank => self.frame(BLANK, |content| content.put_u64_le(time)),
            Kind::Migration { .. } => self.frame(MIGRATION, |content| {
                content.put_u64_le(time);
                content.put_u64_le(version);
            }),
        }
    }

    fn commands(&mut self, time: u64, commands: &[Command]) {
        self.frame(COMMANDS, |content| {
            content.put_u64_le(time);
            for Command { payload, tag, .. } in commands {
                content.put_u32_le(payload.len() as u32);
                content.extend_from_slice(payload);
                content.put_u8(tag.len() as u8);
                content.extend_from_slice(tag);
            }
        });
    }

    pub fn end(&mut self) {
        self.frame(END, |_| {});
    }
}

pub enum Part {
    Head(Head),
    Snapshot(Bytes),
    /// Commands with one timestamp, or one position of another [`Kind`]. The first is at `position`.
    Commands {
        position: Position,
        time: u64,
        /// The app version that is in force. For a migration it is the one that it leads to.
        version: u64,
        commands: Vec<Command>,
    },
}

/// What a whole backup holds.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    pub head: Head,
    /// The timestamp of the backup's last command.
    pub time: u64,
    /// The size of the file.
    pub bytes: u64,
}

/// Takes a backup in pieces of any size, and hands out only what has passed its checksum.
#[derive(Default)]
pub struct Reader {
    is_of_log: bool,
    input: BytesMut,
    head: Option<Head>,
    checksum: u32,
    /// How many bytes of the file have been read, and how many of the snapshot.
    offset: u64,
    snapshot_bytes: u64,
    /// The position, the timestamp and the app version of the last command that was read.
    position: Position,
    time: u64,
    version: u64,
    /// The last frame only named a version.
    follows_version: bool,
    ended: bool,
}

fn damaged(why: impl ToString) -> Error {
    Error::damaged(NAME, why)
}

impl Reader {
    /// Reads a piece of the archive's log, in place of a backup.
    pub fn of_log() -> Self {
        Self { is_of_log: true, ..Self::default() }
    }

    pub fn feed(&mut self, data: &[u8]) {
        self.input.extend_from_slice(data);
    }

    /// Takes the backup's next bytes only to verify them.
    pub fn check(&mut self, data: &[u8]) -> Result<()> {
        self.feed(data);
        while self.next_part()?.is_some() {}
        Ok(())
    }

    /// The next whole part, or `None` until more is fed.
    pub fn next_part(&mut self) -> Result<Option<Part>> {
        let Some(head) = &self.head else { return self.read_head() };
        if self.ended && !self.input.is_empty() {
            return Err(damaged(format!("it goes on after its end at byte {}", self.offset)));
        }
        let at = self.offset;
        let snapshot_left = head.snapshot_bytes - self.snapshot_bytes;
        let last = head.position;
        let Some((kind, mut content)) = self.read_frame()? else { return Ok(None) };
        let senseless = || damaged(format!("what it has at byte {at} makes no sense there"));
        let follows_version = std::mem::replace(&mut self.follows_version, kind == VERSION);
        match kind {
            VERSION if snapshot_left == 0 && !follows_version => {
                self.version = higher_version(content, self.version).ok_or_else(senseless)?;
                self.next_part()
            }
            SNAPSHOT if content.len() as u64 <= snapshot_left && !content.is_empty() => {
                self.snapshot_bytes += content.len() as u64;
                Ok(Some(Part::Snapshot(content)))
            }
            COMMANDS | TICK | BLANK | MIGRATION if snapshot_left == 0 => {
                let time = content.try_get_u64_le().ok().filter(|&time| time >= self.time);
                let fit = |commands: &Vec<_>| (1..=last - self.position).contains(&(commands.len() as u64));
                let commands = match kind {
                    TICK => content.is_empty().then(|| vec![Command::tick(Tick::INHERITED)]),
                    BLANK => content.is_empty().then(|| vec![Command::blank()]),
                    MIGRATION => higher_version(content, self.version).map(|version| {
                        let previous = std::mem::replace(&mut self.version, version);
                        vec![Command::rise(Rise { previous, version, migrates: true })]
                    }),
                    _ => split_commands(content),
                };
                let (time, commands) = time.zip(commands.filter(fit)).ok_or_else(senseless)?;
                let position = self.position + 1;
                self.position += commands.len() as u64;
                self.time = time;
                Ok(Some(Part::Commands { position, time, version: self.version, commands }))
            }
            END if snapshot_left == 0 && self.position == last => {
                self.ended = true;
                self.next_part()
            }
            _ => Err(senseless()),
        }
    }

    fn read_head(&mut self) -> Result<Option<Part>> {
        let magic = if self.is_of_log { LOG_MAGIC } else { MAGIC };
        if !self.input.starts_with(&magic[..self.input.len().min(magic.len())]) {
            let why = match () {
                () if self.is_of_log => "this is not a piece of a Frappe archive",
                () if self.input.starts_with(LOG_MAGIC) => "this is one piece of an archive: name its folder",
                () => "this is not a Frappe backup",
            };
            return Err(Error::Refused(why.into()));
        }
        let Some(start) = self.input.first_chunk() else { return Ok(None) };
        let length = format::head_length(start, NAME, magic)?;
        let Some(bytes) = self.input.get(..length) else { return Ok(None) };
        let head: Head = format::decode_head(bytes, NAME)?;
        let stateless = head.snapshot_position == Position::ZERO
            && (head.snapshot_bytes > 0 || head.raised_version.is_some());
        if stateless
            || head.link.is_some() != self.is_of_log
            || (self.is_of_log && head.snapshot_bytes > 0)
            || head.snapshot_version() < FIRST_APP_VERSION
            || head.snapshot_position > head.position
            || head.position.0.max(head.epoch) >= 1 << 56
        {
            return Err(damaged("its head makes no sense"));
        }
        self.checksum = head_checksum(bytes);
        self.offset = length as u64;
        self.position = head.snapshot_position;
        self.time = head.snapshot_time;
        self.version = head.snapshot_version();
        self.input.advance(length);
        Ok(Some(Part::Head(self.head.insert(head).clone())))
    }

    fn read_frame(&mut self) -> Result<Option<(u8, Bytes)>> {
        let Some(&[a, b, c, d, kind]) = self.input.first_chunk() else { return Ok(None) };
        let length = u32::from_le_bytes([a, b, c, d]) as usize;
        let at = self.offset;
        let fails = || damaged(format!("what it has at byte {at} fails its checksum"));
        if length > MAX_CONTENT_BYTES {
            return Err(fails());
        }
        if self.input.len() < PREFIX_BYTES + length + 4 {
            return Ok(None);
        }
        let frame = self.input.split_to(PREFIX_BYTES + length).freeze();
        self.checksum = crc32c_append(self.checksum, &frame);
        let mut is_intact = self.checksum == self.input.get_u32_le();
        if broken(Mutant::BackupUnchecked) {
            is_intact = true;
        }
        if !is_intact {
            return Err(fails());
        }
        self.offset += frame.len() as u64 + 4;
        Ok(Some((kind, frame.slice(PREFIX_BYTES..))))
    }

    /// Call this after the last bytes. It fails unless the backup was whole.
    pub fn finish(&self) -> Result<Summary> {
        let bytes = self.offset + self.input.len() as u64;
        match &self.head {
            Some(head) if self.ended => Ok(Summary { head: head.clone(), time: self.time, bytes }),
            _ => Err(damaged(format!("it is cut short, after {bytes} bytes"))),
        }
    }
}

fn higher_version(content: Bytes, than: u64) -> Option<u64> {
    Some(u64::from_le_bytes(content[..].try_into().ok()?)).filter(|&version| version > than)
}

fn split_commands(mut content: Bytes) -> Option<Vec<Command>> {
    let mut commands = Vec::new();
    while !content.is_empty() && commands.len() < MAX_COMMANDS {
        let length = content.try_get_u32_le().ok()? as usize;
        let payload = (length < content.len()).then(|| content.split_to(length))?;
        let length = content.get_u8().into();
        let tag = (length <= content.len()).then(|| content.split_to(length))?;
        commands.push(Command { payload, tag, ..Command::default() });
    }
    content.is_empty().then_some(commands)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A snapshot of four bytes at position 5, then one command for each timestamp. The head promises two.
    fn backup(times: &[u64]) -> Vec<u8> {
        let head = Head {
            position: Position(7),
            snapshot_position: Position(5),
            snapshot_bytes: 4,
            ..Head::default()
        };
        let mut writer = Writer::new(&head);
        writer.snapshot(b"snap");
        for &time in times {
            writer
                .commands(time, &[Command { payload: "set".into(), tag: "t".into(), ..Command::default() }]);
        }
        writer.end();
        writer.output
    }

    fn verify(bytes: &[u8]) -> Result<Summary> {
        let mut reader = Reader::default();
        bytes.chunks(3).try_for_each(|piece| reader.check(piece))?;
        reader.finish()
    }

    #[test]
    fn a_backup_is_read_in_pieces_of_any_size() {
        let bytes = backup(&[10, 20]);
        let summary = verify(&bytes).unwrap();
        assert_eq!((summary.time, summary.bytes), (20, bytes.len() as u64));
    }

    #[test]
    fn versions_migrations_and_blanks_are_read_back_in_their_places() {
        let written = [
            (1, Kind::Command),
            (2, Kind::Tick),
            (5, Kind::Migration { previous: 3 }),
            (5, Kind::Blank),
            (6, Kind::Migration { previous: 5 }),
            (7, Kind::Command),
        ];
        let mut writer = Writer::new(&Head { position: Position(6), ..Head::default() });
        written.iter().for_each(|&(version, kind)| writer.run(9, version, kind, &[Command::default()]));
        writer.end();
        let (mut reader, mut read) = (Reader::default(), Vec::new());
        reader.feed(&writer.output);
        while let Some(part) = reader.next_part().unwrap() {
            if let Part::Commands { version, commands, .. } = part {
                read.push((version, commands[0].kind()));
            }
        }
        assert!(reader.finish().is_ok());
        assert_eq!(read, written);
    }

    #[test]
    fn right_checksums_do_not_excuse_a_wrong_count_or_time_that_goes_back() {
        for times in [&[10][..], &[10, 20, 30], &[20, 10]] {
            assert!(matches!(verify(&backup(times)), Err(Error::Damaged { .. })), "{times:?}");
        }
    }
}
