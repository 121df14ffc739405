//! Bad input gets a clear error and harms nothing.

use frappe_api::{
    MAX_COMMAND_BYTES, MAX_TAG_BYTES,
    admin::{Birth, IntroduceRequest, ReconfigureRequest, State},
    v1::*,
};
use frappe_process_tests::{Process, Setup, noise, within};
use tokio::{io::AsyncWriteExt, net::TcpStream};
use tonic::Code;

use crate::refused;

fn sized(command: usize, tag: usize) -> ProposeRequest {
    ProposeRequest { command: noise(0, command), tag: noise(0, tag), ..Default::default() }
}

#[tokio::test]
async fn a_command_or_tag_over_the_limit_is_refused_and_one_at_the_limit_is_not() {
    let group = Setup::voters(3).start().await;
    let app = group[1].app();
    let message = refused(app.try_propose(sized(MAX_COMMAND_BYTES + 1, 0)).await, Reason::TooLarge);
    assert!(message.contains(&MAX_COMMAND_BYTES.to_string()), "{message}");
    refused(app.try_propose(sized(1, MAX_TAG_BYTES + 1)).await, Reason::TooLarge);
    assert!(app.try_propose(sized(5 << 20, 0)).await.unwrap_err().message.contains("too large"));

    let proposals = vec![sized(0, 0), sized(MAX_COMMAND_BYTES + 1, 0), sized(1, MAX_TAG_BYTES)];
    let requests = tokio_stream::once(ProposeStreamRequest { proposals, ..Default::default() });
    let (mut responses, mut answers) =
        (app.log().propose_stream(requests).await.unwrap().into_inner(), vec![]);
    while let Some(response) = within("answers", responses.message()).await.unwrap() {
        answers.extend(
            response.answers.into_iter().map(|answer| answer.failure.map(|failure| failure.reason())),
        );
    }
    assert_eq!(answers, [None, Some(Reason::TooLarge), None]);

    app.try_propose(sized(MAX_COMMAND_BYTES, MAX_TAG_BYTES)).await.unwrap();
    assert!(group.history().await.iter().map(|command| command.len()).eq([0, 1, MAX_COMMAND_BYTES]));
}

#[tokio::test]
async fn a_cursor_from_the_future_is_refused_and_one_from_another_epoch_gets_a_reset() {
    let group = Setup::voters(3).start().await;
    let (app, end) = (group[1].app(), group[0].app().fill(2, 10).await);
    for position in [3, u64::MAX] {
        let request = SubscribeRequest { after: Some(Cursor { position, ..end }), ..Default::default() };
        let first = async { app.try_subscribe(request).await?.try_event().await };
        refused(within("the refusal", first).await, Reason::BadCursor);
    }
    let mut subscription = app.subscribe(Some(Cursor { epoch: end.epoch - 1, position: 1, ..end })).await;
    let subscribe_response::Event::Reset(reset) = subscription.event().await else { panic!("no reset") };
    assert_eq!(reset.cursor.map(|cursor| (cursor.epoch, cursor.position)), Some((end.epoch, 0)));
    assert_eq!(subscription.entries(2).await[1].cursor, Some(end));

    let report = ReportAppliedRequest { applied: Some(end), state_hash: noise(0, 65), ..Default::default() };
    assert_eq!(app.log().report_applied(report).await.unwrap_err().code(), Code::InvalidArgument);
    let too_long =
        app.log().open_session(OpenSessionRequest { idle_seconds: 86_401, early_answer: false }).await;
    assert_eq!(too_long.unwrap_err().code(), Code::InvalidArgument);
}

async fn assert_exits_saying(mut process: Process, words: &str) {
    assert_eq!(process.exited().await.code(), Some(1));
    assert!(process.output().contains(words), "{}", process.output());
}

#[tokio::test]
async fn a_volume_that_is_locked_or_belongs_to_another_group_is_left_alone() {
    let mut group = Setup::voters(1).named("first").start().await;
    group[0].app().propose("kept").await;
    assert_exits_saying(group[0].spawn_at(group.network.host(9)), "locked by another process").await;
    group[0].app().propose("also kept").await;

    group[0].stop().await;
    group[0].group = "second".into();
    assert_exits_saying(group[0].spawn_at(group[0].host), "belongs to the group").await;

    group[0].group = "first".into();
    group[0].start().await;
    assert_eq!(group.history().await, ["kept", "also kept"]);
}

#[tokio::test]
async fn a_blank_member_serves_nothing_and_takes_only_its_own_introduction() {
    let mut group = Setup::voters(1).start().await;
    let blank = group.prepare_member().await;
    group[blank].flags.push("--request-timeout-ms=300".into());
    group[blank].start().await;
    group[blank].condition("NotJoined").await;
    assert_eq!(group[blank].app().try_propose(sized(1, 0)).await.unwrap_err().reason(), Reason::Unavailable);

    let introduce = async |member: usize, id, birth| {
        let request = IntroduceRequest { id, birth, contacts: vec![], history_in_use: true };
        group[member].admin().await.unwrap().introduce(request).await.unwrap_err().code()
    };
    let other_birth = Birth { epoch: group.birth.epoch + 1, ..group.birth.clone() };
    assert_eq!(introduce(blank, group[0].id, Some(group.birth.clone())).await, Code::FailedPrecondition);
    assert_eq!(introduce(blank, group[blank].id, None).await, Code::InvalidArgument);
    assert_eq!(introduce(blank, group[blank].id, Some(Birth::default())).await, Code::InvalidArgument);
    assert_eq!(introduce(0, group[0].id, Some(other_birth)).await, Code::FailedPrecondition);
    assert_eq!(group[blank].observe().await.state(), State::Blank);
    assert_eq!(group[0].observe().await.epoch, group.birth.epoch);
}

#[tokio::test]
async fn a_malformed_stale_or_misdirected_reconfiguration_changes_nothing() {
    let group = Setup::voters(2).patient().start().await;
    let good = group.reconfiguration(0, &[0, 1]).await;
    let id = group[0].id;
    let cases = [
        (0, ReconfigureRequest { voters: vec![], ..good.clone() }, Code::InvalidArgument),
        (0, ReconfigureRequest { voters: vec![id, id], ..good.clone() }, Code::InvalidArgument),
        (
            0,
            ReconfigureRequest { voters: (0..10).map(|n| id ^ n).collect(), ..good.clone() },
            Code::InvalidArgument,
        ),
        (0, ReconfigureRequest { leader: !id, ..good.clone() }, Code::InvalidArgument),
        (0, ReconfigureRequest { branch: !good.branch, ..good.clone() }, Code::FailedPrecondition),
        (0, ReconfigureRequest { epoch: good.epoch + 1, ..good.clone() }, Code::FailedPrecondition),
        (1, good.clone(), Code::FailedPrecondition),
    ];
    for (member, request, code) in cases {
        let answer = group[member].admin().await.unwrap().reconfigure(request.clone()).await;
        assert_eq!(answer.map(drop).map_err(|status| status.code()), Err(code), "{request:?}");
    }
    let mut admin = group[0].admin().await.unwrap();
    admin.reconfigure(good.clone()).await.unwrap();
    assert_eq!(admin.reconfigure(good).await.unwrap_err().code(), Code::FailedPrecondition);
}

#[tokio::test]
async fn noise_on_its_ports_leaves_a_member_serving() {
    let mut group = Setup::voters(2).start().await;
    for address in [group[0].endpoint(), group[0].peer_address()] {
        for preface in [&b""[..], b"GET / HTTP/1.1\r\n\r\n", b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"] {
            let mut socket = TcpStream::connect(&address).await.unwrap();
            drop(socket.write_all(&[preface, &noise(1, 4096)].concat()).await);
        }
    }
    assert_eq!(group[1].app().propose("fine").await.position, 1);
    group.assert_sound().await;
}
