//! Each metric moves when its thing happens, and promtool accepts every scrape.

use std::{
    io::Write,
    process::{Command, Stdio},
};

use frappe_process_tests::{Member, Setup, noise, until};

use crate::{
    snapshots::clip,
    speculation::{self, branch_while_cut_off, branch_while_frozen, validate},
};

/// The value of `frappe_SERIES`.
pub async fn metric(member: &Member, series: &str) -> f64 {
    member.metric(series).await.unwrap_or_else(|| panic!("{} has no {series}", member.name))
}

async fn becomes(member: &Member, series: &str, value: f64) {
    let what = format!("{series} of {} is {value}", member.name);
    until(&what, async || metric(member, series).await == value).await;
}

/// Opened, validated and invalidated.
async fn branches_become(member: &Member, counts: [f64; 3]) {
    for (fate, count) in ["opened", "validated", "invalidated"].into_iter().zip(counts) {
        becomes(member, &format!("branches_{fate}_total"), count).await;
    }
}

async fn assert_promtool_accepts(member: &Member) {
    let page = member.http("/metrics").await.1;
    let mut promtool = Command::new("promtool");
    let promtool = promtool.args(["check", "metrics"]).stdin(Stdio::piped()).stderr(Stdio::piped());
    let mut child = promtool.spawn().expect("promtool, which tests/run installs");
    child.stdin.take().unwrap().write_all(page.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success(), "{}\n{page}", String::from_utf8_lossy(&output.stderr));
}

#[tokio::test]
async fn commits_lag_and_the_loss_of_the_leader_show() {
    let mut group = Setup::voters(3).tls().patient().start().await;
    for command in ["a", "b", "c"] {
        group[1].app().propose(command).await;
    }
    assert_eq!(metric(&group[1], "commit_duration_seconds_count").await, 3.0);
    assert!(metric(&group[0], "sync_duration_seconds_count").await > 0.0);
    assert!(!group[2].http("/metrics").await.1.contains("apply_lag"), "no app has reported");
    let applied = Some(frappe_api::v1::Cursor::default());
    group[2].app().report(frappe_api::v1::ReportAppliedRequest { applied, ..Default::default() }).await;
    becomes(&group[2], "apply_lag_commands", 3.0).await;
    let applied = Some(group[2].app().barrier().await);
    group[2].app().report(frappe_api::v1::ReportAppliedRequest { applied, ..Default::default() }).await;
    assert_eq!(metric(&group[2], "apply_lag_commands").await, 0.0);
    until("the disk is measured", async || group[0].http("/metrics").await.1.contains("disk_size")).await;
    let free = metric(&group[0], "disk_free_bytes").await;
    assert!(0.0 < free && free < metric(&group[0], "disk_size_bytes").await);
    // The test authority's certificates last until the year 4096.
    assert_eq!(metric(&group[0], "certificate_expiry_timestamp_seconds").await, 67_090_118_400.0);
    assert_promtool_accepts(&group[0]).await;

    for member in &group.members {
        assert_eq!(metric(member, "elections_total").await, 0.0);
    }
    assert_eq!(metric(&group[1], r#"condition{type="NoLeader"}"#).await, 0.0);
    group[0].kill();
    let leader = group.leader_among(&[1, 2]).await;
    assert!(metric(&group[leader], "elections_total").await >= 1.0);
    becomes(&group[leader], "leader", 1.0).await;
    group[leader].kill();
    becomes(&group[3 - leader], r#"condition{type="NoLeader"}"#, 1.0).await;
    becomes(&group[3 - leader], "reachable_members", 1.0).await;
}

#[tokio::test]
async fn each_branch_is_counted_once_and_so_is_its_fate() {
    let mut group = speculation::start().await;
    branches_become(&group[4], [0.0, 0.0, 0.0]).await;
    let branch = branch_while_frozen(&mut group).await;
    branches_become(&group[4], [1.0, 0.0, 0.0]).await;
    assert_eq!(metric(&group[4], "speculative_branches").await, 1.0);
    validate(&mut group, branch).await;
    for member in &group.members {
        branches_become(member, [1.0, 1.0, 0.0]).await;
    }

    let mut group = speculation::start().await;
    branch_while_cut_off(&mut group).await;
    branches_become(&group[4], [1.0, 0.0, 0.0]).await;
    group[1].app().propose("rival").await;
    group.network.heal();
    for member in [0, 4] {
        becomes(&group[member], "branches_invalidated_total", 1.0).await;
        branches_become(&group[member], [1.0, 0.0, 1.0]).await;
    }
}

#[tokio::test]
async fn a_transfer_shows_its_progress_and_the_lag_behind_it() {
    let (mut group, state) = (Setup::voters(1).short_log().start().await, noise(7, 12 << 20));
    clip(&group, &state).await;
    assert_eq!(metric(&group[0], "snapshot_bytes").await, state.len() as f64);
    let new = group.prepare_member().await;
    group[new].flags.push("--transfer-bytes-per-second=65536".into());
    group[new].start().await;
    assert_eq!(metric(&group[new], r#"condition{type="NotJoined"}"#).await, 1.0);
    assert_promtool_accepts(&group[new]).await;

    group.introduce(new).await.unwrap();
    until("some has arrived", async || metric(&group[new], "transfer_received_bytes").await > 0.0).await;
    assert!(metric(&group[new], "transfer_size_bytes").await >= state.len() as f64);
    becomes(&group[new], "replication_lag_commands", metric(&group[0], "committed_position").await).await;
    group[new].flags.pop();
    group[new].start().await;
    becomes(&group[new], "ready", 1.0).await;
    becomes(&group[new], "transfer_active", 0.0).await;
    becomes(&group[new], "replication_lag_commands", 0.0).await;
}

#[tokio::test]
async fn on_request_every_line_of_the_log_is_json() {
    let mut group = Setup::voters(1).flag("--log-format=json").start().await;
    let mut refused = group[0].spawn_at(group[0].host);
    assert!(!refused.exited().await.success());
    let log = refused.output();
    let lines: Vec<serde_json::Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().any(|line| line["fields"]["message"] == "listening"), "{log}");
    assert!(lines.iter().any(|line| line["level"] == "ERROR"), "{log}");
    group[0].stop().await;
}
