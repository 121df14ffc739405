//! The parts of the spec and the status that are about backups.

use frappe_backup::Policy;
use k8s_openapi::{
    apimachinery::pkg::{api::resource::Quantity, apis::meta::v1::Time},
    jiff::Timestamp,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::units;

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Backup {
    /// When to back up, as a CronJob's schedule, such as "0 3 * * *", "@hourly" or "@every 6h". A sixth
    /// field, in front, is for seconds. The first backup of each epoch is made at once. If unset, a backup is
    /// made only when `frappe backup --now` asks for one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub schedule: Option<String>,
    /// The schedule's time zone, such as Europe/Berlin. UTC if unset.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub time_zone: Option<String>,
    /// Pauses the schedule. The archive and `frappe backup --now` go on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub suspend: Option<bool>,
    /// How many backups of the present epoch to keep. Those of earlier epochs are never deleted.
    #[serde(default = "default_keep")]
    pub keep: i64,
    /// s3://BUCKET, gs://BUCKET or az://CONTAINER, with or without a /PREFIX. The backups and the archive go
    /// in its folder NAMESPACE/NAME/.
    pub url: String,
    /// Has the members upload the log as it grows, so that the group can be restored to any time. {} takes
    /// the defaults. It needs sidecars of release 0.4.0 or later, and restarts no member.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub archive: Option<Archive>,
    /// A group that started empty is not backed up into a folder that holds only other groups' backups,
    /// because it may stand in for one that was lost. If the new start is meant, set this to status.epoch.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub allow_epoch: Option<i64>,
    #[serde(flatten)]
    pub access: Access,
}

fn default_keep() -> i64 {
    7
}

impl Backup {
    /// The URL of a group's own folder, ending with a slash.
    pub(crate) fn folder(&self, namespace: &str, name: &str) -> String {
        format!("{}/{namespace}/{name}/", self.url.trim_end_matches('/'))
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Archive {
    /// How soon a committed command is in the bucket. From 1s to 1h.
    pub interval: String,
    /// How often a snapshot is uploaded, unless nothing was committed. It is sooner if the log grows large.
    pub snapshot_every: String,
    /// How far back the group can be restored, at least, once the archive is that old. At most 300,000 times
    /// the interval. If unset, 7d or that limit, whichever is less.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keep_for: Option<String>,
    /// How many snapshots are kept, with the log after them, however old they are.
    pub keep: i64,
    /// The most log that a member keeps for a bucket that is down. Beyond it the archive has a gap.
    pub max_log: Quantity,
}

impl Default for Archive {
    fn default() -> Self {
        Self {
            interval: "10s".into(),
            snapshot_every: "1d".into(),
            keep_for: None,
            keep: 2,
            max_log: Quantity("1Gi".into()),
        }
    }
}

impl Archive {
    pub(crate) fn policy(&self) -> Result<Policy, String> {
        let field = |name| format!("spec.backup.archive.{name}");
        let interval = units::duration(&field("interval"), &self.interval)?;
        let keep_for = self.keep_for.as_ref().map(|text| units::duration(&field("keepFor"), text));
        let policy = Policy {
            interval,
            snapshot_every: units::duration(&field("snapshotEvery"), &self.snapshot_every)?,
            keep_for: keep_for.transpose()?.unwrap_or(Policy::usual_keep_for(interval)),
            keep: self.keep.try_into().unwrap_or(0),
            max_log_bytes: units::bytes(&field("maxLog"), &self.max_log)?,
        };
        policy.check().map_err(|(name, range)| format!("{} must be {range}", field(name)))?;
        Ok(policy)
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RestoreFrom {
    /// One backup, a group's folder, or one timeline of its archive, at an s3://, gs:// or az:// URL. A folder
    /// means its archive, or else its newest scheduled backup, or with untilTime the first one that began after
    /// that time. If the folder holds more than one history, the status lists those to choose from.
    pub url: String,
    /// Leave out the commands after this position.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub until_position: Option<i64>,
    /// Leave out the commands after this time, such as 2026-01-31T09:00:00Z.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub until_time: Option<Time>,
    /// Restore all of an archive or a backup that ends before untilPosition or untilTime. Otherwise it is refused.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub accept_earlier_end: Option<bool>,
    #[serde(flatten)]
    pub access: Access,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct RestoredThrough {
    /// The position of the last command that was restored.
    pub position: u64,
    /// The restored state is the one that the backup's group had at this time.
    pub time: Timestamp,
}

// How to reach a bucket.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Access {
    /// A Secret in this namespace. For S3 it has AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, for GCS
    /// GOOGLE_APPLICATION_CREDENTIALS, and for Azure AZURE_STORAGE_ACCOUNT with AZURE_STORAGE_KEY or
    /// AZURE_STORAGE_SAS_TOKEN. It may also have AWS_SESSION_TOKEN, and in ca.crt an authority to trust.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub credentials_secret: Option<String>,
    /// The sidecars use the cloud identity of their pods' ServiceAccount. Set this or credentialsSecret.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub workload_identity: Option<bool>,
    /// The service's URL, such as https://s3.example.com. If unset, that of Amazon, Google or Microsoft.
    /// Azure with workloadIdentity needs it: https://ACCOUNT.blob.core.windows.net.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub endpoint: Option<String>,
    /// For S3: Path puts the bucket's name after the endpoint's host, and VirtualHosted before it. Path if
    /// unset.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub addressing: Option<Addressing>,
    /// For S3: the bucket's region.
    #[serde(default = "default_region")]
    pub region: String,
}

fn default_region() -> String {
    "us-east-1".into()
}

impl Access {
    pub(crate) fn uses_identity(&self) -> bool {
        self.workload_identity == Some(true)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub enum Addressing {
    Path,
    VirtualHosted,
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn an_empty_archive_has_the_sidecars_defaults() {
        assert_eq!(Archive::default().policy(), Ok(Policy::default()));
    }

    #[test]
    fn a_setting_of_the_archive_that_is_out_of_range_is_refused_by_name() {
        for (field, value) in [
            ("interval", json!("2h")),
            ("interval", json!("soon")),
            ("snapshotEvery", json!("0s")),
            ("keepFor", json!("99999d")),
            ("keep", json!(-1)),
            ("maxLog", json!("1GB")),
        ] {
            let archive: Archive = serde_json::from_value(json!({field: value})).unwrap();
            let refusal = archive.policy().unwrap_err();
            assert!(refusal.starts_with(&format!("spec.backup.archive.{field} ")), "{refusal}");
        }
    }

    #[test]
    fn what_a_release_stored_is_written_back_as_it_was() {
        let stored = json!({
            "schedule": "@daily", "keep": 7, "url": "s3://b/", "credentialsSecret": "s3", "region": "us-east-1",
        });
        let backup: Backup = serde_json::from_value(stored.clone()).unwrap();
        assert_eq!((json!(backup), &*backup.folder("shop", "kv")), (stored, "s3://b/shop/kv/"));
    }
}
