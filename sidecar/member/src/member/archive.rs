//! The member's part in the archive. This file gives `archiving.rs` what the replica knows, and the driver its
//! decisions. The driver does the uploading.

use frappe_core::{ArchiveHealth, Micros, Position, Slot};

use super::Member;
use crate::archiving::{ArchiveTerms, Archiving, Candidate};

/// For so many election timeouts a member that has the missing log may still turn up.
const TIMEOUTS_BEFORE_A_GAP: u64 = 4;
const LONGEST_SETTLING: Micros = 3_000_000;

impl<C> Member<C> {
    /// Call it before the first turn, or that turn may clip what the archive lacks.
    pub fn set_archive(&mut self, terms: Option<ArchiveTerms>) {
        match (&mut self.archiving, terms) {
            (Some(archiving), Some(terms)) if archiving.terms().destination == terms.destination => {
                archiving.set_max_log_bytes(terms.max_log_bytes);
            }
            _ => self.archiving = terms.map(|terms| Archiving::new(terms, self.now)),
        }
    }

    pub fn archiving(&self) -> Option<&Archiving> {
        self.archiving.as_ref()
    }

    /// For reports from whoever uploads to this destination. It is `None` once the member has another.
    pub fn archiving_to(&mut self, destination: u64) -> Option<&mut Archiving> {
        self.archiving.as_mut().filter(|archiving| archiving.terms().destination == destination)
    }

    /// Whether no member has the log that the archive lacks, so that the archive must go on after a gap.
    pub fn may_leave_gap_in_archive(&self) -> bool {
        let patience = TIMEOUTS_BEFORE_A_GAP * self.config.replica.election_timeout;
        let silent = self.replica.peers().filter(|peer| !peer.alive);
        let silent: Vec<_> = silent.map(|peer| peer.health.archive).collect();
        self.archiving
            .as_ref()
            .is_some_and(|archiving| archiving.has_lost_log_for(patience, &silent, self.now))
    }

    /// Whether this member has all the log that the archive may lack.
    pub fn has_log_for_archive(&self) -> bool {
        let uploaded = self.archiving.as_ref().and_then(Archiving::uploaded);
        self.replica.holds_state() && uploaded.is_some_and(|end| self.log_after() <= end.cursor.position)
    }

    /// Whether a peer writes the archive, and is not about to stop.
    pub fn hears_another_uploader(&self) -> bool {
        let mut heard = self.replica.peers().filter(|peer| peer.alive);
        heard.any(|peer| peer.health.archive.is_some_and(|archive| archive.is_uploader && archive.is_fit))
    }

    /// For how long a command has been committed that a restore from the archive would not reach.
    pub fn archive_lag(&self) -> Option<Micros> {
        let group_time = self.replica.clock().map_or(0, |clock| clock.time);
        Some(self.archiving.as_ref()?.lag(self.committed().position, self.now, group_time))
    }

    fn log_after(&self) -> Position {
        self.store.first_segment_from(Slot::ZERO).map_or(Position::MAX, |(position, _)| position)
    }

    pub(super) fn archive_health(&self) -> Option<ArchiveHealth> {
        let archiving = self.archiving.as_ref()?;
        let is_fit = self.is_ready() && self.awaited_state().is_none() && self.store.damage().is_none();
        Some(archiving.health(self.log_after(), is_fit, self.now))
    }

    /// A member that has yet to hear the others would take itself for the uploader, so it waits for their gossip.
    pub(super) fn keep_up_archive(&mut self) {
        let Some(health) = self.archive_health() else { return };
        let leader = self.replica.leader();
        let candidate =
            |id, committed, health| Candidate { id, committed, leads: leader == Some(id), health };
        let own = candidate(self.replica.member(), self.committed().position, health);
        let heard = self.replica.peers().filter(|peer| peer.alive);
        let peers =
            heard.filter_map(|peer| Some(candidate(peer.contact.id, peer.position, peer.health.archive?)));
        let settling_time = self.config.replica.election_timeout.min(LONGEST_SETTLING);
        if let Some(archiving) =
            self.archiving.as_mut().filter(|archiving| archiving.age(self.now) >= settling_time)
        {
            archiving.decide(own, peers.collect(), self.now);
        }
    }
}
