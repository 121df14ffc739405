//! The replica's inputs from its app, the operator and its member: proposals, reads, RECONs and repairs.
//!
//! This file owns no state, and sees the whole replica. It passes proposals and reads on. It appends each
//! RECON itself and sends the new voters their JOIN, also when an unfit leader hands over.

use super::{Recon, ReconError, Replica, branches::Parts, leader, reconfigure};
use crate::{
    Body, BranchId, Command, MemberId, Message, Patch, PatchRequest, Ticket,
    mutants::{Mutant, broken},
};

impl Replica {
    /// Proposes a command. [`crate::Output::Answered`] says what became of it. The replica takes any
    /// number of commands, so the driver must bound them by [`Self::waiting_bytes`].
    pub fn propose(&mut self, command: Command) -> Ticket {
        self.proposer.propose(command)
    }

    /// Begins a read. [`crate::Output::ReadsReady`] ends it.
    pub fn read(&mut self) -> Ticket {
        self.reader.begin()
    }

    /// The speculative view costs a second reading of each entry, so it is kept only while it is wanted.
    pub fn want_speculation(&mut self, wanted: bool) {
        self.speculation.set_wanted(wanted);
    }

    pub fn ask_for_patch(&mut self, peer: MemberId, request: PatchRequest) {
        self.outbox.send(peer, Message::AskPatch(request));
    }

    pub fn send_patch(&mut self, peer: MemberId, patch: Patch) {
        self.outbox.send(peer, Message::Patch(patch));
    }

    /// Begins a new segment, whose checkpoint repeats every promise and vote from memory.
    pub fn begin_segment(&mut self) {
        self.branches.begin_segment(&self.cx);
    }

    /// Drops the committed entries that it has in memory, so that no peer is given one that the log has lost.
    pub fn forget_recent_entries(&mut self) {
        self.branches.clear_trunk_cache();
    }

    /// Seals the branch and opens its child, which orders commands from this moment on.
    pub fn reconfigure(&mut self, mut recon: Recon) -> Result<BranchId, ReconError> {
        if broken(Mutant::ReconEndsAnyBranch) {
            recon.branch = self.newest_branch().id;
        }
        let Self { cx, branches, peers, throttle, outbox, .. } = self;
        let mut branch = branches.get_mut(recon.branch).ok_or(ReconError::NotLeader)?;
        branch.parts().state.leader().ok_or(ReconError::NotLeader)?;
        // Batches that have arrived go before the RECON, so that nobody must wait to send them again.
        leader::lead(&mut branch, peers, throttle, cx, outbox);
        let Parts { log, logs, .. } = branch.parts();
        let child = recon.into_child(log, logs, peers, cx)?;
        leader::append(&mut branch, [Body::Recon(Box::new(child.clone()))], cx);
        branch.hurry_all_heartbeats();
        leader::lead(&mut branch, peers, throttle, cx, outbox);
        // The RECON reaches only the members that keep up with this branch, and a new voter may not.
        child.voters.iter().for_each(|&voter| branches.logs().send_join(voter, child.id, cx, outbox));
        Ok(child.id)
    }

    /// Passes the lead to another voter, if this member has it and there is a fit one.
    pub(super) fn hand_over(&mut self) {
        if let Some(recon) = reconfigure::hand_over(&self.branches, &self.peers, &self.cx) {
            // A refusal leaves this member in the lead, and the next turn tries again.
            let _ = self.reconfigure(recon);
        }
    }
}
