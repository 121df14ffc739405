//! Every write to a group's objects, what its failure means to the driver, and reading it back.

use std::{any::TypeId, collections::HashSet, sync::Arc};

use frappe_driver::{HostError, HostResult};
use k8s_openapi::{api::core::v1::Pod, apimachinery::pkg::apis::meta::v1::OwnerReference};
use kube::{
    Api, Client, ResourceExt,
    api::{DeleteParams, ListParams, Patch, PatchParams, PostParams, Preconditions},
};
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::members::is_deleting;
use crate::{
    cache::{Key, Kind, Named, Objects},
    errors::describe,
    metrics::Metrics,
    objects::{Extras, annotation, label},
};

pub fn failed(error: kube::Error) -> HostError {
    HostError::Failed(describe(&error))
}

/// For a write to an object that was seen: if it is gone or has changed, the view was stale.
fn stale_or_failed(error: kube::Error) -> HostError {
    match &error {
        kube::Error::Api(status) if status.is_conflict() || status.is_not_found() => HostError::Stale,
        // A patch that names the UID of an earlier object of the same name.
        kube::Error::Api(status) if status.is_invalid() && status.message.contains("metadata.uid") => {
            HostError::Stale
        }
        _ => failed(error),
    }
}

/// Whether `found` has all that `wanted` sets. The API server adds defaults and drops empty lists.
fn covers(found: &Value, wanted: &Value) -> bool {
    match (found, wanted) {
        (_, Value::Object(wanted)) => wanted.iter().all(|(key, value)| covers(&found[key], value)),
        (Value::Array(found), Value::Array(wanted)) => {
            found.len() == wanted.len()
                && found.iter().zip(wanted).all(|(found, wanted)| covers(found, wanted))
        }
        (Value::Null, Value::Array(wanted)) => wanted.is_empty(),
        _ => found == wanted,
    }
}

/// The patch that makes `found` as `wanted`, if it is not.
fn correction<K: Kind>(found: &K, wanted: &K) -> Option<Value> {
    let mut patch = json!({"spec": json!(wanted)["spec"]});
    if let Some(revision) = wanted.annotations().get(annotation::REVISION) {
        patch["metadata"] = json!({"annotations": {annotation::REVISION: revision}});
    }
    (!covers(&json!(found), &patch)).then_some(patch)
}

pub struct Writer {
    pub client: Client,
    key: Key,
    metrics: Arc<Metrics>,
    /// The kinds for which the cache has been seen to hold every write so far. At first there are
    /// none, because of the writes of the operator before this one.
    caught_up: Mutex<HashSet<TypeId>>,
}

impl Writer {
    pub fn new(client: Client, key: Key, metrics: Arc<Metrics>) -> Self {
        Self { client, key, metrics, caught_up: Mutex::default() }
    }

    pub fn key(&self) -> &Key {
        &self.key
    }

    pub fn api<K: Kind>(&self) -> Api<K> {
        Api::namespaced(self.client.clone(), &self.key.namespace)
    }

    /// Replaces what the cache may have yet to show of earlier writes with what the API server has.
    pub async fn refresh(&self, objects: &mut Objects) -> HostResult {
        tokio::try_join!(
            self.refresh_kind(&mut objects.pods),
            self.refresh_kind(&mut objects.claims),
            self.refresh_kind(&mut objects.records),
            self.refresh_kind(&mut objects.services),
            self.refresh_kind(&mut objects.budgets),
            self.refresh_kind(&mut objects.policies),
        )?;
        // A member is replaced for having no claim, so one watch being ahead of another must not say so.
        let orphan = |(name, pod): (&String, &Arc<Pod>)| {
            pod.labels().contains_key(label::MEMBER)
                && !is_deleting(&**pod)
                && !objects.claims.contains_key(name)
        };
        if objects.pods.iter().any(orphan) {
            objects.claims = self.list().await?;
        }
        Ok(())
    }

    async fn refresh_kind<K: Kind>(&self, cached: &mut Named<K>) -> HostResult {
        if !self.caught_up.lock().contains(&TypeId::of::<K>()) {
            let listed = self.list::<K>().await?;
            let version = |object: &Arc<K>| object.resource_version();
            if listed.values().map(version).eq(cached.values().map(version)) {
                self.caught_up.lock().insert(TypeId::of::<K>());
            }
            *cached = listed;
        }
        Ok(())
    }

    /// The group's objects of one kind, past every cache.
    pub async fn list<K: Kind>(&self) -> HostResult<Named<K>> {
        let ours = ListParams::default().labels(&format!("{}={}", label::GROUP, self.key.name));
        let found = self.api::<K>().list(&ours).await.map_err(failed)?;
        Ok(found.into_iter().map(|object| (object.name_any(), Arc::new(object))).collect())
    }

    /// A write that seems to fail may have happened, so every attempt counts.
    fn write<K: Kind>(&self) -> Api<K> {
        self.caught_up.lock().remove(&TypeId::of::<K>());
        self.metrics.api_writes.inc();
        self.api()
    }

    /// Fails unless the object bears this group's label.
    pub fn check_ours<K: Kind>(&self, found: &K) -> HostResult {
        if found.labels().get(label::GROUP) == Some(&self.key.name) {
            return Ok(());
        }
        let kind = K::kind(&());
        let name = found.name_any();
        Err(HostError::Failed(format!(
            "{kind} {name} exists and is not this group's; delete it, or rename the group"
        )))
    }

    /// Has the API server check an object without storing it.
    pub async fn dry_run<K: Kind>(&self, object: &K) -> kube::Result<()> {
        self.api().create(&PostParams { dry_run: true, ..Default::default() }, object).await.map(drop)
    }

    pub async fn create<K: Kind>(&self, object: &K) -> HostResult<K> {
        match self.write().create(&PostParams::default(), object).await {
            Err(kube::Error::Api(status)) if status.is_already_exists() => {
                let found: K = self.api().get(&object.name_any()).await.map_err(stale_or_failed)?;
                self.check_ours(&found).and(Err(HostError::Stale))
            }
            result => result.map_err(failed),
        }
    }

    /// Merges `patch` into the object that was seen, and not into a later one of its name.
    pub async fn patch<K: Kind>(&self, seen: &K, mut patch: Value) -> HostResult<K> {
        patch["metadata"]["uid"] = json!(seen.uid());
        let patch = Patch::Merge(patch);
        self.write().patch(&seen.name_any(), &PatchParams::default(), &patch).await.map_err(stale_or_failed)
    }

    /// Merges `patch` only if the object has not changed at all since it was seen.
    pub async fn patch_if_unchanged<K: Kind>(&self, seen: &K, mut patch: Value) -> HostResult<K> {
        patch["metadata"]["resourceVersion"] = json!(seen.resource_version());
        self.patch(seen, patch).await
    }

    /// Deletes the object that was seen; with `unchanged`, only if it has not changed since.
    pub async fn delete<K: Kind>(&self, seen: &K, unchanged: bool) -> HostResult {
        let resource_version = seen.resource_version().filter(|_| unchanged);
        let params =
            DeleteParams::default().preconditions(Preconditions { uid: seen.uid(), resource_version });
        self.write::<K>().delete_opt(&seen.name_any(), &params).await.map(drop).map_err(stale_or_failed)
    }

    /// Creates the object, or corrects its revision and the fields of its spec that differ. It uses a
    /// merge patch, because server-side apply would keep a Service port that an earlier release wrote
    /// after the spec has dropped it.
    pub async fn ensure<K: Kind>(&self, seen: &Named<K>, wanted: &K) -> HostResult {
        let Some(found) = seen.get(&wanted.name_any()) else {
            return self.create(wanted).await.map(drop);
        };
        if let Some(patch) = correction(&**found, wanted) {
            self.patch(&**found, patch).await?;
        }
        Ok(())
    }

    /// Gives the object these extras in place of those that it has.
    pub async fn set_extras<K: Kind>(&self, seen: &K, extras: &Extras) -> HostResult {
        match extras.patch(seen.meta()).filter(|_| !is_deleting(seen)) {
            Some(patch) => self.patch(seen, patch).await.map(drop),
            None => Ok(()),
        }
    }

    /// Makes `owner` the one ReplicationGroup that owns the object, or leaves it with none.
    pub async fn own<K: Kind>(&self, seen: &K, owner: Option<&OwnerReference>) -> HostResult {
        let (ours, mut others): (Vec<_>, Vec<_>) =
            seen.owner_references().iter().partition(|owner| is_group(owner));
        if is_deleting(seen) || ours == Vec::from_iter(owner) {
            return Ok(());
        }
        others.extend(owner);
        self.patch_if_unchanged(seen, json!({"metadata": {"ownerReferences": others}})).await.map(drop)
    }
}

pub fn is_group(owner: &OwnerReference) -> bool {
    owner.kind == "ReplicationGroup" && owner.api_version.starts_with("frappe.dev/")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::objects::tests::group;

    #[test]
    fn every_change_of_clients_reaches_the_network_policy() {
        let shop = json!({"matchLabels": {"team": "shop"}});
        let policies = [
            json!([]),
            json!([{"podSelector": {}}]),
            json!([{"podSelector": shop}]),
            json!([{"podSelector": shop, "namespaceSelector": {}}]),
            json!([{"podSelector": shop, "namespaceSelector": shop}]),
        ]
        .map(|clients| group(json!({"networkPolicy": {"clients": clients}})).network_policy());
        for found in &policies {
            for wanted in &policies {
                assert_eq!(correction(found, wanted).is_some(), found.spec != wanted.spec);
            }
        }
    }

    #[test]
    fn defaults_are_no_difference_but_a_changed_list_is() {
        let wanted = json!({"ports": [{"port": 1}], "from": []});
        assert!(covers(&json!({"ports": [{"port": 1, "protocol": "TCP"}], "type": "ClusterIP"}), &wanted));
        assert!(!covers(&json!({"ports": [{"port": 2}]}), &wanted));
        assert!(!covers(&json!({"ports": [{"port": 1}, {"port": 2}]}), &wanted));
        assert!(!covers(&json!({"ports": [{"port": 1}], "from": [{}]}), &wanted));
    }
}
