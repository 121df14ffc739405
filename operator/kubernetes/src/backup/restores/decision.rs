//! What to do next about one `Restore`. Nothing here does I/O or reads a clock.
//!
//! ```text
//! Pending ──> Fetching ──> Beginning ──> Succeeded
//!  │  ^          │            │
//!  │  └──────────┴────────────┘  an attempt has failed
//!  └──> Failed or Skipped
//! ```
//!
//! Three rules make it safe:
//!
//! - It replaces only the epoch that it names. Epochs only grow, so it acts at most once, whatever is
//!   forgotten.
//! - No attempt starts after the deadline, and none outlives the process that started it.
//! - The new epoch is in the stored status before it may begin, so any operator can tell whether it did.

use std::time::Duration;

use frappe_driver::Until;
use k8s_openapi::{
    apimachinery::pkg::apis::meta::v1::ObjectMeta,
    jiff::{SignedDuration, Timestamp},
};

use crate::resource::{RestorePhase, RestoreSpec, RestoreStatus, units};

/// For so long after it is recorded, the group's task may begin the new epoch. It takes one pass.
const OFFER_PERIOD: Duration = Duration::from_secs(30);
/// A pass that has taken the offer may last a minute, in this operator or in the one before it. Only then is it
/// known that the epoch will not begin.
const DOUBT_PERIOD: Duration = Duration::from_secs(OFFER_PERIOD.as_secs() + 60);
/// After the deadline, an attempt that stands still for so long is given up.
const STALL: SignedDuration = SignedDuration::from_mins(5);
/// A member that is only restarting answers again within this time, and keeps its volume.
const SILENCE_PATIENCE: Duration = Duration::from_secs(60);

/// The labels and annotations of tools that may create a resource again at any later time.
const TOOL_MARKS: [&str; 6] = [
    "app.kubernetes.io/instance",
    "argocd.argoproj.io/instance",
    "argocd.argoproj.io/tracking-id",
    "kustomize.toolkit.fluxcd.io/name",
    "meta.helm.sh/release-name",
    "velero.io/restore-name",
];

/// A resource whose spec has been read.
pub struct Request {
    pub spec: RestoreSpec,
    pub deadline: Timestamp,
    /// It was created after its own deadline, as an old manifest is.
    was_born_late: bool,
    /// The mark of a tool that could create it again with a new deadline.
    renewed_by: Option<&'static str>,
}

impl Request {
    pub fn new(metadata: &ObjectMeta, spec: RestoreSpec) -> Result<Self, String> {
        let created = metadata.creation_timestamp.as_ref().ok_or("it has no time of creation")?.0;
        let within = units::duration("spec.startWithin", &spec.start_within)?;
        let deadline = created.checked_add(within).map_err(|_| "spec.startWithin is too long")?;
        let marks = || metadata.labels.iter().chain(&metadata.annotations);
        let mark = TOOL_MARKS.into_iter().find(|mark| marks().any(|marks| marks.contains_key(*mark)));
        Ok(Self {
            deadline: spec.start_before.map_or(deadline, |before| before.min(deadline)),
            was_born_late: spec.start_before.is_some_and(|before| before < created),
            renewed_by: mark.filter(|_| spec.start_before.is_none()),
            spec,
        })
    }

    pub fn until(&self) -> Until {
        Until {
            position: self.spec.until_position,
            time: self.spec.until_time,
            accept_earlier_end: self.spec.accept_earlier_end.unwrap_or(false),
        }
    }
}

/// What is known of the group besides its epoch.
#[derive(Clone, Debug, PartialEq)]
pub enum Standing {
    Missing,
    /// This other Restore has its turn.
    Taken(String),
    /// The group's task has yet to finish a pass in the present epoch.
    Unseen,
    Stopped,
    Running {
        has_leader: bool,
    },
}

/// This process's own attempt to put the history on the members.
#[derive(Clone, Debug, PartialEq)]
pub enum Attempt {
    /// There is none. After a failure there is a pause before the next.
    Idle {
        may_start: bool,
    },
    Fetching {
        moved_at: Timestamp,
    },
    /// The members hold the history, and offer this epoch.
    Prepared {
        epoch: u64,
        moved_at: Timestamp,
    },
    /// It has failed for a reason that another attempt would meet again.
    Refused(String),
}

pub struct Facts {
    pub now: Timestamp,
    /// The epoch that the group has on record, if it has one.
    pub epoch: Option<u64>,
    pub group: Standing,
    pub attempt: Attempt,
    /// How long this process has known the epoch that the status records.
    pub recorded_for: Duration,
}

#[derive(Debug, PartialEq)]
pub enum Decision {
    /// It has ended before.
    Rest,
    /// Drop any attempt, and stay `Pending` for this reason.
    Wait(String),
    /// Start an attempt, if [`muster`] agrees.
    Start,
    KeepFetching,
    /// Write the prepared epoch into the status.
    Record,
    /// Let the group's task begin this epoch.
    Offer(u64),
    /// Drop any attempt, and wait to see whether the recorded epoch begins all the same.
    Doubt,
    /// The recorded epoch will not begin. Go back to `Pending`.
    Retry,
    /// The epoch has begun, but the members have yet to serve it.
    AwaitLeader,
    Succeed,
    /// With the reason for the conditions, and the message.
    Fail(&'static str, String),
    Skip(String),
}

pub fn decide(request: &Request, status: &RestoreStatus, facts: &Facts) -> Decision {
    if status.phase.is_final() {
        return Decision::Rest;
    }
    let is_in_new_epoch = status.epoch.is_some() && status.epoch == facts.epoch;
    if is_in_new_epoch || status.began_at.is_some() {
        let is_awaited = !matches!(
            facts.group,
            Standing::Missing | Standing::Stopped | Standing::Running { has_leader: true }
        );
        return if is_in_new_epoch && is_awaited { Decision::AwaitLeader } else { Decision::Succeed };
    }
    if let Some(epoch) = facts.epoch.filter(|&epoch| epoch != request.spec.epoch) {
        return in_another_epoch(request, status, epoch);
    }
    if status.phase != RestorePhase::Beginning {
        return before_beginning(request, status, facts);
    }
    match facts.attempt {
        Attempt::Prepared { epoch, .. }
            if status.epoch == Some(epoch) && facts.recorded_for < OFFER_PERIOD =>
        {
            Decision::Offer(epoch)
        }
        _ if facts.recorded_for < DOUBT_PERIOD => Decision::Doubt,
        _ => Decision::Retry,
    }
}

fn in_another_epoch(request: &Request, status: &RestoreStatus, epoch: u64) -> Decision {
    let RestoreSpec { group, epoch: named, .. } = &request.spec;
    let differs = format!("{group} is in epoch {epoch}, not {named}");
    match status.epoch {
        Some(recorded) if recorded < epoch => Decision::Fail(
            "Superseded",
            format!("{differs}; it is not known whether this restore's epoch {recorded} began in between"),
        ),
        _ if status.accepted_at.is_some() => Decision::Fail(
            "Superseded",
            format!("{differs}: another restore or a recovery came first, and this one changed nothing"),
        ),
        _ if *named < epoch => Decision::Skip(format!("{differs}, so nothing is changed")),
        _ => Decision::Fail("WrongEpoch", format!("{differs}; spec.epoch must be the group's status.epoch")),
    }
}

/// The group is in the epoch that the spec names, or in none.
fn before_beginning(request: &Request, status: &RestoreStatus, facts: &Facts) -> Decision {
    let (group, deadline) = (&request.spec.group, request.deadline);
    let has_epoch = facts.epoch.is_some();
    if request.was_born_late && !has_epoch {
        return Decision::Skip(format!(
            "it was created after its deadline, {deadline}, so nothing is changed"
        ));
    }
    if let Some(mark) = request.renewed_by.filter(|_| has_epoch) {
        let why =
            format!("{mark} shows that a tool may create this resource again, so it needs spec.startBefore");
        return Decision::Fail("InvalidSpec", why);
    }
    let obstacle = match &facts.group {
        Standing::Missing => Some(format!("there is no ReplicationGroup {group}")),
        _ if !has_epoch => Some(format!("{group} has yet to start")),
        Standing::Taken(other) => Some(format!("the Restore {other} is at work on {group}")),
        Standing::Unseen => Some(format!("the operator has yet to look at the members of {group}")),
        Standing::Stopped => Some(format!("{group} is stopped")),
        Standing::Running { .. } => None,
    };
    let is_late = request.was_born_late || facts.now > deadline;
    let may_go_on = |moved_at| obstacle.is_none() && (!is_late || facts.now.duration_since(moved_at) < STALL);
    match facts.attempt {
        Attempt::Refused(ref why) => Decision::Fail("Refused", format!("{why}; nothing was changed")),
        Attempt::Fetching { moved_at } if may_go_on(moved_at) => Decision::KeepFetching,
        Attempt::Prepared { moved_at, .. } if may_go_on(moved_at) => Decision::Record,
        _ if is_late => {
            let last = Some(&status.message).filter(|message| !message.is_empty());
            let last = last.map(|message| format!("; its last state was: {message}")).unwrap_or_default();
            Decision::Fail(
                "Expired",
                format!("its deadline, {deadline}, has passed, and nothing was changed{last}"),
            )
        }
        Attempt::Idle { may_start: true } if obstacle.is_none() => Decision::Start,
        _ => Decision::Wait(obstacle.unwrap_or_else(|| {
            format!("it will be tried again: {}", status.last_failure.as_deref().unwrap_or("it has failed"))
        })),
    }
}

#[derive(Debug, PartialEq)]
pub enum Muster {
    /// Go ahead. The members that are silent are left behind.
    Go,
    AwaitSilent,
    /// No member could hold the history, so the planner is to add some.
    AddMembers,
}

/// `silent_for` is how long the member that fell silent last has been so, if any is.
pub fn muster(usable: usize, silent_for: Option<Duration>) -> Muster {
    match usable {
        _ if silent_for.is_some_and(|time| time < SILENCE_PATIENCE) => Muster::AwaitSilent,
        0 => Muster::AddMembers,
        _ => Muster::Go,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::{Decision::*, *};

    const OLD: u64 = 10;
    const NEW: u64 = 20;

    fn at(minute: i64) -> Timestamp {
        Timestamp::from_second(minute * 60).unwrap()
    }

    struct Case {
        request: Request,
        status: RestoreStatus,
        facts: Facts,
    }

    impl Case {
        /// A Restore that was created at minute 100, as it is first seen then, of a group that is well.
        fn with(mut spec: Value, labels: Value) -> Self {
            (spec["group"], spec["epoch"]) = (json!("kv"), json!(OLD));
            let metadata = serde_json::from_value(json!({"creationTimestamp": at(100), "labels": labels}));
            Self {
                request: Request::new(&metadata.unwrap(), serde_json::from_value(spec).unwrap()).unwrap(),
                status: RestoreStatus::default(),
                facts: Facts {
                    now: at(100),
                    epoch: Some(OLD),
                    group: Standing::Running { has_leader: true },
                    attempt: Attempt::Idle { may_start: true },
                    recorded_for: Duration::ZERO,
                },
            }
        }

        fn new() -> Self {
            Self::with(json!({}), json!({}))
        }

        /// The new epoch is recorded, but not by this process.
        fn beginning() -> Self {
            let mut case = Self::new();
            case.status.phase = RestorePhase::Beginning;
            (case.status.accepted_at, case.status.epoch) = (Some(at(100)), Some(NEW));
            case
        }

        fn decide(&self) -> Decision {
            decide(&self.request, &self.status, &self.facts)
        }

        #[track_caller]
        fn assert_fails(&self, reason: &str, words: &str) {
            let decision = self.decide();
            assert!(
                matches!(&decision, Fail(of, why) if *of == reason && why.contains(words)),
                "{decision:?}"
            );
        }
    }

    fn prepared(epoch: u64) -> Attempt {
        Attempt::Prepared { epoch, moved_at: at(100) }
    }

    fn attempts() -> [Attempt; 4] {
        let fetching = Attempt::Fetching { moved_at: at(100) };
        [Attempt::Idle { may_start: true }, fetching, prepared(NEW), Attempt::Refused("no".into())]
    }

    #[test]
    fn the_epoch_is_offered_only_once_it_is_stored_and_success_waits_for_a_leader() {
        let mut case = Case::new();
        case.facts.group = Standing::Running { has_leader: false };
        assert_eq!(case.decide(), Start, "a group without a quorum can be restored");
        case.facts.attempt = Attempt::Fetching { moved_at: at(100) };
        assert_eq!(case.decide(), KeepFetching);
        case.facts.attempt = prepared(NEW);
        assert_eq!(case.decide(), Record);
        case.status = Case::beginning().status;
        assert_eq!(case.decide(), Offer(NEW));
        case.facts.epoch = Some(NEW);
        assert_eq!(case.decide(), AwaitLeader);
        case.facts.group = Standing::Running { has_leader: true };
        assert_eq!(case.decide(), Succeed);
    }

    #[test]
    fn one_that_has_ended_never_acts_again() {
        for phase in [RestorePhase::Succeeded, RestorePhase::Failed, RestorePhase::Skipped] {
            for attempt in attempts() {
                let mut case = Case::beginning();
                (case.status.phase, case.facts.attempt) = (phase, attempt);
                assert_eq!(case.decide(), Rest);
            }
        }
    }

    #[test]
    fn one_that_is_created_again_after_it_has_acted_is_skipped_and_a_wrong_epoch_fails() {
        let mut case = Case::new();
        case.facts.epoch = Some(NEW);
        assert_eq!(case.decide(), Skip("kv is in epoch 20, not 10, so nothing is changed".into()));
        case.facts.epoch = Some(OLD - 1);
        case.assert_fails("WrongEpoch", "status.epoch");
    }

    #[test]
    fn one_that_a_tool_creates_again_after_it_was_abandoned_gets_no_new_deadline() {
        let flux = json!({"kustomize.toolkit.fluxcd.io/name": "shop"});
        Case::with(json!({}), flux.clone()).assert_fails("InvalidSpec", "needs spec.startBefore");
        assert_eq!(Case::with(json!({"startBefore": at(101)}), flux.clone()).decide(), Start);

        let mut case = Case::with(json!({"startBefore": at(99)}), flux);
        case.assert_fails("Expired", "01:39:00Z");
        // The operator's clock is behind the API server's.
        case.facts.now = at(98);
        case.assert_fails("Expired", "01:39:00Z");
        // The cluster is being rebuilt, and its deploy must not fail for an old request.
        (case.facts.epoch, case.facts.group) = (None, Standing::Missing);
        assert!(matches!(case.decide(), Skip(_)));
    }

    #[test]
    fn it_waits_for_the_group_until_its_deadline_and_does_not_start_after_it() {
        for (epoch, group, words) in [
            (None, Standing::Missing, "there is no"),
            (Some(OLD), Standing::Missing, "there is no"),
            (None, Standing::Running { has_leader: false }, "has yet to start"),
            (Some(OLD), Standing::Stopped, "is stopped"),
            (Some(OLD), Standing::Unseen, "yet to look"),
            (Some(OLD), Standing::Taken("other".into()), "the Restore other"),
        ] {
            let mut case = Case::new();
            (case.facts.epoch, case.facts.group, case.facts.now) = (epoch, group, at(110));
            case.facts.attempt = prepared(NEW);
            let Wait(why) = case.decide() else { panic!("{words}") };
            case.status.message = why;
            case.facts = Facts { now: at(111), ..Case::new().facts };
            case.assert_fails("Expired", words);
        }
    }

    #[test]
    fn after_the_deadline_only_a_fetch_that_moves_goes_on() {
        let mut case = Case::new();
        (case.status.phase, case.facts.now) = (RestorePhase::Fetching, at(500));
        case.assert_fails("Expired", "nothing was changed");
        case.facts.attempt = Attempt::Fetching { moved_at: at(499) };
        assert_eq!(case.decide(), KeepFetching);
        case.facts.attempt = Attempt::Prepared { epoch: NEW, moved_at: at(499) };
        assert_eq!(case.decide(), Record);
        case.facts.now = at(504);
        case.assert_fails("Expired", "nothing was changed");
    }

    #[test]
    fn a_refusal_is_final_and_any_other_failure_is_followed_by_a_pause() {
        let mut case = Case::new();
        case.facts.attempt = Attempt::Refused("it is not in the archive".into());
        case.assert_fails("Refused", "not in the archive");
        case.facts.attempt = Attempt::Idle { may_start: false };
        case.status.last_failure = Some("kv-0: it has stopped".into());
        assert_eq!(case.decide(), Wait("it will be tried again: kv-0: it has stopped".into()));
    }

    #[test]
    fn another_operator_neither_repeats_a_recorded_epoch_nor_calls_it_failed_while_it_may_begin() {
        for attempt in [Attempt::Idle { may_start: true }, prepared(NEW + 1)] {
            let mut case = Case::beginning();
            (case.facts.attempt, case.facts.now) = (attempt, at(9999));
            assert_eq!(case.decide(), Doubt);
            case.facts.recorded_for = DOUBT_PERIOD;
            assert_eq!(case.decide(), Retry);
            case.facts.epoch = Some(NEW);
            assert_eq!(case.decide(), Succeed);
        }
    }

    #[test]
    fn an_offer_that_is_not_taken_is_withdrawn() {
        let mut case = Case::beginning();
        (case.facts.attempt, case.facts.recorded_for) = (prepared(NEW), OFFER_PERIOD);
        assert_eq!(case.decide(), Doubt);
    }

    #[test]
    fn of_two_restores_the_one_that_comes_second_fails_at_any_step() {
        for attempt in attempts() {
            let mut case = Case::new();
            (case.status.accepted_at, case.facts.epoch, case.facts.attempt) =
                (Some(at(100)), Some(15), attempt);
            case.assert_fails("Superseded", "changed nothing");
            case.status = Case::beginning().status;
            case.assert_fails("Superseded", "changed nothing");
            case.facts.epoch = Some(NEW + 1);
            case.assert_fails("Superseded", "it is not known whether");
            case.status.began_at = Some(at(101));
            assert_eq!(case.decide(), Succeed);
        }
    }

    #[test]
    fn silent_members_get_time_to_return_before_they_are_left_behind_or_others_are_added() {
        let cases = [None, Some(Duration::ZERO), Some(SILENCE_PATIENCE)];
        assert_eq!(
            cases.map(|silent_for| muster(1, silent_for)),
            [Muster::Go, Muster::AwaitSilent, Muster::Go]
        );
        assert_eq!(
            cases.map(|silent_for| muster(0, silent_for)),
            [Muster::AddMembers, Muster::AwaitSilent, Muster::AddMembers]
        );
    }
}
