//! Turns what a member says of itself into the planner's terms.
//!
//! Release 0.1.0 leaves the later fields empty, so what they would say is worked out from the others.

use std::time::Duration;

use frappe_api::{
    admin,
    condition::{DISK_FULL, DISK_SLOW, DISK_STALLED},
};
use frappe_core::{MemberId, Position, Slot};
use frappe_planner::{AppState, FIRST_LEVEL, Observation, PreparedRestore, State};

pub const FIRST_RELEASE: &str = "0.1.0";
/// A member is not kept for an archive that lags by more, or a bucket that is down would hold up changes for ever.
const ARCHIVE_PATIENCE_MILLIS: u64 = 3_600_000;

/// `None` for a member in a state that this version does not know.
pub fn for_planner(observation: &admin::Observation) -> Option<Observation> {
    let state = match observation.state() {
        admin::State::Blank => State::Blank,
        admin::State::Active => State::Active,
        admin::State::Fenced => State::Fenced,
        admin::State::Damaged => State::Damaged,
        admin::State::Unspecified => return None,
    };
    let status = observation.status.as_ref()?;
    let has = |kind: &str| status.conditions.iter().any(|condition| condition.r#type == kind);
    let named = |name: &str| status.members.iter().find(|member| member.name == name);
    let mut version = observation.version.clone();
    let mut source = observation.source;
    let mut fetched_bytes = observation.fetched_bytes;
    if version.is_empty() {
        version = FIRST_RELEASE.into();
        if let Some(transfer) = &status.transfer {
            source = named(&transfer.source).map_or(0, |member| member.id);
            fetched_bytes = transfer.received_bytes;
        }
    }
    Some(Observation {
        id: MemberId(observation.id),
        incarnation: observation.run,
        state,
        bootstrap: observation.birth.clone().map(Into::into),
        staged_epoch: observation.staged_epoch,
        prepared_restore: observation.offer.as_ref().and_then(prepared_restore),
        branches: observation.branches.iter().cloned().map(Into::into).collect(),
        durable_slot: Slot(observation.durable_slot),
        unverified: observation.unverified,
        reaches: status
            .members
            .iter()
            .filter(|member| member.reachable)
            .map(|member| MemberId(member.id))
            .collect(),
        ready: status.ready,
        retired: observation.retired,
        impaired: observation.stopping || has(DISK_FULL) || has(DISK_STALLED),
        stopping: observation.stopping,
        disk_slow: has(DISK_SLOW),
        version,
        supported_level: observation.supported_level.max(FIRST_LEVEL),
        source: (source != 0).then_some(MemberId(source)),
        fetched_bytes,
        committed: status.committed.as_ref().map_or(Position::ZERO, |cursor| Position(cursor.position)),
        applied: named(&status.member).map_or(Position::ZERO, |own| Position(own.applied)),
        app: match observation.app() {
            admin::AppState::Unspecified | admin::AppState::Following => AppState::Following,
            admin::AppState::Absent => AppState::Absent,
            admin::AppState::Loading => AppState::Loading,
            admin::AppState::Silent => AppState::Silent,
            admin::AppState::Stuck => AppState::Stuck,
        },
        speculating: observation.speculating,
        has_log_for_archive: observation
            .archive
            .as_ref()
            .is_some_and(|archive| archive.has_log && archive.lag_millis < ARCHIVE_PATIENCE_MILLIS),
        silences: (observation.silences.iter())
            .map(|silence| (MemberId(silence.id), Duration::from_millis(silence.millis)))
            .collect(),
    })
}

fn prepared_restore(offer: &admin::Offer) -> Option<PreparedRestore> {
    let admin::Offer { birth: bootstrap, replaces, only_without_quorum, given_up } = offer.clone();
    Some(PreparedRestore { bootstrap: bootstrap?.into(), replaces, only_without_quorum, given_up })
}

#[cfg(test)]
mod tests {
    use frappe_api::v1::{Member, StatusResponse, Transfer};

    use super::*;

    #[test]
    fn a_member_of_the_first_release_has_a_version_a_level_a_source_and_progress() {
        let status = StatusResponse {
            members: vec![Member { name: "kv-0".into(), id: 7, reachable: true, ..Member::default() }],
            transfer: Some(Transfer { source: "kv-0".into(), received_bytes: 5, total_bytes: 9 }),
            ..StatusResponse::default()
        };
        let state = admin::State::Active.into();
        let observed =
            for_planner(&admin::Observation { state, status: Some(status), ..admin::Observation::default() })
                .unwrap();
        assert_eq!((&*observed.version, observed.supported_level), ("0.1.0", 1));
        assert_eq!((observed.source, observed.fetched_bytes), (Some(MemberId(7)), 5));
        assert_eq!(observed.app, AppState::Following);
    }
}
