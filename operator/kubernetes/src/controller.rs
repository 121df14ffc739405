//! One task for each group, which runs the driver's passes and publishes what comes of them.
//!
//! Most of what matters to a group is not in Kubernetes but in its members, so a task runs on the
//! driver's timer as well as on changes. At rest it reads only the cache. After a write it lists that
//! kind of object from the API server, until the cache shows the same: so it always sees its own
//! writes, however far the watches lag.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use frappe_driver::{Backoff, Driver, HostError, HostResult, Pass};
use frappe_status::{Activity, Phase, Problem, ProblemKind};
use kube::{Client, Resource, ResourceExt};
use tokio::{
    sync::watch,
    task::{AbortHandle, JoinSet},
    time::{sleep, timeout},
};
use tracing::Instrument;

use crate::{
    backup::{
        Restorer, Scheduler,
        restores::{Desk, Sighting},
    },
    cache::{Cache, Guarded, Key, Objects},
    host::{
        Host, backup::BackupSecret, image::Upgrades, maintenance::unless_stale, members::is_deleting,
        reads::Reads, writes::Writer,
    },
    metrics::Metrics,
    objects::{Group, Installation, annotation, full_name},
    publisher::Publisher,
};

/// A change comes as a burst of events, and one pass will do for all.
const DEBOUNCE: Duration = Duration::from_millis(50);

/// A pass is safe to abandon anywhere, and the API client alone would wait for minutes.
const PASS_TIMEOUT: Duration = Duration::from_secs(60);

const MIN_BACKOFF: Duration = Duration::from_millis(500);
const MAX_BACKOFF: Duration = Duration::from_secs(15);

/// Tools take `Stalled` for a failed deploy, so a pass's failure is shown only once its backoff is this long.
const SHOW_FAILURE_AFTER: Duration = Duration::from_secs(2);

pub struct Context {
    pub client: Client,
    pub cache: Arc<Cache>,
    pub metrics: Arc<Metrics>,
    pub installation: Installation,
    pub upgrades: Upgrades,
    pub desk: Desk,
    /// This operator's name in events and in the Lease.
    pub identity: String,
    /// The name of that Lease, if the operator has one.
    pub lease: Option<String>,
}

/// Keeps a task running for each resource, until dropped. It returns only if a task panics.
pub async fn run(context: Arc<Context>) -> anyhow::Error {
    context.cache.filled().await;
    let mut tasks = JoinSet::new();
    let mut running = HashMap::<String, AbortHandle>::new();
    loop {
        let resources = context.cache.resources();
        running.extract_if(|uid, _| !resources.contains_key(uid)).for_each(|(_, task)| task.abort());
        for (uid, key) in resources {
            if let Some(objects) = context.cache.subscribe(&key).filter(|_| !running.contains_key(&uid)) {
                let span = tracing::info_span!("reconciling", group = full_name(&key.name, &key.namespace));
                let task = Task::new(context.clone(), key, uid.clone());
                running.insert(uid, tasks.spawn(task.run(objects).instrument(span)));
            }
        }
        tokio::select! {
            () = context.cache.resources_changed.notified() => {}
            Some(Err(error)) = tasks.join_next() => if error.is_panic() {
                return error.into();
            }
        }
    }
}

/// Work that may fail without failing the pass: why it last failed, and when to try it again.
struct Retry {
    last: Option<(String, Instant)>,
    backoff: Backoff,
}

impl Default for Retry {
    fn default() -> Self {
        Self { last: None, backoff: Backoff::new(MIN_BACKOFF, MAX_BACKOFF) }
    }
}

impl Retry {
    fn is_due(&self) -> bool {
        self.last.as_ref().is_none_or(|(_, retry)| *retry <= Instant::now())
    }

    fn note(&mut self, failure: Option<String>) {
        match failure {
            Some(message) => self.last = Some((message, Instant::now() + self.backoff.next_pause())),
            None => *self = Self::default(),
        }
    }

    fn message(&self) -> Option<&str> {
        self.last.as_ref().map(|(message, _)| message.as_str())
    }
}

/// What is worked out once for each generation of the spec.
struct SpecState {
    generation: i64,
    group: Result<Arc<Group>, String>,
    /// Why the API server refuses its pod. `None` once a dry run of the pod has passed.
    dry_run: Option<Retry>,
    /// Why the owners, the metadata, the volumes, the Services or the NetworkPolicy could not be maintained.
    maintenance: Retry,
    /// The same for the Secret `NAME-backup`, which is only worth a warning.
    backup_secret: Retry,
}

struct Task {
    context: Arc<Context>,
    uid: String,
    driver: Driver,
    writer: Writer,
    reads: Reads,
    publisher: Publisher,
    backup_secret: BackupSecret,
    scheduler: Scheduler,
    restorer: Restorer,
    spec: Option<SpecState>,
    /// The room that a member needed when one last said so.
    history_bytes: Option<u64>,
}

impl Drop for Task {
    fn drop(&mut self) {
        self.context.upgrades.end(self.writer.key());
    }
}

impl Task {
    fn new(context: Arc<Context>, key: Key, uid: String) -> Self {
        Self {
            driver: Driver::new(full_name(&key.name, &key.namespace)),
            writer: Writer::new(context.client.clone(), key.clone(), context.metrics.clone()),
            reads: Reads::default(),
            publisher: Publisher::new(context.clone(), key),
            backup_secret: BackupSecret::default(),
            scheduler: Scheduler::default(),
            restorer: Restorer::default(),
            spec: None,
            history_bytes: None,
            context,
            uid,
        }
    }

    async fn run(mut self, mut cached: watch::Receiver<Objects>) {
        let mut backoff = Backoff::new(MIN_BACKOFF, MAX_BACKOFF);
        loop {
            let objects = cached.borrow_and_update().clone();
            let ours = |resource: &&Arc<Guarded>| {
                resource.uid().as_ref() == Some(&self.uid) && !is_deleting(&***resource)
            };
            let Some(resource) = objects.resource().filter(ours).cloned() else { return };

            let started = Instant::now();
            let result = timeout(PASS_TIMEOUT, self.pass(&resource, objects)).await;
            self.context.metrics.pass_seconds.observe(started.elapsed().as_secs_f64());
            let again_in =
                match result.unwrap_or(Err(HostError::Failed("the Kubernetes API is too slow".into()))) {
                    Ok(again_in) => {
                        backoff.reset();
                        again_in
                    }
                    Err(HostError::Stale) => backoff.next_pause(),
                    Err(HostError::Failed(message)) => {
                        self.context.metrics.pass_failures.inc();
                        tracing::debug!("a pass failed: {message}");
                        let pause = backoff.next_pause();
                        if pause >= SHOW_FAILURE_AFTER {
                            let problem = Problem::new(ProblemKind::CannotProceed, message);
                            let _ = timeout(PASS_TIMEOUT, self.publisher.publish_failure(&resource, problem))
                                .await;
                        }
                        pause
                    }
                };
            sleep(DEBOUNCE).await;
            let _ = timeout(again_in.saturating_sub(DEBOUNCE), cached.changed()).await;
        }
    }

    /// Returns when to look again.
    async fn pass(&mut self, resource: &Guarded, mut objects: Objects) -> HostResult<Duration> {
        let generation = resource.meta().generation.unwrap_or(0);
        self.spec.take_if(|spec| spec.generation != generation);
        let spec = self.spec.get_or_insert_with(|| {
            self.reads.forget_for_new_spec();
            let group = match &resource.0 {
                Ok(resource) => Group::new(resource, &self.context.installation).map(Arc::new),
                Err(error) => Err(format!("the spec cannot be read: {error}")),
            };
            SpecState {
                generation,
                group,
                dry_run: Some(Retry::default()),
                maintenance: Retry::default(),
                backup_secret: Retry::default(),
            }
        });
        let group = match &spec.group {
            Ok(group) => group.clone(),
            Err(message) => {
                self.publisher
                    .publish_failure(resource, Problem::new(ProblemKind::InvalidSpec, message))
                    .await?;
                return Ok(Duration::from_secs(3600));
            }
        };

        self.writer.refresh(&mut objects).await?;
        let nodes = self.context.cache.nodes.as_ref();
        let mut host = Host::new(&group, &objects, &self.writer, &self.reads, nodes, self.history_bytes)?;
        if let Some(dry_run) = &mut spec.dry_run {
            host.rejection = dry_run.message().map(Into::into);
            if dry_run.is_due() {
                host.dry_run_pod().await?;
                dry_run.note(host.rejection.clone());
            }
        }
        spec.dry_run.take_if(|_| host.rejection.is_none());

        // Owners come first: `whenDeleted` must be in force by the time the status says so.
        if spec.maintenance.is_due() {
            let kept = match host.maintain_owners().await {
                Err(HostError::Stale) => return Err(HostError::Stale),
                owned => owned
                    .and(host.maintain_extras().await)
                    .and(host.maintain_network().await)
                    .and(host.maintain_volumes().await),
            };
            spec.maintenance.note(kept.err().map(|error| error.to_string()));
        }

        // This comes before any pod starts, so that a new member knows of the archive from the first.
        if spec.backup_secret.is_due() {
            let kept = unless_stale(host.maintain_backup_secret(&mut self.backup_secret).await);
            spec.backup_secret.note(kept.err().map(|error| error.to_string()));
        }

        let mut wanted = host.wanted().await?;
        wanted.backup.clone_from(&self.backup_secret.config);
        let asked = self.context.desk.begin_epoch(self.writer.key(), wanted.spec.begin_epoch);
        wanted.spec.begin_epoch = self.restorer.epoch(&group).or(asked);
        let Pass { mut draft, mut events, again_in, history_bytes } =
            self.driver.reconcile(&host, &wanted).await?;
        self.context.desk.tell(self.writer.key(), || {
            let backup_client = self.driver.backup_client()?;
            Some(Sighting { group: group.clone(), status: draft.details.clone(), backup_client })
        });
        self.history_bytes = history_bytes.or(self.history_bytes);
        let labelled = host.maintain_labels(&draft.details).await;
        // Told `Ready`, the user may remove `sidecar.image`, so that is recorded first.
        let recorded = match host.maintain_image(&draft, &self.context.upgrades).await {
            Err(HostError::Stale) => Ok(Some("recording the sidecar's image".to_owned())),
            recorded => recorded.map(|()| None),
        };
        let awaited = host.awaited_volumes().or_else(|| host.awaited_endpoints(&draft.details));
        let awaited = awaited.or_else(|| recorded.as_ref().ok().cloned().flatten());
        let findings = &mut draft.findings;
        if let Some(awaited) = awaited.filter(|_| findings.activity.phase == Phase::Ready) {
            findings.activity = Activity::new(Phase::Updating, awaited);
        }
        let failures = labelled.err().into_iter().chain(recorded.err()).map(|error| error.to_string());
        let failures = spec.maintenance.message().map(String::from).into_iter().chain(failures);
        findings.problems.extend(host.refusals().map(|why| Problem::new(ProblemKind::InvalidSpec, why)));
        findings.problems.extend(failures.map(|why| Problem::new(ProblemKind::CannotProceed, why)));

        let stored = self.publisher.stored(resource);
        let restored = self.restorer.reconcile(
            &group,
            &mut draft,
            self.writer.api(),
            self.driver.backup_client(),
            &mut events,
        );
        self.scheduler.token = resource.annotations().get(annotation::BACKUP_NOW).cloned();
        self.scheduler.reconcile(
            &group,
            &stored,
            &mut draft,
            self.writer.api(),
            self.driver.backup_client(),
            &mut events,
        );
        self.backup_secret.report(&group, spec.backup_secret.message(), &mut draft.findings.problems);
        let mut status = stored.after_pass(&group.name, generation, draft);
        if self.driver.awaits_archive_window() {
            status.keep_window_of(&stored);
        }
        if let Some((url, through)) = restored {
            status.restored_from = Some(url);
            status.restored_through = Some(through);
        }
        for event in &events {
            self.publisher.step(resource, event).await;
        }
        self.publisher.publish(resource, status).await?;
        Ok(again_in)
    }
}
