//! What becomes of a folder's objects: retention, a second group, and damage.

use std::collections::BTreeSet;

use frappe_process_tests::until;
use jiff::SignedDuration;

use super::*;
use crate::{
    backups::{fails, shell},
    copies::copy_of,
};

const SHORT_MEMORY: [&str; 2] = ["--archive-snapshot-every=1s", "--archive-keep-for=3s"];

#[tokio::test]
async fn retention_goes_by_age_and_by_count_and_leaves_the_window_restorable() {
    let shelf = Shelf::new();
    let (dev, url) = (shelf.group(&[&[ALONE, SMALL_LOG], &SHORT_MEMORY[..]].concat()).await, shelf.url());
    let (began, first) = (archived(&dev, 0).await.earliest_time, shelf.objects(".frappe").remove(0));
    let load = load(&dev).await;
    let has_moved =
        |status: &Status| status.archive.as_ref().is_some_and(|archive| archive.earliest_time > began);
    let earliest = dev.until("the window's start moves", has_moved).await.archive.unwrap().earliest_time;
    assert!(earliest.unwrap() <= Timestamp::now() - SignedDuration::from_secs(3));
    let last = load.finish().await;

    // Once the group is idle, everything grows old, and only the count keeps it.
    let ends_at_last = |path: &PathBuf| path.to_str().unwrap().contains(&format!("/{last:017}."));
    until(
        "two snapshots are left",
        async || matches!(&shelf.objects(".frappe")[..], [_, newest] if ends_at_last(newest)),
    )
    .await;
    assert!(!first.exists());
    let window = listing(&dev, &url).await["windows"][0].clone();
    let time: Timestamp = window["earliestTime"].as_str().unwrap().parse().unwrap();
    let earliest = Point { position: window["earliestPosition"].as_u64().unwrap(), time };
    let agrees =
        |status: &Status| status.archive.as_ref().is_some_and(|archive| archive.earliest_time == Some(time));
    dev.until("the status claims no more than there is", agrees).await;
    succeeds(&dev, &format!("frappe backup --verify {url}")).await;
    let beside = Dev::start(&[ALONE]).await;
    restore_to(&beside, &url, earliest).await;
    restore(&beside, &url, last).await;
    let expired =
        format!("frappe restore {url} --until-position {} --dir group --yes", earliest.position - 1);
    fails(&beside, &expired, "is not in the archive").await;
}

#[tokio::test]
async fn a_group_and_its_copy_share_a_folder_and_neither_mix_nor_delete_each_others_history() {
    let shelf = Shelf::new();
    let (mut original, url) = (shelf.group(&[ALONE]).await, shelf.url());
    increment(&original, 3).await;
    original.stop().await;
    let forgetful = [&["--archive-keep=1"], &SHORT_MEMORY[..]].concat();
    let copy = Dev::open_with(copy_of(&original), &flags(&shelf.flag(), &forgetful));
    original.resume(&flags(&shelf.flag(), &[]));
    archived(&original, increment(&original, 2).await).await;
    let own = listing(&original, &url).await["windows"][0]["url"].as_str().unwrap().to_owned();
    let timeline = own.trim_end_matches('/').rsplit('/').next().unwrap();
    let split = || -> (Vec<_>, Vec<_>) {
        shelf.objects("").into_iter().partition(|path| path.to_str().unwrap().contains(timeline))
    };

    archived(&copy, 3).await;
    let (originals, copys) = split();
    archived(&copy, increment(&copy, 7).await).await;
    copy.run("snapshot").await;
    archived(&copy, increment(&copy, 1).await).await;
    until("the copy has deleted its first objects", async || copys.iter().all(|path| !path.exists())).await;
    assert_eq!(split().0, originals);
    let folders: BTreeSet<_> =
        shelf.objects("").iter().map(|path| path.parent().unwrap().to_owned()).collect();
    assert_eq!(folders.len(), 2);

    // A point means the group's own history. With none, the user must choose.
    fails(&original, &format!("frappe restore {url} --dir group --yes"), "more than one history").await;
    assert!(restore(&original, &format!("{url} --until-position 4"), 4).await.starts_with(&own));
    let printed = restore(&copy, &own, 5).await;
    let (_, undo) = printed.split_once("To undo this, run:\n").expect(&printed);
    assert!(!undo.contains(timeline), "{undo}");
}

#[tokio::test]
async fn a_damaged_or_missing_object_is_found_and_fails_a_restore_without_touching_the_group() {
    let shelf = Shelf::new();
    let (dev, url) = (shelf.group(&[ALONE]).await, shelf.url());
    let verify = format!("frappe backup --verify {url}");
    fails(&dev, &format!("{verify}nothing/"), "there is no backup and no archive").await;
    for _ in 0..3 {
        archived(&dev, increment(&dev, 1).await).await;
    }
    let (epoch, piece) = (dev.ready().await.epoch, shelf.objects(".log").remove(1));
    let report_of_failure = async |url: &str| {
        let output = shell(&dev, &format!("frappe backup --verify {url}")).await;
        assert_eq!(output.status.code(), Some(1), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    };

    let mut content = fs::read(&piece).unwrap();
    content[500] ^= 1;
    fs::write(&piece, content).unwrap();
    let (report, name) = (report_of_failure(&url).await, piece.file_name().unwrap().to_str().unwrap());
    assert!(report.lines().any(|line| line.starts_with("Damaged: ") && line.contains(name)), "{report}");
    for how in ["", "--relay"] {
        fails(&dev, &format!("frappe restore {url} {how} --dir group --yes"), name).await;
    }

    // A running group uploads a missing piece again, so the hole is looked at in a copy of the folder.
    let copy = Shelf::new();
    for object in shelf.objects("").iter().filter(|object| **object != piece) {
        let link = copy.path().join(object.strip_prefix(shelf.path()).unwrap());
        fs::create_dir_all(link.parent().unwrap()).unwrap();
        fs::hard_link(object, link).unwrap();
    }
    let report = report_of_failure(&copy.url()).await;
    assert!(
        report.contains("has the commands 2 to 2.") && report.contains("no snapshot leads beyond 1."),
        "{report}"
    );
    let restore = format!("frappe restore {} --dir group --yes", copy.url());
    fails(&dev, &format!("{restore} --until-position 3"), "(positions 0 to 1)").await;
    fails(&dev, &restore, "--accept-earlier-end").await;
    fs::remove_file(&piece).unwrap();
    until("the group has filled the hole", async || shell(&dev, &verify).await.status.success()).await;
    assert_eq!(dev.ready().await.epoch, epoch);
    assert_eq!(increment(&dev, 1).await, 4);

    let written = dev.run("backup --now").await;
    let backup = listing(&dev, &url).await["backups"][0]["url"].as_str().unwrap().to_owned();
    assert!(written.starts_with(&format!("Wrote {backup}, ")), "{written}");
    assert_eq!(succeeds(&dev, &format!("frappe log {backup}")).await, dev.run("log").await);
    let file = shelf.path().join(backup.rsplit('/').next().unwrap());
    fs::File::options().write(true).open(file).unwrap().set_len(2000).unwrap();
    assert!(report_of_failure(&url).await.contains(&format!("Damaged: {backup}")));
}
