//! One operator with a fresh view, and one thing happening to the group.

use std::time::Duration;

use super::{
    story::{Story, with_spares},
    world::World,
};
use crate::*;

#[test]
fn the_cohort_is_odd_above_two_and_at_most_max_voters() {
    let sizes: Vec<usize> = (1..=8).map(|replicas| Story::ready(replicas, |_| {}).voters().len()).collect();
    assert_eq!(sizes, [1, 2, 3, 3, 5, 5, 5, 5]);
    assert_eq!(Story::ready(12, |world| world.spec.max_voters = 20).voters().len(), MAX_VOTERS);
}

#[test]
fn a_group_at_rest_is_left_alone_even_by_a_new_operator() {
    let mut story = Story::ready(7, |world| world.zones = vec!["a", "a", "b", "c"]);
    story.planner = Planner::default();
    for _ in 0..100 {
        let plan = story.planner.plan(&story.world.spec, &SpreadOverZones, &story.world.view());
        assert_eq!(
            (plan.steps, plan.report.headline().phase, plan.report.failures_tolerated),
            (vec![], Phase::Ready, 2)
        );
        story.world.now += Duration::from_secs(10);
    }
}

#[test]
fn each_new_member_has_a_reason_of_its_own() {
    let mut story = Story::ready(3, |_| {});
    story.replace(&[1]);
    story.world.spec.replicas = 5;
    let plan = story.planner.plan(&story.world.spec, &SpreadOverZones, &story.world.view());
    let reasons: Vec<_> = plan.steps.iter().map(|step| &step.reason).collect();
    let replacement = "adding a member in place of m1: its replacement was asked for";
    assert_eq!(reasons, [replacement, "adding member 4 of 5", "adding member 5 of 5"]);
}

#[test]
fn bootstrap_waits_until_every_claim_has_answered() {
    let mut story = Story::new(World::new(3), SpreadOverZones);
    story.world.room = 2;
    story.run(600);
    assert_eq!((story.report.headline().phase, &story.world.record), (Phase::Forming, &None));
    assert_eq!(story.report.headline().blocked.as_deref(), Some("m2: no node has room"));
    story.world.spec.replicas = 2;
    story.settle();
    assert_eq!(story.voters(), [0, 1]);
}

#[test]
fn a_lost_bootstrap_record_is_restored_from_the_members() {
    let mut story = Story::ready(3, |_| {});
    let bootstrap = story.world.record.take();
    story.world.pods.values_mut().for_each(|pod| pod.frozen = true);
    story.world.spec.replicas = 6;
    story.run(600);
    assert_eq!(story.world.record, None);
    story.world.pods.values_mut().for_each(|pod| pod.frozen = false);
    story.settle();
    assert_eq!(story.world.record, bootstrap);
}

#[test]
fn wiping_every_volume_never_brings_a_second_bootstrap() {
    let mut story = Story::ready(3, |_| {});
    for pod in story.world.pods.values_mut() {
        pod.disk = None;
        pod.member.process = Process::Starting;
    }
    story.run(1000);
    assert_eq!((story.report.headline().phase, &story.world.history[..]), (Phase::QuorumLost, &[][..]));
    assert!(story.report.headline().blocked.unwrap().contains("wiped"));
}

#[test]
fn each_resize_is_one_recon_and_restarts_nobody() {
    let mut story = Story::ready(3, |_| {});
    for (replicas, members) in
        [(5, vec![0, 1, 2, 3, 4]), (3, vec![0, 1, 2]), (1, vec![0]), (3, vec![0, 5, 6])]
    {
        story.forget();
        story.world.spec.replicas = replicas;
        story.settle();
        assert_eq!((story.recons(), story.stops(), story.voters()), (1, vec![], members.clone()));
        assert_eq!(story.members(), members);
    }
}

#[test]
fn growth_waits_for_a_slow_member_to_stay_one_recon() {
    let mut story = Story::ready(1, |_| {});
    story.world.spec.replicas = 5;
    story.pass();
    story.world.pod(4).frozen = true;
    story.run(60);
    story.world.pod(4).frozen = false;
    story.settle();
    assert_eq!((story.recons(), story.voters().len()), (1, 5));
}

#[test]
fn members_that_cannot_be_scheduled_never_count() {
    let mut story = Story::ready(3, |world| world.room = 4);
    story.world.spec.replicas = 5;
    story.run(1000);
    assert_eq!((story.report.headline().phase, story.voters()), (Phase::Scaling, vec![0, 1, 2]));
    assert_eq!(story.report.headline().blocked.as_deref(), Some("m4: no node has room"));
    story.world.spec.replicas = 3;
    story.settle();
    assert_eq!(story.members(), [0, 1, 2]);
}

#[test]
fn replacing_everyone_now_is_one_recon_that_waits_for_no_state_but_deletion_does() {
    let mut story = Story::ready(3, |_| {});
    story.world.transfers_stalled = true;
    story.replace_now(&[0, 1, 2]);
    story.run(600);
    assert_eq!((story.voters(), story.members().len()), (vec![3, 4, 5], 6));
    story.world.transfers_stalled = false;
    story.settle();
    assert_eq!((story.recons(), story.members()), (1, vec![3, 4, 5]));
}

#[test]
fn a_new_cohort_that_loses_the_old_one_before_it_has_the_state_has_lost_its_quorum() {
    let mut story = Story::ready(3, |_| {});
    story.world.transfers_stalled = true;
    story.replace_now(&[0, 1, 2]);
    story.run(60);
    assert_eq!((story.voters(), story.report.headline().phase), (vec![3, 4, 5], Phase::Replacing));
    story.world.pods.retain(|ordinal, _| *ordinal > 2);
    // A new operator does not know that the RECON was committed.
    for why in ["has the whole history", "no majority"] {
        story.run(10);
        let Headline { phase, message, .. } = &story.report.headline();
        assert!(*phase == Phase::QuorumLost && message.contains(why), "{phase:?}: {message}");
        assert!(message.contains("frappe recover"));
        story.planner = Planner::default();
    }
}

#[test]
fn with_room_for_one_more_everyone_is_replaced_in_turn() {
    let mut story = Story::ready(3, |world| world.room = 4);
    story.replace(&[0, 1, 2]);
    story.settle();
    assert_eq!((story.members(), story.least_margin), (vec![3, 4, 5], 1));
}

#[test]
fn a_group_of_the_largest_size_can_still_replace_a_member() {
    let mut story = Story::ready(MAX_MEMBERS, |_| {});
    story.replace(&[0]);
    story.settle();
    assert_eq!((story.members()[0], story.members().len()), (1, MAX_MEMBERS));
}

#[test]
fn a_chosen_leader_stays_chosen_even_if_it_was_idle() {
    let mut story = Story::ready(5, with_spares);
    story.world.spec.leader = Some("m4".into());
    story.run(100);
    assert_eq!((story.recons(), story.report.leader), (1, Some(4)));
    story.world.pod(4).frozen = true;
    story.run(10);
    assert!(story.report.leader.is_some_and(|leader| leader != 4));
    story.world.pod(4).frozen = false;
    story.run(30);
    assert_eq!(story.report.leader, Some(4));
}

#[test]
fn a_silent_or_cut_off_voter_gives_its_vote_to_an_idle_member_within_seconds() {
    for frozen in [true, false] {
        let mut story = Story::ready(4, |_| {});
        let pod = story.world.pod(1);
        pod.frozen = frozen;
        pod.cut_off = !frozen;
        story.run(1);
        assert_eq!(story.recons(), 0);
        story.run(3);
        assert_eq!((story.voters(), story.report.failures_tolerated), (vec![0, 2, 3], 1));
        let pod = story.world.pod(1);
        pod.frozen = false;
        pod.cut_off = false;
        story.run(100);
        assert_eq!((story.recons(), story.report.headline().phase), (1, Phase::Ready));
    }
}

#[test]
fn a_leader_with_a_failing_disk_hands_over() {
    let mut story = Story::ready(3, |_| {});
    story.world.pod(0).impaired = true;
    story.run(30);
    assert_eq!((story.recons(), story.report.leader), (1, Some(1)));
}

#[test]
fn a_flapping_member_is_trusted_ever_more_slowly() {
    let mut story = Story::ready(4, |world| world.zones = vec!["a", "b", "c", "a"]);
    for _ in 0..20 {
        story.world.pod(2).frozen = true;
        story.run(5);
        story.world.pod(2).frozen = false;
        story.run(25);
    }
    assert_eq!(story.recons(), 5);
    story.run(400);
    assert_eq!(story.voters(), [0, 1, 2]);
}

#[test]
fn a_leader_without_its_majority_is_asked_to_name_the_spares_and_nothing_is_deleted() {
    let mut story = Story::ready(5, with_spares);
    [1, 2].into_iter().for_each(|ordinal| story.world.pod(ordinal).frozen = true);
    story.run(1000);
    assert_eq!((story.world.history.len(), story.voters()), (1, vec![0, 3, 4]));
    assert_eq!((story.report.headline().phase, story.report.failures_tolerated), (Phase::QuorumLost, 0));
    assert!(
        story.report.headline().message.contains("m1, m2")
            && story.report.headline().message.contains("speculative")
    );
    story.world.pod(1).frozen = false;
    story.run(60);
    assert_eq!((story.world.live().len(), story.members().len()), (1, 5));
}

#[test]
fn voters_are_spread_over_zones_and_shrinking_keeps_them_so() {
    let mut story = Story::ready(6, |world| {
        with_spares(world);
        world.zones = vec!["a", "a", "a", "b", "b", "c"];
    });
    assert_eq!(story.voters(), [0, 3, 5]);
    story.world.spec.replicas = 3;
    story.settle();
    assert_eq!((story.members(), story.recons()), (vec![0, 3, 5], 1));
}

#[test]
fn the_leader_moves_to_the_preferred_zone_when_it_has_a_fit_member() {
    let mut story = Story::ready(4, |world| world.zones = vec!["a", "b", "c", "d"]);
    story.policy = Box::new(LeaderInZone("d".into()));
    story.run(60);
    assert_eq!((story.recons(), story.report.leader), (1, Some(3)));
    story.policy = Box::new(LeaderInZone("nowhere".into()));
    story.run(60);
    assert_eq!((story.recons(), story.report.headline().phase), (1, Phase::Ready));
}

#[test]
fn a_deleted_or_failed_process_returns_on_its_volume() {
    for process in [Process::Absent, Process::Failed] {
        let mut story = Story::ready(3, |_| {});
        story.world.pod(1).member.process = process;
        story.settle();
        assert_eq!((story.members(), story.recons()), (vec![0, 1, 2], 0));
    }
}

#[test]
fn a_ruined_volume_is_replaced_at_once_even_with_no_room_for_a_fourth_member() {
    let ruins: [fn(&mut World); 4] = [
        |world| world.pod(0).disk.as_mut().unwrap().damaged = true,
        |world| (world.pod(0).disk, world.pod(0).member.process) = (None, Process::Starting),
        |world| (world.pod(0).member.volume, world.pod(0).member.process) = (Volume::Lost, Process::Absent),
        |world| drop(world.pods.remove(&0)),
    ];
    for (volume_failure, room) in
        ruins.into_iter().flat_map(|volume_failure| [(volume_failure, 3), (volume_failure, 4)])
    {
        let mut story = Story::ready(3, |world| world.room = room);
        volume_failure(&mut story.world);
        story.run(30);
        assert_eq!(
            (story.report.headline().phase, story.members(), story.least_margin),
            (Phase::Ready, vec![1, 2, 3], 0)
        );
    }
}

#[test]
fn a_member_on_a_dead_node_is_replaced_only_after_replace_after() {
    let mut story = Story::ready(3, |_| {});
    story.world.pod(2).member.node = Node::Down;
    story.run(290);
    assert_eq!((story.report.headline().phase, story.world.history.len()), (Phase::Degraded, 0));
    story.run(30);
    // The vote moves without waiting for the mark, so retiring takes a RECON of its own.
    assert_eq!(
        (story.report.headline().phase, story.members(), story.recons()),
        (Phase::Ready, vec![0, 1, 3], 2)
    );
}

#[test]
fn a_dead_member_whose_replacement_finds_no_place_may_still_return() {
    let mut story = Story::ready(3, |world| world.room = 3);
    story.world.pod(2).member.node = Node::Down;
    story.run(1000);
    story.world.pod(2).member.node = Node::Up;
    story.settle();
    assert_eq!((story.members(), story.recons()), (vec![0, 1, 2], 0));
}

#[test]
fn a_rollout_moves_each_vote_first_and_the_leader_last() {
    for (replicas, order) in [(1, vec![0]), (3, vec![1, 2, 0]), (4, vec![3, 1, 2, 0])] {
        let mut story = Story::ready(replicas, |_| {});
        let members = story.members();
        let margin = story.world.margin(&story.world.chain[0].voters);
        story.world.template = 1;
        story.settle();
        assert_eq!((story.stops(), story.members()), (order, members));
        assert_eq!((story.least_margin, story.most_unready), (margin, 1));
        assert!(story.world.chain.iter().all(|branch| branch.round == 0), "there was an election");
    }
}

#[test]
fn a_rollout_with_no_room_for_a_spare_goes_one_voter_at_a_time() {
    let mut story = Story::ready(3, |world| world.room = 3);
    story.world.spec.leader = Some("m0".into());
    story.world.template = 1;
    story.settle();
    assert_eq!((story.members().len(), story.least_margin), (3, 0));
    assert!(story.world.pods.values().all(|pod| pod.template == 1));
    assert!(story.world.chain.iter().all(|branch| branch.round == 0), "there was an election");
}

#[test]
fn a_rollout_stops_no_voter_that_the_majority_needs() {
    let mut story = Story::ready(3, |world| world.room = 3);
    story.world.pod(2).member.node = Node::Down;
    story.world.template = 1;
    story.run(1000);
    assert_eq!((story.stops(), story.least_margin), (vec![], 0));
}

#[test]
fn a_rollout_takes_the_sick_member_first() {
    let mut story = Story::ready(3, |_| {});
    story.world.pod(2).frozen = true;
    story.world.template = 1;
    story.settle();
    assert_eq!(story.stops(), [2, 1, 0]);
}

#[test]
fn a_bad_image_stops_the_rollout_and_reverting_heals_it() {
    for (replicas, room, sidecar) in [(3, 9, false), (3, 9, true), (3, 3, false), (3, 3, true), (4, 9, true)]
    {
        let mut story = Story::ready(replicas, |world| world.room = room);
        *if sidecar { &mut story.world.bad_sidecar } else { &mut story.world.bad_app } = Some(1);
        story.world.template = 1;
        story.run(280);
        let serving = story.report.members.iter().filter(|member| member.ready).count();
        assert_eq!((story.report.headline().phase, serving), (Phase::Updating, room.min(4) - 1));
        assert!(story.report.headline().blocked.is_some());
        story.run(2000);
        assert_eq!(story.report.members.iter().filter(|member| member.ready).count(), serving);
        story.world.template = 0;
        story.settle();
        assert!(story.least_margin >= 0);
    }
}

#[test]
fn an_update_mends_a_group_that_has_never_started() {
    for sidecar in [true, false] {
        let mut story = Story::new(World::new(3), SpreadOverZones);
        *if sidecar { &mut story.world.bad_sidecar } else { &mut story.world.bad_app } = Some(0);
        story.run(600);
        story.world.template = 1;
        story.settle();
    }
}

#[test]
fn a_change_of_storage_replaces_the_members() {
    let mut story = Story::ready(3, |_| {});
    story.world.storage = 1;
    story.settle();
    assert_eq!((story.members(), story.recons(), story.least_margin), (vec![3, 4, 5], 1, 1));
}

#[test]
fn the_lead_and_the_vote_leave_a_cordoned_node() {
    let mut story = Story::ready(3, |_| {});
    story.world.pod(0).member.node = Node::Cordoned;
    story.run(10);
    assert_eq!(story.voters(), [1, 2, 3]);
    story.world.pod(0).member.process = Process::Stopping;
    story.settle();
    assert_eq!((story.members(), story.least_margin), (vec![0, 1, 2], 1));
}

#[test]
fn a_member_tied_to_a_cordoned_node_is_replaced_elsewhere() {
    let mut story = Story::ready(3, |_| {});
    let member = &mut story.world.pod(0).member;
    member.node = Node::Cordoned;
    member.pinned = true;
    story.settle();
    assert_eq!((story.members(), story.least_margin), (vec![1, 2, 3], 1));
}

#[test]
fn a_new_operator_moves_the_lead_off_an_evicted_member_without_waiting_for_its_replacement() {
    let story = Story::ready(3, |_| {});
    let mut view = story.world.view();
    let leader = story.world.ordinals(&[story.world.live()[0].leader.unwrap()])[0];
    // The sidecar still answers while its pod stops.
    let evicted = view.members.iter_mut().find(|member| member.ordinal == leader).unwrap();
    (evicted.node, evicted.pinned, evicted.process) = (Node::Cordoned, true, Process::Stopping);
    let steps = Planner::default().plan(&story.world.spec, &SpreadOverZones, &view).steps;
    let moves_lead = |step: &Step| matches!(&step.action, Action::Reconfigure(_, recon) if story.world.ordinals(&[recon.leader]) != [leader]);
    assert!(steps.iter().any(moves_lead), "{steps:?}");
}

#[test]
fn scaling_to_zero_only_stops_and_resuming_starts_everyone_before_it_resizes() {
    let mut story = Story::ready(5, |_| {});
    story.world.spec.replicas = 0;
    story.run(1000);
    assert_eq!(
        (story.report.headline().phase, story.stops().len(), story.world.history.len()),
        (Phase::Stopped, 5, 5)
    );
    story.forget();
    story.world.spec.replicas = 3;
    story.settle();
    assert_eq!(story.world.history[..5], [0, 1, 2, 3, 4].map(Action::Start));
    assert_eq!((story.members(), story.recons()), (vec![0, 1, 2], 1));
}

#[test]
fn two_members_with_different_troubles_are_two_problems() {
    let mut story = Story::ready(5, |_| ());
    story.world.pod(3).app_sick = true;
    story.run(130);
    let mut view = story.world.view();
    view.members[4].app_ready = false;
    view.members[4].problem = Some("its app crashes".into());
    let problems = story.planner.plan(&story.world.spec, &SpreadOverZones, &view).report.headline().problems;
    let found: Vec<_> = problems.iter().map(|problem| (problem.kind, problem.member.as_deref())).collect();
    assert_eq!(found, [(ProblemKind::MemberFailing, Some("m4")), (ProblemKind::MemberStuck, Some("m3"))]);
}

#[test]
fn a_retired_member_stays_while_it_alone_has_log_that_the_archive_lacks() {
    let mut story = Story::ready(3, |_| {});
    story.world.pod(1).has_log_for_archive = true;
    story.replace(&[0, 1, 2]);
    story.run(120);
    assert_eq!((story.members(), story.voters()), (vec![1, 3, 4, 5], vec![3, 4, 5]));
    let headline = format!("{:?}", story.report.headline());
    assert!(headline.contains("until the archive has the log that is only on m1"), "{headline}");

    // The archive has come as far as the new member's log reaches back.
    story.world.pod(4).has_log_for_archive = true;
    story.settle();
    assert_eq!(story.members(), [3, 4, 5]);
}
