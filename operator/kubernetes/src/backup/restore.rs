//! `spec.restoreFrom`: a group that has never started waits for a backup instead of starting empty.
//!
//! Once its members run and are all blank, the backup is put on them as the history of their first epoch.
//! The planner does the rest. Once that epoch has begun nothing here acts, so the field may stay in the
//! manifest.

use anyhow::{Context, Result};
use frappe_backup::{catalogue, split_url};
use frappe_driver::{Event, GroupBackupClient, RestoreHandle, Until};
use frappe_status::{Draft, Problem, ProblemKind};
use k8s_openapi::api::core::v1::Secret;
use kube::Api;

use super::{Job, access::open_bucket};
use crate::{objects::Group, resource::RestoreFrom};

/// Prepares the restore. Returns its handle, and the URL of the backup that was chosen.
async fn prepare(
    source: RestoreFrom,
    secrets: Api<Secret>,
    backup_client: GroupBackupClient,
) -> Result<(RestoreHandle, String)> {
    let position =
        source.until_position.map(u64::try_from).transpose().context("untilPosition is negative")?;
    let time = source.until_time.map(|time| time.0);
    let until = Until { position, time: time.map(Into::into) };
    let (bucket, mut path) = split_url(&source.url)?;
    let bucket = open_bucket(bucket, &source.access, &secrets).await?;
    if source.url.ends_with('/') || path.as_ref().is_empty() {
        let found = catalogue::list(&bucket, &path).await?;
        let chosen = catalogue::choose(&found, time);
        path =
            chosen.with_context(|| format!("there is no scheduled backup in {}", source.url))?.within(&path);
    }
    let url = bucket.url(&path);
    let prepared = backup_client.prepare_restore(bucket.download(&path).await?, until).await;
    Ok((prepared.with_context(|| format!("cannot restore {url}"))?, url))
}

#[derive(Default)]
pub struct Restorer {
    /// What the restore is being prepared for: the source, and the number of members.
    wanted: Option<(RestoreFrom, i32)>,
    job: Job<(RestoreHandle, String)>,
    prepared: Option<(RestoreHandle, String)>,
    failure: Option<String>,
    /// The URL is remembered here too, in case the status could not be written.
    restored_from: Option<String>,
}

impl Restorer {
    /// The epoch to begin now, if a restore has been prepared for this spec.
    pub fn epoch(&mut self, group: &Group) -> Option<u64> {
        let wanted = group.spec.restore_from.clone().map(|source| (source, group.spec.replicas));
        if self.wanted != wanted {
            *self = Self { wanted, ..Self::default() };
        }
        self.prepared.as_ref().filter(|(handle, _)| handle.is_open()).map(|(handle, _)| handle.epoch)
    }

    /// Prepares the restore once the members are there, and adds its progress to `draft`. Returns the
    /// backup's URL once the group has started from it.
    pub fn reconcile(
        &mut self,
        draft: &mut Draft,
        secrets: Api<Secret>,
        backup_client: Option<GroupBackupClient>,
        events: &mut Vec<Event>,
    ) -> Option<String> {
        let (source, _) = self.wanted.as_ref()?;
        if draft.details.epoch != 0 {
            self.job = Job::default();
            self.failure = None;
            if let Some((handle, url)) =
                self.prepared.take().filter(|(handle, _)| handle.epoch == draft.details.epoch)
            {
                let message = format!("restored {url} through position {}", handle.position);
                events.push(Event { kind: "Restored", message, failed: false });
                self.restored_from = Some(url);
            }
            return self.restored_from.clone();
        }

        if let Some(result) = self.job.collect() {
            self.failure = result.as_ref().err().map(|why| format!("spec.restoreFrom: {why}"));
            self.prepared = result.ok();
        } else if let Some(backup_client) = backup_client.filter(GroupBackupClient::is_unborn)
            && self.prepared.as_ref().is_none_or(|(handle, _)| !handle.is_open())
            && self.job.may_start()
        {
            self.prepared = None;
            self.job.start(prepare(source.clone(), secrets, backup_client));
        }
        if self.job.is_running() || self.prepared.is_some() {
            draft.findings.restoring_from = Some(source.url.clone());
        }
        draft
            .findings
            .problems
            .extend(self.failure.as_ref().map(|why| Problem::new(ProblemKind::RestoreFailed, why)));
        None
    }
}
