//! The feature level rises once every member supports it, and then shuts out older sidecars.

use super::{
    story::{Story, with_spares},
    world::World,
};
use crate::*;

fn of_the_first_release(world: &mut World) {
    world.old_sidecar = Some(0);
}

#[test]
fn a_new_group_reaches_its_level_before_it_is_first_ready() {
    let mut story = Story::new(World::new(3), SpreadOverZones);
    story.settle();
    assert_eq!((story.report.feature_level, story.recons()), (Some(2), 1));
    story.run(100);
    assert_eq!(story.recons(), 1);
}

#[test]
fn the_level_rises_only_when_a_rollout_has_reached_every_member() {
    let mut story = Story::ready(3, of_the_first_release);
    story.world.template = 1;
    while story.world.pods.values().any(|pod| pod.template == 0) {
        story.pass();
        assert_eq!(story.world.chain.last().unwrap().level, 1);
    }
    story.settle();
    assert_eq!(story.report.feature_level, Some(2));
}

#[test]
fn a_silent_idle_member_keeps_the_level_from_rising() {
    let mut story = Story::ready(5, |world| {
        with_spares(world);
        world.spec.feature_level = Some(1);
    });
    story.world.pod(4).frozen = true;
    story.world.spec.feature_level = None;
    story.run(100);
    assert_eq!(story.report.feature_level, Some(1));
    story.world.pod(4).frozen = false;
    story.settle();
    assert_eq!(story.report.feature_level, Some(2));
}

#[test]
fn a_held_level_keeps_the_way_back_and_a_level_never_falls() {
    let mut story = Story::ready(3, of_the_first_release);
    story.world.spec.feature_level = Some(1);
    for template in [1, 0, 1] {
        story.world.template = template;
        story.settle();
        assert_eq!(story.report.feature_level, Some(1));
    }
    for limit in [Some(7), Some(1)] {
        story.world.spec.feature_level = limit;
        story.settle();
        assert_eq!(story.report.feature_level, Some(2));
    }
}

#[test]
fn a_sidecar_that_is_too_old_is_refused_by_name_and_reverting_mends_it() {
    // The first to get the old sidecar is m3: a new spare in the one group, the idle member in the other.
    for replicas in [3, 4] {
        let mut story = Story::ready(replicas, |world| world.old_sidecar = Some(1));
        story.world.template = 1;
        story.run(10);
        let why = "its sidecar, version 0.1.0, supports only feature level 1, and the group is at level 2";
        assert!(story.report.headline().blocked.as_ref().unwrap().starts_with(&format!("m3: {why}")));
        assert!(story.report.members[3].note.as_ref().unwrap().starts_with(why));
        story.run(200);
        let involves = |action: &Action| matches!(action, Action::Introduce(3, _) | Action::Reconfigure(..));
        assert!(!story.world.history.iter().any(involves), "{:?}", story.world.history);
        story.world.template = 0;
        story.run(10);
        assert_eq!((story.report.headline().phase, story.members().len()), (Phase::Ready, replicas));
    }
}
