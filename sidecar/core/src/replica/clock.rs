//! The group clock, from which a leader takes the timestamps of its entries (rule 17).
//!
//! Every member keeps a copy. It runs on the monotonic clock, so no step of a wall clock moves it. Followers
//! set their copies by the leader's. Wall clocks start it when no copy has survived, and afterwards only
//! steer it, as far as a majority of the voters agrees.
//!
//! This file owns that copy. It is given the readings of all other clocks, and touches nothing else.

use crate::{
    Config, Micros,
    message::Clocks,
    mutants::{Mutant, broken},
    quorum,
};

/// A clock's reading less this member's monotonic clock. It stays the same while both run true.
pub(super) type Offset = i128;

/// Within the tolerance, the group clock gains or loses at most one part in so many.
const TRIM_PARTS: Micros = 100;
/// A group clock that is ahead cannot go back, so it loses one part in so many.
const SLOW_PARTS: Micros = 10;
/// A start that is this many tolerances past the log waits a moment for a peer that has kept the time.
const LEAP_TOLERANCES: Offset = 60;

pub(super) fn offset_of(reading: u64, now: Micros) -> Offset {
    Offset::from(reading) - Offset::from(now)
}

fn reading_of(offset: Offset, now: Micros) -> u64 {
    (offset + Offset::from(now)).clamp(0, u64::MAX.into()) as u64
}

/// What is known of one member's wall clock.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum WallClock {
    Unheard,
    /// The member runs the first release, whose gossip has no clocks.
    Untold,
    At(Offset),
}

/// What the voters' wall clocks say together. A minority cannot move either end past a clock that is right.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Consensus {
    /// The clocks that were heard, the earliest first.
    told: Vec<Offset>,
    /// A majority of the clocks has reached this.
    earliest: Offset,
    /// A majority of the clocks has not passed this.
    latest: Offset,
    /// No voter is unheard.
    is_complete: bool,
}

impl Consensus {
    /// There is none unless a majority is heard. Voters that tell no clock leave the matter to the others.
    pub fn of(voters: &[WallClock]) -> Option<Self> {
        let offset = |clock: &WallClock| if let WallClock::At(offset) = clock { Some(*offset) } else { None };
        let mut told: Vec<_> = voters.iter().filter_map(offset).collect();
        told.sort_unstable();
        let unheard = voters.iter().filter(|&&clock| clock == WallClock::Unheard).count();
        if told.is_empty() || voters.len() - unheard < quorum::majority(voters.len()) {
            return None;
        }
        let mut majority = quorum::majority(told.len() + unheard).min(told.len());
        if broken(Mutant::OneClockIsAMajority) {
            told.drain(..told.len() - 1);
            majority = 1;
        }
        Some(Self {
            earliest: told[told.len() - majority],
            latest: told[majority - 1],
            is_complete: unheard == 0,
            told,
        })
    }

    /// Whether most clocks are so close to this one that it may stand for them. A member prefers its own wall
    /// clock then, because it reads the others late by the time that a message takes.
    fn vouches_for(&self, clock: Offset, config: &Config) -> bool {
        (clock - self.earliest).max(self.latest - clock) <= Offset::from(config.clock_tolerance / 4)
    }
}

/// How the group clock is being steered.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Course {
    Steady,
    /// It agrees with the voters' clocks within the tolerance, and closes the rest of the gap gently.
    Trimming {
        goal: Offset,
    },
    /// The voters' clocks have been ahead of it, or behind it if `gap` is negative, by at least so much.
    Doubting {
        since: Micros,
        gap: Offset,
    },
    /// It has been ahead of the voters' clocks for too long to doubt them.
    Slowing {
        goal: Offset,
    },
}

/// A group clock that has been started.
#[derive(Clone, Copy)]
struct Running {
    /// Its offset at the time `at`, from where it follows its course.
    offset: Offset,
    at: Micros,
    course: Course,
}

impl Running {
    fn offset_at(&self, now: Micros) -> Offset {
        let most = |parts| Offset::from((now - self.at) / parts);
        self.offset
            + match self.course {
                Course::Trimming { goal } => (goal - self.offset).clamp(-most(TRIM_PARTS), most(TRIM_PARTS)),
                Course::Slowing { goal } => (goal - self.offset).clamp(-most(SLOW_PARTS), 0),
                Course::Steady | Course::Doubting { .. } => 0,
            }
    }
}

/// A run of readings of the leader's group clock that were all behind this member's.
#[derive(Clone, Copy)]
struct Lag {
    since: Micros,
    last_heard: Micros,
    /// The reading that was delayed least.
    best: Offset,
}

/// The group clock as a member reports it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClockView {
    /// Microseconds since 1970.
    pub time: u64,
    /// How many microseconds this member's wall clock is ahead of `time`. It is negative if it is behind.
    pub skew: i64,
    /// Most voters' wall clocks are on one side of `time`, beyond the tolerance.
    pub is_outvoted: bool,
}

#[derive(Default)]
pub(super) struct GroupClock {
    /// This member's own wall clock.
    wall: Offset,
    running: Option<Running>,
    /// The latest timestamp that is known to be on any member's trunk.
    floor: u64,
    lag: Option<Lag>,
    /// When this member could first have started the clock, but waited to hear more voters.
    hesitated_at: Option<Micros>,
    steer_at: Micros,
}

impl GroupClock {
    pub fn set_wall_clock(&mut self, wall_clock: u64, now: Micros) {
        self.wall = offset_of(wall_clock, now);
    }

    pub fn wall_clock(&self) -> WallClock {
        WallClock::At(self.wall)
    }

    /// Microseconds since 1970, or `None` until the clock has been started.
    pub fn read(&self, now: Micros) -> Option<u64> {
        if broken(Mutant::WallClockStamps) {
            return Some(reading_of(self.wall, now));
        }
        Some(reading_of(self.running?.offset_at(now), now))
    }

    pub fn view(&self, now: Micros) -> Option<ClockView> {
        let time = self.read(now)?;
        let skew = (self.wall - offset_of(time, now)).clamp(i64::MIN.into(), i64::MAX.into()) as i64;
        let is_outvoted = matches!(self.running?.course, Course::Doubting { .. } | Course::Slowing { .. });
        Some(ClockView { time, skew, is_outvoted })
    }

    pub fn to_gossip(&self, now: Micros) -> Clocks {
        Clocks { wall: reading_of(self.wall, now), group: self.read(now), trunk: self.floor }
    }

    fn set(&mut self, offset: Offset, now: Micros) {
        let course = self.running.map_or(Course::Steady, |running| running.course);
        self.running = Some(Running { offset: offset.max(offset_of(self.floor, now)), at: now, course });
        self.lag = None;
    }

    /// Takes a timestamp that is on a trunk. Timestamps would stand still while the clock was behind it.
    pub fn keep_up_with(&mut self, timestamp: u64, now: Micros) {
        if broken(Mutant::ClockIgnoresTheLog) {
            return;
        }
        self.floor = self.floor.max(timestamp);
        if self.read(now).is_some_and(|time| time < timestamp) {
            self.set(offset_of(timestamp, now), now);
        }
    }

    /// Takes a peer's gossip. Any peer's group clock starts this one, but only the leader's corrects it.
    pub fn hear(&mut self, clocks: &Clocks, is_from_leader: bool, now: Micros, config: &Config) {
        self.keep_up_with(clocks.trunk, now);
        let Some(theirs) = clocks.group.map(|time| offset_of(time, now)) else { return };
        let agree = |one: Offset, other: Offset| (one - other).abs() <= Offset::from(config.clock_tolerance);
        match self.running {
            None if broken(Mutant::ClockNotInherited) => {}
            None => self.set(theirs, now),
            Some(_) if !is_from_leader || broken(Mutant::LeadersClockIgnored) => {}
            Some(running) if theirs >= running.offset_at(now) => self.set(theirs, now),
            // If each copy agrees with its own wall clock, a congested link is the likely cause of the gap.
            Some(running)
                if agree(running.offset_at(now), self.wall) && agree(theirs, offset_of(clocks.wall, now)) =>
            {
                self.lag = None
            }
            Some(_) => self.note_lag(theirs, now, config),
        }
    }

    /// A reading may be behind only because it was delayed, as all are that waited for a frozen member. So
    /// the clock goes back only to the best of the readings of a whole election timeout.
    fn note_lag(&mut self, theirs: Offset, now: Micros, config: &Config) {
        let earlier = self.lag.filter(|lag| now - lag.last_heard <= config.election_timeout);
        let (since, best) = earlier.map_or((now, theirs), |lag| (lag.since, lag.best.max(theirs)));
        self.lag = Some(Lag { since, last_heard: now, best });
        if now - since >= config.election_timeout {
            self.set(best, now);
        }
    }

    /// Starts the clock by the wall clocks, so that the time for which the whole group was down counts. It is
    /// for a leader that has heard no peer's group clock. `misses_a_peer` says that some member may still have one.
    pub fn start(&mut self, consensus: Consensus, misses_a_peer: bool, now: Micros, config: &Config) {
        let (tolerance, floor) = (Offset::from(config.clock_tolerance), offset_of(self.floor, now));
        let is_disputed = consensus.latest - consensus.earliest > tolerance;
        let is_a_leap = self.floor > 0 && consensus.earliest - floor > LEAP_TOLERANCES * tolerance;
        if ((is_disputed && !consensus.is_complete) || (is_a_leap && misses_a_peer))
            && now - *self.hesitated_at.get_or_insert(now) < config.silence()
        {
            return;
        }
        // A clock that is behind the log is shown wrong by it, unless all are. Of the others the earliest is
        // taken, because a start that is too early can be corrected before any deadline has fired.
        let is_credible = |clock: &&Offset| {
            (consensus.earliest..=consensus.latest).contains(*clock) && **clock + tolerance >= floor
        };
        let mut offset = if consensus.vouches_for(self.wall, config) {
            self.wall
        } else {
            consensus.told.iter().find(is_credible).copied().unwrap_or(consensus.earliest)
        };
        if broken(Mutant::DowntimeNotCounted) && self.floor > 0 {
            offset = floor;
        }
        self.set(offset, now);
    }

    pub fn is_steering_due(&self, now: Micros) -> bool {
        self.running.is_some() && now >= self.steer_at
    }

    /// Sets the course by the voters' wall clocks.
    pub fn steer(&mut self, consensus: Option<Consensus>, now: Micros, config: &Config) {
        let Some(running) = self.running else { return };
        self.steer_at = now + config.heartbeat();
        let mut offset = running.offset_at(now);
        let Some(consensus) = consensus else {
            // A member that is cut off goes on slowing, so that it stays in step with the others.
            let is_slowing = matches!(running.course, Course::Slowing { .. });
            let course = if is_slowing { running.course } else { Course::Steady };
            self.running = Some(Running { offset, at: now, course });
            return;
        };
        let nearest = offset.clamp(consensus.earliest, consensus.latest);
        let gap = nearest - offset;
        let mut patience = config.clock_patience;
        if broken(Mutant::ClockStepFollowedAtOnce) {
            patience = 0;
        }
        if broken(Mutant::ClockNeverCorrected) {
            patience = Micros::MAX;
        }
        let course = match running.course {
            _ if gap.abs() <= Offset::from(config.clock_tolerance) => Course::Trimming {
                goal: if consensus.vouches_for(self.wall, config) { self.wall } else { nearest },
            },
            Course::Slowing { .. } if gap < 0 => Course::Slowing { goal: nearest },
            Course::Doubting { since, gap: earlier } if earlier.signum() == gap.signum() => {
                // Only what has lasted all the while is followed, and not a step at the last moment.
                let lasting = gap.signum() * gap.abs().min(earlier.abs());
                if now - since < patience {
                    Course::Doubting { since, gap: lasting }
                } else if gap < 0 {
                    Course::Slowing { goal: nearest }
                } else {
                    offset += lasting;
                    Course::Steady
                }
            }
            _ => Course::Doubting { since: now, gap },
        };
        self.running = Some(Running { offset, at: now, course });
    }
}

#[cfg(test)]
mod tests;
