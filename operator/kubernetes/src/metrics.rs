//! What the operator tells Prometheus and the kubelet.

use frappe_status::condition::{AVAILABLE, READY, STALLED};
use frappe_transport::Probed;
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
/// `None` if the group has no such series.
type Figure = fn(&GroupStatus) -> Option<i64>;

const GROUP_GAUGES: [(&str, &str, Figure); 12] = [
    ("ready", "Whether the group is as its spec asks", |status| Some(status.holds(READY).into())),
    ("available", "Whether a majority of the voters follows a leader", |status| {
        Some(status.holds(AVAILABLE).into())
    }),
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
];

pub struct Metrics {
    registry: Registry,
    pub active: Gauge,
    pub api_writes: Counter,
    pub pass_failures: Counter,
    pub pass_seconds: Histogram,
    groups: [Family<Labels, Gauge>; GROUP_GAUGES.len()],
}

fn labels(key: &Key) -> Labels {
    [("group_namespace", key.namespace.clone()), ("group", key.name.clone())]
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
    }

    pub fn forget(&self, key: &Key) {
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
