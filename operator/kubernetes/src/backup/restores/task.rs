//! Carries out one `Restore`: it gathers the facts, has [`decide`] choose a step, and takes it.
//!
//! Each step reads the resource and the group's epoch past every cache, and writes the status only if the
//! resource is still as it was read. So two operators cannot both record an epoch, and a late write changes
//! no outcome.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow};
use frappe_backup::{explain, time::from_micros};
use frappe_driver::{Event, GroupBackupClient, Until, has_joined};
use k8s_openapi::{api::core::v1::ConfigMap, jiff::Timestamp};
use kube::{
    Api, ResourceExt,
    api::{ApiResource, DynamicObject, Patch, PatchParams},
    core::Resource,
};
use parking_lot::Mutex;
use serde_json::json;
use tokio::time::{sleep, timeout};

use super::{
    decision::{Attempt, Decision, Facts, Muster, Request, Standing, decide, muster},
    desk::{Sighting, Turn, Wish},
    has_ended,
    report::set_phase,
};
use crate::{
    backup::{
        Job,
        source::{self, Failure, Prepared, Source},
    },
    cache::Key,
    controller::Context,
    errors::describe,
    objects::records::read_bootstrap,
    publisher::store_event,
    resource::{Restore, RestorePhase, RestoreStatus, now},
};

const PERIOD: Duration = Duration::from_millis(500);
/// The pause after a step that failed, such as for want of the Kubernetes API.
const FAILURE_PAUSE: Duration = Duration::from_secs(2);
/// A step is safe to abandon anywhere, and the API client alone would wait for minutes.
const STEP_TIMEOUT: Duration = Duration::from_secs(60);
/// How long the report of success waits for the archive's listing.
const LISTING_PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone, Copy)]
struct Progress {
    bytes: u64,
    expected_bytes: u64,
    /// By the wall clock, which also counts the time for which the machine was suspended.
    moved_at: Timestamp,
}

impl Progress {
    fn none() -> Arc<Mutex<Self>> {
        Arc::new(Mutex::new(Self { bytes: 0, expected_bytes: 0, moved_at: Timestamp::now() }))
    }
}

/// An attempt that has ended, and is not to be made again.
enum Outcome {
    Prepared(Box<Prepared>),
    Refused(String),
}

pub struct Task {
    context: Arc<Context>,
    namespace: String,
    name: String,
    uid: Option<String>,
    turn: Option<Turn>,
    job: Job<Outcome>,
    progress: Arc<Mutex<Progress>>,
    outcome: Option<Outcome>,
    last_failure: Option<String>,
    /// The epoch in the status, and when it was first seen there.
    recorded: (Option<u64>, Instant),
    /// Since when each member that does not answer has been silent.
    silent: BTreeMap<String, Instant>,
    /// They are given once the restore has succeeded.
    warnings: Vec<Event>,
}

impl Task {
    pub fn new(context: Arc<Context>, restore: &DynamicObject) -> Self {
        Self {
            context,
            namespace: restore.namespace().unwrap_or_default(),
            name: restore.name_any(),
            uid: restore.uid(),
            turn: None,
            job: Job::default(),
            progress: Progress::none(),
            outcome: None,
            last_failure: None,
            recorded: (None, Instant::now()),
            silent: BTreeMap::new(),
            warnings: Vec::new(),
        }
    }

    /// Returns once the Restore has ended or is gone, and with that withdraws all that it has prepared.
    pub async fn run(mut self) {
        loop {
            let step = timeout(STEP_TIMEOUT, self.step()).await;
            match step.unwrap_or_else(|_| Err(anyhow!("the Kubernetes API is too slow"))) {
                Ok(false) => return,
                Ok(true) => sleep(PERIOD).await,
                Err(error) => {
                    tracing::warn!("{}", explain(&error));
                    self.wish(None);
                    sleep(FAILURE_PAUSE).await;
                }
            }
        }
    }

    /// Returns whether there is more to do.
    async fn step(&mut self) -> Result<bool> {
        let found = super::api(&self.context, Some(&self.namespace)).get_opt(&self.name).await;
        let found = found.map_err(|error| anyhow!("cannot read the Restore: {}", describe(&error)))?;
        let Some(restore) = found.filter(|restore| restore.uid() == self.uid && !has_ended(restore)) else {
            return Ok(false);
        };
        // A status that only a later release understands may well be a final one.
        let stored: Option<RestoreStatus> = serde_json::from_value(restore.data["status"].clone())?;
        let stored = stored.unwrap_or_default();
        let mut status =
            RestoreStatus { observed_generation: restore.metadata.generation.unwrap_or(0), ..stored.clone() };
        let spec = serde_json::from_value(restore.data["spec"].clone());
        let spec = spec.map_err(|error| format!("the spec cannot be read: {error}"));
        match spec.and_then(|spec| Request::new(&restore.metadata, spec)) {
            Ok(request) => self.advance(&request, &mut status).await?,
            Err(why) => set_phase(&mut status, RestorePhase::Failed, Some("InvalidSpec"), why),
        }
        if status != stored {
            self.publish(&restore, &stored, &status).await?;
        }
        Ok(!status.phase.is_final())
    }

    async fn advance(&mut self, request: &Request, status: &mut RestoreStatus) -> Result<()> {
        use RestorePhase::{Beginning, Failed, Fetching, Pending, Skipped, Succeeded};
        let (facts, sighting) = self.gather(request, status).await?;
        status.last_failure = self.last_failure.clone().or(status.last_failure.take());
        let decision = decide(request, status, &facts);
        if facts.epoch == Some(request.spec.epoch) {
            status.accepted_at.get_or_insert_with(now);
        }
        if matches!(decision, Decision::AwaitLeader | Decision::Succeed) {
            status.began_at.get_or_insert_with(now);
        }
        if !matches!(
            decision,
            Decision::Start | Decision::KeepFetching | Decision::Record | Decision::Offer(_)
        ) {
            self.withdraw();
        }
        let epoch = status.epoch.unwrap_or(0);
        let (phase, reason, message) = match decision {
            Decision::Rest => return Ok(()),
            Decision::Wait(why) => (Pending, None, why),
            Decision::Start => match sighting {
                Some(sighting) => self.start(request, sighting).await,
                None => return Ok(()),
            },
            Decision::KeepFetching => (Fetching, None, self.describe_progress()),
            Decision::Record => {
                let Some(Outcome::Prepared(prepared)) = &self.outcome else { return Ok(()) };
                status.epoch = Some(prepared.handle.epoch);
                status.restored_from = Some(prepared.url.clone());
                status.restored_through = Some(prepared.through());
                self.warnings = prepared.warnings("the spec");
                (Beginning, None, format!("beginning epoch {}", prepared.handle.epoch))
            }
            Decision::Offer(epoch) => {
                self.wish(Some(Wish::Begin(epoch)));
                return Ok(());
            }
            Decision::Doubt => {
                (Beginning, None, format!("it was interrupted; waiting to see whether epoch {epoch} begins"))
            }
            Decision::Retry => {
                let why = format!("epoch {epoch} was prepared, but has not begun");
                (status.epoch, status.restored_from, status.restored_through) = (None, None, None);
                (self.last_failure, status.last_failure) = (None, Some(why.clone()));
                self.warnings.clear();
                (Pending, None, why)
            }
            Decision::AwaitLeader => {
                (Beginning, None, format!("epoch {epoch} has begun; waiting for its leader"))
            }
            Decision::Succeed => {
                status.undo_time = self.undo_time(request, sighting).await;
                let restored = status.restored_from.as_ref().zip(status.restored_through.as_ref());
                let restored = restored.map(|(url, through)| source::describe(url, through));
                (Succeeded, None, restored.unwrap_or_else(|| format!("epoch {epoch} has begun")))
            }
            Decision::Fail(reason, why) => (Failed, Some(reason), why),
            Decision::Skip(why) => (Skipped, None, why),
        };
        set_phase(status, phase, reason, message);
        Ok(())
    }

    /// With the facts comes the group as it was last seen, if that was in its present epoch.
    async fn gather(
        &mut self,
        request: &Request,
        status: &RestoreStatus,
    ) -> Result<(Facts, Option<Sighting>)> {
        let key = Key { namespace: self.namespace.clone(), name: request.spec.group.clone() };
        let mut rival = None;
        if self.turn.is_none() {
            match self.context.desk.take_turn(&key, request.spec.epoch, &self.name) {
                Ok(turn) => self.turn = Some(turn),
                Err(holder) => rival = Some(holder),
            }
        }
        // The epoch is read after the sighting is taken, so it shows whatever that pass has done.
        let sighting = self.turn.as_ref().and_then(Turn::sighting);
        let epoch = self.recorded_epoch(&key).await?;
        let sighting = sighting.filter(|sighting| Some(sighting.status.epoch) == epoch);
        let exists =
            self.context.cache.subscribe(&key).is_some_and(|objects| objects.borrow().resource().is_some());
        let group = match (rival, &sighting) {
            _ if !exists => Standing::Missing,
            (Some(rival), _) => Standing::Taken(rival),
            (None, None) => Standing::Unseen,
            (None, Some(sighting)) => sighting.standing(),
        };
        if self.recorded.0 != status.epoch {
            self.recorded = (status.epoch, Instant::now());
        }
        let recorded_for = self.recorded.1.elapsed();
        Ok((Facts { now: Timestamp::now(), epoch, group, attempt: self.attempt(), recorded_for }, sighting))
    }

    async fn recorded_epoch(&self, group: &Key) -> Result<Option<u64>> {
        let records = Api::<ConfigMap>::namespaced(self.context.client.clone(), &group.namespace);
        let record = records.get_opt(&format!("{}-birth", group.name)).await;
        let record =
            record.map_err(|error| anyhow!("cannot read the group's epoch: {}", describe(&error)))?;
        // The group's own status says so if the record is damaged.
        Ok(record.and_then(|record| Some(read_bootstrap(&record).ok()?.bootstrap.epoch)))
    }

    fn attempt(&mut self) -> Attempt {
        match self.job.collect() {
            Some(Ok(outcome)) => self.outcome = Some(outcome),
            Some(Err(why)) => self.last_failure = Some(why),
            None => {}
        }
        self.outcome
            .take_if(|outcome| matches!(outcome, Outcome::Prepared(prepared) if !prepared.handle.is_open()));
        let moved_at = self.progress.lock().moved_at;
        match &self.outcome {
            Some(Outcome::Prepared(prepared)) => Attempt::Prepared { epoch: prepared.handle.epoch, moved_at },
            Some(Outcome::Refused(why)) => Attempt::Refused(why.clone()),
            None if self.job.is_running() => Attempt::Fetching { moved_at },
            None => Attempt::Idle { may_start: self.job.may_start() },
        }
    }

    fn wish(&self, wish: Option<Wish>) {
        self.turn.iter().for_each(|turn| turn.wish(wish));
    }

    /// Ends the calls to the members, which then offer nothing any more.
    fn withdraw(&mut self) {
        self.wish(None);
        self.outcome = None;
        self.silent.clear();
        if self.job.is_running() {
            self.job = Job::default();
        }
    }

    fn source(
        &self,
        request: Option<&Request>,
        sighting: &Sighting,
        members: GroupBackupClient,
    ) -> Option<Source> {
        let (group, secrets) =
            (&sighting.group, Api::namespaced(self.context.client.clone(), &self.namespace));
        let (url, access) = match request.and_then(|request| request.spec.from.as_ref()) {
            Some(from) => (from.url.clone(), &from.access),
            None => {
                let backup = group.spec.backup.as_ref()?;
                (backup.folder(&group.namespace, &group.name), &backup.access)
            }
        };
        Some(Source::new(&url, access, secrets, &group.spec, members))
    }

    /// Starts an attempt once the members are ready for it. Returns the phase, its reason and its message.
    async fn start(
        &mut self,
        request: &Request,
        sighting: Sighting,
    ) -> (RestorePhase, Option<&'static str>, String) {
        let mut members = sighting.backup_client.clone();
        let survivors = members.survey().await;
        let answering: Vec<String> = survivors.iter().map(|survivor| survivor.status.name.clone()).collect();
        let silent = sighting.status.members.iter().filter(|member| !answering.contains(&member.name));
        let since = |name: &String| self.silent.get(name).copied().unwrap_or_else(Instant::now);
        self.silent = silent.map(|member| (member.name.clone(), since(&member.name))).collect();
        members.keep_only(&answering);
        members.given_up = self.silent.keys().cloned().collect();
        let silent_names = members.given_up.join(", ");
        let Some(source) = self.source(Some(request), &sighting, members) else {
            let why =
                format!("{} has no spec.backup, so spec.from must say what to restore", request.spec.group);
            return (RestorePhase::Failed, Some("InvalidSpec"), why);
        };

        let usable = survivors.iter().filter(|survivor| survivor.is_usable()).count();
        let muster = muster(usable, self.silent.values().map(Instant::elapsed).min());
        self.wish((muster == Muster::AddMembers).then_some(Wish::UsableMembers));
        let awaited = match muster {
            Muster::Go => {
                self.progress = Progress::none();
                self.job.start(fetch(source, request.until(), self.progress.clone()));
                return (RestorePhase::Fetching, None, self.describe_progress());
            }
            Muster::AwaitSilent => {
                format!(
                    "waiting for {silent_names} to answer, or else to be replaced and their volumes deleted"
                )
            }
            Muster::AddMembers => "no member with an intact volume answers; waiting for a new one".into(),
        };
        (RestorePhase::Pending, None, awaited)
    }

    fn describe_progress(&self) -> String {
        let Progress { bytes, expected_bytes, .. } = *self.progress.lock();
        // In steps of 5%, so that a long fetch costs few writes.
        match (bytes * 20).checked_div(expected_bytes) {
            Some(steps) => format!("fetching the history: {}%", steps.min(20) * 5),
            None => "fetching the history".into(),
        }
    }

    /// The members have archived the end of the replaced epoch before they left it.
    async fn undo_time(&self, request: &Request, sighting: Option<Sighting>) -> Option<Timestamp> {
        let sighting = sighting.filter(|sighting| sighting.status.archive.is_some())?;
        let source = self.source(None, &sighting, sighting.backup_client.clone())?;
        let windows = timeout(LISTING_PATIENCE, source.windows()).await;
        let windows = windows.unwrap_or_else(|_| Err(anyhow!("no answer in time")));
        let windows = windows
            .inspect_err(|error| tracing::warn!("cannot list the archive: {}", explain(error)))
            .ok()?;
        let replaced = windows.iter().filter(|window| window.epoch == request.spec.epoch);
        replaced.map(|window| from_micros(window.latest_time)).max()
    }

    async fn publish(
        &mut self,
        restore: &DynamicObject,
        stored: &RestoreStatus,
        status: &RestoreStatus,
    ) -> Result<()> {
        let patch = json!({"metadata": {"resourceVersion": restore.resource_version()}, "status": status});
        self.context.metrics.api_writes.inc();
        let api = super::api(&self.context, Some(&self.namespace));
        let written = api.patch_status(&self.name, &PatchParams::default(), &Patch::Merge(patch)).await;
        written.map_err(|error| anyhow!("cannot write the status: {}", describe(&error)))?;

        let mut events = Vec::new();
        if let Some(why) = status.last_failure.as_ref().filter(|_| status.last_failure != stored.last_failure)
        {
            events.push(("AttemptFailed".to_owned(), why.clone(), true));
        }
        if status.phase != stored.phase {
            let is_warning = matches!(status.phase, RestorePhase::Failed | RestorePhase::Skipped);
            events.push((format!("{:?}", status.phase), status.message.clone(), is_warning));
        }
        if status.phase == RestorePhase::Succeeded {
            events.extend(self.warnings.drain(..).map(|event| (event.kind.to_owned(), event.message, true)));
        }
        for (reason, message, is_warning) in events {
            let about = restore.object_ref(&ApiResource::erase::<Restore>(&()));
            store_event(&self.context, about, &reason, &message, is_warning).await;
        }
        Ok(())
    }
}

impl Sighting {
    fn standing(&self) -> Standing {
        let mut members = self.status.members.iter();
        let has_leader =
            members.any(|member| Some(&member.name) == self.status.leader.as_ref() && has_joined(member));
        if self.group.spec.replicas == 0 { Standing::Stopped } else { Standing::Running { has_leader } }
    }
}

async fn fetch(source: Source, until: Until, progress: Arc<Mutex<Progress>>) -> Result<Outcome> {
    let note = |bytes, expected_bytes| {
        let mut progress = progress.lock();
        if (progress.bytes, progress.expected_bytes) != (bytes, expected_bytes) {
            *progress = Progress { bytes, expected_bytes, moved_at: Timestamp::now() };
        }
    };
    match source.prepare(until, note).await {
        Ok(prepared) => Ok(Outcome::Prepared(Box::new(prepared))),
        Err(Failure { error, is_refusal: true }) => Ok(Outcome::Refused(explain(&error))),
        Err(Failure { error, .. }) => Err(error),
    }
}
