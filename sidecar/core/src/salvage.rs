//! What is left when a quorum is gone: what each survivor holds, and whose history to keep.
//!
//! A survivor's trunk may end before commands that were acknowledged, since it learns last that
//! what it voted for was chosen. So what it has accepted is kept too. A branch after that may be
//! valid or dead, and nobody is left who knows.

use prost::Message;

use crate::{
    Ballot, Cursor, Delivery, Durable, Slot,
    mutants::{Mutant, broken},
};

/// One member's history. Its encoding passes between releases.
#[derive(Clone, PartialEq, Message)]
pub struct Holding {
    #[prost(uint64, tag = "1")]
    pub epoch: u64,
    #[prost(message, required, tag = "2")]
    pub committed: Cursor,
    /// Through the end of its log of the trunk's branch.
    #[prost(message, required, tag = "3")]
    accepted: Reach,
    /// On through each RECON that seals that.
    #[prost(message, required, tag = "4")]
    speculative: Reach,
}

#[derive(Clone, PartialEq, Message)]
struct Reach {
    /// Of the last log on the way.
    #[prost(uint64, tag = "1")]
    generation: u64,
    #[prost(message, required, tag = "2")]
    accepted: Ballot,
    #[prost(uint64, tag = "3")]
    end: Slot,
    /// The last cursor of each line after the trunk.
    #[prost(message, repeated, tag = "4")]
    lines: Vec<Cursor>,
}

impl Holding {
    fn reach(&self, speculative: bool) -> &Reach {
        if speculative { &self.speculative } else { &self.accepted }
    }

    /// Its last command, with or without those of speculative branches.
    pub fn end(&self, speculative: bool) -> Cursor {
        self.reach(speculative).lines.last().copied().unwrap_or(self.committed)
    }

    /// The slot of its last entry.
    pub fn end_slot(&self, speculative: bool) -> Slot {
        self.reach(speculative).end
    }

    fn contains(&self, committed: Cursor, speculative: bool) -> bool {
        let passes = |end: &Cursor| end.line == committed.line && end.position >= committed.position;
        self.committed.position >= committed.position || self.reach(speculative).lines.iter().any(passes)
    }

    /// The index of the history to keep. It has all that any of them knows to be committed, and is
    /// otherwise the one that would have won an election.
    pub fn best(holdings: &[&Self], speculative: bool) -> Option<usize> {
        let furthest = holdings.iter().max_by_key(|holding| (holding.epoch, holding.committed.position))?;
        let whole = |holding: &Self| {
            holding.epoch == furthest.epoch
                && (holding.contains(furthest.committed, speculative) || broken(Mutant::SalvageByBallotAlone))
        };
        (0..holdings.len()).filter(|&index| whole(holdings[index])).max_by_key(|&index| {
            let Reach { generation, accepted, end, .. } = holdings[index].reach(speculative);
            (generation, accepted, end)
        })
    }
}

impl Durable {
    /// `None` for a member that has yet to receive anything, and so cannot speak for the group.
    pub fn holding(&self, member: u64) -> Option<Holding> {
        let in_origin = self.ledger.branch.generation == 0;
        let empty = self.trunk_log().end() == 0 && !self.birth.voters.contains(&member);
        (!in_origin || !(self.birth.inherits() || empty)).then(|| Holding {
            epoch: self.birth.epoch,
            committed: self.ledger.cursor,
            accepted: self.read_on(false, drop),
            speculative: self.read_on(true, drop),
        })
    }

    /// What follows the trunk in this member's logs, as it would be delivered.
    pub fn unsettled(&self) -> Vec<Delivery> {
        let mut deliveries = Vec::new();
        self.read_on(true, |delivery| deliveries.push(delivery));
        deliveries
    }

    fn read_on(&self, speculative: bool, mut deliver: impl FnMut(Delivery)) -> Reach {
        let (mut ledger, mut log, mut lines) = (self.ledger.clone(), self.trunk_log(), Vec::<Cursor>::new());
        // A backlog is not in memory, so the history ends where one begins.
        while log.base == ledger.slot {
            let entries = log.entries.iter().filter(|_| !broken(Mutant::SalvageDropsAccepted));
            for delivery in entries.filter_map(|entry| ledger.apply(entry).delivery) {
                lines.pop_if(|last| last.line == delivery.first.line);
                lines.push(delivery.last());
                deliver(delivery);
            }
            match log.seal().and_then(|child| self.logs.get(&child.id)) {
                Some(child) if speculative => log = child,
                _ => break,
            }
        }
        Reach { generation: log.spec.generation, accepted: log.accepted, end: ledger.slot, lines }
    }
}
