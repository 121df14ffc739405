//! The epoch check: before a member takes part, it asks the others whether a later epoch has begun.
//!
//! A recovery may give up a majority that was only frozen or switched off. If those members woke and
//! found each other first, they would acknowledge writes that the recovered group never sees. So a
//! member checks when it starts, and again whenever it finds that it has not run for a while.
//!
//! This file owns only the check's progress. A hello from a later epoch is dealt with in `hello.rs`.

use frappe_core::{
    Micros,
    mutants::{Mutant, broken},
};

use crate::config::Config;

/// Names one check, so that a late answer to an earlier check is not taken for an answer to this one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CheckId(Micros);

pub struct EpochCheck {
    progress: Progress,
    last_ran_at: Micros,
}

#[derive(Clone, Copy, PartialEq)]
enum Progress {
    Due,
    UnderWay { began_at: Micros },
    Passed,
}

impl EpochCheck {
    pub fn due(now: Micros) -> Self {
        Self { progress: Progress::Due, last_ran_at: now }
    }

    pub fn passed(now: Micros) -> Self {
        Self { progress: Progress::Passed, last_ran_at: now }
    }

    pub fn has_passed(&self) -> bool {
        self.progress == Progress::Passed
    }

    pub fn set_time(&mut self, now: Micros, config: &Config) {
        let was_frozen = now >= self.last_ran_at + config.freeze;
        self.last_ran_at = self.last_ran_at.max(now);
        match self.progress {
            Progress::Passed if broken(Mutant::NoEpochCheckAfterFreeze) => {}
            Progress::UnderWay { .. } if was_frozen && broken(Mutant::EpochCheckOutlivesFreeze) => {}
            // Answers from before the freeze say nothing of what happened during it, so a check
            // that is under way begins again too.
            _ if was_frozen => self.progress = Progress::Due,
            // Members that are gone for good must not keep the rest from running.
            Progress::UnderWay { began_at } if now >= began_at + config.epoch_check_timeout => {
                self.progress = Progress::Passed;
            }
            _ => {}
        }
    }

    pub fn begin_if_due(&mut self) -> Option<CheckId> {
        (self.progress == Progress::Due).then(|| {
            self.progress = Progress::UnderWay { began_at: self.last_ran_at };
            CheckId(self.last_ran_at)
        })
    }

    pub fn is_under_way(&self, CheckId(began_at): CheckId) -> bool {
        self.progress == Progress::UnderWay { began_at }
    }

    /// Lets the member take part, unless another check has become due since this one began.
    pub fn pass(&mut self, check: CheckId) {
        if self.is_under_way(check) {
            self.progress = Progress::Passed;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Moves the clock in steps that are too short to count as a freeze.
    fn run_until(check: &mut EpochCheck, end: Micros) {
        while check.last_ran_at < end {
            check.set_time(end.min(check.last_ran_at + 25_000), &Config::default());
        }
    }

    #[test]
    fn a_check_that_nobody_answers_passes_after_its_timeout() {
        let (mut check, timeout) = (EpochCheck::due(0), Config::default().epoch_check_timeout);
        assert!(check.begin_if_due().is_some());
        run_until(&mut check, timeout - 1);
        assert!(!check.has_passed());
        assert_eq!(check.begin_if_due(), None);
        run_until(&mut check, timeout);
        assert!(check.has_passed());
    }

    #[test]
    fn only_a_pause_as_long_as_a_freeze_makes_a_check_due() {
        let (mut check, config) = (EpochCheck::passed(0), Config::default());
        check.set_time(config.freeze - 1, &config);
        assert!(check.has_passed());
        check.set_time(2 * config.freeze - 1, &config);
        assert!(!check.has_passed());
    }

    #[test]
    fn an_answer_from_before_a_freeze_passes_no_check() {
        let (mut check, config) = (EpochCheck::due(0), Config::default());
        let first = check.begin_if_due().unwrap();
        check.set_time(10 * config.freeze, &config);
        check.pass(first);
        let second = check.begin_if_due().unwrap();
        check.pass(first);
        assert!(!check.has_passed());
        check.pass(second);
        assert!(check.has_passed());
    }
}
