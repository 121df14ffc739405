//! Restores from a URL: to a chosen point, in place and beside, and across releases.

use std::{fs, os::unix::fs::MetadataExt, process::Command};

use frappe_process_tests::released_binary;
use jiff::SignedDuration;

use super::*;
use crate::backups::{fails, runbook_with};

#[tokio::test]
async fn a_restore_to_any_point_has_exactly_the_writes_before_it_and_can_be_undone() {
    let shelf = Shelf::new();
    let (dev, url) = (shelf.group(&[SMALL_LOG, "--archive-snapshot-every=1s"]).await, shelf.url());
    let (load, beside) = (load(&dev).await, Dev::start(&[ALONE]).await);
    let early = point(&dev, 5).await;
    let late = point(&dev, early.position + 2 * WRITES_PER_LOG).await;
    archived(&dev, late.position + 1).await;

    let printed = restore_to(&beside, &url, early).await;
    assert!(printed.contains("This machine relays it") && !printed.contains("undo"), "{printed}");
    let just_before = late.time - SignedDuration::from_micros(1);
    let printed = restore_to(&beside, &url, Point { position: late.position - 1, time: just_before }).await;
    assert!(printed.contains("the snapshot at position"), "{printed}");
    restore(&beside, &format!("{url} --until-position {}", late.position), late.position).await;
    let logged = succeeds(&dev, &format!("frappe log {url} | cut -f1,2")).await;
    assert!(logged.lines().zip(1..).all(|(line, position)| line.starts_with(&format!("{position}\t"))));
    assert!(logged.contains(&format!("\n{}\t{:.6}\n", late.position, late.time)), "{logged}");

    // The last writes have had no time to reach the archive by themselves.
    let (last, epoch) = (load.finish().await, dev.ready().await.epoch);
    let printed = restore_to(&dev, &url, late).await;
    assert!(
        printed.contains("with the group's credentials") && printed.contains("can be undone"),
        "{printed}"
    );
    let windows = listing(&dev, &url).await["windows"].as_array().unwrap().len();
    assert_eq!(windows, 2, "the command waits until the archive has the new epoch");
    assert_eq!(increment(&dev, 1).await, late.position + 1);
    let (_, undo) = printed.split_once("To undo this, run:\n").expect(&printed);
    assert!(undo.contains(&format!("/archive/{epoch}-")), "{undo}");
    succeeds(&dev, &format!("{} --yes", undo.trim())).await;
    assert_count(&dev, last).await;
    assert_eq!(increment(&dev, 1).await, last + 1);

    // The window reaches back through both restores.
    let archive = archived(&dev, last + 1).await;
    assert!(archive.gaps.is_empty() && archive.earliest_time < Some(early.time), "{archive:?}");
    assert_eq!(listing(&dev, "--dir group").await["windows"].as_array().unwrap().len(), 3);
    let shown = dev.run("status").await;
    assert!(shown.contains(&format!("  window  {:.6} to ", archive.earliest_time.unwrap())), "{shown}");
    let epoch = dev.ready().await.epoch;
    for (point, why) in [
        ("--until-time 2020-01-01T00:00:00Z", "is not in the archive, which has"),
        ("--until-time 2999-01-01T00:00:00Z", "--accept-earlier-end"),
        ("--until-position 999999", &format!("(positions 0 to {last})")),
    ] {
        fails(&dev, &format!("frappe restore {url} {point} --dir group --yes"), why).await;
    }
    fails(&dev, &format!("frappe restore {url} --dir group"), "--yes").await;
    assert_eq!(dev.ready().await.epoch, epoch);
    let printed = restore(&dev, &format!("{url} --until-time {} --relay", early.time), early.position).await;
    assert!(printed.contains("because you passed --relay"), "{printed}");
}

#[tokio::test]
async fn an_idle_group_uploads_nothing_and_is_restored_to_a_time_after_its_last_command() {
    let shelf = Shelf::new();
    let mut dev = shelf.group(&[ALONE, "--archive-snapshot-every=1s"]).await;
    let config = dev.dir().join("backup.json");
    assert_eq!(fs::metadata(&config).unwrap().mode() & 0o777, 0o600);
    let member = local(&dev.ready().await.members[0]).clone();
    let is_told = |pid: Option<u32>| {
        fs::read_to_string(format!("/proc/{}/environ", pid.unwrap())).unwrap().contains("FRAPPE_BACKUP_FILE")
    };
    assert_eq!([member.pid, member.app_pid].map(is_told), [true, false]);

    // Stopping uploads the end of the log.
    increment(&dev, 3).await;
    dev.stop().await;
    assert!(!config.exists());
    assert_eq!(listing(&dev, &shelf.url()).await["windows"][0]["latestPosition"], 3);
    dev.resume_logging_passes(&flags(&shelf.flag(), &["--archive-snapshot-every=1s"]));
    let has_last_snapshot = |path: &PathBuf| path.to_str().unwrap().contains("00000000000000003.");
    frappe_process_tests::until("a snapshot is at the end", async || {
        shelf.objects(".frappe").iter().any(has_last_snapshot)
    })
    .await;
    dev.ready().await;
    let (objects, idle_since) = (shelf.objects(""), Timestamp::now());
    let has_idled = async || {
        dev.passes(1).await;
        Timestamp::now().duration_since(idle_since) > SignedDuration::from_secs(3)
    };
    frappe_process_tests::until("three intervals have passed", has_idled).await;
    assert_eq!(shelf.objects(""), objects);

    let variables = format!("URL={} TIME={}", shelf.url(), Timestamp::now());
    let printed = runbook_with(&dev, "look", &variables).await;
    assert!(printed.contains("0 to 3") && printed.contains("\n3\t"), "{printed}");
    runbook_with(&dev, "go-back", &variables).await;
    assert_count(&dev, 3).await;
    let printed = runbook_with(&dev, "drill", &variables).await;
    assert!(printed.contains("Every object is whole."), "{printed}");
}

#[tokio::test]
async fn a_backup_and_a_group_of_the_last_release_work_with_urls() {
    let Some(released) = released_binary() else { return };
    let (old, shelf) = (Dev::spawn_release(&released, &[ALONE]), Shelf::new());
    increment(&old, 3).await;
    let mut command = Command::new(&released);
    command.arg("backup").arg(shelf.path().join("released.frappe")).arg("--dir").arg(old.dir());
    assert!(command.output().unwrap().status.success());

    // At a higher level the log would record the app's version, which that release cannot read.
    let new = shelf.group(&[ALONE, "--feature-level=1"]).await;
    let printed = restore(&new, &format!("{}released.frappe", shelf.url()), 3).await;
    assert!(printed.contains("The members fetch it"), "{printed}");
    archived(&new, increment(&new, 2).await).await;
    let printed = restore(&old, &format!("{} --until-position 4", shelf.url()), 4).await;
    assert!(printed.contains("relays it, because a sidecar is older"), "{printed}");
}

#[tokio::test]
async fn bad_settings_are_refused_before_the_folder_is_made() {
    let scratch = TempDir::new().unwrap();
    let (dir, file) = (scratch.path().join("group"), scratch.path().join("file"));
    fs::write(&file, "").unwrap();
    let good = format!("--archive=file://{}/kv", scratch.path().display());
    let below_a_file = format!("--archive=file://{}/kv", file.display());
    for (flags, why) in [
        (&["--archive=backups/kv"][..], "not of the form s3://"),
        (&["--archive=s3://id:hush@backups/kv"], "not of the form s3://"),
        (&["--archive=s3://backups/kv"], "the environment has no AWS_ACCESS_KEY_ID"),
        (&[&below_a_file], "is not a folder"),
        (&[&good, "--archive-interval=10ms"], "--archive-interval must be from 1s to 1h"),
        (&[&good, "--archive-snapshot-every=0s"], "--archive-snapshot-every must be"),
        (&[&good, "--archive-keep=0"], "--archive-keep must be at least 1"),
        (&[&good, "--archive-max-log=much"], "such as 512Mi"),
        (&["--archive-keep=3"], "--archive <URL>"),
    ] {
        let mut command = tokio::process::Command::new(frappe_process_tests::frappe_binary());
        let output =
            command.env_clear().arg("dev").arg("--dir").arg(&dir).args(flags).kill_on_drop(true).output();
        let output = frappe_process_tests::within("a refusal", output).await.unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(
            !output.status.success() && said.contains(why) && !said.contains("hush"),
            "{flags:?}: {said}"
        );
        assert!(!dir.exists());
    }
}
