//! The files of a local group. Each is replaced as a whole, so a crash leaves the old or the new.
//!
//! ```text
//! frappe.lock  spec.json  status.json  counter.json  birth.json  authority.json  home.json  backup.json
//! members/NAME/{claim.json, volume/, tls/, sqlite/, sidecar.log, sqlite.log, app.log}
//! removed/NAME/{sidecar.log, sqlite.log, app.log}
//! ```

use std::{
    env,
    fs::{self, File, OpenOptions, TryLockError},
    io::{ErrorKind, Write},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context, Result, bail, ensure};
use frappe_backup::Config;
use frappe_planner::{FIRST_LEVEL, Level, MAX_MEMBERS, MAX_VOTERS, Policy, SpreadOverZones};
use frappe_status::{Freshness, Status};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{
    archive, heartbeat,
    owner::{Owner, create_private},
    probe,
};

const VERSION: u32 = 1;

/// The format of a spec with `sqlite`. An older release would ignore that field, and misread the log.
const SQLITE_VERSION: u32 = 2;

/// The group has a log once this file exists.
pub const BIRTH: &str = "birth.json";

/// The process that runs the group holds a lock on this file. A folder holds a group if it has this file,
/// and the group belongs to this file's owner.
pub const LOCK: &str = "frappe.lock";

/// An edit takes milliseconds, so an editor that holds the lock for this long is frozen.
const EDIT_PATIENCE: Duration = Duration::from_secs(10);

/// What is asked of a local group.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Spec {
    pub replicas: usize,
    pub max_voters: usize,
    pub replace_after_ms: u64,
    /// Members to replace.
    pub replace: Vec<String>,
    /// Members to replace without waiting until their replacements hold the state.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub replace_now: Vec<String>,
    /// The feature level is not raised above this.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub feature_level: Option<Level>,
    /// The member that should lead.
    pub leader: Option<String>,
    /// The epoch to begin, once its restore is prepared.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub begin_epoch: Option<u64>,
    /// `None` for the kv example, or with `sqlite` for no app.
    pub app: Option<App>,
    /// The loopback port that leads to the ready apps. Like `app` and what follows, it is read only at the
    /// start.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub port: Option<u16>,
    /// The path at which apps are asked over HTTP whether they are ready.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ready_path: Option<String>,
    /// The files and folders whose changes restart the apps, as absolute paths.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub watch: Vec<PathBuf>,
    /// Each member runs `frappe sqlite`, which replicates its app's SQLite databases.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub sqlite: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct App {
    pub program: String,
    pub args: Vec<String>,
    /// The folder that it runs in.
    pub cwd: PathBuf,
}

impl App {
    /// Whether its program is there and is executable.
    pub(crate) fn can_run(&self) -> bool {
        let Self { program, cwd, .. } = self;
        let runs = |path: &Path| {
            path.metadata().is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
        };
        match program.contains('/') {
            true => runs(&cwd.join(program)),
            false => env::split_paths(&env::var_os("PATH").unwrap_or_default())
                .any(|dir| runs(&cwd.join(dir).join(program))),
        }
    }
}

impl Default for Spec {
    fn default() -> Self {
        let frappe_planner::Spec { replicas, max_voters, replace_after, replace, leader, .. } =
            frappe_planner::Spec::new(3);
        Self {
            replicas,
            max_voters,
            replace_after_ms: replace_after.as_secs() * 1000,
            replace,
            replace_now: Vec::new(),
            feature_level: None,
            leader,
            begin_epoch: None,
            app: None,
            port: None,
            ready_path: None,
            watch: Vec::new(),
            sqlite: false,
        }
    }
}

impl Spec {
    pub fn for_planner(&self) -> frappe_planner::Spec {
        frappe_planner::Spec {
            max_voters: self.max_voters,
            replace_after: Duration::from_millis(self.replace_after_ms),
            replace: self.replace.clone(),
            replace_now: self.replace_now.clone(),
            feature_level: self.feature_level,
            leader: self.leader.clone(),
            begin_epoch: self.begin_epoch,
            ..frappe_planner::Spec::new(self.replicas)
        }
    }

    pub(crate) fn check(&self) -> Result<()> {
        ensure!(self.replicas <= MAX_MEMBERS, "a group has at most {MAX_MEMBERS} members");
        ensure!((1..=MAX_VOTERS).contains(&self.max_voters), "a group has 1 to {MAX_VOTERS} voters");
        ensure!(self.feature_level != Some(0), "feature levels begin at {FIRST_LEVEL}");
        ensure!(self.port != Some(0), "ports begin at 1");
        let expects_an_app = self.port.is_some() || self.ready_path.is_some() || !self.watch.is_empty();
        ensure!(
            !(self.sqlite && self.app.is_none() && expects_an_app),
            "with --sqlite, --port, --ready-path and --watch need an app; give its command after `--`"
        );
        self.ready_path.as_deref().map_or(Ok(()), probe::check_path)
    }
}

/// What `status.json` holds.
#[derive(Serialize, Deserialize)]
struct Published {
    /// Its writer gives a sign of life after each pass. Release 0.1.0 does not.
    #[serde(default)]
    heartbeat: bool,
    #[serde(flatten)]
    status: Status,
}

#[derive(Clone, Debug)]
pub struct Folder(PathBuf);

impl Folder {
    /// A folder that already holds a group.
    pub fn open(dir: &Path) -> Result<Self> {
        let shown = dir.display();
        ensure!(
            dir.join(LOCK).is_file(),
            "there is no group in {shown}; start one with `frappe dev --dir {shown}`"
        );
        Ok(Self(dir.canonicalize()?))
    }

    /// Makes the folder a group's if it is empty or missing, and locks it until the file is dropped.
    pub(crate) fn own(dir: &Path) -> Result<(Self, File)> {
        let shown = dir.display();
        if !dir.join(LOCK).is_file() {
            fs::create_dir_all(dir).with_context(|| format!("cannot make the folder {shown}"))?;
            let mut entries = fs::read_dir(dir).with_context(|| format!("cannot read {shown}"))?;
            ensure!(
                entries.next().is_none(),
                "{shown} is not empty and holds no group; give --dir an empty or a new folder"
            );
        }
        let folder = Self(dir.canonicalize()?);
        if dir.join(LOCK).is_file() {
            folder.check_run_by_owner()?;
        }
        let lock = OpenOptions::new().create(true).append(true).open(dir.join(LOCK));
        let lock = lock.with_context(|| format!("cannot write to {shown}"))?;
        fs::create_dir_all(dir.join("members")).with_context(|| format!("cannot write to {shown}"))?;
        // Readers of the status take the lock too, for an instant.
        for _ in 0..25 {
            match lock.try_lock() {
                Ok(()) => {
                    folder.withdraw_status();
                    return Ok((folder, lock));
                }
                Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(20)),
                Err(TryLockError::Error(error)) => return Err(error).context(format!("cannot lock {shown}")),
            }
        }
        bail!("the group in {shown} is running already; see it with `frappe status --dir {shown}`")
    }

    fn owner(&self) -> Result<Owner> {
        Owner::of(&self.0.join(LOCK)).with_context(|| format!("cannot read {}", self.0.display()))
    }

    /// The sidecars and the apps make files of their own, which nobody could give to the owner.
    fn check_run_by_owner(&self) -> Result<()> {
        let shown = self.0.display();
        let owner = self.owner()?;
        let user = owner.user;
        ensure!(
            owner.is_this_process(&self.0).with_context(|| format!("cannot write to {shown}"))?,
            "the group in {shown} belongs to the user with id {user}, who could not read the files that you \
             would make; run this as that user, or take the folder over with `chown -R`"
        );
        Ok(())
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    /// Who votes and who leads. Local members have no zones, so there is nothing to set.
    pub fn policy(&self) -> Arc<dyn Policy> {
        Arc::new(SpreadOverZones)
    }

    /// The status as it was last written. Fails unless the group is running.
    pub fn status(&self) -> Result<Status> {
        Ok(self.status_and_freshness()?.0)
    }

    /// The same, and whether it is still being kept up to date.
    pub fn status_and_freshness(&self) -> Result<(Status, Freshness)> {
        let shown = self.0.display();
        let lock = File::open(self.0.join(LOCK)).with_context(|| format!("cannot open {shown}/{LOCK}"))?;
        let running = matches!(lock.try_lock_shared(), Err(TryLockError::WouldBlock));
        ensure!(running, "the group in {shown} is not running; resume it with `frappe dev --dir {shown}`");
        let starting = || Status { message: "starting".into(), ..Status::default() };
        // The beat is read first, so that it vouches for no status older than itself.
        let last_beat = lock.metadata().and_then(|lock| lock.modified());
        let last_beat = last_beat.with_context(|| format!("cannot read the time of {shown}/{LOCK}"))?;
        let published: Option<Published> = read(&self.0.join("status.json"))?;
        let writer_beats = published.as_ref().map(|published| published.heartbeat);
        let freshness = heartbeat::judge(last_beat, writer_beats, SystemTime::now());
        Ok((published.map_or_else(starting, |published| published.status), freshness))
    }

    pub(crate) fn publish_status(&self, status: &Status) -> Result<()> {
        let published = Published { heartbeat: true, status: status.clone() };
        replace(&self.0.join("status.json"), &encode(VERSION, &published)?, false, None)
    }

    pub(crate) fn has_status(&self) -> bool {
        self.0.join("status.json").is_file()
    }

    pub(crate) fn withdraw_status(&self) {
        // If it cannot be removed it cannot be written either, and that is reported.
        let _ = fs::remove_file(self.0.join("status.json"));
    }

    /// What the sidecars have been told about their bucket. It is `None` unless the run has an archive.
    pub fn backup_config(&self) -> Result<Option<Config>> {
        let path = self.0.join(archive::CONFIG);
        // The parser's own message may quote a credential.
        let parse = |text: String| {
            serde_json::from_str(&text).ok().with_context(|| format!("{} is damaged", path.display()))
        };
        read_text(&path)?.map(parse).transpose()
    }

    /// `None` if there is no spec yet.
    pub fn spec(&self) -> Result<Option<Spec>> {
        let path = self.0.join("spec.json");
        let spec: Option<Spec> = read(&path)?;
        spec.iter().try_for_each(Spec::check).with_context(|| format!("{} is not valid", path.display()))?;
        Ok(spec)
    }

    /// Changes the spec, one editor at a time. The files stay the owner's, whoever the editor is.
    pub fn edit(&self, change: impl FnOnce(&mut Spec)) -> Result<Spec> {
        let owner = self.owner()?;
        let _lock = self.lock_spec(owner)?;
        let mut spec = self.spec()?.unwrap_or_default();
        change(&mut spec);
        spec.check()?;
        let version = if spec.sqlite { SQLITE_VERSION } else { VERSION };
        replace(&self.0.join("spec.json"), &encode(version, &spec)?, true, Some(owner))?;
        Ok(spec)
    }

    /// Adds to the members that are to be replaced, and forgets those that have been.
    pub fn request_replacement(&self, names: &[String]) -> Result<()> {
        self.edit(|spec| self.add_members(&mut spec.replace, names)).map(drop)
    }

    /// The same for members whose replacements are to vote before they hold the state.
    pub fn request_replacement_now(&self, names: &[String]) -> Result<()> {
        self.edit(|spec| self.add_members(&mut spec.replace_now, names)).map(drop)
    }

    fn add_members(&self, list: &mut Vec<String>, names: &[String]) {
        list.retain(|name| !names.contains(name) && self.0.join("members").join(name).exists());
        list.extend_from_slice(names);
    }

    fn lock_spec(&self, owner: Owner) -> Result<File> {
        let path = self.0.join("spec.lock");
        let shown = path.display();
        let lock = match owner.create(&path) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => File::options().write(true).open(&path),
            created => created,
        };
        let lock = lock.with_context(|| format!("cannot open {shown}"))?;
        let started = Instant::now();
        while started.elapsed() < EDIT_PATIENCE {
            match lock.try_lock() {
                Ok(()) => return Ok(lock),
                Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(5)),
                Err(TryLockError::Error(error)) => return Err(error).context(format!("cannot lock {shown}")),
            }
        }
        bail!("another command holds {shown} and does not let go; end it, and try again")
    }
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    content: T,
}

/// `None` if there is no such file.
fn read_text(path: &Path) -> Result<Option<String>> {
    match fs::read_to_string(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        text => text.map(Some).with_context(|| format!("cannot read {}", path.display())),
    }
}

pub fn read<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    let Some(text) = read_text(path)? else { return Ok(None) };
    let damaged = || format!("{} is damaged; fix it or put back a copy", path.display());
    let Versioned { version, content } = serde_json::from_str(&text).with_context(damaged)?;
    ensure!(
        (VERSION..=SQLITE_VERSION).contains(&version),
        "{} has format {version}, which needs a newer version of Frappe",
        path.display()
    );
    serde_json::from_value(content).map(Some).with_context(damaged)
}

pub fn write(path: &Path, content: &impl Serialize) -> Result<()> {
    write_text(path, &encode(VERSION, content)?)
}

pub fn write_text(path: &Path, text: &str) -> Result<()> {
    replace(path, text, true, None)
}

fn encode(version: u32, content: &impl Serialize) -> Result<String> {
    Ok(serde_json::to_string_pretty(&Versioned { version, content })? + "\n")
}

/// The new file is this process's own, unless an `owner` is given.
fn replace(path: &Path, text: &str, durably: bool, owner: Option<Owner>) -> Result<()> {
    let attempt = || {
        let fresh = path.with_added_extension("new");
        // A crash may have left one, perhaps of another user. If it stays, creating the new one says why.
        let _ = fs::remove_file(&fresh);
        let mut file = owner.map_or_else(|| create_private(&fresh), |owner| owner.create(&fresh))?;
        file.write_all(text.as_bytes())?;
        if !durably {
            return fs::rename(&fresh, path);
        }
        file.sync_all()?;
        rename(&fresh, path)
    };
    attempt().with_context(|| format!("cannot write {}", path.display()))
}

pub fn rename(from: &Path, to: &Path) -> std::io::Result<()> {
    fs::rename(from, to)?;
    to.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spec_of_the_first_release_is_read_and_written_back_unchanged() {
        let old = serde_json::json!({
            "replicas": 3, "maxVoters": 5, "replaceAfterMs": 300_000, "replace": [], "leader": null, "app": null,
        });
        let spec: Spec = serde_json::from_value(old.clone()).unwrap();
        assert_eq!(spec, Spec::default());
        assert_eq!(serde_json::json!(spec), old);
    }
}
