//! Ranks how good a voter or leader each member would be. A member displaces only one that ranks below
//! it.

use crate::{
    Node, Ordinal, Process,
    membership::MembershipPlan,
    state::{GroupState, MemberState},
};

/// The best rank comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fitness {
    Fit,
    /// It would be fit, but its disk is slow. Only a leader is ranked so: a slow voter still adds to the
    /// failure tolerance and to the spread over zones, so [`crate::cohort`] weighs its vote against those.
    SlowDisk,
    /// It is leaving, or was out of touch lately: good enough to fill a gap, but not to displace a fit one.
    Unproven,
    Cordoned,
    AboutToRestart,
    /// It is idle and holds the state, but its app is not ready.
    AppNotReady,
    /// It has a vote, and has been too far behind to use it for a while.
    Behind,
    /// It would have to fetch the state while it votes, so it displaces only a voter that is failing.
    Stateless,
    Failing,
}

pub struct Ranking<'a> {
    pub group: &'a GroupState<'a>,
    pub membership: &'a MembershipPlan,
    /// The member that a rollout wants to stop next.
    pub restart: Option<Ordinal>,
}

impl Ranking<'_> {
    pub fn as_voter(&self, member: &MemberState) -> Fitness {
        self.fitness(member, member.votes)
    }

    pub fn as_leader(&self, member: &MemberState) -> Fitness {
        let by_disk = if has_slow_disk(member, member.leads) { Fitness::SlowDisk } else { Fitness::Fit };
        self.fitness(member, member.leads).max(by_disk)
    }

    pub fn is_slow_voter(&self, member: &MemberState) -> bool {
        has_slow_disk(member, member.votes)
    }

    /// A member that holds the role already has less to prove, since moving a role costs a RECON.
    fn fitness(&self, member: &MemberState, holds_role: bool) -> Fitness {
        let impaired = member.observation.is_some_and(|observation| observation.impaired);
        if self.group.is_overdue(member) || member.broken.is_some() || member.too_old || impaired {
            Fitness::Failing
        } else if !holds_role && !member.has_state {
            Fitness::Stateless
        } else if !member.leads && self.group.is_behind(member) {
            Fitness::Behind
        } else if !member.votes && !self.membership.is_prepared(member) {
            Fitness::AppNotReady
        } else if self.restart == Some(member.ordinal()) || member.host.process == Process::Stopping {
            // A sidecar stops after its app, and until then looks well enough to be given its vote back.
            Fitness::AboutToRestart
        } else if member.host.node == Node::Cordoned {
            Fitness::Cordoned
        } else if holds_role || (member.timing.steady && !self.membership.leaves(member)) {
            Fitness::Fit
        } else {
            Fitness::Unproven
        }
    }

    /// Why a voter should give up its vote or the lead, in words.
    pub fn trouble(&self, voter: &MemberState) -> Option<&'static str> {
        match self.as_voter(voter) {
            _ if voter.marked => Some("is retiring"),
            Fitness::Failing if !voter.in_touch => Some("is out of touch"),
            Fitness::Failing => Some("is stopping or has a failing disk"),
            Fitness::Behind => Some("is too far behind to vote"),
            Fitness::AboutToRestart => Some("is about to restart"),
            Fitness::Cordoned => Some("is on a cordoned node"),
            _ if self.is_slow_voter(voter) => Some("has a slow disk"),
            Fitness::Fit
            | Fitness::SlowDisk
            | Fitness::Unproven
            | Fitness::AppNotReady
            | Fitness::Stateless => None,
        }
    }
}

/// A role is taken away only if the disk stays slow, and given only if it has been well for a while.
fn has_slow_disk(member: &MemberState, holds_role: bool) -> bool {
    if holds_role { member.timing.disk_stays_slow } else { member.timing.disk_slow_lately }
}
