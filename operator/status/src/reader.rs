//! What a reader makes of a stored status: whether it can be believed, and whether a change is done.

use crate::{MemberStatus, Phase, Problem, ProblemKind, Role, Severity, Status};

/// Whether a stored status is still being kept up to date.
#[derive(Clone, Debug, PartialEq)]
pub enum Freshness {
    Fresh,
    Stale { why: String, advice: String },
    Unverified { why: String, advice: String },
}

impl Status {
    /// A stored status, as it is shown to someone who may have just changed the spec. It is never
    /// `Ready` or `Stopped` until that spec has been carried out, because commands wait for those phases.
    pub fn for_latest_spec(mut self, operator_has_seen_it: bool) -> Self {
        if self.phase.is_settled() && (!operator_has_seen_it || self.blocked.is_some()) {
            self.phase = Phase::Updating;
        }
        if !operator_has_seen_it {
            self.message = "waiting for the operator to see the latest change".into();
            // The change may be the one that mends them.
            self.blocked = None;
            self.problems.retain(|problem| problem.severity != Severity::Blocked);
        }
        self
    }

    /// A stale status still lists the members, but says of none that it leads or is ready.
    pub fn with_freshness(mut self, freshness: Freshness) -> Self {
        match freshness {
            Freshness::Fresh => {}
            Freshness::Unverified { why, advice } => {
                let message = format!("this status may be out of date: {why}");
                if self.phase == Phase::Ready && self.problems.is_empty() {
                    self.message = format!("last seen serving, but {message}");
                }
                self.problems.push(Problem::new(ProblemKind::StatusUnverified, message).with_advice(advice));
            }
            Freshness::Stale { why, advice } => {
                self.message = format!("the status is stale: {why}");
                let problem = Problem::new(ProblemKind::StatusStale, &self.message).with_advice(advice);
                (self.phase, self.blocked) = (Phase::Unknown, Some(problem.to_string()));
                self.problems.insert(0, problem);
                (self.leader, self.failures_tolerated) = (None, 0);
                (self.survives_node_loss, self.survives_zone_loss) = (None, None);
                self.branches.clear();
                for member in &mut self.members {
                    (member.ready, member.lag) = (false, None);
                    if member.role == Role::Leader {
                        member.role = Role::Voter;
                    }
                }
            }
        }
        self
    }

    /// Whether the members are as the spec asks. The group may still have problems that a change of members
    /// neither causes nor cures, and so may the `earlier` members, which ran before the change.
    pub fn is_carried_out(&self, earlier: &[String]) -> bool {
        let serious = || self.problems.iter().filter(|problem| problem.is_serious());
        let is_excused = |problem: &Problem| {
            problem.kind.lets_members_change()
                || problem.member.as_ref().is_some_and(|name| earlier.contains(name))
        };
        let is_in_place = |member: &MemberStatus| {
            let ails = serious().any(|problem| problem.member.as_ref() == Some(&member.name));
            !member.leaving && (member.ready || (ails && earlier.contains(&member.name)))
        };
        self.phase.is_settled()
            || (self.phase == Phase::Degraded
                && serious().next().is_some()
                && serious().all(is_excused)
                && self.members.len() == self.replicas
                && self.members.iter().all(is_in_place)
                && self.members.iter().any(|member| member.ready)
                && self.branches.iter().all(|branch| !branch.speculative))
    }

    /// What a change of members is waiting for.
    pub fn awaited(&self) -> String {
        // The operator of the first release writes `blocked` alone.
        let obstacle = if self.problems.is_empty() {
            self.blocked.clone()
        } else {
            let blocks = |problem: &&Problem| {
                problem.severity == Severity::Blocked && !problem.kind.lets_members_change()
            };
            self.problems.iter().find(blocks).map(Problem::to_string)
        };
        obstacle.map_or_else(|| self.message.clone(), |why| format!("blocked: {why}"))
    }

    /// Whether a problem that needs help keeps this member from getting ready.
    pub fn blocks(&self, member: &str) -> bool {
        let is_own = |problem: &Problem| {
            problem.severity == Severity::Blocked && problem.member.as_deref() == Some(member)
        };
        self.problems.iter().any(is_own) || (self.problems.is_empty() && self.blocked.is_some())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Activity, Draft, Findings, ProblemKind::*};

    /// Two members, of which kv-0 leads. kv-1 is ready only if that is the planned phase.
    fn status(planned: Phase, problems: &[Problem]) -> Status {
        let member =
            |name: &str, role, ready| MemberStatus { name: name.into(), role, ready, ..Default::default() };
        let members =
            vec![member("kv-0", Role::Leader, true), member("kv-1", Role::Voter, planned == Phase::Ready)];
        let details = Status { replicas: 2, leader: Some("kv-0".into()), members, ..Status::default() };
        let activity = Activity::new(planned, "planned");
        let findings = Findings { activity, problems: problems.to_vec(), ..Findings::default() };
        Draft { details, findings }.finish(None).0
    }

    #[test]
    fn a_change_is_done_in_spite_of_problems_that_are_not_its_own() {
        let diverged = [Problem::new(StateDiverged, "at 7")];
        assert!(status(Phase::Ready, &diverged).is_carried_out(&[]));
        assert!(!status(Phase::Degraded, &diverged).is_carried_out(&["kv-1".into()]));
        assert!(!status(Phase::Replacing, &diverged).is_carried_out(&[]));
        assert!(!Status { replicas: 3, ..status(Phase::Ready, &diverged) }.is_carried_out(&[]));

        let crashing =
            status(Phase::Degraded, &[Problem::new(MemberFailing, "it crashes").of_member("kv-1")]);
        assert!(crashing.is_carried_out(&["kv-1".into()]) && !crashing.is_carried_out(&["kv-0".into()]));
        for kind in [InvalidSpec, CommitsStalled, NoAppServing, StepFailed] {
            assert!(!status(Phase::Ready, &[Problem::new(kind, "no")]).is_carried_out(&[]), "{kind:?}");
        }
    }

    #[test]
    fn a_change_does_not_blame_a_problem_that_is_not_in_its_way() {
        let diverged = Problem::new(StateDiverged, "at 7");
        let beside = status(Phase::Replacing, std::slice::from_ref(&diverged));
        assert_eq!((&*beside.awaited(), beside.blocks("kv-1")), ("planned; besides, at 7", false));
        let both = [diverged, Problem::new(MemberStuck, "it hangs").of_member("kv-1")];
        let stuck = status(Phase::Replacing, &both);
        assert_eq!((&*stuck.awaited(), stuck.blocks("kv-1")), ("blocked: kv-1: it hangs", true));
    }

    #[test]
    fn a_stale_status_names_no_leader_and_nobody_as_ready() {
        let (why, advice) = ("nobody writes it".to_owned(), "look".to_owned());
        let ready = status(Phase::Ready, &[]);
        let stale =
            ready.clone().with_freshness(Freshness::Stale { why: why.clone(), advice: advice.clone() });
        assert_eq!((stale.phase, &stale.leader, stale.is_carried_out(&[])), (Phase::Unknown, &None, false));
        assert!(stale.members.iter().all(|member| !member.ready && member.role == Role::Voter));
        assert_eq!(stale.awaited(), "blocked: the status is stale: nobody writes it; look");

        let unverified = ready.with_freshness(Freshness::Unverified { why, advice });
        assert_eq!((unverified.phase, unverified.problems[0].kind), (Phase::Ready, StatusUnverified));
        assert!(unverified.message.contains("may be out of date"));
    }
}
