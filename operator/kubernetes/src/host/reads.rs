//! What a group needs that is read by name and remembered: Secrets, its volumes' affinity, and the events of a
//! member that is slow to start.
//!
//! Watching Secrets would need the right to list all of them, and volumes are too many to watch.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};

use frappe_driver::HostResult;
use k8s_openapi::api::core::v1::{Event, NodeSelector, PersistentVolume, Secret};
use kube::{Api, api::ListParams};
use parking_lot::Mutex;

use super::writes::{Writer, failed};

/// How long it may take to notice that someone changed or deleted a Secret.
const FOUND_FOR: Duration = Duration::from_secs(60);
/// Shorter, because someone may be about to create it.
const MISSING_FOR: Duration = Duration::from_secs(3);

/// The events of an object that someone is waiting for.
const EVENTS_FOR: Duration = Duration::from_secs(3);

/// What was found, if anything, and until when that is believed.
type Entry<T> = (Instant, Option<Arc<T>>);

struct Remembered<T>(Mutex<HashMap<String, Entry<T>>>);

impl<T> Default for Remembered<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T> Remembered<T> {
    async fn get(
        &self,
        name: &str,
        found_for: Duration,
        read: impl Future<Output = kube::Result<Option<T>>>,
    ) -> HostResult<Option<Arc<T>>> {
        let now = Instant::now();
        if let Some((_, known)) = self.0.lock().get(name).filter(|(until, _)| now < *until) {
            return Ok(known.clone());
        }
        let found = read.await.map_err(failed)?.map(Arc::new);
        let mut entries = self.0.lock();
        entries.retain(|_, (until, _)| now < *until);
        entries.insert(
            name.into(),
            (now + if found.is_some() { found_for } else { MISSING_FOR }, found.clone()),
        );
        Ok(found)
    }
}

#[derive(Default)]
pub struct Reads {
    secrets: Remembered<Secret>,
    affinities: Remembered<Option<NodeSelector>>,
    events: Remembered<Vec<Event>>,
    /// The UIDs of the claims that the API server has refused to expand for this spec.
    pub unexpandable: Mutex<HashSet<String>>,
}

impl Reads {
    pub async fn secret(&self, writer: &Writer, name: &str) -> HostResult<Option<Arc<Secret>>> {
        self.secrets.get(name, FOUND_FOR, writer.api().get_opt(name)).await
    }

    pub fn forget_secret(&self, name: &str) {
        self.secrets.0.lock().remove(name);
    }

    /// A new spec may come with new Secrets, and is a reason to try again what was refused.
    pub fn forget_for_new_spec(&self) {
        self.secrets.0.lock().clear();
        self.unexpandable.lock().clear();
    }

    /// The events of the object with this UID. They only explain, so a failure to read them is no failure.
    pub async fn events(&self, writer: &Writer, uid: &str) -> Arc<Vec<Event>> {
        let read = async {
            let about_it = ListParams::default().fields(&format!("involvedObject.uid={uid}"));
            Ok(writer.api::<Event>().list(&about_it).await.ok().map(|events| events.items))
        };
        self.events.get(uid, EVENTS_FOR, read).await.ok().flatten().unwrap_or_default()
    }

    /// The nodes on which a volume can be used, if not on all.
    pub async fn affinity(&self, writer: &Writer, volume: &str) -> HostResult<Option<NodeSelector>> {
        let read = async {
            let found = Api::<PersistentVolume>::all(writer.client.clone()).get_opt(volume).await?;
            Ok(found.map(|volume| volume.spec?.node_affinity?.required))
        };
        Ok(self.affinities.get(volume, FOUND_FOR, read).await?.and_then(|affinity| (*affinity).clone()))
    }
}
