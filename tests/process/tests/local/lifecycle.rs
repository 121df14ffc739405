//! Starting, stopping and resuming, with no process left behind.

use std::{
    collections::BTreeSet, fs, os::unix::process::CommandExt, path::Path, process::Command, time::Duration,
};

use frappe_driver::status::Phase;
use frappe_process_tests::{Process, eventually, frappe_binary, until};
use rustix::process::Signal;
use tempfile::TempDir;

use crate::dev::*;

/// The demo, with its temporary folder in `scratch/tmp`.
fn demo(scratch: &Path) -> Process {
    fs::create_dir(scratch.join("tmp")).unwrap();
    let mut command = Command::new(frappe_binary());
    Process::spawn(
        command.arg("demo").env("TMPDIR", scratch.join("tmp")).process_group(0),
        &scratch.join("output"),
    )
}

#[tokio::test]
async fn the_demo_checks_its_history_and_leaves_nothing_behind() {
    let scratch = TempDir::new().unwrap();
    let (mut demo, mut seen) = (demo(scratch.path()), BTreeSet::new());
    // The demo gives up by itself if a step hangs.
    while demo.exit_status().is_none() {
        seen.extend(descendants(demo.pid()));
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
    let (succeeded, output) = (demo.exited().await.success(), demo.output());
    if !succeeded {
        panic!("{output}\nkept: {}", scratch.keep().display());
    }
    for expected in [
        "grow to 5",
        "shrink to 3",
        "replace every",
        "kill -9",
        "0 lost, 0 repeated, 0 out of order, 0 failed",
    ] {
        assert!(output.contains(expected), "{output}");
    }
    assert!(!output.contains('\x1b'), "escape codes went to a file");
    assert!(seen.len() >= 16, "8 members had only {} processes", seen.len());
    assert_eq!(survivors(&seen), [0; 0]);
    assert_eq!(fs::read_dir(scratch.path().join("tmp")).unwrap().count(), 0);
}

#[tokio::test]
async fn an_interrupted_demo_fails_and_leaves_nothing_behind() {
    let scratch = TempDir::new().unwrap();
    let mut demo = demo(scratch.path());
    until("the first step is done", async || demo.output().contains("start 3 members")).await;
    let processes = descendants(demo.pid());
    ctrl_c(&demo);
    assert!(!demo.exited().await.success());
    assert!(processes.len() >= 6);
    assert_eq!(survivors(&processes), [0; 0]);
    assert_eq!(fs::read_dir(scratch.path().join("tmp")).unwrap().count(), 0);
}

#[tokio::test]
async fn a_group_resumes_after_ctrl_c_and_after_scaling_to_zero() {
    let mut dev = Dev::start(&["--replicas", "2"]).await;
    let before = dev.ready().await;
    kv(&before.members[0]).await.run::<()>("SET kept yes").await;
    let processes = descendants(dev.process.pid());
    dev.stop().await;
    assert_eq!(survivors(&processes), [0; 0]);

    // Something else takes a port meanwhile.
    let _squatter = std::net::TcpListener::bind(&local(&before.members[1]).endpoint).unwrap();
    dev.resume(&[]);
    let resumed = dev.ready().await;
    assert_eq!((resumed.epoch, names(&resumed)), (before.epoch, names(&before)));

    dev.run("scale 0").await;
    let stopped = dev.until("it has stopped", |status| status.phase == Phase::Stopped).await;
    assert_eq!((descendants(dev.process.pid()).len(), names(&stopped)), (0, names(&before)));
    dev.run("scale 3").await;
    let after = dev.ready().await;
    assert_eq!((after.epoch, names(&after)), (before.epoch, vec!["dev-0", "dev-1", "dev-2"]));
    assert_eq!(kv(&after.members[2]).await.run::<String>("GET kept").await, "yes");
}

#[tokio::test]
async fn killing_dev_ends_a_frozen_sidecar_and_an_apps_children_and_the_app_is_remembered() {
    let script = r#"trap '' HUP; sleep 600 & echo "$FRAPPE_MEMBER $PORT $FRAPPE_ENDPOINT" >> "$FRAPPE_DATA_DIR/runs"; wait"#;
    let mut dev = Dev::start(&["--replicas", "1", "--", "sh", "-c", script]).await;
    let member = dev.ready().await.members.remove(0);
    let cursor = app(&member).propose("before the crash").await;
    let processes = descendants(dev.process.pid());
    assert!(processes.contains(&local(&member).app_pid.unwrap()));
    signal(&member, Signal::STOP);
    dev.process.signal(Signal::KILL);
    until("every process has ended", async || survivors(&processes).is_empty()).await;

    dev.resume(&[]);
    let again = dev
        .until("it runs again", |s| s.phase == Phase::Ready && local(&s.members[0]).pid != local(&member).pid)
        .await;
    assert_eq!(app(&again.members[0]).barrier().await.position, cursor.position);
    let runs = Path::new(&local(&member).data_dir).join("app/runs");
    let runs = eventually("the app has run twice", async || {
        fs::read_to_string(&runs).ok().filter(|r| r.lines().count() == 2)
    })
    .await;
    assert!(
        runs.starts_with(&format!("dev-0 {} {}\n", local(&member).app_port, local(&member).endpoint)),
        "{runs}"
    );
}

#[tokio::test]
async fn a_change_is_finished_however_often_dev_is_killed() {
    let mut dev = Dev::start(&[]).await;
    let before = dev.ready().await;
    kv(&before.members[0]).await.run::<()>("SET kept yes").await;
    dev.run("replace --all --no-wait").await;
    let members = dev.dir().join("members");
    let claims = |mark: &str| {
        let claim = |member: fs::DirEntry| fs::read_to_string(member.path().join("claim.json")).ok();
        fs::read_dir(&members)
            .unwrap()
            .flatten()
            .filter_map(claim)
            .filter(|claim| claim.contains(mark))
            .count()
    };
    let gone = || claims(r#""dev-0""#) == 0;
    let stages: [&dyn Fn() -> bool; 4] = [
        &|| claims("") > 3,
        &|| claims("") > 3 && claims(r#""id": null"#) == 0,
        &|| claims(r#""retiring": true"#) > 0,
        &gone,
    ];
    for reached in stages {
        until("the change has come further", async || reached() || gone()).await;
        dev.process.signal(Signal::KILL);
        dev.process.exited().await;
        dev.resume(&[]);
    }
    let after = dev
        .until("all are new", |s| {
            s.phase == Phase::Ready && !names(s).iter().any(|name| names(&before).contains(name))
        })
        .await;
    assert_eq!((after.epoch, after.members.len()), (before.epoch, 3));
    assert_eq!(fs::read_dir(dev.dir().join("members")).unwrap().count(), 3);
    assert_eq!(kv(&after.members[0]).await.run::<String>("GET kept").await, "yes");
}
