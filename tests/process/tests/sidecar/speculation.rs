//! Ordering goes on while the old cohort is away.
//!
//! In each test the leader, member 0, loses voters 1 and 2 and proposes the idle members 3 and 4.

mod restarts;

use frappe_api::v1::{subscribe_response::Event, *};
use frappe_process_tests::{App, Group, Setup, Subscription, until, within};
use futures::{FutureExt, future::join_all};
use tokio_stream::StreamExt;
use tonic::Streaming;

const OLD: [usize; 2] = [1, 2];
const NEW: [usize; 3] = [0, 3, 4];

pub async fn start() -> Group {
    unproxied().proxied().start().await
}

/// For a test that cuts no link, and so can spare the processor time that the proxies take.
pub fn unproxied() -> Setup {
    Setup::voters(3).idle(2).patient()
}

/// Freezes the old majority, and returns the new branch.
pub async fn branch_while_frozen(group: &mut Group) -> u64 {
    for member in OLD {
        group[member].freeze().await;
    }
    group.reconfigure_at(0, &NEW).await.unwrap()
}

/// With only one of the two awake, no majority can be had without the RECON.
pub async fn validate(group: &mut Group, branch: u64) {
    group[1].thaw();
    group[0].observe_until("the branch is valid", |seen| seen.branches[0].id == branch).await;
    group[2].thaw();
}

/// Cuts the old majority off, so that it elects another leader and dooms the new branch.
pub async fn branch_while_cut_off(group: &mut Group) -> u64 {
    group.network.partition(&OLD, &NEW);
    for member in OLD {
        // Without the long election timeout that has kept member 0 the leader so far.
        group[member].flags.clear();
        group[member].start().await;
    }
    group.reconfigure_at(0, &NEW).await.unwrap()
}

/// Opens a session without waiting for the opening to commit.
async fn open_early(app: &App, idle_seconds: u32) -> OpenSessionResponse {
    let request = OpenSessionRequest { idle_seconds, early_answer: true };
    within("a session", app.log().open_session(request)).await.unwrap().into_inner()
}

/// Proposes one command in a session, and returns its first answer, which may be an early refusal.
async fn first_answer(app: &App, command: &'static str, session: u64, sequence: u64) -> Answer {
    let proposal = ProposeRequest { command: command.into(), session, sequence, ..Default::default() };
    let request =
        ProposeStreamRequest { proposals: vec![proposal], early_answers: true, early_refusals: true };
    let mut stream = app.log().propose_stream(tokio_stream::once(request)).await.unwrap().into_inner();
    within("an answer", stream.message()).await.unwrap().unwrap().answers.remove(0)
}

/// Waits until a session of `idle_seconds` that is opened now has expired in the speculative view, and so
/// has every such session that was last used before.
pub async fn outlast_sessions(app: &App, idle_seconds: u32) {
    let session = open_early(app, idle_seconds).await.session;
    until("the session has expired", async || {
        // A number that is skipped neither commits nor keeps the session alive.
        let answer = first_answer(app, "skipped", session, 9).await;
        let failure = answer.failure.unwrap();
        assert!(answer.speculative && failure.outcome() == Outcome::Unknown, "{failure}");
        failure.reason() == Reason::SessionExpired
    })
    .await;
}

/// Proposes with early answers, on a stream that stays open.
async fn propose_early(
    group: &Group,
    member: usize,
    commands: &[&'static str],
) -> Streaming<ProposeStreamResponse> {
    let proposals =
        commands.iter().map(|&command| ProposeRequest { command: command.into(), ..Default::default() });
    let request =
        ProposeStreamRequest { proposals: proposals.collect(), early_answers: true, early_refusals: false };
    let requests = tokio_stream::once(request).chain(tokio_stream::pending());
    group[member].app().log().propose_stream(requests).await.unwrap().into_inner()
}

/// The cursors of the next `count` answers, which must all be early or all be final.
async fn answers(stream: &mut Streaming<ProposeStreamResponse>, count: usize, early: bool) -> Vec<Cursor> {
    let mut answers = Vec::new();
    while answers.len() < count {
        answers.extend(within("an answer", stream.message()).await.unwrap().unwrap().answers);
    }
    assert!(
        answers
            .iter()
            .map(|answer| (answer.index, answer.speculative))
            .eq((0..count as u64).map(|n| (n, early)))
    );
    answers.iter().map(|answer| answer.cursor.unwrap()).collect()
}

async fn speculative_entries(
    subscription: &mut Subscription,
    opened: BranchOpened,
    count: u64,
) -> Vec<Entry> {
    assert_eq!(subscription.event().await, Event::BranchOpened(opened));
    let entries = subscription.entries(count).await;
    assert!(entries.iter().all(|entry| entry.speculative));
    entries
}

fn cursors(entries: &[Entry]) -> Vec<Cursor> {
    entries.iter().map(|entry| entry.cursor.unwrap()).collect()
}

#[tokio::test]
async fn a_branch_orders_commands_while_the_old_cohort_is_frozen_and_is_validated_unchanged() {
    let mut group = start().await;
    let base = group[3].app().propose("base").await;
    group[4].reach(1).await;
    let mut speculative = group[4].app().subscribe_speculative(Some(base), None).await;
    let mut committed = group[4].app().subscribe(Some(base)).await;
    let branch = branch_while_frozen(&mut group).await;

    let mut stream = propose_early(&group, 3, &["a", "b"]).await;
    let early = answers(&mut stream, 2, true).await;
    let entries = speculative_entries(&mut speculative, BranchOpened { cursor: Some(base), branch }, 2).await;
    assert_eq!(cursors(&entries), early);
    let status =
        group[4].status_until("it is ready on the branch", |s| s.ready && s.branches.len() == 2).await;
    assert_eq!(status.committed, Some(base));
    let [parent, child] = &status.branches[..] else { unreachable!() };
    assert_eq!(
        (parent.speculative, child.speculative, child.id, child.parent),
        (false, true, branch, parent.id)
    );
    assert_eq!(committed.event().now_or_never(), None);

    validate(&mut group, branch).await;
    assert_eq!(answers(&mut stream, 2, false).await, early);
    loop {
        match speculative.event().await {
            Event::Validated(validated) if validated.cursor == Some(early[1]) => break,
            event => assert!(matches!(event, Event::Validated(_)), "{event:?}"),
        }
    }
    let unflagged: Vec<_> = entries.into_iter().map(|entry| Entry { speculative: false, ..entry }).collect();
    assert_eq!(committed.entries(2).await, unflagged);

    // A subscriber that was away at the validation goes on from where it was.
    let mut resumed = group[1].app().subscribe_speculative(Some(early[0]), Some(base)).await;
    let next = resumed.find("the next entry", |event| match event {
        Event::Entries(batch) => Some(batch.entries),
        Event::Reset(_) | Event::Invalidated(_) => panic!("a valid branch was rolled back"),
        _ => None,
    });
    assert_eq!(next.await, unflagged[1..]);
}

#[tokio::test]
async fn a_dead_branch_is_rolled_back_and_its_commands_still_commit_once() {
    let mut group = start().await;
    let session = group[4].app().open_session(0).await;
    let base = group[3].app().propose("base").await;
    join_all(group.members.iter().map(|member| member.reach(1))).await;
    let mut speculative = group[4].app().subscribe_speculative(Some(base), None).await;
    let mut committed = group[4].app().subscribe(Some(base)).await;
    let branch = branch_while_cut_off(&mut group).await;

    let mut stream = propose_early(&group, 3, &["a", "b"]).await;
    let early = answers(&mut stream, 2, true).await;
    speculative_entries(&mut speculative, BranchOpened { cursor: Some(base), branch }, 2).await;
    let app = group[4].app();
    let doomed = tokio::spawn(async move { app.try_in_session(session, 1).await });
    assert_eq!(speculative.entries(1).await[0].command, "number 1");
    let retried = group[1].app().try_in_session(session, 1).await.unwrap().cursor;
    assert_eq!(retried.unwrap().position, 2);
    assert_ne!(retried, Some(early[0]), "rival histories share a cursor");

    group.network.heal();
    assert_eq!(speculative.event().await, Event::Invalidated(Invalidated { cursor: Some(base) }));
    assert_eq!(doomed.await.unwrap().unwrap().cursor, retried);
    let entries = committed.entries(3).await;
    assert_eq!(speculative.entries(3).await, entries);
    assert_eq!(answers(&mut stream, 2, false).await, cursors(&entries[1..]));
    assert_eq!(group.history().await, ["base", "number 1", "a", "b"]);

    // Subscribers that were away while the branch died, here or on a member that never knew it.
    for member in [3, 1] {
        let mut resumed = group[member].app().subscribe_speculative(Some(early[1]), Some(base)).await;
        assert_eq!(resumed.event().await, Event::Invalidated(Invalidated { cursor: Some(base) }));
        assert_eq!(resumed.entries(3).await, entries);
        let mut resumed = group[member].app().subscribe_speculative(Some(early[1]), None).await;
        assert!(matches!(resumed.event().await, Event::Reset(_)));
    }
}

#[tokio::test]
async fn a_speculative_subscriber_survives_the_restart_of_its_sidecar() {
    let mut group = start().await;
    let base = group[3].app().propose("base").await;
    let branch = branch_while_frozen(&mut group).await;
    let early = answers(&mut propose_early(&group, 3, &["a", "b"]).await, 2, true).await;
    group[4].start().await;
    let mut resumed = group[4].app().subscribe_speculative(Some(early[0]), Some(base)).await;
    // It may be rolled back to what it knows is committed, but must then be sent the branch again.
    let last = resumed.find("the rest of the branch", |event| match event {
        Event::Entries(batch) => batch.entries.into_iter().find(|entry| entry.command == "b"),
        Event::Reset(_) => panic!("a reset, although the subscriber said what was committed"),
        _ => None,
    });
    let last = last.await;
    assert_eq!((last.cursor, last.speculative), (Some(early[1]), true));
    validate(&mut group, branch).await;
    assert_eq!(group.history().await, ["base", "a", "b"]);
}

#[tokio::test]
async fn speculative_apps_go_on_through_a_freeze_and_agree_afterwards() {
    let mut group = start().await;
    group.start_kv(&["--speculative"]).await;
    let mut kv = group[3].kv().await;
    assert_eq!(kv.run::<u64>("INCR n").await, 1);
    let branch = branch_while_frozen(&mut group).await;
    assert_eq!(kv.run::<u64>("INCR n").await, 2);
    assert_eq!(kv.run::<u64>("GET n").await, 2);
    validate(&mut group, branch).await;
    crate::kv::assert_all_reach(&group, "GET n", "2").await;
}

#[tokio::test]
async fn speculative_apps_roll_back_and_agree_with_those_that_never_speculated() {
    let mut group = start().await;
    for member in 0..5 {
        group[member].spawn_kv(if member == 4 { &[] } else { &["--speculative"] });
    }
    for member in &group.members {
        member.kv().await.run::<u64>("APPEND list .").await;
    }
    crate::kv::assert_all_reach(&group, "GET list", ".....").await;
    let (mut doomed, mut rival, mut patient) =
        (group[3].kv().await, group[1].kv().await, group[4].kv().await);
    branch_while_cut_off(&mut group).await;
    assert_eq!(doomed.run::<u64>("APPEND list a").await, 6);
    assert_eq!(rival.run::<u64>("APPEND list b").await, 6);
    assert_eq!(doomed.run::<String>("GET list").await, ".....a");
    let read = tokio::spawn(async move { patient.run::<String>("GET list").await });
    group.network.heal();
    assert!(read.await.unwrap().starts_with(".....b"));
    crate::kv::assert_all_reach(&group, "GET list", ".....ba").await;
    group.assert_sound().await;
}
