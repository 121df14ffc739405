//! Each limit refuses or pushes back, and the others are served. The sidecars run under a cap on
//! memory that is well below what is sent at them, so one that queues without bound dies.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use frappe_api::{
    MAX_PROPOSALS,
    admin::{Contact, IntroduceRequest},
    v1::*,
};
use frappe_process_tests::{App, Group, Setup, noise, until, within};
use futures::{StreamExt, future::join_all, stream::FuturesUnordered};
use tokio::time::{sleep, timeout};
use tonic::{Code, Streaming};

use crate::{disks::hang_disk, refused, speculation};

const MEMORY_CAP_BYTES: u64 = 256 << 20;
const FLOOD_MIB: usize = 320;

/// Proposals of 1 MiB, sent as fast as the sidecar reads them.
struct Flood {
    responses: Streaming<ProposeStreamResponse>,
    sent: Arc<AtomicUsize>,
}

impl Flood {
    async fn start(app: &App, early_answers: bool) -> Self {
        let sent = Arc::new(AtomicUsize::new(0));
        let (counter, command) = (sent.clone(), noise(0, 1 << 20));
        let requests = tokio_stream::iter(0..FLOOD_MIB).map(move |_| {
            counter.fetch_add(1, Relaxed);
            let proposals = vec![ProposeRequest { command: command.clone(), ..Default::default() }];
            ProposeStreamRequest { proposals, early_answers, early_refusals: false }
        });
        Self { responses: app.log().propose_stream(requests).await.unwrap().into_inner(), sent }
    }

    async fn assert_pushed_back(&self) {
        until("the sidecar stops reading", async || {
            let before = self.sent.load(Relaxed);
            sleep(Duration::from_secs(1)).await;
            before > 0 && self.sent.load(Relaxed) == before
        })
        .await;
        assert!(self.sent.load(Relaxed) < FLOOD_MIB / 2, "it took {:?} MiB", self.sent);
    }

    async fn assert_all_commit(mut self) {
        let mut committed = 0;
        while let Some(response) = within("answers", self.responses.message()).await.unwrap() {
            assert!(response.answers.iter().all(|answer| answer.failure.is_none()), "{response:?}");
            committed += response.answers.iter().filter(|answer| !answer.speculative).count();
        }
        assert_eq!(committed, FLOOD_MIB);
    }
}

fn capped(voters: usize) -> Setup {
    Setup::voters(voters).memory_cap(MEMORY_CAP_BYTES).patient()
}

#[tokio::test]
async fn a_flood_with_a_stalled_subscriber_a_frozen_follower_and_a_hung_disk_leaves_the_others_served() {
    let mut group = capped(3).idle(1).start().await;
    let hung = hang_disk(&mut group, 3).await;
    let mut stalled = group[0].app().subscribe(None).await;
    group[2].freeze().await;
    let flood = Flood::start(&group[1].app(), false).await;
    let other = group[0].app();
    tokio::join!(flood.assert_all_commit(), other.fill(10, 10));
    group[2].thaw();
    drop(hung);
    let end = FLOOD_MIB as u64 + 10;
    tokio::join!(stalled.reach(end), group[2].reach(end), group[3].reach(end));
    group.assert_sound().await;
}

#[tokio::test]
async fn many_small_events_for_a_stalled_subscriber_do_not_break_its_connection() {
    let group = Setup::voters(1).start().await;
    let app = group[0].app();
    let mut stalled = app.subscribe(None).await;
    let end = app.fill(3000, 1).await;
    stalled.reach(end.position).await;
}

#[tokio::test]
async fn without_a_quorum_a_stream_is_pushed_back_and_unary_calls_are_refused() {
    let mut group = capped(2).start().await;
    group[1].freeze().await;
    let flood = Flood::start(&group[0].app(), false).await;
    flood.assert_pushed_back().await;

    let (app, command) = (group[0].app(), noise(1, 1 << 20));
    let propose = |_| app.try_propose(ProposeRequest { command: command.clone(), ..Default::default() });
    let mut calls: FuturesUnordered<_> = (0..FLOOD_MIB).map(propose).collect();
    for _ in 0..FLOOD_MIB / 2 {
        refused(calls.next().await.unwrap(), Reason::Overloaded);
    }
    drop((calls, flood));
    group[1].thaw();
    let small = ProposeRequest { command: "again".into(), ..Default::default() };
    until("it serves again", async || group[0].app().try_propose(small.clone()).await.is_ok()).await;
    group.assert_sound().await;
}

#[tokio::test]
async fn a_speculative_branch_takes_only_so_many_bytes() {
    let mut group = capped(3).idle(2).start().await;
    let branch = speculation::branch_while_frozen(&mut group).await;
    let flood = Flood::start(&group[3].app(), true).await;
    flood.assert_pushed_back().await;
    drop(flood);
    speculation::validate(&mut group, branch).await;
    let small = ProposeRequest { command: "again".into(), ..Default::default() };
    until("it serves again", async || group[3].app().try_propose(small.clone()).await.is_ok()).await;
    group.assert_sound().await;
}

#[tokio::test]
async fn only_so_many_branches_may_be_pending() {
    let mut group = capped(2).start().await;
    group[1].freeze().await;
    let mut last = 0;
    until("a RECON is refused", async || match group.reconfigure_at(0, &[0]).await {
        Ok(branch) => {
            last = branch;
            false
        }
        Err(status) => status.code() == Code::ResourceExhausted,
    })
    .await;
    assert!((4..=65).contains(&group[0].observe().await.branches.len()));
    group[1].thaw();
    group[0].observe_until("the whole chain is valid", |seen| seen.branches[0].id == last).await;
    group.reconfigure(&[1, 0]).await;
}

#[tokio::test]
async fn only_so_many_subscribers_are_taken_and_one_that_leaves_makes_room() {
    let group = capped(1).start().await;
    let subscribe = async |app: App| {
        let mut subscription = app.try_subscribe(SubscribeRequest::default()).await?;
        within("a first event", subscription.try_event()).await.map(|_| subscription)
    };
    let (mut subscriptions, mut app) = (Vec::new(), group[0].app());
    let refusal = loop {
        assert!(subscriptions.len() < 5000, "there is no limit");
        if subscriptions.len() % 32 == 0 {
            app = group[0].app();
        }
        match subscribe(app.clone()).await {
            Ok(subscription) => subscriptions.push(subscription),
            Err(failure) => break Err::<(), _>(failure),
        }
    };
    refused(refusal, Reason::Overloaded);
    assert!(subscriptions.len() >= 32);
    group[0].app().propose("for all").await;
    for subscription in &mut subscriptions {
        assert_eq!(subscription.entries(1).await[0].command, "for all");
    }
    subscriptions.pop();
    until("there is room", async || subscribe(group[0].app()).await.is_ok()).await;
}

#[tokio::test]
async fn only_so_many_streams_of_proposals_are_taken() {
    let group = capped(1).start().await;
    let app = group[0].app();
    let open = async || {
        let (requests, outgoing) = tokio::sync::mpsc::channel(1);
        let responses = app.log().propose_stream(tokio_stream::wrappers::ReceiverStream::new(outgoing)).await;
        responses.map(|responses| (requests, responses.into_inner())).map_err(Failure::from)
    };
    let mut streams = Vec::new();
    for _ in 0..128 {
        streams.push(open().await.unwrap());
    }
    refused(open().await, Reason::Overloaded);
    app.propose("unary calls go on").await;
    streams.pop();
    until("there is room", async || open().await.is_ok()).await;
}

#[tokio::test]
async fn only_so_many_snapshots_are_loaded_at_once() {
    let group = capped(1).start().await;
    let app = group[0].app();
    app.save(app.propose("one").await, &noise(1, 8 << 20)).await;
    let load = async || app.log().load_snapshot(LoadSnapshotRequest::default()).await.map_err(Failure::from);
    let mut unread = Vec::new();
    for _ in 0..16 {
        unread.push(load().await.unwrap());
    }
    refused(load().await, Reason::Overloaded);
    unread.pop();
    until("there is room", async || load().await.is_ok()).await;
}

#[tokio::test]
async fn only_so_many_sessions_are_opened_and_the_old_ones_keep_working() {
    let group = capped(1).start().await;
    let (app, first) = (group[0].app(), group[0].app().open_session(0).await);
    let open = async |_| app.log().open_session(OpenSessionRequest::default()).await.map_err(Failure::from);
    let calls = futures::stream::iter(0..100_000).map(open).buffer_unordered(64);
    let refusal = std::pin::pin!(calls.filter(|opened| std::future::ready(opened.is_err()))).next().await;
    refused(refusal.expect("there is no limit"), Reason::Overloaded);
    app.try_in_session(first, 1).await.unwrap();
}

#[tokio::test]
async fn an_app_that_gives_up_many_calls_at_once_keeps_its_subscription() {
    let mut group = Setup::voters(1).start().await;
    let app = group[0].app();
    let mut subscription = app.subscribe(None).await;
    group[0].freeze().await;
    let give_up = |_| timeout(Duration::from_millis(300), app.try_barrier());
    assert!(join_all((0..200).map(give_up)).await.iter().all(Result::is_err));
    // The connection's task must have its turn to send the cancellations.
    tokio::task::yield_now().await;
    group[0].thaw();
    subscription.reach(app.propose("still connected").await.position).await;
}

#[tokio::test]
async fn a_member_takes_the_addresses_of_64_members_and_their_replacements_but_no_more() {
    let group = capped(1).start().await;
    let introduce = async |group: &Group, others: u64| {
        let address = |n| format!("{}:17071", group.network.host(n as usize));
        let contacts = (1..=others).map(|n| Contact { id: n, name: format!("m{n}"), address: address(n) });
        let contacts = contacts.chain([group[0].contact()]).collect();
        let request = IntroduceRequest {
            id: group[0].id,
            birth: Some(group.birth.clone()),
            contacts,
            history_in_use: true,
        };
        group[0].admin().await.unwrap().introduce(request).await
    };
    assert!(introduce(&group, 128).await.unwrap_err().message().contains("64"));
    introduce(&group, 127).await.unwrap();
    group[0].app().propose("still here").await;
}

#[tokio::test]
async fn a_message_of_countless_empty_proposals_is_refused_before_it_is_decoded() {
    let mut group = Setup::voters(1).memory_cap(128 << 20).start().await;
    for (count, answered) in [(2_000_000, 0), (MAX_PROPOSALS + 1, 0), (MAX_PROPOSALS, MAX_PROPOSALS)] {
        let request =
            ProposeStreamRequest { proposals: vec![ProposeRequest::default(); count], ..Default::default() };
        let responses = group[0].app().log().propose_stream(tokio_stream::once(request)).await.unwrap();
        let (mut responses, mut answers) = (responses.into_inner(), 0);
        let end = loop {
            match within("answers", responses.message()).await {
                Ok(Some(response)) => answers += response.answers.len(),
                end => break end.map_err(Failure::from),
            }
        };
        assert_eq!(answers, answered);
        assert!(answered > 0 || refused(end, Reason::TooLarge).contains("65536 proposals"));
    }
    group.assert_sound().await;
}

#[tokio::test]
async fn stalled_readers_of_the_disk_do_not_keep_their_places_from_one_that_reads() {
    let group = Setup::voters(1).short_log().start().await;
    let end = group[0].app().fill(60, 100_000).await;
    let mut stalled = Vec::new();
    for _ in 0..12 {
        stalled.push(group[0].app().subscribe(None).await);
        stalled.last_mut().unwrap().entries(1).await;
    }
    group[0].app().subscribe(None).await.reach(end.position).await;
    stalled[0].reach(end.position).await;
}
