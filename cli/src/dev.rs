//! `frappe dev`: a local group in the foreground.

use std::{path::PathBuf, time::Duration};

use anyhow::Result;
use frappe_driver::Event;
use frappe_local::Group;
use frappe_planner::{FIRST_LEVEL, Level, MAX_VOTERS};
use frappe_status::{Change, Phase, Problem, ProblemKind, Status};

use crate::{change, interruption, print, status};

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
    /// A flag for every sidecar, as in --sidecar-arg=--log-limit-bytes=1000000. May be repeated.
    #[arg(long = "sidecar-arg", value_name = "FLAG", allow_hyphen_values = true)]
    sidecar_args: Vec<String>,
    /// The app's command, run once for each member with PORT and FRAPPE_ENDPOINT set [default: as
    /// last time, or the kv example]
    #[arg(last = true)]
    app: Vec<String>,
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

pub async fn run(options: Options) -> Result<()> {
    let Options { dir, replicas, max_voters, replace_after, feature_level, sidecar_args, app } = options;
    let interrupted = interruption()?;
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
        sidecar_args,
    })?;
    let dir = group.folder().path().display().to_string();
    let app = group.spec().app.clone();
    let command = app
        .as_ref()
        .map_or("the kv example".into(), |app| format!("`{} {}`", app.program, app.args.join(" ")));
    tracing::info!("running {command} in {dir}; each member's logs are in members/NAME there");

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
        let ports: Vec<u16> =
            status.members.iter().filter_map(|member| Some(member.local.as_ref()?.app_port)).collect();
        if status.phase != Phase::Stopped && status.is_carried_out(&[]) && ports != shown {
            let mut text = format!("\n{}\n", status::render(status));
            if let (true, None, Some(port)) = (shown.is_empty(), &app, ports.first()) {
                let dir = dir.replace('\'', r"'\''");
                text += &format!(
                    "Ctrl-C stops it. Try:\n  redis-cli -p {port} INCR visits\n  frappe scale 5 --dir '{dir}'\n\n"
                );
            }
            // The group is of use even when nobody reads this.
            let _ = print(&text);
            shown = ports;
        }
    };
    let stop = async {
        interrupted.await;
        tracing::info!("stopping; run this again to resume");
    };
    group.run(stop, observe).await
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
