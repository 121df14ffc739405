//! Rollouts that wait for a node, bake, pause and halt.

use std::time::Duration;

use super::{properties::for_seeds, story::Story};
use crate::*;

impl Story {
    fn updated(&self) -> usize {
        self.world.pods.values().filter(|pod| pod.template == self.world.template).count()
    }
}

fn rollout_on_a_full_cluster(replicas: usize) -> Story {
    let mut story = Story::ready(replicas, |world| (world.room, world.autoscales) = (replicas, true));
    story.world.template = 1;
    story
}

#[test]
fn a_rollout_is_updating_from_its_spares_coming_to_its_going_and_a_later_shrink_is_scaling() {
    let mut story = Story::ready(3, |_| {});
    let phases_until_ready = |story: &mut Story| {
        let next = || {
            story.pass();
            Some(story.report.headline().phase).filter(|phase| *phase != Phase::Ready)
        };
        let mut phases: Vec<_> = std::iter::from_fn(next).take(1000).collect();
        phases.dedup();
        phases
    };
    story.world.template = 1;
    assert_eq!(phases_until_ready(&mut story), [Phase::Updating]);
    story.world.spec.replicas = 2;
    assert_eq!(phases_until_ready(&mut story), [Phase::Scaling]);
}

#[test]
fn a_rollout_waits_minutes_for_a_node_and_calls_for_no_help_meanwhile() {
    let mut story = rollout_on_a_full_cluster(3);
    story.run(280);
    assert_eq!((story.stops(), story.problem_kinds()), (vec![], vec![]));
    assert!(story.report.headline().message.ends_with("m3: waiting for a node: all are full"));

    story.world.room = 4;
    while story.report.headline().phase != Phase::Ready {
        story.pass();
        assert_eq!(story.problem_kinds(), []);
    }
    assert_eq!((story.updated(), story.least_margin), (3, 1));
}

#[test]
fn once_the_wait_is_over_the_rollout_goes_on_without_its_spare_unless_that_is_forbidden() {
    for forbidden in [false, true] {
        let mut story = rollout_on_a_full_cluster(3);
        story.world.spec.wait_for_node = Duration::from_secs(60);
        story.world.spec.rollout.require_spare = forbidden;
        story.run(400);
        let headline = story.report.headline();
        if forbidden {
            assert_eq!(
                (story.stops(), headline.blocked.unwrap()),
                (vec![], "m3: cannot be scheduled: all are full".into())
            );
        } else {
            assert_eq!((story.updated(), headline.phase), (3, Phase::Ready));
        }
    }
}

#[test]
fn a_spare_without_a_node_does_not_take_the_room_of_a_voter_that_cannot_be_spared() {
    for replicas in [1, 2] {
        let mut story = rollout_on_a_full_cluster(replicas);
        story.world.spec.wait_for_node = Duration::from_secs(20);
        story.settle();
        assert_eq!((story.members(), story.updated()), (Vec::from_iter(0..replicas as u64), replicas));
    }
}

#[test]
fn each_updated_member_bakes_before_the_next_restarts() {
    let mut story = Story::ready(3, |world| world.spec.rollout.min_ready = Duration::from_secs(60));
    story.world.template = 1;
    story.run(55);
    assert!(story.stops().is_empty(), "the spare bakes first");
    assert!(story.report.headline().message.ends_with("until m3 has been ready for 60s"));
    story.run(60);
    assert_eq!(story.stops().len(), 1);
    story.settle();
    assert_eq!(story.updated(), 3);
}

#[test]
fn a_crash_of_an_updated_member_halts_the_rollout_although_the_member_serves_again() {
    let mut story = Story::ready(3, |world| world.spec.rollout.min_ready = Duration::from_secs(60));
    story.world.template = 1;
    story.run(40);
    story.world.pod(3).member.crash_since_update = Some("code 3".into());
    story.run(600);
    assert_eq!((story.stops(), story.problem_kinds()), (vec![], vec![ProblemKind::RolloutHalted]));

    story.world.template = 0;
    story.settle();
    assert_eq!(story.members(), [0, 1, 2]);
}

#[test]
fn a_canary_and_a_pause_leave_exactly_so_many_members_updated_and_no_spare() {
    let mut story = Story::ready(5, |world| world.spec.rollout.paused = true);
    story.world.template = 1;
    story.run(60);
    assert_eq!(story.world.history, []);

    story.world.spec.rollout.paused = false;
    for canary in [1, 3] {
        story.world.spec.rollout.canary = Some(canary);
        story.run(120);
        assert_eq!((story.updated(), story.members().len()), (canary, 5));
        assert_eq!(
            (story.report.headline().phase, story.problem_kinds()),
            (Phase::Ready, vec![ProblemKind::RolloutPaused])
        );
    }
    story.world.spec.rollout.canary = None;
    story.settle();
    assert_eq!((story.updated(), story.least_margin, story.problem_kinds()), (5, 2, vec![]));
}

#[test]
fn a_revert_rids_the_group_of_its_canary_and_of_no_other_member() {
    for (baking, paused) in [(0, false), (3600, false), (3600, true)] {
        let mut story = Story::ready(3, |world| {
            world.spec.rollout.canary = Some(1);
            world.spec.rollout.min_ready = Duration::from_secs(baking);
        });
        story.world.template = 1;
        story.run(120);
        assert!(story.updated() > 0);
        (story.world.template, story.world.spec.rollout) =
            (0, Rollout { paused, canary: Some(1), ..Rollout::default() });
        story.settle();
        assert_eq!((story.members(), story.updated()), (vec![0, 1, 2], 3));
    }
}

#[test]
fn a_surplus_member_that_has_no_node_is_not_waited_for() {
    let mut story = Story::ready(4, |world| {
        (world.autoscales, world.spec.wait_for_node) = (true, Duration::from_secs(20));
    });
    (story.world.room, story.world.pod(1).member.process) = (3, Process::Stopping);
    story.run(5);
    story.world.spec.replicas = 3;
    story.run(60);
    assert_eq!(story.members(), [0, 2, 3]);
}

#[test]
fn a_member_whose_volume_is_slow_to_follow_it_is_not_dropped_as_surplus() {
    let mut story = Story::ready(3, |_| ());
    story.world.pod(1).member.node = Node::Cordoned;
    story.run(20);
    let evicted = story.world.pod(1);
    (evicted.member.process, evicted.attaching) = (Process::Stopping, true);
    story.run(90);
    story.world.pod(1).attaching = false;
    story.settle();
    assert_eq!(story.members(), [0, 1, 2]);
}

/// No change may cost tolerance that both the spec before it and the spec after it ask for.
#[test]
fn any_field_can_be_changed_and_changed_back_without_a_loss_of_tolerance() {
    for_seeds(100, |rng| {
        let mut story = Story::ready(rng.usize(1..=5), |world| world.transfer_ticks = rng.u64(1..6));
        for _ in 0..6 {
            let world = &mut story.world;
            let before = (world.spec.clone(), world.template, world.storage);
            let name = rng.choice(world.pods.values().map(|pod| pod.member.name.clone()).collect::<Vec<_>>());
            for _ in 0..rng.usize(1..=3) {
                match rng.u8(..9) {
                    0 => world.spec.replicas = rng.usize(1..=6),
                    1 => world.spec.max_voters = rng.usize(1..=5),
                    2 => world.spec.replace.extend(name.clone()),
                    3 => world.spec.leader.clone_from(&name),
                    4 => world.template += 1,
                    5 => world.storage += 1,
                    6 => world.spec.rollout.min_ready = Duration::from_secs(rng.u64(..10)),
                    7 => world.spec.rollout.canary = Some(rng.usize(..3)),
                    _ => world.spec.rollout.paused = true,
                }
            }
            let tolerance = |spec: &Spec| (spec.cohort_size(spec.replicas) - 1) / 2;
            let owed = tolerance(&before.0).min(tolerance(&world.spec));
            story.forget();
            story.settle();
            (story.world.spec, story.world.template, story.world.storage) = before;
            story.settle();
            assert!(story.least_margin >= owed as isize, "{:?}", story.world.history);
            assert_eq!(story.updated(), story.world.spec.replicas);
        }
    });
}
