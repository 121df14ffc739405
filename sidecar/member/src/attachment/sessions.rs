//! Which session each of an app's proposals belongs to, and the memo in which the app keeps that (rule 21).
//!
//! A *run* gives consecutive proposals consecutive sequence numbers in one session. No proposal is sent in a
//! run before the app has confirmed a memo that names the run. So whichever sidecar is given that proposal
//! again sends it under the same session and number, and it commits once.

use bytes::{Buf, BufMut};
use frappe_core::{Command, Micros};

use super::messages::{Ending, require};

const RUN_BYTES: usize = 16;
/// An app has a run for each session that one of its pending proposals is in.
const MAX_RUNS: usize = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Run {
    /// The number of the proposal that is the session's first. The run ends where the next one begins.
    pub first: u64,
    pub session: u64,
    pub state: RunState,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RunState {
    /// It comes from the memo, and takes only proposals that were sent on an earlier stream.
    Inherited,
    /// The app has yet to confirm it.
    Unconfirmed,
    /// It takes the proposal with this number, and no other.
    Open { next: u64, used_at: Micros },
    /// The trunk has refused one of its commands, and so refuses all later ones.
    Broken,
}

/// The runs in the order of their first numbers.
#[derive(Debug, Default, PartialEq)]
pub struct Runs(Vec<Run>);

impl Runs {
    pub fn from_memo(mut memo: &[u8]) -> Result<Self, Ending> {
        let problem = "the memo is not one that a sidecar has sent";
        require(memo.len().is_multiple_of(RUN_BYTES) && memo.len() <= MAX_RUNS * RUN_BYTES, problem)?;
        let mut runs = Vec::new();
        while memo.has_remaining() {
            runs.push(Run {
                first: memo.get_u64_le(),
                session: memo.get_u64_le(),
                state: RunState::Inherited,
            });
        }
        let are_sound = runs.iter().all(|run| run.first > 0 && run.session != 0);
        require(are_sound && runs.is_sorted_by(|one, next| one.first < next.first), problem)?;
        Ok(Self(runs))
    }

    pub fn to_memo(&self) -> Vec<u8> {
        let mut memo = Vec::new();
        for run in &self.0 {
            memo.put_u64_le(run.first);
            memo.put_u64_le(run.session);
        }
        memo
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn sessions(&self) -> impl Iterator<Item = u64> {
        self.0.iter().map(|run| run.session)
    }

    /// The run of this proposal, and the number with which the next run begins.
    pub fn covering(&self, number: u64) -> Option<(Run, u64)> {
        let after = self.0.partition_point(|run| run.first <= number);
        Some((self.0[after.checked_sub(1)?], self.0.get(after).map_or(u64::MAX, |next| next.first)))
    }

    pub fn set_state(&mut self, session: u64, state: RunState) {
        if let Some(run) = self.0.iter_mut().find(|run| run.session == session) {
            run.state = state;
        }
    }

    /// Adds a run, and forgets those that end before the oldest proposal that is pending.
    pub fn begin(&mut self, first: u64, session: u64, oldest_pending: u64) {
        self.0.retain(|run| run.first != first);
        let place = self.0.partition_point(|run| run.first < first);
        self.0.insert(place, Run { first, session, state: RunState::Unconfirmed });
        let in_use = self.0.partition_point(|run| run.first <= oldest_pending).saturating_sub(1);
        self.0.drain(..in_use);
    }

    /// The app's number for a command from the log, or 0 if it is another app's.
    pub fn number_of(&self, command: &Command) -> u64 {
        let run = self.0.iter().rfind(|run| run.session == command.session);
        run.map_or(0, |run| (run.first - 1).saturating_add(command.sequence))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn session_of(runs: &Runs, number: u64) -> Option<u64> {
        runs.covering(number).map(|(run, _)| run.session)
    }

    #[test]
    fn a_memo_gives_each_number_its_session_back() {
        let mut runs = Runs::default();
        runs.begin(3, 71, 3);
        runs.begin(9, 72, 4);
        runs.begin(6, 73, 4);
        let runs = Runs::from_memo(&runs.to_memo()).unwrap();
        let sessions = [2, 3, 5, 6, 8, 9, 99].map(|number| session_of(&runs, number).unwrap_or(0));
        assert_eq!(sessions, [0, 71, 71, 73, 73, 72, 72]);
        assert_eq!(runs.number_of(&Command { session: 73, sequence: 2, ..Command::default() }), 7);
        assert_eq!(runs.number_of(&Command::default()), 0);
    }

    #[test]
    fn a_run_is_forgotten_once_no_pending_proposal_is_in_it() {
        let mut runs = Runs::default();
        runs.begin(1, 71, 1);
        runs.begin(5, 72, 4);
        assert_eq!(runs.sessions().collect::<Vec<_>>(), [71, 72]);
        runs.begin(8, 73, 5);
        runs.begin(8, 74, 5);
        assert_eq!(runs.sessions().collect::<Vec<_>>(), [72, 74]);
    }

    #[test]
    fn a_memo_that_is_cut_empty_or_out_of_order_is_refused() {
        let run = |first: u64| [first.to_le_bytes(), 7u64.to_le_bytes()].concat();
        for memo in [vec![1; 15], vec![0; 16], [run(2), run(1)].concat()] {
            assert!(Runs::from_memo(&memo).is_err(), "{memo:?}");
        }
    }
}
