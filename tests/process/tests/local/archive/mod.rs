//! The continuous archive of a local group, and the commands that take URLs.
//!
//! This file has what the tests share. Their groups commit nothing but increments of one counter, so a
//! restored group has exactly the writes through a position if its count is that position.

mod continuity;
mod folders;
mod outages;
mod restores;
mod stores;

use std::{
    fs,
    os::unix::fs::symlink,
    path::{Path, PathBuf},
    time::Duration,
};

use frappe_driver::{
    Status,
    status::{ArchiveStatus, ProblemKind},
};
use frappe_process_tests::eventually;
use jiff::Timestamp;
use serde_json::Value;
use tempfile::TempDir;

use crate::{backups::succeeds, dev::*};

/// With the counter's long key, the app saves a snapshot and the log is clipped after about 60 writes.
const SMALL_LOG: &str = "--sidecar-arg=--log-limit-bytes=65536";
const WRITES_PER_LOG: u64 = 64;
const ALONE: &str = "--replicas=1";

/// The flags of `frappe dev`, with the shortest interval.
fn flags<'a>(archive: &'a str, more: &[&'a str]) -> Vec<&'a str> {
    [&[archive, "--archive-interval=1s"], more].concat()
}

fn key() -> String {
    "c".repeat(1000)
}

/// A folder that stands for a bucket. It is reached through a link, so that it can go down in one step.
struct Shelf(TempDir);

impl Shelf {
    fn new() -> Self {
        let shelf = Self(TempDir::new().unwrap());
        fs::create_dir(shelf.path()).unwrap();
        shelf.bring_up();
        shelf
    }

    fn path(&self) -> PathBuf {
        self.0.path().join("objects")
    }

    fn url(&self) -> String {
        format!("file://{}/kv/", self.0.path().display())
    }

    fn take_down(&self) {
        fs::write(self.0.path().join("no-folder"), "").unwrap();
        self.lead_to("no-folder");
    }

    fn bring_up(&self) {
        self.lead_to("objects");
    }

    fn lead_to(&self, name: &str) {
        let draft = self.0.path().join("draft");
        symlink(name, &draft).unwrap();
        fs::rename(draft, self.0.path().join("kv")).unwrap();
    }

    /// The archive's objects whose names end so, by timeline and then by position.
    fn objects(&self, ending: &str) -> Vec<PathBuf> {
        let list = |dir: &Path| fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path());
        let all = list(&self.path().join("archive")).flat_map(|timeline| list(&timeline));
        let mut objects: Vec<_> = all.filter(|path| path.to_str().unwrap().ends_with(ending)).collect();
        objects.sort();
        objects
    }

    fn flag(&self) -> String {
        format!("--archive={}", self.url())
    }

    /// Starts a new group that archives here, and waits until it has a window.
    async fn group(&self, more: &[&str]) -> Dev {
        let dev = Dev::start(&flags(&self.flag(), more)).await;
        archived(&dev, 0).await;
        dev
    }
}

impl Drop for Shelf {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.0.disable_cleanup(true);
            eprintln!("the archive is kept: {}", self.url());
        }
    }
}

/// Waits until the status says that the archive reaches this position.
async fn archived(dev: &Dev, position: u64) -> ArchiveStatus {
    let reaches = |status: &Status| {
        status.archive.as_ref().is_some_and(|archive| archive.latest_position >= Some(position))
    };
    dev.until(&format!("the archive reaches position {position}"), reaches).await.archive.unwrap()
}

fn has_problem(status: &Status, kind: ProblemKind) -> bool {
    status.problems.iter().any(|problem| problem.kind == kind)
}

/// A steady trickle of writes, of which none may fail.
async fn load(dev: &Dev) -> Counter {
    Counter::start_with(dev, &key(), Duration::from_millis(25)).await
}

/// Returns the new count.
async fn increment(dev: &Dev, times: u64) -> u64 {
    let ready = |status: &Status| status.members.iter().rfind(|member| member.ready).cloned();
    let member = ready(&dev.until("a member is ready", |status| ready(status).is_some()).await).unwrap();
    let (mut client, mut count) = (kv(&member).await, 0);
    for _ in 0..times {
        count = client.run(&format!("INCR {}", key())).await;
    }
    count
}

async fn assert_count(dev: &Dev, count: u64) {
    for member in &dev.ready().await.members {
        let held: Option<u64> = kv(member).await.run(&format!("GET {}", key())).await;
        assert_eq!(held.unwrap_or(0), count, "{}", member.name);
    }
}

/// A command, as the group itself logged it.
#[derive(Clone, Copy, Debug)]
struct Point {
    position: u64,
    time: Timestamp,
}

/// The group's last command, once that is at this position or beyond.
async fn point(dev: &Dev, at_least: u64) -> Point {
    dev.until("more is committed", |status| status.committed >= at_least).await;
    eventually("the last command is in the log", async || {
        let line: Value = serde_json::from_slice(&dev.try_run("log --tail 1 -o json").await.stdout).ok()?;
        let time = line["timestamp"].as_str().unwrap().parse().unwrap();
        Some(Point { position: line["position"].as_u64().unwrap(), time })
            .filter(|last| last.position >= at_least)
    })
    .await
}

/// Returns what the command prints.
async fn restore(dev: &Dev, arguments: &str, count: u64) -> String {
    let printed = succeeds(dev, &format!("frappe restore {arguments} --dir group --yes")).await;
    assert_count(dev, count).await;
    printed
}

async fn restore_to(dev: &Dev, url: &str, point: Point) -> String {
    restore(dev, &format!("{url} --until-time {}", point.time), point.position).await
}

async fn listing(dev: &Dev, arguments: &str) -> Value {
    serde_json::from_str(&succeeds(dev, &format!("frappe backup --list -o json {arguments}")).await).unwrap()
}

/// Every object is whole, and the group's only window holds all positions through `last`.
async fn assert_unbroken(dev: &Dev, url: &str, last: u64) {
    assert_eq!(archived(dev, last).await.gaps, []);
    let report = succeeds(dev, &format!("frappe backup --verify {url}")).await;
    assert!(report.contains(&format!("  0 to {last}  ")) && !report.contains("Gap"), "{report}");
}
