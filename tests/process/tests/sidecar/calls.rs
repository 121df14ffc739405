//! Every call works on every member.

use std::{
    process::Command,
    time::{Duration, SystemTime},
};

use frappe_api::v1::{subscribe_response::Event, *};
use frappe_process_tests::{App, Process, Setup, noise, until, within};
use futures::future::join_all;
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};

#[tokio::test]
async fn the_leader_a_voter_and_an_idle_member_all_take_commands_and_deliver_one_log() {
    let group = Setup::voters(3).idle(1).start().await;
    let mut cursors = Vec::new();
    for member in &group.members {
        let (command, tag) = (format!("from {}", member.name).into(), member.name.clone().into());
        let answer = member.app().try_propose(ProposeRequest { command, tag, ..Default::default() }).await;
        cursors.push(answer.unwrap().cursor.unwrap());
        for reader in &group.members {
            assert_eq!(reader.app().barrier().await.position, cursors.len() as u64);
        }
    }
    let log = group[0].app().history().await;
    for (index, entry) in log.iter().enumerate() {
        assert_eq!((entry.cursor, entry.speculative), (Some(cursors[index]), false));
        assert_eq!((cursors[index].epoch, cursors[index].position), (group.birth.epoch, index as u64 + 1));
        assert_eq!(entry.command, format!("from m{index}"));
        assert_eq!(entry.tag, format!("m{index}"));
        assert_eq!(group[index].app().history().await, log);
    }
    let times: Vec<SystemTime> =
        log.iter().map(|entry| entry.timestamp.unwrap().try_into().unwrap()).collect();
    assert!(times.is_sorted() && times[0].elapsed().unwrap() < Duration::from_secs(3600), "{times:?}");
}

#[tokio::test]
async fn streams_on_every_member_at_once_keep_their_own_order() {
    let group = Setup::voters(3).idle(1).start().await;
    let streams = group.members.iter().map(async |member| {
        let name = member.name.clone();
        let batch = move |batch: u64| {
            let command = |index| format!("{name} {}", batch * 25 + index).into();
            let proposals =
                (0..25).map(|index| ProposeRequest { command: command(index), ..Default::default() });
            ProposeStreamRequest { proposals: proposals.collect(), ..Default::default() }
        };
        let requests = tokio_stream::iter((0..20).map(batch));
        let mut responses = member.app().log().propose_stream(requests).await.unwrap().into_inner();
        let mut answers = Vec::new();
        // The caller has closed its half, so the stream ends after the last answer.
        while let Some(response) = within("answers", responses.message()).await.unwrap() {
            answers.extend(response.answers);
        }
        answers
    });
    let answers = join_all(streams).await;
    let log = group.history().await;
    assert_eq!(log.len(), 4 * 500);
    for (member, answers) in answers.iter().enumerate() {
        assert!(answers.iter().map(|answer| answer.index).eq(0..500));
        assert!(answers.is_sorted_by_key(|answer| answer.cursor.unwrap().position));
        for answer in answers {
            assert_eq!(
                log[answer.cursor.unwrap().position as usize - 1],
                format!("m{member} {}", answer.index)
            );
        }
    }
}

#[tokio::test]
async fn a_subscriber_resumes_on_another_member_and_is_told_when_it_has_caught_up() {
    let group = Setup::voters(3).start().await;
    let (middle, end) = (group[0].app().fill(3, 10).await, group[1].app().fill(2, 10).await);
    let mut subscription = group[2].app().subscribe(Some(middle)).await;
    let mut sent = 0;
    let caught_up = subscription.find("caught up", |event| match event {
        Event::Entries(batch) => {
            sent += batch.entries.len();
            None
        }
        Event::CaughtUp(caught_up) => caught_up.cursor,
        _ => None,
    });
    assert_eq!((caught_up.await, sent), (end, 2));
    group[0].app().propose("live").await;
    assert_eq!(subscription.entries(1).await[0].command, "live");
}

#[tokio::test]
async fn the_status_shows_roles_and_progress_and_a_watcher_sees_them_change() {
    let group = Setup::voters(3).idle(1).patient().start().await;
    let mut watch = group[3].app().log().watch_status(StatusRequest {}).await.unwrap().into_inner();
    let end = group[0].app().fill(2, 10).await;
    for (member, version) in group.members.iter().zip([7, 5, 6, 8]) {
        member.app().report(ReportAppliedRequest { applied: Some(end), version, ..Default::default() }).await;
    }
    for member in &group.members {
        let complete = |seen: &Member| seen.reachable && (seen.committed, seen.applied) == (2, 2);
        member
            .status_until("it knows all", |seen| seen.members.iter().filter(|m| complete(m)).count() == 4)
            .await;
        let mut status = member.app().log().status(StatusRequest {}).await.unwrap().into_inner();
        assert_eq!((&*status.group, &status.member, &*status.leader), ("test", &member.name, "m0"));
        assert_eq!((status.committed, status.ready, status.lowest_app_version), (Some(end), true, 5));
        assert_eq!((status.branches.len(), status.conditions), (1, vec![]));
        status.members.sort_by_key(|member| member.name.clone());
        let roles: Vec<_> = status.members.iter().map(Member::role).collect();
        assert_eq!(roles, [Role::Leader, Role::Voter, Role::Voter, Role::Idle]);
    }
    group.reconfigure(&[3, 1, 2]).await;
    while within("the new leader", watch.message()).await.unwrap().unwrap().leader != "m3" {}
}

#[tokio::test]
async fn without_a_quorum_a_member_is_alive_but_not_ready_and_says_that_a_write_may_yet_commit() {
    let mut group = Setup::voters(2).flag("--request-timeout-ms=500").start().await;
    let health = async |app: App| {
        HealthClient::new(app.0).check(HealthCheckRequest::default()).await.unwrap().into_inner().status()
    };
    until("it is ready", async || group[0].http("/readyz").await.0 == 200).await;
    until("it is serving", async || health(group[0].app()).await == ServingStatus::Serving).await;
    assert!(group[0].http("/metrics").await.1.contains("frappe_"));

    group[1].kill();
    let write = ProposeRequest { command: "in doubt".into(), ..Default::default() };
    let failure = group[0].app().try_propose(write).await.unwrap_err();
    assert_eq!((failure.reason(), failure.outcome()), (Reason::Unavailable, Outcome::Unknown));
    assert_eq!(group[0].app().try_barrier().await.unwrap_err().reason(), Reason::Unavailable);
    group[0].condition("NoLeader").await;
    until("it is not ready", async || group[0].http("/readyz").await.0 == 503).await;
    assert_eq!(group[0].http("/livez").await.0, 200);

    group[1].start().await;
    until("it is ready again", async || group[0].http("/readyz").await.0 == 200).await;
}

#[tokio::test]
async fn the_app_can_use_a_unix_socket_also_after_a_crash() {
    let mut group = Setup::voters(1).prepare().await;
    let endpoint = format!("unix:{}", group.dir().join("app.sock").display());
    group[0].flags.push(format!("--app-listen={endpoint}"));
    group.start().await;
    App::new(&endpoint).propose(noise(0, 10)).await;
    group[0].start().await;
    assert_eq!(App::new(&endpoint).history().await[0].command, noise(0, 10));
}

#[tokio::test]
async fn grpcurl_works_as_the_comments_of_the_proto_say() {
    let group = Setup::voters(3).start().await;
    let proto = include_str!("../../../../sidecar/api/proto/frappe/v1/log.proto");
    let lines = proto.lines().map(|line| line.trim_start_matches(['/', ' ']));
    let commands: Vec<_> = lines.filter(|line| line.starts_with("grpcurl ")).collect();
    let expected = [r#""position": "1""#, r#""command": "aGVsbG8=""#, r#""role": "ROLE_LEADER""#];
    assert_eq!(commands.len(), expected.len());
    for (index, (command, expected)) in commands.into_iter().zip(expected).enumerate() {
        assert!(command.contains("127.0.0.1:7070"));
        let command = format!("exec {}", command.replace("127.0.0.1:7070", &group[index].endpoint()));
        let log = group.dir().join(format!("grpcurl-{index}"));
        let mut grpcurl = Process::spawn(Command::new("sh").args(["-c", &command]), &log);
        until("grpcurl has printed the answer", async || {
            let (ended, output) = (grpcurl.exit_status().is_some(), grpcurl.output());
            assert!(!ended || output.contains(expected), "{command}\n{output}");
            output.contains(expected)
        })
        .await;
    }
}
