//! Writes a group's backup to a bucket, through this machine.

use std::{fs::DirBuilder, os::unix::fs::DirBuilderExt, path::PathBuf};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use frappe_backup::{Bucket, Path, Url, scheduled::Attempt, select};
use frappe_driver::{BackupError, Download, GroupBackupClient};
use frappe_status::Status;
use futures::{Stream, stream};

use super::{begin_download, check_may_begin_again, describe};
use crate::{
    bucket,
    progress::{advance, bar},
    salvage::Members,
};

pub enum Destination {
    Object(Bucket, Path),
    /// The group's folder, under the name of a scheduled backup.
    Scheduled(Box<Attempt>),
}

/// A `file://` URL is written as any file is, which keeps it private. As in a bucket, it needs no folder.
pub fn file_for(url: &Url) -> Result<PathBuf> {
    let path = PathBuf::from(format!("/{}", url.path));
    if let Some(folder) = path.parent() {
        let made = DirBuilder::new().recursive(true).mode(0o700).create(folder);
        made.with_context(|| format!("cannot make the folder {}", folder.display()))?;
    }
    Ok(path)
}

impl Destination {
    pub async fn object(url: &Url, overwrite: bool) -> Result<Self> {
        let bucket = bucket::open(url)?;
        ensure!(
            overwrite || select::object_size(&bucket, url).await?.is_none(),
            "{url} exists; choose another name, or pass --overwrite"
        );
        Ok(Self::Object(bucket, url.path.clone()))
    }

    async fn write(&mut self, content: impl Stream<Item = Result<Bytes>>) -> Result<()> {
        match self {
            Self::Object(bucket, path) => {
                bucket.check_size(path, bucket.upload(path, None, content).await?).await
            }
            Self::Scheduled(attempt) => attempt.upload(content).await,
        }
    }

    /// Returns the backup's URL.
    async fn finish(self, position: u64) -> Result<String> {
        match self {
            Self::Object(bucket, path) => Ok(bucket.url(&path)),
            Self::Scheduled(attempt) => {
                Ok(attempt.finish(Some(position)).await?.backup.unwrap_or_default().url)
            }
        }
    }
}

/// Returns the report. `salvage` is given for a backup without a quorum.
pub async fn save(
    mut backup_client: GroupBackupClient,
    mut destination: Destination,
    salvage: Option<(&Status, &Members)>,
) -> Result<String> {
    loop {
        let (mut download, caveats) = begin_download(&backup_client, salvage).await?;
        let Err(error) = destination.write(pieces(&mut download)).await else {
            let url = destination.finish(download.summary().head.position.0).await?;
            let (sources, summary) = (download.sources.join(", "), describe(download.summary()));
            return Ok(format!("Wrote {url}, from {sources}.\n{summary}{caveats}"));
        };
        // Any other error is the bucket's.
        let error = error.downcast::<BackupError>()?;
        check_may_begin_again(&mut backup_client, &download, error, salvage.is_some())?;
    }
}

fn pieces(download: &mut Download) -> impl Stream<Item = Result<Bytes>> {
    let bar = bar(format!("reading from {}", download.sources.join(", ")), 0);
    stream::try_unfold((download, bar), |(download, bar)| async move {
        let Some(data) = download.next().await? else { return anyhow::Ok(None) };
        advance(&bar, data.len(), download.expected_bytes);
        Ok(Some((data, (download, bar))))
    })
}
