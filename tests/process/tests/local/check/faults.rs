//! Each fault of an app is found at its position, and a sound app passes however it encodes its snapshots.

use super::{FAULTY, Log, check, position_of};

const DIFFER: &str = "Two processes of the app differ";
const FAILS: &str = "The app fails";

#[tokio::test]
async fn a_clock_a_random_number_and_map_order_are_found_by_the_hash() {
    let log = Log::of_faults().await;
    for (fault, cause) in [("clock", "a clock"), ("random", "a random number"), ("map-order", "a hash map")] {
        log.check(fault).await.finds(DIFFER, fault, &["The state hashes differ", cause]);
    }
}

#[tokio::test]
async fn without_a_hash_they_are_found_by_snapshots_and_deadlines() {
    let log = Log::of_faults().await;
    for (fault, evidence) in [
        ("clock", "The snapshots"),
        ("random", "random="),
        ("map-order", "the same bytes in another order"),
        ("timer", "The deadlines differ"),
    ] {
        log.check(&format!("{fault} --hash none")).await.finds(DIFFER, fault, &[evidence]);
    }
}

#[tokio::test]
async fn a_hash_that_misses_the_faulty_field_does_not_hide_it() {
    let log = Log::of_faults().await;
    let evidence = ["although the state hashes are equal"];
    log.check("random --hash partial --encoding shuffled").await.finds(DIFFER, "random", &evidence);
    // The deadline differs later, and is what a replay may notice first.
    log.check("random timer --hash partial").await.finds(DIFFER, "random", &evidence);
    let exact = log.check_with(&["--snapshots", "exact"], "map-order --hash partial").await;
    exact.finds(DIFFER, "map-order", &["in another order"]);
}

#[tokio::test]
async fn a_field_missing_from_the_snapshot_is_found_where_it_is_set_or_else_where_it_is_used() {
    let (log, cause) = (Log::of_faults().await, "A field is missing from the snapshot");
    let headline = "The state changes when the app loads its own snapshot";
    log.check("missing-field").await.finds(headline, "set-rate", &[cause]);
    for hash in ["partial", "none"] {
        let checked = log.check(&format!("missing-field --hash {hash}")).await;
        checked.finds(
            DIFFER,
            "use-rate",
            &[cause, "had begun from another's snapshot", "price=700", "price=100"],
        );
    }
}

#[tokio::test]
async fn of_several_faults_the_first_is_named() {
    let checked = Log::of_faults().await.check("exit map-order missing-field").await;
    checked.finds("The state changes when the app loads its own snapshot", "set-rate", &[]);
}

#[tokio::test]
async fn a_crash_an_exit_and_a_signal_are_located() {
    let log = Log::of_faults().await;
    let (crashed, skip) = (log.check("panic").await, format!("`frappe skip {}`", position_of("panic")));
    crashed.finds(FAILS, "panic", &["The process crashed: ", "no such account", &skip]);
    assert!(!crashed.report.contains('\x1b'));
    log.check("exit").await.finds(FAILS, "exit", &["exited with status 9", "giving up"]);
    log.check("kill").await.finds(FAILS, "kill", &["died of signal 9"]);
}

#[tokio::test]
async fn a_hang_is_located() {
    let checked = Log::of_faults().await.check_with(&["--timeout", "5s"], "hang").await;
    checked.finds(FAILS, "hang", &["made no progress in 5s"]);
}

#[tokio::test]
async fn a_snapshot_that_cannot_be_loaded_is_located() {
    let checked = Log::of_faults().await.check("unreadable").await;
    checked.finds("The app cannot load its own snapshot", "set-rate", &["a bad rate"]);
}

#[tokio::test]
async fn a_snapshot_that_cannot_be_saved_is_located() {
    let checked = Log::of_faults().await.check_with(&["--timeout", "5s"], "unwritable").await;
    checked.finds("The app cannot save a snapshot", "set-rate", &["sent no whole snapshot"]);
}

#[tokio::test]
async fn snapshots_that_vary_for_equal_states_are_no_fault() {
    let log = Log::of_faults().await;
    log.check("--encoding shuffled").await.passes(&["equal in all but order"]);
    log.check("--encoding shuffled --hash none").await.passes(&["equal in all but order", "has none"]);
    log.check("--encoding salted").await.passes(&["not compared"]);
    log.check("--encoding salted --hash none").await.is_refused("give it a hash");
    log.check("random --encoding shuffled --hash none").await.finds(DIFFER, "random", &[]);
}

#[tokio::test]
async fn a_sound_app_passes_and_is_never_told_that_it_is_ready() {
    let log = Log::of_faults().await;
    let ready_file = log.dev.scratch.path().join("ready");
    let app = [FAULTY, "--hash", "none", "--ready-file", ready_file.to_str().unwrap()];
    let checked = check(&[log.path(), "--restores", "5"], &app).await;
    checked.passes(&["positions 1 to 4000", "snapshots   equal at", "restores    at 5 positions"]);
    assert!(!ready_file.exists());
}
