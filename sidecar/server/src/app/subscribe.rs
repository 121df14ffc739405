//! `Subscribe`: one task for each subscriber, which steps it as fast as its app reads.
//!
//! The member's `Subscriber` decides what is sent. This file waits, reads the disk for it, and sends its events.
//! A subscriber that stops reading in the middle of a large event lets go of it when others need the memory.
//! If it reads on, the event is made again from the log, so it notices nothing.

use std::{pin::pin, sync::Arc, time::Duration};

use bytes::Bytes;
use frappe_api::v1::{Failure, Outcome, Reason, SubscribeRequest};
use frappe_core::Position;
use frappe_member::{EntryBatch, Step, Subscriber, Subscription};
use frappe_store::{Error, Replay};
use tokio::{
    sync::mpsc,
    time::{Instant, sleep_until, timeout_at},
};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use super::events::{self, Encoded, describe};
use crate::{
    active::{
        Active,
        large_events::{LargeEvent, Span},
        past_the_end,
    },
    cursors::from_api,
    disk::store_failure,
    memory::{
        Charge,
        log_readers::ReadingTurn,
        outbox::{Allowance, PIECE_BYTES, piece},
    },
};

/// While others wait for memory, a subscriber keeps a large event for so long without reading any of it, and for
/// so long in all.
const EVENT_KEPT_UNREAD: Duration = Duration::from_millis(100);
const EVENT_KEPT: Duration = Duration::from_secs(2);
/// Enough for a usual event to pass in one go.
const QUEUED_PIECES: usize = 8;

type Pieces = mpsc::Sender<Result<Bytes, Status>>;

pub fn stream(
    active: Arc<Active>,
    request: SubscribeRequest,
) -> Result<ReceiverStream<Result<Bytes, Status>>, Failure> {
    let permit = active.limits.subscribers.admit()?;
    let subscription = Subscription {
        after: request.after.map(from_api).unwrap_or_default(),
        validated: request.validated.map(from_api),
        speculative: request.speculative,
    };
    let (pieces, stream) = mpsc::channel(QUEUED_PIECES);
    tokio::spawn(async move {
        let _permit = permit;
        if let Some(failure) = follow(active, subscription, &pieces).await {
            let _ = pieces.send(Err(failure.into())).await;
        }
    });
    Ok(ReceiverStream::new(stream))
}

/// Tells the member of a subscription for as long as it lives.
struct Subscribed<'a>(&'a Active);

impl<'a> Subscribed<'a> {
    fn to(active: &'a Active) -> Self {
        active.member().app_subscribed();
        Self(active)
    }
}

impl Drop for Subscribed<'_> {
    fn drop(&mut self) {
        self.0.member().app_unsubscribed();
    }
}

/// Returns why the subscription has ended, unless the app has gone.
async fn follow(active: Arc<Active>, subscription: Subscription, pieces: &Pieces) -> Option<Failure> {
    let _subscribed = Subscribed::to(&active);
    let _speculator = subscription.speculative.then(|| active.speculate());
    let subscriber = active.input(|member| Subscriber::new(member, subscription));
    let allowance = &Allowance::new(active.process.budget.responses.clone());
    let mut task = Task { active: &active, pieces, allowance, subscriber, replay: None };
    tokio::select! {
        biased;
        () = pieces.closed() => None,
        () = active.stopped.cancelled() => Some(active.why_stopped(Outcome::NotCommitted)),
        Err(failure) = task.run() => Some(failure),
    }
}

/// The right to send one piece.
struct Room<'a>(mpsc::Permit<'a, Result<Bytes, Status>>, Charge);

impl Room<'_> {
    fn fill(self, bytes: Vec<u8>) {
        self.0.send(Ok(piece(bytes, self.1)));
    }
}

struct Task<'a> {
    active: &'a Active,
    pieces: &'a Pieces,
    allowance: &'a Allowance,
    subscriber: Subscriber,
    /// The subscriber's place in the log on disk, while it reads from there.
    replay: Option<(Replay, ReadingTurn)>,
}

impl<'a> Task<'a> {
    /// Ends only with a failure.
    async fn run(&mut self) -> Result<(), Failure> {
        let active = self.active;
        let mut news = active.events.news_for_subscribers.subscribe();
        let resume_by = Instant::now() + active.process.request_timeout();
        let mut reserved = None;
        loop {
            news.mark_unchanged();
            let before = self.subscriber.clone();
            let step = self.subscriber.step(&mut active.member());
            if !matches!(step, Step::ReadLog(_)) {
                self.replay = None;
            }
            let charge = reserved.take().filter(|_| matches!(step, Step::Send(_)));
            match step {
                Step::Send(event) => {
                    let encoded = events::try_encode(active, &describe(active.epoch, event), charge);
                    match encoded {
                        Ok(encoded) => self.send(encoded).await?,
                        // The step is undone, since the event would keep its entries in memory during the wait.
                        Err(bytes) => {
                            self.subscriber = before;
                            reserved = Some(active.process.budget.events.take(bytes).await);
                        }
                    }
                }
                Step::Wait if self.subscriber.awaits_its_cursor() => {
                    if timeout_at(resume_by, news.changed()).await.is_err() {
                        return Err(active.timed_out(Outcome::NotCommitted));
                    }
                }
                Step::Wait => _ = news.changed().await,
                Step::WaitForSync(slot) => tokio::select! {
                    () = active.synced_through(slot) => {}
                    _ = news.changed() => {}
                },
                Step::Locate(position) => self.locate(position).await?,
                Step::ReadLog(batch) => self.read_log(batch).await?,
                Step::Refuse { position, log_end } => return Err(past_the_end(position, log_end)),
            }
        }
    }

    async fn send(&mut self, encoded: Encoded) -> Result<(), Failure> {
        match encoded {
            Encoded::Small(bytes) => self.room_for(bytes.len()).await?.fill(bytes),
            Encoded::Large(event) => self.send_large(event).await?,
        }
        Ok(())
    }

    async fn send_large(&mut self, mut event: Arc<LargeEvent>) -> Result<(), Failure> {
        let (share, span, length) = (&self.active.process.budget.events, event.span, event.bytes.len());
        let mut kept_until = Instant::now() + EVENT_KEPT;
        for start in (0..length).step_by(PIECE_BYTES) {
            let part = start..length.min(start + PIECE_BYTES);
            let must_let_go = async {
                sleep_until(kept_until.min(Instant::now() + EVENT_KEPT_UNREAD)).await;
                share.wanted().await;
            };
            let room = tokio::select! {
                biased;
                room = self.room_for(part.len()) => Some(room?),
                () = must_let_go => None,
            };
            let room = match room {
                Some(room) => room,
                None => {
                    drop(event);
                    self.replay = None;
                    let room = self.room_for(part.len()).await?;
                    event = Self::make_again(self.active, span, length).await?;
                    kept_until = Instant::now() + EVENT_KEPT;
                    room
                }
            };
            // A slice would keep the whole event in memory until the app reads it.
            room.fill(event.bytes[part].to_vec());
        }
        Ok(())
    }

    /// Waits until the app has read enough. If that takes long, the subscriber loses its place in the file.
    async fn room_for(&mut self, bytes: usize) -> Result<Room<'a>, Failure> {
        let Self { active, pieces, allowance, .. } = *self;
        let mut room = pin!(async move {
            let gone = |_| Failure::refused(Reason::Unavailable, "the subscriber has gone");
            Ok(Room(pieces.reserve().await.map_err(gone)?, allowance.take(bytes).await))
        });
        if let Some((_, turn)) = &self.replay {
            let forfeited = turn.forfeited(&active.process.budget.log_readers);
            tokio::select! {
                biased;
                room = &mut room => return room,
                () = forfeited => self.replay = None,
            }
        }
        room.await
    }

    async fn make_again(active: &Active, span: Span, length: usize) -> Result<Arc<LargeEvent>, Failure> {
        if let Some(shared) = active.large_events.find(span) {
            return Ok(shared);
        }
        let lost = || {
            let message = "a subscriber paused in an event that is no longer kept, and must subscribe again";
            tracing::warn!(position = span.first.0, "{message}");
            Failure::refused(Reason::Overloaded, message)
        };
        active.in_time(Outcome::NotCommitted, active.trunk_synced()).await?;
        let (turn, epoch) = (Self::reading_turn(active).await, active.epoch);
        let read =
            active.with_history_store(move |store| Ok((events::read_again(store, epoch, span)?, turn)));
        let (response, _turn) = match read.await {
            Ok((Some(response), turn)) => (response, turn),
            Ok((None, _)) | Err(Error::Clipped) => return Err(lost()),
            Err(error) => return Err(store_failure(error)),
        };
        match events::encode(active, response).await {
            Encoded::Large(event) if event.bytes.len() == length => Ok(event),
            _ => Err(lost()),
        }
    }

    /// A turn goes into the call that reads the disk, since that call runs on even if the app goes away.
    async fn reading_turn(active: &Active) -> ReadingTurn {
        ReadingTurn::take(&active.process.budget.log_readers, &active.history_store).await
    }

    async fn locate(&mut self, position: Position) -> Result<(), Failure> {
        let turn = Self::reading_turn(self.active).await;
        let located = self.active.with_history_store(move |history_store| {
            let _turn = turn;
            history_store.locate(position)
        });
        match located.await {
            Ok((cursor, _)) => self.subscriber.located(Some(cursor)),
            Err(Error::Clipped) => self.subscriber.located(None),
            Err(error) => return Err(store_failure(error)),
        }
        Ok(())
    }

    async fn read_log(&mut self, mut batch: EntryBatch) -> Result<(), Failure> {
        let active = self.active;
        self.replay
            .take_if(|(_, turn)| turn.is_over(&active.process.budget.log_readers, &active.history_store));
        let (open, turn) = match self.replay.take() {
            Some((replay, turn)) => (Some(replay), turn),
            None => (None, Self::reading_turn(active).await),
        };
        let was_open = open.is_some();
        let read = active.with_history_store(move |history_store| {
            let mut replay = open.map_or_else(|| history_store.replay(batch.last().position), Ok)?;
            batch.fill(replay.deliveries())?;
            Ok((replay, turn, batch))
        });
        match read.await {
            Ok((replay, turn, batch)) => {
                self.replay = Some((replay, turn));
                let event = self.subscriber.read_from_log(batch, &active.member());
                if let Some(event) = event {
                    let encoded = events::encode(active, describe(active.epoch, event)).await;
                    self.send(encoded).await?;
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
