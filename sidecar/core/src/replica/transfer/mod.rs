//! The receiving end of state transfer: fetching the trunk that no leader's stream brings (rule 10).
//!
//! The member that lags drives the transfer. It picks a source, opens a [`Download`] from it, and takes
//! every piece that fits, whichever stream it belongs to. So either end may crash, and any member can
//! take over as the source.

mod pacing;
mod snapshot;
mod sources;

use self::{pacing::Pacer, snapshot::IncomingSnapshot};
use super::{Replica, download::Download, throttle::Meter};
use crate::{BranchId, Config, Entry, FIRST_LEVEL, Fetch, History, MemberId, Message, Micros, Partial, Slot};

#[derive(Default)]
pub(super) struct Transfer {
    download: Option<Download>,
    /// The source of the present or the last stream, until this member has caught up.
    source: Option<MemberId>,
    snapshot: IncomingSnapshot,
    /// The member that sent the last snapshot, and so keeps the log that follows it.
    keeper: Option<MemberId>,
    /// When that snapshot began to arrive, and when its keeper was last known to be sending.
    began_at: Micros,
    kept_at: Micros,
    /// A slot that a peer had at that time. A member that is still short of it later is not being fed.
    mark: Option<(Slot, Micros)>,
    /// When this member last had all that it knew others to have, or was being fed the rest.
    caught_up_at: Option<Micros>,
    pacer: Pacer,
    pub meter: Meter,
    pub fetched_bytes: u64,
}

impl Transfer {
    pub fn new(partial: Option<Partial>, now: Micros) -> Self {
        Self { snapshot: IncomingSnapshot::new(partial), began_at: now, kept_at: now, ..Self::default() }
    }

    /// The member that this one fetches from or waits for.
    pub fn source(&self) -> Option<MemberId> {
        self.source.or(self.keeper)
    }

    pub fn partial(&self) -> Option<Partial> {
        self.snapshot.stored
    }

    /// A short fetch, as after a lost message, does not count against it.
    pub fn holds_state(&self, now: Micros, config: &Config) -> bool {
        self.caught_up_at.is_some_and(|at| now - at <= 4 * config.election_timeout)
    }

    /// The member has not caught up since it started.
    pub fn is_joining(&self) -> bool {
        self.caught_up_at.is_none()
    }

    /// The link to the member broke, and what was under way is lost.
    pub fn expire(&mut self, member: MemberId) {
        self.download.take_if(|download| download.source == member);
    }

    /// This member needs no source now. One that it waits for with half a snapshot stays its keeper.
    fn stop(&mut self) {
        self.download = None;
        self.source = None;
        self.keeper = self.keeper.filter(|_| self.snapshot.expected().is_some());
    }
}

impl Replica {
    pub(super) fn fetch_if_behind(&mut self) {
        let (now, after) = (self.now, self.durable.ledger.slot);
        self.transfer.snapshot.stored.take_if(|partial| partial.info.slot <= after);
        let has_backlog = self.durable.trunk_has_backlog();
        let behind = has_backlog || self.needs_fetching();
        self.transfer.meter.observe(behind, now, &self.config);
        if has_backlog || !behind {
            self.transfer.stop();
            // Hearing nobody who is ahead proves nothing until a leader is heard, and a leader that has
            // just joined knows from its JOIN that its trunk is short.
            let trunk_is_current = !has_backlog && self.valid == self.durable.ledger.branch.id;
            if trunk_is_current && (self.line_is_fed() || self.transfer.holds_state(now, &self.config)) {
                self.transfer.caught_up_at = Some(now);
            }
        } else {
            self.request_history();
        }
    }

    /// Opens a download if there is none that works, and lets it go on as far as there is room.
    fn request_history(&mut self) {
        let (now, after) = (self.now, self.durable.ledger.slot);
        if let Some(download) = &self.transfer.download {
            if download.is_overdue(now, &self.config) {
                self.shun_source(self.config.election_timeout);
            } else if !self.is_alive(download.source) {
                self.transfer.download = None;
            }
        }
        let snapshot = &self.transfer.snapshot;
        let room = self.room_for_history().saturating_sub(snapshot.queued_bytes());
        if room == 0 || snapshot.has_all_arrived() || now < self.transfer.pacer.next_at {
            self.transfer.download.iter_mut().for_each(|download| download.hold(now));
            return;
        }
        if self.transfer.download.is_none()
            && let Some(source) = self.choose_source()
        {
            self.transfer.source = Some(source);
            let download =
                self.transfer.download.insert(Download::new(source, self.rng.u64(1..), now, &self.config));
            download.one_piece_each = self.peers[&source].supported_level == FIRST_LEVEL;
        }
        let Transfer { download: Some(download), snapshot, pacer, .. } = &mut self.transfer else { return };
        if let Some(fetch) = download.request(room.min(pacer.burst_bytes.unwrap_or(room)), now, &self.config)
        {
            self.outbox.send(
                download.source,
                Message::Fetch(Fetch { after, partial: snapshot.expected(), ..fetch }),
            );
        }
    }

    /// How many bytes of history may be asked for now. History takes only a part of the journal, so
    /// that there is always room to vote. A member that cannot write must not ask at all, because its
    /// source would keep the log for it without end.
    pub(super) fn room_for_history(&self) -> usize {
        let limit = self.config.unsynced_bytes / 4 * 3;
        if self.is_disk_stalled() { 0 } else { limit.saturating_sub(self.journal.unsynced_bytes()) }
    }

    /// Whether some peer is ahead, and the leader's stream is not about to close that distance.
    fn needs_fetching(&mut self) -> bool {
        let Some((furthest, reach)) = self.peers_ahead().max_by_key(|(_, reach)| *reach) else {
            return false;
        };
        let same_branch = furthest.trunk_branch == self.durable.ledger.branch.id;
        self.transfer.mark.take_if(|(slot, _)| *slot <= self.durable.ledger.slot);
        let (_, since) = *self.transfer.mark.get_or_insert((reach, self.now));
        !(self.is_fed(self.durable.ledger.branch.id) && same_branch && self.now < since + self.config.retry())
    }

    /// Whether a leader feeds the trunk's branch, or a branch that its log leads to. While the old cohort
    /// is down, only such a speculative branch may have a leader.
    fn line_is_fed(&self) -> bool {
        let mut line = std::iter::successors(Some(self.durable.trunk_log()), |log| {
            self.durable.logs.get(&log.seal()?.id)
        });
        line.any(|log| self.is_fed(log.spec.id))
    }

    fn is_fed(&self, id: BranchId) -> bool {
        let branch = &self.branches[&id];
        branch.leader().is_some() || branch.following().is_some_and(|following| !following.gap)
    }

    pub(super) fn on_history(&mut self, from: MemberId, history: History) {
        if history.for_vote {
            return self.on_backfill(from, history);
        }
        let (bytes, count) = (history.size(), history.entries.len() as u64);
        let History { after, entries, stream, .. } = history;
        let (slot, position) = (self.durable.ledger.slot, self.durable.ledger.cursor.position);
        let wanted = count == 0 || after + count > slot;
        let download = self.transfer.download.as_mut().filter(|download| download.owns(from, stream, wanted));
        let was_asked_for = download.is_some();
        if let Some(download) = download {
            let has_helped = download.has_received();
            download.arrived(bytes, self.now, &self.config);
            if count == 0 && !has_helped {
                self.shun_source(self.config.heartbeat());
            } else if count == 0 || after > slot || stream == 0 {
                // The stream has ended, or has lost a piece. The next turn opens another if need be.
                self.transfer.download = None;
            }
        }
        if (was_asked_for || self.room_for_history() > 0) && self.extend_trunk(after, entries) {
            self.transfer.fetched_bytes += bytes as u64;
            if self.transfer.keeper == Some(from) {
                self.transfer.kept_at = self.transfer.kept_at.max(self.now);
            }
            let commands = self.durable.ledger.cursor.position - position;
            self.pace_log(from, count, bytes as u64, commands);
        }
    }

    /// Copies those of the committed entries after a slot that continue the trunk. True if any did.
    pub(super) fn extend_trunk(&mut self, after: Slot, mut entries: Vec<Entry>) -> bool {
        let Some(known) = self.durable.ledger.slot.checked_sub(after) else { return false };
        entries.drain(..entries.len().min(known as usize));
        if entries.is_empty() {
            return false;
        }
        self.transfer.meter.copied(entries.iter().map(Entry::size).sum(), self.now, &self.config);
        self.copy(entries);
        true
    }
}
