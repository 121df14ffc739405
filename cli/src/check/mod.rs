//! `frappe check`: replays a log into fresh processes of an app, and finds where they first differ or fail.
//!
//! This command plays each process's sidecar. It never says `Ready`, grants no lease and commits nothing.
//!
//! ```text
//! search    which replays are made, and how a finding is narrowed down to one position
//! replay    one pass over the log: the reference, or a trial that is compared with it
//! sample    what is known of a state at one position, and when two states differ
//! app       one attached process, as a thing that applies, reports, saves and loads
//! ```
//!
//! Below those, `sidecar` serves gRPC, `process` owns the child, and `history` reads the backup. This file
//! owns the options and the temporary folder.

mod app;
mod finding;
mod history;
mod process;
mod replay;
mod report;
mod sample;
mod search;
mod sidecar;
mod snapshot;
mod window;

use std::{
    fs::Permissions,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use frappe_status::Phase;

use self::{
    app::{Launcher, Release},
    history::History,
    search::{Outcome, Search},
    snapshot::Strictness,
};
use crate::{
    announce, backup,
    file::{Input, Output},
    interruption, print,
    target::{self, Target},
};

/// 1 is for an error, and 2 for a wrong flag.
pub const FAULT_EXIT_CODE: u8 = 3;

/// The check ran, and the app did not pass it.
#[derive(Debug, thiserror::Error)]
#[error("the check has failed {0}")]
pub struct FaultFound(String);

#[derive(clap::Args)]
#[command(
    after_help = "It exits with 0 if all processes agree, with 3 if they differ or one crashes, and with 1 \
                  if it could not check."
)]
#[command(group = clap::ArgGroup::new("log").args(["file", "dir", "group"]).required(true))]
#[command(override_usage = "frappe check [OPTIONS] <FILE|--dir <DIR>|--group <NAME>> -- <APP>...")]
pub struct Options {
    /// Replay this backup, and no group's log. With `-`, read it from standard input.
    #[arg(conflicts_with = "kubernetes")]
    file: Option<PathBuf>,
    /// The release that runs now, as a shell command. APP is compared with it, and each loads the other's
    /// snapshots.
    #[arg(long, value_name = "COMMAND", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    old: Option<String>,
    /// At how many places a process is replaced by one that loads its snapshot [default: 16, or fewer for a
    /// large state]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=100_000))]
    restores: Option<u64>,
    /// How alike the snapshots of equal states must be [default: unordered if the app has a state hash, and
    /// otherwise exact]
    #[arg(long, value_name = "HOW")]
    snapshots: Option<Strictness>,
    /// How long a process may take to attach, or go without progress
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = timeout)]
    timeout: Duration,
    /// The app's command, run many times with PORT, FRAPPE_ENDPOINT and an empty FRAPPE_DATA_DIR set
    #[arg(last = true, required = true)]
    app: Vec<String>,
    #[command(flatten)]
    target: target::Options,
}

fn timeout(text: &str) -> Result<Duration, String> {
    let timeout = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    let is_sensible = (Duration::from_secs(1)..=Duration::from_secs(86_400)).contains(&timeout);
    is_sensible.then_some(timeout).ok_or_else(|| "give from 1s to 24h".into())
}

pub async fn run(options: Options) -> Result<()> {
    let interrupted = interruption()?;
    // It holds copies of the group's data, so nobody else may look into it.
    let scratch = tempfile::Builder::new()
        .prefix("frappe-check-")
        .permissions(Permissions::from_mode(0o700))
        .tempdir()
        .context("cannot make a temporary folder; set TMPDIR to a place for it")?;
    // The check is dropped first, which ends its processes, and then the folder that they write to.
    tokio::select! {
        outcome = check(options, scratch.path()) => outcome,
        () = interrupted => bail!("interrupted"),
    }
}

async fn check(options: Options, scratch: &Path) -> Result<()> {
    let (backup, name) = fetch(&options, scratch.join("backup")).await?;
    let mut history = History::open(backup, scratch).await.context(name)?;
    let Options { old, restores, snapshots, timeout, app, .. } = options;
    let launcher = Launcher::new(app, old, scratch, &history, timeout);

    if launcher.has_old_release() {
        let hello = launcher.start(Release::Old).await?.hello.clone();
        history.admit(&hello, launcher.name(Release::Old))?;
    }
    let hello = launcher.start(Release::New).await?.hello.clone();
    history.admit(&hello, launcher.name(Release::New))?;
    history.append_rise(&hello);

    match Search::new(&launcher, &history, restores, snapshots).run().await? {
        Outcome::Passed(coverage) => print(&report::passed(&coverage, &launcher, &history)),
        Outcome::Found(finding) => {
            announce(&report::found(&finding, &launcher, &history).await?)?;
            Err(FaultFound(report::place(&finding)).into())
        }
    }
}

/// Returns a backup that can be read many times, and how messages call it. It is `copy` unless it was a file.
async fn fetch(options: &Options, copy: PathBuf) -> Result<(PathBuf, String)> {
    if let Some(path) = &options.file {
        let Input { name, file, bytes } = Input::open(path)?;
        if bytes.is_some() {
            return Ok((path.clone(), name));
        }
        let cannot_copy = || format!("cannot copy {name} to {}", copy.display());
        let mut output = tokio::fs::File::create(&copy).await.with_context(cannot_copy)?;
        tokio::io::copy(&mut tokio::fs::File::from_std(file), &mut output).await.with_context(cannot_copy)?;
        return Ok((copy, name));
    }
    let target = Target::open(&options.target).await?;
    let status = target.running().await?;
    ensure!(
        status.phase != Phase::QuorumLost,
        "the group has no quorum; check a file from `frappe backup --without-quorum` instead"
    );
    target.check_rights(false).await?;
    let saved = backup::save(target.backup_client(&status).await, &Output::new(&copy, false)?, None).await;
    saved.context("cannot read the group's log as `frappe backup` does")?;
    Ok((copy, "the group's log".into()))
}
