//! Follows the problems from pass to pass, to tell when each began and when it has ended.
//!
//! A problem stays the same one for as long as its kind and its member do, however its message changes.
//! An app's warning is known by its words instead, since members take it up and drop it one by one.

use jiff::{SignedDuration, Timestamp};

use crate::{Problem, ProblemKind};

/// A problem that returns within this time has not ended, so one that comes and goes is announced once.
const ENDED_AFTER: SignedDuration = SignedDuration::from_secs(10);

#[derive(Clone, Debug, PartialEq)]
pub enum Change {
    /// The problem is new, or more serious than it has been.
    Began(Problem),
    Ended(Problem),
}

#[derive(Default)]
pub struct Tracker {
    /// Each problem as it was announced, and when it was last seen.
    open: Vec<(Problem, Timestamp)>,
}

impl Tracker {
    /// Goes on from a stored status, so that a restart of the operator announces and rewrites nothing.
    pub fn resume(stored: &[Problem], now: Timestamp) -> Self {
        let dated = stored.iter().filter(|problem| problem.since.is_some());
        Self { open: dated.map(|problem| (problem.clone(), now)).collect() }
    }

    /// Takes the problems of one pass, and sets the time at which each began.
    pub fn update(&mut self, problems: &mut [Problem], now: Timestamp) -> Vec<Change> {
        let mut changes = Vec::new();
        for problem in problems.iter_mut() {
            if let Some((known, seen)) = self.open.iter_mut().find(|(known, _)| is_same(known, problem)) {
                (problem.since, *seen) = (known.since, now);
                if problem.severity < known.severity {
                    *known = problem.clone();
                    changes.push(Change::Began(problem.clone()));
                }
            } else {
                problem.since = Timestamp::from_second(now.as_second()).ok();
                self.open.push((problem.clone(), now));
                changes.push(Change::Began(problem.clone()));
            }
        }
        let has_ended = |(known, seen): &mut (Problem, Timestamp)| {
            // The clock may have been set back.
            now.duration_since(*seen).abs() >= ENDED_AFTER
                && !problems.iter().any(|problem| is_same(known, problem))
        };
        changes.extend(self.open.extract_if(.., has_ended).map(|(problem, _)| Change::Ended(problem)));
        changes
    }
}

fn is_same(a: &Problem, b: &Problem) -> bool {
    a.kind == b.kind
        && match a.kind {
            ProblemKind::AppWarning => apps_words(a) == apps_words(b),
            _ => a.member == b.member,
        }
}

/// What follows the lead-in, as in "on 3 members the app warns: no key".
fn apps_words(warning: &Problem) -> &str {
    warning.message.split_once(": ").map_or(&warning.message, |(_, words)| words)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Severity;

    fn at(second: i64) -> Timestamp {
        Timestamp::from_second(second).unwrap()
    }

    fn skew(member: &str, message: &str) -> Problem {
        Problem::new(ProblemKind::ClockSkew, message).of_member(member)
    }

    #[test]
    fn a_problem_that_comes_and_goes_and_changes_its_words_begins_once_and_ends_once() {
        let mut tracker = Tracker::default();
        let mut first = [skew("kv-0", "3 s")];
        assert_eq!(tracker.update(&mut first, at(100)), [Change::Began(first[0].clone())]);
        assert_eq!(tracker.update(&mut [], at(105)), []);
        let mut again = [skew("kv-0", "4 s")];
        assert_eq!((tracker.update(&mut again, at(109)), again[0].since), (vec![], Some(at(100))));
        assert_eq!(tracker.update(&mut [], at(118)), []);
        assert_eq!(tracker.update(&mut [], at(119)), [Change::Ended(first[0].clone())]);
        assert_eq!((tracker.update(&mut again, at(120)).len(), again[0].since), (1, Some(at(120))));
    }

    #[test]
    fn a_warning_that_spreads_to_other_members_neither_begins_again_nor_ends() {
        let warning = |message| Problem::new(ProblemKind::AppWarning, message);
        let mut tracker = Tracker::default();
        tracker.update(&mut [warning("the app warns: no key").of_member("kv-0")], at(100));
        let mut later =
            ["on 3 members the app warns: no key", "on 3 members the app warns: no mail"].map(warning);
        assert_eq!(tracker.update(&mut later, at(120)), [Change::Began(later[1].clone())]);
        assert_eq!(later[0].since, Some(at(100)));
    }

    #[test]
    fn after_a_restart_only_what_is_new_or_worse_is_announced() {
        let stored = [Problem { since: Some(at(7)), ..skew("kv-0", "3 s") }];
        let mut tracker = Tracker::resume(&stored, at(100));
        let mut found = [skew("kv-0", "3 s"), skew("kv-1", "3 s")];
        assert_eq!(tracker.update(&mut found, at(100)), [Change::Began(found[1].clone())]);
        assert_eq!(found[0], stored[0]);
        found[0].severity = Severity::Blocked;
        assert_eq!(tracker.update(&mut found, at(101)), [Change::Began(found[0].clone())]);
        assert_eq!(found[0].since, Some(at(7)));
    }
}
