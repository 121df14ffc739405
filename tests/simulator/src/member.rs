//! One member's life: starting on its volume, joining, crashing.

use std::sync::Arc;

use frappe_core::{Birth, Contact, FIRST_LEVEL, MemberId, Micros, Replica, Run, Slot, WriteBatch};
use frappe_store::{Archive, Contents, Recovered, Volume, Wal};

use crate::{
    Cluster, SimDisk,
    app::App,
    checker::Rare,
    cluster::{Event, tell},
};

pub const EPOCH: u64 = 1;

#[derive(Default)]
pub struct Member {
    /// 0 until its volume is first used.
    pub id: MemberId,
    pub run: Run,
    /// The last that it was active in.
    pub epoch: u64,
    /// It ends with the run.
    pub offer: Option<frappe_planner::PreparedRestore>,
    pub disk: SimDisk,
    pub life: Life,
    pub frozen_until: Micros,
    pub disk_hung_until: Micros,
    /// How far its wall clock is ahead.
    pub skew: Micros,
    /// Its volume was harmed on purpose, so it may be found damaged.
    pub harmed: bool,
    /// It starts as a release that supports only the first feature level.
    pub old_release: bool,
}

#[derive(Default)]
pub enum Life {
    #[default]
    Down,
    Blank(Volume),
    Active(Box<Process>),
    Fenced(Volume),
    Damaged,
    Deleted,
}

pub struct Process {
    pub replica: Replica,
    pub app: App,
    pub volume: Volume,
    pub wal: Wal,
    pub archive: Arc<Archive>,
    pub writing: Option<WriteBatch>,
    /// Where the trunk stood when that batch was taken.
    pub writing_slot: Slot,
    /// It has had an input, and its turn is scheduled.
    pub turn_due: bool,
    /// What a story last said of it.
    pub description: String,
}

impl Member {
    pub fn volume(&mut self) -> Option<&mut Volume> {
        match &mut self.life {
            Life::Blank(volume) | Life::Fenced(volume) => Some(volume),
            Life::Active(process) => Some(&mut process.volume),
            _ => None,
        }
    }

    /// Leaves the member down, if it takes the volume.
    pub fn take_volume_if(&mut self, wanted: impl FnOnce(&Life) -> bool) -> Option<Volume> {
        (self.volume().is_some() && wanted(&self.life)).then_some(())?;
        match std::mem::take(&mut self.life) {
            Life::Blank(volume) | Life::Fenced(volume) => Some(volume),
            Life::Active(process) => Some(process.volume),
            _ => None,
        }
    }

    pub fn process(&self) -> Option<&Process> {
        match &self.life {
            Life::Active(process) => Some(process),
            _ => None,
        }
    }

    pub fn process_mut(&mut self) -> Option<&mut Process> {
        match &mut self.life {
            Life::Active(process) => Some(process),
            _ => None,
        }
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
        self.members.push(Member { skew, old_release, ..Member::default() });
        self.members.len() - 1
    }

    pub fn start(&mut self, m: usize) {
        if !matches!(self.members[m].life, Life::Down) {
            return;
        }
        let (run, disk) = (self.rng.u64(1..), Arc::new(self.members[m].disk.clone()));
        let opened = Volume::open(disk, self.tuning.store, "simulated", "", self.rng.u64(1..));
        let Ok(mut volume) = opened else { return tell!(self, m, "cannot open its volume") };
        (self.members[m].id, self.members[m].run) = (volume.member(), run);
        let contents = volume.recover(run);
        self.enter(m, volume, contents);
    }

    /// What the operator's `Introduce` does.
    pub fn introduce(&mut self, m: usize, birth: &Birth) {
        self.introduce_if(m, birth, true);
    }

    pub fn introduce_if(&mut self, m: usize, birth: &Birth, history_in_use: bool) {
        let contacts: Vec<_> = (0..self.members.len()).filter_map(|other| self.contact(other)).collect();
        let member = &mut self.members[m];
        let ahead = member.volume().is_some_and(|volume| volume.check_join(birth, history_in_use).is_ok());
        if let Some(mut volume) = member.take_volume_if(|_| ahead) {
            let contents = volume.join(birth, history_in_use, contacts.clone(), member.run);
            self.enter(m, volume, contents);
        }
        self.act(m, |process| {
            contacts.into_iter().for_each(|contact| process.replica.learn_contact(contact, false))
        });
    }

    pub(crate) fn contact(&self, m: usize) -> Option<Contact> {
        let member = Some(&self.members[m]).filter(|member| !matches!(member.life, Life::Deleted))?;
        Some(Contact { id: member.id, name: name(m), address: name(m), ..Contact::default() })
    }

    fn enter(&mut self, m: usize, volume: Volume, contents: frappe_store::Result<Contents>) {
        let Recovered { boot, wal, archive } = match contents {
            Ok(Contents::Member(recovered)) => *recovered,
            Ok(Contents::Blank) => return self.members[m].life = Life::Blank(volume),
            Ok(Contents::Fenced(_)) => return self.members[m].life = Life::Fenced(volume),
            Ok(Contents::Damaged(why)) => return self.condemn(m, &why),
            Err(error) => return tell!(self, m, "cannot start: {error}"),
        };
        self.members[m].epoch = boot.state.birth.epoch;
        if boot.partial.is_some_and(|partial| partial.offset > 0) {
            self.checker.note(Rare::TransferResumedAfterCrash);
        }
        if boot.state.backlogs().next().is_some() {
            self.checker.note(Rare::RestartedWithBacklog);
        }
        let mut app = App::default();
        self.in_epoch(boot.state.birth.epoch, |cluster| {
            cluster.checker.on_recovered(boot.member, &boot.state);
            app.jump_to(&cluster.checker, boot.state.ledger.cursor);
        });
        tell!(self, m, "starts at slot {}", boot.state.ledger.slot);
        let mut config = self.tuning.replica.clone();
        if self.members[m].old_release {
            config.supported_level = FIRST_LEVEL;
        }
        let mut replica = Replica::new(boot, config, self.now);
        replica.want_speculation(true);
        self.members[m].life = Life::Active(Box::new(Process {
            replica,
            app,
            volume,
            wal,
            archive,
            writing: None,
            writing_slot: 0,
            turn_due: false,
            description: String::new(),
        }));
        self.schedule(0, m, Event::Tick);
    }

    pub(crate) fn condemn(&mut self, m: usize, why: &str) {
        assert!(self.members[m].harmed, "recovery: a sound volume was taken for damaged: {why}");
        tell!(self, m, "is damaged: {why}");
        if let Life::Active(mut process) = std::mem::replace(&mut self.members[m].life, Life::Damaged) {
            // If the disk refuses, the next run finds the damage again.
            let _ = process.volume.condemn(why);
        }
    }

    /// kill -9: the kernel keeps what was written, and closes the connections.
    pub fn kill(&mut self, m: usize) {
        if self.halt(m) {
            tell!(self, m, "is killed");
            let peers: Vec<_> =
                (0..self.members.len()).filter(|&to| !self.network.cuts.contains(&(m, to))).collect();
            peers.into_iter().for_each(|to| self.schedule(2000, to, Event::Closed(self.members[m].id)));
        }
    }

    /// What was not synced may be lost, and the others hear only silence.
    pub fn cut_power(&mut self, m: usize) {
        self.halt(m);
        tell!(self, m, "loses power");
        if self.members[m].disk.cut_power(&mut self.rng) {
            self.checker.note(Rare::UnsyncedLost);
        }
    }

    fn halt(&mut self, m: usize) -> bool {
        let member = &mut self.members[m];
        let running = !matches!(member.life, Life::Down | Life::Deleted);
        if running {
            (member.life, member.run, member.frozen_until) = (Life::Down, 0, 0);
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
