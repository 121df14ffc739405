//! Snapshots, clipping and state hashes.

use bytes::Bytes;
use frappe_api::v1::{save_snapshot_request::Part, subscribe_response::Event, *};
use frappe_process_tests::{Group, Member, Setup, noise, until, within};
use futures::future::join_all;
use tokio_stream::StreamExt;

use crate::refused;

/// Whether a subscriber from `after` is sent to the snapshot.
async fn is_clipped(member: &Member, after: Option<Cursor>) -> bool {
    matches!(member.app().subscribe(after).await.event().await, Event::Reset(_))
}

/// Writes and saves `state` on every running member until none has the start of the log.
pub async fn clip(group: &Group, state: &Bytes) -> Cursor {
    let running = || group.members.iter().filter(|member| member.sidecar.is_some());
    let mut end = Cursor::default();
    until("the log is clipped", async || {
        end = running().next().unwrap().app().fill(8, 64 << 10).await;
        let save = async |member: &Member| {
            member.reach(end.position).await;
            member.app().save(end, state).await;
            is_clipped(member, None).await
        };
        !join_all(running().map(save)).await.contains(&false)
    })
    .await;
    end
}

#[tokio::test]
async fn a_snapshot_comes_back_whole_or_from_an_offset_also_after_a_crash() {
    let mut group = Setup::voters(1).start().await;
    let (older, newer) = (group[0].app().propose("one").await, group[0].app().propose("two").await);
    refused(group[0].app().try_load(LoadSnapshotRequest::default()).await, Reason::NoSnapshot);
    let state = noise(1, 5_000_001);
    let saved = group[0].app().save(newer, &state).await;
    assert_eq!(saved, Snapshot { cursor: Some(newer), length: 5_000_001 });
    assert_eq!(group[0].app().save(older, &noise(2, 10)).await, saved);

    group[0].start().await;
    let app = group[0].app();
    assert!(app.load().await == (saved, state.clone()));
    let resumed = app.try_load(LoadSnapshotRequest { offset: 3_000_003, cursor: Some(newer) }).await;
    assert!(resumed.unwrap().1 == state.slice(3_000_003..));
    refused(app.try_load(LoadSnapshotRequest { offset: 1, cursor: Some(older) }).await, Reason::NoSnapshot);
}

#[tokio::test]
async fn an_unfinished_or_malformed_upload_counts_for_nothing() {
    let mut group = Setup::voters(1).start().await;
    let app = group[0].app();
    let kept = app.save(app.propose("one").await, &noise(1, 100)).await;
    let end = app.propose("two").await;
    let (at, data) = (Part::Cursor(end), Part::Data(noise(2, 1 << 20)));
    let uploads = [
        (vec![], Reason::InvalidRequest),
        (vec![at.clone(), data.clone()], Reason::InvalidRequest),
        (vec![at.clone(), data.clone(), Part::Length(1)], Reason::InvalidRequest),
        (vec![data.clone(), Part::Length(1 << 20)], Reason::InvalidRequest),
        (vec![Part::Cursor(Cursor { position: 3, ..end }), Part::Length(0)], Reason::BadCursor),
        (vec![Part::Cursor(Cursor { epoch: end.epoch - 1, ..end }), Part::Length(0)], Reason::BadCursor),
    ];
    let size = group[0].volume_bytes();
    for (parts, reason) in uploads {
        refused(within("the refusal", app.try_save_parts(parts.into_iter())).await, reason);
    }
    until("the refused uploads are gone", async || group[0].volume_bytes() < size + (1 << 20)).await;

    let parts = std::iter::once(at).chain(vec![data; 8]).map(|part| SaveSnapshotRequest { part: Some(part) });
    let stalled = tokio_stream::iter(parts).chain(tokio_stream::pending());
    let upload = tokio::spawn(async move { app.log().save_snapshot(stalled).await });
    until("the upload is on the disk", async || group[0].volume_bytes() > size + (4 << 20)).await;
    group[0].start().await;
    upload.await.unwrap().unwrap_err();
    assert_eq!(group[0].app().load().await, (kept, noise(1, 100)));
    until("the broken upload is gone", async || group[0].volume_bytes() < size + (1 << 20)).await;
}

#[tokio::test]
async fn a_snapshot_that_is_being_read_outlives_its_successor() {
    let group = Setup::voters(1).start().await;
    let (app, state) = (group[0].app(), noise(1, 20 << 20));
    app.save(app.propose("one").await, &state).await;
    let mut reading =
        group[0].app().log().load_snapshot(LoadSnapshotRequest::default()).await.unwrap().into_inner();
    reading.message().await.unwrap();
    app.save(app.propose("two").await, &noise(2, 10)).await;
    let mut read = Vec::new();
    while let Some(response) = reading.message().await.unwrap() {
        let Some(load_snapshot_response::Part::Data(data)) = response.part else { panic!("a second header") };
        read.extend_from_slice(&data);
    }
    assert!(read == state);
}

#[tokio::test]
async fn the_log_is_whole_until_the_app_answers_the_request_for_a_snapshot() {
    let mut group = Setup::voters(1).short_log().start().await;
    let app = group[0].app();
    let mut subscription = app.subscribe(None).await;
    app.fill(32, 64 << 10).await;
    subscription.find("the request", |event| matches!(event, Event::SnapshotWanted(_)).then_some(())).await;
    group[0].condition("SnapshotOverdue").await;
    assert_eq!(group.history().await.len(), 32);

    let end = clip(&group, &noise(1, 100)).await;
    group[0].status_until("all is well", |status| status.conditions.is_empty()).await;
    let tail = app.propose("tail").await;
    group[0].start().await;
    let mut subscription = group[0].app().subscribe(None).await;
    assert_eq!(subscription.event().await, Event::Reset(Reset { cursor: Some(end) }));
    assert_eq!(subscription.entries(1).await[0].cursor, Some(tail));
}

#[tokio::test]
async fn no_app_is_asked_for_a_snapshot_while_another_is_saving_one() {
    let group = Setup::voters(3).flag("--log-limit-bytes=1048576").start().await;
    // A member's version travels with the rest of its news, and is set by the chore that asks.
    let news_spreads = async |from: usize, to: usize, version| {
        group[from].app().report(ReportAppliedRequest { version, ..Default::default() }).await;
        let arrived = |status: &StatusResponse| status.members.iter().any(|m| m.app_version == version);
        group[to].status_until("it has the news", arrived).await;
    };
    let first = Part::Cursor(group[2].app().propose("first").await);
    let begun = tokio_stream::once(SaveSnapshotRequest { part: Some(first) }).chain(tokio_stream::pending());
    let mut log = group[2].app().log();
    let saving = tokio::spawn(async move { log.save_snapshot(begun).await });
    let is_draft = |(path, _): &(std::path::PathBuf, u64)| path.to_string_lossy().contains("upload");
    until("the upload has begun", async || group[2].files().iter().any(is_draft)).await;
    news_spreads(2, 0, 1).await;

    let mut subscription = group[0].app().subscribe(None).await;
    group[0].app().fill(24, 64 << 10).await;
    news_spreads(0, 2, 2).await;
    let end = group[0].app().propose("last").await;
    let asked_early = subscription.find("the last entry", |event| match event {
        Event::SnapshotWanted(_) => Some(true),
        Event::Entries(batch) => (batch.entries.last().unwrap().cursor == Some(end)).then_some(false),
        _ => None,
    });
    assert!(!asked_early.await);

    saving.abort();
    subscription.find("the request", |event| matches!(event, Event::SnapshotWanted(_)).then_some(())).await;
}

#[tokio::test]
async fn the_log_that_a_durable_app_will_need_is_kept_up_to_a_cap() {
    let group = Setup::voters(1).flag("--log-limit-bytes=1048576").start().await;
    let app = group[0].app();
    let durable = app.fill(4, 64 << 10).await;
    let round = async || {
        let applied = app.fill(24, 64 << 10).await;
        let report =
            ReportAppliedRequest { applied: Some(applied), durable: Some(durable), ..Default::default() };
        app.report(report).await;
        app.save(applied, &noise(1, 100)).await;
        is_clipped(&group[0], Some(durable)).await
    };
    assert!(!round().await && !round().await, "3 MiB is within four times the limit");
    until("the cap is reached", round).await;
}

#[tokio::test]
async fn the_log_that_a_durable_app_will_need_survives_the_restart_that_it_is_kept_for() {
    let mut group = Setup::voters(1).flag("--log-limit-bytes=1048576").start().await;
    let app = group[0].app();
    let (durable, applied) = (app.fill(4, 64 << 10).await, app.fill(24, 64 << 10).await);
    let report =
        ReportAppliedRequest { applied: Some(applied), durable: Some(durable), ..Default::default() };
    app.report(report).await;
    app.save(applied, &noise(1, 100)).await;
    group[0].kill();
    group[0].start().await;
    group[0].app().propose("some time passes").await;
    assert!(!is_clipped(&group[0], Some(durable)).await);

    group[0].app().report(ReportAppliedRequest { applied: Some(applied), ..Default::default() }).await;
    until("it is let go", async || is_clipped(&group[0], Some(durable)).await).await;
}

#[tokio::test]
async fn a_subscriber_that_is_overtaken_by_a_clip_gets_every_entry_or_a_reset() {
    let group = Setup::voters(1).short_log().start().await;
    let mut stalled = group[0].app().subscribe(None).await;
    group[0].app().fill(24, 1 << 20).await;
    let end = clip(&group, &noise(1, 100)).await;
    let tail = group[0].app().propose("tail").await;
    // The subscription itself panics at a gap.
    let reset =
        stalled.find("a reset", |event| if let Event::Reset(reset) = event { reset.cursor } else { None });
    assert!(reset.await.position <= end.position);
    stalled.reach(tail.position).await;
}

#[tokio::test]
async fn differing_hashes_raise_a_condition_that_names_the_member_and_the_position() {
    let mut group = Setup::voters(3).start().await;
    let report = async |group: &Group, applied: Cursor, hashes: [&'static str; 3]| {
        for (member, hash) in group.members.iter().zip(hashes) {
            member.reach(applied.position).await;
            let (applied, state_hash) = (Some(applied), hash.into());
            member.app().report(ReportAppliedRequest { applied, state_hash, ..Default::default() }).await;
        }
    };
    report(&group, group[0].app().fill(5, 10).await, ["same"; 3]).await;
    group[0].status_until("it has the reports", |status| status.members.iter().all(|m| m.applied == 5)).await;
    group.assert_sound().await;

    report(&group, group[0].app().fill(32, 10).await, ["good", "good", "odd"]).await;
    for member in &group.members {
        let named = |found: &Condition| {
            found.r#type == "StateDiverged" && found.message.contains("m2") && found.message.contains("37")
        };
        member.status_until("it names the odd one", |status| status.conditions.iter().any(named)).await;
    }
}
