//! The `ReplicationGroup` resource. The comments on its fields are what `kubectl explain` prints
//! and what docs/resource.md is generated from, so they address the user.

mod backup;
#[cfg(test)]
mod crd;
mod metadata;
mod restore;
mod rollout;
mod sqlite;
mod status;
pub(crate) mod units;

use std::sync::Arc;

pub use backup::{Access, Addressing, Archive, Backup, RestoreFrom, RestoredThrough};
use frappe_planner::{LeaderInZone, SpreadOverZones};
pub use frappe_status::{ArchiveStatus, BackupStatus, BackupSuccess, MemberStatus};
use k8s_openapi::{
    api::{
        core::v1::{PodTemplateSpec, ResourceRequirements},
        networking::v1::NetworkPolicyPeer,
    },
    apimachinery::pkg::api::resource::Quantity,
};
use kube::CustomResource;
pub use metadata::{InheritedMetadata, ServiceSettings};
pub use restore::{Restore, RestorePhase, RestoreSource, RestoreSpec, RestoreStatus};
pub use rollout::Rollout;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
pub use sqlite::Sqlite;
pub(crate) use status::now;
pub use status::{GroupStatus, Operator};

#[derive(CustomResource, Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[kube(
    group = "frappe.dev",
    version = "v1alpha1",
    kind = "ReplicationGroup",
    shortname = "rg",
    namespaced,
    status = "GroupStatus",
    doc = "Replicas of an app that share one durable, totally ordered log."
)]
#[serde(rename_all = "camelCase")]
pub struct GroupSpec {
    /// How many members the group has, from 0 to 64. 0 stops every pod and keeps every volume.
    #[serde(default = "default_replicas")]
    pub replicas: i32,
    /// The app's pod. The operator adds the sidecar, the member's volume and the FRAPPE_* variables.
    /// A change restarts the members one at a time.
    pub template: PodTemplateSpec,
    /// The most members that vote, from 1 to 9. An even number above 2 acts as one fewer. The other
    /// members are idle: they serve the app and stand by.
    #[serde(default = "default_max_voters")]
    pub max_voters: i32,
    /// Members to replace with new ones, by name. Each keeps its vote until a new member holds the state
    /// and its app is ready; removing the name before then calls the change off. Names are never reused,
    /// so one may stay here.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub replace: Vec<String>,
    /// Like replace, but the new members get the votes as soon as they have joined, and fetch the state
    /// while they vote. The old ones stay until nobody needs them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub replace_now: Vec<String>,
    /// The highest feature level that the group may rise to. Set it to status.featureLevel before an
    /// upgrade to keep the way back to the older sidecar. If unset, the level rises once every member
    /// supports a higher one. A level never falls.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub feature_level: Option<i32>,
    /// Set and removed by `frappe restore` and `frappe recover`. A later epoch than the present one
    /// begins once they have put its history on usable members, which are added if there are none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub begin_epoch: Option<i64>,
    /// How cautiously members are restarted after a change of the template or the sidecar.
    #[serde(default)]
    pub rollout: Rollout,
    /// Each member's volume. A larger size expands the volumes if their class allows it. Any other change of
    /// size or class replaces the members.
    #[serde(default)]
    pub storage: Storage,
    /// Who votes, who leads, and when a silent member is given up.
    #[serde(default)]
    pub policy: Policy,
    /// The sidecar's settings. A change restarts the members one at a time.
    #[serde(default)]
    pub sidecar: Sidecar,
    /// Replicates the SQLite databases of an app that is not changed; {} takes the defaults. It cannot be
    /// added to an existing group, or removed. A change within it restarts the members one at a time.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sqlite: Option<Sqlite>,
    /// Mutual TLS among the members and the operator.
    #[serde(default)]
    pub tls: Tls,
    /// The Service NAME, over every ready member.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub service: Option<ServiceSettings>,
    /// The Service NAME-leader.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub leader_service: Option<ServiceSettings>,
    /// Labels and annotations for every object that the group is made of. A change restarts no member.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub inherited_metadata: Option<InheritedMetadata>,
    /// A NetworkPolicy for the group's pods.
    #[serde(default)]
    pub network_policy: NetworkPolicy,
    /// The group's bucket, with its scheduled backups and its continuous archive.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backup: Option<Backup>,
    /// A backup or an archive that a new group starts from, instead of starting empty. It means nothing to a group that
    /// has already started, so it may stay here.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restore_from: Option<RestoreFrom>,
}

fn default_replicas() -> i32 {
    3
}

fn default_max_voters() -> i32 {
    5
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Storage {
    /// Room for the log, two snapshots and the app's own files. At least 16Mi.
    pub size: Quantity,
    /// The cluster's default class if unset.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub storage_class_name: Option<String>,
    /// Retain keeps the volumes when this resource is deleted, and creating it again adopts them.
    /// Delete deletes them with it.
    pub when_deleted: WhenDeleted,
}

impl Default for Storage {
    fn default() -> Self {
        Self { size: Quantity("1Gi".into()), storage_class_name: None, when_deleted: WhenDeleted::Retain }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub enum WhenDeleted {
    Retain,
    Delete,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Policy {
    /// SpreadOverZones keeps as few voters as possible in any one zone. LeaderInZone does too, and
    /// has a member in leaderZone lead whenever there is one.
    pub name: PolicyName,
    /// For LeaderInZone: a value of the nodes' topology.kubernetes.io/zone label.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub leader_zone: Option<String>,
    /// The member that leads whenever it is fit to, whatever the policy prefers.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub leader: Option<String>,
    /// How long a voter may be silent before an idle member gets its vote.
    pub move_vote_after: String,
    /// How long a member may be silent before a new one takes its place.
    pub replace_after: String,
    /// How long a pod may wait for a node, such as one that an autoscaler adds. After that the group is
    /// Stalled, and a rollout goes on without its spare member.
    pub wait_for_node: String,
    /// How long a better spread over nodes or zones must have been possible before a member is moved. A group
    /// waits up to twice as long, so that groups do not all move at once. Each attempt that gains nothing
    /// doubles it. 0s never moves a member for this.
    pub rebalance_after: String,
}

impl Policy {
    pub(crate) fn for_planner(&self) -> Arc<dyn frappe_planner::Policy> {
        match (self.name, &self.leader_zone) {
            (PolicyName::LeaderInZone, Some(zone)) => Arc::new(LeaderInZone(zone.clone())),
            _ => Arc::new(SpreadOverZones),
        }
    }
}

impl Default for Policy {
    fn default() -> Self {
        let planner = frappe_planner::Spec::new(0);
        Self {
            name: PolicyName::SpreadOverZones,
            leader_zone: None,
            leader: None,
            move_vote_after: humantime::format_duration(planner.move_vote_after).to_string(),
            replace_after: humantime::format_duration(planner.replace_after).to_string(),
            wait_for_node: humantime::format_duration(planner.wait_for_node).to_string(),
            rebalance_after: humantime::format_duration(planner.rebalance_after).to_string(),
        }
    }
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, JsonSchema)]
pub enum PolicyName {
    SpreadOverZones,
    LeaderInZone,
}

// No field has a default here: this is part of a pod's revision, so a default that a later
// release added would restart every group.
#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Sidecar {
    /// If unset, the image that the group last ran, which at first is the operator's. Upgrading the operator
    /// changes it only with rollout.followOperator.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub image: Option<String>,
    /// If unset, requests of 50m CPU and 64Mi memory, and no limits.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resources: Option<ResourceRequirements>,
    /// The app is asked for a snapshot once the log passes this size, or the last snapshot's if that
    /// is larger. From 64Ki to 1Ti; 64Mi if unset.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub log_limit: Option<Quantity>,
    /// The most that a member fetches of a snapshot in a second. From 64Ki to 1Ti; 256Mi if unset.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub transfer_rate: Option<Quantity>,
    /// The most memory that callers may make the sidecar hold. The sidecar itself needs up to 96Mi more.
    /// From 64Mi to 64Gi; 160Mi if unset. A sidecar of release 0.1.0 does not start with this set.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub caller_memory: Option<Quantity>,
    /// How long a leader may be silent before the others elect a new one. From 100ms to 10m; 750ms
    /// if unset.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub election_timeout: Option<String>,
    /// How long a call waits for a quorum before it fails. From 1ms to 1d; 30s if unset.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub request_timeout: Option<String>,
    /// How long the app may stop reporting, or applying the log, before its member turns unready. From 3s
    /// to 1d; 10s if unset. 0s turns off every check of the app. A sidecar of release 0.1.0 does not start
    /// with this set.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub app_timeout: Option<String>,
    /// What the sidecar logs, in the syntax of RUST_LOG. info if unset.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub log_level: Option<String>,
    /// How the sidecar logs: text or json. text if unset.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub log_format: Option<String>,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Tls {
    /// Without TLS, anyone who can reach a pod's port 7071 controls the group. It cannot be changed.
    pub enabled: bool,
    /// A Secret in this namespace whose tls.crt and tls.key are an authority to sign with. If unset,
    /// the operator makes and renews one for the group.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub authority_secret: Option<String>,
    /// Raise this number to replace the operator's own authority. No member restarts.
    pub authority_generation: i32,
    /// How long a member's certificate lasts. It is renewed when a third of that is left.
    pub certificate_lifetime: String,
}

impl Default for Tls {
    fn default() -> Self {
        Self {
            enabled: true,
            authority_secret: None,
            authority_generation: 0,
            certificate_lifetime: "90d".into(),
        }
    }
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct NetworkPolicy {
    /// Admit only the members and the operator to port 7071, and only clients to the template's
    /// ports and the metrics port.
    pub enabled: bool,
    /// Who may reach the template's ports and the metrics port, as in a NetworkPolicy's from. Everyone
    /// if empty.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub clients: Vec<NetworkPolicyPeer>,
    /// Also let the pods reach each other, the operator and DNS, as they must under a default-deny egress
    /// policy. They can then reach nothing else, unless another policy allows it.
    pub egress: bool,
}
