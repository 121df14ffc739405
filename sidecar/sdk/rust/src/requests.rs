//! What the app has asked of its sidecar and still waits for, and what of that the present stream lacks. No I/O.

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

use bytes::Bytes;
use frappe_api::{
    MAX_COMMAND_BYTES,
    v1::{AttachRequest, Claim, Follow, Progress, Proposal},
};
use tokio::sync::{OwnedSemaphorePermit, oneshot, watch};

use crate::{Error, lease::Grant};

/// What a command counts for besides its bytes.
pub(crate) const OVERHEAD_BYTES: usize = 256;
/// Keeps each message well under gRPC's 4 MiB, and holds the largest command.
const MAX_BATCH_BYTES: usize = MAX_COMMAND_BYTES + OVERHEAD_BYTES;

pub(crate) struct Submitted<O> {
    /// `None` once it has failed.
    pub command: Option<Bytes>,
    /// `None` once the caller has had its answer. The command stays pending all the same.
    pub caller: Option<oneshot::Sender<Result<O, Error>>>,
    /// A speculative result will do.
    pub is_impatient: bool,
    pub result: Option<O>,
    pub at: Instant,
    pub _room: OwnedSemaphorePermit,
}

impl<O> Submitted<O> {
    fn answer(&mut self, answer: Result<O, Error>) {
        if let Some(caller) = self.caller.take() {
            // The caller may have stopped waiting.
            drop(caller.send(answer));
        }
    }
}

pub(crate) struct Requests<O> {
    /// The proposals after the number `settled`, with no gap.
    pending: VecDeque<Submitted<O>>,
    settled: u64,
    /// The highest number that this stream has carried, and that any has.
    sent: u64,
    pub sent_through: u64,
    pub memo: Bytes,
    last_read: u64,
    last_claim: u64,
    pub claims: BTreeMap<u64, (Claim, watch::Sender<Grant>)>,
    pub is_closing: bool,
    /// The next message, apart from its proposals and its progress.
    pub next: AttachRequest,
    pub progress: VecDeque<Progress>,
}

impl<O> Requests<O> {
    pub fn new() -> Self {
        Self {
            pending: VecDeque::new(),
            settled: 0,
            sent: 0,
            sent_through: 0,
            memo: Bytes::new(),
            last_read: 0,
            last_claim: 0,
            claims: BTreeMap::new(),
            is_closing: false,
            next: AttachRequest::default(),
            progress: VecDeque::new(),
        }
    }

    /// A new stream must be told everything again.
    pub fn start_stream(&mut self) {
        self.sent = 0;
        self.progress.clear();
        let claims = self.claims.values().map(|(claim, _)| claim.clone()).collect();
        self.next = AttachRequest { claims, ..AttachRequest::default() };
    }

    /// Reads that were ready for an earlier state are asked for again.
    pub fn follow(&mut self, follow: Follow, reads_ready: u64) {
        self.next.follow = Some(follow);
        self.next.read = if self.last_read > reads_ready { self.last_read } else { 0 };
    }

    pub fn next_message(&mut self) -> Option<AttachRequest> {
        let mut message =
            AttachRequest { progress: self.progress.pop_front(), ..std::mem::take(&mut self.next) };
        self.sent = self.sent.max(self.settled);
        let mut bytes = 0;
        for submitted in self.pending.range((self.sent - self.settled) as usize..) {
            bytes += submitted.command.as_ref().map_or(0, Bytes::len) + OVERHEAD_BYTES;
            if bytes > MAX_BATCH_BYTES {
                break;
            }
            self.sent += 1;
            let proposal =
                |command| Proposal { number: self.sent, command, speculative: submitted.is_impatient };
            message.proposals.extend(submitted.command.clone().map(proposal));
        }
        self.sent_through = self.sent_through.max(self.sent);
        (message != AttachRequest::default()).then_some(message)
    }

    pub fn submit(&mut self, submitted: Submitted<O>) {
        self.pending.push_back(submitted);
    }

    pub fn read(&mut self) -> u64 {
        self.last_read += 1;
        self.next.read = self.last_read;
        self.last_read
    }

    pub fn claim(&mut self, name: &str, duration_millis: u32, grants: watch::Sender<Grant>) -> u64 {
        self.last_claim += 1;
        let claim = Claim { id: self.last_claim, name: name.into(), duration_millis };
        self.next.claims.push(claim.clone());
        self.claims.insert(claim.id, (claim, grants));
        self.last_claim
    }

    pub fn release(&mut self, claim: u64) {
        self.claims.remove(&claim);
        self.next.releases.push(claim);
    }

    pub fn lose_leases(&mut self) {
        self.claims.values().for_each(|(_, grants)| _ = grants.send_replace(Grant::Lost));
    }

    fn get(&mut self, number: u64) -> Option<&mut Submitted<O>> {
        self.pending.get_mut(number.checked_sub(self.settled + 1)? as usize)
    }

    pub fn applied(&mut self, number: u64, result: O) {
        match self.get(number) {
            Some(submitted) if submitted.is_impatient => submitted.answer(Ok(result)),
            Some(submitted) => submitted.result = Some(result),
            None => {}
        }
    }

    pub fn forget_results(&mut self) {
        self.pending.iter_mut().for_each(|submitted| submitted.result = None);
    }

    pub fn fail(&mut self, number: u64, error: Error) {
        if let Some(submitted) = self.get(number) {
            submitted.command = None;
            submitted.answer(Err(error));
        }
        self.done(0);
    }

    pub fn done(&mut self, through: u64) {
        while let Some(mut first) =
            self.pending.pop_front_if(|first| self.settled < through || first.command.is_none())
        {
            self.settled += 1;
            let result = first.result.take();
            first.answer(result.ok_or(Error::ResultLost));
        }
    }

    /// Answers the callers whose time is up.
    pub fn expire(&mut self, now: Instant, timeout: Duration) {
        let late =
            self.pending.iter_mut().take_while(|submitted| now.duration_since(submitted.at) >= timeout);
        late.for_each(|submitted| submitted.answer(Err(Error::Timeout)));
    }

    pub fn stop(&mut self, error: &Error) {
        self.settled += self.pending.len() as u64;
        self.pending.drain(..).for_each(|mut submitted| submitted.answer(Err(error.clone())));
        self.lose_leases();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use tokio::sync::Semaphore;

    use super::*;

    type Answer = oneshot::Receiver<Result<char, Error>>;

    fn with_commands(count: usize, bytes: usize) -> (Requests<char>, Vec<Answer>) {
        let mut requests = Requests::new();
        let submit = |_| {
            let (caller, answer) = oneshot::channel();
            requests.submit(Submitted {
                command: Some(vec![0; bytes].into()),
                caller: Some(caller),
                is_impatient: false,
                result: None,
                at: Instant::now(),
                _room: Arc::new(Semaphore::new(1)).try_acquire_owned().unwrap(),
            });
            answer
        };
        let answers = (0..count).map(submit).collect();
        (requests, answers)
    }

    fn numbers_sent(requests: &mut Requests<char>) -> Vec<u64> {
        requests
            .next_message()
            .iter()
            .flat_map(|message| &message.proposals)
            .map(|sent| sent.number)
            .collect()
    }

    #[test]
    fn what_is_pending_is_sent_again_under_its_number_even_after_a_timeout() {
        let (mut requests, mut answers) = with_commands(4, 1);
        assert_eq!(numbers_sent(&mut requests), [1, 2, 3, 4]);
        assert!(requests.next_message().is_none());
        requests.applied(1, 'a');
        requests.done(1);
        requests.fail(3, Error::Interrupted);
        requests.expire(Instant::now(), Duration::ZERO);
        requests.start_stream();
        assert_eq!((requests.sent_through, numbers_sent(&mut requests)), (4, vec![2, 4]));
        let answers: Vec<_> = answers.iter_mut().map(|answer| answer.try_recv().unwrap()).collect();
        assert_eq!(answers, [Ok('a'), Err(Error::Timeout), Err(Error::Interrupted), Err(Error::Timeout)]);
    }

    #[test]
    fn a_caller_gets_the_last_result_and_none_from_before_a_restore() {
        let (mut requests, mut answers) = with_commands(2, 1);
        requests.applied(1, 'a');
        requests.forget_results();
        requests.applied(2, 'b');
        requests.applied(2, 'c');
        assert!(answers[1].try_recv().is_err());
        requests.done(2);
        assert_eq!([answers[0].try_recv(), answers[1].try_recv()], [Ok(Err(Error::ResultLost)), Ok(Ok('c'))]);
    }

    #[test]
    fn the_largest_commands_travel_one_to_a_message() {
        let (mut requests, _answers) = with_commands(2, MAX_COMMAND_BYTES);
        assert_eq!([numbers_sent(&mut requests), numbers_sent(&mut requests)], [[1], [2]]);
    }
}
