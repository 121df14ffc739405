//! The gRPC calls that wait for answers to their proposals, and those answers in the API's words.

use std::{collections::VecDeque, sync::Arc};

use frappe_api::v1::{Answer, Failure, Outcome, ProposeStreamResponse, Reason};
use frappe_core::{Command, MAX_SESSIONS, Verdict};
use frappe_member::Answers;
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, oneshot};
use tonic::Status;

use super::limits::MAX_STREAM_BYTES;
use crate::cursors::to_api;

/// Keeps a response far below gRPC's 4 MiB even if each answer is a failure.
const ANSWERS_PER_MESSAGE: usize = 8192;

pub struct Caller {
    pub call: Call,
    /// The commands' share of what may wait on this member.
    pub _waiting_bytes: OwnedSemaphorePermit,
}

pub enum Call {
    /// It has one answer, so it is `None` once an early answer has been sent.
    Unary(Option<oneshot::Sender<Answer>>),
    Stream {
        queue: Arc<AnswerQueue>,
        /// The stream's index of the first command.
        first_index: u64,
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
    pub fn settle(self) {
        if let Call::Stream { queue, budget, .. } = self.call {
            queue.release_when_sent(budget);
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
    budget: Vec<OwnedSemaphorePermit>,
    /// How the stream ends, once every answer is sent.
    end: Option<Result<(), Status>>,
}

impl AnswerQueue {
    pub fn push(&self, answers: impl Iterator<Item = Answer>, speculative: bool) {
        let mut unsent = self.unsent.lock();
        // The stream's byte budget bounds the final answers. Early ones repeat with each rollback.
        if !speculative || unsent.answers.len() < MAX_STREAM_BYTES / size_of::<Command>() {
            unsent.answers.extend(answers);
            self.ready.notify_one();
        }
    }

    /// Holds part of the stream's budget until the app has read the answers that are queued now.
    pub fn release_when_sent(&self, budget: OwnedSemaphorePermit) {
        self.unsent.lock().budget.push(budget);
        self.ready.notify_one();
    }

    pub fn end(&self, end: Result<(), Status>) {
        self.unsent.lock().end = Some(end);
        self.ready.notify_one();
    }

    pub async fn next(&self) -> Option<Result<ProposeStreamResponse, Status>> {
        loop {
            {
                let mut unsent = self.unsent.lock();
                let count = unsent.answers.len().min(ANSWERS_PER_MESSAGE);
                let answers: Vec<_> = unsent.answers.drain(..count).collect();
                if unsent.answers.is_empty() {
                    unsent.budget.clear();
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
        Verdict::Opened => return Answer::default(),
        Verdict::Forgotten => Failure::new(
            Reason::CursorForgotten,
            Outcome::Committed,
            "this sequence number has committed, too long ago to say where",
        ),
        Verdict::TooManySessions => Failure::refused(
            Reason::Overloaded,
            format!("the group has {MAX_SESSIONS} open sessions: reuse one, or wait for one to expire"),
        ),
        Verdict::SessionExpired => Failure::refused(
            Reason::SessionExpired,
            "the session has expired or never existed: open a new one. An earlier attempt may have committed",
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
