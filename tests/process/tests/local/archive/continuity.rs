//! The archive goes on through whatever happens to the members and to the log.

use frappe_driver::status::MemberStatus;
use rustix::process::Signal;

use super::*;

async fn kill(dev: &Dev, pick: impl Fn(&Status) -> Option<String>) {
    let status = dev.until("the victim is known", |status| pick(status).is_some()).await;
    let victim = status.members.iter().find(|member| Some(&member.name) == pick(&status).as_ref()).unwrap();
    signal(victim, Signal::KILL);
    let is_back = |member: &MemberStatus| {
        member.name == victim.name
            && member.ready
            && local(member).pid.is_some_and(|pid| Some(pid) != local(victim).pid)
    };
    dev.until("it is back", |status| status.members.iter().any(is_back)).await;
}

#[tokio::test]
async fn there_is_no_gap_through_kills_and_replacements() {
    let shelf = Shelf::new();
    let (dev, url) = (shelf.group(&[SMALL_LOG]).await, shelf.url());
    let load = load(&dev).await;
    let first = point(&dev, 5).await;
    kill(&dev, |status| status.leader.clone()).await;
    kill(&dev, |status| status.archive.as_ref()?.uploader.clone()).await;
    let second = point(&dev, first.position + WRITES_PER_LOG).await;
    dev.run("replace --all").await;
    dev.run("replace --all --now").await;
    let last = load.finish().await;
    assert_unbroken(&dev, &url, last).await;

    // There is only the first snapshot, so these need every piece of log.
    let beside = Dev::start(&[ALONE]).await;
    restore_to(&beside, &url, second).await;
    restore(&beside, &url, last).await;
}

#[tokio::test]
async fn a_skip_counts_from_its_own_time_on_and_a_repair_begins_again_with_a_snapshot() {
    let shelf = Shelf::new();
    let (dev, url) = (shelf.group(&[]).await, shelf.url());
    increment(&dev, 5).await;
    let before = point(&dev, 5).await;
    dev.run("skip 2 --yes").await;
    assert_eq!(increment(&dev, 3).await, 7);
    let skipped = point(&dev, 9).await;
    assert_unbroken(&dev, &url, 9).await;

    dev.run("repair --from dev-0 --yes").await;
    assert_eq!(increment(&dev, 2).await, 9);
    archived(&dev, 12).await;
    succeeds(&dev, &format!("frappe backup --verify {url}")).await;

    let beside = Dev::start(&[ALONE]).await;
    restore_to(&beside, &url, before).await;
    restore(&beside, &format!("{url} --until-time {}", skipped.time), 7).await;
    let printed = restore(&beside, &url, 9).await;
    assert!(printed.contains("the snapshot at position 10"), "{printed}");
}
