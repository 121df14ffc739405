//! A leader that has lost its majority is given a speculative cohort, if the apps have a use for one.

use super::story::{Story, with_spares};
use crate::*;

fn set_frozen(story: &mut Story, ordinals: &[Ordinal], frozen: bool) {
    ordinals.iter().for_each(|&ordinal| story.world.pod(ordinal).frozen = frozen);
}

#[test]
fn a_speculating_group_gets_just_the_members_that_it_lacks_and_loses_them_afterwards() {
    for replicas in [3, 4, 5] {
        let mut story = Story::ready(replicas, |world| {
            with_spares(world);
            world.speculating = true;
        });
        let before = story.members();
        set_frozen(&mut story, &[1, 2], true);
        story.run(1000);
        assert_eq!((story.members(), story.voters()), (vec![0, 1, 2, 3, 4], vec![0, 3, 4]));
        assert_eq!((story.report.headline().phase, story.recons()), (Phase::QuorumLost, 1));
        set_frozen(&mut story, &[1, 2], false);
        story.settle();
        assert_eq!(story.members(), before);
    }
}

#[test]
fn nobody_is_added_without_speculation_without_a_leader_or_for_a_short_silence() {
    for (speculating, frozen, seconds) in [(false, [1, 2], 1000), (true, [0, 1], 1000), (true, [1, 2], 1)] {
        let mut story = Story::ready(3, |world| world.speculating = speculating);
        set_frozen(&mut story, &frozen, true);
        story.run(seconds);
        assert_eq!(story.world.history, []);
    }
}

#[test]
fn speculation_is_remembered_through_an_apps_restart_but_not_for_ever() {
    for (seconds_since, members) in [(60, 5), (1000, 3)] {
        let mut story = Story::ready(3, |world| world.speculating = true);
        story.world.speculating = false;
        story.run(seconds_since);
        set_frozen(&mut story, &[1, 2], true);
        story.run(10);
        assert_eq!(story.members().len(), members);
    }
}

#[test]
fn silence_counts_from_when_the_leader_last_heard_the_voter() {
    let mut story = Story::ready(5, with_spares);
    set_frozen(&mut story, &[1, 2], true);
    story.world.now += story.world.spec.move_vote_after;
    story.pass();
    assert_eq!(story.voters(), [0, 3, 4]);
}
