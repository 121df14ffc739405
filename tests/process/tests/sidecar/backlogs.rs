//! Members without the state vote for as long as their disks have room, and those that lag catch up.

use std::time::Duration;

use frappe_process_tests::{Group, Load, Setup, until};

use crate::transfer::{add_throttled, assert_has_state, with_state};

const MIB: usize = 1 << 20;
/// A sidecar that kept all it had voted for in memory would pass this, and die.
const MEMORY_CAP: u64 = 192 << 20;
/// Three minutes' worth of the state, so that no test can see it arrive by accident.
const TRICKLE: usize = 64 << 10;

async fn assert_lacks_state(group: &Group, member: usize) {
    let status = group[member].status().await;
    assert!(status.snapshot.is_none() && !status.ready, "{status:?}");
    assert!(status.conditions.iter().all(|condition| condition.r#type != "SnapshotOverdue"), "{status:?}");
}

async fn restart_at_full_speed(group: &mut Group, member: usize) {
    group[member].flags.pop();
    group[member].start().await;
}

#[tokio::test]
async fn a_wholly_new_cohort_commits_far_more_than_its_memory_before_it_has_the_state() {
    let (mut group, _, state) = with_state(Setup::voters(1).patient().memory_cap(MEMORY_CAP)).await;
    group.raise_level().await;
    let new = add_throttled(&mut group, TRICKLE).await;
    let branch = group.reconfigure_at(0, &[new]).await.unwrap();
    group[0].observe_until("the trunk has turned", |seen| seen.branches[0].id == branch).await;
    let mut end = group[0].app().fill(MEMORY_CAP >> 20, MIB).await;
    assert_lacks_state(&group, new).await;

    // It has the only vote, so what commits while the old member is down exists in its backlog alone.
    group[0].kill();
    let chosen = group[new].observe().await.branches.last().unwrap().chosen;
    let app = group[new].app();
    let alone = tokio::spawn(async move { app.fill(1, MIB).await });
    group[new]
        .observe_until("it has chosen more", |seen| seen.branches.last().unwrap().chosen > chosen)
        .await;
    alone.abort();
    end.position += 1;
    restart_at_full_speed(&mut group, new).await;
    group[0].start().await;
    assert_has_state(&group, new, &state).await;
    assert_eq!(group[new].app().barrier().await.position, end.position);
    assert_eq!(group[0].app().barrier().await, group[new].app().barrier().await);
    group.assert_sound().await;
}

#[tokio::test]
async fn a_voter_without_the_state_makes_the_quorum_after_fifty_megabytes() {
    let (mut group, _, state) = with_state(Setup::voters(3).patient()).await;
    group.raise_level().await;
    let new = add_throttled(&mut group, TRICKLE).await;
    group.reconfigure(&[0, 1, new]).await;
    group[0].app().fill(50, MIB).await;
    group[0].observe_until("every voter can vote", |seen| seen.branches[0].lagging.is_empty()).await;
    group[1].freeze().await;
    let end = group[0].app().fill(10, MIB).await;
    assert_lacks_state(&group, new).await;
    group[1].thaw();
    restart_at_full_speed(&mut group, new).await;
    assert_has_state(&group, new, &state).await;
    group[new].reach(end.position).await;
}

#[tokio::test]
async fn at_the_first_level_the_leader_reports_the_voter_that_has_stopped_and_the_stall() {
    let (mut group, ..) = with_state(Setup::voters(3)).await;
    let new = add_throttled(&mut group, TRICKLE).await;
    group.reconfigure(&[0, 1, new]).await;
    group[0].app().fill(50, MIB).await;
    let (leader, newcomer) = (group.leader_among(&[0, 1]).await, group[new].id);
    group[leader].observe_until("the newcomer lags", |seen| seen.branches[0].lagging == [newcomer]).await;
    group[1 - leader].kill();
    let app = group[leader].app();
    let waiting = tokio::spawn(async move { app.propose("waits").await });
    until("the stall names both voters", async || {
        let why = group[leader].condition("CommitsStalled").await;
        why.contains("m3 is still catching up") && why.contains(&format!("m{} does not answer", 1 - leader))
    })
    .await;
    group[1 - leader].start().await;
    waiting.await.unwrap();
}

#[tokio::test]
async fn a_voter_that_was_frozen_far_away_catches_up_while_the_writes_go_on() {
    let mut group = Setup::voters(3).proxied().patient().start().await;
    group.network.delay(Duration::from_millis(25));
    let mut load = Load::start(group[0].app(), 256 << 10);
    group[2].freeze().await;
    // This is more than the leader keeps in memory, so the voter must fetch it.
    group[0].app().fill(24, MIB).await;
    group[2].thaw();
    group[2].observe_until("it has begun to fetch", |seen| seen.fetched_bytes > 0).await;
    group[0].observe_until("it votes again", |seen| seen.branches[0].lagging.is_empty()).await;
    group[1].freeze().await;
    load.progress().await;
    load.finish().await;
}

#[tokio::test]
async fn a_voter_on_a_slow_link_slows_the_writers_and_the_leader_says_so() {
    let group = Setup::voters(3).proxied().short_log().flag("--election-timeout-ms=3000").start().await;
    group.network.limit(2, MIB as u64);
    let mut load = Load::start(group[0].app(), 64 << 10);
    assert_eq!(group[0].condition("WritesSlowed").await, "writes are slowed down so that m2 can catch up");
    load.progress().await;
    group.network.heal();
    let end = group[0].app().barrier().await;
    group[2].reach(end.position).await;
    load.finish().await;
    group[0]
        .status_until("the writers are free again", |status| {
            status.conditions.iter().all(|c| c.r#type != "WritesSlowed")
        })
        .await;
}
