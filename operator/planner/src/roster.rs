//! Who belongs to the group: whom to add, who is to leave, and when leaving becomes final.
//!
//! Leaving has three stages. First it is only an intention, worked out anew on each pass, which
//! brings in a replacement and lapses if its cause does. Once the replacement has joined, the claim
//! is marked, for good. After a RECON has retired the member, it is deleted.

use std::{collections::BTreeMap, fmt, time::Duration};

use crate::{
    Action, MAX_MEMBERS, Node, Policy, Process, Serial, State, Step, Volume, cohort, epoch, majority,
    picture::{Fact, Picture},
};

/// How long a change waits for all of its new members, so as to be one RECON, before it goes on with
/// those that have come. It allows for pulling an image.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// The same for a member that the host has no place for. That often passes as its volume is bound.
const PLACEMENT: Duration = Duration::from_secs(10);

/// How long shrinking waits for a member that has stopped serving, before that member is the first to go.
const RECOVERY: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Broken(&'static str),
    LostClaim,
    LeftBehind,
    Requested,
    Storage,
    Cordoned,
    Dead,
    Surplus,
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Broken(why) => why,
            Self::LostClaim => "its volume is gone",
            Self::LeftBehind => "it did not answer when the epoch began",
            Self::Requested => "its replacement was asked for",
            Self::Storage => "the storage settings have changed",
            Self::Cordoned => "its volume is tied to a cordoned node",
            Self::Dead => "it has been out of touch for too long",
            Self::Surplus => "it is no longer needed",
        })
    }
}

pub struct Roster {
    pub leaving: BTreeMap<Serial, Cause>,
    /// The spec's replicas, and perhaps a spare to hold a vote while voters restart or are evicted.
    pub wanted: usize,
    /// Members are about to join or to be marked, and a RECON now would need a second one after it.
    pub changing: bool,
    /// Members are wanted that the host cannot provide.
    pub stuck: bool,
    pub steps: Vec<Step>,
}

impl Roster {
    pub fn new(picture: &Picture, policy: &dyn Policy) -> Self {
        let leaving = picture.facts.iter().filter_map(|f| Some((f.serial(), cause(picture, f)?))).collect();
        let wanted = picture.spec.replicas;
        let mut roster = Self { leaving, wanted, changing: false, stuck: false, steps: Vec::new() };
        roster.wanted += usize::from(roster.needs_spare(picture));
        roster.shrink(picture, policy);
        roster.grow(picture);
        roster.mark(picture);
        roster.delete(picture);
        roster
    }

    pub fn leaves(&self, fact: &Fact) -> bool {
        self.leaving.contains_key(&fact.serial())
    }

    pub fn staying<'a>(&self, picture: &'a Picture) -> impl Iterator<Item = &'a Fact<'a>> {
        picture.facts.iter().filter(|fact| !self.leaves(fact))
    }

    fn needs_spare(&self, picture: &Picture) -> bool {
        let replicas = picture.spec.replicas;
        let must_step_aside =
            |fact: &Fact| fact.id.is_some() && (fact.member.outdated || fact.member.node == Node::Cordoned);
        picture.view.record.is_some()
            && picture.spec.cohort_size(replicas) == replicas
            && self.staying(picture).any(must_step_aside)
    }

    /// Keeps the healthy, then those that the policy likes, then the oldest.
    fn shrink(&mut self, picture: &Picture, policy: &dyn Policy) {
        let staying: Vec<&Fact> = self.staying(picture).collect();
        if staying.len() <= self.wanted {
            return;
        }
        let rank = |fact: &Fact| {
            let Fact { member, serving, in_touch, .. } = fact;
            let unasked = picture.spec.leader.as_ref() != Some(&member.name);
            let unplaced = member.process == Process::Unschedulable;
            (fact.id.is_none(), !in_touch, !serving, unplaced, member.node != Node::Up, unasked)
        };
        let kept = cohort::choose(policy, &staying, self.wanted, rank);
        let recovering = staying.iter().any(|fact| {
            fact.id.is_some()
                && !fact.serving
                && fact.member.node != Node::Down
                && fact.times.not_serving < RECOVERY
        });
        for fact in staying.iter().filter(|fact| !kept.iter().any(|kept| kept.serial() == fact.serial())) {
            if fact.id.is_some() && (recovering || !picture.quorum) {
                self.changing = true;
            } else {
                self.leaving.insert(fact.serial(), Cause::Surplus);
            }
        }
    }

    fn grow(&mut self, picture: &Picture) {
        let view = picture.view;
        let missing = self.wanted.saturating_sub(self.staying(picture).count());
        let room = if view.no_room.is_some() { 0 } else { MAX_MEMBERS.saturating_sub(view.members.len()) };
        // Without a quorum a new member could be of no use, nor be got rid of again. But a new
        // epoch needs sound members to hold its history.
        let ruined = epoch::wanted(picture).is_some()
            && picture.facts.iter().all(|fact| {
                fact.ruin().is_some() || fact.left_behind || (fact.id.is_some() && fact.heard.is_none())
            });
        if view.record.is_none() || picture.quorum || ruined {
            let replaced = picture.facts.iter().filter_map(|fact| {
                let cause = self.leaving.get(&fact.serial()).filter(|cause| **cause != Cause::Surplus)?;
                Some(format!("adding a member in place of {}: {cause}", fact.name()))
            });
            let spare = self.wanted > picture.spec.replicas;
            let growth =
                (self.wanted - missing + 1..=self.wanted).map(|nth| match spare && nth == self.wanted {
                    true => "adding a spare member, to hold a vote while others restart or move".to_owned(),
                    false => format!("adding member {nth} of {}", picture.spec.replicas),
                });
            let reasons =
                replaced.clone().chain(growth.skip(replaced.clone().count())).take(missing.min(room));
            let creations =
                (view.next_serial..).zip(reasons).map(|(n, why)| Step::new(Action::Create(n), why));
            self.steps.extend(creations);
        }
        let new: Vec<&Fact> = self.staying(picture).filter(|fact| fact.is_new()).collect();
        let awaited = |fact: &&Fact| !has_no_place(fact) && fact.times.out_of_touch < PATIENCE;
        let coming = !self.steps.is_empty() || new.iter().any(awaited);
        self.changing |= coming;
        self.stuck = !coming && (missing > 0 || !new.is_empty());
    }

    /// A member that could still be of use is marked only when the group is whole without it.
    fn mark(&mut self, picture: &Picture) {
        if !picture.settled() {
            return;
        }
        let spec = picture.spec;
        let usable = picture.facts.iter().filter(|fact| fact.nameable() && fact.in_touch).count();
        let cohort = spec.cohort_size(picture.voters().len());
        let mut spare = usable.saturating_sub(spec.replicas.min(MAX_MEMBERS - 1));
        // A surplus member has no replacement to wait for, but the cohort must do without it.
        let mut beyond_cohort = usable.saturating_sub(cohort);
        let before = self.steps.len();
        for fact in picture.facts.iter().filter(|fact| fact.id.is_some() && !fact.marked) {
            let Some(&cause) = self.leaving.get(&fact.serial()) else { continue };
            let due = match cause {
                Cause::Broken(_) => true,
                _ if self.changing => false,
                _ if !fact.in_touch => usable >= cohort,
                Cause::Surplus => beyond_cohort > 0,
                _ => spare > 0,
            };
            if due {
                spare = spare.saturating_sub(fact.in_touch.into());
                beyond_cohort = beyond_cohort.saturating_sub(fact.in_touch.into());
                let reason = format!("retiring {}: {cause}", fact.name());
                self.steps.push(Step::new(Action::MarkRetiring(fact.serial()), reason));
            }
        }
        self.changing |= self.steps.len() > before;
    }

    fn delete(&mut self, picture: &Picture) {
        // Clients of a retired member should find others to turn to.
        let serving = picture.facts.iter().filter(|fact| fact.serving && !fact.marked).count();
        let warming = |fact: &Fact| fact.in_touch && !fact.serving && fact.times.not_serving < PATIENCE;
        let relieved = serving >= majority(picture.spec.replicas) && !self.staying(picture).any(warming);
        for fact in &picture.facts {
            let Some(cause) = self.leaving.get(&fact.serial()) else { continue };
            let reason = match fact.id {
                Some(id) if picture.quorum && picture.may_forget(id) && (relieved || !fact.serving) => {
                    format!("deleting {}, which is retired", fact.name())
                }
                None if picture.quorum || holds_nothing(picture, fact) => {
                    format!("deleting {}, which never joined: {cause}", fact.name())
                }
                _ => continue,
            };
            self.steps.push(Step::new(Action::Delete(fact.serial(), fact.member.id), reason));
        }
    }
}

/// A claim with no id may still be a restored copy of real data, which a recovery would need.
fn holds_nothing(picture: &Picture, fact: &Fact) -> bool {
    let blank = |fact: &Fact| fact.heard.map(|heard| heard.state == State::Blank);
    let new_group =
        picture.view.record.is_none() && picture.facts.iter().all(|fact| blank(fact) != Some(false));
    let cannot_run = has_no_place(fact) || fact.member.node == Node::Down;
    blank(fact).unwrap_or(fact.member.volume == Volume::Lost || (new_group && cannot_run))
}

/// The host has had time to place this member, and cannot.
pub fn has_no_place(fact: &Fact) -> bool {
    let refused = fact.member.process == Process::Absent && fact.member.problem.is_some();
    (refused || fact.member.process == Process::Unschedulable) && fact.times.out_of_touch >= PLACEMENT
}

fn cause(picture: &Picture, fact: &Fact) -> Option<Cause> {
    let member = fact.member;
    let overdue = |lasted: Duration| lasted >= picture.spec.replace_after.max(picture.spec.move_vote_after);
    let dead = !fact.in_touch
        && overdue(fact.times.out_of_touch)
        && match fact.id {
            // An outage of the whole group, or of the operator's network, does not count against it.
            Some(_) => picture.quorum && overdue(picture.quorum_lasted),
            // Unless its node is at fault, its replacement would fare no better.
            None => member.node == Node::Down,
        };
    let causes = [
        fact.broken.map(Cause::Broken),
        (member.volume == Volume::Lost).then_some(Cause::LostClaim),
        fact.left_behind.then_some(Cause::LeftBehind),
        picture.spec.replace.contains(&member.name).then_some(Cause::Requested),
        (member.volume == Volume::Outdated).then_some(Cause::Storage),
        (member.pinned && member.node == Node::Cordoned).then_some(Cause::Cordoned),
        dead.then_some(Cause::Dead),
        fact.marked.then_some(Cause::Surplus),
    ];
    causes.into_iter().flatten().next()
}
