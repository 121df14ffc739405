//! When the store reads its history to look for damage, and whether the history counts as verified (rule 18).
//!
//! This file owns the times of the passes, and what the last one vouches for. It decides from figures that
//! the member passes in.

use frappe_core::{
    MemberId, Micros, Slot,
    mutants::{Mutant, broken},
};
use frappe_store::{Chore, Scrubbed};

use crate::config::Config;

/// A pass that something waits for goes this many times as fast.
const HURRY_FACTOR: u64 = 16;

/// What the member knows now.
#[derive(Clone, Copy, Default)]
pub struct Standing {
    /// The member that the trunk has retired last, or [`MemberId::NONE`].
    pub last_retired: MemberId,
    pub trunk_slot: Slot,
    pub durable_slot: Slot,
    pub is_voter: bool,
}

#[derive(Default)]
pub struct Scrubber {
    /// The retirement that a pass must follow, and a slot at or after its RECON.
    last_retired: MemberId,
    retired_by: Slot,
    /// No pass has ended that began after that retirement, and after the last repair.
    is_unverified: bool,
    /// That is so because a member has been retired, or damage found, since this incarnation began.
    after_retirement: bool,
    after_damage: bool,
    /// Whether the pass that is under way, if any, began late enough to verify the history.
    pass_counts: Option<bool>,
    is_reading: bool,
    next_step_at: Micros,
    next_pass_at: Micros,
    last_step_at: Micros,
    pub bytes: u64,
    pub passes: u64,
}

impl Scrubber {
    pub fn new(last_retired: MemberId) -> Self {
        Self { last_retired, is_unverified: true, ..Self::default() }
    }

    /// Whether all of the history has been read since the trunk retired this member.
    pub fn has_verified_since(&self, last_retired: MemberId) -> bool {
        broken(Mutant::VerifiedBeforeRetirement) || (!self.is_unverified && self.last_retired == last_retired)
    }

    /// Damage seldom comes alone, and a repair is not verified until it is read back, so a pass follows both.
    pub fn note_damage(&mut self) {
        self.after_damage = true;
        self.distrust();
    }

    fn distrust(&mut self) {
        self.is_unverified = true;
        self.pass_counts = self.pass_counts.map(|_| false);
        self.next_step_at = 0;
    }

    pub fn next_chore(&mut self, standing: Standing, now: Micros) -> Option<Chore> {
        if standing.last_retired != self.last_retired {
            (self.last_retired, self.retired_by) = (standing.last_retired, standing.trunk_slot);
            self.after_retirement = true;
            self.distrust();
        }
        let may_count = standing.durable_slot >= self.retired_by;
        let is_due = self.pass_counts.is_some() || self.is_unverified || now >= self.next_pass_at;
        if self.is_reading || now < self.next_step_at || !is_due || !may_count {
            return None;
        }
        let begins_pass = self.pass_counts != Some(true);
        self.pass_counts = Some(true);
        self.is_reading = true;
        self.last_step_at = now;
        Some(Chore::Scrub { begins_pass })
    }

    /// `scrubbed` is `None` if the store has failed.
    pub fn note_step(
        &mut self,
        scrubbed: Option<Scrubbed>,
        standing: Standing,
        now: Micros,
        config: &Config,
    ) {
        self.is_reading = false;
        let Some(Scrubbed { bytes, is_finished }) = scrubbed else {
            self.pass_counts = None;
            self.next_step_at = now + config.replica.election_timeout;
            return;
        };
        self.bytes += bytes;
        // The planner deletes a retired member's volume only after the voters have verified theirs.
        let is_awaited = self.after_damage || (self.after_retirement && standing.is_voter);
        let rate = config.scrub_bytes_per_second * if is_awaited { HURRY_FACTOR } else { 1 };
        self.next_step_at = self.last_step_at + bytes * 1_000_000 / rate;
        if is_finished && self.pass_counts.take() == Some(true) {
            self.passes += 1;
            (self.is_unverified, self.after_retirement, self.after_damage) = (false, false, false);
            self.next_pass_at = now + config.scrub_interval;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Micros = 1_000_000;
    const VOTER: Standing =
        Standing { last_retired: MemberId::NONE, trunk_slot: Slot(5), durable_slot: Slot(5), is_voter: true };

    /// Takes a step that reads a second's worth, if one is due. Returns whether it began a pass.
    fn step(scrubber: &mut Scrubber, standing: Standing, now: Micros, is_finished: bool) -> Option<bool> {
        let Chore::Scrub { begins_pass } = scrubber.next_chore(standing, now)? else { unreachable!() };
        let config = Config::default();
        let scrubbed = Scrubbed { bytes: config.scrub_bytes_per_second, is_finished };
        scrubber.note_step(Some(scrubbed), standing, now, &config);
        Some(begins_pass)
    }

    #[test]
    fn a_pass_is_paced_and_the_next_one_waits_for_the_interval() {
        let scrubber = &mut Scrubber::new(MemberId::NONE);
        assert_eq!(step(scrubber, VOTER, 0, false), Some(true));
        assert_eq!(step(scrubber, VOTER, SECOND - 1, false), None);
        assert!(!scrubber.has_verified_since(MemberId::NONE));
        assert_eq!(step(scrubber, VOTER, SECOND, true), Some(false));
        assert!(scrubber.has_verified_since(MemberId::NONE));
        let next = SECOND + Config::default().scrub_interval;
        assert_eq!([next - 1, next].map(|now| step(scrubber, VOTER, now, true)), [None, Some(true)]);
    }

    #[test]
    fn a_retirement_needs_a_new_and_faster_pass_that_begins_once_it_is_synced() {
        let scrubber = &mut Scrubber::new(MemberId::NONE);
        step(scrubber, VOTER, 0, false);
        let unsynced = Standing { last_retired: MemberId(9), trunk_slot: Slot(6), ..VOTER };
        assert_eq!(step(scrubber, unsynced, 1, true), None);
        let synced = Standing { durable_slot: Slot(6), ..unsynced };
        assert_eq!(step(scrubber, synced, 2, false), Some(true));
        assert!(!scrubber.has_verified_since(MemberId(9)));
        assert_eq!(step(scrubber, synced, 2 + SECOND / HURRY_FACTOR, true), Some(false));
        assert!(scrubber.has_verified_since(MemberId(9)) && !scrubber.has_verified_since(MemberId(10)));
    }
}
