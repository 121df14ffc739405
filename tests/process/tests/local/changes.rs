//! `scale`, `replace`, `move-leader`, `status` and `log` on a group under load.

use std::{fs, path::Path, process::Command};

use frappe_api::{
    admin::{ObserveRequest, admin_client::AdminClient},
    v1::StatusRequest,
};
use frappe_driver::{Status, status::Role};
use frappe_process_tests::{App, Process, frappe_binary, noise, until};
use serde_json::Value;

use crate::dev::*;

#[tokio::test]
async fn each_resize_and_change_of_leader_is_one_recon_and_fails_no_write() {
    let dev = Dev::start(&[]).await;
    let (before, counter) = (dev.ready().await, Counter::start(&dev).await);
    let pids = |status: &Status| {
        status.members[..3].iter().map(|m| (local(m).pid, local(m).app_pid)).collect::<Vec<_>>()
    };

    dev.run("scale 5").await;
    let grown = dev.ready().await;
    assert_eq!((generation(&grown), grown.failures_tolerated), (generation(&before) + 1, 2));

    dev.run("move-leader dev-2").await;
    let moved = dev.ready().await;
    assert_eq!((generation(&moved), moved.leader.as_deref()), (generation(&grown) + 1, Some("dev-2")));

    dev.run("scale 3").await;
    let shrunk = dev.ready().await;
    assert_eq!((generation(&shrunk), &shrunk.leader), (generation(&moved) + 1, &moved.leader));
    assert_eq!((pids(&shrunk), fs::read_dir(dev.dir().join("members")).unwrap().count()), (pids(&before), 3));

    dev.run("replace dev-2").await;
    let replaced = dev.ready().await;
    assert_eq!(
        (generation(&replaced), names(&replaced)),
        (generation(&shrunk) + 1, vec!["dev-0", "dev-1", "dev-5"])
    );
    counter.verify(&replaced).await;
}

#[tokio::test]
async fn replacing_everyone_now_with_200_mb_is_one_recon_that_commits_before_any_new_member_has_the_state() {
    // A snapshot holds at least the first 64 MiB of log, so at this rate it takes six seconds or more.
    let dev = Dev::start(&["--sidecar-arg=--transfer-bytes-per-second=10000000"]).await;
    let old = dev.ready().await;
    let mut client = kv(&old.members[0]).await;
    for key in 0..200 {
        redis::cmd("SET").arg(key).arg(&noise(key, 1_000_000)[..]).exec_async(&mut client.0).await.unwrap();
    }
    let status = async |app: App| app.log().status(StatusRequest {}).await.unwrap().into_inner();
    for member in &old.members {
        until("a snapshot is saved", async || status(app(member)).await.snapshot.is_some()).await;
    }

    let (old, counter) = (dev.ready().await, Counter::start(&dev).await);
    let watch = async {
        let handed_over = |status: &Status| {
            status
                .members
                .iter()
                .all(|member| names(&old).contains(&&*member.name) == (member.role == Role::Idle))
        };
        let during = dev.until("the new members vote", handed_over).await;
        client.run::<()>("SET early yes").await;
        assert_eq!(names(&during)[3..], ["dev-3", "dev-4", "dev-5"]);
        for new in &during.members[3..] {
            assert_eq!(status(app(new)).await.snapshot, None, "{}", new.name);
        }
        dev.until("the transfer shows", |status| {
            status.members.iter().any(|member| member.transfer.is_some())
        })
        .await;
    };
    tokio::join!(dev.run("replace --all --now"), watch);

    let new = dev.ready().await;
    assert_eq!((generation(&new), names(&new)), (generation(&old) + 1, vec!["dev-3", "dev-4", "dev-5"]));
    counter.verify(&new).await;
    let mut client = kv(&new.members[2]).await;
    assert_eq!(client.run::<u64>("DBSIZE").await, 202);
    for key in 0..200 {
        assert!(
            client.run::<Vec<u8>>(&format!("GET {key}")).await == noise(key, 1_000_000),
            "key {key} differs"
        );
    }
}

#[tokio::test]
async fn status_and_log_print_what_scripts_rely_on() {
    let dev = Dev::start(&["--max-voters", "1", "--replicas", "2"]).await;
    let status = dev.ready().await;
    let json: Value = serde_json::from_str(&dev.run("status -o json").await).unwrap();
    let (leader, idle) = (&json["members"][0], &json["members"][1]);
    assert_eq!(
        [&json["leader"], &leader["name"], &leader["role"], &idle["role"]],
        ["dev-0", "dev-0", "leader", "idle"]
    );
    assert!(descendants(dev.process.pid()).contains(&(leader["pid"].as_u64().unwrap() as u32)));
    assert!(leader["appPort"].is_u64() && leader["endpoint"].as_str().unwrap().starts_with("127.0.0.1:"));
    assert!(Path::new(leader["dataDir"].as_str().unwrap()).join("frappe").is_dir());
    assert!(dev.run("status").await.contains("valid: dev-0, led by dev-0"));

    let mut client = kv(&status.members[1]).await;
    for value in ["one", "\x1b[2J", "three"] {
        client.run::<()>(&format!("SET key {value}")).await;
    }
    let positions = |log: String| log.lines().map(|line| line[..1].to_owned()).collect::<String>();
    assert!(dev.run("log").await.lines().nth(1).unwrap().contains(r"\x1b[2J"));
    assert_eq!(positions(dev.run("log").await), "123");
    assert_eq!(positions(dev.run("log --from 2 --member dev-1").await), "23");
    assert_eq!(positions(dev.run("log --tail 1").await), "3");

    // Both go on through the replacement of every member.
    let follow = |command: &str, file| {
        let mut frappe = Command::new(frappe_binary());
        Process::spawn(
            frappe.args(command.split(' ')).arg("--dir").arg(dev.dir()),
            &dev.scratch.path().join(file),
        )
    };
    let (log, watch) = (follow("log --follow", "log"), follow("status --watch -o json", "watch"));
    until("the log is followed", async || positions(log.output()) == "123").await;
    dev.run("replace --all").await;
    kv(&dev.ready().await.members[0]).await.run::<()>("SET key four").await;
    until("the log shows the new command, once", async || positions(log.output()) == "1234").await;
    let latest = || serde_json::from_str::<Value>(watch.output().lines().last()?).ok();
    until("the watch shows it", async || latest().is_some_and(|json| json["committed"] == 4)).await;
}

#[tokio::test]
async fn the_peer_port_of_a_local_member_needs_a_certificate() {
    let dev = Dev::start(&["--replicas", "1"]).await;
    let member = dev.dir().join("members/dev-0");
    let claim: Value = serde_json::from_slice(&fs::read(member.join("claim.json")).unwrap()).unwrap();
    let address = format!("127.0.0.1:{}", claim["ports"]["peer"]);
    assert!(AdminClient::new(App::new(&address).0).observe(ObserveRequest::default()).await.is_err());

    let as_member = frappe_transport::Security::from_dir("dev", member.join("tls")).unwrap();
    let channel = frappe_transport::dial(&address, &as_member, frappe_transport::Expect::Member("dev-0"))
        .await
        .unwrap();
    let refusal = AdminClient::new(channel).observe(ObserveRequest::default()).await.unwrap_err();
    assert_eq!(refusal.code(), tonic::Code::PermissionDenied);
}
