//! The proposals that wait for answers: which may be made, and which caller gets which verdict.
//!
//! This file owns the queue of callers. It only reads the replica.

use std::{collections::VecDeque, ops::Range};

use frappe_core::{Micros, Replica, Ticket, Verdict};

const FULL_DISK_ADVICE: &str = "free some space, enlarge the volume, or have the app save snapshots";

/// Why a member takes no proposals for now.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unwritable {
    #[error("this member's disk is nearly full: {FULL_DISK_ADVICE}")]
    OwnDiskFull,
    #[error("this member's disk does not answer: use another member")]
    OwnDiskStalled,
    #[error("most voters' disks are nearly full: {FULL_DISK_ADVICE}")]
    VotersDisksFull,
}

/// Refuses while the disks could not take a write: this member's, or those of a majority of voters.
pub fn check_disks(replica: &Replica, own_disk_is_full: bool) -> Result<(), Unwritable> {
    if own_disk_is_full {
        return Err(Unwritable::OwnDiskFull);
    }
    if replica.is_disk_stalled() {
        return Err(Unwritable::OwnDiskStalled);
    }
    let cohort = replica.newest_branch();
    let full =
        replica.peers().filter(|peer| peer.health.disk_low && cohort.voters.contains(&peer.contact.id));
    if cohort.voters.len() - full.count() < cohort.majority() {
        return Err(Unwritable::VotersDisksFull);
    }
    Ok(())
}

/// Which verdicts of a speculative branch a caller wants before its final ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EarlyAnswers {
    None,
    /// A refusal is left out, since the branch may die and the command succeed after all.
    Successes,
    All,
}

/// Verdicts for consecutive commands of one caller.
#[derive(Clone, Copy)]
pub struct Answers<'a> {
    /// They come from a speculative branch, and final ones will follow.
    pub speculative: bool,
    first_index: u64,
    verdicts: &'a [Verdict],
    with_refusals: bool,
}

impl Answers<'_> {
    /// Each verdict, with the index of its command among those that the caller proposed together.
    pub fn iter(&self) -> impl Iterator<Item = (u64, Verdict)> {
        let is_wanted = |verdict: Verdict| {
            self.with_refusals
                || matches!(verdict, Verdict::Delivered(_) | Verdict::Duplicate(_) | Verdict::Opened)
        };
        (self.first_index..)
            .zip(self.verdicts.iter().copied())
            .filter(move |(_, verdict)| is_wanted(*verdict))
    }
}

/// Commands with consecutive tickets from one caller.
pub struct Waiting<C> {
    pub tickets: Range<Ticket>,
    pub early: EarlyAnswers,
    pub since: Micros,
    pub caller: C,
}

/// The callers in the order of their tickets, which is also the order of their final answers.
pub struct Proposals<C>(VecDeque<Waiting<C>>);

impl<C> Proposals<C> {
    pub fn new() -> Self {
        Self(VecDeque::new())
    }

    pub fn push(&mut self, waiting: Waiting<C>) {
        self.0.push_back(waiting);
    }

    pub fn callers(&self) -> impl Iterator<Item = &C> {
        self.0.iter().map(|waiting| &waiting.caller)
    }

    /// When the oldest proposal that still waits was made.
    pub fn waiting_since(&self) -> Option<Micros> {
        self.0.front().map(|waiting| waiting.since)
    }

    /// Shares out the verdicts for the tickets from `first` on among the callers that want them.
    pub fn share_out<'a>(
        &'a mut self,
        first: Ticket,
        verdicts: &'a [Verdict],
        speculative: bool,
    ) -> impl Iterator<Item = (&'a mut C, Answers<'a>)> {
        let end = first + verdicts.len() as u64;
        let start = self.0.partition_point(|waiting| waiting.tickets.end <= first);
        let concerned = self.0.range_mut(start..).take_while(move |waiting| waiting.tickets.start < end);
        concerned.filter(move |waiting| !speculative || waiting.early != EarlyAnswers::None).map(
            move |waiting| {
                let answered = waiting.tickets.start.max(first)..waiting.tickets.end.min(end);
                let answers = Answers {
                    speculative,
                    first_index: answered.start - waiting.tickets.start,
                    verdicts: &verdicts[(answered.start - first) as usize..(answered.end - first) as usize],
                    with_refusals: !speculative || waiting.early == EarlyAnswers::All,
                };
                (&mut waiting.caller, answers)
            },
        )
    }

    /// Takes out the first caller if all of its tickets are below `answered_before`.
    pub fn pop_settled(&mut self, answered_before: Ticket) -> Option<Waiting<C>> {
        self.0.pop_front_if(|waiting| waiting.tickets.end <= answered_before)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SUCCESS: Verdict = Verdict::Opened;
    const REFUSAL: Verdict = Verdict::SessionExpired;

    /// The callers `a`, `b` and `c`, with two tickets each.
    fn three_callers() -> Proposals<char> {
        let mut proposals = Proposals::new();
        let kinds = [('a', EarlyAnswers::None), ('b', EarlyAnswers::Successes), ('c', EarlyAnswers::All)];
        for ((caller, early), first) in kinds.into_iter().zip([0, 2, 4]) {
            proposals.push(Waiting { tickets: first..first + 2, early, since: 0, caller });
        }
        proposals
    }

    /// Who is answered, and for which of its commands, as in "a1 b0".
    fn answered(proposals: &mut Proposals<char>, first: Ticket, verdicts: &[Verdict], early: bool) -> String {
        let mut names = Vec::new();
        for (caller, answers) in proposals.share_out(first, verdicts, early) {
            names.extend(answers.iter().map(|(index, _)| format!("{caller}{index}")));
        }
        names.join(" ")
    }

    #[test]
    fn final_verdicts_may_end_in_the_middle_of_a_caller() {
        let proposals = &mut three_callers();
        assert_eq!(answered(proposals, 0, &[SUCCESS, REFUSAL, REFUSAL], false), "a0 a1 b0");
        assert_eq!(proposals.pop_settled(3).map(|waiting| waiting.caller), Some('a'));
        assert!(proposals.pop_settled(3).is_none());
        assert_eq!(answered(proposals, 3, &[SUCCESS; 3], false), "b1 c0 c1");
    }

    #[test]
    fn each_caller_gets_only_the_early_answers_that_it_wants() {
        let verdicts = [SUCCESS, REFUSAL, SUCCESS, REFUSAL, SUCCESS, REFUSAL];
        assert_eq!(answered(&mut three_callers(), 0, &verdicts, true), "b0 c0 c1");
    }
}
