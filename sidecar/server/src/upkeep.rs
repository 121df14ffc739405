//! Chores, ten times a second: asking for snapshots, clipping, watching the disk, noting changes.

use std::{sync::Arc, time::Duration};

use frappe_api::v1::{Member, Role};
use frappe_store::Keep;

use crate::node::{Node, State};

const PERIOD: Duration = Duration::from_millis(100);

/// The log that a durable app still needs is kept, before the snapshot, up to this many times the log limit.
const APP_LOG_FACTOR: u64 = 4;

pub async fn run(node: Arc<Node>) {
    // Apart, so that a hung disk does not stop the news.
    tokio::join!(watch_group(&node), tend_disk(&node));
}

async fn watch_group(node: &Arc<Node>) {
    let mut roles = Vec::new();
    loop {
        tokio::time::sleep(PERIOD).await;
        let state = &mut *node.lock();
        state.app.compare_hashes(&state.replica);
        state.links.keep_only(|id| state.replica.peers().any(|peer| peer.contact.id == id));
        let members = state.members(node);
        let changed = !members.iter().map(|member| (member.id, member.role)).eq(roles.iter().copied());
        if changed {
            roles = members.iter().map(|member| (member.id, member.role)).collect();
            state.app.members_version += 1;
            let names = |role| members.iter().filter(move |m| m.role() == role).map(|m| m.name.as_str());
            let list = |role| names(role).collect::<Vec<_>>().join(",");
            tracing::info!(
                leader = list(Role::Leader),
                voters = list(Role::Voter),
                idle = list(Role::Idle),
                "members"
            );
        }
        let asked = state.snapshot_is_due(node, &members) && state.app.ask_for_snapshot(node.now());
        state.publish_health(node);
        if changed || asked {
            node.news.send_replace(());
        }
    }
}

/// The log since the last snapshot, as a multiple of the size at which the next is due.
pub fn log_fullness(node: &Node) -> f64 {
    let snapshot_bytes = node.archive.snapshot().map_or(0, |snapshot| snapshot.info.total_bytes);
    node.archive.log_bytes_since_snapshot() as f64
        / node.sidecar.options.log_limit_bytes.max(snapshot_bytes) as f64
}

impl State {
    /// Members' logs grow in step, so each has a threshold of its own, and waits while another saves.
    fn snapshot_is_due(&self, node: &Node, members: &[Member]) -> bool {
        // Its log is mostly backlog then, and its app has nothing to save that would let any be clipped.
        if !self.replica.holds_state() && self.replica.state().backlogs().next().is_some() {
            return false;
        }
        let rank = members.iter().position(|member| member.id == node.sidecar.id).unwrap_or(0);
        let threshold = 1.0 + 0.5 * rank as f64 / members.len() as f64;
        let others_busy = self.replica.peers().any(|peer| peer.alive && peer.health.snapshotting);
        let fullness = log_fullness(node);
        let segments = node.archive.log_bytes_since_snapshot() / node.sidecar.options.segment_bytes();
        (fullness >= threshold && !others_busy) || fullness >= 2.0 || (self.disk_low && segments > 0)
    }
}

async fn tend_disk(node: &Node) {
    let mut failing = false;
    loop {
        let (durable, slot, low) = {
            let state = node.lock();
            (state.app.resumes_after(), state.replica.durable_slot(), state.disk_low)
        };
        let limit = APP_LOG_FACTOR * node.sidecar.options.log_limit_bytes;
        let keep = match durable {
            _ if low => Keep::Nothing,
            Some(position) => Keep::AlsoAfter { position, bytes: limit },
            None => Keep::ForTransfers,
        };
        let now = node.now();
        let tended = node.with_archive(move |archive| {
            archive.abandon_incoming(slot);
            archive.clip(keep, now)?;
            archive.space()
        });
        match tended.await {
            Ok(space) => {
                node.sidecar.metrics.disk_free_bytes.set(space.free_bytes as i64);
                node.sidecar.metrics.disk_size_bytes.set(space.total_bytes as i64);
                let is_low = space.free_bytes < space.reserve_bytes();
                if is_low != low {
                    tracing::warn!(
                        free_bytes = space.free_bytes,
                        "{}",
                        if is_low {
                            "the disk is nearly full: writes are refused"
                        } else {
                            "the disk has room again"
                        }
                    );
                }
                (node.lock().disk_low, failing) = (is_low, false);
            }
            Err(error) if !std::mem::replace(&mut failing, true) => {
                tracing::warn!("cannot clip the log: {error}")
            }
            Err(_) => {}
        }
        tokio::time::sleep(PERIOD).await;
    }
}
