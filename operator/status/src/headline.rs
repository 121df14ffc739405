//! Decides a group's phase, message, `blocked` and conditions from what a pass has found.

#[cfg(test)]
mod tests;

use crate::{Phase, Problem, ProblemKind, Severity, Status};

/// The types of the conditions that every group has.
pub mod condition {
    pub const READY: &str = "Ready";
    pub const AVAILABLE: &str = "Available";
    pub const RECONCILING: &str = "Reconciling";
    pub const STALLED: &str = "Stalled";
}

/// What the planner is doing with the members, or waiting for.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Activity {
    /// The phase that the group is in if nothing else is found.
    pub phase: Phase,
    pub message: String,
}

impl Activity {
    pub fn new(phase: Phase, message: impl Into<String>) -> Self {
        Self { phase, message: message.into() }
    }
}

/// What the stages of one pass have found. Each stage only adds to it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Findings {
    pub activity: Activity,
    /// Whether a member leads. `None` if the pass did not get as far as asking the members.
    pub has_leader: Option<bool>,
    /// The certificate authority is being replaced.
    pub replacing_authority: bool,
    /// The URL of the backup that a new group is being restored from.
    pub restoring_from: Option<String>,
    pub problems: Vec<Problem>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Headline {
    pub phase: Phase,
    pub message: String,
    /// The first problem that needs someone's help.
    pub blocked: Option<String>,
    /// Every problem, the most serious first.
    pub problems: Vec<Problem>,
    pub conditions: Vec<GroupCondition>,
}

/// A condition in the sense of Kubernetes, without the times that the resource adds.
#[derive(Clone, Debug, PartialEq)]
pub struct GroupCondition {
    pub r#type: String,
    /// `None` if it is unknown.
    pub holds: Option<bool>,
    pub reason: String,
    pub message: String,
}

impl GroupCondition {
    fn new(r#type: &str, holds: Option<bool>, reason: &str, message: &str) -> Self {
        Self { r#type: r#type.into(), holds, reason: reason.into(), message: message.into() }
    }
}

impl Findings {
    /// `previous` is the phase that was last shown, if any was.
    pub fn headline(&self, previous: Option<Phase>) -> Headline {
        let mut problems = self.problems.clone();
        problems.sort_by_key(|problem| (problem.severity, problem.kind));
        let blocker = problems.first().filter(|problem| problem.severity == Severity::Blocked);
        let blocked = blocker.map(Problem::to_string);
        let activity = self.main_activity();

        // Members and apps that have yet to be ready for the first time have not failed.
        let still_forming = previous == Some(Phase::Forming)
            && matches!(activity.phase, Phase::Degraded | Phase::Scaling | Phase::Updating)
            && blocker.is_none();
        let phase = if still_forming { Phase::Forming } else { activity.phase };

        // While the spec is not being carried out, what the planner would do next is beside the point.
        let refusal = blocker
            .filter(|problem| matches!(problem.kind, ProblemKind::InvalidSpec | ProblemKind::CannotProceed));
        let reason = refusal.map_or(phase.name(), |problem| problem.kind.name());
        let message = refusal.map_or(activity.message.clone(), Problem::to_string);

        let can_commit =
            !matches!(activity.phase, Phase::Forming | Phase::QuorumLost | Phase::Stopping | Phase::Stopped);
        let available =
            |holds, reason, message| GroupCondition::new(condition::AVAILABLE, holds, reason, message);
        let phase_name = phase.name();
        let available = match self.has_leader {
            None => available(None, &reason, "the members are not being observed"),
            Some(true) if can_commit => {
                available(Some(true), "Quorum", "a majority of the voters follows a leader")
            }
            Some(_) => available(Some(false), &phase_name, &activity.message),
        };
        let ready = phase.is_settled() && blocked.is_none();
        let reconciling = !phase.is_settled() && blocked.is_none();
        let stalled_by = blocked.as_deref().unwrap_or_default();
        let mut conditions = vec![
            GroupCondition::new(condition::READY, Some(ready), &reason, blocked.as_ref().unwrap_or(&message)),
            available,
            GroupCondition::new(condition::RECONCILING, Some(reconciling), &reason, &message),
            GroupCondition::new(condition::STALLED, Some(blocked.is_some()), &reason, stalled_by),
        ];
        conditions.extend(warning_conditions(&problems));
        Headline { phase, message, blocked, problems, conditions }
    }

    /// What holds up the writers matters more than what the operator is doing.
    fn main_activity(&self) -> Activity {
        let planned = self.activity.phase;
        let find = |kind| self.problems.iter().find(|problem| problem.kind == kind);
        if let Some(url) = &self.restoring_from {
            Activity::new(planned, format!("restoring from {url}"))
        } else if let Some(stall) = find(ProblemKind::CommitsStalled) {
            Activity::new(Phase::Degraded, stall.summary())
        } else if let Some(slowed) = find(ProblemKind::WritesSlowed).filter(|_| planned != Phase::QuorumLost)
        {
            let phase = if planned == Phase::Ready { Phase::Degraded } else { planned };
            Activity::new(phase, slowed.summary())
        } else if planned == Phase::Ready && self.replacing_authority {
            Activity::new(Phase::Updating, "replacing the certificate authority")
        } else {
            self.activity.clone()
        }
    }
}

/// Each kind of warning is a condition of its own, which quotes the first problem of that kind.
fn warning_conditions(sorted: &[Problem]) -> Vec<GroupCondition> {
    let mut warnings: Vec<&Problem> =
        sorted.iter().filter(|problem| problem.severity == Severity::Warning).collect();
    warnings.dedup_by_key(|problem| problem.kind);
    let condition = |problem: &Problem| {
        let kind = problem.kind.name();
        GroupCondition::new(&kind, Some(true), &kind, &problem.summary())
    };
    warnings.into_iter().map(condition).collect()
}

/// A status on its way through the stages of a pass.
#[derive(Clone, Debug, Default)]
pub struct Draft {
    /// The members, branches and figures. The fields of the headline are not set yet.
    pub details: Status,
    pub findings: Findings,
}

impl Draft {
    /// `previous` is the phase that was last shown, if any was.
    pub fn finish(self, previous: Option<Phase>) -> (Status, Vec<GroupCondition>) {
        let Headline { phase, message, blocked, problems, conditions } = self.findings.headline(previous);
        (Status { phase, message, blocked, problems, ..self.details }, conditions)
    }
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
}
