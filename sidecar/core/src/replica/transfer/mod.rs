//! The receiving end of state transfer: fetching the trunk that no leader's stream brings (rule 10).
//!
//! The member that lags drives the transfer. It picks a source, opens a [`Download`] from it, and takes
//! every piece that fits, whichever stream it belongs to. So either end may crash, and any member can
//! take over as the source.
//!
//! The files of this folder own [`Transfer`], which also judges whether the member holds the state, as it
//! must to be ready. They read the branches, mark sources to avoid in the peer table, send requests, and hand
//! chunks to the store. They change no log: `trunk.rs` commits what they hand back.

mod pacing;
mod snapshot;
mod sources;

use fastrand::Rng;

pub(super) use self::pacing::Arrival;
use self::{pacing::Pacer, snapshot::IncomingSnapshot};
use super::{
    branches::{Branch, Branches},
    context::Context,
    download::Download,
    logs::Logs,
    peers::Peers,
    throttle::Meter,
};
use crate::{FIRST_LEVEL, Fetch, History, MemberId, Message, Micros, Partial, Slot, output::Outbox};

/// A member still counts as holding the state for this many election timeouts after it last was caught up.
const STATE_HELD_FOR: u64 = 4;

#[derive(Default)]
pub(super) struct Transfer {
    download: Option<Download>,
    /// The source of the present or the last stream, until this member has caught up.
    source: Option<MemberId>,
    snapshot: IncomingSnapshot,
    /// The member that sent the last snapshot, and so keeps the log that follows that snapshot.
    snapshot_source: Option<MemberId>,
    /// When that snapshot began to arrive.
    snapshot_began_at: Micros,
    /// When the snapshot's source was last known to be sending.
    snapshot_fed_at: Micros,
    lag: Option<Lag>,
    /// When this member last had all that it knew others to have, or was being fed the rest.
    caught_up_at: Option<Micros>,
    pacer: Pacer,
    meter: Meter,
    fetched_bytes: u64,
}

/// A peer had this slot at this time. If this member is still short of it later, nobody is feeding it.
#[derive(Clone, Copy)]
struct Lag {
    slot: Slot,
    since: Micros,
}

/// Whether this member leads the branch, or takes its leader's stream.
fn is_fed(Branch { state, .. }: Branch) -> bool {
    state.leader().is_some() || state.following().is_some_and(|following| !following.has_gap())
}

/// Whether a leader feeds the trunk's branch, or a branch that its log leads to. While the old cohort
/// is down, only such a speculative branch may have a leader.
fn is_line_fed(branches: &Branches) -> bool {
    std::iter::successors(Some(branches.trunk()), |Branch { log, .. }| {
        branches.get(log.seal()?.id).filter(|child| child.log.spec.root > log.spec.root)
    })
    .any(is_fed)
}

impl Transfer {
    pub fn new(partial: Option<Partial>, now: Micros) -> Self {
        let snapshot = IncomingSnapshot::new(partial);
        Self { snapshot, snapshot_began_at: now, snapshot_fed_at: now, ..Self::default() }
    }

    /// The member that this one fetches from or waits for.
    pub fn source(&self) -> Option<MemberId> {
        self.source.or(self.snapshot_source)
    }

    /// How much of a snapshot the store holds.
    pub fn partial(&self) -> Option<Partial> {
        self.snapshot.stored()
    }

    /// Whether this member has been caught up lately. A short fetch, as after a lost message, is no lapse.
    pub fn holds_state(&self, cx: &Context) -> bool {
        self.caught_up_at.is_some_and(|at| cx.now - at <= STATE_HELD_FOR * cx.config.election_timeout)
    }

    /// Whether this member has yet to catch up for the first time since it started.
    pub fn is_joining(&self) -> bool {
        self.caught_up_at.is_none()
    }

    /// The bytes a second at which the trunk grows by copies, once this member has been behind for a while.
    pub fn rate(&self) -> Option<u64> {
        self.meter.rate()
    }

    pub fn fetched_bytes(&self) -> u64 {
        self.fetched_bytes
    }

    /// The link to the member broke, and what was under way is lost.
    pub fn note_link_closed(&mut self, member: MemberId) {
        self.download.take_if(|download| download.source() == member);
    }

    /// Opens, continues or ends the transfer, as the distance to the other members calls for.
    pub fn fetch_if_behind(
        &mut self,
        branches: &Branches,
        peers: &mut Peers,
        rng: &mut Rng,
        cx: &Context,
        outbox: &mut Outbox,
    ) {
        let logs = branches.logs();
        self.snapshot.forget_if_overtaken(logs.trunk().slot);
        let has_backlog = logs.durable().trunk_has_backlog();
        let needs_fetching = !has_backlog && self.needs_fetching(branches, peers, cx);
        self.meter.observe(has_backlog || needs_fetching, cx.now, &cx.config);
        if needs_fetching {
            return self.request_history(branches, peers, rng, cx, outbox);
        }
        self.download = None;
        self.source = None;
        // With half a snapshot, this member goes on waiting for the one that was sending it.
        self.snapshot_source = self.snapshot_source.filter(|_| self.snapshot.expected().is_some());
        // Hearing nobody who is ahead proves nothing until a leader is heard. And a leader that has just
        // joined knows from its JOIN that its trunk is short.
        let is_trunk_current = !has_backlog && logs.trunk_is_in_valid();
        if is_trunk_current && (is_line_fed(branches) || self.holds_state(cx)) {
            self.caught_up_at = Some(cx.now);
        }
    }

    /// Whether some peer is ahead, and the leader's stream is not about to close that distance.
    fn needs_fetching(&mut self, branches: &Branches, peers: &Peers, cx: &Context) -> bool {
        let ahead = sources::peers_ahead(branches, peers, cx);
        let Some((furthest, slot)) = ahead.max_by_key(|(_, slot)| *slot) else { return false };
        let trunk = branches.logs().trunk();
        self.lag.take_if(|lag| lag.slot <= trunk.slot);
        let lag = self.lag.get_or_insert(Lag { slot, since: cx.now });
        let stream_will_do = is_fed(branches.trunk())
            && furthest.trunk_branch == trunk.branch.id
            && cx.now < lag.since + cx.config.retry();
        !stream_will_do
    }

    /// Opens a download if there is none that works, and lets it go on as far as there is room.
    fn request_history(
        &mut self,
        branches: &Branches,
        peers: &mut Peers,
        rng: &mut Rng,
        cx: &Context,
        outbox: &mut Outbox,
    ) {
        if let Some(download) = &self.download {
            if download.is_overdue(cx.now, &cx.config) {
                self.avoid_source(peers, cx.now + cx.config.election_timeout);
            } else if !peers.is_alive(download.source(), cx) {
                self.download = None;
            }
        }
        let room = branches.logs().room_for_history(cx).saturating_sub(self.snapshot.queued_bytes());
        if room == 0 || self.snapshot.has_all_arrived() || cx.now < self.pacer.next_at() {
            self.download.iter_mut().for_each(|download| download.hold(cx.now));
            return;
        }
        if self.download.is_none()
            && let Some(source) = self.choose_source(branches, peers, cx)
        {
            let mut download = Download::new(source.contact.id, rng.u64(1..), cx.now, &cx.config);
            if source.supported_level == FIRST_LEVEL {
                download.expect_one_piece_each();
            }
            self.source = Some(source.contact.id);
            self.download = Some(download);
        }
        if let Some(download) = &mut self.download
            && let Some(fetch) = download.request(self.pacer.limit(room), cx.now, &cx.config)
        {
            let fetch =
                Fetch { after: branches.logs().trunk().slot, partial: self.snapshot.expected(), ..fetch };
            outbox.send(download.source(), Message::Fetch(fetch));
        }
    }

    /// Ends the download, and keeps its source from being chosen again before `until`.
    fn avoid_source(&mut self, peers: &mut Peers, until: Micros) {
        self.download = None;
        if let Some(source) = self.source.take() {
            peers.avoid(source, until);
        }
    }

    /// Notes a piece of the log. Returns whether it may be copied: it was asked for, or there is room anyway.
    pub fn on_history(
        &mut self,
        from: MemberId,
        history: &History,
        logs: &Logs,
        peers: &mut Peers,
        cx: &Context,
    ) -> bool {
        let slot = logs.trunk().slot;
        let is_end = history.entries.is_empty();
        let is_wanted = is_end || history.after + history.entries.len() as u64 > slot;
        let Some(download) = self.download.as_mut().filter(|own| own.owns(from, history.stream, is_wanted))
        else {
            return logs.room_for_history(cx) > 0;
        };
        let has_helped = download.has_received();
        download.note_arrived(history.size(), cx.now, &cx.config);
        if is_end && !has_helped {
            self.avoid_source(peers, cx.now + cx.config.heartbeat());
        } else if is_end || history.after > slot || history.stream == 0 {
            // The stream has ended, or has lost a piece. The next turn opens another if need be.
            self.download = None;
        }
        true
    }

    /// The trunk has grown by this many bytes, from another member or from this member's backlog.
    pub fn note_copied(&mut self, bytes: usize, cx: &Context) {
        self.meter.note_copied(bytes, cx.now, &cx.config);
    }

    /// A piece of the log with this many entries and commands has moved the trunk.
    pub fn note_log_fetched(&mut self, arrival: Arrival, entries: u64, commands: u64, cx: &Context) {
        self.fetched_bytes += arrival.bytes;
        if self.snapshot_source == Some(arrival.from) {
            self.snapshot_fed_at = self.snapshot_fed_at.max(cx.now);
        }
        self.pacer.pace_log(arrival, entries, commands, cx.now, &cx.config);
    }
}
