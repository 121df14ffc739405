//! Prints the log that is in a bucket: that of one backup, or of the newest timeline of an archive.

use std::pin::pin;

use anyhow::{Context, Result};
use frappe_backup::{
    Bucket, Path, Until, Url,
    archive::{Archive, Object},
    select,
};
use futures::{StreamExt, TryStreamExt, stream};

use super::{Options, backup::Printer};
use crate::{bucket, chain, remark};

/// So many pieces of log are fetched at once, which hides most of the bucket's latency.
const FETCHED_AT_ONCE: usize = 6;

pub async fn print(url: &Url, options: &Options) -> Result<()> {
    let bucket = bucket::open(url)?;
    let selection =
        select::select(&bucket, url, Until { accept_earlier_end: true, ..Until::default() }).await?;
    let selected: Url = selection.url.parse()?;
    if selected != *url {
        remark(&format!("This is the log in {selected}\n"));
    }
    match selection.last {
        Some(_) => print_timeline(&bucket, &selected.path, options).await,
        None => print_object(&bucket, &selected.path, Printer::of_backup(options)).await,
    }
}

async fn print_object(bucket: &Bucket, path: &Path, mut printer: Printer<'_>) -> Result<()> {
    let mut content = pin!(bucket.download(path).await?);
    while let Some(data) = content.try_next().await? {
        printer.feed(&data).with_context(|| bucket.url(path))?;
    }
    printer.finish().with_context(|| bucket.url(path))
}

async fn print_timeline(bucket: &Bucket, folder: &Path, options: &Options) -> Result<()> {
    let timeline = Archive::list(bucket, folder).await?.timelines.pop().context("the timeline is gone")?;
    let mut after = options.start_after(chain::end(&timeline))?;
    let fetch = |object: Object| async move {
        let path = folder.clone().join(object.name());
        let content = if object.is_snapshot() { None } else { Some(bucket.get(&path).await?) };
        anyhow::Ok((object, path, content))
    };
    let mut fetched = stream::iter(chain::log_after(&timeline, after)).map(fetch).buffered(FETCHED_AT_ONCE);
    while let Some((object, path, content)) = fetched.try_next().await? {
        if chain::start(&object) > after {
            remark(&format!(
                "The archive's log lacks the commands {} to {}.\n",
                after + 1,
                chain::start(&object)
            ));
        }
        let mut printer = Printer::of_archived(options, &object, after);
        match content {
            Some(content) => {
                printer.feed(&content).and_then(|()| printer.finish()).with_context(|| bucket.url(&path))?
            }
            None => print_object(bucket, &path, printer).await?,
        }
        after = object.position().0;
    }
    Ok(())
}
