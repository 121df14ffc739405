//! The parts of the spec and the status that are about backups.

use k8s_openapi::{apimachinery::pkg::apis::meta::v1::Time, jiff::Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Backup {
    /// When to back up, as a cron expression in UTC, such as "0 3 * * *" or "@hourly". A sixth field, in
    /// front, is for seconds. The first backup of each epoch is made at once.
    pub schedule: String,
    /// How many backups of the present epoch to keep. Those of earlier epochs are never deleted.
    #[serde(default = "default_keep")]
    pub keep: i32,
    /// s3://BUCKET or s3://BUCKET/PREFIX. The backups go in its folder NAMESPACE/NAME/.
    pub url: String,
    /// A group that started empty is not backed up into a folder that holds only other groups' backups,
    /// because it may stand in for one that was lost. If the new start is meant, set this to status.epoch.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub allow_epoch: Option<i64>,
    #[serde(flatten)]
    pub access: Access,
}

fn default_keep() -> i32 {
    7
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RestoreFrom {
    /// s3://BUCKET/KEY of one backup. With a slash at its end, it means the newest scheduled backup in
    /// that folder, or with untilTime the first one that began after that time, if any. If the folder
    /// holds more than one history, the status lists the backups to choose from.
    pub url: String,
    /// Leave out the commands after this position.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub until_position: Option<i64>,
    /// Leave out the commands after this time, such as 2026-01-31T09:00:00Z.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub until_time: Option<Time>,
    /// Restore all of a backup that ends before untilPosition or untilTime. Otherwise it is refused.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub accept_earlier_end: Option<bool>,
    #[serde(flatten)]
    pub access: Access,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct RestoredThrough {
    /// The position of the last command that was restored.
    pub position: u64,
    /// The group started with the state that the backup's group had at this time.
    pub time: Timestamp,
}

// How to reach a bucket.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Access {
    /// A Secret in this namespace with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. It may also have
    /// AWS_SESSION_TOKEN, and in ca.crt an authority to trust besides the public ones.
    pub credentials_secret: String,
    /// The URL of an S3-compatible service, such as https://s3.example.com. Amazon S3 if unset.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub endpoint: Option<String>,
    /// The bucket's region.
    #[serde(default = "default_region")]
    pub region: String,
}

fn default_region() -> String {
    "us-east-1".into()
}
