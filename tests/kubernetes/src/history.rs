//! Checks that what clients saw of one counter is linearizable.
//!
//! A counter's values give the order of its operations away, so no search is needed: the history is
//! linearizable exactly if no increment is answered twice, that order respects real time, and every
//! value is accounted for by increments that had begun.

use std::time::Instant;

#[derive(Clone, Copy, Debug)]
pub struct Operation {
    pub increments: bool,
    pub began: Instant,
    /// When it was answered, and with what. An increment with no answer may or may not have happened.
    pub answer: Option<(Instant, u64)>,
}

pub fn check(history: &[Operation]) -> Result<(), String> {
    let mut increments: Vec<_> = history.iter().filter(|op| op.increments).map(|op| op.began).collect();
    increments.sort();
    // An increment comes before the reads of the value that it made.
    let mut answered: Vec<_> = history
        .iter()
        .filter_map(|op| op.answer.map(|(ended, value)| ((value, !op.increments), op.began, ended)))
        .collect();
    answered.sort();

    let mut earlier: Option<(u64, Instant)> = None;
    for same in answered.chunk_by(|a, b| a.0 == b.0) {
        let (value, is_read) = same[0].0;
        if !is_read && (same.len() > 1 || value == 0) {
            return Err(format!("a write was lost: {} increments were answered with {value}", same.len()));
        }
        for &(_, _, ended) in same {
            if let Some((lower, _)) = earlier.filter(|&(_, began)| began > ended) {
                return Err(format!("the counter went back: {lower} was seen after {value}"));
            }
            if value > increments.partition_point(|&began| began <= ended) as u64 {
                return Err(format!("a write was repeated or invented: {value} is more than were sent"));
            }
        }
        let latest = same.iter().map(|&(_, began, _)| (value, began));
        earlier = earlier.into_iter().chain(latest).max_by_key(|&(_, began)| began);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    const INCR: bool = true;
    const GET: bool = false;

    /// Each operation begins at its time and lasts 5.
    fn judge(operations: &[(bool, u64, Option<u64>)]) -> Result<(), String> {
        let start = Instant::now();
        let at = |time| start + Duration::from_secs(time);
        let operation = |&(increments, time, value): &(bool, u64, Option<u64>)| Operation {
            increments,
            began: at(time),
            answer: value.map(|value| (at(time + 5), value)),
        };
        check(&operations.iter().map(operation).collect::<Vec<_>>())
    }

    #[test]
    fn overlapping_and_unanswered_operations_may_fall_either_way() {
        assert_eq!(
            judge(&[(INCR, 0, Some(2)), (INCR, 1, Some(1)), (GET, 2, Some(0)), (GET, 10, Some(2))]),
            Ok(())
        );
        assert_eq!(judge(&[(INCR, 0, None), (GET, 10, Some(0)), (GET, 20, Some(1))]), Ok(()));
    }

    #[test]
    fn lost_repeated_and_stale_answers_are_caught() {
        assert!(judge(&[(INCR, 0, Some(1)), (INCR, 10, Some(1))]).unwrap_err().contains("lost"));
        assert!(judge(&[(INCR, 0, Some(1)), (INCR, 10, Some(3))]).unwrap_err().contains("repeated"));
        assert!(judge(&[(INCR, 0, Some(1)), (GET, 10, Some(0))]).unwrap_err().contains("went back"));
        assert!(judge(&[(GET, 0, Some(1)), (INCR, 10, Some(1))]).is_err());
    }
}
