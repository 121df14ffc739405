//! The digest that each member sends to every other, three times in an election timeout. It repeats
//! JOINs (rule 6), spreads addresses, and is how failures are noticed.
//!
//! This file owns when gossip is due and what this member says of its own health. It only reads the
//! branches, the peers and the clock. What is heard from others is kept in `peers.rs`.

use super::{branches::Branches, clock::GroupClock, context::Context, peers::Peers};
use crate::{FIRST_LEVEL, Health, MemberId, Message, Micros, message::Gossip, output::Outbox};

#[derive(Default)]
pub(super) struct Gossiper {
    health: Health,
    next_at: Micros,
    /// How often gossip has gone to all peers. Each time, the next peer in turn also gets the contacts.
    times_spread: usize,
}

/// What a digest is made from, besides this member's health.
pub(super) struct News<'a> {
    pub branches: &'a Branches,
    pub peers: &'a Peers,
    pub clock: &'a GroupClock,
    pub catch_up_rate: Option<u64>,
}

impl Gossiper {
    pub fn health(&self) -> &Health {
        &self.health
    }

    /// Others act on whether this member is stopping or saving a snapshot, so they hear that at once.
    pub fn set_health(&mut self, health: Health) {
        let urgent = |health: &Health| (health.stopping, health.snapshotting, health.app_is_steady);
        if urgent(&health) != urgent(&self.health) {
            self.next_at = 0;
        }
        self.health = health;
    }

    pub fn is_due(&self, now: Micros) -> bool {
        now >= self.next_at
    }

    /// Sends a digest to every peer.
    pub fn spread(&mut self, news: &News, cx: &Context, outbox: &mut Outbox) {
        self.next_at = cx.now + cx.config.gossip();
        self.times_spread += 1;
        let count = news.peers.iter().len();
        for (index, peer) in news.peers.iter().enumerate() {
            let with_contacts = index == self.times_spread % count;
            outbox.send(peer.contact.id, self.digest(news, with_contacts, cx));
        }
    }

    /// Sends a digest with the contacts to a member whose link has just come up.
    pub fn greet(&self, member: MemberId, news: &News, cx: &Context, outbox: &mut Outbox) {
        outbox.send(member, self.digest(news, true, cx));
    }

    fn digest(&self, news: &News, with_contacts: bool, cx: &Context) -> Message {
        let logs = news.branches.logs();
        let heard = news.peers.all_alive(cx).map(|peer| &peer.contact);
        Message::Gossip(Gossip {
            branches: news.branches.ids(),
            position: logs.trunk().cursor.position,
            health: self.health.clone(),
            disk_stalled: logs.is_disk_stalled(cx),
            catch_up_rate: news.catch_up_rate,
            // A member that plays the first release is as silent about its clocks as that release.
            clocks: (cx.config.supported_level > FIRST_LEVEL).then(|| news.clock.to_gossip(cx.now)),
            contacts: heard.filter(|contact| with_contacts && !contact.address.is_empty()).cloned().collect(),
        })
    }
}
