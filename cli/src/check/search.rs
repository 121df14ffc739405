//! Decides which replays are made, and narrows what they find down to one position.
//!
//! Each trial is compared with the reference. A problem lies between two samples, so both are replayed again
//! with their samples in that window, until it is one position wide. The trials that are left then run only
//! up to that position, so that the first of several problems is the one that is named.
//!
//! Every replay begins at the start of the log. A snapshot would be a short cut, but it is under suspicion
//! too.

use std::{
    collections::BTreeSet,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use anyhow::{Result, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::{
    app::{Failure, Launcher, Release},
    finding::{Finding, Plan, Problem, Trial},
    history::History,
    replay::{Reference, Replay},
    sample::{Evidence, Sample},
    snapshot::{Snapshot, Strictness},
    window::Window,
};
use crate::remark;

/// By default there are this many handovers, or as few as move about so many bytes, but at least two.
const HANDOVERS: u64 = 16;
const HANDOVER_BYTES: u64 = 256 << 20;

/// A problem that depends on chance may not show again. After so many replays in vain, its window is
/// reported.
const MAX_MISSES: usize = 6;

/// Each round at least halves a window. Only a problem that moves about could need more than this.
const MAX_ROUNDS: usize = 80;

/// How many processes load one snapshot and save it again, to learn whether its encoding varies.
const ENCODING_PROBES: usize = 4;

pub enum Outcome {
    Passed(Coverage),
    Found(Box<Finding>),
}

/// What a check that found nothing has looked at.
pub struct Coverage {
    pub hashes: usize,
    pub deadlines: usize,
    pub snapshots: usize,
    pub strictness: Strictness,
    pub restores: usize,
    pub exchanges: usize,
}

pub struct Search<'a> {
    launcher: &'a Launcher,
    history: &'a History,
    restores: Option<u64>,
    strictness: Option<Strictness>,
    /// The user has not chosen the strictness, and the encoding has not been found steady at this one.
    may_relax: bool,
    /// The last one, which serves all trials with its window.
    reference: Option<Reference>,
}

impl<'a> Search<'a> {
    pub fn new(
        launcher: &'a Launcher,
        history: &'a History,
        restores: Option<u64>,
        strictness: Option<Strictness>,
    ) -> Self {
        Self { launcher, history, restores, strictness, may_relax: strictness.is_none(), reference: None }
    }

    pub async fn run(mut self) -> Result<Outcome> {
        let mut trials = vec![Trial::Reference, Trial::Repeat, Trial::Restores];
        if self.launcher.has_old_release() {
            trials.extend([Trial::OldRelease, Trial::Rollout]);
        }
        let mut window = Window { after: self.history.start(), through: self.history.end() };
        let (mut first, mut restores, mut exchanges) = (None, 0, 0);
        for (index, &trial) in trials.iter().enumerate() {
            let mut plan = Plan { trial, window, handovers: BTreeSet::new() };
            if trial.first_release() == Release::Old {
                // The old release never sees the rise that the new one brings.
                plan.window.through = window.through.min(self.history.end_of_backup());
            }
            plan.handovers = self.handovers(trial, plan.window);
            *(if trial == Trial::Rollout { &mut exchanges } else { &mut restores }) += plan.handovers.len();
            let doing = format!("replay {} of {}: {}", index + 1, trials.len(), describe(trial));
            let Some(finding) = self.attempt(&plan, window, &doing).await? else { continue };
            let finding = first.insert(self.narrow(plan, finding).await?);
            if finding.window.after == window.after {
                break;
            }
            window.through = finding.window.after;
        }
        Ok(match first {
            Some(finding) => Outcome::Found(Box::new(finding)),
            None => Outcome::Passed(self.coverage(restores, exchanges)),
        })
    }

    fn samples(&self) -> impl Iterator<Item = &Sample> {
        self.reference.iter().flat_map(|reference| reference.samples.values())
    }

    fn coverage(&self, restores: usize, exchanges: usize) -> Coverage {
        let hashes = self.samples().filter(|sample| sample.has_hash()).count();
        Coverage {
            hashes,
            deadlines: self.samples().count(),
            snapshots: self.samples().filter(|sample| sample.fingerprint.is_some()).count(),
            strictness: self.strictness.unwrap_or(Strictness::usual(hashes > 0)),
            restores,
            exchanges,
        }
    }

    fn handovers(&self, trial: Trial, window: Window) -> BTreeSet<u64> {
        let processes_per_place @ 1.. = trial.successors(Release::New).len() as u64 else {
            return BTreeSet::new();
        };
        let largest = self.samples().filter_map(|sample| Some(sample.fingerprint.as_ref()?.length)).max();
        let usual = (HANDOVER_BYTES / largest.unwrap_or(0).max(1)).clamp(2, HANDOVERS);
        let mut places = window.spread(self.restores.unwrap_or(usual).div_ceil(processes_per_place));
        // The end of the backup is the state that a rollout begins with, and that a migration is given.
        places.insert(window.through.min(self.history.end_of_backup()));
        places.remove(&0);
        places
    }

    /// Replays until the finding's window is one position wide, or the problem no longer shows.
    async fn narrow(&mut self, mut plan: Plan, mut finding: Finding) -> Result<Finding> {
        let mut misses = 0;
        for _ in 0..MAX_ROUNDS {
            if finding.is_located() || misses == MAX_MISSES {
                break;
            }
            let window @ Window { after, through } = finding.window;
            (plan.trial, plan.window) = (finding.trial, window);
            if finding.is_in_handover {
                // A snapshot that never works is the most common case, and is found at the first of these.
                plan.handovers = self.handovers(plan.trial, window);
                plan.handovers.extend([after, after + 1, window.middle()].into_iter().filter(|&at| at > 0));
            }
            let doing = format!("narrowing it down from positions {} to {through}", after + 1);
            match self.attempt(&plan, window, &doing).await? {
                Some(narrower) => finding = narrower,
                None => misses += 1,
            }
            // Chance may have favoured this reference, so it is not used again.
            self.reference.take_if(|_| misses > 0);
        }
        Ok(finding)
    }

    /// Carries out a plan, against a reference with this window.
    async fn attempt(&mut self, plan: &Plan, window: Window, doing: &str) -> Result<Option<Finding>> {
        let again = format!("replaying straight through to position {}", window.through);
        let recording = if plan.trial == Trial::Reference { doing } else { &again };
        loop {
            let reference = match self.reference.take().filter(|reference| reference.window == window) {
                Some(reference) => reference,
                None => match self.replay(window, recording).await?.record(window).await? {
                    Ok(reference) => reference,
                    Err(finding) => return Ok(Some(finding)),
                },
            };
            let mut finding = None;
            if plan.trial != Trial::Reference {
                next_second_after(reference.ended_at).await;
                finding = self.replay(plan.window, doing).await?.compare(plan, &reference).await?;
            }
            self.reference = Some(reference);
            match &finding {
                Some(Finding { problem: Problem::Difference(Evidence::Snapshot(_), samples), .. })
                    if self.may_relax && self.relax(samples).await? => {}
                _ => return Ok(finding),
            }
        }
    }

    async fn replay(&self, window: Window, doing: &str) -> Result<Replay<'a>> {
        let bar = bar(doing, window.through - self.history.start())?;
        Replay::new(self.launcher, self.history, self.strictness, bar).await
    }

    /// Two snapshots differ, and nothing else does. That proves nothing if processes that load one snapshot,
    /// and apply nothing, write it differently too. Returns whether snapshots are now compared less strictly.
    async fn relax(&mut self, differing: &[Sample; 2]) -> Result<bool> {
        let has_hash = differing.iter().all(Sample::has_hash);
        // The larger a state, the more surely an order that varies will show.
        let kept = self.samples().filter_map(|sample| sample.snapshot.as_ref());
        let largest = kept.max_by_key(|snapshot| snapshot.length);
        let mut likeness = Strictness::Exact;
        for snapshot in differing[1].snapshot.iter().chain(largest) {
            match self.steadiness(snapshot).await {
                Ok(steadiness) => likeness = likeness.min(steadiness),
                // It says nothing of the encoding, and another trial will find it.
                Err(error) if error.is::<Failure>() => {}
                Err(error) => return Err(error),
            }
        }
        if likeness >= self.strictness.unwrap_or(Strictness::usual(has_hash)) {
            self.may_relax = false;
            return Ok(false);
        }
        ensure!(
            likeness > Strictness::Ignore || has_hash,
            "states cannot be compared, since the app has no state hash, and processes that load one \
             snapshot save different ones; give it a hash, or pass `--snapshots ignore` to find crashes"
        );
        remark(match likeness {
            Strictness::Ignore => "equal states have different snapshots, so those are not compared\n",
            _ => "equal states have their snapshots in different orders, so the order is not compared\n",
        });
        self.strictness = Some(likeness);
        Ok(true)
    }

    /// How alike the snapshots are that fresh processes save when they have loaded this one.
    async fn steadiness(&self, snapshot: &Snapshot) -> Result<Strictness> {
        let bar = bar("finding out whether equal states have equal snapshots", ENCODING_PROBES as u64)?;
        let mut fingerprints = Vec::new();
        for index in 0..ENCODING_PROBES {
            if index == 1 {
                // A snapshot may say when it was written.
                next_second_after(SystemTime::now()).await;
            }
            let mut app = self.launcher.start(Release::New).await?;
            app.load(snapshot, Some(Release::New)).await?;
            // In Go, a map has another order each time that it is read.
            for _ in 0..ENCODING_PROBES {
                fingerprints.push(app.save().await?.1);
            }
            bar.inc(1);
        }
        Ok(fingerprints.windows(2).map(|pair| pair[0].likeness(&pair[1])).min().unwrap_or(Strictness::Exact))
    }
}

fn describe(trial: Trial) -> &'static str {
    match trial {
        Trial::Reference => "straight through",
        Trial::Repeat => "again, in another process",
        Trial::Restores => "from snapshot to snapshot",
        Trial::OldRelease => "the old release",
        Trial::Rollout => "the releases in turn",
    }
}

/// Waits until even a clock that is read in whole seconds shows a later time.
async fn next_second_after(moment: SystemTime) {
    let second = moment.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    // A coarse clock, such as that of time(2), lags by a tick of the kernel.
    let goal = UNIX_EPOCH + Duration::from_secs(second + 1) + Duration::from_millis(20);
    let wait = goal.duration_since(SystemTime::now()).unwrap_or_default();
    tokio::time::sleep(wait.min(Duration::from_secs(2))).await;
}

/// On a terminal, a bar that is cleared when it is dropped. Elsewhere, one line.
fn bar(doing: &str, length: u64) -> Result<ProgressBar> {
    let style =
        ProgressStyle::with_template("{spinner} {elapsed:>3} {bar:20} {human_pos}/{human_len} {wide_msg}")?;
    let bar = ProgressBar::new(length).with_style(style).with_finish(ProgressFinish::AndClear);
    if bar.is_hidden() {
        remark(&format!("{doing}\n"));
    }
    bar.enable_steady_tick(Duration::from_millis(100));
    Ok(bar.with_message(doing.to_owned()))
}
