//! Keeps the ends of a removed member's logs in `removed/NAME/`, since they often say why it was removed.

use std::{
    fs::{self, File},
    io::{self, ErrorKind, Read, Seek, SeekFrom},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use tokio::task::spawn_blocking;

use crate::entry::{APP_LOG, SIDECAR_LOG, SQLITE_LOG};

/// Together these bound the folder at 60 MiB.
const KEPT_MEMBERS: usize = 20;
const KEPT_BYTES: u64 = 1 << 20;

/// `root` is the group's folder, and `member` that of a member whose processes have ended.
pub async fn keep_logs(root: &Path, member: PathBuf) -> Result<()> {
    let context = format!("cannot keep the logs in {}", member.display());
    let removed = root.join("removed");
    let kept = spawn_blocking(move || {
        let place = removed.join(member.file_name().unwrap_or_default());
        let logs = [APP_LOG, SIDECAR_LOG, SQLITE_LOG].into_iter().filter(|log| member.join(log).is_file());
        for log in logs {
            fs::create_dir_all(&place)?;
            copy_end(&member.join(log), &place.join(log))?;
        }
        forget_the_oldest(&removed)
    });
    kept.await?.context(context)
}

fn copy_end(from: &Path, to: &Path) -> io::Result<()> {
    let mut log = File::open(from)?;
    log.seek(SeekFrom::Start(log.metadata()?.len().saturating_sub(KEPT_BYTES)))?;
    io::copy(&mut log.take(KEPT_BYTES), &mut File::create(to)?).map(drop)
}

/// Members are removed side by side, so a folder may vanish meanwhile.
fn forget_the_oldest(removed: &Path) -> io::Result<()> {
    let dated = |entry: fs::DirEntry| {
        let folder = entry.metadata().ok().filter(fs::Metadata::is_dir)?;
        Some((folder.modified().ok()?, entry.path()))
    };
    let mut folders: Vec<_> =
        fs::read_dir(removed).into_iter().flatten().flatten().filter_map(dated).collect();
    folders.sort();
    for (_, folder) in folders.iter().rev().skip(KEPT_MEMBERS) {
        match fs::remove_dir_all(folder) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
            _ => {}
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, SystemTime};

    use super::*;

    #[tokio::test]
    async fn the_ends_of_the_logs_of_the_members_last_removed_are_kept() {
        let root = tempfile::tempdir().unwrap();
        let (member, removed) = (root.path().join("members/dev-0"), root.path().join("removed"));
        for earlier in 1..=KEPT_MEMBERS as u64 {
            let folder = removed.join(format!("dev-{earlier}"));
            fs::create_dir_all(&folder).unwrap();
            let removed_at = SystemTime::UNIX_EPOCH + Duration::from_secs(earlier);
            File::open(folder).unwrap().set_modified(removed_at).unwrap();
        }
        fs::create_dir_all(&member).unwrap();
        fs::write(member.join(APP_LOG), "x".repeat(2 * KEPT_BYTES as usize) + "the end").unwrap();
        keep_logs(root.path(), member).await.unwrap();

        let kept = fs::read_to_string(removed.join("dev-0").join(APP_LOG)).unwrap();
        assert!(kept.len() as u64 == KEPT_BYTES && kept.ends_with("the end"));
        assert_eq!(fs::read_dir(&removed).unwrap().count(), KEPT_MEMBERS);
        assert!(!removed.join("dev-1").exists());
    }
}
