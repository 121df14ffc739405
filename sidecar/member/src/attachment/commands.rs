//! An attached app's proposals, from their arrival until it is told `Done` or `Failed` (rule 21).
//!
//! This file owns the pending proposals and the opening of their sessions. It proposes to the member. A proposal
//! moves to another session only if its one attempt was refused. One that an earlier stream has carried stays
//! in its session, and fails with an unknown outcome if that has ended.

use std::collections::VecDeque;

use bytes::Bytes;
use fastrand::Rng;
use frappe_core::{
    Command, Micros, Position, Verdict,
    mutants::{Mutant, broken},
};

use super::{
    committed::Committed,
    messages::{
        Cause, CommandFailure, Ending, Greeting, Instruction, MAX_PENDING_BYTES, PROPOSAL_OVERHEAD_BYTES,
        Proposal, require,
    },
    outbox::Outbox,
    sessions::{Run, RunState, Runs},
};
use crate::{
    attached::{AttachmentId, Purpose},
    member::Member,
    proposals::Unwritable,
};

const SECOND: Micros = 1_000_000;
const OPEN_AGAIN_AFTER: Micros = 250_000;
/// JavaScript counts exactly up to here.
const MAX_NUMBER: u64 = 1 << 53;

struct Pending {
    number: u64,
    command: Bytes,
    is_speculative: bool,
    /// It is speculative and has been sent before. Its caller may have had a result, so it never gives up waiting.
    is_promised: bool,
    waiting_since: Micros,
    fate: Fate,
}

impl Pending {
    fn bytes(&self) -> usize {
        self.command.len() + PROPOSAL_OVERHEAD_BYTES
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Unsent,
    Sent {
        session: u64,
        is_in_doubt: bool,
    },
    /// It is in the log, at this position or before it.
    Committed(Position),
    Failed(CommandFailure),
}

#[derive(Clone, Copy, PartialEq)]
enum Opening {
    None,
    Asked {
        session: u64,
    },
    /// The session is open, and the app confirms the memo by answering this report.
    Remembering {
        session: u64,
        first: u64,
        report: u64,
        since: Micros,
    },
    Refused {
        at: Micros,
    },
}

pub struct Commands {
    attachment: AttachmentId,
    rng: Rng,
    speculative: bool,
    idle_seconds: u32,
    /// How long a proposal waits while something stands in its way.
    patience: Micros,
    sent_through: u64,

    runs: Runs,
    opening: Opening,
    /// In the order of their numbers.
    queue: VecDeque<Pending>,
    /// The queue holds a failure that the app has not been told of.
    has_failures: bool,
    /// The proposals before the queue.
    committed: Committed,
    /// Of both the queue and `committed`.
    bytes: usize,
    last_number: u64,
    /// No proposal with a lower number is unsent.
    unsent_from: u64,
}

impl Commands {
    pub fn new(attachment: AttachmentId, greeting: &Greeting, rng: Rng) -> Result<Self, Ending> {
        require(greeting.sent_through < MAX_NUMBER, "sent_through is out of range")?;
        Ok(Self {
            attachment,
            rng,
            speculative: greeting.speculative,
            idle_seconds: greeting.session_idle_seconds,
            patience: greeting.timeout / 2,
            sent_through: greeting.sent_through,
            runs: Runs::from_memo(&greeting.memo)?,
            opening: Opening::None,
            queue: VecDeque::new(),
            has_failures: false,
            committed: Committed::default(),
            bytes: 0,
            last_number: 0,
            unsent_from: 0,
        })
    }

    pub fn runs(&self) -> &Runs {
        &self.runs
    }

    /// No proposal with a lower number is held any more.
    pub fn oldest_held(&self) -> u64 {
        self.queue.front().map_or(self.last_number + 1, |pending| pending.number)
    }

    pub fn awaits_a_session(&self) -> bool {
        self.opening != Opening::None
    }

    /// Every session that the app may have open.
    pub fn sessions(&self) -> Vec<u64> {
        let asked = if let Opening::Asked { session } = self.opening { Some(session) } else { None };
        self.runs.sessions().chain(asked).collect()
    }

    pub fn add(&mut self, proposal: Proposal, now: Micros) -> Result<(), Ending> {
        let Proposal { number, command, speculative } = proposal;
        // Those that are sent again lack the ones that have had their answers.
        let next_new = self.last_number.max(self.sent_through) + 1;
        require(
            (self.last_number + 1..=next_new).contains(&number),
            "proposals must come in the order of their numbers, which count from 1 with no gap",
        )?;
        self.last_number = number;
        let pending = Pending {
            number,
            command,
            is_speculative: speculative,
            is_promised: speculative && number <= self.sent_through,
            waiting_since: now,
            fate: Fate::Unsent,
        };
        self.bytes += pending.bytes();
        require(self.bytes <= MAX_PENDING_BYTES, "more than 16 MiB of proposals are pending")?;
        self.queue.push_back(pending);
        Ok(())
    }

    /// Opens a new app's first session at once, so that its first command does not wait for that.
    pub fn prepare<C>(&mut self, member: &mut Member<C>) {
        if self.runs.is_empty() {
            // If this is refused, the first proposal tries again.
            let _ = self.open_session(member);
        }
    }

    fn index_of(&self, number: u64) -> usize {
        let guess = number.saturating_sub(self.oldest_held()) as usize;
        match self.queue.get(guess) {
            Some(pending) if pending.number == number => guess,
            _ => self.queue.partition_point(|pending| pending.number < number),
        }
    }

    fn first_unsent(&mut self) -> Option<usize> {
        let from = self.index_of(self.unsent_from);
        let found = (from..self.queue.len()).find(|&index| self.queue[index].fate == Fate::Unsent);
        self.unsent_from = found.map_or(self.last_number + 1, |index| self.queue[index].number);
        found
    }

    /// Proposes what is unsent, in order, as far as it has a session.
    pub fn send<C>(&mut self, member: &mut Member<C>) {
        while let Some(index) = self.first_unsent() {
            let Pending { number, is_promised, mut waiting_since, .. } = self.queue[index];
            let now = member.now();
            let run = self.runs.covering(number).filter(|(run, _)| self.takes(run, index, now));
            let attempt = match run {
                Some((run, end)) => self.send_in(run, index, end, member).map_err(Cause::Unwritable),
                None => self.open_session(member),
            };
            let cause = match attempt {
                Ok(()) if run.is_some() => continue,
                Ok(()) => return,
                Err(cause) => cause,
            };
            match self.opening {
                // The time that the opening took is not the app's fault.
                Opening::Remembering { since, .. } if cause == Cause::AppLags => {
                    waiting_since = waiting_since.max(since);
                    if broken(Mutant::OpeningCountsAsLag) {
                        waiting_since = self.queue[index].waiting_since;
                    }
                }
                _ => member.write_was_turned_away(&cause.to_string()),
            }
            let may_pass = !matches!(cause, Cause::Unwritable(why) if why != Unwritable::OwnDiskStalled);
            if is_promised || (may_pass && now - waiting_since < self.patience) {
                return;
            }
            let is_in_doubt = run.is_some_and(|(run, _)| run.state == RunState::Inherited);
            self.queue[index].fate = Fate::Failed(CommandFailure { cause, is_in_doubt });
            self.has_failures = true;
        }
    }

    fn takes(&self, run: &Run, index: usize, now: Micros) -> bool {
        let number = self.queue[index].number;
        match run.state {
            RunState::Inherited => number <= self.sent_through && !broken(Mutant::DoubtfulCommandMoved),
            RunState::Open { next, used_at } => {
                // A session is replaced well before it can expire. Commands in the new one could overtake those
                // that wait in the old, but a speculative app cannot wait for them to commit.
                let is_stale = now - used_at >= Micros::from(self.idle_seconds) * SECOND / 3;
                let is_awaited =
                    || self.queue.range(..index).any(|pending| matches!(pending.fate, Fate::Sent { .. }));
                number == next && (!is_stale || (!self.speculative && is_awaited()))
            }
            RunState::Unconfirmed | RunState::Broken => false,
        }
    }

    /// Proposes the unsent ones from `index` on, as far as their numbers are consecutive and below `end`.
    fn send_in<C>(
        &mut self,
        run: Run,
        index: usize,
        end: u64,
        member: &mut Member<C>,
    ) -> Result<(), Unwritable> {
        member.check_writable()?;
        let (session, first) = (run.session, self.queue[index].number);
        let is_in_doubt = run.state == RunState::Inherited;
        let end = if is_in_doubt { end.min(self.sent_through + 1) } else { end };
        let mut next = first;
        let commands = self.queue.range_mut(index..).map_while(|pending| {
            (pending.number == next && next < end && pending.fate == Fate::Unsent).then(|| {
                next += 1;
                pending.fate = Fate::Sent { session, is_in_doubt };
                pending.is_promised = pending.is_speculative;
                let sequence = pending.number - run.first + 1;
                Command { payload: pending.command.clone(), session, sequence, ..Command::default() }
            })
        });
        member.propose_for(self.attachment, Purpose::Commands { first }, commands);
        if !is_in_doubt {
            self.runs.set_state(session, RunState::Open { next, used_at: member.now() });
        }
        self.unsent_from = next;
        Ok(())
    }

    /// Sees to it that a session is on its way, or says what is in the way of that.
    fn open_session<C>(&mut self, member: &mut Member<C>) -> Result<(), Cause> {
        let was_refused = matches!(self.opening, Opening::Refused { .. });
        match self.opening {
            Opening::Asked { .. } => return Ok(()),
            Opening::Remembering { .. } => return Err(Cause::AppLags),
            Opening::Refused { at } if member.now() - at < OPEN_AGAIN_AFTER => {}
            Opening::None | Opening::Refused { .. } => {
                member.check_writable().map_err(Cause::Unwritable)?;
                let session = self.rng.u64(1..);
                let opening = Command { session, open_seconds: self.idle_seconds, ..Command::default() };
                let purpose = Purpose::Open { session, early: self.speculative };
                member.propose_for(self.attachment, purpose, [opening]);
                self.opening = Opening::Asked { session };
            }
        }
        if was_refused { Err(Cause::TooManySessions) } else { Ok(()) }
    }

    /// A session that is opened in a speculative branch can be used at once, because this member orders the
    /// opening before the commands in whichever branch lives.
    pub fn on_opening(&mut self, session: u64, verdict: Verdict, now: Micros, outbox: &mut Outbox) {
        if self.opening != (Opening::Asked { session }) {
            return;
        }
        self.opening = match verdict {
            Verdict::Opened => {
                let next_new = self.last_number.max(self.sent_through) + 1;
                let first = self.first_unsent().map_or(next_new, |index| self.queue[index].number);
                // An opening takes a while, and the proposal that it was for may have failed meanwhile.
                if self.runs.covering(first).is_some_and(|(run, _)| run.state == RunState::Inherited)
                    && first <= self.sent_through
                    && !broken(Mutant::DoubtfulCommandMoved)
                {
                    return self.opening = Opening::None;
                }
                // Otherwise the app could send one of those again on its next stream, after later ones had
                // committed in the new session.
                self.tell_failures(outbox);
                self.runs.begin(first, session, self.committed.first_number().unwrap_or(self.oldest_held()));
                outbox.push(Instruction::Remember { memo: self.runs.to_memo() });
                Opening::Remembering { session, first, report: outbox.ask_for_report(false), since: now }
            }
            Verdict::TooManySessions => Opening::Refused { at: now },
            _ => Opening::None,
        };
        if broken(Mutant::SessionUsedBeforeItsMemo) {
            self.on_report(u64::MAX, now);
        }
    }

    /// The app has carried out every step through this report.
    pub fn on_report(&mut self, answered: u64, now: Micros) {
        if let Opening::Remembering { session, first, report, .. } = self.opening
            && answered >= report
        {
            self.runs.set_state(session, RunState::Open { next: first, used_at: now });
            self.opening = Opening::None;
        }
    }

    /// Takes a final verdict. `trunk_end` is at or after every command that has one.
    pub fn on_verdict(&mut self, number: u64, verdict: Verdict, trunk_end: Position) -> Result<(), Ending> {
        let index = self.index_of(number);
        let Some(&Pending { fate: Fate::Sent { session, is_in_doubt }, is_speculative, .. }) =
            self.queue.get(index)
        else {
            return Ok(());
        };
        self.queue[index].fate = match verdict {
            Verdict::Delivered(cursor) | Verdict::Duplicate(cursor) => Fate::Committed(cursor.position),
            Verdict::Forgotten => Fate::Committed(trunk_end),
            Verdict::SessionExpired | Verdict::Skipped { .. } => {
                if !is_in_doubt {
                    self.runs.set_state(session, RunState::Broken);
                }
                // If it were sent again, it would commit after commands that were submitted later.
                let is_overtaken = || {
                    self.queue.range(index + 1..).any(|later| match later.fate {
                        Fate::Sent { session: other, .. } => other != session,
                        Fate::Committed(_) => true,
                        Fate::Unsent | Fate::Failed(_) => false,
                    })
                };
                if is_in_doubt || (!is_speculative && is_overtaken()) {
                    self.has_failures = true;
                    Fate::Failed(CommandFailure { cause: Cause::SessionEnded, is_in_doubt })
                } else {
                    self.unsent_from = self.unsent_from.min(number);
                    Fate::Unsent
                }
            }
            _ => return Err(Ending::AnswersMissed),
        };
        Ok(())
    }

    /// Lets go of the commands that have committed, as far as no earlier one is still open.
    pub fn drop_committed(&mut self) {
        while let Some(pending @ &Pending { number, fate: Fate::Committed(position), .. }) =
            self.queue.front()
        {
            self.committed.push(number, position, pending.bytes());
            self.queue.pop_front();
        }
    }

    fn tell_failures(&mut self, outbox: &mut Outbox) {
        if !std::mem::take(&mut self.has_failures) {
            return;
        }
        let mut is_behind_another = self.committed.first_number().is_some();
        self.queue.retain(|pending| match pending.fate {
            Fate::Failed(_) if is_behind_another && broken(Mutant::FailureWaitsItsTurn) => {
                self.has_failures = true;
                true
            }
            Fate::Failed(failure) => {
                self.bytes -= pending.bytes();
                outbox.push(Instruction::Failed { number: pending.number, failure });
                false
            }
            _ => {
                is_behind_another = true;
                true
            }
        });
    }

    /// Tells the app of the proposals that are over. Its state is committed through `applied`.
    pub fn settle(&mut self, mut applied: Position, outbox: &mut Outbox) {
        self.tell_failures(outbox);
        self.drop_committed();
        if broken(Mutant::DoneBeforeItIsApplied) {
            applied = Position(u64::MAX);
        }
        if let Some((through, bytes)) = self.committed.take_through(applied) {
            self.bytes -= bytes;
            outbox.push(Instruction::Done { through });
        }
    }
}
