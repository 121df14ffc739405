//! Notices when the files of `--watch` have changed and have come to rest.
//!
//! It polls, and compares whole listings. So it does not matter how a file was saved: in place, by a rename,
//! or by deleting and making it again. A temporary file that comes and goes is no change at all. Polling also
//! works on network and container mounts, which send no notifications, and it needs none of the kernel's
//! limited watches.

use std::{
    collections::BTreeMap,
    fs::Metadata,
    io,
    os::{fd::AsFd, unix::fs::MetadataExt},
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context, Result, ensure};
use tokio::{
    sync::{Notify, watch},
    task::spawn_blocking,
};
use tokio_util::task::AbortOnDropHandle;
use walkdir::{DirEntry, WalkDir};

use crate::{App, folder::LOCK};

/// The pause between listings. For a large tree it is longer, so that polling takes a twentieth of a core.
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
const PAUSE_PER_LISTING_TIME: u32 = 20;

/// Files are at rest once none has changed for this long. A build or a checkout is then one change.
const QUIET: Duration = Duration::from_millis(300);

/// After this long without rest, the user is told what the restart waits for.
const RESTLESS: Duration = Duration::from_secs(10);

/// What tools and running apps write beside the code. Hidden files and folders are ignored too.
const IGNORED_NAMES: [&str; 2] = ["__pycache__", "node_modules"];
const IGNORED_ENDINGS: [&str; 6] = ["~", "#", ".log", ".pyc", ".swp", ".tmp"];

/// A folder with one of these holds a group, a cache such as Cargo's `target`, or a Python environment.
const MARKS_OF_IGNORED_FOLDERS: [&str; 3] = [LOCK, "CACHEDIR.TAG", "pyvenv.cfg"];

/// What is known of the watched files.
#[derive(Clone, Debug, Default)]
pub struct Code {
    /// How many changes have come to rest in this run.
    pub revision: u64,
    /// Another change is under way, so an app that started now might load half of it.
    pub is_changing: bool,
}

pub struct Watcher {
    roots: Vec<PathBuf>,
    app: Option<App>,
    /// Where this process writes. If that counted as a change, each restart would cause the next.
    own_output: Vec<FileId>,
    /// The files of the current revision, and those of the last poll.
    accepted: Listing,
    latest: Listing,
    latest_since: Instant,
    changing_since: Option<Instant>,
    has_warned: bool,
    revision: u64,
}

type Listing = BTreeMap<PathBuf, Stamp>;

/// The device and the inode.
type FileId = (u64, u64);

#[derive(Clone, PartialEq)]
struct Stamp {
    id: FileId,
    modified: Option<SystemTime>,
    bytes: u64,
    mode: u32,
}

/// A misspelt path is an error now, and not a watch that never fires.
pub fn check_path(path: &Path, group: &Path) -> Result<()> {
    let shown = path.display();
    let real = path.canonicalize();
    let real = real.with_context(|| format!("cannot watch {shown}; give --watch another path, or `off`"))?;
    ensure!(
        !group.canonicalize().is_ok_and(|group| real.starts_with(group)),
        "cannot watch {shown}, which belongs to the group and changes all the time; watch the app's code"
    );
    Ok(())
}

impl Watcher {
    /// Takes the files as they are now for those that the apps start with.
    pub fn new(mut roots: Vec<PathBuf>, app: Option<App>) -> Self {
        // With `--watch . -- target/debug/app`, the program lies in a folder that is ignored.
        let program =
            app.as_ref().filter(|app| app.program.contains('/')).map(|app| app.cwd.join(&app.program));
        let program = program.filter(|program| roots.iter().any(|root| program.starts_with(root)));
        roots.extend(program);
        let id = |output: &dyn AsFd| {
            let file = std::fs::File::from(output.as_fd().try_clone_to_owned().ok()?);
            Some(Stamp::of(&file.metadata().ok()?).id)
        };
        let mut watcher = Self {
            roots,
            app,
            own_output: [id(&io::stdout()), id(&io::stderr())].into_iter().flatten().collect(),
            accepted: Listing::new(),
            latest: Listing::new(),
            latest_since: Instant::now(),
            changing_since: None,
            has_warned: false,
            revision: 0,
        };
        watcher.accepted = watcher.list();
        watcher.latest = watcher.accepted.clone();
        watcher
    }

    /// Polls until the handle is dropped. `changed` is notified of each new revision.
    pub fn start(mut self, code: watch::Sender<Code>, changed: Arc<Notify>) -> AbortOnDropHandle<()> {
        AbortOnDropHandle::new(tokio::spawn(async move {
            loop {
                let began = Instant::now();
                let poll = spawn_blocking(move || (self.poll(began), self));
                let Ok((latest, watcher)) = poll.await else { return };
                self = watcher;
                if code.send_replace(latest).revision != self.revision {
                    changed.notify_one();
                }
                tokio::time::sleep(SHORTEST_PAUSE.max(began.elapsed() * PAUSE_PER_LISTING_TIME)).await;
            }
        }))
    }

    fn poll(&mut self, now: Instant) -> Code {
        let listing = self.list();
        let just_changed = differences(&self.latest, &listing).next().cloned();
        if just_changed.is_some() {
            (self.latest, self.latest_since) = (listing, now);
        }
        let is_at_rest = now - self.latest_since >= QUIET;
        // A build may delete the program long before it writes the new one.
        let missing = self.app.as_ref().filter(|app| !app.can_run());
        if is_at_rest && missing.is_none() {
            self.accept();
        } else if now - *self.changing_since.get_or_insert(now) >= RESTLESS && !self.has_warned {
            let reason = match (just_changed, missing) {
                (Some(path), _) => Some(format!("{} keeps changing", self.shorten(&path))),
                (None, Some(app)) => Some(format!("there is no executable {:?}", app.program)),
                (None, None) => None,
            };
            self.has_warned =
                reason.inspect(|why| tracing::warn!("no app is restarted while {why}")).is_some();
        }
        Code { revision: self.revision, is_changing: self.changing_since.is_some() }
    }

    fn accept(&mut self) {
        (self.changing_since, self.has_warned) = (None, false);
        let paths: Vec<&PathBuf> = differences(&self.accepted, &self.latest).collect();
        let what = match paths[..] {
            [] => return,
            [path] => format!("{} has", self.shorten(path)),
            [path, ..] => format!("{} and {} more have", self.shorten(path), paths.len() - 1),
        };
        tracing::info!("{what} changed");
        self.accepted = self.latest.clone();
        self.revision += 1;
    }

    fn shorten(&self, path: &Path) -> String {
        self.app
            .as_ref()
            .and_then(|app| path.strip_prefix(&app.cwd).ok())
            .unwrap_or(path)
            .display()
            .to_string()
    }

    fn list(&self) -> Listing {
        let mut listing = Listing::new();
        for root in &self.roots {
            // What is watched by name and is gone is being made again, and counts as unchanged until it is
            // back.
            if !root.exists() {
                let known = self.accepted.iter().filter(|(path, _)| path.starts_with(root));
                listing.extend(known.map(|(path, stamp)| (path.clone(), stamp.clone())));
                continue;
            }
            let entries = WalkDir::new(root).follow_links(true).into_iter();
            // What cannot be read, such as a dangling link or a loop of links, is left out.
            for entry in entries.filter_entry(|entry| entry.depth() == 0 || !is_ignored(entry)).flatten() {
                let stamp = entry.metadata().ok().filter(Metadata::is_file).map(|file| Stamp::of(&file));
                let stamp = stamp.filter(|stamp| !self.own_output.contains(&stamp.id));
                listing.extend(stamp.map(|stamp| (entry.into_path(), stamp)));
            }
        }
        listing
    }
}

impl Stamp {
    fn of(file: &Metadata) -> Self {
        Self {
            id: (file.dev(), file.ino()),
            modified: file.modified().ok(),
            bytes: file.len(),
            mode: file.mode(),
        }
    }
}

fn is_ignored(entry: &DirEntry) -> bool {
    let name = entry.file_name().to_string_lossy();
    let is_marked = || MARKS_OF_IGNORED_FOLDERS.iter().any(|mark| entry.path().join(mark).exists());
    name.starts_with('.')
        || IGNORED_NAMES.contains(&&*name)
        || match entry.file_type().is_dir() {
            true => is_marked(),
            false => IGNORED_ENDINGS.iter().any(|ending| name.ends_with(ending)),
        }
}

/// The files that were made, changed or deleted.
fn differences<'a>(old: &'a Listing, new: &'a Listing) -> impl Iterator<Item = &'a PathBuf> {
    let written = new.iter().filter(|(path, stamp)| old.get(*path) != Some(stamp)).map(|(path, _)| path);
    written.chain(old.keys().filter(|path| !new.contains_key(*path)))
}

#[cfg(test)]
mod tests {
    use std::{
        fs,
        os::unix::fs::{PermissionsExt, symlink},
    };

    use tempfile::TempDir;

    use super::*;

    /// A watcher with a clock of its own.
    struct Bench {
        dir: TempDir,
        watcher: Watcher,
        now: Instant,
    }

    fn write(dir: &TempDir, name: &str, text: &str) {
        let path = dir.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, text).unwrap();
        fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
    }

    impl Bench {
        fn watching(root: &str) -> Self {
            let dir = TempDir::new().unwrap();
            for name in ["app.py", "group/frappe.lock", "target/CACHEDIR.TAG", "target/app"] {
                write(&dir, name, "");
            }
            let app = App { program: "target/app".into(), args: Vec::new(), cwd: dir.path().into() };
            Self { watcher: Watcher::new(vec![dir.path().join(root)], Some(app)), dir, now: Instant::now() }
        }

        fn poll(&mut self) -> Code {
            self.now += QUIET;
            self.watcher.poll(self.now)
        }

        fn revision_at_rest(&mut self) -> u64 {
            self.poll();
            self.poll().revision
        }
    }

    #[test]
    fn a_series_of_writes_is_one_change_and_so_is_a_deletion() {
        let mut bench = Bench::watching("");
        for length in 1..5 {
            write(&bench.dir, "src/deep/new.py", &"x".repeat(length));
            assert!(matches!(bench.poll(), Code { revision: 0, is_changing: true }));
        }
        assert!(matches!(bench.poll(), Code { revision: 1, is_changing: false }));
        fs::remove_file(bench.dir.path().join("app.py")).unwrap();
        assert_eq!(bench.revision_at_rest(), 2);
    }

    #[test]
    fn what_tools_and_the_group_write_is_no_change() {
        let mut bench = Bench::watching("");
        for name in [
            ".git/index",
            "a/__pycache__/b",
            "node_modules/c",
            "app.py~",
            "d.log",
            "group/status.json",
            "target/e",
        ] {
            write(&bench.dir, name, "new");
        }
        symlink(".", bench.dir.path().join("loop")).unwrap();
        symlink("nowhere", bench.dir.path().join("dangling")).unwrap();
        write(&bench.dir, "4913", "an editor's probe");
        bench.poll();
        fs::remove_file(bench.dir.path().join("4913")).unwrap();
        assert_eq!(bench.revision_at_rest(), 0);
    }

    #[test]
    fn a_file_that_is_saved_by_renaming_changes_once_it_is_back_every_time() {
        let mut bench = Bench::watching("app.py");
        for saves in 0..3 {
            fs::rename(bench.dir.path().join("app.py"), bench.dir.path().join("app.py~")).unwrap();
            assert_eq!(bench.revision_at_rest(), saves);
            write(&bench.dir, "app.py", "");
            assert_eq!(bench.revision_at_rest(), saves + 1);
        }
    }

    #[test]
    fn a_change_waits_for_the_program_which_is_watched_even_in_an_ignored_folder() {
        let mut bench = Bench::watching("");
        fs::remove_file(bench.dir.path().join("target/app")).unwrap();
        write(&bench.dir, "app.py", "edited");
        assert_eq!(bench.revision_at_rest(), 0);
        write(&bench.dir, "target/app", "built");
        assert_eq!(bench.revision_at_rest(), 1);
        write(&bench.dir, "target/app", "built again");
        assert_eq!(bench.revision_at_rest(), 2);
    }
}
