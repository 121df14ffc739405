//! What a group may delete of its own archive. Nothing here does I/O.
//!
//! Retention only ever moves the archive's *floor*, which is a snapshot. All that ends before the floor goes, and
//! all else stays. So it cannot make a hole.

use frappe_core::Position;

use super::{
    Kind, Object, Timeline, TimelineId,
    mutants::{Mutant, broken},
    timeline::Span,
};
use crate::Policy;

pub(super) type Floor = (TimelineId, Position);

/// The oldest snapshot that must stay. `timelines` are the group's own, oldest first, and the last is its present
/// one. Until that has a snapshot, the one before counts as the present one, since a group must be restorable at
/// all times.
pub(super) fn floor(timelines: &[Timeline], policy: &Policy, now: u64) -> Option<Floor> {
    let cutoff = now.saturating_sub(policy.keep_for.as_micros().try_into().unwrap_or(u64::MAX));
    let (present, earlier) = timelines.split_last()?;
    let mut all = Vec::new();
    let mut needed = Vec::new();
    for timeline in earlier.iter().chain([present]) {
        let spans = timeline.spans();
        let place = |span: &Span| (timeline.id, span.snapshot.position());
        all.extend(countable(&spans).map(place));
        // An idle group's last commands may be of any age.
        let furthest = spans.iter().map(|span| span.end.extent()).max();
        let is_recent = |span: &Span| {
            span.end.until >= cutoff || (timeline.id == present.id && Some(span.end.extent()) == furthest)
        };
        let mut covered = None;
        for span in spans.iter().rev() {
            if is_recent(span) && covered < Some(span.end.extent()) {
                needed.push(place(span));
            }
            // Older snapshots add nothing to this one, unless they reach further.
            if span.first_time <= cutoff {
                covered = covered.max(Some(span.end.extent()));
            }
        }
    }
    if all.last().is_none_or(|(id, _)| *id != present.id) {
        return floor(earlier, policy, now);
    }
    let counted = all[all.len().saturating_sub(policy.keep.max(1))];
    if broken(Mutant::AgeIgnored) {
        return Some(counted);
    }
    if broken(Mutant::CountIgnored) {
        return needed.into_iter().min();
    }
    needed.into_iter().chain([counted]).min()
}

/// The spans whose snapshots count towards `keep`. One that an older snapshot outreaches does not, because it is void
/// or off the chain: as the floor, it would leave a gap after its own end.
pub(super) fn countable(spans: &[Span]) -> impl Iterator<Item = &Span> {
    let mut furthest = Position::ZERO;
    spans.iter().filter(move |span| {
        furthest = furthest.max(span.end.cursor.position);
        span.end.cursor.position == furthest
    })
}

/// Takes out all that is below the floor. The snapshots come first, so that a deletion that breaks off leaves none
/// with a part of its log missing.
pub(super) fn take_expired(timelines: &mut [Timeline], floor: Floor) -> Vec<(TimelineId, Object)> {
    let mut expired = Vec::new();
    for Timeline { id, objects } in timelines {
        let stays = |object: &Object| *id == floor.0 && object.kind == Kind::Start;
        let below = objects.extract_if(.., |object, _| (*id, object.position()) < floor && !stays(object));
        expired.extend(below.map(|(object, _)| (*id, object)));
    }
    expired.sort_by_key(|(_, object)| !object.is_snapshot());
    expired
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::{super::timeline::samples::*, *};

    /// The floor's epoch and position, if the window is to reach back to the time `cutoff`.
    fn floor_at(timelines: &[Timeline], keep: usize, cutoff: u64) -> Option<(u64, u64)> {
        let policy = Policy { keep, keep_for: Duration::from_micros(5000 - cutoff), ..Policy::default() };
        floor(timelines, &policy, 5000).map(|(id, position)| (id.epoch, position.0))
    }

    fn three_snapshots() -> Timeline {
        timeline(&[
            snapshot(0, 10),
            log(10, 20),
            snapshot(18, 20),
            log(20, 30),
            snapshot(28, 30),
            log(30, 40),
        ])
    }

    #[test]
    fn a_snapshot_goes_only_once_both_the_age_and_the_count_allow_it() {
        let timelines = [three_snapshots()];
        let by_age = [179, 180, 279, 280, 4000].map(|cutoff| floor_at(&timelines, 1, cutoff).unwrap().1);
        assert_eq!(by_age, [10, 20, 20, 30, 30]);
        assert_eq!([2, 3, 9].map(|keep| floor_at(&timelines, keep, 4000).unwrap().1), [20, 10, 10]);
    }

    #[test]
    fn a_snapshot_that_is_void_or_off_the_chain_does_not_take_the_place_of_an_older_one() {
        let start = [snapshot(0, 10), log(10, 20), snapshot(18, 20)];
        for later in [amending(15, 20, 30), log(10, 30)] {
            assert_eq!(floor_at(&[timeline(&[&start[..], &[later]].concat())], 1, 4000), Some((0, 10)));
        }
    }

    #[test]
    fn a_snapshot_that_is_off_the_chain_is_not_counted() {
        let timelines =
            [timeline(&[snapshot(0, 10), log(10, 20), snapshot(18, 20), log(10, 30), snapshot(28, 30)])];
        assert_eq!([1, 2].map(|keep| floor_at(&timelines, keep, 4000).unwrap().1), [30, 10]);
    }

    #[test]
    fn an_earlier_epoch_stays_until_it_is_old_and_the_present_one_has_a_snapshot() {
        let mut present = Timeline::new(TimelineId { epoch: 1, heir_of: 0, owner: 1 });
        assert_eq!(floor_at(&[three_snapshots(), present.clone()], 1, 4000), Some((0, 30)));
        present.objects.insert(snapshot(5, 6), 1);
        let mut timelines = [three_snapshots(), present];
        assert_eq!([400, 401].map(|cutoff| floor_at(&timelines, 1, cutoff)), [Some((0, 30)), Some((1, 6))]);

        let floor = (timelines[0].id, Position(30));
        let expired: Vec<_> =
            take_expired(&mut timelines, floor).into_iter().map(|(_, object)| object).collect();
        assert_eq!(expired, [snapshot(0, 10), snapshot(18, 20), log(10, 20)]);
        assert_eq!(timelines[0].spans()[0].end.cursor, cursor(40));
    }
}
