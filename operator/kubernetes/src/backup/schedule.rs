//! When a group is backed up: at the schedule's first time after the last backup began, and on request.
//!
//! So times that were missed, for whatever reason, are made up for by one backup. The status says
//! when to look, and the bucket has the last word: a backup that the status missed is not repeated.

use anyhow::{Context, Result, ensure};
use frappe_api::backup::{BackupOrder, BackupOutcome};
use frappe_backup::{
    Bucket, Path,
    catalogue::{self, Name},
    explain,
    scheduled::Attempt,
    time::{from_micros, to_micros},
};
use frappe_driver::{Event, GroupBackupClient};
use frappe_status::{BackupFailure, BackupStatus, BackupSuccess, Draft, Phase, Problem, ProblemKind};
use k8s_openapi::{
    api::core::v1::Secret,
    jiff::{SignedDuration, Timestamp},
};
use kube::Api;
use tokio::sync::Semaphore;

use super::{Job, access, timetable::Timetable};
use crate::{
    objects::Group,
    resource::{Backup, GroupStatus, now},
};

/// Many groups share a schedule, and each upload that the operator makes holds one part in its memory.
static UPLOADS: Semaphore = Semaphore::const_new(3);

const SECOND: SignedDuration = SignedDuration::from_secs(1);

/// What a group's backups should be, in one epoch.
#[derive(Clone, PartialEq)]
struct Plan {
    spec: Backup,
    /// The URL of the group's own folder, ending with a slash.
    folder: String,
    epoch: u64,
    /// The URL that the group started from.
    restored_from: Option<String>,
    may_send_credentials: bool,
}

/// A value of the annotation `frappe.dev/backup-now` that has yet to be answered.
#[derive(Clone)]
struct Request {
    token: String,
    /// Names have whole seconds, so this is the first one that shows a backup to be later than the request.
    since: Timestamp,
}

struct Outcome {
    success: BackupSuccess,
    /// The request that it answers.
    token: Option<String>,
    events: Vec<Event>,
}

impl Plan {
    /// `None` if there is no schedule in force.
    fn timetable(&self) -> Option<Result<Timetable>> {
        let schedule = self.spec.schedule.as_ref().filter(|_| self.spec.suspend != Some(true))?;
        Some(Timetable::new(schedule, self.spec.time_zone.as_deref()))
    }

    /// When the next backup is due. With an invalid schedule it is `at_once`, because it is the attempt that
    /// reports the mistake.
    fn due(&self, last: Option<&BackupSuccess>, at_once: Timestamp) -> Option<Timestamp> {
        let timetable = self.timetable()?;
        let name = last.and_then(|last| Name::parse(last.url.strip_prefix(&self.folder)?));
        let name = name.filter(|name| name.epoch == self.epoch && !catalogue::is_in_future(name.time, now()));
        Some(name.and_then(|name| timetable.ok()?.next_after(name.time).ok()).unwrap_or(at_once))
    }

    /// A backup that is dated then or later will do. A request does not depend on the schedule being valid.
    fn fresh_since(&self, request: Option<&Request>, now: Timestamp) -> Result<Timestamp> {
        let scheduled = self.timetable().context("no backup is scheduled").flatten();
        let scheduled = scheduled.and_then(|timetable| timetable.latest(now));
        match request {
            Some(request) => Ok(scheduled.map_or(request.since, |latest| latest.max(request.since))),
            None => scheduled,
        }
    }

    fn is_held_back_by_others(&self, began_empty: bool) -> bool {
        began_empty && self.spec.allow_epoch != i64::try_from(self.epoch).ok()
    }

    async fn attempt(
        self,
        request: Option<Request>,
        secrets: Api<Secret>,
        client: Option<GroupBackupClient>,
    ) -> Result<Outcome> {
        if let Some(request) = &request {
            let wait = request.since.duration_since(Timestamp::now()).clamp(SignedDuration::ZERO, SECOND);
            tokio::time::sleep(wait.unsigned_abs()).await;
        }
        let now = Timestamp::now();
        let fresh_since = self.fresh_since(request.as_ref(), now)?;
        let location = access::location(&self.folder, &self.spec.access, &secrets).await?;
        let client = client.context("the operator cannot reach the members")?;
        let order = BackupOrder {
            epoch: self.epoch,
            first_epoch: client.first_epoch().unwrap_or(self.epoch),
            now: to_micros(now),
            fresh_since: to_micros(fresh_since),
            keep: self.spec.keep.try_into().unwrap_or(1),
            is_held_back_by_others: self.is_held_back_by_others(client.began_empty()),
            restored_from: self.restored_from.clone().unwrap_or_default(),
        };
        let token = request.map(|request| request.token);
        let (bucket, url) = match access::mover(&location, &client, self.may_send_credentials).await? {
            Some(relay) => relay,
            None => match client.back_up_to(&location, &order).await {
                Ok(made) => return self.outcome(made, "", token),
                // A firewall may keep the members from the bucket, which an older release did not need them to
                // reach. If the trouble is the bucket's own, the operator meets it too.
                Err(error) => {
                    let Ok(Some(relay)) = access::mover(&location, &client, false).await else {
                        return Err(error.into());
                    };
                    tracing::warn!("the operator tries the backup itself, since no member made it: {error}");
                    relay
                }
            },
        };
        self.outcome(relay(client, bucket, url.path, order).await?, ", by way of the operator", token)
    }

    fn outcome(&self, made: BackupOutcome, route: &str, token: Option<String>) -> Result<Outcome> {
        let backup = made.backup.context("the member names no backup")?;
        let name = Name { time: from_micros(backup.time), epoch: backup.epoch };
        let url = format!("{}{}", self.folder, name.file());
        let mut events = Vec::new();
        if let Some(position) = made.position {
            let message = format!("backed up through position {position} to {url}{route}");
            events.push(Event { kind: "BackedUp", message, failed: false });
        }
        if !made.deletion_failure.is_empty() {
            events.push(Event { kind: "BackupNotDeleted", message: made.deletion_failure, failed: true });
        }
        Ok(Outcome { success: BackupSuccess { time: name.time, url, bytes: backup.bytes }, token, events })
    }
}

/// Carries out the order for members that cannot: the bytes pass through the operator.
async fn relay(
    mut client: GroupBackupClient,
    bucket: Bucket,
    folder: Path,
    order: BackupOrder,
) -> Result<BackupOutcome> {
    let epoch = order.epoch;
    let mut attempt = Attempt::begin(bucket, folder, order).await?;
    if !attempt.needs_upload() {
        return attempt.finish(None).await;
    }
    let permit = UPLOADS.acquire().await?;
    let position = loop {
        let mut download = client.backup().await?;
        let content = futures::stream::try_unfold(&mut download, |download| async move {
            let piece = download.next().await?;
            ensure!(piece.is_some() || download.summary().head.epoch == epoch, "a new epoch has begun");
            Ok(piece.map(|piece| (piece, download)))
        });
        let uploaded = attempt.upload(content).await;
        match uploaded {
            Ok(()) => break download.summary().head.position.0,
            Err(error) if client.begins_again(&download) => {
                tracing::warn!("{}; beginning the backup again", explain(&error));
            }
            Err(error) => return Err(error),
        }
    };
    drop(permit);
    attempt.finish(Some(position)).await
}

#[derive(Default)]
pub struct Scheduler {
    /// The value of the resource's annotation `frappe.dev/backup-now`. It is not part of the spec.
    pub token: Option<String>,
    plan: Option<Plan>,
    request: Option<Request>,
    job: Job<Outcome>,
    /// The state of the backups is remembered here too, in case the status could not be written.
    status: Option<BackupStatus>,
}

impl Scheduler {
    /// Collects what has ended, starts what is due, and adds the state of the backups to `draft`.
    pub fn reconcile(
        &mut self,
        group: &Group,
        stored: &GroupStatus,
        draft: &mut Draft,
        secrets: Api<Secret>,
        backup_client: Option<GroupBackupClient>,
        events: &mut Vec<Event>,
    ) {
        self.advance(group, stored, draft, events, |plan, request| {
            plan.attempt(request, secrets, backup_client)
        });
    }

    fn advance<F: Future<Output = Result<Outcome>> + Send + 'static>(
        &mut self,
        group: &Group,
        stored: &GroupStatus,
        draft: &mut Draft,
        events: &mut Vec<Event>,
        attempt: impl FnOnce(Plan, Option<Request>) -> F,
    ) {
        let Some(spec) = &group.spec.backup else {
            *self = Self::default();
            return;
        };
        let status = self.status.get_or_insert_with(|| stored.backup.clone().unwrap_or_default());
        let epoch = draft.details.epoch;
        let phase = draft.findings.headline(stored.known_phase()).phase;
        if epoch == 0 || matches!(phase, Phase::Forming | Phase::Stopping | Phase::Stopped) {
            self.plan = None;
            self.job = Job::default();
            status.due = None;
            return report(status, draft);
        }

        let plan = Plan {
            spec: spec.clone(),
            folder: spec.folder(&group.namespace, &group.name),
            epoch,
            restored_from: stored.restored_from.clone(),
            may_send_credentials: access::may_send_credentials(&group.spec),
        };
        // The clock was ahead when the last backup was made, so the next one would not be due for as long.
        let misdated = status.last_success.take_if(|last| catalogue::is_in_future(last.time, now()));
        if self.plan.as_ref() != Some(&plan) || misdated.is_some() {
            // A backup that is overdue keeps its due time, so that a change of the spec does not hide the
            // delay.
            let at_once = status.due.map_or(now(), |due| due.min(now()));
            status.due = plan.due(status.last_success.as_ref(), at_once);
            self.plan = Some(plan.clone());
            self.job = Job::default();
        }
        match self.job.collect() {
            Some(Ok(outcome)) => {
                events.extend(outcome.events);
                status.due = plan.due(Some(&outcome.success), now());
                status.last_success = Some(outcome.success);
                status.last_request = outcome.token.or(status.last_request.take());
                status.consecutive_failures = 0;
            }
            Some(Err(message)) => {
                events.push(Event { kind: "BackupFailed", message: message.clone(), failed: true });
                status.last_failure = Some(BackupFailure { time: now(), message });
                status.consecutive_failures = status.consecutive_failures.saturating_add(1);
            }
            None => {}
        }

        let token =
            self.token.as_ref().filter(|token| !token.is_empty() && self.token != status.last_request);
        self.request.take_if(|request| Some(&request.token) != token);
        if let Some(token) = token.filter(|_| self.request.is_none() && !self.job.is_running()) {
            self.request = Some(Request { token: token.clone(), since: now() + SECOND });
            // Someone is waiting, so the pause after earlier failures ends.
            self.job = Job::default();
        }
        // Nothing would ever clear a failure of what is no longer wanted.
        if status.due.is_none() && token.is_none() {
            status.consecutive_failures = 0;
        }
        // After a failure, try again even if no backup is due, because the spec may have been fixed since.
        let is_due = status.consecutive_failures > 0 || status.due.is_some_and(|due| due <= now());
        if (is_due || self.request.is_some()) && self.job.may_start() {
            self.job.start(attempt(plan, self.request.clone()));
        }
        report(status, draft);
    }
}

/// A backup that fails is only a warning: the group serves, and a deploy should not wait for backups.
fn report(status: &BackupStatus, draft: &mut Draft) {
    if let Some(failure) = status.last_failure.as_ref().filter(|_| status.consecutive_failures > 0) {
        draft.findings.problems.push(Problem::new(ProblemKind::BackupFailed, &failure.message));
    }
    draft.details.backup = Some(status.clone());
}

#[cfg(test)]
mod tests {
    use frappe_api::backup::ListedBackup;
    use frappe_status::Activity;
    use serde_json::{Value, json};

    use super::*;
    use crate::objects::tests::group;

    fn spec(mut fields: Value) -> Value {
        (fields["url"], fields["credentialsSecret"]) = (json!("s3://b"), json!("s"));
        fields
    }

    fn plan(fields: Value) -> Plan {
        let spec = serde_json::from_value(spec(fields)).unwrap();
        Plan {
            spec,
            folder: "s3://b/shop/kv/".into(),
            epoch: 7,
            restored_from: None,
            may_send_credentials: true,
        }
    }

    #[test]
    fn a_backup_is_due_at_the_first_time_after_the_last_one_of_this_epoch_and_folder() {
        const AT_ONCE: &str = "1970-01-01T00:00:00Z";
        let due = |fields, last: &str| {
            let last = BackupSuccess { time: now(), url: last.into(), bytes: 1 };
            plan(fields).due(Some(&last), Timestamp::UNIX_EPOCH).map(|due| due.to_string())
        };
        let at = |schedule: &str, last: &str| due(json!({"schedule": schedule}), last).unwrap();
        let last = "s3://b/shop/kv/20260131T030000Z-7.frappe";
        assert_eq!(at("0 3 * * *", last), "2026-02-01T03:00:00Z");
        assert_eq!(at("@hourly", last), "2026-01-31T04:00:00Z");
        assert_eq!(at("*/5 * * * * *", last), "2026-01-31T03:00:05Z");
        assert_eq!(at("0 3 * * *", &last.replace("-7", "-6")), AT_ONCE);
        assert_eq!(at("0 3 * * *", &last.replace("//b", "//c")), AT_ONCE);
        assert_eq!(at("0 3 * * *", &last.replace("2026", "2999")), AT_ONCE);
        assert_eq!(at("daily", last), AT_ONCE);
        let in_tokyo = due(json!({"schedule": "@daily", "timeZone": "Asia/Tokyo"}), last);
        assert_eq!(in_tokyo.unwrap(), "2026-01-31T15:00:00Z");
        assert_eq!(
            [due(json!({}), last), due(json!({"schedule": "@daily", "suspend": true}), last)],
            [None, None]
        );
    }

    #[test]
    fn only_a_backup_that_is_later_than_both_the_request_and_the_scheduled_time_will_do() {
        let time = |text: &str| format!("2026-01-31T{text}Z").parse::<Timestamp>().unwrap();
        let fresh_since = |schedule: &str, asked: Option<&str>| {
            let request = asked.map(|asked| Request { token: "a".into(), since: time(asked) });
            plan(json!({"schedule": schedule})).fresh_since(request.as_ref(), time("03:30:00.5")).ok()
        };
        assert_eq!(fresh_since("@hourly", None), Some(time("03:00:00")));
        assert_eq!(fresh_since("@hourly", Some("02:50:00")), Some(time("03:00:00")));
        assert_eq!(fresh_since("@hourly", Some("03:10:00")), Some(time("03:10:00")));
        assert_eq!(fresh_since("hourly", Some("03:10:00")), Some(time("03:10:00")));
        assert_eq!(fresh_since("hourly", None), None);
    }

    #[test]
    fn a_permission_that_was_left_in_the_manifest_does_not_cover_the_next_loss() {
        let is_held =
            |epoch: Option<u8>, empty| plan(json!({"allowEpoch": epoch})).is_held_back_by_others(empty);
        assert!(is_held(None, true) && is_held(Some(6), true));
        assert!(!is_held(None, false) && !is_held(Some(7), true));
    }

    /// A scheduler whose attempts end at once.
    #[derive(Default)]
    struct Bench {
        scheduler: Scheduler,
        stored: GroupStatus,
        is_bucket_down: bool,
    }

    impl Bench {
        /// Makes passes until no attempt runs. Returns the token of each that was started, or "".
        async fn settle(&mut self, fields: Value) -> Vec<String> {
            let group = group(json!({"backup": spec(fields)}));
            let mut started = Vec::new();
            loop {
                let mut draft = Draft::default();
                (draft.details.epoch, draft.findings.activity) = (7, Activity::new(Phase::Ready, ""));
                let began = Timestamp::now();
                self.scheduler.advance(&group, &self.stored, &mut draft, &mut Vec::new(), |plan, request| {
                    assert!(request.as_ref().is_none_or(|request| request.since > began));
                    let token = request.map(|request| request.token);
                    started.push(token.clone().unwrap_or_default());
                    let backup = ListedBackup { time: to_micros(now()), epoch: 7, ..ListedBackup::default() };
                    let backup = (!self.is_bucket_down).then_some(backup);
                    std::future::ready(plan.outcome(
                        BackupOutcome { backup, ..Default::default() },
                        "",
                        token,
                    ))
                });
                self.stored = self.stored.after_pass("kv", 1, draft);
                if !self.scheduler.job.is_running() {
                    return started;
                }
                tokio::task::yield_now().await;
            }
        }

        fn status(&self) -> &BackupStatus {
            self.stored.backup.as_ref().unwrap()
        }
    }

    fn rarely(suspend: bool) -> Value {
        json!({"schedule": "@every 1000h", "suspend": suspend})
    }

    #[tokio::test]
    async fn a_suspended_schedule_makes_no_backup_and_has_no_failure() {
        let mut bench = Bench { is_bucket_down: true, ..Bench::default() };
        assert!(bench.settle(rarely(true)).await.is_empty());
        assert_eq!(bench.settle(rarely(false)).await, [""]);
        assert!(bench.stored.holds("BackupFailed") && bench.status().due.is_some());
        assert!(bench.settle(rarely(true)).await.is_empty());
        assert!(!bench.stored.holds("BackupFailed") && bench.status().due.is_none());
    }

    #[tokio::test]
    async fn a_request_is_answered_once_and_only_by_a_success() {
        for fields in [json!({}), rarely(true), rarely(false)] {
            let mut bench = Bench { is_bucket_down: true, ..Bench::default() };
            bench.scheduler.token = Some("a".into());
            assert_eq!(bench.settle(fields.clone()).await, ["a"]);
            assert!(bench.stored.holds("BackupFailed") && bench.status().last_request.is_none());

            // A new request does not wait for the pause after that failure.
            (bench.scheduler.token, bench.is_bucket_down) = (Some("b".into()), false);
            assert_eq!(bench.settle(fields.clone()).await, ["b"]);
            assert_eq!(bench.status().last_request.as_deref(), Some("b"));

            // The next operator finds the answer in the status.
            bench.scheduler = Scheduler { token: Some("b".into()), ..Scheduler::default() };
            assert!(bench.settle(fields).await.is_empty() && !bench.stored.holds("BackupFailed"));
        }
    }

    #[tokio::test]
    async fn a_backup_that_began_before_a_request_does_not_answer_it() {
        let mut bench = Bench::default();
        bench.settle(rarely(false)).await;
        let success = bench.status().last_success.clone().unwrap();
        bench.scheduler.job.start(async { Ok(Outcome { success, token: None, events: Vec::new() }) });
        bench.scheduler.token = Some("a".into());
        assert_eq!(bench.settle(rarely(false)).await, ["a"]);
    }
}
