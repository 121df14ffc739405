//! The headline tells the truth: of replicas that diverge, of refused writes, and of a status that is stale.

use std::fs;

use frappe_api::v1::{OpenSessionRequest, ReportAppliedRequest};
use frappe_driver::{
    Status,
    status::{Phase, ProblemKind},
};
use frappe_local::Folder;
use frappe_process_tests::{eventually, until};
use futures::future::join_all;
use rustix::process::Signal;
use tokio_util::task::AbortOnDropHandle;

use crate::{backups::fails, dev::*};

/// The exit code of `frappe status --check`, and what it prints.
async fn check(dev: &Dev) -> (i32, String) {
    let output = dev.try_run("status --check").await;
    (output.status.code().unwrap(), String::from_utf8(output.stdout).unwrap())
}

async fn check_until(dev: &Dev, code: i32, words: &str) -> String {
    eventually(&format!("the check exits with {code} and says {words:?}"), async || {
        let (found, text) = check(dev).await;
        (found == code && text.contains(words)).then_some(text)
    })
    .await
}

fn has(status: &Status, kind: ProblemKind) -> bool {
    status.problems.iter().any(|problem| problem.kind == kind)
}

#[tokio::test]
async fn a_diverged_group_is_not_ready_and_can_be_scaled_and_cured() {
    let dev = Dev::start(&["--", "sleep", "3600"]).await;
    let applied = Some(app(&dev.ready().await.members[0]).propose("one").await);
    check_until(&dev, 0, "Nothing is being compared").await;

    let folder = Folder::open(&dev.dir()).unwrap();
    let _apps = AbortOnDropHandle::new(tokio::spawn(async move {
        loop {
            for member in folder.status().unwrap().members.iter().filter(|member| member.ready) {
                let state_hash = if member.name == "dev-2" { "odd" } else { "good" }.into();
                let report = ReportAppliedRequest { applied, state_hash, ..Default::default() };
                // The member may have left meanwhile.
                let _ = app(member).log().report_applied(report).await;
            }
            tokio::time::sleep(std::time::Duration::from_millis(200)).await;
        }
    }));
    let text = check_until(&dev, 1, "dev  Degraded  the state of dev-2 differs").await;
    assert!(text.contains("\nBlocked: StateDiverged: ") && text.contains("(since 20"), "{text}");
    let began = dev.until("it has diverged", |status| has(status, ProblemKind::StateDiverged)).await;
    assert!(!began.states_uncompared && began.problems.len() == 1, "{began:?}");

    assert!(dev.run("scale 4").await.starts_with("dev  Degraded  the state of dev-2 differs"));
    let scaled = dev.until("it is still diverged", |status| has(status, ProblemKind::StateDiverged)).await;
    assert_eq!((scaled.members.len(), scaled.problems[0].since), (4, began.problems[0].since));

    dev.run("replace dev-2").await;
    check_until(&dev, 0, "dev  Ready  every member is ready").await;
    until("the end is logged", async || dev.process.output().contains("StateDiverged has ended")).await;
    assert_eq!(dev.process.output().matches("WARN StateDiverged: ").count(), 1);
}

#[tokio::test]
async fn refused_writes_degrade_a_group_and_a_callers_own_mistakes_do_not() {
    let mut dev = Dev::start(&["--replicas", "1", "--feature-level", "1", "--", "sleep", "3600"]).await;
    dev.stop().await;
    dev.resume_logging_passes(&[]);
    let app = app(&dev.ready().await.members[0]);
    let mistakes = async {
        loop {
            app.try_in_session(7, 0).await.unwrap_err();
            app.try_in_session(7, 1).await.unwrap_err();
            tokio::time::sleep(std::time::Duration::from_millis(20)).await;
        }
    };
    tokio::select! { () = dev.passes(4) => {}, () = mistakes => {} }
    assert!(!dev.process.output().contains("WritesRefused"));
    assert_eq!(check(&dev).await.0, 0);

    // At the first feature level, a full table of sessions evicts none.
    for _ in 0..16 {
        join_all((0..256).map(|_| app.open_session(600))).await;
    }
    let text = eventually("the refusals are named", async || {
        app.log().open_session(OpenSessionRequest::default()).await.unwrap_err();
        app.propose("a write without a session").await;
        Some(check(&dev).await).filter(|(code, _)| *code == 1)
    });
    let (_, text) = text.await;
    assert!(text.starts_with("dev  Degraded  dev-0: writes are refused: the group has 4096 open"), "{text}");
    check_until(&dev, 0, "every member is ready").await;
}

#[tokio::test]
async fn a_frozen_dev_does_not_vouch_for_a_dead_leader() {
    let mut dev = Dev::start(&["--replicas", "1"]).await;
    let before = dev.ready().await;
    dev.process.signal(Signal::STOP);
    signal(&before.members[0], Signal::KILL);
    let text = check_until(&dev, 1, "dev  Unknown  the status is stale").await;
    assert!(
        text.contains("voter  unknown") && !text.contains("leader") && !text.contains("led by"),
        "{text}"
    );
    let shown: Status = serde_json::from_str(&dev.run("status -o json").await).unwrap();
    assert_eq!((shown.phase, shown.leader, shown.members[0].ready), (Phase::Unknown, None, false));
    fails(&dev, "frappe scale 1 --timeout 100ms --dir group", "the status is stale").await;
    fails(&dev, "frappe recover --yes --dir group", "the status is stale").await;

    // Release 0.1.0 gives no sign of life, so its silence proves nothing.
    let file = dev.dir().join("status.json");
    let written = fs::read_to_string(&file).unwrap();
    fs::write(&file, written.replace(r#""heartbeat": true,"#, "")).unwrap();
    check_until(&dev, 3, "Warning: StatusUnverified").await;
    fs::write(&file, written).unwrap();

    dev.process.signal(Signal::CONT);
    check_until(&dev, 0, "dev  Ready").await;
}

#[tokio::test]
async fn a_dev_that_cannot_write_its_status_says_so_to_readers_and_in_its_log() {
    let dev = Dev::start(&["--replicas", "1"]).await;
    // Unlike a lack of rights, this stops root too.
    let obstacle = dev.dir().join("status.json.new");
    until("the draft's name is taken", async || fs::create_dir(&obstacle).is_ok()).await;
    signal(&dev.ready().await.members[0], Signal::KILL);
    check_until(&dev, 1, "dev  Unknown  the status is stale: `frappe dev` cannot write it").await;
    until("it is logged", async || dev.process.output().contains("CannotProceed: cannot write")).await;
    fs::remove_dir(&obstacle).unwrap();
    check_until(&dev, 0, "dev  Ready").await;
}
