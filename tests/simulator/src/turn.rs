//! A simulated member's turn: it shows each effect to the checks, and schedules the work that it asks for.

use frappe_core::{BranchId, Envelope, MemberId, Position, WriteBatch};
use frappe_member::{CheckId, Effect, Halt, HistoryChange};

use crate::{
    Cluster,
    app::App,
    checker::{Checker, Rare},
    cluster::{Event, describe, tell},
    member::{Process, name},
    network::Connection,
};

/// The effects of one turn that need the whole cluster, and so wait until the turn is over.
#[derive(Default)]
struct Deferred {
    envelopes: Vec<Outgoing>,
    write: Option<WriteBatch>,
    disk_work: Vec<Event>,
    epoch_check: Option<CheckId>,
    wakes_subscribers: bool,
    halt: Option<Halt>,
    damage: Option<String>,
    /// The speculative branches that have delivered commands of their own.
    ordering_branches: Vec<BranchId>,
    installed_snapshot: Option<Position>,
}

struct Outgoing {
    to: MemberId,
    bulk: bool,
    envelope: Envelope,
}

impl Deferred {
    fn note_history(&mut self, change: HistoryChange, app: &mut App, checker: &mut Checker) {
        match change {
            HistoryChange::Committed(delivery) => app.on_committed(checker, delivery),
            HistoryChange::Speculated { branch, delivery } => {
                app.on_speculated(checker, delivery);
                self.ordering_branches.extend((delivery.first.line == branch.0).then_some(branch));
            }
            HistoryChange::Invalidated => app.on_invalidated(checker),
            HistoryChange::Reset(cursor) => {
                app.jump_to(checker, cursor);
                app.jumped = true;
                checker.note(Rare::SnapshotInstalled);
                self.installed_snapshot = Some(cursor.position);
            }
        }
    }
}

impl Cluster {
    pub(crate) fn take_turn(&mut self, m: usize) {
        self.wake(m);
        let excuses = self.excuses_if_clock_starts(m);
        let Some(deferred) = self.run_turn(m) else { return };
        self.check_clock(m, excuses);
        if let Some(position) = deferred.installed_snapshot {
            tell!(self, m, "installs a snapshot at position {position}");
        }
        if let Some(why) = deferred.damage {
            self.expect_damage(m, &why);
            if self.members.len() >= 3 && (0..self.members.len()).all(|m| self.is_damaged(m)) {
                self.checker.note(Rare::AllDamagedAtOnce);
            }
        }
        if let Some(check) = deferred.epoch_check {
            self.begin_epoch_check(m, check);
        }
        if let (Some(batch), Some(process)) = (deferred.write, self.members[m].process_mut()) {
            process.writing = Some(batch);
            process.writing_slot = process.replica().state().trunk_state.slot;
            let delay = self.rng.u64(..=self.tuning.disk_latency);
            self.schedule(delay, m, Event::Write);
        }
        for outgoing in deferred.envelopes {
            self.send(m, outgoing);
        }
        for work in deferred.disk_work {
            self.schedule(self.tuning.disk_latency, m, work);
        }
        self.wake_readers(m, deferred.wakes_subscribers);
        if let Some(halt) = deferred.halt {
            self.halt(m, halt);
        }
        self.tell_changes(m);
    }

    fn run_turn(&mut self, m: usize) -> Option<Deferred> {
        let id = self.members[m].id;
        let Process { member, app, turn_due, .. } = self.members[m].process_mut()?;
        let (checker, settled) = (&mut self.checker, &mut self.settled);
        let mut deferred = Deferred::default();
        *turn_due = false;
        member.turn(|effect| match effect {
            Effect::Send { to, bulk, envelope } => deferred.envelopes.push(Outgoing { to, bulk, envelope }),
            Effect::CheckEpoch(check) => deferred.epoch_check = Some(check),
            Effect::Write(batch) => deferred.write = Some(batch),
            Effect::Serve(serve) => {
                match serve.request.backlog_of {
                    Some(_) if serve.request.transfer.member == id => checker.note(Rare::BacklogReadBack),
                    Some(_) => checker.note(Rare::BacklogServed),
                    None => {}
                }
                deferred.disk_work.push(Event::Serve(serve));
            }
            Effect::Receive(intake) => deferred.disk_work.push(Event::Receive(intake)),
            Effect::Clip(clip) => deferred.disk_work.push(Event::Clip(clip)),
            Effect::Chore(chore) => deferred.disk_work.push(Event::Chore(chore)),
            Effect::Answer { caller, answers } => {
                let answered = app.on_answered(checker, *caller, answers);
                settled.extend(answered.into_iter().map(|asked| (checker.epoch, asked)));
            }
            Effect::Settled { caller, .. } => app.on_settled(caller),
            Effect::ReadsReady { before, cursor } => app.on_reads_ready(before, cursor),
            Effect::WakeSubscribers => deferred.wakes_subscribers = true,
            Effect::History(change) => deferred.note_history(change, app, checker),
            // A probe only leads to a condition, on which no safety rests.
            Effect::ProbeDisk | Effect::RolesChanged(_) | Effect::AttachmentAnswered { .. } => {}
            Effect::DamageFound(why) => deferred.damage = Some(why.into()),
            Effect::Repaired => checker.note(Rare::Repaired),
            Effect::Halt(halt) => deferred.halt = Some(halt),
        });
        app.jumped = false;

        let replica = member.replica();
        checker.on_state(id, replica.state());
        let is_readable = replica.state().level <= replica.config().supported_level;
        assert!(is_readable, "levels: a member holds a branch that its release could not read");
        if deferred
            .ordering_branches
            .iter()
            .any(|branch| checker.specs[branch].root > checker.furthest_slot())
        {
            checker.note(Rare::ChosenBeforeItsRecon);
        }
        let has_backlog = replica.state().backlogs().next().is_some();
        self.members[m].had_backlog |= has_backlog;
        Some(deferred)
    }

    fn send(&mut self, from: usize, Outgoing { to: receiver, bulk, mut envelope }: Outgoing) {
        let (sender, epoch) = (self.members[from].id, self.members[from].epoch);
        let Some(process) = self.members[from].process() else { return };
        process.epoch_watch.on_sent();
        self.checker.on_sent(sender, &envelope);
        let Some(to) = self.index_of(receiver).filter(|_| process.knows_address_of(receiver)) else { return };
        let delays =
            self.network.route(Connection { from, to, bulk }, &mut envelope, self.now, &mut self.rng);
        for delay in delays.into_iter().flatten() {
            let bytes = envelope.to_bytes();
            self.schedule(delay, to, Event::Deliver { from, sender, receiver, epoch, bytes });
        }
    }

    /// Adds a line to the story if the member's trunk or branches have changed.
    fn tell_changes(&mut self, m: usize) {
        let id = self.members[m].id;
        let Some(process) = self.members[m].process_mut().filter(|_| self.story) else { return };
        let description = describe(process).replace(&format!("{id:016x}"), &name(m));
        if std::mem::replace(&mut process.description, description.clone()) != description {
            tell!(self, m, "{description}");
        }
    }
}
