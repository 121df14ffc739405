//! The promises, checked against everything that any member shows. Each failure begins with the
//! name of its check.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use frappe_core::{
    BACKLOG_LEVEL, Ballot, Bootstrap, BranchId, BranchSpec, Change, Command, Cursor, Delivery, Durable,
    Envelope, Extent, Log, MemberId, Message, Position, Slot, Verdict, Write, WriteBatch,
};

use crate::{amendments::AmendmentWatch, attached::LeaseWatch, sessions::SessionWatch};

crate::listed! {
    /// States that a useful run of many seeds must reach.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
    pub enum Rare {
        Siblings,
        Depth3,
        DisjointCohorts,
        ChosenBeforeItsRecon,
        BranchInvalidated,
        RolledBack,
        SpeculationValidated,
        Election,
        SnapshotInstalled,
        TransferResumedAfterCrash,
        AnswerFromSnapshot,
        DuplicateRetry,
        RetryInAnEndedSession,
        UnsyncedLost,
        DiedInsideAWrite,
        DiskFull,
        VolumeLost,
        MemberDeleted,
        Restored,
        Recovered,
        Fenced,
        LeftBehind,
        DiedWhileStaging,
        BacklogReadBack,
        BacklogServed,
        Backfilled,
        RestartedWithBacklog,
        ToleranceTried,
        FencedByEpochCheck,
        SubscriberRolledBack,
        SubscriberReset,
        SubscriberReadTheDisk,
        SnapshotAskedFor,
        Repaired,
        EntriesPatched,
        SnapshotPatched,
        AllDamagedAtOnce,
        LedWithAWrongClock,
        LogAhead,
        AttachedAppRolledBack,
        CommandInDoubt,
        Ticked,
        LeaseHandedOn,
        LeaseLost,
        Migrated,
        OldAppRefused,
        SkippedCommandPassed,
        StateAwaited,
        RepairCommitted,
    }
}

pub type Reached = BTreeSet<Rare>;

/// A command's number in the run. It is also the start of its payload.
pub type Op = usize;
/// What every tick has in place of a number.
pub const TICK: Op = Op::MAX - 1;
/// The same for migrations and amendments.
pub const NOTE: Op = Op::MAX - 2;

/// A command on some line of history, with a hash of that line up to and including it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Point {
    pub cursor: Cursor,
    pub time: u64,
    pub op: Op,
    pub hash: u64,
}

impl Point {
    fn then(self, cursor: Cursor, time: u64, op: Op) -> Self {
        let hash = (self.hash.rotate_left(17) ^ op as u64 ^ time << 20).wrapping_mul(0x2545_f491_4f6c_dd1d);
        Self { cursor, time, op, hash }
    }
}

#[derive(Clone)]
struct Proposal {
    payload: bytes::Bytes,
    /// The run or the session that it belongs to, and its place there.
    stream: u64,
    sequence: u64,
    delivered: Option<Cursor>,
    /// Its proposer was told that it did not commit and never will.
    is_ruled_out: bool,
}

#[derive(Default)]
pub struct Checker {
    pub epoch: u64,
    /// How many commands the epoch began with.
    pub inherited: Position,
    pub reached: Reached,
    pub sessions: SessionWatch,
    pub leases: LeaseWatch,
    pub amendments: AmendmentWatch,
    /// The one history. Position 1 is first.
    trunk: Vec<Point>,
    slots: BTreeMap<Slot, (BranchId, Ballot)>,
    /// What each cursor has ever stood for, speculative or not.
    histories: HashMap<Cursor, u64>,
    pub specs: BTreeMap<BranchId, BranchSpec>,
    /// Of each member's branches and promises, which are looked at only when they change.
    digests: BTreeMap<MemberId, u64>,
    proposals: Vec<Proposal>,
    /// For each stream, how many commands were proposed and how many delivered.
    streams: BTreeMap<u64, (u64, u64)>,
    /// The highest promise and the furthest accept that each member has synced in each branch.
    synced: BTreeMap<(MemberId, BranchId), (Ballot, Slot)>,
    /// How far each member has synced its trunk.
    synced_trunks: BTreeMap<MemberId, Slot>,
    /// The last slot that any member has had in a backlog, and the furthest branch on any trunk.
    backlog_end: Slot,
    pub trunk_branch: BranchSpec,
}

impl Checker {
    pub fn new(epoch: u64) -> Self {
        Self { epoch, ..Self::default() }
    }

    /// A checker that knows only a member's history through `end`, committed or not.
    pub fn through(&mut self, state: &Durable, end: Position) -> Self {
        let mut trunk = self.trunk[..state.trunk_state.cursor.position.0 as usize].to_vec();
        for delivery in state.unsettled() {
            trunk.extend(self.extend(trunk.last().copied().unwrap_or_default(), &delivery));
        }
        if end.0 > trunk.len() as u64 {
            // The member has a snapshot that is ahead of its log.
            trunk.clone_from(&self.trunk);
        }
        trunk.truncate(end.0 as usize);
        Self::holding(self.epoch, trunk, self.proposals.clone())
    }

    /// The checker of an epoch that inherits this history.
    pub fn heir(&self, bootstrap: &Bootstrap, until: Option<Position>) -> Self {
        let (kept, line) = (until.unwrap_or(self.committed()).0 as usize, bootstrap.origin().id.0);
        let moved = |point: &Point| Point { cursor: Cursor { line, ..point.cursor }, ..*point };
        Self::holding(bootstrap.epoch, self.trunk[..kept].iter().map(moved).collect(), self.proposals.clone())
    }

    fn holding(epoch: u64, trunk: Vec<Point>, mut proposals: Vec<Proposal>) -> Self {
        proposals.iter_mut().for_each(|proposal| proposal.delivered = None);
        for point in trunk.iter().filter(|point| point.op < NOTE) {
            assert_eq!(
                proposals[point.op].delivered.replace(point.cursor),
                None,
                "once: a backup repeats a command"
            );
        }
        Self { epoch, inherited: Position(trunk.len() as u64), trunk, proposals, ..Self::default() }
    }

    pub fn note(&mut self, rare: Rare) {
        self.reached.insert(rare);
    }

    /// How many commands some member has committed.
    pub fn committed(&self) -> Position {
        Position(self.trunk.len() as u64)
    }

    pub fn point(&self, position: Position) -> Point {
        assert!(position <= self.committed(), "agreement: position {position} was never committed");
        position.offset_from(Position(1)).map_or(Point::default(), |index| self.trunk[index as usize])
    }

    pub fn delivered(&self, op: Op) -> Option<Cursor> {
        self.proposals.get(op)?.delivered
    }

    /// Whether this epoch knows that command. Each epoch numbers its commands on from those that it inherits.
    pub fn knows(&self, op: Op, stream: u64) -> bool {
        self.proposals.get(op).is_some_and(|proposal| proposal.stream == stream)
    }

    pub fn rule_out(&mut self, op: Op) {
        assert_eq!(self.delivered(op), None, "honest answers: command {op} was refused, and has committed");
        self.proposals[op].is_ruled_out = true;
    }

    pub fn payload(&self, op: Op) -> bytes::Bytes {
        self.proposals[op].payload.clone()
    }

    /// The next command of a stream, of about `bytes`.
    pub fn new_command(&mut self, stream: u64, bytes: usize) -> (Op, Command) {
        let (op, (proposed, _)) = (self.proposals.len(), self.streams.entry(stream).or_default());
        *proposed += 1;
        let mut payload = (op as u64).to_le_bytes().to_vec();
        payload.resize(bytes.max(8), op as u8 | 1);
        let payload = bytes::Bytes::from(payload);
        self.proposals.push(Proposal {
            payload: payload.clone(),
            stream,
            sequence: *proposed,
            delivered: None,
            is_ruled_out: false,
        });
        (op, Command { payload, ..Command::default() })
    }

    /// The points that a delivery adds after `last`.
    pub fn extend(&mut self, mut last: Point, delivery: &Delivery) -> Vec<Point> {
        assert_eq!(delivery.first.position, last.cursor.position + 1, "dense positions: a gap or an overlap");
        assert!(delivery.time >= last.time, "timestamps: time went back at {:?}", delivery.first);
        let each = delivery.commands.iter().zip(delivery.first.position.through(Position::MAX)).map(
            |(command, position)| {
                let op = self.op_of(command, position, delivery.time);
                last = last.then(Cursor { position, ..delivery.first }, delivery.time, op);
                let known = *self.histories.entry(last.cursor).or_insert(last.hash);
                assert_eq!(known, last.hash, "honest cursors: {:?} stands for two histories", last.cursor);
                last
            },
        );
        each.collect()
    }

    /// The committed point that an app is told holds no command for it: a note, or a command that is skipped.
    pub fn point_without_command(&self, last: Point, cursor: Cursor) -> Point {
        let point = self.point(cursor.position);
        assert!(
            self.point(cursor.position - 1) == last && point.cursor == cursor,
            "dense positions: a blank"
        );
        let is_blank = point.op == NOTE || self.amendments.is_skipped(cursor.position);
        assert!(is_blank, "skips: position {} is left out, and was never skipped", cursor.position);
        point
    }

    fn op_of(&self, command: &Command, position: Position, time: u64) -> Op {
        if let Some(tick) = command.service.as_ref().and_then(|service| service.tick) {
            assert!(time >= tick.deadline, "timers: the tick at {position} is early");
            return TICK;
        }
        if command.service.is_some() {
            return NOTE;
        }
        let op = command.payload.first_chunk().map_or(Op::MAX, |op| u64::from_le_bytes(*op) as Op);
        let proposed = self.proposals.get(op).is_some_and(|proposal| proposal.payload == command.payload);
        assert!(proposed, "no invention: the command at {position} was never proposed");
        op
    }

    pub fn on_committed(&mut self, point: Point, command: &Command) {
        if point.cursor.position <= self.committed() {
            return assert_eq!(point, self.point(point.cursor.position), "agreement: two trunks differ");
        }
        if let Some(amendment) = command.service.as_ref().and_then(|service| service.amendment) {
            self.amendments.on_committed(point.cursor.position, amendment);
            self.reached.extend(self.amendments.has_repair().then_some(Rare::RepairCommitted));
        }
        if point.op >= NOTE {
            return self.trunk.push(point);
        }
        let proposal = &mut self.proposals[point.op];
        assert!(!proposal.is_ruled_out, "honest answers: command {} was refused, and commits", point.op);
        assert_eq!(proposal.delivered.replace(point.cursor), None, "once: command {} came twice", point.op);
        self.sessions.on_delivered(proposal.stream);
        let (_, delivered) = self.streams.entry(proposal.stream).or_default();
        *delivered += 1;
        assert_eq!(*delivered, proposal.sequence, "in order: command {} overtook another", point.op);
        self.trunk.push(point);
    }

    pub fn on_verdict(&mut self, op: Op, verdict: Verdict) {
        match verdict {
            Verdict::Delivered(cursor) | Verdict::Duplicate(cursor) => {
                assert_eq!(
                    self.delivered(op),
                    Some(cursor),
                    "honest answers: command {op} is not where it was said"
                );
            }
            Verdict::Unknown => {}
            Verdict::SessionExpired if self.sessions.may_end.contains(&self.proposals[op].stream) => {}
            other => panic!("honest answers: command {op} was sound, and got {other:?}"),
        }
    }

    pub fn on_synced(&mut self, member: MemberId, promises: Vec<(BranchId, Ballot, Slot)>) {
        for (branch, ballot, end) in promises {
            let synced = self.synced.entry((member, branch)).or_default();
            *synced = (synced.0.max(ballot), synced.1.max(end));
        }
    }

    pub fn on_trunk_synced(&mut self, member: MemberId, slot: Slot) {
        self.synced_trunks.entry(member).and_modify(|synced| *synced = slot.max(*synced)).or_insert(slot);
    }

    /// Whether a majority of the branch's voters have ever synced the history before it.
    pub fn history_has_moved_to(&self, spec: &BranchSpec) -> bool {
        let holds = |voter: &&MemberId| self.synced_trunks.get(voter).is_some_and(|&slot| slot >= spec.root);
        spec.voters.iter().filter(holds).count() > spec.voters.len() / 2
    }

    fn is_synced_by_majority(&self, spec: &BranchSpec, slot: Slot) -> bool {
        let holds =
            |voter: &&MemberId| self.synced.get(&(**voter, spec.id)).is_some_and(|synced| synced.1 >= slot);
        spec.voters.iter().filter(holds).count() > spec.voters.len() / 2
    }

    /// A start must find every promise that was synced, unless its branch is over.
    pub fn on_recovered(&mut self, member: MemberId, state: &Durable) {
        for (id, log) in &state.logs {
            let promised = self.synced.get(&(member, *id)).map(|synced| synced.0).unwrap_or_default();
            assert!(log.promised >= promised, "durability: a synced promise is gone after a restart");
        }
        self.on_trunk_synced(member, state.trunk_state.slot);
        self.on_synced(
            member,
            state.logs.values().map(|log| (log.spec.id, log.promised, log.end())).collect(),
        );
    }

    pub fn on_sent(&mut self, member: MemberId, envelope: &Envelope) {
        let backfills = |message: &Message| matches!(message, Message::History(history) if history.for_vote && !history.entries.is_empty());
        if envelope.messages().any(backfills) {
            self.note(Rare::Backfilled);
        }
        let synced = |branch| self.synced.get(&(member, branch)).copied().unwrap_or_default();
        for message in envelope.messages() {
            match message {
                Message::Promise(promise) => {
                    assert!(
                        synced(promise.branch).0 >= promise.ballot,
                        "durable first: a promise left before its sync"
                    );
                }
                Message::Ack(ack) => {
                    assert!(synced(ack.branch).1 >= ack.synced, "durable first: a vote left before its sync")
                }
                _ => {}
            }
        }
    }

    /// Looks at a member's state after a turn.
    pub fn on_state(&mut self, member: MemberId, state: &Durable) {
        let summary = |log: &Log| {
            log.spec.id.0
                ^ log.spec.parent.0.rotate_left(1)
                ^ log.promised.incarnation.wrapping_add(log.promised.round)
        };
        let digest = state.logs.values().map(summary).fold(0, u64::wrapping_add);
        if self.digests.insert(member, digest) != Some(digest) {
            self.on_branches_changed(member, state);
        }
        let trunk_state = &state.trunk_state;
        if !self.slots.contains_key(&trunk_state.slot) && trunk_state.slot > Slot::ZERO {
            let at_root = trunk_state.slot == trunk_state.branch.root;
            if let Some(spec) =
                self.specs.get(if at_root { &trunk_state.branch.parent } else { &trunk_state.branch.id })
                && !(state.bootstrap.inherits() && spec.generation == 0)
            {
                assert!(
                    self.is_synced_by_majority(spec, trunk_state.slot),
                    "durable first: slot {} is on a trunk, but no majority synced it",
                    trunk_state.slot
                );
            }
        }
        let here = (trunk_state.branch.id, trunk_state.ballot);
        assert_eq!(
            *self.slots.entry(trunk_state.slot).or_insert(here),
            here,
            "agreement: trunks differ at slot {}",
            trunk_state.slot
        );
        if trunk_state.branch.generation > self.trunk_branch.generation {
            self.trunk_branch = trunk_state.branch.clone();
        }
        self.check_backlogs(state);
    }

    /// A backlog may hold only what is committed, and only where every member could read one.
    fn check_backlogs(&mut self, state: &Durable) {
        for Extent { branch, through, .. } in state.backlogs() {
            let spec = &state.logs[&branch].spec;
            assert!(spec.level() >= BACKLOG_LEVEL, "levels: a backlog exists before its level");
            let mut ancestry =
                std::iter::successors(Some(&self.trunk_branch), |spec| self.specs.get(&spec.parent));
            let is_valid = ancestry
                .find(|valid| valid.generation <= spec.generation)
                .is_some_and(|valid| valid.id == branch);
            assert!(is_valid, "backlogs: one is of a branch that is not valid");
            assert!(
                self.is_synced_by_majority(spec, through),
                "durable first: a backlog holds an unchosen entry"
            );
            self.backlog_end = self.backlog_end.max(through);
        }
    }

    fn on_branches_changed(&mut self, member: MemberId, state: &Durable) {
        for log in state.logs.values() {
            let known = self.specs.entry(log.spec.id).or_insert_with(|| log.spec.clone());
            assert_eq!(*known, log.spec, "branch ids: one id names two branches");
            let synced = self.synced.get(&(member, log.spec.id)).map(|synced| synced.0).unwrap_or_default();
            assert!(log.promised >= synced, "promises stand: one was lowered");
            if log.promised.round > 0 {
                self.note(Rare::Election);
            }
        }
        let parent = |spec: &BranchSpec| state.logs.get(&spec.parent).map(|log| &log.spec);
        for spec in state.logs.values().map(|log| &log.spec) {
            if state.logs.values().any(|other| other.spec.parent == spec.parent && other.spec.id != spec.id) {
                self.note(Rare::Siblings);
            }
            if parent(spec).and_then(parent).and_then(parent).is_some() {
                self.note(Rare::Depth3);
            }
            if parent(spec)
                .is_some_and(|parent| parent.voters.iter().all(|voter| !spec.voters.contains(voter)))
            {
                self.note(Rare::DisjointCohorts);
            }
        }
    }

    /// The last slot that is on any member's trunk.
    pub fn furthest_slot(&self) -> Slot {
        self.slots.last_key_value().map_or(Slot::ZERO, |(slot, _)| *slot)
    }

    /// The last slot that some member knows to be committed, on its trunk or in a backlog.
    pub fn committed_slot(&self) -> Slot {
        self.furthest_slot().max(self.backlog_end)
    }

    /// Once all is settled: every branch that is no ancestor of the last one was invalid.
    pub fn note_invalid_branches(&mut self, last: &BranchSpec) {
        if self.specs.len() as u64 > last.generation + 1 {
            self.note(Rare::BranchInvalidated);
        }
    }
}

/// The promises and accepts in a batch, for [`Checker::on_synced`].
pub fn promises_in(batch: &WriteBatch) -> Vec<(BranchId, Ballot, Slot)> {
    let changes = batch.writes.iter().filter_map(|write| match write {
        Write::Record(record) => record.change.as_ref(),
        Write::Checkpoint { .. } => None,
    });
    let each = changes.filter_map(|change| match change {
        Change::Promise(promise) => Some((promise.branch, promise.ballot, Slot::ZERO)),
        Change::Accept(accept) => {
            Some((accept.branch, accept.ballot, accept.keep + accept.entries.len() as u64))
        }
        _ => None,
    });
    each.collect()
}
