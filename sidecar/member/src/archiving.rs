//! Which member writes the archive, and how much log each keeps for it.
//!
//! Every member decides for itself, from what the others gossip. Nothing is harmed if two upload for a while,
//! because they upload the same committed commands. So this needs no consensus, only to settle on one member that
//! still has the log which the archive lacks.
//!
//! This file owns what a member knows of the archive's end, and whether it is the uploader.

use frappe_core::{ArchiveEnd, ArchiveHealth, MemberId, Micros, Position};

/// How long a member whose uploads have failed leaves the work to others.
const REST_AFTER_FAILING: Micros = 60_000_000;
/// How long a gap is put off for a silent member that may have the missing log. It may only be restarting.
const WAIT_FOR_SILENT: Micros = 60_000_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ArchiveTerms {
    /// Identifies the folder.
    pub destination: u64,
    /// The most log that is kept for the archive, beyond what the member keeps anyway.
    pub max_log_bytes: u64,
}

/// A member that could upload.
#[derive(Clone, Copy)]
pub(crate) struct Candidate {
    pub id: MemberId,
    pub committed: Position,
    pub leads: bool,
    pub health: ArchiveHealth,
}

pub struct Archiving {
    terms: ArchiveTerms,
    since: Micros,
    uploaded: Option<ArchiveEnd>,
    restorable: Option<ArchiveEnd>,
    is_uploader: bool,
    failed_at: Option<Micros>,
    /// Since when this member is fit, and hears no member that has the log which the archive lacks.
    log_lost_since: Option<Micros>,
    /// When the archive last had all that this member had committed, or when it began to archive.
    caught_up_at: Micros,
    has_caught_up: bool,
}

impl Archiving {
    pub(crate) fn new(terms: ArchiveTerms, now: Micros) -> Self {
        Self {
            terms,
            since: now,
            uploaded: None,
            restorable: None,
            is_uploader: false,
            failed_at: None,
            log_lost_since: None,
            caught_up_at: now,
            has_caught_up: false,
        }
    }

    pub fn terms(&self) -> ArchiveTerms {
        self.terms
    }

    pub(crate) fn age(&self, now: Micros) -> Micros {
        now - self.since
    }

    pub(crate) fn set_max_log_bytes(&mut self, bytes: u64) {
        self.terms.max_log_bytes = bytes;
    }

    /// Where the next upload of the log goes on from.
    pub fn uploaded(&self) -> Option<ArchiveEnd> {
        self.uploaded
    }

    pub fn restorable(&self) -> Option<ArchiveEnd> {
        self.restorable
    }

    pub fn is_uploader(&self) -> bool {
        self.is_uploader
    }

    pub fn note_uploaded(&mut self, end: ArchiveEnd) {
        self.uploaded = self.uploaded.into_iter().chain([end]).max_by_key(ArchiveEnd::extent);
    }

    /// It may go back, if objects have vanished from the bucket.
    pub fn note_restorable(&mut self, end: Option<ArchiveEnd>) {
        self.restorable = end;
    }

    pub fn note_failing(&mut self, is_failing: bool, now: Micros) {
        self.failed_at = is_failing.then_some(now);
    }

    pub(crate) fn health(&self, log_after: Position, is_fit: bool, now: Micros) -> ArchiveHealth {
        ArchiveHealth {
            destination: self.terms.destination,
            uploaded: self.uploaded,
            restorable: self.restorable,
            log_after,
            is_fit,
            is_failing: self.failed_at.is_some_and(|at| now - at < REST_AFTER_FAILING),
            is_uploader: self.is_uploader,
        }
    }

    /// Learns from the peers that are heard, and decides whether this member uploads.
    pub(crate) fn decide(&mut self, own: Candidate, mut peers: Vec<Candidate>, now: Micros) {
        peers.retain(|peer| peer.health.destination == self.terms.destination);
        peers.iter().filter_map(|peer| peer.health.uploaded).for_each(|end| self.note_uploaded(end));
        let told = peers.iter().filter(|peer| peer.health.is_uploader).map(|peer| peer.health.restorable);
        if let Some(told) = told.max_by_key(|end| end.map(|end| end.extent())).filter(|_| !self.is_uploader) {
            self.restorable = told;
        }
        if self.restorable.is_some_and(|end| end.cursor.position >= own.committed) {
            (self.caught_up_at, self.has_caught_up) = (now, true);
        }

        let all = || peers.iter().chain([&own]);
        self.is_uploader =
            all().min_by_key(|candidate| self.rank(candidate)).is_some_and(|best| best.id == own.id);
        let is_lost = own.health.is_fit && !all().any(|candidate| self.can_go_on(candidate));
        self.log_lost_since = is_lost.then(|| self.log_lost_since.unwrap_or(now));
    }

    /// Whether a member has the commands that come next, or will get them.
    fn can_go_on(&self, candidate: &Candidate) -> bool {
        self.uploaded.is_none_or(|ArchiveEnd { cursor, .. }| {
            let has_more = candidate.committed > cursor.position || candidate.health.is_fit;
            candidate.health.log_after <= cursor.position && has_more
        })
    }

    /// The lowest rank uploads. The present uploader goes on if it can, and the leader is spared.
    fn rank(&self, candidate: &Candidate) -> impl Ord + use<> {
        let ArchiveHealth { is_fit, is_failing, is_uploader, .. } = candidate.health;
        (!self.can_go_on(candidate), !is_fit, is_failing, !is_uploader, candidate.leads, candidate.id)
    }

    /// Whether the log that the archive lacks has been on no member for so long that it must be given up. `silent`
    /// is what the members that are not heard last said, if anything.
    pub(crate) fn has_lost_log_for(
        &self,
        patience: Micros,
        silent: &[Option<ArchiveHealth>],
        now: Micros,
    ) -> bool {
        let may_have_it = |health: &Option<ArchiveHealth>| {
            health.zip(self.uploaded).is_none_or(|(health, end)| health.log_after <= end.cursor.position)
        };
        let patience = if silent.iter().any(may_have_it) { patience.max(WAIT_FOR_SILENT) } else { patience };
        self.log_lost_since.is_some_and(|since| now - since >= patience)
    }

    /// The position after which the log is kept, and the most that this may cost. Until the archive's end is
    /// known, and until it has a snapshot, all of the log may be needed.
    pub(crate) fn log_to_keep(&self, room_bytes: u64) -> (Position, u64) {
        let position = self.restorable.and(self.uploaded).map_or(Position::ZERO, |end| end.cursor.position);
        (position, room_bytes.min(self.terms.max_log_bytes))
    }

    /// For how long the oldest command that no restore would reach has been committed, at the most.
    pub(crate) fn lag(&self, committed: Position, now: Micros, group_time: u64) -> Micros {
        let watched = now - self.caught_up_at;
        match self.restorable {
            Some(end) if end.cursor.position >= committed => 0,
            Some(end) if self.has_caught_up => watched.min(group_time.saturating_sub(end.until)),
            Some(end) => group_time.saturating_sub(end.until),
            None => watched,
        }
    }
}

#[cfg(test)]
mod tests {
    use frappe_core::Cursor;

    use super::*;

    const TERMS: ArchiveTerms = ArchiveTerms { destination: 1, max_log_bytes: 100 };

    fn end(position: u64, until: u64) -> ArchiveEnd {
        ArchiveEnd { cursor: Cursor { position: Position(position), line: 1 }, until }
    }

    /// A member that has committed 50 commands and has them all, while the archive has 20.
    fn member(id: u64, change: impl FnOnce(&mut Candidate)) -> Candidate {
        let (uploaded, restorable) = (Some(end(20, 0)), Some(end(20, 0)));
        let health =
            ArchiveHealth { destination: 1, uploaded, restorable, is_fit: true, ..Default::default() };
        let mut candidate = Candidate { id: MemberId(id), committed: Position(50), leads: false, health };
        change(&mut candidate);
        candidate
    }

    fn view_of(own: Candidate, all: &[Candidate]) -> Archiving {
        let mut archiving = Archiving::new(TERMS, 0);
        archiving.decide(own, all.iter().copied().filter(|peer| peer.id != own.id).collect(), 0);
        archiving
    }

    fn uploaders(all: &[Candidate]) -> Vec<u64> {
        all.iter().filter(|&&own| view_of(own, all).is_uploader()).map(|own| own.id.0).collect()
    }

    #[test]
    fn one_follower_uploads_and_goes_on_until_it_is_unfit_or_fails() {
        let others = [member(1, |one| one.leads = true), member(2, |_| {})];
        let beside = |third: Candidate| uploaders(&[others[0], others[1], third]);
        let uploader = member(3, |three| three.health.is_uploader = true);
        let with = |health| Candidate { health, ..uploader };
        assert_eq!([beside(member(3, |_| {})), beside(uploader)], [[2], [3]]);
        assert_eq!(beside(with(ArchiveHealth { is_fit: false, ..uploader.health })), [2]);
        assert_eq!(beside(with(ArchiveHealth { is_failing: true, ..uploader.health })), [2]);
    }

    #[test]
    fn an_old_member_uploads_what_the_new_ones_never_had() {
        let new = member(1, |new| new.health.log_after = Position(30));
        let old = member(2, |old| (old.health.is_fit, old.health.is_failing) = (false, true));
        assert_eq!(uploaders(&[new, old]), [2]);
        assert!(!view_of(new, &[old]).has_lost_log_for(0, &[], 0));

        // Once it has nothing more to give, the rest is lost.
        let drained = Candidate { committed: Position(20), ..old };
        assert_eq!(uploaders(&[new, drained]), [1]);
        let lost = view_of(new, &[drained]);
        assert!(!lost.has_lost_log_for(5, &[], 4) && lost.has_lost_log_for(5, &[Some(new.health)], 5));

        // A member that had it, or that was never heard, gets time to come back.
        for silent in [[Some(old.health)], [None]] {
            assert!(
                !lost.has_lost_log_for(5, &silent, 5) && lost.has_lost_log_for(5, &silent, WAIT_FOR_SILENT)
            );
        }
    }

    #[test]
    fn the_log_is_kept_from_the_end_of_this_archive_and_no_other() {
        let own = member(1, |_| {});
        let uploader = member(2, |two| two.health.is_uploader = true);
        assert_eq!(view_of(own, &[uploader]).log_to_keep(1000), (Position(20), 100));
        let elsewhere = member(2, |two| (two.health.is_uploader, two.health.destination) = (true, 9));
        assert_eq!(view_of(own, &[elsewhere]).log_to_keep(30), (Position::ZERO, 30));
    }

    #[test]
    fn time_in_which_the_group_was_idle_is_no_lag() {
        let mut archiving = Archiving::new(TERMS, 0);
        archiving.note_restorable(Some(end(50, 1000)));
        assert_eq!(archiving.lag(Position(51), 0, 1500), 500);
        archiving.decide(member(1, |_| {}), Vec::new(), 400);
        assert_eq!([50, 51].map(|committed| archiving.lag(Position(committed), 403, 1903)), [0, 3]);
    }
}
