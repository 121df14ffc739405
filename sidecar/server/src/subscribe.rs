//! `Subscribe`: one task for each subscriber, which walks it along the present line of history.
//!
//! All that the task remembers is two cursors: the last that it sent, and the last of those that is
//! committed. A cursor identifies its whole history, so one comparison with the feed tells whether
//! all that lies between them still stands.

mod view;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use frappe_api::v1::{
    self, Failure, Outcome, Reason, SubscribeRequest, SubscribeResponse, subscribe_response::Event,
};
use frappe_core::{BranchId, Cursor, Delivery, Ticket};
use frappe_store::{Error, Replay};
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use self::view::ViewWatch;
use crate::{
    disk::store_failure,
    feed::Feed,
    node::{Node, take_seat},
};

pub const MAX_SUBSCRIBERS: usize = 256;
/// How many of them read from the disk at once. Each holds a checkpoint and a frame in memory.
pub const MAX_REPLAYS: usize = 8;
/// An event takes no further delivery once it is this large. A delivery is at most a little over 2 MiB.
const EVENT_BYTES: usize = 256 << 10;
/// A subscriber that reads nothing for this long loses its place in the file, and the memory for it.
const REPLAY_KEPT: Duration = Duration::from_millis(500);
/// A branch can gain a leader without delivering anything, so no news says that the view is whole.
const VIEW_CHECK_PERIOD: Duration = Duration::from_millis(50);

type Events = mpsc::Sender<Result<SubscribeResponse, Status>>;

pub fn stream(
    node: Arc<Node>,
    request: SubscribeRequest,
) -> Result<ReceiverStream<Result<SubscribeResponse, Status>>, Failure> {
    let seat =
        take_seat(&node.subscribers, || format!("this member has {MAX_SUBSCRIBERS} subscribers already"))?;
    let (events, stream) = mpsc::channel(1);
    tokio::spawn(async move {
        let _held = (seat, request.speculative.then(|| node.speculate()));
        let mut subscriber = Subscriber::new(node.clone(), request.speculative);
        let failure = tokio::select! {
            biased;
            () = events.closed() => return,
            () = node.stopped.cancelled() => node.sidecar.why_unavailable(Outcome::NotCommitted),
            Err(failure) = subscriber.run(request, &events) => failure,
        };
        let _ = events.send(Err(failure.into())).await;
    });
    Ok(ReceiverStream::new(stream))
}

struct Subscriber {
    node: Arc<Node>,
    speculative: bool,
    sent: Cursor,
    validated: Cursor,
    /// The branch of the speculative entries last sent.
    opened: Option<BranchId>,
    catch_up: CatchUp,
    /// Set while a speculative subscriber has been sent neither kind of "caught up".
    view_watch: Option<ViewWatch>,
    replay: Option<(Replay, Seat)>,
    members_version: u64,
    snapshot_request: u64,
}

/// One of the places for reading from the disk.
struct Seat {
    since: Instant,
    _permit: OwnedSemaphorePermit,
}

#[derive(Clone, Copy)]
enum CatchUp {
    Asked(Ticket),
    At(u64),
    Told,
}

/// Where this member has the position at which a subscriber resumes.
enum Held {
    OnTrunk,
    /// In the speculative view, which begins after `trunk`.
    InView {
        trunk: Cursor,
    },
}

enum Step {
    Send(Event),
    ReadDisk,
    Wait,
}

/// Gathers the commands after a position into one event.
struct Gather {
    epoch: u64,
    last: Cursor,
    entries: Vec<v1::Entry>,
    bytes: usize,
}

impl Gather {
    fn is_full(&self) -> bool {
        self.bytes >= EVENT_BYTES
    }

    fn add(&mut self, delivery: &Delivery, speculative: bool) {
        let known = (self.last.position + 1).saturating_sub(delivery.first.position) as usize;
        let timestamp = Some(prost_types::Timestamp {
            seconds: (delivery.time / 1_000_000) as i64,
            nanos: (delivery.time % 1_000_000 * 1000) as i32,
        });
        self.entries.reserve(delivery.commands.len().saturating_sub(known));
        for command in delivery.commands.iter().skip(known) {
            self.last = Cursor { position: self.last.position + 1, ..delivery.first };
            self.bytes += command.size();
            let cursor =
                Some(v1::Cursor { epoch: self.epoch, position: self.last.position, branch: self.last.line });
            let (command, tag) = (command.payload.clone(), command.tag.clone());
            self.entries.push(v1::Entry { cursor, command, timestamp, tag, speculative });
        }
    }
}

impl Subscriber {
    fn new(node: Arc<Node>, speculative: bool) -> Self {
        // The turn brings the speculative view up to date before a cursor is looked for in it.
        let (ticket, members_version) = node.input(|state| {
            state.turn(&node);
            (state.replica.read(), state.app.members_version)
        });
        Self {
            sent: Cursor::default(),
            validated: Cursor::default(),
            opened: None,
            catch_up: CatchUp::Asked(ticket),
            view_watch: speculative.then(ViewWatch::default),
            replay: None,
            snapshot_request: 0,
            members_version,
            speculative,
            node,
        }
    }

    /// Ends only with a failure.
    async fn run(&mut self, request: SubscribeRequest, events: &Events) -> Result<(), Failure> {
        let (mut news, mut reads) = (self.node.news.subscribe(), self.node.reads_ready.subscribe());
        let mut event = self.resume(request).await?;
        loop {
            if let Some(event) = event.take() {
                let gone = |_| Failure::refused(Reason::Unavailable, "the subscriber has gone");
                if events.capacity() == 0
                    && tokio::time::timeout(REPLAY_KEPT, events.reserve()).await.is_err()
                {
                    self.replay = None;
                }
                events.send(Ok(SubscribeResponse { event: Some(event) })).await.map_err(gone)?;
            }
            news.mark_unchanged();
            let reads_ready = *reads.borrow_and_update();
            match self.step(reads_ready) {
                Step::Send(next) => event = Some(next),
                Step::ReadDisk => event = self.read_disk().await?,
                Step::Wait => {
                    self.replay = None;
                    event = self.speculation_caught_up();
                    if event.is_some() {
                        continue;
                    }
                    tokio::select! {
                        _ = news.changed() => {}
                        () = tokio::time::sleep(VIEW_CHECK_PERIOD), if self.view_watch.is_some() => {}
                        _ = reads.changed(), if matches!(self.catch_up, CatchUp::Asked(_)) => {}
                    }
                }
            }
        }
    }

    /// Finds the subscriber's place, or returns the reset that gives it one.
    async fn resume(&mut self, request: SubscribeRequest) -> Result<Option<Event>, Failure> {
        let Some(after) = self.node.own_cursor(request.after.unwrap_or_default()) else {
            return Ok(Some(self.reset()));
        };
        let validated =
            request.validated.filter(|validated| self.speculative && validated.position < after.position);
        let Some(validated) = validated.map_or(Some(after), |cursor| self.node.own_cursor(cursor)) else {
            return Ok(Some(self.reset()));
        };
        match self.await_cursor(validated).await {
            Ok(Held::OnTrunk) => {}
            Ok(Held::InView { trunk }) if validated == after => {
                self.validated = trunk;
                self.sent = after;
                return Ok(Some(Event::Validated(v1::Validated { cursor: Some(self.node.cursor(trunk)) })));
            }
            // The app has seen more commit than this member knows of, as after a crash of the sidecar.
            Ok(Held::InView { .. }) => {
                self.validated = validated;
                self.sent = after;
                return Ok(None);
            }
            // A dead branch may have run past the end of the trunk.
            Err(failure)
                if failure.reason() == Reason::BadCursor && self.speculative && validated.line != 0 =>
            {
                return Ok(Some(self.reset()));
            }
            Err(failure) => return Err(failure),
        }
        match self.locate(validated.position).await? {
            Some(found) if validated.line == 0 || found.position == 0 || found == validated => {
                (self.validated, self.sent) = (found, if validated == after { found } else { after });
                Ok(None)
            }
            _ => Ok(Some(self.reset())),
        }
    }

    /// Waits until this member holds `cursor`, and fails if the group's log ends before it. Only the
    /// failure needs a quorum: a member that lags, or has restarted, is fed without one.
    async fn await_cursor(&self, cursor: Cursor) -> Result<Held, Failure> {
        let mut news = self.node.news.subscribe();
        let held = || {
            let feed = &self.node.lock().feed;
            if cursor.position <= feed.committed.position {
                Some(Held::OnTrunk)
            } else {
                (self.speculative && feed.speculates(cursor))
                    .then_some(Held::InView { trunk: feed.committed })
            }
        };
        let mut reached = std::pin::pin!(self.node.reach(cursor.position));
        loop {
            if let Some(held) = held() {
                return Ok(held);
            }
            tokio::select! {
                result = &mut reached => return result.map(|()| Held::OnTrunk),
                _ = news.changed() => {}
            }
        }
    }

    /// The committed cursor at a position that this member has reached, unless it is clipped.
    async fn locate(&self, position: u64) -> Result<Option<Cursor>, Failure> {
        let in_memory =
            if position == 0 { Some(Cursor::default()) } else { self.node.lock().feed.cursor_at(position) };
        if in_memory.is_some() {
            return Ok(in_memory);
        }
        self.node.trunk_synced().await;
        let _seat = self.replay_seat().await;
        match self.node.with_archive(move |archive| archive.locate(position)).await {
            Ok((cursor, _)) => Ok(Some(cursor)),
            Err(Error::Clipped) => Ok(None),
            Err(error) => Err(store_failure(error)),
        }
    }

    fn reset(&mut self) -> Event {
        let cursor = self.node.archive.snapshot().map(|snapshot| snapshot.info.cursor).unwrap_or_default();
        (self.sent, self.validated, self.opened, self.replay) = (cursor, cursor, None, None);
        self.view_watch = self.speculative.then(ViewWatch::default);
        if matches!(self.catch_up, CatchUp::Told) {
            self.catch_up = CatchUp::Asked(self.node.input(|state| state.replica.read()));
        }
        Event::Reset(v1::Reset { cursor: Some(self.node.cursor(cursor)) })
    }

    fn step(&mut self, (reads_before, read_at): (Ticket, Cursor)) -> Step {
        let node = self.node.clone();
        let state = node.lock();
        if matches!(self.catch_up, CatchUp::Asked(ticket) if ticket < reads_before) {
            self.catch_up = CatchUp::At(read_at.position);
        }
        if matches!(self.catch_up, CatchUp::At(position) if position <= self.validated.position) {
            self.catch_up = CatchUp::Told;
            self.view_watch = None;
            return Step::Send(Event::CaughtUp(v1::CaughtUp { cursor: Some(node.cursor(self.validated)) }));
        }
        if std::mem::replace(&mut self.members_version, state.app.members_version)
            != state.app.members_version
        {
            return Step::Send(Event::MembersChanged(v1::MembersChanged { members: state.members(&node) }));
        }
        if let Some(request) = state.app.snapshot_request()
            && std::mem::replace(&mut self.snapshot_request, request) != request
        {
            return Step::Send(Event::SnapshotWanted(v1::SnapshotWanted {}));
        }
        self.settle(&state.feed).map_or_else(|| self.follow(&state.feed), Step::Send)
    }

    /// The event that lets a speculative subscriber start without a quorum, if it is due.
    fn speculation_caught_up(&mut self) -> Option<Event> {
        let watch = self.view_watch.as_mut()?;
        if !watch.is_whole(&self.node.lock().replica) {
            return None;
        }
        // The turn moves whatever the replica has learnt since the last one into the feed.
        let end = self.node.input(|state| {
            state.turn(&self.node);
            state.feed.end()
        });
        self.view_watch.take_if(|_| end == self.sent)?;
        Some(Event::SpeculationCaughtUp(v1::SpeculationCaughtUp { cursor: Some(self.node.cursor(end)) }))
    }

    /// Validates or rolls back what was sent as speculative, if its fate is known.
    fn settle(&mut self, feed: &Feed) -> Option<Event> {
        if self.sent == self.validated {
            return None;
        }
        // What has left the memory is rolled back too, and then sent again as committed.
        if feed.cursor_at(self.sent.position) != Some(self.sent) {
            (self.sent, self.opened) = (self.validated, None);
            return Some(Event::Invalidated(v1::Invalidated {
                cursor: Some(self.node.cursor(self.validated)),
            }));
        }
        let through = if feed.committed.position < self.sent.position { feed.committed } else { self.sent };
        (through.position > self.validated.position).then(|| {
            self.validated = through;
            self.opened.take_if(|_| through == self.sent);
            Event::Validated(v1::Validated { cursor: Some(self.node.cursor(through)) })
        })
    }

    fn follow(&mut self, feed: &Feed) -> Step {
        let Some(deliveries) = feed.after(self.sent.position) else { return Step::ReadDisk };
        let mut deliveries = deliveries.peekable();
        let Some(&&(_, branch)) = deliveries.peek() else { return Step::Wait };
        if let Some(id) = branch {
            // After a reset to a snapshot that is ahead of the trunk, the view may be another history.
            if !self.speculative || feed.cursor_at(self.sent.position) != Some(self.sent) {
                return Step::Wait;
            }
            if self.opened.replace(id) != branch {
                let opened = v1::BranchOpened { cursor: Some(self.node.cursor(self.sent)), branch: id };
                return Step::Send(Event::BranchOpened(opened));
            }
        }
        let mut gather = self.gather();
        while let Some((delivery, _)) = deliveries.next_if(|(_, of)| *of == branch && !gather.is_full()) {
            gather.add(delivery, branch.is_some());
        }
        Step::Send(self.advance(gather, branch.is_some()))
    }

    fn gather(&self) -> Gather {
        Gather { epoch: self.node.epoch, last: self.sent, entries: Vec::new(), bytes: 0 }
    }

    fn advance(&mut self, gather: Gather, speculative: bool) -> Event {
        self.sent = gather.last;
        if !speculative {
            (self.validated, self.opened) = (gather.last, None);
        }
        Event::Entries(v1::Entries { entries: gather.entries })
    }

    async fn replay_seat(&self) -> Seat {
        let _permit = self.node.replays.clone().acquire_owned().await.expect("the semaphore is never closed");
        Seat { since: Instant::now(), _permit }
    }

    async fn read_disk(&mut self) -> Result<Option<Event>, Failure> {
        // Readers of a long log take turns when there are more of them than seats.
        self.replay.take_if(|(_, seat)| {
            self.node.replays.available_permits() == 0 && seat.since.elapsed() > REPLAY_KEPT
        });
        let (open, seat) = match self.replay.take() {
            Some((replay, seat)) => (Some(replay), seat),
            None => (None, self.replay_seat().await),
        };
        let mut gather = self.gather();
        let resumed = open.is_some();
        let read = self.node.with_archive(move |archive| {
            let mut replay = open.map_or_else(|| archive.replay(gather.last.position), Ok)?;
            while !gather.is_full()
                && let Some(committed) = replay.next_entry()?
            {
                committed.applied.delivery.inspect(|delivery| gather.add(delivery, false));
            }
            Ok((replay, gather))
        });
        match read.await {
            Ok((replay, gather)) if gather.entries.is_empty() => {
                self.replay = Some((replay, seat));
                self.node.trunk_synced().await;
                Ok(None)
            }
            Ok((replay, gather)) => {
                self.replay = Some((replay, seat));
                Ok(Some(self.advance(gather, false)))
            }
            // Only the segment that the replay was in may be gone.
            Err(Error::Clipped) if resumed => Ok(None),
            Err(Error::Clipped) => Ok(Some(self.reset())),
            Err(error) => Err(store_failure(error)),
        }
    }
}
