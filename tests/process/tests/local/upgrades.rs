//! What the last release leaves on a user's disk: a local group's folder, and backups.

use std::process::Command;

use frappe_process_tests::{Process, frappe_binary, noise, released_binary, until};

use crate::{
    copies::{assert_separate, copy_of, set},
    dev::*,
};

#[tokio::test]
async fn a_folder_of_the_last_release_opens_and_can_go_back_while_its_level_is_held() {
    let Some(released) = released_binary() else { return };
    let mut dev = Dev::spawn_release(&released, &[]);
    let upgrades =
        [(frappe_binary(), &["--feature-level", "1"][..]), (released, &[]), (frappe_binary(), &[])];
    for (count, (binary, args)) in (1..).zip(upgrades) {
        let status = dev.ready().await;
        assert_eq!(kv(&status.members[count % 3]).await.run::<usize>("INCR count").await, count);
        dev.stop().await;
        dev.resume_release(&binary, args);
    }
    let status = dev.ready().await;
    assert_eq!(kv(&status.members[0]).await.run::<usize>("GET count").await, 3);
}

#[tokio::test]
async fn a_copy_of_a_folder_of_the_last_release_runs_beside_it_and_harms_neither() {
    let Some(released) = released_binary() else { return };
    let mut original = Dev::spawn_release(&released, &[]);
    set(&original, "shared").await;
    original.stop().await;
    let folder = copy_of(&original);
    original.resume_release(&released, &[]);
    set(&original, "original").await;
    assert_separate(&original, &Dev::open(folder)).await;
}

#[tokio::test]
async fn a_backup_of_the_last_release_is_restored_for_its_own_app_on_new_sidecars() {
    let Some(released) = released_binary() else { return };
    let old = Dev::spawn_release(&released, &["--replicas", "1", "--sidecar-arg=--log-limit-bytes=65536"]);
    let source = old.ready().await.members.remove(0);
    let mut client = kv(&source).await;
    until("there is a snapshot", async || {
        let key = fastrand::u64(..);
        redis::cmd("SET").arg(key).arg(&noise(key, 20_000)[..]).exec_async(&mut client.0).await.unwrap();
        app(&source).try_load(Default::default()).await.is_ok()
    })
    .await;
    // This write is in the backup's log, after its snapshot.
    client.run::<()>("SET last write").await;
    let digest: String = client.run("DEBUG DIGEST").await;

    // Commands are split at spaces, so the backup needs a path that has none.
    let scratch = tempfile::tempdir().unwrap();
    let file = scratch.path().join("released.frappe");
    let mut command = Command::new(&released);
    command.arg("backup").arg(&file).arg("--dir").arg(old.dir());
    let mut backup = Process::spawn(&mut command, &scratch.path().join("backup.log"));
    assert!(backup.exited().await.success(), "{}", backup.output());
    assert!(!backup.output().contains("snapshot  none"), "{}", backup.output());
    let verified = frappe(["backup", "--verify", file.to_str().unwrap()]).await;
    assert!(verified.status.success(), "{verified:?}");

    let new = Dev::start(&["--", released.to_str().unwrap(), "example-kv"]).await;
    new.run(&format!("restore {} --yes", file.display())).await;
    let restored = new.ready().await;
    assert_eq!(restored.feature_level, Some(4));
    for member in &restored.members {
        let mut client = kv(member).await;
        assert_eq!(client.run::<String>("GET last").await, "write");
        assert_eq!(client.run::<String>("DEBUG DIGEST").await, digest);
    }
    Counter::start(&new).await.verify(&restored).await;
}
