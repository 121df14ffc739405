//! The configuration manager: who votes and who leads.
//!
//! The best cohort is worked out afresh on each pass, fittest members first and the policy choosing
//! among equals. If it differs from the present one in any way, one RECON makes the whole change.

use crate::{
    Action, Id, Member, Policy, Recon, Serial, Step,
    fitness::{Fitness, Judge},
    majority,
    picture::{Fact, Lead, Picture, names},
    roster::Roster,
};

/// `restart` is the member that a rollout wants to stop next.
pub fn plan(
    picture: &Picture,
    roster: &Roster,
    policy: &dyn Policy,
    restart: Option<Serial>,
) -> Option<Step> {
    let spec = picture.spec;
    let lead = picture.lead.as_ref()?;
    let present = &lead.branch.voters;
    let judge = Judge { picture, roster, restart };
    let asked =
        |fact: &Fact| spec.leader.as_deref() == Some(fact.name()) && judge.as_leader(fact) == Fitness::Fit;

    let voters: Vec<&Fact> = picture.facts.iter().filter(|fact| fact.votes).collect();
    let any_voter_is = |fitness| voters.iter().any(|fact| judge.as_voter(fact) == fitness);
    let failing = voters.len() < present.len() || any_voter_is(Fitness::Failing);
    let urgent = failing || any_voter_is(Fitness::Cordoned) || any_voter_is(Fitness::Behind);
    let in_doubt = !picture.settled() || voters.iter().any(|fact| !fact.in_touch);
    // A voter is marked only once its own replacement is here, so it need not wait for any other.
    let more_to_come = roster.changing || (roster.preparing && !voters.iter().any(|fact| fact.marked));
    let new_leader_asked = picture.facts.iter().any(|fact| asked(fact) && !fact.leads);
    if !urgent && (in_doubt || (more_to_come && !new_leader_asked)) {
        return None;
    }

    let mut candidates: Vec<&Fact> =
        picture.facts.iter().filter(|fact| fact.nameable() && !fact.is_among(&lead.branch.retired)).collect();
    candidates.sort_by_key(|fact| {
        (!fact.leads, !fact.votes, fact.member.outdated, !fact.serving, fact.times.source.is_some())
    });
    let size = size(picture, roster, &voters, &candidates)?;
    let chosen = choose(policy, &candidates, size, |fact| (judge.as_voter(fact), !asked(fact)));
    if chosen.iter().filter(|fact| fact.in_touch).count() < majority(size) {
        return None;
    }
    // A replacement may lose the state after the old voter is marked. The old one then votes on.
    let stateless = chosen.iter().filter(|fact| !fact.votes && !fact.has_state).count();
    if !failing && stateless > voters.iter().filter(|fact| roster.evacuates(fact)).count() {
        return None;
    }
    let mut by_preference = chosen.clone();
    by_preference.sort_by_key(|fact| (!fact.leads, fact.member.outdated, !fact.serving));
    let leader = choose_leader(policy, &by_preference, |f| (!f.in_touch, judge.as_leader(f), !asked(f)))?;

    let retire: Vec<&Fact> = (picture.facts.iter())
        .filter(|fact| fact.marked && fact.id.is_some() && !fact.is_among(&lead.branch.retired))
        .collect();
    let same_voters = size == present.len() && chosen.iter().all(|fact| fact.votes);
    if same_voters && leader.leads && (retire.is_empty() || !picture.settled()) {
        return None;
    }

    let ids = |facts: &[&Fact]| facts.iter().filter_map(|fact| fact.id).collect::<Vec<Id>>();
    let why = explain(lead, &voters, &chosen, leader, |fact| judge.trouble(fact));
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

/// The cohort grows only by members that are prepared, and by all of them at once.
///
/// It never shrinks for lack of candidates, since silent voters may return.
///
/// The exception is a voter that is gone for good while there is no room for its replacement. Doing
/// without it costs no tolerance, and lets it be deleted, which may make the room.
fn size(picture: &Picture, roster: &Roster, voters: &[&Fact], candidates: &[&Fact]) -> Option<usize> {
    let present = picture.voters().len();
    let gone = voters.iter().filter(|fact| fact.marked && !fact.active).count();
    let least = if roster.stuck && picture.settled() { present.saturating_sub(gone) } else { present };
    let mut most = candidates.len().min(present);
    if picture.settled() && !roster.changing && !roster.preparing {
        most = most.max(candidates.iter().filter(|fact| fact.votes || roster.is_prepared(fact)).count());
    }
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
