//! The list of members as one of them sees it. It only reads the replica.

use frappe_core::{MemberId, Position, Replica};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Role {
    Leader,
    Voter,
    #[default]
    Idle,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct MemberView {
    pub id: MemberId,
    pub name: String,
    pub role: Role,
    pub reachable: bool,
    pub committed: Position,
    pub applied: Position,
    pub app_version: u64,
}

/// The voters of the newest branch and whoever else is heard, sorted by name.
pub fn list_members(replica: &Replica, own: MemberView) -> Vec<MemberView> {
    let voters = &replica.newest_branch().voters;
    let peers = replica.peers().filter(|peer| peer.alive || voters.contains(&peer.contact.id));
    let mut members = vec![own];
    members.extend(peers.map(|peer| MemberView {
        id: peer.contact.id,
        name: replica.name_of(peer.contact.id),
        role: Role::Idle,
        reachable: peer.alive,
        committed: peer.position,
        applied: peer.health.applied,
        app_version: peer.health.app_version,
    }));
    let leader = replica.leader();
    for &id in voters {
        let role = if leader == Some(id) { Role::Leader } else { Role::Voter };
        match members.iter_mut().find(|member| member.id == id) {
            Some(member) => member.role = role,
            None => members.push(MemberView { id, name: replica.name_of(id), role, ..MemberView::default() }),
        }
    }
    // Shorter names come first, so that store-2 comes before store-10.
    members.sort_by(|a, b| (a.name.len(), &a.name).cmp(&(b.name.len(), &b.name)));
    members
}
