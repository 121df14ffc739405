//! Decides which app to restart after the code has changed. It does no I/O but for its log.
//!
//! An app that was stopped cannot get its old code back, because the files have changed. So the apps go one
//! at a time, and each waits until all that run the new code are ready. The first is on trial for a while,
//! since many a broken app opens its port before it fails. An app that is down anyway has nothing to lose,
//! and goes at once.

use std::{
    cmp::Reverse,
    collections::BTreeMap,
    time::{Duration, Instant},
};

use frappe_planner::Ordinal;

use crate::{
    proxy::{Rank, Route},
    watcher::Code,
};

/// How long the first app must stay ready. For as long, a sidecar excuses an app that has not come back to
/// it.
const TRIAL: Duration = Duration::from_secs(2);

/// An app that runs this long without getting ready is reported. It is still waited for.
const PATIENCE: Duration = Duration::from_secs(10);

/// The app of a member that is started and is not being stopped.
#[derive(Clone, Debug, Default)]
pub struct RunningApp {
    pub ordinal: Ordinal,
    pub member: String,
    pub port: u16,
    /// The [`Code::revision`] for which it was last started or restarted.
    pub revision: u64,
    /// When its process started, while it has one.
    pub started: Option<Instant>,
    pub is_restarting: bool,
    pub has_failed: bool,
    pub is_ready: bool,
    pub is_leaving: bool,
    /// Its sidecar takes part in the group, and its SQLite server serves if it has one. Otherwise the best of
    /// apps could not get ready.
    pub has_sidecar: bool,
}

#[derive(Default)]
pub struct Reload {
    revision: u64,
    /// The latest revision that has passed its trial.
    proven: u64,
    stage: Stage,
    /// The apps that have been ready in their present run.
    readiness: BTreeMap<Ordinal, Readiness>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Stage {
    #[default]
    Done,
    Restarting,
    /// An app has not come up, and the user has been told.
    Stalled,
}

struct Readiness {
    run: Instant,
    /// `None` while it is not ready.
    since: Option<Instant>,
}

impl Reload {
    /// Whether the next step is likely to be due in a moment.
    pub fn is_busy(&self) -> bool {
        self.stage == Stage::Restarting
    }

    /// Returns the apps to restart now.
    pub fn advance(&mut self, code: &Code, apps: &[RunningApp], now: Instant) -> Vec<Ordinal> {
        if code.revision != self.revision {
            (self.revision, self.stage) = (code.revision, Stage::Restarting);
        }
        self.note_readiness(apps, now);
        if apps.is_empty() {
            self.stage = Stage::Done;
        }
        if self.stage == Stage::Done || code.is_changing {
            return Vec::new();
        }
        let (updated, outdated): (Vec<_>, Vec<_>) =
            apps.iter().partition(|app| app.revision == self.revision);
        let down: Vec<_> = outdated.iter().copied().filter(|app| self.is_down(app)).collect();
        if !down.is_empty() {
            return restart(&down);
        }
        let judged = || updated.iter().filter(|app| app.has_sidecar);
        let is_overdue =
            |app: &RunningApp| !app.is_ready && app.started.is_some_and(|at| now - at >= PATIENCE);
        if let Some(app) = judged().find(|app| !app.is_restarting && (app.has_failed || is_overdue(app))) {
            self.report_stall(app, &outdated);
            return Vec::new();
        }
        let is_on_trial = self.proven < self.revision;
        if apps.iter().any(|app| app.is_restarting) || judged().any(|app| is_on_trial || !app.is_ready) {
            return Vec::new();
        }
        // The app that tried the last change tries this one too, so the others keep code that is known to
        // work.
        let next =
            outdated.into_iter().min_by_key(|app| (app.is_ready, Reverse(app.revision), app.is_leaving));
        self.stage = if next.is_some() { Stage::Restarting } else { Stage::Done };
        if next.is_none() {
            tracing::info!("every app runs the changed code");
        }
        restart(next.as_slice())
    }

    /// Where new connections may go. They go to the changed code as soon as it has passed its trial.
    pub fn routes(&self, apps: &[RunningApp]) -> Vec<Route> {
        let route = |app: &RunningApp| {
            let (on_trial, outdated) = (app.revision > self.proven, app.revision < self.proven);
            Route { port: app.port, rank: Rank { on_trial, leaving: app.is_leaving, outdated } }
        };
        apps.iter().filter(|app| app.is_ready).map(route).collect()
    }

    fn note_readiness(&mut self, apps: &[RunningApp], now: Instant) {
        let mut before = std::mem::take(&mut self.readiness);
        for app in apps {
            let Some(run) = app.started else { continue };
            let known = before.remove(&app.ordinal).filter(|known| known.run == run);
            let since = app.is_ready.then(|| known.as_ref().and_then(|known| known.since).unwrap_or(now));
            if known.is_some() || app.is_ready {
                self.readiness.insert(app.ordinal, Readiness { run, since });
            }
            if !app.has_failed && since.is_some_and(|since| now - since >= TRIAL) {
                self.proven = self.proven.max(app.revision);
            }
        }
    }

    /// An app that has served is not down just because it is not ready: in an election, none is.
    fn is_down(&self, app: &RunningApp) -> bool {
        !app.is_restarting && !app.is_ready && (app.has_failed || !self.readiness.contains_key(&app.ordinal))
    }

    fn report_stall(&mut self, app: &RunningApp, outdated: &[&RunningApp]) {
        if std::mem::replace(&mut self.stage, Stage::Stalled) == Stage::Stalled {
            return;
        }
        let how =
            if app.has_failed { "has failed".into() } else { format!("is not ready after {PATIENCE:?}") };
        let names: Vec<&str> = outdated.iter().map(|app| app.member.as_str()).collect();
        let others = match names[..] {
            [] => String::new(),
            _ => format!(", so the old code keeps running on {}", names.join(", ")),
        };
        tracing::warn!("the changed app of {} {how}{others}; the next change tries again", app.member);
    }
}

fn restart(apps: &[&RunningApp]) -> Vec<Ordinal> {
    apps.iter()
        .inspect(|app| tracing::info!("restarting the app of {}", app.member))
        .map(|app| app.ordinal)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Three ready apps, and a clock.
    struct Story {
        reload: Reload,
        code: Code,
        apps: Vec<RunningApp>,
        now: Instant,
    }

    impl Story {
        fn new() -> Self {
            let now = Instant::now();
            let app = |ordinal| RunningApp {
                ordinal,
                port: ordinal as u16,
                started: Some(now),
                is_ready: true,
                has_sidecar: true,
                ..RunningApp::default()
            };
            let apps = (0..3).map(app).collect();
            let mut story = Self { reload: Reload::default(), code: Code::default(), apps, now };
            assert_eq!(story.after(TRIAL), [0; 0]);
            story
        }

        /// The apps that are restarted after this pause. They are not ready until the story says so.
        fn after(&mut self, pause: Duration) -> Vec<Ordinal> {
            self.now += pause;
            let restarted = self.reload.advance(&self.code, &self.apps, self.now);
            for &ordinal in &restarted {
                let app = &mut self.apps[ordinal as usize];
                (app.revision, app.started) = (self.code.revision, Some(self.now));
                (app.is_ready, app.has_failed) = (false, false);
            }
            restarted
        }

        fn change(&mut self) -> Vec<Ordinal> {
            self.code.revision += 1;
            self.after(Duration::from_millis(1))
        }

        fn comes_up(&mut self, index: usize) -> Vec<Ordinal> {
            self.apps[index].is_ready = true;
            self.after(Duration::from_millis(1))
        }

        fn preferred_port(&self) -> u16 {
            self.reload.routes(&self.apps).iter().min_by_key(|route| route.rank).unwrap().port
        }
    }

    #[test]
    fn the_first_app_has_a_trial_and_each_other_follows_once_the_last_is_ready() {
        let mut story = Story::new();
        assert_eq!(story.change(), [0]);
        assert_eq!((story.comes_up(0), story.preferred_port()), (vec![], 1));
        assert_eq!((story.after(TRIAL), story.preferred_port()), (vec![1], 0));
        assert_eq!(story.after(TRIAL), [0; 0]);
        assert_eq!(story.comes_up(1), [2]);
        assert_eq!((story.comes_up(2), story.reload.stage), (vec![], Stage::Done));
    }

    #[test]
    fn an_app_that_fails_its_trial_or_hangs_holds_up_the_rest_and_tries_the_next_change() {
        let mut story = Story::new();
        story.change();
        story.comes_up(0);
        story.apps[0].has_failed = true;
        assert_eq!((story.after(TRIAL), story.reload.stage), (vec![], Stage::Stalled));
        assert_eq!(story.change(), [0]);
        assert_eq!((story.after(PATIENCE), story.reload.stage), (vec![], Stage::Stalled));

        // It was only slow.
        story.comes_up(0);
        assert_eq!(story.after(TRIAL), [1]);
    }

    #[test]
    fn crashing_apps_go_at_once_but_those_that_wait_for_a_leader_do_not() {
        let mut story = Story::new();
        story.apps.iter_mut().for_each(|app| app.is_ready = false);
        assert_eq!(story.change(), [0]);
        story.apps.iter_mut().for_each(|app| app.has_failed = true);
        assert_eq!(story.change(), [0, 1, 2]);
    }

    #[test]
    fn a_member_without_its_sidecar_holds_up_nobody_but_files_that_are_changing_do() {
        let mut story = Story::new();
        (story.apps[2].has_sidecar, story.apps[2].is_ready) = (false, false);
        assert_eq!(story.change(), [2]);
        story.code.is_changing = true;
        assert_eq!(story.after(TRIAL), [0; 0]);
        story.code.is_changing = false;
        assert_eq!(story.after(TRIAL), [0]);
    }
}
