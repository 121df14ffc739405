//! One member of a group. This file holds the parts of a [`Replica`], and runs its turn.
//!
//! Every member follows every live branch that it knows, in the same way. Only the acks and
//! promises of a branch's voters count, and only they stand for election.
//!
//! Five files see the whole replica. They decide little, and lend each part only what it needs:
//!
//! | file       | takes                                                        |
//! | ---------- | ------------------------------------------------------------ |
//! | this one   | the time, the turn and finished writes                       |
//! | `inbound`  | envelopes, and news of links and addresses                   |
//! | `requests` | proposals, reads and RECONs                                  |
//! | `trunk`    | committed entries, snapshots and the history store's answers |
//! | `view`     | questions, which change nothing                              |
//!
//! No other file names `Replica`. Each owns its own state:
//!
//! | files                                                      | own                                    |
//! | ---------------------------------------------------------- | -------------------------------------- |
//! | `branches`, `logs`, `role`, `tail_cache`, `counts`         | the live branches, and all that is durable |
//! | `acceptor`, `election`                                     | following and campaigning in one branch |
//! | `leader`, `inbox`, `replication`, `read_index`             | leading one branch                     |
//! | `proposer`, `reads`, `speculation`                         | what this member's app waits for and sees |
//! | `peers`, `gossip`                                          | what is known of the other members     |
//! | `clock`                                                    | the time that entries are stamped with |
//! | `transfer`, `download`, `backfill`, `backlog`, `throttle`  | catching up                            |
//! | `reconfigure`, `validation`, `context`                     | nothing that they can change |
//! | `source`                                                   | helping others to catch up             |

mod acceptor;
mod backfill;
mod backlog;
mod branches;
mod clock;
mod context;
mod counts;
mod download;
mod election;
mod gossip;
mod inbound;
mod inbox;
mod leader;
mod logs;
mod peers;
mod proposer;
mod read_index;
mod reads;
mod reconfigure;
mod replication;
mod requests;
mod role;
mod source;
mod speculation;
mod tail_cache;
#[cfg(test)]
mod tests;
mod throttle;
mod transfer;
mod trunk;
mod validation;
mod view;

pub use clock::ClockView;
pub use counts::Counts;
pub use reconfigure::{Recon, ReconError};
pub use view::{BranchReport, BranchView, PeerView, TransferView};

use self::{
    backfill::Backfiller,
    backlog::BacklogDrain,
    branches::Branches,
    clock::GroupClock,
    context::Context,
    gossip::{Gossiper, News},
    logs::Logs,
    peers::Peers,
    proposer::Proposer,
    reads::Reader,
    source::Source,
    speculation::Speculation,
    throttle::Throttle,
    transfer::Transfer,
};
use crate::{
    Config, Durable, Envelope, Health, Incarnation, MemberId, Micros, Output, Partial, WriteBatch,
    journal::Journal, output::Outbox,
};

/// What a member starts from.
pub struct Boot {
    pub member: MemberId,
    /// It must never have been used before. It also seeds the replica's randomness.
    pub incarnation: Incarnation,
    /// The state that the store has recovered. All of it must be synced.
    pub state: Durable,
    /// The number of the last write that the store holds.
    pub write_number: u64,
    /// How many bytes of log follow the store's last checkpoint.
    pub since_checkpoint: usize,
    /// How much the store holds of a snapshot that an earlier incarnation was fetching.
    pub partial: Option<Partial>,
}

pub struct Replica {
    cx: Context,
    rng: fastrand::Rng,
    /// The number of the last write that the volume held when this incarnation began.
    boot_write_number: u64,
    /// After a pause of this process, links that close before this time are put down to the pause.
    waking_until: Micros,
    contacts_saved_at: Micros,
    /// The volume has lost synced writes, so the replica does nothing more.
    damaged: bool,

    branches: Branches,
    peers: Peers,
    gossiper: Gossiper,
    clock: GroupClock,
    proposer: Proposer,
    reader: Reader,
    speculation: Speculation,
    transfer: Transfer,
    backfiller: Backfiller,
    backlog: BacklogDrain,
    source: Source,
    throttle: Throttle,
    outbox: Outbox,
}

impl Replica {
    pub fn new(boot: Boot, config: Config, now: Micros) -> Self {
        let cx = Context { me: boot.member, incarnation: boot.incarnation, config, now, timestamp: None };
        let journal = Journal::new(boot.write_number, boot.state.trunk_state.slot, boot.since_checkpoint);
        Self {
            rng: fastrand::Rng::with_seed(boot.incarnation),
            boot_write_number: boot.write_number,
            waking_until: 0,
            contacts_saved_at: 0,
            damaged: false,
            peers: Peers::new(&boot.state.contacts, &cx),
            branches: Branches::new(Logs::new(boot.state, journal), &cx),
            gossiper: Gossiper::default(),
            clock: GroupClock::default(),
            proposer: Proposer::default(),
            reader: Reader::default(),
            speculation: Speculation::default(),
            transfer: Transfer::new(boot.partial, now),
            backfiller: Backfiller::default(),
            backlog: BacklogDrain::default(),
            source: Source::default(),
            throttle: Throttle::default(),
            outbox: Outbox::default(),
            cx,
        }
    }

    /// `now` is monotonic. `wall_clock`, in microseconds since 1970, only starts and steers the group clock.
    pub fn set_time(&mut self, now: Micros, wall_clock: u64) {
        let elapsed = now.saturating_sub(self.cx.now);
        self.cx.now += elapsed;
        self.clock.set_wall_clock(wall_clock, self.cx.now);
        // This comes before any input, so that after a freeze the peers count as unheard.
        if self.clock.is_steering_due(self.cx.now) {
            let consensus =
                self.peers.consensus(&self.newest_branch().voters, self.clock.wall_clock(), &self.cx);
            self.clock.steer(consensus, self.cx.now, &self.cx.config);
        }
        self.cx.timestamp = self.clock.read(self.cx.now);
        // A member that was frozen could not have heard its leader. It listens before it judges.
        if elapsed > self.cx.config.election_timeout / 2 {
            self.waking_until = now + self.cx.config.election_timeout;
            self.branches.discount_pause(elapsed, now);
        }
    }

    /// Sets what this member's gossip says about it and its app.
    pub fn set_health(&mut self, health: Health) {
        self.gossiper.set_health(health);
    }

    /// Does all that the turn's inputs and the time call for.
    pub fn flush(&mut self) -> Vec<Output> {
        if self.damaged {
            let mut outputs = self.outbox.take_outputs();
            outputs.retain(|output| matches!(output, Output::Damaged(_)));
            return outputs;
        }
        let own_rate = self.catch_up_rate();
        self.throttle.adjust(own_rate, self.branches.logs(), &self.peers, &self.cx);
        loop {
            self.branches.release_messages(&mut self.outbox);
            let has_moved = self.step();
            // A member's messages to itself take the same path as all others, but never leave it.
            let own = self.outbox.take_messages_to(self.cx.me);
            if own.is_empty() && !has_moved {
                break;
            }
            for message in own {
                self.handle(self.cx.me, message);
            }
        }
        let Self { cx, rng, branches, peers, outbox, .. } = self;
        self.speculation.update(branches, &mut self.proposer, outbox);
        self.transfer.fetch_if_behind(branches, peers, rng, cx, outbox);
        self.backfiller.fetch_if_behind(branches, peers, rng, cx, outbox);
        self.source.feed(branches.logs(), cx, outbox);
        self.gossip_if_due();
        self.outbox.pack(&self.empty_envelope(), self.cx.config.message_bytes);
        self.outbox.take_outputs()
    }

    /// Makes one pass over the roles. Returns whether entries left the logs, which may give them more to do.
    fn step(&mut self) -> bool {
        self.prepare_timestamp();
        self.proposer.forward(&self.branches, &self.peers, &mut self.rng, &self.cx, &mut self.outbox);
        let is_fit = self.is_fit_to_lead();
        if !is_fit {
            self.hand_over();
        }
        let Self { cx, rng, branches, peers, throttle, outbox, .. } = self;
        // This comes before the trunk advances: a finished branch is dropped, and its followers need its last news.
        branches.for_each_mut(|mut branch| {
            if is_fit {
                election::campaign_if_due(&mut branch, rng, cx, outbox);
            }
            leader::lead(&mut branch, peers, throttle, cx, outbox);
            acceptor::send_ack_if_due(&mut branch, cx, outbox);
        });
        let has_drained = self.drain_backlog();
        let has_advanced = self.advance_trunk();
        let has_spilled = backlog::spill_if_due(&mut self.branches, &self.cx);
        self.reader.serve(&self.branches, &self.cx, &mut self.outbox);
        has_drained || has_advanced || has_spilled
    }

    /// Keeps the group clock up with the trunk, and starts it if this member leads without one (rule 17).
    fn prepare_timestamp(&mut self) {
        let Self { cx, branches, peers, clock, .. } = self;
        clock.keep_up_with(branches.logs().trunk().time(), cx.now);
        if clock.read(cx.now).is_none() {
            let mut led = branches.iter().filter(|branch| branch.state.leader().is_some());
            if let Some(consensus) =
                led.find_map(|branch| peers.consensus(&branch.log.spec.voters, clock.wall_clock(), cx))
            {
                let misses_a_peer = peers.iter().any(|peer| peers.alive(peer.contact.id, cx).is_none());
                clock.start(consensus, misses_a_peer, cx.now, &cx.config);
            }
        }
        cx.timestamp = clock.read(cx.now);
    }

    fn gossip_if_due(&mut self) {
        if !self.gossiper.is_due(self.cx.now) {
            return;
        }
        let news = News {
            branches: &self.branches,
            peers: &self.peers,
            clock: &self.clock,
            catch_up_rate: self.catch_up_rate(),
        };
        self.gossiper.spread(&news, &self.cx, &mut self.outbox);
        // A member that is cut off keeps every address, because any of them may be its way back.
        if self.leader().is_some() {
            let departed = self.peers.departed(&self.branches.logs().trunk().branch.retired, &self.cx);
            self.forget(|member| departed.contains(&member));
        }
    }

    /// What every envelope of this turn says about its sender.
    fn empty_envelope(&self) -> Envelope {
        let logs = self.branches.logs();
        Envelope {
            incarnation: self.cx.incarnation,
            boot_write_number: self.boot_write_number,
            write_number: logs.journal().synced_write(),
            trunk_slot: logs.trunk().slot,
            trunk_branch: logs.trunk().branch.id,
            packets: Vec::new(),
            supported_level: self.cx.config.supported_level,
        }
    }

    /// The next batch for the store, if one is due and none is being written.
    pub fn take_write(&mut self) -> Option<WriteBatch> {
        let journal = self.branches.logs().journal();
        if self.damaged || !journal.is_due(self.cx.now, &self.cx.config) {
            return None;
        }
        // The peers' write numbers ride along with other writes. Writing for their sake alone would raise
        // this member's own number, and so keep an idle group writing for ever. A write that nobody waits
        // for is the last of a burst, so it always takes them.
        if self.cx.now >= self.contacts_saved_at + self.cx.config.gossip() || !journal.is_urgent() {
            self.save_contacts();
        }
        Some(self.branches.take_write(&self.cx))
    }

    /// Says whether the caller has stopped taking writes for lack of room. While it has, a write that waits counts
    /// as a stall of the disk, so this member does not lead.
    pub fn set_writes_withheld(&mut self, are_withheld: bool) {
        self.branches.set_writes_withheld(are_withheld);
    }

    /// The batch from [`Self::take_write`] is durable.
    pub fn synced(&mut self) {
        self.branches.note_synced();
    }

    fn save_contacts(&mut self) {
        self.contacts_saved_at = self.cx.now;
        self.branches.save_contacts(self.peers.contacts(), &self.cx);
    }
}
