//! Who should vote and who should lead, among members that are equally fit.
//!
//! A policy only picks from the candidates that it is given, so none can make the planner unsafe.
//! The candidates that already hold the role come first. So a policy that takes the first of the best
//! ones changes nothing unless something is gained.

use crate::{Member, spread::Crowd};

pub trait Policy: Send + Sync {
    /// The index in `candidates`, which is never empty, of the next member to join `chosen`.
    fn pick_voter(&self, chosen: &[&Member], candidates: &[&Member]) -> usize;

    /// The index of the leader in `candidates`, which is never empty.
    fn pick_leader(&self, candidates: &[&Member]) -> usize;
}

/// Chooses up to `count` voters for an epoch that begins with a restore. Returns their indexes in
/// `candidates`, the leader's first.
pub fn first_voters(policy: &dyn Policy, candidates: &[Member], count: usize) -> Vec<usize> {
    let members = |indexes: &[usize]| indexes.iter().map(|&index| &candidates[index]).collect::<Vec<_>>();
    let mut rest: Vec<usize> = (0..candidates.len()).collect();
    let mut chosen = Vec::new();
    while chosen.len() < count && !rest.is_empty() {
        let pick = policy.pick_voter(&members(&chosen), &members(&rest));
        chosen.push(rest.remove(pick.min(rest.len() - 1)));
    }
    if !chosen.is_empty() {
        let leader = policy.pick_leader(&members(&chosen)).min(chosen.len() - 1);
        chosen.swap(0, leader);
    }
    chosen
}

/// Keeps as few voters as possible in any one zone, and then on any one node. It leaves the leader where it is.
#[derive(Clone, Copy, Debug, Default)]
pub struct SpreadOverZones;

impl Policy for SpreadOverZones {
    fn pick_voter(&self, chosen: &[&Member], candidates: &[&Member]) -> usize {
        let crowd = |member: &Member| Crowd::around(member, chosen);
        (0..candidates.len()).min_by_key(|&index| crowd(candidates[index])).unwrap_or(0)
    }

    fn pick_leader(&self, _offered: &[&Member]) -> usize {
        0
    }
}

/// Spreads the voters too, and has one in this zone lead whenever there is one.
#[derive(Clone, Debug)]
pub struct LeaderInZone(pub String);

impl LeaderInZone {
    fn find(&self, members: &[&Member]) -> Option<usize> {
        members.iter().position(|member| member.zone.as_ref() == Some(&self.0))
    }
}

impl Policy for LeaderInZone {
    fn pick_voter(&self, chosen: &[&Member], candidates: &[&Member]) -> usize {
        match (self.find(chosen), self.find(candidates)) {
            (None, Some(index)) => index,
            _ => SpreadOverZones.pick_voter(chosen, candidates),
        }
    }

    fn pick_leader(&self, candidates: &[&Member]) -> usize {
        self.find(candidates).unwrap_or(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_voters_of_a_restore_are_spread_and_led_as_the_policy_says() {
        let members =
            ["a", "a", "a", "b", "c"].map(|zone| Member { zone: Some(zone.into()), ..Member::default() });
        assert_eq!(first_voters(&SpreadOverZones, &members, 3), [0, 3, 4]);
        assert_eq!(first_voters(&LeaderInZone("c".into()), &members, 3), [4, 0, 3]);
        assert_eq!(first_voters(&SpreadOverZones, &members[..2], 3), [0, 1]);
        assert!(first_voters(&SpreadOverZones, &[], 3).is_empty());
    }
}
