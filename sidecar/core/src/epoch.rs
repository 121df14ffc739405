//! How an epoch begins: empty, or with a history that it inherits from a backup or a survivor.
//!
//! An inherited history is written as the chosen log of a branch before the first, the *prehistory*,
//! which ends in a RECON to the epoch's first voters. Its one voter does not exist, so nothing else
//! can ever be chosen in it. A member that lacks it is like any other that has missed a branch.
//!
//! This file owns the record that begins an epoch, and builds the prehistory's records. It does no I/O.

use prost::Message;

use crate::{
    Ballot, Batch, Body, BranchSpec, Chosen, Command, Cursor, Durable, Entry, Incarnation, Kind, Malformed,
    MemberId, Position, Record, Rise, Slot, TrunkState,
    mutants::{Mutant, broken},
    require,
};

/// The voter of every prehistory.
const NOBODY: MemberId = MemberId(u64::MAX);

/// The record that begins an epoch. Every member of the epoch is given the same one, whenever it joins.
#[derive(Clone, PartialEq, Eq, Message)]
#[prost(prost_path = "crate::wire")]
pub struct Bootstrap {
    #[prost(uint64, tag = "1")]
    pub epoch: u64,
    #[prost(message, required, tag = "2")]
    pub voters: Vec<MemberId>,
    /// This voter leads without an election if it is still in the incarnation that is named below.
    #[prost(message, required, tag = "3")]
    pub leader: MemberId,
    #[prost(fixed64, tag = "4")]
    pub leader_incarnation: Incarnation,
    /// It is 0 if the epoch begins empty. Otherwise it is the group's first epoch, which may be this one.
    #[prost(uint64, tag = "5")]
    pub heir_of: u64,
}

impl Bootstrap {
    /// The group's first epoch. It tells a successor from a stranger that has the same name.
    pub fn first_epoch(&self) -> u64 {
        if self.inherits() { self.heir_of } else { self.epoch }
    }

    pub fn inherits(&self) -> bool {
        self.heir_of != 0
    }

    pub fn validate(&self) -> Result<(), Malformed> {
        require(
            self.epoch != 0 && self.heir_of <= self.epoch,
            "the epoch is 0, or before the group's first",
        )?;
        self.branch_of(self.voters.clone(), self.leader).validate()
    }

    /// The branch that the trunk starts in.
    pub fn origin(&self) -> BranchSpec {
        if broken(Mutant::PrehistoryHasVoters) {
            return self.branch_of(self.voters.clone(), self.leader);
        }
        match self.inherits() {
            true => self.branch_of(vec![NOBODY], NOBODY),
            false => self.branch_of(self.voters.clone(), self.leader),
        }
    }

    fn branch_of(&self, voters: Vec<MemberId>, leader: MemberId) -> BranchSpec {
        BranchSpec::origin(self.epoch, voters, leader, self.leader_incarnation)
    }
}

/// Writes a prehistory. The same bootstrap and commands give the same log on every member.
pub struct Inheritance {
    state: Durable,
    batches: u64,
}

impl Inheritance {
    pub fn new(bootstrap: Bootstrap) -> Self {
        Self { state: Durable::new(bootstrap, Vec::new()), batches: 0 }
    }

    pub fn state(&self) -> &Durable {
        &self.state
    }

    /// Lets the first slot stand for the commands through `position`, which are in a snapshot of this app
    /// version.
    pub fn skip_to(&mut self, position: Position, time: u64, version: u64) {
        let mut trunk_state =
            TrunkState::new(self.state.bootstrap.epoch, self.state.trunk_state.branch.clone());
        trunk_state.apply(&Entry {
            ballot: trunk_state.branch.first_ballot,
            time,
            body: Some(Body::Noop(())),
        });
        trunk_state.cursor = Cursor { position, line: trunk_state.branch.id.0 };
        trunk_state.begin_at_version(version);
        self.state.install(trunk_state);
    }

    /// Appends what a backup holds at some positions of this app version. It belongs to no session.
    pub fn append(&mut self, time: u64, version: u64, mut commands: Vec<Command>) -> Record {
        self.batches += 1;
        let previous = self.state.trunk_state.annotations().version();
        let version = match commands.first().map(Command::kind) {
            Some(Kind::Migration { previous }) => previous,
            _ => version,
        };
        if version > previous {
            commands.insert(0, Command::rise(Rise { previous, version, migrates: false }));
        }
        // An older release can follow an epoch that inherits only plain commands.
        let has_services = commands.iter().any(|command| command.service.is_some());
        let kind = if has_services { Body::ServiceBatch } else { Body::Batch };
        let commands = Batch::encode_commands(commands);
        self.commit(
            time,
            kind(Batch { producer: NOBODY.0, since: Slot::ZERO, sequence: self.batches, commands }),
        )
    }

    /// Ends the prehistory with a RECON to the epoch's first voters.
    pub fn hand_over(&mut self) -> Record {
        let Durable { bootstrap, trunk_state, .. } = &self.state;
        let root = trunk_state.slot + 1;
        let proposed_in = trunk_state.branch.first_ballot;
        let first = BranchSpec {
            id: trunk_state.branch.child_id(root, proposed_in),
            parent: trunk_state.branch.id,
            root,
            proposed_in,
            generation: 1,
            voters: bootstrap.voters.clone(),
            first_ballot: Ballot {
                round: 0,
                member: bootstrap.leader,
                incarnation: bootstrap.leader_incarnation,
            },
            retired: Vec::new(),
            raised_level: None,
        };
        self.commit(trunk_state.time(), Body::Recon(Box::new(first)))
    }

    fn commit(&mut self, time: u64, body: Body) -> Record {
        let entry = Entry { ballot: self.state.trunk_state.branch.first_ballot, time, body: Some(body) };
        let record = Record::copy(vec![entry]);
        self.state.apply(&record, &mut Chosen::default()).expect("the bootstrap was validated");
        record
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::samples::three_voters;

    #[test]
    fn a_prehistory_numbers_on_from_its_snapshot_and_hands_over_to_the_first_voters() {
        let mut heir = Inheritance::new(Bootstrap { epoch: 2, heir_of: 1, ..three_voters() });
        assert_eq!(heir.state().trunk_state.branch.voters, [NOBODY]);
        heir.skip_to(Position(40), 5, 2);
        heir.append(6, 2, vec![Command::default()]);
        heir.append(6, 3, vec![Command::default()]);
        heir.hand_over();
        let trunk = &heir.state().trunk_state;
        assert_eq!((trunk.cursor.position, trunk.time()), (Position(42), 6));
        assert_eq!(
            [40, 41, 42].map(|position| trunk.annotations().version_at(Position(position))),
            [2, 2, 3]
        );
        assert_eq!(trunk.branch.voters, three_voters().voters);
    }
}
