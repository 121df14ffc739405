//! What is left when a quorum is gone: what each survivor holds, and whose history to keep.
//!
//! A survivor's trunk may end before commands that were acknowledged, since it learns last that
//! what it voted for was chosen. So what it has accepted is kept too. A branch after that may be
//! valid or dead, and nobody is left who knows.
//!
//! This file owns the summary of a survivor's history, and the choice among them. It only reads the state.

use prost::Message;

use crate::{
    Annotations, Ballot, Cursor, Delivery, Durable, MemberId, Position, Slot, TrunkState,
    mutants::{Mutant, broken},
};

/// A summary of one member's history. Its encoding passes between releases, so a tag never changes.
#[derive(Clone, PartialEq, Message)]
pub struct Holding {
    #[prost(uint64, tag = "1")]
    pub epoch: u64,
    #[prost(message, required, tag = "2")]
    pub committed: Cursor,
    /// How far the history reaches with the member's log of the trunk's branch.
    #[prost(message, required, tag = "3")]
    accepted: Reach,
    /// How far it reaches if each RECON at the end of a log is followed into its branch.
    #[prost(message, required, tag = "4")]
    speculative: Reach,
}

#[derive(Clone, PartialEq, Message)]
#[prost(prost_path = "crate::wire")]
struct Reach {
    /// The generation of the last branch on the way, and the ballot in which its log was accepted.
    #[prost(uint64, tag = "1")]
    generation: u64,
    #[prost(message, required, tag = "2")]
    accepted: Ballot,
    #[prost(message, required, tag = "3")]
    end: Slot,
    /// The last cursor of each line after the trunk.
    #[prost(message, repeated, tag = "4")]
    lines: Vec<Cursor>,
}

impl Holding {
    fn reach(&self, speculative: bool) -> &Reach {
        if speculative { &self.speculative } else { &self.accepted }
    }

    /// The cursor of the history's last command, with or without the commands of speculative branches.
    pub fn end(&self, speculative: bool) -> Cursor {
        self.reach(speculative).lines.last().copied().unwrap_or(self.committed)
    }

    /// The slot of the history's last entry.
    pub fn end_slot(&self, speculative: bool) -> Slot {
        self.reach(speculative).end
    }

    /// Whether this history includes all that was committed through the cursor.
    pub fn contains(&self, committed: Cursor, speculative: bool) -> bool {
        if broken(Mutant::SalvageByBallotAlone) {
            return true;
        }
        let passes = |end: &Cursor| end.line == committed.line && end.position >= committed.position;
        self.committed.position >= committed.position || self.reach(speculative).lines.iter().any(passes)
    }

    /// The index of the history to keep. It has all that any of them knows to be committed, and is
    /// otherwise the one that would have won an election.
    pub fn best(holdings: &[&Self], speculative: bool) -> Option<usize> {
        let furthest = holdings.iter().max_by_key(|holding| (holding.epoch, holding.committed.position))?;
        let whole = |holding: &Self| {
            holding.epoch == furthest.epoch && holding.contains(furthest.committed, speculative)
        };
        (0..holdings.len()).filter(|&index| whole(holdings[index])).max_by_key(|&index| {
            let Reach { generation, accepted, end, .. } = holdings[index].reach(speculative);
            (generation, accepted, end)
        })
    }
}

impl Durable {
    /// Sums up the member's history. One that has yet to receive anything cannot speak for the group.
    pub fn holding(&self, member: MemberId) -> Option<Holding> {
        let in_origin = self.trunk_state.branch.generation == 0;
        let empty = self.trunk_log().end() == Slot::ZERO && !self.bootstrap.voters.contains(&member);
        (!in_origin || !(self.bootstrap.inherits() || empty)).then(|| Holding {
            epoch: self.bootstrap.epoch,
            committed: self.trunk_state.cursor,
            accepted: self.read_on(false, |_, _| {}),
            speculative: self.read_on(true, |_, _| {}),
        })
    }

    /// What follows the trunk in this member's logs, as it would be delivered.
    pub fn unsettled(&self) -> Vec<Delivery> {
        let mut deliveries = Vec::new();
        self.read_on(true, |delivery, _| deliveries.push(delivery));
        deliveries
    }

    /// The annotations of the history that ends at `position`, which may lie after the trunk.
    pub fn annotations_through(&self, position: Position) -> Annotations {
        let mut annotations = self.trunk_state.annotations().clone();
        self.read_on(true, |delivery, trunk_state| {
            if delivery.first.position <= position {
                annotations.clone_from(trunk_state.annotations());
            }
        });
        annotations
    }

    fn read_on(&self, speculative: bool, mut deliver: impl FnMut(Delivery, &TrunkState)) -> Reach {
        let mut trunk_state = self.trunk_state.clone();
        let mut log = self.trunk_log();
        let mut lines: Vec<Cursor> = Vec::new();
        // A backlog is not in memory, so the history ends where one begins.
        while log.base == trunk_state.slot {
            if broken(Mutant::SalvageDropsAccepted) {
                break;
            }
            for entry in &log.entries {
                let Some(delivery) = trunk_state.apply(entry).delivery else { continue };
                lines.pop_if(|last| last.line == delivery.first.line);
                lines.push(delivery.last());
                deliver(delivery, &trunk_state);
            }
            match log.seal().and_then(|child| self.logs.get(&child.id)) {
                Some(child) if speculative => log = child,
                _ => break,
            }
        }
        Reach { generation: log.spec.generation, accepted: log.accepted, end: trunk_state.slot, lines }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::samples::ballot;

    /// It has committed through `position`, and has accepted a log through `end` in `round`, all on one line.
    fn holding(position: Position, round: u64, end: u64) -> Holding {
        let lines = vec![Cursor { position: Position(end), line: 1 }];
        let reach = Reach { generation: 0, accepted: ballot(round), end: Slot(end), lines };
        Holding {
            epoch: 1,
            committed: Cursor { position, line: 1 },
            accepted: reach.clone(),
            speculative: reach,
        }
    }

    #[test]
    fn the_highest_ballot_wins_only_if_it_holds_all_that_is_committed() {
        assert_eq!(
            Holding::best(&[&holding(Position(5), 1, 9), &holding(Position(3), 2, 5)], false),
            Some(1)
        );
        assert_eq!(
            Holding::best(&[&holding(Position(5), 1, 9), &holding(Position(3), 2, 4)], false),
            Some(0)
        );
    }

    #[test]
    fn a_later_epoch_beats_a_longer_history() {
        let later = Holding { epoch: 2, ..holding(Position(1), 0, 1) };
        assert_eq!(Holding::best(&[&later, &holding(Position(5), 1, 9)], false), Some(0));
    }
}
