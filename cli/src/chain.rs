//! Which commands the objects of a timeline hold, by their names. Nothing here does I/O.

use frappe_backup::archive::{Kind, Object, Timeline};

/// The position after which an object's commands begin. A mark has none, but shows that the log came so far.
pub fn start(object: &Object) -> u64 {
    match object.kind {
        Kind::Snapshot { position, .. } => position.0,
        Kind::Log { after, .. } => after.position.0,
        Kind::Mark | Kind::Start => object.position().0,
    }
}

/// The last position that any object names.
pub fn end(timeline: &Timeline) -> u64 {
    timeline.objects.keys().map(|object| object.position().0).max().unwrap_or(0)
}

fn in_order(timeline: &Timeline) -> Vec<Object> {
    let mut objects: Vec<Object> = timeline.objects.keys().copied().collect();
    objects.sort_by_key(|object| (start(object), object.is_snapshot()));
    objects
}

/// The first and the last position of each run of commands that no object holds. What is before the first
/// snapshot does not count, since retention deletes that.
pub fn holes(timeline: &Timeline) -> Vec<(u64, u64)> {
    let snapshots = timeline.objects.keys().filter(|object| object.is_snapshot());
    let Some(mut reached) = snapshots.map(|snapshot| snapshot.position().0).min() else { return Vec::new() };
    let mut holes = Vec::new();
    for object in in_order(timeline) {
        if start(&object) > reached {
            holes.push((reached + 1, start(&object)));
        }
        reached = reached.max(object.position().0);
    }
    holes
}

/// The objects that hold the commands after a position, in order. A snapshot may be large, so it is taken
/// only where no piece of log will do.
pub fn log_after(timeline: &Timeline, mut reached: u64) -> Vec<Object> {
    let objects = in_order(timeline);
    let mut chosen = Vec::new();
    for object in &objects {
        let next = reached.max(start(object));
        let has_next = |other: &Object| (start(other)..other.position().0).contains(&next);
        let is_spared = || objects.iter().any(|other| !other.is_snapshot() && has_next(other));
        if has_next(object) && !(object.is_snapshot() && is_spared()) {
            chosen.push(*object);
            reached = object.position().0;
        }
    }
    chosen
}

#[cfg(test)]
mod tests {
    use frappe_backup::archive::TimelineId;
    use frappe_core::{ArchiveEnd, Cursor, Position};

    use super::*;

    fn at(position: u64) -> Cursor {
        Cursor { position: Position(position), line: 1 }
    }

    fn object(end: u64, kind: Kind) -> Object {
        Object { end: ArchiveEnd { cursor: at(end), until: 0 }, kind }
    }

    fn snapshot(position: u64, end: u64) -> Object {
        object(end, Kind::Snapshot { position: Position(position), time: 0 })
    }

    fn log(after: u64, end: u64) -> Object {
        object(end, Kind::Log { after: at(after), first_time: 0, voids_from: None })
    }

    fn timeline(objects: &[Object]) -> Timeline {
        let id = TimelineId { epoch: 1, heir_of: 0, owner: 1 };
        Timeline { id, objects: objects.iter().map(|&object| (object, 1)).collect() }
    }

    #[test]
    fn a_hole_is_what_no_object_holds_after_the_first_snapshot() {
        let whole = [log(1, 2), log(7, 10), snapshot(8, 10), log(10, 20), log(10, 15), log(20, 30)];
        assert_eq!(holes(&timeline(&whole)), []);
        let broken = [snapshot(8, 10), log(20, 30), snapshot(35, 40), object(45, Kind::Mark)];
        assert_eq!(holes(&timeline(&broken)), [(11, 20), (31, 35), (41, 45)]);
    }

    #[test]
    fn the_log_is_read_from_a_snapshot_only_where_no_piece_has_it() {
        let timeline = timeline(&[snapshot(3, 10), log(10, 20), log(20, 30), snapshot(15, 30), log(40, 50)]);
        assert_eq!(log_after(&timeline, 0), [snapshot(3, 10), log(10, 20), log(20, 30), log(40, 50)]);
        assert_eq!(log_after(&timeline, 20), [log(20, 30), log(40, 50)]);
    }
}
