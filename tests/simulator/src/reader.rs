//! An app that follows the log through the shipped `Subscriber`, and checks every event that it is sent.
//!
//! A reader outlives its sidecar: after a restart, a restore or a lost volume it resumes from the
//! cursors that it has.

use std::collections::VecDeque;

use frappe_core::{Annotations, Command, Cursor, Delivery, Kind, Micros, Position, Slot, Tick};
use frappe_member::{AppCursor, Entry, EntryBatch, Event, Step, Subscriber, Subscription};
use frappe_store::{Error, HistoryStore};

use crate::{
    Cluster,
    checker::{Checker, Point, Rare},
    cluster::{self, tell},
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ReaderKind {
    Committed,
    Speculative,
    /// It resumes without saying which of its entries are committed, so a dead branch costs it a reset.
    SpeculativeWithOneCursor,
}

pub struct Reader {
    kind: ReaderKind,
    /// How long it takes over each event.
    pub pace: Micros,
    /// 0 while it has applied nothing.
    epoch: u64,
    committed: Point,
    /// The entries after `committed`.
    pub speculative: VecDeque<Point>,
    pub rollbacks: usize,
    pub resets: usize,
}

/// A reader's subscription to one incarnation of its member.
pub struct Stream {
    subscriber: Subscriber,
    waits_for: Wait,
    /// How many commands were committed anywhere when it began. `None` once it has caught up.
    must_see: Option<Position>,
    /// The last cursor that the stream has named as validated.
    validated: Option<Cursor>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Wait {
    /// Its next step is scheduled.
    Nothing,
    News,
    Sync(Slot),
}

/// What a reader does about an event, besides applying it.
enum Reaction {
    None,
    SaveSnapshot,
    Resubscribe,
}

impl Reader {
    pub fn new(kind: ReaderKind, pace: Micros) -> Self {
        Self {
            kind,
            pace,
            epoch: 0,
            committed: Point::default(),
            speculative: VecDeque::new(),
            rollbacks: 0,
            resets: 0,
        }
    }

    fn last(&self) -> Point {
        self.speculative.back().copied().unwrap_or(self.committed)
    }

    fn subscription(&self) -> Subscription {
        let at = |point: Point| AppCursor { epoch: self.epoch, cursor: point.cursor };
        Subscription {
            after: at(self.last()),
            validated: (self.kind == ReaderKind::Speculative).then(|| at(self.committed)),
            speculative: self.kind != ReaderKind::Committed,
            observer: false,
        }
    }

    fn on_event(
        &mut self,
        event: Event,
        annotations: &Annotations,
        stream: &mut Stream,
        checker: &mut Checker,
    ) -> Reaction {
        let keeps_other_epoch =
            ![0, checker.epoch].contains(&self.epoch) && !matches!(event, Event::Reset(_));
        assert!(!keeps_other_epoch, "subscribers: one went on with the state of another epoch");
        self.epoch = checker.epoch;
        match event {
            Event::Entries { batch, speculative } => {
                batch.map_entries(annotations, |entry| self.apply(entry, speculative, checker));
            }
            Event::Reset(cursor) => {
                self.speculative.clear();
                self.committed = checker.point(cursor.position);
                self.resets += 1;
                assert_eq!(self.committed.cursor, cursor, "subscribers: one was reset to another history");
                checker.note(Rare::SubscriberReset);
            }
            Event::Validated(cursor) => {
                self.validate_through(cursor.position, checker);
                stream.validated = Some(cursor);
            }
            Event::Invalidated(cursor) => return self.roll_back(cursor, stream, checker),
            Event::CaughtUp(cursor) => {
                let needed = stream.must_see.take().unwrap_or(Position::ZERO);
                assert!(cursor.position >= needed, "linearizability: a subscriber caught up too early");
                self.validate_through(cursor.position, checker);
            }
            Event::BranchOpened { cursor, .. } | Event::SpeculationCaughtUp(cursor) => {
                assert_eq!(
                    cursor,
                    self.last().cursor,
                    "subscribers: an event names an entry that is not the last"
                );
            }
            Event::SnapshotWanted => return Reaction::SaveSnapshot,
            Event::MembersChanged(_) => {}
        }
        Reaction::None
    }

    fn apply(&mut self, entry: Entry, speculative: bool, checker: &mut Checker) {
        let may_speculate = self.kind != ReaderKind::Committed;
        assert!(may_speculate || !speculative, "subscribers: one was sent speculation that it did not want");
        let is_settled = speculative || self.speculative.is_empty() || self.kind != ReaderKind::Speculative;
        assert!(is_settled, "subscribers: a committed entry followed ones that were never settled");
        checker.amendments.on_version(entry.cursor, entry.version);
        let command = match entry.kind {
            Kind::Command => Some(Command { payload: entry.command, ..Command::default() }),
            Kind::Tick => Some(Command::tick(Tick::INHERITED)),
            Kind::Migration { .. } | Kind::Blank => None,
        };
        let delivery = command.map(|command| Delivery {
            first: entry.cursor,
            time: entry.time,
            commands: vec![command],
        });
        self.speculative.extend(match delivery {
            Some(delivery) => checker.extend(self.last(), &delivery),
            None => vec![checker.point_without_command(self.last(), entry.cursor)],
        });
        if !speculative {
            self.validate_through(entry.cursor.position, checker);
        }
    }

    fn validate_through(&mut self, position: Position, checker: &Checker) {
        while let Some(point) = self.speculative.pop_front_if(|point| point.cursor.position <= position) {
            let is_committed =
                position <= checker.committed() && point == checker.point(point.cursor.position);
            assert!(is_committed, "subscribers: one took an entry for committed that is not");
            self.committed = point;
        }
    }

    fn roll_back(&mut self, to: Cursor, stream: &Stream, checker: &mut Checker) -> Reaction {
        self.validate_through(to.position, checker);
        if !std::mem::take(&mut self.speculative).is_empty() {
            self.rollbacks += 1;
            checker.note(Rare::SubscriberRolledBack);
        }
        if to == self.committed.cursor {
            return Reaction::None;
        }
        // A member that has restarted may take entries for speculative that the reader has seen
        // commit, and says so when the stream begins. The SDKs then subscribe again too.
        assert_eq!(stream.validated, Some(to), "subscribers: a committed entry was rolled back");
        Reaction::Resubscribe
    }

    /// Whether it has all that was committed, and knows that.
    pub fn is_at_rest(&self, stream: &Stream, checker: &Checker) -> bool {
        stream.must_see.is_none()
            && self.speculative.is_empty()
            && self.committed == checker.point(checker.committed())
    }
}

impl Cluster {
    /// Gives the member one more reader, and returns its number there.
    pub fn add_reader(&mut self, m: usize, kind: ReaderKind, pace: Micros) -> usize {
        self.members[m].readers.push(Reader::new(kind, pace));
        let r = self.members[m].readers.len() - 1;
        self.subscribe(m, r);
        r
    }

    /// Starts the reader's stream, in place of any that it has.
    pub(crate) fn subscribe(&mut self, m: usize, r: usize) {
        let subscription = self.members[m].readers[r].subscription();
        let must_see = Some(self.in_epoch(self.members[m].epoch, |cluster| cluster.checker.committed()));
        let has_step_scheduled = self.act(m, |process| {
            let subscriber = Subscriber::new(&mut process.member, subscription);
            let stream = Stream { subscriber, waits_for: Wait::Nothing, must_see, validated: None };
            process.streams.insert(r, stream).is_some_and(|old| old.waits_for == Wait::Nothing)
        });
        if has_step_scheduled == Some(false) {
            self.schedule(self.members[m].readers[r].pace, m, cluster::Event::StepReader(r));
        }
    }

    /// A reader or an attached app that waits is stepped only when the member says so. So a lost wake-up stops it for good.
    pub(crate) fn wake_readers(&mut self, m: usize, news: bool) {
        let Some(process) = self.members[m].process_mut() else { return };
        let durable_slot = process.replica().durable_slot();
        let wake = |(&number, wait): (&usize, &mut Wait)| {
            let is_over = match *wait {
                Wait::Nothing => false,
                Wait::News => news,
                Wait::Sync(slot) => news || slot <= durable_slot,
            };
            is_over.then(|| *wait = Wait::Nothing).map(|()| number)
        };
        let readers = process.streams.iter_mut().map(|(r, stream)| (r, &mut stream.waits_for));
        let apps = process.links.iter_mut().map(|(a, link)| (a, &mut link.waits_for));
        let (readers, apps): (Vec<_>, Vec<_>) =
            (readers.filter_map(wake).collect(), apps.filter_map(wake).collect());
        for r in readers {
            self.schedule(self.members[m].readers[r].pace, m, cluster::Event::StepReader(r));
        }
        for a in apps {
            self.schedule(self.members[m].apps[a].kind.pace, m, cluster::Event::StepApp(a));
        }
    }

    fn stream(&mut self, m: usize, r: usize) -> Option<&mut Stream> {
        self.members[m].process_mut()?.streams.get_mut(&r)
    }

    /// Does for one step what the server's `Subscribe` does.
    pub(crate) fn step_reader(&mut self, m: usize, r: usize) -> Option<()> {
        let process = self.members[m].process_mut()?;
        let stream = process.streams.get_mut(&r)?;
        let event = match stream.subscriber.step(&mut process.member) {
            Step::Send(event) => Some(event),
            Step::Wait => {
                stream.waits_for = Wait::News;
                return None;
            }
            Step::WaitForSync(slot) => {
                stream.waits_for = Wait::Sync(slot);
                return None;
            }
            Step::Locate(position) => {
                let found =
                    self.with_store(m, |process| unless_clipped(process.history_store.locate(position)));
                if let Some(found) = found {
                    self.stream(m, r)?.subscriber.located(found.map(|(cursor, _)| cursor));
                }
                None
            }
            Step::ReadLog(batch) => self.read_log(m, r, batch),
            Step::Refuse { position, .. } => {
                panic!("subscribers: the sound cursor at {position} was refused")
            }
        };
        // A read that brings nothing must take time too, or a mutant could stop the clock by repeating it.
        let delay = if event.is_some() { self.members[m].readers[r].pace } else { self.tuning.disk_latency };
        self.schedule(delay, m, cluster::Event::StepReader(r));
        event.and_then(|event| self.send_to_reader(m, r, event))
    }

    fn read_log(&mut self, m: usize, r: usize, batch: EntryBatch) -> Option<Event> {
        self.checker.note(Rare::SubscriberReadTheDisk);
        let filled = self.with_store(m, |process| unless_clipped(fill(batch, &process.history_store)))?;
        let process = self.members[m].process_mut()?;
        let subscriber = &mut process.streams.get_mut(&r)?.subscriber;
        match filled {
            Some(batch) => subscriber.read_from_log(batch, &process.member),
            None => {
                subscriber.log_was_clipped();
                None
            }
        }
    }

    fn send_to_reader(&mut self, m: usize, r: usize, event: Event) -> Option<()> {
        if let Event::Reset(_) | Event::Validated(_) | Event::Invalidated(_) | Event::CaughtUp(_) = event {
            tell!(self, m, "tells reader {r}: {event:x?}");
        }
        let annotations = self.members[m].process()?.member.annotations().clone();
        let (reader, stream) = self.members[m].reader_and_stream(r)?;
        let reaction = reader.on_event(event, &annotations, stream, &mut self.checker);
        let position = reader.committed.cursor.position;
        match reaction {
            Reaction::None => {}
            Reaction::SaveSnapshot => {
                self.checker.note(Rare::SnapshotAskedFor);
                self.snapshot(m, position);
            }
            Reaction::Resubscribe => self.subscribe(m, r),
        }
        Some(())
    }
}

pub fn unless_clipped<T>(result: frappe_store::Result<T>) -> frappe_store::Result<Option<T>> {
    match result {
        Err(Error::Clipped) => Ok(None),
        Err(Error::NotOnTrunk) => panic!("subscribers: one looked on the disk for what was not synced"),
        other => other.map(Some),
    }
}

pub fn fill(mut batch: EntryBatch, history_store: &HistoryStore) -> frappe_store::Result<EntryBatch> {
    batch.fill(history_store.replay(batch.last().position)?.deliveries())?;
    Ok(batch)
}
