//! Tells a member that is slow to catch up from one that has stopped catching up.
//!
//! A transfer may take any time, so the planner never limits how long one lasts. It only asks how
//! long ago the member last came closer to serving.

use std::time::Duration;

use crate::{Observation, Position, Slot};

/// An app that applies commands within this time of their commit is not catching up any more. If it
/// is still not ready, further commands will not make it so, and they do not count as progress.
const CURRENT_WITHIN: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, Default)]
pub struct Progress {
    /// When the member last came closer to serving. `None` until it first answers.
    advanced_at: Option<Duration>,
    has_held_state: bool,
    fetched_bytes: u64,
    durable_slot: Slot,
    applied: Position,
    /// A committed position that the app has yet to reach, and when it was seen.
    goal: Position,
    goal_set_at: Duration,
}

impl Progress {
    /// Takes note of the answer of a member that has joined.
    pub fn observe(&mut self, observation: &Observation, now: Duration) {
        if observation.applied >= self.goal {
            self.goal = observation.committed;
            self.goal_set_at = now;
        }
        let joined = self.advanced_at.is_none();
        let fetched = observation.fetched_bytes > self.fetched_bytes
            || (!observation.ready && observation.durable_slot > self.durable_slot);
        let got_state = observation.ready && !self.has_held_state;
        let app_is_behind = now.saturating_sub(self.goal_set_at) >= CURRENT_WITHIN;
        if joined || fetched || got_state || (app_is_behind && observation.applied > self.applied) {
            self.advanced_at = Some(now);
        }
        self.has_held_state |= observation.ready;
        self.fetched_bytes = observation.fetched_bytes;
        self.durable_slot = observation.durable_slot;
        self.applied = observation.applied;
    }

    /// How long ago the member last came closer to serving, if it ever did.
    pub fn age(&self, now: Duration) -> Option<Duration> {
        self.advanced_at.map(|at| now.saturating_sub(at))
    }
}
