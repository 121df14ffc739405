//! One pass: read the inventory, ask the members, plan, and take the steps.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, Instant, SystemTime, UNIX_EPOCH},
};

use frappe_api::admin::{Contact, IntroduceRequest, Observation, ReconfigureRequest};
use frappe_planner::{
    Action, Id, Plan, Planner, Policy, Recon, Role, Serial, Spec, State, Step, View, Volume,
};
use frappe_status::{Draft, Phase, Problem, ProblemKind};
use frappe_transport::Security;
use tonic::Code;

use crate::{
    Archivist, Host, HostError, HostResult, Inventory, Tls,
    admin::Admin,
    failures::{Failures, Key},
    observation, summary,
    tls::{Keeper, Kept},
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
}

/// What came of one look at the group.
pub struct Pass {
    /// The group as it was before the steps. The host adds its own findings, and then finishes it.
    pub draft: Draft,
    /// What was done or tried, for events and logs.
    pub events: Vec<Event>,
    /// When to look again if nothing prompts it sooner.
    pub again_in: Duration,
}

pub struct Event {
    /// One word in upper camel case, such as `Reconfigure`.
    pub kind: &'static str,
    pub message: String,
    pub failed: bool,
}

/// Each member's answer, or why there was none.
pub type Answers = BTreeMap<Serial, Result<Observation, String>>;

pub struct Driver {
    group: String,
    planner: Planner,
    admin: Admin,
    keeper: Keeper,
    failures: Failures,
    started: Instant,
    /// When a step was last taken, or the phase last changed.
    last_change: Instant,
    last_phase: Phase,
    archivist: Option<Archivist>,
}

impl Driver {
    /// `group` is the sidecars' `--group`.
    pub fn new(group: impl Into<String>) -> Self {
        Self {
            group: group.into(),
            planner: Planner::default(),
            admin: Admin::default(),
            keeper: Keeper::default(),
            failures: Failures::default(),
            started: Instant::now(),
            last_change: Instant::now(),
            last_phase: Phase::default(),
            archivist: None,
        }
    }

    /// The members that answered in the last pass, for backups and restores in the background.
    pub fn archivist(&self) -> Option<Archivist> {
        self.archivist.clone()
    }

    /// Observes, plans and acts, once. It fails only if the inventory cannot be read: a step that
    /// fails is reported in the pass and tried again later, with backoff.
    pub async fn reconcile<H: Host>(&mut self, host: &H, wanted: &Wanted) -> HostResult<Pass> {
        let inventory = host.inventory().await?;
        self.failures.forget_old();
        let mut kept = match &wanted.tls {
            Some(tls) => self.keeper.keep(&self.group, tls, host, &inventory).await,
            None => Kept { security: Some(Security::plaintext()), ..Kept::default() },
        };
        let answers = match &kept.security {
            Some(security) => self.admin.observe(&inventory, security).await,
            None => Answers::new(),
        };
        let view = self.view(&inventory, &answers);
        let plan = self.planner.plan(&wanted.spec, &*wanted.policy, &view);

        let mut draft = summary::draft(&self.group, &wanted.spec, &view, &answers, &plan.report);
        let mut archivist = Archivist::new(&draft.details, self.admin.channels(&inventory.seats));
        archivist.policy = wanted.policy.clone();
        let blank = view.heard.values().filter(|heard| heard.state == State::Blank).count();
        archivist.unborn =
            view.record.is_none() && blank == view.members.len() && blank >= wanted.spec.replicas.max(1);
        self.archivist = Some(archivist);
        let failed_steps = self.act(host, &inventory, &view, &plan, &mut kept).await;
        let findings = &mut draft.findings;
        findings.problems.extend(failed_steps);
        findings
            .problems
            .extend(kept.failures.iter().map(|why| Problem::new(ProblemKind::CertificatesFailed, why)));
        findings.replacing_authority = kept.changing;

        let again_in = self.next_pause(findings.headline(None).phase, &kept.events);
        Ok(Pass { draft, events: kept.events, again_in })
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
        let mut members: Vec<_> = inventory.seats.iter().map(|seat| seat.member.clone()).collect();
        for member in members.iter_mut().filter(|member| member.problem.is_none()) {
            if member.process == frappe_planner::Process::Absent {
                member.problem = self.failures.why((START, Some(member.serial))).map(str::to_owned);
            }
        }
        let heard = answers
            .iter()
            .filter_map(|(&serial, answer)| Some((serial, observation::heard(answer.as_ref().ok()?)?)));
        // Milliseconds keep an epoch exact in any language's JSON.
        let since_1970 = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        View {
            now: self.started.elapsed(),
            record: inventory.record.clone(),
            fresh_epoch: (since_1970.as_millis() as u64).max(1),
            // Should the counter be lost, at least no name that is in use is given out again.
            next_serial: members.iter().map(|member| member.serial + 1).fold(inventory.next_serial, u64::max),
            members,
            heard: heard.collect(),
            no_room: self.failures.waiting(CREATE).map(str::to_owned),
        }
    }

    /// Takes the steps. Returns a problem for each one whose last attempt failed, in this pass or earlier.
    async fn act<H: Host>(
        &mut self,
        host: &H,
        inventory: &Inventory<H::Handle>,
        view: &View,
        plan: &Plan,
        kept: &mut Kept,
    ) -> Vec<Problem> {
        const PROTECTING: &str = "setting the disruption budget";
        let mut protected = self.failures.waiting(PROTECT).is_none();
        if let Some(budget) = plan.budget.as_ref().filter(|_| protected) {
            let outcome = host.protect(budget).await;
            protected = outcome.is_ok();
            kept.events.extend(self.note(PROTECT, PROTECTING, outcome).filter(|event| event.failed));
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
                Action::Start(serial) => kept.unequipped.contains(serial),
                Action::Reconfigure(..) => !protected && !voter_down,
                _ => false,
            };
            if !held_back && self.failures.waiting(key).is_none() {
                let outcome = self.take(host, inventory, view, action).await;
                let joined =
                    |serial| view.heard.get(serial).is_some_and(|heard| heard.epoch() == view.epoch());
                let routine = matches!(action, Action::Introduce(serial, _) if joined(serial));
                kept.events.extend(self.note(key, reason, outcome).filter(|event| event.failed || !routine));
            }
            if let Some(why) = self.failures.why(key)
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
        let seat = |serial: &Serial| {
            inventory.seats.iter().find(|seat| seat.member.serial == *serial).ok_or(HostError::Stale)
        };
        let birth = || view.birth().ok_or(HostError::Stale);
        match action {
            Action::Create(serial) => host.create(*serial).await,
            Action::Start(serial) => host.start(seat(serial)?).await,
            Action::Stop(serial) => host.stop(seat(serial)?).await,
            Action::RecordId(serial, id) => host.record_id(seat(serial)?, *id).await,
            Action::RecordBirth { record, replaces: 0, claims } => host.record_birth(record, claims).await,
            Action::RecordBirth { record, replaces, .. } => host.replace_birth(record, *replaces).await,
            Action::MarkRetiring(serial) => host.mark_retiring(seat(serial)?).await,
            Action::Delete(serial, _) => host.delete(seat(serial)?).await,
            Action::Introduce(serial, id) => {
                let birth = Some(birth()?.clone().into());
                let request = IntroduceRequest {
                    id: *id,
                    birth,
                    contacts: contacts(inventory),
                    history_in_use: view.history_in_use(),
                };
                self.admin.introduce(*serial, request).await.map_err(refusal)
            }
            Action::Reconfigure(via, Recon { branch, voters, leader, leader_run, retire, level }) => {
                // The branch was read first; the marks are read after it.
                let fresh = host.inventory().await?;
                if !voters.iter().all(|id| is_unmarked(&fresh, *id)) {
                    return Err(HostError::Stale);
                }
                let request = ReconfigureRequest {
                    epoch: birth()?.epoch,
                    branch: *branch,
                    voters: voters.clone(),
                    leader: *leader,
                    leader_run: *leader_run,
                    retire: retire.clone(),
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
    let Action::Start(serial) = action else { return false };
    let name = view.members.iter().find(|member| member.serial == *serial).map(|member| &member.name);
    plan.report
        .findings
        .problems
        .iter()
        .any(|problem| problem.member.as_ref() == name && problem.message == why)
}

fn key(action: &Action) -> Key {
    match *action {
        Action::Create(_) => CREATE,
        Action::Start(serial) => (START, Some(serial)),
        Action::Stop(serial) => ("Stop", Some(serial)),
        Action::RecordId(serial, _) => ("RecordId", Some(serial)),
        Action::RecordBirth { .. } => ("RecordBirth", None),
        Action::Introduce(serial, _) => ("Introduce", Some(serial)),
        Action::Reconfigure(via, _) => ("Reconfigure", Some(via)),
        Action::MarkRetiring(serial) => ("Retire", Some(serial)),
        Action::Delete(serial, _) => ("Delete", Some(serial)),
    }
}

fn is_unmarked<H>(inventory: &Inventory<H>, id: Id) -> bool {
    let mut members = inventory.seats.iter().map(|seat| &seat.member);
    members.any(|member| member.id == Some(id) && !member.retiring && member.volume != Volume::Lost)
}

fn contacts<H>(inventory: &Inventory<H>) -> Vec<Contact> {
    let contacts = inventory.seats.iter().filter_map(|seat| {
        Some(Contact { id: seat.member.id?, name: seat.member.name.clone(), address: seat.address.clone()? })
    });
    contacts.collect()
}

/// A member refuses with FAILED_PRECONDITION what was right when it was observed and is no longer.
fn refusal(status: tonic::Status) -> HostError {
    match status.code() {
        Code::FailedPrecondition => HostError::Stale,
        _ => HostError::Failed(status.message().to_owned()),
    }
}
