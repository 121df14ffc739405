//! A small model of a host and of the sidecars, which knows the truth and panics at any unsafe step.
//!
//! The log is only its chain of branches, with slots counted in generations.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use crate::BranchId;
use crate::*;

pub const TICK: Duration = Duration::from_millis(500);

#[derive(Clone, Debug, Default)]
pub struct Pod {
    pub member: Member,
    pub disk: Option<Disk>,
    pub incarnation: u64,
    pub template: u32,
    pub storage: u32,
    /// It runs, but nobody hears it.
    pub frozen: bool,
    /// Only the operator hears it.
    pub cut_off: bool,
    pub impaired: bool,
    pub disk_slow: bool,
    /// The leader says that it could not vote for the next entry.
    pub lagging: bool,
    /// The member that it is fetching the state from.
    pub source: Option<MemberId>,
    /// How many ticks its transfer needs, if not [`World::transfer_ticks`].
    pub transfer_ticks: Option<u64>,
    /// Its app is not ready, whatever its template.
    pub app_sick: bool,
    pub started: Duration,
    /// It has a node, but its volume has yet to follow it there.
    pub attaching: bool,
    /// What its sidecar says of its app.
    pub app: AppState,
    /// How far its app is. The group has committed one command for each tick.
    pub applied: Position,
    pub has_log_for_archive: bool,
    /// When it last took part in the protocol.
    pub up_at: Duration,
}

#[derive(Clone, Debug, Default)]
pub struct Disk {
    pub id: MemberId,
    pub bootstrap: Option<Bootstrap>,
    pub damaged: bool,
    /// The generation through which it holds the trunk.
    pub holds: usize,
    /// For how many ticks it has fetched the state.
    pub fetched: u64,
}

#[derive(Clone)]
pub struct World {
    pub spec: Spec,
    pub now: Duration,
    pub pods: BTreeMap<Ordinal, Pod>,
    pub record: Option<Bootstrap>,
    /// The trunk's branches, then the speculative ones.
    pub chain: Vec<Branch>,
    pub committed: usize,
    pub template: u32,
    pub storage: u32,
    /// Templates whose app never gets ready, and whose sidecar never starts.
    pub bad_app: Option<u32>,
    pub bad_sidecar: Option<u32>,
    /// How many members can be scheduled.
    pub room: usize,
    /// The host expects more room to come, so it names no problem for a member that has none.
    pub autoscales: bool,
    pub zones: Vec<&'static str>,
    /// If there are any, a new member goes to the least crowded, or with `packs` to the first.
    pub places: Vec<Place>,
    pub packs: bool,
    /// Nobody fetches history.
    pub transfers_stalled: bool,
    /// How many ticks it takes to fetch the state.
    pub transfer_ticks: u64,
    /// The template whose sidecar is of the first release.
    pub old_sidecar: Option<u32>,
    /// The apps speculate.
    pub speculating: bool,
    /// What the leader reports of its commits.
    pub stalled: bool,
    pub slowed_for: Option<MemberId>,
    /// Every step that took effect.
    pub history: Vec<Action>,
    counter: Ordinal,
    draws: u64,
    /// Ids that rule 11 has let go of, and ids that the planner has deleted.
    released: BTreeSet<MemberId>,
    deleted: BTreeSet<MemberId>,
}

impl Pod {
    fn answers(&self) -> bool {
        self.member.process == Process::Running && !self.frozen && self.member.node != Node::Down
    }

    /// Its id, if it takes part in the protocol now.
    pub fn up(&self) -> Option<MemberId> {
        let disk = self.disk.as_ref().filter(|disk| disk.bootstrap.is_some() && !disk.damaged)?;
        (self.answers() && !self.cut_off).then_some(disk.id)
    }
}

impl World {
    pub fn new(replicas: usize) -> Self {
        Self {
            spec: Spec::new(replicas),
            now: Duration::ZERO,
            pods: BTreeMap::new(),
            record: None,
            chain: Vec::new(),
            committed: 0,
            template: 0,
            storage: 0,
            bad_app: None,
            bad_sidecar: None,
            room: usize::MAX,
            autoscales: false,
            zones: Vec::new(),
            places: Vec::new(),
            packs: false,
            transfers_stalled: false,
            transfer_ticks: 1,
            old_sidecar: None,
            speculating: false,
            stalled: false,
            slowed_for: None,
            history: Vec::new(),
            counter: 0,
            draws: 0,
            released: BTreeSet::new(),
            deleted: BTreeSet::new(),
        }
    }

    pub fn pod(&mut self, ordinal: Ordinal) -> &mut Pod {
        self.pods.get_mut(&ordinal).unwrap()
    }

    pub fn up(&self) -> Vec<MemberId> {
        self.pods.values().filter_map(Pod::up).collect()
    }

    /// How many more of these voters may fail; negative if too many have.
    pub fn margin(&self, voters: &[MemberId]) -> isize {
        self.up().iter().filter(|id| voters.contains(id)).count() as isize - majority(voters.len()) as isize
    }

    pub fn live(&self) -> &[Branch] {
        &self.chain[self.committed..]
    }

    pub fn ordinals(&self, ids: &[MemberId]) -> Vec<Ordinal> {
        let named = self.pods.values().filter(|pod| pod.member.id.is_some_and(|id| ids.contains(&id)));
        named.map(|pod| pod.member.ordinal).collect()
    }

    /// Lets time pass. Each thing that could happen does so if `happens` says so.
    pub fn tick(&mut self, mut happens: impl FnMut() -> bool) {
        self.now += TICK;
        for ordinal in self.pods.keys().copied().collect::<Vec<_>>() {
            if happens() {
                self.run_host(ordinal);
            }
        }
        if self.chain.is_empty() {
            return;
        }
        let up = self.up();
        let mut generation = self.committed;
        while let Some(branch) = self.chain.get(generation) {
            if !branch.leader.is_some_and(|leader| up.contains(&leader))
                && self.margin(&branch.voters) >= 0
                && happens()
            {
                let branch = &mut self.chain[generation];
                branch.leader = branch.voters.iter().copied().find(|voter| up.contains(voter));
                branch.round += 1;
                // The new leader may not have heard of the RECON.
                if !happens() {
                    self.chain.truncate(generation + 1);
                }
            }
            generation += 1;
        }
        if self.live().len() > 1 && self.has_quorum(&self.chain[self.committed]) && happens() {
            self.committed += 1;
        }
        self.fetch(happens);
        for (generation, branch) in self.chain[..=self.committed].iter().enumerate() {
            let holders = self.pods.values().filter_map(|pod| pod.disk.as_ref());
            let holders = holders.filter(|disk| branch.voters.contains(&disk.id) && disk.holds > generation);
            if holders.count() >= majority(branch.voters.len()) {
                self.released.extend(&branch.retired);
            }
        }
    }

    /// Moves each transfer on. One whose source is gone begins again.
    fn fetch(&mut self, mut happens: impl FnMut() -> bool) {
        let holds_state = |pod: &&Pod| pod.disk.as_ref().is_some_and(|disk| disk.holds > 0);
        let holders: Vec<MemberId> = self.pods.values().filter(holds_state).filter_map(Pod::up).collect();
        for pod in self.pods.values_mut().filter(|pod| pod.up().is_some()) {
            pod.up_at = self.now;
            let disk = pod.disk.as_mut().unwrap();
            if disk.holds == 0 && !pod.source.is_some_and(|source| holders.contains(&source)) {
                if pod.source.is_some() {
                    disk.fetched = 0;
                }
                pod.source = holders.first().copied();
            }
            if (self.transfers_stalled && disk.holds == 0) || !happens() {
                continue;
            }
            disk.fetched += u64::from(disk.holds == 0);
            if disk.holds > 0 || disk.fetched >= pod.transfer_ticks.unwrap_or(self.transfer_ticks) {
                disk.holds = self.committed + 1;
                pod.source = None;
            }
        }
    }

    /// The highest feature level that the machine's sidecar supports.
    pub fn supported_level(&self, pod: &Pod) -> Level {
        if self.old_sidecar == Some(pod.template) { 1 } else { 2 }
    }

    fn run_host(&mut self, ordinal: Ordinal) {
        let placed = |pod: &&Pod| !matches!(pod.member.process, Process::Absent | Process::Unschedulable);
        let full = self.pods.values().filter(placed).count() >= self.room;
        self.draws += 1;
        let draw = self.draws;
        let bad_sidecar = self.bad_sidecar;
        let crowd = |place: &&Place| {
            let in_zone = self
                .pods
                .values()
                .filter(|pod| pod.member.node_name.is_some() && pod.member.zone == place.zone);
            let on_node = in_zone.clone().filter(|pod| pod.member.node_name.as_ref() == Some(&place.node));
            if self.packs { (0, 0) } else { (in_zone.count(), on_node.count()) }
        };
        let place = self.places.iter().min_by_key(crowd).cloned();
        let pod = self.pod(ordinal);
        let cordoned = pod.member.node == Node::Cordoned;
        match pod.member.process {
            _ if pod.member.node == Node::Down => {}
            Process::Unschedulable if full || (cordoned && pod.member.pinned) => {}
            Process::Unschedulable => {
                (pod.member.process, pod.member.node) = (Process::Starting, Node::Up);
                if let Some(place) = place.filter(|_| pod.member.node_name.is_none()) {
                    (pod.member.node_name, pod.member.zone) = (Some(place.node), place.zone);
                }
            }
            Process::Starting if bad_sidecar != Some(pod.template) && !pod.attaching => {
                pod.member.process = Process::Running;
                pod.incarnation = draw;
                pod.disk.get_or_insert(Disk { id: MemberId(1000 + draw), ..Disk::default() });
            }
            Process::Stopping => (pod.member.process, pod.frozen) = (Process::Absent, false),
            _ => {}
        }
    }

    fn has_quorum(&self, branch: &Branch) -> bool {
        branch.leader.is_some_and(|leader| self.up().contains(&leader)) && self.margin(&branch.voters) >= 0
    }

    pub fn view(&self) -> View {
        let answering = self.pods.values().filter(|pod| pod.answers());
        let observations: BTreeMap<_, _> =
            answering.filter_map(|m| Some((m.member.ordinal, self.observation(m)?))).collect();
        let member = |pod: &Pod| {
            let Member { ordinal, process, volume, .. } = pod.member;
            let stale_storage = volume == Volume::Current && pod.storage != self.storage;
            let crashing = process == Process::Starting && self.bad_sidecar == Some(pod.template);
            Member {
                outdated: process != Process::Absent && pod.template != self.template,
                volume: if stale_storage { Volume::Outdated } else { volume },
                app_ready: observations.get(&ordinal).is_some_and(|observation| observation.ready)
                    && self.bad_app != Some(pod.template)
                    && !pod.app_sick,
                problem: match process {
                    Process::Unschedulable if !self.autoscales => Some("no node has room".into()),
                    _ => crashing.then(|| "cannot pull the image".into()),
                },
                reverted: pod.template != self.template
                    && self
                        .pods
                        .values()
                        .any(|old| old.template == self.template && old.started < pod.started),
                delay: (process == Process::Unschedulable && self.autoscales).then(|| "all are full".into()),
                ..pod.member.clone()
            }
        };
        View {
            now: self.now,
            record: self.record.clone().map(Into::into),
            fresh_epoch: self.now.as_millis() as u64 + 1,
            next_ordinal: self.counter,
            members: self.pods.values().map(member).collect(),
            observations,
            no_room: None,
            places: self.places.clone(),
        }
    }

    fn observation(&self, pod: &Pod) -> Option<Observation> {
        let disk = pod.disk.as_ref()?;
        let state = match &disk.bootstrap {
            _ if disk.damaged => State::Damaged,
            Some(_) => State::Active,
            None => State::Blank,
        };
        let reaches = if pod.up().is_some() { self.up() } else { Vec::new() };
        let account = |(generation, branch): (usize, &Branch)| {
            let leader = branch.leader.filter(|leader| *leader == disk.id || reaches.contains(leader));
            let quorum = leader.is_some() && pod.up().is_some() && self.has_quorum(branch);
            let sealed = generation + 1 < self.chain.len();
            let mut account = Branch { leader, quorum, sealed, ..branch.clone() };
            if leader == Some(disk.id) {
                let keeping_up: Vec<MemberId> =
                    self.pods.values().filter(|other| !other.lagging).filter_map(Pod::up).collect();
                account.lagging =
                    branch.voters.iter().copied().filter(|id| !keeping_up.contains(id)).collect();
                account.stalled = self.stalled;
                account.slowed_for = self.slowed_for;
            }
            account
        };
        let known = self
            .chain
            .iter()
            .enumerate()
            .skip(disk.holds.saturating_sub(1))
            .filter(|_| state == State::Active);
        let branches: Vec<Branch> = known.map(account).collect();
        let silence = |other: &Pod| {
            let id = other.disk.as_ref().filter(|disk| disk.holds > 0 && other.up().is_none())?.id;
            Some((id, self.now - other.up_at))
        };
        let supported_level = self.supported_level(pod);
        Some(Observation {
            id: disk.id,
            incarnation: pod.incarnation,
            state,
            bootstrap: disk.bootstrap.clone(),
            durable_slot: Slot(disk.holds.saturating_sub(1) as u64),
            ready: disk.holds > 0 && branches.iter().any(|branch| branch.leader.is_some()),
            retired: branches.first().is_some_and(|branch| branch.retired.contains(&disk.id)),
            impaired: pod.impaired,
            disk_slow: pod.disk_slow && supported_level > 1,
            version: format!("0.{supported_level}.0"),
            supported_level,
            source: pod.source,
            fetched_bytes: disk.fetched,
            committed: Position(self.now.div_duration_f64(TICK) as u64),
            applied: pod.applied,
            app: pod.app,
            speculating: self.speculating,
            has_log_for_archive: pod.has_log_for_archive,
            silences: self.pods.values().filter_map(silence).collect(),
            branches,
            reaches,
            ..Observation::default()
        })
    }

    /// Takes a step that was planned from `view`, if its stated condition holds.
    pub fn apply(&mut self, view: &View, action: &Action) {
        if self.try_apply(view, action).is_some() {
            self.history.push(action.clone());
        }
    }

    fn try_apply(&mut self, view: &View, action: &Action) -> Option<()> {
        let holds = |condition: bool| condition.then_some(());
        match *action {
            Action::Create(ordinal) => {
                holds(ordinal >= self.counter)?;
                self.counter = ordinal + 1;
                let zone = self.zones.iter().cycle().nth(ordinal as usize).map(|zone| zone.to_string());
                let member = Member { ordinal, name: format!("m{ordinal}"), zone, ..Member::default() };
                self.pods.insert(ordinal, Pod { member, storage: self.storage, ..Pod::default() });
            }
            Action::Start(ordinal) => {
                let pod = self.pods.get_mut(&ordinal).filter(|m| m.member.process == Process::Absent)?;
                pod.member.process = Process::Unschedulable;
                pod.member.crash_since_update = None;
                pod.started = self.now;
                pod.template = self.template;
            }
            Action::Stop(ordinal) | Action::Restart(ordinal) => {
                let member = &mut self.pods.get_mut(&ordinal)?.member;
                member.process = match member.process {
                    Process::Absent | Process::Unschedulable => Process::Absent,
                    _ => Process::Stopping,
                };
            }
            Action::RecordId(ordinal, id) => {
                let member = &mut self.pods.get_mut(&ordinal)?.member;
                holds(member.id.is_none() && member.volume != Volume::Lost)?;
                member.id = Some(id);
            }
            Action::RecordBootstrap { record: BootstrapRecord { ref bootstrap, .. }, ref claims, .. } => {
                let seen = |m: &Pod| claims.contains(&m.member.ordinal) || m.member.volume == Volume::Lost;
                holds(self.record.is_none() && self.pods.values().all(seen))?;
                let mut bootstraps = self.pods.values().filter_map(|m| m.disk.as_ref()?.bootstrap.as_ref());
                assert!(bootstraps.all(|earlier| earlier == bootstrap), "a second birth");
                assert!(!bootstrap.voters.iter().any(|id| self.deleted.contains(id)), "a deleted founder");
                if self.chain.is_empty() {
                    let voters = bootstrap.voters.clone();
                    let leader = Some(bootstrap.leader);
                    self.chain.push(Branch {
                        id: BranchId(1),
                        voters,
                        leader,
                        level: FIRST_LEVEL,
                        ..Branch::default()
                    });
                }
                self.record = Some(bootstrap.clone());
            }
            Action::Introduce(ordinal, id) => {
                let pod = self.pods.get_mut(&ordinal).filter(|pod| pod.answers())?;
                assert_eq!(pod.member.id, Some(id), "introduced before its id was recorded");
                let disk = pod.disk.as_mut().filter(|disk| disk.id == id && disk.bootstrap.is_none())?;
                disk.bootstrap = Some(view.bootstrap().unwrap().clone());
            }
            Action::Reconfigure(via, ref recon) => self.reconfigure(via, recon)?,
            Action::MarkRetiring(ordinal) => self.pods.get_mut(&ordinal)?.member.retiring = true,
            Action::Delete(ordinal, id) => {
                holds(self.pods.get(&ordinal)?.member.id == id)?;
                let disk = self.pods.remove(&ordinal)?.disk;
                match id {
                    Some(id) => {
                        assert!(self.released.contains(&id), "m{ordinal} was deleted against rule 11")
                    }
                    None => {
                        assert!(disk.is_none_or(|disk| disk.bootstrap.is_none()), "m{ordinal} had joined")
                    }
                }
                self.deleted.extend(id);
            }
        }
        Some(())
    }

    fn reconfigure(&mut self, via: Ordinal, recon: &Recon) -> Option<()> {
        let via = self.pods.get(&via).filter(|pod| pod.answers())?.disk.as_ref()?.id;
        let parent =
            self.chain.last().filter(|branch| branch.id == recon.branch && branch.leader == Some(via))?;
        if recon.voters.iter().any(|voter| parent.retired.contains(voter)) {
            return None;
        }
        assert!(!recon.voters.iter().any(|id| self.deleted.contains(id)), "a deleted member got a vote");
        self.draws += 1;
        let generation = self.chain.len() as u64;
        self.chain.push(Branch {
            id: BranchId(1000 + self.draws),
            parent: parent.id,
            root: Slot(generation),
            generation,
            voters: recon.voters.clone(),
            retired: [&parent.retired[..], &recon.retire].concat(),
            leader: Some(recon.leader),
            level: parent.level.max(recon.level.unwrap_or(FIRST_LEVEL)),
            ..Branch::default()
        });
        Some(())
    }
}
