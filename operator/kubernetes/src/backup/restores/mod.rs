//! `Restore` resources: one watch, and a task for each that has not ended.
//!
//! [`decision`] has the rules, [`task`] carries them out, and the [`desk`] connects a task to its group's. The
//! groups depend on none of this, so they are cared for even if the CRD or the rights to it are missing.

mod decision;
mod desk;
mod report;
mod task;

use std::{collections::HashMap, sync::Arc};

pub use desk::{Desk, Sighting};
use futures::{StreamExt, stream};
use kube::{
    Api, ResourceExt,
    api::{ApiResource, DynamicObject},
    runtime::{
        WatchStreamExt,
        watcher::{self, Event},
    },
};
use tokio::task::{AbortHandle, JoinSet};
use tracing::Instrument;

use crate::{
    cache::explain,
    controller::Context,
    host::members::is_deleting,
    objects::full_name,
    resource::{Restore, RestorePhase},
};

/// It is untyped, so that a spec that cannot be read still has its status, and stalls no watch.
fn api(context: &Context, namespace: Option<&str>) -> Api<DynamicObject> {
    let (client, kind) = (context.client.clone(), ApiResource::erase::<Restore>(&()));
    match namespace {
        Some(namespace) => Api::namespaced_with(client, namespace, &kind),
        None => Api::all_with(client, &kind),
    }
}

fn has_ended(restore: &DynamicObject) -> bool {
    let phase = serde_json::from_value(restore.data["status"]["phase"].clone());
    is_deleting(restore) || phase.is_ok_and(RestorePhase::is_final)
}

/// Carries out the Restores of these namespaces, or of all, until dropped. It returns only if a task panics.
pub async fn run(context: Arc<Context>, namespaces: &[String]) -> anyhow::Error {
    context.cache.filled().await;
    let scopes = match namespaces {
        [] => vec![None],
        some => some.iter().map(|namespace| Some(namespace.as_str())).collect(),
    };
    let watch = |(index, scope)| {
        let events = watcher::watcher(api(&context, scope), watcher::Config::default().page_size(100));
        events.default_backoff().map(move |event| (index, event)).boxed()
    };
    let mut complaints = vec![None; scopes.len()];
    let mut events = stream::select_all(scopes.into_iter().enumerate().map(watch));
    let mut tasks = JoinSet::new();
    let mut running = HashMap::<String, AbortHandle>::new();
    loop {
        let (index, event) = tokio::select! {
            Some(event) = events.next() => event,
            Some(ended) = tasks.join_next() => match ended {
                Err(error) if error.is_panic() => return error.into(),
                _ => continue,
            },
            else => return anyhow::anyhow!("the watch of Restores ended"),
        };
        running.retain(|_, task| !task.is_finished());
        match event {
            Ok(Event::Apply(restore) | Event::InitApply(restore)) if !has_ended(&restore) => {
                running.entry(restore.uid().unwrap_or_default()).or_insert_with(|| {
                    let name = full_name(&restore.name_any(), &restore.namespace().unwrap_or_default());
                    let span = tracing::info_span!("restoring", restore = name);
                    tasks.spawn(task::Task::new(context.clone(), &restore).run().instrument(span))
                });
            }
            Ok(Event::Delete(restore)) => {
                running.remove(&restore.uid().unwrap_or_default()).iter().for_each(AbortHandle::abort);
            }
            Ok(Event::InitDone) => complaints[index] = None,
            // A task reads its own resource, and so notices all else.
            Ok(_) => {}
            Err(error) => {
                let why = explain(&error);
                if complaints[index].replace(why.clone()).as_ref() != Some(&why) {
                    tracing::warn!("cannot watch Restores, so none is carried out for now: {why}");
                }
            }
        }
    }
}
