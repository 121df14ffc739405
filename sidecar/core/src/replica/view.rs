//! What a replica tells about itself and its group.

use super::{Counts, Replica};
use crate::{
    BranchId, Config, Contact, Durable, Health, Level, Log, MemberId, Micros, Partial, Slot,
    mutants::{Mutant, broken},
};

pub struct BranchView<'a> {
    pub log: &'a Log,
    /// Not known to be valid.
    pub speculative: bool,
    /// The leader that this member hears, or is.
    pub leader: Option<MemberId>,
    /// That leader hears a majority.
    pub quorum: bool,
    pub chosen: Slot,
}

/// The same without the log: what a member tells the planner.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct BranchReport {
    pub id: BranchId,
    pub parent: BranchId,
    /// The slot of the RECON that opened it.
    pub root: Slot,
    /// How many RECONs lie between the birth and this branch.
    pub generation: u64,
    pub voters: Vec<MemberId>,
    /// Members that neither this branch nor any descendant names.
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

pub struct PeerView<'a> {
    pub contact: &'a Contact,
    pub alive: bool,
    pub position: u64,
    pub health: &'a Health,
    pub disk_stalled: bool,
    /// How long ago it was last heard, or first heard of.
    pub silent_for: Micros,
}

pub struct TransferView {
    pub source: MemberId,
    pub snapshot: Option<Partial>,
}

impl Replica {
    pub fn member(&self) -> MemberId {
        self.me
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    pub fn counts(&self) -> &Counts {
        &self.counts
    }

    /// Some of it may not be synced yet.
    pub fn state(&self) -> &Durable {
        &self.durable
    }

    /// The last slot of the trunk that a restart would find.
    pub fn durable_slot(&self) -> Slot {
        if broken(Mutant::HistoryClaimedEarly) { Slot::MAX } else { self.journal.synced_slot }
    }

    pub fn is_disk_stalled(&self) -> bool {
        self.journal.stalled(self.now, &self.config)
    }

    fn branch_view<'a>(&self, log: &'a Log) -> BranchView<'a> {
        let (id, branch) = (log.spec.id, &self.branches[&log.spec.id]);
        let leader = log.promised.member;
        let linked = self.peers.get(&leader).is_some_and(|peer| peer.is_alive(self.now, &self.config));
        let heard =
            branch.following().filter(|f| linked && self.now - f.heard_at <= self.config.election_timeout);
        BranchView {
            log,
            speculative: log.spec.root > self.durable.logs[&self.valid].spec.root,
            leader: (branch.leader().is_some() || heard.is_some()).then_some(leader),
            quorum: self.is_sound(id) || heard.is_some_and(|following| following.sound),
            chosen: branch.chosen.max(log.base),
        }
    }

    /// The live branches, parents first, beginning with the trunk's.
    pub fn branches(&self) -> Vec<BranchView<'_>> {
        let mut views: Vec<_> = self.durable.logs.values().map(|log| self.branch_view(log)).collect();
        views.sort_by_key(|view| (view.log.spec.root, view.log.spec.proposed_in));
        views
    }

    /// The live branches as the planner is told them, in the same order.
    pub fn branch_reports(&self) -> Vec<BranchReport> {
        self.branches().into_iter().map(|view| self.report(view)).collect()
    }

    fn report(&self, view: BranchView) -> BranchReport {
        let BranchView { log, leader, quorum, chosen, .. } = view;
        let leading = self.branches[&log.spec.id].leader();
        let throttle = self.throttle.as_ref().filter(|_| leading.is_some());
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
            lagging: self.lagging_voters(log.spec.id),
            stalled: leading
                .is_some_and(|leader| self.now > leader.progressed_at + self.config.election_timeout),
            slowed_for: throttle.and_then(|throttle| throttle.slowing_for(self.now, &self.config)),
        }
    }

    /// The leader of the trunk's branch is heard, and hears a majority.
    pub fn has_quorum(&self) -> bool {
        self.branch_view(self.durable.trunk_log()).quorum
    }

    /// The leader of the newest branch that has one. A hand-over leaves no moment without.
    pub fn leader(&self) -> Option<MemberId> {
        let newest = &self.durable.logs[&self.newest_branch().id];
        let led = |log| Some(self.branch_view(log)).filter(|view| view.quorum)?.leader;
        let awaited = newest.promised.round == 0
            && newest.spec.generation > 0
            && !self.branches[&newest.spec.id].vigil.is_lost(self.now)
            && self
                .peers
                .get(&newest.promised.member)
                .is_some_and(|peer| peer.is_alive(self.now, &self.config));
        led(newest).or(awaited.then_some(newest.promised.member))
    }

    /// It holds the state, and hears the leader of some live branch, speculative or not.
    pub fn is_ready(&self) -> bool {
        let led = self.leader().is_some() || self.branches().iter().any(|view| view.quorum);
        led && !self.damaged && self.holds_state()
    }

    /// It has caught up lately, whether or not it hears a leader now.
    pub fn holds_state(&self) -> bool {
        self.transfer.holds_state(self.now, &self.config)
    }

    pub fn peers(&self) -> impl Iterator<Item = PeerView<'_>> {
        self.peers.values().map(|peer| PeerView {
            contact: &peer.contact,
            alive: peer.is_alive(self.now, &self.config),
            position: peer.position,
            health: &peer.health,
            disk_stalled: peer.disk_stalled,
            silent_for: self.now - peer.heard_at,
        })
    }

    /// A member's name, or its id while the name is unknown.
    pub fn name_of(&self, member: MemberId) -> String {
        let name = self.peers.get(&member).map(|peer| peer.contact.name.clone());
        name.filter(|name| !name.is_empty()).unwrap_or_else(|| format!("{member:016x}"))
    }

    /// How much history this member has fetched in this run.
    pub fn fetched_bytes(&self) -> u64 {
        self.transfer.fetched_bytes
    }

    pub fn transfer(&self) -> Option<TransferView> {
        Some(TransferView { source: self.transfer.source()?, snapshot: self.transfer.partial() })
    }
}
