//! One member. This file holds its state and its turn; each role has a file of its own.
//!
//! Every member follows every live branch that it knows, in the same way. Only the acks and
//! promises of a branch's voters count, and only they stand for election.

mod acceptor;
mod backlog;
mod branches;
mod counts;
mod download;
mod election;
mod gossip;
mod leader;
mod proposer;
mod reads;
mod reconfigure;
mod replication;
mod source;
mod speculation;
mod tail;
mod throttle;
mod transfer;
mod trunk;
mod view;

use std::collections::{BTreeMap, VecDeque};

pub use counts::Counts;
pub use reconfigure::{Recon, ReconError};
pub use view::{BranchReport, BranchView, PeerView, TransferView};

use self::{
    backlog::Backlog, branches::Branch, gossip::Peer, proposer::Proposer, reads::Reader, source::Outgoing,
    speculation::Speculation, tail::Tails, throttle::Throttle, transfer::Transfer,
};
use crate::{
    BranchId, Change, Chosen, Config, Durable, Envelope, Health, MemberId, Message, Micros, Output, Partial,
    Record, Run, TransferId, WriteBatch,
    journal::Journal,
    mutants::{Mutant, broken},
    output::Outbox,
};

/// What a member starts from.
pub struct Boot {
    pub member: MemberId,
    /// Must never have been used before. It also seeds the replica's randomness.
    pub run: Run,
    /// All of it must be synced.
    pub state: Durable,
    /// Of the last batch that the store holds.
    pub generation: u64,
    /// How much log follows the store's last checkpoint.
    pub since_checkpoint: usize,
    /// A transfer that an earlier run left unfinished.
    pub partial: Option<Partial>,
}

pub struct Replica {
    me: MemberId,
    run: Run,
    boot_generation: u64,
    config: Config,
    rng: fastrand::Rng,
    now: Micros,
    wall_clock: u64,
    /// After a freeze: until when closed connections are put down to that, not to their other end.
    drowsy_until: Micros,
    health: Health,
    damaged: bool,

    durable: Durable,
    journal: Journal,
    /// What is not durable about each of `durable.logs`.
    branches: BTreeMap<BranchId, Branch>,
    /// The newest branch known to be valid. It is ahead of the trunk while this member lags.
    valid: BranchId,
    /// The latest branches that were dropped, so that late messages do not prompt a JOIN.
    dropped: VecDeque<BranchId>,
    tails: Tails,

    peers: BTreeMap<MemberId, Peer>,
    gossip: gossip::Timers,
    proposer: Proposer,
    reader: Reader,
    transfer: Transfer,
    backlog: Backlog,
    /// The streams of history to the members that fetch from this one.
    outgoing: BTreeMap<TransferId, Outgoing>,
    throttle: Option<Throttle>,
    speculation: Speculation,
    counts: Counts,

    outbox: Outbox,
    outputs: Vec<Output>,
}

impl Replica {
    pub fn new(boot: Boot, config: Config, now: Micros) -> Self {
        let trunk = &boot.state.ledger;
        let mut replica = Self {
            me: boot.member,
            run: boot.run,
            boot_generation: boot.generation,
            config,
            rng: fastrand::Rng::with_seed(boot.run),
            now,
            wall_clock: 0,
            drowsy_until: 0,
            health: Health::default(),
            damaged: false,
            journal: Journal::new(boot.generation, trunk.slot, boot.since_checkpoint),
            branches: BTreeMap::new(),
            valid: trunk.branch.id,
            dropped: VecDeque::new(),
            tails: Tails::default(),
            peers: boot
                .state
                .contacts
                .iter()
                .filter(|contact| ![0, boot.member].contains(&contact.id))
                .map(|contact| (contact.id, Peer::new(contact.clone(), now)))
                .collect(),
            gossip: gossip::Timers::default(),
            proposer: Proposer::default(),
            reader: Reader::default(),
            transfer: Transfer::new(boot.partial, now),
            backlog: Backlog::default(),
            outgoing: BTreeMap::new(),
            throttle: None,
            speculation: Speculation::default(),
            counts: Counts::default(),
            outbox: Outbox::default(),
            outputs: Vec::new(),
            durable: boot.state,
        };
        replica.match_branches_to_logs();
        let with_backlog: Vec<_> = replica.durable.backlogs().map(|extent| extent.branch).collect();
        with_backlog.into_iter().for_each(|id| replica.learn_valid(id));
        // A crash may have come between a snapshot's checkpoint and this record.
        replica.note_retirement(replica.durable.ledger.branch.retired.contains(&replica.me));
        replica
    }

    /// `now` is monotonic. `wall_clock`, in microseconds since 1970, only stamps entries.
    pub fn set_time(&mut self, now: Micros, wall_clock: u64) {
        let elapsed = now.saturating_sub(self.now);
        self.now += elapsed;
        self.wall_clock = wall_clock;
        // A member that was frozen could not have heard its leader. It listens before it judges.
        if elapsed > self.config.election_timeout / 2 {
            self.drowsy_until = now + self.config.election_timeout;
            self.journal.excuse(elapsed);
            self.branches.values_mut().for_each(|branch| branch.excuse(elapsed, now));
        }
    }

    pub fn set_health(&mut self, health: Health) {
        if health.stopping != self.health.stopping || health.snapshotting != self.health.snapshotting {
            self.gossip.hurry();
        }
        self.health = health;
    }

    pub fn receive(&mut self, from: MemberId, envelope: Envelope) {
        if self.damaged || from == self.me || !self.hear(from, &envelope) {
            return;
        }
        for message in envelope.packets.into_iter().filter_map(|packet| packet.message) {
            self.handle(from, message);
        }
        self.learn_valid(envelope.trunk_branch);
    }

    fn handle(&mut self, from: MemberId, message: Message) {
        if matches!(message, Message::Submit(_) | Message::ReadAsk(_)) {
            self.note_clients_at(from);
        }
        match message {
            Message::Append(append) => self.on_append(from, append),
            Message::Ack(ack) => self.on_ack(from, ack),
            Message::Submit(submit) => self.on_submit(from, submit),
            Message::Taken(taken) => self.on_taken(taken),
            Message::ReadAsk(read) => self.on_read_ask(from, read),
            Message::ReadGrant(read) => self.on_read_grant(read),
            Message::Probe(candidacy) => self.on_probe(from, candidacy),
            Message::Support(candidacy) => self.on_support(from, candidacy),
            Message::Prepare(candidacy) => self.on_prepare(from, candidacy),
            Message::Promise(promise) => self.on_promise(from, promise),
            Message::Reject(promise) => self.on_reject(promise),
            Message::Join(join) => self.on_join(from, join),
            Message::AskJoin(branch) => self.send_join(from, branch),
            Message::Gossip(gossip) => self.on_gossip(from, gossip),
            Message::Seen(contact) => self.on_seen(from, contact),
            Message::Fetch(fetch) => self.on_fetch(from, fetch),
            Message::History(history) => self.on_history(from, history),
            Message::Chunk(chunk) => self.on_chunk(from, chunk),
        }
    }

    /// Does all that the turn's inputs and the time call for.
    pub fn flush(&mut self) -> Vec<Output> {
        if self.damaged {
            self.outputs.retain(|output| matches!(output, Output::Damaged(_)));
            return std::mem::take(&mut self.outputs);
        }
        self.adjust_throttle();
        loop {
            while let Some((to, message)) = self.journal.release() {
                self.outbox.send(to, message);
            }
            let turned = self.step();
            let own = self.outbox.take_own(self.me);
            if own.is_empty() && !turned {
                break;
            }
            own.into_iter().for_each(|message| self.handle(self.me, message));
        }
        self.speculate();
        self.fetch_if_behind();
        self.backfill();
        self.feed_transfers();
        self.spread_gossip();
        let trunk = &self.durable.ledger;
        let blank = Envelope {
            run: self.run,
            boot_generation: self.boot_generation,
            generation: self.journal.synced,
            trunk_slot: trunk.slot,
            trunk_branch: trunk.branch.id,
            packets: Vec::new(),
            supported_level: self.config.supported_level,
        };
        self.outbox.seal(&blank, self.config.message_bytes, &mut self.outputs);
        std::mem::take(&mut self.outputs)
    }

    /// One pass over the roles. True if entries left the logs, which may give them more to do.
    fn step(&mut self) -> bool {
        self.submit();
        self.hand_over_if_unfit();
        let ids: Vec<_> = self.branches.keys().copied().collect();
        for id in ids {
            if self.branches.contains_key(&id) {
                self.campaign_if_due(id);
                // Before the trunk advances: a finished branch is dropped, and its followers need its last news.
                self.lead(id);
                self.send_ack(id);
            }
        }
        let drained = self.drain_backlog();
        let advanced = self.advance_trunk();
        let spilled = self.spill();
        self.serve_reads();
        drained || advanced || spilled
    }

    /// The next batch for the store, if one is due and none is being written.
    pub fn take_write(&mut self) -> Option<WriteBatch> {
        if self.damaged || !self.journal.is_due(self.now, &self.config) {
            return None;
        }
        self.save_contacts_if_stale();
        Some(self.journal.take(&self.durable, self.now, &self.config))
    }

    /// The batch from [`Self::take_write`] is durable.
    pub fn synced(&mut self) {
        self.journal.finish();
        self.branches.values_mut().for_each(|branch| branch.note_synced(self.journal.synced));
    }

    /// The only way in which durable state changes, apart from installing a snapshot.
    fn record(&mut self, change: Change) {
        if change.level() > self.durable.level && !broken(Mutant::LevelInOldFormat) {
            // This begins a segment in the new format, which an older release refuses. In the old
            // format it would read the branch and silently drop its level.
            self.durable.level = change.level();
            self.journal.checkpoint(&self.durable, true, self.now);
        }
        let record = Record { change: Some(change) };
        let mut chosen = Chosen::default();
        if let Err(error) = self.durable.apply(&record, &mut chosen) {
            panic!("the replica broke its own log: {error}");
        }
        self.journal.record(record, self.now);
        for (slot, entry) in chosen.backlogged {
            self.tails.backlog.push(slot, entry, self.config.recent_bytes);
        }
        chosen.committed.into_iter().for_each(|entry| self.on_committed(entry));
        self.match_branches_to_logs();
    }
}
