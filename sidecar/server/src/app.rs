//! What the sidecar knows of its app: how far it is, whether it agrees with the others, and
//! whether it has been asked for a snapshot.

use std::collections::{BTreeMap, VecDeque};

use frappe_api::{
    MAX_TAG_BYTES,
    v1::{Failure, ReportAppliedRequest},
};
use frappe_core::{Health, MemberId, Micros, Replica, StateHash};

use crate::{
    api::check_length,
    node::{Node, State},
};

/// A member keeps many hashes and gossips few, so that a peer that lags still finds its own among them.
const HASHES_KEPT: usize = 1024;
const HASHES_GOSSIPED: usize = 8;
const ASK_AGAIN_AFTER: Micros = 5_000_000;
/// How long others wait for this app to begin the snapshot that it was asked for.
const TURN_HELD: Micros = 1_000_000;

#[derive(Default)]
pub struct App {
    pub applied: u64,
    pub version: u64,
    /// Where an app with its own durable state would resume.
    durable: Option<u64>,
    /// It has reported or saved a snapshot in this run of the sidecar.
    heard: bool,
    hashes: VecDeque<StateHash>,
    /// For each peer, the last position compared and whether the hashes differed there.
    compared: BTreeMap<MemberId, (u64, bool)>,
    /// Grows whenever the members or their roles change.
    pub members_version: u64,
    /// Uploads under way.
    pub saving: usize,
    snapshot_requests: u64,
    asked_at: Option<Micros>,
}

impl App {
    pub fn report(&mut self, node: &Node, report: ReportAppliedRequest) -> Result<(), Failure> {
        check_length("state hash", &report.state_hash, MAX_TAG_BYTES)?;
        // A cursor of another epoch is from an app that has not acted on its reset yet.
        let position = |cursor| Some(node.own_cursor(cursor?)?.position);
        (self.applied, self.durable) = (position(report.applied).unwrap_or(0), position(report.durable));
        self.heard = true;
        if std::mem::replace(&mut self.version, report.version) != report.version {
            self.hashes.clear();
        }
        if self.applied > 0 && !report.state_hash.is_empty() {
            // An app that restarted and replays reports old positions again.
            self.hashes.truncate(self.hashes.partition_point(|own| own.position < self.applied));
            self.hashes.push_back(StateHash { position: self.applied, hash: report.state_hash.to_vec() });
            self.hashes.drain(..self.hashes.len().saturating_sub(HASHES_KEPT));
        }
        Ok(())
    }

    /// Apps of different versions may hash the same state differently, so those are not compared.
    pub fn compare_hashes(&mut self, replica: &Replica) {
        self.compared.retain(|id, _| replica.peers().any(|peer| peer.contact.id == *id && peer.alive));
        for peer in replica.peers().filter(|peer| peer.alive && peer.health.app_version == self.version) {
            for theirs in &peer.health.hashes {
                if let Ok(at) = self.hashes.binary_search_by_key(&theirs.position, |own| own.position) {
                    let last = self.compared.entry(peer.contact.id).or_default();
                    if theirs.position >= last.0 {
                        *last = (theirs.position, self.hashes[at].hash != theirs.hash);
                    }
                }
            }
        }
    }

    /// The peers whose state differs from this member's, and where.
    pub fn disagreements(&self) -> impl Iterator<Item = (MemberId, u64)> {
        self.compared.iter().filter(|(_, (_, differs))| *differs).map(|(id, (position, _))| (*id, *position))
    }

    /// Whether this member is the odd one out.
    pub fn is_outvoted(&self) -> bool {
        let differing = self.disagreements().count();
        differing > 1 + (self.compared.len() - differing)
    }

    /// The number of the request that is open, if one is.
    pub fn snapshot_request(&self) -> Option<u64> {
        self.asked_at.map(|_| self.snapshot_requests)
    }

    /// True if subscribers must be told.
    pub fn ask_for_snapshot(&mut self, now: Micros) -> bool {
        let ask = self.saving == 0 && self.asked_at.is_none_or(|at| now - at >= ASK_AGAIN_AFTER);
        if ask {
            (self.snapshot_requests, self.asked_at) = (self.snapshot_requests + 1, Some(now));
        }
        ask
    }

    pub fn snapshot_saved(&mut self) {
        (self.asked_at, self.heard) = (None, true);
    }

    /// The log after this position is still needed. The sidecar starts before its app, and until
    /// it hears from that, the app may need all that the last run kept for it.
    pub fn resumes_after(&self) -> Option<u64> {
        if self.heard { self.durable } else { Some(0) }
    }
}

impl State {
    pub fn publish_health(&mut self, node: &Node) {
        let app = &self.app;
        self.replica.set_health(Health {
            stopping: self.stopping,
            disk_low: self.disk_low || self.disk_full,
            snapshotting: app.saving > 0 || app.asked_at.is_some_and(|at| node.now() - at < TURN_HELD),
            snapshot: node.archive.snapshot().map(|snapshot| snapshot.info),
            applied: app.applied,
            app_version: app.version,
            hashes: app.hashes.range(app.hashes.len().saturating_sub(HASHES_GOSSIPED)..).cloned().collect(),
        });
    }
}
