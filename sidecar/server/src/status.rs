//! The group as this member sees it, in the words of the API.

use frappe_api::{
    condition::*,
    v1::{Branch, Condition, Member, Reason, Role, StatusResponse, Transfer},
};
use frappe_core::MemberId;

use crate::{
    node::{Node, State},
    sidecar::{Phase, Sidecar},
    snapshots, upkeep,
};

fn condition(kind: &str, message: impl Into<String>) -> Condition {
    Condition { r#type: kind.into(), message: message.into() }
}

impl Sidecar {
    pub fn status(&self) -> StatusResponse {
        let problem = match self.phase() {
            Phase::Active(node) => return node.lock().status(&node),
            Phase::Blank => {
                condition(NOT_JOINED, "this member waits for the operator to introduce it to its group")
            }
            Phase::Fenced(epoch) => {
                condition(FENCED, format!("epoch {epoch} has begun, and this member is not in it"))
            }
            Phase::Damaged(why) => condition(DAMAGED, why),
        };
        StatusResponse { conditions: vec![problem], ..self.bare_status() }
    }

    fn bare_status(&self) -> StatusResponse {
        StatusResponse {
            group: self.options.group.clone(),
            member: self.options.member.clone(),
            ..Default::default()
        }
    }
}

impl State {
    pub fn is_ready(&self) -> bool {
        self.replica.is_ready() && !self.stopping
    }

    fn name_of(&self, node: &Node, id: MemberId) -> String {
        if id == node.sidecar.id { node.sidecar.options.member.clone() } else { self.replica.name_of(id) }
    }

    /// By name: the voters of the newest branch, and whoever else is heard.
    pub fn members(&self, node: &Node) -> Vec<Member> {
        let (voters, leader) = (&self.replica.newest_branch().voters, self.replica.leader());
        let member = |id| {
            let role = match voters.contains(&id) {
                true if leader == Some(id) => Role::Leader,
                true => Role::Voter,
                false => Role::Idle,
            };
            Member { name: self.name_of(node, id), id, role: role.into(), ..Member::default() }
        };
        let mut members = vec![Member {
            reachable: true,
            committed: self.feed.committed.position,
            applied: self.app.applied,
            app_version: self.app.version,
            ..member(node.sidecar.id)
        }];
        members.extend(
            self.replica.peers().filter(|peer| peer.alive || voters.contains(&peer.contact.id)).map(|peer| {
                Member {
                    reachable: peer.alive,
                    committed: peer.position,
                    applied: peer.health.applied,
                    app_version: peer.health.app_version,
                    ..member(peer.contact.id)
                }
            }),
        );
        let unheard_of: Vec<_> =
            voters.iter().filter(|id| members.iter().all(|known| known.id != **id)).collect();
        members.extend(unheard_of.into_iter().map(|&id| member(id)));
        members.sort_by(|a, b| (a.name.len(), &a.name).cmp(&(b.name.len(), &b.name)));
        members
    }

    pub fn status(&self, node: &Node) -> StatusResponse {
        let name = |id: Option<MemberId>| id.map(|id| self.name_of(node, id)).unwrap_or_default();
        let branches = self.replica.branches().into_iter().map(|view| Branch {
            id: view.log.spec.id,
            parent: view.log.spec.parent,
            speculative: view.speculative,
            voters: view.log.spec.voters.iter().map(|&id| self.name_of(node, id)).collect(),
            leader: name(view.leader),
            generation: view.log.spec.generation,
        });
        let members = self.members(node);
        StatusResponse {
            leader: name(self.replica.leader()),
            committed: Some(node.cursor(self.feed.committed)),
            ready: self.is_ready(),
            lowest_app_version: members.iter().map(|member| member.app_version).min().unwrap_or(0),
            branches: branches.collect(),
            snapshot: node.archive.snapshot().map(|snapshot| snapshots::describe(node, snapshot.info)),
            log_bytes: node.archive.log_bytes(),
            transfer: self.replica.transfer().map(|transfer| Transfer {
                source: self.name_of(node, transfer.source),
                received_bytes: transfer.snapshot.map_or(0, |partial| partial.offset),
                total_bytes: transfer.snapshot.map_or(0, |partial| partial.info.total_bytes),
            }),
            conditions: self.conditions(node),
            members,
            ..node.sidecar.bare_status()
        }
    }

    /// What only the leader of a branch can tell: that commits have stalled, or that it slows the writers.
    fn conditions_as_leader(&self, node: &Node) -> Vec<Condition> {
        let (branches, mut conditions) = (self.replica.branch_reports(), Vec::new());
        if let Some(branch) = branches.iter().find(|branch| branch.stalled) {
            let lagging: Vec<_> = branch.lagging.iter().map(|&id| self.describe_lagging(node, id)).collect();
            let why = if !lagging.is_empty() {
                lagging.join("; ")
            } else if branch.id != self.replica.state().ledger.branch.id {
                "the leader's memory is full of entries that it cannot commit yet".into()
            } else {
                "the voters are slow to write".into()
            };
            conditions.push(condition(COMMITS_STALLED, format!("commands wait, and none commits: {why}")));
        }
        if let Some(member) = branches.iter().find_map(|branch| branch.slowed_for) {
            let message =
                format!("writes are slowed down so that {} can catch up", self.name_of(node, member));
            conditions.push(condition(WRITES_SLOWED, message));
        }
        conditions
    }

    fn describe_lagging(&self, node: &Node, id: MemberId) -> String {
        let peer = self.replica.peers().find(|peer| peer.contact.id == id && peer.alive);
        let why = match peer {
            None if id == node.sidecar.id => "has a disk that does not answer",
            None => "does not answer",
            Some(peer) if peer.disk_stalled => "has a disk that does not answer",
            Some(_) => "is still catching up",
        };
        format!("{} {why}", self.name_of(node, id))
    }

    fn conditions(&self, node: &Node) -> Vec<Condition> {
        let mut conditions = Vec::new();
        if self.replica.leader().is_none() {
            conditions.push(condition(NO_LEADER, "this member hears no leader that has a majority"));
        }
        if let Err(failure) = self.check_disks() {
            let kind = if failure.reason() == Reason::DiskFull { DISK_FULL } else { DISK_STALLED };
            conditions.push(condition(kind, failure.message));
        }
        conditions.extend(self.conditions_as_leader(node));
        let fetching = self.replica.transfer().is_some() || self.replica.state().backlogs().next().is_some();
        if upkeep::log_fullness(node) >= 2.0 && self.app.saving == 0 && !fetching {
            let message =
                "the log is over twice its limit, and cannot be clipped until the app saves a snapshot";
            conditions.push(condition(SNAPSHOT_OVERDUE, message));
        }
        for (peer, position) in self.app.disagreements() {
            let (odd, other) =
                if self.app.is_outvoted() { (node.sidecar.id, peer) } else { (peer, node.sidecar.id) };
            let (odd, other) = (self.name_of(node, odd), self.name_of(node, other));
            let message = format!(
                "the state of {odd} differs from that of {other} at position {position}: the app is not deterministic"
            );
            conditions.push(condition(STATE_DIVERGED, message));
        }
        conditions
    }
}
