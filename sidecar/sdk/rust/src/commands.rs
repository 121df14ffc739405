//! This replica's own commands, from submission to result. No I/O.
//!
//! A command lives in two places. In the `queue` it waits for the sidecar's answer, and is sent
//! again under the same session number after each break. As a *waiter* it waits for its entry, found
//! by tag, to be applied. Either may finish first.
//!
//! A number is never given to a second command, because an earlier attempt may still be on its
//! way. So a refusal ends the session: without that number, no later one can commit.
//!
//! A command keeps its number when the session is renewed, so the queue may hold the commands of
//! several sessions, oldest first.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use frappe_api::{MAX_COMMAND_BYTES, v1::ProposeRequest};
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use crate::{Cursor, Error, Failure, Outcome, Reason, machine::reaches};

/// What a command costs besides its bytes, in memory or in a message, rounded up.
pub(crate) const OVERHEAD_BYTES: usize = 256;

/// Keeps each message well under gRPC's 4 MiB, and holds the largest command.
const MAX_BATCH_BYTES: usize = MAX_COMMAND_BYTES + OVERHEAD_BYTES;

/// A refusal explains a timeout for this long. The sidecar is asked several times in that span.
const REFUSAL_STANDS: Duration = Duration::from_secs(2);

pub(crate) struct Waiter<O> {
    pub result: oneshot::Sender<Result<O, Error>>,
    /// A speculative result will do.
    pub early: bool,
    pub submitted: Instant,
    /// The command's share of the replica's memory, freed once it is in neither place.
    pub room: Arc<OwnedSemaphorePermit>,
}

/// The session in which new commands are sent.
struct Session {
    next: Number,
    used_at: Instant,
}

/// A command's place in a session.
#[derive(Clone, Copy)]
struct Number {
    session: u64,
    sequence: u64,
    /// The session was opened in a speculative branch.
    opened_early: bool,
}

struct Queued {
    id: u64,
    command: Bytes,
    /// Given when the command is first sent.
    number: Option<Number>,
    _room: Arc<OwnedSemaphorePermit>,
}

pub(crate) struct Commands<O> {
    /// Random; the first half of each tag.
    proposer: [u8; 8],
    next_id: u64,
    waiters: BTreeMap<u64, Waiter<O>>,
    /// Speculative results that wait to be validated: position, id, result.
    held: VecDeque<(u64, u64, O)>,
    /// All commands through this id are in the log at or before this cursor.
    answered: VecDeque<(u64, Cursor)>,
    /// How far the state has come.
    committed: Cursor,
    queue: VecDeque<Queued>,
    session: Option<Session>,
    /// How many of the queue were sent on the current stream, and on earlier ones.
    sent: usize,
    sent_before: usize,
    /// The state holds the committed entries of all commands below this id that will ever have one.
    applied_below: u64,
    /// A command has been queued again behind later ones, so `applied_below` may have passed it.
    was_overtaken: bool,
    /// The sidecar's latest refusal for lack of room, and when it came.
    overload: Option<(Failure, Instant)>,
}

impl<O> Commands<O> {
    pub fn new(proposer: [u8; 8]) -> Self {
        Self {
            proposer,
            next_id: 0,
            waiters: BTreeMap::new(),
            held: VecDeque::new(),
            answered: VecDeque::new(),
            committed: Cursor::default(),
            queue: VecDeque::new(),
            session: None,
            sent: 0,
            sent_before: 0,
            applied_below: 0,
            was_overtaken: false,
            overload: None,
        }
    }

    pub fn submit(&mut self, command: Bytes, waiter: Waiter<O>) {
        self.queue.push_back(Queued { id: self.next_id, command, number: None, _room: waiter.room.clone() });
        self.waiters.insert(self.next_id, waiter);
        self.next_id += 1;
    }

    /// How many of the queue have been sent, on any stream. These are the ones with a number.
    fn numbered(&self) -> usize {
        self.sent.max(self.sent_before)
    }

    pub fn awaits_answers(&self) -> bool {
        self.numbered() > 0
    }

    /// `None` if there is no session.
    pub fn session_unused_for(&self) -> Option<Duration> {
        self.session.as_ref().map(|session| session.used_at.elapsed())
    }

    /// The session, unless a command that was sent may still need it in order to commit.
    pub fn finished_session(&self) -> Option<u64> {
        let is_needed = self.queue.range(..self.numbered()).any(|queued| queued.id >= self.applied_below);
        self.session
            .as_ref()
            .filter(|_| !is_needed && !self.was_overtaken)
            .map(|session| session.next.session)
    }

    /// Takes a failure after which the commands are tried again.
    pub fn note_setback(&mut self, failure: &Failure) {
        self.overload = (failure.reason() == Reason::Overloaded).then(|| (failure.clone(), Instant::now()));
    }

    /// What the sidecar keeps refusing the commands for, if it has no room for their session or their stream.
    pub fn overload(&self, now: Instant) -> Option<&Failure> {
        let (failure, at) = self.overload.as_ref()?;
        (now.duration_since(*at) < REFUSAL_STANDS).then_some(failure)
    }

    pub fn start_session(&mut self, session: u64, opened_early: bool) {
        self.overload = None;
        let next = Number { session, sequence: 1, opened_early };
        self.session = Some(Session { next, used_at: Instant::now() });
    }

    pub fn start_stream(&mut self) {
        self.sent_before = self.numbered();
        self.sent = 0;
    }

    pub fn next_batch(&mut self) -> Vec<ProposeRequest> {
        let mut batch = Vec::new();
        let mut bytes = 0;
        let Some(session) = &mut self.session else { return batch };
        let now = Instant::now();
        while let Some(Queued { id, command, number, .. }) = self.queue.get_mut(self.sent) {
            bytes += command.len() + OVERHEAD_BYTES;
            if bytes > MAX_BATCH_BYTES {
                break;
            }
            let number = number.get_or_insert_with(|| {
                let number = session.next;
                session.next.sequence += 1;
                session.used_at = now;
                number
            });
            batch.push(ProposeRequest {
                command: command.clone(),
                tag: [self.proposer, id.to_be_bytes()].concat().into(),
                session: number.session,
                sequence: number.sequence,
            });
            self.sent += 1;
        }
        batch
    }

    /// The oldest command that was sent has committed, at `cursor` if the sidecar remembers where.
    pub fn confirm(&mut self, cursor: Option<Cursor>) {
        let Some(Queued { id, .. }) = self.queue.pop_front_if(|_| self.sent > 0) else { return };
        self.sent -= 1;
        self.sent_before = self.sent_before.saturating_sub(1);
        self.answered.extend(cursor.map(|cursor| (id, cursor)));
        self.find_lost();
    }

    /// The oldest command that was sent has been refused for good, and with it the rest of its session.
    /// The stream ends here.
    pub fn refuse(&mut self, mut failure: Failure) {
        let Some(oldest) = self.queue.front().and_then(|queued| queued.number) else {
            self.session = None;
            return;
        };
        self.session.take_if(|session| session.next.session == oldest.session);
        let in_session =
            |queued: &&Queued| queued.number.is_some_and(|number| number.session == oldest.session);
        let sent = self.queue.iter().take_while(in_session).count();
        let sent_before = self.sent_before.min(sent);
        // The opening may still be on its way from a sidecar that has restarted since, and the earlier
        // attempts behind it. If they commit, so can the numbers after them.
        let may_open_late = oldest.opened_early && oldest.sequence == 1 && sent_before > 0;
        let certain = failure.outcome() == Outcome::NotCommitted && !may_open_late;
        let doubtful = if certain { sent_before } else { sent };

        let mut refused: Vec<_> = self.queue.drain(..sent).collect();
        self.sent_before = self.numbered() - sent;
        self.sent = 0;
        if failure.reason() == Reason::SessionExpired {
            self.send_in_new_session(refused.split_off(doubtful), &failure);
            fail(&mut self.waiters, refused, &Error::Interrupted);
        } else {
            // If an earlier attempt of the oldest has committed, the numbers after it can commit too:
            // a disk that was too full for it may have had room for them.
            failure.set_outcome(if doubtful > 0 { Outcome::Unknown } else { Outcome::NotCommitted });
            fail(&mut self.waiters, refused, &Error::Failed(failure));
        }
    }

    /// Queues commands again that an expired session is known not to have committed. If those of a later
    /// session have overtaken them, that would break their order, so their callers get the `failure`
    /// instead. A caller that has had a speculative result cannot be told, and its command must not be lost.
    fn send_in_new_session(&mut self, commands: Vec<Queued>, failure: &Failure) {
        let overtaking = self.numbered();
        for queued in commands.into_iter().rev() {
            if overtaking > 0 && self.waiters.contains_key(&queued.id) {
                finish(&mut self.waiters, queued.id, Err(Error::Failed(failure.clone())));
            } else {
                self.was_overtaken |= overtaking > 0;
                self.queue.insert(overtaking, Queued { number: None, ..queued });
            }
        }
    }

    /// No session could be opened for the commands that have not been sent.
    pub fn refuse_unsent(&mut self, mut failure: Failure) {
        failure.set_outcome(Outcome::NotCommitted);
        let unsent = self.queue.split_off(self.numbered());
        fail(&mut self.waiters, unsent, &Error::Failed(failure));
    }

    /// The id in `tag`, if it is one of ours.
    pub fn id_of(proposer: [u8; 8], tag: &[u8]) -> Option<u64> {
        Some(u64::from_be_bytes(tag.strip_prefix(&proposer)?.try_into().ok()?))
    }

    /// Takes the result of our command `id`, whose entry is at `position`.
    pub fn applied(&mut self, id: u64, position: u64, speculative: bool, output: O) {
        if !speculative {
            self.applied_below = self.applied_below.max(id.saturating_add(1));
        }
        if speculative && self.waiters.get(&id).is_some_and(|waiter| !waiter.early) {
            self.held.push_back((position, id, output));
        } else {
            finish(&mut self.waiters, id, Ok(output));
        }
    }

    /// The state holds the committed log through `committed`.
    pub fn advance(&mut self, committed: Cursor) {
        self.committed = committed;
        while let Some((_, id, output)) = self.held.pop_front_if(|held| held.0 <= committed.position) {
            finish(&mut self.waiters, id, Ok(output));
        }
        self.find_lost();
    }

    /// Speculative results are void. Their commands will come again.
    pub fn rewind(&mut self) {
        self.held.clear();
    }

    /// Fails those whose entries the state has passed without applying them.
    fn find_lost(&mut self) {
        while let Some(&(id, cursor)) = self.answered.front() {
            match self.waiters.first_key_value() {
                Some((&oldest, _)) if oldest <= id && !reaches(self.committed, cursor) => break,
                Some((&oldest, _)) if oldest <= id => {
                    // A new epoch need not hold what the old one committed.
                    let same_epoch = cursor.epoch == self.committed.epoch;
                    let error = if same_epoch { Error::ResultLost } else { Error::Interrupted };
                    finish(&mut self.waiters, oldest, Err(error))
                }
                _ => drop(self.answered.pop_front()),
            }
        }
    }

    /// Fails the waiters whose time is up. Their commands stay queued, to keep the numbers whole.
    pub fn expire(&mut self, now: Instant, timeout: Duration) {
        let error = self.overload(now).map_or(Error::Timeout, |refusal| {
            Error::Failed(Failure::new(refusal.reason(), Outcome::Unknown, &refusal.message))
        });
        let late = |waiter: &Waiter<O>| now.duration_since(waiter.submitted) >= timeout;
        while let Some(oldest) = self.waiters.first_entry().filter(|oldest| late(oldest.get())) {
            drop(oldest.remove().result.send(Err(error.clone())));
        }
    }

    pub fn stop(&mut self, error: &Error) {
        while let Some((_, waiter)) = self.waiters.pop_first() {
            drop(waiter.result.send(Err(error.clone())));
        }
        self.queue.clear();
        self.sent = 0;
        self.sent_before = 0;
    }
}

fn fail<O>(
    waiters: &mut BTreeMap<u64, Waiter<O>>,
    commands: impl IntoIterator<Item = Queued>,
    error: &Error,
) {
    for Queued { id, .. } in commands {
        finish(waiters, id, Err(error.clone()));
    }
}

fn finish<O>(waiters: &mut BTreeMap<u64, Waiter<O>>, id: u64, result: Result<O, Error>) {
    if let Some(waiter) = waiters.remove(&id) {
        drop(waiter.result.send(result));
    }
}

#[cfg(test)]
mod tests;
