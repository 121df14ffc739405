//! A volume that cannot be trusted never votes or serves, and the group goes on without it.

use std::{
    fs,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    process::Command,
};

use bytes::Bytes;
use frappe_api::{
    admin::State,
    v1::{ProposeRequest, Reason},
};
use frappe_process_tests::{Group, Member, Setup, noise};

const COMMANDS: u64 = 20;

fn command(number: u64) -> Bytes {
    noise(number, 3000)
}

/// Member 2 has synced the whole log, and is down.
async fn start() -> Group {
    let mut group = Setup::voters(3).flag("--volume-id=claim").start().await;
    write_and_stop(&mut group, 0).await;
    group
}

async fn write_and_stop(group: &mut Group, from: u64) {
    for number in from..from + COMMANDS {
        group[2].app().propose(command(number)).await;
        // One sync for each, so that damage in the middle cannot pass for a torn last batch.
        group[2].observe_until("it has synced", |seen| seen.durable_slot == seen.trunk_slot).await;
    }
    group[2].kill();
}

/// Where these bytes are on the volume. The tests need know nothing else of its format.
fn find(member: &Member, bytes: &[u8]) -> (PathBuf, u64) {
    let within = |path: PathBuf| {
        let offset = fs::read(&path).ok()?.windows(32).position(|window| window == &bytes[..32])?;
        Some((path, offset as u64))
    };
    member.files().into_iter().find_map(|file| within(file.0)).expect("the bytes are on the volume")
}

fn open(path: &Path) -> fs::File {
    fs::File::options().write(true).open(path).unwrap()
}

fn copy(from: &Path, to: &Path) {
    assert!(Command::new("cp").arg("-a").args([from, to]).status().unwrap().success());
}

/// Member 2 says why it is out, serves nothing, has no vote, and can be replaced.
async fn assert_out_of_service(mut group: Group, commands: u64) {
    group[2].observe_until("it knows of the damage", |seen| seen.state() == State::Damaged).await;
    assert!(!group[2].condition("Damaged").await.is_empty());
    let proposal = ProposeRequest { command: "refused".into(), ..Default::default() };
    assert_eq!(group[2].app().try_propose(proposal).await.unwrap_err().reason(), Reason::Damaged);
    assert_eq!(group[2].app().try_barrier().await.unwrap_err().reason(), Reason::Damaged);
    assert_eq!((group[2].http("/livez").await.0, group[2].http("/readyz").await.0), (200, 503));

    // It remembers, even with nobody there to tell it again, and makes no majority with one other.
    group[0].kill();
    group[1].kill();
    group[2].start().await;
    assert_eq!(group[2].observe().await.state(), State::Damaged);
    group[0].flags.push("--request-timeout-ms=2000".into());
    group[0].start().await;
    assert_eq!(group[0].app().try_barrier().await.unwrap_err().reason(), Reason::Unavailable);

    group[1].start().await;
    let new = group.add().await;
    group.reconfigure(&[new, 0, 1]).await;
    group[2].kill();
    assert!(group.history().await.into_iter().eq((0..commands).map(command)));
    group.assert_sound().await;
}

#[tokio::test]
async fn a_flipped_bit_in_the_last_segment_takes_the_member_out() {
    let mut group = start().await;
    let (path, offset) = find(&group[2], &command(5));
    open(&path).write_all_at(&[command(5)[0] ^ 1], offset).unwrap();
    group[2].start().await;
    assert_out_of_service(group, COMMANDS).await;
}

#[tokio::test]
async fn a_log_that_is_cut_short_takes_the_member_out() {
    let mut group = start().await;
    let (path, offset) = find(&group[2], &command(5));
    open(&path).set_len(offset).unwrap();
    group[2].start().await;
    assert_out_of_service(group, COMMANDS).await;
}

#[tokio::test]
async fn a_missing_log_file_takes_the_member_out() {
    let mut group = start().await;
    fs::remove_file(find(&group[2], &command(5)).0).unwrap();
    group[2].start().await;
    assert_out_of_service(group, COMMANDS).await;
}

#[tokio::test]
async fn an_old_copy_of_the_volume_takes_the_member_out() {
    let mut group = start().await;
    let backup = group.dir().join("backup");
    copy(&group[2].volume, &backup);
    group[2].start().await;
    write_and_stop(&mut group, COMMANDS).await;
    group[2].volume = backup;
    group[2].start().await;
    assert_out_of_service(group, 2 * COMMANDS).await;
}

#[tokio::test]
async fn a_volume_in_another_claim_takes_the_member_out() {
    let mut group = start().await;
    group[2].flags = vec!["--volume-id=another".into()];
    group[2].start().await;
    assert_out_of_service(group, COMMANDS).await;
}

#[tokio::test]
async fn a_wiped_volume_is_a_new_member_and_does_not_inherit_the_vote() {
    let mut group = start().await;
    let old_id = group[2].id;
    fs::remove_dir_all(group[2].volume.join("frappe")).unwrap();
    group[2].start().await;
    assert_ne!(group[2].id, old_id);
    assert_eq!(group[2].observe().await.state(), State::Blank);
    group.introduce(2).await.unwrap();
    group[2].reach(COMMANDS).await;
    group[1].kill();
    group[0].condition("NoLeader").await;
    group[1].start().await;
    group.reconfigure(&[2, 0, 1]).await;
    assert!(group.history().await.into_iter().eq((0..COMMANDS).map(command)));
}
