//! Deleting a member's folder without holding up the members that share its disk.
//!
//! The folder is first moved into `scratch/`, which is one atomic step. Whatever a crash leaves there
//! is removed at the next start.

use std::{
    fs, io,
    os::unix::fs::{MetadataExt, PermissionsExt},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result};
use tokio::task::spawn_blocking;

use crate::{entry::SQLITE_DIR, folder::rename};

/// Every sync on a disk waits while the file system frees blocks, so few are freed at a time.
const STEP_BYTES: u64 = 2 << 20;
const SMALL_FILE_BYTES: u64 = 64 << 10;
const PAUSE: Duration = Duration::from_millis(10);

pub async fn move_into(dir: PathBuf, place: PathBuf) -> Result<()> {
    let context = format!("cannot delete {}", dir.display());
    let moved = spawn_blocking(move || {
        if dir.exists() {
            place.parent().map_or(Ok(()), fs::create_dir_all)?;
            rename(&dir, &place)?;
        }
        io::Result::Ok(())
    });
    moved.await?.context(context)
}

/// It stops pausing once `in_a_hurry` says so.
pub async fn delete_gently(dir: PathBuf, in_a_hurry: impl Fn() -> bool + Send + 'static) -> Result<()> {
    let context = format!("cannot delete {}", dir.display());
    let deleted = spawn_blocking(move || {
        if !dir.exists() {
            return Ok(());
        }
        // This holds the SQLite library, and shrinking that would crash any process that has it loaded still.
        // A failure comes up again below.
        let _ = delete(&dir.join(SQLITE_DIR));
        // What cannot be shrunk is still deleted, only less gently.
        let _ = shrink_files(&dir, &in_a_hurry);
        delete(&dir)
    });
    deleted.await?.context(context)
}

/// Deletes a folder at once, with any read-only folders in it.
pub fn delete(dir: &Path) -> io::Result<()> {
    // A folder that is someone else's may be deletable as it is. If not, the removal says why.
    let _ = make_deletable(dir);
    fs::remove_dir_all(dir)
}

/// Lets the owner write to this folder and to all below it. It follows no link.
pub fn make_deletable(dir: &Path) -> io::Result<()> {
    const OWNERS_RIGHTS: u32 = 0o700;
    let metadata = fs::symlink_metadata(dir)?;
    if !metadata.is_dir() {
        return Ok(());
    }
    if metadata.mode() & OWNERS_RIGHTS != OWNERS_RIGHTS {
        fs::set_permissions(dir, fs::Permissions::from_mode(metadata.mode() | OWNERS_RIGHTS))?;
    }
    fs::read_dir(dir)?.try_for_each(|entry| make_deletable(&entry?.path()))
}

fn shrink_files(dir: &Path, in_a_hurry: &dyn Fn() -> bool) -> io::Result<()> {
    for entry in fs::read_dir(dir)? {
        let (path, metadata) = entry.and_then(|entry| Ok((entry.path(), entry.metadata()?)))?;
        if metadata.is_dir() {
            shrink_files(&path, in_a_hurry)?;
        }
        // A file with another name elsewhere is not ours to empty.
        let mut length = if metadata.is_file() && metadata.nlink() == 1 { metadata.len() } else { 0 };
        while length > SMALL_FILE_BYTES && !in_a_hurry() {
            length = length.saturating_sub(STEP_BYTES);
            let file = fs::File::options().write(true).open(&path)?;
            file.set_len(length)?;
            file.sync_all()?;
            std::thread::sleep(PAUSE);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn read_only_folders_are_made_deletable_but_not_through_a_link() {
        let root = tempfile::tempdir().unwrap();
        let folders = ["sqlite", "sqlite/tenants", "outside"].map(|name| root.path().join(name));
        folders.iter().for_each(|folder| fs::create_dir(folder).unwrap());
        std::os::unix::fs::symlink(&folders[2], folders[1].join("link")).unwrap();
        for folder in &folders {
            fs::set_permissions(folder, fs::Permissions::from_mode(0o555)).unwrap();
        }
        make_deletable(&folders[0]).unwrap();
        assert_eq!(folders.map(|folder| folder.metadata().unwrap().mode() & 0o777), [0o755, 0o755, 0o555]);
    }

    #[tokio::test]
    async fn a_folder_is_deleted_and_what_it_links_to_stays_whole() {
        let root = tempfile::tempdir().unwrap();
        let dir = root.path().join("member");
        let outside = root.path().join("outside");
        let content = vec![7; 3 * STEP_BYTES as usize];
        fs::create_dir_all(dir.join("volume")).unwrap();
        for name in ["hard", "soft"] {
            fs::write(outside.with_extension(name), &content).unwrap();
        }
        fs::write(dir.join("volume/own"), &content).unwrap();
        fs::hard_link(outside.with_extension("hard"), dir.join("volume/hard")).unwrap();
        std::os::unix::fs::symlink(outside.with_extension("soft"), dir.join("volume/soft")).unwrap();
        delete_gently(dir.clone(), || false).await.unwrap();
        assert!(!dir.exists());
        assert!(
            ["hard", "soft"].iter().all(|name| fs::read(outside.with_extension(name)).unwrap() == content)
        );
    }
}
