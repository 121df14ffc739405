//! Joins the planner's report with what the members said, into a draft of the status.

use std::collections::BTreeMap;

use frappe_api::{admin::Observation, condition, v1};
use frappe_planner::{MemberReport, Process, Report, Spec, View};
use frappe_status::{
    BranchStatus, Condition, Draft, MemberStatus, Problem, ProblemKind, Role, Severity, Status, Transfer,
};

use crate::{driver::Answers, observation::FIRST_RELEASE};

pub fn draft(group: &str, spec: &Spec, view: &View, answers: &Answers, report: &Report) -> Draft {
    let epoch = view.epoch();
    let of_epoch = |observation: &&Observation| epoch != 0 && observation.epoch == epoch;
    let observations = || answers.values().flatten().filter(of_epoch);
    let committed = observations().filter_map(|o| o.status.as_ref()).map(position).max().unwrap_or(0);
    let leader = report.leader.and_then(|ordinal| answers.get(&ordinal)?.as_ref().ok());
    // A new leader may be the last to learn that its branch is valid, so the latest trunk counts for more.
    let best_informed = observations().max_by_key(|&observation| {
        let trunk = observation.status.as_ref().and_then(|status| status.branches.first());
        (trunk.map(|trunk| trunk.generation), leader == Some(observation), observation.trunk_slot)
    });
    let branches = best_informed.and_then(|o| o.status.as_ref()).map_or(&[][..], |status| &status.branches);

    let member = |planned: &MemberReport| {
        let member = view.members.iter().find(|member| member.ordinal == planned.ordinal)?;
        let answer = answers.get(&planned.ordinal);
        let observation = answer.and_then(|answer| answer.as_ref().ok());
        let own = observation.and_then(|observation| observation.status.as_ref());
        let note = match (&planned.note, answer) {
            (Some(note), Some(Err(why))) if member.process == Process::Running => {
                Some(format!("{note} ({why})"))
            }
            (note, _) => note.clone(),
        };
        Some(MemberStatus {
            name: member.name.clone(),
            role: planned.role,
            ready: planned.ready,
            leaving: planned.leaving,
            broken: planned.broken,
            version: view.observations.get(&planned.ordinal).map(|observed| observed.version.clone()),
            app_version: own.and_then(as_member).map(|own| own.app_version).filter(|&version| version > 0),
            zone: member.zone.clone(),
            lag: observation
                .filter(of_epoch)
                .and_then(applied)
                .map(|applied| committed.saturating_sub(applied)),
            note,
            transfer: own.and_then(|own| own.transfer.clone()).map(|transfer| Transfer {
                source: transfer.source,
                received_bytes: transfer.received_bytes,
                total_bytes: transfer.total_bytes,
            }),
            conditions: (own.iter().flat_map(|own| own.conditions.clone()))
                .map(|v1::Condition { r#type, message }| Condition { r#type, message })
                .collect(),
            ..MemberStatus::default()
        })
    };
    let mut members: Vec<MemberStatus> = report.members.iter().filter_map(member).collect();
    let mut findings = report.findings.clone();
    for member in members.iter_mut() {
        drop_repeats_of_crash(member, &mut findings.problems);
    }
    findings.problems.extend(members.iter().flat_map(problems_of));
    findings.problems.extend(divergence(&members));
    findings.problems.extend(said_alike(&members, condition::APP_CRASHED, ProblemKind::AppCrashed));
    findings.problems.extend(said_alike(&members, condition::APP_WARNING, ProblemKind::AppWarning));
    advise_on_unnamed_crash(&members, &mut findings.problems);
    let details = Status {
        group: group.to_owned(),
        replicas: spec.replicas,
        leader: members.iter().find(|member| member.role == Role::Leader).map(|member| member.name.clone()),
        failures_tolerated: report.failures_tolerated,
        survives_node_loss: report.survives_node_loss,
        survives_zone_loss: report.survives_zone_loss,
        feature_level: report.feature_level,
        app_version: observations()
            .filter_map(|o| Some(o.status.as_ref()?.app_version))
            .max()
            .filter(|&v| v > 0),
        epoch,
        committed,
        states_uncompared: are_uncompared(report, answers),
        members,
        branches: branches.iter().map(branch).collect(),
        ..Status::default()
    };
    Draft { details, findings }
}

pub fn history_bytes(answers: &Answers) -> Option<u64> {
    let statuses = answers.values().flatten().filter_map(|observation| observation.status.as_ref());
    let needs = statuses.filter(|status| status.ready).map(|status| {
        let snapshot = status.snapshot.as_ref().map_or(0, |snapshot| snapshot.length);
        snapshot.saturating_mul(2).saturating_add(status.log_bytes)
    });
    needs.max()
}

/// Whether the member's sidecar answers, and takes part in the group's present epoch.
pub fn has_joined(member: &MemberStatus) -> bool {
    use condition::{DAMAGED, FENCED, NO_LEADER, NOT_JOINED};
    let is_apart = |raised: &Condition| [NOT_JOINED, FENCED, DAMAGED, NO_LEADER].contains(&&*raised.r#type);
    // A status of release 0.1.0 has no versions, but has a lag for every member of the epoch.
    member.lag.is_some() || (member.version.is_some() && !member.conditions.iter().any(is_apart))
}

/// The conditions of a sidecar that the planner cannot fix, so that someone has to be told.
fn problems_of(member: &MemberStatus) -> Vec<Problem> {
    let has_full_disk = member.conditions.iter().any(|raised| raised.r#type == condition::DISK_FULL);
    let problem = |raised: &Condition| {
        let (kind, advice) = match raised.r#type.as_str() {
            // A member that is not ready has no clients, and a full disk is a problem of its own.
            condition::WRITES_REFUSED if member.ready && !has_full_disk => {
                (ProblemKind::WritesRefused, "see the log and the metrics of its sidecar")
            }
            condition::SNAPSHOT_OVERDUE => {
                (ProblemKind::SnapshotOverdue, "check that the app saves snapshots")
            }
            condition::DISK_FULL => (ProblemKind::DiskFull, "give the members larger volumes"),
            condition::DISK_STALLED => (ProblemKind::DiskStalled, "check its disk, or replace the member"),
            condition::HISTORY_DAMAGED => (
                ProblemKind::HistoryDamaged,
                "if this lasts, start the members and apps that are down, and check its disk",
            ),
            condition::CLOCK_SKEW => (ProblemKind::ClockSkew, "check the time on its machine"),
            condition::TIMERS_HELD => (
                ProblemKind::TimersHeld,
                "finish upgrading the sidecars and the apps, and do not hold the feature level",
            ),
            condition::AWAITING_STATE => (
                ProblemKind::AwaitingState,
                "if no member has that state any more, choose another with `frappe repair --from MEMBER`",
            ),
            condition::APP_REFUSED => {
                return Some(Problem::new(ProblemKind::AppRefused, &raised.message).of_member(&member.name));
            }
            _ => return None,
        };
        let mut problem = Problem::new(kind, &raised.message).of_member(&member.name).with_advice(advice);
        // Later releases raise WritesRefused if a stall lasts.
        if kind == ProblemKind::DiskStalled && member.version.as_deref() == Some(FIRST_RELEASE) {
            problem.severity = Severity::Degraded;
        }
        Some(problem)
    };
    member.conditions.iter().filter_map(problem).collect()
}

/// Both sides of a divergence report it, so it is one problem of the group. It is given in the words of the
/// member that disagrees with the fewest others.
fn divergence(members: &[MemberStatus]) -> Option<Problem> {
    let reports = members.iter().map(|member| {
        let diverged = member.conditions.iter().filter(|raised| raised.r#type == condition::STATE_DIVERGED);
        diverged.map(|raised| raised.message.as_str()).collect::<Vec<_>>()
    });
    let report = reports.filter(|report| !report.is_empty()).min_by_key(Vec::len)?;
    let advice = "fix the app, and then run `frappe repair`";
    Some(Problem::new(ProblemKind::StateDiverged, report.join("; ")).with_advice(advice))
}

/// The host quotes the app's last words. Those of a crash in the log repeat what the sidecar says of it.
fn drop_repeats_of_crash(member: &mut MemberStatus, problems: &mut Vec<Problem>) {
    let crash = member.conditions.iter().find(|raised| raised.r#type == condition::APP_CRASHED);
    let place = crash.and_then(|crash| crash.message.split(':').next()?.strip_prefix("the app crashed at "));
    let Some(place) = place else { return };
    let is_own = |problem: &Problem| problem.member.as_ref() == Some(&member.name);
    problems.retain(|problem| {
        !(problem.kind == ProblemKind::MemberFailing && is_own(problem) && problem.message.contains(place))
    });
    if member.note.as_ref().is_some_and(|note| note.contains(place)) {
        member.note = Some(format!("its app has crashed at {place}"));
    }
}

/// If every app fails with commands still to apply, one of those may be the cause, though none says so.
fn advise_on_unnamed_crash(members: &[MemberStatus], problems: &mut [Problem]) {
    let is_named = problems.iter().any(|problem| problem.kind == ProblemKind::AppCrashed);
    if is_named || !members.iter().all(|member| member.lag.is_some_and(|lag| lag > 0)) {
        return;
    }
    for problem in problems.iter_mut().filter(|problem| problem.kind == ProblemKind::NoAppServing) {
        problem
            .advice
            .get_or_insert("if a command is the cause, `frappe check -- APP` finds its position".into());
    }
}

/// Apps that crash or warn alike are one problem of the group. The condition's message has the advice.
fn said_alike(members: &[MemberStatus], condition: &str, kind: ProblemKind) -> Vec<Problem> {
    let mut said_by: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
    for member in members {
        for raised in member.conditions.iter().filter(|raised| raised.r#type == condition) {
            said_by.entry(&raised.message).or_default().push(&member.name);
        }
    }
    let problem = |(message, names): (&str, Vec<&str>)| match names[..] {
        [name] => Problem::new(kind, message).of_member(name),
        _ => Problem::new(kind, format!("on {} members {message}", names.len())),
    };
    said_by.into_iter().map(problem).collect()
}

/// Whether several members serve, and no two of their apps report hashes that could be compared.
fn are_uncompared(report: &Report, answers: &Answers) -> bool {
    let serving = report.members.iter().filter(|member| member.ready);
    let serving: Vec<_> = serving.filter_map(|member| answers.get(&member.ordinal)?.as_ref().ok()).collect();
    serving.len() >= 2 && serving.iter().filter(|observation| !observation.without_hashes).count() < 2
}

fn position(status: &v1::StatusResponse) -> u64 {
    status.committed.as_ref().map_or(0, |cursor| cursor.position)
}

/// The member's own line in its list of members.
fn as_member(status: &v1::StatusResponse) -> Option<&v1::Member> {
    status.members.iter().find(|member| member.name == status.member)
}

/// How far the member's app is, if it has ever said so.
fn applied(observation: &Observation) -> Option<u64> {
    let own = as_member(observation.status.as_ref()?)?;
    // Release 0.1.0, which gives no version, shows a report only by what was in it.
    let shows_a_report = observation.version.is_empty() && (own.applied > 0 || own.app_version > 0);
    (observation.app_has_reported || shows_a_report).then_some(own.applied)
}

fn branch(branch: &v1::Branch) -> BranchStatus {
    BranchStatus {
        id: format!("{:016x}", branch.id),
        parent: (branch.parent != 0).then(|| format!("{:016x}", branch.parent)),
        generation: branch.generation,
        speculative: branch.speculative,
        voters: branch.voters.clone(),
        leader: Some(branch.leader.clone()).filter(|leader| !leader.is_empty()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn member(name: &str, conditions: &[(&str, &str)]) -> MemberStatus {
        let raise =
            |&(kind, message): &(&str, &str)| Condition { r#type: kind.into(), message: message.into() };
        let conditions = conditions.iter().map(raise).collect();
        MemberStatus { name: name.into(), ready: true, conditions, ..Default::default() }
    }

    #[test]
    fn only_conditions_that_need_a_person_become_problems_and_they_keep_their_names() {
        let problems = problems_of(&member("kv-0", &condition::ALL.map(|kind| (kind, "at 1024"))));
        let kinds: Vec<String> = problems.iter().map(|problem| problem.kind.name()).collect();
        assert_eq!(
            kinds,
            [
                "DiskFull",
                "DiskStalled",
                "SnapshotOverdue",
                "HistoryDamaged",
                "ClockSkew",
                "TimersHeld",
                "AppRefused",
                "AwaitingState"
            ]
        );
        assert_eq!(problems[3].summary(), "kv-0: at 1024");
    }

    #[test]
    fn a_serving_member_that_refuses_writes_has_a_serious_problem_in_either_release() {
        let is_serious = |member: &MemberStatus| problems_of(member).iter().any(Problem::is_serious);
        let refusing = member("kv-0", &[(condition::WRITES_REFUSED, "no memory")]);
        assert!(is_serious(&refusing) && !is_serious(&MemberStatus { ready: false, ..refusing }));
        assert!(is_serious(&member("kv-0", &[(condition::DISK_FULL, "full")])));
        let stalled = member("kv-0", &[(condition::DISK_STALLED, "it hangs")]);
        assert!(!is_serious(&stalled));
        assert!(is_serious(&MemberStatus { version: Some(FIRST_RELEASE.into()), ..stalled }));
    }

    #[test]
    fn check_is_advised_only_if_every_app_is_behind_and_none_names_a_position() {
        let is_advised = |lags: [u64; 2], other: ProblemKind| {
            let members = lags.map(|lag| MemberStatus { lag: Some(lag), ..MemberStatus::default() });
            let mut problems = [ProblemKind::NoAppServing, other].map(|kind| Problem::new(kind, "it exits"));
            advise_on_unnamed_crash(&members, &mut problems);
            problems[0].to_string().contains("frappe check")
        };
        assert!(is_advised([1, 610], ProblemKind::MemberFailing));
        assert!(
            !is_advised([0, 610], ProblemKind::MemberFailing) && !is_advised([1, 1], ProblemKind::AppCrashed)
        );
    }

    #[test]
    fn a_divergence_is_one_problem_in_the_words_of_the_majority() {
        let diverged = |message| (condition::STATE_DIVERGED, message);
        let members = [
            member("kv-0", &[diverged("0 against 1"), diverged("0 against 2")]),
            member("kv-1", &[diverged("kv-0 differs")]),
            member("kv-3", &[]),
        ];
        assert_eq!(divergence(&members).unwrap().summary(), "kv-0 differs");
        assert_eq!(divergence(&members[2..]), None);
    }

    #[test]
    fn a_members_failure_is_left_out_only_if_it_repeats_the_crash() {
        for (last_words, is_kept) in [("apply failed at position 7: boom", false), ("a syntax error", true)] {
            let mut crashed =
                member("kv-0", &[(condition::APP_CRASHED, "the app crashed at position 7: boom")]);
            crashed.note = Some(last_words.into());
            let mut problems = vec![Problem::new(ProblemKind::MemberFailing, last_words).of_member("kv-0")];
            drop_repeats_of_crash(&mut crashed, &mut problems);
            assert_eq!((problems.len() == 1, crashed.note.unwrap() == last_words), (is_kept, is_kept));
        }
    }

    #[test]
    fn apps_that_crash_alike_are_one_problem() {
        let members = [("kv-0", "at 7"), ("kv-1", "at 9"), ("kv-2", "at 7")]
            .map(|(name, message)| member(name, &[(condition::APP_CRASHED, message)]));
        let problems = said_alike(&members, condition::APP_CRASHED, ProblemKind::AppCrashed);
        let summaries: Vec<_> = problems.iter().map(Problem::summary).collect();
        assert_eq!(summaries, ["on 2 members at 7", "kv-1: at 9"]);
    }

    #[test]
    fn each_distinct_warning_of_the_apps_is_one_problem_that_is_not_serious() {
        let warns = |message| (condition::APP_WARNING, message);
        let members = [
            member("kv-0", &[warns("no key"), warns("no mail")]),
            member("kv-1", &[warns("no key"), (condition::APP_CRASHED, "no mail")]),
        ];
        let problems = said_alike(&members, condition::APP_WARNING, ProblemKind::AppWarning);
        let summaries: Vec<_> = problems.iter().map(Problem::summary).collect();
        assert_eq!(summaries, ["on 2 members no key", "kv-0: no mail"]);
        assert!(!problems.iter().any(Problem::is_serious));
    }

    #[test]
    fn an_app_that_has_never_reported_is_nowhere_and_one_that_reported_0_is_at_0() {
        let observed = |version: &str, app_has_reported, position, app_version| {
            let own = v1::Member { applied: position, app_version, ..Default::default() };
            let status = Some(v1::StatusResponse { members: vec![own], ..Default::default() });
            applied(&Observation { version: version.into(), app_has_reported, status, ..Default::default() })
        };
        assert_eq!([observed("0.2.0", false, 0, 1), observed("0.2.0", true, 0, 0)], [None, Some(0)]);
        let of_the_first_release =
            [observed("", false, 0, 0), observed("", false, 0, 1), observed("", false, 7, 0)];
        assert_eq!(of_the_first_release, [None, Some(0), Some(7)]);
    }
}
