//! An active member. It owns the replica and the parts beside it, and only this folder changes them. The
//! driver owns the lifecycle and the subscribers.
//!
//! This file holds its state and routes each input to its part. `turn.rs` acts on the inputs, `view.rs`
//! answers questions, `upkeep.rs` does all three for scrubbing and repair, `own_proposals.rs` for what the
//! member proposes on behalf of attached apps, `versions.rs` for app versions, `amendments.rs` for skips and
//! repairs of the app's state, and `archive.rs` for its part in the archive.

mod amendments;
mod archive;
mod own_proposals;
mod turn;
mod upkeep;
mod versions;
mod view;

use std::sync::Arc;

use frappe_core::{
    Boot, BranchId, Command, Contact, Cursor, Envelope, Malformed, MemberId, Micros, Piece, Received, Recon,
    ReconError, Replica, Slot, Ticket,
    mutants::{Mutant, broken},
};
use frappe_store::{Halt, Usage};

pub use self::{amendments::AmendError, upkeep::UpkeepCounts};
use self::{amendments::Amendments, upkeep::Upkeep, versions::Versions};
use crate::{
    app::{App, AppReport},
    app_watch::AppWatch,
    archiving::Archiving,
    attached::{Asker, AttachedApps},
    config::Config,
    disk_speed::DiskSpeed,
    epoch_check::{CheckId, EpochCheck},
    hello::{Hello, Identity, Refusal},
    newcomers::{Newcomers, Serve},
    proposals::{EarlyAnswers, Proposals, Unwritable, Waiting},
    refusals::Refusals,
    roles::Role,
    room::{Room, Stored},
    snapshot_wish::SnapshotWish,
    snapshots::SnapshotRequests,
    speculation::OrderingBranch,
    state_hashes::StateHashes,
    store_index::StoreIndex,
    tail_cache::TailCache,
    timers::{OldApps, Timers},
};

/// What a member starts from.
pub struct Start {
    pub identity: Identity,
    pub boot: Boot,
    pub store: Arc<dyn StoreIndex>,
    /// The operator has introduced the member just now, so its epoch is known to be the latest.
    pub introduced: bool,
}

/// `C` is the driver's record of a caller who waits for answers to proposals.
pub struct Member<C> {
    identity: Identity,
    config: Config,
    now: Micros,
    started_at: Micros,
    replica: Replica,
    store: Arc<dyn StoreIndex>,

    epoch_check: EpochCheck,
    halt: Option<Halt>,
    stopping: bool,

    proposals: Proposals<C>,
    own_proposals: Proposals<Asker>,
    has_own_proposals_to_send: bool,
    refusals: Refusals,
    published: Published,
    /// How many callers want the speculative view.
    speculators: usize,
    /// The last read that a subscriber has asked for, until it is ready.
    subscribers_read: Option<Ticket>,
    subscribers_have_news: bool,

    app: App,
    attached: AttachedApps,
    timers: Timers,
    old_apps: OldApps,
    versions: Versions,
    amendments: Amendments,
    /// How many changes the trunk's leases had had at the last turn.
    lease_changes: u64,
    app_watch: AppWatch,
    state_hashes: StateHashes,
    snapshot_requests: SnapshotRequests,
    snapshot_wish: Option<SnapshotWish>,
    newcomers: Newcomers,
    archiving: Option<Archiving>,

    disk: DiskState,
    upkeep: Upkeep,
    room: Room,
    maintenance_at: Micros,
    /// The roles as the last maintenance found them, so that it can tell a change.
    roles: Vec<(MemberId, Role)>,
}

/// What subscribers may read. Only a turn fills it, so its parts always agree with each other.
pub(crate) struct Published {
    pub tail: TailCache,
    /// The reads with tickets below `reads_before` may be served at `read_cursor`.
    pub reads_before: Ticket,
    pub read_cursor: Cursor,
    /// Somebody wants the speculative view, and a turn has put it into `tail`.
    pub has_speculative_view: bool,
    pub ordering_branch: Option<OrderingBranch>,
    /// Grows whenever the members or their roles change.
    pub roles_version: u64,
}

#[derive(Default)]
struct DiskState {
    /// A write has failed for lack of space, and the driver is trying it again.
    write_refused: bool,
    /// The driver has not finished the last [`crate::Effect::Clip`].
    clipping: bool,
    speed: DiskSpeed,
}

impl<C> Member<C> {
    pub fn new(start: Start, config: Config, now: Micros) -> Self {
        let committed = start.boot.state.trunk_state.cursor;
        let knows_its_epoch = start.introduced || broken(Mutant::NoEpochCheckAtStart);
        let replica = Replica::new(start.boot, config.replica.clone(), now);
        Self {
            identity: start.identity,
            now,
            started_at: now,
            upkeep: Upkeep::new(&replica),
            replica,
            store: start.store,
            epoch_check: if knows_its_epoch { EpochCheck::passed(now) } else { EpochCheck::due(now) },
            halt: None,
            stopping: false,
            proposals: Proposals::new(),
            own_proposals: Proposals::new(),
            has_own_proposals_to_send: false,
            refusals: Refusals::default(),
            published: Published {
                tail: TailCache::new(committed, config.replica.recent_bytes),
                reads_before: 0,
                read_cursor: committed,
                has_speculative_view: false,
                ordering_branch: None,
                roles_version: 0,
            },
            speculators: 0,
            subscribers_read: None,
            subscribers_have_news: false,
            app: App::default(),
            attached: AttachedApps::default(),
            timers: Timers::default(),
            old_apps: OldApps::default(),
            versions: Versions::default(),
            amendments: Amendments::default(),
            lease_changes: 0,
            state_hashes: StateHashes::new(now),
            app_watch: AppWatch::new(config.app_timeout, now),
            snapshot_requests: SnapshotRequests::default(),
            snapshot_wish: None,
            newcomers: Newcomers::default(),
            archiving: None,
            disk: DiskState::default(),
            room: Room::new(config.replica.segment_bytes as u64),
            maintenance_at: now,
            roles: Vec::new(),
            config,
        }
    }

    /// `now` is monotonic. `wall_clock`, in microseconds since 1970, only starts and steers the group clock.
    pub fn set_time(&mut self, now: Micros, wall_clock: u64) {
        self.disk.speed.note_time_passed(now.saturating_sub(self.now));
        self.now = self.now.max(now);
        self.epoch_check.set_time(now, &self.config);
        self.replica.set_time(now, wall_clock);
    }

    /// Decides whether to link with the sender. A hello from a later epoch halts this member.
    pub fn hear_hello(&mut self, theirs: &Hello) -> Result<(), Refusal> {
        self.hello().accepts(theirs).inspect_err(|refusal| {
            if let Some(by_epoch) = refusal.fenced_by {
                self.halt.get_or_insert(Halt::Fenced { by_epoch });
            }
        })
    }

    /// Takes a hello that answers an [`crate::Effect::CheckEpoch`]. True if the check needs more answers.
    pub fn answered_epoch_check(&mut self, check: CheckId, theirs: &Hello) -> bool {
        let confirms = theirs.confirms_epoch || broken(Mutant::AnyAnswerConfirmsEpoch);
        if self.hear_hello(theirs).is_ok() && confirms {
            self.epoch_check.pass(check);
        }
        self.epoch_check.is_under_way(check)
    }

    /// Every address of an [`crate::Effect::CheckEpoch`] has answered, or has refused the connection.
    pub fn asked_everyone(&mut self, check: CheckId) {
        self.epoch_check.pass(check);
    }

    /// After an error the driver must close the link that the envelope came by.
    pub fn receive(&mut self, from: MemberId, envelope: Envelope) -> Result<(), Malformed> {
        self.replica.receive(from, envelope)
    }

    /// `first_hand` says that the contact comes from that member's own hello.
    pub fn learn_contact(&mut self, contact: Contact, first_hand: bool) {
        self.replica.learn_contact(contact, first_hand);
    }

    /// Takes the operator's list of all members, and forgets the peers that it leaves out.
    pub fn set_contacts(&mut self, contacts: Vec<Contact>) {
        self.replica.forget(|id| contacts.iter().all(|contact| contact.id != id));
        contacts.into_iter().for_each(|contact| self.replica.learn_contact(contact, false));
    }

    /// This member's link to the peer has come up.
    pub fn connected(&mut self, peer: MemberId) {
        self.replica.connected(peer);
    }

    /// The peer's link to this member has closed.
    pub fn disconnected(&mut self, peer: MemberId) {
        self.replica.disconnected(peer);
    }

    /// Proposes a change of members. `contacts` says where the new ones are.
    pub fn reconfigure(&mut self, recon: Recon, contacts: Vec<Contact>) -> Result<BranchId, ReconError> {
        contacts.into_iter().for_each(|contact| self.replica.learn_contact(contact, false));
        self.replica.reconfigure(recon)
    }

    /// A member that is stopping gives the lead away, and is not ready.
    pub fn set_stopping(&mut self, stopping: bool) {
        self.stopping = stopping;
        self.publish_health();
    }

    /// Proposes the commands in order. Their answers come as effects that name the caller.
    pub fn propose(
        &mut self,
        commands: impl IntoIterator<Item = Command>,
        early: EarlyAnswers,
        caller: C,
    ) -> Result<(), Unwritable> {
        self.check_writable()?;
        self.enqueue(commands, early, caller);
        Ok(())
    }

    /// Returns the first command's ticket.
    fn enqueue(
        &mut self,
        commands: impl IntoIterator<Item = Command>,
        early: EarlyAnswers,
        caller: C,
    ) -> Option<Ticket> {
        let mut tickets = commands.into_iter().map(|command| self.replica.propose(command));
        let first = tickets.next()?;
        let tickets = first..first + 1 + tickets.count() as u64;
        self.proposals.push(Waiting { tickets, early, since: self.now, caller });
        Some(first)
    }

    /// A caller was told that its write is refused, through no fault of its own. `why` must not vary from
    /// one such call to the next.
    pub fn write_was_turned_away(&mut self, why: &str) {
        self.refusals.note_refusal(why, self.now);
    }

    /// Begins a linearizable read, which an [`crate::Effect::ReadsReady`] ends.
    pub fn read(&mut self) -> Ticket {
        self.replica.read()
    }

    /// The member keeps the speculative view until each such call is matched by [`Self::remove_speculator`].
    pub fn add_speculator(&mut self) {
        self.speculators += 1;
        self.replica.want_speculation(true);
    }

    pub fn remove_speculator(&mut self) {
        self.speculators -= 1;
        if self.speculators == 0 {
            self.replica.want_speculation(false);
            self.published.has_speculative_view = false;
            self.published.ordering_branch = None;
        }
    }

    /// Each such call is matched by [`Self::app_unsubscribed`] when that subscription ends.
    pub fn app_subscribed(&mut self) {
        self.app_watch.subscribed();
    }

    pub fn app_unsubscribed(&mut self) {
        self.app_watch.unsubscribed();
    }

    pub fn app_saved_piece(&mut self) {
        self.app_watch.saved_piece();
    }

    pub fn app_loaded_piece(&mut self) {
        self.app_watch.loaded_piece();
    }

    /// Takes a report from an app that is not attached, unless that app is older than the group.
    pub fn app_reported(&mut self, report: AppReport) -> Result<(), String> {
        self.check_reported_version(report.version)?;
        self.app.reports_by_call = report.applied.is_some();
        self.note_report(report);
        Ok(())
    }

    pub(crate) fn attached_app_reported(&mut self, report: AppReport) {
        self.app.reports_by_call = false;
        self.note_report(report);
    }

    fn note_report(&mut self, report: AppReport) {
        self.app.note_report(&report, self.epoch());
        self.app_watch.reported(self.app.has_reported.then_some(self.app.applied), report.periodic);
        self.state_hashes.record(self.app.applied, report.state_hash);
        self.forget_crash_through(self.app.applied);
    }

    /// Has the app save a snapshot of all that the trunk holds now, and clips the log before it.
    pub fn wish_for_snapshot(&mut self) -> SnapshotWish {
        *self.snapshot_wish.insert(SnapshotWish(self.replica.state().trunk_state.slot))
    }

    pub fn snapshot_upload_began(&mut self) {
        self.snapshot_requests.upload_began();
    }

    /// Has the trunk synced as it is now, even if writes are paused for lack of room, since only a snapshot can
    /// end that pause. Returns the slot that the upload must wait for.
    pub fn sync_for_snapshot(&mut self) -> Slot {
        let slot = self.replica.state().trunk_state.slot;
        self.room.let_upload_await(slot);
        slot
    }

    pub fn snapshot_upload_ended(&mut self, saved: bool) {
        self.snapshot_requests.upload_ended(saved);
        if saved {
            self.app.note_snapshot();
            self.app_watch.saved_piece();
            self.upkeep.note_snapshot();
        }
    }

    /// The batch of the last [`crate::Effect::Write`] is durable.
    pub fn synced(&mut self) {
        self.disk.write_refused = false;
        self.disk.speed.write_ended(self.now);
        self.replica.synced();
    }

    /// The disk has no room for the batch of the last [`crate::Effect::Write`], which the driver tries again.
    pub fn write_refused(&mut self) {
        self.disk.write_refused = true;
        self.disk.speed.write_refused();
    }

    /// Ends an [`crate::Effect::ProbeDisk`]. `has_synced` is false if the store failed.
    pub fn probed_disk(&mut self, has_synced: bool) {
        self.disk.speed.probe_ended(has_synced, self.now);
    }

    pub fn served(&mut self, serve: Serve, piece: Piece) {
        self.replica.served(serve.asked, piece);
    }

    pub fn received(&mut self, received: Received) {
        self.replica.received(received);
    }

    /// Ends an [`crate::Effect::Clip`]. `usage` is `None` if the store failed.
    pub fn clipped(&mut self, usage: Option<Usage>) {
        self.disk.clipping = false;
        if let Some(usage) = usage {
            self.room.measured(usage, Stored::of(&*self.store, &self.replica), self.now);
        }
    }

    /// The volume may have forgotten a promise or a vote, so the member must never vote again.
    pub fn found_damage(&mut self, why: String) {
        self.halt.get_or_insert(Halt::Damaged { why });
    }

    pub(crate) fn read_for_subscriber(&mut self) -> Ticket {
        *self.subscribers_read.insert(self.replica.read())
    }
}
