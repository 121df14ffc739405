//! Carries hellos between simulated members, and checks what they must do about the epochs in them.
//!
//! Members exchange hellos in an epoch check, and whenever an envelope reaches a member of another
//! epoch. Between members of one epoch a link is taken to be up.

use frappe_core::Micros;
use frappe_member::{CheckId, Hello};

use crate::{
    Cluster,
    checker::Rare,
    cluster::{Event, tell},
    member::Life,
};

/// Follows one incarnation of a member from the outside, to tell when it has no right to send.
pub struct EpochWatch {
    last_ran_at: Micros,
    /// It has restarted or thawed, and has not asked anyone about later epochs since.
    owes_check: bool,
    has_heard_of_later_epoch: bool,
    /// The latest check, and how many of its hellos have not been answered or refused.
    unanswered: Option<(CheckId, usize)>,
}

impl EpochWatch {
    pub fn new(now: Micros, introduced: bool) -> Self {
        Self { last_ran_at: now, owes_check: !introduced, has_heard_of_later_epoch: false, unanswered: None }
    }

    pub fn on_running(&mut self, now: Micros, freeze: Micros) {
        self.owes_check |= now - std::mem::replace(&mut self.last_ran_at, now) >= freeze;
    }

    pub fn on_sent(&self) {
        assert!(!self.owes_check, "epoch check: a member took part before it had looked for a later epoch");
        assert!(!self.has_heard_of_later_epoch, "fencing: a member took part after a hello of a later epoch");
    }

    fn on_hello(&mut self, own: &Hello, theirs: &Hello) {
        // Members that cannot run at one level refuse each other before they look at epochs.
        let can_talk = own.level <= theirs.supported_level && theirs.level <= own.supported_level;
        self.has_heard_of_later_epoch |= can_talk && theirs.epoch > own.epoch;
    }
}

impl Cluster {
    /// The member greets everyone that exists, as if the lookup service had listed them.
    pub(crate) fn begin_epoch_check(&mut self, m: usize, check: CheckId) {
        tell!(self, m, "looks for a later epoch");
        let exists = |other: &usize| *other != m && !matches!(self.members[*other].life, Life::Deleted);
        let others: Vec<_> = (0..self.members.len()).filter(exists).collect();
        if let Some(process) = self.members[m].process_mut() {
            process.epoch_watch.owes_check = false;
            process.epoch_watch.unanswered = Some((check, others.len() + 1));
        }
        // The list itself counts as one answer, so that a member with no peers finishes too.
        self.schedule(0, m, Event::HelloAnswer { check: Some(check), hello: None });
        others.into_iter().for_each(|other| self.dial(m, other, Some(check)));
    }

    pub(crate) fn dial(&mut self, from: usize, to: usize, check: Option<CheckId>) {
        if let (Some(delay), Some(process)) = (self.network.connect(from, to), self.wake(from)) {
            let hello = Box::new(process.member.hello());
            self.schedule(delay, to, Event::Hello { from, check, hello });
        }
    }

    /// A member that is not active refuses the connection, which is an answer without a hello.
    pub(crate) fn answer_hello(&mut self, m: usize, from: usize, check: Option<CheckId>, theirs: &Hello) {
        let hello = self.act(m, |process| {
            let own = process.member.hello();
            process.epoch_watch.on_hello(&own, theirs);
            let _refusal = process.member.hear_hello(theirs);
            Box::new(own)
        });
        if let Some(delay) = self.network.connect(m, from) {
            self.schedule(delay, from, Event::HelloAnswer { check, hello });
        }
    }

    pub(crate) fn hear_answer(&mut self, m: usize, check: Option<CheckId>, hello: Option<Box<Hello>>) {
        if let Some(theirs) = &hello {
            tell!(self, m, "is answered by {} of epoch {}", theirs.identity.name, theirs.epoch);
            if check.is_some() && theirs.epoch > self.members[m].epoch {
                self.checker.note(Rare::FencedByEpochCheck);
            }
        }
        self.act(m, |process| {
            if let Some(theirs) = hello {
                process.epoch_watch.on_hello(&process.member.hello(), &theirs);
                match check {
                    Some(check) => _ = process.member.answered_epoch_check(check, &theirs),
                    None => _ = process.member.hear_hello(&theirs),
                }
            }
            if let Some((latest, unanswered)) = &mut process.epoch_watch.unanswered
                && check == Some(*latest)
            {
                *unanswered -= 1;
                if *unanswered == 0 {
                    process.member.asked_everyone(*latest);
                }
            }
        });
    }
}
