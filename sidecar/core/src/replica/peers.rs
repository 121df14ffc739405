//! The table of other members: where each is, when it was last heard, and what it last said of itself.
//!
//! Only this file changes a [`Peer`]. It reads the logs to see who votes, and sends nothing. Addresses are
//! hints: a member's own word beats hearsay, and hearsay is taken only about the silent. Write numbers are
//! more than hints: by them this file notices a peer that has restarted from an old copy of its volume.

use std::collections::BTreeMap;

use super::{
    clock::{self, Consensus, WallClock},
    context::Context,
    logs::Logs,
};
use crate::{
    BranchId, Contact, Envelope, FIRST_LEVEL, Health, Level, MAX_MEMBERS, MemberId, Micros, Position, Slot,
    message::Gossip,
    mutants::{Mutant, broken},
};

/// The table has room for a whole group and all its replacements, twice over.
const MAX_PEERS: usize = 4 * MAX_MEMBERS;
/// A member without a vote is forgotten after this many election timeouts of silence.
const FORGET_AFTER: u64 = 800;

pub(super) struct Peers {
    table: BTreeMap<MemberId, Peer>,
    /// It grows when a peer appears, gets another name or address, or is forgotten.
    addresses_version: u64,
}

pub(super) struct Peer {
    pub contact: Contact,
    /// How far its trunk has come.
    pub trunk_slot: Slot,
    pub trunk_branch: BranchId,
    pub position: Position,
    pub health: Health,
    pub disk_stalled: bool,
    /// The highest feature level that it supports, as its latest envelope said.
    pub supported_level: Level,
    /// The bytes a second at which it is catching up, if the writers are to stay under that.
    pub catch_up_rate: Option<u64>,
    wall_clock: WallClock,
    /// It is not to be asked for history before this time.
    pub avoided_until: Micros,
    /// When it was last heard or, if it never was, when this member first heard of it.
    pub heard_at: Micros,
    /// It has been heard, and its link has not closed since.
    linked: bool,
}

/// What an envelope has shown about its sender.
#[derive(Debug, PartialEq)]
pub(super) enum Sender {
    /// It was known to be alive, in this incarnation.
    Steady,
    /// It had been silent, so what was sent to it may be lost.
    Returned,
    /// It is in another incarnation than the last that was heard.
    Restarted,
    /// It started from fewer writes than this contact was seen to have. Either the envelope is a late one
    /// from an earlier incarnation, or the volume has forgotten its promises. Only the sender can tell.
    Behind(Contact),
}

impl Peer {
    fn new(contact: Contact, now: Micros) -> Self {
        Self {
            contact,
            trunk_slot: Slot::ZERO,
            trunk_branch: BranchId::NONE,
            position: Position::ZERO,
            health: Health::default(),
            disk_stalled: false,
            supported_level: FIRST_LEVEL,
            catch_up_rate: None,
            wall_clock: WallClock::Unheard,
            avoided_until: 0,
            heard_at: now,
            linked: false,
        }
    }

    pub fn is_alive(&self, cx: &Context) -> bool {
        self.linked && cx.now - self.heard_at <= cx.config.silence()
    }
}

impl Peers {
    pub fn new(contacts: &[Contact], cx: &Context) -> Self {
        let others = contacts.iter().filter(|contact| ![MemberId::NONE, cx.me].contains(&contact.id));
        let table = others.map(|contact| (contact.id, Peer::new(contact.clone(), cx.now))).collect();
        Self { table, addresses_version: 0 }
    }

    pub fn addresses_version(&self) -> u64 {
        self.addresses_version
    }

    pub fn get(&self, member: MemberId) -> Option<&Peer> {
        self.table.get(&member)
    }

    /// All peers, in the order of their ids.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Peer> {
        self.table.values()
    }

    /// The member, if it is alive.
    pub fn alive(&self, member: MemberId, cx: &Context) -> Option<&Peer> {
        self.get(member).filter(|peer| peer.is_alive(cx))
    }

    pub fn is_alive(&self, member: MemberId, cx: &Context) -> bool {
        self.alive(member, cx).is_some()
    }

    pub fn all_alive(&self, cx: &Context) -> impl Iterator<Item = &Peer> {
        self.iter().filter(move |peer| peer.is_alive(cx))
    }

    /// What the wall clocks of those of the voters that are alive say together. `own` is this member's.
    pub fn consensus(&self, voters: &[MemberId], own: WallClock, cx: &Context) -> Option<Consensus> {
        let wall_clock = |&voter: &MemberId| match voter == cx.me {
            true => own,
            false => self.alive(voter, cx).map_or(WallClock::Unheard, |peer| peer.wall_clock),
        };
        Consensus::of(&voters.iter().map(wall_clock).collect::<Vec<_>>())
    }

    pub fn contacts(&self) -> Vec<Contact> {
        self.iter().map(|peer| peer.contact.clone()).collect()
    }

    /// A member's name, or its id while the name is unknown.
    pub fn name_of(&self, member: MemberId) -> String {
        let name = self.get(member).map(|peer| peer.contact.name.clone());
        name.filter(|name| !name.is_empty()).unwrap_or_else(|| format!("{member:016x}"))
    }

    pub fn has_room_for(&self, member: MemberId) -> bool {
        self.table.len() < MAX_PEERS || self.table.contains_key(&member)
    }

    /// The members that have been silent for very long, or are silent and retired.
    pub fn departed(&self, retired: &[MemberId], cx: &Context) -> Vec<MemberId> {
        let has_departed = |peer: &&Peer| {
            let silence = cx.now - peer.heard_at;
            silence > FORGET_AFTER * cx.config.election_timeout
                || (silence > cx.config.silence() && retired.contains(&peer.contact.id))
        };
        self.iter().filter(has_departed).map(|peer| peer.contact.id).collect()
    }

    fn get_or_add(&mut self, id: MemberId, now: Micros) -> &mut Peer {
        self.table.entry(id).or_insert_with(|| {
            self.addresses_version += 1;
            Peer::new(Contact { id, ..Contact::default() }, now)
        })
    }

    /// Notes what the outside of an envelope says about its sender.
    pub fn hear(&mut self, from: MemberId, envelope: &Envelope, cx: &Context) -> Sender {
        let peer = self.get_or_add(from, cx.now);
        let mut has_lost_writes = envelope.boot_write_number < peer.contact.write_number;
        if broken(Mutant::OldCopyVotes) {
            has_lost_writes = false;
        }
        let sender = if peer.contact.incarnation == envelope.incarnation {
            if peer.is_alive(cx) { Sender::Steady } else { Sender::Returned }
        } else if has_lost_writes {
            return Sender::Behind(peer.contact.clone());
        } else {
            *peer = Peer { avoided_until: peer.avoided_until, ..Peer::new(peer.contact.clone(), cx.now) };
            Sender::Restarted
        };
        peer.supported_level = envelope.level();
        peer.heard_at = cx.now;
        peer.linked = true;
        peer.contact.incarnation = envelope.incarnation;
        peer.contact.write_number = peer.contact.write_number.max(envelope.write_number);
        if envelope.trunk_slot >= peer.trunk_slot {
            peer.trunk_slot = envelope.trunk_slot;
            peer.trunk_branch = envelope.trunk_branch;
        }
        sender
    }

    /// Notes what a member's gossip says about that member.
    pub fn note_gossip(&mut self, from: MemberId, gossip: &Gossip, now: Micros) {
        if let Some(peer) = self.table.get_mut(&from) {
            peer.position = gossip.position;
            peer.health.clone_from(&gossip.health);
            peer.disk_stalled = gossip.disk_stalled;
            peer.catch_up_rate = gossip.catch_up_rate;
            peer.wall_clock = gossip
                .clocks
                .map_or(WallClock::Untold, |told| WallClock::At(clock::offset_of(told.wall, now)));
        }
    }

    pub fn note_link_closed(&mut self, member: MemberId) {
        if let Some(peer) = self.table.get_mut(&member) {
            peer.linked = false;
        }
    }

    /// Keeps the member from being chosen as a source of history for a while.
    pub fn avoid(&mut self, member: MemberId, until: Micros) {
        if let Some(peer) = self.table.get_mut(&member) {
            peer.avoided_until = until;
        }
    }

    /// Takes a name and an address, and returns whether they replace others.
    pub fn learn_contact(&mut self, contact: Contact, first_hand: bool, cx: &Context) -> bool {
        let Contact { id, name, address, .. } = contact;
        if id == cx.me || id == MemberId::NONE || !self.has_room_for(id) {
            return false;
        }
        let peer = self.get_or_add(id, cx.now);
        let differs = peer.contact.name != name || peer.contact.address != address;
        let replaces = differs && (first_hand || peer.contact.address.is_empty() || !peer.is_alive(cx));
        if replaces {
            peer.contact.name = name;
            peer.contact.address = address;
            self.addresses_version += 1;
        }
        replaces
    }

    /// Forgets those of the picked members that are silent and hold no vote. Returns whether there were any.
    pub fn forget(&mut self, is_picked: impl Fn(MemberId) -> bool, logs: &Logs, cx: &Context) -> bool {
        let before = self.table.len();
        self.table.retain(|id, peer| {
            let votes = logs.iter().any(|log| log.spec.voters.contains(id));
            votes || peer.is_alive(cx) || !is_picked(*id)
        });
        let has_forgotten = self.table.len() != before;
        self.addresses_version += u64::from(has_forgotten);
        has_forgotten
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Config;

    fn at(now: Micros) -> Context {
        Context { me: MemberId(1), incarnation: 1, config: Config::default(), now, timestamp: None }
    }

    fn envelope(incarnation: u64, boot_write_number: u64, write_number: u64) -> Envelope {
        Envelope { incarnation, boot_write_number, write_number, ..Envelope::default() }
    }

    #[test]
    fn an_envelope_shows_a_return_a_restart_and_a_volume_that_went_back() {
        let late = at(2 * Config::default().silence());
        let mut peers = Peers::new(&[], &at(0));
        assert_eq!(peers.hear(MemberId(2), &envelope(7, 0, 5), &at(0)), Sender::Restarted);
        assert_eq!(peers.hear(MemberId(2), &envelope(7, 0, 9), &at(1)), Sender::Steady);
        assert_eq!(peers.hear(MemberId(2), &envelope(7, 0, 6), &late), Sender::Returned);
        let seen = Contact { id: MemberId(2), incarnation: 7, write_number: 9, ..Contact::default() };
        assert_eq!(peers.hear(MemberId(2), &envelope(8, 8, 20), &late), Sender::Behind(seen));
        assert_eq!(peers.hear(MemberId(2), &envelope(8, 9, 9), &late), Sender::Restarted);
    }

    #[test]
    fn hearsay_moves_only_a_silent_member() {
        let contact =
            |address: &str| Contact { id: MemberId(2), address: address.into(), ..Contact::default() };
        let cx = &at(0);
        let mut peers = Peers::new(&[contact("old")], cx);
        peers.hear(MemberId(2), &envelope(7, 0, 0), cx);
        assert!(!peers.learn_contact(contact("rumoured"), false, cx));
        assert!(peers.learn_contact(contact("own word"), true, cx));
        assert!(!peers.learn_contact(contact("own word"), true, cx));
        assert_eq!(peers.addresses_version(), 1, "only the move counts");
        peers.note_link_closed(MemberId(2));
        assert!(peers.learn_contact(contact("rumoured"), false, cx));
        assert_eq!(peers.contacts()[0].address, "rumoured");
    }
}
