//! `Propose`, `ProposeStream` and `OpenSession`: checking commands, and bounding what waits.

use std::{collections::VecDeque, sync::Arc};

use frappe_api::{
    MAX_COMMAND_BYTES, MAX_PROPOSALS, MAX_TAG_BYTES,
    v1::{
        Answer, Failure, OpenSessionRequest, OpenSessionResponse, Outcome, ProposeRequest,
        ProposeStreamRequest, ProposeStreamResponse, Reason,
    },
};
use frappe_core::Command;
use futures::{Stream, stream};
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, oneshot};
use tokio_util::sync::CancellationToken;
use tonic::{Status, Streaming};

use crate::{
    api::{check_length, explain},
    node::{Node, State, take_seat},
    proposals::{Caller, Early},
    sidecar::random_id,
};

/// What all of a member's callers may have waiting for a final answer.
pub const MAX_WAITING_BYTES: usize = 32 << 20;
/// What one stream may have, with its unread answers. So one flood leaves room for the others.
const MAX_STREAM_BYTES: usize = 8 << 20;
/// Each may hold a message of 4 MiB while it waits for room.
pub const MAX_STREAMS: usize = 128;
/// A stream's proposals go to the replica in runs of about this size.
const RUN_BYTES: usize = 1 << 20;
/// Keeps a response far below gRPC's 4 MiB even if each answer is a failure.
const ANSWERS_PER_MESSAGE: usize = 8192;
const DEFAULT_IDLE_SECONDS: u32 = 600;
const MAX_IDLE_SECONDS: u32 = 86_400;

pub fn check(request: ProposeRequest) -> Result<Command, Failure> {
    let ProposeRequest { command: payload, tag, session, sequence } = request;
    check_length("command", &payload, MAX_COMMAND_BYTES)?;
    check_length("tag", &tag, MAX_TAG_BYTES)?;
    if (session == 0) != (sequence == 0) {
        let message = "give both a session and a sequence number, which counts from 1, or neither";
        return Err(Failure::refused(Reason::InvalidRequest, message));
    }
    Ok(Command { payload, tag, session, sequence, open_seconds: 0 })
}

impl State {
    /// Refuses while the disks could not take a write: this member's, or a majority's.
    pub fn check_disks(&self) -> Result<(), Failure> {
        let advice = "free some space, enlarge the volume, or have the app save snapshots";
        if self.disk_low || self.disk_full {
            return Err(Failure::refused(
                Reason::DiskFull,
                format!("this member's disk is nearly full: {advice}"),
            ));
        }
        if self.replica.is_disk_stalled() {
            return Err(Failure::refused(
                Reason::Unavailable,
                "this member's disk does not answer: use another member",
            ));
        }
        let cohort = self.replica.newest_branch();
        let low = self
            .replica
            .peers()
            .filter(|peer| peer.health.disk_low && cohort.voters.contains(&peer.contact.id));
        if cohort.voters.len() - low.count() < cohort.majority() {
            return Err(Failure::refused(
                Reason::DiskFull,
                format!("most voters' disks are nearly full: {advice}"),
            ));
        }
        Ok(())
    }
}

/// Proposes one command and waits for its final answer, or with `early` for its first.
pub async fn commit(node: &Node, command: Command, early: bool) -> Result<Answer, Failure> {
    let bytes = node.waiting_bytes.clone().try_acquire_many_owned(command.size() as u32).map_err(|_| {
        let message =
            format!("{} MiB of commands are waiting to commit: retry later", MAX_WAITING_BYTES >> 20);
        Failure::refused(Reason::Overloaded, message)
    })?;
    let (reply, answer) = oneshot::channel();
    let caller = Caller::Unary { reply: Some(reply), early };
    node.input(|state| state.check_disks().map(|()| state.propose([command], caller, bytes)))?;
    let answer = node.in_time(Outcome::Unknown, answer).await?;
    let mut answer = answer.map_err(|_| node.sidecar.why_unavailable(Outcome::Unknown))?;
    answer.failure.take().map_or(Ok(answer), Err)
}

pub async fn open_session(
    node: &Arc<Node>,
    request: OpenSessionRequest,
) -> Result<OpenSessionResponse, Failure> {
    let OpenSessionRequest { idle_seconds, early_answer } = request;
    if idle_seconds > MAX_IDLE_SECONDS {
        let message = format!("idle_seconds is {idle_seconds}, and the limit is {MAX_IDLE_SECONDS}");
        return Err(Failure::refused(Reason::InvalidRequest, message));
    }
    let open_seconds = if idle_seconds == 0 { DEFAULT_IDLE_SECONDS } else { idle_seconds };
    let session = random_id();
    let _speculator = early_answer.then(|| node.speculate());
    let answer = commit(node, Command { session, open_seconds, ..Command::default() }, early_answer).await?;
    Ok(OpenSessionResponse { session, speculative: answer.speculative })
}

/// One stream's answers, until the app reads them.
#[derive(Default)]
pub struct Answers {
    unsent: Mutex<Unsent>,
    ready: Notify,
}

#[derive(Default)]
struct Unsent {
    answers: VecDeque<Answer>,
    room: Vec<OwnedSemaphorePermit>,
    /// How the stream ends, once every answer is sent.
    end: Option<Result<(), Status>>,
}

impl Answers {
    pub fn push(&self, answers: impl Iterator<Item = Answer>, speculative: bool) {
        let mut unsent = self.unsent.lock();
        // Final answers are bounded by the stream's room. Early ones repeat with each rollback.
        if !speculative || unsent.answers.len() < MAX_STREAM_BYTES / size_of::<Command>() {
            unsent.answers.extend(answers);
            self.ready.notify_one();
        }
    }

    pub fn return_when_sent(&self, room: OwnedSemaphorePermit) {
        self.unsent.lock().room.push(room);
        self.ready.notify_one();
    }

    async fn next(&self) -> Option<Result<ProposeStreamResponse, Status>> {
        loop {
            {
                let mut unsent = self.unsent.lock();
                let count = unsent.answers.len().min(ANSWERS_PER_MESSAGE);
                let answers: Vec<_> = unsent.answers.drain(..count).collect();
                if unsent.answers.is_empty() {
                    unsent.room.clear();
                }
                if count > 0 {
                    return Some(Ok(ProposeStreamResponse { answers }));
                }
                if let Some(end) = &mut unsent.end {
                    return std::mem::replace(end, Ok(())).err().map(Err);
                }
            }
            self.ready.notified().await;
        }
    }
}

pub fn stream(
    node: Arc<Node>,
    requests: Streaming<ProposeStreamRequest>,
) -> Result<impl Stream<Item = Result<ProposeStreamResponse, Status>>, Failure> {
    let seat =
        take_seat(&node.streams, || format!("this member has {MAX_STREAMS} streams of proposals already"))?;
    let (answers, unread) = (Arc::new(Answers::default()), CancellationToken::new());
    let room = Arc::new(Semaphore::new(MAX_STREAM_BYTES));
    let mut intake = Intake { node: node.clone(), answers: answers.clone(), room, index: 0 };
    tokio::spawn(unread.clone().run_until_cancelled_owned(async move {
        let end = node.stopped.run_until_cancelled(intake.run(requests)).await;
        let end = end.unwrap_or_else(|| Err(node.sidecar.why_unavailable(Outcome::Unknown).into()));
        intake.answers.unsent.lock().end = Some(end);
        intake.answers.ready.notify_one();
    }));
    Ok(stream::unfold((answers, unread.drop_guard(), seat), async |state| {
        Some((state.0.next().await?, state))
    }))
}

struct Intake {
    node: Arc<Node>,
    answers: Arc<Answers>,
    room: Arc<Semaphore>,
    /// Of the next proposal.
    index: u64,
}

async fn acquire(semaphore: &Arc<Semaphore>, bytes: usize) -> OwnedSemaphorePermit {
    semaphore.clone().acquire_many_owned(bytes as u32).await.expect("the semaphore is never closed")
}

impl Intake {
    async fn run(&mut self, mut requests: Streaming<ProposeStreamRequest>) -> Result<(), Status> {
        let mut speculator = None;
        let end = loop {
            match requests.message().await {
                Ok(Some(request)) if request.proposals.len() > MAX_PROPOSALS => {
                    let message = format!("the limit is {MAX_PROPOSALS} proposals in a message");
                    break Err(Failure::refused(Reason::TooLarge, message).into());
                }
                Ok(Some(request)) => {
                    if request.early_answers {
                        speculator.get_or_insert_with(|| self.node.speculate());
                    }
                    self.take(request).await;
                }
                Ok(None) => break Ok(()),
                Err(status) => break Err(explain(status)),
            }
        };
        drop(self.all_answered().await);
        end
    }

    async fn all_answered(&self) -> OwnedSemaphorePermit {
        acquire(&self.room, MAX_STREAM_BYTES).await
    }

    async fn take(&mut self, request: ProposeStreamRequest) {
        let early = Early { answers: request.early_answers, refusals: request.early_refusals };
        let (mut run, mut bytes) = (Vec::with_capacity(request.proposals.len().min(1024)), 0);
        for proposal in request.proposals {
            let checked = check(proposal).map(|command| {
                bytes += command.size();
                run.push(command);
            });
            if checked.is_err() || bytes >= RUN_BYTES {
                self.submit(&mut run, std::mem::take(&mut bytes), early).await;
            }
            if let Err(failure) = checked {
                self.refuse(1, &failure).await;
            }
        }
        self.submit(&mut run, bytes, early).await;
    }

    async fn submit(&mut self, run: &mut Vec<Command>, bytes: usize, early: Early) {
        let count = run.len() as u64;
        if count == 0 {
            return;
        }
        let room = acquire(&self.room, bytes).await;
        let waiting = acquire(&self.node.waiting_bytes, bytes).await;
        let caller = Caller::Stream { answers: self.answers.clone(), index: self.index, early, room };
        let commands = run.drain(..);
        match self.node.input(|state| state.check_disks().map(|()| state.propose(commands, caller, waiting)))
        {
            Ok(()) => self.index += count,
            Err(failure) => self.refuse(count, &failure).await,
        }
    }

    /// Final answers come in order, so a refusal waits for those before it.
    async fn refuse(&mut self, count: u64, failure: &Failure) {
        let room = self.all_answered().await;
        let refusal = |index| Answer { index, failure: Some(failure.clone()), ..Answer::default() };
        self.answers.push((self.index..self.index + count).map(refusal), false);
        self.answers.return_when_sent(room);
        self.index += count;
    }
}
