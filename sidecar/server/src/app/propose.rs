//! `Propose`, `ProposeStream` and the calls on sessions: checking commands, and bounding the bytes that wait.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use frappe_api::{
    MAX_COMMAND_BYTES, MAX_PROPOSALS, MAX_TAG_BYTES,
    v1::{
        Answer, Failure, OpenSessionRequest, OpenSessionResponse, Outcome, ProposeRequest,
        ProposeStreamRequest, ProposeStreamResponse, Reason,
    },
};
use frappe_core::Command;
use frappe_member::{EarlyAnswers, Member, Unwritable};
use futures::{Stream, stream};
use prost::Message;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio_util::sync::CancellationToken;
use tonic::{Request, Status};

use crate::{
    active::{
        Active,
        callers::{AnswerQueue, Call, Caller},
        limits::{MAX_STREAM_BYTES, acquire},
    },
    bad_input::check_length,
    memory::{
        Budget, Charge,
        inbox::{Inbox, garbled},
        unary,
    },
    process::random_id,
};

/// A stream's proposals go to the member in batches of about this size.
const BATCH_BYTES: usize = 1 << 20;
/// What a member keeps for a call, or a batch of a stream, besides its commands.
const CALLER_BYTES: usize = 256;
/// No charge covers a refusal, so only this many of them wait to be read.
const REFUSALS_AT_ONCE: u64 = 256;
/// How long a stream may leave its answers unread while memory is scarce.
const UNREAD_TIMEOUT: Duration = Duration::from_secs(1);
const DEFAULT_IDLE_SECONDS: u32 = 600;
const MAX_IDLE_SECONDS: u32 = 86_400;

pub fn check_unary(mut request: ProposeRequest) -> Result<Command, Failure> {
    // A small command is copied, or it would keep tonic's whole receive buffer alive.
    if request.command.len() < unary::FREE_BYTES {
        request.command = Bytes::copy_from_slice(&request.command);
        request.tag = Bytes::copy_from_slice(&request.tag);
    }
    check(request)
}

fn check(request: ProposeRequest) -> Result<Command, Failure> {
    let ProposeRequest { command: payload, tag, session, sequence } = request;
    check_length("command", &payload, MAX_COMMAND_BYTES)?;
    check_length("tag", &tag, MAX_TAG_BYTES)?;
    if (session == 0) != (sequence == 0) {
        let message = "give both a session and a sequence number, which counts from 1, or neither";
        return Err(Failure::refused(Reason::InvalidRequest, message));
    }
    Ok(Command { payload, tag, session, sequence, ..Command::default() })
}

pub fn refusal(why: Unwritable) -> Failure {
    let reason = match why {
        Unwritable::OwnDiskFull | Unwritable::VotersDisksFull => Reason::DiskFull,
        Unwritable::OwnDiskStalled => Reason::Unavailable,
    };
    Failure::refused(reason, why.to_string())
}

/// Proposes one command, and waits for the first answer of a kind that the caller wants.
pub async fn commit(active: &Active, command: Command, early: EarlyAnswers) -> Result<Answer, Failure> {
    let bytes = command.size();
    await_answer(active, bytes, |member, caller| member.propose([command], early, caller).map_err(refusal))
        .await
}

/// The same for whatever `propose` gives the member, which takes so many bytes.
pub async fn await_answer(
    active: &Active,
    bytes: usize,
    propose: impl FnOnce(&mut Member<Caller>, Caller) -> Result<(), Failure>,
) -> Result<Answer, Failure> {
    let share = &active.limits.commands;
    let charge = share.try_take(bytes + CALLER_BYTES).ok_or_else(|| {
        let message = format!("{} MiB of commands are waiting to commit: retry later", share.limit() >> 20);
        Failure::refused(Reason::Overloaded, message)
    })?;
    let (reply, answer) = oneshot::channel();
    let caller = Caller { call: Call::Unary(Some(reply)), charge };
    active.input(|member| propose(member, caller))?;
    let answer = active.in_time(Outcome::Unknown, answer).await?;
    let mut answer = answer.map_err(|_| active.why_stopped(Outcome::Unknown))?;
    answer.failure.take().map_or(Ok(answer), Err)
}

/// How long a session lasts without a command, if its caller has asked for so long.
pub fn idle_seconds(asked: u32) -> Result<u32, Failure> {
    if asked > MAX_IDLE_SECONDS {
        let message = format!("idle_seconds is {asked}, and the limit is {MAX_IDLE_SECONDS}");
        return Err(Failure::refused(Reason::InvalidRequest, message));
    }
    Ok(if asked == 0 { DEFAULT_IDLE_SECONDS } else { asked })
}

pub async fn open_session(
    active: &Arc<Active>,
    request: OpenSessionRequest,
) -> Result<OpenSessionResponse, Failure> {
    let (open_seconds, early_answer) = (idle_seconds(request.idle_seconds)?, request.early_answer);
    let session = random_id();
    let _speculator = early_answer.then(|| active.speculate());
    // The call has only one answer, so that is not spent on a refusal that may be undone.
    let early = if early_answer { EarlyAnswers::Successes } else { EarlyAnswers::None };
    let answer = commit(active, Command { session, open_seconds, ..Command::default() }, early).await?;
    Ok(OpenSessionResponse { session, speculative: answer.speculative })
}

pub async fn close_session(active: &Active, session: u64) -> Result<(), Failure> {
    if session == 0 {
        return Err(Failure::refused(Reason::InvalidRequest, "give the id of the session to close"));
    }
    commit(active, Command { session, closes: true, ..Command::default() }, EarlyAnswers::None)
        .await
        .map(drop)
}

pub fn inbox<T>(request: Request<T>, budget: &Budget) -> Inbox {
    Inbox::of(request, budget.requests.clone())
}

/// The next message of a stream, with the charges for its bytes and for its decoded proposals.
async fn next_request(
    requests: &mut Inbox,
    budget: &Budget,
) -> Result<Option<(ProposeStreamRequest, Option<[Charge; 2]>)>, Status> {
    let Some((bytes, charge)) = requests.next_encoded().await? else { return Ok(None) };
    let count = ProposeStreamRequest::count_proposals(&bytes).map_err(garbled)?;
    if count > MAX_PROPOSALS {
        let message = format!("the limit is {MAX_PROPOSALS} proposals in a message");
        return Err(Failure::refused(Reason::TooLarge, message).into());
    }
    let charges = match charge {
        Some(charge) => Some([charge, budget.take_to_decode(count * size_of::<ProposeRequest>()).await]),
        None => None,
    };
    let mut request = ProposeStreamRequest { proposals: Vec::with_capacity(count), ..Default::default() };
    request.merge(bytes).map_err(garbled)?;
    Ok(Some((request, charges)))
}

pub fn stream(
    active: Arc<Active>,
    requests: Inbox,
) -> Result<impl Stream<Item = Result<ProposeStreamResponse, Status>>, Failure> {
    let permit = active.limits.streams.admit()?;
    let answers = Arc::new(AnswerQueue::default());
    let app_has_gone = CancellationToken::new();
    let mut reader = StreamReader {
        active: active.clone(),
        answers: answers.clone(),
        budget: Arc::new(Semaphore::new(MAX_STREAM_BYTES)),
        next_index: 0,
    };
    tokio::spawn(app_has_gone.clone().run_until_cancelled_owned(async move {
        let answers = reader.answers.clone();
        let end = tokio::select! {
            biased;
            () = active.stopped.cancelled() => Err(active.why_stopped(Outcome::Unknown).into()),
            end = reader.run(requests) => end,
            failure = cut_off_if_unread(&active, &answers) => Err(failure.into()),
        };
        answers.end(end);
    }));
    let held_by_the_stream = (permit, app_has_gone.drop_guard());
    Ok(stream::unfold((answers, held_by_the_stream), async |(answers, held)| {
        Some((answers.next().await?, (answers, held)))
    }))
}

/// Returns if the app has stopped reading its answers while others need the memory that its stream holds.
async fn cut_off_if_unread(active: &Active, answers: &AnswerQueue) -> Failure {
    loop {
        let before = answers.reading_progress();
        tokio::time::sleep(UNREAD_TIMEOUT).await;
        let is_scarce = active.limits.commands.is_scarce() || active.process.budget.requests.is_scarce();
        if is_scarce && before.is_some() && before == answers.reading_progress() {
            answers.abandon();
            let message = "this stream's answers were not read, and other callers needed their memory; \
                           the commands without an answer may have committed";
            return Failure::new(Reason::Overloaded, Outcome::Unknown, message);
        }
    }
}

/// Reads one stream's proposals no faster than its byte budget allows.
struct StreamReader {
    active: Arc<Active>,
    answers: Arc<AnswerQueue>,
    budget: Arc<Semaphore>,
    /// The stream's index of the next proposal.
    next_index: u64,
}

impl StreamReader {
    async fn run(&mut self, mut requests: Inbox) -> Result<(), Status> {
        let mut speculator = None;
        let end = loop {
            match next_request(&mut requests, &self.active.process.budget).await {
                Ok(Some((request, _charges))) => {
                    if request.early_answers {
                        speculator.get_or_insert_with(|| self.active.speculate());
                    }
                    self.take(request).await;
                }
                Ok(None) => break Ok(()),
                Err(status) => break Err(status),
            }
        };
        drop(self.all_answered().await);
        end
    }

    /// The whole budget is free only when every proposal has been answered.
    async fn all_answered(&self) -> OwnedSemaphorePermit {
        acquire(&self.budget, MAX_STREAM_BYTES).await
    }

    async fn take(&mut self, request: ProposeStreamRequest) {
        let early = match (request.early_answers, request.early_refusals) {
            (false, _) => EarlyAnswers::None,
            (true, false) => EarlyAnswers::Successes,
            (true, true) => EarlyAnswers::All,
        };
        let mut batch = Vec::with_capacity(request.proposals.len().min(1024));
        let mut bytes = 0;
        for proposal in request.proposals {
            let checked = check(proposal).map(|command| {
                bytes += command.size();
                batch.push(command);
            });
            if checked.is_err() || bytes >= BATCH_BYTES {
                self.propose(&mut batch, std::mem::take(&mut bytes), early).await;
            }
            if let Err(failure) = checked {
                self.refuse(1, &failure).await;
            }
        }
        self.propose(&mut batch, bytes, early).await;
    }

    async fn propose(&mut self, batch: &mut Vec<Command>, bytes: usize, early: EarlyAnswers) {
        let count = batch.len() as u64;
        if count == 0 {
            return;
        }
        let budget = acquire(&self.budget, bytes).await;
        let caller = Caller {
            call: Call::Stream {
                queue: self.answers.clone(),
                first_index: self.next_index,
                count: batch.len(),
                budget,
            },
            charge: self.active.limits.commands.take(bytes + CALLER_BYTES).await,
        };
        match self.active.input(|member| member.propose(batch.drain(..), early, caller)) {
            Ok(()) => self.next_index += count,
            Err(why) => {
                let failure = refusal(why);
                self.active.member_now().write_was_turned_away(&failure.message);
                self.refuse(count, &failure).await;
            }
        }
    }

    /// Final answers come in order, so a refusal waits for those before it.
    async fn refuse(&mut self, count: u64, failure: &Failure) {
        let refusal = |index| Answer { index, failure: Some(failure.clone()), ..Answer::default() };
        let end = self.next_index + count;
        while self.next_index < end {
            let budget = self.all_answered().await;
            let indexes = self.next_index..end.min(self.next_index + REFUSALS_AT_ONCE);
            self.next_index = indexes.end;
            self.answers.push(indexes.map(refusal), false);
            self.answers.release_when_sent(budget, None);
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;
    use crate::memory::{
        inbox::Bypass,
        outbox::{body_of, encode},
    };

    fn inbox_with(proposals: Vec<ProposeRequest>, budget: &Budget) -> (Inbox, usize) {
        let message = ProposeStreamRequest { proposals, early_answers: true, early_refusals: false };
        let mut request = Request::new(());
        let body = body_of(stream::iter([Ok(Bytes::from(encode(&message)))]));
        request.extensions_mut().insert(Bypass::new(body));
        (inbox(request, budget), message.encoded_len())
    }

    #[test]
    fn a_message_needs_only_its_length_and_its_proposals_and_a_full_share_does_not_stop_its_decoding() {
        let budget = Budget::new(160 << 20);
        let proposal = ProposeRequest { command: vec![1; 100 << 10].into(), ..Default::default() };
        for decoded_bytes in [3 * size_of::<ProposeRequest>(), 0] {
            let (mut inbox, length) = inbox_with(vec![proposal.clone(); 3], &budget);
            let _others = budget.requests.try_take((32 << 20) - length - decoded_bytes).unwrap();
            let next = next_request(&mut inbox, &budget).now_or_never().expect("it does not wait");
            let (request, _charges) = next.unwrap().unwrap();
            assert_eq!((request.proposals.len(), budget.requests.used()), (3, 32 << 20));
        }
    }
}
