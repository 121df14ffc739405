//! `FRAPPE_SQLITE_DIR` as the app sees it: a folder in which it can make no file, with a *placeholder* for each
//! database.
//!
//! A placeholder makes the app's own tests for the file come out right. A SQLite without the library finds that it
//! is not a database, and so fails instead of writing a file that nobody replicates.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::{self, Metadata, Permissions},
    io,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use frappe_sqlite_wire::{LIBRARY_FILE, OWN_FOLDER};
use walkdir::WalkDir;

use crate::watch::Watch;

const LIBRARY: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/libfrappe_sqlite.so"));

pub const PLACEHOLDER: &str = "This database is replicated by Frappe, and this file only stands in for it.\n\
    Open it with libfrappe_sqlite.so, or copy it with `frappe sqlite export`.\n";
const PLACEHOLDER_MODE: u32 = 0o444;
const CLOSED: u32 = 0o555;
const OPEN: u32 = 0o755;

/// Replaces the file in one step, because a process that has the old one loaded would crash if it changed.
pub fn write_library(path: &Path) -> Result<()> {
    ensure!(!LIBRARY.is_empty(), "replicated SQLite needs Linux, on amd64 or arm64");
    let draft = path.with_added_extension("draft");
    let write = || {
        fs::write(&draft, LIBRARY)?;
        set_mode(&draft, OPEN)?;
        fs::rename(&draft, path)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

pub fn library_path(dir: &Path) -> PathBuf {
    dir.join(OWN_FOLDER).join(LIBRARY_FILE)
}

fn set_mode(path: &Path, mode: u32) -> io::Result<()> {
    fs::set_permissions(path, Permissions::from_mode(mode))
}

/// It does not open the file, since that would be reported.
fn is_placeholder(file: &Metadata) -> bool {
    file.is_file()
        && file.len() == PLACEHOLDER.len() as u64
        && file.permissions().mode() & 0o777 == PLACEHOLDER_MODE
}

/// Lets this process change what is in the folder. On Kubernetes the top one is not its own, but the app's mount is
/// read-only.
fn while_open<T>(folder: &Path, change: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    let _ = set_mode(folder, OPEN);
    let changed = change();
    let _ = set_mode(folder, CLOSED);
    changed
}

fn make_folders(folder: &Path) -> io::Result<()> {
    if let Some(parent) = folder.parent().filter(|_| !folder.is_dir()) {
        make_folders(parent)?;
        while_open(parent, || fs::create_dir(folder))?;
        set_mode(folder, CLOSED)?;
    }
    Ok(())
}

pub struct Folder {
    pub path: PathBuf,
    /// The databases whose placeholders have been made, by the numbers of their watches.
    watched: BTreeMap<i32, String>,
    watch: Option<Watch>,
}

impl Folder {
    pub fn prepare(path: PathBuf) -> Result<Self> {
        let own = path.join(OWN_FOLDER);
        let made = fs::create_dir_all(&path).and_then(|()| while_open(&path, || fs::create_dir_all(&own)));
        made.and_then(|()| set_mode(&own, OPEN)).with_context(|| format!("cannot make {}", own.display()))?;
        write_library(&library_path(&path))?;
        let watch =
            Watch::new().inspect_err(|error| tracing::warn!("cannot watch the placeholders: {error}"));
        Ok(Self { path, watched: BTreeMap::new(), watch: watch.ok() })
    }

    pub fn has_plain_file(&self, name: &str) -> bool {
        fs::symlink_metadata(self.path.join(name)).is_ok_and(|file| !file.is_dir() && !is_placeholder(&file))
    }

    pub fn add_placeholder(&mut self, name: &str) {
        let path = self.path.join(name);
        let (folder, draft) =
            (path.parent().unwrap_or(&self.path), self.path.join(OWN_FOLDER).join("placeholder"));
        let make = || {
            let _ = fs::remove_file(&draft);
            fs::write(&draft, PLACEHOLDER)?;
            set_mode(&draft, PLACEHOLDER_MODE)?;
            make_folders(folder)?;
            // Unlike a rename, this never replaces a file.
            while_open(folder, || fs::hard_link(&draft, &path))
        };
        // Other databases' folder has this name. Listing it must not count as a look at a placeholder.
        if path.is_dir() {
            return;
        }
        if !path.exists()
            && make().inspect_err(|error| tracing::debug!("{name} has no placeholder: {error}")).is_err()
        {
            return;
        }
        self.watched
            .extend(self.watch.as_ref().and_then(|watch| Some((watch.add(&path).ok()?, name.into()))));
    }

    /// Makes the placeholders match these databases, and returns the name of a file that is neither.
    pub fn tidy(&mut self, databases: &BTreeSet<String>) -> Option<String> {
        let (mut plain_file, mut found) = (None, BTreeSet::new());
        let own = self.path.join(OWN_FOLDER);
        for entry in WalkDir::new(&self.path).into_iter().filter_entry(|entry| entry.path() != own).flatten()
        {
            let name =
                entry.path().strip_prefix(&self.path).unwrap_or(entry.path()).to_string_lossy().into_owned();
            match entry.metadata() {
                Ok(file) if is_placeholder(&file) && databases.contains(&name) => drop(found.insert(name)),
                Ok(file) if is_placeholder(&file) => {
                    let _ = while_open(entry.path().parent().unwrap_or(&self.path), || {
                        fs::remove_file(entry.path())
                    });
                }
                Ok(file) if !file.is_dir() => plain_file = plain_file.or(Some(name)),
                _ => {}
            }
        }
        self.watched.retain(|_, name| found.contains(name));
        let watched: BTreeSet<_> = self.watched.values().cloned().collect();
        databases.difference(&watched).for_each(|name| self.add_placeholder(name));
        plain_file
    }

    /// The databases whose placeholders have been opened since the last call.
    pub fn take_looks(&self) -> BTreeSet<String> {
        let opened = self.watch.iter().flat_map(Watch::take_opened);
        opened.filter_map(|number| self.watched.get(&number).cloned()).collect()
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn placeholders_follow_the_databases_and_a_plain_file_is_named_and_kept() {
        let scratch = tempfile::tempdir().unwrap();
        let dir = scratch.path();
        fs::write(dir.join("plain.db"), "precious").unwrap();
        let mut folder = Folder::prepare(dir.into()).unwrap();
        let names = |names: &[&str]| names.iter().map(|name| name.to_string()).collect();
        assert_eq!(folder.tidy(&names(&["a/b.db", "c.db", "plain.db"])).as_deref(), Some("plain.db"));
        assert!(
            folder.has_plain_file("plain.db")
                && !folder.has_plain_file("c.db")
                && folder.take_looks().is_empty()
        );
        assert_eq!(fs::read_to_string(dir.join("a/b.db")).unwrap(), PLACEHOLDER);
        assert_eq!(folder.take_looks(), names(&["a/b.db"]));

        for _ in 0..2 {
            folder.tidy(&names(&["a", "a/b.db", "c.db"]));
        }
        assert_eq!(folder.take_looks(), names(&[]));

        folder.tidy(&names(&["c.db"]));
        assert_eq!(["a/b.db", "c.db"].map(|name| dir.join(name).exists()), [false, true]);
        assert_eq!(fs::read_to_string(dir.join("plain.db")).unwrap(), "precious");
        assert_eq!(fs::metadata(dir).unwrap().permissions().mode() & 0o222, 0);
        [dir, &dir.join("a")].into_iter().for_each(|folder| set_mode(folder, OPEN).unwrap());
    }
}
