//! Who else there is, where, and how they are. It repeats JOINs (rule 6) and detects failures.
//!
//! Each member sends a small digest to every other, three times in an election timeout. Addresses
//! are hints: a member's own word beats hearsay, and hearsay is taken only about the silent.

use super::Replica;
use crate::{
    BranchId, Change, Config, Contact, Envelope, FIRST_LEVEL, Health, Level, MAX_MEMBERS, MemberId, Message,
    Micros, Output, Slot,
    durable::Contacts,
    message::Gossip,
    mutants::{Mutant, broken},
};

/// Room for a whole group and all its replacements, twice over.
const MAX_PEERS: usize = 4 * MAX_MEMBERS;
/// A member without a vote is forgotten after this many election timeouts of silence.
const FORGET_AFTER: u64 = 800;

pub(super) struct Peer {
    pub contact: Contact,
    pub trunk_slot: Slot,
    pub trunk_branch: BranchId,
    pub position: u64,
    pub health: Health,
    pub disk_stalled: bool,
    /// The highest feature level that it has claimed in its latest envelope.
    pub supported_level: Level,
    pub catch_up_rate: Option<u64>,
    /// Not to be asked for state before this.
    pub shunned_until: Micros,
    /// When it was last heard, or first heard of.
    pub heard_at: Micros,
    /// It has been heard, and its link has not closed since.
    linked: bool,
}

impl Peer {
    pub fn new(contact: Contact, now: Micros) -> Self {
        Self {
            contact,
            trunk_slot: 0,
            trunk_branch: 0,
            position: 0,
            health: Health::default(),
            disk_stalled: false,
            supported_level: FIRST_LEVEL,
            catch_up_rate: None,
            shunned_until: 0,
            heard_at: now,
            linked: false,
        }
    }

    pub fn is_alive(&self, now: Micros, config: &Config) -> bool {
        self.linked && now - self.heard_at <= config.silence()
    }
}

#[derive(Default)]
pub(super) struct Timers {
    next_at: Micros,
    /// Counts rounds, to pick the one peer that is sent the contacts in each.
    rounds: usize,
    saved_at: Micros,
}

impl Timers {
    pub fn hurry(&mut self) {
        self.next_at = 0;
    }
}

impl Replica {
    /// Notes what an envelope says of its sender. False if its messages must not be heeded.
    pub(super) fn hear(&mut self, from: MemberId, envelope: &Envelope) -> bool {
        let (now, supported_level) = (self.now, envelope.supported_level.max(FIRST_LEVEL));
        if supported_level < self.level() {
            return false;
        }
        if self.peers.len() >= MAX_PEERS && !self.peers.contains_key(&from) {
            self.forget(|_| true);
        }
        let peer = self
            .peers
            .entry(from)
            .or_insert_with(|| Peer::new(Contact { id: from, ..Contact::default() }, now));
        let restarted = peer.contact.run != envelope.run;
        if restarted && envelope.boot_generation < peer.contact.generation && !broken(Mutant::OldCopyVotes) {
            // Either a late word from an earlier run, or a volume that has forgotten its promises.
            // Only the member itself can tell which.
            self.outbox.send(from, Message::Seen(peer.contact.clone()));
            return false;
        }
        let returned = restarted || !peer.is_alive(now, &self.config);
        if restarted {
            *peer = Peer { shunned_until: peer.shunned_until, ..Peer::new(peer.contact.clone(), now) };
        }
        peer.supported_level = supported_level;
        (peer.contact.run, peer.heard_at, peer.linked) = (envelope.run, now, true);
        peer.contact.generation = peer.contact.generation.max(envelope.generation);
        if envelope.trunk_slot >= peer.trunk_slot {
            (peer.trunk_slot, peer.trunk_branch) = (envelope.trunk_slot, envelope.trunk_branch);
        }
        if restarted {
            self.give_up_on(|ballot| ballot.member == from && ballot.run != envelope.run);
        }
        if returned {
            self.connected(from);
        }
        true
    }

    pub(super) fn on_seen(&mut self, from: MemberId, seen: Contact) {
        if seen.run != self.run && seen.generation > self.boot_generation {
            self.damaged = true;
            self.outputs.push(Output::Damaged(format!(
                "the volume is an old copy or was cut short: it ended at write {}, but {} has seen write {}",
                self.boot_generation,
                self.name_of(from),
                seen.generation
            )));
        }
    }

    /// The link to the member has just come up. What was sent before may be lost.
    pub fn connected(&mut self, member: MemberId) {
        self.send_gossip(member, true);
        self.hurry_heartbeats();
        self.proposer.resend_to(member);
    }

    /// The member's link to this one has closed, so it has most likely stopped.
    pub fn disconnected(&mut self, member: MemberId) {
        if let Some(peer) = self.peers.get_mut(&member) {
            peer.linked = false;
        }
        if self.now >= self.drowsy_until {
            self.give_up_on(|ballot| ballot.member == member);
        }
        self.transfer.expire(member);
        self.backlog.expire(member);
    }

    pub(super) fn is_alive(&self, member: MemberId) -> bool {
        self.peers.get(&member).is_some_and(|peer| peer.is_alive(self.now, &self.config))
    }

    /// Takes a name and an address. `first_hand` is for what the member said of itself.
    pub fn learn_contact(&mut self, contact: Contact, first_hand: bool) {
        let Contact { id, name, address, .. } = contact;
        if id == self.me || id == 0 || (self.peers.len() >= MAX_PEERS && !self.peers.contains_key(&id)) {
            return;
        }
        let peer =
            self.peers.entry(id).or_insert_with(|| Peer::new(Contact { id, ..Contact::default() }, self.now));
        let differs = (&peer.contact.name, &peer.contact.address) != (&name, &address);
        if differs
            && (first_hand || peer.contact.address.is_empty() || !peer.is_alive(self.now, &self.config))
        {
            (peer.contact.name, peer.contact.address) = (name, address);
            self.save_contacts();
        }
    }

    /// Forgets those of the chosen members that are silent and hold no vote.
    pub fn forget(&mut self, chosen: impl Fn(MemberId) -> bool) {
        let before = self.peers.len();
        self.peers.retain(|id, peer| {
            let votes = self.durable.logs.values().any(|log| log.spec.voters.contains(id));
            votes || peer.is_alive(self.now, &self.config) || !chosen(*id)
        });
        if self.peers.len() != before {
            self.save_contacts();
        }
    }

    fn save_contacts(&mut self) {
        self.gossip.saved_at = self.now;
        let contacts: Vec<_> = self.peers.values().map(|peer| peer.contact.clone()).collect();
        if contacts != self.durable.contacts {
            self.record(Change::Contacts(Contacts { contacts }));
        }
    }

    /// Peers' generations ride along with other writes. Writing for their sake alone would raise
    /// this member's generation, and so keep an idle group writing for ever.
    pub(super) fn save_contacts_if_stale(&mut self) {
        // A write that nobody waits for is the last of a burst.
        if self.now >= self.gossip.saved_at + self.config.gossip() || !self.journal.is_urgent() {
            self.save_contacts();
        }
    }

    pub(super) fn spread_gossip(&mut self) {
        if self.now < self.gossip.next_at {
            return;
        }
        self.gossip.next_at = self.now + self.config.gossip();
        self.gossip.rounds += 1;
        let peers: Vec<_> = self.peers.keys().copied().collect();
        for (index, &peer) in peers.iter().enumerate() {
            self.send_gossip(peer, index == self.gossip.rounds % peers.len());
        }
        // A member that is cut off keeps every address: any of them may be its way back.
        if self.leader().is_some() {
            let limit = FORGET_AFTER * self.config.election_timeout;
            let retired = &self.durable.ledger.branch.retired;
            let gone = |id: &MemberId| {
                let silence = self.now - self.peers[id].heard_at;
                silence > limit || (silence > self.config.silence() && retired.contains(id))
            };
            let stale: Vec<_> = peers.into_iter().filter(gone).collect();
            self.forget(|id| stale.contains(&id));
        }
    }

    fn send_gossip(&mut self, to: MemberId, with_contacts: bool) {
        let heard = self.peers.values().filter(|peer| with_contacts && peer.is_alive(self.now, &self.config));
        let gossip = Gossip {
            branches: self.branches.keys().copied().collect(),
            position: self.durable.ledger.cursor.position,
            health: self.health.clone(),
            disk_stalled: self.is_disk_stalled(),
            catch_up_rate: self.catch_up_rate(),
            contacts: heard
                .map(|peer| peer.contact.clone())
                .filter(|contact| !contact.address.is_empty())
                .collect(),
        };
        self.outbox.send(to, Message::Gossip(gossip));
    }

    pub(super) fn on_gossip(&mut self, from: MemberId, gossip: Gossip) {
        if let Some(peer) = self.peers.get_mut(&from) {
            peer.position = gossip.position;
            peer.health = gossip.health;
            peer.disk_stalled = gossip.disk_stalled;
            peer.catch_up_rate = gossip.catch_up_rate;
        }
        for id in gossip.branches {
            if !self.branches.contains_key(&id) && !self.dropped.contains(&id) {
                self.outbox.send(from, Message::AskJoin(id));
            }
        }
        gossip.contacts.into_iter().for_each(|contact| self.learn_contact(contact, false));
    }
}
