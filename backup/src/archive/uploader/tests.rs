//! Seeded runs of real uploaders, on a paused clock, between model groups and a faulty store.
//!
//! - `history` is what an epoch has committed, and `group` what each of its members has of that;
//! - `store` is the bucket;
//! - `host` runs a group's uploaders and keeps its status, and `run` makes things happen to it;
//! - `checks` compares the bucket and the status with the histories.
//!
//! `FRAPPE_ARCHIVE_SEEDS=100..5000` runs other seeds than the usual few. A single seed prints what happens.

mod checks;
mod group;
mod history;
mod host;
mod run;
mod store;

use std::{
    ops::Range,
    panic::{UnwindSafe, catch_unwind},
};

use self::{
    host::{Event, Tally},
    run::Run,
};
use crate::archive::mutants::{BROKEN, Mutant};

fn on_paused_clock<T>(run: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    runtime.unwrap().block_on(run)
}

/// The error is the message of the check that has failed.
fn message_of(run: impl FnOnce() -> Tally + UnwindSafe) -> Result<Tally, String> {
    catch_unwind(run).map_err(|panic| panic.downcast::<String>().map_or("a panic".into(), |message| *message))
}

fn run_seed(seed: u64) -> Result<Tally, String> {
    message_of(|| on_paused_clock(async { Run::random(seed, seeds().count() == 1).play_at_random().await }))
}

fn seeds() -> Range<u64> {
    let Ok(range) = std::env::var("FRAPPE_ARCHIVE_SEEDS") else { return 0..20 };
    let (first, end) = range.split_once("..").expect("FRAPPE_ARCHIVE_SEEDS is a range, such as 0..1000");
    first.parse().unwrap()..end.parse().unwrap()
}

#[test]
fn every_window_that_is_claimed_is_restorable_whatever_fails() {
    let (mut tally, mut failures) = (Tally::new(), Vec::new());
    for seed in seeds() {
        match run_seed(seed) {
            Ok(seen) => seen.into_iter().for_each(|(what, count)| *tally.entry(what).or_default() += count),
            Err(message) => failures.push(format!("seed {seed}: {message}")),
        }
    }
    println!("{tally:?}");
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    let rare = ["a restore with a skip", "a restore of an earlier epoch", "a gap", "a fork", "a deletion"];
    for what in rare.into_iter().filter(|_| seeds().count() >= 20) {
        assert!(tally.contains_key(what), "no run had {what}");
    }
}

/// A step is the moment before a request is sent to the store, or the moment after.
#[test]
fn an_uploader_may_be_killed_at_any_step() {
    use Event::*;
    let burst = [Commit, Commit, Commit, Commit, Save(0), Save(1), Save(2), Clip(0), Clip(1), Clip(2)];
    let schedule = [&burst[..], &[Skip, Rise], &burst, &[Flush, NewEpoch], &burst, &[AllWell; 15]].concat();
    for step in 1.. {
        let tally = on_paused_clock(async { Run::killing_at(step).play(&schedule).await });
        if !tally.contains_key("the chosen kill") {
            assert!(step > 80 && tally.contains_key("a deletion"), "only {step} steps: {tally:?}");
            return;
        }
    }
}

#[test]
fn a_window_that_the_log_has_left_behind_is_joined_to_what_follows() {
    use Event::*;
    let schedule =
        [&[Commit, AllWell, AllWell, AllWell][..], &[Lag(0), Lag(1), Lag(2), Commit, Commit, SecondRoot]];
    let play = || on_paused_clock(async { Run::calm().play(&schedule.concat()).await });
    assert!(!play().contains_key("a gap"));
    BROKEN.set(Some(Mutant::DeadEndLeft));
    assert!(message_of(play).is_err_and(|message| message.starts_with("gap:")));
}

#[test]
fn those_runs_notice_each_broken_rule() {
    use Mutant::*;
    // Each search begins at the seed that last caught the mutant, only to save time.
    for (mutant, check, first) in [
        (CountedBeforeItIsStored, "claim:", 4),
        (ChainIgnoresTheLine, "claim:", 1),
        (VoidSnapshotGoesOn, "restore:", 0),
        (LaterSkipApplied, "restore:", 10),
        (DeletedWithoutGrace, "claim:", 8),
        (LogDeletedFirst, "hole:", 0),
        (OtherGroupExpires, "owner:", 8),
        (AgeIgnored, "age:", 63),
        (CountIgnored, "count:", 1),
        (OwnClockTrusted, "age:", 69),
        (GapThoughAnotherHasTheLog, "gap:", 78),
        (IdleSnapshotRepeated, "idle:", 0),
    ] {
        BROKEN.set(Some(mutant));
        let seed = (first..first + 500)
            .find(|&seed| run_seed(seed).is_err_and(|message| message.starts_with(check)));
        println!("{mutant:?} is caught by seed {seed:?}");
        assert!(seed.is_some(), "no seed fails the check {check:?} with {mutant:?}");
    }
}
