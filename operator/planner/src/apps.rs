//! Whether each member's app can serve, by the word of both its host and its sidecar, and the problems of apps.
//!
//! The host knows whether an app runs and takes connections. Only the sidecar knows whether it follows the log.

use std::time::Duration;

use crate::{
    AppState, Member, Problem, ProblemKind,
    membership::PROGRESS_TIMEOUT,
    state::{GroupState, MemberState},
};

/// How long an app may take connections before it follows the log. Some servers listen first, and then boot.
const BOOT_TIME: Duration = Duration::from_secs(10);

/// How long a group may be without a ready app for no known reason. That allows for the restart of its only
/// member, and for the probes to notice that a quorum is back.
const RESTART_TIME: Duration = Duration::from_secs(5);

const SEE_THE_LOG: &str = "see the app's log, and restart the app if it hangs";
const IF_IT_ONLY_PROPOSES: &str =
    "see the app's log; if it is not meant to subscribe, set the app timeout to 0";

/// Whether the app takes connections that it cannot serve, because it does not follow the log. An app that takes
/// none need not subscribe: it may only propose, or stand in for one that runs elsewhere.
pub fn only_listens(host: &Member, app: AppState) -> bool {
    host.app_listens && app == AppState::Absent
}

pub fn is_ready(host: &Member, app: AppState) -> bool {
    host.app_ready
        && match app {
            AppState::Following => true,
            AppState::Absent | AppState::Loading => !host.app_listens,
            AppState::Silent | AppState::Stuck => false,
        }
}

/// What is wrong with an app that runs, if that is more than a slow start.
pub fn unresponsive(member: &MemberState) -> Option<&'static str> {
    match member.app {
        AppState::Silent => Some("its app has stopped reporting to the sidecar"),
        AppState::Stuck => Some("its app has stopped applying the log"),
        _ if member.timing.only_listens >= BOOT_TIME => {
            Some("its app takes connections, but does not follow the log")
        }
        _ => None,
    }
}

pub fn problems(group: &GroupState) -> Vec<Problem> {
    let of_member = |member: &MemberState| {
        let problem = Problem::new(ProblemKind::AppUnresponsive, unresponsive(member)?);
        let advice = if member.app == AppState::Absent { IF_IT_ONLY_PROPOSES } else { SEE_THE_LOG };
        Some(problem.of_member(member.name()).with_advice(advice))
    };
    none_serving(group).into_iter().chain(group.members.iter().filter_map(of_member)).collect()
}

/// Apps that have yet to be ready for the first time get as long as any member that starts.
fn none_serving(group: &GroupState) -> Option<Problem> {
    if !group.quorum || group.members.iter().any(|member| member.serving) {
        return None;
    }
    // The other members could not serve with the best of apps.
    let able = || group.members.iter().filter(|member| member.has_state);
    let first = able().next()?;
    let have_failed =
        able().all(|member| member.host.app_failure.is_some() || unresponsive(member).is_some());
    let have_stopped = group.quorum_lasted >= RESTART_TIME
        && group.unserved_for.is_some_and(|lasted| lasted >= RESTART_TIME);
    let never_start = able().all(|member| member.timing.no_progress >= PROGRESS_TIMEOUT);
    if !(have_failed || have_stopped || never_start) {
        return None;
    }
    let problem = |why: String| Problem::new(ProblemKind::NoAppServing, format!("no app is serving: {why}"));
    if let Some(failure) = able().find_map(|member| member.host.app_failure.clone()) {
        return Some(problem(failure));
    }
    let (member, why) = able()
        .find_map(|member| Some((member, unresponsive(member)?)))
        .unwrap_or((first, first.host.problem.as_deref().unwrap_or("its app is not ready")));
    Some(problem(format!("{}: {why}", member.name())).with_advice(SEE_THE_LOG))
}
