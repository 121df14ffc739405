//! The replica's inputs from the network: envelopes, links that open and close, and addresses.
//!
//! This file owns no state. It sees the whole replica, and passes each message to the part that it is for. It
//! ignores a sender below the group's feature level, and gives up on a leader that has restarted or hung up.
//! It stops the replica for good if a peer shows that this member's volume has lost synced writes.

use super::{Replica, acceptor, election, gossip::News, leader, peers::Sender, validation::Validator};
use crate::{
    BranchId, Contact, Envelope, Malformed, MemberId, Message, Output,
    message::Gossip,
    mutants::{Mutant, broken},
};

impl Replica {
    /// Takes an envelope from another member.
    ///
    /// It fails at a message that no correct member sends. Nothing of that message or of those after it is
    /// acted on, and the replica stays usable. The driver should close the link.
    pub fn receive(&mut self, from: MemberId, envelope: Envelope) -> Result<(), Malformed> {
        envelope.validate()?;
        if self.damaged || from == self.cx.me || !self.hear(from, &envelope) {
            return Ok(());
        }
        for message in envelope.packets.into_iter().filter_map(|packet| packet.message) {
            self.validator().check(from, &message)?;
            self.handle(from, message);
        }
        self.branches.learn_valid(envelope.trunk_branch);
        Ok(())
    }

    pub(super) fn validator(&self) -> Validator<'_> {
        Validator { me: self.cx.me, branches: &self.branches, backfilling: self.backfiller.branch() }
    }

    /// Acts on what an envelope says about its sender. Returns false if its messages must be ignored.
    fn hear(&mut self, from: MemberId, envelope: &Envelope) -> bool {
        if envelope.level() < self.level() {
            return false;
        }
        if !self.peers.has_room_for(from) {
            self.forget(|_| true);
        }
        match self.peers.hear(from, envelope, &self.cx) {
            Sender::Steady => {}
            Sender::Returned => self.connected(from),
            Sender::Restarted => {
                self.branches.give_up_on(
                    |ballot| ballot.member == from && ballot.incarnation != envelope.incarnation,
                    self.cx.now,
                );
                self.connected(from);
            }
            Sender::Behind(seen) => {
                self.outbox.send(from, Message::Seen(seen));
                return false;
            }
        }
        true
    }

    /// Handles one message. Returns `None` if it is for a branch that is not live, and so was dropped.
    pub(super) fn handle(&mut self, from: MemberId, message: Message) -> Option<()> {
        let Self { cx, branches, outbox, .. } = self;
        if matches!(message, Message::Forward(_) | Message::ReadIndex(_)) {
            branches.leaders_mut().for_each(|leader| leader.followers_mut().note_clients_at(from, cx));
        }
        match message {
            // Requests within a branch. The sender is told if this member lacks the branch.
            Message::Append(append) => acceptor::on_append(
                branches.get_or_ask(append.branch, from, outbox)?,
                from,
                append,
                cx,
                outbox,
            ),
            Message::Forward(forward) => leader::on_forward(
                branches.get_or_ask(forward.branch, from, outbox)?,
                from,
                forward,
                cx,
                outbox,
            ),
            Message::ReadIndex(read) => {
                leader::on_read_index(branches.get_or_ask(read.branch, from, outbox)?, from, read, cx, outbox)
            }
            Message::PreVote(request) => election::on_pre_vote(
                branches.get_or_ask(request.branch, from, outbox)?,
                from,
                request,
                cx,
                outbox,
            ),
            Message::Prepare(prepare) => election::on_prepare(
                branches.get_or_ask(prepare.branch, from, outbox)?,
                from,
                prepare,
                cx,
                outbox,
            ),

            // Their answers.
            Message::Ack(ack) => leader::on_ack(branches.get_mut(ack.branch)?, from, ack, cx),
            Message::ForwardAck(ack) => self.proposer.on_forward_ack(ack, cx),
            Message::ReadIndexReply(reply) => self.reader.on_reply(reply, cx),
            Message::PreVoteGrant(grant) => {
                let is_fit = self.is_fit_to_lead();
                let Self { cx, rng, branches, outbox, .. } = self;
                let mut branch = branches.get_mut(grant.branch)?;
                if election::on_pre_vote_grant(&mut branch, from, grant, rng, cx) && is_fit {
                    election::campaign_if_due(&mut branch, rng, cx, outbox);
                }
            }
            Message::Promise(promise) => {
                election::on_promise(branches.get_mut(promise.branch)?, from, promise.ballot, cx)
            }
            Message::Reject(promise) => {
                election::on_reject(branches.get_mut(promise.branch)?, promise.ballot, cx)
            }

            // News of branches and members.
            Message::Join(join) => branches.on_join(from, join, cx, outbox),
            Message::AskJoin(id) => branches.logs().send_join(from, BranchId(id), cx, outbox),
            Message::Gossip(gossip) => self.on_gossip(from, gossip),
            Message::Seen(seen) => self.on_seen(from, seen),

            // State transfer.
            Message::Fetch(fetch) => self.source.on_fetch(from, fetch, cx, outbox),
            Message::History(history) if history.for_vote => {
                self.backfiller.on_history(from, history, branches, cx)
            }
            Message::History(history) => self.on_history(from, history),
            Message::Chunk(chunk) => self.on_chunk(from, chunk),

            // Repair, which is the business of the member and its store.
            Message::AskPatch(request) => outbox.emit(Output::PatchAsked { from, request }),
            Message::Patch(patch) => outbox.emit(Output::PatchReceived { from, patch }),
        }
        Some(())
    }

    fn on_gossip(&mut self, from: MemberId, mut gossip: Gossip) {
        self.peers.note_gossip(from, &gossip, self.cx.now);
        if let Some(clocks) = &gossip.clocks {
            self.clock.hear(clocks, self.leader() == Some(from), self.cx.now, &self.cx.config);
            self.cx.timestamp = self.clock.read(self.cx.now);
        }
        if broken(Mutant::MissedJoinIgnored) {
            gossip.branches.clear();
        }
        for id in gossip.branches.into_iter().filter(|&id| self.branches.is_unknown(id)) {
            self.outbox.send(from, Message::AskJoin(id.0));
        }
        gossip.contacts.into_iter().for_each(|contact| self.learn_contact(contact, false));
    }

    /// A peer has seen an earlier incarnation of this member. If that one had synced more than this one
    /// started from, the volume may have forgotten promises, and the member must never vote again.
    fn on_seen(&mut self, from: MemberId, seen: Contact) {
        if seen.incarnation != self.cx.incarnation && seen.write_number > self.boot_write_number {
            self.damaged = true;
            self.outbox.emit(Output::Damaged(format!(
                "the volume is an old copy or was cut short: it ended at write {}, but {} has seen write {}",
                self.boot_write_number,
                self.peers.name_of(from),
                seen.write_number
            )));
        }
    }

    /// The link to the member has just come up. What was sent before may be lost.
    pub fn connected(&mut self, member: MemberId) {
        let news = News {
            branches: &self.branches,
            peers: &self.peers,
            clock: &self.clock,
            catch_up_rate: self.catch_up_rate(),
        };
        self.gossiper.greet(member, &news, &self.cx, &mut self.outbox);
        self.branches.hurry_heartbeats();
        self.proposer.resend_to(member);
    }

    /// The member's link to this one has closed, so it has most likely stopped.
    pub fn disconnected(&mut self, member: MemberId) {
        self.peers.note_link_closed(member);
        if self.cx.now >= self.waking_until && !broken(Mutant::ClosedLinkIgnored) {
            self.branches.give_up_on(|ballot| ballot.member == member, self.cx.now);
        }
        self.transfer.note_link_closed(member);
        self.backfiller.note_link_closed(member);
    }

    /// Takes a member's name and address. `first_hand` says that they come from that member itself.
    pub fn learn_contact(&mut self, contact: Contact, first_hand: bool) {
        if self.peers.learn_contact(contact, first_hand, &self.cx) {
            self.save_contacts();
        }
    }

    /// Forgets those of the picked members that are silent and hold no vote.
    pub fn forget(&mut self, is_picked: impl Fn(MemberId) -> bool) {
        if self.peers.forget(is_picked, self.branches.logs(), &self.cx) {
            self.save_contacts();
        }
    }
}
