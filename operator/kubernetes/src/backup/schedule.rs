//! `spec.backup`: a backup is due at the schedule's first time after the last one began.
//!
//! So times that were missed, for whatever reason, are made up for by one backup. The status says
//! when to look, and the bucket has the last word: a backup that the status missed is not repeated.

use anyhow::{Context, Result, ensure};
use croner::Cron;
use frappe_backup::{
    Bucket, Path,
    catalogue::{self, Entry, Name},
    split_url,
};
use frappe_driver::{Event, GroupBackupClient};
use frappe_status::{BackupFailure, BackupStatus, BackupSuccess, Draft, Phase, Problem, ProblemKind};
use k8s_openapi::{api::core::v1::Secret, jiff::Timestamp};
use kube::Api;
use tokio::sync::Semaphore;

use super::{Job, access::open_bucket, explain, read_head};
use crate::{
    objects::Group,
    resource::{Backup, GroupStatus, now},
};

/// Many groups share a schedule, and each upload holds one part in memory.
static UPLOADS: Semaphore = Semaphore::const_new(3);

fn next_after(schedule: &str, time: Timestamp) -> Result<Timestamp> {
    let next = || {
        let time = chrono::DateTime::from_timestamp(time.as_second(), 0).context("out of range")?;
        let next = schedule.parse::<Cron>()?.find_next_occurrence(&time, false)?;
        anyhow::Ok(Timestamp::from_second(next.timestamp())?)
    };
    next()
        .with_context(|| format!("the schedule {schedule:?} is not a cron expression such as \"0 3 * * *\""))
}

/// What a group's backups should be, in one epoch.
#[derive(Clone, PartialEq)]
struct Plan {
    spec: Backup,
    /// The URL of the group's own folder, ending with a slash.
    folder: String,
    epoch: u64,
    /// The URL of the backup that the group started from.
    restored_from: Option<String>,
}

struct Outcome {
    success: BackupSuccess,
    events: Vec<Event>,
}

impl Plan {
    /// When the next backup is due. `None` means at once, also for an invalid schedule, because it is the
    /// attempt that reports the mistake.
    fn due(&self, last: Option<&BackupSuccess>) -> Option<Timestamp> {
        let name = self.name_in_folder(&last?.url).filter(|name| name.epoch == self.epoch)?;
        next_after(&self.spec.schedule, name.time).ok().filter(|_| !catalogue::is_in_future(name.time, now()))
    }

    fn name_in_folder(&self, url: &str) -> Option<Name> {
        Name::parse(url.strip_prefix(&self.folder)?)
    }

    /// A group that is lost, and whose manifest is applied again, starts empty. Its first backup would look
    /// like the lost group's newest, to people and to the first release's restore.
    fn check_not_held_back(&self, found: &[Entry], began_empty: bool) -> Result<()> {
        let Self { folder, epoch, .. } = self;
        let is_allowed = self.spec.allow_epoch == i64::try_from(*epoch).ok();
        ensure!(
            is_allowed || !began_empty || !catalogue::holds_only_others(found, *epoch),
            "backups are held back, because this group started empty and {folder} holds those of an earlier \
             one; to get that data back, delete this group and its volumes and create it with \
             spec.restoreFrom, or to keep this group, set spec.backup.allowEpoch: {epoch}"
        );
        Ok(())
    }

    /// The epoch with which the group's history began. A group that started from a backup in its own folder
    /// goes on with that backup's history.
    async fn history(&self, bucket: &Bucket, folder: &Path, found: &[Entry], first_epoch: u64) -> u64 {
        let Some(source) = self.restored_from.as_ref().and_then(|url| self.name_in_folder(url)) else {
            return first_epoch;
        };
        let entries = found.iter().filter(|entry| entry.name == source).copied().collect();
        // Without the answer a later restore may have to ask the user, which is no reason to fail a backup.
        let inspected = catalogue::inspect(bucket, folder, entries, read_head).await.unwrap_or_default();
        inspected.first().map_or(source.epoch, Entry::history)
    }

    async fn attempt(
        self,
        secrets: Api<Secret>,
        backup_client: Option<GroupBackupClient>,
    ) -> Result<Outcome> {
        let schedule = &self.spec.schedule;
        next_after(schedule, now())?;
        let (bucket, folder) = split_url(&self.folder)?;
        let bucket = open_bucket(bucket, &self.spec.access, &secrets).await?;
        let found = catalogue::list(&bucket, &folder).await?;

        let mut events = Vec::new();
        let listed = now();
        let last = found.iter().rfind(|entry| {
            entry.name.epoch == self.epoch && entry.name.time <= listed && !entry.is_misdated(listed)
        });
        let (name, bytes) = match last {
            Some(&Entry { name, bytes, .. }) if next_after(schedule, name.time)? > listed => (name, bytes),
            _ => {
                let backup_client = backup_client.context("the operator cannot reach the members")?;
                self.check_not_held_back(&found, backup_client.began_empty())?;
                let first_epoch = backup_client.first_epoch().unwrap_or(self.epoch);
                let history = self.history(&bucket, &folder, &found, first_epoch).await;
                self.copy(&backup_client, &bucket, &folder, history, &mut events).await?
            }
        };

        for old in catalogue::expired(&found, name, self.spec.keep.try_into().unwrap_or(1)) {
            if let Err(error) = bucket.delete(&old.within(&folder)).await {
                let message = format!("cannot delete an old backup: {}", explain(&error));
                events.push(Event { kind: "BackupNotDeleted", message, failed: true });
                break;
            }
        }
        let url = format!("{}{}", self.folder, name.file());
        Ok(Outcome { success: BackupSuccess { time: name.time, url, bytes }, events })
    }

    /// Returns the new backup's name and size.
    async fn copy(
        &self,
        backup_client: &GroupBackupClient,
        bucket: &Bucket,
        folder: &Path,
        history: u64,
        events: &mut Vec<Event>,
    ) -> Result<(Name, u64)> {
        let _permit = UPLOADS.acquire().await?;
        let name = Name { time: now(), epoch: self.epoch };
        let path = name.within(folder);
        let mut backup_client = backup_client.clone();
        let (sent, download) = loop {
            let mut download = backup_client.backup().await?;
            let content = futures::stream::try_unfold(&mut download, |download| async move {
                let piece = download.next().await?;
                ensure!(
                    piece.is_some() || download.summary().head.epoch == name.epoch,
                    "a new epoch has begun"
                );
                Ok(piece.map(|piece| (piece, download)))
            });
            let uploaded = bucket.upload(&path, history, content).await;
            match uploaded {
                Ok(sent) => break (sent, download),
                Err(error) if backup_client.begins_again(&download) => {
                    tracing::warn!("{}; beginning the backup again", explain(&error));
                }
                Err(error) => return Err(error),
            }
        };
        // Older backups are about to be deleted on the strength of this one.
        bucket.check_size(&path, sent).await?;
        let url = bucket.url(&path);
        events.push(Event {
            kind: "BackedUp",
            message: format!("backed up through position {} to {url}", download.summary().head.position),
            failed: false,
        });
        Ok((name, sent))
    }
}

#[derive(Default)]
pub struct Scheduler {
    plan: Option<Plan>,
    job: Job<Outcome>,
    /// The state of the backups is remembered here too, in case the status could not be written.
    status: Option<BackupStatus>,
}

impl Scheduler {
    /// Collects what has ended, starts what is due, and adds the state of the backups to `draft`.
    pub fn reconcile(
        &mut self,
        group: &Group,
        stored: &GroupStatus,
        draft: &mut Draft,
        secrets: Api<Secret>,
        backup_client: Option<GroupBackupClient>,
        events: &mut Vec<Event>,
    ) {
        let Some(spec) = &group.spec.backup else {
            *self = Self::default();
            return;
        };
        let status = self.status.get_or_insert_with(|| stored.backup.clone().unwrap_or_default());
        let epoch = draft.details.epoch;
        let phase = draft.findings.headline(stored.known_phase()).phase;
        if epoch == 0 || matches!(phase, Phase::Forming | Phase::Stopping | Phase::Stopped) {
            self.plan = None;
            self.job = Job::default();
            status.due = None;
            return report(status, draft);
        }

        let folder = format!("{}/{}/{}/", spec.url.trim_end_matches('/'), group.namespace, group.name);
        let plan = Plan { spec: spec.clone(), folder, epoch, restored_from: stored.restored_from.clone() };
        // The clock was ahead when the last backup was made, so the next one would not be due for as long.
        let misdated = status.last_success.take_if(|last| catalogue::is_in_future(last.time, now()));
        if self.plan.as_ref() != Some(&plan) || misdated.is_some() {
            // A backup that is overdue keeps its due time, so that a change of the spec does not hide the
            // delay.
            let at_once = status.due.map_or(now(), |due| due.min(now()));
            status.due = Some(plan.due(status.last_success.as_ref()).unwrap_or(at_once));
            self.plan = Some(plan.clone());
            self.job = Job::default();
        }
        match self.job.collect() {
            Some(Ok(outcome)) => {
                events.extend(outcome.events);
                status.due = plan.due(Some(&outcome.success));
                status.last_success = Some(outcome.success);
                status.consecutive_failures = 0;
            }
            Some(Err(message)) => {
                events.push(Event { kind: "BackupFailed", message: message.clone(), failed: true });
                status.last_failure = Some(BackupFailure { time: now(), message });
                status.consecutive_failures = status.consecutive_failures.saturating_add(1);
            }
            None => {}
        }
        // After a failure, try again even if no backup is due, because the spec may have been mended
        // since.
        let wanted = status.consecutive_failures > 0 || status.due.is_some_and(|due| due <= now());
        if wanted && self.job.may_start() {
            self.job.start(plan.attempt(secrets, backup_client));
        }
        report(status, draft);
    }
}

/// A backup that fails is only a warning: the group serves, and a deploy should not wait for backups.
fn report(status: &BackupStatus, draft: &mut Draft) {
    if let Some(failure) = status.last_failure.as_ref().filter(|_| status.consecutive_failures > 0) {
        draft.findings.problems.push(Problem::new(ProblemKind::BackupFailed, &failure.message));
    }
    draft.details.backup = Some(status.clone());
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn plan(schedule: &str) -> Plan {
        let spec = json!({"schedule": schedule, "url": "s3://b", "credentialsSecret": "s"});
        let spec = serde_json::from_value(spec).unwrap();
        Plan { spec, folder: "s3://b/shop/kv/".into(), epoch: 7, restored_from: None }
    }

    fn due(schedule: &str, last: &str) -> Option<String> {
        plan(schedule)
            .due(Some(&BackupSuccess { time: now(), url: last.into(), bytes: 1 }))
            .map(|due| due.to_string())
    }

    #[test]
    fn a_backup_is_due_at_the_first_time_after_the_last_one_of_this_epoch_and_folder() {
        let last = "s3://b/shop/kv/20260131T030000Z-7.frappe";
        assert_eq!(due("0 3 * * *", last).unwrap(), "2026-02-01T03:00:00Z");
        assert_eq!(due("@hourly", last).unwrap(), "2026-01-31T04:00:00Z");
        assert_eq!(due("*/5 * * * * *", last).unwrap(), "2026-01-31T03:00:05Z");
        assert_eq!(due("0 3 * * *", &last.replace("-7", "-6")), None);
        assert_eq!(due("0 3 * * *", &last.replace("//b", "//c")), None);
        assert_eq!(due("0 3 * * *", &last.replace("2026", "2999")), None);
    }

    #[test]
    fn only_the_first_backup_of_an_empty_start_beside_another_groups_backups_is_held_back() {
        let entry = |epoch| Entry {
            name: Name { time: now(), epoch },
            bytes: 1,
            stored_at: now(),
            content: catalogue::Content::Unknown,
            recorded_history: None,
        };
        let mut plan = plan("@daily");
        let refusal = plan.check_not_held_back(&[entry(6)], true).unwrap_err().to_string();
        assert!(refusal.contains("spec.restoreFrom") && refusal.ends_with("allowEpoch: 7"), "{refusal}");
        plan.check_not_held_back(&[], true).unwrap();
        plan.check_not_held_back(&[entry(6)], false).unwrap();
        plan.check_not_held_back(&[entry(6), entry(7)], true).unwrap();

        // A permission that was left in the manifest does not cover the next loss.
        plan.spec.allow_epoch = Some(6);
        assert!(plan.check_not_held_back(&[entry(6)], true).is_err());
        plan.spec.allow_epoch = Some(7);
        plan.check_not_held_back(&[entry(6)], true).unwrap();
    }

    #[test]
    fn a_schedule_that_is_none_or_never_comes_is_refused_by_name() {
        for schedule in ["", "daily", "61 * * * *", "*/0 * * * *", "0 0 31 2 *", "é * * * *", "5-é * * * *"]
        {
            let error = next_after(schedule, now()).unwrap_err();
            assert!(error.to_string().starts_with("the schedule"), "{schedule}");
        }
    }
}
