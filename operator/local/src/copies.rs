//! Keeps a group and a copy of its folder apart.
//!
//! A copy has the same member ids, addresses and certificates as the original. If its members reached the
//! original's, each would meet a peer that has seen more of its writes than it remembers, and mark its own
//! volume as damaged.
//!
//! No test tells every copy from its original: a snapshot of a file system keeps even the inodes. So safety
//! does not rest on one. The host makes a new certificate authority for every run of a group, so members of
//! two runs cannot link. Recognising a copy, as this file does, keeps it off the original's ports, where
//! clients would take it for the original, and off files that the two share. It also gives the copy an
//! identity of its own in a bucket, so that neither deletes the other's archive.

use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use crate::{
    entry::Entry,
    folder::{LOCK, read, write},
    ports::Ports,
};

const HOME: &str = "home.json";

/// Where the group last ran. A folder of the first release has no such record.
#[derive(Serialize, Deserialize)]
struct Home {
    path: String,
    /// See [`frappe_backup::Config::owner`]. An older release writes this file without it, which is the safe
    /// side: that release may have run a copy, which nothing would tell from its original afterwards.
    #[serde(default)]
    owner: Option<String>,
}

/// Call this before any process starts. After a crash in the middle, the next call does it all again.
/// Returns the group's identity in a bucket.
pub fn set_apart<'a>(root: &Path, members: impl Iterator<Item = &'a mut Entry>) -> Result<String> {
    let mut members: Vec<&mut Entry> = members.collect();
    let mut owner = home(root).and_then(|home| home.owner);
    if let Some(original) = original_of(root) {
        check_nothing_is_shared(root, &original, &members)?;
        give_new_ports(&mut members)?;
        owner = None;
        tracing::info!(
            "this folder is a copy of {}; from now on it is a separate group, on ports of its own",
            original.display()
        );
    }
    let owner = owner.unwrap_or_else(|| format!("{:032x}", fastrand::u128(..)));
    write(&root.join(HOME), &Home { path: root.to_string_lossy().into_owned(), owner: Some(owner.clone()) })?;
    Ok(owner)
}

/// The record is only a hint, so a damaged one must not keep the group from starting.
fn home(root: &Path) -> Option<Home> {
    read(&root.join(HOME)).ok()?
}

/// The folder in which this group last ran, if that is another folder and still holds a group.
pub fn original_of(root: &Path) -> Option<PathBuf> {
    let home = PathBuf::from(home(root)?.path);
    (home.join(LOCK).is_file() && !is_same_file(&home, root)).then_some(home)
}

fn is_same_file(one: &Path, other: &Path) -> bool {
    let identity = |path| fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
    identity(one).is_some_and(|one| Some(one) == identity(other))
}

/// A copy that was made of hard links, or that kept a symbolic link, would write to the original's files.
fn check_nothing_is_shared(root: &Path, original: &Path, members: &[&mut Entry]) -> Result<()> {
    let volumes = members.iter().filter_map(|member| Some(member.volume().strip_prefix(root).ok()?.into()));
    for part in volumes.chain([PathBuf::from(LOCK)]) {
        ensure!(
            !is_same_file(&root.join(&part), &original.join(&part)),
            "this folder is a copy of {}, and shares {} with it through a link; copy it again with `cp -RL`",
            original.display(),
            part.display()
        );
    }
    Ok(())
}

/// The original's ports are avoided even if they are free, because it may be stopped just now.
fn give_new_ports(members: &mut [&mut Entry]) -> Result<()> {
    let mut reserved: Vec<Ports> = members.iter().map(|member| member.claim.ports).collect();
    for member in members {
        let ports = Ports::default().keep_or_replace(reserved.iter().copied(), &mut None)?;
        member.amend(|claim| claim.ports = ports)?;
        reserved.push(ports);
    }
    Ok(())
}
