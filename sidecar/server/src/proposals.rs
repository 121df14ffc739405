//! Matching the replica's verdicts to the callers that wait for them.

use std::{collections::VecDeque, sync::Arc, time::Instant};

use frappe_api::v1::{Answer, Failure, Outcome, Reason};
use frappe_core::{Command, MAX_SESSIONS, Ticket, Verdict};
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use crate::{
    node::{Node, State},
    propose::Answers,
};

/// What a stream wants to hear before its final answers.
#[derive(Clone, Copy)]
pub struct Early {
    pub answers: bool,
    pub refusals: bool,
}

pub enum Caller {
    Unary {
        /// `None` once an early answer has been sent.
        reply: Option<oneshot::Sender<Answer>>,
        early: bool,
    },
    Stream {
        answers: Arc<Answers>,
        /// The stream's index of the first command.
        index: u64,
        early: Early,
        /// The stream's own room, which comes back when the last answer has been sent.
        room: OwnedSemaphorePermit,
    },
}

/// Commands with consecutive tickets from one caller.
struct Waiter {
    first: Ticket,
    end: Ticket,
    since: Instant,
    caller: Caller,
    _waiting_bytes: OwnedSemaphorePermit,
}

/// In the order of their tickets, which is also that of their final answers.
#[derive(Default)]
pub struct Proposals(VecDeque<Waiter>);

impl State {
    pub fn propose(
        &mut self,
        commands: impl IntoIterator<Item = Command>,
        caller: Caller,
        bytes: OwnedSemaphorePermit,
    ) {
        let mut tickets = commands.into_iter().map(|command| self.replica.propose(command));
        let Some(first) = tickets.next() else { return };
        let end = first + 1 + tickets.count() as u64;
        self.proposals.0.push_back(Waiter {
            first,
            end,
            since: Instant::now(),
            caller,
            _waiting_bytes: bytes,
        });
    }
}

impl Proposals {
    pub fn answer(&mut self, node: &Node, first: Ticket, verdicts: &[Verdict], speculative: bool) {
        let end = first + verdicts.len() as u64;
        let start = self.0.partition_point(|waiter| waiter.end <= first);
        for waiter in self.0.range_mut(start..).take_while(|waiter| waiter.first < end) {
            let answer_to = |ticket: Ticket| {
                let answer = to_answer(node, verdicts[(ticket - first) as usize]);
                if speculative { to_early_answer(answer) } else { answer }
            };
            match &mut waiter.caller {
                Caller::Unary { reply, early } if *early || !speculative => {
                    // The call has only one answer, so it is not spent on a refusal that may be undone.
                    let answer = answer_to(waiter.first);
                    if let Some(reply) = reply.take_if(|_| !speculative || answer.failure.is_none()) {
                        drop(reply.send(answer));
                    }
                }
                Caller::Stream { answers, index, early, .. } if early.answers || !speculative => {
                    let each = (waiter.first.max(first)..waiter.end.min(end)).map(|ticket| Answer {
                        index: *index + (ticket - waiter.first),
                        ..answer_to(ticket)
                    });
                    let wanted = |answer: &Answer| !speculative || early.refusals || answer.failure.is_none();
                    answers.push(each.filter(wanted), speculative);
                }
                _ => {}
            }
        }
        while let Some(waiter) = self.0.pop_front_if(|waiter| !speculative && waiter.end <= end) {
            node.sidecar.metrics.commit_seconds.observe(waiter.since.elapsed().as_secs_f64());
            if let Caller::Stream { answers, room, .. } = waiter.caller {
                answers.return_when_sent(room);
            }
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

fn to_answer(node: &Node, verdict: Verdict) -> Answer {
    let failure = match verdict {
        Verdict::Delivered(cursor) | Verdict::Duplicate(cursor) => {
            let duplicate = matches!(verdict, Verdict::Duplicate(_));
            return Answer { cursor: Some(node.cursor(cursor)), duplicate, ..Answer::default() };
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
