//! What one epoch of a model group has committed, and what its app has seen of that.

use std::hash::{DefaultHasher, Hash, Hasher};

use bytes::Bytes;
use frappe_core::{
    Amendment, Annotations, ArchiveEnd, Command, Cursor, Delivery, FIRST_APP_VERSION, Kind, MemberId,
    Position, Rise, wire::Message,
};
use frappe_store::backup::{Head, Writer};

use crate::archive::TimelineId;

/// One position, as the app sees it.
#[derive(Clone, Debug, PartialEq)]
pub struct Seen {
    pub time: u64,
    pub version: u64,
    pub kind: Kind,
    pub payload: Bytes,
}

/// The app's state after these positions.
pub fn state_after(seen: &[Seen]) -> Vec<u8> {
    let mut hasher = DefaultHasher::new();
    seen.iter().for_each(|seen| (seen.time, seen.version, &seen.payload).hash(&mut hasher));
    if seen.is_empty() { Vec::new() } else { hasher.finish().to_le_bytes().into() }
}

#[derive(Clone, Copy)]
pub struct Amended {
    /// It is 0 for a repair.
    pub skipped: u64,
    pub at: u64,
}

pub struct History {
    pub id: TimelineId,
    pub entries: Vec<Delivery>,
    pub amendments: Vec<Amended>,
    /// The first position of each app version after the first.
    rises: Vec<u64>,
    /// The line of the next entry.
    pub line: u64,
}

impl History {
    pub fn new(id: TimelineId) -> Self {
        Self { id, entries: Vec::new(), amendments: Vec::new(), rises: Vec::new(), line: id.epoch }
    }

    /// The history that a restore to this position begins.
    pub fn restored(&self, id: TimelineId, last: u64) -> Self {
        let mut heir = Self::new(id);
        heir.rises = self.rises.iter().copied().filter(|&first| first <= last).collect();
        let seen = self.seen(last);
        for entry in self.entries.iter().take_while(|entry| entry.first.position.0 <= last) {
            let inherit = |(command, seen): (&Command, &Seen)| match seen.kind {
                Kind::Blank => Command::blank(),
                _ => command.clone(),
            };
            let kept = entry.commands.iter().zip(&seen[entry.first.position.0 as usize - 1..]);
            heir.commit(entry.time, kept.map(inherit).collect());
        }
        heir
    }

    pub fn last(&self) -> u64 {
        self.entries.last().map_or(0, |entry| entry.last().position.0)
    }

    pub fn entry_at(&self, position: u64) -> Option<&Delivery> {
        self.entries.get(self.entries.partition_point(|entry| entry.last().position.0 < position))
    }

    pub fn cursor(&self, position: u64) -> Cursor {
        let entry = self.entry_at(position).filter(|_| position > 0);
        Cursor { position: Position(position), line: entry.map_or(0, |entry| entry.first.line) }
    }

    /// The last position that was committed at or before this time.
    pub fn position_at(&self, time: u64) -> u64 {
        self.entries.iter().rfind(|entry| entry.time <= time).map_or(0, |entry| entry.last().position.0)
    }

    pub fn commit(&mut self, time: u64, commands: Vec<Command>) {
        let first = Cursor { position: Position(self.last() + 1), line: self.line };
        self.entries.push(Delivery { first, time, commands });
    }

    /// Commits a skip after these commands, or a repair if `skipped` is 0, unless the trunk would decline it.
    pub fn amend(&mut self, time: u64, mut commands: Vec<Command>, skipped: u64) {
        let is_skipped = self.amendments.iter().any(|amended| amended.skipped == skipped);
        if skipped == 0 || !(is_skipped || self.rises.contains(&skipped)) {
            let amendment =
                Amendment { skip: Position(skipped), repair_from: MemberId(1), ..Default::default() };
            commands.push(Command::amendment(amendment));
            self.amendments.push(Amended { skipped, at: self.last() + commands.len() as u64 });
            self.commit(time, commands);
        }
    }

    /// The new version begins with these commands, or with a migration before them.
    pub fn rise(&mut self, time: u64, mut commands: Vec<Command>, migrates: bool) {
        let previous = self.version_at(u64::MAX);
        if migrates {
            commands.insert(0, Command::rise(Rise { previous, version: previous + 1, migrates }));
        }
        self.rises.push(self.last() + 1);
        self.commit(time, commands);
    }

    fn version_at(&self, position: u64) -> u64 {
        FIRST_APP_VERSION + self.rises.partition_point(|&first| first <= position) as u64
    }

    /// Only a trunk can add to annotations, so these are decoded from their stored form.
    pub fn versions(&self) -> Annotations {
        let start =
            |(&first, version): (&u64, u8)| [10, 5, 8, first as u8 | 128, (first >> 7) as u8, 16, version];
        let encoded: Vec<u8> = self.rises.iter().zip(2..).flat_map(start).collect();
        Annotations::decode(&encoded[..]).unwrap()
    }

    /// Whether an amendment at or before `last` forbids going on from a state at this position.
    pub fn is_void(&self, state: u64, last: u64) -> bool {
        self.amendments
            .iter()
            .any(|amended| amended.at <= last && (amended.skipped..amended.at).contains(&state))
    }

    /// All positions through `last`, with the skips that were committed by then.
    pub fn seen(&self, last: u64) -> Vec<Seen> {
        let commands =
            self.entries.iter().flat_map(|entry| entry.commands.iter().map(|one| (entry.time, one)));
        let see = |(position, (time, command)): (u64, (u64, &Command))| {
            let version = self.version_at(position);
            match self.amendments.iter().any(|amended| amended.skipped == position && amended.at <= last) {
                true => Seen { time, version, kind: Kind::Blank, payload: Bytes::new() },
                false => Seen { time, version, kind: command.kind(), payload: command.payload.clone() },
            }
        };
        (1..=last).zip(commands).map(see).collect()
    }

    /// A backup with the app's state at the position `state`.
    pub fn backup(&self, state: u64, end: ArchiveEnd) -> (Head, Bytes) {
        let (snapshot, version) = (state_after(&self.seen(state)), self.version_at(state));
        let head = Head {
            epoch: self.id.epoch,
            taken_at: end.until,
            position: end.cursor.position,
            snapshot_position: Position(state),
            snapshot_time: self.entry_at(state).filter(|_| state > 0).map_or(0, |entry| entry.time),
            snapshot_bytes: snapshot.len() as u64,
            raised_version: (version > FIRST_APP_VERSION).then_some(version),
            ..Head::default()
        };
        let mut writer = Writer::new(&head);
        snapshot.chunks(5).for_each(|data| writer.snapshot(data));
        for Seen { time, version, kind, payload } in
            self.seen(head.position.0).into_iter().skip(state as usize)
        {
            writer.run(time, version, kind, &[Command { payload, ..Command::default() }]);
        }
        writer.end();
        (head, writer.output.into())
    }
}
