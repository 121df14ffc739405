//! The event loop. It gives each simulated member its inputs, as the server does for a real one.

use std::collections::BTreeMap;

use bytes::Bytes;
use fastrand::Rng;
use frappe_core::{Command, Envelope, Incarnation, Intake, MemberId, Micros, Piece, Position, Received};
use frappe_member::{CheckId, Chore, Clip, EarlyAnswers, Hello, Serve};
use frappe_store::Error;

use crate::{
    TIMEOUT,
    amendments::Lineage,
    app::{App, Asked},
    checker::{Checker, Op, Rare, promises_in},
    clocks::{ClockWatch, true_time},
    member::{EPOCH, Member, Process, name},
    network::Network,
};

/// Coarser than a real sidecar's, since most of a run is ticks.
const TICK: Micros = TIMEOUT / 12;

#[derive(Clone)]
pub struct Tuning {
    pub replica: frappe_core::Config,
    /// Its `replica` is ignored.
    pub member: frappe_member::Config,
    pub store: frappe_store::Config,
    /// The longest that a write takes on a healthy disk.
    pub disk_latency: Micros,
    pub clock_skew: Micros,
    /// The longest that a turn follows its first input. All that arrives meanwhile shares that turn.
    pub turn_delay: Micros,
    /// Whether the planner is told that the apps speculate. They are shown the view in any case.
    pub apps_speculate: bool,
    /// Each member that is added gets up to so many readers, of kinds and paces drawn at random.
    pub most_readers: usize,
    /// The same for attached apps.
    pub most_apps: usize,
    pub fewest_apps: usize,
}

impl Default for Tuning {
    /// Limits of a few commands each, so that short runs cross all of them.
    fn default() -> Self {
        let replica = frappe_core::Config {
            election_timeout: TIMEOUT,
            message_bytes: 400,
            link_window_bytes: 2000,
            unchosen_bytes: 6000,
            speculative_bytes: 12_000,
            unsynced_bytes: 12_000,
            recent_bytes: 2000,
            segment_bytes: 2000,
            transfer_bytes_per_second: 100_000,
            ..frappe_core::Config::default()
        };
        let store = frappe_store::Config { segment_bytes: 2048, block_bytes: 256, chunk_bytes: 512 };
        let member = frappe_member::Config {
            freeze: TIMEOUT * 4 / 3,
            epoch_check_timeout: TIMEOUT * 8 / 3,
            maintenance_period: TIMEOUT / 3,
            scrub_interval: 40 * TIMEOUT,
            event_bytes: 1000,
            ..frappe_member::Config::default()
        };
        Self {
            replica,
            member,
            store,
            disk_latency: 2000,
            clock_skew: 0,
            turn_delay: 0,
            apps_speculate: false,
            most_readers: 0,
            most_apps: 0,
            fewest_apps: 0,
        }
    }
}

impl Tuning {
    /// Windows that are large enough for 50 KB a second at a round trip of 50 ms.
    pub fn for_long_links() -> Self {
        let mut tuning = Self::default();
        tuning.replica.link_window_bytes = 8000;
        tuning.replica.unchosen_bytes = 10_000;
        tuning.replica.unsynced_bytes = 40_000;
        tuning.replica.recent_bytes = 12_000;
        tuning
    }
}

pub(crate) enum Event {
    Tick,
    Turn,
    Deliver { from: usize, sender: MemberId, receiver: MemberId, epoch: u64, bytes: Bytes },
    Closed(MemberId),
    Hello { from: usize, check: Option<CheckId>, hello: Box<Hello> },
    HelloAnswer { check: Option<CheckId>, hello: Option<Box<Hello>> },
    StepReader(usize),
    StepApp(usize),
    Write,
    Serve(Serve),
    Receive(Intake),
    Clip(Clip),
    Chore(Chore),
}

/// The member, its run and epoch at that time, and the event.
type Scheduled = (usize, (Incarnation, u64), Event);

pub struct Cluster {
    pub now: Micros,
    pub rng: Rng,
    /// Of the present epoch.
    pub checker: Checker,
    pub(crate) other_epochs: BTreeMap<u64, Checker>,
    pub(crate) tuning: Tuning,
    pub(crate) members: Vec<Member>,
    pub(crate) network: Network,
    pub(crate) clock_watch: ClockWatch,
    /// Final answers that nobody has looked at yet, each with its epoch.
    pub(crate) settled: Vec<(u64, Asked)>,
    /// So many of the next members to be added run a release that supports only the first feature level.
    pub(crate) old_releases: usize,
    /// Prints what happens.
    pub(crate) story: bool,
    /// By time, and then by order of scheduling.
    queue: BTreeMap<(Micros, u64), Scheduled>,
    scheduled: u64,
}

macro_rules! tell {
    ($cluster:expr, $member:expr, $($what:tt)*) => {
        if $cluster.story {
            println!("{:>9.3} ms  {:<2} {}", $cluster.now as f64 / 1000.0, $crate::member::name($member), format!($($what)*))
        }
    };
}
pub(crate) use tell;

impl Cluster {
    pub fn new(seed: u64, tuning: Tuning) -> Self {
        Self {
            now: 0,
            rng: Rng::with_seed(seed),
            checker: Checker::new(EPOCH),
            other_epochs: BTreeMap::new(),
            tuning,
            members: Vec::new(),
            network: Network::default(),
            clock_watch: ClockWatch::default(),
            settled: Vec::new(),
            old_releases: 0,
            story: false,
            queue: BTreeMap::new(),
            scheduled: 0,
        }
    }

    pub(crate) fn schedule(&mut self, delay: Micros, m: usize, event: Event) {
        self.scheduled += 1;
        self.queue.insert(
            (self.now + delay, self.scheduled),
            (m, (self.members[m].incarnation, self.members[m].epoch), event),
        );
    }

    pub fn run_for(&mut self, span: Micros) {
        let end = self.now + span;
        while let Some(next) = self.queue.first_entry().filter(|next| next.key().0 <= end) {
            let ((time, _), (m, incarnation, event)) = next.remove_entry();
            self.now = time;
            // An envelope or a hello may outlive the run that it was sent to. All else dies with its run.
            if incarnation == (self.members[m].incarnation, self.members[m].epoch)
                || matches!(event, Event::Deliver { .. } | Event::Hello { .. })
            {
                match self.members[m].frozen_until.checked_sub(time).filter(|&left| left > 0) {
                    Some(left) => self.schedule(left, m, event),
                    None => self.in_epoch(self.members[m].epoch, |cluster| cluster.happen(m, event)),
                }
            }
        }
        self.now = end;
    }

    fn happen(&mut self, m: usize, event: Event) {
        match event {
            Event::Tick => {
                let delay = TICK / 2 + self.rng.u64(..TICK);
                self.schedule(delay, m, Event::Tick);
                self.act(m, |_| {});
            }
            Event::Turn => self.take_turn(m),
            // A link joins only members of one epoch, and its hellos tell each of the other's.
            Event::Deliver { from, epoch, .. } if epoch != self.members[m].epoch => self.dial(from, m, None),
            Event::Deliver { from, sender, receiver, bytes, .. } if receiver == self.members[m].id => {
                self.deliver(
                    from,
                    sender,
                    m,
                    Envelope::from_bytes(bytes).expect("parsing: an envelope was refused"),
                );
            }
            Event::Deliver { .. } => {}
            Event::Closed(peer) => {
                self.act(m, |process| process.member.disconnected(peer));
            }
            Event::Hello { from, check, hello } => self.answer_hello(m, from, check, &hello),
            Event::HelloAnswer { check, hello } => self.hear_answer(m, check, hello),
            Event::StepReader(r) => _ = self.step_reader(m, r),
            Event::StepApp(a) => _ = self.step_app(m, a),
            disk_work if self.members[m].disk_hung_until > self.now => self.schedule(TICK, m, disk_work),
            Event::Write => self.write(m),
            Event::Serve(serve) => {
                let now = self.now;
                let piece = self.with_store(m, |process| process.history_store.serve(serve.request, now));
                self.act(m, |process| {
                    process.member.served(serve, piece.unwrap_or(Piece::Entries(Vec::new())))
                });
            }
            Event::Receive(intake) => {
                let received = self.with_store(m, |process| process.history_store.receive(&intake));
                self.act(m, |process| process.member.received(received.unwrap_or(Received::Partial(None))));
            }
            Event::Chore(chore) => self.run_chore(m, chore),
            Event::Clip(clip) => {
                let space = self.clip(m, clip);
                if let Some(process) = self.members[m].process_mut() {
                    process.member.clipped(space);
                }
            }
        }
    }

    fn clip(&mut self, m: usize, clip: Clip) -> Option<frappe_store::Usage> {
        let now = self.now;
        self.with_store(m, |process| process.history_store.reclaim(clip, now))
    }

    pub(crate) fn deliver(&mut self, from: usize, sender: MemberId, to: usize, envelope: Envelope) {
        self.act(to, |process| {
            // As a link's hello does.
            if !process.knows_address_of(sender) {
                let contact = frappe_core::Contact {
                    id: sender,
                    name: name(from),
                    address: name(from),
                    ..Default::default()
                };
                process.member.learn_contact(contact, true);
            }
            if let Err(why) = process.member.receive(sender, envelope) {
                panic!("well-formed messages: {} refused one from {}: {why}", name(to), name(from));
            }
        });
    }

    /// Calls the store, and lets its errors have the effect that they have in the sidecar.
    pub(crate) fn with_store<T>(
        &mut self,
        m: usize,
        call: impl FnOnce(&mut Process) -> frappe_store::Result<T>,
    ) -> Option<T> {
        match call(self.members[m].process_mut()?) {
            Ok(value) => return Some(value),
            Err(Error::Full) => self.checker.note(Rare::DiskFull),
            Err(Error::Clipped | Error::NotOnTrunk) => {}
            Err(error @ Error::Damaged { .. }) => self.found_damage(m, &error),
            Err(error) => {
                tell!(self, m, "dies: {error}");
                self.checker.note(Rare::DiedInsideAWrite);
                if self.rng.bool() { self.kill(m) } else { self.cut_power(m) }
            }
        }
        None
    }

    fn write(&mut self, m: usize) {
        let Some(mut batch) = self.members[m].process_mut().and_then(|process| process.writing.take()) else {
            return;
        };
        let (mut promises, id) = (promises_in(&batch), self.members[m].id);
        let written = self.with_store(m, |process| process.wal.write(&mut batch));
        promises.truncate(promises.len() - promises_in(&batch).len());
        self.checker.on_synced(id, promises);
        if let Some(process) = self.members[m].process().filter(|_| written.is_some()) {
            self.checker.on_trunk_synced(id, process.writing_slot);
            self.act(m, |process| process.member.synced());
        } else if let Some(process) = self.members[m].process_mut() {
            process.writing = Some(batch);
            process.member.write_refused();
            self.schedule(TICK, m, Event::Write);
        }
    }

    /// Gives a running member an input. Its turn follows at once, or after more inputs may have come.
    pub(crate) fn act<T>(&mut self, m: usize, input: impl FnOnce(&mut Process) -> T) -> Option<T> {
        let turn_delay = self.tuning.turn_delay;
        let process = self.wake(m)?;
        let result = input(process);
        if turn_delay == 0 {
            self.in_epoch(self.members[m].epoch, |cluster| cluster.take_turn(m));
        } else if !std::mem::replace(&mut process.turn_due, true) {
            let delay = self.rng.u64(..=turn_delay);
            self.schedule(delay, m, Event::Turn);
        }
        Some(result)
    }

    /// The member's process with its clock set, if it runs.
    pub(crate) fn wake(&mut self, m: usize) -> Option<&mut Process> {
        let member = Some(&mut self.members[m]).filter(|member| member.frozen_until <= self.now)?;
        let wall_clock = (true_time(self.now) + member.skew).saturating_add_signed(member.clock_error);
        let process = member.process_mut()?;
        process.member.set_time(self.now, wall_clock);
        process.epoch_watch.on_running(self.now, self.tuning.member.freeze);
        Some(process)
    }

    fn found_damage(&mut self, m: usize, error: &Error) {
        self.expect_damage(m, &error.to_string());
        if let Some(process) = self.members[m].process() {
            process.history_store.note_damage(error);
        }
    }

    pub(crate) fn index_of(&self, id: MemberId) -> Option<usize> {
        self.members.iter().position(|member| member.id == id)
    }

    /// Proposes the commands together, unless the member refuses them for the state of the disks.
    pub(crate) fn submit(&mut self, m: usize, proposals: Vec<(Asked, Command)>) {
        self.act(m, |Process { member, app, .. }| {
            let (asked, commands): (Vec<_>, Vec<_>) = proposals.into_iter().unzip();
            if member.propose(commands, EarlyAnswers::All, app.proposed).is_ok() {
                app.proposals.extend((app.proposed..).zip(asked.iter().copied()));
                app.proposed += asked.len() as u64;
            }
        });
    }

    /// Proposes a new command, if the member runs and takes proposals.
    pub fn propose_sized(&mut self, m: usize, bytes: usize) -> Option<Op> {
        self.wake(m)?.member.check_writable().ok()?;
        let member = &self.members[m];
        let incarnation = member.incarnation;
        let (op, command) =
            self.in_epoch(member.epoch, |cluster| cluster.checker.new_command(incarnation, bytes));
        tell!(self, m, "proposes command {op}");
        self.submit(m, vec![(Asked::Command(op), command)]);
        Some(op)
    }

    pub fn read(&mut self, m: usize) {
        let committed = self.in_epoch(self.members[m].epoch, |cluster| cluster.checker.committed());
        tell!(self, m, "begins a read that must see {committed} commands");
        self.act(m, |process| process.app.reads.push_back((process.member.read(), committed)));
    }

    /// Saves a snapshot of a flawless state, if that position is on the member's disk, and clips the log.
    pub fn snapshot(&mut self, m: usize, position: Position) {
        // A member whose state is void has no app that could do so.
        if self.members[m].process().is_some_and(|process| process.member.awaited_state().is_none()) {
            let epoch = self.members[m].epoch;
            let lineage = self.in_epoch(epoch, |cluster| cluster.checker.amendments.lineage_at(position));
            self.save(m, position, lineage);
        }
    }

    /// What the server's `SaveSnapshot` does.
    pub(crate) fn save(&mut self, m: usize, position: Position, lineage: Lineage) {
        let point = self.in_epoch(self.members[m].epoch, |cluster| cluster.checker.point(position));
        let save = |Process { member, history_store, .. }: &mut Process| {
            member.snapshot_upload_began();
            let outcome = App::save(history_store, point, lineage);
            member.snapshot_upload_ended(outcome.is_ok());
            outcome
        };
        let may_save = self.members[m].process().is_some_and(|process| process.member.may_save_at(position));
        if position > Position::ZERO && may_save && self.with_store(m, save).is_some() {
            tell!(self, m, "saves a snapshot at position {position}");
        }
        if let Some(clip) = self.members[m].process().map(|process| process.member.clip()) {
            self.clip(m, clip);
        }
    }

    /// What keeps a member from being at rest with the whole history, if anything.
    pub(crate) fn unrest(&self, m: usize) -> Option<&'static str> {
        let Process { member, app, streams, writing, turn_due, .. } = self.members[m].process()?;
        let (replica, readers) = (member.replica(), &self.members[m].readers);
        let state = replica.state();
        let reasons = [
            (state.bootstrap.epoch != self.checker.epoch, "it is in another epoch"),
            (!app.proposals.is_empty() || replica.waiting_bytes() > 0, "a command waits"),
            (!app.reads.is_empty(), "a read waits"),
            (state.logs.len() > 1 || !app.speculative.is_empty(), "a branch is unresolved"),
            (state.trunk_state.slot < self.checker.committed_slot(), "its trunk is short"),
            (state.trunk_has_backlog(), "its backlog is not read back"),
            (state.trunk_log().bytes() > 0, "its log holds unchosen entries"),
            (writing.is_some() || replica.durable_slot() < state.trunk_state.slot, "its trunk is not synced"),
            (member.history_damage().is_some(), "its history is damaged"),
            (member.awaited_state().is_some(), "its snapshot is void"),
            (!member.is_ready(), "it is not ready"),
            (member.check_writable().is_err(), "it takes no proposals"),
            (
                streams.iter().any(|(&r, stream)| !readers[r].is_at_rest(stream, &self.checker)),
                "a reader is behind",
            ),
            (!self.apps_are_at_rest(m), "an attached app waits or is behind"),
            (*turn_due && app.committed.cursor != state.trunk_state.cursor, "its app has yet to be told"),
        ];
        reasons.into_iter().find_map(|(holds, reason)| holds.then_some(reason))
    }

    /// Every member that runs can read back all that was committed. Returns false if a member has come upon
    /// damage instead, which it must repair first.
    pub(crate) fn check_volumes(&mut self) -> bool {
        let mut are_sound = true;
        for m in 0..self.members.len() {
            let Some(process) = self.members[m].process() else { continue };
            match App::read_back(&mut self.checker, &process.history_store) {
                Ok(end) => {
                    assert_eq!(end, self.checker.committed(), "durability: {} cannot read back all", name(m))
                }
                Err(error @ Error::Damaged { .. }) => {
                    self.found_damage(m, &error);
                    assert!(self.is_damaged(m), "repair: {} does not take note that {error}", name(m));
                    are_sound = false;
                }
                Err(error) => panic!("durability: {} cannot read its history: {error}", name(m)),
            }
        }
        are_sound
    }

    /// Every member's state in a line each, for a failure's message.
    pub(crate) fn describe(&self) -> String {
        let line = |m: usize| {
            Some(format!("\n  {}: {}; {:?}", name(m), describe(self.members[m].process()?), self.unrest(m)))
        };
        (0..self.members.len()).filter_map(line).collect()
    }
}

pub(crate) fn describe(process: &Process) -> String {
    let replica = process.replica();
    let trunk_state = &replica.state().trunk_state;
    let branches = replica.branches().into_iter().map(|view| {
        let (log, spec) = (view.log, &view.log.spec);
        let voters: Vec<_> = spec.voters.iter().map(|&voter| replica.name_of(voter)).collect();
        let leader = view.leader.map_or("nobody".into(), |leader| replica.name_of(leader));
        let (id, round, accepted) = (spec.id.0 >> 48, log.promised.round, log.accepted.round);
        let slots =
            format!("root {} base {} chosen {} end {}", spec.root, log.base(), view.chosen, log.end());
        format!(" | {id:04x} {{{}}} led by {leader} in round {round}/{accepted}, {slots}", voters.join(" "))
    });
    format!(
        "trunk at slot {}, position {}{}",
        trunk_state.slot,
        trunk_state.cursor.position,
        branches.collect::<String>()
    )
}
