//! State transfer runs beside ordering, and survives the loss of either end.

use bytes::Bytes;
use frappe_api::v1::{Cursor, Reset, Transfer, subscribe_response::Event};
use frappe_process_tests::{Group, Load, Setup, noise, until};

use crate::snapshots::clip;

const STATE_BYTES: usize = 12 << 20;

/// A group whose history begins with a snapshot.
pub async fn with_state(setup: Setup) -> (Group, Cursor, Bytes) {
    let (group, state) = (setup.short_log().start().await, noise(7, STATE_BYTES));
    let cursor = clip(&group, &state).await;
    (group, cursor, state)
}

pub async fn add_throttled(group: &mut Group, bytes_per_second: usize) -> usize {
    let new = group.prepare_member().await;
    group[new].flags.push(format!("--transfer-bytes-per-second={bytes_per_second}"));
    group.join(new).await;
    new
}

async fn received_more_than(group: &Group, member: usize, bytes: u64) -> Transfer {
    let past = |transfer: &Transfer| transfer.received_bytes > bytes;
    let status =
        group[member].status_until("it is fetching", |status| status.transfer.as_ref().is_some_and(past));
    status.await.transfer.unwrap()
}

pub async fn assert_has_state(group: &Group, member: usize, state: &Bytes) {
    group[member].status_until("it has the state", |status| status.ready && status.transfer.is_none()).await;
    assert!(group[member].app().load().await.1 == state, "the snapshot has changed on its way");
}

fn index(name: &str) -> usize {
    name[1..].parse().unwrap()
}

#[tokio::test]
async fn a_new_member_fetches_from_a_follower_and_its_early_subscriber_gets_a_reset() {
    let (mut group, cursor, state) = with_state(Setup::voters(3).patient()).await;
    let tail = group[0].app().propose("tail").await;
    let new = add_throttled(&mut group, 6 << 20).await;
    let transfer = received_more_than(&group, new, 0).await;
    assert!(transfer.source != "m0" && transfer.total_bytes >= STATE_BYTES as u64, "{transfer:?}");
    let mut subscription = group[new].app().subscribe(None).await;
    assert_eq!(subscription.event().await, Event::Reset(Reset { cursor: Some(cursor) }));
    assert_eq!(subscription.entries(1).await[0].cursor, Some(tail));
    assert_has_state(&group, new, &state).await;
}

#[tokio::test]
async fn a_wholly_new_cohort_commits_before_any_of_it_has_the_snapshot() {
    let (mut group, _, state) = with_state(Setup::voters(3).patient()).await;
    let mut load = Load::start(group[1].app(), 100);
    let mut cohort = Vec::new();
    for _ in 0..3 {
        // Three minutes' worth: the test cannot lose this race.
        cohort.push(add_throttled(&mut group, 64 << 10).await);
    }
    let branch = group.reconfigure_at(0, &cohort).await.unwrap();
    group[1].observe_until("the trunk has turned", |seen| seen.branches[0].id == branch).await;
    load.progress().await;
    group[1].app().barrier().await;
    for &member in &cohort {
        let status = group[member].status().await;
        assert!(status.snapshot.is_none() && !status.ready, "{status:?}");
    }
    assert_eq!(group.leader().await, cohort[0]);
    for &member in &cohort[1..] {
        group[member].flags.pop();
        group[member].start().await;
        assert_has_state(&group, member, &state).await;
    }
    load.finish().await;
}

#[tokio::test]
async fn a_transfer_ends_well_although_each_source_is_killed_in_turn() {
    let (mut group, _, state) = with_state(Setup::voters(3).idle(1)).await;
    let new = add_throttled(&mut group, 4 << 20).await;
    let mut sources = Vec::new();
    for _ in 0..3 {
        let fresh = |transfer: &Transfer| transfer.received_bytes > 0 && !sources.contains(&transfer.source);
        let status =
            group[new].status_until("it has a new source", |s| s.transfer.as_ref().is_some_and(fresh));
        let source = status.await.transfer.unwrap().source;
        group[index(&source)].kill();
        sources.push(source);
    }
    group[new].status_until("the last member has served it", |status| status.snapshot.is_some()).await;
    for source in sources {
        group[index(&source)].start().await;
    }
    assert_has_state(&group, new, &state).await;
}

#[tokio::test]
async fn a_transfer_resumes_when_its_only_source_returns() {
    let (mut group, _, state) = with_state(Setup::voters(1)).await;
    let new = add_throttled(&mut group, 4 << 20).await;
    let before = received_more_than(&group, new, 4 << 20).await.received_bytes;
    group[0].start().await;
    until("the transfer ends", async || {
        let status = group[new].status().await;
        let fetching = status.transfer.filter(|transfer| transfer.received_bytes > 0);
        assert!(fetching.is_none_or(|transfer| transfer.received_bytes >= before), "it began again");
        status.snapshot.is_some()
    })
    .await;
    assert_has_state(&group, new, &state).await;
}

#[tokio::test]
async fn a_receiver_that_is_killed_again_and_again_ends_with_the_right_state() {
    let (mut group, _, state) = with_state(Setup::voters(1)).await;
    let new = add_throttled(&mut group, 4 << 20).await;
    for bytes in [0, 2 << 20, 5 << 20] {
        received_more_than(&group, new, bytes).await;
        group[new].start().await;
    }
    assert_has_state(&group, new, &state).await;
    let slack = STATE_BYTES as u64 / 2;
    until("no partial copy is left", async || group[new].volume_bytes() < group[0].volume_bytes() + slack)
        .await;
    group.assert_sound().await;
}

#[tokio::test]
async fn a_throttled_transfer_converges_although_its_source_keeps_saving_newer_snapshots() {
    let (mut group, _, state) = with_state(Setup::voters(1)).await;
    let new = add_throttled(&mut group, 4 << 20).await;
    received_more_than(&group, new, 0).await;
    let mut first = None;
    until("the new member has caught up", async || {
        let end = group[0].app().fill(4, 64 << 10).await;
        group[0].app().save(end, &state).await;
        let status = group[new].status().await;
        first = first.or(status.snapshot);
        assert_eq!(status.snapshot, first, "the log after the first snapshot was not kept");
        status.ready && status.committed.is_some_and(|committed| committed.position + 4 >= end.position)
    })
    .await;
}

#[tokio::test]
async fn a_newcomer_gets_a_fresh_snapshot_in_place_of_a_long_log() {
    let mut group = Setup::voters(1).patient().start().await;
    group.start_kv(&[]).await;
    let (mut kv, mut writes) = (group[0].kv().await, redis::pipe());
    // More than a member keeps in memory, and less than makes a snapshot due.
    for _ in 0..12_000 {
        writes.set("key", &[7u8; 1000][..]).ignore();
    }
    writes.exec_async(&mut kv.0).await.unwrap();
    assert_eq!(group[0].status().await.snapshot, None);
    let new = group.add().await;
    let seen = group[new].observe_until("it is ready", |seen| seen.status.as_ref().unwrap().ready).await;
    assert!(seen.status.unwrap().snapshot.is_some() && seen.fetched_bytes < 1 << 20);
    group[new].spawn_kv(&[]);
    assert_eq!(group[new].kv().await.run::<Vec<u8>>("GET key").await, [7; 1000]);
}
