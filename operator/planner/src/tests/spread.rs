//! A crowded group spreads out by itself, and gives up nothing in the attempt.

use super::{properties::for_seeds, story::Story, world::World};
use crate::*;

/// A node's name begins with the letter of its zone, unless it has none and is a number.
fn places(nodes: &[&str]) -> Vec<Place> {
    let zone = |node: &str| node.starts_with(char::is_alphabetic).then(|| node[..1].to_owned());
    nodes.iter().map(|&node| Place { node: node.into(), zone: zone(node) }).collect()
}

/// A group that was born on the `first` nodes, in a cluster that now has `all`.
fn crowded(replicas: usize, first: &[&str], all: &[&str]) -> Story {
    let mut story = Story::ready(replicas, |world| world.places = places(first));
    story.world.places = places(all);
    story
}

fn nodes(world: &World) -> Vec<&str> {
    let mut nodes: Vec<_> = world.pods.values().filter_map(|pod| pod.member.node_name.as_deref()).collect();
    nodes.sort();
    nodes
}

fn survives(story: &Story) -> [Option<bool>; 2] {
    [story.report.survives_node_loss, story.report.survives_zone_loss]
}

fn creations(story: &Story) -> usize {
    story.world.history.iter().filter(|action| matches!(action, Action::Create(_))).count()
}

#[test]
fn members_on_one_node_move_apart_one_at_a_time_where_no_node_has_a_zone() {
    let mut story = crowded(3, &["1"], &["1", "2", "3"]);
    story.run(290);
    assert_eq!((creations(&story), survives(&story)), (0, [Some(false), None]));
    story.run(400);
    assert_eq!((nodes(&story.world), survives(&story)), (vec!["1", "2", "3"], [Some(true), None]));
    story.run(3000);
    assert_eq!((creations(&story), story.least_margin), (2, 1));
}

#[test]
fn two_voters_in_one_zone_do_not_stay_so() {
    let mut story = crowded(3, &["a1", "a2", "b1"], &["a1", "a2", "b1", "c1"]);
    story.pass();
    assert_eq!(survives(&story), [Some(true), Some(false)]);
    story.run(400);
    assert_eq!((nodes(&story.world), survives(&story)), (vec!["a1", "b1", "c1"], [Some(true); 2]));
}

#[test]
fn an_attempt_that_gains_nothing_is_undone_and_is_repeated_ever_more_rarely() {
    for has_room in [true, false] {
        let mut story = crowded(3, &["1"], &["1", "2"]);
        (story.world.packs, story.world.autoscales) = (true, true);
        story.world.room = 3 + usize::from(has_room);
        for _ in 0..2 * 3 * 3600 {
            story.pass();
            assert_eq!(story.problem_kinds(), []);
        }
        // After 5, 15, 35, 75 and 155 minutes.
        assert_eq!((story.members(), creations(&story)), (vec![0, 1, 2], 5));
    }
}

#[test]
fn nothing_moves_while_a_member_is_unwell_or_if_the_spec_says_so() {
    let mut unwell = crowded(3, &["1"], &["1", "2"]);
    unwell.world.pod(2).app_sick = true;
    let mut forbidden = crowded(3, &["1"], &["1", "2"]);
    forbidden.world.spec.rebalance_after = std::time::Duration::ZERO;
    for mut story in [unwell, forbidden] {
        story.run(1000);
        assert_eq!(creations(&story), 0);
    }
}

#[test]
fn from_any_start_the_moves_end_with_the_zones_even() {
    for_seeds(20, |rng| {
        const ALL: [&str; 6] = ["a1", "a2", "b1", "b2", "c1", "c2"];
        let first: Vec<&str> = (0..rng.usize(1..4)).map(|_| ALL[rng.usize(..6)]).collect();
        let mut story = crowded(rng.usize(1..=6), &first, &ALL);
        story.world.spec.rebalance_after = std::time::Duration::from_secs(10);
        let tolerance = story.tolerance();
        story.run(300);
        let nodes = nodes(&story.world);
        let in_zone = ["a", "b", "c"].map(|zone| nodes.iter().filter(|node| node.starts_with(zone)).count());
        assert!(in_zone.iter().max().unwrap() - in_zone.iter().min().unwrap() <= 1, "{nodes:?}");
        assert!(nodes.windows(2).all(|pair| pair[0] != pair[1]), "{nodes:?}");
        assert!(story.least_margin >= tolerance as isize);
        story.forget();
        story.run(300);
        assert_eq!(story.world.history, []);
    });
}
