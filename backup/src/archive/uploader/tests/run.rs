//! One run: things happen to one or two groups and to their store, then the faults end, and then the groups idle.
//! After each step the status is read, as the operator would read it, and checked.

use std::{sync::Arc, time::Duration};

use fastrand::Rng;
use tokio::time::sleep;

use super::{
    group::{Clock, MEMBERS},
    host::{Event, Host, Tally},
    store::{Faults, Store},
};
use crate::{Policy, archive::TimelineId};

const STEP: Duration = Duration::from_millis(300);

pub struct Run {
    rng: Rng,
    store: Arc<Store>,
    policy: Policy,
    hosts: Vec<Host>,
    /// The chance that a member catches up and hears the others in one step.
    gossip: f32,
}

impl Run {
    /// A second group has the same first epoch, as one that was started from a copy of the volumes would.
    fn new(mut rng: Rng, groups: u64, keep: usize, keep_for: Duration, tells: bool) -> Self {
        let (clock, store) = (Clock::start(), Arc::new(Store::new(tells)));
        store.state.lock().rng = rng.fork();
        let (interval, snapshot_every) = (Duration::from_secs(1), Duration::from_secs(3));
        let policy = Policy { interval, snapshot_every, keep_for, keep, ..Policy::default() };
        let epoch = clock.now() / 1000;
        let host = |owner| {
            let id = TimelineId { epoch, heir_of: 0, owner };
            Host::new(rng.fork(), clock.clone(), store.clone(), id, policy, groups > 1)
        };
        let hosts = (1..=groups).map(host).collect();
        Self { rng, store, policy, hosts, gossip: 1.0 }
    }

    /// With `tells`, it prints what happens.
    pub fn random(seed: u64, tells: bool) -> Self {
        let mut rng = Rng::with_seed(seed);
        let (groups, keep, keep_for) = (1 + u64::from(rng.u8(..4) == 0), rng.usize(1..=3), rng.u64(2..=10));
        Self::new(rng, groups, keep, Duration::from_secs(keep_for), tells)
    }

    /// It has no faults, and nothing expires.
    pub fn calm() -> Self {
        Self::new(Rng::with_seed(0), 1, 1, Duration::from_secs(3600), false)
    }

    pub fn killing_at(step: u64) -> Self {
        let run = Self::new(Rng::with_seed(0), 1, 1, Duration::from_secs(2), false);
        run.store.state.lock().kill_at = Some(step);
        run
    }

    async fn step(&mut self) {
        self.hosts.iter_mut().for_each(|host| host.keep_up(self.gossip));
        sleep(STEP).await;
        if let Some(violation) = self.store.state.lock().violations.first() {
            panic!("{violation}");
        }
        self.hosts.iter_mut().for_each(Host::read_status);
    }

    async fn until(&mut self, what: &str, steps: u32, holds: impl Fn(&Host) -> bool) {
        for _ in 0..steps {
            self.step().await;
            if self.hosts.iter().all(&holds) {
                return;
            }
        }
        panic!("{what}: {:?}", self.hosts.iter().map(Host::report).collect::<Vec<_>>());
    }

    /// One event in each step, with no fault but the kill.
    pub async fn play(mut self, schedule: &[Event]) -> Tally {
        for &event in schedule {
            self.hosts[0].apply(event);
            self.step().await;
        }
        self.store.state.lock().kill_at = None;
        self.catch_up().await;
        self.tally()
    }

    pub async fn play_at_random(mut self) -> Tally {
        for _ in 0..7 {
            let page = Some(self.rng.usize(2..12));
            let rng = &mut self.rng;
            let mut one_of = |shares: &[f32]| shares[rng.usize(..shares.len())];
            let (failing, slow) = (one_of(&[0.0, 0.0, 0.05, 0.05, 0.3, 1.0]), one_of(&[0.0, 0.0, 0.02, 0.2]));
            let (disk_faults, gossip) = (one_of(&[0.0, 0.0, 0.1]), one_of(&[0.2, 0.7, 1.0]));
            self.set_faults(Faults { failing, slow, page }, disk_faults, gossip);
            let events_in_a_step = self.rng.usize(..=5);
            for _ in 0..10 {
                for host in &mut self.hosts {
                    for _ in 0..events_in_a_step {
                        let event = host.random_event();
                        host.apply(event);
                    }
                }
                self.step().await;
            }
        }
        self.catch_up().await;
        self.idle().await;
        self.tally()
    }

    fn set_faults(&mut self, faults: Faults, disk_faults: f32, gossip: f32) {
        self.store.state.lock().faults = faults;
        self.hosts.iter().for_each(|host| host.group.lock().disk_faults = disk_faults);
        self.gossip = gossip;
    }

    async fn catch_up(&mut self) {
        self.set_faults(Faults::default(), 0.0, 1.0);
        self.hosts.iter_mut().for_each(|host| host.apply(Event::AllWell));
        self.step().await;
        // An app whose state is void makes a new one.
        for host in &mut self.hosts {
            (0..MEMBERS).for_each(|member| host.apply(Event::Save(member)));
        }
        self.until("progress: the archive has not caught up", 300, Host::has_caught_up).await;
        self.until("gap: it need not be", 20, Host::has_no_needless_gap).await;
        self.hosts.iter_mut().for_each(Host::check_thoroughly);
    }

    async fn idle(&mut self) {
        let is_done =
            |host: &Host| host.has_snapshot_at_its_end() && host.has_caught_up() && host.store.is_quiet();
        self.until("progress: the last snapshot is missing", 300, is_done).await;
        // What was sent last may take seconds to be answered.
        for _ in 0..15 {
            self.step().await;
        }
        let writes = self.store.state.lock().writes;
        for _ in 0..(self.policy.snapshot_every.div_duration_f32(STEP) as u32 + 5) {
            self.step().await;
        }
        assert!(self.store.state.lock().writes == writes, "idle: more than {writes} objects were written");
        let has_no_more_than_it_must = |host: &Host| host.snapshots().len() <= host.policy.keep;
        self.until("progress: what has expired is not deleted", 300, has_no_more_than_it_must).await;
        self.hosts
            .iter_mut()
            .for_each(|host| host.checks.check_restores(&host.group.lock(), &host.status, true));
    }

    fn tally(self) -> Tally {
        let mut tally = Tally::new();
        for (&what, count) in self.hosts.iter().flat_map(|host| &host.checks.tally) {
            *tally.entry(what).or_default() += count;
        }
        let deletions = self.store.state.lock().deletions;
        tally.extend((deletions > 0).then_some(("a deletion", deletions)));
        tally.extend(self.store.kill.is_cancelled().then_some(("the chosen kill", 1)));
        tally
    }
}
