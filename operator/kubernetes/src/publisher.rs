//! Publishes a group's status, events and metrics.
//!
//! The status is written when its meaning changes. Counters that move with every command are written
//! along with such a change, or are refreshed now and then, so an idle group costs no write and a busy
//! one few.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use frappe_driver::HostResult;
use frappe_status::{Change, Phase, Problem, ProblemKind, Tracker};
use k8s_openapi::{
    api::core::v1::{Event, EventSource, ObjectReference},
    apimachinery::pkg::apis::meta::v1::{ObjectMeta, Time},
    jiff::Timestamp,
};
use kube::{
    Api, Resource,
    api::{Patch, PatchParams, PostParams},
};
use serde_json::json;

use crate::{
    cache::{Guarded, Key},
    controller::Context,
    errors::describe,
    host::writes::failed,
    resource::{GroupStatus, Operator},
};

const REFRESH: Duration = Duration::from_secs(10);
/// Someone may be watching a progress bar.
const REFRESH_IN_TRANSFER: Duration = Duration::from_secs(1);

/// A warning is not repeated within this time.
const REPEAT_WARNING_AFTER: Duration = Duration::from_secs(600);
const MAX_WARNINGS_KEPT: usize = 32;
/// Events are listed side by side, so a long message is cut. The status has all of it.
const MAX_NOTE_BYTES: usize = 1024;

/// The steps that follow from another, whose event says why. They are only logged.
const ROUTINE_STEPS: [&str; 5] = ["Start", "RecordId", "Introduce", "Retire", "IssueCertificate"];

const REPORTER: &str = "frappe.dev/operator";

struct Written {
    status: GroupStatus,
    /// What the API server kept of it. An older CRD drops fields, and writing them again would not help.
    kept: Option<GroupStatus>,
    at: Instant,
    /// The version of the resource that the write made, until the cache has shown it.
    awaited: Option<String>,
}

pub struct Publisher {
    context: Arc<Context>,
    key: Key,
    written: Option<Written>,
    /// The recent warnings: when each was given, its reason and its message.
    warnings: VecDeque<(Instant, String, String)>,
    /// It begins with the problems that the first pass finds stored.
    tracker: Option<Tracker>,
}

impl Publisher {
    pub fn new(context: Arc<Context>, key: Key) -> Self {
        Self { context, key, written: None, warnings: VecDeque::new(), tracker: None }
    }

    /// The status that the API server has.
    pub fn stored(&mut self, resource: &Guarded) -> GroupStatus {
        let cached = resource.0.as_ref().ok().map(|resource| resource.status.clone().unwrap_or_default());
        let Some(written) = &mut self.written else { return cached.unwrap_or_default() };
        // The cache may skip our version, so it is not awaited for ever.
        if written.awaited == resource.meta().resource_version || written.at.elapsed() > REFRESH {
            written.awaited = None;
        }
        let is_news = written.awaited.is_none() && cached != written.kept;
        cached.filter(|_| is_news).unwrap_or_else(|| written.status.clone())
    }

    /// Says that the group is not being looked after, and why.
    pub async fn publish_failure(&mut self, resource: &Guarded, problem: Problem) -> HostResult {
        let generation = resource.meta().generation.unwrap_or(0);
        let status = self.stored(resource).after_failed_pass(generation, problem);
        self.publish(resource, status).await
    }

    pub async fn publish(&mut self, resource: &Guarded, mut status: GroupStatus) -> HostResult {
        let stored = self.stored(resource);
        let Context { identity, lease, installation, .. } = &*self.context;
        status.operator = lease.clone().map(|lease| Operator {
            identity: identity.clone(),
            namespace: installation.namespace.clone(),
            lease,
            generation: status.observed_generation,
        });
        let now = Timestamp::now();
        let tracker = self.tracker.get_or_insert_with(|| Tracker::resume(&stored.problems, now));
        let changes = tracker.update(&mut status.problems, now);
        self.context.metrics.show(&self.key, &status);
        for change in changes {
            self.announce(resource, change).await;
        }

        let transfer = status.members.iter().any(|member| member.transfer.is_some());
        let refresh = if transfer { REFRESH_IN_TRANSFER } else { REFRESH };
        let fresh = self.written.as_ref().is_some_and(|written| written.at.elapsed() < refresh);
        if status == stored || (fresh && status.without_counters() == stored.without_counters()) {
            return Ok(());
        }

        if let Some(blocked) = status.blocked.as_ref().filter(|_| status.blocked != stored.blocked) {
            self.event(resource, "Blocked", blocked, true).await;
        }
        if status.known_phase() != stored.known_phase() && status.blocked.is_none() {
            // The same trouble again after a recovery is news.
            self.warnings
                .retain(|(_, reason, earlier)| (reason, earlier) != (&status.phase, &status.message));
            // During a change the group may be degraded for a moment, as it waits for its last member.
            let was_well = stored.known_phase() == Some(Phase::Ready);
            let is_failure = was_well || status.problems.iter().any(Problem::is_serious);
            let warning = match status.known_phase() {
                Some(Phase::Ready | Phase::Stopped) => Some(false),
                Some(Phase::Degraded) => is_failure.then_some(true),
                Some(Phase::QuorumLost) => Some(true),
                // The steps of a change have events of their own.
                _ => None,
            };
            match warning {
                Some(warning) => self.event(resource, &status.phase, &status.message, warning).await,
                None => tracing::info!("{}: {}", status.phase, status.message),
            }
        }

        let mut patch = json!({"metadata": {"uid": resource.meta().uid}, "status": status});
        // A merge keeps what it does not mention.
        patch["status"]["leader"] = json!(status.leader);
        patch["status"]["blocked"] = json!(status.blocked);
        patch["status"]["operator"] = json!(status.operator);
        self.context.metrics.api_writes.inc();
        let api = Api::<Guarded>::namespaced(self.context.client.clone(), &self.key.namespace);
        let result = api.patch_status(&self.key.name, &PatchParams::default(), &Patch::Merge(patch)).await;
        let patched =
            result.inspect_err(|error| tracing::warn!("cannot write the status: {}", describe(error)));
        let patched = patched.map_err(failed)?;
        let awaited = patched.meta().resource_version.clone();
        let kept = patched.0.ok().and_then(|resource| resource.status);
        self.written = Some(Written { status, kept, at: Instant::now(), awaited });
        Ok(())
    }

    async fn announce(&mut self, resource: &Guarded, change: Change) {
        match change {
            Change::Began(problem) => {
                let was_asked_for = problem.kind == ProblemKind::RolloutPaused;
                self.event(resource, &problem.kind.name(), &problem.to_string(), !was_asked_for).await
            }
            Change::Ended(problem) => {
                // The same trouble again after it has ended is news.
                let kind = problem.kind.name();
                self.warnings.retain(|(_, reason, _)| *reason != kind);
                tracing::info!("{kind} has ended: {}", problem.summary());
            }
        }
    }

    pub async fn step(&mut self, resource: &Guarded, step: &frappe_driver::Event) {
        if step.failed || !ROUTINE_STEPS.contains(&step.kind) {
            self.event(resource, step.kind, &step.message, step.failed).await;
        } else {
            tracing::info!("{}: {}", step.kind, step.message);
        }
    }

    async fn event(&mut self, resource: &Guarded, reason: &str, message: &str, warning: bool) {
        if warning {
            self.warnings.retain(|(at, ..)| at.elapsed() < REPEAT_WARNING_AFTER);
            if self.warnings.iter().any(|(_, of, earlier)| of == reason && earlier == message) {
                return;
            }
            self.warnings.truncate(MAX_WARNINGS_KEPT);
            self.warnings.push_front((Instant::now(), reason.into(), message.into()));
        }
        store_event(&self.context, resource.object_ref(&()), reason, message, warning).await;
    }
}

/// An event that cannot be stored is only logged. kube's `Recorder` is not used, because it merges
/// events with the same reason and keeps only the first one's note, and each of ours names another
/// member.
pub async fn store_event(
    context: &Context,
    about: ObjectReference,
    reason: &str,
    message: &str,
    warning: bool,
) {
    if warning {
        tracing::warn!("{reason}: {message}");
    } else {
        tracing::info!("{reason}: {message}");
    }
    // `kubectl describe` sorts by `lastTimestamp`, which only the core API can set, and then by the name.
    let now = Timestamp::now();
    let event = Event {
        metadata: ObjectMeta {
            name: Some(format!("{}.{:x}", about.name.as_deref().unwrap_or_default(), now.as_nanosecond())),
            ..Default::default()
        },
        type_: Some(if warning { "Warning" } else { "Normal" }.into()),
        reason: Some(reason.into()),
        message: Some(message[..message.floor_char_boundary(MAX_NOTE_BYTES)].into()),
        involved_object: about.clone(),
        first_timestamp: Some(Time(now)),
        last_timestamp: Some(Time(now)),
        count: Some(1),
        source: Some(EventSource { component: Some(REPORTER.into()), host: None }),
        reporting_component: Some(REPORTER.into()),
        reporting_instance: Some(context.identity.clone()),
        ..Default::default()
    };
    context.metrics.api_writes.inc();
    let api = Api::namespaced(context.client.clone(), about.namespace.as_deref().unwrap_or_default());
    if let Err(error) = api.create(&PostParams::default(), &event).await {
        tracing::debug!("cannot store an event: {}", describe(&error));
    }
}

impl Drop for Publisher {
    fn drop(&mut self) {
        self.context.metrics.forget(&self.key);
    }
}
