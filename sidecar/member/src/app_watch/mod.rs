//! Judges whether the app follows the log, from its subscriptions, its reports and its snapshots.
//!
//! An app is late only with what it has promised or has shown that it does. One that never reports is judged by
//! its subscription alone, and one that reports only after applying may be silent while the log rests.
//!
//! The watch has a clock of its own, which stands still while the sidecar does not run. Otherwise a sidecar that
//! had been frozen would blame its app for the reports that it has not read yet.

#[cfg(test)]
mod tests;

use std::ops::RangeInclusive;

use frappe_core::{Micros, Position};

/// The most that the watch's clock moves in one tick.
const LONGEST_TICK: Micros = 1_000_000;
/// An app that makes no promise is taken to report by a timer once it has repeated itself so many times in a
/// row, at about the pace that the API asks for.
const REPEATS_OF_A_TIMER: u32 = 3;
const TIMER_PACE: RangeInclusive<Micros> = 500_000..=2_500_000;
/// Any other app may be silent for this many times its longest silence so far.
const GAP_FACTOR: u64 = 3;
/// Capturing or restoring a large state may hold up all else, so it may take this many timeouts.
const SNAPSHOT_FACTOR: u64 = 30;
/// After this many brief runs in a row, the app is taken to crash as it boots.
const BRIEF_RUNS_OF_A_CRASH_LOOP: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AppState {
    /// It follows the log, or the watch is turned off.
    Following,
    /// It has no subscription, or none that lasts.
    Absent,
    /// It has left its subscription to load a snapshot.
    Loading,
    /// It reported by a timer, and has stopped.
    Silent,
    /// Commands wait, and it applies none.
    Stuck,
}

impl AppState {
    /// Why the app cannot serve clients, if it cannot.
    pub fn trouble(self) -> Option<&'static str> {
        match self {
            Self::Following => None,
            Self::Absent => Some("the app does not follow the log"),
            Self::Loading => Some("the app is loading a snapshot"),
            Self::Silent => Some("the app has stopped reporting to its sidecar"),
            Self::Stuck => Some("the app has stopped applying the log"),
        }
    }

    pub fn is_unresponsive(self) -> bool {
        matches!(self, Self::Silent | Self::Stuck)
    }
}

/// What the member asks of its app at a tick.
#[derive(Clone, Copy, Default)]
pub struct Demands {
    /// How far the app could have applied, unless the member itself may be what holds the entries up.
    pub committed: Option<Position>,
    /// A snapshot is asked for, or is being saved.
    pub snapshot: bool,
}

#[derive(Default)]
pub struct AppWatch {
    /// 0 turns the watch off.
    timeout: Micros,
    clock: Micros,
    ticked_at: Micros,
    subscribers: usize,
    run: Run,
    brief_runs: u32,
    /// An app may be without a subscription until then, since it takes a moment to subscribe again.
    excused_until: Micros,
}

/// What is known of the app since it last had no subscription. The next may be another program's.
#[derive(Default)]
struct Run {
    began_at: Micros,
    /// The last report, or the last piece of a snapshot.
    heard_at: Micros,
    reported_at: Option<Micros>,
    applied: Option<Position>,
    has_timer: bool,
    repeats: u32,
    longest_gap: Micros,
    /// The fewest commands that have ever lain between two reports.
    smallest_step: Option<u64>,
    /// Since when it has had commands to apply, and has applied none.
    waiting_since: Option<Micros>,
    is_saving: bool,
    is_loading: bool,
    /// The sidecar closes the connection of a stopped process in the end, and the app is no less frozen for that.
    ended_as: Option<AppState>,
}

impl AppWatch {
    pub fn new(timeout: Micros, now: Micros) -> Self {
        Self { timeout, ticked_at: now, ..Self::default() }
    }

    pub fn tick(&mut self, now: Micros, demands: Demands) {
        self.clock += now.saturating_sub(self.ticked_at).min(LONGEST_TICK);
        self.ticked_at = now;
        // The growing log of a frozen app calls for a snapshot too. That is no excuse.
        self.run.is_saving = demands.snapshot && (self.run.is_saving || self.is_prompt());
        let run = &mut self.run;
        let step = if run.has_timer { Some(1) } else { run.smallest_step };
        let has_work = match (run.applied, demands.committed, step) {
            (Some(applied), Some(committed), Some(step)) => committed.0.saturating_sub(applied.0) >= step,
            _ => false,
        };
        run.waiting_since = has_work.then(|| run.waiting_since.unwrap_or(self.clock));
    }

    pub fn subscribers(&self) -> usize {
        self.subscribers
    }

    pub fn subscribed(&mut self) {
        if self.subscribers == 0 {
            self.run = Run { began_at: self.clock, heard_at: self.clock, ..Run::default() };
        }
        self.subscribers += 1;
    }

    pub fn unsubscribed(&mut self) {
        self.subscribers -= 1;
        if self.subscribers > 0 {
            return;
        }
        self.run.ended_as = self.lateness(self.patience());
        if self.has_lasted() {
            (self.brief_runs, self.excused_until) = (0, self.clock + self.timeout / 5);
        } else {
            self.brief_runs = self.brief_runs.saturating_add(1);
        }
    }

    /// `periodic` is the app's promise to report once a second.
    pub fn reported(&mut self, applied: Option<Position>, periodic: bool) {
        let run = &mut self.run;
        let gap = run.reported_at.replace(self.clock).map_or(0, |last| self.clock - last);
        let before = std::mem::replace(&mut run.applied, applied);
        run.heard_at = self.clock;
        run.longest_gap = run.longest_gap.max(gap);
        run.repeats =
            if before == applied && TIMER_PACE.contains(&gap) { run.repeats.saturating_add(1) } else { 0 };
        run.has_timer |= periodic || run.repeats >= REPEATS_OF_A_TIMER;
        if before != applied {
            (run.waiting_since, run.is_loading) = (None, false);
        }
        if let Some((before, applied)) = before.zip(applied).filter(|(before, applied)| before < applied) {
            let step = applied.0 - before.0;
            run.smallest_step = Some(run.smallest_step.map_or(step, |smallest| smallest.min(step)));
        }
    }

    /// The app has sent a piece of a snapshot, or its save has ended well.
    pub fn saved_piece(&mut self) {
        (self.run.heard_at, self.run.waiting_since) = (self.clock, None);
    }

    /// The app has asked for a snapshot, or has read a piece of it.
    pub fn loaded_piece(&mut self) {
        let run = &mut self.run;
        (run.heard_at, run.waiting_since, run.is_loading, run.ended_as) = (self.clock, None, true, None);
    }

    pub fn state(&self) -> AppState {
        let run = &self.run;
        let for_snapshot = self.patience().max(SNAPSHOT_FACTOR.saturating_mul(self.timeout));
        let is_crash_loop = self.brief_runs >= BRIEF_RUNS_OF_A_CRASH_LOOP;
        if self.timeout == 0 {
            AppState::Following
        } else if self.subscribers == 0 {
            match run.ended_as {
                Some(late) => late,
                None if self.clock < self.excused_until => AppState::Following,
                None if run.is_loading && !is_crash_loop && self.clock - run.heard_at < for_snapshot => {
                    AppState::Loading
                }
                None => AppState::Absent,
            }
        } else if is_crash_loop && !self.has_lasted() {
            AppState::Absent
        } else {
            let patience = if run.is_saving || run.is_loading { for_snapshot } else { self.patience() };
            self.lateness(patience).unwrap_or(AppState::Following)
        }
    }

    /// Whether clients would be better off here than with an app in trouble. This ends well before the app is
    /// itself called unresponsive, so apps that fall silent together never make way for each other.
    pub fn is_steady(&self) -> bool {
        self.timeout > 0 && self.subscribers > 0 && self.has_lasted() && self.is_prompt()
    }

    fn has_lasted(&self) -> bool {
        self.clock - self.run.began_at >= self.timeout / 2
    }

    fn is_prompt(&self) -> bool {
        self.lateness(self.timeout / 2).is_none()
    }

    fn patience(&self) -> Micros {
        if self.run.has_timer { self.timeout } else { self.timeout.max(GAP_FACTOR * self.run.longest_gap) }
    }

    /// What the app has been late with for this long, if anything.
    fn lateness(&self, patience: Micros) -> Option<AppState> {
        let is_overdue = |since: Micros| self.clock - since >= patience;
        if self.run.has_timer && is_overdue(self.run.heard_at) {
            Some(AppState::Silent)
        } else {
            self.run.waiting_since.is_some_and(is_overdue).then_some(AppState::Stuck)
        }
    }
}
