//! The sidecar image of a group whose spec names none. It is the one that the group last ran, so that removing
//! `sidecar.image` changes nothing, or else the operator's for a group that follows it.

use std::{collections::HashSet, sync::Arc};

use frappe_driver::HostResult;
use frappe_status::{Draft, Phase};
use parking_lot::Mutex;
use serde_json::json;

use super::{Host, members::is_ready};
use crate::{
    cache::{Cache, Key, Objects},
    objects::records,
};

/// Lets only a few groups at a time take the operator's image. A group keeps its turn until all its members are
/// updated, so an image that fails goes no further.
pub struct Upgrades {
    limit: usize,
    cache: Arc<Cache>,
    /// The turns that this operator has given. The cache may have yet to show them.
    given: Mutex<HashSet<Key>>,
}

impl Upgrades {
    pub fn new(limit: usize, cache: Arc<Cache>) -> Self {
        Self { limit, cache, given: Mutex::default() }
    }

    fn begin(&self, key: &Key) -> bool {
        let is_upgrading = |key: &Key, objects: &Objects| {
            let state =
                objects.records.get(&format!("{}-state", key.name)).map(|record| records::read_state(record));
            objects.resource().is_some() && matches!(state, Some(Ok(state)) if state.upgrading)
        };
        let mut given = self.given.lock();
        let mut busy = given.clone();
        busy.extend(self.cache.groups_where(is_upgrading));
        busy.remove(key);
        let has_room = busy.len() < self.limit;
        given.extend(has_room.then(|| key.clone()));
        has_room
    }

    pub fn end(&self, key: &Key) {
        self.given.lock().remove(key);
    }
}

/// Whether a sidecar of this version is of a later release than this operator.
fn is_newer(version: &str) -> bool {
    let numbers =
        |version: &str| version.split('.').map_while(|part| part.parse().ok()).collect::<Vec<u64>>();
    numbers(version) > numbers(env!("CARGO_PKG_VERSION"))
}

impl Host<'_> {
    pub async fn maintain_image(&self, draft: &Draft, upgrades: &Upgrades) -> HostResult {
        let (spec, state, key) = (&self.group.spec, &self.state, self.writer.key());
        if !state.upgrading {
            upgrades.end(key);
        }
        let revision = self.group.revision(&state.sidecar_image);
        let is_updated = self.live_pods().all(|(_, pod)| !super::members::is_outdated(pod, &revision));
        let phase = draft.findings.headline(None).phase;

        let operators = &self.group.installation.sidecar_image;
        let follows = spec.rollout.follow_operator && spec.sidecar.image.is_none() && !spec.rollout.paused;
        let is_downgrade =
            draft.details.members.iter().any(|member| member.version.as_deref().is_some_and(is_newer));
        // A group whose upgrade is stuck has a turn already, and the next image may be the one that frees it.
        if follows
            && *operators != state.sidecar_image
            && !is_downgrade
            && (state.upgrading || (phase == Phase::Ready && is_updated && upgrades.begin(key)))
        {
            return self.record_image(operators, true).await;
        }

        let has_run = is_updated && self.live_pods().any(|(_, pod)| is_ready(pod));
        let image = spec.sidecar.image.as_ref().filter(|_| has_run).unwrap_or(&state.sidecar_image);
        let upgrading = state.upgrading && !(is_updated && phase.is_settled());
        if *image == state.sidecar_image && upgrading == state.upgrading {
            return Ok(());
        }
        self.record_image(image, upgrading).await
    }

    async fn record_image(&self, image: &str, upgrading: bool) -> HostResult {
        let Some(record) = &*self.state_record.lock().await else { return Ok(()) };
        let data = json!({"sidecarImage": image, "upgrading": upgrading.then_some("true")});
        self.writer.patch_if_unchanged(record, json!({"data": data})).await.map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_so_many_groups_have_a_turn_at_once() {
        let upgrades = Upgrades::new(2, Arc::default());
        let key = |name: &str| Key { namespace: "shop".into(), name: name.into() };
        assert_eq!(["a", "b", "c", "a"].map(|name| upgrades.begin(&key(name))), [true, true, false, true]);
        upgrades.end(&key("b"));
        assert!(upgrades.begin(&key("c")));
    }

    #[test]
    fn releases_are_compared_by_their_numbers() {
        assert_eq!(
            ["0.1.0", env!("CARGO_PKG_VERSION"), "0.100.0", ""].map(is_newer),
            [false, false, true, false]
        );
    }
}
