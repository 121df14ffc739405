//! A bucket that is down.

use std::net::TcpListener;

use frappe_process_tests::until;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use super::*;
use crate::backups::{fails, shell};

async fn shows_failure(dev: &Dev) {
    dev.until("the failure is shown", |status| has_problem(status, ProblemKind::ArchiveFailed)).await;
}

#[tokio::test]
async fn a_bucket_that_is_down_stops_no_write_and_is_caught_up_even_from_members_that_were_replaced() {
    let shelf = Shelf::new();
    let (dev, url) = (shelf.group(&[SMALL_LOG]).await, shelf.url());
    // With the start of the log archived and then clipped, a new member can only be given a snapshot.
    archived(&dev, increment(&dev, WRITES_PER_LOG).await).await;
    shelf.take_down();
    let during = point(&dev, increment(&dev, 5).await).await;
    increment(&dev, 3 * WRITES_PER_LOG).await;
    shows_failure(&dev).await;
    assert!(dev.run("status").await.contains("ArchiveFailed: cannot keep up the archive: cannot "));
    let asked = shell(&dev, "frappe backup now --dir group; frappe restore now --dir group").await;
    assert!(String::from_utf8_lossy(&asked.stdout).contains("may be impossible to undo"), "{asked:?}");

    dev.run("replace --all --no-wait").await;
    let is_waiting =
        |status: &Status| status.message.contains("until the archive has the log that is only on dev-");
    dev.until("old members are kept", is_waiting).await;
    let last = increment(&dev, 2 * WRITES_PER_LOG).await;
    shelf.bring_up();
    let is_done =
        |status: &Status| names(status) == ["dev-3", "dev-4", "dev-5"] && status.problems.is_empty();
    dev.until("they are gone", is_done).await;
    assert_unbroken(&dev, &url, last).await;
    restore_to(&dev, &url, during).await;
}

async fn metric(address: &str, name: &str) -> Option<f64> {
    let mut socket = TcpStream::connect(address).await.unwrap();
    socket.write_all(b"GET /metrics HTTP/1.1\r\nhost: frappe\r\nconnection: close\r\n\r\n").await.unwrap();
    let (mut page, prefix) = (String::new(), format!("frappe_archive_{name} "));
    socket.read_to_string(&mut page).await.unwrap();
    page.lines().find_map(|line| line.strip_prefix(&prefix)).map(|value| value.parse().unwrap())
}

#[tokio::test]
async fn beyond_the_cap_a_gap_is_reported_and_a_new_window_begins() {
    // No other test listens on this host, so the port stays free.
    let address = TcpListener::bind("127.0.19.1:0").unwrap().local_addr().unwrap().to_string();
    let (shelf, health) = (Shelf::new(), format!("--sidecar-arg=--health-listen={address}"));
    let (dev, url) = (shelf.group(&[ALONE, SMALL_LOG, "--archive-max-log=32Ki", &health]).await, shelf.url());
    let metrics =
        async |names: [&str; 4]| futures::future::join_all(names.map(|name| metric(&address, name))).await;
    let states = ["uploader", "failing", "gaps", "lag_seconds"];
    let before = point(&dev, increment(&dev, 5).await).await;
    archived(&dev, 5).await;
    assert_eq!(metrics(states).await, [1.0, 0.0, 0.0, 0.0].map(Some));

    shelf.take_down();
    let lost = point(&dev, increment(&dev, 5).await).await;
    shows_failure(&dev).await;
    assert!(
        metric(&address, "failing").await == Some(1.0) && metric(&address, "lag_seconds").await > Some(0.0)
    );
    increment(&dev, 4 * WRITES_PER_LOG).await;
    until("the log is given up", async || !dev.run("log --from 6").await.starts_with("6\t")).await;
    shelf.bring_up();
    let last = increment(&dev, 1).await;
    let archive = archived(&dev, last).await;
    let [gap] = &archive.gaps[..] else { panic!("{archive:?}") };
    assert!(
        before.time <= gap.from && gap.from < lost.time && Some(gap.to) == archive.earliest_time,
        "{archive:?}"
    );
    let shown = dev.run("status").await;
    assert!(
        shown.contains("ArchiveGap") && shown.contains(&format!("  gap     {:.6} to", gap.from)),
        "{shown}"
    );
    until("the metrics show it", async || metrics(states).await == [1.0, 0.0, 1.0, 0.0].map(Some)).await;
    for (name, time) in [("earliest", archive.earliest_time), ("latest", archive.latest_time)] {
        let seconds = metric(&address, &format!("{name}_timestamp_seconds")).await.unwrap();
        assert!((seconds - time.unwrap().as_duration().as_secs_f64()).abs() < 1e-3, "{name}: {seconds}");
    }

    let verified = shell(&dev, &format!("frappe backup --verify {url}")).await;
    let report = String::from_utf8_lossy(&verified.stdout);
    assert!(report.contains("Gap: no time between") && report.contains("has the commands 6 to "), "{report}");
    assert_eq!(verified.status.code(), Some(3));
    let into_the_gap = format!("{url} --until-time {}", lost.time);
    fails(&dev, &format!("frappe restore {into_the_gap} --dir group --yes"), "(positions 0 to 5)").await;
    restore(&dev, &url, last).await;
    restore(&dev, &format!("{into_the_gap} --accept-earlier-end"), 5).await;
}
