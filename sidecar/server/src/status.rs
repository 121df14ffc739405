//! A member's status in the API's words. This file sets the member's clock, and otherwise only reads it.

use frappe_api::{
    admin, condition,
    v1::{self, Branch, Condition, StatusResponse, Transfer},
};
use frappe_core::MemberId;
use frappe_member::{AppState, ConditionKind, Identity, Lifecycle, Member, MemberView, Role};

use crate::{
    active::State,
    cursors::{describe_snapshot, to_api},
};

pub fn status(identity: &Identity, state: &State) -> StatusResponse {
    let only = |kind: &str, message: String| StatusResponse {
        conditions: vec![Condition { r#type: kind.into(), message }],
        ..StatusResponse::default()
    };
    let status = match state {
        Lifecycle::Active { running, .. } => StatusResponse {
            log_bytes: running.history_store.log_bytes(),
            ..of_active(&running.member_now())
        },
        Lifecycle::Blank => only(
            condition::NOT_JOINED,
            "this member waits for the operator to introduce it to its group".into(),
        ),
        Lifecycle::Fenced { by_epoch } => {
            only(condition::FENCED, format!("epoch {by_epoch} has begun, and this member is not in it"))
        }
        Lifecycle::Damaged { why } => only(condition::DAMAGED, why.clone()),
    };
    StatusResponse { group: identity.group.clone(), member: identity.name.clone(), ..status }
}

fn of_active<C>(member: &Member<C>) -> StatusResponse {
    let replica = member.replica();
    let name = |id: Option<MemberId>| id.map(|id| member.name_of(id)).unwrap_or_default();
    let branches = replica.branches().into_iter().map(|view| Branch {
        id: view.log.spec.id.0,
        parent: view.log.spec.parent.0,
        speculative: view.speculative,
        voters: view.log.spec.voters.iter().map(|&id| member.name_of(id)).collect(),
        leader: name(view.leader),
        generation: view.log.spec.generation,
    });
    let conditions = frappe_member::conditions(member)
        .into_iter()
        .map(|condition| Condition { r#type: type_of(condition.kind).into(), message: condition.message });
    let members = member.members();
    StatusResponse {
        leader: name(replica.leader()),
        committed: Some(to_api(member.epoch(), member.committed())),
        ready: member.is_ready(),
        lowest_app_version: member.lowest_app_version(),
        app_version: member.app_version(),
        agrees_with: member.peers_whose_state(true).map(|peer| member.name_of(peer)).collect(),
        differs_from: member.peers_whose_state(false).map(|peer| member.name_of(peer)).collect(),
        branches: branches.collect(),
        snapshot: member.newest_snapshot().map(|snapshot| describe_snapshot(member.epoch(), snapshot)),
        transfer: replica.transfer().map(|transfer| Transfer {
            source: member.name_of(transfer.source),
            received_bytes: transfer.snapshot.map_or(0, |partial| partial.offset),
            total_bytes: transfer.snapshot.map_or(0, |partial| partial.info.total_bytes),
        }),
        conditions: conditions.collect(),
        members: members.into_iter().map(describe_member).collect(),
        ..StatusResponse::default()
    }
}

pub fn describe_state(state: &State) -> admin::State {
    match state {
        Lifecycle::Blank => admin::State::Blank,
        Lifecycle::Active { .. } => admin::State::Active,
        Lifecycle::Fenced { .. } => admin::State::Fenced,
        Lifecycle::Damaged { .. } => admin::State::Damaged,
    }
}

pub fn describe_app(app: AppState) -> admin::AppState {
    match app {
        AppState::Following => admin::AppState::Following,
        AppState::Absent => admin::AppState::Absent,
        AppState::Loading => admin::AppState::Loading,
        AppState::Silent => admin::AppState::Silent,
        AppState::Stuck => admin::AppState::Stuck,
    }
}

pub fn describe_member(member: MemberView) -> v1::Member {
    let role = match member.role {
        Role::Leader => v1::Role::Leader,
        Role::Voter => v1::Role::Voter,
        Role::Idle => v1::Role::Idle,
    };
    let MemberView { id, name, reachable, committed, applied, app_version, .. } = member;
    v1::Member {
        id: id.0,
        name,
        role: role.into(),
        reachable,
        committed: committed.0,
        applied: applied.0,
        app_version,
    }
}

fn type_of(kind: ConditionKind) -> &'static str {
    match kind {
        ConditionKind::NoLeader => condition::NO_LEADER,
        ConditionKind::DiskFull => condition::DISK_FULL,
        ConditionKind::DiskStalled => condition::DISK_STALLED,
        ConditionKind::DiskSlow => condition::DISK_SLOW,
        ConditionKind::CommitsStalled => condition::COMMITS_STALLED,
        ConditionKind::WritesSlowed => condition::WRITES_SLOWED,
        ConditionKind::WritesRefused => condition::WRITES_REFUSED,
        ConditionKind::SnapshotOverdue => condition::SNAPSHOT_OVERDUE,
        ConditionKind::StateDiverged => condition::STATE_DIVERGED,
        ConditionKind::HistoryDamaged => condition::HISTORY_DAMAGED,
        ConditionKind::ClockSkew => condition::CLOCK_SKEW,
        ConditionKind::AppUnresponsive => condition::APP_UNRESPONSIVE,
        ConditionKind::TimersHeld => condition::TIMERS_HELD,
        ConditionKind::AppCrashed => condition::APP_CRASHED,
        ConditionKind::AppRefused => condition::APP_REFUSED,
        ConditionKind::AwaitingState => condition::AWAITING_STATE,
        ConditionKind::AppWarning => condition::APP_WARNING,
    }
}
