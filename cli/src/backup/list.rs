//! `frappe backup --list`: what a group can be restored from in a folder. It reads only the objects' names.

use std::{collections::BTreeMap, fmt::Write as _};

use anyhow::{Context, Result, ensure};
use frappe_api::{
    admin::Window,
    backup::{ListedBackup, Listing, Location},
};
use frappe_backup::{Url, select};
use indicatif::HumanBytes;
use serde_json::{Value, json};

use crate::{
    bucket, print, table,
    target::{self, Target},
    time::show_micros,
};

#[derive(Clone, Copy, Default, clap::ValueEnum)]
pub enum Format {
    #[default]
    Text,
    Json,
}

pub async fn run(url: Option<Url>, target: &target::Options, format: Format) -> Result<()> {
    let listing = match url {
        Some(url) if !target.names_a_group() => list_here(&url).await?,
        url => list_for(&Target::open(target).await?, url).await?,
    };
    print(&match format {
        Format::Text => render(&listing),
        Format::Json => serde_json::to_string_pretty(&to_json(&listing))? + "\n",
    })
}

async fn list_here(url: &Url) -> Result<Listing> {
    let bucket = bucket::open(url)?;
    let is_object = select::object_size(&bucket, url).await?.is_some();
    ensure!(!is_object, "{url} is one object; name a folder, or describe it with --verify");
    select::list(&bucket, &url.path).await
}

/// Only a member has the group's credentials.
async fn list_for(target: &Target, url: Option<Url>) -> Result<Listing> {
    let status = target.status().await?;
    let own = target.own_folder(&status).await?;
    let url = url.or(own.clone()).context("the group has no bucket; give the URL of a folder")?;
    if own.is_some_and(|own| own.contains(&url)) && !status.members.is_empty() {
        target.check_rights(false).await?;
        let backup_client = target.backup_client(&status).await;
        if backup_client.members_use_buckets().await.unwrap_or(false) {
            return Ok(backup_client.list(&Location { url: url.to_string(), settings: None }).await?);
        }
    }
    list_here(&url).await
}

/// The windows of each history, the oldest first.
fn histories(windows: &[Window]) -> Vec<Vec<Window>> {
    let mut histories: BTreeMap<u64, Vec<Window>> = BTreeMap::new();
    for window in windows {
        histories.entry(window.history).or_default().push(window.clone());
    }
    histories.into_values().collect()
}

fn render(listing: &Listing) -> String {
    let Listing { url, windows, backups, archive_bytes, archive_objects } = listing;
    let archive = match archive_objects {
        0 => format!("{url} has no archive.\n"),
        count => format!(
            "The archive in {url} has {count} objects, {}.\n{}",
            HumanBytes(*archive_bytes),
            render_windows(url, windows)
        ),
    };
    if backups.is_empty() {
        return archive + "It has no scheduled backups.\n";
    }
    let row = |ListedBackup { url, time, epoch, bytes }: &ListedBackup| {
        [show_micros(*time), epoch.to_string(), HumanBytes(*bytes).to_string(), url.clone()]
    };
    let header = ["BACKUP", "EPOCH", "SIZE", "URL"].map(String::from);
    let rows: Vec<_> = [header].into_iter().chain(backups.iter().map(row)).collect();
    format!("{archive}\n{}", table::align(&rows, 0..4))
}

/// A table for each history, with its gaps. A timeline is named from `folder` on if it is below that.
pub fn render_windows(folder: &str, windows: &[Window]) -> String {
    let histories = histories(windows);
    let mut text = match histories.len() {
        0 => "It has no snapshot, so nothing can be restored from it.\n".into(),
        1 => String::new(),
        count => format!("It holds {count} histories. To choose one, add its timeline to the URL.\n"),
    };
    for windows in &histories {
        let row = |window: &Window| {
            let timeline =
                window.url.strip_prefix(folder).filter(|rest| !rest.is_empty()).unwrap_or(&window.url);
            let positions = format!("{} to {}", window.earliest_position, window.latest_position);
            [
                show_micros(window.earliest_time),
                show_micros(window.latest_time),
                positions,
                timeline.to_owned(),
            ]
        };
        let header = ["FROM", "TO", "POSITIONS", "TIMELINE"].map(String::from);
        let rows: Vec<_> = [header].into_iter().chain(windows.iter().map(row)).collect();
        let _ = write!(text, "\n{}", table::align(&rows, 0..4));
        for (from, to) in frappe_backup::gaps(windows) {
            let _ = writeln!(
                text,
                "Gap: no time between {} and {} can be restored.",
                show_micros(from),
                show_micros(to)
            );
        }
    }
    text
}

fn to_json(listing: &Listing) -> Value {
    let window = |window: &Window| {
        json!({
            "url": window.url,
            "epoch": window.epoch,
            "history": window.history,
            "earliestTime": show_micros(window.earliest_time),
            "earliestPosition": window.earliest_position,
            "latestTime": show_micros(window.latest_time),
            "latestPosition": window.latest_position,
        })
    };
    let backup = |backup: &ListedBackup| {
        let ListedBackup { url, time, epoch, bytes } = backup;
        json!({"url": url, "time": show_micros(*time), "epoch": epoch, "bytes": bytes})
    };
    let mut gaps = Vec::new();
    for windows in histories(&listing.windows) {
        let history = windows[0].history;
        let gap = |(from, to)| json!({"history": history, "from": show_micros(from), "to": show_micros(to)});
        gaps.extend(frappe_backup::gaps(&windows).map(gap));
    }
    json!({
        "url": listing.url,
        "windows": listing.windows.iter().map(window).collect::<Vec<_>>(),
        "gaps": gaps,
        "backups": listing.backups.iter().map(backup).collect::<Vec<_>>(),
        "archiveObjects": listing.archive_objects,
        "archiveBytes": listing.archive_bytes,
    })
}
