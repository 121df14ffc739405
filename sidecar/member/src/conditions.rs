//! What is wrong with an active member, in sentences for its status. It only reads the member.

use frappe_core::MemberId;

use crate::{member::Member, proposals::Unwritable, snapshots::OVERDUE_FULLNESS};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ConditionKind {
    NoLeader,
    DiskFull,
    DiskStalled,
    CommitsStalled,
    WritesSlowed,
    SnapshotOverdue,
    StateDiverged,
    HistoryDamaged,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Condition {
    pub kind: ConditionKind,
    pub message: String,
}

impl ConditionKind {
    fn because(self, message: impl ToString) -> Condition {
        Condition { kind: self, message: message.to_string() }
    }
}

pub fn conditions<C>(member: &Member<C>) -> Vec<Condition> {
    let mut conditions = Vec::new();
    if member.replica().leader().is_none() {
        conditions.push(ConditionKind::NoLeader.because("this member hears no leader that has a majority"));
    }
    match member.check_writable() {
        Ok(()) => {}
        Err(why @ Unwritable::OwnDiskStalled) => conditions.push(ConditionKind::DiskStalled.because(why)),
        Err(why) => conditions.push(ConditionKind::DiskFull.because(why)),
    }
    conditions.extend(as_leader(member));
    conditions.extend(snapshot_overdue(member));
    conditions.extend(divergences(member));
    if let Some(damage) = member.history_damage() {
        let message = format!("{damage}; the member keeps its vote, and looks for a good copy");
        conditions.push(ConditionKind::HistoryDamaged.because(message));
    }
    conditions
}

/// What only the leader of a branch can tell: that commits have stalled, or that it slows the writers.
fn as_leader<C>(member: &Member<C>) -> Vec<Condition> {
    let branches = member.replica().branch_reports();
    let mut conditions = Vec::new();
    if let Some(branch) = branches.iter().find(|branch| branch.stalled) {
        let lagging: Vec<_> = branch.lagging.iter().map(|&voter| describe_lagging(member, voter)).collect();
        let why = if !lagging.is_empty() {
            lagging.join("; ")
        } else if branch.id != member.replica().state().trunk_state.branch.id {
            "the leader's memory is full of entries that it cannot commit yet".into()
        } else {
            "the voters are slow to write".into()
        };
        conditions
            .push(ConditionKind::CommitsStalled.because(format!("commands wait, and none commits: {why}")));
    }
    if let Some(slow) = branches.iter().find_map(|branch| branch.slowed_for) {
        let message = format!("writes are slowed down so that {} can catch up", member.name_of(slow));
        conditions.push(ConditionKind::WritesSlowed.because(message));
    }
    conditions
}

fn describe_lagging<C>(member: &Member<C>, voter: MemberId) -> String {
    let peer = member.replica().peers().find(|peer| peer.contact.id == voter && peer.alive);
    let why = match peer {
        None if voter == member.replica().member() => "has a disk that does not answer",
        None => "does not answer",
        Some(peer) if peer.disk_stalled => "has a disk that does not answer",
        Some(_) => "is still catching up",
    };
    format!("{} {why}", member.name_of(voter))
}

fn snapshot_overdue<C>(member: &Member<C>) -> Option<Condition> {
    let replica = member.replica();
    let is_fetching = replica.transfer().is_some() || replica.state().backlogs().next().is_some();
    let is_overdue = member.log_fullness() >= OVERDUE_FULLNESS && !member.snapshot_requests().is_uploading();
    let message = "the log is over twice its limit, and cannot be clipped until the app saves a snapshot";
    (is_overdue && !is_fetching).then(|| ConditionKind::SnapshotOverdue.because(message))
}

fn divergences<C>(member: &Member<C>) -> impl Iterator<Item = Condition> {
    let (hashes, me) = (member.state_hashes(), member.replica().member());
    hashes.disagreements().map(move |(peer, position)| {
        let (odd, other) = if hashes.is_outvoted() { (me, peer) } else { (peer, me) };
        ConditionKind::StateDiverged.because(format!(
            "the state of {} differs from that of {} at position {position}: the app is not deterministic",
            member.name_of(odd),
            member.name_of(other)
        ))
    })
}
