//! An old release against a new one, app versions, and migrations.

use frappe_api::v1::StatusRequest;
use frappe_process_tests::until;

use super::{Checked, FAULTY, LENGTH, Log, commit, position_of};
use crate::dev::*;

async fn compare(log: &Log, old: &str, new: &str) -> Checked {
    log.check_with(&["--old", &format!("'{FAULTY}' {old}")], new).await
}

#[tokio::test]
async fn a_release_that_changes_what_a_command_does_is_found_with_or_without_a_hash() {
    let log = Log::of_faults().await;
    for hash in ["--hash whole", "--hash none"] {
        let checked = compare(&log, hash, &format!("change --encoding commented {hash}")).await;
        checked.finds("The releases differ", "change", &["Raise its version"]);
    }
}

#[tokio::test]
async fn a_release_with_a_migration_a_new_hash_and_a_compatible_format_passes() {
    let checked = compare(&Log::of_faults().await, "--hash none", "--version 2 --encoding commented").await;
    checked.passes(&["load each other's snapshots", "for version 2, on the final state"]);
}

#[tokio::test]
async fn each_release_must_load_the_others_snapshots() {
    let log = Log::of_faults().await;
    let backwards = compare(&log, "", "--encoding incompatible").await;
    backwards
        .fails(&["The old release cannot load the new release's snapshot at position 1.", "unknown line"]);
    let forwards = compare(&log, "--encoding incompatible", "").await;
    forwards.fails(&["The new release cannot load the old release's snapshot at position 1."]);
    let lossy = compare(&log, "missing-field", "").await;
    lossy.fails(&[&format!("at position {}.", position_of("set-rate"))]);
}

#[tokio::test]
async fn a_crash_that_the_new_release_has_fixed_is_told_apart() {
    let checked = compare(&Log::of_faults().await, "exit", "").await;
    checked.finds("The old release fails", "exit", &["The new release has fixed this"]);
}

#[tokio::test]
async fn a_migration_that_is_yet_to_run_is_tried_on_the_final_state() {
    let log = Log::of_faults().await;
    let place = format!("at position {}.\n\nThat is after the log's end", LENGTH + 1);
    log.check("random-migration --version 2").await.fails(&[&place, "Two processes", "version 2"]);
    compare(&log, "", "failing-migration --version 2").await.fails(&[&place, "no such column"]);
}

#[tokio::test]
async fn a_log_with_a_migration_a_tick_and_a_blank_is_replayed_as_it_was_applied() {
    let dev = Dev::start(&["--replicas", "1", "--", FAULTY, "--version", "2"]).await;
    let app = app(&dev.ready().await.members[0]);
    let status = async || app.log().status(StatusRequest {}).await.unwrap().into_inner();
    until("the version has risen", async || status().await.app_version == 2).await;
    commit(&app, ["version", "exit", "timer"].map(String::from)).await;
    until("the timer has fired", async || dev.run("log").await.contains("\ttick\n")).await;
    dev.run("skip 3 --yes").await;
    commit(&app, ["random".to_owned()]).await;
    let log = Log::of(dev).await;

    log.check("exit --version 2 --oldest-version 2").await.passes(&["positions 1 to 7"]);
    log.check("random-migration --version 2").await.fails(&["at position 1.", "\t\tmigration\n"]);
    // The snapshots in the report show what the app was told.
    let checked = log.check("random --version 2").await;
    checked.fails(&["at position 7.", "migrated=1", "ticked=5"]);
    log.check("").await.is_refused("the app has version 1, and the log has risen to 2");
    compare(&log, "", "--version 2").await.is_refused("the old release has version 1");
    log.check("--version 3 --oldest-version 3").await.is_refused("position 1 is of version 2");
}
