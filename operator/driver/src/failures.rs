//! Remembers which steps have failed, why, and when each may be tried again.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use frappe_planner::Ordinal;

use crate::Backoff;

const FIRST_DELAY: Duration = Duration::from_millis(500);
const LONGEST_DELAY: Duration = Duration::from_secs(30);

/// A kind of step, and the member that it is about, if any.
pub type Key = (&'static str, Option<Ordinal>);

#[derive(Default)]
pub struct Failures(BTreeMap<Key, Failure>);

struct Failure {
    why: String,
    at: Instant,
    delay: Duration,
    backoff: Backoff,
}

impl Failures {
    /// Why the step failed when it was last tried.
    pub fn why(&self, key: Key) -> Option<&str> {
        self.0.get(&key).map(|failure| &failure.why[..])
    }

    /// Why the step failed, but only while it is too soon to try again.
    pub fn waiting(&self, key: Key) -> Option<&str> {
        self.0
            .get(&key)
            .filter(|failure| failure.at.elapsed() < failure.delay)
            .map(|failure| &failure.why[..])
    }

    pub fn failed(&mut self, key: Key, why: String) {
        let earlier = self.0.remove(&key).map(|failure| failure.backoff);
        let mut backoff = earlier.unwrap_or_else(|| Backoff::new(FIRST_DELAY, LONGEST_DELAY));
        self.0.insert(key, Failure { why, at: Instant::now(), delay: backoff.next_pause(), backoff });
    }

    pub fn succeeded(&mut self, key: Key) {
        self.0.remove(&key);
    }

    /// A step that has not been tried again long after it could have been is no longer wanted.
    pub fn forget_old(&mut self) {
        self.0.retain(|_, failure| failure.at.elapsed() < failure.delay + LONGEST_DELAY);
    }
}
