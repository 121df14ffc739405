//! What a restore from a URL means: one backup, the newest in a folder, or a part of the archive.
//!
//! Selecting and reading are two steps, so that several members can read the very same thing.

#[cfg(test)]
mod tests;

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use frappe_api::{
    backup::{ListedBackup, Listing, Selection},
    v1,
};
use frappe_core::{Cursor, Position};
use frappe_store::backup::Head;
use futures::{StreamExt, TryStreamExt, stream::BoxStream};
use jiff::Timestamp;
use object_store::{ObjectStoreExt, path::Path};

use crate::{
    Bucket, Refusal, Until, Url,
    archive::{Archive, Excerpt, Object, TimelineId},
    catalogue::{self, Content, Entry, HEAD_BYTES},
    choice,
    time::to_micros,
};

/// The size of the object at this URL, or `None` if the URL can only mean a folder.
pub async fn object_size(bucket: &Bucket, url: &Url) -> Result<Option<u64>> {
    if url.is_folder {
        return Ok(None);
    }
    match bucket.store.head(&url.path).await {
        Ok(object) => Ok(Some(object.size)),
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        Err(error) => Err(crate::reason::reason(error)).with_context(|| format!("cannot read {url}")),
    }
}

/// If the point is not there, the error is a [`Refusal`].
pub async fn select(bucket: &Bucket, url: &Url, until: Until) -> Result<Selection> {
    if let Some(bytes) = object_size(bucket, url).await? {
        return Backup::read(bucket, url.path.clone(), bytes).await?.selected(bucket, until);
    }
    let archive = Archive::list(bucket, &url.path).await?;
    let is_timeline = TimelineId::at(&url.path).is_some();
    let scheduled = if is_timeline { Vec::new() } else { catalogue::list(bucket, &url.path).await? };
    if archive.windows().is_empty() {
        return match choose(bucket, url, scheduled, until).await? {
            Some(backup) => backup.selected(bucket, until),
            None if url.is_folder => bail!("there is no scheduled backup in {url}, and no archive"),
            None => bail!("{url} does not exist"),
        };
    }
    let folder = TimelineId::at(&url.path).map_or(url.path.clone(), |(_, folder)| folder);
    let exactly = Until { accept_earlier_end: false, ..until };
    if until.position.is_some() || until.time.is_some() {
        if let Ok(excerpt) = archive.select(exactly)? {
            return Ok(describe(bucket, &folder, &excerpt));
        }
        // A scheduled backup may hold a point that is older than the archive, or newer.
        if let Ok(Some(backup)) = choose(bucket, url, scheduled.clone(), until).await
            && backup.holds(exactly)
        {
            return backup.selected(bucket, until);
        }
    }
    let excerpt = archive.select(until)??;
    let selection = describe(bucket, &folder, &excerpt);
    match newer_backup(bucket, url, &scheduled, &excerpt, until).await? {
        None if until == Until::default() => {
            check_nothing_is_left_out(&archive, &selection, excerpt.timeline).map(|()| selection)
        }
        None => Ok(selection),
        Some(backup) if backup.head.epoch == excerpt.timeline.epoch => backup.selected(bucket, until),
        Some(backup) => bail!(
            "{url} holds a scheduled backup of another epoch that is newer than its archive; restore from the one that \
             you want: {} or {}",
            bucket.url(&backup.path),
            selection.url
        ),
    }
}

/// The same for a member of a group, where `url` is that group's own folder. A point that the group's own archive has
/// means that, whoever else writes to the folder.
pub async fn select_as(bucket: &Bucket, url: &Url, until: Until, own: TimelineId) -> Result<Selection> {
    if until.position.is_some() || until.time.is_some() {
        let archive = Archive::list_where(bucket, &url.path, |id| id.is_of_same_group(own)).await?;
        if let Ok(excerpt) = archive.select(Until { accept_earlier_end: false, ..until })? {
            return Ok(describe(bucket, &url.path, &excerpt));
        }
    }
    select(bucket, url, until).await
}

/// Whoever names no point wants all that there is. A missing object must not silently cost them the log
/// after it, nor bring back what a restore has dropped.
fn check_nothing_is_left_out(archive: &Archive, selection: &Selection, id: TimelineId) -> Result<()> {
    let is_later = |other: TimelineId| other.is_of_same_group(id) && other.epoch > id.epoch;
    if let Some(later) = archive.timelines.iter().find(|timeline| is_later(timeline.id)) {
        bail!(Refusal::EndsEarly(format!(
            "the group went on in epoch {} after a restore or a recovery, but no snapshot of that has reached the \
             archive, which ends with the state from before",
            later.id.epoch
        )));
    }
    let timeline = archive.timelines.iter().find(|timeline| timeline.id == id);
    let last = timeline.and_then(|timeline| timeline.objects.keys().next_back());
    let Selection { url, position, .. } = selection;
    match last.map(|object| object.position().0).filter(|end| end > position) {
        None => Ok(()),
        Some(end) => bail!(Refusal::EndsEarly(format!(
            "the log in {url} goes on to position {end}, but an object is missing, so a restore reaches \
             only {position}"
        ))),
    }
}

fn describe(bucket: &Bucket, folder: &Path, excerpt: &Excerpt) -> Selection {
    let (epoch, last) = (excerpt.timeline.epoch, excerpt.last());
    Selection {
        url: format!("{}/", bucket.url(&excerpt.timeline.within(folder))),
        epoch,
        bytes: excerpt.bytes,
        until: excerpt.until,
        snapshot: excerpt.snapshot.name(),
        last: Some(v1::Cursor { epoch, position: last.position.0, branch: last.line }),
        passed_over: Vec::new(),
        position: last.position.0,
    }
}

/// A backup in one object.
struct Backup {
    path: Path,
    bytes: u64,
    head: Head,
    passed_over: Vec<String>,
}

impl Backup {
    async fn read(bucket: &Bucket, path: Path, bytes: u64) -> Result<Self> {
        let failed = || format!("cannot restore {}", bucket.url(&path));
        let start = match bytes {
            0 => Bytes::new(),
            _ => bucket.peek(&path, (bytes > HEAD_BYTES).then_some(HEAD_BYTES)).await?.0,
        };
        let head = catalogue::read_head(&start).with_context(failed)?;
        let head =
            head.with_context(|| format!("it is cut short, after {bytes} bytes")).with_context(failed)?;
        Ok(Self { path, bytes, head, passed_over: Vec::new() })
    }

    fn holds(&self, until: Until) -> bool {
        let lifetime = self.head.epoch.saturating_mul(1000)..=self.head.taken_at;
        until.bounds(&self.head).is_ok() && until.time.is_none_or(|time| lifetime.contains(&to_micros(time)))
    }

    fn selected(self, bucket: &Bucket, until: Until) -> Result<Selection> {
        let url = bucket.url(&self.path);
        until.bounds(&self.head).with_context(|| format!("cannot restore {url}"))?;
        let Self { bytes, head, passed_over, .. } = self;
        Ok(Selection {
            url,
            epoch: head.epoch,
            bytes,
            until: head.taken_at,
            position: head.position.0,
            passed_over,
            ..Selection::default()
        })
    }
}

async fn choose(bucket: &Bucket, url: &Url, mut found: Vec<Entry>, until: Until) -> Result<Option<Backup>> {
    let now = Timestamp::now();
    if !choice::is_plain(&found, now) {
        found = catalogue::inspect(bucket, &url.path, found, Content::of).await?;
    }
    let choice = choice::choose(&found, until.time, now)
        .with_context(|| format!("cannot choose a backup in {url}"))?;
    let Some(choice) = choice else { return Ok(None) };
    let bytes = found.iter().find(|entry| entry.name == choice.backup).map_or(0, |entry| entry.bytes);
    let backup = Backup::read(bucket, choice.backup.within(&url.path), bytes).await?;
    Ok(Some(Backup { passed_over: choice.passed_over.iter().map(|name| name.file()).collect(), ..backup }))
}

/// The newest scheduled backup that comes closer to the point than the archive does, as after the archive was
/// turned off.
async fn newer_backup(
    bucket: &Bucket,
    url: &Url,
    scheduled: &[Entry],
    excerpt: &Excerpt,
    until: Until,
) -> Result<Option<Backup>> {
    let now = Timestamp::now();
    let is_closer = |entry: &&Entry| {
        let time = entry.name.time;
        !entry.is_misdated(now)
            && to_micros(time) > excerpt.until
            && until.time.is_none_or(|until| time <= until)
    };
    let Some(entry) = scheduled.iter().rfind(is_closer) else { return Ok(None) };
    let backup = Backup::read(bucket, entry.name.within(&url.path), entry.bytes).await?;
    let adds_commands =
        backup.head.epoch != excerpt.timeline.epoch || backup.head.position > excerpt.last().position;
    Ok((adds_commands && until.bounds(&backup.head).is_ok()).then_some(backup))
}

/// The selection as one backup. `bucket` is the one that it was selected in.
pub async fn read(
    bucket: &Bucket,
    selection: &Selection,
    until: Until,
) -> Result<BoxStream<'static, Result<Bytes>>> {
    let url: Url = selection.url.parse()?;
    let Some(last) = selection.last else {
        return Ok(bucket.download(&url.path).await?.map_err(anyhow::Error::from).boxed());
    };
    let named = TimelineId::at(&url.path).zip(Object::parse(&selection.snapshot));
    let ((timeline, folder), snapshot) =
        named.with_context(|| format!("{url} is no timeline of an archive"))?;
    let last = Cursor { position: Position(last.position), line: last.branch };
    let excerpt = Excerpt::find(bucket, &folder, (timeline, snapshot), last, selection.until).await?;
    excerpt.read(bucket, &folder, until.position).await
}

/// All that a group can be restored from in a folder, or in one timeline.
pub async fn list(bucket: &Bucket, folder: &Path) -> Result<Listing> {
    let archive = Archive::list(bucket, folder).await?;
    let sizes = || archive.timelines.iter().flat_map(|timeline| timeline.objects.values());
    let backups = catalogue::list(bucket, folder).await?;
    Ok(Listing {
        url: format!("{}/", bucket.url(folder).trim_end_matches('/')),
        windows: archive.windows().into_iter().map(Into::into).collect(),
        backups: backups.iter().map(|entry| listed(bucket, folder, entry.name, entry.bytes)).collect(),
        archive_bytes: sizes().sum(),
        archive_objects: sizes().count() as u64,
    })
}

pub(crate) fn listed(bucket: &Bucket, folder: &Path, name: catalogue::Name, bytes: u64) -> ListedBackup {
    ListedBackup {
        url: bucket.url(&name.within(folder)),
        time: to_micros(name.time),
        epoch: name.epoch,
        bytes,
    }
}

/// Whether an error of [`select`] says that what is there ends before the point.
pub fn ends_early(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(Refusal::EndsEarly(_)))
}
