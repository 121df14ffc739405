//! What the status says of apps that crash, freeze, warn, cannot boot or never report.

use std::{
    fs,
    io::{self, Read},
};

use frappe_driver::{
    Status,
    status::{Phase, Problem, ProblemKind},
};
use frappe_process_tests::frappe_binary;
use frappe_sdk::{Entry, Options, Replica, Snapshot, StateMachine};
use rustix::process::{Pid, Signal, kill_process};
use tokio::sync::watch;

use crate::dev::*;

fn find(status: &Status, kind: ProblemKind) -> Option<&Problem> {
    status.problems.iter().find(|problem| problem.kind == kind)
}

fn ready(status: &Status) -> Vec<bool> {
    status.members.iter().map(|member| member.ready).collect()
}

fn signal_app(status: &Status, index: usize, signal: Signal) {
    let pid = local(&status.members[index]).app_pid.unwrap();
    kill_process(Pid::from_raw(pid.try_into().unwrap()).unwrap(), signal).unwrap();
}

/// Runs the kv example, or `broken` once the file `broken` exists beside the group.
async fn breakable(replicas: &str, broken: &str) -> Dev {
    let script = format!(r#"if [ -e broken ]; then {broken}; else exec "$0" example-kv; fi"#);
    let frappe = frappe_binary();
    Dev::start(&["--replicas", replicas, "--", "sh", "-c", &script, frappe.to_str().unwrap()]).await
}

#[tokio::test]
async fn when_every_app_crashes_its_last_line_is_quoted() {
    let dev = breakable("2", "echo starting; echo no such table; exit 3").await;
    let (before, mark) = (dev.ready().await, dev.scratch.path().join("broken"));
    fs::write(&mark, "").unwrap();
    signal_app(&before, 0, Signal::KILL);
    let one =
        dev.until("one app crashes", |status| status.blocked.is_some() && status.members[1].ready).await;
    assert_eq!(find(&one, ProblemKind::NoAppServing), None);

    signal_app(&before, 1, Signal::KILL);
    let all = dev.until("no app serves", |status| find(status, ProblemKind::NoAppServing).is_some()).await;
    let message = &find(&all, ProblemKind::NoAppServing).unwrap().message;
    assert!(message.contains("the app of dev-0 exited with status 3: no such table"), "{message}");
    assert!(all.phase != Phase::Ready && all.message.contains("no such table"), "{all:?}");

    fs::remove_file(mark).unwrap();
    assert_eq!(dev.ready().await.problems, []);
}

#[tokio::test]
async fn frozen_apps_are_named_until_they_thaw() {
    let dev = Dev::start(&["--replicas", "2", "--sidecar-arg=--app-timeout-ms=3000"]).await;
    let have_reported = |status: &Status| status.members.iter().all(|member| member.lag == Some(0));
    let before = dev.until("the apps have reported", have_reported).await;
    signal_app(&before, 1, Signal::STOP);
    let one =
        dev.until("one is frozen", |status| ready(status) == [true, false] && !status.problems.is_empty());
    let one = one.await;
    assert_eq!(find(&one, ProblemKind::AppUnresponsive).unwrap().member.as_deref(), Some("dev-1"));
    assert_eq!(find(&one, ProblemKind::NoAppServing), None);
    assert!(one.phase == Phase::Degraded && one.message.starts_with("dev-1: its app"), "{one:?}");

    signal_app(&before, 0, Signal::STOP);
    app(&before.members[0]).propose("SET written meanwhile").await;
    let all = dev.until("no app serves", |status| find(status, ProblemKind::NoAppServing).is_some()).await;
    assert_eq!(ready(&all), [false, false]);

    (0..2).for_each(|index| signal_app(&before, index, Signal::CONT));
    let after = dev.ready().await;
    assert_eq!((names(&after), &after.problems[..]), (names(&before), &[][..]));
}

#[tokio::test]
async fn a_healthy_member_is_not_replaced_by_one_whose_app_only_listens() {
    let listen = "import os, socket, time; port = socket.create_server(('127.0.0.1', int(os.environ['PORT']))); time.sleep(600)";
    let dev = breakable("1", &format!(r#"exec python3 -c "{listen}""#)).await;
    let mark = dev.scratch.path().join("broken");
    fs::write(&mark, "").unwrap();
    dev.run("replace --all --no-wait").await;
    let held = dev.until("it is named", |status| find(status, ProblemKind::AppUnresponsive).is_some()).await;
    let summary = find(&held, ProblemKind::AppUnresponsive).unwrap().summary();
    assert_eq!(summary, "dev-1: its app takes connections, but does not follow the log");
    assert_eq!((ready(&held), held.leader.as_deref()), (vec![true, false], Some("dev-0")));
    assert_eq!(held.members[1].lag, None);

    // An app that subscribes and never reports is ready, and its lag stays unknown.
    let _subscription = app(&held.members[1]).subscribe(None).await;
    let after =
        dev.until("it has taken over", |status| names(status) == ["dev-1"] && ready(status) == [true]).await;
    assert_eq!(after.members[0].lag, None);
    assert!(!dev.run("status").await.contains("LAG"));
}

/// It has no state, and warns of whatever the test tells it to.
struct Worried(watch::Receiver<Option<String>>);

impl StateMachine for Worried {
    type Output = ();

    fn apply(&mut self, _: &Entry) {}

    fn snapshot(&mut self) -> io::Result<impl Read + Send + 'static> {
        Ok(io::empty())
    }

    fn restore(&mut self, _: Option<Snapshot>) -> io::Result<()> {
        Ok(())
    }

    fn warning(&self) -> Option<String> {
        self.0.borrow().clone()
    }
}

async fn warnings_become(dev: &Dev, expected: &[&str]) -> Status {
    let are_shown = |status: &Status| {
        let warnings = status.problems.iter().filter(|problem| problem.kind == ProblemKind::AppWarning);
        status.phase == Phase::Ready && warnings.map(Problem::summary).eq(expected.iter().copied())
    };
    dev.until(&format!("the group is ready, and warns of {expected:?}"), are_shown).await
}

#[tokio::test]
async fn an_idle_apps_warning_shows_until_it_is_taken_back_or_the_app_detaches() {
    let dev = Dev::start(&["--replicas", "2", "--", "sleep", "600"]).await;
    let mut apps = Vec::new();
    for member in &dev.ready().await.members {
        let mut options = Options::default();
        options.endpoint = local(member).endpoint.clone();
        let (warning, told) = watch::channel(None);
        apps.push((Replica::start_with(Worried(told), options).await.unwrap(), warning));
    }
    let warn = |index: usize, words: Option<&str>| apps[index].1.send(words.map(Into::into)).unwrap();
    warn(1, Some("no\x1bkey\n"));
    warnings_become(&dev, &["dev-1: the app warns: no key"]).await;

    warn(0, Some("no key"));
    let both = warnings_become(&dev, &["on 2 members the app warns: no key"]).await;
    assert!(both.members.iter().all(|member| member.conditions[0].r#type == "AppWarning"));
    let shown = dev.run("status").await;
    assert!(shown.contains("no key") && !shown.contains("AppWarning: the app warns"), "{shown}");

    // This is more than a message to the sidecar may hold.
    warn(0, Some(&"x".repeat(5 << 20)));
    warn(1, None);
    warnings_become(&dev, &[&format!("dev-0: the app warns: {}", "x".repeat(512))]).await;

    drop(apps.remove(0));
    assert_eq!(warnings_become(&dev, &[]).await.committed, 0);
}
