//! Tells whether a member is failing its writers, whatever the cause.
//!
//! This file owns the recent refusals, and the times at which the disks last took writes and a write was last
//! answered. A moment's trouble is no failure, and a failure outlasts the pauses between a caller's attempts.

use frappe_core::Micros;

use crate::proposals::Unwritable;

/// Refusals count once they have gone on for this long, and this often.
const LASTING: Micros = 2_000_000;
const FEWEST_REFUSALS: u32 = 3;
/// They are over after this long without one. It takes longer if no write has shown that they are over.
const QUIET: Micros = 5_000_000;
const QUIET_WITHOUT_WRITES: Micros = 15_000_000;
/// Writes are held up once none has been answered for this long. An election takes less.
const HELD_UP: Micros = 5_000_000;

#[derive(Default)]
pub struct Refusals {
    /// One for each reason, the oldest first. The reasons are the sidecar's own words, so they are few.
    streaks: Vec<Streak>,
    unwritable: Option<(Unwritable, Micros)>,
    answered_at: Micros,
}

struct Streak {
    why: String,
    first: Micros,
    last: Micros,
    count: u32,
}

impl Streak {
    fn is_over(&self, answered_at: Micros, now: Micros) -> bool {
        now - self.last >= if answered_at > self.last { QUIET } else { QUIET_WITHOUT_WRITES }
    }
}

impl Refusals {
    pub fn note_refusal(&mut self, why: &str, now: Micros) {
        self.streaks.retain(|streak| !streak.is_over(self.answered_at, now));
        match self.streaks.iter_mut().find(|streak| streak.why == why) {
            Some(streak) => (streak.last, streak.count) = (now, streak.count.saturating_add(1)),
            None => self.streaks.push(Streak { why: why.into(), first: now, last: now, count: 1 }),
        }
    }

    pub fn note_answer(&mut self, now: Micros) {
        self.answered_at = now;
    }

    /// Disks that take no writes count even while nobody tries to write.
    pub fn note_disks(&mut self, writable: Result<(), Unwritable>, now: Micros) {
        let since = self.unwritable.map_or(now, |(_, since)| since);
        self.unwritable = writable.err().map(|why| (why, since));
    }

    /// `waiting_since` is when the oldest proposal without an answer was made.
    pub fn describe(&self, waiting_since: Option<Micros>, now: Micros) -> Option<String> {
        let lasts = |streak: &&Streak| {
            streak.count >= FEWEST_REFUSALS
                && streak.last - streak.first >= LASTING
                && !streak.is_over(self.answered_at, now)
        };
        if let Some((why, _)) = self.unwritable.filter(|(_, since)| now - since >= LASTING) {
            Some(format!("writes are refused: {why}"))
        } else if waiting_since.is_some_and(|since| now - since.max(self.answered_at) >= HELD_UP) {
            Some(format!("writes are held up: none has been answered for over {} s", HELD_UP / 1_000_000))
        } else {
            self.streaks.iter().find(lasts).map(|streak| format!("writes are refused: {}", streak.why))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Micros = 1_000_000;

    fn refused_at(times: impl IntoIterator<Item = Micros>) -> Refusals {
        let mut refusals = Refusals::default();
        times.into_iter().for_each(|now| refusals.note_refusal("no memory", now));
        refusals
    }

    #[test]
    fn a_burst_of_refusals_and_rare_ones_are_no_failure() {
        assert_eq!(refused_at(0..1000).describe(None, 3 * SECOND), None);
        assert_eq!(refused_at([0, 3 * SECOND]).describe(None, 3 * SECOND), None);
        assert_eq!(refused_at([0, 20 * SECOND, 40 * SECOND]).describe(None, 40 * SECOND), None);
    }

    #[test]
    fn refusals_that_go_on_are_named_although_other_writes_succeed_and_end_after_a_quiet_time() {
        let mut refusals = refused_at([0, SECOND, 2 * SECOND]);
        assert!(refusals.describe(None, 16 * SECOND).is_some());
        assert_eq!(refusals.describe(None, 17 * SECOND), None);
        refusals.note_answer(3 * SECOND);
        refusals.note_refusal("another reason", 3 * SECOND);
        assert_eq!(refusals.describe(None, 6 * SECOND).unwrap(), "writes are refused: no memory");
        assert_eq!(refusals.describe(None, 7 * SECOND), None);
    }

    #[test]
    fn a_long_queue_is_held_up_only_if_it_does_not_move() {
        let mut refusals = Refusals::default();
        assert_eq!(refusals.describe(Some(SECOND), 5 * SECOND), None);
        assert!(refusals.describe(Some(SECOND), 6 * SECOND).unwrap().starts_with("writes are held up"));
        refusals.note_answer(5 * SECOND);
        assert_eq!(refusals.describe(Some(SECOND), 9 * SECOND), None);
    }

    #[test]
    fn a_disk_that_stays_stalled_counts_without_any_writer() {
        let mut refusals = Refusals::default();
        let stalled = Err(Unwritable::OwnDiskStalled);
        for (second, writable) in (0..).zip([stalled, Ok(()), stalled, stalled]) {
            refusals.note_disks(writable, second * SECOND);
        }
        assert_eq!(refusals.describe(None, 3 * SECOND), None);
        assert!(refusals.describe(None, 4 * SECOND).unwrap().contains("disk does not answer"));
    }
}
