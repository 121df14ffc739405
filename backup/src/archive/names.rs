//! The names in an archive. They are part of the stored format.
//!
//! ```text
//! timeline  EPOCH-INHERITS-OWNER
//! snapshot  END-POSITION-TIME.frappe
//! log       END-AFTER-FIRST_TIME[-VOIDS_FROM].log
//! mark      END.mark
//! start     END.start
//! END       CURSOR-UNTIL
//! CURSOR    POSITION.LINE
//! ```
//!
//! Times are microseconds since 1970. The owner and lines are hexadecimal. Anything that is not named exactly so
//! is neither read nor deleted.

use std::{cmp::Ordering, fmt};

use frappe_core::{ArchiveEnd, Bootstrap, Cursor, Position};
use object_store::path::Path;

use crate::config::digest;

/// The folder of the timelines, within a group's.
pub(crate) const ARCHIVE: &str = "archive";

/// One epoch of one group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TimelineId {
    pub epoch: u64,
    /// It is 0 if the epoch began empty, and otherwise the group's first epoch.
    pub heir_of: u64,
    pub owner: u64,
}

impl TimelineId {
    pub fn new(bootstrap: &Bootstrap, owner: &str) -> Self {
        Self { epoch: bootstrap.epoch, heir_of: bootstrap.heir_of, owner: digest(owner) }
    }

    /// Whether both are epochs of the very same group.
    pub fn is_of_same_group(self, other: Self) -> bool {
        self.owner == other.owner && self.first_epoch() == other.first_epoch()
    }

    pub fn first_epoch(self) -> u64 {
        if self.heir_of == 0 { self.epoch } else { self.heir_of }
    }

    /// An epoch is the millisecond in which it was prepared.
    pub(crate) fn prepared_at(self) -> u64 {
        self.epoch.saturating_mul(1000)
    }

    /// `folder` is the group's.
    pub fn within(self, folder: &Path) -> Path {
        folder.clone().join(ARCHIVE).join(self.to_string())
    }

    pub fn parse(name: &str) -> Option<Self> {
        let [epoch, heir_of, owner] = name.split('-').collect::<Vec<_>>()[..] else { return None };
        let id = Self { epoch: epoch.parse().ok()?, heir_of: heir_of.parse().ok()?, owner: hex(owner)? };
        (id.to_string() == name).then_some(id)
    }

    /// If the path is that of a timeline, this is the timeline and its group's folder.
    pub fn at(path: &Path) -> Option<(Self, Path)> {
        let parts: Vec<_> = path.parts().collect();
        let [folder @ .., archive, name] = &parts[..] else { return None };
        let id = Self::parse(name.as_ref()).filter(|_| archive.as_ref() == ARCHIVE)?;
        Some((id, folder.iter().cloned().collect()))
    }
}

impl fmt::Display for TimelineId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}-{:016x}", self.epoch, self.heir_of, self.owner)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Object {
    pub end: ArchiveEnd,
    pub kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A whole backup. The app's state in it is at this position and time, and the log from there to its end follows.
    Snapshot { position: Position, time: u64 },
    /// See [`frappe_store::LogPiece`].
    Log { after: Cursor, first_time: u64, voids_from: Option<Position> },
    /// It is empty, and only vouches for a later time than the piece that ends at its cursor.
    Mark,
    /// It is empty and at position 0. By its time the epoch had begun, which may be long after it was prepared.
    Start,
}

fn hex(text: &str) -> Option<u64> {
    u64::from_str_radix(text, 16).ok()
}

fn parse_cursor(text: &str) -> Option<Cursor> {
    let (position, line) = text.split_once('.')?;
    Some(Cursor { position: Position(position.parse().ok()?), line: hex(line)? })
}

fn cursor_name(cursor: Cursor) -> String {
    format!("{:017}.{:016x}", cursor.position.0, cursor.line)
}

impl Object {
    pub(crate) fn start(time: u64) -> Self {
        Self { end: ArchiveEnd { cursor: Cursor::default(), until: time }, kind: Kind::Start }
    }

    pub fn position(&self) -> Position {
        self.end.cursor.position
    }

    pub fn is_snapshot(&self) -> bool {
        matches!(self.kind, Kind::Snapshot { .. })
    }

    pub fn name(&self) -> String {
        let end = format!("{}-{}", cursor_name(self.end.cursor), self.end.until);
        match self.kind {
            Kind::Snapshot { position, time } => format!("{end}-{position}-{time}.frappe"),
            Kind::Log { after, first_time, voids_from } => {
                let voids_from = voids_from.map(|position| format!("-{position}")).unwrap_or_default();
                format!("{end}-{}-{first_time}{voids_from}.log", cursor_name(after))
            }
            Kind::Mark => format!("{end}.mark"),
            Kind::Start => format!("{end}.start"),
        }
    }

    pub fn parse(name: &str) -> Option<Self> {
        let (stem, extension) = name.rsplit_once('.')?;
        let fields: Vec<&str> = stem.split('-').collect();
        let [cursor, until, rest @ ..] = &fields[..] else { return None };
        let end = ArchiveEnd { cursor: parse_cursor(cursor)?, until: until.parse().ok()? };
        let position = |text: &str| text.parse().ok().map(Position);
        let kind = match (extension, rest) {
            ("frappe", [at, time]) => Kind::Snapshot {
                position: position(at).filter(|&at| at <= end.cursor.position)?,
                time: time.parse().ok()?,
            },
            ("log", [after, first_time, voids_from @ ..]) => Kind::Log {
                after: parse_cursor(after).filter(|after| after.position < end.cursor.position)?,
                first_time: first_time.parse().ok()?,
                voids_from: voids_from.first().and_then(|text| position(text)),
            },
            ("mark", []) => Kind::Mark,
            ("start", []) => Kind::Start,
            _ => return None,
        };
        let object = Self { end, kind };
        (object.name() == name).then_some(object)
    }
}

/// Objects are in the order of their ends.
impl Ord for Object {
    fn cmp(&self, other: &Self) -> Ordering {
        let key = |object: &Self| {
            let kind = match object.kind {
                Kind::Log { after, first_time, voids_from } => {
                    (0, after.position, after.line, first_time, voids_from)
                }
                Kind::Snapshot { position, time } => (1, position, 0, time, None),
                Kind::Mark => (2, Position::ZERO, 0, 0, None),
                Kind::Start => (3, Position::ZERO, 0, 0, None),
            };
            (object.end.extent(), object.end.cursor.line, kind)
        };
        key(self).cmp(&key(other))
    }
}

impl PartialOrd for Object {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const END: &str = "00000000000000020.00000000000000ab-900";

    #[test]
    fn names_keep_their_form() {
        let cursor = |position| Cursor { position: Position(position), line: 0xab };
        let log = |voids_from| Kind::Log { after: cursor(10), first_time: 800, voids_from };
        for (kind, rest) in [
            (Kind::Snapshot { position: Position(7), time: 700 }, "-7-700.frappe"),
            (log(None), "-00000000000000010.00000000000000ab-800.log"),
            (log(Some(Position(0))), "-00000000000000010.00000000000000ab-800-0.log"),
            (Kind::Mark, ".mark"),
            (Kind::Start, ".start"),
        ] {
            let object = Object { end: ArchiveEnd { cursor: cursor(20), until: 900 }, kind };
            assert_eq!(Object::parse(&format!("{END}{rest}")), Some(object));
        }
        let id = TimelineId::new(&Bootstrap { epoch: 9, heir_of: 5, ..Bootstrap::default() }, "a");
        let path = id.within(&Path::from("shop/kv"));
        assert_eq!(path.as_ref(), "shop/kv/archive/9-5-af63dc4c8601ec8c");
        assert_eq!(TimelineId::at(&path), Some((id, Path::from("shop/kv"))));
    }

    #[test]
    fn no_other_object_has_such_a_name() {
        let backwards = "-00000000000000020.00000000000000ab-800.log";
        for rest in
            ["", ".mark#1", "-7-700.frappe.bak", "-07-700.frappe", "-21-700.frappe", "-1.mark", backwards]
        {
            assert_eq!(Object::parse(&format!("{END}{rest}")), None, "{rest}");
        }
        for name in ["9-5", "9-5-ab", "09-5-af63dc4c8601ec8c", "9-5-af63dc4c8601ec8c-old"] {
            assert_eq!(TimelineId::parse(name), None, "{name}");
        }
    }
}
