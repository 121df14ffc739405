//! One pass over the log: it records the reference, or compares a trial with that until the first problem.
//!
//! The reference chooses where samples are taken. A hash or a snapshot may cost as much as the state is
//! large, so it leaves places out once they have taken too long. Those that narrowing needs are never left
//! out.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant, SystemTime},
};

use anyhow::Result;
use indicatif::ProgressBar;

use super::{
    app::{App, Failure, Launcher, Release, Task},
    finding::{Finding, Plan, Problem, Trial},
    history::{History, Steps},
    sample::{Evidence, Sample},
    snapshot::Strictness,
    window::Window,
};

/// The most places in a window at which hashes are taken, and roughly how long they may take in all.
const HASHES: (u64, Duration) = (1024, Duration::from_secs(1));
const SNAPSHOTS: (u64, Duration) = (128, Duration::from_secs(2));

/// The reference keeps snapshots up to this size, so that a report can show where they differ.
const KEPT_SNAPSHOT_BYTES: u64 = 256 << 10;

pub struct Reference {
    pub window: Window,
    /// The last one has kept its snapshot, however large.
    pub samples: BTreeMap<u64, Sample>,
    pub ended_at: SystemTime,
}

/// The places for one kind of sample, and the time that has gone into them.
struct Budget {
    places: BTreeSet<u64>,
    window: Window,
    allowed: Duration,
    spent: Duration,
}

impl Budget {
    fn new(window: Window, (count, allowed): (u64, Duration)) -> Self {
        Self { places: window.spread(count), window, allowed, spent: Duration::ZERO }
    }

    /// A quarter of the time is there at once. The rest comes bit by bit, so that it lasts to the window's
    /// end.
    fn affords(&self, position: u64) -> bool {
        let share = || (position - self.window.after) as f64 / self.window.width() as f64;
        self.places.contains(&position) && self.spent < self.allowed.mul_f64(0.25 + 0.75 * share())
    }

    async fn charge<T>(&mut self, work: impl Future<Output = T>) -> T {
        let began = Instant::now();
        let outcome = work.await;
        self.spent += began.elapsed();
        outcome
    }
}

/// The last positions at which each kind of thing went well.
struct Sound {
    hash: u64,
    snapshot: u64,
    handover: u64,
}

/// It ends a replay as a [`Failure`] does.
#[derive(Debug, thiserror::Error)]
#[error("two processes differ")]
struct Difference(Evidence, Box<[Sample; 2]>);

pub struct Replay<'a> {
    launcher: &'a Launcher,
    history: &'a History,
    strictness: Option<Strictness>,
    bar: ProgressBar,
    steps: Steps<'a>,
    sound: Sound,
    is_in_handover: bool,
    restored_at: Option<u64>,
    /// A process of the new release that writes the old one's snapshots in its own format.
    translator: Option<App>,
}

impl<'a> Replay<'a> {
    pub async fn new(
        launcher: &'a Launcher,
        history: &'a History,
        strictness: Option<Strictness>,
        bar: ProgressBar,
    ) -> Result<Self> {
        let start = history.start();
        Ok(Self {
            launcher,
            history,
            strictness,
            bar,
            steps: history.steps().await?,
            sound: Sound { hash: start, snapshot: start, handover: start },
            is_in_handover: false,
            restored_at: None,
            translator: None,
        })
    }

    pub async fn record(mut self, window: Window) -> Result<Result<Reference, Finding>> {
        match self.take_samples(window).await {
            Ok(samples) => Ok(Ok(Reference { window, samples, ended_at: SystemTime::now() })),
            Err(error) => self.finding(Trial::Reference, error).map(Err),
        }
    }

    pub async fn compare(mut self, plan: &Plan, reference: &Reference) -> Result<Option<Finding>> {
        match self.follow(plan, reference).await {
            Ok(()) => Ok(None),
            Err(error) => self.finding(plan.trial, error).map(Some),
        }
    }

    fn compares_snapshots(&self) -> bool {
        self.strictness != Some(Strictness::Ignore)
    }

    async fn take_samples(&mut self, window: Window) -> Result<BTreeMap<u64, Sample>> {
        let (mut hashes, mut snapshots) = (Budget::new(window, HASHES), Budget::new(window, SNAPSHOTS));
        let (start, end) = (self.history.start(), self.history.end_of_backup().min(window.through));
        let needed = BTreeSet::from([start, window.after, window.middle(), end, window.through]);
        let mut app = self.begin(Release::New).await?;
        let mut samples = BTreeMap::new();
        for position in &(&needed | &hashes.places) | &snapshots.places {
            let is_needed = needed.contains(&position);
            let is_wanted = is_needed || (self.compares_snapshots() && snapshots.affords(position));
            if !is_wanted && !hashes.affords(position) {
                continue;
            }
            self.advance(&mut app, position).await?;
            let mut sample = hashes.charge(Sample::take(&mut app, position)).await?;
            self.sound.hash = position;
            // No sidecar asks for a snapshot of the empty log.
            if is_wanted && position > 0 {
                let length = snapshots.charge(sample.add_snapshot(&mut app)).await?.length;
                sample.snapshot.take_if(|_| length > KEPT_SNAPSHOT_BYTES && position != window.through);
                self.sound.snapshot = position;
            }
            samples.insert(position, sample);
        }
        Ok(samples)
    }

    async fn follow(&mut self, plan: &Plan, reference: &Reference) -> Result<()> {
        let mut app = self.begin(plan.trial.first_release()).await?;
        let places: BTreeSet<u64> = reference.samples.keys().chain(&plan.handovers).copied().collect();
        for &position in places.range(..=plan.window.through) {
            self.advance(&mut app, position).await?;
            let mut sample = Sample::take(&mut app, position).await?;
            if let Some(expected) = reference.samples.get(&position) {
                let with_snapshot = self.compares_snapshots() && expected.fingerprint.is_some();
                if with_snapshot {
                    sample.add_snapshot(&mut app).await?;
                }
                self.require_same(expected, &sample).await?;
                self.sound.hash = position;
                if with_snapshot {
                    self.sound.snapshot = position;
                }
            }
            if plan.handovers.contains(&position) {
                for &release in plan.trial.successors(app.release) {
                    (app, sample) = self.hand_over(app, sample, release).await?;
                }
                (self.is_in_handover, self.restored_at) = (false, Some(position));
                self.sound.handover = position;
            }
        }
        Ok(())
    }

    /// A fresh process with the state at the start of the log.
    async fn begin(&self, release: Release) -> Result<App> {
        let mut app = self.launcher.start(release).await?;
        if let Some(snapshot) = &self.history.snapshot {
            app.load(snapshot, None).await?;
        }
        Ok(app)
    }

    async fn advance(&mut self, app: &mut App, through: u64) -> Result<()> {
        while self.steps.position < through {
            let batch = self.steps.batch(through).await?;
            app.apply(batch, self.steps.position).await?;
            self.bar.set_position(self.steps.position - self.history.start());
        }
        Ok(())
    }

    /// Replaces a process by a fresh one that has loaded its snapshot, and compares the two.
    async fn hand_over(&mut self, mut app: App, mut before: Sample, to: Release) -> Result<(App, Sample)> {
        self.is_in_handover = true;
        let snapshot = match before.snapshot.clone() {
            Some(snapshot) => snapshot,
            None => before.add_snapshot(&mut app).await?,
        };
        // It goes first, since it may hold much memory.
        drop(app);
        let mut app = self.launcher.start(to).await?;
        app.load(&snapshot, Some(before.release)).await?;
        let mut after = Sample::take(&mut app, before.position).await?;
        // Translating the old release's snapshot would only repeat what has just been done.
        if self.compares_snapshots() && before.release == Release::New {
            after.add_snapshot(&mut app).await?;
        }
        self.require_same(&before, &after).await?;
        Ok((app, after))
    }

    async fn require_same(&mut self, expected: &Sample, found: &Sample) -> Result<()> {
        let Some(evidence) = expected.difference(found, self.strictness) else { return Ok(()) };
        let mut found = found.clone();
        // Two releases may write one state differently. What counts is what the new one makes of it.
        if let (Evidence::Snapshot(_), Release::Old, Some(snapshot)) =
            (evidence, found.release, &found.snapshot)
        {
            let translator = match self.translator.take() {
                Some(translator) => translator,
                None => self.launcher.start(Release::New).await?,
            };
            let translator = self.translator.insert(translator);
            translator.load(snapshot, Some(Release::Old)).await?;
            found.add_snapshot(translator).await?;
        }
        match expected.difference(&found, self.strictness) {
            Some(evidence) => Err(Difference(evidence, Box::new([expected.clone(), found])).into()),
            None => Ok(()),
        }
    }

    /// Says where the problem that ended this replay may have begun. Any other error is passed on.
    fn finding(&self, trial: Trial, error: anyhow::Error) -> Result<Finding> {
        let problem = match error.downcast::<Failure>() {
            Ok(failure) => Problem::Failure(failure),
            Err(error) => {
                let Difference(evidence, samples) = error.downcast()?;
                Problem::Difference(evidence, samples)
            }
        };
        let since = |after| Window { after, through: self.steps.position };
        let (window, may_be_earlier) = match &problem {
            _ if self.is_in_handover => (since(self.sound.handover), false),
            Problem::Failure(Failure { task: Task::Apply, window, .. }) if window.width() > 0 => {
                (*window, false)
            }
            Problem::Failure(Failure { task: Task::Apply, .. }) => (since(self.sound.hash), false),
            Problem::Failure(_) | Problem::Difference(Evidence::Snapshot(_), _) => {
                (since(self.sound.snapshot), false)
            }
            Problem::Difference(..) => {
                (since(self.sound.hash), self.compares_snapshots() && self.sound.snapshot < self.sound.hash)
            }
        };
        let Self { is_in_handover, restored_at, .. } = *self;
        Ok(Finding { trial, problem, window, is_in_handover, restored_at, may_be_earlier })
    }
}
