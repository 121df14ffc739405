//! The configuration manager: who votes and who leads.
//!
//! The best cohort is worked out afresh on each pass, fittest members first and the policy choosing
//! among equals. If it differs from the present one in any way, one RECON makes the whole change.

use crate::{
    Action, Id, Member, Node, Policy, Process, Recon, Serial, Step, majority,
    picture::{Fact, Lead, Picture, names},
    roster::Roster,
};

/// How good a voter or leader a member would be, best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fitness {
    Fit,
    /// Good enough to fill a gap, but not to displace anyone.
    Unproven,
    Cordoned,
    AboutToRestart,
    Failing,
}

/// `restart` is the member that a rollout wants to stop next.
pub fn plan(
    picture: &Picture,
    roster: &Roster,
    policy: &dyn Policy,
    restart: Option<Serial>,
) -> Option<Step> {
    let (spec, lead) = (picture.spec, picture.lead.as_ref()?);
    let present = &lead.branch.voters;
    let overdue = |fact: &Fact| !fact.in_touch && fact.times.out_of_touch >= spec.move_vote_after;
    let fitness = |fact: &Fact, holds_role: bool| {
        if overdue(fact) || fact.broken.is_some() || fact.heard.is_some_and(|heard| heard.impaired) {
            Fitness::Failing
        } else if restart == Some(fact.serial()) || fact.member.process == Process::Stopping {
            // A sidecar stops after its app, and until then looks well enough to be given its vote back.
            Fitness::AboutToRestart
        } else if fact.member.node == Node::Cordoned {
            Fitness::Cordoned
        } else if holds_role
            || (fact.times.steady && fact.heard.is_some_and(|h| h.ready) && !roster.leaves(fact))
        {
            Fitness::Fit
        } else {
            Fitness::Unproven
        }
    };
    let asked = |fact: &Fact| {
        spec.leader.as_deref() == Some(fact.name()) && fitness(fact, fact.leads) == Fitness::Fit
    };

    let voters: Vec<&Fact> = picture.facts.iter().filter(|fact| fact.votes).collect();
    let in_danger = |fact: &&Fact| matches!(fitness(fact, true), Fitness::Cordoned | Fitness::Failing);
    let urgent = voters.len() < present.len() || voters.iter().any(in_danger);
    let in_doubt = !picture.settled() || voters.iter().any(|fact| !fact.in_touch);
    let new_leader_asked = picture.facts.iter().any(|fact| asked(fact) && !fact.leads);
    if !urgent && (in_doubt || (roster.changing && !new_leader_asked)) {
        return None;
    }

    let mut candidates: Vec<&Fact> =
        picture.facts.iter().filter(|fact| fact.nameable() && !fact.is_among(&lead.branch.retired)).collect();
    candidates.sort_by_key(|fact| (!fact.leads, !fact.votes, fact.member.outdated, !fact.serving));
    let size = size(picture, roster, &voters, candidates.len())?;
    let chosen = choose(policy, &candidates, size, |fact| (fitness(fact, fact.votes), !asked(fact)));
    if chosen.iter().filter(|fact| fact.in_touch).count() < majority(size) {
        return None;
    }
    let mut by_preference = chosen.clone();
    by_preference.sort_by_key(|fact| (!fact.leads, fact.member.outdated, !fact.serving));
    let leader = choose_leader(policy, &by_preference, |f| (!f.in_touch, fitness(f, f.leads), !asked(f)))?;

    let retire: Vec<&Fact> = (picture.facts.iter())
        .filter(|fact| fact.marked && fact.id.is_some() && !fact.is_among(&lead.branch.retired))
        .collect();
    let same_voters = size == present.len() && chosen.iter().all(|fact| fact.votes);
    if same_voters && leader.leads && (retire.is_empty() || !picture.settled()) {
        return None;
    }

    let ids = |facts: &[&Fact]| facts.iter().filter_map(|fact| fact.id).collect::<Vec<Id>>();
    let why = explain(lead, &voters, &chosen, leader, |fact| match fitness(fact, true) {
        _ if fact.marked => Some("is retiring"),
        Fitness::Failing if !fact.in_touch => Some("is out of touch"),
        Fitness::Failing => Some("is stopping or has a failing disk"),
        Fitness::AboutToRestart => Some("is about to restart"),
        Fitness::Cordoned => Some("is on a cordoned node"),
        Fitness::Fit | Fitness::Unproven => None,
    });
    let why = why.unwrap_or_else(|| match () {
        () if !retire.is_empty() => format!("{} must be retired", names(retire.iter().copied())),
        () if size != present.len() => format!("{size} members should vote"),
        () if asked(leader) && !leader.leads => "that leader was asked for".to_owned(),
        () => "the policy prefers it".to_owned(),
    });
    let reason =
        format!("making {} the voters, led by {}: {why}", names(chosen.iter().copied()), leader.name());
    let recon = Recon {
        branch: lead.branch.id,
        voters: ids(&chosen),
        leader: leader.id?,
        leader_run: leader.heard?.run,
        retire: ids(&retire),
        level: None,
    };
    Some(Step::new(Action::Reconfigure(lead.serial, recon), reason))
}

/// The cohort never shrinks for lack of candidates, since silent voters may return.
///
/// The exception is a voter that is gone for good while there is no room for its replacement. Doing
/// without it costs no tolerance, and lets it be deleted, which may make the room.
fn size(picture: &Picture, roster: &Roster, voters: &[&Fact], candidates: usize) -> Option<usize> {
    let present = picture.voters().len();
    let gone = voters.iter().filter(|fact| fact.marked && !fact.active).count();
    let least = if roster.stuck && picture.settled() { present.saturating_sub(gone) } else { present };
    let most = if roster.changing || !picture.settled() { candidates.min(present) } else { candidates };
    let size = picture.spec.cohort_size(most);
    (size >= picture.spec.cohort_size(least).max(1)).then_some(size)
}

/// Names the trouble with the first voter that loses its vote or the lead.
fn explain(
    lead: &Lead,
    voters: &[&Fact],
    chosen: &[&Fact],
    leader: &Fact,
    trouble: impl Fn(&Fact) -> Option<&'static str>,
) -> Option<String> {
    let loses = |fact: &&&Fact| {
        (fact.leads && !leader.leads) || !chosen.iter().any(|other| other.serial() == fact.serial())
    };
    let troubled =
        voters.iter().filter(loses).find_map(|fact| Some(format!("{} {}", fact.name(), trouble(fact)?)));
    troubled
        .or_else(|| (voters.len() < lead.branch.voters.len()).then(|| "a voter's volume is gone".to_owned()))
}

/// Picks `count` members, each by the policy from the lowest `rank` that is left.
pub fn choose<'a, Rank: Ord>(
    policy: &dyn Policy,
    from: &[&'a Fact<'a>],
    count: usize,
    rank: impl Fn(&Fact) -> Rank,
) -> Vec<&'a Fact<'a>> {
    let mut rest = from.to_vec();
    let mut chosen: Vec<&Fact> = Vec::new();
    while chosen.len() < count {
        let so_far: Vec<&Member> = chosen.iter().map(|fact| fact.member).collect();
        let Some(next) = best(&rest, &rank, |offered| policy.pick_voter(&so_far, offered)) else { break };
        rest.retain(|fact| fact.serial() != next.serial());
        chosen.push(next);
    }
    chosen.sort_by_key(|fact| fact.serial());
    chosen
}

pub fn choose_leader<'a, Rank: Ord>(
    policy: &dyn Policy,
    from: &[&'a Fact<'a>],
    rank: impl Fn(&Fact) -> Rank,
) -> Option<&'a Fact<'a>> {
    best(from, &rank, |offered| policy.pick_leader(offered))
}

fn best<'a, Rank: Ord>(
    from: &[&'a Fact<'a>],
    rank: &impl Fn(&Fact) -> Rank,
    pick: impl FnOnce(&[&Member]) -> usize,
) -> Option<&'a Fact<'a>> {
    let lowest = from.iter().map(|fact| rank(fact)).min()?;
    let equals: Vec<&Fact> = from.iter().copied().filter(|fact| rank(fact) == lowest).collect();
    let offered: Vec<&Member> = equals.iter().map(|fact| fact.member).collect();
    equals.get(pick(&offered)).or(equals.first()).copied()
}
