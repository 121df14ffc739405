//! A retry in a session commits once, wherever and whenever it is made.

use std::time::Duration;

use frappe_api::v1::*;
use frappe_process_tests::{Setup, noise, until};
use futures::future::join_all;
use tokio::time::sleep;

use crate::refused;

#[tokio::test]
async fn the_same_number_sent_to_every_member_at_once_commits_once() {
    let group = Setup::voters(3).idle(1).start().await;
    let session = group[3].app().open_session(0).await;
    for sequence in 1..=5 {
        let attempts =
            group.members.iter().map(async |member| member.app().try_in_session(session, sequence).await);
        for answer in join_all(attempts).await {
            assert_eq!(answer.unwrap().cursor.unwrap().position, sequence);
        }
        assert!(group[1].app().try_in_session(session, sequence).await.unwrap().duplicate);
    }
    assert_eq!(group.history().await.len(), 5);
}

#[tokio::test]
async fn a_retry_is_recognised_after_a_failover_and_by_a_member_that_has_only_a_snapshot() {
    let mut group = Setup::voters(3).short_log().start().await;
    let session = group[0].app().open_session(0).await;
    let first = group[0].app().try_in_session(session, 1).await.unwrap();
    let repeated = Ok(ProposeResponse { duplicate: true, ..first });
    assert!(!first.duplicate);

    group[0].kill();
    assert_eq!(group[1].app().try_in_session(session, 1).await, repeated);
    group[0].start().await;

    let end = crate::snapshots::clip(&group, &noise(0, 100)).await;
    let new = group.add().await;
    group.reconfigure(&[new]).await;
    group[new].start().await;
    assert!(group[new].status().await.snapshot.is_some());
    assert_eq!(group[new].app().try_in_session(session, 1).await, repeated);
    let next = group[new].app().try_in_session(session, 2).await.unwrap();
    assert_eq!(next.cursor.unwrap().position, end.position + 1);
}

#[tokio::test]
async fn a_skipped_number_or_an_unknown_session_is_an_error_and_changes_nothing() {
    let group = Setup::voters(3).start().await;
    let (app, session) = (group[1].app(), group[0].app().open_session(0).await);
    refused(app.try_in_session(session, 2).await, Reason::SequenceSkipped);
    refused(app.try_in_session(session, 0).await, Reason::InvalidRequest);
    refused(app.try_in_session(0, 1).await, Reason::InvalidRequest);
    assert_eq!(app.try_in_session(!session, 1).await.unwrap_err().reason(), Reason::SessionExpired);
    assert!(!app.try_in_session(session, 1).await.unwrap().duplicate);
    assert_eq!(group.history().await, ["number 1"]);
}

#[tokio::test]
async fn a_retry_in_an_expired_session_is_an_error_and_never_a_duplicate() {
    let group = Setup::voters(1).start().await;
    let (app, session) = (group[0].app(), group[0].app().open_session(2).await);
    app.try_in_session(session, 1).await.unwrap();
    let mut retry = Ok(ProposeResponse::default());
    until("the session has expired", async || {
        // Asking sooner would keep it alive.
        sleep(Duration::from_millis(2500)).await;
        retry = app.try_in_session(session, 1).await;
        retry.is_err()
    })
    .await;
    assert_eq!(retry.unwrap_err().reason(), Reason::SessionExpired);
    assert_eq!(group.history().await, ["number 1"]);
}
