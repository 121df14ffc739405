//! One pass: read the inventory, ask the members, plan, and take the steps.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, Instant, SystemTime, UNIX_EPOCH},
};

use frappe_api::admin::{Contact, IntroduceRequest, Observation, ReconfigureRequest};
use frappe_planner::{
    Action, MemberId, Ordinal, Plan, Planner, Policy, Recon, Role, Spec, State, Step, View, Volume,
};
use frappe_status::{Draft, Phase, Problem, ProblemKind};
use frappe_transport::Security;
use tonic::Code;

use crate::{
    GroupBackupClient, Host, HostError, HostResult, Inventory, Tls,
    admin::Admin,
    archive::ArchiveWatch,
    failures::{Failures, Key},
    observation, summary,
    tls::{CertificateManager, CertificateReport},
};

/// Passes follow each other quickly while things happen, and slow down to the longest pause, which
/// bounds how soon a silent member is noticed.
const SHORTEST_PAUSE: Duration = Duration::from_millis(30);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

const CREATE: Key = ("Create", None);
const PROTECT: Key = ("Protect", None);
const START: &str = "Start";

/// The group that its owner asks for.
pub struct Wanted {
    pub spec: Spec,
    pub policy: Arc<dyn Policy>,
    /// `None` if the sidecars run without TLS.
    pub tls: Option<Tls>,
    /// What the host has told the sidecars about their bucket.
    pub backup: Option<frappe_backup::Config>,
}

/// The result of one pass.
pub struct Pass {
    /// The group as it was before the steps. The host adds its own findings, and then finishes it.
    pub draft: Draft,
    /// What was done or tried, for events and logs.
    pub events: Vec<Event>,
    /// When to look again if nothing prompts it sooner.
    pub again_in: Duration,
    /// The room that a member needs for the log and two snapshots, if any that holds the state has answered.
    pub history_bytes: Option<u64>,
}

pub struct Event {
    /// One word in upper camel case, such as `Reconfigure`.
    pub kind: &'static str,
    pub message: String,
    pub failed: bool,
}

/// Each member's answer, or why there was none.
pub type Answers = BTreeMap<Ordinal, Result<Observation, String>>;

pub struct Driver {
    group: String,
    planner: Planner,
    admin: Admin,
    archive: ArchiveWatch,
    certificates: CertificateManager,
    failures: Failures,
    started: Instant,
    /// When a step was last taken, or the phase last changed.
    last_change: Instant,
    last_phase: Phase,
    backup_client: Option<GroupBackupClient>,
}

impl Driver {
    /// `group` is the sidecars' `--group`.
    pub fn new(group: impl Into<String>) -> Self {
        Self {
            group: group.into(),
            planner: Planner::default(),
            admin: Admin::default(),
            archive: ArchiveWatch::default(),
            certificates: CertificateManager::default(),
            failures: Failures::default(),
            started: Instant::now(),
            last_change: Instant::now(),
            last_phase: Phase::default(),
            backup_client: None,
        }
    }

    /// The members that answered in the last pass, for backups and restores in the background.
    pub fn backup_client(&self) -> Option<GroupBackupClient> {
        self.backup_client.clone()
    }

    /// Whether the status lacks the archive's window only because no member has reported it to this driver.
    pub fn awaits_archive_window(&self) -> bool {
        self.archive.awaits_window
    }

    /// Observes, plans and acts, once. It fails only if the inventory cannot be read: a step that
    /// fails is reported in the pass and tried again later, with backoff.
    pub async fn reconcile<H: Host>(&mut self, host: &H, wanted: &Wanted) -> HostResult<Pass> {
        let inventory = host.inventory().await?;
        self.failures.forget_old();
        let mut certificates = match &wanted.tls {
            Some(tls) => self.certificates.reconcile(&self.group, tls, host, &inventory).await,
            None => {
                CertificateReport { security: Some(Security::plaintext()), ..CertificateReport::default() }
            }
        };
        let answers = match &certificates.security {
            Some(security) => self.admin.observe(&inventory, security).await,
            None => Answers::new(),
        };
        let view = self.view(&inventory, &answers);
        let plan = self.planner.plan(&wanted.spec, &*wanted.policy, &view);

        let mut draft = summary::draft(&self.group, &wanted.spec, &view, &answers, &plan.report);
        self.archive.add_to(&mut draft, wanted.backup.as_ref(), &answers, view.now);
        let mut backup_client =
            GroupBackupClient::new(&draft.details, self.admin.channels(&inventory.members));
        backup_client.policy = wanted.policy.clone();
        backup_client.bootstrap = view.bootstrap().cloned();
        let blank = view.observations.values().filter(|observed| observed.state == State::Blank).count();
        backup_client.unborn =
            view.record.is_none() && blank == view.members.len() && blank >= wanted.spec.replicas.max(1);
        self.backup_client = Some(backup_client);
        let failed_steps = self.act(host, &inventory, &view, &plan, &mut certificates).await;
        let findings = &mut draft.findings;
        findings.problems.extend(failed_steps);
        findings.problems.extend(
            certificates.failures.iter().map(|why| Problem::new(ProblemKind::CertificatesFailed, why)),
        );
        findings.replacing_authority = certificates.changing;

        let again_in = self.next_pause(findings.headline(None).phase, &certificates.events);
        Ok(Pass {
            draft,
            events: certificates.events,
            again_in,
            history_bytes: summary::history_bytes(&answers),
        })
    }

    fn next_pause(&mut self, phase: Phase, events: &[Event]) -> Duration {
        if phase != self.last_phase || events.iter().any(|event| !event.failed) {
            self.last_phase = phase;
            self.last_change = Instant::now();
        }
        if phase.is_settled() {
            return LONGEST_PAUSE;
        }
        (self.last_change.elapsed() / 8).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)
    }

    fn view<H>(&self, inventory: &Inventory<H>, answers: &Answers) -> View {
        let mut members: Vec<_> = inventory.members.iter().map(|hosted| hosted.member.clone()).collect();
        for member in members.iter_mut().filter(|member| member.problem.is_none()) {
            if member.process == frappe_planner::Process::Absent {
                member.problem = self.failures.why((START, Some(member.ordinal))).map(str::to_owned);
            }
        }
        let observations = answers.iter().filter_map(|(&ordinal, answer)| {
            Some((ordinal, observation::for_planner(answer.as_ref().ok()?)?))
        });
        // Milliseconds keep an epoch exact in any language's JSON.
        let since_1970 = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        View {
            now: self.started.elapsed(),
            record: inventory.record.clone(),
            fresh_epoch: (since_1970.as_millis() as u64).max(1),
            // Should the counter be lost, at least no name that is in use is given out again.
            next_ordinal: members
                .iter()
                .map(|member| member.ordinal + 1)
                .fold(inventory.next_ordinal, u64::max),
            members,
            observations: observations.collect(),
            no_room: self.failures.waiting(CREATE).map(str::to_owned),
            places: inventory.places.clone(),
        }
    }

    /// Takes the steps. Returns a problem for each one whose last attempt failed, in this pass or earlier.
    async fn act<H: Host>(
        &mut self,
        host: &H,
        inventory: &Inventory<H::Handle>,
        view: &View,
        plan: &Plan,
        certificates: &mut CertificateReport,
    ) -> Vec<Problem> {
        const PROTECTING: &str = "setting the disruption budget";
        let mut protected = self.failures.waiting(PROTECT).is_none();
        if let Some(budget) = plan.budget.as_ref().filter(|_| protected) {
            let outcome = host.protect(budget).await;
            protected = outcome.is_ok();
            certificates.events.extend(self.note(PROTECT, PROTECTING, outcome).filter(|event| event.failed));
        }
        let failed =
            |doing: &str, why: &str| Problem::new(ProblemKind::StepFailed, format!("{doing}: {why}"));
        let mut problems = Vec::from_iter(self.failures.why(PROTECT).map(|why| failed(PROTECTING, why)));
        // Several steps may share a key, and then they share one failure.
        let mut reported = BTreeSet::new();
        // Replacing a voter that is down matters more than the budget does.
        let voter_down = plan.report.members.iter().any(|member| member.role != Role::Idle && !member.ready);

        for Step { action, reason } in &plan.steps {
            let key = key(action);
            let held_back = match action {
                Action::Start(ordinal) => certificates.without_credentials.contains(ordinal),
                Action::Reconfigure(..) => !protected && !voter_down,
                _ => false,
            };
            if !held_back && self.failures.waiting(key).is_none() {
                let outcome = self.take(host, inventory, view, action).await;
                let joined = |ordinal| {
                    view.observations.get(ordinal).is_some_and(|observed| observed.epoch() == view.epoch())
                };
                let routine = matches!(action, Action::Introduce(ordinal, _) if joined(ordinal));
                certificates
                    .events
                    .extend(self.note(key, reason, outcome).filter(|event| event.failed || !routine));
            }
            let is_optional =
                matches!(action, Action::Create(new) | Action::Start(new) if plan.optional == Some(*new));
            if let Some(why) = self.failures.why(key)
                && !is_optional
                && !is_reported_by_planner(view, plan, action, why)
                && reported.insert(key)
            {
                problems.push(failed(reason, why));
            }
        }
        problems
    }

    fn note(&mut self, key: Key, reason: &str, outcome: HostResult) -> Option<Event> {
        match outcome {
            Ok(()) => {
                self.failures.succeeded(key);
                Some(Event { kind: key.0, message: reason.to_owned(), failed: false })
            }
            Err(HostError::Stale) => {
                tracing::debug!(group = self.group, reason, "a step was overtaken");
                None
            }
            Err(HostError::Failed(why)) => {
                let message = format!("{reason}: {why}");
                self.failures.failed(key, why);
                Some(Event { kind: key.0, message, failed: true })
            }
        }
    }

    async fn take<H: Host>(
        &self,
        host: &H,
        inventory: &Inventory<H::Handle>,
        view: &View,
        action: &Action,
    ) -> HostResult {
        let hosted = |ordinal: &Ordinal| {
            inventory.members.iter().find(|hosted| hosted.member.ordinal == *ordinal).ok_or(HostError::Stale)
        };
        let bootstrap = || view.bootstrap().ok_or(HostError::Stale);
        match action {
            Action::Create(ordinal) => host.create(*ordinal).await,
            Action::Start(ordinal) => host.start(hosted(ordinal)?).await,
            Action::Stop(ordinal) => host.stop(hosted(ordinal)?).await,
            Action::Restart(ordinal) => host.stop_for_restart(hosted(ordinal)?).await,
            Action::RecordId(ordinal, id) => host.record_id(hosted(ordinal)?, *id).await,
            Action::RecordBootstrap { record, replaces: 0, claims } => {
                host.record_bootstrap(record, claims).await
            }
            Action::RecordBootstrap { record, replaces, .. } => {
                host.replace_bootstrap(record, *replaces).await
            }
            Action::MarkRetiring(ordinal) => host.mark_retiring(hosted(ordinal)?).await,
            Action::Delete(ordinal, _) => host.delete(hosted(ordinal)?).await,
            Action::Introduce(ordinal, id) => {
                let bootstrap = Some(bootstrap()?.clone().into());
                let request = IntroduceRequest {
                    id: id.0,
                    birth: bootstrap,
                    contacts: contacts(inventory),
                    history_in_use: view.history_in_use(),
                };
                self.admin.introduce(*ordinal, request).await.map_err(refusal)
            }
            Action::Reconfigure(via, Recon { branch, voters, leader, leader_incarnation, retire, level }) => {
                // The marks are read again after the branch was observed, so that a member that was
                // marked as retiring meanwhile is not given a vote.
                let fresh = host.inventory().await?;
                if !voters.iter().all(|id| is_unmarked(&fresh, *id)) {
                    return Err(HostError::Stale);
                }
                let request = ReconfigureRequest {
                    epoch: bootstrap()?.epoch,
                    branch: branch.0,
                    voters: voters.clone().iter().map(|id| id.0).collect(),
                    leader: leader.0,
                    leader_run: *leader_incarnation,
                    retire: retire.clone().iter().map(|id| id.0).collect(),
                    contacts: contacts(&fresh),
                    level: level.unwrap_or(0),
                };
                self.admin.reconfigure(*via, request).await.map_err(refusal)
            }
        }
    }
}

/// The planner is told why a member could not be started, and lists that as the member's problem.
fn is_reported_by_planner(view: &View, plan: &Plan, action: &Action, why: &str) -> bool {
    let Action::Start(ordinal) = action else { return false };
    let name = view.members.iter().find(|member| member.ordinal == *ordinal).map(|member| &member.name);
    plan.report
        .findings
        .problems
        .iter()
        .any(|problem| problem.member.as_ref() == name && problem.message == why)
}

fn key(action: &Action) -> Key {
    match *action {
        Action::Create(_) => CREATE,
        Action::Start(ordinal) => (START, Some(ordinal)),
        Action::Stop(ordinal) | Action::Restart(ordinal) => ("Stop", Some(ordinal)),
        Action::RecordId(ordinal, _) => ("RecordId", Some(ordinal)),
        Action::RecordBootstrap { .. } => ("RecordBirth", None),
        Action::Introduce(ordinal, _) => ("Introduce", Some(ordinal)),
        Action::Reconfigure(via, _) => ("Reconfigure", Some(via)),
        Action::MarkRetiring(ordinal) => ("Retire", Some(ordinal)),
        Action::Delete(ordinal, _) => ("Delete", Some(ordinal)),
    }
}

fn is_unmarked<H>(inventory: &Inventory<H>, id: MemberId) -> bool {
    let mut members = inventory.members.iter().map(|hosted| &hosted.member);
    members.any(|member| member.id == Some(id) && !member.retiring && member.volume != Volume::Lost)
}

fn contacts<H>(inventory: &Inventory<H>) -> Vec<Contact> {
    let contacts = inventory.members.iter().filter_map(|hosted| {
        Some(Contact {
            id: hosted.member.id?.0,
            name: hosted.member.name.clone(),
            address: hosted.address.clone()?,
        })
    });
    contacts.collect()
}

/// A member answers FAILED_PRECONDITION if a request was right when the member was observed, and is no
/// longer.
fn refusal(status: tonic::Status) -> HostError {
    match status.code() {
        Code::FailedPrecondition => HostError::Stale,
        _ => HostError::Failed(status.message().to_owned()),
    }
}
