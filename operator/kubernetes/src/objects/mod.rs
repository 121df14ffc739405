//! What a group is made of, as pure functions from its resource to Kubernetes objects.
//!
//! Objects have one of two lifetimes. Pods, Services, the disruption budget and the NetworkPolicy
//! belong to the resource and go with it. Claims, records and the authority are *kept*: they have no
//! owner unless the user asks for them to be deleted too. Nothing has a finalizer, so no deletion
//! ever waits for the operator.

pub mod backup;
mod extras;
mod network;
mod pod;
pub mod records;
mod sqlite;

pub use extras::Extras;
use frappe_planner::{Ordinal, Spec};
use k8s_openapi::{
    api::{core::v1::PersistentVolumeClaim, policy::v1::PodDisruptionBudget},
    apimachinery::pkg::{
        api::resource::Quantity,
        apis::meta::v1::{ObjectMeta, OwnerReference},
    },
};
use kube::{Resource, ResourceExt};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use self::sqlite::SqliteSettings;
use crate::resource::{GroupSpec, ReplicationGroup, WhenDeleted, units};

pub mod label {
    /// On everything: the resource's name.
    pub const GROUP: &str = "frappe.dev/group";
    /// On a member's pod, claim and Secret: its name.
    pub const MEMBER: &str = "frappe.dev/member";
    /// On pods: leader, voter or idle.
    pub const ROLE: &str = "frappe.dev/role";
    /// On the pods that the disruption budget covers: voters, and those about to be.
    pub const VOTER: &str = "frappe.dev/voter";
    /// On pods that are on their way out, which the spreading of new pods ignores.
    pub const LEAVING: &str = "frappe.dev/leaving";
    /// On everything: frappe.
    pub const MANAGED_BY: &str = "app.kubernetes.io/managed-by";
    /// On nodes, by Kubernetes.
    pub const ZONE: &str = "topology.kubernetes.io/zone";
}

pub mod annotation {
    /// On a claim, and copied to its pod in case the claim vanishes: the id that the sidecar drew.
    pub const ID: &str = "frappe.dev/id";
    /// On a claim: the member is never to be named again.
    pub const RETIRING: &str = "frappe.dev/retiring";
    /// On a pod or the NetworkPolicy: a hash of the parts of the spec that it was made from.
    pub const REVISION: &str = "frappe.dev/revision";
    /// On a pod: the UID of the claim that it was made for.
    pub const CLAIM: &str = "frappe.dev/claim";
    /// On a claim: the spec's size, in bytes, when the claim was last given it. A claim that asks for more was
    /// raised by someone else.
    pub const SIZE: &str = "frappe.dev/size";
    /// On a claim: when the operator last asked for its volume to be expanded.
    pub const EXPANDED_AT: &str = "frappe.dev/expanded-at";
    /// On a pod, unless someone says otherwise. Without it, the cluster autoscaler would keep the pod's node.
    pub const SAFE_TO_EVICT: &str = "cluster-autoscaler.kubernetes.io/safe-to-evict";
    /// On anything: the keys of the [`super::Extras`] that it was given.
    pub const EXTRAS: &str = "frappe.dev/extras";
    /// On a pod: changed to make the kubelet refresh the mounted Secret at once.
    pub const CREDENTIALS: &str = "frappe.dev/credentials";
    /// On a pod that mounts the Secret `NAME-backup`: the version of it that the kubelet was last told of.
    pub const BACKUP: &str = "frappe.dev/backup";
    /// On the resource, by its user: each new value asks for a backup.
    pub const BACKUP_NOW: &str = "frappe.dev/backup-now";
}

/// The name of the sidecar's container.
pub const SIDECAR: &str = "frappe";
/// The name of the container that `spec.sqlite` adds.
pub const SQLITE_SERVER: &str = "frappe-sqlite";

pub const APP_PORT: u16 = 7070;
pub const PEER_PORT: u16 = 7071;
pub const HEALTH_PORT: u16 = 7072;

/// What the operator's own flags contribute to a group's objects.
#[derive(Clone, Debug, Default)]
pub struct Installation {
    /// For the sidecars of new groups.
    pub sidecar_image: String,
    pub lookup_address: Option<String>,
    /// Where the operator's pods are.
    pub namespace: String,
    /// Pods have IPv6 addresses first.
    pub ipv6: bool,
    /// The API server's version after the `1.`.
    pub minor_version: u32,
    /// The platform gives pods their user and their `fsGroup`, and refuses any other.
    pub platform_assigns_ids: bool,
}

/// A resource whose spec has been checked.
pub struct Group {
    pub name: String,
    pub namespace: String,
    pub spec: GroupSpec,
    pub owner: OwnerReference,
    pub installation: Installation,
    pub planned: Spec,
    pub certificate_lifetime: std::time::Duration,
    pub storage_bytes: u64,
    sidecar_flags: Vec<String>,
    sqlite: Option<SqliteSettings>,
}

/// For objects written here as JSON, whose shape no input can change.
fn typed<T: DeserializeOwned>(value: Value) -> T {
    serde_json::from_value(value).expect("a well-formed object")
}

/// The value of [`annotation::REVISION`].
fn revision_of(mut inputs: Value) -> String {
    inputs.sort_all_objects();
    format!("{:08x}", crc32c::crc32c(inputs.to_string().as_bytes()))
}

/// The sidecars' `--group`.
pub fn full_name(name: &str, namespace: &str) -> String {
    format!("{name}.{namespace}")
}

/// Up to twice the wait, by the resource's UID. A node that returns would otherwise make many groups move at once.
fn staggered(wait: std::time::Duration, resource: &ReplicationGroup) -> std::time::Duration {
    let uid = resource.metadata.uid.as_deref().unwrap_or_default();
    let share = uid.get(..2).and_then(|digits| u32::from_str_radix(digits, 16).ok()).unwrap_or(0);
    wait.saturating_add(wait / 256 * share)
}

impl Group {
    /// Checks what the CRD's rules cannot.
    pub fn new(resource: &ReplicationGroup, installation: &Installation) -> Result<Self, String> {
        let spec = resource.spec.clone();
        let policy = &spec.policy;
        extras::check(&spec, installation)?;
        Ok(Self {
            name: resource.name_any(),
            namespace: resource.namespace().unwrap_or_default(),
            owner: OwnerReference {
                api_version: ReplicationGroup::api_version(&()).into(),
                kind: ReplicationGroup::kind(&()).into(),
                name: resource.name_any(),
                uid: resource.uid().unwrap_or_default(),
                controller: Some(true),
                block_owner_deletion: None,
            },
            installation: installation.clone(),
            planned: Spec {
                replicas: usize::try_from(spec.replicas).map_err(|_| "spec.replicas is negative")?,
                max_voters: usize::try_from(spec.max_voters).map_err(|_| "spec.maxVoters is negative")?,
                replace_after: units::duration("spec.policy.replaceAfter", &policy.replace_after)?,
                move_vote_after: units::duration("spec.policy.moveVoteAfter", &policy.move_vote_after)?,
                wait_for_node: units::duration("spec.policy.waitForNode", &policy.wait_for_node)?,
                rebalance_after: staggered(
                    units::duration("spec.policy.rebalanceAfter", &policy.rebalance_after)?,
                    resource,
                ),
                rollout: spec.rollout.for_planner()?,
                replace: spec.replace.clone(),
                replace_now: spec.replace_now.clone(),
                feature_level: (spec.feature_level.map(u32::try_from).transpose())
                    .map_err(|_| "spec.featureLevel is negative")?,
                leader: policy.leader.clone(),
                begin_epoch: spec.begin_epoch.and_then(|epoch| epoch.try_into().ok()),
                born_from_backup: spec.restore_from.is_some(),
            },
            certificate_lifetime: units::duration(
                "spec.tls.certificateLifetime",
                &spec.tls.certificate_lifetime,
            )?,
            storage_bytes: units::bytes("spec.storage.size", &spec.storage.size)?,
            sidecar_flags: pod::sidecar_flags(&spec.sidecar)?,
            sqlite: spec.sqlite.as_ref().map(|sqlite| SqliteSettings::new(sqlite, &spec)).transpose()?,
            spec,
        })
    }

    /// The name of a member, or of any other part of the group.
    pub fn part(&self, suffix: impl std::fmt::Display) -> String {
        format!("{}-{suffix}", self.name)
    }

    /// The inverse of [`Self::part`] for members.
    pub fn ordinal(&self, member: &str) -> Option<Ordinal> {
        let ordinal = member.strip_prefix(&self.name)?.strip_prefix('-')?.parse().ok()?;
        (self.part(ordinal) == member).then_some(ordinal)
    }

    /// The owner of claims, records and the authority.
    pub fn data_owner(&self) -> Option<&OwnerReference> {
        (self.spec.storage.when_deleted == WhenDeleted::Delete).then_some(&self.owner)
    }

    fn metadata(&self, name: &str, owner: Option<&OwnerReference>) -> ObjectMeta {
        self.metadata_with(name, owner, &self.inherited())
    }

    fn metadata_with(&self, name: &str, owner: Option<&OwnerReference>, extras: &Extras) -> ObjectMeta {
        let mut metadata = ObjectMeta {
            name: Some(name.into()),
            namespace: Some(self.namespace.clone()),
            owner_references: owner.map(|owner| vec![owner.clone()]),
            ..extras.metadata()
        };
        let ours = [(label::GROUP, &*self.name), (label::MANAGED_BY, "frappe")];
        metadata.labels.get_or_insert_default().extend(ours.map(|(key, value)| (key.into(), value.into())));
        metadata
    }

    fn member_metadata(&self, name: &str, member: &str, owner: Option<&OwnerReference>) -> ObjectMeta {
        let mut metadata = self.metadata(name, owner);
        metadata.labels.get_or_insert_default().insert(label::MEMBER.into(), member.into());
        metadata
    }

    /// `made_for` is the value of [`annotation::SIZE`].
    pub fn claim(&self, member: &str, size: &Quantity, made_for: u64) -> PersistentVolumeClaim {
        let mut metadata = self.member_metadata(member, member, self.data_owner());
        metadata.annotations.get_or_insert_default().insert(annotation::SIZE.into(), made_for.to_string());
        typed(json!({
            "metadata": metadata,
            "spec": {
                "accessModes": ["ReadWriteOnce"],
                "storageClassName": self.spec.storage.storage_class_name,
                "resources": {"requests": {"storage": size}},
            },
        }))
    }

    /// Over the voters only: a budget over all pods would let idle members pay for evicted voters.
    pub fn budget(&self, min_available: usize) -> PodDisruptionBudget {
        typed(json!({
            "metadata": self.metadata(&self.part("voters"), Some(&self.owner)),
            "spec": {
                "minAvailable": min_available,
                "selector": {"matchLabels": {label::GROUP: self.name, label::VOTER: "true"}},
            },
        }))
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;

    /// The group `kv`, with these fields on top of a minimal spec.
    pub fn group(fields: Value) -> Group {
        try_group(fields).unwrap()
    }

    pub fn try_group(fields: Value) -> Result<Group, String> {
        let mut spec = json!({"template": {"spec": {"containers": [{"name": "app", "image": "app:1"}]}}});
        spec.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        let resource = json!({"metadata": {"name": "kv", "namespace": "shop", "uid": "u"}, "spec": spec});
        Group::new(&typed(resource), &Installation { minor_version: 34, ..Installation::default() })
    }

    /// The claim of kv-0, of the size that the spec asks for.
    pub fn claim(group: &Group) -> PersistentVolumeClaim {
        group.claim("kv-0", &group.spec.storage.size, group.storage_bytes)
    }

    #[test]
    fn only_a_members_own_name_has_an_ordinal() {
        let group = group(json!({}));
        assert_eq!(group.ordinal("kv-12"), Some(12));
        for name in ["kv", "kv-", "kv-01", "kv-+1", "kv-1-1", "kv-birth", "kvs-1"] {
            assert_eq!(group.ordinal(name), None, "{name}");
        }
    }

    #[test]
    fn claims_outlive_the_resource_unless_the_user_says_otherwise() {
        assert!(claim(&group(json!({}))).owner_references().is_empty());
        let doomed = claim(&group(json!({"storage": {"whenDeleted": "Delete"}})));
        assert_eq!(doomed.owner_references()[0].uid, "u");
    }
}
