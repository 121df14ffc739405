//! How `frappe dev --sqlite` runs, judges and stops a member's three processes.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
    os::unix::{
        fs::{MetadataExt, chown},
        process::CommandExt,
    },
    path::Path,
    process::Command,
};

use frappe_driver::{
    Status,
    status::{MemberStatus, Phase, ProblemKind},
};
use frappe_process_tests::{PATIENCE, Process, frappe_binary, released_binary, until};
use rustix::{
    fs::{CWD, RenameFlags, renameat_with},
    process::{Pid, Signal, geteuid, kill_process},
};

use super::{app_pids, free_port, loopback, save, says, shell_dev};
use crate::{
    backups::{fails, succeeds},
    dev::*,
};

/// It counts its visits, and counts one more when it is told to stop.
const APP: &str = r#"exec python3 -c '
import http.server, os, signal, sqlite3, sys

def visit():
    db = sqlite3.connect(os.environ["FRAPPE_SQLITE_DIR"] + "/app.db", timeout=30, isolation_level=None)
    db.execute("CREATE TABLE IF NOT EXISTS visits (member)")
    return db.execute("INSERT INTO visits VALUES (?)", [os.environ["FRAPPE_MEMBER"]]).lastrowid

class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        body = "" if self.path == "/ready" else str(visit())
        self.wfile.write(f"HTTP/1.0 200 OK\r\n\r\n{body}".encode())

def stop(*_):
    print("a last visit is stored as", visit())
    sys.exit()

signal.signal(signal.SIGTERM, stop)
http.server.HTTPServer(("127.0.0.1", int(os.environ["PORT"])), Handler).serve_forever()
'"#;

const NOBODY: u32 = 65534;

fn visit(port: u16) -> u64 {
    let mut stream = TcpStream::connect(loopback(port)).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(b"GET / HTTP/1.0\r\n\r\n").unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    response.lines().last().and_then(|body| body.parse().ok()).unwrap_or_else(|| panic!("{response:?}"))
}

fn sqlite_pids(status: &Status) -> Vec<Option<u32>> {
    status.members.iter().map(|member| local(member).sqlite_pid).collect()
}

fn sqlite_dir(member: &MemberStatus) -> &Path {
    Path::new(local(member).sqlite_dir.as_ref().unwrap())
}

fn signal_server(member: &MemberStatus, signal: Signal) {
    let pid = local(member).sqlite_pid.unwrap();
    kill_process(Pid::from_raw(pid.try_into().unwrap()).unwrap(), signal).unwrap();
}

#[tokio::test]
async fn apps_share_a_database_through_a_reload_a_failing_server_and_a_stop() {
    let port = free_port();
    let flags = format!("--replicas 2 --sqlite --port {port} --ready-path /ready --watch code");
    let mut dev = shell_dev(APP, &format!("$DEV {flags} -- sh code/app.sh"));
    let first = dev.ready().await;
    assert_eq!([visit(port), visit(port)], [1, 2]);

    save(&dev, &format!("{APP}\n# changed"));
    says(&dev, "every app runs the changed code", 1).await;
    says(&dev, "| a last visit is stored", 2).await;
    let reloaded = dev.ready().await;
    assert!(app_pids(&reloaded).iter().all(|pid| !app_pids(&first).contains(pid)));
    assert_eq!((sqlite_pids(&reloaded), visit(port)), (sqlite_pids(&first), 5));

    let state = Path::new(&local(&first.members[1]).data_dir).join("app/sqlite");
    signal_server(&first.members[1], Signal::STOP);
    fs::rename(&state, state.with_extension("kept")).unwrap();
    fs::write(&state, "not a folder").unwrap();
    signal_server(&first.members[1], Signal::KILL);
    let failing = dev.until("a server fails", |status| status.blocked.is_some()).await;
    let why = failing.blocked.as_ref().unwrap();
    assert!(why.contains("the SQLite server of dev-1 exited with status 1: "), "{why}");
    assert!(why.contains("sqlite.log") && !failing.members[1].ready, "{failing:?}");
    assert_eq!([visit(port), visit(port)], [6, 7]);

    // This is one step, because a server that found nothing there would make a new folder.
    renameat_with(CWD, state.with_extension("kept"), CWD, &state, RenameFlags::EXCHANGE).unwrap();
    let healed = dev.ready().await;
    assert_eq!((app_pids(&healed), visit(local(&healed.members[1]).app_port)), (app_pids(&reloaded), 8));

    let processes = descendants(dev.process.pid());
    dev.stop().await;
    assert_eq!(survivors(&processes), [0; 0]);
    dev.resume(&[]);
    dev.ready().await;
    assert_eq!(visit(port), 11, "each app could store its last visit");
}

#[tokio::test]
async fn without_an_app_a_user_who_is_not_root_can_replace_members_and_delete_the_group() {
    // The socket's path is then too long to be named as it is.
    let scratch = tempfile::Builder::new().prefix(&"long ".repeat(20)).tempdir().unwrap();
    // The build's folder may be closed to other users.
    let binary = scratch.path().join("frappe");
    assert!(Command::new("cp").arg(frappe_binary()).arg(&binary).status().unwrap().success());
    let (mut command, mut delete) = (Command::new(&binary), Command::new("rm"));
    command
        .args(["dev", "--dir", "group", "--replicas", "1", "--sqlite"])
        .current_dir(&scratch)
        .process_group(0);
    delete.args(["-rf", "group"]).current_dir(&scratch);
    if geteuid().is_root() {
        chown(scratch.path(), Some(NOBODY), Some(NOBODY)).unwrap();
        command.uid(NOBODY).gid(NOBODY);
        delete.uid(NOBODY).gid(NOBODY);
    }
    let log = scratch.path().join("dev.log");
    let mut dev = Dev { process: Process::spawn(&mut command, &log), scratch };
    let first = dev.ready().await.members.remove(0);
    assert_eq!(sqlite_dir(&first), dev.dir().canonicalize().unwrap().join("members/dev-0/sqlite"));
    assert!(local(&first).sqlite_pid.is_some() && local(&first).app_pid.is_none());
    says(&dev, "frappe sqlite shell", 1).await;
    let script = r#"FRAPPE_SQLITE_DIR=$PWD/group/members/dev-0/sqlite frappe sqlite run -- python3 -c '
import sqlite3; sqlite3.connect("group/members/dev-0/sqlite/app.db").execute("CREATE TABLE t (x)")'"#;
    succeeds(&dev, script).await;

    dev.run("replace dev-0").await;
    until("its folder is deleted", async || {
        !sqlite_dir(&first).exists() && fs::read_dir(dev.dir().join("scratch")).unwrap().next().is_none()
    })
    .await;
    assert!(dev.dir().join("removed/dev-0/sqlite.log").is_file());

    dev.stop().await;
    // A crash in the middle of a removal leaves this.
    succeeds(&dev, "cp -a group/members/dev-1 group/scratch/left; chmod 555 group/scratch/left/sqlite").await;
    dev.process = Process::spawn(&mut command, &log);
    let second = dev.ready().await.members.remove(0);
    assert!(sqlite_dir(&second).join("app.db").exists() && !dev.dir().join("scratch").exists());
    assert_eq!(sqlite_dir(&second).metadata().unwrap().mode() & 0o777, 0o555);
    dev.stop().await;
    assert!(delete.status().unwrap().success());
}

#[tokio::test]
async fn a_frozen_server_is_named_and_a_group_keeps_its_kind() {
    let mut sqlite = Dev::spawn(&["--replicas", "1", "--sqlite", "--sidecar-arg=--app-timeout-ms=3000"]);
    let mut plain = Dev::start(&["--replicas", "1"]).await;
    let member = plain.ready().await.members.remove(0);
    assert_eq!((local(&member).sqlite_pid, &local(&member).sqlite_dir), (None, &None));
    plain.stop().await;
    fails(&plain, "frappe dev --dir group --sqlite", "began without --sqlite").await;

    let has_reported = |status: &Status| status.phase == Phase::Ready && status.members[0].lag.is_some();
    let member = sqlite.until("the server has reported", has_reported).await.members.remove(0);
    signal_server(&member, Signal::STOP);
    sqlite
        .until("the status points at the server", |status| {
            let mut frozen =
                status.problems.iter().filter(|problem| problem.kind == ProblemKind::AppUnresponsive);
            frozen.any(|problem| problem.to_string().contains("sqlite.log")) && !status.members[0].ready
        })
        .await;
    sqlite.stop().await;
    let spec = fs::read(sqlite.dir().join("spec.json")).unwrap();
    fails(&sqlite, "frappe dev --dir group --sqlite off", "began with --sqlite").await;
    fails(&sqlite, "frappe dev --dir group --watch /bin/sh", "need an app").await;
    assert_eq!(fs::read(sqlite.dir().join("spec.json")).unwrap(), spec);
    if let Some(released) = released_binary() {
        fails(&sqlite, &format!("'{}' dev --dir group", released.display()), "needs a newer version").await;
    }
}
