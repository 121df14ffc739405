//! Callers cannot take the file descriptors that the log, the snapshots and the links need.

use frappe_api::v1::{Failure, Reason, SaveSnapshotRequest, save_snapshot_request::Part};
use frappe_process_tests::{Group, Member, Setup, noise, until, within};
use futures::{StreamExt, stream};
use tokio::net::TcpStream;

use crate::{metrics::metric, refused};

/// A few commands fill a segment, so the log keeps opening files.
async fn start_with_128_descriptors(setup: Setup) -> Group {
    let mut group = setup.short_log().prepare().await;
    for member in &mut group.members {
        member.wrapper = ["prlimit", "--nofile=64:128"].map(String::from).into();
    }
    group.start().await;
    group
}

async fn idle_connections_to_every_port(member: &Member) -> Vec<TcpStream> {
    let mut idle = Vec::new();
    for address in [member.endpoint(), member.peer_address(), member.health_address()] {
        for _ in 0..150 {
            idle.push(within("a connection", TcpStream::connect(&address)).await.unwrap());
        }
    }
    idle
}

#[tokio::test]
async fn idle_connections_stop_neither_the_log_nor_a_snapshot_nor_a_peer_nor_a_new_caller() {
    for setup in [Setup::voters(2), Setup::voters(2).tls()] {
        let mut group = start_with_128_descriptors(setup).await;
        let limits = std::fs::read_to_string(format!("/proc/{}/limits", group[0].process().pid())).unwrap();
        let open_files = limits.lines().find(|line| line.starts_with("Max open files")).unwrap();
        assert_eq!(open_files.split_whitespace().nth(3), Some("128"), "the soft limit is raised");
        let mut subscription = group[0].app().subscribe(None).await;

        let _idle = idle_connections_to_every_port(&group[0]).await;
        for port in ["app", "peer", "health"] {
            let series = format!("connections_turned_away_total{{port=\"{port}\"}}");
            until("the port is full", async || metric(&group[0], &series).await >= 100.0).await;
            let warning = format!("turning connections away: the {port} port");
            assert!(group[0].process().output().contains(&warning));
        }
        // Nothing commits unless the other voter can link again.
        group[1].start().await;
        let app = group[0].app();
        let end = app.fill(20, 10_000).await;
        subscription.reach(end.position).await;
        app.save(end, &noise(1, 1000)).await;
        group.assert_sound().await;
    }
}

#[tokio::test]
async fn uploads_that_never_end_do_not_stop_the_log() {
    let mut group = start_with_128_descriptors(Setup::voters(1)).await;
    let app = group[0].app();
    let first = SaveSnapshotRequest { part: Some(Part::Cursor(app.propose("one").await)) };
    let upload = async |_| {
        let parts = stream::iter([first.clone()]).chain(stream::pending());
        app.log().save_snapshot(parts).await.map_err(Failure::from)
    };
    let mut uploads: stream::FuturesUnordered<_> = (0..150).map(upload).collect();
    for _ in 0..145 {
        refused(within("a refusal", uploads.next()).await.unwrap(), Reason::Overloaded);
    }
    app.fill(20, 10_000).await;
    group.assert_sound().await;
}

#[tokio::test]
async fn a_port_that_keeps_new_callers_out_is_a_condition() {
    let group = start_with_128_descriptors(Setup::voters(1)).await;
    let first = group[0].app();
    let mut subscriptions = vec![first.subscribe(None).await];
    until("the refusals are named", async || {
        subscriptions.extend(group[0].app().try_subscribe(Default::default()).await);
        let status = first.log().status(frappe_api::v1::StatusRequest {}).await.unwrap().into_inner();
        status
            .conditions
            .iter()
            .any(|c| c.r#type == "WritesRefused" && c.message.contains("every connection"))
    })
    .await;
}

#[tokio::test]
async fn the_log_waits_for_a_descriptor_if_there_is_none_after_all() {
    let mut group = Setup::voters(1).short_log().start().await;
    let (app, pid) = (group[0].app(), group[0].process().pid().to_string());
    app.propose("connected").await;
    let set_limit = |limit| {
        let prlimit = std::process::Command::new("prlimit").args(["--pid", &pid, limit]).status();
        assert!(prlimit.unwrap().success());
    };
    set_limit("--nofile=3:");
    let writes = tokio::spawn(async move { app.fill(20, 10_000).await });
    until("the log waits", async || group[0].process().output().contains("no file descriptor is free")).await;
    set_limit("--nofile=256:");
    assert_eq!(writes.await.unwrap().position, 21);
    group.assert_sound().await;
}
