//! This replica's own commands, from submission to result. No I/O.
//!
//! A command lives in two places. In the `queue` it waits for the sidecar's answer, and is sent
//! again under the same session number after each break. As a *waiter* it waits for its entry, found
//! by tag, to be applied. Either may finish first.
//!
//! A number is never given to a second command, because an earlier attempt may still be on its
//! way. So a refusal ends the session: without that number, no later one can commit.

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

pub(crate) struct Waiter<O> {
    pub result: oneshot::Sender<Result<O, Error>>,
    /// A speculative result will do.
    pub early: bool,
    pub submitted: Instant,
    /// The command's share of the replica's memory, freed once it is in neither place.
    pub room: Arc<OwnedSemaphorePermit>,
}

struct Queued {
    id: u64,
    command: Bytes,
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
    /// 0 if there is none.
    pub session: u64,
    /// The session's number for the front of the queue.
    sequence: u64,
    /// How many of the queue were sent on the current stream, and on earlier ones.
    sent: usize,
    sent_before: usize,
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
            session: 0,
            sequence: 1,
            sent: 0,
            sent_before: 0,
        }
    }

    pub fn submit(&mut self, command: Bytes, waiter: Waiter<O>) {
        self.queue.push_back(Queued { id: self.next_id, command, _room: waiter.room.clone() });
        self.waiters.insert(self.next_id, waiter);
        self.next_id += 1;
    }

    pub fn is_idle(&self) -> bool {
        self.queue.is_empty()
    }

    pub fn start_session(&mut self, session: u64) {
        (self.session, self.sequence, self.sent, self.sent_before) = (session, 1, 0, 0);
    }

    pub fn start_stream(&mut self) {
        (self.sent_before, self.sent) = (self.sent_before.max(self.sent), 0);
    }

    pub fn next_batch(&mut self) -> Vec<ProposeRequest> {
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while let Some(Queued { id, command, .. }) = self.queue.get(self.sent) {
            bytes += command.len() + OVERHEAD_BYTES;
            if bytes > MAX_BATCH_BYTES {
                break;
            }
            batch.push(ProposeRequest {
                command: command.clone(),
                tag: [self.proposer, id.to_be_bytes()].concat().into(),
                session: self.session,
                sequence: self.sequence + self.sent as u64,
            });
            self.sent += 1;
        }
        batch
    }

    /// The oldest command that was sent has committed, at `cursor` if the sidecar remembers where.
    pub fn confirm(&mut self, cursor: Option<Cursor>) {
        let Some(Queued { id, .. }) = self.queue.pop_front_if(|_| self.sent > 0) else { return };
        self.sequence += 1;
        self.sent -= 1;
        self.sent_before = self.sent_before.saturating_sub(1);
        self.answered.extend(cursor.map(|cursor| (id, cursor)));
        self.find_lost();
    }

    /// The oldest command that was sent has been refused for good, and with it all that follow.
    pub fn refuse(&mut self, mut failure: Failure) {
        let sent = self.sent.max(self.sent_before);
        let doubtful = if failure.outcome() == Outcome::NotCommitted { self.sent_before } else { sent };
        if failure.reason() == Reason::SessionExpired {
            // The rest are safe to send in a new session.
            self.fail_queued(doubtful, &Error::Interrupted);
        } else {
            // If an earlier attempt of the oldest has committed, the numbers after it can commit too:
            // a disk that was too full for it may have had room for them.
            failure.set_outcome(if doubtful > 0 { Outcome::Unknown } else { Outcome::NotCommitted });
            self.fail_queued(sent, &Error::Failed(failure));
        }
        self.start_session(0);
    }

    /// No session could be opened, so nothing in the queue was ever sent.
    pub fn refuse_unsent(&mut self, mut failure: Failure) {
        failure.set_outcome(Outcome::NotCommitted);
        self.fail_queued(self.queue.len(), &Error::Failed(failure));
    }

    fn fail_queued(&mut self, count: usize, error: &Error) {
        for Queued { id, .. } in self.queue.drain(..count) {
            finish(&mut self.waiters, id, Err(error.clone()));
        }
    }

    /// The id in `tag`, if it is one of ours.
    pub fn id_of(proposer: [u8; 8], tag: &[u8]) -> Option<u64> {
        Some(u64::from_be_bytes(tag.strip_prefix(&proposer)?.try_into().ok()?))
    }

    /// Takes the result of our command `id`, whose entry is at `position`.
    pub fn applied(&mut self, id: u64, position: u64, speculative: bool, output: O) {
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
        let late = |waiter: &Waiter<O>| now.duration_since(waiter.submitted) >= timeout;
        while let Some(oldest) = self.waiters.first_entry().filter(|oldest| late(oldest.get())) {
            drop(oldest.remove().result.send(Err(Error::Timeout)));
        }
    }

    pub fn stop(&mut self, error: &Error) {
        while let Some((_, waiter)) = self.waiters.pop_first() {
            drop(waiter.result.send(Err(error.clone())));
        }
        self.queue.clear();
        self.start_session(0);
    }
}

fn finish<O>(waiters: &mut BTreeMap<u64, Waiter<O>>, id: u64, result: Result<O, Error>) {
    if let Some(waiter) = waiters.remove(&id) {
        drop(waiter.result.send(result));
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::Semaphore;

    use super::*;

    type Answer = oneshot::Receiver<Result<u32, Error>>;

    fn commands() -> Commands<u32> {
        let mut commands = Commands::new(*b"proposer");
        commands.start_session(9);
        commands
    }

    fn submit(commands: &mut Commands<u32>, command: impl Into<Bytes>, early: bool) -> Answer {
        let (result, answer) = oneshot::channel();
        let room = Arc::new(Arc::new(Semaphore::new(1)).try_acquire_owned().unwrap());
        commands.submit(command.into(), Waiter { result, early, submitted: Instant::now(), room });
        answer
    }

    fn numbers(commands: &mut Commands<u32>) -> Vec<(u64, u64)> {
        commands.next_batch().iter().map(|proposal| (proposal.session, proposal.sequence)).collect()
    }

    fn at(position: u64) -> Cursor {
        Cursor { epoch: 1, position, branch: 0 }
    }

    #[test]
    fn unanswered_commands_are_sent_again_under_the_same_numbers_even_after_a_timeout() {
        let mut commands = commands();
        let mut answers = ["a", "b", "c"].map(|command| submit(&mut commands, command, false));
        assert_eq!(numbers(&mut commands), [(9, 1), (9, 2), (9, 3)]);
        commands.confirm(Some(at(1)));
        commands.expire(Instant::now(), Duration::ZERO);
        assert_eq!(answers[2].try_recv().unwrap(), Err(Error::Timeout));
        commands.start_stream();
        assert_eq!(numbers(&mut commands), [(9, 2), (9, 3)]);
    }

    #[test]
    fn an_expired_session_is_hidden_only_if_no_earlier_attempt_can_have_committed() {
        let (mut commands, expired) = (commands(), Failure::refused(Reason::SessionExpired, ""));
        let mut answer = submit(&mut commands, "a", false);
        commands.next_batch();
        commands.refuse(expired.clone());
        commands.start_session(10);
        assert_eq!(numbers(&mut commands), [(10, 1)]);
        commands.start_stream();
        let mut newer = submit(&mut commands, "b", false);
        commands.next_batch();
        commands.refuse(expired);
        assert_eq!(answer.try_recv().unwrap(), Err(Error::Interrupted));
        commands.start_session(11);
        assert!(newer.try_recv().is_err() && numbers(&mut commands) == [(11, 1)]);
    }

    #[test]
    fn a_refusal_is_certain_only_if_the_oldest_command_is_a_first_attempt() {
        for (broken, expected) in [(false, Outcome::NotCommitted), (true, Outcome::Unknown)] {
            let mut commands = commands();
            let old = submit(&mut commands, "a", false);
            commands.next_batch();
            if broken {
                commands.start_stream();
            }
            let new = submit(&mut commands, "b", false);
            commands.next_batch();
            commands.refuse(Failure::refused(Reason::DiskFull, ""));
            let outcomes = [old, new].map(|mut answer| answer.try_recv().unwrap().unwrap_err().outcome());
            assert_eq!(outcomes, [expected; 2]);
        }
    }

    #[test]
    fn a_speculative_result_reaches_only_those_who_asked_for_it() {
        let mut commands = commands();
        let (mut early, mut patient) = (submit(&mut commands, "a", true), submit(&mut commands, "b", false));
        commands.applied(0, 1, true, 10);
        commands.applied(1, 2, true, 20);
        assert_eq!(early.try_recv().unwrap(), Ok(10));
        commands.rewind();
        commands.applied(1, 3, true, 21);
        commands.advance(at(2));
        assert!(patient.try_recv().is_err());
        commands.advance(at(3));
        assert_eq!(patient.try_recv().unwrap(), Ok(21));
    }

    #[test]
    fn a_command_that_the_state_skipped_is_committed_only_within_its_epoch() {
        let mut commands = commands();
        let mut answers = ["a", "b", "c"].map(|command| submit(&mut commands, command, false));
        commands.next_batch();
        [None, Some(at(5)), Some(at(9))].into_iter().for_each(|cursor| commands.confirm(cursor));
        commands.advance(at(8));
        assert_eq!(answers[0].try_recv().unwrap(), Err(Error::ResultLost));
        assert_eq!(answers[1].try_recv().unwrap(), Err(Error::ResultLost));
        assert!(answers[2].try_recv().is_err());
        commands.advance(Cursor { epoch: 2, ..at(0) });
        assert_eq!(answers[2].try_recv().unwrap(), Err(Error::Interrupted));
    }

    #[test]
    fn the_largest_commands_travel_one_to_a_message() {
        let mut commands = commands();
        let _answers = [(); 2].map(|()| submit(&mut commands, vec![0; MAX_COMMAND_BYTES], false));
        assert_eq!([numbers(&mut commands), numbers(&mut commands)], [[(9, 1)], [(9, 2)]]);
    }
}
