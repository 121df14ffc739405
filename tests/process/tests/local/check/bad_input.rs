//! What cannot be checked gets an error that says why, and however a check ends, it leaves nothing behind.

use std::{fs, os::unix::process::CommandExt, process::Command};

use frappe_process_tests::{Process, eventually, frappe_binary, released_binary, until};
use rustix::process::Signal;

use super::{FAULTY, Log, check};
use crate::dev::*;

#[tokio::test]
async fn an_app_that_does_not_attach_with_an_empty_state_is_an_error() {
    let log = Log::of_faults().await;
    let cases: [(&[&str], &str); 4] = [
        (&["./no-such-app"], "cannot run the app, \"./no-such-app\""),
        (
            &["sh", "-c", "echo no config; exit 4"],
            "status 4 before it attached\nIts last output:\n  no config",
        ),
        (&["sleep", "3600"], "has not attached after 5s"),
        (&[FAULTY, "shared-storage"], "must keep its state in FRAPPE_DATA_DIR"),
    ];
    for (app, advice) in cases {
        check(&[log.path(), "--timeout", "5s"], app).await.is_refused(advice);
    }
    log.check_with(&["--old", "./no-such-app"], "")
        .await
        .is_refused("the old release exited with status 127");
}

#[tokio::test]
async fn an_app_on_the_released_sdk_is_told_what_it_needs() {
    let Some(released) = released_binary() else { return };
    let log = Log::of_faults().await;
    check(&[log.path()], &[released.to_str().unwrap(), "example-kv"])
        .await
        .is_refused("the app calls Subscribe");
}

#[tokio::test]
async fn a_log_that_is_missing_damaged_or_empty_is_an_error() {
    let log = Log::of_faults().await;
    let whole = fs::read(&log.file).unwrap();
    let mut flipped = whole.clone();
    flipped[whole.len() / 2] ^= 1;
    for (bytes, advice) in [
        (&whole[..whole.len() - 1], "is cut short"),
        (&flipped, "fails its checksum"),
        (b"a thesis", "not a Frappe backup"),
    ] {
        fs::write(&log.file, bytes).unwrap();
        log.check("").await.is_refused(advice);
    }
    check(&["no-such-file"], &[FAULTY]).await.is_refused("cannot open no-such-file");

    let dev = Dev::start(&["--replicas", "1", "--", "sleep", "3600"]).await;
    let dir = dev.dir();
    check(&["--dir", dir.to_str().unwrap()], &[FAULTY]).await.is_refused("nothing to replay");
    for flags in [&[][..], &["file", "--dir", "group"], &["file", "--timeout", "0s"], &["file", "--old", ""]]
    {
        assert_eq!(check(flags, &[FAULTY]).await.code, Some(2), "{flags:?}");
    }
}

#[tokio::test]
async fn ctrl_c_leaves_no_process_and_no_file_and_a_kill_leaves_no_process() {
    let log = Log::of_faults().await;
    let (temporary, started) = (log.dev.scratch.path().join("tmp"), log.dev.scratch.path().join("started"));
    fs::create_dir(&temporary).unwrap();
    for is_killed in [false, true] {
        fs::write(&started, "").unwrap();
        // The app has a child and a temporary file of its own. Its second process replays, until it hangs.
        let app = r#"mktemp; sleep 3600 & echo >> "$1"; exec "$0" hang"#;
        let mut command = Command::new(frappe_binary());
        command.args(["check", log.path(), "--timeout", "1h", "--", "sh", "-c", app, FAULTY]).arg(&started);
        command.env("TMPDIR", &temporary).process_group(0);
        let mut check = Process::spawn(&mut command, &log.dev.scratch.path().join("check.log"));
        let replaying = async || (fs::read(&started).unwrap().len() == 2).then(|| descendants(check.pid()));
        let processes = eventually("the replay has begun", replaying).await;
        assert_eq!((processes.len(), fs::read_dir(&temporary).unwrap().count()), (3, 1));

        if is_killed {
            check.signal(Signal::KILL);
        } else {
            ctrl_c(&check);
            assert_eq!(check.exited().await.code(), Some(1));
            assert!(check.output().ends_with("error: interrupted\n"), "{}", check.output());
            assert_eq!(fs::read_dir(&temporary).unwrap().count(), 0);
        }
        until("its processes are gone", async || survivors(&processes).is_empty()).await;
    }
}
