//! The calls of `frappe.backup.v1.Backup` for which the member itself reads or writes a bucket.

use std::{pin::pin, sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use frappe_api::backup::{
    BackUpRequest, BackUpResponse, BackupOutcome, Fetched, ListRequest, Listing, SelectRequest, Selection,
    stage_request::Fetch,
};
use frappe_backup::{Scan, Until, Url, explain, scheduled::Attempt, select, time::to_micros};
use frappe_store::Import;
use futures::TryStreamExt;
use prost::Message;
use tokio::{
    sync::{mpsc, watch},
    time::{sleep, timeout},
};
use tonic::Status;

use crate::{
    active::Active,
    buckets::{Buckets, archiver},
    disk::{blocking, store_status},
    process::wall_clock,
    sidecar::Sidecar,
};

/// How often a long call shows its caller that the member is still there.
pub const HEARTBEAT: Duration = Duration::from_secs(1);
/// How long a member gets to begin a backup, which takes a quorum.
const BEGIN_TIMEOUT: Duration = Duration::from_secs(15);
/// The disk is given about this much at a time.
const IMPORT_BYTES: usize = 1 << 20;

fn status(error: anyhow::Error) -> Status {
    match error.downcast::<Status>() {
        Ok(status) => status,
        Err(error) if select::ends_early(&error) => Status::out_of_range(explain(&error)),
        Err(error) => Status::failed_precondition(explain(&error)),
    }
}

/// Runs a task on the buckets' thread. It is abandoned if the call is.
async fn run<T: Send + 'static>(
    sidecar: &Sidecar,
    task: impl Future<Output = Result<T>> + Send + 'static,
) -> Result<T, Status> {
    sidecar.buckets.spawn(task).await.unwrap_or_else(|error| Err(error.into())).map_err(status)
}

pub async fn select(
    sidecar: &Sidecar,
    request: SelectRequest,
    is_operator: bool,
) -> Result<Selection, Status> {
    let (bucket, url) = sidecar.buckets.open(request.location, is_operator).map_err(status)?;
    let until = Until::from(request.until.unwrap_or_default());
    let mut own_timeline = None;
    if let (Some(config), Some(active)) = (sidecar.buckets.config(), sidecar.state().running().cloned())
        && let Ok(own_folder) = config.url.parse::<Url>()
        && own_folder.contains(&url)
    {
        bring_archive_up_to(&active, &sidecar.buckets, until).await;
        // A URL below the folder names its timeline or its backup itself.
        own_timeline = url.contains(&own_folder).then(|| archiver::timeline(&active, &config));
    }
    match own_timeline {
        Some(own) => run(sidecar, async move { select::select_as(&bucket, &url, until, own).await }).await,
        None => run(sidecar, async move { select::select(&bucket, &url, until).await }).await,
    }
}

/// The point may be in the last few seconds, or after the last command of an idle group, and then only a member can
/// tell. If this fails, the selection says where the archive ends.
async fn bring_archive_up_to(active: &Arc<Active>, buckets: &Buckets, until: Until) {
    let Some(end) = active.member().archiving().and_then(|archiving| archiving.uploaded()) else { return };
    let is_there = until.position.is_some_and(|position| position <= end.cursor.position.0)
        || until.time.is_some_and(|time| to_micros(time) <= end.until);
    if !is_there && let Err(error) = archiver::flush(active, buckets, archiver::vouch(active).await).await {
        tracing::warn!("cannot bring the archive up to date for a restore: {}", explain(&error));
    }
}

pub async fn list(sidecar: &Sidecar, request: ListRequest, is_operator: bool) -> Result<Listing, Status> {
    let (bucket, url) = sidecar.buckets.open(request.location, is_operator).map_err(status)?;
    run(sidecar, async move { select::list(&bucket, &url.path).await }).await
}

/// Feeds a selection to an import. `progress` counts its bytes.
pub async fn fetch(
    sidecar: &Sidecar,
    Fetch { location, selection, until }: Fetch,
    is_operator: bool,
    mut import: Import,
    progress: watch::Sender<u64>,
) -> Result<(Import, Fetched), Status> {
    let (bucket, url) = sidecar.buckets.open(location, is_operator).map_err(status)?;
    let (selection, until) = (selection.unwrap_or_default(), Until::from(until.unwrap_or_default()));
    let fetching = async move {
        ensure!(url.contains(&selection.url.parse()?), "{} is not in {url}", selection.url);
        let mut content = select::read(&bucket, &selection, until).await?;
        let (mut scan, mut checksum, mut gathered) = (Scan::new(until), 0, Vec::new());
        loop {
            let data = content.try_next().await?;
            if let Some(data) = &data {
                scan.feed(data)?;
                checksum = crc32c::crc32c_append(checksum, data);
                progress.send_modify(|bytes| *bytes += data.len() as u64);
                gathered.extend_from_slice(data);
            }
            if data.is_none() || gathered.len() >= IMPORT_BYTES {
                let data = std::mem::take(&mut gathered);
                import = blocking(move || import.feed(&data).map(|()| import)).await.map_err(store_status)?;
            }
            if data.is_none() {
                break;
            }
        }
        let (summary, reach) = scan.finish()?;
        let fetched = Fetched {
            head: summary.head.encode_to_vec().into(),
            last_time: summary.time,
            bytes: summary.bytes,
            checksum,
            reached_time: to_micros(reach.time),
            is_short: reach.is_short,
        };
        Ok((import, fetched))
    };
    run(sidecar, fetching).await
}

pub async fn back_up(
    sidecar: Arc<Sidecar>,
    request: BackUpRequest,
    answers: mpsc::Sender<Result<BackUpResponse, Status>>,
) {
    let mut attempt = pin!(run(&sidecar, attempt(sidecar.clone(), request)));
    loop {
        tokio::select! {
            outcome = &mut attempt => {
                let _ = answers.send(outcome.map(|outcome| BackUpResponse { outcome: Some(outcome) })).await;
                return;
            }
            () = answers.closed() => return,
            () = sleep(HEARTBEAT) => {
                let _ = answers.try_send(Ok(BackUpResponse::default()));
            }
        }
    }
}

async fn attempt(sidecar: Arc<Sidecar>, request: BackUpRequest) -> Result<BackupOutcome> {
    let (bucket, url) = sidecar.buckets.open(request.location, true)?;
    let order = request.order.context("the order is missing")?;
    let epoch = order.epoch;
    let mut attempt = Attempt::begin(bucket, url.path, order).await?;
    if !attempt.needs_upload() {
        return attempt.finish(None).await;
    }
    // These failures are the member's own, so the operator turns to another.
    let unavailable = |why: &dyn std::fmt::Display| Status::unavailable(why.to_string());
    let begun = timeout(BEGIN_TIMEOUT, super::backup::committed_end(&sidecar)).await;
    let (active, through) =
        begun.map_err(|_| unavailable(&"no answer in time"))?.map_err(|why| unavailable(&why.message()))?;
    ensure!(active.epoch == epoch, unavailable(&"a new epoch has begun"));
    let group = sidecar.process.options.group.clone();
    let export = active.with_history_store(move |store| store.export(&group, wall_clock(), through)).await;
    let export = export.map_err(|error| unavailable(&error))?;
    let position = export.head.position.0;
    attempt.upload(archiver::pieces(active, export).map_err(|error| unavailable(&error).into())).await?;
    attempt.finish(Some(position)).await
}
