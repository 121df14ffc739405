//! How good a voter or leader each member would be. A member displaces only one that ranks below it.

use crate::{
    Node, Process, Serial,
    picture::{Fact, Picture},
    roster::Roster,
};

/// Best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fitness {
    Fit,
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

pub struct Judge<'a> {
    pub picture: &'a Picture<'a>,
    pub roster: &'a Roster,
    /// The member that a rollout wants to stop next.
    pub restart: Option<Serial>,
}

impl Judge<'_> {
    pub fn as_voter(&self, fact: &Fact) -> Fitness {
        self.fitness(fact, fact.votes)
    }

    pub fn as_leader(&self, fact: &Fact) -> Fitness {
        self.fitness(fact, fact.leads)
    }

    /// A member that holds the role already has less to prove, since moving a role costs a RECON.
    fn fitness(&self, fact: &Fact, holds_role: bool) -> Fitness {
        let impaired = fact.heard.is_some_and(|heard| heard.impaired);
        if self.picture.is_overdue(fact) || fact.broken.is_some() || fact.too_old || impaired {
            Fitness::Failing
        } else if !holds_role && !fact.has_state {
            Fitness::Stateless
        } else if !fact.leads && self.picture.is_behind(fact) {
            Fitness::Behind
        } else if !fact.votes && !self.roster.is_prepared(fact) {
            Fitness::AppNotReady
        } else if self.restart == Some(fact.serial()) || fact.member.process == Process::Stopping {
            // A sidecar stops after its app, and until then looks well enough to be given its vote back.
            Fitness::AboutToRestart
        } else if fact.member.node == Node::Cordoned {
            Fitness::Cordoned
        } else if holds_role || (fact.times.steady && !self.roster.leaves(fact)) {
            Fitness::Fit
        } else {
            Fitness::Unproven
        }
    }

    /// Why a voter should give up its vote or the lead, in words.
    pub fn trouble(&self, voter: &Fact) -> Option<&'static str> {
        match self.as_voter(voter) {
            _ if voter.marked => Some("is retiring"),
            Fitness::Failing if !voter.in_touch => Some("is out of touch"),
            Fitness::Failing => Some("is stopping or has a failing disk"),
            Fitness::Behind => Some("is too far behind to vote"),
            Fitness::AboutToRestart => Some("is about to restart"),
            Fitness::Cordoned => Some("is on a cordoned node"),
            Fitness::Fit | Fitness::Unproven | Fitness::AppNotReady | Fitness::Stateless => None,
        }
    }
}
