//! The archive's part of the status, from what the members say.

use std::time::Duration;

use frappe_api::admin;
use frappe_backup::{
    Config,
    time::{from_micros, to_micros},
};
use frappe_status::{ArchiveGap, ArchiveStatus, Draft, Phase, Problem, ProblemKind};
use jiff::{SignedDuration, Timestamp};

use crate::driver::Answers;

/// A gap is a problem for so long after its end. It stays in the status for as long as it is in the archive.
const GAP_WARNING: SignedDuration = SignedDuration::from_hours(24);
/// Settings reach the members by a file, which Kubernetes may take a minute to refresh.
const SETTINGS_PATIENCE: Duration = Duration::from_secs(90);
const CLOCK_TOLERANCE_MICROS: u64 = 60_000_000;

/// Remembers the window while the members settle on another uploader.
#[derive(Default)]
pub struct ArchiveWatch {
    destination: u64,
    windows: Vec<admin::Window>,
    /// The last windows that were not none, and the last loss of a part of them that is not due to retention.
    claimed: Vec<admin::Window>,
    loss: Option<ArchiveGap>,
    /// The last failure, and the end of the window then. It is over once the window grows or nothing waits.
    failure: Option<(String, Option<u64>)>,
    /// When the driver last saw a member that archives there, or none that could.
    in_order_at: Duration,
    /// No member has reported a window since the driver started, and the destination has not changed.
    pub awaits_window: bool,
}

impl ArchiveWatch {
    /// `uptime` is the driver's.
    pub fn add_to(
        &mut self,
        draft: &mut Draft,
        config: Option<&Config>,
        answers: &Answers,
        uptime: Duration,
    ) {
        let Some((config, policy)) = config.and_then(|config| Some((config, config.archive?))) else {
            return *self = Self::default();
        };
        let destination = config.destination();
        if self.destination != destination {
            let awaits_window = self.destination == 0;
            *self = Self { destination, in_order_at: uptime, awaits_window, ..Self::default() };
        }
        let epoch = draft.details.epoch;
        let active =
            || answers.values().flatten().filter(|observation| epoch != 0 && observation.epoch == epoch);
        let reports = active().filter_map(|observation| {
            let status = observation.status.as_ref()?;
            Some((status, observation.archive.as_ref().filter(|archive| archive.destination == destination)?))
        });
        let reports: Vec<_> = reports.collect();
        if !reports.is_empty() || active().next().is_none() {
            self.in_order_at = uptime;
        }
        // A member that is cut off takes itself for the uploader too.
        let uploaders = reports.iter().filter(|(_, archive)| archive.is_uploader);
        let uploader = uploaders.max_by_key(|(status, archive)| {
            (status.ready, archive.windows.last().map(|last| last.latest_time))
        });
        let now = Timestamp::now();
        if let Some((status, archive)) = uploader.filter(|(_, archive)| archive.is_listed) {
            // A member that is out of touch claims less than there is.
            if status.ready && !archive.windows.is_empty() {
                let promised = to_micros(now).saturating_sub(policy.keep_for.as_micros() as u64);
                self.loss = vanished(&self.claimed, &archive.windows, promised).or(self.loss.take());
                self.claimed.clone_from(&archive.windows);
            }
            self.windows.clone_from(&archive.windows);
            self.awaits_window = false;
        }
        // The others learn of an upload a little later, and one that has just started knows of none.
        let lag = uploader
            .map(|(_, archive)| archive.lag_millis)
            .or(reports.iter().map(|(_, archive)| archive.lag_millis).max());
        let lag = lag.map(Duration::from_millis);
        let is_late = lag.is_some_and(|lag| lag > policy.tolerated_lag());
        let failed = uploader.into_iter().chain(reports.iter().filter(|_| is_late));
        let failure = failed.map(|(_, archive)| &archive.failure).find(|failure| !failure.is_empty());
        // The members take turns at a bucket that fails, and the next one has no failure to show at first.
        let reached = self.windows.last().map(|last| last.latest_time);
        self.failure.take_if(|(_, then)| *then != reached || lag.is_none_or(|lag| lag.is_zero()));
        self.failure = failure.map(|why| (why.clone(), reached)).or(self.failure.take());
        let failure = self.failure.as_ref().map(|(why, _)| why);

        let status = ArchiveStatus {
            url: format!("{}/", config.url.trim_end_matches('/')),
            uploader: uploader.map(|(status, _)| status.member.clone()),
            lag_seconds: lag.map(|lag| lag.as_millis().div_ceil(1000) as u64),
            ..window(&self.windows)
        };
        let problem = match failure {
            Some(failure) => Some(format!("cannot keep up the archive: {failure}")),
            None if is_late => Some(format!(
                "the archive lacks commands that were committed over {}s ago; an upload is slow, or a snapshot is awaited",
                policy.tolerated_lag().as_secs()
            )),
            None if uptime - self.in_order_at > SETTINGS_PATIENCE || (reports.is_empty() && are_too_old(draft)) => {
                Some("no member writes the archive; that takes sidecars of release 0.4.0 or later, in pods that this operator has made".into())
            }
            None => None,
        };
        if !matches!(draft.findings.activity.phase, Phase::Stopping | Phase::Stopped) {
            draft.findings.problems.extend(problem.map(|why| Problem::new(ProblemKind::ArchiveFailed, why)));
            draft.findings.problems.extend(recent_gap(&status, now));
            let loss = self.loss.as_ref().filter(|loss| now.duration_since(loss.to) < GAP_WARNING);
            draft.findings.problems.extend(loss.map(|ArchiveGap { from, to }| {
                let message = format!(
                    "objects have vanished from the archive: it began at {from}, and now begins at {to}"
                );
                Problem::new(ProblemKind::ArchiveGap, message).with_advice("find out what deletes them")
            }));
        }
        draft.details.archive = Some(status);
    }
}

fn are_too_old(draft: &Draft) -> bool {
    let mut versions = draft.details.members.iter().filter_map(|member| member.version.as_deref()).peekable();
    versions.peek().is_some()
        && versions.all(|version| ["0.1.", "0.2.", "0.3."].iter().any(|old| version.starts_with(old)))
}

fn window(windows: &[admin::Window]) -> ArchiveStatus {
    let gap = |(from, to)| ArchiveGap { from: from_micros(from), to: from_micros(to) };
    let (earliest, latest) = frappe_backup::unbroken_window(windows).unzip();
    ArchiveStatus {
        earliest_time: earliest.map(from_micros),
        latest_time: latest.map(from_micros),
        latest_position: windows.last().map(|last| last.latest_position),
        latest_epoch: windows.last().map(|last| last.epoch),
        gaps: frappe_backup::gaps(windows).map(gap).collect(),
        ..ArchiveStatus::default()
    }
}

/// The start of the archive before and after, if it has lost a time that it had and that is after `promised`. A loss
/// in its middle shows as a gap.
fn vanished(before: &[admin::Window], after: &[admin::Window], promised: u64) -> Option<ArchiveGap> {
    // Retention goes by the group's clock.
    let promised = promised.saturating_add(CLOCK_TOLERANCE_MICROS);
    let had = before.iter().find(|window| window.latest_time >= promised)?.earliest_time.max(promised);
    let has = after.first()?.earliest_time;
    let is_whole_list = after.len() < frappe_backup::MAX_REPORTED_WINDOWS;
    (is_whole_list && had < has)
        .then(|| ArchiveGap { from: from_micros(before[0].earliest_time), to: from_micros(has) })
}

fn recent_gap(status: &ArchiveStatus, now: Timestamp) -> Option<Problem> {
    let ArchiveGap { from, to } =
        status.gaps.last().filter(|gap| now.duration_since(gap.to) < GAP_WARNING)?;
    let message = format!("the archive cannot restore to a time between {from} and {to}");
    Some(Problem::new(ProblemKind::ArchiveGap, message))
}

#[cfg(test)]
mod tests {
    use frappe_api::v1::StatusResponse;
    use frappe_backup::Policy;

    use super::*;

    fn between(earliest_time: u64, latest_time: u64) -> admin::Window {
        admin::Window { earliest_time, latest_time, ..admin::Window::default() }
    }

    #[test]
    fn the_window_reaches_back_through_restores_and_ends_at_the_last_gap() {
        let status = window(&[between(1, 5), between(8, 20), between(20, 30)]);
        assert_eq!([status.earliest_time, status.latest_time], [8, 30].map(|time| Some(from_micros(time))));
        assert_eq!(status.gaps, [ArchiveGap { from: from_micros(5), to: from_micros(8) }]);
        assert!(
            recent_gap(&status, from_micros(40)).is_some() && recent_gap(&status, Timestamp::now()).is_none()
        );
    }

    #[test]
    fn only_retention_may_move_the_start_of_the_archive() {
        const MINUTE: u64 = 60_000_000;
        let minutes = |from, to| between(from * MINUTE, to * MINUTE);
        let before = [minutes(10, 20), minutes(30, 50)];
        let is_lost = |after, promised| vanished(&before, &[after], promised * MINUTE).is_some();
        assert!(is_lost(minutes(55, 56), 0) && is_lost(minutes(30, 56), 15) && is_lost(minutes(45, 56), 40));
        assert!(
            !is_lost(minutes(10, 56), 0) && !is_lost(minutes(30, 56), 25) && !is_lost(minutes(40, 56), 40)
        );
    }

    #[test]
    fn a_failure_a_lag_and_members_that_do_not_archive_are_each_a_problem() {
        let config = Config {
            url: "s3://b".into(),
            settings: Default::default(),
            owner: "a".into(),
            archive: Some(Policy::default()),
        };
        let mut watch = ArchiveWatch::default();
        let mut look = |archive: Option<admin::Archive>, second| {
            let status = Some(StatusResponse::default());
            let answers = Answers::from([(
                0,
                Ok(admin::Observation { epoch: 7, status, archive, ..Default::default() }),
            )]);
            let mut draft = Draft::default();
            draft.details.epoch = 7;
            watch.add_to(&mut draft, Some(&config), &answers, Duration::from_secs(second));
            let problem = draft.findings.problems.pop().map(|problem| problem.message).unwrap_or_default();
            (draft.details.archive.unwrap().latest_time.is_some(), problem)
        };
        let unlisted =
            admin::Archive { destination: config.destination(), is_uploader: true, ..Default::default() };
        let well = admin::Archive {
            is_listed: true,
            windows: vec![between(1, 5)],
            lag_millis: 30_000,
            ..unlisted.clone()
        };
        assert_eq!(look(None, 0), (false, String::new()));
        assert!(look(None, 91).1.starts_with("no member writes"));
        assert_eq!(look(Some(well.clone()), 92), (true, String::new()));
        assert_eq!(look(Some(unlisted), 93), (true, String::new()));
        assert!(
            look(Some(admin::Archive { lag_millis: 30_001, ..well.clone() }), 94).1.contains("over 30s ago")
        );
        let failing = admin::Archive { failure: "denied".into(), ..well.clone() };
        for archive in [failing, well.clone()] {
            assert!(look(Some(archive), 95).1.ends_with("denied"));
        }
        assert_eq!(look(Some(admin::Archive { windows: vec![between(1, 6)], ..well }), 96).1, "");
    }
}
