//! The `Restore` resource. As with a group, the comments on its fields address the user.

use k8s_openapi::{apimachinery::pkg::apis::meta::v1::Condition, jiff::Timestamp};
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Access, RestoredThrough};

#[derive(CustomResource, Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[kube(
    group = "frappe.dev",
    version = "v1alpha1",
    kind = "Restore",
    namespaced,
    status = "RestoreStatus",
    doc = "A request to replace the history of a running ReplicationGroup, once, from an archive or a backup."
)]
#[serde(rename_all = "camelCase")]
pub struct RestoreSpec {
    /// The name of the ReplicationGroup, in this namespace.
    pub group: String,
    /// The group's status.epoch. The restore replaces that epoch and no other, so it cannot act twice, even if
    /// this resource is created again.
    pub epoch: u64,
    /// Leave out the commands after this time, such as 2026-01-31T09:00:00Z. With neither this nor
    /// untilPosition, all that there is will be restored.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub until_time: Option<Timestamp>,
    /// Leave out the commands after this position.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub until_position: Option<u64>,
    /// Restore all of an archive or a backup that ends before untilTime or untilPosition. Otherwise it is
    /// refused.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub accept_earlier_end: Option<bool>,
    /// What to restore from. If unset, the group's own folder, with the settings of its spec.backup.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub from: Option<RestoreSource>,
    /// The restore fails unless it starts within this time of the resource's creation. A fetch that has started
    /// may take longer.
    #[serde(default = "default_start_within")]
    pub start_within: String,
    /// It also fails unless it starts before this time. Creating the resource again does not move this
    /// deadline, so it is required if Argo CD, Flux, Helm or Velero creates the resource.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub start_before: Option<Timestamp>,
}

fn default_start_within() -> String {
    "10m".into()
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RestoreSource {
    /// A backup, a group's folder, or one timeline of its archive, at an s3://, gs:// or az:// URL.
    pub url: String,
    #[serde(flatten)]
    pub access: Access,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
pub enum RestorePhase {
    #[default]
    Pending,
    Fetching,
    Beginning,
    Succeeded,
    Failed,
    Skipped,
}

impl RestorePhase {
    pub fn is_final(self) -> bool {
        matches!(self, Self::Succeeded | Self::Failed | Self::Skipped)
    }
}

// What is unset is written as null, so that a merge patch removes it.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct RestoreStatus {
    /// The generation of the spec that this status is about.
    pub observed_generation: i64,
    /// Pending, Fetching or Beginning, and in the end Succeeded, Failed or Skipped. Skipped means that the
    /// request was out of date when it was first seen.
    pub phase: RestorePhase,
    /// What is being done or waited for, or how it ended.
    pub message: String,
    /// When the group was first found in the epoch that the spec names.
    pub accepted_at: Option<Timestamp>,
    /// Why the last attempt failed, if one did.
    pub last_failure: Option<String>,
    /// The new epoch. It is recorded here before it may begin.
    pub epoch: Option<u64>,
    /// When that epoch was seen to have begun.
    pub began_at: Option<Timestamp>,
    /// The backup, or the timeline of an archive, that the new epoch's history is from.
    pub restored_from: Option<String>,
    /// Where that history ends.
    pub restored_through: Option<RestoredThrough>,
    /// To undo the restore, restore to this time. It is where the group's archive of the replaced epoch ends,
    /// and is unset if there is no such archive.
    pub undo_time: Option<Timestamp>,
    /// Succeeded, Finished, Reconciling and Stalled.
    pub conditions: Vec<Condition>,
}
