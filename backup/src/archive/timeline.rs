//! The objects of one epoch, and how far each of its snapshots can be restored. Nothing here does I/O.
//!
//! A snapshot's *span* depends only on the objects that end after it. A new object can only lengthen a span, and
//! deleting what ends before a snapshot leaves that snapshot's span as it is.

use std::collections::{BTreeMap, HashMap};

use frappe_core::{ArchiveEnd, Cursor, Position};

use super::{
    Kind, Object, TimelineId,
    mutants::{Mutant, broken},
};

#[derive(Clone, Debug)]
pub struct Timeline {
    pub id: TimelineId,
    /// Each with its size.
    pub objects: BTreeMap<Object, u64>,
}

/// The points that one snapshot and the log after it can be restored to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Span {
    pub snapshot: Object,
    pub first_position: Position,
    pub first_time: u64,
    pub end: ArchiveEnd,
    /// How far the log goes on from it. That is beyond `end` if a skip or a repair has made the snapshot void.
    pub log_end: ArchiveEnd,
}

/// The longest chain of log from one cursor.
#[derive(Clone, Copy)]
struct Chain<'a> {
    end: Cursor,
    /// Its first piece with a skip or a repair.
    amended: Option<&'a Object>,
}

impl Timeline {
    pub fn new(id: TimelineId) -> Self {
        Self { id, objects: BTreeMap::new() }
    }

    /// The earliest time by which the epoch is known to have begun.
    pub(crate) fn started_at(&self) -> Option<u64> {
        let mut first = self.objects.keys().take_while(|object| object.position() == Position::ZERO);
        first.find(|object| object.kind == Kind::Start).map(|start| start.end.until)
    }

    /// One for each snapshot, in the order of the snapshots.
    pub(crate) fn spans(&self) -> Vec<Span> {
        let chains = self.chains();
        let times = self.vouched_times();
        let end_at = |cursor: Cursor| {
            let count = times.partition_point(|&(position, _)| position <= cursor.position);
            ArchiveEnd { cursor, until: times[..count].last().map_or(0, |&(_, until)| until) }
        };
        let span = |snapshot: &Object| {
            let Kind::Snapshot { position, time } = snapshot.kind else { return None };
            let mut chain = chains.get(&snapshot.end.cursor);
            let log_end = end_at(chain.map_or(snapshot.end.cursor, |chain| chain.end));
            let mut end = log_end;
            while let Some(piece) = chain.and_then(|chain| chain.amended) {
                if let Kind::Log { after, first_time, voids_from: Some(voids_from) } = piece.kind
                    && voids_from <= position
                    && !broken(Mutant::VoidSnapshotGoesOn)
                {
                    end = end_at(after);
                    end.until = end.until.max(first_time.saturating_sub(1));
                    break;
                }
                chain = chains.get(&piece.end.cursor);
            }
            // The time in the snapshot's name was taken before its end was, so its state may be later than that.
            end.until = end.until.max(time);
            Some(Span { snapshot: *snapshot, first_position: position, first_time: time, end, log_end })
        };
        self.objects.keys().filter_map(span).collect()
    }

    fn chains(&self) -> HashMap<Cursor, Chain<'_>> {
        let mut chains: HashMap<Cursor, Chain> = HashMap::new();
        // A piece ends after all those that lead to it, so the chain from its end is known when its turn comes.
        for piece in self.objects.keys().rev() {
            let Kind::Log { mut after, voids_from, .. } = piece.kind else { continue };
            if broken(Mutant::ChainIgnoresTheLine) {
                let mut ends = self.objects.keys().map(|object| object.end.cursor);
                after = ends.find(|end| end.position == after.position).unwrap_or(after);
            }
            let rest = chains.get(&piece.end.cursor).copied();
            let mut chain = rest.unwrap_or(Chain { end: piece.end.cursor, amended: None });
            chain.amended = voids_from.map(|_| piece).or(chain.amended);
            if chains.get(&after).is_none_or(|other| other.end.position < chain.end.position) {
                chains.insert(after, chain);
            }
        }
        chains
    }

    /// For each object's position, the latest time before which nothing beyond it was committed. What is vouched
    /// for a position holds for all later ones.
    fn vouched_times(&self) -> Vec<(Position, u64)> {
        let mut latest = 0;
        let vouched = |object: &Object| {
            latest = object.end.until.max(latest);
            (object.position(), latest)
        };
        self.objects.keys().filter(|object| object.kind != Kind::Start).map(vouched).collect()
    }

    /// The pieces of log that lead from one cursor to another, if any do. The same objects give the same pieces.
    pub(crate) fn path(&self, from: Cursor, to: Cursor) -> Option<Vec<Object>> {
        let mut reached_by: HashMap<Cursor, (&Object, Cursor)> = HashMap::new();
        for piece in self.objects.keys().take_while(|piece| piece.position() <= to.position) {
            if let Kind::Log { after, .. } = piece.kind
                && (after == from || reached_by.contains_key(&after))
            {
                reached_by.entry(piece.end.cursor).or_insert((piece, after));
            }
        }
        let (mut pieces, mut cursor) = (Vec::new(), to);
        while cursor != from {
            let &(piece, after) = reached_by.get(&cursor)?;
            pieces.push(*piece);
            cursor = after;
        }
        pieces.reverse();
        Some(pieces)
    }

    /// The size of the log that ends after this position.
    pub(crate) fn log_bytes_after(&self, position: Position) -> u64 {
        let later = self.objects.iter().rev().take_while(|(object, _)| object.position() > position);
        later.filter(|(object, _)| !object.is_snapshot()).map(|(_, bytes)| bytes).sum()
    }
}

/// Timelines for the unit tests. The command at position N has the time 10 N.
#[cfg(test)]
pub(super) mod samples {
    use super::*;

    pub fn cursor(position: u64) -> Cursor {
        Cursor { position: Position(position), line: 1 }
    }

    fn ending(position: u64, kind: Kind) -> Object {
        Object { end: ArchiveEnd { cursor: cursor(position), until: 10 * position }, kind }
    }

    pub fn snapshot(position: u64, end: u64) -> Object {
        ending(end, Kind::Snapshot { position: Position(position), time: 10 * position })
    }

    pub fn log(after: u64, end: u64) -> Object {
        ending(end, Kind::Log { after: cursor(after), first_time: 10 * (after + 1), voids_from: None })
    }

    pub fn amending(voids_from: u64, after: u64, end: u64) -> Object {
        let voids_from = Some(Position(voids_from));
        ending(end, Kind::Log { after: cursor(after), first_time: 10 * (after + 1), voids_from })
    }

    pub fn mark(position: u64, until: u64) -> Object {
        Object { end: ArchiveEnd { cursor: cursor(position), until }, kind: Kind::Mark }
    }

    pub fn timeline(objects: &[Object]) -> Timeline {
        let id = TimelineId { epoch: 0, heir_of: 0, owner: 1 };
        Timeline { id, objects: objects.iter().map(|&object| (object, 1)).collect() }
    }
}

#[cfg(test)]
mod tests {
    use super::{samples::*, *};

    /// The first and the last position of each span, and its last time.
    fn spans(objects: &[Object]) -> Vec<(u64, u64, u64)> {
        let spans = timeline(objects).spans().into_iter();
        spans.map(|span| (span.first_position.0, span.end.cursor.position.0, span.end.until)).collect()
    }

    #[test]
    fn a_span_follows_the_longest_chain_and_ends_at_a_gap() {
        let objects = [snapshot(3, 5), log(5, 9), log(5, 12), log(9, 15), log(20, 30), snapshot(25, 30)];
        assert_eq!(spans(&objects), [(3, 15, 150), (25, 30, 300)]);
        assert_eq!(timeline(&objects).path(cursor(5), cursor(15)).unwrap(), [log(5, 9), log(9, 15)]);
        assert_eq!(timeline(&objects).path(cursor(5), cursor(30)), None);
    }

    #[test]
    fn a_piece_of_another_history_never_goes_on_from_this_one() {
        let after = Cursor { line: 2, ..cursor(9) };
        let foreign = Object { kind: Kind::Log { after, first_time: 100, voids_from: None }, ..log(9, 15) };
        assert_eq!(spans(&[snapshot(3, 5), log(5, 9), foreign]), [(3, 9, 90)]);
    }

    #[test]
    fn a_time_that_is_vouched_for_holds_for_later_positions_but_not_for_earlier_ones() {
        assert_eq!(spans(&[snapshot(3, 5), log(5, 9), mark(5, 95)]), [(3, 9, 95)]);
        assert_eq!(spans(&[snapshot(3, 5), mark(9, 500)]), [(3, 5, 50)]);
    }

    #[test]
    fn a_span_reaches_at_least_the_time_of_its_own_state() {
        let unvouched = Object { end: ArchiveEnd { cursor: cursor(5), until: 0 }, ..snapshot(3, 5) };
        assert_eq!(spans(&[unvouched]), [(3, 5, 30)]);
    }

    #[test]
    fn a_skip_ends_the_spans_of_snapshots_that_hold_its_command_and_a_repair_ends_all() {
        let mut objects = vec![snapshot(3, 5), log(5, 9), snapshot(7, 9), amending(7, 9, 12), log(12, 14)];
        assert_eq!(spans(&objects), [(3, 14, 140), (7, 9, 99)]);
        objects.extend([amending(0, 14, 16), snapshot(15, 16)]);
        assert_eq!(spans(&objects), [(3, 14, 149), (7, 9, 99), (15, 16, 160)]);
        assert!(timeline(&objects).spans().iter().all(|span| span.log_end.cursor == cursor(16)));
    }
}
