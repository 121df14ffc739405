//! Proof that the checks bite: each fault that the core, the store and the planner can be given must fail one.

use frappe_core::mutants::activate;

use crate::{
    attempt,
    random::{self, UNDER_LOAD_EVERY},
    schedules, storage,
};

/// How many seeds a fault gets, after the schedules and the store's checks have missed it.
const SEEDS: u64 = 300;

/// Each with the rule of `docs/protocol.md` that it breaks.
const MUTANTS: &[(&str, &str)] = &[
    ("minority-quorum", "1"),
    ("idle-members-vote", "1"),
    ("promise-ignored", "1"),
    ("prefix-unchecked", "1"),
    ("undercut-staging-kept", "1"),
    ("longest-log-wins", "1"),
    ("ballot-raised-early", "1"),
    ("chosen-in-any-ballot", "1"),
    ("stale-leader-stays", "1"),
    ("copy-drops-suffix", "1"),
    ("copy-lowers-promise", "1"),
    ("ack-before-sync", "2"),
    ("promise-before-sync", "2"),
    ("leader-counts-unsynced", "2"),
    ("ballots-compared-across-branches", "2"),
    ("append-after-seal", "3"),
    ("no-resubmission", "3"),
    ("id-without-parent", "4"),
    ("first-leader-in-any-run", "5"),
    ("recon-ends-any-branch", "5"),
    ("join-resets", "6"),
    ("recon-valid-when-child-chooses", "7"),
    ("no-noop", "8"),
    ("outvoted-branch-kept", "8"),
    ("orphan-kept", "8"),
    ("parent-abandoned", "9"),
    ("voting-waits-for-state", "10"),
    ("nothing-spilled", "10"),
    ("no-backfill", "10"),
    ("backfill-by-log-end", "10"),
    ("unchosen-spilled", "10"),
    ("speculative-branch-spilled", "10"),
    ("copy-drops-backlog", "10"),
    ("backlog-clipped", "10"),
    ("retired-member-named", "11"),
    ("history-claimed-early", "11"),
    ("deleted-before-retired", "11"),
    ("deleted-before-history-moved", "11"),
    ("no-deduplication", "12"),
    ("gaps-delivered", "12"),
    ("session-retry-delivered", "12"),
    ("time-goes-back", "12"),
    ("read-without-round", "13"),
    ("read-ignores-adopted", "13"),
    ("read-in-any-branch", "13"),
    ("sealed-leader-serves-reads", "13"),
    ("read-ids-repeat", "13"),
    ("elections-disturb", "14"),
    ("fetch-stops-and-waits", "15"),
    ("writers-never-slowed", "15"),
    ("transfer-log-clipped", "15"),
    ("partial-snapshot-dropped", "15"),
    ("fetched-snapshot-removed", "15"),
    ("fetched-log-clipped-at-start", "15"),
    ("level-unchecked", "16"),
    ("backlog-before-its-level", "16"),
    ("level-in-old-format", "16"),
    ("level-raised-early", "16"),
    ("planned-change-hurries", "plan"),
    ("tolerance-counts-laggards", "plan"),
    ("source-deleted", "plan"),
    ("speculation-always-validated", "view"),
    ("old-copy-votes", "store"),
    ("log-not-synced", "store"),
    ("folder-not-synced", "store"),
    ("recovery-not-synced", "store"),
    ("checksum-unchecked", "store"),
    ("snapshot-unchecked", "store"),
    ("damage-taken-for-torn", "store"),
    ("clip-past-snapshot", "store"),
    ("resumed-transfer-not-rewritten", "store"),
    ("prehistory-has-voters", "epoch"),
    ("salvage-drops-accepted", "epoch"),
    ("salvage-by-ballot-alone", "epoch"),
    ("fence-forgotten", "epoch"),
    ("joins-without-history", "epoch"),
    ("staged-unchecked", "epoch"),
    ("old-epoch-deleted-first", "epoch"),
    ("backup-unchecked", "epoch"),
    ("export-clipped", "epoch"),
];

/// Where the first check failed, and its message.
fn first_failure(seeds: u64) -> Option<(String, String)> {
    let scripted = schedules::ALL
        .iter()
        .chain(storage::ALL)
        .find_map(|(name, run)| Some((name.to_string(), attempt(run).err()?)));
    let seeded = |seed| Some((format!("seed {seed}"), attempt(|| random::run(seed, false)).err()?));
    // Runs under load are rare among the seeds, so later ones of that kind are added.
    let later = (seeds..).filter(|seed| (seed + 1) % UNDER_LOAD_EVERY == 0).take(seeds as usize / 4);
    scripted.or_else(|| (0..seeds).chain(later).find_map(seeded))
}

/// True if every one of the named faults, or of all, is caught.
pub fn hunt(names: &[String]) -> bool {
    if let Some(unknown) = names.iter().find(|name| MUTANTS.iter().all(|(known, _)| known != name)) {
        println!("there is no mutant {unknown}");
        return false;
    }
    std::panic::set_hook(Box::new(|_| {}));
    if let Some((place, message)) = first_failure(10) {
        println!("with nothing broken, {place} fails: {message}");
        return false;
    }
    let (mut caught, mut survived) = (0, 0);
    println!("{:<6}{:<34}{:<72}check", "rule", "fault", "caught in");
    for (name, rule) in
        MUTANTS.iter().filter(|(name, _)| names.is_empty() || names.iter().any(|wanted| wanted == name))
    {
        activate(name);
        let failure = first_failure(SEEDS);
        *if failure.is_some() { &mut caught } else { &mut survived } += 1;
        let (place, message) = failure.unwrap_or(("SURVIVED".into(), String::new()));
        let line = message.lines().next().unwrap_or_default();
        println!(
            "{rule:<6}{name:<34}{place:<72}{:.90}",
            line.split_once("` failed: ").map_or(line, |(_, check)| check)
        );
    }
    println!("{caught} caught, {survived} survived");
    survived == 0
}
