//! Apps that crash, freeze or never boot are named, and no healthy member is given up for them.

use super::{story::Story, world::World};
use crate::{ProblemKind::*, *};

const CRASH: &str = "the app exited with status 3: no such table";

fn kinds(story: &Story) -> Vec<ProblemKind> {
    story.report.headline().problems.iter().map(|problem| problem.kind).collect()
}

fn ready(story: &Story) -> Vec<bool> {
    story.report.members.iter().map(|member| member.ready).collect()
}

fn crash(story: &mut Story, ordinal: Ordinal) {
    let pod = story.world.pod(ordinal);
    (pod.app_sick, pod.member.app_failure) = (true, Some(CRASH.into()));
}

/// Its port accepts, and nothing subscribes.
fn only_listen(story: &mut Story, ordinal: Ordinal) {
    let pod = story.world.pod(ordinal);
    (pod.app, pod.member.app_listens) = (AppState::Absent, true);
}

#[test]
fn the_crash_of_the_last_app_is_named_at_once_in_its_own_words() {
    let mut story = Story::ready(3, |_| {});
    crash(&mut story, 0);
    crash(&mut story, 1);
    story.run(60);
    assert_eq!(kinds(&story), []);
    crash(&mut story, 2);
    story.pass();
    let expected = Problem::new(NoAppServing, format!("no app is serving: {CRASH}"));
    let headline = story.report.headline();
    assert_eq!(headline.problems, [expected]);
    let available = headline.conditions.iter().find(|condition| condition.r#type == "Available").unwrap();
    assert_eq!((available.holds, available.reason.as_str()), (Some(false), "NoAppServing"));
    story.world.pod(1).app_sick = false;
    story.pass();
    assert_eq!(kinds(&story), []);
}

#[test]
fn a_restart_of_the_only_app_is_no_problem_unless_it_lasts() {
    let mut story = Story::ready(1, |_| {});
    story.run(60);
    story.world.pod(0).app_sick = true;
    story.run(4);
    assert_eq!(kinds(&story), []);
    story.run(2);
    assert_eq!(kinds(&story), [NoAppServing]);
}

#[test]
fn apps_that_are_slow_to_start_at_birth_get_two_minutes() {
    let mut story = Story::new(World::new(3), SpreadOverZones);
    story.world.bad_app = Some(0);
    for _ in 0..200 {
        story.pass();
        assert_eq!(kinds(&story), []);
    }
    story.run(40);
    assert!(kinds(&story).contains(&NoAppServing));
}

#[test]
fn a_lost_quorum_is_not_blamed_on_the_apps() {
    let mut story = Story::ready(3, |_| {});
    (0..3).for_each(|ordinal| story.world.pod(ordinal).app_sick = true);
    (1..3).for_each(|ordinal| story.world.pod(ordinal).frozen = true);
    story.run(60);
    assert_eq!(kinds(&story), [QuorumLost]);
    (1..3).for_each(|ordinal| story.world.pod(ordinal).frozen = false);
    story.run(3);
    assert_eq!(kinds(&story), []);
}

#[test]
fn a_frozen_app_costs_its_member_its_readiness_and_nothing_else() {
    let mut story = Story::ready(3, |_| {});
    story.world.pod(0).app = AppState::Silent;
    story.pass();
    assert_eq!((kinds(&story), ready(&story)), (vec![AppUnresponsive], vec![false, true, true]));
    (1..3).for_each(|ordinal| story.world.pod(ordinal).app = AppState::Stuck);
    story.pass();
    assert_eq!(kinds(&story), [NoAppServing, AppUnresponsive, AppUnresponsive, AppUnresponsive]);
    story.run(1000);
    assert_eq!((story.tolerance(), &story.world.history[..]), (1, &[][..]));
    (0..3).for_each(|ordinal| story.world.pod(ordinal).app = AppState::Following);
    story.pass();
    assert_eq!((kinds(&story), ready(&story)), (vec![], vec![true; 3]));
}

#[test]
fn only_an_app_that_takes_connections_must_subscribe_and_loading_is_no_problem() {
    let mut story = Story::ready(3, |_| {});
    story.world.pod(0).app = AppState::Absent;
    (1..3).for_each(|ordinal| only_listen(&mut story, ordinal));
    story.world.pod(2).app = AppState::Loading;
    story.run(9);
    assert_eq!((kinds(&story), ready(&story)), (vec![], vec![true, false, false]));
    story.run(60);
    let problems = story.report.headline().problems;
    let summaries: Vec<String> = problems.iter().map(Problem::summary).collect();
    assert_eq!(summaries, ["m1: its app takes connections, but does not follow the log"]);
}

#[test]
fn no_member_is_given_up_for_a_newcomer_whose_app_does_not_serve() {
    for app in [AppState::Absent, AppState::Loading, AppState::Silent, AppState::Stuck] {
        let mut story = Story::ready(3, |_| {});
        story.replace(&[0, 1, 2]);
        story.pass();
        for ordinal in 3..6 {
            only_listen(&mut story, ordinal);
            story.world.pod(ordinal).app = app;
        }
        story.run(1000);
        // Nor for a hiccup of the old apps.
        (0..3).for_each(|ordinal| story.world.pod(ordinal).app = AppState::Silent);
        story.run(10);
        assert!(story.world.pods.values().all(|pod| !pod.member.retiring), "{app:?}");
        assert_eq!((story.voters(), story.members().len()), (vec![0, 1, 2], 6));
        (0..6).for_each(|ordinal| story.world.pod(ordinal).app = AppState::Following);
        story.settle();
        assert_eq!(story.members(), [3, 4, 5]);
    }
}

#[test]
fn a_retired_member_serves_on_if_its_successor_freezes_at_the_last_moment() {
    let mut story = Story::ready(3, |_| {});
    story.replace(&[0]);
    while !story.world.pod(0).member.retiring {
        story.pass();
    }
    story.world.pod(3).app = AppState::Silent;
    story.run(1000);
    assert_eq!(story.members(), [0, 1, 2, 3]);
    story.world.pod(3).app = AppState::Following;
    story.settle();
    assert_eq!(story.members(), [1, 2, 3]);
}

#[test]
fn a_frozen_app_does_not_hold_up_the_replacement_of_another_member() {
    let mut story = Story::ready(3, |_| {});
    story.world.pod(2).app = AppState::Silent;
    story.replace(&[0]);
    story.run(1000);
    assert_eq!(story.members(), [1, 2, 3]);
}

#[test]
fn a_rollout_stops_at_the_first_app_that_only_listens() {
    let mut story = Story::ready(4, |_| {});
    story.world.template = 1;
    story.pass();
    only_listen(&mut story, 3);
    story.run(1000);
    assert_eq!((story.stops(), ready(&story)), (vec![3], vec![true, true, true, false]));
}
