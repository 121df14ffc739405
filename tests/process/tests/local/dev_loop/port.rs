//! `frappe dev --port`: one address, whatever happens to the members.

use frappe_local::Folder;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use super::*;
use crate::{backups::fails, copies::copy_of};

#[tokio::test]
async fn clients_that_never_retry_see_no_failure_through_replacement_scaling_and_a_change_of_code() {
    let port = free_port();
    let dev = shell_dev(KV, &format!("$DEV --port {port} --watch code -- sh code/app.sh"));
    dev.ready().await;
    let visitors = Visitors::start(port).await;
    for command in ["replace --all", "scale 5", "scale 2", "replace --all --now"] {
        dev.run(command).await;
        visitors.are_served().await;
    }
    let before = app_pids(&dev.ready().await);
    save(&dev, &format!("echo changed; {KV}"));
    says(&dev, "every app runs the changed code", 1).await;
    assert!(app_pids(&dev.ready().await).iter().all(|pid| !before.contains(pid)));
    visitors.saw_no_failure().await;
}

#[tokio::test]
async fn a_connection_waits_for_the_first_app_and_for_the_restart_of_the_only_one() {
    let port = free_port();
    let gated = format!("until [ -e go ]; do sleep 0.05; done; {KV}");
    let dev = shell_dev(&gated, &format!("$DEV --replicas 1 --port {port} --watch code -- sh code/app.sh"));
    dev.until("it has a leader", |status| status.leader.is_some()).await;
    let mut early = TcpStream::connect(loopback(port)).await.unwrap();
    // Closing one direction does not close the other.
    early.write_all(b"*1\r\n$4\r\nPING\r\n").await.unwrap();
    early.shutdown().await.unwrap();
    dev.passes(1).await;
    fs::write(dev.scratch.path().join("go"), "").unwrap();
    let mut answer = String::new();
    within("the answer", early.read_to_string(&mut answer)).await.unwrap();
    assert_eq!(answer, "+PONG\r\n");

    let visitors = Visitors::start(port).await;
    save(&dev, KV);
    says(&dev, "every app runs the changed code", 1).await;
    visitors.saw_no_failure().await;
}

#[tokio::test]
async fn a_long_lived_connection_ends_with_its_member_and_one_that_finds_no_app_is_closed() {
    let port = free_port();
    let dev = Dev::start(&["--replicas", "1", "--port", &port.to_string()]).await;
    let mut kept = connect(port).await;
    assert_eq!(kept.run::<u64>("INCR count").await, 1);
    dev.run("replace --all").await;
    assert!(kept.try_run::<u64>("INCR count").await.is_err());
    assert_eq!(connect(port).await.run::<u64>("INCR count").await, 2);

    dev.run("scale 0").await;
    let mut in_vain = TcpStream::connect(loopback(port)).await.unwrap();
    assert_eq!(within("the end of the connection", in_vain.read(&mut [0])).await.unwrap(), 0);
    says(&dev, "no ready app has taken it", 1).await;
}

#[tokio::test]
async fn the_port_is_remembered_but_not_by_a_copy_and_one_in_use_starts_nothing() {
    let port = free_port();
    let mut dev = Dev::start(&["--replicas", "1", "--port", &port.to_string()]).await;
    says(&dev, &format!("redis-cli -p {port} "), 1).await;
    let in_use = format!("127.0.0.1:{port} is in use");
    fails(&dev, &format!("frappe dev --dir other --port {port}"), &in_use).await;
    assert!(!dev.scratch.path().join("other").exists());
    fails(&dev, &format!("frappe dev --dir group --port {port}"), "is running already").await;
    for bad in ["0", "65536", "http"] {
        fails(&dev, &format!("frappe dev --dir other --port {bad}"), "from 1 to 65535").await;
    }
    dev.stop().await;

    let spec = |dev: &Dev| Folder::open(&dev.dir()).unwrap().spec().unwrap().unwrap();
    let (before, squatter) = (spec(&dev), TcpListener::bind(loopback(port)).unwrap());
    fails(&dev, "frappe dev --dir group --replicas 2", &in_use).await;
    assert_eq!(spec(&dev), before);
    drop(squatter);

    let copy = Dev::open(copy_of(&dev));
    copy.ready().await;
    assert_eq!(spec(&copy).port, None);
    dev.resume(&[]);
    dev.ready().await;
    assert_eq!(connect(port).await.run::<u64>("INCR count").await, 1);

    dev.stop().await;
    dev.resume(&["--port", "off"]);
    dev.ready().await;
    assert_eq!(spec(&dev).port, None);
}
