//! `frappe propose`: where its command comes from, and that it commits once whatever a member does.

use std::{fs, path::Path};

use frappe_api::MAX_COMMAND_BYTES;
use frappe_driver::status::Role;
use frappe_process_tests::{noise, until, within};
use rustix::process::Signal;
use serde_json::Value;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

use crate::{
    backups::{commands, fails, succeeds},
    dev::*,
};

async fn group_without_an_app(replicas: &str) -> Dev {
    Dev::start(&["--replicas", replicas, "--", "sleep", "3600"]).await
}

#[tokio::test]
async fn a_command_comes_from_a_file_a_pipe_or_an_argument_byte_for_byte() {
    let dev = group_without_an_app("1").await;
    let largest = noise(1, MAX_COMMAND_BYTES);
    fs::write(dev.scratch.path().join("largest"), &largest).unwrap();
    let script = "frappe propose largest --dir group
        echo piped | frappe propose --dir group
        printf dash | frappe propose - --dir group
        frappe propose --text '-5 é' --dir group
        frappe propose --text '' --dir group";
    assert_eq!(succeeds(&dev, script).await, "1\n2\n3\n4\n5\n");
    let committed = commands(&dev.ready().await.members[0]).await;
    assert!(committed[0] == largest);
    assert_eq!(committed[1..], ["piped\n", "dash", "-5 é", ""]);
}

#[tokio::test]
async fn bad_input_is_explained_and_commits_nothing() {
    let dev = group_without_an_app("1").await;
    for (script, why) in [
        ("head -c 2097153 /dev/zero | frappe propose --dir group", "too large: it may have 2097152 bytes"),
        ("frappe propose /dev/zero --dir group", "too large"),
        ("true | frappe propose --dir group", "standard input is empty"),
        ("frappe propose --dir group < /dev/ptmx", "standard input is a terminal"),
        ("frappe propose 'SET a 1' --dir group", "cannot open SET a 1; name a file, pipe the command in, or"),
        ("frappe propose group --dir group", "cannot read group"),
        ("frappe propose file --text a --dir group", "cannot be used with"),
        ("frappe propose --text a", "say which group"),
    ] {
        fails(&dev, script, why).await;
    }
    assert_eq!(dev.run("log").await, "");
}

/// Copies the group's status to `copy`, with another endpoint for the first member. The link to the lock makes
/// the copy count as running.
fn redirect_first_member(dev: &Dev, copy: &Path, endpoint: &str) {
    let mut status: Value =
        serde_json::from_slice(&fs::read(dev.dir().join("status.json")).unwrap()).unwrap();
    status["members"][0]["endpoint"] = endpoint.into();
    fs::create_dir(copy).unwrap();
    fs::write(copy.join("status.json"), status.to_string()).unwrap();
    fs::hard_link(dev.dir().join("frappe.lock"), copy.join("frappe.lock")).unwrap();
}

#[tokio::test]
async fn a_command_whose_answer_is_lost_commits_once() {
    const COMMAND: &[u8] = b"only once";
    let dev = group_without_an_app("3").await;
    let status = dev.until("all are ready", |status| status.members.iter().all(|member| member.ready)).await;
    let relay = TcpListener::bind("127.0.0.1:0").await.unwrap();
    redirect_first_member(&dev, &dev.scratch.path().join("copy"), &relay.local_addr().unwrap().to_string());

    // It passes on all until it has passed on the command, and breaks the connection once that has committed.
    let lose_the_answer = async {
        let (mut client, _) = relay.accept().await.unwrap();
        let mut member = TcpStream::connect(&local(&status.members[0]).endpoint).await.unwrap();
        let (mut sent, mut answers) = (Vec::new(), Vec::new());
        while !sent.windows(COMMAND.len()).any(|bytes| bytes == COMMAND) {
            let passed = sent.len();
            tokio::select! {
                read = client.read_buf(&mut sent) => assert_ne!(read.unwrap(), 0),
                read = member.read_buf(&mut answers) => assert_ne!(read.unwrap(), 0),
            }
            member.write_all(&sent[passed..]).await.unwrap();
            client.write_all(&std::mem::take(&mut answers)).await.unwrap();
        }
        // The end of the request may come in a later piece.
        let ((mut from_client, _), (_, mut to_member)) = (client.split(), member.split());
        let committed = async || commands(&status.members[1]).await == [COMMAND];
        tokio::select! {
            () = until("the command has committed", committed) => {}
            _ = tokio::io::copy(&mut from_client, &mut to_member) => {}
        }
    };
    let propose = succeeds(&dev, "frappe propose --text 'only once' --timeout 100s --dir copy");
    let (position, ()) = tokio::join!(propose, within("the relay", lose_the_answer));
    assert_eq!(position, "1\n");
    assert_eq!(commands(&status.members[2]).await, [COMMAND]);
}

#[tokio::test]
async fn it_gets_past_a_frozen_leader_and_gives_up_without_a_quorum() {
    let dev = group_without_an_app("3").await;
    let status = dev.ready().await;
    let (leader, voters) = (with_role(&status, Role::Leader)[0], with_role(&status, Role::Voter));
    signal(leader, Signal::STOP);
    assert_eq!(dev.run("propose --text first --timeout 100s").await, "1\n");

    signal(voters[0], Signal::STOP);
    fails(&dev, "frappe propose --text second --timeout 1s --dir group", "the command was not committed")
        .await;
    [leader, voters[0]].into_iter().for_each(|member| signal(member, Signal::CONT));
    assert_eq!(dev.run("propose --text third --timeout 100s").await, "2\n");
    assert_eq!(commands(voters[1]).await, ["first", "third"]);
}
