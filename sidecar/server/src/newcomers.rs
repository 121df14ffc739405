//! Gives a newcomer a fresh snapshot in place of a long log.
//!
//! A small state may have a long log behind it. Replaying that costs the newcomer's app as much as it
//! once cost the group, and takes the time from the writers wherever the two share a machine.

use std::time::{Duration, Instant};

use frappe_core::{COMMAND_COST_BYTES, HistoryRequest, Partial};

use crate::node::Node;

/// Fewer commands than this are replayed, since a snapshot would save too little.
const WORTH_A_SNAPSHOT: u64 = 8192;
/// An app that has not begun to save by then is taken to have no snapshots.
const APP_BEGINS_WITHIN: Duration = Duration::from_millis(250);
const LOOK_EVERY: Duration = Duration::from_millis(5);

/// Whether replaying so many commands costs over twice as much as loading a snapshot of this size.
fn is_long(commands: u64, snapshot_bytes: u64) -> bool {
    commands >= WORTH_A_SNAPSHOT && commands * COMMAND_COST_BYTES > 2 * snapshot_bytes
}

/// The snapshot that a transfer had better begin with, if this is a newcomer's first request.
pub async fn first_snapshot(node: &Node, request: &HistoryRequest) -> Option<Partial> {
    if request.after > 0 || request.partial.is_some() || request.backlog_of.is_some() {
        return None;
    }
    let newest = || node.archive.snapshot().map(|snapshot| snapshot.info).unwrap_or_default();
    let (before, committed) = (newest(), node.lock().feed.committed.position);
    if is_long(committed.saturating_sub(before.cursor.position), before.total_bytes) {
        if node.lock().app.ask_for_snapshot(node.now()) {
            node.news.send_replace(());
        }
        // The newcomer gives up on a source after four election timeouts.
        let longest = Duration::from_millis(2 * node.sidecar.options.election_timeout_ms);
        let asked = Instant::now();
        let is_coming = || asked.elapsed() < APP_BEGINS_WITHIN || node.lock().app.saving > 0;
        while newest() == before && is_coming() && asked.elapsed() < longest {
            tokio::time::sleep(LOOK_EVERY).await;
        }
    }
    let info = newest();
    is_long(info.cursor.position, info.total_bytes).then_some(Partial { info, offset: 0 })
}
