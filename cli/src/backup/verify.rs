//! `frappe backup --verify URL`: reads one object, or every object of a folder, from this machine.

use std::{pin::pin, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use frappe_api::admin::Window;
use frappe_backup::{
    Bucket, Path, Scan, Until, Url,
    archive::{Archive, Object, Timeline, TimelineId, Verified},
    catalogue, explain, select,
};
use frappe_store::backup::Summary;
use futures::TryStreamExt;
use indicatif::{HumanBytes, ProgressBar};

use super::{describe, list::render_windows};
use crate::{announce, bucket, chain, print, progress::bar};

/// A running group uploads several objects at once, so a listing may show one without the one before it.
const SECOND_LOOK_AFTER: Duration = Duration::from_secs(2);

/// It gives the exit status of a warning: a window ends early, but a later one reaches the archive's end.
#[derive(Debug, thiserror::Error)]
#[error("every object is whole, but some of the log cannot be restored")]
pub struct LacksLog;

pub async fn run(url: &Url) -> Result<()> {
    let bucket = bucket::open(url)?;
    let Some(bytes) = select::object_size(&bucket, url).await? else {
        return check_folder(&bucket, url).await;
    };
    let summary = check_backup(&bucket, &url.path, &bar("checking the backup".into(), bytes)).await?;
    print(&format!("{url} is whole.\n{}", describe(&summary)))
}

async fn check_backup(bucket: &Bucket, path: &Path, bar: &ProgressBar) -> Result<Summary> {
    let mut scan = Scan::new(Until::default());
    let mut content = pin!(bucket.download(path).await?);
    while let Some(data) = content.try_next().await? {
        scan.feed(&data).with_context(|| bucket.url(path))?;
        bar.inc(data.len() as u64);
    }
    Ok(scan.finish().with_context(|| bucket.url(path))?.0)
}

async fn check_folder(bucket: &Bucket, url: &Url) -> Result<()> {
    let mut archive = Archive::list(bucket, &url.path).await?;
    let backups = catalogue::list(bucket, &url.path).await?;
    let sizes = archive.timelines.iter().flat_map(|timeline| timeline.objects.values().copied());
    let sizes: Vec<u64> = sizes.chain(backups.iter().map(|backup| backup.bytes)).collect();
    ensure!(!sizes.is_empty(), "there is no backup and no archive at {url}");

    let bar = bar("checking every object".into(), sizes.iter().sum());
    let mut verified = archive.verify(bucket, &url.path, |bytes| bar.inc(bytes)).await;
    let folder = TimelineId::at(&url.path).map_or(url.path.clone(), |(_, folder)| folder);
    let url_of = |timeline: &Timeline| format!("{}/", bucket.url(&timeline.id.within(&folder)));
    if !verified.faults.is_empty() || !breaks(&archive, url_of).is_empty() {
        tokio::time::sleep(SECOND_LOOK_AFTER).await;
        archive = look_again(bucket, url, &archive, &mut verified, url_of).await?;
    }
    let mut faults = verified.faults;
    for backup in &backups {
        let path = backup.name.within(&url.path);
        if let Err(error) = check_backup(bucket, &path, &bar).await {
            // Retention may have deleted it meanwhile.
            let is_there =
                catalogue::list(bucket, &url.path).await?.iter().any(|other| other.name == backup.name);
            faults.extend(is_there.then(|| explain(&error)));
        }
    }
    drop(bar);

    let mut report = format!(
        "Read {} objects of the archive and {} scheduled backup{} in {url}, {}.\n",
        verified.objects,
        backups.len(),
        if backups.len() == 1 { "" } else { "s" },
        HumanBytes(sizes.iter().sum()),
    );
    if !archive.timelines.is_empty() {
        let windows: Vec<Window> = archive.windows().into_iter().map(Into::into).collect();
        report += &render_windows(&Url { is_folder: true, ..url.clone() }.to_string(), &windows);
    }
    let breaks = breaks(&archive, url_of);
    report.extend(breaks.iter().map(|found| format!("{}\n", found.line)));
    report.extend(faults.iter().map(|fault| format!("Damaged: {fault}\n")));
    // The verdict counts even if nobody reads the report.
    announce(&report)?;
    match faults.len() {
        0 if breaks.iter().any(|found| found.is_at_end) => {
            bail!("the latest commands cannot be restored; a running group uploads a new snapshot for them")
        }
        0 if !breaks.is_empty() => Err(LacksLog.into()),
        0 => print("Every object is whole.\n"),
        1 => bail!("1 object is damaged, so a restore that needs it fails"),
        count => bail!("{count} objects are damaged, so a restore that needs one of them fails"),
    }
}

/// The archive as far as it reached before, without what has expired since and with what was on its way.
async fn look_again(
    bucket: &Bucket,
    url: &Url,
    before: &Archive,
    verified: &mut Verified,
    url_of: impl Fn(&Timeline) -> String,
) -> Result<Archive> {
    let mut archive = Archive::list(bucket, &url.path).await?;
    let (mut timelines, mut arrivals) = (Vec::new(), Vec::new());
    for old in &before.timelines {
        let found = archive.timelines.iter().find(|timeline| timeline.id == old.id);
        let mut now = found.cloned().unwrap_or_else(|| Timeline::new(old.id));
        // A timeline that had only just begun may have its first snapshot by now.
        let end = if old.objects.keys().any(Object::is_snapshot) { chain::end(old) } else { u64::MAX };
        now.objects.retain(|object, _| object.position().0 <= end);
        for gone in old.objects.keys().filter(|object| !now.objects.contains_key(object)) {
            let gone = url_of(old) + &gone.name();
            verified.faults.retain(|fault| !fault.starts_with(&gone));
        }
        let mut arrived = now.clone();
        arrived.objects.retain(|object, _| !old.objects.contains_key(object));
        arrivals.push(arrived);
        timelines.push(now);
    }
    archive.timelines = arrivals;
    let more = archive.verify(bucket, &url.path, drop).await;
    verified.objects += more.objects;
    verified.faults.extend(more.faults);
    archive.timelines = timelines;
    Ok(archive)
}

/// A place where a timeline's log does not go on, or leads nowhere.
struct Break {
    line: String,
    /// No later window of its group makes up for it.
    is_at_end: bool,
}

fn breaks(archive: &Archive, url_of: impl Fn(&Timeline) -> String) -> Vec<Break> {
    let windows = archive.windows();
    let mut breaks = Vec::new();
    for timeline in &archive.timelines {
        let (id, url) = (timeline.id, url_of(timeline));
        breaks.extend(chain::holes(timeline).into_iter().map(|(first, last)| Break {
            line: format!("Missing: no object in {url} has the commands {first} to {last}."),
            is_at_end: false,
        }));
        let reached =
            windows.iter().filter(|window| window.url == url).map(|window| window.latest_position).max();
        let end = chain::end(timeline);
        let line = match reached {
            None if !timeline.objects.is_empty() => format!("Unreachable: {url} has no snapshot."),
            Some(reached) if reached < end => format!(
                "Unreachable: the log in {url} goes on to position {end}, but no snapshot leads \
                 beyond {reached}."
            ),
            _ => continue,
        };
        let is_later = |other: &Timeline| other.id.is_of_same_group(id) && other.id.epoch > id.epoch;
        breaks.push(Break { line, is_at_end: !archive.timelines.iter().any(is_later) });
    }
    breaks
}
