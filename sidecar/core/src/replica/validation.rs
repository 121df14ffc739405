//! The checks of a peer's message against this member's branches, made before the message is handled.
//!
//! They refuse what no correct member sends, however late, and what would break an invariant of the logs.
//! A message that is merely stale is no fault, and passes. The checks that need no state are in
//! `well_formed.rs`. This file only reads the branches.

use super::branches::{Branch, Branches};
use crate::{
    Ballot, BranchId, BranchSpec, History, Malformed, MemberId, Message, Slot, TrunkState,
    durable::Promise,
    message::{Ack, Append, Candidacy},
    require, well_formed,
};

/// What a message is checked against.
pub(super) struct Validator<'a> {
    pub me: MemberId,
    pub branches: &'a Branches,
    /// The branch whose backlog is being fetched, if any.
    pub backfilling: Option<BranchId>,
}

impl Validator<'_> {
    pub fn check(&self, from: MemberId, message: &Message) -> Result<(), Malformed> {
        match message {
            Message::Append(append) => {
                self.check_own_ballot(from, append.branch, append.ballot)?;
                self.check_append(append)
            }
            Message::Prepare(prepare) => self.check_own_ballot(from, prepare.branch, prepare.ballot),
            Message::PreVote(Candidacy { branch, .. })
            | Message::PreVoteGrant(Candidacy { branch, .. })
            | Message::Promise(Promise { branch, .. }) => self.check_voter(from, *branch),
            Message::Reject(promise) => self.check_voter(promise.ballot.member, promise.branch),
            Message::Ack(ack) => self.check_ack(ack),
            Message::Join(join) => join.chain.iter().try_for_each(|spec| self.check_branch(spec)),
            Message::History(history) => self.check_history(history),
            Message::Seen(contact) => require(contact.id == self.me, "a warning is about another member"),
            Message::Forward(_)
            | Message::ForwardAck(_)
            | Message::ReadIndex(_)
            | Message::ReadIndexReply(_)
            | Message::AskJoin(_)
            | Message::Gossip(_)
            | Message::Fetch(_)
            | Message::Chunk(_)
            | Message::AskPatch(_)
            | Message::Patch(_) => Ok(()),
        }
    }

    /// Checks the trunk state that a peer's snapshot has brought.
    pub fn check_snapshot(&self, trunk: &TrunkState) -> Result<(), Malformed> {
        require(trunk.epoch == self.branches.logs().trunk().epoch, "a snapshot is of another epoch")?;
        well_formed::check_branch(&trunk.branch)?;
        self.check_branch(&trunk.branch)?;
        self.check_chosen(trunk.branch.id, trunk.slot, trunk.ballot)
    }

    fn check_voter(&self, member: MemberId, id: BranchId) -> Result<(), Malformed> {
        let votes = self.branches.logs().get(id).is_none_or(|log| log.spec.voters.contains(&member));
        require(votes, "a member without a vote takes part in a ballot")
    }

    fn check_own_ballot(&self, from: MemberId, id: BranchId, ballot: Ballot) -> Result<(), Malformed> {
        require(ballot.member == from, "a member uses another member's ballot")?;
        self.check_voter(from, id)
    }

    fn check_append(&self, append: &Append) -> Result<(), Malformed> {
        let Some(Branch { log, state }) = self.branches.get(append.branch) else { return Ok(()) };
        let Some(last) = append.entries.last() else { return Ok(()) };
        last.recon().map_or(Ok(()), |child| self.check_branch(child))?;
        // The sender's log has this member's RECON if it has an entry of the same ballot in that slot.
        let shares_seal = log.seal().is_some() && append.ballot_at(log.end()) == log.ballot_at(log.end());
        let following = state.following().filter(|_| append.ballot == log.promised);
        if let Some((slot, ballot)) = following.and_then(|following| following.staged_end()) {
            let continues = append.ballot_at(slot).is_none_or(|sent| sent == ballot);
            require(continues, "a leader has sent two entries for one slot")?;
        }
        let staged_seal = following.and_then(|following| following.staged_seal(log)).map(|child| child.root);
        let sealed_at = shares_seal.then_some(log.end()).into_iter().chain(staged_seal).min();
        require(sealed_at.is_none_or(|slot| append.end() <= slot), "an entry follows a RECON")
    }

    fn check_ack(&self, ack: &Ack) -> Result<(), Malformed> {
        let Some(Branch { log, state }) = self.branches.get(ack.branch) else { return Ok(()) };
        let Some(leader) = state.leader().filter(|_| ack.ballot == log.promised) else { return Ok(()) };
        let was_sent = ack.synced <= log.end() && ack.heartbeat < leader.followers().next_heartbeat();
        require(was_sent, "an ack is for something that was never sent")
    }

    /// A branch must be the same wherever this member knows its id, and must descend from its parent.
    fn check_branch(&self, spec: &BranchSpec) -> Result<(), Malformed> {
        for Branch { log, state } in self.branches.iter() {
            let staged = state.following().and_then(|following| following.staged_seal(log));
            let mut known = [Some(&log.spec), log.seal(), staged].into_iter().flatten();
            require(
                known.all(|known| known.id != spec.id || known.is_same_branch(spec)),
                "one id names two branches",
            )?;
            let descends = spec.root > log.spec.root && spec.generation == log.spec.generation + 1;
            require(spec.parent != log.spec.id || descends, "a branch does not descend from its parent")?;
        }
        Ok(())
    }

    /// Follows the entries that would be taken, through each branch that they turn into.
    fn check_history(&self, history: &History) -> Result<(), Malformed> {
        let logs = self.branches.logs();
        let backlog = self.backfilling.and_then(|id| logs.get(id)).filter(|_| history.for_vote);
        let known = backlog.map_or(logs.trunk().slot, |log| log.base);
        let mut id = backlog.map_or(logs.trunk().branch.id, |log| log.spec.id);
        let mut last_ballot = backlog.map_or(logs.trunk().ballot, |log| log.base_ballot);
        if history.after > known {
            return Ok(());
        }
        for (entry, slot) in
            history.entries.iter().zip(history.after.following()).filter(|(_, slot)| *slot > known)
        {
            self.check_chosen(id, slot, entry.ballot)?;
            require(entry.ballot >= last_ballot, "an entry has a lower ballot than the one before it")?;
            last_ballot = entry.ballot;
            if let Some(child) = entry.recon() {
                require(child.parent == id, "a RECON has another parent")?;
                self.check_branch(child)?;
                id = child.id;
                last_ballot = Ballot::default();
            }
        }
        Ok(())
    }

    /// A peer says that an entry of this ballot is chosen in this slot of the branch.
    fn check_chosen(&self, id: BranchId, slot: Slot, ballot: Ballot) -> Result<(), Malformed> {
        let agrees = |Branch { log, state }| slot > state.chosen || log.agrees_with_chosen(slot, ballot);
        require(
            self.branches.get(id).is_none_or(agrees),
            "an entry contradicts one that is known to be chosen",
        )
    }
}
