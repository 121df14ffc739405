//! Wrong wall clocks, and the check that timestamps keep to the true time in spite of them (rule 17).
//!
//! This file owns which clocks have been wrong, and whether that excuses the group from the check.

use std::collections::BTreeSet;

use frappe_core::{Micros, Replica};

use crate::{Cluster, Rare, TIMEOUT, cluster::tell, member::name};

pub const SECOND: i64 = 1_000_000;
pub const MINUTE: i64 = 60 * SECOND;
pub const HOUR: i64 = 60 * MINUTE;

/// A group clock is late by the delay of the message that it was set by. This allows for one that
/// is held up for as long as a run has faults, and is still far below the smallest step.
const MOST_LATE: Micros = 40 * TIMEOUT;

/// What a perfect wall clock reads. A run begins late enough for a clock to be stepped back.
pub fn true_time(now: Micros) -> u64 {
    24 * HOUR as u64 + now
}

#[derive(Default)]
pub struct ClockWatch {
    /// The members whose clocks have ever been wrong. Their gossip may still be on its way.
    stepped: BTreeSet<usize>,
    /// Some member has run a release that tells no clock.
    has_seen_old_release: bool,
    /// The run has left what the guarantee assumes, so timestamps may be ahead of the true time, or behind it.
    pub may_be_ahead: bool,
    pub may_be_behind: bool,
}

/// In which directions the wrong wall clocks of its voters may mislead a leader that starts the group clock.
#[derive(Clone, Copy)]
pub(crate) struct Excuses {
    may_be_ahead: bool,
    may_be_behind: bool,
}

impl ClockWatch {
    pub fn has_seen_steps(&self) -> bool {
        !self.stepped.is_empty()
    }
}

impl Cluster {
    /// Makes the members' wall clocks wrong by `error`, or right again if that is 0.
    pub fn step_clocks(&mut self, members: &[usize], error: i64) {
        for &m in members {
            tell!(self, m, "has a clock that is off by {} s", error / SECOND);
            self.members[m].clock_error = error;
            self.clock_watch.stepped.extend((error != 0).then_some(m));
        }
    }

    /// The timestamp of the last command that was committed.
    pub fn last_timestamp(&self) -> u64 {
        self.checker.point(self.checker.committed()).time
    }

    /// What would excuse the member if it started its group clock now, or `None` if that runs already.
    pub(crate) fn excuses_if_clock_starts(&self, m: usize) -> Option<Excuses> {
        let replica = self.members[m].process()?.replica();
        replica.clock().is_none().then(|| self.excuses_for_start(replica))
    }

    /// Looks at a member after a turn. `before` is what [`Self::excuses_if_clock_starts`] said before that
    /// turn, since a leader can start the clock and finish its branch in the same turn.
    pub(crate) fn check_clock(&mut self, m: usize, before: Option<Excuses>) {
        self.clock_watch.has_seen_old_release |= self.members[m].old_release;
        let Some(replica) = self.members[m].process().map(|process| process.replica()) else { return };
        let Some(clock) = replica.clock() else { return };
        if let Some(before) = before {
            let after = self.excuses_for_start(replica);
            self.clock_watch.may_be_ahead |= before.may_be_ahead || after.may_be_ahead;
            self.clock_watch.may_be_behind |= before.may_be_behind || after.may_be_behind;
        }
        let (watch, truth) = (&self.clock_watch, true_time(self.now));
        let latest = clock.time.max(replica.state().trunk_state.time());
        let is_ahead = latest > truth + self.tuning.clock_skew;
        assert!(!is_ahead || watch.may_be_ahead, "steady time: {} is {} µs ahead", name(m), latest - truth);
        let is_behind = clock.time + MOST_LATE < truth;
        assert!(
            !is_behind || watch.may_be_behind,
            "steady time: {} is {} µs behind",
            name(m),
            truth - clock.time
        );
        if is_ahead {
            self.checker.note(Rare::LogAhead);
        } else if self.members[m].clock_error != 0 && replica.leader() == Some(replica.member()) {
            self.checker.note(Rare::LedWithAWrongClock);
        }
    }

    /// A leader has started its group clock by the wall clocks. It takes a majority of wrong ones to put it
    /// ahead. One can put it behind, if some voters are down.
    fn excuses_for_start(&self, replica: &Replica) -> Excuses {
        let watch = &self.clock_watch;
        let (mut may_be_ahead, mut may_be_behind) = (false, false);
        for branch in replica.branches().iter().filter(|branch| branch.leader == Some(replica.member())) {
            let voters = branch.log.spec.voters.iter().filter_map(|&id| self.index_of(id));
            let wrong = voters.filter(|voter| watch.stepped.contains(voter)).count();
            may_be_ahead |= wrong >= if watch.has_seen_old_release { 1 } else { branch.log.spec.majority() };
            may_be_behind |= wrong > 0;
        }
        Excuses { may_be_ahead, may_be_behind }
    }
}
