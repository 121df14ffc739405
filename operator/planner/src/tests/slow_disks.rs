//! A member with a slow disk is named, and loses its roles wherever the group is better off for it.

use std::{collections::BTreeMap, time::Duration};

use super::{
    properties::for_seeds,
    story::{Story, with_spares},
    world::World,
};
use crate::*;

impl Story {
    fn slow_down(&mut self, ordinals: &[Ordinal]) {
        for (ordinal, pod) in &mut self.world.pods {
            pod.disk_slow = ordinals.contains(ordinal);
        }
    }

    fn named_as_slow(&self) -> Vec<String> {
        let problems = self.report.findings.problems.iter();
        problems.filter(|problem| problem.kind == ProblemKind::DiskSlow).map(Problem::to_string).collect()
    }

    fn leader(&self) -> Ordinal {
        self.report.leader.unwrap()
    }

    /// How many voters each zone has, the most crowded first.
    fn crowds(&self) -> Vec<usize> {
        let mut zones = BTreeMap::new();
        for voter in self.voters() {
            *zones.entry(&self.world.pods[&voter].member.zone).or_default() += 1;
        }
        let mut crowds: Vec<usize> = zones.into_values().collect();
        crowds.sort_by(|a, b| b.cmp(a));
        crowds
    }
}

#[test]
fn a_slow_leader_is_named_and_hands_over_but_keeps_a_vote_that_nobody_can_take() {
    let mut story = Story::ready(3, |_| {});
    story.slow_down(&[0]);
    story.pass();
    let named = story.named_as_slow();
    assert!(named.len() == 1 && named[0].starts_with("m0: its disk is slow to sync"), "{named:?}");
    story.run(600);
    assert_eq!((story.leader(), story.voters(), story.tolerance()), (1, vec![0, 1, 2], 1));
    assert_eq!(story.world.history.len(), 1);
}

#[test]
fn one_recon_moves_the_lead_and_the_vote_and_a_recovery_moves_nothing_back() {
    let mut story = Story::ready(4, |_| {});
    story.slow_down(&[0]);
    story.run(10);
    assert_eq!((story.leader(), story.voters(), story.tolerance()), (1, vec![1, 2, 3], 1));
    story.slow_down(&[]);
    story.run(600);
    assert_eq!((story.recons(), story.least_margin, story.named_as_slow().len()), (1, 1, 0));
}

#[test]
fn disks_that_slow_down_and_recover_together_are_named_and_nothing_moves() {
    for asked in [None, Some("m0".to_owned())] {
        let mut story = Story::ready(4, |world| world.spec.leader = asked);
        for _ in 0..3 {
            for slow in [&[0][..], &[0, 1], &[0, 1, 2], &[0, 1, 2, 3]] {
                story.slow_down(slow);
                story.run(1);
            }
            story.run(300);
            let named = story.named_as_slow();
            assert!(named.len() == 4 && named[0].contains("faster volumes"), "{named:?}");
            for slow in [&[0, 1, 2][..], &[0, 1], &[0], &[]] {
                story.slow_down(slow);
                story.run(5);
            }
            story.run(300);
        }
        assert_eq!(story.recons(), 0);
    }
}

#[test]
fn a_leader_that_is_asked_for_gets_the_lead_if_no_disk_is_better() {
    let mut story = Story::ready(4, |_| {});
    story.slow_down(&[0, 1, 2, 3]);
    story.run(10);
    story.world.spec.leader = Some("m3".into());
    story.run(100);
    assert_eq!((story.leader(), story.recons()), (3, 1));
}

#[test]
fn a_preferred_leader_whose_disk_keeps_relapsing_is_trusted_ever_more_slowly() {
    let by_name = Story::ready(3, |world| world.spec.leader = Some("m0".into()));
    let mut by_zone = Story::ready(4, |world| world.zones = vec!["a", "b", "c", "d"]);
    by_zone.policy = Box::new(LeaderInZone("a".into()));
    for mut story in [by_name, by_zone] {
        for _ in 0..10 {
            story.slow_down(&[0]);
            story.run(20);
            assert_ne!(story.leader(), 0);
            story.slow_down(&[]);
            story.run(100);
        }
        assert_eq!(story.recons(), 3, "it gets the lead back only after the first time");
        story.run(2000);
        assert_eq!((story.leader(), story.recons()), (0, 4));
    }
}

#[test]
fn a_slow_voter_that_the_quorum_needs_keeps_its_vote() {
    let mut story = Story::ready(3, |_| {});
    story.world.pod(2).frozen = true;
    story.slow_down(&[0]);
    story.run(60);
    assert_eq!((story.world.history.len(), story.least_margin, story.named_as_slow().len()), (0, 0, 1));
}

#[test]
fn a_dead_voter_is_relieved_before_a_slow_one_even_by_a_slow_member() {
    for slow in [1, 3] {
        let mut story = Story::ready(4, |_| {});
        story.world.pod(2).frozen = true;
        story.slow_down(&[slow]);
        story.run(60);
        assert_eq!((story.voters(), story.tolerance(), story.recons()), (vec![0, 1, 3], 1, 1));
    }
}

#[test]
fn the_vote_goes_to_no_member_that_is_worse_off() {
    let handicaps: [fn(&mut World); 5] = [
        |world| world.pod(3).frozen = true,
        |world| world.pod(3).impaired = true,
        |world| world.pod(3).disk_slow = true,
        |world| world.pod(3).app_sick = true,
        |world| world.pod(3).member.node = Node::Cordoned,
    ];
    for handicap in handicaps {
        let mut story = Story::ready(4, |_| {});
        story.slow_down(&[1]);
        handicap(&mut story.world);
        story.run(60);
        assert_eq!((story.recons(), story.tolerance()), (0, 1));
    }
}

#[test]
fn the_vote_moves_only_where_the_spread_over_zones_stays() {
    for (slow, voters) in [(&[2][..], [0, 1, 2]), (&[0], [1, 2, 3]), (&[1, 2], [0, 2, 4])] {
        let mut story = Story::ready(5, |world| {
            with_spares(world);
            world.zones = vec!["a", "b", "c", "a", "b"];
        });
        story.slow_down(slow);
        story.run(60);
        assert_eq!((story.voters(), story.crowds()), (voters.into(), vec![1, 1, 1]));
    }
}

#[test]
fn a_slow_leader_does_not_wait_for_a_long_transfer() {
    let mut story = Story::ready(3, |_| {});
    story.world.transfer_ticks = 1000;
    story.replace(&[2]);
    story.run(5);
    story.slow_down(&[0]);
    story.run(10);
    assert_eq!((story.leader(), story.voters()), (1, vec![0, 1, 2]));
}

#[test]
fn sidecars_that_report_nothing_count_as_well_and_their_update_ends_with_a_quick_leader() {
    let mut story = Story::ready(3, |world| world.old_sidecar = Some(0));
    story.slow_down(&[0]);
    story.run(60);
    assert_eq!((story.recons(), story.named_as_slow().len()), (0, 0));
    story.world.template = 1;
    story.run(300);
    assert_eq!((story.report.headline().phase, story.named_as_slow().len()), (Phase::Ready, 1));
    assert!(story.leader() != 0 && story.least_margin == 1);
}

#[test]
fn whichever_disks_are_slow_tolerance_and_spread_stay_and_the_group_comes_to_rest() {
    let moves = for_seeds(200, |rng| {
        let mut world = World::new(rng.usize(1..=7));
        world.spec.max_voters = rng.usize(1..=5);
        world.zones = (0..7).map(|_| ["a", "b", "c"][rng.usize(..3)]).collect();
        let mut story = match rng.bool() {
            true => Story::new(world, SpreadOverZones),
            false => Story::new(world, LeaderInZone("c".into())),
        };
        story.settle();
        story.run(5);
        story.forget();
        let (tolerance, crowds, members) = (story.tolerance(), story.crowds(), story.members());
        let mut slow = Vec::new();
        for _ in 0..8 {
            slow = members.iter().copied().filter(|_| rng.u8(..3) == 0).collect();
            story.slow_down(&slow);
            for _ in 0..rng.usize(1..40) {
                story.pass();
                assert!(story.tolerance() == tolerance && story.crowds() <= crowds);
            }
        }
        story.world.now += Duration::from_secs(3600);
        story.run(10);
        let moves = story.recons();
        story.run(30);
        assert_eq!((story.recons(), story.world.history.len()), (moves, moves));
        assert_eq!(story.named_as_slow().len(), slow.len());

        let voters = story.voters();
        assert!(!slow.contains(&story.leader()) || voters.iter().all(|voter| slow.contains(voter)));
        let zone = |ordinal: &Ordinal| &story.world.pods[ordinal].member.zone;
        for idle in members.iter().filter(|member| !voters.contains(member) && !slow.contains(member)) {
            assert!(!voters.iter().any(|voter| slow.contains(voter) && zone(voter) == zone(idle)));
        }
        moves
    });
    assert!(moves.iter().filter(|moves| **moves > 0).count() >= 100);
}
