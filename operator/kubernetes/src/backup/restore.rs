//! `spec.restoreFrom`: a group that has never started waits for a backup instead of starting empty.
//!
//! Once its members run and are all blank, the backup is put on them as the history of their first epoch.
//! The planner does the rest. Once that epoch has begun nothing here acts, so the field may stay in the
//! manifest.

use anyhow::{Context, Result, anyhow};
use frappe_backup::{
    Bucket, Path, catalogue,
    choice::{self, Choice},
    split_url,
};
use frappe_driver::{BackupError, Event, GroupBackupClient, Reach, RestoreHandle, Until};
use frappe_status::{Draft, Problem, ProblemKind};
use k8s_openapi::{api::core::v1::Secret, jiff::Timestamp};
use kube::Api;

use super::{Job, access::open_bucket, read_head};
use crate::{
    objects::Group,
    resource::{RestoreFrom, RestoredThrough, now},
};

struct Prepared {
    handle: RestoreHandle,
    /// The backup that was chosen.
    url: String,
    /// The backups that were not, although their names are later.
    passed_over: Vec<String>,
}

impl Prepared {
    /// What the user is told once the group has started from it.
    fn events(&self) -> Vec<Event> {
        let Reach { position, time, is_short } = self.handle.reach;
        let message = format!("restored {} through position {position}, as of {time}", self.url);
        let mut events = vec![Event { kind: "Restored", message, failed: false }];
        if is_short {
            let message =
                format!("the backup ends at {time}, before the point that spec.restoreFrom asks for");
            events.push(Event { kind: "RestoreEndedEarlier", message, failed: true });
        }
        if !self.passed_over.is_empty() {
            let names = self.passed_over.join(", ");
            let message = format!("passed over what is dated in the future but is not newer: {names}");
            events.push(Event { kind: "BackupMisdated", message, failed: true });
        }
        events
    }
}

async fn choose(bucket: &Bucket, folder: &Path, url: &str, until: Option<Timestamp>) -> Result<Choice> {
    let mut found = catalogue::list(bucket, folder).await?;
    let now = now();
    if !choice::is_plain(&found, now) {
        found = catalogue::inspect(bucket, folder, found, read_head).await?;
    }
    let chosen =
        choice::choose(&found, until, now).with_context(|| format!("cannot choose a backup in {url}"))?;
    chosen.with_context(|| format!("there is no scheduled backup in {url}"))
}

async fn prepare(
    source: RestoreFrom,
    secrets: Api<Secret>,
    backup_client: GroupBackupClient,
) -> Result<Prepared> {
    let until = Until {
        position: source
            .until_position
            .map(u64::try_from)
            .transpose()
            .context("untilPosition is negative")?,
        time: source.until_time.map(|time| time.0),
        accept_earlier_end: source.accept_earlier_end.unwrap_or(false),
    };
    let (bucket, mut path) = split_url(&source.url)?;
    let bucket = open_bucket(bucket, &source.access, &secrets).await?;
    let mut passed_over = Vec::new();
    if source.url.ends_with('/') || path.as_ref().is_empty() {
        let choice = choose(&bucket, &path, &source.url, until.time).await?;
        path = choice.backup.within(&path);
        passed_over = choice.passed_over.iter().map(|name| name.file()).collect();
    }
    let url = bucket.url(&path);
    let prepared = backup_client.prepare_restore(bucket.download(&path).await?, until).await;
    let prepared = prepared.map_err(|error| match error {
        BackupError::EndsEarly(why) => anyhow!("{why}; to take what there is, set acceptEarlierEnd: true"),
        error => error.into(),
    });
    Ok(Prepared { handle: prepared.with_context(|| format!("cannot restore {url}"))?, url, passed_over })
}

#[derive(Default)]
pub struct Restorer {
    /// What the restore is being prepared for: the source, and the number of members.
    wanted: Option<(RestoreFrom, i32)>,
    job: Job<Prepared>,
    prepared: Option<Prepared>,
    failure: Option<String>,
    /// The outcome is remembered here too, in case the status could not be written.
    restored: Option<(String, RestoredThrough)>,
}

impl Restorer {
    /// The epoch to begin now, if a restore has been prepared for this spec.
    pub fn epoch(&mut self, group: &Group) -> Option<u64> {
        let wanted = group.spec.restore_from.clone().map(|source| (source, group.spec.replicas));
        if self.wanted != wanted {
            *self = Self { wanted, ..Self::default() };
        }
        self.prepared
            .as_ref()
            .filter(|prepared| prepared.handle.is_open())
            .map(|prepared| prepared.handle.epoch)
    }

    /// Prepares the restore once the members are there, and adds its progress to `draft`. Returns the
    /// backup's URL, and how far it reached, once the group has started from it.
    pub fn reconcile(
        &mut self,
        draft: &mut Draft,
        secrets: Api<Secret>,
        backup_client: Option<GroupBackupClient>,
        events: &mut Vec<Event>,
    ) -> Option<(String, RestoredThrough)> {
        let (source, _) = self.wanted.as_ref()?;
        if draft.details.epoch != 0 {
            self.job = Job::default();
            self.failure = None;
            if let Some(prepared) =
                self.prepared.take().filter(|prepared| prepared.handle.epoch == draft.details.epoch)
            {
                events.extend(prepared.events());
                let Reach { position, time, .. } = prepared.handle.reach;
                self.restored = Some((prepared.url, RestoredThrough { position, time }));
            }
            return self.restored.clone();
        }

        if let Some(result) = self.job.collect() {
            self.failure = result.as_ref().err().map(|why| format!("spec.restoreFrom: {why}"));
            self.prepared = result.ok();
        } else if let Some(backup_client) = backup_client.filter(GroupBackupClient::is_unborn)
            && self.prepared.as_ref().is_none_or(|prepared| !prepared.handle.is_open())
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
