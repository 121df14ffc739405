//! `frappe backup --now`: a backup into the group's own folder, named as a scheduled one.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use frappe_api::backup::BackupOrder;
use frappe_backup::{Bucket, Url, scheduled::Attempt, time::to_micros};
use frappe_kubernetes::client;
use frappe_local::Folder;
use frappe_status::{BackupStatus, BackupSuccess, Phase, Status};
use indicatif::HumanBytes;
use jiff::Timestamp;

use super::upload::{self, Destination};
use crate::{change::POLL, interruption, print, progress::Spinner, target::Target};

pub async fn run(target: &Target, timeout: Duration) -> Result<()> {
    let status = target.running().await?;
    ensure!(
        status.phase != Phase::QuorumLost,
        "the group has no quorum; `frappe backup URL --without-quorum` saves what the members still have"
    );
    let (making, unfinished) = match target {
        Target::Local(folder) => (Box::pin(make(target, folder, &status)) as Making, "no backup was written"),
        Target::Cluster(group) => (
            Box::pin(request(target, group, status.backup.clone().unwrap_or_default())) as Making,
            "the request stands, and `frappe status` shows what becomes of it",
        ),
    };
    let started = Instant::now();
    tokio::select! {
        report = making => print(&report?),
        () = interruption()? => bail!("interrupted; {unfinished}"),
        () = tokio::time::sleep(timeout) => {
            bail!("there is no backup after {}s; {unfinished}", started.elapsed().as_secs())
        }
    }
}

type Making<'a> = futures::future::LocalBoxFuture<'a, Result<String>>;

/// A local group has no operator to ask, and no schedule whose retention would apply.
async fn make(target: &Target, folder: &Folder, status: &Status) -> Result<String> {
    let config = folder.backup_config()?;
    let config = config
        .context("the group has no bucket; run `frappe dev` with --archive, or name a file or a URL")?;
    let url: Url = config.url.parse()?;
    let backup_client = target.backup_client(status).await;
    let first_epoch = backup_client.survey().await.iter().map(|survivor| survivor.survey.lineage).max();
    let order = BackupOrder {
        epoch: status.epoch,
        first_epoch: first_epoch.context("no member answers")?,
        now: to_micros(Timestamp::now()),
        fresh_since: u64::MAX,
        keep: u64::MAX,
        ..BackupOrder::default()
    };
    let attempt = Attempt::begin(Bucket::open(&url, &config.settings)?, url.path, order).await?;
    upload::save(backup_client, Destination::Scheduled(Box::new(attempt)), None).await
}

async fn request(target: &Target, group: &client::Group, before: BackupStatus) -> Result<String> {
    target.check_not_stale().await?;
    let mut token = group.request_backup().await?;
    let mut spinner = Spinner::default();
    spinner.show("waiting for the operator to make the backup".into());
    loop {
        // A request that has taken the place of this one is later, so its backup will do.
        token = group.backup_request().await?.unwrap_or(token);
        let backup = target.running().await?.backup.unwrap_or_default();
        if let Some(made) = outcome(&before, backup, &token)? {
            let BackupSuccess { time, url, bytes } = made;
            return Ok(format!("Wrote {url}.\n  taken     {time}\n  size      {}\n", HumanBytes(bytes)));
        }
        target.check_not_stale().await?;
        tokio::time::sleep(5 * POLL).await;
    }
}

/// `None` while the request has come to nothing.
fn outcome(before: &BackupStatus, now: BackupStatus, token: &str) -> Result<Option<BackupSuccess>> {
    if now.last_request.as_deref() == Some(token) {
        return Ok(now.last_success);
    }
    match now.last_failure.filter(|failure| before.last_failure.as_ref() != Some(failure)) {
        Some(failure) if now.consecutive_failures > 0 => {
            bail!("the backup failed, and the operator goes on trying: {}", failure.message)
        }
        _ => Ok(None),
    }
}

#[cfg(test)]
mod tests {
    use frappe_status::BackupFailure;

    use super::*;

    #[test]
    fn only_the_answer_to_this_request_or_a_new_failure_ends_the_wait() {
        let failed = |message: &str| BackupStatus {
            last_success: Some(BackupSuccess {
                time: Timestamp::UNIX_EPOCH,
                url: "s3://a/b".into(),
                bytes: 1,
            }),
            last_failure: Some(BackupFailure { time: Timestamp::UNIX_EPOCH, message: message.into() }),
            consecutive_failures: 1,
            last_request: Some("earlier".into()),
            ..BackupStatus::default()
        };
        let before = failed("old");
        assert_eq!(outcome(&before, before.clone(), "ours").unwrap(), None);
        assert!(outcome(&before, failed("new"), "ours").unwrap_err().to_string().ends_with("new"));
        let answered = BackupStatus { last_request: Some("ours".into()), ..failed("new") };
        assert_eq!(outcome(&before, answered, "ours").unwrap(), before.last_success);
    }
}
