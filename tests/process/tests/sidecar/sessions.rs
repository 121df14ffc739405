//! A retry in a session commits once, wherever and whenever it is made.

use std::time::Duration;

use frappe_api::v1::*;
use frappe_process_tests::{App, Setup, noise, until};
use futures::{StreamExt, future::join_all, stream};
use tokio::time::sleep;

use crate::{metrics::metric, refused};

pub const MAX_SESSIONS: usize = 4096;

pub async fn open_for_a_day(app: &App, count: usize) {
    stream::iter(0..count).for_each_concurrent(128, async |_| _ = app.open_session(86_400).await).await;
}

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

#[tokio::test]
async fn an_app_that_starts_on_a_full_table_evicts_the_least_recently_used_session() {
    let mut group = Setup::voters(1).start().await;
    group.raise_level().await;
    let app = group[0].app();
    let [busy, unused] = [app.open_session(86_400).await, app.open_session(86_400).await];
    app.try_in_session(unused, 1).await.unwrap();
    open_for_a_day(&app, MAX_SESSIONS - 2).await;
    app.try_in_session(busy, 1).await.unwrap();

    group.start_kv(&[]).await;
    group[0].kv().await.run::<()>("SET greeting hello").await;
    assert_eq!(metric(&group[0], "open_sessions").await, MAX_SESSIONS as f64);
    assert_eq!(metric(&group[0], "sessions_evicted_total").await, 1.0);
    group[0].start().await;
    let app = group[0].app();
    assert_eq!(group.history().await.len(), 3);
    refused(app.try_in_session(unused, 1).await, Reason::SessionExpired);
    assert!(app.try_in_session(busy, 1).await.unwrap().duplicate);
}

#[tokio::test]
async fn a_session_closes_on_any_member_from_level_3_on_and_an_app_that_stops_closes_its_own() {
    let mut group = Setup::voters(2).start().await;
    let (app, session) = (group[1].app(), group[0].app().open_session(0).await);
    assert!(refused(app.try_close_session(session).await, Reason::LevelTooLow).contains("feature level 3"));
    app.try_in_session(session, 1).await.unwrap();

    group.raise_level().await;
    refused(app.try_close_session(0).await, Reason::InvalidRequest);
    for _ in 0..2 {
        app.try_close_session(session).await.unwrap();
    }
    for sequence in [1, 2] {
        refused(group[0].app().try_in_session(session, sequence).await, Reason::SessionExpired);
    }
    assert_eq!(group.history().await, ["number 1"]);

    group[1].spawn_kv(&[]);
    group[1].kv().await.run::<()>("SET greeting hello").await;
    assert_eq!(metric(&group[1], "open_sessions").await, 1.0);
    assert!(group[1].kv.take().unwrap().terminate().await.success());
    until("no session is left", async || metric(&group[1], "open_sessions").await == 0.0).await;
}
