//! A run from a seed in which nothing fails by chance: the planner changes the members of a busy group
//! whose state is slow to transfer. It checks what random faults would hide, namely that commits never
//! stop, that every change ends under load, and that the group survives what its status says it would.

use fastrand::Rng;
use frappe_core::{Message, Micros, Position};
use frappe_planner::Phase;

use crate::{Cluster, Rare, Reached, TIMEOUT, Tuning, member::name, operators::Operators, random::pick};

const STEP: Micros = TIMEOUT / 20;
const COMMAND_BYTES: usize = 300;
/// The longest that commits may pause while nothing has failed. It is a few round trips.
const LONGEST_PAUSE: Micros = TIMEOUT;
/// How long one change may take.
const PATIENCE: Micros = 400 * TIMEOUT;

crate::listed! {
    #[derive(Clone, Copy, Debug, PartialEq)]
    enum Change {
        Replace,
        ReplaceNow,
        ReplaceAndRevert,
        Scale,
        PauseVoter,
    }
}

struct Run {
    cluster: Cluster,
    operators: Operators,
    steps: u64,
    /// How many commands were committed when that number last grew, and when that was.
    committed: Position,
    committed_at: Micros,
}

/// Panics if a check fails. With `story`, prints what happens.
pub fn run(seed: u64, story: bool) -> Reached {
    let mut run = Run::new(seed, story);
    run.until_ready(false);
    for _ in 0..2 {
        // Every member saves and clips meanwhile, so that a newcomer needs a snapshot.
        (0..100).for_each(|_| run.step());
        run.change();
    }
    run.cluster.settle();
    run.cluster.checker.reached
}

impl Run {
    fn new(seed: u64, story: bool) -> Self {
        let rng = &mut Rng::with_seed(!seed);
        let mut tuning = Tuning::for_long_links();
        tuning.turn_delay = pick(rng, &[0, 3000]);
        tuning.replica.transfer_bytes_per_second = pick(rng, &[1500, 4000]);
        let mut cluster = Cluster::new(seed, tuning);
        cluster.story = story;
        cluster.network.distance = pick(rng, &[0, 4000, 24_000]);
        cluster.network.bandwidth = pick(rng, &[None, Some(100_000)]);
        let mut operators = Operators::new(pick(rng, &[1, 3, 3, 3, 5]));
        operators.spec.replace_after *= 100;
        Self { cluster, operators, steps: 0, committed: Position::ZERO, committed_at: 0 }
    }

    fn running(&self) -> Vec<usize> {
        (0..self.cluster.members.len()).filter(|&m| self.cluster.members[m].process().is_some()).collect()
    }

    fn voters(&self) -> Vec<usize> {
        let newest = self.cluster.checker.specs.values().max_by_key(|spec| spec.generation);
        newest.iter().flat_map(|spec| &spec.voters).filter_map(|&id| self.cluster.index_of(id)).collect()
    }

    /// Writes through a ready member, as a Service would, and lets time pass.
    fn write(&mut self) {
        self.steps += 1;
        let (running, cluster) = (self.running(), &mut self.cluster);
        let serves =
            |&m: &usize| cluster.members[m].frozen_until <= cluster.now && cluster.replica(m).is_ready();
        let ready: Vec<_> = running.iter().copied().filter(serves).collect();
        if let Some(m) = cluster.rng.choice(ready) {
            cluster.propose_sized(m, COMMAND_BYTES);
        }
        for m in running.into_iter().filter(|&m| (self.steps + 7 * m as u64).is_multiple_of(60)) {
            cluster.snapshot(m, cluster.position(m).back(4));
        }
        cluster.run_for(STEP);
    }

    fn step(&mut self) {
        self.write();
        if self.steps.is_multiple_of(4) {
            self.operators.pass(&mut self.cluster, false);
        }
        let (now, committed) = (self.cluster.now, self.cluster.checker.committed());
        if committed > self.committed || committed == Position::ZERO {
            self.committed = committed;
            self.committed_at = now;
        }
        assert!(
            now <= self.committed_at + LONGEST_PAUSE,
            "no pause: commits have stopped{}",
            self.cluster.describe()
        );
    }

    /// With `planned`, no member may get a vote before it has the state.
    fn until_ready(&mut self, planned: bool) {
        let deadline = self.cluster.now + PATIENCE;
        self.operators.pass(&mut self.cluster, false);
        while self.operators.phase != Phase::Ready {
            self.step();
            let lacks_state = |m: usize| !self.cluster.replica(m).holds_state();
            assert!(
                !planned || !self.voters().into_iter().any(lacks_state),
                "planned changes: a member got a vote before it had the state"
            );
            assert!(
                self.cluster.now < deadline,
                "catch-up converges: a change never ended under load; {}{}",
                self.operators.message,
                self.cluster.describe()
            );
        }
    }

    fn change(&mut self) {
        let (change, mut chosen) = (pick(&mut self.cluster.rng, Change::ALL), self.running());
        self.cluster.rng.shuffle(&mut chosen);
        chosen.truncate(pick(&mut self.cluster.rng, &[1, usize::MAX]));
        let (names, before) = (chosen.into_iter().map(name), self.running());
        if self.cluster.story {
            println!("CHANGE {change:?} {:?}", names.clone().collect::<Vec<_>>());
        }
        let spec = &mut self.operators.spec;
        match change {
            Change::Replace | Change::ReplaceAndRevert => spec.replace.extend(names),
            Change::ReplaceNow => spec.replace_now.extend(names),
            Change::Scale => {
                spec.replicas = if spec.replicas == 3 { pick(&mut self.cluster.rng, &[1, 5]) } else { 3 }
            }
            Change::PauseVoter => self.pause_voter(),
        }
        let mut planned = !matches!(change, Change::ReplaceNow | Change::PauseVoter);
        if change == Change::ReplaceAndRevert {
            (0..TIMEOUT / STEP).for_each(|_| self.step());
            self.operators.spec.replace.clear();
            self.until_ready(planned);
            return assert_eq!(self.running(), before, "planned changes: reverting one did not undo it");
        }
        if change == Change::PauseVoter || self.cluster.rng.bool() {
            (0..self.cluster.rng.u64(1..8) * TIMEOUT / STEP).for_each(|_| self.step());
            self.lose_what_is_tolerated();
            planned = false;
        }
        self.until_ready(planned);
    }

    /// Freezes a follower for so long that the others clip what it lacks.
    fn pause_voter(&mut self) {
        let voters = self.voters();
        let follows = |&m: &usize| self.cluster.replica(m).leader() != Some(self.cluster.members[m].id);
        let Some(m) = voters.into_iter().find(follows) else { return };
        self.cluster.members[m].frozen_until = self.cluster.now + 8 * TIMEOUT;
        (0..8 * TIMEOUT / STEP).for_each(|_| self.step());
    }

    /// Kills as many members as the status allows. The rest must commit more than their memory holds,
    /// with no help from the planner and no further piece of any snapshot.
    fn lose_what_is_tolerated(&mut self) {
        self.operators.pass(&mut self.cluster, false);
        let mut victims = if self.cluster.rng.u8(..4) == 0 { self.running() } else { self.voters() };
        victims.retain(|&m| self.cluster.members[m].process().is_some());
        self.cluster.rng.shuffle(&mut victims);
        victims.truncate(self.operators.failures_tolerated);
        if victims.is_empty() {
            return;
        }
        self.cluster.checker.note(Rare::ToleranceTried);
        self.cluster.network.filter = Some(Box::new(|_, _, message| !matches!(message, Message::Chunk(_))));
        victims.iter().for_each(|&m| self.cluster.kill(m));
        let wanted = 2 * self.cluster.tuning.replica.speculative_bytes / COMMAND_BYTES;
        let (goal, deadline) =
            (self.cluster.checker.committed() + wanted as u64, self.cluster.now + 20 * TIMEOUT);
        while self.cluster.checker.committed() < goal {
            assert!(
                self.cluster.now < deadline,
                "true tolerance: commits stopped after {} members died{}",
                victims.len(),
                self.cluster.describe()
            );
            self.write();
        }
        self.cluster.network.filter = None;
        victims.into_iter().for_each(|m| self.cluster.start(m));
        self.committed_at = self.cluster.now;
    }
}
