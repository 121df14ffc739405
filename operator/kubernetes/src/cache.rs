//! What the operator's watches have seen, filed by group.
//!
//! There is one watch for each kind and watched namespace, however many groups there are, and
//! looking at a group costs the same whatever else the cluster holds. The cache may lag without
//! bound: see [`crate::host::writes::Writer::refresh`].

use std::{
    collections::{BTreeMap, HashMap},
    fmt::Debug,
    pin::pin,
    sync::Arc,
};

use futures::{StreamExt, future::BoxFuture};
use k8s_openapi::{
    NamespaceResourceScope,
    api::{
        core::v1::{ConfigMap, Node, PersistentVolumeClaim, Pod, PodSpec, Service},
        discovery::v1::EndpointSlice,
        networking::v1::NetworkPolicy,
        policy::v1::PodDisruptionBudget,
    },
};
use kube::{
    Api, Client, Resource, ResourceExt,
    core::DeserializeGuard,
    runtime::{
        WatchStreamExt,
        watcher::{self, Event},
    },
};
use parking_lot::{Mutex, RwLock};
use serde::{Serialize, de::DeserializeOwned};
use tokio::sync::{Notify, watch};

use crate::{
    errors::describe,
    objects::label,
    placement::{NodeInfo, Nodes},
    resource::ReplicationGroup,
};

/// A resource that may not deserialize. Without the guard, one such resource would stall the watch of
/// every group.
pub type Guarded = DeserializeGuard<ReplicationGroup>;

pub type Named<K> = BTreeMap<String, Arc<K>>;

/// A built-in kind that lives in a namespace.
pub trait Kind: Watched<Scope = NamespaceResourceScope> + Serialize {}
impl<K: Watched<Scope = NamespaceResourceScope> + Serialize> Kind for K {}

pub trait Watched:
    Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + Sync + 'static
{
}
impl<K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + Sync + 'static> Watched for K {}

fn is_resource<K: Watched>() -> bool {
    K::kind(&()) == ReplicationGroup::kind(&())
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Key {
    pub namespace: String,
    pub name: String,
}

/// One group's resource, and all that bears its label.
#[derive(Clone, Default)]
pub struct Objects {
    resources: Named<Guarded>,
    pub pods: Named<Pod>,
    pub claims: Named<PersistentVolumeClaim>,
    pub records: Named<ConfigMap>,
    pub services: Named<Service>,
    pub budgets: Named<PodDisruptionBudget>,
    pub policies: Named<NetworkPolicy>,
    /// Kubernetes makes these, and gives them the labels of their Services.
    pub endpoints: Named<EndpointSlice>,
}

impl Objects {
    pub fn resource(&self) -> Option<&Arc<Guarded>> {
        self.resources.values().next()
    }

    fn is_empty(&self) -> bool {
        let Self { resources, pods, claims, records, services, budgets, policies, endpoints } = self;
        resources.len()
            + pods.len()
            + claims.len()
            + records.len()
            + services.len()
            + budgets.len()
            + policies.len()
            + endpoints.len()
            == 0
    }
}

#[derive(Default)]
pub struct Cache {
    groups: Mutex<HashMap<Key, watch::Sender<Objects>>>,
    /// `None` if the operator may not read nodes.
    pub nodes: Option<RwLock<Nodes>>,
    /// A resource has come or gone.
    pub resources_changed: Notify,
    /// How many watches have yet to finish their first list.
    unlisted: watch::Sender<usize>,
}

impl Cache {
    /// The cache, and the watches that fill it for as long as they are polled.
    pub fn new(client: &Client, namespaces: &[String], read_nodes: bool) -> (Arc<Self>, impl Future + use<>) {
        let cache = Arc::new(Self { nodes: read_nodes.then(RwLock::default), ..Self::default() });
        let scopes = match namespaces {
            [] => vec![None],
            some => some.iter().cloned().map(Some).collect(),
        };
        let mut watches = Vec::new();
        for scope in &scopes {
            watches.extend([
                cache.watch(client, scope, |objects| &mut objects.resources, |_| ()),
                // Of a pod's spec only its node is ever read.
                cache.watch(
                    client,
                    scope,
                    |objects| &mut objects.pods,
                    |pod| {
                        pod.spec.iter_mut().for_each(|spec| {
                            *spec = PodSpec { node_name: spec.node_name.take(), ..Default::default() }
                        })
                    },
                ),
                cache.watch(client, scope, |objects| &mut objects.claims, |_| ()),
                cache.watch(client, scope, |objects| &mut objects.records, |_| ()),
                cache.watch(client, scope, |objects| &mut objects.services, |_| ()),
                cache.watch(client, scope, |objects| &mut objects.budgets, |_| ()),
                cache.watch(client, scope, |objects| &mut objects.policies, |_| ()),
                cache.watch(client, scope, |objects| &mut objects.endpoints, |_| ()),
            ]);
        }
        watches.extend(read_nodes.then(|| cache.watch_nodes(client)));
        cache.unlisted.send_replace(watches.len());
        (cache, futures::future::join_all(watches))
    }

    pub fn is_filled(&self) -> bool {
        *self.unlisted.borrow() == 0
    }

    pub async fn filled(&self) {
        // The sender is ours, so it cannot be dropped meanwhile.
        let _ = self.unlisted.subscribe().wait_for(|&unlisted| unlisted == 0).await;
    }

    pub fn subscribe(&self, key: &Key) -> Option<watch::Receiver<Objects>> {
        self.groups.lock().get(key).map(watch::Sender::subscribe)
    }

    /// Every resource, by its UID.
    pub fn resources(&self) -> HashMap<String, Key> {
        let groups = self.groups.lock();
        groups
            .iter()
            .filter_map(|(key, objects)| Some((objects.borrow().resource()?.uid()?, key.clone())))
            .collect()
    }

    /// The groups whose objects pass the test.
    pub fn groups_where(&self, test: impl Fn(&Key, &Objects) -> bool) -> Vec<Key> {
        let groups = self.groups.lock();
        groups
            .iter()
            .filter(|(key, objects)| test(key, &objects.borrow()))
            .map(|(key, _)| key.clone())
            .collect()
    }

    fn change(&self, key: Key, change: impl FnOnce(&mut Objects)) {
        let mut groups = self.groups.lock();
        let objects = groups.entry(key.clone()).or_default();
        let uid = || objects.borrow().resource().map(|resource| resource.uid());
        let before = uid();
        objects.send_modify(change);
        if uid() != before {
            self.resources_changed.notify_one();
        }
        if objects.borrow().is_empty() {
            groups.remove(&key);
        }
    }

    fn watch<K: Watched<Scope = NamespaceResourceScope>>(
        self: &Arc<Self>,
        client: &Client,
        scope: &Option<String>,
        of_kind: fn(&mut Objects) -> &mut Named<K>,
        trim: fn(&mut K),
    ) -> BoxFuture<'static, ()> {
        let selector = if is_resource::<K>() { "" } else { label::GROUP };
        let api = match scope {
            Some(namespace) => Api::<K>::namespaced(client.clone(), namespace),
            None => Api::all(client.clone()),
        };
        self.follow(api, selector, self.indexer(scope.clone(), of_kind, trim))
    }

    /// Files the objects of one watch under their groups. `of_kind` selects a group's map for their kind.
    fn indexer<K: Watched>(
        self: &Arc<Self>,
        scope: Option<String>,
        of_kind: fn(&mut Objects) -> &mut Named<K>,
        trim: fn(&mut K),
    ) -> impl FnMut(Event<K>) + Send + use<K> {
        let file = move |mut object: K| {
            object.meta_mut().managed_fields = None;
            trim(&mut object);
            let group = object.labels().get(label::GROUP).filter(|_| !is_resource::<K>()).cloned();
            let key = Key {
                namespace: object.namespace().unwrap_or_default(),
                name: group.unwrap_or_else(|| object.name_any()),
            };
            (key, object.name_any(), Arc::new(object))
        };

        let cache = self.clone();
        let mut listed = HashMap::<Key, Named<K>>::new();
        // The group of each object, by namespace and name: a new label moves it with no deletion.
        let mut filed = HashMap::<(String, String), Key>::new();
        move |event| match event {
            Event::Apply(object) => {
                let (key, name, object) = file(object);
                let former = filed.insert((key.namespace.clone(), name.clone()), key.clone());
                if let Some(former) = former.filter(|former| *former != key) {
                    cache.change(former, |objects| drop(of_kind(objects).remove(&name)));
                }
                cache.change(key, |objects| drop(of_kind(objects).insert(name, object)));
            }
            Event::Delete(object) => {
                let (key, name, _) = file(object);
                filed.remove(&(key.namespace.clone(), name.clone()));
                cache.change(key, |objects| drop(of_kind(objects).remove(&name)));
            }
            Event::Init => {
                listed.clear();
                filed.clear();
            }
            Event::InitApply(object) => {
                let (key, name, object) = file(object);
                filed.insert((key.namespace.clone(), name.clone()), key.clone());
                listed.entry(key).or_default().insert(name, object);
            }
            Event::InitDone => {
                for key in cache.groups.lock().keys() {
                    if scope.as_ref().is_none_or(|namespace| *namespace == key.namespace) {
                        listed.entry(key.clone()).or_default();
                    }
                }
                for (key, found) in std::mem::take(&mut listed) {
                    cache.change(key, |objects| *of_kind(objects) = found);
                }
            }
        }
    }

    fn watch_nodes(self: &Arc<Self>, client: &Client) -> BoxFuture<'static, ()> {
        let cache = self.clone();
        let mut listed = Nodes::new();
        self.follow(Api::<Node>::all(client.clone()), "", move |event| {
            let Some(nodes) = &cache.nodes else { return };
            match event {
                Event::Apply(node) => drop(nodes.write().insert(node.name_any(), NodeInfo::from(node))),
                Event::Delete(node) => drop(nodes.write().remove(&node.name_any())),
                Event::Init => listed.clear(),
                Event::InitApply(node) => drop(listed.insert(node.name_any(), NodeInfo::from(node))),
                Event::InitDone => *nodes.write() = std::mem::take(&mut listed),
            }
        })
    }

    fn follow<K: Watched>(
        self: &Arc<Self>,
        api: Api<K>,
        selector: &str,
        mut handle: impl FnMut(Event<K>) + Send + 'static,
    ) -> BoxFuture<'static, ()> {
        let cache = self.clone();
        let events = watcher::watcher(api, watcher::Config::default().labels(selector).page_size(100));
        Box::pin(async move {
            let mut events = pin!(events.default_backoff());
            let mut first = true;
            while let Some(event) = events.next().await {
                match event {
                    Ok(event) => {
                        let listed = matches!(event, Event::InitDone);
                        handle(event);
                        if listed && std::mem::take(&mut first) {
                            cache.unlisted.send_modify(|unlisted| *unlisted -= 1);
                        }
                    }
                    Err(error) => {
                        tracing::warn!("cannot watch {}, trying again: {}", K::plural(&()), explain(&error))
                    }
                }
            }
        })
    }
}

pub fn explain(error: &watcher::Error) -> String {
    use watcher::Error::{InitialListFailed, WatchError, WatchFailed, WatchStartFailed};
    match error {
        InitialListFailed(error) | WatchStartFailed(error) | WatchFailed(error) => describe(error),
        WatchError(status) => status.message.clone(),
        other => other.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_pod_that_is_given_another_label_leaves_its_group() {
        let cache = Arc::new(Cache::default());
        let mut handle = cache.indexer(None, |objects| &mut objects.pods, |_| ());
        let pod = |group: &str| -> Pod {
            let metadata = json!({"name": "kv-0", "namespace": "shop", "labels": {label::GROUP: group}});
            serde_json::from_value(json!({"metadata": metadata})).unwrap()
        };
        let groups = || cache.groups.lock().keys().map(|key| key.name.clone()).collect::<Vec<_>>();

        [Event::Init, Event::InitApply(pod("kv")), Event::InitDone].into_iter().for_each(&mut handle);
        assert_eq!(groups(), ["kv"]);
        handle(Event::Apply(pod("debug")));
        assert_eq!(groups(), ["debug"]);
        handle(Event::Delete(pod("debug")));
        assert!(groups().is_empty());
    }
}
