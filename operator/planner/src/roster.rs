//! Who belongs to the group: whom to add, and who is to leave.
//!
//! Leaving has three stages. First it is only an intention, worked out anew on each pass, which
//! brings in a replacement and lapses if its cause does. Once the replacement holds the state and its
//! app is ready, the claim is marked, for good. After a RECON has retired the member, it is deleted.
//! The last two stages are in [`crate::removal`].

use std::{collections::BTreeMap, fmt, time::Duration};

use frappe_core::mutants::broken;

use crate::{
    Action, MAX_MEMBERS, Node, Policy, Process, Serial, Step, Volume, cohort, epoch,
    picture::{Fact, Picture},
    removal,
};

/// How long a change waits for a new member that makes no progress, so as to be one RECON, before it
/// goes on with the others. It allows for pulling an image. The old member that the new one stands in
/// for stays, however long that takes.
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
    Evacuated,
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
            Self::Evacuated => "its immediate replacement was asked for",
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
    /// The spec's replicas, and perhaps a spare to hold a vote while voters restart or are evicted,
    /// or the stand-ins of an outage.
    pub wanted: usize,
    /// Members are about to join or to be marked, and a RECON now would need a second one after it.
    pub changing: bool,
    /// Newcomers are fetching the state or starting their apps, and a planned change waits for them.
    pub preparing: bool,
    /// A newcomer needs a ready app, because those that it stands in for have one.
    needs_app: bool,
    /// Members are wanted that the host cannot provide.
    pub stuck: bool,
    pub steps: Vec<Step>,
}

impl Roster {
    pub fn new(picture: &Picture, policy: &dyn Policy) -> Self {
        let mut roster = Self {
            leaving: picture.facts.iter().filter_map(|f| Some((f.serial(), cause(picture, f)?))).collect(),
            wanted: picture.spec.replicas,
            changing: false,
            preparing: false,
            needs_app: false,
            stuck: false,
            steps: Vec::new(),
        };
        roster.wanted += usize::from(roster.needs_spare(picture));
        let for_speculation = roster.wanted_for_speculation(picture);
        roster.wanted = roster.wanted.max(for_speculation);
        roster.shrink(picture, policy);
        roster.grow(picture, for_speculation);
        roster.await_newcomers(picture);

        let marks = removal::marks(picture, &roster);
        roster.changing |= !marks.is_empty();
        roster.steps.extend(marks);
        let deletions = removal::deletions(picture, &roster);
        roster.steps.extend(deletions);
        roster
    }

    pub fn leaves(&self, fact: &Fact) -> bool {
        self.leaving.contains_key(&fact.serial())
    }

    pub fn staying<'a>(&self, picture: &'a Picture) -> impl Iterator<Item = &'a Fact<'a>> {
        picture.facts.iter().filter(|fact| !self.leaves(fact))
    }

    /// The member is to give up its vote without waiting until its replacement holds the state.
    pub fn evacuates(&self, fact: &Fact) -> bool {
        if broken("planned-change-hurries") {
            return self.leaves(fact);
        }
        matches!(self.leaving.get(&fact.serial()), Some(Cause::Evacuated | Cause::LostClaim))
    }

    /// The member could take the place of a healthy one, and the group would lose nothing by it.
    pub fn is_prepared(&self, fact: &Fact) -> bool {
        fact.has_state && fact.can_vote && (fact.member.app_ready || !self.needs_app)
    }

    /// A member that stays is fetching history from this one, and might have to begin again without it.
    pub fn is_source(&self, picture: &Picture, fact: &Fact) -> bool {
        fact.id.is_some()
            && fact.ruin().is_none()
            && self.staying(picture).any(|other| other.times.source == fact.id)
    }

    /// How many members must stay for a leader without its majority to name a speculative cohort.
    /// It is 0 unless there is such a leader and the group's apps speculate.
    fn wanted_for_speculation(&self, picture: &Picture) -> usize {
        let leader_is_alone = picture.lead.as_ref().is_some_and(|lead| !lead.branch.quorum);
        if picture.quorum || !leader_is_alone || !picture.speculates {
            return 0;
        }
        let lost = self.staying(picture).filter(|fact| picture.is_overdue(fact) && !fact.is_new());
        let lent = picture.facts.iter().filter(|fact| self.leaves(fact) && fact.nameable() && fact.in_touch);
        (lost.count() + picture.spec.cohort_size(picture.voters().len())).saturating_sub(lent.count())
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
            let Fact { member, serving, in_touch, has_state, .. } = fact;
            let unasked = picture.spec.leader.as_ref() != Some(&member.name);
            let unplaced = member.process == Process::Unschedulable;
            (fact.id.is_none(), !in_touch, !has_state, !serving, unplaced, member.node != Node::Up, unasked)
        };
        let kept = cohort::choose(policy, &staying, self.wanted, rank);
        let recovering = staying.iter().enumerate().any(|(older, fact)| {
            // The youngest members of a change that was called off have nothing to recover from.
            let called_off = fact.is_newcomer() && older >= self.wanted;
            fact.id.is_some()
                && !called_off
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

    fn grow(&mut self, picture: &Picture, for_speculation: usize) {
        let view = picture.view;
        let missing = self.wanted.saturating_sub(self.staying(picture).count());
        let room = if view.no_room.is_some() { 0 } else { MAX_MEMBERS.saturating_sub(view.members.len()) };
        // Without a quorum a new member cannot replace another, nor be got rid of again. But a new
        // epoch needs sound members to hold its history, and speculation needs a cohort.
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
        } else {
            let stand_ins = for_speculation.saturating_sub(self.staying(picture).count());
            let reason = "adding a member, so that speculation can go on without the quorum";
            let serials = (view.next_serial..).take(stand_ins.min(room));
            self.steps.extend(serials.map(|serial| Step::new(Action::Create(serial), reason)));
        }
        let new: Vec<&Fact> = self.staying(picture).filter(|fact| fact.is_new()).collect();
        let awaited =
            |fact: &&Fact| !has_no_place(fact) && !fact.too_old && fact.times.out_of_touch < PATIENCE;
        let coming = !self.steps.is_empty() || new.iter().any(awaited);
        self.changing |= coming;
        self.stuck = !coming && (missing > 0 || !new.is_empty());
    }

    fn await_newcomers(&mut self, picture: &Picture) {
        // With nobody leaving, newcomers share the work of the voters or take their votes for a while.
        let is_relieved = |fact: &Fact| if self.leaving.is_empty() { fact.votes } else { self.leaves(fact) };
        self.needs_app = picture.facts.iter().any(|fact| is_relieved(fact) && fact.member.app_ready);
        let preparing = self.staying(picture).any(|fact| {
            fact.is_newcomer()
                && fact.id.is_some()
                && !self.is_prepared(fact)
                && !fact.member.outdated
                && fact.times.no_progress < PATIENCE
        });
        self.preparing = preparing;
    }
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
        picture.spec.replace_now.contains(&member.name).then_some(Cause::Evacuated),
        picture.spec.replace.contains(&member.name).then_some(Cause::Requested),
        (member.volume == Volume::Outdated).then_some(Cause::Storage),
        (member.pinned && member.node == Node::Cordoned).then_some(Cause::Cordoned),
        dead.then_some(Cause::Dead),
        fact.marked.then_some(Cause::Surplus),
    ];
    causes.into_iter().flatten().next()
}
