//! When this member proposes a tick (rule 19).
//!
//! Every member whose app has the state knows the deadline. The leader proposes the tick when it is due, and each
//! other member only after a wait of its own, in case the leader's app is down or lags. The trunk declines all
//! but the first. This file owns that wait, and the memory of the apps that would stop at a tick.

use std::collections::BTreeMap;

use frappe_core::{Contact, Health, MemberId, Micros, Tick};

/// The first member after the leader waits for this long, the second twice as long, and so on.
const STAGGER: Micros = 100_000;
/// An app whose `tick` leaves its deadline in the past would otherwise fill the log as fast as it can commit.
const LEAST_GAP: Micros = 10_000;
/// This outlasts a restart of a sidecar, and the time that its app takes to report again.
const OLD_APP_REMEMBERED_FOR: Micros = 15_000_000;

#[derive(Default)]
pub struct Timers {
    /// The deadline that has come, and since when this member has known that.
    due: Option<(u64, Micros)>,
    awaits_verdict: bool,
    next_at: Micros,
}

impl Timers {
    /// `due` is the tick whose deadline has come, if any. `rank` is 0 on the leader, and counts the others from 1.
    pub fn tick_to_propose(
        &mut self,
        due: Option<Tick>,
        rank: impl FnOnce() -> u64,
        now: Micros,
    ) -> Option<Tick> {
        self.due.take_if(|(deadline, _)| due.is_none_or(|tick| tick.deadline != *deadline));
        let tick = due?;
        let (_, since) = *self.due.get_or_insert((tick.deadline, now));
        if self.awaits_verdict || now < self.next_at || now - since < rank() * STAGGER {
            return None;
        }
        (self.awaits_verdict, self.next_at) = (true, now + LEAST_GAP);
        Some(tick)
    }

    pub fn note_verdict(&mut self) {
        self.awaits_verdict = false;
    }
}

/// The members whose apps predate timers, each with its name and when it last said so.
#[derive(Default)]
pub struct OldApps(BTreeMap<MemberId, (String, Micros)>);

impl OldApps {
    pub fn update<'a>(&mut self, live_peers: impl Iterator<Item = (&'a Contact, &'a Health)>, now: Micros) {
        for (contact, health) in live_peers {
            if health.app_predates_timers {
                self.0.insert(contact.id, (contact.name.clone(), now));
            } else if health.app_is_attached {
                self.0.remove(&contact.id);
            }
        }
        self.0.retain(|_, (_, heard_at)| now - *heard_at < OLD_APP_REMEMBERED_FOR);
    }

    pub fn any(&self) -> Option<&str> {
        self.0.values().next().map(|(name, _)| name.as_str())
    }
}

#[cfg(test)]
mod tests {
    use frappe_core::Position;

    use super::*;

    fn due(deadline: u64) -> Option<Tick> {
        Some(Tick { deadline, named_at: Position(1) })
    }

    #[test]
    fn the_leader_proposes_at_once_but_one_tick_at_a_time_and_never_in_a_flood() {
        let mut timers = Timers::default();
        assert_eq!(timers.tick_to_propose(due(5), || 0, 0), due(5));
        timers.note_verdict();
        assert_eq!(timers.tick_to_propose(due(5), || 0, LEAST_GAP - 1), None);
        assert_eq!(timers.tick_to_propose(due(5), || 0, LEAST_GAP), due(5));
        assert_eq!(timers.tick_to_propose(due(5), || 0, 9 * LEAST_GAP), None);
    }

    #[test]
    fn another_member_waits_anew_for_each_deadline() {
        let mut timers = Timers::default();
        assert_eq!(timers.tick_to_propose(due(5), || 2, 0), None);
        assert_eq!(timers.tick_to_propose(due(6), || 2, 2 * STAGGER), None);
        assert_eq!(timers.tick_to_propose(due(6), || 2, 4 * STAGGER), due(6));
    }
}
