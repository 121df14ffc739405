//! Commands whose request is overwritten while they wait.

use std::{fs, process::Command};

use frappe_local::{Folder, Spec};
use frappe_process_tests::{Process, frappe_binary, until};
use rustix::process::Signal;

use crate::{
    backups::{fails, succeeds},
    dev::*,
};

/// Runs a command, and makes `change` once the command has edited the spec. Returns its error.
async fn overwrite(dev: &Dev, command: &str, change: impl FnOnce(&mut Spec)) -> String {
    let folder = Folder::open(&dev.dir()).unwrap();
    let before = folder.spec().unwrap();
    let log = dev.scratch.path().join("loser.log");
    fs::write(&log, "").unwrap();
    let mut frappe = Command::new(frappe_binary());
    frappe.args(command.split(' ')).args(["--dir", "group"]).current_dir(dev.scratch.path());
    let mut loser = Process::spawn(&mut frappe, &log);
    until("it has asked", async || folder.spec().unwrap() != before).await;
    folder.edit(change).unwrap();
    assert_eq!(loser.exited().await.code(), Some(1), "{}", loser.output());
    loser.output()
}

#[tokio::test]
async fn a_command_whose_request_is_overwritten_says_so_and_leaves_the_winners_alone() {
    let mut dev = Dev::start(&[]).await;
    let before = dev.ready().await;
    succeeds(&dev, "frappe backup file --dir group").await;
    // With the driver frozen, no request is carried out, or even shows in the status.
    dev.process.signal(Signal::STOP);
    let follower = names(&before).into_iter().find(|name| Some(*name) != before.leader.as_deref()).unwrap();
    let move_leader = format!("move-leader {follower}");
    let revert = |spec: &mut Spec| *spec = Spec::default();
    for (command, cause) in [
        ("scale 5", "asked for 3 members"),
        ("replace dev-1", "called off the replacement of dev-1"),
        ("replace --now --all", "called off the replacement of dev-0"),
        (&move_leader, "left the choice of leader to the policy"),
        ("restore file --yes", "removed beginEpoch"),
    ] {
        let error = overwrite(&dev, command, revert).await;
        assert!(error.contains(cause), "{command}: {error}");
    }

    fails(&dev, "frappe restore file --yes --timeout 100ms --dir group", "within the timeout").await;
    let error = overwrite(&dev, "restore file --yes", |spec| spec.begin_epoch = Some(7)).await;
    assert!(error.contains("set beginEpoch to 7"), "{error}");
    assert_eq!(Folder::open(&dev.dir()).unwrap().spec().unwrap().unwrap().begin_epoch, Some(7));

    dev.process.signal(Signal::CONT);
    dev.run(&move_leader).await;
    let after = dev.ready().await;
    assert_eq!((after.epoch, names(&after)), (before.epoch, names(&before)));
}
