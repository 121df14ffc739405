//! Choosing the member to fetch from, and deciding whether to wait for one that is lost.
//!
//! This file only reads: the transfer, the branches and the peers.

use std::cmp::Reverse;

use super::Transfer;
use crate::{
    Micros, Slot,
    mutants::{Mutant, broken},
    replica::{
        branches::{Branch, Branches},
        context::Context,
        logs::Logs,
        peers::{Peer, Peers},
    },
};

/// The shortest and the longest wait for a lost source to return, in election timeouts.
const SHORTEST_WAIT: u64 = 2;
const LONGEST_WAIT: u64 = 80;

/// How good a source a peer is. The fields are compared in order, and greater is better.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct SourceRank {
    available_at: Reverse<Micros>,
    /// It sent the last snapshot, so it keeps the log that follows.
    sent_snapshot: bool,
    has_same_snapshot: bool,
    /// The leader has enough to do, so any follower comes before it.
    is_follower: bool,
    /// Staying with one source lets it read its log straight through.
    was_last_source: bool,
    in_old_cohort: bool,
    holds_state: bool,
    /// This differs for each pair of members, which spreads newcomers over equally good sources.
    tie_break: u64,
}

/// The live peers that can extend this member's trunk, each with the last slot that it can give.
pub(super) fn peers_ahead<'a>(
    branches: &Branches,
    peers: &'a Peers,
    cx: &Context,
) -> impl Iterator<Item = (&'a Peer, Slot)> {
    let Branch { log, state } = branches.trunk();
    let passed_over = state.following().filter(|following| following.has_gap());
    let last_slot = move |peer: &Peer| match passed_over {
        // A leader without the state has what it chose in its backlog, and not on its trunk.
        Some(following) if peer.contact.id == log.promised.member => {
            peer.trunk_slot.max(following.leader_chosen())
        }
        _ => peer.trunk_slot,
    };
    let own_slot = branches.logs().trunk().slot;
    let alive = peers.iter().filter(move |peer| peer.is_alive(cx));
    alive.map(move |peer| (peer, last_slot(peer))).filter(move |(_, slot)| *slot > own_slot)
}

impl Transfer {
    /// Whether to turn down a new snapshot, and wait for a source that can go on with what has arrived.
    /// The wait lasts as long as the transfer has so far, so it costs no more than starting again would.
    pub(super) fn is_worth_waiting(&self, cx: &Context) -> bool {
        if broken(Mutant::PartialSnapshotDropped) {
            return false;
        }
        let timeout = cx.config.election_timeout;
        let lasted = self.snapshot_fed_at - self.snapshot_began_at;
        let patience = lasted.clamp(SHORTEST_WAIT * timeout, LONGEST_WAIT * timeout);
        let has_begun = self.snapshot_source.is_some() || self.snapshot.expected().is_some();
        has_begun && cx.now < self.snapshot_fed_at + patience
    }

    /// The best peer to fetch from, unless it is better to wait.
    pub(super) fn choose_source<'a>(
        &self,
        branches: &Branches,
        peers: &'a Peers,
        cx: &Context,
    ) -> Option<&'a Peer> {
        let logs = branches.logs();
        let must_resume =
            self.snapshot_source.is_some() && self.snapshot.expected().is_some() && self.is_worth_waiting(cx);
        let can_resume =
            |peer: &Peer| self.snapshot_source == Some(peer.contact.id) || self.has_same_snapshot(peer);
        let ahead = peers_ahead(branches, peers, cx).map(|(peer, _)| peer);
        let candidates = ahead.filter(|peer| !must_resume || can_resume(peer));
        let best = candidates.max_by_key(|peer| self.rank(peer, logs, cx))?;
        // A member that has just started hears the leader first, and gives the others a moment.
        let waits_for_others = best.contact.id == logs.newest().promised.member
            && !self.holds_state(cx)
            && self.lag.is_some_and(|lag| cx.now < lag.since + cx.config.heartbeat())
            && self.source.is_none()
            && peers.iter().any(|peer| !peer.is_alive(cx));
        (cx.now >= best.avoided_until && !waits_for_others).then_some(best)
    }

    fn has_same_snapshot(&self, peer: &Peer) -> bool {
        self.snapshot.expected().is_some_and(|partial| peer.health.snapshot == Some(partial.info))
    }

    fn rank(&self, peer: &Peer, logs: &Logs, cx: &Context) -> SourceRank {
        let id = peer.contact.id;
        let newest = logs.newest();
        SourceRank {
            available_at: Reverse(peer.avoided_until.max(cx.now)),
            sent_snapshot: self.snapshot_source == Some(id),
            has_same_snapshot: self.has_same_snapshot(peer),
            is_follower: id != newest.promised.member,
            was_last_source: self.source == Some(id),
            in_old_cohort: logs
                .iter()
                .any(|log| log.spec.id != newest.spec.id && log.spec.voters.contains(&id)),
            holds_state: peer.trunk_branch == logs.valid().id,
            tie_break: (id.0 ^ cx.me.0).wrapping_mul(cx.me.0 | 1),
        }
    }
}
