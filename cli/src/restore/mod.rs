//! `frappe restore`. It shows what it would do, asks, puts a history on the members, and only then has
//! [`epoch`] begin it. Before that, nothing has changed.

mod file;
mod undo;
mod url;

use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, ensure};
use frappe_driver::{BackupError, Reach, Survivor, Until};
use jiff::Timestamp;

use self::{file::FromFile, url::FromUrl};
use crate::{announce, backup, bucket, change::Wait, confirm::confirm, epoch, target::Target, time};

#[derive(clap::Args)]
pub struct Options {
    /// A backup of any group, `-` for standard input, or the URL of a backup or of a group's folder
    #[arg(value_name = "FILE|URL")]
    file: PathBuf,
    /// Keep no command after this position
    #[arg(long, value_name = "POSITION")]
    until_position: Option<u64>,
    /// Keep no command after this time, such as 2026-03-01T11:30:00+02:00. With no zone, it is in UTC.
    #[arg(long, value_name = "TIME", value_parser = time::parse)]
    until_time: Option<Timestamp>,
    /// Restore all of a backup that ends before that position or time, instead of refusing it
    #[arg(long)]
    accept_earlier_end: bool,
    /// Read the URL on this machine, with the environment's credentials, and send the members only the data
    #[arg(long)]
    relay: bool,
    /// Do not ask first
    #[arg(short, long)]
    yes: bool,
    #[command(flatten)]
    wait: Wait,
}

/// What the user is shown of a source before the question.
struct Preview {
    /// Whole lines on the source.
    source: String,
    /// What the group is to hold, as a phrase.
    kept: String,
    /// Whole lines on the state that this gives.
    reached: String,
}

enum Source {
    File(FromFile),
    Url(Box<FromUrl>),
}

pub async fn run(options: Options) -> Result<()> {
    let Options { file, until_position, until_time, accept_earlier_end, relay, yes, wait } = options;
    let until = Until { position: until_position, time: until_time, accept_earlier_end };
    let (target, status, (source, preview)) = match bucket::url_in(&file)? {
        Some(url) => {
            let (target, status) = open(&wait).await?;
            let (source, preview) = FromUrl::select(&url, until, relay, &target, &status).await?;
            (target, status, (Source::Url(Box::new(source)), preview))
        }
        None => {
            ensure!(!relay, "--relay is for a URL; a file always goes through this machine");
            // A bad file is refused even if there is no group.
            let (source, preview) = FromFile::check(&file, until, yes)?;
            let (target, status) = open(&wait).await?;
            (target, status, (Source::File(source), preview))
        }
    };
    let survivors = target.backup_client(&status).await.survey().await;
    let held = Survivor::best(&survivors, false)
        .map_or(status.committed, |(_, holding)| holding.committed.position.0);
    announce(&format!(
        "{}This replaces all that {} holds, now {held} commands, with {}.\n{}{}{}",
        preview.source,
        status.group,
        preview.kept,
        preview.reached,
        epoch::left_behind(&status, &survivors),
        undo::prospect(&status),
    ))?;
    confirm(yes, "Restore?").await?;

    let backup_client = epoch::confirm_members(&target, &status, &survivors, &wait).await?;
    let was_read = matches!(&source, Source::File(file) if !file.is_stream());
    let prepared = match source {
        Source::File(file) => file.prepare(&backup_client, until).await,
        Source::Url(url) => url.prepare(&backup_client, until).await,
    };
    let prepared = prepared.context("nothing was changed")?;
    if !was_read {
        announce(&(backup::describe(&prepared.backup) + &describe(prepared.reach)))?;
    }
    let begun = epoch::begin(&target, prepared, false, &wait).await?;
    // The way back matters most if the restored group does not come up.
    let served = begun.until_served(&target, &wait).await;
    if served.is_ok() {
        begun.until_archived(&target).await;
    }
    let told = announce(&undo::instructions(&target, &status, held, begun.epoch).await);
    served.and(told)
}

async fn open(wait: &Wait) -> Result<(Target, frappe_status::Status)> {
    let target = Target::open(&wait.target).await?;
    let status = target.running().await?;
    target.check_rights(true).await?;
    Ok((target, status))
}

fn with_advice(error: BackupError) -> anyhow::Error {
    match error {
        BackupError::EndsEarly(why) => {
            anyhow!("{why}; use a later backup, or pass --accept-earlier-end to take what there is")
        }
        error => error.into(),
    }
}

fn describe(Reach { position, time, is_short }: Reach) -> String {
    let state = match position {
        0 => "No command is kept.".into(),
        _ => format!("The restored state is that of {}.", time::show(time)),
    };
    let short = if is_short { " The backup ends there, before the point that you asked for." } else { "" };
    format!("{state}{short}\n")
}
