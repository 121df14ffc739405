//! A small model of a host and of the sidecars, which knows the truth and panics at any unsafe step.
//!
//! The log is only its chain of branches, with slots counted in generations.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use crate::*;

pub const TICK: Duration = Duration::from_millis(500);

#[derive(Clone, Debug, Default)]
pub struct Machine {
    pub member: Member,
    pub disk: Option<Disk>,
    pub run: u64,
    pub template: u32,
    pub storage: u32,
    /// It runs, but nobody hears it.
    pub frozen: bool,
    /// Only the operator hears it.
    pub cut_off: bool,
    pub impaired: bool,
    /// The leader says that it could not vote for the next entry.
    pub lagging: bool,
    /// The member that it is fetching the state from.
    pub source: Option<Id>,
    /// How many ticks its transfer needs, if not [`World::transfer_ticks`].
    pub transfer_ticks: Option<u64>,
    /// Its app is not ready, whatever its template.
    pub app_sick: bool,
    /// How far its app is. The group has committed one command for each tick.
    pub applied: u64,
    /// When it last took part in the protocol.
    pub up_at: Duration,
}

#[derive(Clone, Debug, Default)]
pub struct Disk {
    pub id: Id,
    pub birth: Option<Birth>,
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
    pub machines: BTreeMap<Serial, Machine>,
    pub record: Option<Birth>,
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
    pub zones: Vec<&'static str>,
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
    pub slowed_for: Option<Id>,
    /// Every step that took effect.
    pub history: Vec<Action>,
    counter: Serial,
    draws: u64,
    /// Ids that rule 11 has let go of, and ids that the planner has deleted.
    released: BTreeSet<Id>,
    deleted: BTreeSet<Id>,
}

impl Machine {
    fn answers(&self) -> bool {
        self.member.process == Process::Running && !self.frozen && self.member.node != Node::Down
    }

    /// Its id, if it takes part in the protocol now.
    pub fn up(&self) -> Option<Id> {
        let disk = self.disk.as_ref().filter(|disk| disk.birth.is_some() && !disk.damaged)?;
        (self.answers() && !self.cut_off).then_some(disk.id)
    }
}

impl World {
    pub fn new(replicas: usize) -> Self {
        Self {
            spec: Spec::new(replicas),
            now: Duration::ZERO,
            machines: BTreeMap::new(),
            record: None,
            chain: Vec::new(),
            committed: 0,
            template: 0,
            storage: 0,
            bad_app: None,
            bad_sidecar: None,
            room: usize::MAX,
            zones: Vec::new(),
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

    pub fn machine(&mut self, serial: Serial) -> &mut Machine {
        self.machines.get_mut(&serial).unwrap()
    }

    pub fn up(&self) -> Vec<Id> {
        self.machines.values().filter_map(Machine::up).collect()
    }

    /// How many more of these voters may fail; negative if too many have.
    pub fn margin(&self, voters: &[Id]) -> isize {
        self.up().iter().filter(|id| voters.contains(id)).count() as isize - majority(voters.len()) as isize
    }

    pub fn live(&self) -> &[Branch] {
        &self.chain[self.committed..]
    }

    pub fn serials(&self, ids: &[Id]) -> Vec<Serial> {
        let named =
            self.machines.values().filter(|machine| machine.member.id.is_some_and(|id| ids.contains(&id)));
        named.map(|machine| machine.member.serial).collect()
    }

    /// Lets time pass. Each thing that could happen does so if `happens` says so.
    pub fn tick(&mut self, mut happens: impl FnMut() -> bool) {
        self.now += TICK;
        for serial in self.machines.keys().copied().collect::<Vec<_>>() {
            if happens() {
                self.run_host(serial);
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
            let holders = self.machines.values().filter_map(|machine| machine.disk.as_ref());
            let holders = holders.filter(|disk| branch.voters.contains(&disk.id) && disk.holds > generation);
            if holders.count() >= majority(branch.voters.len()) {
                self.released.extend(&branch.retired);
            }
        }
    }

    /// Moves each transfer on. One whose source is gone begins again.
    fn fetch(&mut self, mut happens: impl FnMut() -> bool) {
        let holds_state = |machine: &&Machine| machine.disk.as_ref().is_some_and(|disk| disk.holds > 0);
        let holders: Vec<Id> = self.machines.values().filter(holds_state).filter_map(Machine::up).collect();
        for machine in self.machines.values_mut().filter(|machine| machine.up().is_some()) {
            machine.up_at = self.now;
            let disk = machine.disk.as_mut().unwrap();
            if disk.holds == 0 && !machine.source.is_some_and(|source| holders.contains(&source)) {
                if machine.source.is_some() {
                    disk.fetched = 0;
                }
                machine.source = holders.first().copied();
            }
            if (self.transfers_stalled && disk.holds == 0) || !happens() {
                continue;
            }
            disk.fetched += u64::from(disk.holds == 0);
            if disk.holds > 0 || disk.fetched >= machine.transfer_ticks.unwrap_or(self.transfer_ticks) {
                disk.holds = self.committed + 1;
                machine.source = None;
            }
        }
    }

    /// The highest feature level that the machine's sidecar supports.
    pub fn supported_level(&self, machine: &Machine) -> Level {
        if self.old_sidecar == Some(machine.template) { 1 } else { 2 }
    }

    fn run_host(&mut self, serial: Serial) {
        let placed =
            |machine: &&Machine| !matches!(machine.member.process, Process::Absent | Process::Unschedulable);
        let full = self.machines.values().filter(placed).count() >= self.room;
        self.draws += 1;
        let (draw, bad_sidecar) = (self.draws, self.bad_sidecar);
        let machine = self.machine(serial);
        let cordoned = machine.member.node == Node::Cordoned;
        match machine.member.process {
            _ if machine.member.node == Node::Down => {}
            Process::Unschedulable if full || (cordoned && machine.member.pinned) => {}
            Process::Unschedulable => {
                (machine.member.process, machine.member.node) = (Process::Starting, Node::Up)
            }
            Process::Starting if bad_sidecar != Some(machine.template) => {
                (machine.member.process, machine.run) = (Process::Running, draw);
                machine.disk.get_or_insert(Disk { id: 1000 + draw, ..Disk::default() });
            }
            Process::Stopping => (machine.member.process, machine.frozen) = (Process::Absent, false),
            _ => {}
        }
    }

    fn has_quorum(&self, branch: &Branch) -> bool {
        branch.leader.is_some_and(|leader| self.up().contains(&leader)) && self.margin(&branch.voters) >= 0
    }

    pub fn view(&self) -> View {
        let answering = self.machines.values().filter(|machine| machine.answers());
        let heard: BTreeMap<_, _> =
            answering.filter_map(|m| Some((m.member.serial, self.heard(m)?))).collect();
        let member = |machine: &Machine| {
            let Member { serial, process, volume, .. } = machine.member;
            let stale_storage = volume == Volume::Current && machine.storage != self.storage;
            let crashing = process == Process::Starting && self.bad_sidecar == Some(machine.template);
            Member {
                outdated: process != Process::Absent && machine.template != self.template,
                volume: if stale_storage { Volume::Outdated } else { volume },
                app_ready: heard.get(&serial).is_some_and(|heard| heard.ready)
                    && self.bad_app != Some(machine.template)
                    && !machine.app_sick,
                problem: match process {
                    Process::Unschedulable => Some("no node has room".into()),
                    _ => crashing.then(|| "cannot pull the image".into()),
                },
                ..machine.member.clone()
            }
        };
        View {
            now: self.now,
            record: self.record.clone().map(Into::into),
            fresh_epoch: self.now.as_millis() as u64 + 1,
            next_serial: self.counter,
            members: self.machines.values().map(member).collect(),
            heard,
            no_room: None,
        }
    }

    fn heard(&self, machine: &Machine) -> Option<Heard> {
        let disk = machine.disk.as_ref()?;
        let state = match &disk.birth {
            _ if disk.damaged => State::Damaged,
            Some(_) => State::Active,
            None => State::Blank,
        };
        let reaches = if machine.up().is_some() { self.up() } else { Vec::new() };
        let account = |(generation, branch): (usize, &Branch)| {
            let leader = branch.leader.filter(|leader| *leader == disk.id || reaches.contains(leader));
            let quorum = leader.is_some() && machine.up().is_some() && self.has_quorum(branch);
            let sealed = generation + 1 < self.chain.len();
            let mut account = Branch { leader, quorum, sealed, ..branch.clone() };
            if leader == Some(disk.id) {
                let keeping_up: Vec<Id> =
                    self.machines.values().filter(|other| !other.lagging).filter_map(Machine::up).collect();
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
        let silence = |other: &Machine| {
            let id = other.disk.as_ref().filter(|disk| disk.holds > 0 && other.up().is_none())?.id;
            Some((id, self.now - other.up_at))
        };
        let supported_level = self.supported_level(machine);
        Some(Heard {
            id: disk.id,
            run: machine.run,
            state,
            birth: disk.birth.clone(),
            durable_slot: disk.holds.saturating_sub(1) as u64,
            ready: disk.holds > 0 && branches.iter().any(|branch| branch.leader.is_some()),
            retired: branches.first().is_some_and(|branch| branch.retired.contains(&disk.id)),
            impaired: machine.impaired,
            version: format!("0.{supported_level}.0"),
            supported_level,
            source: machine.source,
            fetched_bytes: disk.fetched,
            committed: self.now.div_duration_f64(TICK) as u64,
            applied: machine.applied,
            speculating: self.speculating,
            silences: self.machines.values().filter_map(silence).collect(),
            branches,
            reaches,
            ..Heard::default()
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
            Action::Create(serial) => {
                holds(serial >= self.counter)?;
                self.counter = serial + 1;
                let zone = self.zones.iter().cycle().nth(serial as usize).map(|zone| zone.to_string());
                let member = Member { serial, name: format!("m{serial}"), zone, ..Member::default() };
                self.machines.insert(serial, Machine { member, storage: self.storage, ..Machine::default() });
            }
            Action::Start(serial) => {
                let machine =
                    self.machines.get_mut(&serial).filter(|m| m.member.process == Process::Absent)?;
                (machine.member.process, machine.template) = (Process::Unschedulable, self.template);
            }
            Action::Stop(serial) => {
                let member = &mut self.machines.get_mut(&serial)?.member;
                member.process = match member.process {
                    Process::Absent | Process::Unschedulable => Process::Absent,
                    _ => Process::Stopping,
                };
            }
            Action::RecordId(serial, id) => {
                let member = &mut self.machines.get_mut(&serial)?.member;
                holds(member.id.is_none() && member.volume != Volume::Lost)?;
                member.id = Some(id);
            }
            Action::RecordBirth { record: BirthRecord { ref birth, .. }, ref claims, .. } => {
                let seen = |m: &Machine| claims.contains(&m.member.serial) || m.member.volume == Volume::Lost;
                holds(self.record.is_none() && self.machines.values().all(seen))?;
                let mut births = self.machines.values().filter_map(|m| m.disk.as_ref()?.birth.as_ref());
                assert!(births.all(|earlier| earlier == birth), "a second birth");
                assert!(!birth.voters.iter().any(|id| self.deleted.contains(id)), "a deleted founder");
                if self.chain.is_empty() {
                    let (voters, leader) = (birth.voters.clone(), Some(birth.leader));
                    self.chain.push(Branch {
                        id: 1,
                        voters,
                        leader,
                        level: FIRST_LEVEL,
                        ..Branch::default()
                    });
                }
                self.record = Some(birth.clone());
            }
            Action::Introduce(serial, id) => {
                let machine = self.machines.get_mut(&serial).filter(|machine| machine.answers())?;
                assert_eq!(machine.member.id, Some(id), "introduced before its id was recorded");
                let disk = machine.disk.as_mut().filter(|disk| disk.id == id && disk.birth.is_none())?;
                disk.birth = Some(view.birth().unwrap().clone());
            }
            Action::Reconfigure(via, ref recon) => self.reconfigure(via, recon)?,
            Action::MarkRetiring(serial) => self.machines.get_mut(&serial)?.member.retiring = true,
            Action::Delete(serial, id) => {
                holds(self.machines.get(&serial)?.member.id == id)?;
                let disk = self.machines.remove(&serial)?.disk;
                match id {
                    Some(id) => assert!(self.released.contains(&id), "m{serial} was deleted against rule 11"),
                    None => assert!(disk.is_none_or(|disk| disk.birth.is_none()), "m{serial} had joined"),
                }
                self.deleted.extend(id);
            }
        }
        Some(())
    }

    fn reconfigure(&mut self, via: Serial, recon: &Recon) -> Option<()> {
        let via = self.machines.get(&via).filter(|machine| machine.answers())?.disk.as_ref()?.id;
        let parent =
            self.chain.last().filter(|branch| branch.id == recon.branch && branch.leader == Some(via))?;
        if recon.voters.iter().any(|voter| parent.retired.contains(voter)) {
            return None;
        }
        assert!(!recon.voters.iter().any(|id| self.deleted.contains(id)), "a deleted member got a vote");
        self.draws += 1;
        let generation = self.chain.len() as u64;
        self.chain.push(Branch {
            id: 1000 + self.draws,
            parent: parent.id,
            root: generation,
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
