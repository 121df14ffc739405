//! Who should vote and who should lead, among members that are equally fit.
//!
//! A policy only ever picks from what it is offered, so none can make the planner unsafe. The
//! offer lists first those that already hold the role: taking the first of the best changes nothing
//! unless something is gained.

use crate::Member;

pub trait Policy: Send + Sync {
    /// The index in `offered`, which is never empty, of the next member to join `chosen`.
    fn pick_voter(&self, chosen: &[&Member], offered: &[&Member]) -> usize;

    /// The index of the leader in `offered`, which is never empty.
    fn pick_leader(&self, offered: &[&Member]) -> usize;
}

/// Keeps as few voters as possible in any one zone, and leaves the leader where it is.
#[derive(Clone, Copy, Debug, Default)]
pub struct SpreadOverZones;

impl Policy for SpreadOverZones {
    fn pick_voter(&self, chosen: &[&Member], offered: &[&Member]) -> usize {
        let crowd = |member: &Member| chosen.iter().filter(|other| other.zone == member.zone).count();
        (0..offered.len()).min_by_key(|&index| crowd(offered[index])).unwrap_or(0)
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
    fn pick_voter(&self, chosen: &[&Member], offered: &[&Member]) -> usize {
        match (self.find(chosen), self.find(offered)) {
            (None, Some(index)) => index,
            _ => SpreadOverZones.pick_voter(chosen, offered),
        }
    }

    fn pick_leader(&self, offered: &[&Member]) -> usize {
        self.find(offered).unwrap_or(0)
    }
}
