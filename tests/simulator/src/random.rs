//! A run from a seed: clients, changes of members and faults; then calm, in which all must settle.
//!
//! The seed also picks the run's character: which faults occur, how often, and how small the limits
//! are. Runs that lack some faults go deeper into the others.

use std::{
    collections::BTreeMap,
    ops::Range,
    sync::atomic::{AtomicU64, Ordering},
};

use fastrand::Rng;
use frappe_core::{BranchId, LATEST_LEVEL, Micros, Position, Recon};

use frappe_planner::Phase;

use crate::{
    Cluster, Rare, Reached, SimDisk, TIMEOUT, Tuning,
    amendments::LAST_SKIPPABLE,
    attached::AttachedApp,
    attempt,
    clocks::{HOUR, MINUTE},
    cluster::tell,
    member::{Life, name},
    network::Network,
    operators::Operators,
    rescuer::Rescuer,
    sessions::SessionClient,
    under_load,
};

const STEP: Micros = TIMEOUT / 20;
/// How long the calm may last. It covers the planner's own waits, and the history store's.
const PATIENCE: Micros = 300 * TIMEOUT;

/// One seed in so many is a run without faults, in which the planner changes a busy group.
pub const UNDER_LOAD_EVERY: u64 = 32;
/// One seed in so many has attached apps, with their timers and leases.
const ATTACHED_EVERY: u64 = 3;

crate::listed! {
    #[derive(Clone, Copy, Debug)]
    enum Fault {
        Kill,
        PowerCut,
        PowerCutEverywhere,
        DieInsideAWrite,
        Freeze,
        Partition,
        IsolateLeader,
        OneWayCuts,
        FullDisk,
        HungDisk,
        Stopping,
        LoseVolume,
        FlipBits,
        StepClock,
        StepEveryClock,
    }
}

struct Run {
    cluster: Cluster,
    /// Without them, RECONs name members at random and nobody is ever deleted.
    operators: Option<Operators>,
    faults: Vec<Fault>,
    /// Each is a chance in one step.
    fault_rate: f64,
    heal_rate: f64,
    change_rate: f64,
    rescue_rate: f64,
    load: f64,
    /// No cohort is smaller. A volume is lost only where that leaves every majority.
    smallest_cohort: usize,
    client: SessionClient,
    rescuer: Rescuer,
    /// Its apps get new versions, and its history gets skips and repairs.
    is_amended: bool,
    newest_app_version: u64,
}

/// Random damage has left no good copy of a committed entry, so the promise of progress no longer applies.
struct BeyondRepair;

/// Panics if a check fails. With `story`, prints what happens.
pub fn run(seed: u64, story: bool) -> Reached {
    if seed % UNDER_LOAD_EVERY == UNDER_LOAD_EVERY - 1 {
        return under_load::run(seed, story);
    }
    let mut run = Run::new(seed, story);
    let steps = run.cluster.rng.u64(8..24) * TIMEOUT / STEP;
    for _ in 0..steps {
        run.disturb();
        run.work();
        run.cluster.run_for(STEP);
    }
    if let Err(BeyondRepair) = run.calm()
        && story
    {
        println!("the run ends here, because every committed copy of an entry is damaged");
    }
    run.cluster.checker.reached
}

/// What a range of seeds came to.
#[derive(Default)]
pub struct Summary {
    /// In how many runs each rare state was reached.
    pub reached: BTreeMap<Rare, u64>,
    pub failures: BTreeMap<u64, String>,
}

impl Summary {
    pub fn never_reached(&self) -> Vec<Rare> {
        Rare::ALL.iter().copied().filter(|rare| !self.reached.contains_key(rare)).collect()
    }
}

pub fn run_many(seeds: Range<u64>, threads: usize) -> Summary {
    let (next, summary) = (AtomicU64::new(seeds.start), parking_lot::Mutex::new(Summary::default()));
    let work = || {
        for seed in std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed))
            .take_while(|seed| *seed < seeds.end)
        {
            let outcome = attempt(|| run(seed, false));
            let summary = &mut *summary.lock();
            match outcome {
                Ok(reached) => {
                    reached.into_iter().for_each(|rare| *summary.reached.entry(rare).or_default() += 1)
                }
                Err(failure) => drop(summary.failures.insert(seed, failure)),
            }
        }
    };
    std::thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(work))));
    summary.into_inner()
}

pub(crate) fn pick<T: Copy>(rng: &mut Rng, options: &[T]) -> T {
    options[rng.usize(..options.len())]
}

impl Run {
    fn new(seed: u64, story: bool) -> Self {
        let rng = &mut Rng::with_seed(!seed);
        let mut tuning = Tuning::default();
        (tuning.disk_latency, tuning.clock_skew) =
            (pick(rng, &[500, 5000, 40_000]), pick(rng, &[0, TIMEOUT]));
        tuning.turn_delay = pick(rng, &[0, 0, 5000]);
        tuning.apps_speculate = rng.u8(..4) == 0;
        tuning.most_readers = pick(rng, &[0, 1, 2]);
        tuning.member.log_limit_bytes = pick(rng, &[4000, 1 << 30]);
        tuning.member.commands_worth_a_snapshot = pick(rng, &[4, 1 << 30]);
        let limits = &mut tuning.replica;
        limits.message_bytes = pick(rng, &[1, 400, 4000]);
        limits.link_window_bytes = pick(rng, &[400, 4000]);
        limits.recent_bytes = pick(rng, &[0, 1000, 20_000]);
        limits.segment_bytes = pick(rng, &[500, 3000]);
        limits.unchosen_bytes = pick(rng, &[1000, 10_000]);
        limits.speculative_bytes = pick(rng, &[1500, 20_000]);
        limits.unsynced_bytes = pick(rng, &[1500, 20_000]);
        limits.transfer_bytes_per_second = pick(rng, &[10_000, 1_000_000]);

        let mut cluster = Cluster::new(seed, tuning);
        cluster.story = story;
        cluster.network = Network {
            loss: pick(rng, &[0.0, 0.02, 0.15]),
            duplication: pick(rng, &[0.0, 0.1]),
            straggling: pick(rng, &[0.0, 0.03]),
            jitter: pick(rng, &[0, 3000, 30_000]),
            bandwidth: pick(rng, &[None, None, Some(200_000), Some(20_000)]),
            ..Network::default()
        };
        cluster.old_releases = pick(rng, &[0, 0, 0, 3]);
        // A real older release would refuse an inherited tick, and the one that is played here cannot.
        if seed.is_multiple_of(ATTACHED_EVERY) && cluster.old_releases == 0 {
            cluster.tuning.most_apps = 2;
        }
        let is_amended = cluster.tuning.most_apps > 0 && seed.is_multiple_of(2);
        cluster.tuning.fewest_apps = usize::from(is_amended);
        let smallest_cohort = pick(rng, &[1, 3]);
        let operators = (rng.u8(..3) == 0).then(|| Operators::new(rng.usize(smallest_cohort..=5)));
        if operators.is_none() {
            let members = rng.usize(smallest_cohort.max(2)..=7);
            cluster.found(members, rng.usize(smallest_cohort..=members.min(5)));
        }

        Self {
            faults: Fault::ALL.iter().copied().filter(|_| rng.bool()).collect(),
            fault_rate: pick(rng, &[0.02, 0.06, 0.15]),
            heal_rate: pick(rng, &[0.02, 0.05, 0.2]),
            change_rate: pick(rng, &[0.0, 0.03, 0.1, 0.3]),
            load: pick(rng, &[0.05, 0.3, 0.7]),
            client: SessionClient::default(),
            // A backup has blanks in place of skipped commands, which the checker could not match to their points.
            rescue_rate: if is_amended { 0.0 } else { pick(rng, &[0.0, 0.02, 0.08]) },
            is_amended,
            newest_app_version: 1,
            rescuer: Rescuer::default(),
            cluster,
            operators,
            smallest_cohort,
        }
    }

    fn chance(&mut self, rate: f64) -> bool {
        self.cluster.rng.f64() < rate
    }

    fn existing(&self) -> Vec<usize> {
        (0..self.cluster.members.len())
            .filter(|&m| !matches!(self.cluster.members[m].life, Life::Deleted))
            .collect()
    }

    fn anyone(&mut self) -> Option<usize> {
        let existing = self.existing();
        self.cluster.rng.choice(existing)
    }

    /// Some member that leads some unsealed branch, with or without a majority.
    fn any_leader(&mut self) -> Option<(usize, BranchId)> {
        let leads = |m: usize| {
            let replica = self.cluster.members[m].process()?.replica();
            let views = replica.branches().into_iter().rev();
            let mut led =
                views.filter(|view| view.leader == Some(replica.member()) && view.log.seal().is_none());
            Some((m, led.next()?.log.spec.id))
        };
        let leaders: Vec<_> = self.existing().into_iter().filter_map(leads).collect();
        self.cluster.rng.choice(leaders)
    }

    fn work(&mut self) {
        if self.chance(self.load)
            && let Some(m) = self.anyone()
        {
            let bytes = pick(&mut self.cluster.rng, &[8, 8, 40, 700]);
            self.cluster.propose_sized(m, bytes);
        }
        if self.chance(self.load / 2.0)
            && let Some(m) = self.anyone()
        {
            self.cluster.read(m);
        }
        if self.chance(self.load / 3.0) {
            self.use_session();
        }
        if self.chance(0.1)
            && let Some(m) = self.anyone()
            && let Some(applied) =
                self.cluster.members[m].process().map(|process| process.app.committed.cursor.position)
        {
            // At multiples of 4, so that members often hold the same snapshot.
            self.cluster.snapshot(m, Position(applied.0 / 4 * 4));
        }
        if self.cluster.tuning.most_apps > 0 {
            self.use_attached_app();
        }
        if self.is_amended && self.chance(0.1) {
            self.amend();
        }
        if self.chance(self.change_rate) {
            self.change_members();
        }
        if self.chance(self.rescue_rate) {
            self.rescue();
        }
        if self.chance(0.3)
            && let Some(operators) = &mut self.operators
        {
            operators.pass(&mut self.cluster, true);
        }
    }

    fn rescue(&mut self) {
        let (everyone, anyone) = (self.existing(), self.anyone());
        let Self { cluster, operators: Some(operators), rescuer, .. } = self else { return };
        let Some(m) = anyone.filter(|_| operators.epoch() != 0 && everyone.len() < 12) else { return };
        match cluster.rng.u8(..8) {
            0..=2 if operators.phase == Phase::QuorumLost => drop(rescuer.recover(cluster, operators)),
            0..=3 => rescuer.back_up(cluster, m),
            4 | 5 => rescuer.restore(cluster, operators),
            6 => rescuer.interrupt(cluster),
            _ if rescuer.has_backup() => {
                rescuer.needed = true;
                for m in everyone {
                    if cluster.rng.u8(..3) > 0 {
                        tell!(cluster, m, "FAULT: its volume is destroyed");
                        cluster.cut_power(m);
                        cluster.members[m].disk = SimDisk::default();
                    }
                }
            }
            _ => {}
        }
    }

    fn use_session(&mut self) {
        if let Some(m) = self.anyone() {
            self.client.step(&mut self.cluster, m);
        }
    }

    fn use_attached_app(&mut self) {
        let Some(m) = self.anyone() else { return };
        let is_busy = self.chance(self.load);
        let cluster = &mut self.cluster;
        let Some(a) = cluster.rng.choice(0..cluster.members[m].apps.len()) else { return };
        let is_impatient = cluster.rng.u8(..4) == 0;
        match cluster.rng.u8(..20) {
            0..=7 if is_busy => _ = cluster.with_app(m, a, |app, checker| app.submit(is_impatient, checker)),
            8..=10 if is_busy => cluster.with_app(m, a, |app, checker| app.read(checker)),
            11..=13 => cluster.with_app(m, a, |app, _| app.claim()),
            14 => cluster.with_app(m, a, AttachedApp::release),
            15 => cluster.attach(m, a),
            roll @ 16..=19 => cluster.with_app(m, a, |app, _| app.is_frozen = roll == 16),
            _ => {}
        }
    }

    fn amend(&mut self) {
        let Some(m) = self.anyone() else { return };
        let cluster = &mut self.cluster;
        let end = cluster.checker.committed().min(LAST_SKIPPABLE);
        match cluster.rng.u8(..10) {
            0 | 1 => {
                let position = end.back(cluster.rng.u64(..8));
                cluster.skip(m, position);
            }
            2 => _ = cluster.repair_from(m),
            3 => cluster.deploy(m, 0, self.newest_app_version.saturating_sub(1).max(1)),
            4 => {
                self.newest_app_version += 1;
                self.existing().into_iter().for_each(|m| self.update_apps(m));
            }
            _ => self.update_apps(m),
        }
    }

    fn update_apps(&mut self, m: usize) {
        for a in 0..self.cluster.members[m].apps.len() {
            if self.cluster.members[m].apps[a].kind.version < self.newest_app_version {
                self.cluster.deploy(m, a, self.newest_app_version);
            }
        }
    }

    fn change_members(&mut self) {
        let rng = &mut self.cluster.rng;
        if let Some(operators) = &mut self.operators {
            match rng.u8(..20) {
                0 | 1 => operators.spec.replicas = rng.usize(self.smallest_cohort..=6),
                2 => operators.spec.leader = rng.choice(0..self.cluster.members.len()).map(name),
                roll @ (3 | 4) if self.cluster.members.len() < 12 => {
                    operators.replace(&mut self.cluster, roll == 3)
                }
                _ => {}
            }
            return;
        }
        let Some((via, branch)) = self.any_leader() else { return };
        let mut voters = self.existing();
        self.cluster.rng.shuffle(&mut voters);
        if voters.len() >= self.smallest_cohort {
            voters.truncate(self.cluster.rng.usize(self.smallest_cohort..=5));
            let all_upgraded = self.cluster.members.iter().all(|member| !member.old_release);
            let level = (all_upgraded && self.cluster.rng.bool()).then_some(LATEST_LEVEL);
            let _refusal =
                self.cluster.request(via, Recon { branch, level, ..self.cluster.recon(via, &voters) });
        }
    }

    fn disturb(&mut self) {
        if self.chance(self.heal_rate) {
            self.heal_network();
        }
        for m in self.existing() {
            if self.chance(self.heal_rate) {
                self.heal(m);
            }
        }
        if self.chance(self.fault_rate)
            && let (Some(m), Some(fault)) = (self.anyone(), self.cluster.rng.choice(&self.faults).copied())
        {
            self.inflict(m, fault);
        }
    }

    fn inflict(&mut self, m: usize, fault: Fault) {
        let (everyone, leader) = (self.existing(), self.any_leader().map_or(m, |(leader, _)| leader));
        let cluster = &mut self.cluster;
        let m = if matches!(fault, Fault::IsolateLeader) || cluster.rng.u8(..3) == 0 { leader } else { m };
        let until = cluster.now + cluster.rng.u64(..6 * TIMEOUT);
        tell!(cluster, m, "FAULT {fault:?}");
        match fault {
            Fault::Kill => cluster.kill(m),
            Fault::PowerCut => cluster.cut_power(m),
            Fault::PowerCutEverywhere => everyone.into_iter().for_each(|m| cluster.cut_power(m)),
            Fault::DieInsideAWrite => cluster.members[m].disk.fail_after(Some(cluster.rng.u64(..12))),
            Fault::Freeze => cluster.members[m].frozen_until = until,
            Fault::HungDisk => cluster.members[m].disk_hung_until = until,
            Fault::FullDisk => cluster.members[m].disk.set_full(true),
            Fault::Stopping => {
                cluster.act(m, |process| process.member.set_stopping(true));
            }
            Fault::Partition => {
                let (one, other): (Vec<_>, Vec<_>) = everyone.iter().partition(|_| cluster.rng.bool());
                cluster.network.separate(&one, &other);
            }
            // From its voters alone, so that it can still hand the group to idle members.
            Fault::IsolateLeader => {
                let voters = cluster.members[m]
                    .process()
                    .map(|process| process.replica().newest_branch().voters.clone());
                let voters: Vec<_> =
                    voters.into_iter().flatten().filter_map(|id| cluster.index_of(id)).collect();
                cluster.network.separate(&[m], &voters);
            }
            Fault::OneWayCuts => {
                let pairs = everyone.iter().flat_map(|&from| everyone.iter().map(move |&to| (from, to)));
                cluster.network.cuts.extend(pairs.filter(|_| cluster.rng.u8(..4) == 0));
            }
            Fault::LoseVolume => self.lose_volume(m),
            // A recovery needs a history that can be read without a quorum's help.
            Fault::FlipBits if self.operators.is_some() && self.rescue_rate > 0.0 => {}
            Fault::FlipBits => everyone.into_iter().for_each(|m| cluster.damage_at_random(m)),
            Fault::StepClock | Fault::StepEveryClock => {
                let error = pick(&mut cluster.rng, &[-8 * HOUR, -MINUTE, MINUTE, 8 * HOUR]);
                cluster
                    .step_clocks(&if matches!(fault, Fault::StepClock) { vec![m] } else { everyone }, error);
            }
        }
    }

    /// Once in a run: a volume is wiped, or a bit of it flips.
    fn lose_volume(&mut self, m: usize) {
        let cluster = &mut self.cluster;
        let small = cluster.checker.specs.values().any(|spec| spec.voters.len() < 3);
        if self.smallest_cohort < 3
            || small
            || cluster.checker.committed() == Position::ZERO
            || cluster.checker.reached.contains(&Rare::VolumeLost)
        {
            return;
        }
        cluster.checker.note(Rare::VolumeLost);
        if self.operators.is_none() {
            return cluster.delete(m);
        }
        cluster.cut_power(m);
        let mut files = cluster.members[m].disk.files();
        if cluster.rng.bool() {
            files.clear();
        } else if let Some(file) = cluster.rng.choice(files.values_mut()) {
            let used: Vec<_> = file.iter_mut().filter(|byte| **byte > 1).collect();
            cluster.rng.choice(used).into_iter().for_each(|byte| *byte ^= 1);
        }
        (cluster.members[m].disk, cluster.members[m].harmed) = (SimDisk::with_files(files), true);
    }

    fn heal_network(&mut self) {
        if !std::mem::take(&mut self.cluster.network.cuts).is_empty() && self.cluster.story {
            println!("{:>9.3} ms  the network heals", self.cluster.now as f64 / 1000.0);
        }
    }

    fn heal(&mut self, m: usize) {
        self.cluster.members[m].disk.set_full(false);
        // A clock stays wrong for longer than other faults last, so that members also start with it.
        if self.cluster.members[m].clock_error != 0 && self.chance(0.3) {
            self.cluster.step_clocks(&[m], 0);
        }
        self.cluster.act(m, |process| process.member.set_stopping(false));
        self.cluster.attach_the_rest(m);
        if self.operators.as_ref().is_none_or(|operators| operators.wants_running(m)) {
            // A member that is down may come back upgraded.
            let member = &mut self.cluster.members[m];
            member.old_release &= !matches!(member.life, Life::Down) || self.cluster.rng.bool();
            self.cluster.start(m);
        }
    }

    fn calm(&mut self) -> Result<(), BeyondRepair> {
        self.heal_network();
        self.cluster.network = Network::default();
        for member in &mut self.cluster.members {
            (member.frozen_until, member.disk_hung_until, member.clock_error) = (0, 0, 0);
            member.disk.fail_after(None);
        }
        // A member of the old release is shut out once the level has risen. So all are upgraded, also those
        // that have yet to be added.
        self.cluster.old_releases = 0;
        for m in self.existing() {
            if std::mem::take(&mut self.cluster.members[m].old_release) {
                self.cluster.kill(m);
            }
        }
        for m in self.existing() {
            for a in 0..self.cluster.members[m].apps.len() {
                self.cluster.with_app(m, a, |app, checker| {
                    app.is_frozen = false;
                    app.release(checker);
                });
            }
        }
        self.settle()?;
        for m in self.existing() {
            self.cluster.propose_sized(m, 8);
            self.cluster.read(m);
        }
        self.settle()?;
        if self.cluster.clock_watch.has_seen_steps() {
            self.check_that_time_passes()?;
        }
        while !self.cluster.check_volumes() {
            self.settle()?;
        }
        let last = self.cluster.members.iter().find_map(|member| member.process());
        let last = last.expect("progress: no member is left").replica().state().trunk_state.branch.clone();
        self.cluster.checker.note_invalid_branches(&last);
        Ok(())
    }

    /// Whatever the clocks have done, and even if the log is ahead, timestamps must not stand still.
    fn check_that_time_passes(&mut self) -> Result<(), BeyondRepair> {
        let (epoch, span) = (self.cluster.checker.epoch, 2 * TIMEOUT);
        let mut timestamp_after = |wait| {
            self.cluster.run_for(wait);
            self.existing().into_iter().for_each(|m| _ = self.cluster.propose_sized(m, 8));
            self.settle()?;
            Ok(self.cluster.last_timestamp())
        };
        let (first, second) = (timestamp_after(0)?, timestamp_after(span)?);
        let has_passed = second >= first + span / 2 || self.cluster.checker.epoch != epoch;
        assert!(has_passed, "steady time: timestamps went from {first} to {second} in {span} microseconds");
        Ok(())
    }

    fn settle(&mut self) -> Result<(), BeyondRepair> {
        let deadline = self.cluster.now + PATIENCE;
        loop {
            for m in self.existing() {
                self.heal(m);
                self.update_apps(m);
            }
            self.cluster.run_for(TIMEOUT / 4);
            if let Some(operators) = &mut self.operators {
                operators.pass(&mut self.cluster, false);
                self.rescuer.watch(&mut self.cluster, operators);
            }
            if self.chance(0.05) {
                self.cluster.let_apps_repair();
                self.cluster.repair_if_no_state_is_left();
            }
            let at_rest = self.existing().into_iter().all(|m| self.cluster.unrest(m).is_none());
            if at_rest && self.operators.as_ref().is_none_or(Operators::is_idle) {
                return Ok(());
            }
            if self.cluster.now >= deadline && self.cluster.is_beyond_repair() {
                return Err(BeyondRepair);
            }
            let planner = self.operators.as_ref().map(|operators| (operators.phase, &operators.message));
            assert!(
                self.cluster.now < deadline,
                "progress: the group never settled; planner {planner:?}{}",
                self.cluster.describe()
            );
        }
    }
}
