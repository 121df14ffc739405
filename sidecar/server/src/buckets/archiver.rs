//! Runs the uploader of an active member while the members have settled on this one, and uploads the end of the
//! log before the member's epoch or its process ends.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result};
use frappe_api::admin;
use frappe_backup::{
    Bucket, Config, Url,
    archive::{Report, TimelineId, Tuning, Uploader},
    explain,
};
use frappe_core::{ArchiveEnd, Bootstrap};
use frappe_member::{ArchiveTerms, Archiving};
use frappe_store::Keep;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

pub use super::source::{pieces, vouch};
use super::{Buckets, source::MemberSource};
use crate::{active::Active, disk::OffThread};

/// How often the member's decision is looked at.
const PERIOD: Duration = Duration::from_millis(200);
/// How long a restore or a stop waits for a bucket.
const FLUSH_PATIENCE: Duration = Duration::from_secs(3);

fn terms(config: Option<&Config>) -> Option<ArchiveTerms> {
    let config = config?;
    Some(ArchiveTerms { destination: config.destination(), max_log_bytes: config.archive?.max_log_bytes })
}

pub fn timeline(active: &Active, config: &Config) -> TimelineId {
    TimelineId::new(&active.member().replica().state().bootstrap, &config.owner)
}

fn uploader(active: &Arc<Active>, config: &Config, is_chosen: bool) -> Result<Uploader<MemberSource>> {
    let url: Url = config.url.parse()?;
    let policy = config.archive.context("the group has no archive")?;
    let id = timeline(active, config);
    let source = MemberSource::new(active.clone(), config.destination(), is_chosen);
    Ok(Uploader::new(source, Bucket::open(&url, &config.settings)?, url.path, id, policy, Tuning::default()))
}

/// Call it before the member's first turn.
pub fn start(active: &Arc<Active>, buckets: &Arc<Buckets>) {
    let terms = terms(buckets.config().as_deref());
    active.member().set_archive(terms);
    // With this, a new epoch's window reaches back to its start even if the app saves a snapshot at once.
    *active.archive.first_state.lock() = terms.map(|_| active.history_store.saved_state());
    active.spawn(supervise(active.clone(), buckets.clone()));
}

async fn supervise(active: Arc<Active>, buckets: Arc<Buckets>) {
    let mut configs = buckets.config.subscribe();
    loop {
        let config = configs.borrow_and_update().clone();
        let terms = terms(config.as_deref());
        active.input(|member| member.set_archive(terms));
        *active.archive.report.lock() = Report::default();
        let archiving = async {
            match config.filter(|_| terms.is_some()) {
                Some(config) => upload_while_chosen(&active, &buckets, &config).await,
                None => {
                    drop(OffThread(active.archive.first_state.lock().take()));
                    std::future::pending().await
                }
            }
        };
        tokio::select! {
            _ = configs.changed() => {}
            () = archiving => {}
        }
    }
}

async fn upload_while_chosen(active: &Arc<Active>, buckets: &Buckets, config: &Config) {
    let mut running: Option<AbortOnDropHandle<()>> = None;
    loop {
        let is_chosen = active.member().archiving().is_some_and(Archiving::is_uploader);
        if !is_chosen && running.take().is_some() {
            tracing::info!("another member writes the archive now");
            // A failure stays on view while the members take turns at failing.
            let mut report = active.archive.report.lock();
            *report = Report { failure: report.failure.take(), ..Report::default() };
        } else if is_chosen && running.is_none() {
            tracing::info!(url = config.url, "this member writes the archive");
            running = Some(match uploader(active, config, true) {
                Ok(uploader) => buckets.spawn(async move { uploader.run().await }),
                Err(error) => {
                    tracing::error!("cannot write the archive: {}", explain(&error));
                    active.archive.report.lock().failure = Some(explain(&error));
                    buckets.spawn(async {})
                }
            });
        }
        release_first_state(active);
        sleep(PERIOD).await;
    }
}

/// It takes room on the volume once a later snapshot has replaced it.
fn release_first_state(active: &Active) {
    let Some(position) = active.archive.first_state.lock().as_ref().map(|state| state.position()) else {
        return;
    };
    let member = active.member();
    let has_snapshot = member.archiving().is_some_and(|archiving| archiving.restorable().is_some());
    if has_snapshot || member.clip().keep == Keep::Nothing || active.history_store.log_after() > position {
        drop(member);
        drop(OffThread(active.archive.first_state.lock().take()));
    }
}

/// Uploads the log through `goal`, whether or not this member is the uploader. It gives up after a few seconds.
pub async fn flush(active: &Arc<Active>, buckets: &Buckets, goal: ArchiveEnd) -> Result<()> {
    let uploaded = active.member().archiving().and_then(Archiving::uploaded);
    let Some(config) = buckets.config().filter(|_| uploaded.is_some_and(|end| lacks(end, goal))) else {
        return Ok(());
    };
    let uploader = uploader(active, &config, false)?;
    in_time(buckets, async move { uploader.flush(goal).await }).await
}

fn lacks(archive: ArchiveEnd, goal: ArchiveEnd) -> bool {
    archive.cursor.position < goal.cursor.position || archive.until < goal.until
}

/// Uploads all that a member has committed, once it commits no more. Nothing beyond that was committed before the
/// time `until`, which is 0 if that is unknown. `next` is the epoch that begins then, if one does.
pub async fn flush_last(active: &Arc<Active>, buckets: &Buckets, until: u64, next: Option<&Bootstrap>) {
    let goal = ArchiveEnd { cursor: active.member().committed(), until };
    let flushed = async {
        flush(active, buckets, goal).await?;
        let Some((next, config)) = next.zip(buckets.config()).filter(|_| until != 0) else { return Ok(()) };
        let (uploader, next) = (uploader(active, &config, false)?, TimelineId::new(next, &config.owner));
        in_time(buckets, async move { uploader.hand_over(next, until).await }).await
    };
    if let Err(error) = flushed.await {
        tracing::warn!("cannot archive the end of the log: {}", explain(&error));
    }
}

async fn in_time(buckets: &Buckets, task: impl Future<Output = Result<()>> + Send + 'static) -> Result<()> {
    timeout(FLUSH_PATIENCE, buckets.spawn(task)).await.context("the bucket has not answered in time")??
}

/// What the operator and the metrics are told.
pub fn observe(active: &Active) -> Option<admin::Archive> {
    let report = active.archive.report.lock().clone();
    let member = active.member_now();
    let archiving = member.archiving()?;
    let windows = report.claim.filter(|_| archiving.is_uploader()).map(|(windows, _)| windows);
    let shown =
        windows.as_deref().unwrap_or_default().iter().rev().take(frappe_backup::MAX_REPORTED_WINDOWS).rev();
    Some(admin::Archive {
        destination: archiving.terms().destination,
        is_uploader: archiving.is_uploader(),
        has_log: member.has_log_for_archive(),
        lag_millis: member.archive_lag()?.div_ceil(1000),
        is_listed: windows.is_some(),
        windows: shown.cloned().map(Into::into).collect(),
        failure: report.failure.unwrap_or_default(),
    })
}
