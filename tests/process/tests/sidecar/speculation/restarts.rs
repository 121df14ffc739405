//! Apps that start, resume or need a session while the old cohort is away.

use frappe_api::v1::{subscribe_response::Event, *};
use frappe_process_tests::{Subscription, noise};
use futures::{FutureExt, future::join_all};

use super::*;
use crate::{kv::assert_all_reach, snapshots::clip};

/// The commands that come before `SpeculationCaughtUp`, whose cursor must be `end`.
async fn commands_until_caught_up(subscription: &mut Subscription, end: Cursor) -> Vec<bytes::Bytes> {
    let mut commands = Vec::new();
    let caught_up = subscription.find("the end of the speculative view", |event| match event {
        Event::Entries(batch) => {
            commands.extend(batch.entries.into_iter().map(|entry| entry.command));
            None
        }
        Event::SpeculationCaughtUp(caught_up) => caught_up.cursor,
        Event::CaughtUp(_) => panic!("caught up without a quorum"),
        _ => None,
    });
    assert_eq!(caught_up.await, end);
    commands
}

#[tokio::test]
async fn an_app_that_starts_in_an_outage_gets_the_whole_view_and_a_session_but_nothing_final() {
    let mut group = unproxied().start().await;
    let base = group[3].app().propose("base").await;
    let branch = branch_while_frozen(&mut group).await;
    // A branch that has ordered nothing sends no entries that could announce it.
    let mut first = group[4].app().subscribe_speculative(None, None).await;
    assert_eq!(commands_until_caught_up(&mut first, base).await, ["base"]);

    let app = group[3].app();
    let barrier = tokio::spawn(async move { app.barrier().await });
    let app = group[3].app();
    let final_session = tokio::spawn(async move { app.open_session(0).await });
    let mut committed = group[3].app().subscribe(Some(base)).await;
    let mut expected = vec!["base"];
    for (member, command) in [(0, "on the old leader"), (4, "on a new member")] {
        let app = group[member].app();
        let opened = open_early(&app, 0).await;
        let answer = first_answer(&app, command, opened.session, 1).await;
        assert!(opened.speculative && answer.speculative);
        expected.push(command);
        let mut subscription = app.subscribe_speculative(None, None).await;
        assert_eq!(commands_until_caught_up(&mut subscription, answer.cursor.unwrap()).await, expected);
    }
    assert!(!barrier.is_finished() && !final_session.is_finished());
    assert!(
        committed
            .try_event()
            .now_or_never()
            .is_none_or(|event| matches!(event, Ok(Event::MembersChanged(_))))
    );

    validate(&mut group, branch).await;
    first.find("CaughtUp", |event| matches!(event, Event::CaughtUp(_)).then_some(())).await;
    assert_eq!(group.history().await, expected);
    assert!(!open_early(&group[3].app(), 0).await.speculative);
}

#[tokio::test]
async fn a_session_that_was_opened_in_a_dead_branch_commits_each_command_once() {
    let mut group = start().await;
    branch_while_cut_off(&mut group).await;
    let app = group[3].app();
    let session = open_early(&app, 0).await.session;
    let early = first_answer(&app, "a", session, 1).await;
    assert!(early.speculative && early.cursor.is_some());
    // The history of the old majority does not hold the opening yet.
    crate::refused(group[1].app().try_in_session(session, 1).await, Reason::SessionExpired);
    group[1].app().propose("rival").await;

    group.network.heal();
    assert!(app.try_in_session(session, 1).await.unwrap().duplicate);
    assert_eq!(group.history().await, ["rival", "a"]);
}

#[tokio::test]
async fn a_subscriber_that_is_ahead_of_its_member_resumes_without_a_quorum() {
    let mut group = start().await;
    group.network.partition(&[4], &[0, 1, 2, 3]);
    let base = group[3].app().propose("base").await;
    for member in OLD {
        group[member].freeze().await;
    }
    let branch = group.reconfigure_at(0, &NEW).await.unwrap();
    let early = answers(&mut propose_early(&group, 3, &["a", "b"]).await, 2, true).await;
    let mut durable = group[4].app().subscribe_speculative(Some(base), None).await;
    let mut resumed = group[4].app().subscribe_speculative(Some(early[0]), Some(base)).await;
    group.network.heal();
    for subscription in [&mut durable, &mut resumed] {
        let last = subscription.find("the end of the branch", |event| match event {
            Event::Entries(batch) => batch.entries.into_iter().find(|entry| entry.command == "b"),
            Event::Reset(_) => panic!("a reset, although the subscriber said what was committed"),
            _ => None,
        });
        assert_eq!(last.await.cursor, Some(early[1]));
    }
    validate(&mut group, branch).await;
    assert_eq!(group.history().await, ["base", "a", "b"]);
}

#[tokio::test]
async fn an_app_that_starts_from_a_snapshot_in_an_outage_catches_up_after_the_reset() {
    let mut group = unproxied().short_log().start().await;
    let saved = clip(&group, &noise(0, 100)).await;
    branch_while_frozen(&mut group).await;
    let early = answers(&mut propose_early(&group, 4, &["a"]).await, 1, true).await;
    let mut subscription = group[4].app().subscribe_speculative(None, None).await;
    assert_eq!(subscription.event().await, Event::Reset(Reset { cursor: Some(saved) }));
    assert_eq!(commands_until_caught_up(&mut subscription, early[0]).await, ["a"]);
}

#[tokio::test]
async fn the_kv_example_serves_again_when_it_or_its_sidecar_restarts_in_an_outage() {
    let mut group = unproxied().start().await;
    group.start_kv(&["--speculative"]).await;
    assert_eq!(group[3].kv().await.run::<u64>("INCR n").await, 1);
    join_all(group.members.iter().map(|member| member.reach(1))).await;
    let branch = branch_while_frozen(&mut group).await;
    let mut count = 1;
    for (member, sidecar_too) in [(0, false), (3, false), (4, true)] {
        count += 1;
        assert_eq!(group[member].kv().await.run::<u64>("INCR n").await, count);
        if sidecar_too {
            group[member].start().await;
        }
        group[member].spawn_kv(&["--speculative"]);
        let mut kv = group[member].kv().await;
        assert_eq!(kv.run::<u64>("GET n").await, count);
        count += 1;
        assert_eq!(kv.run::<u64>("INCR n").await, count);
    }
    validate(&mut group, branch).await;
    assert_all_reach(&group, "GET n", "7").await;
    assert_eq!(group.history().await.len(), 7);
}
