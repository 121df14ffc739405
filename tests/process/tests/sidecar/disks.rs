//! Disks that fill up or hang, and then recover.

use std::{fs, io::Write, path::PathBuf, time::Duration};

use frappe_api::v1::{ProposeRequest, Reason, save_snapshot_request::Part};
use frappe_process_tests::{
    Group, Load, Member, Process, Setup, delay_syncs, eventually, noise, until, within,
};
use futures::StreamExt;

/// Gives a member a small disk, mounted where only its sidecar sees it and gone with the process.
fn disk_of(member: &mut Member, size: &str) {
    let mount = &format!(r#"mount -t tmpfs -o size={size} tmpfs "$0" && exec "$@""#);
    let words = ["unshare", "--map-root-user", "--mount", "sh", "-c", mount, member.volume.to_str().unwrap()];
    member.wrapper = words.map(String::from).into();
}

/// Takes every free byte, as the app's own files might, and returns the file that holds them.
fn fill_disk(member: &mut Member) -> PathBuf {
    let path =
        PathBuf::from(format!("/proc/{}/root{}/app/filler", member.process().pid(), member.volume.display()));
    let (mut filler, block) = (fs::File::create(&path).unwrap(), vec![1; 1 << 20]);
    let full = (0..=128).find_map(|_| filler.write_all(&block).err()).expect("the disk is small");
    assert_eq!(full.kind(), std::io::ErrorKind::StorageFull);
    path
}

/// Holds up each sync of the sidecar until the returned process is dropped.
pub async fn hang_disk(group: &mut Group, member: usize) -> Process {
    delay_syncs(group[member].process().pid(), Duration::from_secs(600), &group.dir().join("strace")).await
}

async fn assert_recovers(member: &Member) {
    member.status_until("it has recovered", |status| status.ready && status.conditions.is_empty()).await;
}

#[tokio::test]
async fn a_full_disk_refuses_writes_keeps_the_last_snapshot_and_recovers() {
    let mut group = Setup::voters(1).short_log().prepare().await;
    disk_of(&mut group[0], "128m");
    group.start().await;
    let app = group[0].app();
    let saved = app.save(app.propose("first").await, &noise(1, 1000)).await;
    let mut end = app.propose("second").await;

    let filler = fill_disk(&mut group[0]);
    group[0].condition("DiskFull").await;
    let proposal = ProposeRequest { command: noise(2, 1000), ..Default::default() };
    crate::refused(app.try_propose(proposal.clone()).await, Reason::DiskFull);
    let parts = [Part::Cursor(end), Part::Data(noise(3, 2 << 20)), Part::Length(2 << 20)];
    crate::refused(within("the refusal", app.try_save_parts(parts.into_iter())).await, Reason::DiskFull);
    assert_eq!(app.load().await, (saved, noise(1, 1000)));
    assert_eq!(app.barrier().await, end);

    fs::remove_file(filler).unwrap();
    end = eventually("it takes writes again", async || app.try_propose(proposal.clone()).await.ok()?.cursor)
        .await;
    assert_eq!(end.position, 3);
    assert_recovers(&group[0]).await;
}

#[tokio::test]
async fn a_leader_whose_disk_fills_hands_over_and_catches_up_when_there_is_room() {
    let mut group = Setup::voters(3).flag("--log-limit-bytes=16777216").prepare().await;
    disk_of(&mut group[0], "128m");
    group.start().await;
    let mut load = Load::start(group[1].app(), 10_000);
    load.progress().await;
    let filler = fill_disk(&mut group[0]);
    group[0].condition("DiskFull").await;
    group.leader_among(&[1, 2]).await;
    load.progress().await;
    fs::remove_file(filler).unwrap();
    load.verify(&group).await;
    group[0]
        .status_until("it has room", |status| status.conditions.iter().all(|c| c.r#type != "DiskFull"))
        .await;
    group.assert_sound().await;
}

#[tokio::test]
async fn a_leader_whose_disk_hangs_says_so_hands_over_and_recovers() {
    let mut group = Setup::voters(3).start().await;
    let mut load = Load::start(group[1].app(), 100);
    load.progress().await;
    let hung = hang_disk(&mut group, 0).await;
    group[0].condition("DiskStalled").await;
    group[0].condition("WritesRefused").await;
    assert_eq!(group[0].http("/livez").await.0, 200);
    group.leader_among(&[1, 2]).await;
    load.progress().await;
    drop(hung);
    load.verify(&group).await;
    assert_recovers(&group[0]).await;
}

#[tokio::test]
async fn the_only_voter_answers_no_write_until_its_hung_disk_has_synced_it() {
    let mut group = Setup::voters(1).start().await;
    let (app, hung) = (group[0].app(), hang_disk(&mut group, 0).await);
    let write = tokio::spawn(async move { app.propose("patient").await });
    group[0].condition("DiskStalled").await;
    assert!(!write.is_finished());
    drop(hung);
    assert_eq!(write.await.unwrap().position, 1);
    assert_recovers(&group[0]).await;
}

#[tokio::test]
async fn a_state_of_a_quarter_of_the_volume_is_overwritten_without_end_and_without_a_refusal() {
    const VALUE_BYTES: usize = 256 << 10;
    const KEYS: usize = 63;
    let mut group = Setup::voters(1).prepare().await;
    disk_of(&mut group[0], "64m");
    group.start().await;
    group[0].spawn_kv(&[]);
    let (kv, value) = (group[0].kv().await, noise(1, VALUE_BYTES));
    let set = async |n: usize| {
        let mut set = redis::cmd("SET");
        set.arg(n % KEYS).arg(&value[..]).query_async::<()>(&mut kv.0.clone()).await.unwrap();
    };
    futures::stream::iter(0..(192 << 20) / VALUE_BYTES).for_each_concurrent(16, set).await;
    assert!(group[0].status().await.snapshot.unwrap().length >= (KEYS * VALUE_BYTES) as u64);
    group.assert_sound().await;
}

#[tokio::test]
async fn writes_are_refused_while_a_snapshot_still_fits_and_go_on_once_it_is_saved() {
    let mut group = Setup::voters(1).prepare().await;
    disk_of(&mut group[0], "64m");
    group.start().await;
    let (app, state) = (group[0].app(), noise(1, 16 << 20));
    let mut end = app.propose("first").await;
    app.save(end, &state).await;
    let proposal = ProposeRequest { command: noise(2, 256 << 10), ..Default::default() };
    let refusal = loop {
        match app.try_propose(proposal.clone()).await {
            Ok(response) => end = response.cursor.unwrap(),
            refusal => break refusal,
        }
    };
    crate::refused(refusal, Reason::DiskFull);
    app.save(end, &state).await;
    until("it takes writes again", async || app.try_propose(proposal.clone()).await.is_ok()).await;
    assert_recovers(&group[0]).await;
}
