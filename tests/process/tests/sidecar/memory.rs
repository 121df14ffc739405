//! Callers stay within the memory budget, and those that do not read starve nobody. The sidecars run under a cap
//! on memory, so one that holds much more than it charges dies.

use frappe_api::{
    MAX_PROPOSALS,
    v1::{subscribe_response::Event, *},
};
use frappe_process_tests::{App, Group, Member, Setup, Subscription, noise, until, within};
use futures::{StreamExt, stream};
use tonic::transport::Endpoint;

use crate::{metrics::metric, refused};

const COMMAND_BYTES: usize = 2_000_000;
const COMMANDS: usize = 16;

async fn start() -> Group {
    Setup::voters(1).memory_cap(256 << 20).patient().start().await
}

async fn used(member: &Member, share: &str) -> f64 {
    metric(member, &format!("caller_memory_bytes{{share=\"{share}\"}}")).await
}

async fn limit(member: &Member, share: &str) -> f64 {
    metric(member, &format!("caller_memory_limit_bytes{{share=\"{share}\"}}")).await
}

/// Its streams take in only 16 KiB before they are read.
fn app_with_small_windows(member: &Member) -> App {
    let endpoint = Endpoint::from_shared(format!("http://{}", member.endpoint())).unwrap();
    App(endpoint.initial_stream_window_size(16 << 10).initial_connection_window_size(64 << 20).connect_lazy())
}

/// Subscriber `n` stops in the middle of the command of seed `n % COMMANDS`. Together those commands are more than
/// the budget has for events.
async fn stall_subscribers(member: &Member, count: usize) -> (Vec<Subscription>, Cursor) {
    let mut cursors = vec![Cursor::default()];
    for seed in 0..COMMANDS as u64 {
        cursors.push(member.app().propose(noise(seed, COMMAND_BYTES)).await);
    }
    let (app, mut stalled) = (app_with_small_windows(member), Vec::new());
    for n in 0..count {
        stalled.push(app.subscribe(Some(cursors[n % COMMANDS])).await);
    }
    until("events are held", async || used(member, "events").await > limit(member, "events").await / 2.0)
        .await;
    (stalled, cursors[COMMANDS])
}

#[tokio::test]
async fn subscribers_that_do_not_read_starve_no_other_and_miss_nothing() {
    let mut group = start().await;
    let (mut stalled, _) = stall_subscribers(&group[0], 250).await;
    let mut reader = group[0].app().subscribe(None).await;
    let end = group[0].app().fill(4, COMMAND_BYTES).await;
    reader.reach(end.position).await;

    for (seed, subscription) in (0..).zip(&mut stalled[..COMMANDS]) {
        assert!(subscription.entries(1).await[0].command == noise(seed, COMMAND_BYTES), "command {seed}");
    }
    drop((stalled, reader));
    for share in ["calls", "events", "responses", "log_readers", "requests", "commands"] {
        until(&format!("all of {share} is free"), async || used(&group[0], share).await == 0.0).await;
    }
    group.assert_sound().await;
}

#[tokio::test]
async fn a_subscriber_whose_half_sent_event_is_gone_gets_an_error_and_none_of_that_event() {
    let mut group = Setup::voters(1).flag("--log-limit-bytes=4000000").start().await;
    let (stalled, end) = stall_subscribers(&group[0], COMMANDS).await;
    let app = group[0].app();
    app.subscribe(None).await.reach(end.position).await;
    app.save(end, &noise(0, 10)).await;
    group[0].status_until("the log is clipped", |status| status.log_bytes < 3 * COMMAND_BYTES as u64).await;

    let mut cut_off = 0;
    for (seed, mut subscription) in (0..).zip(stalled) {
        let mut event = within("an event", subscription.try_event()).await;
        while matches!(event, Ok(Event::SnapshotWanted(_) | Event::CaughtUp(_) | Event::MembersChanged(_))) {
            event = within("an event", subscription.try_event()).await;
        }
        match event {
            Ok(Event::Entries(batch)) => {
                assert!(batch.entries[0].command == noise(seed, COMMAND_BYTES));
            }
            Ok(Event::Reset(_)) => {}
            Ok(other) => panic!("{other:?}"),
            // tonic reports the cut message, and not the status after it. The SDKs subscribe again after either.
            Err(failure) => {
                assert!(matches!(failure.reason(), Reason::Overloaded | Reason::Unspecified), "{failure}");
                cut_off += 1;
            }
        }
    }
    assert!(cut_off > 0 && group[0].process().output().contains("subscribe again"));
    group.assert_sound().await;
}

#[tokio::test]
async fn streams_that_do_not_read_their_answers_are_cut_off_when_the_memory_is_needed() {
    let mut group = start().await;
    let (app, mut unread) = (app_with_small_windows(&group[0]), Vec::new());
    let proposals = vec![ProposeRequest::default(); MAX_PROPOSALS];
    // Their answers are more than the budget has for commands, so the last can commit only if some are dropped.
    for _ in 0..8 {
        let request = ProposeStreamRequest { proposals: proposals.clone(), ..Default::default() };
        unread.push(app.log().propose_stream(stream::iter([request])).await.unwrap().into_inner());
    }
    let half = limit(&group[0], "commands").await / 2.0;
    group[0].reach(6 * MAX_PROPOSALS as u64).await;
    until("the memory is back", async || used(&group[0], "commands").await <= half).await;
    let large = ProposeRequest { command: noise(0, COMMAND_BYTES), ..Default::default() };
    until("a write is taken", async || group[0].app().try_propose(large.clone()).await.is_ok()).await;

    let responses = stream::select_all(unread).filter_map(async |response| response.err());
    let failure = Failure::from(within("a failure", std::pin::pin!(responses).next()).await.unwrap());
    assert_eq!((failure.reason(), failure.outcome()), (Reason::Overloaded, Outcome::Unknown));
    group.assert_sound().await;
}

#[tokio::test]
async fn the_flag_sets_the_budget_and_open_calls_leave_room_for_writes_and_snapshots() {
    let group = Setup::voters(1).flag("--caller-memory-bytes=80000000").start().await;
    assert_eq!(limit(&group[0], "calls").await, 32e6);
    let (app, mut open) = (group[0].app(), Vec::new());
    let refusal = loop {
        assert!(open.len() < 1000, "there is no limit");
        match app.log().watch_status(StatusRequest {}).await {
            Ok(watch) => open.push(watch),
            refusal => break refusal.map_err(Failure::from),
        }
    };
    assert!(refused(refusal, Reason::Overloaded).contains("--caller-memory-bytes"));
    assert!(used(&group[0], "calls").await > 29e6);
    app.save(app.propose("still served").await, &noise(0, 1000)).await;
}
