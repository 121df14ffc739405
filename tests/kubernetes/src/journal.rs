//! Every state that a group's pods and status go through, from watches, so that nothing slips
//! between two polls.

use std::{collections::BTreeMap, sync::Arc};

use frappe_kubernetes::resource::{GroupStatus, ReplicationGroup};
use futures::{StreamExt, TryStreamExt};
use k8s_openapi::api::core::v1::Pod;
use kube::{
    ResourceExt,
    runtime::{
        WatchStreamExt,
        watcher::{Config, Event, watcher},
    },
};
use parking_lot::Mutex;
use tokio::task::JoinSet;

use crate::{Site, is_ready, until};

#[derive(Default)]
struct Pages {
    statuses: Vec<GroupStatus>,
    /// The whole set of pods after each change.
    pods: Vec<BTreeMap<String, Arc<Pod>>>,
}

pub struct Journal {
    pages: Arc<Mutex<Pages>>,
    watches: JoinSet<()>,
}

impl Journal {
    pub async fn start(site: &Site) -> Self {
        let (pages, mut watches) = (Arc::<Mutex<Pages>>::default(), JoinSet::new());
        let mut groups =
            watcher(site.api::<ReplicationGroup>(), Config::default().fields("metadata.name=kv"))
                .applied_objects()
                .boxed();
        let shared = pages.clone();
        watches.spawn(async move {
            while let Some(group) = groups.try_next().await.unwrap() {
                shared.lock().statuses.extend(group.status);
            }
        });
        let mut events = watcher(site.api::<Pod>(), Config::default().labels("frappe.dev/group=kv")).boxed();
        let shared = pages.clone();
        watches.spawn(async move {
            let mut pods = BTreeMap::new();
            while let Some(event) = events.try_next().await.unwrap() {
                let whole = !matches!(event, Event::Init | Event::InitApply(_));
                match event {
                    Event::Init => pods.clear(),
                    Event::Apply(pod) | Event::InitApply(pod) => {
                        drop(pods.insert(pod.name_any(), Arc::new(pod)))
                    }
                    Event::Delete(pod) => drop(pods.remove(&pod.name_any())),
                    Event::InitDone => {}
                }
                shared.lock().pods.extend(whole.then(|| pods.clone()));
            }
        });
        until("the journal is open", async || {
            let pages = pages.lock();
            !pages.statuses.is_empty() && !pages.pods.is_empty()
        })
        .await;
        Self { pages, watches }
    }

    fn check_watching(&mut self) {
        assert!(self.watches.try_join_next().is_none(), "a watch broke, so the journal has gaps");
    }

    pub fn statuses(&mut self) -> Vec<GroupStatus> {
        self.check_watching();
        self.pages.lock().statuses.clone()
    }

    pub fn fewest_ready_pods(&mut self) -> usize {
        self.check_watching();
        let pages = self.pages.lock();
        pages.pods.iter().map(|pods| pods.values().filter(|pod| is_ready(pod)).count()).min().unwrap()
    }

    pub fn most_pods(&mut self) -> usize {
        self.check_watching();
        self.pages.lock().pods.iter().map(BTreeMap::len).max().unwrap()
    }

    /// Each pod as it was when its deletion began, in that order.
    pub fn deletions(&mut self) -> Vec<Arc<Pod>> {
        self.check_watching();
        let mut deleted = Vec::<Arc<Pod>>::new();
        for pod in self.pages.lock().pods.iter().flat_map(BTreeMap::values) {
            if pod.metadata.deletion_timestamp.is_some() && deleted.iter().all(|seen| seen.uid() != pod.uid())
            {
                deleted.push(pod.clone());
            }
        }
        deleted
    }
}
