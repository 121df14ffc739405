//! Tells the sidecar how far the app has come, and keeps the commands' deadlines.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use frappe_api::v1::ReportAppliedRequest;
use tokio::time::{sleep, timeout};

use crate::{Cursor, Failure, StateMachine, machine::Machine, shared::Shared, sidecar};

const REPORT_INTERVAL: Duration = Duration::from_secs(1);

/// If no report has been made for this long, applying has kept the runtime or the machine too busy.
pub(crate) const OVERDUE_AFTER: Duration = Duration::from_secs(2);

/// One sweep for all deadlines is cheaper than a timer for each command.
const SWEEP_INTERVAL: Duration = Duration::from_millis(500);

pub(crate) async fn run<S: StateMachine>(shared: Arc<Shared<S>>) {
    let mut client = shared.client.clone();
    let mut last = ReportAppliedRequest::default();
    loop {
        let quiet = timeout(REPORT_INTERVAL, shared.report_due.notified()).await.is_err();
        let Ok(report) = shared.call_app(|machine| Ok(next_report(&shared, machine, &last, quiet))) else {
            return;
        };
        let Some(report) = report else { continue };
        last = report.clone();
        match client.report_applied(report).await.map_err(Failure::from) {
            Ok(_) => {}
            Err(failure) if sidecar::passes(&failure) => tracing::debug!(%failure, "a report failed"),
            Err(failure) => tracing::warn!(%failure, "a report failed"),
        }
        shared.machine.lock().pause_at = Instant::now() + OVERDUE_AFTER;
    }
}

/// Members can compare hashes only at positions that they have in common: the fixed ones, and the
/// end of a log that has stopped growing.
fn next_report<S: StateMachine>(
    shared: &Shared<S>,
    machine: &mut Machine<S>,
    last: &ReportAppliedRequest,
    quiet: bool,
) -> Option<ReportAppliedRequest> {
    let durable = machine.state.as_ref()?.durable();
    let (applied, state_hash): (Cursor, Bytes) = match machine.hashes.pop_front() {
        Some((cursor, hash)) => (cursor, hash.into()),
        None if last.applied != Some(machine.committed) => (machine.committed, Bytes::new()),
        None if last.state_hash.is_empty() && quiet => {
            let hash = machine.settled().and_then(|state| state.state_hash());
            (machine.committed, hash.unwrap_or_default().into())
        }
        None => (machine.committed, last.state_hash.clone()),
    };
    if !machine.hashes.is_empty() {
        shared.report_due.notify_one();
    }
    Some(ReportAppliedRequest {
        applied: Some(applied),
        durable,
        version: shared.options.version,
        state_hash,
        periodic: true,
    })
}

pub(crate) async fn sweep<S: StateMachine>(shared: Arc<Shared<S>>) {
    loop {
        sleep(SWEEP_INTERVAL).await;
        shared.commands.lock().expire(Instant::now(), shared.options.timeout);
    }
}
