//! The examples in Rust pass, from a running group, a file and a pipe. tests/python has the other languages.

use std::process::Command;

use frappe_process_tests::{frappe_binary, until};

use super::{Checked, FAULTY, Log, check, commit};
use crate::{backups::succeeds, dev::*};

#[tokio::test]
async fn the_kv_example_passes_on_a_running_group_with_a_snapshot_and_on_its_backup() {
    let dev = Dev::start(&["--replicas", "1"]).await;
    let mut client = kv(&dev.ready().await.members[0]).await;
    // Enough keys that some share a shard, whose order in a snapshot differs between processes.
    let pairs: String = (0..2000).map(|number| format!(" key-{number} {number}")).collect();
    client.run::<()>(&format!("MSET{pairs}")).await;
    dev.run("snapshot").await;
    for number in 0..20 {
        for command in ["INCR key-#", "SET brief-# x PX 1", "DEL key-10#", "APPEND text #"] {
            client.run::<redis::Value>(&command.replace('#', &number.to_string())).await;
        }
    }
    let (frappe, dir) = (frappe_binary(), dev.dir());
    let kv_example = [frappe.to_str().unwrap(), "example-kv"];
    let end = app(&dev.ready().await.members[0]).barrier().await;
    let checked = check(&["--dir", dir.to_str().unwrap()], &kv_example).await;
    checked.passes(&["after the snapshot at", "hashes      equal at", "equal in all but order"]);
    assert_eq!(app(&dev.ready().await.members[0]).barrier().await, end);

    let piped = "frappe backup - --dir group | frappe check - --old 'frappe example-kv' -- frappe example-kv";
    assert!(succeeds(&dev, piped).await.contains("load each other's snapshots"));
}

#[tokio::test]
async fn the_guides_app_passes_with_its_timers_and_gets_no_lease() {
    let guide = frappe_binary().with_file_name("examples/guide");
    if !guide.exists() {
        assert!(std::env::var_os("CI").is_none(), "{} is not built", guide.display());
        return eprintln!("SKIPPED: this test needs `cargo build --workspace --example guide`");
    }
    let guide = guide.to_str().unwrap();
    let dev = Dev::start(&["--replicas", "1", "--", guide]).await;
    let app = app(&dev.ready().await.members[0]);
    commit(&app, ["12 3600", "13 0", "12 5", "nonsense"].map(String::from)).await;
    until("the timer has fired", async || dev.run("log").await.contains("\ttick\n")).await;
    commit(&app, ["13 3600".to_owned()]).await;
    let log = Log::of(dev).await;

    let output = log.dev.scratch.path().join("output");
    let logged = ["sh", "-c", r#""$0" >> "$1""#, guide, output.to_str().unwrap()];
    check(&[log.path()], &logged).await.passes(&["the app has none", "snapshots   equal at"]);
    // With its lease, it would have printed its token.
    assert_eq!(std::fs::read_to_string(output).unwrap(), "");
}

#[tokio::test]
async fn on_a_terminal_there_is_a_progress_bar() {
    let log = Log::of_faults().await;
    let mut script = Command::new("script");
    script.args(["-qec", r#"stty cols 100; "$F" check backup --restores 1 -- "$APP""#, "/dev/null"]);
    script.current_dir(log.dev.scratch.path()).env("TERM", "xterm");
    let checked = Checked::from(script.env("F", frappe_binary()).env("APP", FAULTY).output().unwrap());
    checked.passes(&["/4,000 replay 2 of 3", "█"]);
}
