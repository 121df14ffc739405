//! What the operator tells Prometheus and the kubelet.

use std::collections::{BTreeSet, HashMap};

use frappe_status::{
    ProblemKind, Severity,
    condition::{AVAILABLE, READY, STALLED},
};
use frappe_transport::Probed;
use parking_lot::Mutex;
use prometheus_client::{
    encoding::prometheus_text,
    metrics::{
        counter::Counter,
        family::Family,
        gauge::Gauge,
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};

use crate::{cache::Key, controller::Context, resource::GroupStatus};

type Labels = [(&'static str, String); 2];
type ProblemLabels = [(&'static str, String); 4];
/// `None` if the group has no such series.
type Figure = fn(&GroupStatus) -> Option<i64>;

const GROUP_GAUGES: [(&str, &str, Figure); 14] = [
    ("ready", "Whether the group is as its spec asks", |status| Some(status.holds(READY).into())),
    ("available", "Whether writes commit and some app serves", |status| Some(status.holds(AVAILABLE).into())),
    ("stalled", "Whether the group needs someone's help", |status| Some(status.holds(STALLED).into())),
    ("failures_tolerated", "How many more voters may fail", |status| Some(status.failures_tolerated.into())),
    ("members", "Members, with those on their way in or out", |status| Some(status.replicas.into())),
    ("ready_members", "Members that are ready", |status| Some(status.ready_replicas.into())),
    ("epoch", "The epoch of its history, or 0 before its birth", |status| Some(status.epoch)),
    ("backup_last_success_timestamp_seconds", "When the newest whole backup began", |status| {
        Some(status.backup.as_ref()?.last_success.as_ref()?.time.as_second())
    }),
    ("backup_size_bytes", "The size of the newest whole backup", |status| {
        Some(status.backup.as_ref()?.last_success.as_ref()?.bytes as i64)
    }),
    ("backup_last_failure_timestamp_seconds", "When a backup last failed", |status| {
        Some(status.backup.as_ref()?.last_failure.as_ref()?.time.as_second())
    }),
    ("backup_consecutive_failures", "Attempts that have failed since the last success", |status| {
        Some(status.backup.as_ref()?.consecutive_failures.into())
    }),
    ("backup_due_timestamp_seconds", "When the next backup is due, or was", |status| {
        Some(status.backup.as_ref()?.due.as_ref()?.as_second())
    }),
    ("archive_earliest_timestamp_seconds", "The start of the archive's window without a gap", |status| {
        Some(status.archive.as_ref()?.earliest_time?.as_second())
    }),
    ("archive_latest_timestamp_seconds", "The latest time that the archive can restore to", |status| {
        Some(status.archive.as_ref()?.latest_time?.as_second())
    }),
];

pub struct Metrics {
    registry: Registry,
    pub active: Gauge,
    pub api_writes: Counter,
    pub pass_failures: Counter,
    pub pass_seconds: Histogram,
    groups: [Family<Labels, Gauge>; GROUP_GAUGES.len()],
    problems: Family<ProblemLabels, Gauge>,
    /// The series of `problems` that each group has had. They stay, at 0, when their problems end.
    problem_series: Mutex<HashMap<Labels, BTreeSet<(ProblemKind, Severity)>>>,
}

fn labels(key: &Key) -> Labels {
    [("group_namespace", key.namespace.clone()), ("group", key.name.clone())]
}

fn problem_labels(key: &Key, (kind, severity): (ProblemKind, Severity)) -> ProblemLabels {
    let [namespace, group] = labels(key);
    // Alerts have a label `severity` of their own, which would replace this one.
    [namespace, group, ("kind", kind.name()), ("problem_severity", severity.name())]
}

impl Metrics {
    pub fn new() -> Self {
        let mut metrics = Self {
            registry: Registry::with_prefix("frappe"),
            active: Gauge::default(),
            api_writes: Counter::default(),
            pass_failures: Counter::default(),
            pass_seconds: Histogram::new(exponential_buckets(0.001, 4.0, 8)),
            groups: Default::default(),
            problems: Family::default(),
            problem_series: Mutex::default(),
        };
        let operator = metrics.registry.sub_registry_with_prefix("operator");
        operator.register("active", "Whether this replica is the one that acts", metrics.active.clone());
        operator.register(
            "api_writes",
            "Writes to Kubernetes, besides the Lease",
            metrics.api_writes.clone(),
        );
        operator.register("pass_failures", "Looks at a group that failed", metrics.pass_failures.clone());
        operator.register(
            "pass_duration_seconds",
            "How long a look at a group takes",
            metrics.pass_seconds.clone(),
        );
        let group = metrics.registry.sub_registry_with_prefix("group");
        for ((name, help, _), family) in GROUP_GAUGES.iter().zip(&metrics.groups) {
            group.register(*name, *help, family.clone());
        }
        group.register("problems", "Problems in the status, by kind and severity", metrics.problems.clone());
        metrics
    }

    pub fn show(&self, key: &Key, status: &GroupStatus) {
        let labels = labels(key);
        for ((_, _, figure), family) in GROUP_GAUGES.iter().zip(&self.groups) {
            if let Some(value) = figure(status) {
                family.get_or_create(&labels).set(value);
            } else {
                family.remove(&labels);
            }
        }
        let present = || status.problems.iter().map(|problem| (problem.kind, problem.severity));
        let mut series = self.problem_series.lock();
        let series = series.entry(labels).or_default();
        series.extend(present());
        for &sort in &*series {
            let count = present().filter(|other| *other == sort).count();
            self.problems.get_or_create(&problem_labels(key, sort)).set(count as i64);
        }
    }

    pub fn forget(&self, key: &Key) {
        for sort in self.problem_series.lock().remove(&labels(key)).unwrap_or_default() {
            self.problems.remove(&problem_labels(key, sort));
        }
        for family in &self.groups {
            family.remove(&labels(key));
        }
    }
}

impl Probed for Context {
    fn readiness(&self) -> Result<(), String> {
        self.cache.is_filled().then_some(()).ok_or("the watches have not started; see the log".into())
    }

    async fn metrics(&self) -> String {
        let mut text = String::new();
        prometheus_text::encode(&mut text, &self.metrics.registry).expect("a string grows");
        text
    }
}

#[cfg(test)]
mod tests {
    use frappe_status::Problem;

    use super::*;

    #[test]
    fn problems_are_counted_by_kind_fall_to_zero_and_go_with_their_group() {
        let (metrics, key) = (Metrics::new(), Key { namespace: "shop".into(), name: "kv".into() });
        let series = || {
            let mut text = String::new();
            prometheus_text::encode(&mut text, &metrics.registry).unwrap();
            text.lines().filter(|line| line.starts_with("frappe_group_problems")).collect::<String>()
        };
        let name = r#"frappe_group_problems{group_namespace="shop",group="kv",kind="DiskFull",problem_severity="Degraded"}"#;
        for count in [2, 0] {
            let problems = vec![Problem::new(ProblemKind::DiskFull, "full"); count];
            metrics.show(&key, &GroupStatus { problems, ..GroupStatus::default() });
            assert_eq!(series(), format!("{name} {count}"));
        }
        metrics.forget(&key);
        assert_eq!(series(), "");
    }
}
