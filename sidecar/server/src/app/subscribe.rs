//! `Subscribe`: one task for each subscriber, which steps it as fast as its app reads.
//!
//! The member's `Subscriber` decides what is sent. This file waits, reads the disk for it, and puts
//! its events into the API's words.

use std::{sync::Arc, time::Duration};

use frappe_api::v1::{
    self, Failure, Outcome, Reason, SubscribeRequest, SubscribeResponse, subscribe_response,
};
use frappe_core::Position;
use frappe_member::{EntryBatch, Event, Step, Subscriber, Subscription};
use frappe_store::{Error, Replay};
use tokio::{
    sync::{OwnedSemaphorePermit, mpsc},
    time::{Instant, timeout, timeout_at},
};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use crate::{
    active::{Active, limits::acquire, past_the_end},
    cursors::{from_api, to_api},
    disk::store_failure,
    status::describe_member,
};

/// A subscriber that reads nothing for this long loses its place in the file, and the memory for it.
const REPLAY_KEPT: Duration = Duration::from_millis(500);

type Responses = mpsc::Sender<Result<SubscribeResponse, Status>>;

pub fn stream(
    active: Arc<Active>,
    request: SubscribeRequest,
) -> Result<ReceiverStream<Result<SubscribeResponse, Status>>, Failure> {
    let permit = active.limits.subscribers.admit()?;
    let subscription = Subscription {
        after: request.after.map(from_api).unwrap_or_default(),
        validated: request.validated.map(from_api),
        speculative: request.speculative,
    };
    let (responses, stream) = mpsc::channel(1);
    tokio::spawn(async move {
        let _permit = permit;
        let _speculator = subscription.speculative.then(|| active.speculate());
        let subscriber = active.input(|member| Subscriber::new(member, subscription));
        let mut task = Task { active: &active, responses: &responses, subscriber, replay: None };
        let failure = tokio::select! {
            biased;
            () = responses.closed() => return,
            () = active.stopped.cancelled() => active.why_stopped(Outcome::NotCommitted),
            Err(failure) = task.run() => failure,
        };
        let _ = responses.send(Err(failure.into())).await;
    });
    Ok(ReceiverStream::new(stream))
}

struct Task<'a> {
    active: &'a Active,
    responses: &'a Responses,
    subscriber: Subscriber,
    /// The subscriber's place in the log on disk, while it reads from there.
    replay: Option<(Replay, ReplayPermit)>,
}

struct ReplayPermit {
    since: Instant,
    _permit: OwnedSemaphorePermit,
}

impl Task<'_> {
    /// Ends only with a failure.
    async fn run(&mut self) -> Result<(), Failure> {
        let mut news = self.active.events.news_for_subscribers.subscribe();
        let resume_by = Instant::now() + self.active.process.request_timeout();
        loop {
            news.mark_unchanged();
            let step = self.subscriber.step(&mut self.active.member());
            match step {
                Step::Send(event) => self.send(event).await?,
                Step::Wait if self.subscriber.awaits_its_cursor() => {
                    if timeout_at(resume_by, news.changed()).await.is_err() {
                        return Err(self.active.timed_out(Outcome::NotCommitted));
                    }
                }
                Step::Wait => {
                    self.replay = None;
                    let _ = news.changed().await;
                }
                Step::WaitForSync(slot) => tokio::select! {
                    () = self.active.synced_through(slot) => {}
                    _ = news.changed() => {}
                },
                Step::Locate(position) => self.locate(position).await?,
                Step::ReadLog(batch) => self.read_log(batch).await?,
                Step::Refuse { position, log_end } => return Err(past_the_end(position, log_end)),
            }
        }
    }

    async fn send(&mut self, event: Event) -> Result<(), Failure> {
        if self.responses.capacity() == 0 && timeout(REPLAY_KEPT, self.responses.reserve()).await.is_err() {
            self.replay = None;
        }
        let response = SubscribeResponse { event: Some(describe(self.active.epoch, event)) };
        let gone = |_| Failure::refused(Reason::Unavailable, "the subscriber has gone");
        self.responses.send(Ok(response)).await.map_err(gone)
    }

    async fn replay_permit(active: &Active) -> ReplayPermit {
        let _permit = acquire(&active.limits.replays, 1).await;
        ReplayPermit { since: Instant::now(), _permit }
    }

    async fn locate(&mut self, position: Position) -> Result<(), Failure> {
        let _permit = Self::replay_permit(self.active).await;
        match self.active.with_history_store(move |history_store| history_store.locate(position)).await {
            Ok((cursor, _)) => self.subscriber.located(Some(cursor)),
            Err(Error::Clipped) => self.subscriber.located(None),
            Err(error) => return Err(store_failure(error)),
        }
        Ok(())
    }

    async fn read_log(&mut self, mut batch: EntryBatch) -> Result<(), Failure> {
        // Readers of a long log take turns when there are more of them than permits.
        let others_may_wait = self.active.limits.replays.available_permits() == 0;
        self.replay.take_if(|(_, permit)| others_may_wait && permit.since.elapsed() > REPLAY_KEPT);
        let (open, permit) = match self.replay.take() {
            Some((replay, permit)) => (Some(replay), permit),
            None => (None, Self::replay_permit(self.active).await),
        };
        let was_open = open.is_some();
        let read = self.active.with_history_store(move |history_store| {
            let mut replay = open.map_or_else(|| history_store.replay(batch.last().position), Ok)?;
            batch.fill(replay.deliveries())?;
            Ok((replay, batch))
        });
        match read.await {
            Ok((replay, batch)) => {
                self.replay = Some((replay, permit));
                let event = self.subscriber.read_from_log(batch, &self.active.member());
                if let Some(event) = event {
                    self.send(event).await?;
                }
            }
            // It may be that only the segment which the replay was in is gone, so the next step opens another.
            Err(Error::Clipped) if was_open => {}
            Err(Error::Clipped) => self.subscriber.log_was_clipped(),
            Err(error) => return Err(store_failure(error)),
        }
        Ok(())
    }
}

fn describe(epoch: u64, event: Event) -> subscribe_response::Event {
    use subscribe_response::Event as Api;
    let at = |cursor| Some(to_api(epoch, cursor));
    match event {
        Event::Entries { batch, speculative } => {
            let entries = batch.map_entries(|entry| v1::Entry {
                cursor: at(entry.cursor),
                command: entry.command,
                timestamp: Some(prost_types::Timestamp {
                    seconds: (entry.time / 1_000_000) as i64,
                    nanos: (entry.time % 1_000_000 * 1000) as i32,
                }),
                tag: entry.tag,
                speculative,
            });
            Api::Entries(v1::Entries { entries })
        }
        Event::Reset(cursor) => Api::Reset(v1::Reset { cursor: at(cursor) }),
        Event::CaughtUp(cursor) => Api::CaughtUp(v1::CaughtUp { cursor: at(cursor) }),
        Event::SnapshotWanted => Api::SnapshotWanted(v1::SnapshotWanted {}),
        Event::MembersChanged(members) => Api::MembersChanged(v1::MembersChanged {
            members: members.into_iter().map(describe_member).collect(),
        }),
        Event::BranchOpened { cursor, branch } => {
            Api::BranchOpened(v1::BranchOpened { cursor: at(cursor), branch: branch.0 })
        }
        Event::Validated(cursor) => Api::Validated(v1::Validated { cursor: at(cursor) }),
        Event::Invalidated(cursor) => Api::Invalidated(v1::Invalidated { cursor: at(cursor) }),
        Event::SpeculationCaughtUp(cursor) => {
            Api::SpeculationCaughtUp(v1::SpeculationCaughtUp { cursor: at(cursor) })
        }
    }
}
