//! An attached app with its SDK, as `log.proto` describes one. It checks each instruction against the history.
//!
//! It outlives its sidecar. Its state is a point of history, its lineage, and one timer, which some commands set.

use std::collections::{BTreeMap, VecDeque};

use frappe_core::{Command, Cursor, Delivery, Micros, Position, Tick};
use frappe_member::{
    AppCursor,
    attach::{Claim, Follow, Greeting, Instruction, Progress, Proposal, Request},
};

use crate::{
    TIMEOUT,
    amendments::Lineage,
    checker::{Checker, NOTE, Op, Point, Rare, TICK},
};

/// A command whose number is a multiple of this sets the timer, unless that is set already.
const TIMER_EVERY: Op = 5;
const TIMER: Micros = TIMEOUT / 2;
const LEASE_MILLIS: u32 = 1000;

#[derive(Clone, Copy, Debug)]
pub struct AppKind {
    pub speculative: bool,
    pub has_checkpoints: bool,
    pub session_idle_seconds: u32,
    /// How long a message takes each way.
    pub pace: Micros,
    /// Each odd version after the first has a migration.
    pub version: u64,
}

impl Default for AppKind {
    fn default() -> Self {
        Self { speculative: false, has_checkpoints: false, session_idle_seconds: 600, pace: 1000, version: 1 }
    }
}

#[derive(Clone, Copy, Default)]
struct State {
    point: Point,
    deadline: Option<u64>,
    lineage: Lineage,
}

impl State {
    fn then(self, point: Point) -> Self {
        let deadline = match self.deadline {
            Some(deadline) if point.op == TICK && point.time >= deadline => None,
            None if point.op < NOTE && point.op.is_multiple_of(TIMER_EVERY) => Some(point.time + TIMER),
            unchanged => unchanged,
        };
        Self { point, deadline, ..self }
    }
}

struct Pending {
    /// The checker knows the command by both of these, since its numbers start again in each epoch.
    op: Op,
    stream: u64,
    is_impatient: bool,
    result: Option<Point>,
    /// How many restores the app had had when it was submitted.
    restores: usize,
}

#[derive(Clone, Copy)]
struct Holding {
    epoch: u64,
    token: u64,
    until: Micros,
}

#[derive(Default)]
pub struct AttachedApp {
    pub kind: AppKind,
    client: u64,
    now: Micros,
    /// It neither reads nor sends.
    pub is_frozen: bool,
    /// It crashes whenever it is given the command at this position.
    pub crashes_at: Option<Position>,
    /// It has crashed, and must be started again.
    pub has_crashed: bool,
    /// It must load a snapshot before it carries out another step.
    pub must_load: bool,

    /// The epoch of the state, or 0 while that is empty.
    epoch: u64,
    state: State,
    committed: Cursor,
    checkpoints: VecDeque<State>,
    is_ready: bool,
    pub restores: usize,

    pending: BTreeMap<u64, Pending>,
    submitted: u64,
    sent: u64,
    sent_through: u64,
    memo: Vec<u8>,
    /// The epoch and the position of the last command that had to keep its place in the order.
    last_in_order: (u64, Position),
    pub failures: usize,
    /// Each read's number, with the epoch and the end of the history when it began.
    reads: VecDeque<(u64, u64, Position)>,
    last_read: u64,
    /// The id of its claim, if it has one.
    claim: Option<u64>,
    claims_made: u64,
    holding: Option<Holding>,

    next: Request,
    progress: Vec<Progress>,
    reported_deadline: Option<u64>,
    has_news: bool,
}

impl AttachedApp {
    pub fn new(kind: AppKind, client: u64) -> Self {
        Self { kind, client, ..Self::default() }
    }

    pub fn set_time(&mut self, now: Micros) {
        self.now = now;
    }

    pub fn committed(&self) -> Cursor {
        self.committed
    }

    pub fn lineage(&self) -> Lineage {
        self.state.lineage
    }

    /// Makes its state differ from that of the other apps.
    pub fn spoil(&mut self, flaw: u8) {
        self.state.lineage.flaw = flaw;
    }

    pub fn is_speculating(&self) -> bool {
        self.state.point.cursor.position > self.committed.position
    }

    pub fn waiting_reads(&self) -> usize {
        self.reads.len()
    }

    /// The token of the lease that it takes for its own at that time.
    pub fn token_at(&self, now: Micros) -> Option<u64> {
        self.holding.filter(|holding| now < holding.until).map(|holding| holding.token)
    }

    pub fn is_at_rest(&self, has_timers: bool, checker: &Checker) -> bool {
        self.is_ready
            && !self.must_load
            && self.pending.is_empty()
            && self.reads.is_empty()
            && !self.is_speculating()
            && self.state.point == checker.point(checker.committed())
            && !(has_timers && self.state.deadline.is_some())
    }

    pub fn submit(&mut self, is_impatient: bool, checker: &mut Checker) -> Op {
        self.submitted += 1;
        // Each command is a stream of its own to the checker, because those that fail leave gaps.
        let stream = self.client.wrapping_add(self.submitted);
        let (op, _) = checker.new_command(stream, 8);
        self.pending.insert(
            self.submitted,
            Pending { op, stream, is_impatient, result: None, restores: self.restores },
        );
        op
    }

    pub fn read(&mut self, checker: &Checker) {
        self.last_read += 1;
        self.reads.push_back((self.last_read, checker.epoch, checker.committed()));
        self.say().read = self.last_read;
    }

    pub fn claim(&mut self) {
        if self.claim.is_none() {
            self.claims_made += 1;
            self.claim = Some(self.claims_made);
            self.send_claim();
        }
    }

    fn send_claim(&mut self) {
        let claim = self.claim.map(|id| Claim { id, name: "job".into(), duration_millis: LEASE_MILLIS });
        self.say().claims.extend(claim);
    }

    /// A lease of an earlier epoch is kept until it lapses, since only that epoch's checker could be told.
    pub fn release(&mut self, checker: &mut Checker) {
        let held = self.holding.take().filter(|held| held.epoch == checker.epoch && self.now < held.until);
        if let Some(Holding { token, .. }) = held {
            checker.leases.on_changed(token, self.now);
        }
        let claim = self.claim.take();
        self.say().releases.extend(claim);
    }

    fn say(&mut self) -> &mut Request {
        self.has_news = true;
        &mut self.next
    }

    fn at(&self, cursor: Cursor) -> AppCursor {
        AppCursor { epoch: self.epoch, cursor }
    }

    fn follow(&mut self) {
        let follow = Follow { applied: self.at(self.state.point.cursor), committed: self.at(self.committed) };
        self.say().follow = Some(follow);
    }

    pub fn start_stream(&mut self, _: &mut Checker) -> Greeting {
        (self.sent, self.next, self.progress) = Default::default();
        self.follow();
        self.send_claim();
        self.next.read = self.reads.back().map_or(0, |(number, ..)| *number);
        Greeting {
            client: self.client.to_le_bytes().into(),
            memo: self.memo.clone(),
            sent_through: self.sent_through,
            speculative: self.kind.speculative,
            version: self.kind.version,
            migrations: (3..=self.kind.version).step_by(2).collect(),
            hash_every: 4,
            timeout: 20 * TIMEOUT,
            session_idle_seconds: self.kind.session_idle_seconds,
            ..Greeting::default()
        }
    }

    pub fn next_requests(&mut self, checker: &mut Checker) -> Vec<Request> {
        if self.holding.is_some_and(|holding| holding.until <= self.now) {
            checker.note(Rare::LeaseLost);
            self.release(checker);
        }
        if self.state.deadline != self.reported_deadline {
            self.report(0);
        }
        for (&number, pending) in self.pending.range_mut(self.sent + 1..) {
            if !checker.knows(pending.op, pending.stream) {
                pending.op = checker.new_command(pending.stream, 8).0;
            }
            let command = checker.payload(pending.op);
            self.next.proposals.push(Proposal { number, command, speculative: pending.is_impatient });
            (self.sent, self.has_news) = (number, true);
        }
        self.sent_through = self.sent_through.max(self.sent);
        let first = std::mem::take(&mut self.has_news).then(|| std::mem::take(&mut self.next));
        let reports = self
            .progress
            .drain(..)
            .map(|progress| Request { progress: Some(progress), ..Request::default() });
        first
            .into_iter()
            .chain(reports)
            .map(|request| Request { clock_millis: self.now / 1000, ..request })
            .collect()
    }

    fn report(&mut self, report: u64) {
        self.reported_deadline = self.state.deadline;
        let (committed, deadline) = (self.at(self.committed), self.state.deadline);
        self.progress.push(Progress { report, committed, deadline, ..Progress::default() });
    }

    pub fn carry_out(&mut self, instruction: Instruction, checker: &mut Checker) {
        match instruction {
            _ if self.has_crashed => {}
            Instruction::Apply { first, time, version, commands, numbers, speculative } => {
                let positions = first.position..first.position + commands.len() as u64;
                if let Some(position) = self.crashes_at.filter(|position| positions.contains(position)) {
                    self.has_crashed = true;
                    return self.say().crash = Some((position, "it is poison".into()));
                }
                let commands =
                    commands.into_iter().map(|payload| Command { payload, ..Command::default() }).collect();
                self.apply(&Delivery { first, time, commands }, version, &numbers, speculative, checker);
            }
            Instruction::Tick { cursor, time, version, speculative } => {
                let delivery =
                    Delivery { first: cursor, time, commands: vec![Command::tick(Tick::INHERITED)] };
                self.apply(&delivery, version, &[], speculative, checker);
                checker.note(Rare::Ticked);
            }
            Instruction::Migrate { cursor, version, .. } => {
                self.check_version(cursor, version, checker);
                self.pass(cursor, checker);
                checker.note(Rare::Migrated);
            }
            Instruction::Blank { cursor, .. } => self.pass(cursor, checker),
            Instruction::Done { through } => {
                while let Some(first) = self.pending.first_entry().filter(|first| *first.key() <= through) {
                    let pending = first.remove();
                    self.check_done(pending, checker);
                }
            }
            Instruction::Failed { number, failure } => {
                let pending =
                    self.pending.remove(&number).expect("attach: a proposal failed that is not pending");
                if failure.is_in_doubt {
                    checker.note(Rare::CommandInDoubt)
                } else {
                    checker.rule_out(pending.op)
                }
                self.failures += 1;
            }
            Instruction::ReadReady { through } => {
                self.check_settled("read", checker);
                while let Some((_, epoch, needed)) =
                    self.reads.pop_front_if(|(number, ..)| *number <= through)
                {
                    let is_fresh = epoch != checker.epoch || self.committed.position >= needed;
                    assert!(
                        is_fresh,
                        "linearizability: an attached app read {:?} of {needed}",
                        self.committed
                    );
                }
            }
            Instruction::Ready => self.is_ready = true,
            Instruction::Report { id, with_hash } => {
                if with_hash {
                    self.check_settled("hashed", checker);
                }
                self.report(id);
            }
            Instruction::Remember { memo } => self.memo = memo,
            Instruction::Flush | Instruction::Save => self.check_settled("stored", checker),
            Instruction::Restore => self.must_load = true,
            Instruction::Granted { claim, until_millis, token } if self.claim == Some(claim) => {
                self.on_granted(Holding { epoch: checker.epoch, token, until: until_millis * 1000 }, checker);
            }
            Instruction::Granted { .. } => {}
            Instruction::Checkpoint => {
                self.checkpoints.extend(self.kind.has_checkpoints.then_some(self.state))
            }
            Instruction::Commit(cursor) => self.commit(cursor, checker),
            Instruction::Rollback => self.roll_back(checker),
        }
    }

    fn check_settled(&self, verb: &str, checker: &Checker) {
        let is_settled = [0, checker.epoch].contains(&self.epoch) && !self.is_speculating();
        assert!(is_settled, "attach: a state that is speculative, or of another epoch, is {verb}");
    }

    fn check_version(&self, cursor: Cursor, version: u64, checker: &mut Checker) {
        assert!(
            version <= self.kind.version,
            "versions: an app was given an entry that is newer than itself"
        );
        checker.amendments.on_version(cursor, version);
    }

    /// Goes past a position that holds no command for it.
    fn pass(&mut self, cursor: Cursor, checker: &mut Checker) {
        self.check_settled("taken past a blank", checker);
        let point = checker.point_without_command(self.state.point, cursor);
        if checker.amendments.is_skipped(cursor.position) {
            self.state.lineage.omit(cursor.position);
            checker.note(Rare::SkippedCommandPassed);
        }
        (self.epoch, self.state) = (checker.epoch, self.state.then(point));
        self.commit(cursor, checker);
    }

    fn apply(
        &mut self,
        delivery: &Delivery,
        version: u64,
        numbers: &[u64],
        speculative: bool,
        checker: &mut Checker,
    ) {
        assert!(
            [0, checker.epoch].contains(&self.epoch),
            "attach: an app went on with the state of another epoch"
        );
        assert!(
            self.kind.speculative || !speculative,
            "attach: an app was sent speculation that it did not want"
        );
        assert!(speculative || !self.is_speculating(), "attach: a committed entry followed speculative ones");
        self.epoch = checker.epoch;
        for (index, point) in checker.extend(self.state.point, delivery).into_iter().enumerate() {
            self.check_version(point.cursor, version, checker);
            self.state = self.state.then(point);
            if let Some(pending) = numbers.get(index).and_then(|number| self.pending.get_mut(number)) {
                assert_eq!(
                    pending.op, point.op,
                    "honest answers: another's command is marked as the app's own"
                );
                pending.result = Some(point);
            }
        }
        if !speculative {
            self.commit(delivery.last(), checker);
        }
    }

    fn commit(&mut self, cursor: Cursor, checker: &Checker) {
        let is_sound = (self.committed.position..=self.state.point.cursor.position)
            .contains(&cursor.position)
            && cursor.position <= checker.committed()
            && cursor == checker.point(cursor.position).cursor;
        assert!(is_sound, "attach: an app took {cursor:?} for committed");
        self.committed = cursor;
        if !self.is_speculating() {
            assert_eq!(
                self.state.point,
                checker.point(cursor.position),
                "agreement: an attached app differs"
            );
            checker.amendments.check(cursor.position, self.state.lineage);
            self.checkpoints.clear();
        }
        while self.checkpoints.get(1).is_some_and(|next| next.point.cursor.position <= cursor.position) {
            self.checkpoints.pop_front();
        }
    }

    fn check_done(&mut self, pending: Pending, checker: &mut Checker) {
        let position = checker.delivered(pending.op).map(|cursor| cursor.position);
        let is_applied =
            |position: &Position| self.epoch == checker.epoch && *position <= self.committed.position;
        let position =
            position.filter(is_applied).expect("honest answers: a command is done that the state lacks");
        match pending.result {
            Some(result) => {
                assert_eq!(result, checker.point(position), "honest answers: a result is of a dead branch")
            }
            None => assert!(
                self.restores > pending.restores || self.state.lineage.omits(position),
                "honest answers: a result is lost without a restore"
            ),
        }
        if !pending.is_impatient {
            let last = std::mem::replace(&mut self.last_in_order, (checker.epoch, position));
            assert!(last < self.last_in_order, "in order: an attached app's command overtook another");
        }
    }

    pub fn restore(&mut self, snapshot: Cursor, lineage: Lineage, checker: &mut Checker) {
        let history = Position(1).through(snapshot.position).map(|position| checker.point(position));
        self.state = history.fold(State { lineage, ..State::default() }, State::then);
        self.must_load = false;
        assert_eq!(self.state.point.cursor, snapshot, "agreement: a snapshot is off the trunk");
        self.epoch = if snapshot.position == Position::ZERO { 0 } else { checker.epoch };
        (self.committed, self.is_ready, self.restores) = (snapshot, false, self.restores + 1);
        self.checkpoints.clear();
        self.pending.values_mut().for_each(|pending| pending.result = None);
        self.follow();
    }

    fn roll_back(&mut self, checker: &mut Checker) {
        let first = std::mem::take(&mut self.checkpoints).pop_front();
        if self.is_speculating() {
            checker.note(Rare::AttachedAppRolledBack);
            match first.filter(|first| first.point.cursor.position <= self.committed.position) {
                Some(first) => (self.state, self.committed) = (first, first.point.cursor),
                None => {
                    assert!(!self.kind.has_checkpoints, "attach: speculation began without a checkpoint");
                    return self.must_load = true;
                }
            }
        }
        self.follow();
    }

    fn on_granted(&mut self, granted: Holding, checker: &mut Checker) {
        match self.holding {
            None if granted.until <= self.now => {}
            None => {
                checker.leases.on_begun(granted.token, granted.until, self.now);
                if checker.leases.grants > 1 {
                    checker.note(Rare::LeaseHandedOn);
                }
                self.holding = Some(granted);
            }
            Some(held)
                if (held.epoch, held.token) == (granted.epoch, granted.token) && self.now < held.until =>
            {
                checker.leases.on_changed(granted.token, granted.until);
                self.holding = Some(granted);
            }
            Some(_) => self.release(checker),
        }
    }
}
