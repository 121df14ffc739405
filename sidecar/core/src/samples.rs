//! Small values for the unit tests. Member 2 proposes every entry, so a round names its ballot.

use std::ops::Range;

use crate::{Ballot, Body, Bootstrap, BranchSpec, Durable, Entry, Log, MemberId, Slot, message::Append};

/// Members 1 to 3 vote, and member 2 leads first.
pub fn three_voters() -> Bootstrap {
    Bootstrap {
        epoch: 1,
        voters: vec![MemberId(1), MemberId(2), MemberId(3)],
        leader: MemberId(2),
        leader_incarnation: 2,
        heir_of: 0,
    }
}

pub fn empty_state() -> Durable {
    Durable::new(three_voters(), Vec::new())
}

pub fn ballot(round: u64) -> Ballot {
    Ballot { round, member: MemberId(2), incarnation: 2 }
}

pub fn no_op(round: u64) -> Entry {
    Entry { ballot: ballot(round), time: 0, body: Some(Body::Noop(())) }
}

/// The branch that a RECON in this slot and round opens. It has the same voters as its parent.
pub fn child(parent: &BranchSpec, root: Slot, round: u64) -> BranchSpec {
    BranchSpec {
        id: parent.child_id(root, ballot(round)),
        parent: parent.id,
        root,
        proposed_in: ballot(round),
        generation: parent.generation + 1,
        ..parent.clone()
    }
}

pub fn recon(child: &BranchSpec) -> Entry {
    Entry { ballot: child.proposed_in, time: 0, body: Some(Body::Recon(Box::new(child.clone()))) }
}

/// A log of the first branch with a no-op of each of these rounds, accepted in the last of them.
pub fn log_of(rounds: &[u64]) -> Log {
    let mut log = Log::new(three_voters().origin());
    for &round in rounds {
        log.push(no_op(round));
        log.promised = ballot(round);
        log.accepted = ballot(round);
    }
    log
}

/// An append in the first branch from the leader of `round`, whose log has a no-op of each of `rounds`.
/// It carries the entries with these indexes.
pub fn append(round: u64, rounds: &[u64], indexes: Range<usize>) -> Append {
    Append {
        branch: three_voters().origin().id,
        ballot: ballot(round),
        after: Slot(indexes.start as u64),
        after_ballot: rounds[..indexes.start].last().map_or(Ballot::default(), |&round| ballot(round)),
        entries: rounds[indexes].iter().copied().map(no_op).collect(),
        ..Append::default()
    }
}
