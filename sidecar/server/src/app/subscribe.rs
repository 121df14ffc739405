//! `Subscribe`: one task for each subscriber, which steps it as fast as its app reads.
//!
//! The member's `Subscriber` decides what is sent. This file waits, reads the disk for it, and sends its events.
//! A subscriber that stops reading in the middle of a large event lets go of it when others need the memory.
//! If it reads on, the event is made again from the log, so it notices nothing.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use frappe_api::v1::{Failure, Outcome, Reason, SubscribeRequest, SubscribeResponse};
use frappe_member::{EntryBatch, Step, Subscriber, Subscription};
use frappe_store::Error;
use tokio::{
    sync::mpsc,
    time::{Instant, sleep, sleep_until, timeout_at},
};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use super::{
    check_app_version,
    events::{self, Encoded, describe},
    feed::{Feed, LogRead, Pieces, QUEUED_PIECES, reading_turn},
};
use crate::{
    active::{
        Active,
        large_events::{LargeEvent, Span},
        past_the_end,
    },
    cursors::from_api,
    disk::store_failure,
    memory::outbox::{Allowance, PIECE_BYTES},
};

/// While others wait for memory, a subscriber keeps a large event for so long without reading any of it, and for
/// so long in all.
const EVENT_KEPT_UNREAD: Duration = Duration::from_millis(100);
const EVENT_KEPT: Duration = Duration::from_secs(2);
/// An app that subscribes names its version only in its reports, which come once a second. In a group whose version
/// has risen it gets no entry before the first, unless it takes longer than this.
const FIRST_REPORT_WITHIN: Duration = Duration::from_secs(3);

pub fn stream(
    active: Arc<Active>,
    request: SubscribeRequest,
) -> Result<ReceiverStream<Result<Bytes, Status>>, Failure> {
    let permit = active.limits.subscribers.admit()?;
    let subscription = Subscription {
        after: request.after.map(from_api).unwrap_or_default(),
        validated: request.validated.map(from_api),
        speculative: request.speculative,
        observer: request.observer,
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
    let _subscribed = (!subscription.observer).then(|| Subscribed::to(&active));
    let _speculator = subscription.speculative.then(|| active.speculate());
    let subscriber = active.input(|member| Subscriber::new(member, subscription));
    let allowance = &Allowance::new(active.process.budget.responses.clone());
    let mut task = Task {
        active: &active,
        feed: Feed::new(&active, pieces, allowance),
        subscriber,
        is_app: !subscription.observer,
    };
    tokio::select! {
        biased;
        () = pieces.closed() => None,
        () = active.stopped.cancelled() => Some(active.why_stopped(Outcome::NotCommitted)),
        Err(failure) = task.run() => Some(failure),
    }
}

struct Task<'a> {
    active: &'a Active,
    feed: Feed<'a>,
    subscriber: Subscriber,
    is_app: bool,
}

impl Task<'_> {
    /// Ends only with a failure.
    async fn run(&mut self) -> Result<(), Failure> {
        let active = self.active;
        let report_by = Instant::now() + FIRST_REPORT_WITHIN;
        while self.is_app && Instant::now() < report_by && active.member().awaits_a_reported_version() {
            check_app_version(active)?;
            sleep(FIRST_REPORT_WITHIN / 30).await;
        }
        let mut news = active.events.news_for_subscribers.subscribe();
        let resume_by = Instant::now() + active.process.request_timeout();
        let mut reserved = None;
        loop {
            news.mark_unchanged();
            if self.is_app {
                check_app_version(active)?;
            }
            let before = self.subscriber.clone();
            let step = self.subscriber.step(&mut active.member());
            if !matches!(step, Step::ReadLog(_)) {
                self.feed.close_log();
            }
            let charge = reserved.take().filter(|_| matches!(step, Step::Send(_)));
            match step {
                Step::Send(event) => {
                    let responses = describe(active.epoch, active.member().annotations(), event);
                    // Only positions that hold no command split an event.
                    let [response] = &responses[..] else {
                        drop(charge);
                        self.send_all(responses).await?;
                        continue;
                    };
                    let encoded = events::try_encode(active, response, charge);
                    drop(responses);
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
                Step::Locate(position) => self.subscriber.located(self.feed.locate(position).await?),
                Step::ReadLog(batch) => self.read_log(batch).await?,
                Step::Refuse { position, log_end } => return Err(past_the_end(position, log_end)),
            }
        }
    }

    async fn send(&mut self, encoded: Encoded) -> Result<(), Failure> {
        match encoded {
            Encoded::Small(bytes) => self.feed.room_for(bytes.len()).await?.fill(bytes),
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
                room = self.feed.room_for(part.len()) => Some(room?),
                () = must_let_go => None,
            };
            let room = match room {
                Some(room) => room,
                None => {
                    drop(event);
                    self.feed.close_log();
                    let room = self.feed.room_for(part.len()).await?;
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
        let (turn, epoch) = (reading_turn(active).await, active.epoch);
        let annotations = active.member().annotations().clone();
        let read = active.with_history_store(move |store| {
            Ok((events::read_again(store, epoch, &annotations, span)?, turn))
        });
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

    async fn read_log(&mut self, batch: EntryBatch) -> Result<(), Failure> {
        match self.feed.read_log(batch).await? {
            LogRead::Filled(batch) => {
                let responses = {
                    let member = self.active.member();
                    let event = self.subscriber.read_from_log(batch, &member);
                    event.map_or_else(Vec::new, |event| {
                        describe(self.active.epoch, member.annotations(), event)
                    })
                };
                self.send_all(responses).await?;
            }
            LogRead::AskAgain => {}
            LogRead::Clipped => self.subscriber.log_was_clipped(),
        }
        Ok(())
    }

    async fn send_all(&mut self, responses: Vec<SubscribeResponse>) -> Result<(), Failure> {
        for response in responses {
            let encoded = events::encode(self.active, response).await;
            self.send(encoded).await?;
        }
        Ok(())
    }
}
