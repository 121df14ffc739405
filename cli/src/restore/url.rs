//! A restore from a URL. The members fetch it if they can, and otherwise this machine relays it.

use std::io;

use anyhow::{Context, Result, anyhow};
use frappe_api::backup::{Location, Selection};
use frappe_backup::{
    Bucket, Url,
    archive::{Kind, Object},
    explain, select,
    time::from_micros,
};
use frappe_driver::{BackupError, GroupBackupClient, Reach, RestoreHandle, Until};
use frappe_status::Status;
use futures::TryStreamExt;
use indicatif::HumanBytes;

use super::{Preview, describe, with_advice};
use crate::{
    bucket::{self, Route},
    progress::{self, Spinner},
    target::Target,
    time::{show, show_micros},
};

pub struct FromUrl {
    reader: Reader,
    selection: Selection,
}

enum Reader {
    Members(Location),
    ThisMachine(Bucket),
}

impl FromUrl {
    pub(super) async fn select(
        url: &Url,
        until: Until,
        relay: bool,
        target: &Target,
        status: &Status,
    ) -> Result<(Self, Preview)> {
        let mut spinner = Spinner::default();
        spinner.show(format!("looking at {url}"));
        let backup_client = target.backup_client(status).await;
        let route = match backup_client.members_use_buckets().await {
            _ if relay => Route::Relay("you passed --relay"),
            Ok(true) => Route::choose(url, target.own_folder(status).await?.as_ref(), target)?,
            Ok(false) => Route::Relay("a sidecar is older than release 0.4.0"),
            Err(_) => Route::Relay("no member answers"),
        };
        let (reader, selected, how) = match route {
            Route::Members(location) => {
                let whose = if location.settings.is_some() { "this machine's" } else { "the group's" };
                let selected = backup_client.select(&location, until).await;
                let how = format!("The members fetch it, with {whose} credentials.");
                (Reader::Members(location), selected, how)
            }
            Route::Relay(why) => {
                let bucket = bucket::open(url)
                    .with_context(|| format!("this machine must read the bucket, because {why}"))?;
                let selected = select::select(&bucket, url, until).await.map_err(refusal);
                (Reader::ThisMachine(bucket), selected, format!("This machine relays it, because {why}."))
            }
        };
        let selection = selected.map_err(|error| match error {
            BackupError::EndsEarly(why) => ends_early(&why),
            error => error.into(),
        })?;
        let (kept, reached) = foresee(&selection, until)?;
        let preview = Preview { source: format!("{}{how}\n", describe_selection(&selection)), kept, reached };
        Ok((Self { reader, selection }, preview))
    }

    pub async fn prepare(&self, backup_client: &GroupBackupClient, until: Until) -> Result<RestoreHandle> {
        let Self { reader, selection } = self;
        let prepared = match reader {
            Reader::Members(location) => {
                let bar = progress::bar("the members are fetching it".into(), selection.bytes);
                let progress = |bytes: u64| bar.set_position(bytes.min(selection.bytes));
                backup_client.prepare_restore_from(location, selection, until, progress).await
            }
            Reader::ThisMachine(bucket) => {
                let bar = progress::bar("relaying it".into(), selection.bytes);
                let content = select::read(bucket, selection, until).await?;
                let content =
                    content.inspect_ok(|piece| progress::advance(&bar, piece.len(), selection.bytes));
                backup_client
                    .prepare_restore(content.map_err(|error| io::Error::other(explain(&error))), until)
                    .await
            }
        };
        prepared.map_err(with_advice).with_context(|| format!("cannot restore {}", selection.url))
    }
}

/// As a member would report it.
fn refusal(error: anyhow::Error) -> BackupError {
    let why = explain(&error);
    if select::ends_early(&error) { BackupError::EndsEarly(why) } else { BackupError::Group(why) }
}

fn ends_early(why: &str) -> anyhow::Error {
    anyhow!("{why}; with --accept-earlier-end, the restore takes the last state that it can reach")
}

fn describe_selection(selection: &Selection) -> String {
    let Selection { url, epoch, bytes, snapshot, passed_over, .. } = selection;
    let from = match Object::parse(snapshot).map(|object| object.kind) {
        Some(Kind::Snapshot { position, time }) if position.0 > 0 => {
            format!("the snapshot at position {position}, {}, and the log after it", show_micros(time))
        }
        Some(_) => "the log from its first command".into(),
        None => format!("a backup that was taken at {}", show_micros(selection.until)),
    };
    let passed_over =
        passed_over.iter().map(|name| format!("{name} is dated in the future, and is passed over.\n"));
    let passed_over: String = passed_over.collect();
    format!(
        "{url}\n  epoch     {epoch}\n  from      {from}\n  size      {}\n{passed_over}",
        HumanBytes(*bytes)
    )
}

/// What the group is to hold, and the state that this gives if that is known before the log has been read.
fn foresee(selection: &Selection, until: Until) -> Result<(String, String)> {
    let (last, end) = (selection.position, from_micros(selection.until));
    let position = until.position.filter(|&position| position <= last);
    let kept = match (position, until.time.filter(|&time| time <= end)) {
        (Some(position), None) => format!("the first {position} of that history"),
        (None, Some(time)) => format!("that history through {}", show(time)),
        (Some(position), Some(time)) => {
            format!("that history through {}, but at most its first {position} commands", show(time))
        }
        (None, None) => {
            let is_short = until.position.is_some() || until.time.is_some();
            // The members would refuse it too, but only after they have fetched it all.
            if is_short && !until.accept_earlier_end {
                let url = &selection.url;
                return Err(ends_early(&format!("{url} ends at {}, with position {last}", show(end))));
            }
            let reached = describe(Reach { position: last, time: end, is_short });
            return Ok((format!("the first {last} of that history"), reached));
        }
    };
    Ok((kept, String::new()))
}
