//! The status, the budget and rollouts count only the voters that could vote now.

use super::{story::Story, world::Pod};
use crate::*;

fn evictions_allowed(story: &mut Story) -> usize {
    let budget = story.planner.plan(&story.world.spec, &SpreadOverZones, &story.world.view()).budget.unwrap();
    budget.members.len() - budget.min_available
}

const HANDICAPS: [fn(&mut Pod); 2] = [|pod| pod.lagging = true, |pod| pod.impaired = true];

#[test]
fn a_voter_that_lags_or_cannot_write_is_not_counted() {
    for why_cannot_vote in HANDICAPS {
        let mut story = Story::ready(3, |_| {});
        assert_eq!((story.tolerance(), evictions_allowed(&mut story)), (1, 1));
        why_cannot_vote(story.world.pod(2));
        story.pass();
        assert_eq!((story.tolerance(), evictions_allowed(&mut story)), (0, 0));
    }
}

#[test]
fn a_rollout_stops_no_voter_while_another_cannot_vote() {
    for why_cannot_vote in HANDICAPS {
        let mut story = Story::ready(3, |world| world.room = 3);
        story.world.template = 1;
        for _ in 0..2000 {
            // The spare may take the room of the member that restarts, and then fares no better.
            story.world.pods.values_mut().skip(2).for_each(why_cannot_vote);
            story.pass();
        }
        assert_eq!(story.stops(), [2]);
    }
}

#[test]
fn a_voter_without_the_state_counts_only_from_the_second_level() {
    for (level, tolerance) in [(1, 0), (2, 1)] {
        let mut story = Story::ready(3, |world| world.spec.feature_level = Some(level));
        story.world.transfers_stalled = true;
        story.replace_now(&[2]);
        story.run(10);
        assert_eq!((story.voters(), story.tolerance()), (vec![0, 1, 3], tolerance));
    }
}

#[test]
fn the_last_holder_of_the_history_cannot_be_spared() {
    let mut story = Story::ready(3, |_| {});
    story.world.transfers_stalled = true;
    story.replace_now(&[0, 1, 2]);
    story.run(10);
    for (frozen, tolerance) in [(0, 1), (1, 0)] {
        story.world.pod(frozen).frozen = true;
        story.pass();
        assert_eq!((story.voters(), story.tolerance()), (vec![3, 4, 5], tolerance));
    }
}

#[test]
fn a_voter_that_stays_behind_gives_its_vote_to_an_idle_member() {
    let mut story = Story::ready(4, |_| {});
    story.world.pod(2).lagging = true;
    story.run(1);
    assert_eq!(story.recons(), 0);
    story.run(3);
    assert_eq!((story.voters(), story.tolerance()), (vec![0, 1, 3], 1));
}

#[test]
fn a_stall_is_the_headline_and_names_what_ails_each_voter() {
    let mut story = Story::ready(3, |_| {});
    story.world.stalled = true;
    story.pass();
    assert_eq!(story.report.headline().phase, Phase::Degraded);
    assert!(story.report.headline().message.starts_with("commits are stalled: the voters are in touch"));

    story.world.stalled = false;
    story.world.pod(1).impaired = true;
    story.world.pod(2).lagging = true;
    let expected = "commits are stalled: m1 has a full or stalled disk; m2 is too far behind to vote";
    for _ in 0..100 {
        story.pass();
        assert_eq!(
            (story.report.headline().phase, &*story.report.headline().message),
            (Phase::Degraded, expected)
        );
    }
}

#[test]
fn voters_that_only_the_operator_cannot_hear_stall_nothing() {
    let mut story = Story::ready(3, |_| {});
    let mut view = story.world.view();
    view.observations.retain(|ordinal, _| *ordinal == 0);
    let report = story.planner.plan(&story.world.spec, &SpreadOverZones, &view).report;
    assert_eq!(
        (&*report.headline().message, report.failures_tolerated),
        ("waiting for m1, m2 to be ready", 0)
    );
}

#[test]
fn a_cohort_without_the_state_at_the_first_level_is_warned_of() {
    let mut story = Story::ready(3, |world| world.spec.feature_level = Some(1));
    story.world.transfers_stalled = true;
    story.replace_now(&[0, 1, 2]);
    story.run(10);
    assert!(
        story
            .report
            .headline()
            .message
            .starts_with("commits are stalled, or soon will be: m3 lacks the state")
    );
    story.world.transfers_stalled = false;
    story.settle();
    assert_eq!(story.recons(), 1);
}

#[test]
fn slowed_writes_are_reported_steadily_even_if_the_leader_slows_them_in_bursts() {
    let mut story = Story::ready(3, |_| {});
    story.world.pod(2).lagging = true;
    for pass in 0..100 {
        story.world.slowed_for = story.world.pod(2).member.id.filter(|_| pass % 4 == 0);
        story.pass();
        assert_eq!(story.report.headline().phase, Phase::Degraded);
        assert_eq!(story.report.headline().message, "writes are slowed so that m2 can catch up");
    }
    story.world.pod(2).lagging = false;
    story.pass();
    assert_eq!(story.report.headline().phase, Phase::Ready);
}
