//! The member's part in keeping its history whole, and in helping its peers with theirs (rule 18).
//!
//! This file owns the scrubber and the repairer. It gives them what the replica knows, and turns their
//! decisions into chores for the store, messages to peers and requests to the app. A snapshot that a skip or a
//! repair has made void (rule 23) is replaced in the same way as a damaged one.

use std::collections::BTreeSet;

use frappe_core::{
    MemberId, Patch, PatchRequest, Replica, Slot,
    mutants::{Mutant, broken},
};
use frappe_store::{Chore, ChoreResult, Need};

use super::Member;
use crate::{
    effect::Effect,
    repairer::{Move, Repairer},
    scrubber::{Scrubber, Standing},
};

pub(super) struct Upkeep {
    scrubber: Scrubber,
    repairer: Repairer,
    /// The peers for which the store is reading a patch. Each gets one at a time.
    reading_for: BTreeSet<MemberId>,
    /// The driver has been told of the damage that is being repaired.
    is_announced: bool,
    repairs: u64,
}

/// What the scrubber and the repairer have done in this incarnation.
#[derive(Clone, Copy, Debug, Default)]
pub struct UpkeepCounts {
    pub scrubbed_bytes: u64,
    pub scrub_passes: u64,
    pub repairs: u64,
}

impl Upkeep {
    pub fn new(replica: &Replica) -> Self {
        Self {
            scrubber: Scrubber::new(last_retired(replica)),
            repairer: Repairer::default(),
            reading_for: BTreeSet::new(),
            is_announced: false,
            repairs: 0,
        }
    }

    pub fn repairer(&self) -> &Repairer {
        &self.repairer
    }

    pub fn note_patch(&mut self, from: MemberId, patch: Patch) {
        self.repairer.note_patch(from, patch);
    }

    /// The chore that answers a peer's request, unless its last one is still being answered.
    pub fn answer(&mut self, peer: MemberId, request: PatchRequest) -> Option<Chore> {
        self.reading_for.insert(peer).then_some(Chore::ReadPatch { peer, request })
    }

    /// The new snapshot may have made up for the damage.
    pub fn note_snapshot(&mut self) {
        if self.repairer.is_at_work() {
            self.repairer.wake();
        }
    }
}

fn last_retired(replica: &Replica) -> MemberId {
    replica.state().trunk_state.branch.retired.last().copied().unwrap_or_default()
}

impl<C> Member<C> {
    /// What is wrong with the history on this member's disk, until it is repaired.
    pub fn history_damage(&self) -> Option<String> {
        self.store.damage()
    }

    /// Whether all of the history has been read, and found sound, since the trunk last retired a member.
    pub fn has_verified_history(&self) -> bool {
        self.upkeep.scrubber.has_verified_since(last_retired(&self.replica))
            && !self.upkeep.repairer.is_at_work()
            && self.store.damage().is_none()
            && self.awaited_state().is_none()
            // The scrub does not read a backlog.
            && self.replica.state().backlogs().next().is_none()
    }

    pub fn upkeep_counts(&self) -> UpkeepCounts {
        let Upkeep { scrubber, repairs, .. } = &self.upkeep;
        UpkeepCounts { scrubbed_bytes: scrubber.bytes, scrub_passes: scrubber.passes, repairs: *repairs }
    }

    /// Ends an [`Effect::Chore`].
    pub fn chore_done(&mut self, result: ChoreResult) {
        match result {
            ChoreResult::Scrub(scrubbed) => {
                let standing = self.standing();
                self.upkeep.scrubber.note_step(scrubbed.ok(), standing, self.now, &self.config);
                self.look_for_damage();
            }
            ChoreResult::Repair(need) => {
                if matches!(need, Ok(Need::Nothing)) {
                    self.upkeep.scrubber.note_damage();
                }
                self.upkeep.repairer.note_step(need.ok());
            }
            ChoreResult::ReadPatch { peer, patch } => {
                self.upkeep.reading_for.remove(&peer);
                self.replica.send_patch(peer, patch);
            }
        }
    }

    /// Any reader of the store may have marked a file as damaged.
    pub(super) fn look_for_damage(&mut self) {
        if !self.upkeep.repairer.is_at_work() && self.store.damage().is_some() {
            self.upkeep.repairer.wake();
            self.upkeep.scrubber.note_damage();
        }
        if !self.upkeep.repairer.is_at_work() && self.sound_snapshot_reaches() > Slot::ZERO {
            self.upkeep.repairer.wake();
        }
    }

    /// The slot that a snapshot must reach to replace a void one, or 0 if this member's is not void.
    fn sound_snapshot_reaches(&self) -> Slot {
        let is_void = self.awaited_state().is_some() && !broken(Mutant::VoidSnapshotKept);
        if is_void { self.annotations().amended_in() } else { Slot::ZERO }
    }

    /// Whether a peer waits for a fresh snapshot, and this member's app could save a newer one than it has.
    pub(super) fn is_snapshot_needed_by_a_peer(&self) -> bool {
        let newest = self.newest_snapshot().unwrap_or_default();
        let is_needed = |through| newest.slot < through && through <= self.replica.durable_slot();
        newest.cursor.position < self.committed().position
            && self.replica.peers().any(|peer| peer.alive && is_needed(peer.health.needs_snapshot_through))
    }

    /// Returns whether it has given the replica something to send or to write.
    pub(super) fn keep_up_history(&mut self, effect: &mut impl FnMut(Effect<'_, C>)) -> bool {
        let standing = self.standing();
        if let Some(chore) = self.upkeep.scrubber.next_chore(standing, self.now) {
            effect(Effect::Chore(chore));
        }
        if !self.upkeep.repairer.is_at_work() {
            if std::mem::take(&mut self.upkeep.is_announced) {
                self.upkeep.repairs += 1;
                effect(Effect::Repaired);
            }
            return false;
        }
        if let Some(damage) = self.store.damage().filter(|_| !self.upkeep.is_announced) {
            self.upkeep.is_announced = true;
            effect(Effect::DamageFound(&damage));
        }
        let alive = self.replica.peers().filter(|peer| peer.alive);
        let helpers = alive.map(|peer| (peer.contact.id, peer.health.snapshot)).collect();
        let timeout = self.config.replica.election_timeout;
        let next = self.upkeep.repairer.next_move(helpers, standing.durable_slot, self.now, timeout);
        let moves_the_replica = matches!(next, Some(Move::Ask(..) | Move::BeginSegment));
        match next {
            Some(Move::Step(patch)) => effect(Effect::Chore(Chore::Repair {
                patch,
                snapshot_through: self.sound_snapshot_reaches(),
            })),
            Some(Move::Ask(peer, request)) => self.replica.ask_for_patch(peer, request),
            Some(Move::AskTheApp) => self.ask_for_snapshot(),
            Some(Move::BeginSegment) if self.replica.state().backlogs().next().is_some() => {
                // A checkpoint does not repeat a backlog, so the votes in it may be lost.
                let why = self.store.damage().unwrap_or_default();
                self.found_damage(format!("{why}, and it may hold votes"));
            }
            Some(Move::BeginSegment) => self.replica.begin_segment(),
            None => {}
        }
        moves_the_replica && self.halt.is_none()
    }

    fn standing(&self) -> Standing {
        let trunk = &self.replica.state().trunk_state;
        Standing {
            last_retired: last_retired(&self.replica),
            trunk_slot: trunk.slot,
            durable_slot: self.replica.durable_slot(),
            is_voter: trunk.branch.voters.contains(&self.replica.member()),
        }
    }
}
