//! A member whose app is frozen or absent leaves the Service, as long as another member can take its clients.

use std::{
    io::{self, Read},
    time::Duration,
};

use frappe_api::{admin::AppState, v1::ReportAppliedRequest};
use frappe_process_tests::{Member, Setup, until, within};
use frappe_sdk::{Entry, Options, Replica, Snapshot, StateMachine};
use rustix::process::Signal;

use crate::metrics::metric;

const SHORT_TIMEOUT: &str = "--app-timeout-ms=3000";

async fn probe_becomes(member: &Member, code: u16, words: &str) {
    until(&format!("{} answers {code} {words}", member.name), async || {
        let (answer, body) = member.http("/readyz").await;
        answer == code && body.contains(words)
    })
    .await;
}

async fn app_becomes(member: &Member, state: AppState) {
    member.observe_until(&format!("its app is {state:?}"), |seen| seen.app() == state).await;
}

fn signal_kv(member: &mut Member, signal: Signal) {
    member.kv.as_mut().unwrap().signal(signal);
}

#[tokio::test]
async fn a_frozen_app_leaves_the_service_unless_all_are_frozen() {
    let mut group = Setup::voters(2).flag(SHORT_TIMEOUT).start().await;
    group.start_kv(&[]).await;
    for member in &group.members {
        member.observe_until("its app has reported", |seen| seen.app_has_reported).await;
    }
    signal_kv(&mut group[1], Signal::STOP);
    probe_becomes(&group[1], 503, "stopped reporting").await;
    assert_eq!(metric(&group[1], r#"condition{type="AppUnresponsive"}"#).await, 1.0);
    assert_eq!(group[1].http("/livez").await.0, 200);
    // The frozen app's sidecar still votes.
    group[0].kv().await.run::<()>("SET key value").await;

    signal_kv(&mut group[0], Signal::STOP);
    group[0].condition("AppUnresponsive").await;
    for member in &group.members {
        probe_becomes(member, 200, "").await;
    }

    signal_kv(&mut group[1], Signal::CONT);
    probe_becomes(&group[0], 503, "stopped reporting").await;
    app_becomes(&group[1], AppState::Following).await;
    probe_becomes(&group[1], 200, "").await;
    assert_eq!(group[1].kv().await.run::<String>("GET key").await, "value");
}

#[tokio::test]
async fn an_app_must_subscribe_and_need_not_report_but_must_apply_if_it_does() {
    let group = Setup::voters(2).flag(SHORT_TIMEOUT).start().await;
    probe_becomes(&group[1], 200, "").await;
    let _never_reports = group[0].app().subscribe(None).await;
    probe_becomes(&group[1], 503, "does not follow the log").await;
    assert!(group[1].status().await.ready, "an app may wait for this before it subscribes");

    let app = group[1].app();
    let _deadlocked = app.subscribe(None).await;
    probe_becomes(&group[1], 200, "").await;
    let applied = Some(app.propose("applied").await);
    let end = app.propose("never applied").await;
    until("it is stuck", async || {
        app.report(ReportAppliedRequest { applied, periodic: true, ..Default::default() }).await;
        group[1].http("/readyz").await.1.contains("stopped applying")
    })
    .await;
    assert_eq!(group[0].observe().await.app(), AppState::Following);
    app.report(ReportAppliedRequest { applied: Some(end), ..Default::default() }).await;
    probe_becomes(&group[1], 200, "").await;
}

/// Takes a tenth of a second for each command.
struct Slow;

impl StateMachine for Slow {
    type Output = ();

    fn apply(&mut self, _: &Entry) {
        std::thread::sleep(Duration::from_millis(100));
    }

    fn snapshot(&mut self) -> io::Result<impl Read + Send + 'static> {
        Ok(io::empty())
    }

    fn restore(&mut self, _: Option<Snapshot>) -> io::Result<()> {
        Ok(())
    }
}

#[tokio::test]
async fn the_sdk_reports_in_the_middle_of_a_slow_batch() {
    const COMMANDS: u64 = 50;
    let group = Setup::voters(1).start().await;
    group[0].app().fill(COMMANDS, 1).await;
    let mut options = Options::default();
    options.endpoint = group[0].endpoint();
    // It has one thread, like the kv example.
    let app = tokio::task::spawn_blocking(move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(Replica::start_with(Slow, options)).map(drop)
    });
    let is_midway = |applied| (1..COMMANDS).contains(&applied);
    group[0].status_until("it has reported midway", |status| is_midway(status.members[0].applied)).await;
    within("the app to catch up", app).await.unwrap().unwrap();
}
