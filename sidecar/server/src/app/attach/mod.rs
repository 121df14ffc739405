//! `Attach`: one task for each app, which passes on what the app sends, and steps it as fast as it reads.
//!
//! The member's `Attachment` decides everything. This file waits, reads the disk for it, and charges the memory
//! that the app's commands and responses take.

mod messages;

use std::{
    collections::VecDeque,
    sync::{Arc, Weak},
    time::Duration,
};

use bytes::Bytes;
use frappe_api::{
    MAX_ATTACH_ITEMS,
    v1::{AttachRequest, Failure, Outcome, Reason},
};
use frappe_member::{
    Attachment, Member, Step,
    attach::{Ending, Instruction, PROPOSAL_OVERHEAD_BYTES, Proposal, Request},
};
use parking_lot::Mutex;
use prost::Message;
use tokio::{
    sync::{Notify, mpsc},
    time::{Instant, sleep},
};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use super::feed::{Feed, LogRead, Pieces, QUEUED_PIECES};
use crate::{
    active::{Active, callers::Caller, past_the_end},
    memory::{
        Charge,
        inbox::{Inbox, garbled},
        outbox::{Allowance, PIECE_BYTES, encode_sized},
    },
    process::random_id,
};

/// While others wait for memory, an app keeps a large response for so long without reading any of it.
const RESPONSE_KEPT_UNREAD: Duration = Duration::from_secs(2);
/// About what a part of a message takes once it is decoded, and then converted.
const DECODED_ITEM_BYTES: usize = 2 * size_of::<Proposal>();

/// Why the stream ends. `None` is a clean end.
struct End(Option<Status>);

impl From<Ending> for End {
    fn from(ending: Ending) -> Self {
        Self(messages::describe_ending(ending).map(Status::from))
    }
}

impl From<Failure> for End {
    fn from(failure: Failure) -> Self {
        Self(Some(failure.into()))
    }
}

impl From<Status> for End {
    fn from(status: Status) -> Self {
        Self(Some(status))
    }
}

pub fn stream(
    active: Arc<Active>,
    requests: Inbox,
) -> Result<ReceiverStream<Result<Bytes, Status>>, Failure> {
    let permit = active.limits.subscribers.admit()?;
    let (pieces, stream) = mpsc::channel(QUEUED_PIECES);
    tokio::spawn(async move {
        let End(status) = tokio::select! {
            biased;
            () = pieces.closed() => End(None),
            () = active.stopped.cancelled() => active.why_stopped(Outcome::Unknown).into(),
            Err(end) = serve(&active, requests, &pieces) => end,
        };
        drop(permit);
        if let Some(status) = status {
            let _ = pieces.send(Err(status)).await;
        }
    });
    Ok(ReceiverStream::new(stream))
}

/// Ends only with an [`End`].
async fn serve(active: &Arc<Active>, mut requests: Inbox, pieces: &Pieces) -> Result<(), End> {
    let Some((mut first, first_charges)) = next_message(active, &mut requests).await? else {
        return Err(End(None));
    };
    let Some(hello) = first.hello.take().filter(|_| first.follow.is_some()) else {
        return Err(
            Failure::refused(Reason::InvalidRequest, "the first message must hold hello and follow").into()
        );
    };
    let greeting = messages::greeting(hello)?;
    let attachment = active.input(|member| Attachment::new(member, greeting, random_id()))?;
    let app = App {
        active,
        attachment: Mutex::new(attachment),
        charges: Mutex::default(),
        has_news: Notify::new(),
    };
    let allowance = Allowance::new(active.process.budget.responses.clone());
    let listen = async {
        let mut overdraft = Weak::new();
        app.take(messages::request(first)?, &mut overdraft).await?;
        drop(first_charges);
        while let Some((message, _charges)) = next_message(active, &mut requests).await? {
            app.take(messages::request(message)?, &mut overdraft).await?;
        }
        // An app that has said all that it has to say is still told what to do.
        std::future::pending().await
    };
    tokio::select! {
        biased;
        end = listen => end,
        end = app.instruct(Feed::new(active, pieces, &allowance)) => end,
        end = app.free_memory_for_others() => end,
    }
}

/// The next message, with the charges for its bytes and for its decoded parts.
async fn next_message(
    active: &Active,
    requests: &mut Inbox,
) -> Result<Option<(AttachRequest, Option<[Charge; 2]>)>, Status> {
    let Some((bytes, charge)) = requests.next_encoded().await? else { return Ok(None) };
    let count = AttachRequest::count_items(&bytes).map_err(garbled)?;
    if count > MAX_ATTACH_ITEMS {
        return Err(Failure::refused(
            Reason::TooLarge,
            "a message holds more proposals or claims than an app may have",
        )
        .into());
    }
    let charges = match charge {
        Some(charge) => {
            Some([charge, active.process.budget.take_to_decode(count * DECODED_ITEM_BYTES).await])
        }
        None => None,
    };
    Ok(Some((AttachRequest::decode(bytes).map_err(garbled)?, charges)))
}

struct App<'a> {
    active: &'a Arc<Active>,
    /// Lock it after the member.
    attachment: Mutex<Attachment>,
    /// The charge for the proposals of each message, with the number of its last.
    charges: Mutex<VecDeque<(u64, Arc<Charge>)>>,
    has_news: Notify,
}

impl App<'_> {
    fn with<T>(&self, act: impl FnOnce(&mut Attachment, &mut Member<Caller>) -> T) -> T {
        let mut member = self.active.member_now();
        let result = act(&mut self.attachment.lock(), &mut member);
        if member.has_own_proposals_to_send() {
            self.active.events.input.notify_one();
        }
        result
    }

    async fn take(&self, request: Request, overdraft: &mut Weak<Charge>) -> Result<(), Ending> {
        if let Some(last) = request.proposals.last() {
            let bytes =
                request.proposals.iter().map(|proposal| proposal.command.len() + PROPOSAL_OVERHEAD_BYTES);
            let charge = self.charge(bytes.sum(), overdraft).await;
            self.charges.lock().push_back((last.number, charge));
        }
        self.active.input(|member| self.attachment.lock().receive(member, request))?;
        self.has_news.notify_one();
        Ok(())
    }

    /// Proposals that wait for a session cannot be sent until the app has confirmed it, and that message is behind
    /// these. If such proposals filled the share, nothing would move, so one app at a time may go beyond it.
    async fn charge(&self, bytes: usize, overdraft: &mut Weak<Charge>) -> Arc<Charge> {
        let limits = &self.active.limits;
        if let Some(charge) = limits.commands.try_take(bytes) {
            return Arc::new(charge);
        }
        let overdraw = async {
            let mut news = self.active.events.news_for_subscribers.subscribe();
            while !self.attachment.lock().awaits_a_session() {
                // The sender lives as long as `active` does.
                let _ = news.changed().await;
            }
            if let Some(charge) = overdraft.upgrade() {
                return charge;
            }
            let charge = Arc::new(limits.commands_overdraft.take(1).await);
            *overdraft = Arc::downgrade(&charge);
            charge
        };
        tokio::select! {
            biased;
            charge = limits.commands.take(bytes) => Arc::new(charge),
            charge = overdraw => charge,
        }
    }

    fn drop_charges_before(&self, oldest_held: u64) {
        while self.charges.lock().pop_front_if(|(last, _)| *last < oldest_held).is_some() {}
    }

    /// An app that does not read is not stepped, and would keep the charges for commands that have committed.
    /// They go at once, since a unary call does not wait for memory, and so could not ask for them.
    async fn free_memory_for_others(&self) -> Result<(), End> {
        let mut news = self.active.events.news_for_subscribers.subscribe();
        loop {
            // The sender lives as long as `active` does.
            let _ = news.changed().await;
            let oldest_held = self.with(|attachment, member| {
                attachment.take_verdicts(member).map(|()| attachment.oldest_held())
            });
            self.drop_charges_before(oldest_held?);
        }
    }

    /// Ends only with an [`End`].
    async fn instruct(&self, mut feed: Feed<'_>) -> Result<(), End> {
        let active = self.active;
        let mut news = active.events.news_for_subscribers.subscribe();
        let mut awaits_cursor_since = None;
        loop {
            news.mark_unchanged();
            let (step, oldest_held, awaits_its_cursor) = self.with(|attachment, member| {
                (attachment.step(member), attachment.oldest_held(), attachment.awaits_its_cursor())
            });
            self.drop_charges_before(oldest_held);
            awaits_cursor_since = awaits_its_cursor.then(|| awaits_cursor_since.unwrap_or_else(Instant::now));
            if awaits_cursor_since.is_some_and(|since| since.elapsed() >= active.process.request_timeout()) {
                return Err(active.timed_out(Outcome::Unknown).into());
            }
            let step = step?;
            if !matches!(step, Step::Send(_) | Step::ReadLog(_)) {
                feed.close_log();
            }
            match step {
                Step::Send(instructions) => self.send(&mut feed, instructions).await?,
                Step::Wait => tokio::select! {
                    biased;
                    _ = news.changed() => {}
                    () = self.has_news.notified() => {}
                },
                Step::WaitForSync(slot) => tokio::select! {
                    () = active.synced_through(slot) => {}
                    _ = news.changed() => {}
                },
                Step::Locate(position) => {
                    let found = feed.locate(position).await?;
                    self.with(|attachment, _| attachment.located(found));
                }
                Step::ReadLog(batch) => match feed.read_log(batch).await? {
                    LogRead::Filled(batch) => {
                        self.with(|attachment, member| attachment.read_from_log(Some(batch), member))
                    }
                    LogRead::Clipped => {
                        self.with(|attachment, member| attachment.read_from_log(None, member))
                    }
                    LogRead::AskAgain => {}
                },
                Step::Refuse { position, log_end } => return Err(past_the_end(position, log_end).into()),
            }
        }
    }

    /// An app that is cut off in the middle of a response has applied none of it, and attaches again.
    async fn send(&self, feed: &mut Feed<'_>, instructions: Vec<Instruction>) -> Result<(), Failure> {
        let response = messages::response(self.active.epoch, instructions);
        let length = response.encoded_len();
        if length <= PIECE_BYTES {
            let bytes = encode_sized(&response, length);
            drop(response);
            feed.room_for(bytes.len()).await?.fill(bytes);
            return Ok(());
        }
        let share = &self.active.process.budget.events;
        let _charge = share.take(length).await;
        let bytes = encode_sized(&response, length);
        drop(response);
        for part in bytes.chunks(PIECE_BYTES) {
            let must_let_go = async {
                sleep(RESPONSE_KEPT_UNREAD).await;
                share.wanted().await;
            };
            tokio::select! {
                biased;
                room = feed.room_for(part.len()) => room?.fill(part.to_vec()),
                () = must_let_go => {
                    let message = "this app did not read its stream, and others needed the memory: attach again";
                    return Err(Failure::new(Reason::Overloaded, Outcome::Unknown, message));
                }
            }
        }
        Ok(())
    }
}

impl Drop for App<'_> {
    /// The app's commands stay in the member until they commit, and so their charges stay too.
    fn drop(&mut self) {
        let (active, charges) = (self.active.clone(), std::mem::take(self.charges.get_mut()));
        let attachment = self.attachment.get_mut();
        active.input(|member| attachment.end(member));
        let id = attachment.id();
        self.active.spawn(async move {
            let mut news = active.events.news_for_subscribers.subscribe();
            while active.member().awaits_verdicts_for(id) && news.changed().await.is_ok() {}
            drop(charges);
        });
    }
}
