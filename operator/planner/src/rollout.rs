//! Restarts outdated members on their volumes: one at a time, the sick first, the leader last.
//!
//! This only names the next member. The cohort then treats it as unfit, which moves its vote and its
//! lead away wherever they can go, and it is stopped once nothing more is to be moved. A member that
//! comes back and does not serve holds up the rest, so a bad image goes no further than one member.

use crate::{
    Action, Node, Process, Serial, Step,
    picture::{Fact, Picture},
    roster::{Roster, has_no_place},
};

/// The running member whose turn it is, if the group can spare one.
pub fn next(picture: &Picture, roster: &Roster) -> Option<Serial> {
    if !picture.settled() || roster.changing || roster.staying(picture).any(|fact| holds_up(picture, fact)) {
        return None;
    }
    let due = roster.staying(picture).filter(|fact| fact.member.outdated && fact.member.node != Node::Down);
    due.min_by_key(|fact| (fact.in_touch, fact.serving, fact.can_vote, fact.leads, fact.votes))
        .map(Fact::serial)
}

/// It is being restarted, or has been and does not serve. A spare that finds no place is done without.
pub fn holds_up(picture: &Picture, fact: &Fact) -> bool {
    // The spare may have taken the place of a member that was restarting, which is then the spare.
    let whole = || picture.facts.iter().filter(|other| other.in_touch).count() >= picture.spec.replicas;
    let unplaced_spare = has_no_place(fact) && !fact.votes && (fact.id.is_none() || whole());
    fact.member.process == Process::Stopping || (!fact.member.outdated && !fact.serving && !unplaced_spare)
}

pub fn plan(picture: &Picture, roster: &Roster, next: Option<Serial>, steps: &mut Vec<Step>) {
    for fact in picture.facts.iter().filter(|fact| fact.member.outdated) {
        let deleted =
            |step: &Step| matches!(step.action, Action::Delete(serial, _) if serial == fact.serial());
        let due = match fact.member.process {
            Process::Absent | Process::Stopping | Process::Failed => false,
            _ if steps.iter().any(deleted) => false,
            // It is down already, and the quorum may be waiting for the very update that mends it.
            Process::Unschedulable | Process::Starting if fact.heard.is_none() => true,
            // Before the birth there is nothing to disrupt.
            _ if picture.view.record.is_none() => fact.id.is_none() && !roster.leaves(fact),
            _ => next == Some(fact.serial()) && can_spare(picture, fact) && !roster.is_source(picture, fact),
        };
        if due {
            steps.push(Step::new(
                Action::Stop(fact.serial()),
                format!("restarting {} to update it", fact.name()),
            ));
        }
    }
}

/// A voter that the leader hears is stopped only while every other voter can vote. If it cannot vote
/// itself, the others need only be in touch: the update may be what mends them all.
fn can_spare(picture: &Picture, fact: &Fact) -> bool {
    let carries_on = |other: &&Fact| {
        other.votes && other.serial() != fact.serial() && other.in_touch && (other.can_vote || !fact.can_vote)
    };
    let others = picture.facts.iter().filter(carries_on).count();
    !fact.votes || !fact.reached || others + 1 >= picture.voters().len()
}
