//! What a member tells about itself, as of its last [`Member::set_time`]. Nothing here changes it.

use frappe_core::{
    Cursor, MemberId, Micros, Replica, SnapshotInfo,
    mutants::{Mutant, broken},
};
use frappe_store::{Clip, Halt, Keep};

use super::{Member, Published};
use crate::{
    app_watch::AppState,
    config::Config,
    hello::Hello,
    proposals::{self, Unwritable},
    roles::{self, MemberView},
    room::Stored,
    snapshot_wish::{SnapshotWish, WishProgress},
    snapshots::{self, SnapshotRequests},
    state_hashes::StateHashes,
};

impl<C> Member<C> {
    pub fn replica(&self) -> &Replica {
        &self.replica
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    pub(crate) fn now(&self) -> Micros {
        self.now
    }

    /// For how long it has run in this epoch, since its last start.
    pub(crate) fn uptime(&self) -> Micros {
        self.now - self.started_at
    }

    pub fn epoch(&self) -> u64 {
        self.replica.state().bootstrap.epoch
    }

    /// The end of the trunk as subscribers can see it.
    pub fn committed(&self) -> Cursor {
        self.published.tail.committed()
    }

    pub fn newest_snapshot(&self) -> Option<SnapshotInfo> {
        self.store.newest_snapshot()
    }

    /// The time must be set first, or a member that has just thawed would confirm its epoch.
    pub fn hello(&self) -> Hello {
        let has_checked = self.epoch_check.has_passed() || broken(Mutant::UncheckedMemberConfirmsEpoch);
        Hello {
            identity: self.identity.clone(),
            id: self.replica.member(),
            epoch: self.epoch(),
            first_epoch: self.replica.state().bootstrap.first_epoch(),
            level: self.replica.level(),
            supported_level: self.config.replica.supported_level,
            confirms_epoch: has_checked && self.halt.is_none() && self.replica.has_quorum(),
        }
    }

    pub fn is_ready(&self) -> bool {
        self.replica.is_ready() && !self.stopping
    }

    pub fn app_state(&self) -> AppState {
        self.app_watch.state()
    }

    /// Whether the app has said how far it is. If not, its lag is unknown.
    pub fn app_has_reported(&self) -> bool {
        self.app.has_reported
    }

    /// Why clients should go to other members, as far as the app is concerned. They are sent away only while
    /// another member's app is known to be well. So a mistake about every app at once causes no outage.
    pub fn why_app_makes_way(&self) -> Option<&'static str> {
        let another_is_well = || self.replica.peers().any(|peer| peer.alive && peer.health.app_is_steady);
        self.app_state().trouble().filter(|_| another_is_well())
    }

    /// Why the member has halted, if it has.
    pub fn halt(&self) -> Option<&Halt> {
        self.halt.as_ref()
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping
    }

    /// Whether a stopping member has given the lead away, and has no proposal that could still commit.
    pub fn has_handed_over(&self) -> bool {
        let proposals_may_commit = || self.replica.waiting_bytes() > 0 && self.replica.leader().is_some();
        self.stopping && !self.replica.is_handing_over() && !proposals_may_commit()
    }

    pub fn has_speculators(&self) -> bool {
        self.speculators > 0
    }

    pub fn is_disk_low(&self) -> bool {
        self.room.is_low(self.now)
    }

    /// Whether the disk's syncs have been late for a while. The member still takes writes.
    pub fn is_disk_slow(&self) -> bool {
        self.disk.speed.is_slow()
    }

    pub(super) fn is_disk_full(&self) -> bool {
        self.is_disk_low() || self.disk.write_refused
    }

    pub fn check_writable(&self) -> Result<(), Unwritable> {
        proposals::check_disks(&self.replica, self.is_disk_full())
    }

    /// Says how the member is failing its writers, if it is.
    pub(crate) fn refusal_of_writes(&self) -> Option<String> {
        let waiting_since = [self.proposals.waiting_since(), self.own_proposals.waiting_since()];
        self.refusals.describe(waiting_since.into_iter().flatten().min(), self.now)
    }

    /// Whether the app has had time to report a hash of its state, and has not.
    pub fn is_without_hashes(&self) -> bool {
        self.state_hashes.are_missing(self.now)
    }

    pub fn progress_of(&self, wish: SnapshotWish) -> WishProgress {
        wish.progress(&*self.store)
    }

    /// The peers whose state was last found to be the same as this member's, or to differ from it.
    pub fn peers_whose_state(&self, is_the_same: bool) -> impl Iterator<Item = MemberId> {
        self.state_hashes.verdicts().filter(move |(_, agrees)| *agrees == is_the_same).map(|(peer, _)| peer)
    }

    /// How the log may be clipped now.
    pub fn clip(&self) -> Clip {
        let durable_slot = self.replica.durable_slot();
        if self.room.must_clip_all(self.now) {
            return Clip { keep: Keep::Nothing, for_archive: None, durable_slot };
        }
        let room_bytes = self.room.bytes_for_old_log(Stored::of(&*self.store, &self.replica));
        Clip {
            keep: snapshots::log_to_keep(self.app.resumes_after(), room_bytes, &self.config),
            for_archive: self.archiving.as_ref().map(|archiving| archiving.log_to_keep(room_bytes)),
            durable_slot,
        }
    }

    /// A member's name, or its id while the name is unknown.
    pub fn name_of(&self, id: MemberId) -> String {
        if id == self.replica.member() { self.identity.name.clone() } else { self.replica.name_of(id) }
    }

    /// The voters of the newest branch and whoever else is heard, sorted by name.
    pub fn members(&self) -> Vec<MemberView> {
        let own = MemberView {
            id: self.replica.member(),
            name: self.identity.name.clone(),
            reachable: true,
            committed: self.committed().position,
            applied: self.app.applied,
            app_version: self.app.version,
            ..MemberView::default()
        };
        roles::list_members(&self.replica, own)
    }

    pub(crate) fn published(&self) -> &Published {
        &self.published
    }

    pub(crate) fn snapshot_requests(&self) -> &SnapshotRequests {
        &self.snapshot_requests
    }

    pub(crate) fn state_hashes(&self) -> &StateHashes {
        &self.state_hashes
    }

    pub(crate) fn log_fullness(&self) -> f64 {
        snapshots::log_fullness(&*self.store, &self.config)
    }
}
