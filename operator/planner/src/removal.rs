//! The two steps of leaving that cannot be undone: marking a member's claim, and deleting it.

use frappe_core::mutants::broken;

use crate::{
    Action, Id, MAX_MEMBERS, Node, State, Step, Volume, majority,
    picture::{Fact, Picture},
    roster::{Cause, PATIENCE, Roster, has_no_place},
};

/// A member that could still be of use is marked only when the group is whole without it.
pub fn marks(picture: &Picture, roster: &Roster) -> Vec<Step> {
    if !picture.settled() {
        return Vec::new();
    }
    let has_joined = |fact: &Fact| fact.nameable() && fact.in_touch;
    let is_useful = |fact: &Fact| {
        has_joined(fact) && fact.has_state && (fact.votes || roster.leaves(fact) || roster.is_prepared(fact))
    };
    let mut joined = picture.facts.iter().filter(|fact| has_joined(fact)).count();
    let mut useful = picture.facts.iter().filter(|fact| is_useful(fact)).count();
    let cohort = picture.spec.cohort_size(picture.voters().len());
    // A group of the largest size has no room for a replacement until the old member is gone.
    let whole = picture.spec.replicas.min(MAX_MEMBERS - 1);

    let mut steps = Vec::new();
    for fact in picture.facts.iter().filter(|fact| fact.id.is_some() && !fact.marked) {
        let Some(&cause) = roster.leaving.get(&fact.serial()) else { continue };
        let due = match cause {
            Cause::Broken(_) => true,
            _ if roster.changing => false,
            _ if roster.evacuates(fact) && fact.in_touch => joined > whole,
            _ if roster.evacuates(fact) => joined >= cohort,
            _ if roster.preparing => false,
            // The change that brought it in was called off before it had the state.
            _ if fact.is_newcomer() && fact.in_touch && !fact.has_state => true,
            _ if !is_useful(fact) => useful >= cohort,
            // A surplus member has no replacement to wait for, but the cohort must do without it.
            Cause::Surplus => useful > cohort,
            _ => useful > whole,
        };
        if due {
            joined -= usize::from(has_joined(fact));
            useful -= usize::from(is_useful(fact));
            let reason = format!("retiring {}: {cause}", fact.name());
            steps.push(Step::new(Action::MarkRetiring(fact.serial()), reason));
        }
    }
    steps
}

pub fn deletions(picture: &Picture, roster: &Roster) -> Vec<Step> {
    let deletion = |fact: &Fact| {
        let cause = roster.leaving.get(&fact.serial())?;
        let reason = match fact.id {
            Some(id) if picture.quorum && may_forget(picture, id) && !is_needed(picture, roster, fact) => {
                format!("deleting {}, which is retired", fact.name())
            }
            None if picture.quorum || holds_nothing(picture, fact) => {
                format!("deleting {}, which never joined: {cause}", fact.name())
            }
            _ => return None,
        };
        Some(Step::new(Action::Delete(fact.serial(), fact.member.id), reason))
    };
    picture.facts.iter().filter_map(deletion).collect()
}

/// Rule 11: the log no longer depends on the volume of the member with this id.
fn may_forget(picture: &Picture, id: Id) -> bool {
    let Some(trunk) = &picture.trunk else { return false };
    let holds = |fact: &&Fact| {
        fact.active
            && fact.member.volume != Volume::Lost
            && fact.is_among(&trunk.voters)
            && fact.heard.is_some_and(|heard| heard.durable_slot >= trunk.root)
    };
    let retired = trunk.retired.contains(&id);
    let history_moved = picture.facts.iter().filter(holds).count() >= majority(trunk.voters.len());
    if broken("deleted-before-retired") {
        return history_moved;
    }
    if broken("deleted-before-history-moved") {
        return retired;
    }
    retired && history_moved
}

/// A retired member stays while another fetches from it, or while its clients have too few to turn to.
fn is_needed(picture: &Picture, roster: &Roster, fact: &Fact) -> bool {
    if broken("source-deleted") {
        return false;
    }
    // Waiting for the new members to serve would hide this fault.
    if broken("deleted-before-history-moved") {
        return false;
    }
    let serving = picture.facts.iter().filter(|other| other.serving && !other.marked).count();
    let catches_up = |other: &Fact| other.in_touch && !other.serving && other.times.no_progress < PATIENCE;
    let relieved = serving >= majority(picture.spec.replicas) && !roster.staying(picture).any(catches_up);
    roster.is_source(picture, fact) || (fact.serving && !relieved)
}

/// A claim with no id may still be a restored copy of real data, which a recovery would need.
fn holds_nothing(picture: &Picture, fact: &Fact) -> bool {
    let blank = |fact: &Fact| fact.heard.map(|heard| heard.state == State::Blank);
    let new_group =
        picture.view.record.is_none() && picture.facts.iter().all(|fact| blank(fact) != Some(false));
    let cannot_run = has_no_place(fact) || fact.member.node == Node::Down;
    blank(fact).unwrap_or(fact.member.volume == Volume::Lost || (new_group && cannot_run))
}
