//! Where a restore is asked to stop, and how far a backup really takes it. Nothing here does I/O.

use std::time::Duration;

use frappe_core::Position;
use frappe_store::backup::{Head, Part, Reader, Summary};
use jiff::{SignedDuration, Timestamp};

use crate::{
    catalogue::is_in_future,
    time::{from_micros, to_micros},
};

/// Why a backup cannot be restored as asked.
#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error(transparent)]
    Content(#[from] frappe_store::Error),
    /// It does not reach the point that the restore is to stop at.
    #[error("{0}")]
    EndsEarly(String),
}

/// The last command that a restore keeps. Both bounds apply, and both include their command.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Until {
    pub position: Option<u64>,
    pub time: Option<Timestamp>,
    /// Take all of a backup that ends before the bounds, instead of refusing it.
    pub accept_earlier_end: bool,
}

/// How far a restore takes a group.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reach {
    /// The position of the last command that is kept.
    pub position: u64,
    /// The group is as it was at this time.
    pub time: Timestamp,
    /// The backup ends before the point that was asked for.
    pub is_short: bool,
}

impl Until {
    /// The bounds that a member applies to a backup with this head. It fails if the head alone shows that
    /// the restore cannot stop there.
    pub fn bounds(&self, head: &Head) -> Result<frappe_store::Until, Refusal> {
        let last = head.position;
        if let Some(asked) = self.position.filter(|&asked| asked > last.0 && !self.accept_earlier_end) {
            return Err(Refusal::EndsEarly(format!("the backup ends at position {last}, before {asked}")));
        }
        let bounds = frappe_store::Until {
            position: self.position.map(|position| Position(position).min(last)),
            time: self.time.map(to_micros),
        };
        bounds.check(head)?;
        Ok(bounds)
    }

    /// `kept` is the position and the timestamp of the last command within the bounds.
    fn reach(&self, backup: &Summary, kept: (u64, u64), now: Timestamp) -> Result<Reach, Refusal> {
        let (position, kept_time) = kept;
        let end = end_time(backup, now);
        if self.position == Some(position) {
            return Ok(Reach { position, time: from_micros(kept_time), is_short: false });
        }
        match self.time {
            Some(asked) if asked <= end => Ok(Reach { position, time: asked, is_short: false }),
            Some(asked) if !self.accept_earlier_end => {
                let gap = Duration::from_secs(asked.duration_since(end).unsigned_abs().as_secs() + 1);
                let gap = SignedDuration::try_from(gap).unwrap_or(SignedDuration::MAX);
                Err(Refusal::EndsEarly(format!(
                    "the backup ends at {end}, so it lacks up to {gap:#} of the writes until {asked}"
                )))
            }
            _ => Ok(Reach { position, time: end, is_short: self.time.is_some() || self.position.is_some() }),
        }
    }
}

/// The latest time that a backup vouches for. A group may have been idle since its last command, so the
/// time at which the backup was taken counts, unless that has not come yet.
fn end_time(backup: &Summary, now: Timestamp) -> Timestamp {
    let last_command = from_micros(backup.time);
    let taken = from_micros(backup.head.taken_at);
    if is_in_future(taken, now) { last_command } else { last_command.max(taken) }
}

/// Checks a backup as it goes by, and finds out how far a restore of it reaches.
pub struct Scan {
    until: Until,
    reader: Reader,
    bounds: frappe_store::Until,
    /// The position and the timestamp of the last command so far that is kept.
    kept: (u64, u64),
}

impl Scan {
    pub fn new(until: Until) -> Self {
        Self { until, reader: Reader::default(), bounds: Default::default(), kept: (0, 0) }
    }

    pub fn feed(&mut self, data: &[u8]) -> Result<(), Refusal> {
        self.reader.feed(data);
        while let Some(part) = self.reader.next_part()? {
            match part {
                Part::Head(head) => {
                    self.bounds = self.until.bounds(&head)?;
                    self.kept = (head.snapshot_position.0, head.snapshot_time);
                }
                Part::Snapshot(_) => {}
                Part::Commands { position, time, commands, .. } => {
                    if let count @ 1.. = self.bounds.keeps(position, time, commands.len()) {
                        self.kept = (self.kept.0 + count as u64, time);
                    }
                }
            }
        }
        Ok(())
    }

    /// Fails unless the backup was whole, and either reaches the bounds or may end before them.
    pub fn finish(&self) -> Result<(Summary, Reach), Refusal> {
        let summary = self.reader.finish()?;
        let reach = self.until.reach(&summary, self.kept, Timestamp::now())?;
        Ok((summary, reach))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: u64 = 1_000_000;

    fn at(second: u64) -> Timestamp {
        from_micros(second * SECOND)
    }

    /// Nine commands, one every ten seconds. It was taken at `taken_at`, and it is now second 1000.
    fn reach(until: Until, taken_at: u64) -> Result<(u64, i64, bool), String> {
        let head = Head { position: Position(9), taken_at: taken_at * SECOND, ..Head::default() };
        let bounds = until.bounds(&head).map_err(|error| error.to_string())?;
        let kept = (1..=9).filter(|&n| bounds.keeps(Position(n), n * 10 * SECOND, 1) == 1).count() as u64;
        let backup = Summary { head, time: 90 * SECOND, bytes: 0 };
        let reach = until.reach(&backup, (kept, kept * 10 * SECOND), at(1000));
        let reach = reach.map_err(|error| error.to_string())?;
        Ok((reach.position, reach.time.as_second(), reach.is_short))
    }

    fn until(position: Option<u64>, second: Option<u64>) -> Until {
        Until { position, time: second.map(at), accept_earlier_end: false }
    }

    #[test]
    fn a_point_within_the_backup_is_reached_even_if_the_group_was_idle_then() {
        assert_eq!(reach(until(None, None), 200), Ok((9, 200, false)));
        assert_eq!(reach(until(None, Some(35)), 200), Ok((3, 35, false)));
        assert_eq!(reach(until(None, Some(200)), 200), Ok((9, 200, false)));
        assert_eq!(reach(until(Some(9), None), 200), Ok((9, 90, false)));
        assert_eq!(reach(until(Some(7), Some(35)), 200), Ok((3, 35, false)));
        // The position comes first, so it does not matter that the time is never reached.
        assert_eq!(reach(until(Some(2), Some(999)), 200), Ok((2, 20, false)));
    }

    #[test]
    fn a_point_after_the_end_is_refused_unless_an_earlier_end_is_accepted() {
        let refusal = reach(until(None, Some(320)), 200).unwrap_err();
        assert!(refusal.contains("ends at 1970-01-01T00:03:20Z") && refusal.contains("2m"), "{refusal}");
        assert!(reach(until(Some(10), None), 200).unwrap_err().contains("ends at position 9"));
        for asked in [until(None, Some(201)), until(Some(10), None), until(Some(10), Some(201))] {
            assert_eq!(reach(Until { accept_earlier_end: true, ..asked }, 200), Ok((9, 200, true)));
        }
    }

    #[test]
    fn a_wrong_clock_at_the_time_of_the_backup_leaves_only_its_commands_to_go_by() {
        assert!(reach(until(None, Some(500)), 4_000_000_000).unwrap_err().contains("00:01:30Z"));
        assert_eq!(reach(until(None, Some(90)), 1), Ok((9, 90, false)));
    }
}
