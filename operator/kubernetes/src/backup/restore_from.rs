//! `spec.restoreFrom`: a group that has never started waits for a backup instead of starting empty.
//!
//! Once its members run and are all blank, the backup is put on them as the history of their first epoch.
//! The planner does the rest. Once that epoch has begun nothing here acts, so the field may stay in the
//! manifest.

use anyhow::{Context, Result};
use frappe_driver::{Event, GroupBackupClient, Until};
use frappe_status::{Draft, Problem, ProblemKind};
use k8s_openapi::api::core::v1::Secret;
use kube::Api;

use super::{
    Job,
    source::{Prepared, Source, describe},
};
use crate::{
    objects::Group,
    resource::{RestoreFrom, RestoredThrough},
};

async fn prepare(source: Source, asked: RestoreFrom) -> Result<Prepared> {
    let until = Until {
        position: asked.until_position.map(u64::try_from).transpose().context("untilPosition is negative")?,
        time: asked.until_time.map(|time| time.0),
        accept_earlier_end: asked.accept_earlier_end.unwrap_or(false),
    };
    // Even a refusal is tried again: the group waits for its backup, and never starts empty.
    source.prepare(until, |_, _| ()).await.map_err(|failure| failure.error)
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
        group: &Group,
        draft: &mut Draft,
        secrets: Api<Secret>,
        backup_client: Option<GroupBackupClient>,
        events: &mut Vec<Event>,
    ) -> Option<(String, RestoredThrough)> {
        let (asked, _) = self.wanted.as_ref()?;
        if draft.details.epoch != 0 {
            self.job = Job::default();
            self.failure = None;
            if let Some(prepared) =
                self.prepared.take().filter(|prepared| prepared.handle.epoch == draft.details.epoch)
            {
                let through = prepared.through();
                events.push(Event {
                    kind: "Restored",
                    message: describe(&prepared.url, &through),
                    failed: false,
                });
                events.extend(prepared.warnings("spec.restoreFrom"));
                self.restored = Some((prepared.url, through));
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
            let source = Source::new(&asked.url, &asked.access, secrets, &group.spec, backup_client);
            self.job.start(prepare(source, asked.clone()));
        }
        if self.job.is_running() || self.prepared.is_some() {
            draft.findings.restoring_from = Some(asked.url.clone());
        }
        draft
            .findings
            .problems
            .extend(self.failure.as_ref().map(|why| Problem::new(ProblemKind::RestoreFailed, why)));
        None
    }
}
