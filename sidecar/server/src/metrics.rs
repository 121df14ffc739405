//! The sidecar's Prometheus metrics.
//!
//! Latencies are recorded as they happen, and the disk's space at each clip. The rest is taken at each scrape
//! from the status, the replica's figures and the certificate, so it costs nothing in between and always
//! agrees with `frappe status`.

use frappe_api::{admin, condition, v1::StatusResponse};
use frappe_core::{ClockView, Counts};
use frappe_member::{Member, UpkeepCounts};
use frappe_transport::Seats;
use prometheus_client::{
    encoding::prometheus_text,
    metrics::{
        counter::{ConstCounter, Counter},
        family::Family,
        gauge::{ConstGauge, Gauge},
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};

use crate::memory::Share;

pub struct Metrics {
    pub commit_seconds: Histogram,
    pub sync_seconds: Histogram,
    /// Noted each time that the log is clipped, so that a scrape never waits for a disk that hangs.
    pub disk_free_bytes: Gauge,
    pub disk_size_bytes: Gauge,
}

impl Default for Metrics {
    fn default() -> Self {
        let latency = || Histogram::new(exponential_buckets(0.000_125, 2.0, 17));
        Self {
            commit_seconds: latency(),
            sync_seconds: latency(),
            disk_free_bytes: Gauge::default(),
            disk_size_bytes: Gauge::default(),
        }
    }
}

impl Metrics {
    fn register(&self, registry: &mut Registry) {
        for (name, help, histogram) in [
            ("commit_duration_seconds", "From a proposal to its final answer", &self.commit_seconds),
            ("sync_duration_seconds", "Writing and syncing one batch of the log", &self.sync_seconds),
        ] {
            registry.register(name, help, histogram.clone());
        }
        if self.disk_size_bytes.get() > 0 {
            registry.register("disk_free_bytes", "Room left on the volume", self.disk_free_bytes.clone());
            registry.register("disk_size_bytes", "The size of the volume", self.disk_size_bytes.clone());
        }
    }
}

/// What a scrape takes from the member, besides the status.
#[derive(Default)]
pub struct MemberFigures {
    counts: Counts,
    upkeep: UpkeepCounts,
    clock: Option<ClockView>,
    open_sessions: usize,
    app_has_reported: bool,
    pub archive: Option<admin::Archive>,
}

impl MemberFigures {
    pub fn of<C>(member: &Member<C>) -> Self {
        let replica = member.replica();
        let open_sessions = replica.state().trunk_state.open_sessions();
        Self {
            counts: replica.counts().clone(),
            upkeep: member.upkeep_counts(),
            clock: replica.clock(),
            open_sessions,
            app_has_reported: member.app_has_reported(),
            archive: None,
        }
    }

    fn register(&self, registry: &mut Registry) {
        register_counts(registry, &self.counts, self.upkeep);
        registry.register(
            "open_sessions",
            "Sessions that the group holds",
            ConstGauge::new(self.open_sessions as u64),
        );
        self.archive.iter().for_each(|archive| register_archive(registry, archive));
        if let Some(clock) = self.clock {
            let help = "How far this member's clock is ahead of the log's time";
            registry.register("clock_skew_seconds", help, ConstGauge::new(clock.skew as f64 / 1e6));
        }
    }
}

fn register_counts(registry: &mut Registry, counts: &Counts, upkeep: UpkeepCounts) {
    for (name, help, count) in [
        ("elections", "Elections that this member has stood in", counts.elections),
        ("branches_opened", "Branches that this member has learned of", counts.branches_opened),
        ("branches_validated", "Branches that its trunk has turned into", counts.branches_validated),
        ("branches_invalidated", "Branches that its trunk has shown to be dead", counts.branches_invalidated),
        ("sessions_evicted", "Sessions that made way for new ones", counts.sessions_evicted),
        ("scrubbed_bytes", "History that this member has read to look for damage", upkeep.scrubbed_bytes),
        ("scrub_passes", "Finished passes over all of its history", upkeep.scrub_passes),
        ("repairs", "Times that it has repaired all the damage that it knew of", upkeep.repairs),
    ] {
        registry.register(name, help, ConstCounter::new(count));
    }
}

fn register_archive(registry: &mut Registry, archive: &admin::Archive) {
    let help = "For how long a command has been committed that no restore from the archive would reach";
    registry.register("archive_lag_seconds", help, ConstGauge::new(archive.lag_millis as f64 / 1e3));
    let is_failing = archive.is_uploader && !archive.failure.is_empty();
    for (name, help, holds) in [
        ("archive_uploader", "Whether this member writes the archive", archive.is_uploader),
        ("archive_failing", "Whether it does, and its last attempt failed", is_failing),
    ] {
        registry.register(name, help, ConstGauge::new(u64::from(holds)));
    }
    let Some((earliest, latest)) = frappe_backup::unbroken_window(&archive.windows) else { return };
    for (name, help, time) in [
        ("archive_earliest_timestamp_seconds", "The start of the window without a gap", earliest),
        ("archive_latest_timestamp_seconds", "The latest time that the archive can restore to", latest),
    ] {
        registry.register(name, help, ConstGauge::new(time as f64 / 1e6));
    }
    let gaps = frappe_backup::gaps(&archive.windows).count() as u64;
    registry.register("archive_gaps", "Gaps between the archive's windows", ConstGauge::new(gaps));
}

fn register_ports(registry: &mut Registry, ports: &[&Seats]) {
    let open = Family::<[(&str, &str); 1], Gauge>::default();
    let turned_away = Family::<[(&str, &str); 1], Counter>::default();
    for seats in ports {
        let labels = [("port", seats.port())];
        open.get_or_create(&labels).set(seats.taken() as i64);
        turned_away.get_or_create(&labels).inc_by(seats.turned_away());
    }
    registry.register("connections", "Connections that the port holds", open);
    let help = "Connections that were closed or refused because the port was full";
    registry.register("connections_turned_away", help, turned_away);
}

fn register_memory(registry: &mut Registry, shares: &[&Share]) {
    let [used, limit] = [(); 2].map(|()| Family::<[(&str, &str); 1], Gauge>::default());
    for share in shares {
        let labels = [("share", share.name())];
        used.get_or_create(&labels).set(share.used() as i64);
        limit.get_or_create(&labels).set(share.limit() as i64);
    }
    registry.register("caller_memory_bytes", "What callers hold of this share of the memory budget", used);
    registry.register("caller_memory_limit_bytes", "The size of this share of the memory budget", limit);
}

fn register_status(registry: &mut Registry, status: &StatusResponse, app_has_reported: bool) {
    let committed = status.committed.unwrap_or_default();
    let own = status.members.iter().find(|member| member.name == status.member);
    let applied = own.map_or(0, |member| member.applied);
    let reachable = || status.members.iter().filter(|member| member.reachable);
    let furthest = reachable().map(|member| member.committed).max().unwrap_or(0);
    let speculative = status.branches.iter().filter(|branch| branch.speculative).count();
    let transfer = status.transfer.clone().unwrap_or_default();
    let snapshot = status.snapshot.as_ref();
    for (name, help, value) in [
        ("ready", "Whether this member holds the state and hears a leader", status.ready.into()),
        ("leader", "Whether this member leads", (status.leader == status.member).into()),
        ("reachable_members", "Members that this one hears, and itself", reachable().count() as u64),
        ("epoch", "The epoch of this member's history", committed.epoch),
        ("committed_position", "The end of this member's log", committed.position),
        ("applied_position", "What the app has reported as applied", applied),
        (
            "replication_lag_commands",
            "Commands that another member has committed, and this one not yet",
            furthest.saturating_sub(committed.position),
        ),
        ("speculative_branches", "Branches whose fate is unknown", speculative as u64),
        ("log_bytes", "The size of the log on disk", status.log_bytes),
        ("snapshot_bytes", "The size of the newest snapshot", snapshot.map_or(0, |snapshot| snapshot.length)),
        ("transfer_active", "Whether this member is fetching history", status.transfer.is_some().into()),
        (
            "transfer_received_bytes",
            "What has arrived of the snapshot being fetched",
            transfer.received_bytes,
        ),
        ("transfer_size_bytes", "The size of the snapshot being fetched", transfer.total_bytes),
    ] {
        registry.register(name, help, ConstGauge::new(value));
    }
    if app_has_reported {
        let help = "Commands that this member has committed, and its app has not reported as applied";
        let lag = committed.position.saturating_sub(applied);
        registry.register("apply_lag_commands", help, ConstGauge::new(lag));
    }

    let conditions = Family::<[(&str, String); 1], Gauge>::default();
    let holding = status.conditions.iter().map(|condition| (&*condition.r#type, 1));
    // Each has a series also while it does not hold, so that a rule can tell "no" from "unknown".
    for (kind, value) in condition::ALL.into_iter().map(|kind| (kind, 0)).chain(holding) {
        conditions.get_or_create(&[("type", kind.to_owned())]).set(value);
    }
    registry.register("condition", "Whether this member's status has the condition", conditions);
}

impl Metrics {
    /// The answer to a scrape.
    pub fn render(
        &self,
        status: &StatusResponse,
        figures: &MemberFigures,
        certificate_expiry: Option<i64>,
        ports: &[&Seats],
        shares: &[&Share],
    ) -> String {
        let mut registry = Registry::with_prefix("frappe");
        if let Some(expiry) = certificate_expiry {
            let help = "When this member's certificate, or one that it rests on, expires";
            registry.register("certificate_expiry_timestamp_seconds", help, ConstGauge::new(expiry));
        }
        self.register(&mut registry);
        figures.register(&mut registry);
        register_ports(&mut registry, ports);
        register_memory(&mut registry, shares);
        register_status(&mut registry, status, figures.app_has_reported);
        let mut text = String::new();
        prometheus_text::encode(&mut text, &registry).expect("writing to a string cannot fail");
        text
    }
}
