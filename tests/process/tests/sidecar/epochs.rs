//! What sidecars do about epochs by themselves, with no operator to stop or replace anyone.

use frappe_api::{
    admin::{Birth, State},
    backup::{SurveyRequest, backup_client::BackupClient},
    v1::ProposeRequest,
};
use frappe_driver::{GroupBackupClient, RestoreHandle, Salvage, Status, status::MemberStatus};
use frappe_process_tests::{Group, Setup, until};
use frappe_transport::{Expect, Security, dial, member_names};
use futures::TryStreamExt;
use tonic::Code;

/// Stages a member's own history on it.
async fn offer_recovery(group: &Group, survivor: usize) -> RestoreHandle {
    let name = group[survivor].name.clone();
    let members = vec![MemberStatus { name: name.clone(), ..Default::default() }];
    let status = Status { epoch: group.birth.epoch, members, ..Default::default() };
    let backup_client = GroupBackupClient::new(&status, [(name, group[survivor].app().0)].into());
    let survivors = backup_client.survey().await;
    let salvage = Salvage::plan(&status, &survivors, &[], false).await.unwrap();
    let download = salvage.download().await.unwrap();
    backup_client.prepare_recovery(download.into_stream().map_ok(|(piece, _)| piece)).await.unwrap()
}

async fn offered_birth(group: &Group, member: usize) -> Birth {
    group[member].observe_until("it offers", |seen| seen.offer.is_some()).await.offer.unwrap().birth.unwrap()
}

/// The leader and a follower are away, and have a write waiting for them when they return.
async fn old_quorum_returns(frozen: bool) {
    let mut group = Setup::voters(3).tls().start().await;
    group[2].app().propose("before").await;
    for old in [0, 1] {
        if frozen { group[old].freeze().await } else { group[old].kill() }
    }
    // No operator gives a member up sooner, and only a pause of a second counts as a freeze.
    tokio::time::sleep(std::time::Duration::from_secs(2)).await;
    group[2].condition("NoLeader").await;
    let offer = offer_recovery(&group, 2).await;
    group.birth = offered_birth(&group, 2).await;
    group.introduce(2).await.unwrap();
    assert_eq!(group[2].app().propose("after").await.epoch, offer.epoch);

    let caller = group[0].app();
    let stale = tokio::spawn(async move {
        while caller
            .try_propose(ProposeRequest { command: "stale".into(), ..Default::default() })
            .await
            .is_err()
        {
            tokio::time::sleep(std::time::Duration::from_millis(5)).await;
        }
    });
    for old in [0, 1] {
        if frozen { group[old].thaw() } else { group[old].spawn() }
    }
    for old in [0, 1] {
        group[old].observe_until("it is fenced", |seen| seen.state() == State::Fenced).await;
    }
    assert!(!stale.is_finished(), "the old epoch acknowledged a write");
    stale.abort();

    group[2].stop().await;
    group[1].stop().await;
    group[1].start().await;
    assert!(group[1].condition("Fenced").await.contains(&offer.epoch.to_string()));
    group[2].start().await;
    group.join(1).await;
    assert_eq!(
        group[1].app().history().await.into_iter().map(|entry| entry.command).collect::<Vec<_>>(),
        ["before", "after"]
    );
}

#[tokio::test]
async fn voters_that_thaw_after_a_recovery_acknowledge_nothing() {
    old_quorum_returns(true).await;
}

#[tokio::test]
async fn voters_that_restart_after_a_recovery_acknowledge_nothing() {
    old_quorum_returns(false).await;
}

#[tokio::test]
async fn an_offer_ends_with_its_call_and_a_recovery_with_the_next_commit() {
    let group = Setup::voters(1).start().await;
    group[0].app().propose("kept").await;
    let offer = offer_recovery(&group, 0).await;
    offered_birth(&group, 0).await;
    drop(offer);
    group[0].observe_until("the offer has ended", |seen| seen.offer.is_none()).await;

    let offer = offer_recovery(&group, 0).await;
    offered_birth(&group, 0).await;
    group[0].app().propose("would be lost").await;
    assert!(offer.is_open() && group[0].observe().await.offer.is_none());
}

#[tokio::test]
async fn a_later_group_of_the_same_name_fences_nobody() {
    let earlier = Setup::voters(1).start().await;
    let mut later = Setup::voters(1).flag(format!("--seed={}", earlier[0].peer_address())).start().await;
    assert!(later.birth.epoch > earlier.birth.epoch);
    // A start says hello to the seeds before it commits anything.
    later[0].start().await;
    later[0].app().propose("later").await;
    assert_eq!(earlier[0].app().propose("earlier").await.epoch, earlier.birth.epoch);
}

#[tokio::test]
async fn on_the_peer_port_only_the_operator_may_use_backups() {
    let group = Setup::voters(1).tls().start().await;
    let pem = group.authority.as_ref().unwrap().issue(member_names("test", "m1"));
    let survey = async |security: &Security| {
        let channel = dial(&group[0].peer_address(), security, Expect::AnyMember).await.unwrap();
        BackupClient::new(channel).survey(SurveyRequest {}).await
    };
    assert_eq!(
        survey(&Security::from_pem("test", pem).unwrap()).await.unwrap_err().code(),
        Code::PermissionDenied
    );
    until("the operator is answered", async || survey(&group[0].operator).await.is_ok()).await;
}
