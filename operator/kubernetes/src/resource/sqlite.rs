//! `spec.sqlite`: replicated SQLite for an app that is not changed.

use k8s_openapi::{api::core::v1::ResourceRequirements, apimachinery::pkg::api::resource::Quantity};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

// No field has a default here, because this is part of a pod's revision.
#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Sqlite {
    /// The folder, in each of your containers, whose databases are replicated. It is read-only, so it can
    /// hold nothing else. /var/lib/sqlite if unset.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub directory: Option<String>,
    /// Read from the member's own copy, which may be stale, instead of asking the leader first. Writes stay
    /// serializable. false if unset.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub local_reads: Option<bool>,
    /// How long a write transaction may be silent while others wait, before it loses the lock. From 1s to
    /// 1d; 30s if unset.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lock_timeout: Option<String>,
    /// How much of a member's volume may hold old pages for read transactions. Beyond that, the oldest
    /// fail. From 1Mi to 1Ti; 1Gi if unset.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub old_versions_size: Option<Quantity>,
    /// For the container frappe-sqlite. If unset, requests of 50m CPU and 64Mi memory, and no limits.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resources: Option<ResourceRequirements>,
}
