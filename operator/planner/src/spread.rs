//! Moves members when the group could be spread over more nodes or zones.
//!
//! A move only asks for one more member. The host places it, and once it serves the group is one too large, so
//! the policy drops a member from the most crowded place. If the host has no room, or puts the newcomer no
//! better, it is the newcomer that is dropped. No member is given up before a better one serves.

use std::time::Duration;

use crate::{
    Member, Node, Ordinal, Place, Process,
    membership::{PROGRESS_TIMEOUT, cause},
    state::{GroupState, MemberState},
};

/// The wait doubles with each attempt that gains nothing. By default this makes it 21 hours at most.
const MAX_DOUBLINGS: u32 = 8;

/// How many members share a place's zone, and its node. The zone counts for more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Crowd {
    in_zone: usize,
    on_node: usize,
}

impl Crowd {
    fn at(zone: Option<&str>, node: Option<&str>, members: &[&Member]) -> Self {
        Self {
            in_zone: members.iter().filter(|member| member.zone.as_deref() == zone).count(),
            on_node: members.iter().filter(|member| member.node_name.as_deref() == node).count(),
        }
    }

    pub fn around(member: &Member, others: &[&Member]) -> Self {
        Self::at(member.zone.as_deref(), member.node_name.as_deref(), others)
    }

    /// It is smaller in one respect, and larger in none.
    fn is_thinner_than(self, other: Self) -> bool {
        self != other && self.in_zone <= other.in_zone && self.on_node <= other.on_node
    }
}

/// Whether some member would be less crowded in this place than where it is.
fn is_better(zone: Option<&str>, node: Option<&str>, members: &[&Member]) -> bool {
    let there = Crowd::at(zone, node, members);
    members.iter().any(|&member| {
        let without_it = |crowd: Crowd, itself: Crowd| Crowd {
            in_zone: crowd.in_zone - itself.in_zone,
            on_node: crowd.on_node - itself.on_node,
        };
        let here = without_it(Crowd::around(member, members), Crowd::around(member, &[member]));
        without_it(there, Crowd::at(zone, node, &[member])).is_thinner_than(here)
    })
}

#[derive(Clone, Debug, Default)]
pub struct Rebalancer {
    /// Since when the group has been at rest, with a better place to be had.
    crowded_since: Option<Duration>,
    /// The member that the present attempt adds.
    trying: Option<Ordinal>,
    /// How crowded the group was before the last attempt, and how many attempts in a row have left it so.
    last_crowding: usize,
    attempts: u32,
}

impl Rebalancer {
    /// The member that is wanted beyond the spec's replicas, if any is.
    pub fn newcomer(&mut self, group: &GroupState) -> Option<Ordinal> {
        self.trying = self.trying.filter(|&ordinal| is_promising(group, ordinal));
        if self.trying.is_some() {
            return self.trying;
        }
        let crowded_since = self.crowded_since.take();
        let members = at_rest(group, None)?;
        let has_room = |place: &Place| is_better(place.zone.as_deref(), Some(&place.node), &members);
        if !group.view.places.iter().any(has_room) {
            self.attempts = 0;
            return None;
        }
        let crowds = members.iter().map(|member| Crowd::around(member, &members));
        let crowding = crowds.map(|crowd| crowd.in_zone + crowd.on_node).sum();
        if crowding < self.last_crowding {
            self.attempts = 0;
        }
        let since = crowded_since.unwrap_or(group.view.now);
        let wait = group.spec.rebalance_after.saturating_mul(1 << self.attempts.min(MAX_DOUBLINGS));
        if group.view.now.saturating_sub(since) < wait {
            self.crowded_since = Some(since);
            return None;
        }
        self.last_crowding = crowding;
        self.attempts = self.attempts.saturating_add(1);
        self.trying = Some(group.view.next_ordinal);
        self.trying
    }
}

/// The members besides `newcomer`, if they are all as the spec asks and may be moved.
fn at_rest<'a>(group: &GroupState<'a>, newcomer: Option<Ordinal>) -> Option<Vec<&'a Member>> {
    let members = || group.members.iter().filter(|member| Some(member.ordinal()) != newcomer);
    let rests = |member: &MemberState| {
        let host = member.host;
        member.serving
            && !host.outdated
            && host.node == Node::Up
            && host.node_name.is_some()
            && cause(group, member).is_none()
    };
    let may_move = !group.spec.rebalance_after.is_zero() && group.settled();
    (may_move && members().count() == group.spec.replicas && members().all(rests))
        .then(|| members().map(|member| member.host).collect())
}

/// Whether the newcomer is still on its way to a better place.
fn is_promising(group: &GroupState, ordinal: Ordinal) -> bool {
    let Some(others) = at_rest(group, Some(ordinal)) else { return false };
    let Some(newcomer) = group.members.iter().find(|member| member.ordinal() == ordinal) else {
        return group.view.next_ordinal == ordinal && group.view.no_room.is_none();
    };
    let host = newcomer.host;
    !newcomer.serving
        && host.problem.is_none()
        && host.process != Process::Unschedulable
        && newcomer.timing.no_progress < PROGRESS_TIMEOUT
        && (host.node_name.is_none() || is_better(host.zone.as_deref(), host.node_name.as_deref(), &others))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A node's name begins with the letter of its zone.
    fn helps(node: &str, occupied: &[&str]) -> bool {
        let member = |node: &&str| Member {
            zone: Some(node[..1].into()),
            node_name: Some((*node).into()),
            ..Member::default()
        };
        let members: Vec<Member> = occupied.iter().map(member).collect();
        is_better(Some(&node[..1]), Some(node), &members.iter().collect::<Vec<_>>())
    }

    #[test]
    fn a_place_is_better_only_if_a_move_there_thins_one_crowd_and_thickens_none() {
        assert!(helps("a2", &["a1", "a1", "a1"]));
        assert!(helps("c1", &["a1", "a2", "b1"]));
        assert!(!helps("a1", &["a1", "a1", "a1"]));
        assert!(!helps("b2", &["a1", "a2", "b1"]), "one zone would have two members all the same");
        assert!(!helps("d1", &["a1", "b1", "c1"]));
        assert!(!helps("b1", &["a1", "a2", "a3", "b1"]), "two members would share a node");
    }
}
