//! Members come, go and fail while a writer sees no error.

use frappe_api::{
    MAX_COMMAND_BYTES,
    admin::ReconfigureRequest,
    v1::{Role, StatusResponse, subscribe_response::Event},
};
use frappe_process_tests::{Group, Load, Setup, noise};
use tonic::Code;

/// Asserts that `leader` leads the trunk's branch, which has had no election, and returns its generation.
async fn assert_unopposed(group: &Group, leader: usize) -> u64 {
    let seen = group[leader].observe_until("it has a majority", |seen| seen.branches[0].quorum).await;
    assert_eq!((seen.branches[0].leader, seen.branches[0].round), (group[leader].id, 0));
    seen.branches[0].generation
}

pub fn role(status: &StatusResponse) -> Option<Role> {
    status.members.iter().find(|member| member.name == status.member).map(|member| member.role())
}

#[tokio::test]
async fn growing_shrinking_and_replacing_everyone_are_one_recon_each_and_need_no_election() {
    let mut group = Setup::voters(3).patient().start().await;
    let mut load = Load::start(group[1].app(), 100);
    let mut subscription = group[2].app().subscribe(None).await;
    for _ in 0..3 {
        group.add().await;
    }
    let cohorts: [&[usize]; 5] = [&[0, 1, 2, 3, 4], &[2, 1, 0], &[3, 4, 5], &[1], &[5, 0]];
    for (generation, cohort) in (1..).zip(cohorts) {
        group.reconfigure(cohort).await;
        load.progress().await;
        assert_eq!(assert_unopposed(&group, cohort[0]).await, generation);
    }
    let told = |event| match event {
        Event::MembersChanged(news) => {
            news.members.into_iter().find(|m| m.name == "m5" && m.role() == Role::Leader)
        }
        _ => None,
    };
    subscription.find("news of the last leader", told).await;
    load.verify(&group).await;
}

#[tokio::test]
async fn killing_each_leader_in_turn_loses_and_repeats_nothing() {
    let mut group = Setup::voters(3).idle(1).start().await;
    let mut load = Load::start(group[3].app(), 100);
    for _ in 0..3 {
        load.progress().await;
        let leader = group.leader().await;
        group[leader].kill();
        load.progress().await;
        group[leader].start().await;
    }
    load.verify(&group).await;
}

#[tokio::test]
async fn a_leader_that_is_told_to_stop_hands_over_by_itself() {
    let mut group = Setup::voters(3).idle(1).patient().start().await;
    let mut load = Load::start(group[3].app(), 100);
    load.progress().await;
    group[0].stop().await;
    load.progress().await;
    assert_eq!(assert_unopposed(&group, group.leader().await).await, 1);
    load.verify(&group).await;
}

#[tokio::test]
async fn groups_of_each_size_keep_their_log_when_everyone_is_killed() {
    for voters in 1..=3 {
        let mut group = Setup::voters(voters).start().await;
        let written = Load::start(group[voters - 1].app(), 100).finish().await;
        group.restart_all().await;
        let barrier = group[0].app().barrier().await;
        assert_eq!(barrier.position, written.len() as u64, "a read straight after the election is stale");
        assert!(group.history().await.iter().eq(written.iter().map(|write| &write.1)));
    }
}

#[tokio::test]
async fn a_member_that_was_cut_off_and_removed_learns_so_and_deposes_nobody() {
    let group = Setup::voters(3).proxied().flag("--election-timeout-ms=2000").start().await;
    let mut load = Load::start(group[0].app(), 100);
    group.network.partition(&[2], &[0, 1]);
    group.reconfigure(&[0, 1]).await;
    group[2].condition("NoLeader").await;
    group.network.heal();
    group[2]
        .status_until("it is idle", |status| role(status) == Some(Role::Idle) && status.leader == "m0")
        .await;
    load.progress().await;
    assert_unopposed(&group, 0).await;
    load.verify(&group).await;
}

#[tokio::test]
async fn a_deposed_leader_that_has_not_heard_of_it_serves_no_stale_read() {
    let group = Setup::voters(3).proxied().start().await;
    let leader = group.leader().await;
    let others = [(leader + 1) % 3, (leader + 2) % 3];
    group.network.partition(&[leader], &others);
    let written = group[others[0]].app().propose("unseen").await;
    let app = group[leader].app();
    let heal = async {
        group[leader].condition("NoLeader").await;
        group.network.heal();
    };
    assert_eq!(tokio::join!(app.barrier(), heal).0, written);
}

#[tokio::test]
async fn a_retired_member_is_never_named_again() {
    let mut group = Setup::voters(3).patient().start().await;
    let request = ReconfigureRequest { retire: vec![group[2].id], ..group.reconfiguration(0, &[0, 1]).await };
    group[0].admin().await.unwrap().reconfigure(request).await.unwrap();
    group[2].observe_until("it is retired", |seen| seen.retired).await;
    group.reconfigure(&[1, 0]).await;
    assert_eq!(group.reconfigure_at(1, &[1, 0, 2]).await.unwrap_err().code(), Code::FailedPrecondition);
    group[2].start().await;
    group[2].observe_until("it remembers", |seen| seen.retired).await;
}

#[tokio::test]
async fn catching_up_and_electing_work_with_commands_of_the_largest_size() {
    let mut group = Setup::voters(3).start().await;
    group[2].kill();
    group[0].app().fill(6, MAX_COMMAND_BYTES).await;
    group[0].kill();
    group[2].start().await;
    group[2].app().propose("elected").await;
    let log = group.history().await;
    assert!(log.into_iter().eq((0..6).map(|seed| noise(seed, MAX_COMMAND_BYTES)).chain(["elected".into()])));
}
