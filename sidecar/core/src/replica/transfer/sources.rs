//! Choosing the member to fetch from, and deciding whether to wait for one that is lost.

use std::cmp::Reverse;

use super::Transfer;
use crate::{
    Config, MemberId, Micros, Replica, Slot,
    mutants::{Mutant, broken},
    replica::gossip::Peer,
};

/// The longest wait for a lost source to return, in election timeouts.
const LONGEST_WAIT_FOR_SOURCE: u64 = 80;

/// How good a source a peer is. The fields are compared in order, and greater is better.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Merit {
    available_at: Reverse<Micros>,
    keeps_the_log: bool,
    has_same_snapshot: bool,
    /// The leader has enough to do.
    follows: bool,
    /// Staying with one source lets it read its log straight through.
    was_last_source: bool,
    in_old_cohort: bool,
    holds_state: bool,
    /// Spreads newcomers over equally good sources.
    lot: u64,
}

impl Transfer {
    /// Whether to turn down a new snapshot, and wait for a source that can go on with what has arrived.
    /// The wait lasts as long as the transfer has so far, so it costs no more than starting again would.
    pub(super) fn is_worth_waiting(&self, now: Micros, config: &Config) -> bool {
        let timeout = config.election_timeout;
        let patience = (self.kept_at - self.began_at).clamp(2 * timeout, LONGEST_WAIT_FOR_SOURCE * timeout);
        let has_begun = self.keeper.is_some() || self.snapshot.expected().is_some();
        has_begun && now < self.kept_at + patience && !broken(Mutant::PartialSnapshotDropped)
    }
}

impl Replica {
    /// The live peers that can extend this member's trunk, each with the last slot that it can give.
    pub(super) fn peers_ahead(&self) -> impl Iterator<Item = (&Peer, Slot)> {
        let log = self.durable.trunk_log();
        let passed_over = self.branches[&log.spec.id].following().filter(|following| following.gap);
        let reach = move |peer: &Peer| match passed_over {
            // A leader without the state has what it chose in its backlog, and not on its trunk.
            Some(following) if peer.contact.id == log.promised.member => {
                peer.trunk_slot.max(following.leader_chosen)
            }
            _ => peer.trunk_slot,
        };
        let alive = self.peers.values().filter(|peer| peer.is_alive(self.now, &self.config));
        alive.map(move |peer| (peer, reach(peer))).filter(|(_, reach)| *reach > self.durable.ledger.slot)
    }

    fn leads_newest(&self, member: MemberId) -> bool {
        self.durable.logs[&self.newest_branch().id].promised.member == member
    }

    pub(super) fn choose_source(&self) -> Option<MemberId> {
        let (now, transfer) = (self.now, &self.transfer);
        let waits_for_keeper = transfer.keeper.is_some()
            && transfer.snapshot.expected().is_some()
            && transfer.is_worth_waiting(now, &self.config);
        let may_resume =
            |peer: &&Peer| transfer.keeper == Some(peer.contact.id) || self.has_same_snapshot(peer);
        let candidates =
            self.peers_ahead().map(|(peer, _)| peer).filter(|peer| !waits_for_keeper || may_resume(peer));
        let best = candidates.max_by_key(|peer| self.merit_as_source(peer))?;
        // A member that has just started hears the leader first, and gives the others a moment.
        let waits_for_others = self.leads_newest(best.contact.id)
            && !transfer.holds_state(now, &self.config)
            && transfer.mark.is_some_and(|(_, since)| now < since + self.config.heartbeat())
            && transfer.source.is_none()
            && self.peers.values().any(|peer| !peer.is_alive(now, &self.config));
        (now >= best.shunned_until && !waits_for_others).then_some(best.contact.id)
    }

    fn has_same_snapshot(&self, peer: &Peer) -> bool {
        self.transfer.snapshot.expected().is_some_and(|partial| peer.health.snapshot == Some(partial.info))
    }

    fn merit_as_source(&self, peer: &Peer) -> Merit {
        let (id, newest) = (peer.contact.id, self.newest_branch().id);
        Merit {
            available_at: Reverse(peer.shunned_until.max(self.now)),
            keeps_the_log: self.transfer.keeper == Some(id),
            has_same_snapshot: self.has_same_snapshot(peer),
            follows: !self.leads_newest(id),
            was_last_source: self.transfer.source == Some(id),
            in_old_cohort: (self.durable.logs.values())
                .any(|log| log.spec.id != newest && log.spec.voters.contains(&id)),
            holds_state: peer.trunk_branch == self.valid,
            lot: (id ^ self.me).wrapping_mul(self.me | 1),
        }
    }

    pub(super) fn shun_source(&mut self, span: Micros) {
        self.transfer.download = None;
        if let Some(peer) = self.transfer.source.take().and_then(|source| self.peers.get_mut(&source)) {
            peer.shunned_until = self.now + span;
        }
    }
}
