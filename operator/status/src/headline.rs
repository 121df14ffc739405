//! Decides a group's phase, message, `blocked` and conditions from what a pass has found.

#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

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
        let outage = problems.iter().find(|problem| problem.kind.is_outage());
        let phase = phase(activity.phase, previous, &problems);

        // While the spec is not being carried out, what the planner would do next is beside the point.
        let refusal = blocker
            .filter(|problem| matches!(problem.kind, ProblemKind::InvalidSpec | ProblemKind::CannotProceed));
        let reason = refusal.map_or(phase.name(), |problem| problem.kind.name());
        let message = refusal.map_or_else(|| message(&activity, &problems), Problem::to_string);

        let available = |holds, reason: &str, message: &str| {
            GroupCondition::new(condition::AVAILABLE, holds, reason, message)
        };
        let available = match (self.has_leader, outage) {
            (None, _) => available(None, &reason, "the members are not being observed"),
            (Some(true), None) if has_quorum(activity.phase) => {
                available(Some(true), "Quorum", "a majority of the voters follows a leader")
            }
            (_, Some(outage)) if has_quorum(activity.phase) => {
                available(Some(false), &outage.kind.name(), &outage.summary())
            }
            _ => available(Some(false), &phase.name(), &activity.message),
        };
        let ready = phase.is_settled() && !problems.iter().any(Problem::is_serious);
        let reconciling = !phase.is_settled() && blocked.is_none();
        let stalled_by = blocked.as_deref().unwrap_or_default();
        let mut conditions = vec![
            GroupCondition::new(condition::READY, Some(ready), &reason, blocked.as_ref().unwrap_or(&message)),
            available,
            GroupCondition::new(condition::RECONCILING, Some(reconciling), &reason, &message),
            GroupCondition::new(condition::STALLED, Some(blocked.is_some()), &reason, stalled_by),
        ];
        conditions.extend(problem_conditions(&problems));
        Headline { phase, message, blocked, problems, conditions }
    }

    /// What the operator is doing, be it the planner or another stage.
    fn main_activity(&self) -> Activity {
        let planned = self.activity.phase;
        if let Some(url) = &self.restoring_from {
            Activity::new(planned, format!("restoring from {url}"))
        } else if planned == Phase::Ready && self.replacing_authority {
            Activity::new(Phase::Updating, "replacing the certificate authority")
        } else {
            self.activity.clone()
        }
    }
}

fn has_quorum(planned: Phase) -> bool {
    !matches!(planned, Phase::Forming | Phase::QuorumLost | Phase::Stopping | Phase::Stopped)
}

fn phase(planned: Phase, previous: Option<Phase>, problems: &[Problem]) -> Phase {
    // Members and apps that have yet to be ready for the first time have not failed.
    let still_forming = previous == Some(Phase::Forming)
        && matches!(planned, Phase::Degraded | Phase::Scaling | Phase::Updating)
        && problems.iter().all(|problem| problem.severity != Severity::Blocked);
    // A change that is under way keeps its phase, unless no client is served.
    let degrades = |problem: &Problem| {
        problem.is_serious() && (planned == Phase::Ready || (problem.kind.is_outage() && has_quorum(planned)))
    };
    if still_forming {
        Phase::Forming
    } else if problems.iter().any(degrades) {
        Phase::Degraded
    } else {
        planned
    }
}

/// Names what matters most: an outage, then any other serious problem, and a warning only if all else is well.
fn message(activity: &Activity, sorted: &[Problem]) -> String {
    let serious = || sorted.iter().filter(|problem| problem.is_serious());
    let outage = serious().find(|problem| problem.kind.is_outage());
    let obstacle = serious().find(|problem| !problem.kind.lets_members_change());
    match (activity.phase, outage.or(obstacle), sorted.first()) {
        // The planner's message names the outage, and what would end it.
        (Phase::QuorumLost, ..) | (_, _, None) => activity.message.clone(),
        (Phase::Ready, _, Some(first)) if first.is_serious() => outage.unwrap_or(first).summary(),
        (Phase::Ready, _, Some(first)) => format!("serving, with a warning: {}", first.summary()),
        // A group that cannot form may need a command that only the advice names.
        (Phase::Forming, Some(problem), _) => problem.to_string(),
        (_, Some(problem), _) => problem.summary(),
        // This problem is not why the operator waits, so it does not take the place of the reason.
        (_, None, Some(first)) if first.is_serious() => {
            format!("{}; besides, {}", activity.message, first.summary())
        }
        _ => activity.message.clone(),
    }
}

/// Each kind of problem is a condition of its own, which quotes the first problem of that kind.
fn problem_conditions(sorted: &[Problem]) -> Vec<GroupCondition> {
    let mut seen = BTreeSet::new();
    let condition = |problem: &Problem| {
        let kind = problem.kind.name();
        GroupCondition::new(&kind, Some(true), &kind, &problem.summary())
    };
    sorted.iter().filter(|problem| seen.insert(problem.kind)).map(condition).collect()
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
