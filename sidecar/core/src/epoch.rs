//! How an epoch begins: empty, or with a history that it inherits from a backup or a survivor.
//!
//! An inherited history is written as the chosen log of a branch before the first, the *prehistory*,
//! which ends in a RECON to the epoch's first voters. Its one voter does not exist, so nothing else
//! can ever be chosen in it. A member that lacks it is like any other that has missed a branch.
//!
//! This file owns the record that begins an epoch, and builds the prehistory's records. It does no I/O.

use prost::Message;

use crate::{
    Ballot, Batch, Body, BranchSpec, Change, Chosen, Command, Cursor, Durable, Entry, Ledger, Malformed,
    MemberId, Record, Run,
    durable::Copied,
    mutants::{Mutant, broken},
    require,
};

/// The voter of every prehistory.
const NOBODY: MemberId = MemberId::MAX;

/// The record that begins an epoch. Every member of the epoch is given the same one, whenever it joins.
#[derive(Clone, PartialEq, Eq, Message)]
pub struct Birth {
    #[prost(uint64, tag = "1")]
    pub epoch: u64,
    #[prost(fixed64, repeated, tag = "2")]
    pub voters: Vec<MemberId>,
    /// This voter leads without an election if it is still in the incarnation that is named below.
    #[prost(fixed64, tag = "3")]
    pub leader: MemberId,
    #[prost(fixed64, tag = "4")]
    pub leader_run: Run,
    /// It is 0 if the epoch begins empty. Otherwise it is the group's first epoch, which may be this one.
    #[prost(uint64, tag = "5")]
    pub heir_of: u64,
}

impl Birth {
    /// The group's first epoch. It tells a successor from a stranger that has the same name.
    pub fn lineage(&self) -> u64 {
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
        BranchSpec::origin(self.epoch, voters, leader, self.leader_run)
    }
}

/// Writes a prehistory. The same birth and commands give the same log on every member.
pub struct Inheritance {
    state: Durable,
    batches: u64,
}

impl Inheritance {
    pub fn new(birth: Birth) -> Self {
        Self { state: Durable::new(birth, Vec::new()), batches: 0 }
    }

    pub fn state(&self) -> &Durable {
        &self.state
    }

    /// Lets the first slot stand for the commands through `position`, which are in a snapshot.
    pub fn skip_to(&mut self, position: u64, time: u64) {
        let mut ledger = Ledger::new(self.state.birth.epoch, self.state.ledger.branch.clone());
        ledger.apply(&Entry { ballot: ledger.branch.first_ballot, time, body: Some(Body::Noop(())) });
        ledger.cursor = Cursor { position, line: ledger.branch.id };
        self.state.install(ledger);
    }

    /// Appends commands. They belong to no session.
    pub fn append(&mut self, time: u64, commands: Vec<Command>) -> Record {
        self.batches += 1;
        let commands = Batch::encode_commands(commands);
        self.commit(time, Body::Batch(Batch { carrier: NOBODY, since: 0, sequence: self.batches, commands }))
    }

    /// Ends the prehistory with a RECON to the epoch's first voters.
    pub fn hand_over(&mut self) -> Record {
        let Durable { birth, ledger, .. } = &self.state;
        let root = ledger.slot + 1;
        let proposed_in = ledger.branch.first_ballot;
        let first = BranchSpec {
            id: ledger.branch.child_id(root, proposed_in),
            parent: ledger.branch.id,
            root,
            proposed_in,
            generation: 1,
            voters: birth.voters.clone(),
            first_ballot: Ballot { round: 0, member: birth.leader, run: birth.leader_run },
            retired: Vec::new(),
            raised_level: None,
        };
        self.commit(ledger.time(), Body::Recon(Box::new(first)))
    }

    fn commit(&mut self, time: u64, body: Body) -> Record {
        let entry = Entry { ballot: self.state.ledger.branch.first_ballot, time, body: Some(body) };
        let record = Record { change: Some(Change::Copy(Copied { entries: vec![entry] })) };
        self.state.apply(&record, &mut Chosen::default()).expect("the birth was validated");
        record
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::samples::three_voters;

    #[test]
    fn a_prehistory_numbers_on_from_its_snapshot_and_hands_over_to_the_first_voters() {
        let mut heir = Inheritance::new(Birth { epoch: 2, heir_of: 1, ..three_voters() });
        assert_eq!(heir.state().ledger.branch.voters, [NOBODY]);
        heir.skip_to(40, 5);
        heir.append(6, vec![Command::default(); 2]);
        heir.hand_over();
        let trunk = &heir.state().ledger;
        assert_eq!((trunk.cursor.position, trunk.time()), (42, 6));
        assert_eq!(trunk.branch.voters, three_voters().voters);
    }
}
