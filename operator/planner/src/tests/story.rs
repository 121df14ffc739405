//! Runs one operator with a fresh view against the world, and checks the budget on every pass.

use std::time::Duration;

use super::world::{TICK, World};
use crate::*;

pub struct Story {
    pub world: World,
    pub planner: Planner,
    pub policy: Box<dyn Policy>,
    pub report: Report,
    /// Since the last `forget`: the fewest voters that could fail, and the most members not ready.
    pub least_margin: isize,
    pub most_unready: usize,
}

impl Story {
    pub fn new(world: World, policy: impl Policy + 'static) -> Self {
        let planner = Planner::default();
        let policy = Box::new(policy);
        let report = Report::default();
        Self { world, planner, policy, report, least_margin: isize::MAX, most_unready: 0 }
    }

    /// A group that is ready, with nothing in its history.
    pub fn ready(replicas: usize, prepare: impl FnOnce(&mut World)) -> Self {
        let mut world = World::new(replicas);
        prepare(&mut world);
        let mut story = Self::new(world, SpreadOverZones);
        story.settle();
        story.forget();
        story
    }

    pub fn forget(&mut self) {
        self.world.history.clear();
        self.least_margin = isize::MAX;
        self.most_unready = 0;
    }

    pub fn pass(&mut self) {
        let view = self.world.view();
        let plan = self.planner.plan(&self.world.spec, &*self.policy, &view);
        plan.steps.iter().for_each(|step| self.world.apply(&view, &step.action));
        if let Some(budget) = plan.budget.filter(|_| self.world.spec.replicas > 0) {
            for branch in self.world.live() {
                assert!(
                    self.world.ordinals(&branch.voters).iter().all(|voter| budget.members.contains(voter))
                );
                let evictions = (budget.members.len() - budget.min_available) as isize;
                assert!(
                    evictions <= self.world.margin(&branch.voters).max(0) || self.stopped_now(&plan.steps)
                );
            }
        }
        let margins = self.world.live().iter().map(|branch| self.world.margin(&branch.voters));
        self.least_margin = margins.fold(self.least_margin, isize::min);
        self.most_unready = self.most_unready.max(plan.report.members.iter().filter(|m| !m.ready).count());
        self.report = plan.report;
        self.world.tick(|| true);
    }

    /// A member that is being stopped counts against the budget by itself.
    fn stopped_now(&self, steps: &[Step]) -> bool {
        steps.iter().any(|step| matches!(step.action, Action::Stop(_) | Action::Restart(_)))
    }

    pub fn run(&mut self, seconds: u64) {
        (0..Duration::from_secs(seconds).div_duration_f64(TICK) as u64).for_each(|_| self.pass());
    }

    #[track_caller]
    pub fn settle(&mut self) {
        for _ in 0..400 {
            self.pass();
            if self.report.headline().phase == Phase::Ready {
                return;
            }
        }
        panic!("not ready: {:#?}\n{:?}", self.report, self.world.history);
    }

    pub fn members(&self) -> Vec<Ordinal> {
        self.world.pods.keys().copied().collect()
    }

    pub fn voters(&self) -> Vec<Ordinal> {
        self.world.ordinals(&self.world.chain.last().unwrap().voters)
    }

    pub fn recons(&self) -> usize {
        self.world.history.iter().filter(|action| matches!(action, Action::Reconfigure(..))).count()
    }

    pub fn stops(&self) -> Vec<Ordinal> {
        let stop = |action: &Action| match action {
            Action::Stop(ordinal) | Action::Restart(ordinal) => Some(*ordinal),
            _ => None,
        };
        self.world.history.iter().filter_map(stop).collect()
    }

    pub fn problem_kinds(&self) -> Vec<ProblemKind> {
        self.report.findings.problems.iter().map(|problem| problem.kind).collect()
    }

    pub fn tolerance(&self) -> usize {
        self.report.failures_tolerated
    }

    pub fn replace_now(&mut self, ordinals: &[Ordinal]) {
        self.world.spec.replace_now = ordinals.iter().map(|ordinal| format!("m{ordinal}")).collect();
    }

    pub fn replace(&mut self, ordinals: &[Ordinal]) {
        self.world.spec.replace = ordinals.iter().map(|ordinal| format!("m{ordinal}")).collect();
    }
}

pub fn with_spares(world: &mut World) {
    world.spec.max_voters = 3;
}
