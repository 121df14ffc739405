//! `frappe log` as text and as JSON, of a running group and of its backup.

use std::{
    fs,
    io::{self, Read},
    process::Command,
    time::SystemTime,
};

use frappe_api::maintenance::{
    AmendRequest, amend_request::Amendment, maintenance_client::MaintenanceClient,
};
use frappe_process_tests::{Process, eventually, frappe_binary, until, within};
use frappe_sdk::{Entry, Migrate, Options, Replica, Snapshot, StateMachine, Tick};
use serde_json::{Value, json};

use crate::{
    backups::{fails, succeeds},
    dev::*,
    planned::filled,
};

/// The command `wake` is followed by a tick. Version 2 has a migration.
struct Sleeper {
    version: u64,
    deadline: Option<SystemTime>,
}

impl StateMachine for Sleeper {
    type Output = ();

    fn apply(&mut self, entry: &Entry) {
        self.deadline = (entry.command == "wake").then_some(entry.timestamp);
    }

    fn snapshot(&mut self) -> io::Result<impl Read + Send + 'static> {
        // The whole log must stay.
        Err::<io::Empty, _>(io::Error::other("this app takes no snapshots"))
    }

    fn restore(&mut self, _: Option<Snapshot>) -> io::Result<()> {
        self.deadline = None;
        Ok(())
    }

    fn next_deadline(&self) -> Option<SystemTime> {
        self.deadline
    }

    fn tick(&mut self, _: &Tick) {
        self.deadline = None;
    }

    fn migrations(&self) -> Vec<(u64, Migrate<Self>)> {
        if self.version == 2 { vec![(2, |_, _| Ok(()))] } else { vec![] }
    }
}

async fn start_sleeper(dev: &Dev, version: u64) -> Replica<Sleeper> {
    let mut options = Options::default();
    (options.endpoint, options.version) = (local(&dev.ready().await.members[0]).endpoint.clone(), version);
    let replica = Replica::start_with(Sleeper { version, deadline: None }, options);
    within("the replica to catch up", replica).await.unwrap()
}

async fn group_without_an_app() -> Dev {
    Dev::start(&["--replicas", "1", "--", "sleep", "3600"]).await
}

/// Leaves a blank at this position, and another at the end of the log.
async fn skip(dev: &Dev, position: u64) {
    let status = dev.until("the level allows it", |status| status.feature_level >= Some(4)).await;
    let request = AmendRequest { epoch: status.epoch, amendment: Some(Amendment::Skip(position)) };
    let mut client = MaintenanceClient::new(app(&status.members[0]).0);
    within("the skip", client.amend(request)).await.unwrap();
}

/// Each line without its timestamp.
fn untimed(log: &str) -> Vec<String> {
    let line = |line: &str| {
        let [position, _, rest] = line.splitn(3, '\t').collect::<Vec<_>>()[..] else { panic!("{line}") };
        format!("{position} {rest}")
    };
    log.lines().map(line).collect()
}

#[tokio::test]
async fn each_kind_is_printed_alike_from_a_group_and_from_its_backup() {
    let dev = group_without_an_app().await;
    let old = start_sleeper(&dev, 1).await;
    old.execute("café\n\x1b[2J\u{9b}\u{202e}").await.unwrap();
    old.execute("wake").await.unwrap();
    until("the tick has come", async || old.cursor().position == 3).await;
    old.close().await;
    let new = start_sleeper(&dev, 2).await;
    until("the version has risen", async || new.cursor().position == 4).await;
    new.execute(&b"\xffhi"[..]).await.unwrap();
    new.execute("skipped").await.unwrap();
    new.close().await;
    skip(&dev, 6).await;

    let text = dev.run("log").await;
    let expected = [
        r"1 café\n\x1b[2J\u{9b}\u{202e}",
        "2 wake",
        "3 \ttick",
        "4 \tmigration",
        r"5 \xffhi",
        "6 \tblank",
        "7 \tblank",
    ];
    assert_eq!(untimed(&text), expected);

    let json = dev.run("log -o json").await;
    assert!(!json.contains(['\x1b', '\u{9b}', '\u{202e}']), "{json:?}");
    let untimed_json = json.lines().zip(text.lines()).map(|(json, text)| {
        let mut value: Value = serde_json::from_str(json).unwrap();
        let timestamp = value.as_object_mut().unwrap().remove("timestamp").unwrap();
        assert_eq!(timestamp.as_str(), text.split('\t').nth(1));
        value
    });
    let expected = json!([
        {"position": 1, "kind": "command", "appVersion": 1, "command": "café\n\x1b[2J\u{9b}\u{202e}"},
        {"position": 2, "kind": "command", "appVersion": 1, "command": "wake"},
        {"position": 3, "kind": "tick", "appVersion": 1},
        {"position": 4, "kind": "migration", "appVersion": 2},
        {"position": 5, "kind": "command", "appVersion": 2, "commandBase64": "/2hp"},
        {"position": 6, "kind": "blank"},
        {"position": 7, "kind": "blank"},
    ]);
    assert_eq!(Value::from_iter(untimed_json), expected);

    succeeds(&dev, "frappe backup saved --dir group").await;
    assert_eq!(succeeds(&dev, "frappe log saved").await, text);
    assert_eq!(succeeds(&dev, "cat saved | frappe log - -o json").await, json);
    for part in ["--from 4", "--from 7", "--from 8", "--tail 3", "--tail 99"] {
        let of_backup = succeeds(&dev, &format!("frappe log saved {part}")).await;
        assert_eq!(of_backup, dev.run(&format!("log {part}")).await, "{part}");
    }
    assert_eq!(untimed(&dev.run("log --tail 3").await), untimed(&text)[4..]);
}

#[tokio::test]
async fn a_follower_goes_on_through_a_skip_and_repeats_nothing() {
    let dev = group_without_an_app().await;
    let app = app(&dev.ready().await.members[0]);
    app.propose("one").await;
    app.propose("two").await;
    let mut log = Command::new(frappe_binary());
    let log = Process::spawn(
        log.args(["log", "--follow", "--dir"]).arg(dev.dir()),
        &dev.scratch.path().join("out"),
    );
    until("the log is followed", async || log.output().ends_with("two\n")).await;
    skip(&dev, 1).await;
    app.propose("three").await;
    let output =
        eventually("it goes on", async || Some(log.output()).filter(|out| out.ends_with("three\n"))).await;
    assert_eq!(untimed(&output), ["1 one", "2 two", "3 \tblank", "4 three"]);
}

#[tokio::test]
async fn a_backup_says_what_only_its_snapshot_holds() {
    let dev = filled(2, 1 << 20, 1 << 30).await;
    let last = app(&dev.ready().await.members[0]).propose("last").await.position;
    succeeds(&dev, "frappe backup saved --dir group").await;
    let printed = succeeds(&dev, "frappe log saved 2> remarks | cut -f1").await;
    let first: u64 = printed.lines().next().unwrap().parse().unwrap();
    assert_eq!(printed, (first..=last).map(|position| format!("{position}\n")).collect::<String>());
    let remarks = fs::read_to_string(dev.scratch.path().join("remarks")).unwrap();
    assert_eq!(remarks, format!("The commands through {} are only in a snapshot now.\n", first - 1));
}

#[tokio::test]
async fn a_bad_backup_is_an_error_after_what_could_be_read() {
    let dev = group_without_an_app().await;
    app(&dev.ready().await.members[0]).propose("one").await;
    succeeds(&dev, "frappe backup saved --dir group; head -c -3 saved > short").await;
    for (script, why) in [
        ("frappe log short > printed", "cut short"),
        ("echo hello | frappe log -", "standard input: this is not a Frappe backup"),
        ("frappe log missing", "cannot open missing"),
        ("frappe log saved --from 3", "the log ends at position 1"),
        ("frappe log saved --follow", "cannot be used with"),
        ("frappe log saved --dir group", "cannot be used with"),
    ] {
        fails(&dev, script, why).await;
    }
    assert_eq!(untimed(&fs::read_to_string(dev.scratch.path().join("printed")).unwrap()), ["1 one"]);
}
