//! The gRPC calls that wait for answers to their proposals, and those answers in the API's words.

use std::{collections::VecDeque, sync::Arc};

use frappe_api::v1::{Answer, Failure, Outcome, ProposeStreamResponse, Reason};
use frappe_core::{Command, EVICTION_LEVEL, MAX_SESSIONS, Verdict};
use frappe_member::Answers;
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, oneshot};
use tonic::Status;

use super::limits::MAX_STREAM_BYTES;
use crate::{
    cursors::to_api,
    memory::{Charge, outbox::PIECE_BYTES},
};

/// About what an answer takes in a response, without its failure's message.
const ENCODED_ANSWER_BYTES: usize = 40;

pub struct Caller {
    pub call: Call,
    /// The commands' share of what may wait on this member.
    pub charge: Charge,
}

pub enum Call {
    /// It has one answer, so it is `None` once an early answer has been sent.
    Unary(Option<oneshot::Sender<Answer>>),
    Stream {
        queue: Arc<AnswerQueue>,
        /// The stream's index of the first command.
        first_index: u64,
        count: usize,
        /// The commands' share of the stream's byte budget.
        budget: OwnedSemaphorePermit,
    },
}

impl Caller {
    pub fn answer(&mut self, epoch: u64, answers: Answers) {
        let mut each = answers.iter().map(|(index, verdict)| {
            let answer = Answer { index, ..to_answer(epoch, verdict) };
            if answers.speculative { to_early_answer(answer) } else { answer }
        });
        match &mut self.call {
            Call::Unary(reply) => {
                if let Some(answer) = each.next()
                    && let Some(reply) = reply.take()
                {
                    // The caller may have given up.
                    let _ = reply.send(answer);
                }
            }
            Call::Stream { queue, first_index, .. } => {
                let each = each.map(|answer| Answer { index: *first_index + answer.index, ..answer });
                queue.push(each, answers.speculative);
            }
        }
    }

    /// The caller has had its last final answer.
    pub fn settle(mut self) {
        if let Call::Stream { queue, budget, count, .. } = self.call {
            self.charge.shrink_to(count * size_of::<Answer>());
            queue.release_when_sent(budget, Some(self.charge));
        }
    }
}

/// One stream's answers, until the app reads them.
#[derive(Default)]
pub struct AnswerQueue {
    unsent: Mutex<Unsent>,
    ready: Notify,
}

#[derive(Default)]
struct Unsent {
    answers: VecDeque<Answer>,
    budget: Vec<(OwnedSemaphorePermit, Option<Charge>)>,
    responses_taken: u64,
    /// The stream was cut off, and no further answer is kept.
    is_abandoned: bool,
    /// How the stream ends, once every answer is sent.
    end: Option<Result<(), Status>>,
}

impl AnswerQueue {
    pub fn push(&self, answers: impl Iterator<Item = Answer>, speculative: bool) {
        let mut unsent = self.unsent.lock();
        // The stream's byte budget bounds the final answers. Early ones repeat with each rollback.
        let has_room = !speculative || unsent.answers.len() < MAX_STREAM_BYTES / size_of::<Command>();
        if has_room && !unsent.is_abandoned {
            unsent.answers.extend(answers);
            self.ready.notify_one();
        }
    }

    /// Holds part of the stream's budget until the app has read the answers that are queued now.
    pub fn release_when_sent(&self, budget: OwnedSemaphorePermit, charge: Option<Charge>) {
        let mut unsent = self.unsent.lock();
        if !unsent.answers.is_empty() {
            unsent.budget.push((budget, charge));
        }
    }

    /// While answers wait, a number that changes whenever the app reads some.
    pub fn reading_progress(&self) -> Option<u64> {
        let unsent = self.unsent.lock();
        (!unsent.answers.is_empty()).then_some(unsent.responses_taken)
    }

    /// Drops the answers that wait, and those that are still to come.
    pub fn abandon(&self) {
        *self.unsent.lock() = Unsent { is_abandoned: true, ..Unsent::default() };
    }

    pub fn end(&self, end: Result<(), Status>) {
        self.unsent.lock().end = Some(end);
        self.ready.notify_one();
    }

    pub async fn next(&self) -> Option<Result<ProposeStreamResponse, Status>> {
        loop {
            {
                let mut unsent = self.unsent.lock();
                let mut bytes = 0;
                let fits = |answer: &&Answer| {
                    bytes += ENCODED_ANSWER_BYTES
                        + answer.failure.as_ref().map_or(0, |failure| failure.message.len());
                    bytes <= PIECE_BYTES
                };
                let count = unsent.answers.iter().take_while(fits).count();
                let answers = if count == unsent.answers.len() {
                    // The queue goes too, or it would stay as large as it has ever been.
                    unsent.budget = Vec::new();
                    std::mem::take(&mut unsent.answers).into()
                } else {
                    unsent.answers.drain(..count).collect()
                };
                if count > 0 {
                    unsent.responses_taken += 1;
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

/// The branch that gave this answer may die, so the answer cannot say what becomes of the command.
fn to_early_answer(mut answer: Answer) -> Answer {
    answer.speculative = true;
    if let Some(failure) = &mut answer.failure {
        failure.set_outcome(Outcome::Unknown);
    }
    answer
}

fn to_answer(epoch: u64, verdict: Verdict) -> Answer {
    let failure = match verdict {
        Verdict::Delivered(cursor) | Verdict::Duplicate(cursor) => {
            let duplicate = matches!(verdict, Verdict::Duplicate(_));
            return Answer { cursor: Some(to_api(epoch, cursor)), duplicate, ..Answer::default() };
        }
        // Only the member itself proposes ticks and rises, and asks for leases.
        Verdict::Opened | Verdict::Risen | Verdict::Closed | Verdict::Granted { .. } | Verdict::Declined => {
            return Answer::default();
        }
        Verdict::Forgotten => Failure::new(
            Reason::CursorForgotten,
            Outcome::Committed,
            "this sequence number has committed, too long ago to say where",
        ),
        Verdict::TooManySessions => Failure::refused(
            Reason::Overloaded,
            format!(
                "the group has {MAX_SESSIONS} open sessions, and evicts none below feature level {EVICTION_LEVEL}: reuse one, wait for one to expire, or let the level rise"
            ),
        ),
        Verdict::CannotClose => Failure::refused(
            Reason::LevelTooLow,
            format!("closing a session needs feature level {EVICTION_LEVEL}, so this one is left to expire"),
        ),
        Verdict::SessionExpired => Failure::refused(
            Reason::SessionExpired,
            "the session has expired, was evicted or closed, or never existed: open a new one. An earlier attempt may have committed",
        ),
        Verdict::Skipped { expected } => Failure::refused(
            Reason::SequenceSkipped,
            format!("the session's next sequence number is {expected}"),
        ),
        Verdict::Unknown => Failure::new(
            Reason::Unavailable,
            Outcome::Unknown,
            "this member caught up by a snapshot and missed the answer; the command may have committed",
        ),
    };
    Answer { failure: Some(failure), ..Answer::default() }
}
