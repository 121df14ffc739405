//! One simulated member: its machine, its volume and its process. The shipped [`Lifecycle`] decides
//! what the process is; this file starts it, kills it, and records its moves on the volume.

use std::{collections::BTreeMap, sync::Arc};

use frappe_core::{
    Bootstrap, Contact, FIRST_LEVEL, Incarnation, MemberId, Micros, Replica, Slot, WriteBatch,
};
use frappe_member::{AppReport, Halt, Identity, Introduction, Lifecycle, Start};
use frappe_store::{Contents, HistoryStore, Recovered, Volume, Wal};

use crate::{
    Cluster, SimDisk, TIMEOUT,
    app::App,
    attached::{AppKind, AttachedApp, Link},
    checker::Rare,
    cluster::{Event, tell},
    hellos::EpochWatch,
    random::pick,
    reader::{Reader, ReaderKind, Stream},
};

const GROUP: &str = "simulated";
pub const EPOCH: u64 = 1;

#[derive(Default)]
pub struct Member {
    /// 0 until its volume is first used.
    pub id: MemberId,
    pub incarnation: Incarnation,
    /// The last that it was active in.
    pub epoch: u64,
    /// It ends with the run.
    pub offer: Option<frappe_planner::PreparedRestore>,
    pub disk: SimDisk,
    pub life: Life,
    pub readers: Vec<Reader>,
    pub apps: Vec<AttachedApp>,
    pub frozen_until: Micros,
    pub disk_hung_until: Micros,
    /// How far its wall clock is ahead while it counts as right.
    pub skew: Micros,
    /// How far its wall clock has been stepped from there.
    pub clock_error: i64,
    /// Its volume was harmed on purpose, so it may be found damaged.
    pub harmed: bool,
    /// It has held a backlog, so even its closed segments may hold votes.
    pub had_backlog: bool,
    /// It starts as a release that supports only the first feature level.
    pub old_release: bool,
}

#[derive(Default)]
pub enum Life {
    #[default]
    Down,
    Running {
        volume: Box<Volume>,
        state: State,
    },
    Deleted,
}

pub type State = Lifecycle<Box<Process>>;

/// What runs while a member is active.
pub struct Process {
    /// A caller is known by the number of its first proposal.
    pub member: frappe_member::Member<u64>,
    pub app: App,
    /// The stream of each of the member's readers.
    pub streams: BTreeMap<usize, Stream>,
    /// The stream of each of its attached apps.
    pub links: BTreeMap<usize, Link>,
    pub epoch_watch: EpochWatch,
    pub wal: Wal,
    pub history_store: Arc<HistoryStore>,
    pub writing: Option<WriteBatch>,
    /// Where the trunk stood when that batch was taken.
    pub writing_slot: Slot,
    /// It has had an input, and its turn is scheduled.
    pub turn_due: bool,
    /// What a story last said of it.
    pub description: String,
}

impl Process {
    pub fn replica(&self) -> &Replica {
        self.member.replica()
    }

    pub fn knows_address_of(&self, id: MemberId) -> bool {
        self.replica().peers().any(|peer| peer.contact.id == id && !peer.contact.address.is_empty())
    }
}

impl Member {
    /// `None` unless its process runs.
    pub fn state(&self) -> Option<&State> {
        if let Life::Running { state, .. } = &self.life { Some(state) } else { None }
    }

    /// The volume of a member that runs and is not damaged.
    pub fn volume(&mut self) -> Option<&mut Volume> {
        match &mut self.life {
            Life::Running { state: Lifecycle::Damaged { .. }, .. } | Life::Down | Life::Deleted => None,
            Life::Running { volume, .. } => Some(volume),
        }
    }

    pub fn process(&self) -> Option<&Process> {
        Some(self.state()?.running()?)
    }

    pub fn process_mut(&mut self) -> Option<&mut Process> {
        let Life::Running { state, .. } = &mut self.life else { return None };
        Some(state.running_mut()?)
    }

    pub fn reader_and_stream(&mut self, r: usize) -> Option<(&mut Reader, &mut Stream)> {
        let Life::Running { state, .. } = &mut self.life else { return None };
        Some((&mut self.readers[r], state.running_mut()?.streams.get_mut(&r)?))
    }
}

pub fn name(member: usize) -> String {
    let letter = char::from(b'A' + (member % 26) as u8);
    if member < 26 { letter.into() } else { format!("{letter}{}", member / 26) }
}

impl Cluster {
    /// Adds a member with an empty volume. It is not started.
    pub fn add(&mut self) -> usize {
        let (skew, old_release) = (self.rng.u64(..=self.tuning.clock_skew), self.old_releases > 0);
        self.old_releases = self.old_releases.saturating_sub(1);
        let kinds = [ReaderKind::Committed, ReaderKind::Speculative, ReaderKind::SpeculativeWithOneCursor];
        let readers = (0..self.rng.usize(..=self.tuning.most_readers))
            .map(|_| Reader::new(pick(&mut self.rng, &kinds), pick(&mut self.rng, &[0, 3000, TIMEOUT / 4])))
            .collect();
        let count = if self.tuning.most_apps == 0 {
            0
        } else {
            self.rng.usize(self.tuning.fewest_apps..=self.tuning.most_apps)
        };
        let rng = &mut self.rng;
        let new_app = |_| {
            let kind = AppKind {
                speculative: rng.bool(),
                has_checkpoints: rng.bool(),
                session_idle_seconds: pick(rng, &[1, 600]),
                version: 1,
                pace: pick(rng, &[1000, 10_000, TIMEOUT / 6]),
            };
            AttachedApp::new(kind, rng.u64(..))
        };
        let apps = (0..count).map(new_app).collect();
        self.members.push(Member { skew, old_release, readers, apps, ..Member::default() });
        self.members.len() - 1
    }

    pub fn start(&mut self, m: usize) {
        if !matches!(self.members[m].life, Life::Down) {
            return;
        }
        let (incarnation, disk) = (self.rng.u64(1..), Arc::new(self.members[m].disk.clone()));
        let opened = Volume::open(disk, self.tuning.store, GROUP, "", MemberId(self.rng.u64(1..)));
        let Ok(mut volume) = opened else { return tell!(self, m, "cannot open its volume") };
        (self.members[m].id, self.members[m].incarnation) = (volume.member(), incarnation);
        let contents = volume.recover(incarnation);
        self.members[m].life = Life::Running { volume: Box::new(volume), state: Lifecycle::Blank };
        self.enter(m, contents, false);
    }

    /// What the operator's `Introduce` does.
    pub fn introduce(&mut self, m: usize, bootstrap: &Bootstrap) {
        self.introduce_if(m, bootstrap, true);
    }

    pub fn introduce_if(&mut self, m: usize, bootstrap: &Bootstrap, history_in_use: bool) {
        let contacts: Vec<_> = (0..self.members.len()).filter_map(|other| self.contact(other)).collect();
        let incarnation = self.members[m].incarnation;
        if let Life::Running { volume, state } = &mut self.members[m].life
            && state.on_introduction(bootstrap.epoch) == Introduction::Join
            && volume.check_join(bootstrap, history_in_use).is_ok()
        {
            state.halt(Halt::Fenced { by_epoch: bootstrap.epoch });
            let contents = volume.join_or_fence(bootstrap, history_in_use, contacts.clone(), incarnation);
            self.enter(m, contents, true);
        }
        self.act(m, |process| {
            contacts.into_iter().for_each(|contact| process.member.learn_contact(contact, false))
        });
    }

    pub(crate) fn contact(&self, m: usize) -> Option<Contact> {
        let member = Some(&self.members[m]).filter(|member| !matches!(member.life, Life::Deleted))?;
        Some(Contact { id: member.id, name: name(m), address: name(m), ..Contact::default() })
    }

    fn enter(&mut self, m: usize, contents: frappe_store::Result<Contents>, introduced: bool) {
        let entered = match contents {
            Ok(contents) => {
                Lifecycle::from_volume(contents, |recovered| self.activate(m, recovered, introduced))
            }
            Err(error) => {
                tell!(self, m, "cannot start: {error}");
                return self.members[m].life = Life::Down;
            }
        };
        if let Lifecycle::Damaged { why } = &entered {
            self.expect_damage(m, why);
        }
        if let Life::Running { state, .. } = &mut self.members[m].life {
            *state = entered;
        }
        (0..self.members[m].readers.len()).for_each(|r| self.subscribe(m, r));
        self.attach_the_rest(m);
    }

    fn activate(&mut self, m: usize, recovered: Recovered, introduced: bool) -> Box<Process> {
        let Recovered { boot, wal, history_store } = recovered;
        self.members[m].epoch = boot.state.bootstrap.epoch;
        if boot.partial.is_some_and(|partial| partial.offset > 0) {
            self.checker.note(Rare::TransferResumedAfterCrash);
        }
        if boot.state.backlogs().next().is_some() {
            self.checker.note(Rare::RestartedWithBacklog);
        }
        let mut app = App::default();
        self.in_epoch(boot.state.bootstrap.epoch, |cluster| {
            cluster.checker.on_recovered(boot.member, &boot.state);
            app.jump_to(&cluster.checker, boot.state.trunk_state.cursor);
        });
        tell!(self, m, "starts at slot {}", boot.state.trunk_state.slot);
        let mut config = frappe_member::Config { replica: self.tuning.replica.clone(), ..self.tuning.member };
        if self.members[m].old_release {
            config.replica.supported_level = FIRST_LEVEL;
        }
        let identity = Identity { group: GROUP.into(), name: name(m), address: name(m) };
        let start = Start { identity, boot, store: history_store.clone(), introduced };
        let mut member = frappe_member::Member::new(start, config, self.now);
        member.add_speculator();
        // The apps keep no state of their own, so they need no log before a snapshot.
        member.app_reported(AppReport::default()).expect("a report with no version is never refused");
        self.schedule(0, m, Event::Tick);
        Box::new(Process {
            member,
            app,
            streams: BTreeMap::new(),
            links: BTreeMap::new(),
            epoch_watch: EpochWatch::new(self.now, introduced),
            wal,
            history_store,
            writing: None,
            writing_slot: Slot::ZERO,
            turn_due: false,
            description: String::new(),
        })
    }

    pub(crate) fn expect_damage(&self, m: usize, why: &str) {
        assert!(self.members[m].harmed, "recovery: a sound volume was taken for damaged: {why}");
        tell!(self, m, "is damaged: {why}");
    }

    /// Carries out the member's `Effect::Halt`.
    pub(crate) fn halt(&mut self, m: usize, reason: Halt) {
        match &reason {
            Halt::Fenced { by_epoch } => {
                tell!(self, m, "is fenced by epoch {by_epoch}");
                self.checker.note(Rare::Fenced);
            }
            Halt::Damaged { why } => self.expect_damage(m, why),
        }
        if let Life::Running { volume, state } = &mut self.members[m].life
            && state.halt(reason.clone()).is_some()
        {
            // If the disk refuses, the next run finds the damage or hears of the later epoch again.
            let _ = volume.record_halt(reason);
        }
    }

    /// kill -9: the kernel keeps what was written, and closes the connections.
    pub fn kill(&mut self, m: usize) {
        if self.end_process(m) {
            tell!(self, m, "is killed");
            let peers: Vec<_> =
                (0..self.members.len()).filter(|&to| !self.network.cuts.contains(&(m, to))).collect();
            peers.into_iter().for_each(|to| self.schedule(2000, to, Event::Closed(self.members[m].id)));
        }
    }

    /// What was not synced may be lost, and the others hear only silence.
    pub fn cut_power(&mut self, m: usize) {
        self.end_process(m);
        tell!(self, m, "loses power");
        if self.members[m].disk.cut_power(&mut self.rng) {
            self.checker.note(Rare::UnsyncedLost);
        }
    }

    fn end_process(&mut self, m: usize) -> bool {
        let member = &mut self.members[m];
        let running = !matches!(member.life, Life::Down | Life::Deleted);
        if running {
            (member.life, member.incarnation, member.frozen_until) = (Life::Down, 0, 0);
        }
        member.offer = None;
        member.disk.fail_after(None);
        running
    }

    pub fn delete(&mut self, m: usize) {
        self.kill(m);
        tell!(self, m, "is deleted");
        (self.members[m].life, self.members[m].disk) = (Life::Deleted, SimDisk::default());
    }
}
