//! Decides who votes and who leads. It plans at most one RECON in a pass.
//!
//! The best cohort is worked out afresh on each pass, fittest members first and the policy choosing
//! among equals. If it differs from the present one in any way, one RECON makes the whole change.

use crate::{
    Action, Member, MemberId, Ordinal, Policy, Process, Recon, Step,
    fitness::{Fitness, Ranking},
    majority,
    membership::MembershipPlan,
    state::{GroupState, Leadership, MemberState, names},
};

/// `restart` is the member that a rollout wants to stop next.
pub fn plan(
    group: &GroupState,
    membership: &MembershipPlan,
    policy: &dyn Policy,
    restart: Option<Ordinal>,
) -> Option<Step> {
    let spec = group.spec;
    let leadership = group.leadership.as_ref()?;
    let present = &leadership.branch.voters;
    let ranking = Ranking { group, membership, restart };
    // A slow disk counts against a leader only while some other member would do better.
    let any_is_fit = group.members.iter().any(|member| ranking.as_leader(member) == Fitness::Fit);
    let good_enough = if any_is_fit { Fitness::Fit } else { Fitness::SlowDisk };
    let asked = |member: &MemberState| {
        spec.leader.as_deref() == Some(member.name()) && ranking.as_leader(member) <= good_enough
    };

    let voters: Vec<&MemberState> = group.members.iter().filter(|member| member.votes).collect();
    let any_voter_is = |fitness| voters.iter().any(|member| ranking.as_voter(member) == fitness);
    let failing = voters.len() < present.len() || any_voter_is(Fitness::Failing);
    // Clients reach a leader that is stopping for only a few seconds more, so it cannot wait for a newcomer.
    let leader_stops = voters.iter().any(|member| member.leads && member.host.process == Process::Stopping);
    let urgent = failing || leader_stops || any_voter_is(Fitness::Cordoned) || any_voter_is(Fitness::Behind);
    let in_doubt = !group.settled() || voters.iter().any(|member| !member.in_touch);
    // A voter is marked only once its own replacement is here, so its RECON need not wait for other
    // newcomers.
    let more_to_come =
        membership.changing || (membership.preparing && !voters.iter().any(|member| member.marked));
    let new_leader_asked = group.members.iter().any(|member| asked(member) && !member.leads);
    let leader_is_slow =
        voters.iter().any(|member| member.leads && ranking.as_leader(member) == Fitness::SlowDisk);
    let new_leader_due = new_leader_asked
        || (leader_is_slow && voters.iter().any(|member| ranking.as_leader(member) == Fitness::Fit));
    if !urgent && (in_doubt || (more_to_come && !new_leader_due)) {
        return None;
    }

    let mut candidates: Vec<&MemberState> = group
        .members
        .iter()
        .filter(|member| member.may_be_named() && !member.is_among(&leadership.branch.retired))
        .collect();
    candidates.sort_by_key(|member| {
        (!member.leads, !member.votes, member.host.outdated, !member.serving, member.timing.source.is_some())
    });
    let size = size(group, membership, &voters, &candidates)?;
    let chosen = choose(policy, &candidates, size, |member| (ranking.as_voter(member), !asked(member)));
    let chosen = relieve_slow_voters(policy, &ranking, &candidates, chosen);
    if chosen.iter().filter(|member| member.in_touch).count() < majority(size) {
        return None;
    }
    // A replacement may lose the state after the old voter is marked. The old voter then keeps its vote.
    let stateless = chosen.iter().filter(|member| !member.votes && !member.has_state).count();
    if !failing && stateless > voters.iter().filter(|member| membership.evacuates(member)).count() {
        return None;
    }
    let mut by_preference = chosen.clone();
    by_preference.sort_by_key(|member| (!member.leads, member.host.outdated, !member.serving));
    let leader = choose_leader(policy, &by_preference, |f| (!f.in_touch, ranking.as_leader(f), !asked(f)))?;

    let retire: Vec<&MemberState> = (group.members.iter())
        .filter(|member| member.marked && member.id.is_some() && !member.is_among(&leadership.branch.retired))
        .collect();
    let same_voters = size == present.len() && chosen.iter().all(|member| member.votes);
    if same_voters && leader.leads && (retire.is_empty() || !group.settled()) {
        return None;
    }

    let ids =
        |members: &[&MemberState]| members.iter().filter_map(|member| member.id).collect::<Vec<MemberId>>();
    let why = explain(leadership, &voters, &chosen, leader, |member| ranking.trouble(member));
    let why = why.unwrap_or_else(|| match () {
        () if !retire.is_empty() => format!("{} must be retired", names(retire.iter().copied())),
        () if size != present.len() => format!("{size} members should vote"),
        () if asked(leader) && !leader.leads => "that leader was asked for".to_owned(),
        () => "the policy prefers it".to_owned(),
    });
    let reason =
        format!("making {} the voters, led by {}: {why}", names(chosen.iter().copied()), leader.name());
    let recon = Recon {
        branch: leadership.branch.id,
        voters: ids(&chosen),
        leader: leader.id?,
        leader_incarnation: leader.observation?.incarnation,
        retire: ids(&retire),
        level: None,
    };
    Some(Step::new(Action::Reconfigure(leadership.ordinal, recon), reason))
}

/// How many members the next cohort has. It grows only by members that are prepared, and by all of them
/// at once.
///
/// It never shrinks for lack of candidates, since silent voters may return.
///
/// The exception is a voter that is gone for good while there is no room for its replacement. Doing
/// without it costs no tolerance, and lets it be deleted, which may make the room.
fn size(
    group: &GroupState,
    membership: &MembershipPlan,
    voters: &[&MemberState],
    candidates: &[&MemberState],
) -> Option<usize> {
    let present = group.voters().len();
    let gone = voters.iter().filter(|member| member.marked && !member.active).count();
    let least = if membership.stuck && group.settled() { present.saturating_sub(gone) } else { present };
    let mut most = candidates.len().min(present);
    if group.settled() && !membership.changing && !membership.preparing {
        most = most
            .max(candidates.iter().filter(|member| member.votes || membership.is_prepared(member)).count());
    }
    let size = group.spec.cohort_size(most);
    (size >= group.spec.cohort_size(least).max(1)).then_some(size)
}

/// Gives the vote of each chosen member with a slow disk to a fit candidate, if there is one whose zone has
/// no more of the other votes. A slow voter only delays commits, but a crowded zone can take the quorum.
fn relieve_slow_voters<'a>(
    policy: &dyn Policy,
    ranking: &Ranking,
    candidates: &[&'a MemberState<'a>],
    mut chosen: Vec<&'a MemberState<'a>>,
) -> Vec<&'a MemberState<'a>> {
    for place in 0..chosen.len() {
        let slow = chosen[place];
        if !ranking.is_slow_voter(slow) {
            continue;
        }
        let others: Vec<&Member> =
            chosen.iter().map(|member| member.host).filter(|other| other.ordinal != slow.ordinal()).collect();
        let crowd =
            |member: &MemberState| others.iter().filter(|other| other.zone == member.host.zone).count();
        let can_relieve = |member: &&MemberState| {
            chosen.iter().all(|other| other.ordinal() != member.ordinal())
                && ranking.as_voter(member) == Fitness::Fit
                && member.can_vote
                && !ranking.is_slow_voter(member)
                && crowd(member) <= crowd(slow)
        };
        let reliefs: Vec<&MemberState> = candidates.iter().copied().filter(can_relieve).collect();
        let relief = best(&reliefs, &|member| !member.votes, |equals| policy.pick_voter(&others, equals));
        chosen[place] = relief.unwrap_or(slow);
    }
    chosen.sort_by_key(|member| member.ordinal());
    chosen
}

/// Names the trouble with the first voter that loses its vote or the lead.
fn explain(
    leadership: &Leadership,
    voters: &[&MemberState],
    chosen: &[&MemberState],
    leader: &MemberState,
    trouble: impl Fn(&MemberState) -> Option<&'static str>,
) -> Option<String> {
    let loses = |member: &&&MemberState| {
        (member.leads && !leader.leads) || !chosen.iter().any(|other| other.ordinal() == member.ordinal())
    };
    let troubled = voters
        .iter()
        .filter(loses)
        .find_map(|member| Some(format!("{} {}", member.name(), trouble(member)?)));
    troubled.or_else(|| {
        (voters.len() < leadership.branch.voters.len()).then(|| "a voter's volume is gone".to_owned())
    })
}

/// Picks `count` members, each by the policy from the lowest `rank` that is left.
pub fn choose<'a, Rank: Ord>(
    policy: &dyn Policy,
    from: &[&'a MemberState<'a>],
    count: usize,
    rank: impl Fn(&MemberState) -> Rank,
) -> Vec<&'a MemberState<'a>> {
    let mut rest = from.to_vec();
    let mut chosen: Vec<&MemberState> = Vec::new();
    while chosen.len() < count {
        let so_far: Vec<&Member> = chosen.iter().map(|member| member.host).collect();
        let Some(next) = best(&rest, &rank, |candidates| policy.pick_voter(&so_far, candidates)) else {
            break;
        };
        rest.retain(|member| member.ordinal() != next.ordinal());
        chosen.push(next);
    }
    chosen.sort_by_key(|member| member.ordinal());
    chosen
}

pub fn choose_leader<'a, Rank: Ord>(
    policy: &dyn Policy,
    from: &[&'a MemberState<'a>],
    rank: impl Fn(&MemberState) -> Rank,
) -> Option<&'a MemberState<'a>> {
    best(from, &rank, |candidates| policy.pick_leader(candidates))
}

fn best<'a, Rank: Ord>(
    from: &[&'a MemberState<'a>],
    rank: &impl Fn(&MemberState) -> Rank,
    pick: impl FnOnce(&[&Member]) -> usize,
) -> Option<&'a MemberState<'a>> {
    let lowest = from.iter().map(|member| rank(member)).min()?;
    let equals: Vec<&MemberState> = from.iter().copied().filter(|member| rank(member) == lowest).collect();
    let candidates: Vec<&Member> = equals.iter().map(|member| member.host).collect();
    equals.get(pick(&candidates)).or(equals.first()).copied()
}
