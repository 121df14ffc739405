//! Commands that root runs on another user's local group.

use std::{
    fs,
    os::unix::{fs::chown, process::CommandExt},
    process::Command,
};

use frappe_process_tests::{Process, frappe_binary};
use tempfile::TempDir;

use crate::{
    backups::{fails, succeeds},
    dev::*,
};

const NOBODY: u32 = 65534;

#[tokio::test]
async fn root_leaves_no_file_that_the_groups_owner_cannot_use() {
    if !rustix::process::geteuid().is_root() {
        return eprintln!("SKIPPED: only root can run a group as another user");
    }
    let scratch = TempDir::new().unwrap();
    chown(scratch.path(), Some(NOBODY), Some(NOBODY)).unwrap();
    // The build's folder may be closed to other users.
    let binary = scratch.path().join("frappe");
    assert!(Command::new("cp").arg(frappe_binary()).arg(&binary).status().unwrap().success());
    let mut command = Command::new(&binary);
    command.args(["dev", "--dir", "group", "--replicas", "1"]).current_dir(&scratch);
    command.uid(NOBODY).gid(NOBODY).process_group(0);
    let log = scratch.path().join("dev.log");
    let mut dev = Dev { process: Process::spawn(&mut command, &log), scratch };
    dev.ready().await;

    fs::remove_file(dev.dir().join("spec.lock")).unwrap();
    let script = format!(
        "touch group/spec.json.new group/theirs; chown {NOBODY}:{NOBODY} group/theirs
         frappe scale 2 --dir group
         frappe move-leader dev-1 --dir group
         frappe backup group/theirs --overwrite --dir group
         frappe restore group/theirs --yes --dir group
         frappe replace dev-0 --no-wait --dir group"
    );
    succeeds(&dev, &script).await;
    let through_their_link = format!(
        "mkdir roots; touch roots/file; ln -s ../roots/file group/link; chown -h {NOBODY}:{NOBODY} group/link
         frappe backup group/link --overwrite --dir group"
    );
    fails(&dev, &through_their_link, "another user's symbolic link").await;
    dev.stop().await;
    fails(&dev, "frappe dev --dir group", &format!("belongs to the user with id {NOBODY}")).await;
    assert_eq!(succeeds(&dev, &format!("find group ! -uid {NOBODY} -o ! -gid {NOBODY}")).await, "");

    dev.process = Process::spawn(&mut command, &log);
    assert_eq!(dev.ready().await.blocked, None);
}
