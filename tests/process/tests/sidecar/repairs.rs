//! A member finds damage to its history and repairs it, and it keeps its vote meanwhile.

use std::{fs, os::unix::fs::FileExt, path::PathBuf};

use bytes::Bytes;
use frappe_api::{
    admin::State,
    v1::{LoadSnapshotRequest, Reason},
};
use frappe_process_tests::{Group, Member, Setup, eventually, noise, until};

use crate::{metrics::metric, snapshots::clip};

const COMMANDS: u64 = 24;

fn command(number: u64) -> Bytes {
    noise(number, 4000)
}

/// A log of several segments, which is read all over every second.
async fn scrubbing(voters: usize) -> Group {
    let group = Setup::voters(voters).short_log().patient().flag("--scrub-interval-seconds=1").start().await;
    for number in 0..COMMANDS {
        group[0].app().propose(command(number)).await;
        for member in &group.members {
            member.reach(number + 1).await;
            member.observe_until("it has synced", |seen| seen.durable_slot == seen.trunk_slot).await;
        }
    }
    group
}

/// Flips a bit so far after each place where the member's files hold these bytes. Returns the last such file.
fn flip_bit(member: &Member, bytes: &[u8], further: usize) -> PathBuf {
    let flip = |(path, _): (PathBuf, u64)| {
        let content = fs::read(&path).ok()?;
        let offset = further + content.windows(32).position(|window| window == &bytes[..32])?;
        let file = fs::File::options().write(true).open(&path).unwrap();
        file.write_all_at(&[content[offset] ^ 1], offset as u64).unwrap();
        Some(path)
    };
    member.files().into_iter().filter_map(flip).max().expect("the bytes are on the volume")
}

async fn await_repair(member: &Member) {
    until("the damage is repaired", async || metric(member, "repairs_total").await > 0.0).await;
    member.observe_until("it has verified its history", |seen| !seen.unverified).await;
}

#[tokio::test]
async fn the_scrub_finds_damage_on_every_member_and_they_repair_each_other() {
    let mut group = scrubbing(3).await;
    let files = [0, 1, 2].map(|member| flip_bit(&group[member], &command(1 + 7 * member as u64), 100));
    assert_ne!(files[0].file_name(), files[2].file_name());
    for member in &group.members {
        await_repair(member).await;
        assert!(metric(member, "scrubbed_bytes_total").await > (4000 * COMMANDS) as f64);
    }
    group.restart_all().await;
    assert!(group.history().await.into_iter().eq((0..COMMANDS).map(command)));
    group.assert_sound().await;
}

#[tokio::test]
async fn a_running_member_writes_its_damaged_identity_again() {
    let mut group = scrubbing(1).await;
    let (id, path) = (group[0].id, group[0].volume.join("frappe/identity"));
    let sound = fs::read(&path).unwrap();
    fs::write(&path, &sound[..sound.len() / 2]).unwrap();
    until("the identity is whole", async || fs::read(&path).unwrap() == sound).await;
    group[0].start().await;
    assert_eq!((group[0].id, group[0].observe().await.state()), (id, State::Active));
}

#[tokio::test]
async fn a_member_that_starts_without_an_old_segment_votes_and_gets_it_back() {
    let mut group = scrubbing(3).await;
    group[2].kill();
    fs::remove_file(flip_bit(&group[2], &command(9), 100)).unwrap();
    group[1].kill();
    group[2].start().await;
    group[2].app().propose(command(COMMANDS)).await;
    await_repair(&group[2]).await;
    let history = group[2].app().history().await;
    assert!(history.into_iter().map(|entry| entry.command).eq((0..=COMMANDS).map(command)));
}

#[tokio::test]
async fn damage_without_a_good_copy_shows_in_the_status_until_the_app_saves_a_snapshot() {
    let group = scrubbing(1).await;
    let file = flip_bit(&group[0], &command(1), 100);
    let message = group[0].condition("HistoryDamaged").await;
    assert!(message.contains(&*file.file_name().unwrap().to_string_lossy()), "{message}");
    assert!(group[0].observe().await.unverified);

    let end = group[0].app().propose("it still commits").await;
    group[0].app().save(end, &noise(99, 1000)).await;
    await_repair(&group[0]).await;
    assert!(group[0].status().await.conditions.is_empty() && !file.exists());
}

#[tokio::test]
async fn a_damaged_snapshot_reaches_neither_the_app_nor_a_new_member_and_is_repaired() {
    let mut group = Setup::voters(3).short_log().patient().start().await;
    let state = noise(99, 3 << 20);
    clip(&group, &state).await;
    // A new member prefers these two to the leader.
    for member in [1, 2] {
        group[member].observe_until("its first pass has ended", |seen| !seen.unverified).await;
        flip_bit(&group[member], &state, 2 << 20);
    }
    let load = async |member: &Member| member.app().try_load(LoadSnapshotRequest::default()).await;
    assert_eq!(load(&group[2]).await.map(drop).unwrap_err().reason(), Reason::Unavailable);
    assert!(eventually("the snapshot loads", async || load(&group[2]).await.ok()).await.1 == state);

    let new = group.add().await;
    group[new].status_until("it has a snapshot", |status| status.snapshot.is_some()).await;
    assert!(group[new].app().load().await.1 == state);
}
