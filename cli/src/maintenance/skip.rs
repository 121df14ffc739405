//! `frappe skip`: takes one command out of the history, and keeps all others in their places.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use frappe_api::{
    maintenance::amend_request::Amendment,
    v1::{Outcome, Reason, StatusResponse},
};
use frappe_status::Status;

use super::{Amending, POLL, amend, applied, ask_members};
use crate::{
    announce,
    confirm::confirm,
    log::{self, Kind},
    target::Target,
};

/// How long the members may all be busy, or without a quorum.
const PATIENCE: Duration = Duration::from_secs(30);
const ONLY_IN_SNAPSHOTS: &str = "every member's snapshot already holds that position, so no app crashes at it; \
     undo it with another command, or restore a backup with --until-position";

#[derive(clap::Args)]
pub struct Options {
    /// The command's position, as the app's error, `frappe status` or `frappe log` gives it
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    position: u64,
    #[command(flatten)]
    amending: Amending,
}

pub async fn run(Options { position, amending }: Options) -> Result<()> {
    let target = Target::open(&amending.target).await?;
    let status = target.running().await?;
    target.check_rights(true).await?;
    let line = log::entry_at(&target, position).await?.context(ONLY_IN_SNAPSHOTS)?;
    announce(&format!("{line}\n"))?;
    match line.kind {
        Kind::Blank => {
            return announce(&format!("Position {position} is blank, so there is nothing to skip.\n"));
        }
        Kind::Migration => bail!("a migration cannot be skipped; deploy an app in which it is fixed"),
        Kind::Tick => {
            bail!("another tick would take its place; fix the app, or skip the command that set the timer")
        }
        Kind::Command => {}
    }
    let answers = ask_members(&target, &status.members).await;
    let holds_it = |own: &&StatusResponse| {
        own.snapshot.as_ref().and_then(|snapshot| snapshot.cursor).is_some_and(|at| at.position >= position)
    };
    ensure!(answers.iter().filter(holds_it).count() < status.members.len(), ONLY_IN_SNAPSHOTS);
    announce("This takes it out of the history for good. All other commands keep their positions.\n")?;
    let past: Vec<_> =
        answers.iter().filter(|own| applied(own) >= position).map(|own| &own.member[..]).collect();
    if !past.is_empty() {
        announce(&format!(
            "The apps of {} have applied it. They will build their states anew without it,\n\
             and later commands may then have other results than their callers were given.\n",
            past.join(", ")
        ))?;
    }
    confirm(amending.yes, &format!("Skip position {position}?")).await?;

    let at = commit(&target, &status, position).await?;
    announce(&format!("Position {position} is skipped.\n"))?;
    let log_end = async || {
        let answers = ask_members(&target, &status.members).await;
        answers.iter().filter_map(|own| Some(own.committed?.position)).fold(position, u64::max)
    };
    amending.until_passed(&target, if let Some(at) = at { at } else { log_end().await }).await
}

/// Tries each member, since only one whose snapshot is older than the position can do it. Returns the position of
/// the skip itself, unless an earlier attempt had committed it.
async fn commit(target: &Target, status: &Status, position: u64) -> Result<Option<u64>> {
    let (started, mut may_have_committed) = (Instant::now(), false);
    loop {
        let mut passing_trouble = None;
        for member in &status.members {
            let failure = match amend(target, member, status.epoch, Amendment::Skip(position)).await {
                Ok(at) => return Ok(Some(at)),
                Err(failure) => failure,
            };
            match (failure.outcome(), failure.reason()) {
                (Outcome::Committed, _) => return Ok(None),
                (_, Reason::NoSnapshot) => {}
                (_, Reason::LevelTooLow | Reason::BadCursor | Reason::InvalidRequest) => {
                    bail!("{} cannot skip position {position}: {}", member.name, failure.message)
                }
                (outcome, _) => {
                    may_have_committed |= outcome == Outcome::Unknown;
                    passing_trouble = Some(format!("{}: {}", member.name, failure.message));
                }
            }
        }
        let trouble = passing_trouble.context(ONLY_IN_SNAPSHOTS)?;
        let advice = if may_have_committed { "the skip may yet commit" } else { "nothing was changed" };
        ensure!(started.elapsed() < PATIENCE, "{trouble}; {advice}, and it is safe to run this again");
        tokio::time::sleep(POLL).await;
    }
}
