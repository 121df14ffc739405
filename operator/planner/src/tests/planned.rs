//! A planned change costs the old members nothing until the new ones can take over.

use super::{story::Story, world::World};
use crate::*;

/// Ten minutes, which is five times the planner's patience with a member that makes no progress.
const LONG_TRANSFER: u64 = 1200;

const PLANNED_CHANGES: [fn(&mut World); 5] = [
    |world| world.spec.replace = vec!["m0".into(), "m1".into(), "m2".into()],
    |world| world.storage = 1,
    |world| world.spec.replicas = 5,
    |world| world.pod(1).member.node = Node::Cordoned,
    |world| world.template = 1,
];

fn with_long_transfers() -> Story {
    let mut story = Story::ready(3, |_| {});
    story.world.transfer_ticks = LONG_TRANSFER;
    story
}

#[track_caller]
fn assert_untouched(story: &Story) {
    let harmless = |action: &Action| {
        matches!(action, Action::Create(_) | Action::Start(_) | Action::RecordId(..) | Action::Introduce(..))
    };
    assert!(story.world.history.iter().all(harmless), "{:?}", story.world.history);
    assert_eq!((story.voters(), story.tolerance()), (vec![0, 1, 2], 1));
}

#[test]
fn a_slow_transfer_is_waited_for_without_end_and_is_never_blocked() {
    for change in PLANNED_CHANGES {
        let mut story = with_long_transfers();
        change(&mut story.world);
        for _ in 0..LONG_TRANSFER {
            story.pass();
            assert_eq!(story.report.headline().blocked, None);
        }
        assert_untouched(&story);
        story.run(10);
        assert!(story.recons() > 0);
        assert_eq!(story.least_margin, 1);
    }
}

#[test]
fn newcomers_that_finish_at_different_times_get_their_votes_in_one_recon() {
    for change in &PLANNED_CHANGES[..3] {
        let mut story = with_long_transfers();
        change(&mut story.world);
        story.pass();
        story.world.pod(3).transfer_ticks = Some(1);
        story.run(590);
        assert_untouched(&story);
        story.settle();
        assert_eq!(story.recons(), 1);
    }
}

#[test]
fn a_transfer_without_progress_is_blocked_and_costs_the_old_members_nothing() {
    for change in PLANNED_CHANGES {
        let mut story = Story::ready(3, |_| {});
        story.world.transfers_stalled = true;
        change(&mut story.world);
        story.run(1000);
        assert_untouched(&story);
        let blocked = story.report.headline().blocked.unwrap();
        assert!(
            blocked.starts_with("m3: it lacks the state, and its transfer makes no progress; "),
            "{blocked}"
        );
    }
}

#[test]
fn reverting_the_spec_removes_the_newcomers_within_seconds() {
    for change in PLANNED_CHANGES {
        let mut story = with_long_transfers();
        change(&mut story.world);
        story.run(5);
        assert!(story.members().len() > 3);
        story.world.spec = Spec::new(3);
        story.world.storage = 0;
        story.world.template = 0;
        story.world.pod(1).member.node = Node::Up;
        story.run(3);
        assert_eq!((story.report.headline().phase, story.members()), (Phase::Ready, vec![0, 1, 2]));
        assert!(story.world.chain.iter().all(|branch| branch.voters == story.world.chain[0].voters));
    }
}

#[test]
fn an_app_that_is_catching_up_is_waited_for_and_one_that_is_current_but_unready_is_blocked() {
    let mut story = Story::ready(3, |_| {});
    story.run(1000);
    story.replace(&[0]);
    story.pass();
    story.world.pod(3).app_sick = true;
    for _ in 0..1000 {
        story.world.pod(3).applied += 2;
        story.pass();
        assert_eq!(story.report.headline().blocked, None);
    }
    for _ in 0..300 {
        story.world.pod(3).applied = story.world.view().observations[&3].committed;
        story.pass();
    }
    assert_eq!(
        story.report.headline().blocked.as_deref(),
        Some("m3: its app is not ready; see the logs of its sidecar and its app")
    );
    assert_untouched(&story);
    story.world.pod(3).app_sick = false;
    story.settle();
    assert_eq!((story.members(), story.recons()), (vec![1, 2, 3], 1));
}

#[test]
fn the_state_is_enough_if_the_old_members_have_no_ready_app_either() {
    let mut story = Story::ready(3, |_| {});
    story.world.bad_app = Some(0);
    story.replace(&[0, 1, 2]);
    story.run(10);
    assert_eq!((story.members(), story.recons()), (vec![3, 4, 5], 1));
}

#[test]
fn a_newcomer_without_the_state_takes_the_vote_of_a_dead_voter_but_not_the_lead() {
    let mut story = with_long_transfers();
    story.replace(&[0, 1, 2]);
    story.run(10);
    story.world.pod(0).frozen = true;
    story.run(10);
    assert_eq!((story.voters(), story.report.leader), (vec![1, 2, 3], Some(1)));
    assert!(story.world.pods.values().all(|pod| !pod.member.retiring));
}

#[test]
fn a_marked_voter_votes_on_if_its_replacement_loses_the_state() {
    let mut story = Story::ready(3, |_| {});
    story.replace(&[1]);
    while !story.world.pod(1).member.retiring {
        story.pass();
    }
    story.world.transfers_stalled = true;
    story.world.pod(3).disk.as_mut().unwrap().holds = 0;
    story.run(1000);
    assert_eq!(story.voters(), [0, 1, 2]);
    story.world.transfers_stalled = false;
    story.settle();
    assert_eq!(story.members(), [0, 2, 3]);
}

#[test]
fn a_planned_replacement_can_be_hurried_while_another_goes_on_waiting() {
    let mut story = with_long_transfers();
    story.replace(&[1, 2]);
    story.run(10);
    story.replace_now(&[2]);
    story.run(3);
    assert_eq!((story.voters(), story.members().len()), (vec![0, 1, 3], 5));
}

#[test]
fn a_source_outlives_a_long_transfer_even_if_that_stalls_or_its_receiver_is_silent() {
    let mut story = Story::ready(3, |_| {});
    story.replace_now(&[0, 1, 2]);
    story.pass();
    story.world.pod(5).transfer_ticks = Some(LONG_TRANSFER);
    story.run(300);
    assert_eq!((story.voters(), story.members().len()), (vec![3, 4, 5], 6));
    story.world.transfers_stalled = true;
    story.run(300);
    assert_eq!(story.members(), [0, 3, 4, 5]);
    story.world.pod(5).frozen = true;
    story.run(60);
    assert_eq!(story.members(), [0, 3, 4, 5]);
    story.world.pod(5).frozen = false;
    story.world.transfers_stalled = false;
    // Only the second half is left, so a transfer that began again would not be done in this time.
    story.run(310);
    assert_eq!(
        (story.report.headline().phase, story.members(), story.recons()),
        (Phase::Ready, vec![3, 4, 5], 1)
    );
}

#[test]
fn a_rollout_does_not_restart_a_source() {
    let mut story = Story::ready(4, |_| {});
    story.world.template = 1;
    // The idle member is the first to restart, and a voter is fetching a piece of the log from it.
    story.world.pod(1).source = story.world.pod(3).member.id;
    let view = story.world.view();
    let plan = story.planner.plan(&story.world.spec, &SpreadOverZones, &view);
    assert_eq!(plan.steps, []);
    story.world.pod(1).source = None;
    story.pass();
    assert_eq!(story.stops(), [3]);
}
