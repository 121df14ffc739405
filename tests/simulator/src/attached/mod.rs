//! Apps on the shipped `Attachment`: what the server's `Attach` does for them, and their streams.
//!
//! A stream holds messages in both directions, and loses them when it breaks. `app.rs` is the app and its SDK,
//! and checks every instruction. `leases.rs` checks the leases of all apps together.

mod app;
mod leases;

use std::collections::VecDeque;

use frappe_core::SERVICE_LEVEL;
use frappe_member::{
    Attachment, Step,
    attach::{Ending, Instruction, Request},
};

pub use self::{
    app::{AppKind, AttachedApp},
    leases::LeaseWatch,
};
use crate::{
    Cluster, Rare,
    app::App,
    cluster::{Event, tell},
    member::Process,
    reader::{Wait, fill, unless_clipped},
};

/// One app's stream to one incarnation of its member.
pub struct Link {
    attachment: Attachment,
    to_sidecar: VecDeque<Request>,
    to_app: VecDeque<Vec<Instruction>>,
    pub waits_for: Wait,
}

impl Cluster {
    /// Gives the member one more attached app, and returns its number there.
    pub(crate) fn add_app(&mut self, m: usize, kind: AppKind) -> usize {
        let client = self.rng.u64(..);
        self.members[m].apps.push(AttachedApp::new(kind, client));
        let a = self.members[m].apps.len() - 1;
        self.attach(m, a);
        a
    }

    /// Puts a new process of this version in the app's place. It starts with the empty state.
    pub(crate) fn deploy(&mut self, m: usize, a: usize, version: u64) {
        self.with_app(m, a, AttachedApp::release);
        let old = &self.members[m].apps[a];
        let mut new = AttachedApp::new(AppKind { version, ..old.kind }, self.rng.u64(..));
        new.crashes_at = old.crashes_at;
        self.members[m].apps[a] = new;
        // A frozen member must not go on with the old process's stream either.
        self.end_stream(m, a);
        self.attach(m, a);
    }

    /// The app stays away until it is attached again.
    fn end_stream(&mut self, m: usize, a: usize) {
        if let Some(process) = self.members[m].process_mut()
            && let Some(mut link) = process.links.remove(&a)
        {
            link.attachment.end(&mut process.member);
        }
    }

    /// Begins the app's stream, and breaks any that it has.
    pub(crate) fn attach(&mut self, m: usize, a: usize) {
        if self.members[m].apps[a].has_crashed {
            return self.deploy(m, a, self.members[m].apps[a].kind.version);
        }
        // An SDK finishes a restore before it attaches again.
        if self.wake(m).is_none() || self.load_if_due(m, a) != Some(true) {
            return;
        }
        let seed = self.rng.u64(..);
        let greeting = self.with_app(m, a, AttachedApp::start_stream);
        let has_step_scheduled = self.act(m, |process| {
            let attachment = match Attachment::new(&mut process.member, greeting, seed) {
                Err(Ending::WrongVersion(_)) => return None,
                attached => attached.expect("attach: it was refused"),
            };
            let link = Link {
                attachment,
                to_sidecar: VecDeque::new(),
                to_app: VecDeque::new(),
                waits_for: Wait::Nothing,
            };
            let Some(mut old) = process.links.insert(a, link) else { return Some(false) };
            old.attachment.end(&mut process.member);
            Some(old.waits_for == Wait::Nothing)
        });
        match has_step_scheduled {
            Some(Some(false)) => self.schedule(self.members[m].apps[a].kind.pace, m, Event::StepApp(a)),
            Some(None) => self.note_refused(m, a),
            _ => {}
        }
    }

    fn note_refused(&mut self, m: usize, a: usize) {
        tell!(self, m, "refuses app {a} for its version");
        self.checker.note(Rare::OldAppRefused);
        self.end_stream(m, a);
    }

    /// An app whose sidecar was frozen as it started has yet to get through.
    pub(crate) fn attach_the_rest(&mut self, m: usize) {
        for a in 0..self.members[m].apps.len() {
            if self.link(m, a).is_none() {
                self.attach(m, a);
            }
        }
    }

    /// Lets the app do something, in its member's epoch, and then has it send what it has to say.
    pub(crate) fn with_app<T>(
        &mut self,
        m: usize,
        a: usize,
        act: impl FnOnce(&mut AttachedApp, &mut crate::Checker) -> T,
    ) -> T {
        let result = self.in_epoch(self.members[m].epoch, |cluster| {
            let app = &mut cluster.members[m].apps[a];
            app.set_time(cluster.now);
            act(app, &mut cluster.checker)
        });
        if self
            .link(m, a)
            .is_some_and(|link| std::mem::replace(&mut link.waits_for, Wait::Nothing) != Wait::Nothing)
        {
            self.schedule(self.members[m].apps[a].kind.pace, m, Event::StepApp(a));
        }
        result
    }

    fn link(&mut self, m: usize, a: usize) -> Option<&mut Link> {
        self.members[m].process_mut()?.links.get_mut(&a)
    }

    /// Moves each message one hop: to the sidecar, to the app, and onto the stream.
    pub(crate) fn step_app(&mut self, m: usize, a: usize) -> Option<()> {
        let mut received = Ok(());
        for request in std::mem::take(&mut self.link(m, a)?.to_sidecar) {
            let receive = |process: &mut Process| {
                Some(process.links.get_mut(&a)?.attachment.receive(&mut process.member, request))
            };
            received = received.and(self.act(m, receive)??);
        }
        self.deliver_to_app(m, a)?;
        let process = self.wake(m)?;
        let attachment = &mut process.links.get_mut(&a)?.attachment;
        let stepped = received.and_then(|()| attachment.step(&mut process.member));
        let mut wait = Wait::Nothing;
        match stepped {
            Ok(Step::Send(instructions)) => self.link(m, a)?.to_app.push_back(instructions),
            Ok(Step::Wait) => wait = Wait::News,
            Ok(Step::WaitForSync(slot)) => wait = Wait::Sync(slot),
            Ok(Step::Locate(position)) => {
                if let Some(found) =
                    self.with_store(m, |process| unless_clipped(process.history_store.locate(position)))
                {
                    self.link(m, a)?.attachment.located(found.map(|(cursor, _)| cursor));
                }
            }
            Ok(Step::ReadLog(batch)) => {
                if let Some(filled) =
                    self.with_store(m, |process| unless_clipped(fill(batch, &process.history_store)))
                {
                    let process = self.members[m].process_mut()?;
                    process.links.get_mut(&a)?.attachment.read_from_log(filled, &mut process.member);
                }
            }
            Ok(Step::Refuse { position, .. }) => panic!("attach: the sound cursor at {position} was refused"),
            Err(Ending::AnswersMissed) => self.attach(m, a),
            Err(Ending::WrongVersion(_)) => self.note_refused(m, a),
            Err(Ending::Detached) if self.members[m].apps[a].has_crashed => {
                self.attach(m, a);
                return Some(());
            }
            Err(ending) => panic!("attach: the stream ended: {ending}"),
        }
        let AttachedApp { is_frozen, must_load, .. } = self.members[m].apps[a];
        let link = self.link(m, a)?;
        let is_idle = link.to_sidecar.is_empty() && (is_frozen || (link.to_app.is_empty() && !must_load));
        link.waits_for = if is_idle { wait } else { Wait::Nothing };
        if link.waits_for == Wait::Nothing {
            self.schedule(self.members[m].apps[a].kind.pace, m, Event::StepApp(a));
        }
        if self.members[m].process()?.member.has_own_proposals_to_send() {
            self.act(m, |_| {});
        }
        Some(())
    }

    /// The app carries out one response, and sends what it has to say.
    fn deliver_to_app(&mut self, m: usize, a: usize) -> Option<()> {
        if self.members[m].apps[a].is_frozen {
            return Some(());
        }
        let mut instructions = VecDeque::from(self.link(m, a)?.to_app.pop_front().unwrap_or_default());
        while self.load_if_due(m, a)?
            && let Some(instruction) = instructions.pop_front()
        {
            if let Instruction::Failed { .. }
            | Instruction::Granted { .. }
            | Instruction::Restore
            | Instruction::Rollback = instruction
            {
                tell!(self, m, "tells app {a}: {instruction:?}");
            }
            let is_save = instruction == Instruction::Save && !self.members[m].apps[a].has_crashed;
            self.with_app(m, a, |app, checker| app.carry_out(instruction, checker));
            if is_save {
                self.checker.note(Rare::SnapshotAskedFor);
                let app = &self.members[m].apps[a];
                self.save(m, app.committed().position, app.lineage());
            }
        }
        if !instructions.is_empty() {
            self.link(m, a)?.to_app.push_front(instructions.into());
        }
        let requests = self.with_app(m, a, AttachedApp::next_requests);
        self.link(m, a)?.to_sidecar.extend(requests);
        Some(())
    }

    /// What the server's `LoadSnapshot` does, if the app needs it. Returns whether the app has a state.
    fn load_if_due(&mut self, m: usize, a: usize) -> Option<bool> {
        if !self.members[m].apps[a].must_load {
            return Some(true);
        }
        let process = self.members[m].process()?;
        if process.member.awaited_state().is_some() {
            self.checker.note(Rare::StateAwaited);
            return Some(false);
        }
        let (cursor, lineage) = match process.history_store.snapshot() {
            None => Default::default(),
            Some(snapshot) => {
                let (cursor, epoch) = (snapshot.info.cursor, self.members[m].epoch);
                let point = self.in_epoch(epoch, |cluster| cluster.checker.point(cursor.position));
                let Some(lineage) = self.with_store(m, |_| App::load(&snapshot, point)) else {
                    return Some(false);
                };
                (cursor, lineage)
            }
        };
        self.with_app(m, a, |app, checker| app.restore(cursor, lineage, checker));
        Some(true)
    }

    /// Whether each of the member's apps has all that was committed, and waits for nothing.
    pub(crate) fn apps_are_at_rest(&self, m: usize) -> bool {
        let has_timers =
            self.members[m].process().is_some_and(|process| process.replica().level() >= SERVICE_LEVEL);
        self.members[m].apps.iter().all(|app| app.is_at_rest(has_timers, &self.checker))
    }
}
