//! What a replica tells about itself and its group.
//!
//! This file owns no state. It reads the whole replica, and changes nothing. Some of its answers steer the
//! protocol: whether this member is fit to lead, and whether it may slow the writers (rule 15).

use super::{ClockView, Counts, Replica, branches::Branch, reconfigure};
use crate::{
    BranchId, BranchSpec, Config, Contact, Durable, Health, Level, Log, MemberId, Micros, Partial, Position,
    Slot,
    mutants::{Mutant, broken},
};

/// One live branch, as this member sees it.
pub struct BranchView<'a> {
    pub log: &'a Log,
    /// The branch is not known to be valid.
    pub speculative: bool,
    /// The leader that this member hears, or is.
    pub leader: Option<MemberId>,
    /// That leader hears a majority.
    pub quorum: bool,
    pub chosen: Slot,
}

/// One live branch, as a member reports it to the planner.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct BranchReport {
    pub id: BranchId,
    pub parent: BranchId,
    /// The slot of the RECON that opened it.
    pub root: Slot,
    /// How many RECONs lie between the epoch's first branch and this branch.
    pub generation: u64,
    pub voters: Vec<MemberId>,
    /// The members that neither this branch nor any descendant may name as voters.
    pub retired: Vec<MemberId>,
    /// The leader that the member hears, or is.
    pub leader: Option<MemberId>,
    /// That leader hears a majority.
    pub quorum: bool,
    /// The member's log of the branch ends in a RECON.
    pub sealed: bool,
    /// The round of the highest ballot that the member has promised.
    pub round: u64,
    pub chosen: Slot,
    /// The feature level in force in the branch.
    pub level: Level,
    /// The voters that could not vote for the next entry. Only the branch's leader reports these.
    pub lagging: Vec<MemberId>,
    /// Commands wait, and nothing has been chosen for an election timeout. Only the leader reports it.
    pub stalled: bool,
    /// The member for whose sake the writers are slowed down. Only the leader reports it.
    pub slowed_for: Option<MemberId>,
}

/// Another member, as this one last heard it.
pub struct PeerView<'a> {
    pub contact: &'a Contact,
    pub alive: bool,
    pub position: Position,
    pub health: &'a Health,
    pub disk_stalled: bool,
    /// How long ago it was last heard or, if it never was, first heard of.
    pub silent_for: Micros,
}

/// The transfer by which this member is catching up.
pub struct TransferView {
    pub source: MemberId,
    /// How much of a snapshot has been stored, if one is being fetched.
    pub snapshot: Option<Partial>,
}

impl Replica {
    pub fn member(&self) -> MemberId {
        self.cx.me
    }

    pub fn config(&self) -> &Config {
        &self.cx.config
    }

    pub fn counts(&self) -> &Counts {
        self.branches.counts()
    }

    /// This member's copy of the group clock, once that has been started.
    pub fn clock(&self) -> Option<ClockView> {
        self.clock.view(self.cx.now)
    }

    /// The durable state as it stands in memory. Some of it may not be synced yet.
    pub fn state(&self) -> &Durable {
        self.branches.logs().durable()
    }

    /// The last slot of the trunk that a restart would find.
    pub fn durable_slot(&self) -> Slot {
        if broken(Mutant::HistoryClaimedEarly) {
            return Slot::MAX;
        }
        self.branches.logs().journal().synced_slot()
    }

    pub fn is_disk_stalled(&self) -> bool {
        self.branches.logs().is_disk_stalled(&self.cx)
    }

    pub(super) fn is_fit_to_lead(&self) -> bool {
        !self.gossiper.health().stopping && !self.is_disk_stalled()
    }

    /// The group's feature level, which is that of the newest branch known to be valid.
    pub fn level(&self) -> Level {
        self.branches.logs().valid().level()
    }

    /// The branch that commands, reads and RECONs go to (rule 3).
    pub fn newest_branch(&self) -> &BranchSpec {
        &self.branches.logs().newest().spec
    }

    /// How much this member holds in memory of the branches that its trunk has not reached.
    pub fn speculative_bytes(&self) -> usize {
        self.branches.logs().speculative_bytes()
    }

    /// The size of the proposals that have no final answer yet.
    pub fn waiting_bytes(&self) -> usize {
        self.proposer.waiting_bytes()
    }

    fn leads_with_quorum(&self, Branch { log, state }: Branch) -> bool {
        state.leader().is_some_and(|leader| leader.has_quorum(log, self.branches.logs(), &self.cx))
    }

    fn view<'a>(&self, branch: Branch<'a>) -> BranchView<'a> {
        let Branch { log, state } = branch;
        let leader = log.promised.member;
        let heard = state.following().filter(|following| {
            self.peers.is_alive(leader, &self.cx)
                && self.cx.now - following.heard_at() <= self.cx.config.election_timeout
        });
        BranchView {
            log,
            speculative: log.spec.root > self.branches.logs().valid().root,
            leader: (state.leader().is_some() || heard.is_some()).then_some(leader),
            quorum: self.leads_with_quorum(branch) || heard.is_some_and(|heard| heard.leader_has_quorum()),
            chosen: state.chosen.max(log.base),
        }
    }

    fn parents_first(&self) -> impl Iterator<Item = Branch<'_>> {
        let mut branches: Vec<_> = self.branches.iter().collect();
        branches.sort_by_key(|branch| (branch.log.spec.root, branch.log.spec.proposed_in));
        branches.into_iter()
    }

    /// The live branches, parents first, beginning with the trunk's.
    pub fn branches(&self) -> Vec<BranchView<'_>> {
        self.parents_first().map(|branch| self.view(branch)).collect()
    }

    /// The live branches as the planner is told them, in the same order.
    pub fn branch_reports(&self) -> Vec<BranchReport> {
        self.parents_first().map(|branch| self.report(branch)).collect()
    }

    fn report(&self, branch: Branch) -> BranchReport {
        let Self { cx, peers, .. } = self;
        let BranchView { log, leader, quorum, chosen, .. } = self.view(branch);
        let leading = branch.state.leader();
        let lagging = leading.map(|leading| leading.lagging_voters(log, self.branches.logs(), peers, cx));
        BranchReport {
            id: log.spec.id,
            parent: log.spec.parent,
            root: log.spec.root,
            generation: log.spec.generation,
            voters: log.spec.voters.clone(),
            retired: log.spec.retired.clone(),
            sealed: log.seal().is_some(),
            round: log.promised.round,
            leader,
            quorum,
            chosen,
            level: log.spec.level(),
            lagging: lagging.unwrap_or_default(),
            stalled: leading.is_some_and(|leading| leading.is_stalled(cx)),
            slowed_for: leading.and(self.throttle.slowing_for(cx)),
        }
    }

    /// Whether the leader of the trunk's branch is heard, and hears a majority.
    pub fn has_quorum(&self) -> bool {
        self.view(self.branches.trunk()).quorum
    }

    /// The leader of the newest branch, if it hears a majority. The first leader that a RECON names counts
    /// even before it is heard, so that a hand-over leaves no moment without a leader.
    pub fn leader(&self) -> Option<MemberId> {
        let newest = self.branches.newest();
        let view = self.view(newest);
        let promised = newest.log.promised;
        let is_awaited = promised.round == 0
            && newest.log.spec.generation > 0
            && !newest.state.timer.has_expired(self.cx.now)
            && self.peers.is_alive(promised.member, &self.cx);
        view.leader.filter(|_| view.quorum).or(is_awaited.then_some(promised.member))
    }

    /// Whether stopping now would cost the group an election that a moment's wait avoids.
    pub fn is_handing_over(&self) -> bool {
        let leads_a_parent = |branch: Branch| branch.log.seal().is_some() && self.leads_with_quorum(branch);
        reconfigure::hand_over(&self.branches, &self.peers, &self.cx).is_some()
            || self.branches.iter().any(leads_a_parent)
    }

    /// Whether this member holds the state, and hears the leader of some live branch, speculative or not.
    pub fn is_ready(&self) -> bool {
        let is_led = self.leader().is_some() || self.branches.iter().any(|branch| self.view(branch).quorum);
        is_led && !self.damaged && self.holds_state()
    }

    /// Whether this member has been caught up lately, whether or not it hears a leader now.
    pub fn holds_state(&self) -> bool {
        self.transfer.holds_state(&self.cx)
    }

    /// The rate that the writers must stay under for this member's sake, if it has a claim to that (rule 15).
    ///
    /// Voters have a claim, and so has a member that has yet to catch up for the first time, since a
    /// planned change waits for it. An idle member that falls behind later slows nobody.
    pub(super) fn catch_up_rate(&self) -> Option<u64> {
        let trunk_rate =
            self.transfer.rate().filter(|_| match self.newest_branch().voters.contains(&self.cx.me) {
                // The history before a voter's own branch does not grow, so it is caught up with at any speed.
                true => self.branches.logs().trunk_is_in_valid(),
                false => self.transfer.is_joining(),
            });
        trunk_rate.into_iter().chain(self.backfiller.rate()).min()
    }

    pub fn peers(&self) -> impl Iterator<Item = PeerView<'_>> {
        self.peers.iter().map(|peer| PeerView {
            contact: &peer.contact,
            alive: peer.is_alive(&self.cx),
            position: peer.position,
            health: &peer.health,
            disk_stalled: peer.disk_stalled,
            silent_for: self.cx.now - peer.heard_at,
        })
    }

    /// A number that grows when a peer appears, moves to another address, or is forgotten.
    pub fn addresses_version(&self) -> u64 {
        self.peers.addresses_version()
    }

    /// A member's name, or its id while the name is unknown.
    pub fn name_of(&self, member: MemberId) -> String {
        self.peers.name_of(member)
    }

    /// How many bytes of history this member has fetched since it started.
    pub fn fetched_bytes(&self) -> u64 {
        self.transfer.fetched_bytes() + self.backfiller.fetched_bytes()
    }

    pub fn transfer(&self) -> Option<TransferView> {
        Some(TransferView { source: self.transfer.source()?, snapshot: self.transfer.partial() })
    }
}
