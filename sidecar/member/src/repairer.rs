//! Whom a member asks for what its store lacks, while it repairs damage (rule 18).
//!
//! It goes in rounds. A round asks each peer for each thing that would help, the smallest thing first. After
//! a round in which nobody could help, the apps are asked for a fresh snapshot, and the member rests.
//!
//! This file owns the state of those rounds. It decides from figures that the member passes in.

use frappe_core::{MemberId, Micros, Partial, Patch, PatchRequest, Slot, SnapshotInfo};
use frappe_store::{Lack, Need};

/// The wait for an answer and the rest after a round grow with each failed round, up to this many times.
const LONGEST_WAIT: u64 = 16;
/// After this many rounds a peer that stays silent, as the first release does, counts as unable to help.
const ROUNDS_OF_PATIENCE: u64 = 2;

/// The peers that are heard, each with its newest snapshot.
pub type Helpers = Vec<(MemberId, Option<SnapshotInfo>)>;

#[derive(Debug, PartialEq)]
pub enum Move {
    /// Give the store its next step.
    Step(Option<Patch>),
    Ask(MemberId, PatchRequest),
    BeginSegment,
    AskTheApp,
}

#[derive(Default)]
enum Stage {
    #[default]
    NoDamage,
    StepDue(Option<Patch>),
    Stepping,
    SegmentDue,
    AskDue,
    Asked {
        until: Micros,
    },
    Resting {
        until: Micros,
    },
}

#[derive(Default)]
pub struct Repairer {
    stage: Stage,
    lack: Option<Lack>,
    /// The requests for what the store lacks now. The last one may still be answered.
    asked: Vec<(MemberId, PatchRequest)>,
    /// One of them got no answer in time, so its peer may yet be able to help.
    met_silence: bool,
    /// The snapshots that nobody could complete in this round.
    given_up: Vec<SnapshotInfo>,
    /// The peer that helped last, and is asked first.
    helper: MemberId,
    failed_rounds: u64,
}

impl Repairer {
    pub fn is_at_work(&self) -> bool {
        !matches!(self.stage, Stage::NoDamage)
    }

    /// The slot that a fresh snapshot must reach, once the peers' present files have proved of no use.
    pub fn needs_snapshot_through(&self) -> Option<Slot> {
        self.lack.filter(|_| self.failed_rounds > 0).map(|lack| lack.snapshot_through.max(Slot(1)))
    }

    /// Has the store look at its damage, which is new or may be gone.
    pub fn wake(&mut self) {
        if matches!(self.stage, Stage::NoDamage | Stage::Resting { .. }) {
            self.stage = Stage::StepDue(None);
        }
    }

    /// `need` is `None` if the store has failed.
    pub fn note_step(&mut self, need: Option<Need>) {
        match need {
            Some(Need::Nothing) => *self = Self::default(),
            Some(Need::AnotherStep) => self.stage = Stage::StepDue(None),
            Some(Need::Checkpoint) => self.stage = Stage::SegmentDue,
            Some(Need::Patch(lack)) => {
                if self.lack.replace(lack) != Some(lack) {
                    self.asked.clear();
                    self.met_silence = false;
                }
                self.stage = Stage::AskDue;
            }
            None => (self.lack, self.stage) = (None, Stage::AskDue),
        }
    }

    pub fn note_patch(&mut self, from: MemberId, patch: Patch) {
        let asked = (from, patch.request);
        match self.stage {
            Stage::Asked { .. } if patch.is_empty() && self.asked.last() == Some(&asked) => {
                self.stage = Stage::AskDue;
            }
            // On a slow link the answer may come after the next peer has been asked.
            Stage::AskDue | Stage::Asked { .. } | Stage::Resting { .. }
                if !patch.is_empty() && self.asked.contains(&asked) =>
            {
                let abandoned = self.lack.and_then(|lack| lack.rest_of).map(|rest| rest.info);
                let is_another =
                    |info: &SnapshotInfo| patch.request.partial.is_some_and(|at| at.info != *info);
                self.given_up.extend(abandoned.filter(is_another));
                self.helper = from;
                self.stage = Stage::StepDue(Some(patch));
            }
            _ => {}
        }
    }

    /// `timeout` is the election timeout.
    pub fn next_move(
        &mut self,
        helpers: Helpers,
        durable_slot: Slot,
        now: Micros,
        timeout: Micros,
    ) -> Option<Move> {
        let wait = timeout * (1 + self.failed_rounds).min(LONGEST_WAIT);
        match &mut self.stage {
            Stage::NoDamage | Stage::Stepping => None,
            Stage::Asked { until } | Stage::Resting { until } if now < *until => None,
            Stage::StepDue(patch) => {
                let patch = patch.take();
                self.stage = Stage::Stepping;
                Some(Move::Step(patch))
            }
            Stage::Resting { .. } => {
                self.given_up.clear();
                self.asked.clear();
                self.met_silence = false;
                self.stage = Stage::Stepping;
                Some(Move::Step(None))
            }
            Stage::SegmentDue => {
                self.stage = Stage::Resting { until: now + timeout / 8 };
                Some(Move::BeginSegment)
            }
            Stage::AskDue | Stage::Asked { .. } => {
                self.met_silence |= matches!(self.stage, Stage::Asked { .. });
                if let Some((peer, request)) = self.next_request(helpers, durable_slot) {
                    self.asked.push((peer, request));
                    self.stage = Stage::Asked { until: now + 2 * wait };
                    return Some(Move::Ask(peer, request));
                }
                self.failed_rounds += 1;
                self.stage = Stage::Resting { until: now + wait };
                Some(Move::AskTheApp)
            }
        }
    }

    fn next_request(&self, mut helpers: Helpers, durable_slot: Slot) -> Option<(MemberId, PatchRequest)> {
        let lack = self.lack?;
        helpers.sort_by_key(|(peer, _)| *peer != self.helper);
        let of_snapshot = |at| PatchRequest { after: Slot::ZERO, partial: Some(at) };
        let entries = helpers.iter().filter_map(|&(peer, _)| {
            Some((peer, PatchRequest { after: lack.entries_after?, partial: None }))
        });
        let rest = helpers.iter().filter_map(|&(peer, snapshot)| {
            Some((
                peer,
                of_snapshot(lack.rest_of.filter(|rest| snapshot == Some(rest.info) || peer == self.helper)?),
            ))
        });
        // A whole snapshot may be far larger, and would put an end to the one that is half copied.
        let is_of_use = |info: &SnapshotInfo| {
            (!self.met_silence || self.failed_rounds >= ROUNDS_OF_PATIENCE)
                && (lack.snapshot_through..=durable_slot).contains(&info.slot)
                && lack.rest_of.is_none_or(|rest| rest.info != *info)
                && !self.given_up.contains(info)
        };
        let whole = helpers.iter().filter_map(|&(peer, snapshot)| {
            Some((peer, of_snapshot(Partial { info: snapshot.filter(is_of_use)?, offset: 0 })))
        });
        entries.chain(rest).chain(whole).find(|request| !self.asked.contains(request))
    }
}

#[cfg(test)]
mod tests {
    use frappe_core::Entry;

    use super::*;

    const TIMEOUT: Micros = 100;
    const ENTRIES: PatchRequest = PatchRequest { after: Slot(10), partial: None };

    fn snapshot(slot: u64) -> SnapshotInfo {
        SnapshotInfo { slot: Slot(slot), ..SnapshotInfo::default() }
    }

    /// Its trunk is at slot 50. Of its peers' snapshots, one is too old, one will do, and one is ahead of it.
    fn next(repairer: &mut Repairer, now: Micros) -> Option<Move> {
        let helpers = [(1, 10), (2, 20), (3, 60)].map(|(peer, slot)| (MemberId(peer), Some(snapshot(slot))));
        repairer.next_move(helpers.into(), Slot(50), now, TIMEOUT)
    }

    fn lacking_entries() -> Repairer {
        let mut repairer = Repairer::default();
        let lack = Lack { entries_after: Some(Slot(10)), rest_of: None, snapshot_through: Slot(11) };
        repairer.note_step(Some(Need::Patch(lack)));
        repairer
    }

    #[test]
    fn entries_are_tried_first_then_a_snapshot_that_fits_and_then_the_app() {
        let repairer = &mut lacking_entries();
        let whole =
            PatchRequest { after: Slot::ZERO, partial: Some(Partial { info: snapshot(20), offset: 0 }) };
        for (peer, request) in [(1, ENTRIES), (2, ENTRIES), (3, ENTRIES), (2, whole)] {
            assert_eq!(next(repairer, 0), Some(Move::Ask(MemberId(peer), request)));
            assert_eq!(repairer.needs_snapshot_through(), None);
            repairer.note_patch(MemberId(peer), Patch { request, ..Patch::default() });
        }
        assert_eq!(next(repairer, 0), Some(Move::AskTheApp));
        assert_eq!(repairer.needs_snapshot_through(), Some(Slot(11)));
        assert_eq!([next(repairer, TIMEOUT - 1), next(repairer, TIMEOUT)], [None, Some(Move::Step(None))]);
    }

    #[test]
    fn peers_that_never_answer_only_put_off_the_request_for_a_snapshot() {
        let repairer = &mut lacking_entries();
        let need = repairer.lack.map(Need::Patch);
        let asks_for_a_snapshot = (0..100).any(|tick| match next(repairer, tick * TIMEOUT) {
            Some(Move::Ask(_, request)) => request.partial.is_some(),
            Some(Move::Step(None)) => {
                repairer.note_step(need);
                false
            }
            _ => false,
        });
        assert!(asks_for_a_snapshot && repairer.failed_rounds == ROUNDS_OF_PATIENCE);
    }

    #[test]
    fn a_late_answer_is_taken_but_one_that_was_never_asked_for_is_not() {
        let repairer = &mut lacking_entries();
        next(repairer, 0);
        assert_eq!(next(repairer, 2 * TIMEOUT), Some(Move::Ask(MemberId(2), ENTRIES)));
        let patch = Patch { request: ENTRIES, entries: vec![Entry::default()], ..Patch::default() };
        repairer.note_patch(MemberId(3), patch.clone());
        assert_eq!(next(repairer, 2 * TIMEOUT), None);
        repairer.note_patch(MemberId(1), patch.clone());
        assert_eq!(next(repairer, 2 * TIMEOUT), Some(Move::Step(Some(patch))));
    }
}
