//! The rules of the headline, one test for each.

use super::*;
use crate::ProblemKind::*;

fn findings(phase: Phase, problems: &[Problem]) -> Findings {
    Findings {
        activity: Activity::new(phase, "planned"),
        has_leader: Some(true),
        problems: problems.to_vec(),
        ..Findings::default()
    }
}

fn headline(phase: Phase, problems: &[Problem]) -> Headline {
    findings(phase, problems).headline(None)
}

fn holding(headline: &Headline) -> Vec<&str> {
    let holding = headline.conditions.iter().filter(|condition| condition.holds == Some(true));
    holding.map(|condition| condition.r#type.as_str()).collect()
}

#[test]
fn two_problems_show_as_two_and_the_likelier_cause_blocks_whichever_was_found_first() {
    let step = Problem::new(StepFailed, "adding a member: exceeded quota");
    let crash = Problem::new(MemberFailing, "it crashes").of_member("kv-1");
    for found in [[step.clone(), crash.clone()], [crash.clone(), step.clone()]] {
        let headline = headline(Phase::Scaling, &found);
        assert_eq!(headline.problems, [crash.clone(), step.clone()]);
        assert_eq!(headline.blocked.as_deref(), Some("kv-1: it crashes"));
    }
}

#[test]
fn conditions_follow_the_phase_and_what_blocks() {
    let blocker = [Problem::new(NoRoom, "quota")];
    assert_eq!(holding(&headline(Phase::Forming, &[])), ["Reconciling"]);
    assert_eq!(holding(&headline(Phase::Ready, &[])), ["Ready", "Available"]);
    assert_eq!(holding(&headline(Phase::Ready, &blocker)), ["Available", "Stalled", "NoRoom"]);
    assert_eq!(holding(&headline(Phase::Scaling, &[])), ["Available", "Reconciling"]);
    assert_eq!(holding(&headline(Phase::Scaling, &blocker)), ["Available", "Stalled", "NoRoom"]);
    assert_eq!(holding(&headline(Phase::QuorumLost, &blocker)), ["Stalled", "NoRoom"]);
    assert_eq!(holding(&headline(Phase::Stopped, &[])), ["Ready"]);
    let leaderless = Findings { has_leader: Some(false), ..findings(Phase::Degraded, &[]) };
    assert_eq!(holding(&leaderless.headline(None)), ["Reconciling"]);
}

#[test]
fn a_group_is_degraded_only_once_it_has_formed_or_needs_help() {
    let after = |previous, problems: &[Problem]| findings(Phase::Degraded, problems).headline(Some(previous));
    assert_eq!(after(Phase::Forming, &[]).phase, Phase::Forming);
    assert_eq!(holding(&after(Phase::Forming, &[])), ["Available", "Reconciling"]);
    assert_eq!(after(Phase::Forming, &[Problem::new(MemberFailing, "it crashes")]).phase, Phase::Degraded);
    assert_eq!(after(Phase::Ready, &[]).phase, Phase::Degraded);
}

#[test]
fn what_holds_up_writes_takes_the_headline_and_does_not_block() {
    for (planned, kind, shown) in [
        (Phase::Scaling, CommitsStalled, (Phase::Degraded, "held up")),
        (Phase::Ready, WritesSlowed, (Phase::Degraded, "held up")),
        (Phase::Replacing, WritesSlowed, (Phase::Replacing, "held up")),
        (Phase::QuorumLost, WritesSlowed, (Phase::QuorumLost, "planned")),
    ] {
        let headline = headline(planned, &[Problem::new(kind, "held up")]);
        assert_eq!((headline.phase, headline.message.as_str()), shown);
        assert_eq!(headline.blocked, None);
    }
}

#[test]
fn a_new_authority_shows_only_in_a_group_that_is_otherwise_ready() {
    let phase =
        |planned| Findings { replacing_authority: true, ..findings(planned, &[]) }.headline(None).phase;
    assert_eq!(phase(Phase::Ready), Phase::Updating);
    assert_eq!(phase(Phase::Degraded), Phase::Degraded);
}

#[test]
fn a_refused_spec_gives_the_reason_and_the_message_and_hides_no_other_problem() {
    let problems =
        [Problem::new(MemberFailing, "it crashes"), Problem::new(InvalidSpec, "1GB is no quantity")];
    let refused = headline(Phase::Degraded, &problems);
    let reasons: Vec<&str> = refused.conditions.iter().map(|condition| condition.reason.as_str()).collect();
    assert_eq!(
        reasons,
        ["InvalidSpec", "Quorum", "InvalidSpec", "InvalidSpec", "InvalidSpec", "MemberFailing"]
    );
    assert_eq!((refused.message.as_str(), refused.problems.len()), ("1GB is no quantity", 2));

    let unobserved = Findings { has_leader: None, ..findings(Phase::Ready, &problems) }.headline(None);
    assert_eq!(unobserved.conditions[1].holds, None);
}

#[test]
fn warnings_leave_a_group_ready_but_are_named_and_each_kind_is_one_condition() {
    let skew = |name| Problem::new(ClockSkew, "3 s ahead").of_member(name).with_advice("set it");
    let problems = [skew("kv-0"), Problem::new(BackupFailed, "403"), skew("kv-1")];
    let ready = headline(Phase::Ready, &problems);
    assert_eq!(holding(&ready), ["Ready", "Available", "ClockSkew", "BackupFailed"]);
    assert_eq!((ready.phase, &*ready.message), (Phase::Ready, "serving, with a warning: kv-0: 3 s ahead"));
    assert_eq!(ready.conditions[0].message, ready.message);
    assert_eq!(ready.conditions[4].message, "kv-0: 3 s ahead");
    assert_eq!(ready.problems.len(), 3);
    assert_eq!(headline(Phase::Scaling, &problems).message, "planned");
}

#[test]
fn no_serious_problem_leaves_a_group_ready_and_each_is_named() {
    for kind in
        [StateDiverged, WritesRefused, DiskFull, AppUnresponsive, NoAppServing, StepFailed, EpochRefused]
    {
        for planned in [Phase::Ready, Phase::Degraded, Phase::Replacing] {
            for previous in [Phase::Forming, Phase::Ready] {
                let problems = [Problem::new(ClockSkew, "3 s"), Problem::new(kind, "it is bad")];
                let headline = findings(planned, &problems).headline(Some(previous));
                let holding = holding(&headline);
                assert!(headline.phase != Phase::Ready && !holding.contains(&"Ready"), "{headline:?}");
                assert!(headline.message.contains("it is bad"), "{headline:?}");
                assert!(holding.contains(&&*kind.name()), "{headline:?}");
            }
        }
    }
}

#[test]
fn a_group_that_serves_no_client_is_not_available_and_that_comes_before_any_members_problem() {
    for kind in [NoAppServing, CommitsStalled] {
        let problems = [Problem::new(MemberFailing, "it crashes"), Problem::new(kind, "nobody is served")];
        let headline = headline(Phase::Replacing, &problems);
        assert_eq!((headline.phase, &*headline.message), (Phase::Degraded, "nobody is served"));
        let available = &headline.conditions[1];
        assert_eq!((available.holds, &available.reason), (Some(false), &kind.name()));
    }
}

#[test]
fn a_stored_status_is_settled_only_once_the_latest_spec_is_carried_out() {
    let stored = |problems: &[Problem]| {
        Draft { details: Status::default(), findings: findings(Phase::Ready, problems) }.finish(None).0
    };
    let refused = stored(&[Problem::new(InvalidSpec, "no")]);
    assert_eq!(stored(&[]).for_latest_spec(true).phase, Phase::Ready);
    assert_eq!(stored(&[]).for_latest_spec(false).phase, Phase::Updating);
    assert_eq!(refused.clone().for_latest_spec(true).phase, Phase::Degraded);
    let of_the_first_release = Status { phase: Phase::Ready, ..refused.clone() };
    assert_eq!(of_the_first_release.for_latest_spec(true).phase, Phase::Updating);
    let mended = refused.for_latest_spec(false);
    assert_eq!((mended.blocked, mended.problems), (None, Vec::new()));
}
