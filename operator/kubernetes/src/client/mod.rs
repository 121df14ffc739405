//! A group as the command line sees it.
//!
//! It acts only through the resource, with the user's own kubeconfig, so RBAC decides who may do
//! what and the operator never undoes it.

mod bridge;
mod connection;

use std::{
    collections::{HashMap, hash_map::Entry},
    io,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, bail, ensure};
pub use bridge::Bridge;
pub use connection::Options;
use connection::{connect, plain};
use frappe_planner::{Policy, Spec};
use frappe_status::{Freshness, Phase, Status};
use hyper_util::rt::TokioIo;
use k8s_openapi::{
    api::{authorization::v1::SelfSubjectAccessReview, core::v1::Pod},
    jiff::Timestamp,
};
use kube::{
    Api, Client, ResourceExt,
    api::{ListParams, Patch, PatchParams, PostParams},
};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tonic::transport::{Channel, Endpoint};

use crate::{
    cache::Guarded,
    errors::describe,
    freshness,
    objects::{APP_PORT, annotation, full_name},
    resource::{GroupSpec, Operator, ReplicationGroup},
};

/// How often a change is tried while others keep changing the resource.
const ATTEMPTS: usize = 20;
/// A command that polls the status reads the operator's Lease only this often.
const READ_LEASE_EVERY: Duration = Duration::from_secs(2);

pub struct Group {
    client: Client,
    /// The API server closes a connection on which a port-forward has failed, and the next request to
    /// take it from the pool fails too. So port-forwards and execs have a pool of their own.
    forwarding_client: Client,
    namespace: String,
    name: String,
    last_freshness: Mutex<Option<(Instant, Freshness)>>,
}

/// The status of a resource, and the operator whose Lease says whether it is being kept up to date.
fn read_status(resource: &ReplicationGroup) -> (Status, Option<Operator>) {
    let stored = resource.status.clone().unwrap_or_default();
    let name = full_name(&resource.name_any(), &resource.namespace().unwrap_or_default());
    let status = stored.to_status(name, resource.spec.replicas as usize);
    let status = status.for_latest_spec(Some(stored.observed_generation) == resource.metadata.generation);
    // An operator of release 0.1.0 leaves its successor's name in a status that it writes after a rollback.
    (status, stored.operator.filter(|operator| operator.generation == stored.observed_generation))
}

/// The status of every group in every namespace. Each says so itself if it is stale, or cannot be read.
pub async fn all_statuses(options: &Options) -> anyhow::Result<Vec<Status>> {
    let client = connect(options.config().await?)?;
    let resources = Api::<Guarded>::all(client.clone()).list(&ListParams::default()).await.map_err(plain)?;
    let mut known = HashMap::new();
    let mut statuses = Vec::new();
    for guarded in resources {
        let Ok(resource) = &guarded.0 else {
            let group = full_name(&guarded.name_any(), &guarded.namespace().unwrap_or_default());
            let message = "its spec cannot be read".into();
            statuses.push(Status { group, phase: Phase::Unknown, message, ..Status::default() });
            continue;
        };
        let (status, operator) = read_status(resource);
        let writer =
            operator.as_ref().map(|operator| (operator.namespace.clone(), operator.identity.clone()));
        let freshness = match known.entry(writer) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => unknown.insert(freshness::check(&client, operator.as_ref()).await),
        };
        statuses.push(status.with_freshness(freshness.clone()));
    }
    Ok(statuses)
}

impl Group {
    /// Fails unless the group exists.
    pub async fn open(name: &str, options: &Options) -> anyhow::Result<Self> {
        let config = options.config().await?;
        let group = Self {
            namespace: config.default_namespace.clone(),
            client: connect(config.clone())?,
            forwarding_client: connect(config)?,
            name: name.into(),
            last_freshness: Mutex::default(),
        };
        group.get().await?;
        Ok(group)
    }

    fn api(&self) -> Api<Guarded> {
        Api::namespaced(self.client.clone(), &self.namespace)
    }

    async fn get(&self) -> anyhow::Result<ReplicationGroup> {
        let Self { name, namespace, .. } = self;
        match self.api().get_opt(name).await.map_err(plain)? {
            Some(found) => {
                found.0.with_context(|| format!("cannot read the spec; fix it with: kubectl edit rg/{name}"))
            }
            None => bail!(
                "there is no ReplicationGroup {name} in the namespace {namespace}; see: kubectl get rg -A"
            ),
        }
    }

    async fn patch(&self, patch: Value) -> kube::Result<()> {
        self.api().patch(&self.name, &PatchParams::default(), &Patch::Merge(patch)).await.map(drop)
    }

    /// Its phase is never `Ready` or `Stopped` before the operator has seen the latest spec.
    pub async fn status(&self) -> anyhow::Result<Status> {
        Ok(self.read().await?.0)
    }

    /// The status, whether it is being kept up to date, and those parts of the spec that commands change.
    pub async fn look(&self) -> anyhow::Result<(Status, Freshness, Spec)> {
        let (status, operator, spec) = self.read().await?;
        let recent = self.last_freshness.lock().clone().filter(|(at, _)| at.elapsed() < READ_LEASE_EVERY);
        let freshness = match recent {
            Some((_, freshness)) => freshness,
            None => {
                let freshness = freshness::check(&self.client, operator.as_ref()).await;
                *self.last_freshness.lock() = Some((Instant::now(), freshness.clone()));
                freshness
            }
        };
        Ok((status, freshness, spec))
    }

    async fn read(&self) -> anyhow::Result<(Status, Option<Operator>, Spec)> {
        let resource = self.get().await?;
        let (status, operator) = read_status(&resource);
        let spec = resource.spec;
        let spec = Spec {
            replace: spec.replace,
            replace_now: spec.replace_now,
            leader: spec.policy.leader,
            begin_epoch: spec.begin_epoch.and_then(|epoch| epoch.try_into().ok()),
            ..Spec::new(spec.replicas as usize)
        };
        Ok((status, operator, spec))
    }

    pub async fn policy(&self) -> anyhow::Result<Arc<dyn Policy>> {
        Ok(self.get().await?.spec.policy.for_planner())
    }

    /// Through the scale subresource, so that the right to scale is enough.
    pub async fn scale(&self, replicas: usize) -> anyhow::Result<()> {
        let patch = Patch::Merge(json!({"spec": {"replicas": replicas}}));
        self.api().patch_scale(&self.name, &PatchParams::default(), &patch).await.map(drop).map_err(plain)
    }

    /// Adds to `spec.replace`, and drops from it the members that are gone.
    pub async fn replace(&self, names: &[String]) -> anyhow::Result<()> {
        self.add_members("replace", |spec| &spec.replace, names).await
    }

    /// The same for `spec.replaceNow`.
    pub async fn replace_now(&self, names: &[String]) -> anyhow::Result<()> {
        self.add_members("replaceNow", |spec| &spec.replace_now, names).await?;
        // The API server drops a field that its CRD does not know, and reports success.
        let stored = self.get().await?.spec.replace_now;
        ensure!(
            names.is_empty() || !stored.is_empty(),
            "the cluster's CRD has no spec.replaceNow; upgrade the operator and its CRD"
        );
        Ok(())
    }

    async fn add_members(
        &self,
        field: &str,
        listed: fn(&GroupSpec) -> &Vec<String>,
        names: &[String],
    ) -> anyhow::Result<()> {
        self.edit(|resource| {
            let members =
                resource.status.iter().flat_map(|status| &status.members).map(|member| &member.name);
            let earlier =
                members.filter(|name| listed(&resource.spec).contains(name) && !names.contains(name));
            Some(json!({field: earlier.chain(names).collect::<Vec<_>>()}))
        })
        .await
    }

    /// Merges what `change` returns into the spec, provided that the resource is still as `change` saw it.
    async fn edit(&self, change: impl Fn(&ReplicationGroup) -> Option<Value>) -> anyhow::Result<()> {
        for _ in 0..ATTEMPTS {
            let resource = self.get().await?;
            let Some(spec) = change(&resource) else { return Ok(()) };
            let patch = json!({"metadata": {"resourceVersion": resource.resource_version()}, "spec": spec});
            match self.patch(patch).await {
                Err(kube::Error::Api(status)) if status.is_conflict() => {}
                result => return result.map_err(plain),
            }
        }
        bail!("the resource keeps changing; try again")
    }

    /// Changes the template as `kubectl rollout restart` does that of a Deployment.
    pub async fn restart(&self) -> anyhow::Result<()> {
        let annotations = json!({"kubectl.kubernetes.io/restartedAt": Timestamp::now()});
        self.patch(json!({"spec": {"template": {"metadata": {"annotations": annotations}}}}))
            .await
            .map_err(plain)
    }

    /// Asks the operator for a backup. Returns the token that `status.backup.lastRequest` has once it is made.
    pub async fn request_backup(&self) -> anyhow::Result<String> {
        let spec = self.get().await?.spec;
        ensure!(spec.backup.is_some(), "the group has no bucket to back up to; set spec.backup");
        ensure!(spec.replicas > 0, "a stopped group cannot be backed up; scale it up first");
        let token = Timestamp::now().to_string();
        let patch = json!({"metadata": {"annotations": {annotation::BACKUP_NOW: token}}});
        self.patch(patch).await.map_err(plain)?;
        Ok(token)
    }

    /// The token of the latest request for a backup.
    pub async fn backup_request(&self) -> anyhow::Result<Option<String>> {
        Ok(self.get().await?.annotations().get(annotation::BACKUP_NOW).cloned())
    }

    /// The URL of the group's own folder, if it has a bucket.
    pub async fn backup_folder(&self) -> anyhow::Result<Option<String>> {
        Ok(self.get().await?.spec.backup.map(|backup| backup.folder(&self.namespace, &self.name)))
    }

    pub async fn set_leader(&self, member: Option<&str>) -> anyhow::Result<()> {
        self.patch(json!({"spec": {"policy": {"leader": member}}})).await.map_err(plain)
    }

    pub async fn begin_epoch(&self, epoch: u64) -> anyhow::Result<()> {
        self.patch(json!({"spec": {"beginEpoch": epoch}})).await.map_err(plain)
    }

    /// Removes `spec.beginEpoch`, unless it names another epoch by now.
    pub async fn withdraw_epoch(&self, epoch: u64) -> anyhow::Result<()> {
        self.edit(|resource| {
            (resource.spec.begin_epoch == i64::try_from(epoch).ok()).then(|| json!({"beginEpoch": null}))
        })
        .await
    }

    /// Fails unless the user may forward ports to the members and, if they are to `change` it, patch
    /// the group. Otherwise members would seem not to answer, and be given up.
    pub async fn check_rights(&self, change: bool) -> anyhow::Result<()> {
        // A port-forward begins with a GET, but from Kubernetes 1.35 it also needs the right to create.
        let forward = |verb| json!({"verb": verb, "resource": "pods", "subresource": "portforward"});
        let patch = json!({"verb": "patch", "group": "frappe.dev", "resource": "replicationgroups", "name": self.name});
        let rights = [
            (forward("get"), "forward ports to pods (get pods/portforward)"),
            (forward("create"), "forward ports to pods (create pods/portforward)"),
            (patch, "patch this ReplicationGroup"),
        ];
        for (attributes, what) in rights.into_iter().take(2 + usize::from(change)) {
            self.check_right(attributes, what).await?;
        }
        Ok(())
    }

    async fn check_right(&self, mut attributes: Value, what: &str) -> anyhow::Result<()> {
        attributes["namespace"] = self.namespace.as_str().into();
        let review =
            serde_json::from_value(json!({"metadata": {}, "spec": {"resourceAttributes": attributes}}))?;
        let reviews = Api::<SelfSubjectAccessReview>::all(self.client.clone());
        let review = reviews.create(&PostParams::default(), &review).await.map_err(plain)?;
        if !review.status.is_some_and(|status| status.allowed) {
            bail!("forbidden: you may not {what} in the namespace {}", self.namespace);
        }
        Ok(())
    }

    /// A connection to the app's port of a member's sidecar, through a port-forward.
    pub async fn connect(&self, member: &str) -> anyhow::Result<Channel> {
        let pods = Api::<Pod>::namespaced(self.forwarding_client.clone(), &self.namespace);
        let name = member.to_owned();
        let forward = tower::service_fn(move |_| {
            let pods = pods.clone();
            let name = name.clone();
            async move {
                let forwarder = pods.portforward(&name, &[APP_PORT]).await;
                let mut forwarder = forwarder.map_err(|error| io::Error::other(describe(&error)))?;
                let stream = forwarder.take_stream(APP_PORT).ok_or(io::ErrorKind::NotConnected)?;
                io::Result::Ok(TokioIo::new(stream))
            }
        });
        Endpoint::from_static("http://sidecar")
            .initial_stream_window_size(frappe_api::STREAM_WINDOW_BYTES)
            .initial_connection_window_size(frappe_api::CONNECTION_WINDOW_BYTES)
            .connect_with_connector(forward)
            .await
            .with_context(|| format!("cannot forward a port to the pod {member}"))
    }
}
