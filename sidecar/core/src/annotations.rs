//! What the trunk has noted about its own positions: the app version in force at each, the ones that are skipped,
//! and the states that a skip or a repair has made void (rules 22 and 23).
//!
//! This file owns those notes, which are part of the trunk state, and the requests that add to them. Whoever
//! gives committed commands to an app, or to a backup, reads them through [`Annotations::runs`].

use prost::Message;

use crate::{
    Command, MemberId, Position, Slot,
    mutants::{Mutant, broken},
};

/// The app version of the empty state.
pub const FIRST_APP_VERSION: u64 = 1;
/// Every checkpoint repeats the notes, so an epoch has at most this many rises, and as many skips.
pub const MAX_NOTES: usize = 4096;

/// Raises the group's app version.
#[derive(Clone, Copy, PartialEq, Eq, Message)]
pub struct Rise {
    /// The rise is declined unless the group is at this version, since `migrates` depends on it.
    #[prost(uint64, tag = "1")]
    pub previous: u64,
    #[prost(uint64, tag = "2")]
    pub version: u64,
    /// The app has a migration to run, so the rise takes a position.
    #[prost(bool, tag = "3")]
    pub migrates: bool,
}

/// A change to what the app's state is made from. It takes a position, which apps see as blank. The default
/// changes nothing, and is only that blank.
#[derive(Clone, Copy, PartialEq, Eq, Message)]
#[prost(prost_path = "crate::wire")]
pub struct Amendment {
    /// If not 0, this position becomes blank.
    #[prost(message, required, tag = "1")]
    pub skip: Position,
    /// Otherwise, if this names a member, all others take that one's state.
    #[prost(message, required, tag = "2")]
    pub repair_from: MemberId,
    /// The position of the amendment before it. It is declined after any other, which may have made its
    /// proposer's state void.
    #[prost(message, required, tag = "3")]
    pub follows: Position,
}

/// What a position holds for the app.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Command,
    Tick,
    Migration { previous: u64 },
    Blank,
}

/// Consecutive positions of one kind and one app version. Only a run of commands has more than one.
#[derive(Clone, Copy, Debug)]
pub struct Run<'a> {
    pub first: Position,
    pub version: u64,
    pub kind: Kind,
    /// One for each position. They mean nothing unless the kind is [`Kind::Command`].
    pub commands: &'a [Command],
}

#[derive(Clone, PartialEq, Eq, Message)]
#[prost(prost_path = "crate::wire")]
pub struct Annotations {
    /// In the order of the log.
    #[prost(message, repeated, tag = "1")]
    versions: Vec<VersionStart>,
    /// Sorted by the skipped position.
    #[prost(message, repeated, tag = "2")]
    skips: Vec<Amended>,
    /// The latest repair, which overrules what all earlier amendments made void.
    #[prost(message, optional, tag = "3")]
    repair: Option<Amended>,
    /// The position and the slot of the latest skip or repair.
    #[prost(message, required, tag = "4")]
    amended_at: Position,
    #[prost(message, required, tag = "5")]
    amended_in: Slot,
}

#[derive(Clone, Copy, PartialEq, Eq, Message)]
#[prost(prost_path = "crate::wire")]
struct VersionStart {
    #[prost(message, required, tag = "1")]
    first: Position,
    #[prost(uint64, tag = "2")]
    version: u64,
    /// The position `first` holds the migration.
    #[prost(bool, tag = "3")]
    migrates: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Message)]
#[prost(prost_path = "crate::wire")]
struct Amended {
    #[prost(message, required, tag = "1")]
    amendment: Amendment,
    /// The amendment's own position.
    #[prost(message, required, tag = "2")]
    at: Position,
}

impl Annotations {
    pub(crate) const NONE: &Self = &Self {
        versions: Vec::new(),
        skips: Vec::new(),
        repair: None,
        amended_at: Position::ZERO,
        amended_in: Slot::ZERO,
    };

    /// The group's app version, which the next command gets.
    pub fn version(&self) -> u64 {
        self.version_at(Position::MAX)
    }

    pub fn version_at(&self, position: Position) -> u64 {
        let started = self.versions.partition_point(|start| start.first <= position);
        self.versions[..started].last().map_or(FIRST_APP_VERSION, |start| start.version)
    }

    /// Takes a rise whose version is to be in force from `next` on. Returns false if it is declined.
    pub(crate) fn rise(&mut self, Rise { previous, version, migrates }: Rise, next: Position) -> bool {
        let follows = (previous == self.version() && version > previous) || broken(Mutant::StaleRiseTaken);
        let is_taken = follows && self.versions.len() < MAX_NOTES;
        if is_taken {
            self.versions.push(VersionStart { first: next, version, migrates });
        }
        is_taken
    }

    /// Takes an amendment that is to have the position `at`, in this slot. Returns false if it is declined.
    pub(crate) fn amend(&mut self, amendment: Amendment, at: Position, slot: Slot) -> bool {
        let Amendment { skip, repair_from, follows } = amendment;
        if amendment == Amendment::default() {
            return true;
        }
        if follows != self.amended_at {
            return false;
        }
        if skip > Position::ZERO {
            let may_skip = skip < at && !self.is_migration(skip) && self.skips.len() < MAX_NOTES;
            let (true, Err(index)) = (may_skip, self.find_skip(skip)) else { return false };
            self.skips.insert(index, Amended { amendment, at });
        } else if repair_from != MemberId::NONE {
            self.repair = Some(Amended { amendment, at });
        } else {
            return false;
        }
        (self.amended_at, self.amended_in) = (at, slot);
        true
    }

    /// The position of the latest skip or repair, or 0.
    pub fn amended_at(&self) -> Position {
        self.amended_at
    }

    /// The position of the latest repair, or 0.
    pub fn repaired_at(&self) -> Position {
        self.repair.map_or(Position::ZERO, |repair| repair.at)
    }

    /// The app versions alone, so that [`Self::runs`] gives the commands as they were committed.
    pub fn versions_only(&self) -> Self {
        Self { versions: self.versions.clone(), ..Self::default() }
    }

    pub fn skip_count(&self) -> usize {
        self.skips.len()
    }

    /// No snapshot that reaches this slot is void.
    pub fn amended_in(&self) -> Slot {
        self.amended_in
    }

    /// The amendment that forbids this member's app to go on from a state at this position, if one does.
    ///
    /// No app is let through an amendment's own position with a void state. So a state at or after that
    /// position is sound, and one before it is void if it may hold what the amendment takes away.
    pub fn voids(&self, position: Position, member: MemberId) -> Option<Amendment> {
        if position >= self.amended_at {
            return None;
        }
        let repaired_at = self.repaired_at();
        let repair =
            self.repair.filter(|repair| position < repair.at && repair.amendment.repair_from != member);
        let holds_it =
            |skip: &&Amended| skip.at > repaired_at && (skip.amendment.skip..skip.at).contains(&position);
        Some(repair.or_else(|| self.skips.iter().find(holds_it).copied())?.amendment)
    }

    pub fn is_skipped(&self, position: Position) -> bool {
        self.find_skip(position).is_ok()
    }

    pub fn is_migration(&self, position: Position) -> bool {
        self.versions.iter().any(|start| start.migrates && start.first == position)
    }

    fn find_skip(&self, position: Position) -> Result<usize, usize> {
        self.skips.binary_search_by_key(&position, |skip| skip.amendment.skip)
    }

    /// The first position after this one that is skipped, or at which a version starts.
    fn next_note_after(&self, position: Position) -> Position {
        let start = self.versions.get(self.versions.partition_point(|start| start.first <= position));
        let skip = self.skips.get(self.skips.partition_point(|skip| skip.amendment.skip <= position));
        let notes = [start.map(|start| start.first), skip.map(|skip| skip.amendment.skip)];
        notes.into_iter().flatten().min().unwrap_or(Position::MAX)
    }

    /// Splits delivered commands, of which the first is at `first`, into what the app is to be given.
    pub fn runs<'a>(&self, mut first: Position, mut rest: &'a [Command]) -> impl Iterator<Item = Run<'a>> {
        std::iter::from_fn(move || {
            let is_skipped = self.is_skipped(first) && !broken(Mutant::SkippedCommandDelivered);
            let kind = rest.first().map(|next| if is_skipped { Kind::Blank } else { next.kind() })?;
            let count = match kind {
                Kind::Command => {
                    let until_note =
                        usize::try_from(self.next_note_after(first) - first).unwrap_or(usize::MAX);
                    rest.iter().take(until_note).take_while(|command| command.service.is_none()).count()
                }
                _ => 1,
            };
            let mut version = self.version_at(first);
            if broken(Mutant::OldEntriesGetTheNewVersion) {
                version = self.version();
            }
            let run = Run { first, version, kind, commands: &rest[..count] };
            (first, rest) = (first + count as u64, &rest[count..]);
            Some(run)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SOURCE: MemberId = MemberId(7);
    const OTHER: MemberId = MemberId(8);

    fn skip(notes: &mut Annotations, position: u64, at: u64) -> bool {
        notes.amend(
            Amendment { skip: Position(position), follows: notes.amended_at(), ..Amendment::default() },
            Position(at),
            Slot(at),
        )
    }

    fn rise(notes: &mut Annotations, previous: u64, version: u64, migrates: bool, next: u64) -> bool {
        notes.rise(Rise { previous, version, migrates }, Position(next))
    }

    fn void_positions(notes: &Annotations, member: MemberId) -> Vec<u64> {
        (0..12).filter(|&position| notes.voids(Position(position), member).is_some()).collect()
    }

    #[test]
    fn a_version_only_rises_and_only_from_the_one_that_is_in_force() {
        let notes = &mut Annotations::default();
        assert!(rise(notes, 1, 3, false, 5));
        assert!(!rise(notes, 1, 4, false, 6) && !rise(notes, 3, 3, false, 6) && !rise(notes, 3, 2, false, 6));
        assert!(rise(notes, 3, 4, false, 5));
        assert_eq!([0, 4, 5, 6].map(|position| notes.version_at(Position(position))), [1, 1, 4, 4]);
    }

    #[test]
    fn runs_end_at_each_skip_and_each_new_version() {
        let notes = &mut Annotations::default();
        assert!(rise(notes, 1, 2, false, 13) && rise(notes, 2, 3, true, 17) && skip(notes, 15, 30));
        let mut commands = vec![Command::default(); 9];
        commands[6] = Command::rise(Rise { previous: 2, version: 3, migrates: true });
        let runs = notes.runs(Position(11), &commands);
        assert_eq!(
            runs.map(|run| (run.first.0, run.commands.len(), run.version, run.kind)).collect::<Vec<_>>(),
            [
                (11, 2, 1, Kind::Command),
                (13, 2, 2, Kind::Command),
                (15, 1, 2, Kind::Blank),
                (16, 1, 2, Kind::Command),
                (17, 1, 3, Kind::Migration { previous: 2 }),
                (18, 2, 3, Kind::Command),
            ]
        );
    }

    #[test]
    fn only_an_earlier_position_that_is_no_migration_is_skipped_and_only_once() {
        let notes = &mut Annotations::default();
        assert!(rise(notes, 1, 2, true, 2));
        assert!(!skip(notes, 2, 6) && !skip(notes, 6, 6) && skip(notes, 3, 6) && !skip(notes, 3, 7));
        assert_eq!(notes.amended_at(), Position(6));
    }

    #[test]
    fn a_skip_voids_the_states_that_may_hold_it_until_a_repair_overrules_that() {
        let notes = &mut Annotations::default();
        skip(notes, 3, 6);
        assert_eq!(void_positions(notes, SOURCE), [3, 4, 5]);
        let repair = Amendment { repair_from: SOURCE, ..Amendment::default() };
        assert!(!notes.amend(repair, Position(8), Slot(8)), "its proposer had not seen the skip");
        assert!(notes.amend(Amendment { follows: Position(6), ..repair }, Position(8), Slot(8)));
        assert_eq!(void_positions(notes, SOURCE), [0; 0]);
        assert_eq!(void_positions(notes, OTHER), [0, 1, 2, 3, 4, 5, 6, 7]);
        skip(notes, 9, 11);
        assert_eq!(void_positions(notes, SOURCE), [9, 10]);
        assert_eq!(void_positions(notes, OTHER), [0, 1, 2, 3, 4, 5, 6, 7, 9, 10]);
    }
}
