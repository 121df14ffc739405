//! The planner's only memory: how long things have lasted. If it is lost, the planner only waits longer.

use std::{collections::BTreeMap, time::Duration};

use crate::{Branch, MemberId, Observation, Ordinal, Process, View, progress::Progress};

/// How long a member that was out of touch must be back before it is preferred for anything. Each further
/// lapse doubles this time, so a flapping member cannot keep the group reconfiguring.
const STEADY_AFTER: Duration = Duration::from_secs(10);
const MAX_DOUBLINGS: u32 = 5;

/// A member's earlier lapses are forgotten once it has been in touch for this long.
const FORGET_LAPSES_AFTER: Duration = Duration::from_secs(600);

/// How long a member must say that its disk is slow before it loses a role. Disks that slow down together
/// say so a few syncs apart, and nothing is gained by a move between them.
const SLOW_DISK_GRACE: Duration = Duration::from_secs(5);

/// How long a disk that was slow must be well before its member is preferred for anything. This time
/// doubles with each relapse too, and the relapses are forgotten only after the longest such wait.
const DISK_TRUSTED_AFTER: Duration = Duration::from_secs(60);
const FORGET_SLOW_DISK_AFTER: Duration = Duration::from_secs(3600);

/// A group still counts as speculating this long after an app last did, so that a restart of the apps
/// does not end it.
const SPECULATION_LINGERS: Duration = Duration::from_secs(600);

/// A leader may slow the writers in bursts. Bursts this close together are reported as one.
const SLOWING_LINGERS: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, Default)]
pub struct Memory {
    members: BTreeMap<Ordinal, MemberMemory>,
    quorum: Stopwatch,
    /// When some member was last seen to serve.
    served_at: Option<Duration>,
    speculated_at: Option<Duration>,
    /// The spec's replicas when a member beyond them was last wanted, for as long as that member is there.
    spare_beyond: Option<usize>,
    epoch: Option<u64>,
    /// The newest branch known to be on the trunk.
    trunk: Option<Branch>,
}

/// Measures how long something has been true, or false.
#[derive(Clone, Copy, Debug, Default)]
struct Stopwatch(Option<(bool, Duration)>);

impl Stopwatch {
    /// Returns how long `holds` has had this value.
    fn observe(&mut self, holds: bool, now: Duration) -> Duration {
        let since = self.0.filter(|&(held, _)| held == holds).map_or(now, |(_, since)| since);
        self.0 = Some((holds, since));
        now.saturating_sub(since)
    }

    /// Returns how long `holds` has been true, which is zero if it is not.
    fn observe_true(&mut self, holds: bool, now: Duration) -> Duration {
        let lasted = self.observe(holds, now);
        if holds { lasted } else { Duration::ZERO }
    }

    fn holds(self) -> bool {
        matches!(self.0, Some((true, _)))
    }
}

/// Measures how long something has been well, or has not, and counts how often it has stopped being so.
#[derive(Clone, Copy, Debug, Default)]
struct TrackRecord {
    well: Stopwatch,
    /// How long it had been so when it was last observed.
    lasted: Duration,
    lapses: u32,
}

impl TrackRecord {
    fn observe(&mut self, is_well: bool, now: Duration, forget_after: Duration) {
        if self.well.holds() && !is_well {
            self.lapses = self.lapses.saturating_add(1);
        }
        self.lasted = self.well.observe(is_well, now);
        if is_well && self.lasted >= forget_after {
            self.lapses = 0;
        }
    }

    /// Zero while it is well.
    fn unwell_for(self) -> Duration {
        if self.well.holds() { Duration::ZERO } else { self.lasted }
    }

    /// Whether it is well and, if it has lapsed, has been for `wait`, doubled for each further lapse.
    fn is_trusted(self, wait: Duration) -> bool {
        let wait = self.lapses.checked_sub(1).map_or(Duration::ZERO, |n| wait * (1 << n.min(MAX_DOUBLINGS)));
        self.well.holds() && self.lasted >= wait
    }
}

#[derive(Clone, Debug, Default)]
struct MemberMemory {
    in_touch: TrackRecord,
    quick_disk: TrackRecord,
    serving: Stopwatch,
    unplaced: Stopwatch,
    running: Stopwatch,
    behind: Stopwatch,
    only_listens: Stopwatch,
    has_served: bool,
    progress: Progress,
    source: Option<MemberId>,
    slowed_at: Option<Duration>,
    introduced_at: Option<Duration>,
}

/// What one pass has seen of one member.
pub struct Sample<'a> {
    /// Its answer, if it is active.
    pub answer: Option<&'a Observation>,
    pub in_touch: bool,
    /// How long the leader has not heard it, by the leader's own word.
    pub silence: Duration,
    pub serving: bool,
    /// It holds the state, and its app takes connections but does not follow the log.
    pub only_listens: bool,
    pub process: Process,
    /// The host names something that keeps it from running.
    pub has_problem: bool,
    /// It has a vote and is in touch, but lacks what it needs to vote.
    pub behind: bool,
    /// The leader is slowing the writers for its sake.
    pub slows_writers: bool,
}

/// How long one member has been in each of its states.
#[derive(Clone, Copy, Debug, Default)]
pub struct Timing {
    /// How long it has been out of touch. Zero while it is in touch.
    pub out_of_touch: Duration,
    /// How long it has not served, counted anew once it has a node to start on. Zero while it serves.
    pub not_serving: Duration,
    /// How long it has served without a break. Zero unless it does.
    pub serving: Duration,
    /// How long it has waited for a node. Zero unless it does.
    pub unplaced: Duration,
    /// How long its sidecar has run. Zero unless it does.
    pub running: Duration,
    /// How long it has neither served nor come closer to serving.
    pub no_progress: Duration,
    /// How long it has been a voter that is in touch but too far behind to vote, if it is one.
    pub behind: Option<Duration>,
    /// How long its app has taken connections without following the log. Zero unless it does.
    pub only_listens: Duration,
    /// It has been seen to serve.
    pub has_served: bool,
    /// The member that it was fetching history from when it last answered.
    pub source: Option<MemberId>,
    /// The leader is slowing the writers for its sake, or did a moment ago and it has yet to catch up.
    pub slows_writers: bool,
    /// It was in touch, and then was not.
    pub lapsed: bool,
    /// It is in touch, and has been for long enough since its last lapse.
    pub steady: bool,
    /// It has said for a while that its disk is slow.
    pub disk_stays_slow: bool,
    /// Its disk is slow, or has not been well for long enough since it was.
    pub disk_slow_lately: bool,
}

impl Memory {
    pub fn forget_gone(&mut self, view: &View) {
        let epoch = view.bootstrap().map(|bootstrap| bootstrap.epoch);
        if std::mem::replace(&mut self.epoch, epoch).is_some_and(|before| Some(before) != epoch) {
            *self = Self { epoch, ..Self::default() };
        }
        self.members.retain(|ordinal, _| view.members.iter().any(|member| member.ordinal == *ordinal));
    }

    /// The later of `seen` and what was seen before, since the members that answer now may be the ones
    /// that lag.
    pub fn trunk(&mut self, seen: Option<&Branch>) -> Option<Branch> {
        self.trunk =
            self.trunk.take().into_iter().chain(seen.cloned()).max_by_key(|branch| branch.generation);
        self.trunk.clone()
    }

    /// How long the group has had its quorum, or has not.
    pub fn quorum(&mut self, holds: bool, now: Duration) -> Duration {
        self.quorum.observe(holds, now)
    }

    /// How long ago any member served, if one has been seen to in this epoch.
    pub fn unserved_for(&mut self, any_serves: bool, now: Duration) -> Option<Duration> {
        if any_serves {
            self.served_at = Some(now);
        }
        self.served_at.map(|at| now.saturating_sub(at))
    }

    /// Whether the members beyond `replicas` are there by the planner's own choice, and not left from a larger size.
    pub fn has_spare(&mut self, replicas: usize, wanted: usize, present: usize) -> bool {
        let lingers = self.spare_beyond == Some(replicas) && present > replicas;
        self.spare_beyond = (wanted > replicas || lingers).then_some(replicas);
        self.spare_beyond.is_some()
    }

    /// Whether the group's apps speculate, or did lately.
    pub fn speculates(&mut self, view: &View) -> bool {
        if view.observations.values().any(|observation| observation.speculating) {
            self.speculated_at = Some(view.now);
        }
        self.speculated_at.is_some_and(|at| view.now.saturating_sub(at) < SPECULATION_LINGERS)
    }

    pub fn member(&mut self, ordinal: Ordinal, now: Duration, sample: Sample) -> Timing {
        let Sample {
            answer,
            in_touch,
            silence,
            serving,
            only_listens,
            process,
            has_problem,
            behind,
            slows_writers,
        } = sample;
        let record = self.members.entry(ordinal).or_default();
        record.in_touch.observe(in_touch, now, FORGET_LAPSES_AFTER);
        if matches!(process, Process::Absent | Process::Unschedulable) && !has_problem {
            record.serving = Stopwatch::default();
        }
        let serving_lasted = record.serving.observe(serving, now);
        let not_serving = if serving { Duration::ZERO } else { serving_lasted };
        let behind_lasted = record.behind.observe(behind, now);
        record.has_served |= serving;
        if let Some(answer) = answer {
            record.progress.observe(answer, now);
            record.source = answer.source;
            record.quick_disk.observe(!answer.disk_slow, now, FORGET_SLOW_DISK_AFTER);
            // A disk that was slow when this planner first saw it has lapsed too.
            record.quick_disk.lapses = record.quick_disk.lapses.max(answer.disk_slow.into());
        }
        if slows_writers {
            record.slowed_at = Some(now);
        }
        let slowed_lately = record.slowed_at.is_some_and(|at| now.saturating_sub(at) < SLOWING_LINGERS);
        Timing {
            out_of_touch: if in_touch { Duration::ZERO } else { record.in_touch.unwell_for().max(silence) },
            not_serving,
            serving: serving_lasted - not_serving,
            unplaced: record.unplaced.observe_true(process == Process::Unschedulable, now),
            running: record.running.observe_true(process == Process::Running, now),
            no_progress: record.progress.age(now).map_or(not_serving, |age| age.min(not_serving)),
            behind: behind.then_some(behind_lasted),
            only_listens: record.only_listens.observe_true(only_listens, now),
            has_served: record.has_served,
            source: record.source,
            slows_writers: slows_writers || (slowed_lately && (behind || !serving)),
            lapsed: record.in_touch.lapses > 0,
            steady: record.in_touch.is_trusted(STEADY_AFTER),
            disk_stays_slow: record.quick_disk.unwell_for() >= SLOW_DISK_GRACE,
            disk_slow_lately: record.quick_disk.lapses > 0
                && !record.quick_disk.is_trusted(DISK_TRUSTED_AFTER),
        }
    }

    pub fn may_introduce(&mut self, ordinal: Ordinal, now: Duration, every: Duration) -> bool {
        let last = &mut self.members.entry(ordinal).or_default().introduced_at;
        let due = last.is_none_or(|last| now.saturating_sub(last) >= every);
        if due {
            *last = Some(now);
        }
        due
    }
}
