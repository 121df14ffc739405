//! Two operators that run the shipped planner at once, on views that go stale before they act.
//! This file is their host: it checks each action's precondition, as Kubernetes does.

use std::{collections::BTreeMap, time::Duration};

use frappe_core::{FIRST_LEVEL, LATEST_LEVEL, MemberId, Micros};
use frappe_member::Lifecycle;
use frappe_planner::{
    self as planner, Action, Bootstrap, BootstrapRecord, Observation, Phase, Planner, Spec, SpreadOverZones,
    View,
};

use crate::{
    Cluster, TIMEOUT,
    checker::Rare,
    cluster::tell,
    member::{EPOCH, name},
    plan_checks,
};

#[derive(Default)]
struct Claim {
    id: Option<MemberId>,
    retiring: bool,
    /// Its pod exists, so the member is started again whenever it dies.
    started: bool,
}

pub struct Operators {
    pub spec: Spec,
    planners: [Planner; 2],
    /// By serial, which is also the member's index.
    claims: BTreeMap<usize, Claim>,
    record: Option<BootstrapRecord>,
    /// Each with the bootstrap that its planner saw, and whether that history was in use.
    delayed: Vec<(Micros, Action, (Option<Bootstrap>, bool))>,
    pub phase: Phase,
    pub message: String,
    pub failures_tolerated: usize,
}

impl Operators {
    pub fn new(replicas: usize) -> Self {
        let (move_vote_after, replace_after) =
            (Duration::from_micros(TIMEOUT), Duration::from_micros(6 * TIMEOUT));
        Self {
            spec: Spec { move_vote_after, replace_after, ..Spec::new(replicas) },
            planners: Default::default(),
            claims: BTreeMap::new(),
            record: None,
            delayed: Vec::new(),
            phase: Phase::default(),
            message: String::new(),
            failures_tolerated: 0,
        }
    }

    pub fn wants_running(&self, m: usize) -> bool {
        self.claims.get(&m).is_some_and(|claim| claim.started)
    }

    /// 0 before the bootstrap.
    pub fn epoch(&self) -> u64 {
        self.record.as_ref().map_or(0, |record| record.bootstrap.epoch)
    }

    /// Those that a history may be staged on.
    pub fn sound_members(&self, cluster: &mut Cluster) -> Vec<usize> {
        let left_behind = self.record.as_ref().map_or(&[][..], |record| &record.left_behind);
        let mut sound = |m: usize, claim: &Claim| {
            let member = &mut cluster.members[m];
            member.volume().is_some()
                && member.frozen_until <= cluster.now
                && claim.id.is_none_or(|id| id == member.id)
                && !left_behind.contains(&member.id)
        };
        let mut members: Vec<_> = self.claims.iter().filter(|(m, claim)| sound(**m, claim)).collect();
        if members.iter().any(|(_, claim)| !claim.retiring) {
            members.retain(|(_, claim)| !claim.retiring);
        }
        members.into_iter().map(|(&m, _)| m).collect()
    }

    pub fn is_idle(&self) -> bool {
        self.phase == Phase::Ready && self.delayed.is_empty()
    }

    /// One planner looks and plans. With `faults` it misses members, and its steps come late or never.
    pub fn pass(&mut self, cluster: &mut Cluster, faults: bool) {
        let view = self.view(cluster, faults);
        let which = if faults { cluster.rng.usize(..2) } else { 0 };
        let plan = self.planners[which].plan(&self.spec, &SpreadOverZones, &view);
        plan_checks::check(cluster, &view, &plan);
        let mut findings = plan.report.findings.clone();
        // The real command withdraws an epoch that is refused. The rescuer leaves it, to tempt the planner.
        findings.problems.retain(|problem| problem.kind != frappe_planner::ProblemKind::EpochRefused);
        let headline = findings.headline(None);
        self.phase = headline.phase;
        self.message = headline.message;
        self.failures_tolerated = plan.report.failures_tolerated;
        for step in plan.steps {
            let delay = match cluster.rng.u8(..10) {
                0 if faults => continue,
                1 | 2 if faults => cluster.rng.u64(..6 * TIMEOUT),
                _ => 0,
            };
            self.delayed.push((
                cluster.now + delay,
                step.action,
                (view.bootstrap().cloned(), view.history_in_use()),
            ));
        }
        let now = cluster.now;
        let due: Vec<_> = self.delayed.extract_if(.., |(at, ..)| *at <= now).collect();
        due.into_iter().for_each(|(_, action, seen)| self.apply(cluster, action, seen));
    }

    fn view(&self, cluster: &mut Cluster, faults: bool) -> View {
        let mut view = View {
            now: Duration::from_micros(cluster.now),
            record: self.record.clone(),
            fresh_epoch: EPOCH,
            next_ordinal: cluster.members.len() as u64,
            ..View::default()
        };
        for (&m, claim) in &self.claims {
            let heard = observe(cluster, m).filter(|_| !faults || cluster.rng.u8(..20) > 0);
            view.members.push(planner::Member {
                ordinal: m as u64,
                name: name(m),
                id: claim.id,
                retiring: claim.retiring,
                process: if claim.started { planner::Process::Running } else { planner::Process::Absent },
                app_ready: heard.as_ref().is_some_and(|heard| heard.ready),
                ..planner::Member::default()
            });
            view.observations.extend(heard.map(|heard| (m as u64, heard)));
        }
        view
    }

    fn apply(
        &mut self,
        cluster: &mut Cluster,
        action: Action,
        (bootstrap, in_use): (Option<Bootstrap>, bool),
    ) {
        match action {
            Action::Create(serial) => {
                while cluster.members.len() <= serial as usize {
                    let m = cluster.add();
                    self.claims.extend((m == serial as usize).then(|| (m, Claim::default())));
                }
            }
            Action::Start(serial) | Action::Stop(serial) | Action::Restart(serial) => {
                let (m, started) = (serial as usize, matches!(action, Action::Start(_)));
                if let Some(claim) = self.claims.get_mut(&m) {
                    claim.started = started;
                    if started { cluster.start(m) } else { cluster.kill(m) }
                }
            }
            Action::RecordId(serial, id) => {
                self.claims.entry(serial as usize).and_modify(|claim| claim.id = claim.id.or(Some(id)));
            }
            Action::RecordBootstrap { record, replaces: replaces @ 1.., .. } => {
                if self.epoch() == replaces {
                    let forced = cluster
                        .members
                        .iter()
                        .any(|member| member.offer.as_ref().is_some_and(|offer| offer.only_without_quorum));
                    cluster.checker.note(if forced { Rare::Recovered } else { Rare::Restored });
                    if !record.left_behind.is_empty() {
                        cluster.checker.note(Rare::LeftBehind);
                    }
                    cluster.enter_epoch(record.bootstrap.epoch);
                    self.record = Some(record);
                }
            }
            Action::RecordBootstrap { record, claims, .. } => {
                if self.record.is_none() && self.claims.keys().all(|&m| claims.contains(&(m as u64))) {
                    self.record = Some(record);
                }
            }
            Action::Introduce(serial, id) => {
                if let Some(bootstrap) = bootstrap.filter(|_| cluster.members[serial as usize].id == id) {
                    cluster.introduce_if(serial as usize, &bootstrap, in_use);
                }
            }
            Action::Reconfigure(via, recon) => {
                let _refusal = cluster.request(via as usize, recon);
            }
            Action::MarkRetiring(serial) => {
                self.claims.entry(serial as usize).and_modify(|claim| claim.retiring = true);
            }
            Action::Delete(serial, id) => {
                let m = serial as usize;
                if self.claims.get(&m).is_some_and(|claim| claim.id == id) {
                    self.claims.remove(&m);
                    cluster.checker.note(Rare::MemberDeleted);
                    cluster.delete(m);
                }
            }
        }
    }

    pub fn replace(&mut self, cluster: &mut Cluster, all: bool) {
        let list = if cluster.rng.bool() { &mut self.spec.replace } else { &mut self.spec.replace_now };
        for &m in self.claims.keys() {
            if all || cluster.rng.u8(..3) == 0 {
                tell!(cluster, m, "is to be replaced");
                list.push(name(m));
            }
        }
    }
}

/// What the admin call `Observe` says.
fn observe(cluster: &mut Cluster, m: usize) -> Option<Observation> {
    let member = Some(&mut cluster.members[m]).filter(|member| member.frozen_until <= cluster.now)?;
    let staged_epoch = member.volume().and_then(|volume| Some(volume.staged()?.epoch)).unwrap_or(0);
    let offer = member.offer.clone().filter(|offer| offer.bootstrap.epoch == staged_epoch);
    let blank = Observation {
        id: member.id,
        incarnation: member.incarnation,
        staged_epoch,
        prepared_restore: offer,
        supported_level: if member.old_release { FIRST_LEVEL } else { LATEST_LEVEL },
        ..Observation::default()
    };
    let active = match member.state()? {
        Lifecycle::Blank => return Some(blank),
        Lifecycle::Fenced { .. } => return Some(Observation { state: planner::State::Fenced, ..blank }),
        Lifecycle::Damaged { .. } => return Some(Observation { state: planner::State::Damaged, ..blank }),
        Lifecycle::Active { running, .. } => &running.member,
    };
    let replica = active.replica();
    Some(Observation {
        state: planner::State::Active,
        bootstrap: Some(replica.state().bootstrap.clone()),
        branches: replica.branch_reports(),
        durable_slot: replica.durable_slot(),
        reaches: replica.peers().filter(|peer| peer.alive).map(|peer| peer.contact.id).collect(),
        unverified: !active.has_verified_history(),
        ready: active.is_ready(),
        retired: replica.state().retired,
        impaired: replica.is_disk_stalled(),
        source: replica.transfer().map(|transfer| transfer.source),
        committed: replica.state().trunk_state.cursor.position,
        applied: replica.state().trunk_state.cursor.position,
        speculating: cluster.tuning.apps_speculate,
        fetched_bytes: replica.fetched_bytes(),
        silences: (replica.peers().filter(|peer| !peer.alive))
            .map(|peer| (peer.contact.id, Duration::from_micros(peer.silent_for)))
            .collect(),
        ..blank
    })
}
