//! A local group's folder that is copied, moved, or put back from a copy.

use std::{collections::BTreeSet, fs, process::Command};

use frappe_driver::Status;
use tempfile::TempDir;

use crate::{backups::fails, dev::*};

pub fn copy_of(dev: &Dev) -> TempDir {
    let scratch = TempDir::new().unwrap();
    assert!(Command::new("cp").arg("-a").arg(dev.dir()).arg(scratch.path()).status().unwrap().success());
    scratch
}

pub async fn set(dev: &Dev, key: &str) {
    kv(&dev.ready().await.members[0]).await.run::<()>(&format!("SET {key} 1")).await;
}

/// The group has its first three members, and each holds exactly these keys.
async fn assert_whole(dev: &Dev, keys: &[&str]) {
    let status = dev.ready().await;
    assert_eq!(names(&status), ["dev-0", "dev-1", "dev-2"]);
    for member in &status.members {
        let mut client = kv(member).await;
        assert_eq!(client.run::<usize>("DBSIZE").await, keys.len());
        assert_eq!(client.run::<usize>(&format!("EXISTS {}", keys.join(" "))).await, keys.len());
    }
}

/// The copy was made after the key `shared` was set, and before `original` was.
pub async fn assert_separate(original: &Dev, copy: &Dev) {
    set(copy, "copy").await;
    set(original, "later").await;
    assert_whole(copy, &["shared", "copy"]).await;
    assert_whole(original, &["shared", "original", "later"]).await;
}

fn app_ports(status: &Status) -> BTreeSet<u16> {
    status.members.iter().map(|member| local(member).app_port).collect()
}

#[tokio::test]
async fn a_copy_and_its_original_run_side_by_side_whichever_starts_first() {
    let mut original = Dev::start(&[]).await;
    set(&original, "shared").await;
    let ports = app_ports(&original.ready().await);
    original.stop().await;
    let (first, second, unrecognised) = (copy_of(&original), copy_of(&original), copy_of(&original));

    // The original's ports are free, but its clients must not find the copy there.
    let mut early = Dev::open(first);
    assert!(app_ports(&early.ready().await).is_disjoint(&ports));
    set(&early, "early").await;
    original.resume(&[]);
    set(&original, "original").await;
    assert_whole(&early, &["shared", "early"]).await;
    early.stop().await;

    assert_separate(&original, &Dev::open(second)).await;
    // A folder of the first release does not say where it ran.
    fs::remove_file(unrecognised.path().join("group/home.json")).unwrap();
    assert_separate(&original, &Dev::open(unrecognised)).await;
}

#[tokio::test]
async fn a_folder_that_is_moved_or_put_back_opens_whole_and_one_of_hard_links_is_refused() {
    let mut dev = Dev::start(&[]).await;
    set(&dev, "kept").await;
    dev.stop().await;
    fails(&dev, "cp -al group linked; frappe dev --dir linked", "through a link").await;
    fs::remove_dir_all(dev.scratch.path().join("linked")).unwrap();
    let saved = copy_of(&dev);

    let elsewhere = TempDir::new().unwrap();
    fs::rename(dev.dir(), elsewhere.path().join("group")).unwrap();
    let mut moved = Dev::open(elsewhere);
    assert_whole(&moved, &["kept"]).await;
    assert!(!moved.process.output().contains("is a copy"));
    set(&moved, "lost").await;
    moved.stop().await;
    drop(moved);

    fs::rename(saved.path().join("group"), dev.dir()).unwrap();
    dev.resume(&[]);
    assert_whole(&dev, &["kept"]).await;
}
