//! `frappe dev`: a local group in the foreground.

mod archive;

use std::{io::Write, path::PathBuf, slice, sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use frappe_driver::Event;
use frappe_local::{Group, Screen, Spec};
use frappe_planner::{FIRST_LEVEL, Level, MAX_VOTERS};
use frappe_status::{Change, Phase, Problem, ProblemKind, Status};

use crate::{
    LogFormat, change, interruption, status,
    terminal::{self, AppLines, Stream},
};

/// The value of a flag that takes back what was remembered.
const OFF: &str = "off";
const ON: &str = "on";

#[derive(clap::Args)]
pub struct Options {
    /// Where the group keeps everything. If it holds a group already, that one resumes.
    #[arg(long)]
    dir: PathBuf,
    /// How many members [default: as last time, or 3]
    #[arg(long, value_name = "N", value_parser = change::replicas, allow_negative_numbers = true)]
    replicas: Option<usize>,
    /// The most members that vote; the rest are idle [default: as last time, or 5]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=MAX_VOTERS as i64))]
    max_voters: Option<u8>,
    /// How long a member may be out of touch before it is replaced [default: as last time, or 5m]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    replace_after: Option<Duration>,
    /// The highest feature level to rise to, so that an older release can still run the group, or
    /// `auto` for the highest that every member supports [default: as last time, or auto]
    #[arg(long, value_name = "LEVEL", value_parser = level_limit)]
    feature_level: Option<LevelLimit>,
    /// A port on 127.0.0.1 that leads to the ready members' apps, or `off` [default: as last time, or off]
    #[arg(long, value_name = "N", value_parser = port)]
    port: Option<Port>,
    /// Restart the apps one at a time when this file or folder changes. May be repeated. [default: as last
    /// time, or off]
    #[arg(long, value_name = "PATH")]
    watch: Vec<PathBuf>,
    /// Count an app as ready while it answers an HTTP GET of this path, and not once it listens [default: as
    /// last time, or off]
    #[arg(long, value_name = "PATH")]
    ready_path: Option<String>,
    /// Replicate the SQLite databases that the app keeps in $FRAPPE_SQLITE_DIR. This cannot change once the
    /// group has a log. [default: as last time, or off]
    #[arg(long, value_name = "off", num_args = 0..=1, default_missing_value = ON, value_parser = switch)]
    sqlite: Option<bool>,
    /// Do not show the apps' output. It is still written to members/NAME/app.log.
    #[arg(short, long)]
    quiet: bool,
    #[arg(from_global)]
    log_format: LogFormat,
    /// A flag for every sidecar, as in --sidecar-arg=--log-limit-bytes=1000000. May be repeated.
    #[arg(long = "sidecar-arg", value_name = "FLAG", allow_hyphen_values = true)]
    sidecar_args: Vec<String>,
    /// The app's command, run once for each member with PORT and FRAPPE_ENDPOINT set [default: as
    /// last time, or the kv example, or with --sqlite none]
    #[arg(last = true)]
    app: Vec<String>,
    #[command(flatten)]
    archive: archive::Options,
}

/// `None` for no limit.
#[derive(Clone)]
struct LevelLimit(Option<Level>);

fn level_limit(text: &str) -> Result<LevelLimit, String> {
    match text.parse() {
        Ok(level) if level >= FIRST_LEVEL => Ok(LevelLimit(Some(level))),
        _ if text == "auto" => Ok(LevelLimit(None)),
        _ => Err(format!("give a whole number from {FIRST_LEVEL}, or auto")),
    }
}

/// `None` for no port.
#[derive(Clone)]
struct Port(Option<u16>);

fn port(text: &str) -> Result<Port, String> {
    match text.parse() {
        Ok(port) if port > 0 => Ok(Port(Some(port))),
        _ if text == OFF => Ok(Port(None)),
        _ => Err(format!("give a port from 1 to {}, or {OFF}", u16::MAX)),
    }
}

fn switch(text: &str) -> Result<bool, String> {
    match text {
        ON | OFF => Ok(text == ON),
        _ => Err(format!("give no value, or {OFF}; the app's command goes after `--`")),
    }
}

/// `None` if the flag was not given.
fn watched_paths(paths: Vec<PathBuf>) -> Result<Option<Vec<PathBuf>>> {
    if paths.iter().any(|path| path.as_os_str() == OFF) {
        ensure!(paths.len() == 1, "`--watch {OFF}` must stand alone; write ./{OFF} for a file of that name");
        return Ok(Some(Vec::new()));
    }
    Ok((!paths.is_empty()).then_some(paths))
}

pub async fn run(options: Options) -> Result<()> {
    let Options {
        dir,
        replicas,
        max_voters,
        replace_after,
        feature_level,
        port,
        watch,
        ready_path,
        sqlite,
        quiet,
        log_format,
        sidecar_args,
        app,
        archive,
    } = options;
    let archive = archive.resolve()?;
    let archive_url = archive.as_ref().map(|archive| archive.url.clone());
    let interrupted = interruption()?;
    let _writer = terminal::Writer::start().context("cannot start a thread")?;
    let name = "dev".to_owned();
    let max_voters = max_voters.map(usize::from);
    let group = Group::open(frappe_local::Options {
        dir,
        name,
        replicas,
        max_voters,
        replace_after,
        feature_level: feature_level.map(|limit| limit.0),
        app,
        port: port.map(|port| port.0),
        ready_path: ready_path.map(|path| (path != OFF).then_some(path)),
        watch: watched_paths(watch)?,
        sqlite,
        sidecar_args,
        archive,
        screen: (!quiet).then(|| Arc::new(AppLines::new(log_format)) as Arc<dyn Screen>),
    })?;
    let dir = group.folder().path().display().to_string();
    let spec = group.spec().clone();
    log_settings(&spec, &dir);
    if let Some(url) = archive_url {
        tracing::info!("archiving to {url}; give --archive again whenever you resume the group");
    }

    let mut shown = Vec::new();
    let observe = |status: &Status, events: &[Event], changes: &[Change]| {
        for event in events {
            match event.kind {
                _ if event.failed => tracing::warn!("{}", event.message),
                "ChangeAuthority" | "IssueCertificate" | "RecordId" | "Introduce" => {
                    tracing::debug!("{}", event.message)
                }
                _ => tracing::info!("{}", event.message),
            }
        }
        for change in changes {
            match change {
                Change::Began(problem) if is_logged_already(problem, events) => {}
                Change::Began(problem) => tracing::warn!("{}: {problem}", problem.kind.name()),
                Change::Ended(problem) => {
                    tracing::info!("{} has ended: {}", problem.kind.name(), problem.summary())
                }
            }
        }
        let members = status.members.iter().filter_map(|member| member.local.as_ref());
        let ports: Vec<_> = members.map(|local| (local.app_port, local.endpoint.clone())).collect();
        if status.phase != Phase::Stopped && status.is_carried_out(&[]) && ports != shown {
            let mut text = format!("\n{}\n", status::render(status));
            text.extend(spec.port.map(|port| format!("Clients connect to 127.0.0.1:{port}.\n\n")));
            if let (true, Some(port)) = (shown.is_empty(), spec.port.or(ports.first().map(|(port, _)| *port)))
            {
                text.extend(things_to_try(&spec, &dir, port));
            }
            // The group is of use even when nobody reads this.
            let _ = Stream::Output.write_all(text.as_bytes());
            shown = ports;
        }
    };
    let stop = async {
        interrupted.await;
        tracing::info!("stopping; run this again to resume");
    };
    group.run(stop, observe).await
}

/// For a group that runs no app of the user's.
fn things_to_try(spec: &Spec, dir: &str, port: u16) -> Option<String> {
    let dir = format!("--dir '{}'", dir.replace('\'', r"'\''"));
    let client = match (&spec.app, spec.sqlite) {
        (Some(_), _) => return None,
        (None, true) => format!("frappe sqlite shell app.db {dir}"),
        (None, false) => format!("redis-cli -p {port} INCR visits"),
    };
    Some(format!("Ctrl-C stops it. Try:\n  {client}\n  frappe scale 5 {dir}\n\n"))
}

/// Any of them may be remembered from a run that the user has forgotten.
fn log_settings(spec: &Spec, dir: &str) {
    let command = spec
        .app
        .as_ref()
        .map(|app| format!("`{}`", [slice::from_ref(&app.program), &app.args].concat().join(" ")));
    let command = command.unwrap_or(if spec.sqlite { "no app" } else { "the kv example" }.into());
    tracing::info!("running {command} in {dir}; each member's logs are in members/NAME there");
    if spec.sqlite {
        tracing::info!(
            "the SQLite databases in $FRAPPE_SQLITE_DIR, which is members/NAME/sqlite, are replicated"
        );
    }
    if let Some(port) = spec.port {
        tracing::info!("127.0.0.1:{port} leads to the ready members");
    }
    if let Some(path) = &spec.ready_path {
        tracing::info!("an app is ready while it answers GET {path}");
    }
    for path in &spec.watch {
        tracing::info!("watching {}", path.display());
    }
}

/// The status repeats the failure of a process or of a step, and each has had its own line.
fn is_logged_already(problem: &Problem, events: &[Event]) -> bool {
    problem.kind == ProblemKind::MemberFailing || events.iter().any(|event| event.message == problem.message)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failure_is_logged_once() {
        let events = [Event { kind: "Start", message: "starting dev-1: no free port".into(), failed: true }];
        let logged = |kind, message| is_logged_already(&Problem::new(kind, message), &events);
        assert!(logged(ProblemKind::StepFailed, "starting dev-1: no free port"));
        assert!(logged(ProblemKind::MemberFailing, "the app of dev-0 exited with status 3"));
        assert!(!logged(ProblemKind::MemberStuck, "its app is not ready"));
    }
}
