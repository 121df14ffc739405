//! Living with an app: changing it, repairing its state, and skipping a command. The apps run inside the test, on
//! the Rust SDK. The conformance suite has the same for every SDK, and for durable states.

use std::io::{self, Read};

use frappe_api::v1::{Reason, ReportAppliedRequest, StatusRequest};
use frappe_driver::{
    Status,
    status::{MemberStatus, Problem, ProblemKind},
};
use frappe_process_tests::{PATIENCE, Process, eventually, frappe_binary, until, within};
use frappe_sdk::{Entry, Error, Migrate, Options, Replica, Snapshot, StateMachine};
use futures::future::join_all;

use crate::dev::*;

/// A release of the app, whose state is the sum of its commands.
#[derive(Clone, Copy)]
struct Release {
    version: u64,
    /// What a command adds, given its number and the version in force.
    worth: fn(u64, u64) -> u64,
}

const FIRST: Release = Release { version: 1, worth: |number, _| number };
/// It doubles what a command is worth, by the recipe.
const SECOND: Release = Release { version: 2, worth: |number, version| number * version.min(2) };
const MIGRATED: u64 = 1_000_000;

struct Sum(u64, Release);

impl StateMachine for Sum {
    type Output = u64;

    fn apply(&mut self, entry: &Entry) -> u64 {
        let number = str::from_utf8(&entry.command).unwrap().parse().expect("a command is a number");
        self.0 += (self.1.worth)(number, entry.version);
        self.0
    }

    fn snapshot(&mut self) -> io::Result<impl Read + Send + 'static> {
        Ok(io::Cursor::new(self.0.to_string()))
    }

    fn restore(&mut self, snapshot: Option<Snapshot>) -> io::Result<()> {
        self.0 = snapshot.map_or(Ok("0".into()), io::read_to_string)?.parse().map_err(io::Error::other)?;
        Ok(())
    }

    fn state_hash(&self) -> Option<Vec<u8>> {
        Some(self.0.to_le_bytes().into())
    }

    fn migrations(&self) -> Vec<(u64, Migrate<Self>)> {
        let migrate: Migrate<Self> = |sum, _| {
            sum.0 += MIGRATED;
            Ok(())
        };
        (self.1.version >= 3).then_some((3, migrate)).into_iter().collect()
    }
}

async fn try_start(member: &MemberStatus, release: Release) -> Result<Replica<Sum>, Error> {
    let mut options = Options::default();
    (options.endpoint, options.timeout) = (local(member).endpoint.clone(), PATIENCE);
    options.version = release.version;
    within("the app to start", Replica::start_with(Sum(0, release), options)).await
}

async fn start_all(status: &Status, release: Release) -> Vec<Replica<Sum>> {
    join_all(status.members.iter().map(async |member| try_start(member, release).await.unwrap())).await
}

async fn restart(apps: &mut Vec<Replica<Sum>>, status: &Status, index: usize, release: Release) {
    apps.remove(index).close().await;
    apps.insert(index, try_start(&status.members[index], release).await.unwrap());
}

async fn sums(apps: &[Replica<Sum>]) -> Vec<u64> {
    join_all(apps.iter().map(async |app| app.read(|sum| sum.0).await.unwrap())).await
}

async fn group() -> (Dev, Status) {
    let dev = Dev::start(&["--", "sleep", "3600"]).await;
    let status = dev.ready().await;
    (dev, status)
}

async fn problem(dev: &Dev, kind: ProblemKind) -> Problem {
    let find = |status: &Status| status.problems.iter().find(|problem| problem.kind == kind).cloned();
    find(&dev.until(&format!("the status shows {kind:?}"), |status| find(status).is_some()).await).unwrap()
}

async fn error_of(dev: &Dev, command: &str) -> String {
    let output = dev.try_run(command).await;
    assert!(!output.status.success(), "{command} succeeded");
    String::from_utf8(output.stderr).unwrap()
}

#[tokio::test]
async fn a_change_to_apply_under_a_new_version_splits_nothing_though_the_snapshots_differ() {
    let (dev, status) = group().await;
    let mut apps = start_all(&status, FIRST).await;
    for (position, member) in (1..).zip(&status.members) {
        apps[0].execute("10").await.unwrap();
        let cursor = app(member).barrier().await;
        app(member).save(cursor, &(10 * position).to_string().into()).await;
    }
    for index in 0..3 {
        assert_eq!(apps[index].status().await.unwrap().app_version, 1, "an old app still runs");
        restart(&mut apps, &status, index, SECOND).await;
    }
    dev.until("the version has risen", |status| status.app_version == Some(2)).await;
    assert_eq!(apps[1].execute("1").await, Ok(32));
    restart(&mut apps, &status, 0, SECOND).await;
    assert_eq!(sums(&apps).await, [32; 3]);
    assert!(dev.run("status").await.contains("App version: 2.\n"));

    // The recipe for a new command asks for this, also while a member has no app yet.
    dev.run("scale 4").await;
    assert_eq!(apps[0].status().await.unwrap().lowest_app_version, 2);
    let newcomer = dev.ready().await.members.pop().unwrap();
    let refusal = try_start(&newcomer, FIRST).await.err().unwrap().to_string();
    assert!(refusal.contains("has version 1, and the group has risen to 2"), "{refusal}");
    assert_eq!(problem(&dev, ProblemKind::AppRefused).await.member, Some(newcomer.name));
}

#[tokio::test]
async fn a_split_between_versions_is_seen_and_a_repair_outlasts_the_replacement_of_every_member() {
    let (dev, status) = group().await;
    let mut apps = start_all(&status, FIRST).await;
    apps[0].execute("10").await.unwrap();
    assert!(dev.run("repair").await.contains("nothing to repair"));
    restart(&mut apps, &status, 0, Release { version: 2, worth: |number, _| 2 * number }).await;
    let diverged = problem(&dev, ProblemKind::StateDiverged).await.to_string();
    assert!(
        diverged.contains("changed without a new version") && diverged.contains("frappe repair"),
        "{diverged}"
    );
    dev.run("snapshot").await;
    restart(&mut apps, &status, 0, FIRST).await;
    assert_eq!(sums(&apps).await, [20, 10, 10], "the snapshot keeps the fault");

    let proposal = eventually("the majority is known", async || {
        let output = dev.try_run("repair").await;
        String::from_utf8(output.stdout).ok().filter(|printed| printed.contains("--from"))
    });
    let proposal = proposal.await;
    assert!(proposal.starts_with("State 1: dev-1, dev-2\nState 2: dev-0\n"), "{proposal}");
    assert!(error_of(&dev, "repair --from dev-9 --yes").await.contains("there is no member"));
    assert_eq!(sums(&apps).await, [20, 10, 10], "nobody has said yes");

    let source = apps.remove(1);
    let writes = async {
        for _ in 0..200 {
            source.execute("1").await.unwrap();
        }
    };
    tokio::join!(dev.run("repair --yes"), writes);
    assert_eq!((sums(&apps).await, source.read(|sum| sum.0).await), (vec![210; 2], Ok(210)));
    dev.until("no problem is left", |status| status.problems.is_empty()).await;

    dev.run("replace --all").await;
    assert_eq!(sums(&start_all(&dev.ready().await, FIRST).await).await, [210; 3]);
}

#[tokio::test]
async fn a_command_that_crashes_every_app_is_named_and_skipped_and_stays_out_of_backups() {
    let (mut dev, status) = group().await;
    let third = Release { version: 3, ..FIRST };
    let apps = start_all(&status, third).await;
    apps[0].execute("1").await.unwrap();
    let log = app(&status.members[0]);
    for command in ["poison", "20", "venom", "300"] {
        log.propose(command).await;
    }
    let error = apps[1].stopped().await.to_string();
    assert!(error.contains("frappe skip 3"), "{error}");
    let crashed = problem(&dev, ProblemKind::AppCrashed).await.to_string();
    assert!(crashed.contains("position 3") && crashed.contains("`frappe skip 3`"), "{crashed}");
    let before = dev.run("log").await;

    let asked = dev.try_run("skip 3").await;
    assert!(!asked.status.success() && String::from_utf8_lossy(&asked.stdout).contains("\tpoison\n"));
    assert!(error_of(&dev, "skip 1 --yes").await.contains("migration"));
    assert!(error_of(&dev, "skip 99 --yes").await.contains("ends at position 6"));
    assert_eq!(dev.run("log").await, before, "nothing is skipped unasked");

    // The command is killed while it waits for the apps, and then the whole group restarts.
    let mut skip = std::process::Command::new(frappe_binary());
    let skip = Process::spawn(
        skip.args(["skip", "3", "--yes", "--dir"]).arg(dev.dir()),
        &dev.scratch.path().join("skip"),
    );
    until("the skip has committed", async || skip.output().contains("is skipped")).await;
    drop(skip);
    dev.stop().await;
    dev.resume(&[]);
    let status = dev.ready().await;
    assert!(dev.run("skip 3 --yes").await.contains("nothing to skip"));

    let error = try_start(&status.members[0], third).await.err().unwrap().to_string();
    assert!(error.contains("frappe skip 5"), "{error}");
    dev.run("skip 5 --yes --no-wait").await;
    app(&status.members[2]).propose("4000").await;
    let apps = start_all(&status, third).await;
    assert_eq!(sums(&apps).await, [MIGRATED + 4321; 3]);
    let after = dev.run("log").await;
    for kept in before.lines().filter(|line| !line.ends_with("poison") && !line.ends_with("venom")) {
        assert!(after.contains(kept), "{kept} has lost its position or its timestamp: {after}");
    }
    dev.until("no problem is left", |status| status.problems.is_empty()).await;

    drop(apps);
    let (restored, status) = group().await;
    let file = dev.scratch.path().join("backup");
    for (group, command) in [(&dev, &["backup"][..]), (&restored, &["restore", "--yes"])] {
        let dir = group.dir();
        let output =
            frappe([command, &[file.to_str().unwrap(), "--dir", dir.to_str().unwrap()]].concat()).await;
        assert!(output.status.success(), "{output:?}");
    }
    assert_eq!(restored.run("log").await, after);
    let own = app(&status.members[0]).log().status(StatusRequest {}).await.unwrap().into_inner();
    assert_eq!(
        (own.app_version, sums(&start_all(&status, third).await).await),
        (3, vec![MIGRATED + 4321; 3])
    );
}

#[tokio::test]
async fn a_command_that_is_in_every_snapshot_cannot_be_skipped() {
    let (dev, status) = group().await;
    assert!(dev.run("snapshot").await.contains("dev-0: the log is empty"));
    let apps = start_all(&status, FIRST).await;
    apps[0].execute("1").await.unwrap();
    assert!(dev.run("snapshot").await.contains("dev-2: saved 1 B at position 1\n"));
    assert!(error_of(&dev, "skip 1 --yes").await.contains("every member's snapshot already holds"));

    // These snapshots clip nothing, so the command is still in the log. Nobody is asked about it.
    apps[0].execute("2").await.unwrap();
    for member in &status.members {
        app(member).save(app(member).barrier().await, &"3".into()).await;
    }
    assert!(error_of(&dev, "skip 2").await.contains("every member's snapshot already holds"));
    assert_eq!(sums(&apps).await, [3; 3]);
}

#[tokio::test]
async fn an_empty_app_starts_from_the_snapshot_though_the_log_is_whole() {
    let dev = Dev::start(&["--replicas", "1", "--", "sleep", "3600"]).await;
    let status = dev.ready().await;
    let log = app(&status.members[0]);
    log.save(log.propose("1").await, &"500".into()).await;
    assert_eq!(sums(&start_all(&status, FIRST).await).await, [500]);
}

#[tokio::test]
async fn a_skip_returns_only_once_the_status_has_forgotten_the_crash() {
    let (dev, status) = group().await;
    let _crashed = start_all(&status, FIRST).await;
    app(&status.members[0]).propose("poison").await;
    problem(&dev, ProblemKind::AppCrashed).await;
    let restart = |member| eventually("the app starts", async move || try_start(member, FIRST).await.ok());
    let skip = async {
        dev.run("skip 1 --yes").await;
        dev.run("status").await
    };
    let (printed, _apps) = tokio::join!(skip, join_all(status.members.iter().map(restart)));
    assert!(!printed.contains("frappe skip"), "{printed}");
}

#[tokio::test]
async fn an_old_app_that_subscribes_before_it_says_its_version_is_sent_nothing() {
    let dev = Dev::start(&["--replicas", "1", "--", "sleep", "3600"]).await;
    let status = dev.ready().await;
    let new = try_start(&status.members[0], SECOND).await.unwrap();
    new.execute("1").await.unwrap();
    dev.until("the version has risen", |status| status.app_version == Some(2)).await;
    new.close().await;

    let old = app(&status.members[0]);
    let mut subscription = old.subscribe(None).await;
    let report = ReportAppliedRequest { version: 1, ..Default::default() };
    assert!(old.log().report_applied(report).await.is_err());
    assert_eq!(subscription.try_event().await.unwrap_err().reason(), Reason::AppVersion);
}

#[tokio::test]
async fn after_a_snapshot_no_new_member_replays_the_older_entries() {
    let (dev, status) = group().await;
    let apps = start_all(&status, FIRST).await;
    apps[0].execute("10").await.unwrap();
    dev.run("snapshot").await;
    drop(apps);
    dev.run("replace --all").await;
    let without_old_code = Release { version: 1, worth: |_, _| 0 };
    assert_eq!(sums(&start_all(&dev.ready().await, without_old_code).await).await, [10; 3]);
}

#[tokio::test]
async fn a_split_is_seen_though_the_log_grows_slowly_and_never_rests() {
    let (dev, status) = group().await;
    let mut apps = start_all(&status, FIRST).await;
    restart(&mut apps, &status, 0, Release { version: 1, worth: |number, _| 2 * number }).await;
    let writes = async {
        // They end before the first position that is hashed by its number.
        for _ in 0..1000 {
            apps[1].execute("1").await.unwrap();
            tokio::time::sleep(std::time::Duration::from_millis(50)).await;
        }
    };
    tokio::select! {
        _ = problem(&dev, ProblemKind::StateDiverged) => {}
        () = writes => panic!("the states were never compared"),
    }
    let warning = String::from_utf8(dev.try_run("replace dev-0 --no-wait").await.stderr).unwrap();
    assert!(warning.contains("the members' states differ"), "{warning}");
}
