//! The group's app version, skips and repairs (rules 22 and 23).

use std::sync::Arc;

use frappe_core::{Command, Position, Rise};
use frappe_member::{AmendError, ConditionKind, WishProgress, conditions};
use frappe_store::{Salvage, Terms, backup::Reader};

use super::{
    attachments::{app, freeze_app, submit, with_apps},
    *,
};
use crate::{Cluster, SimDisk, TIMEOUT, Tuning, app::Asked, attached::AppKind, member::name};

fn has_condition(cluster: &Cluster, m: usize, kind: ConditionKind) -> bool {
    conditions(&cluster.members[m].process().unwrap().member).iter().any(|condition| condition.kind == kind)
}

fn version(cluster: &Cluster, m: usize) -> u64 {
    cluster.replica(m).state().trunk_state.annotations().version()
}

/// Three voters with apps, and a history of three commands and a tick.
fn with_history() -> Cluster {
    let mut cluster = with_apps(AppKind::default());
    (0..3).for_each(|_| _ = cluster.commit(A, 8));
    cluster.settle();
    assert_eq!(cluster.checker.committed(), Position(4), "the schedule: the first command sets the timer");
    cluster
}

/// Has the member's own app save its state, and clips the log.
fn save_and_clip(cluster: &mut Cluster, m: usize) {
    let wish = cluster.act(m, |process| process.member.wish_for_snapshot()).unwrap();
    cluster.until("the member has saved and clipped", |cluster| {
        cluster.members[m].process().unwrap().member.progress_of(wish) == WishProgress::Clipped
    });
}

pub fn the_version_rises_once_every_app_has_it_and_old_entries_keep_theirs() {
    let cluster = &mut with_history();
    [A, B].into_iter().for_each(|m| cluster.deploy(m, 0, 3));
    cluster.run_for(5 * TIMEOUT);
    assert_eq!(version(cluster, A), 1, "versions: the group has risen while an app was old");
    cluster.deploy(C, 0, 2);
    cluster.until("the group rises", |cluster| version(cluster, C) == 2);
    cluster.commit(A, 8);
    cluster.deploy(C, 0, 3);
    cluster.until("the group rises again", |cluster| version(cluster, B) == 3);
    // Only version 3 has a migration.
    assert_eq!(
        cluster.checker.committed(),
        Position(6),
        "versions: a rise took a position that it should not"
    );
    cluster.deploy(B, 0, 3);
    cluster.settle();
}

pub fn an_app_that_is_older_than_the_group_is_refused() {
    let cluster = &mut with_history();
    (A..=C).for_each(|m| cluster.deploy(m, 0, 2));
    cluster.until("the group rises", |cluster| version(cluster, C) == 2);
    cluster.commit(A, 8);
    cluster.deploy(C, 0, 1);
    cluster.run_for(TIMEOUT);
    assert!(has_condition(cluster, C, ConditionKind::AppRefused), "versions: an old app is not refused");
    cluster.deploy(C, 0, 2);
    cluster.settle();
    assert!(!has_condition(cluster, C, ConditionKind::AppRefused), "true status: a refusal is over");
}

/// A deposed leader's rise commits late. Taking it would run the migration to version 3 a second time.
pub fn a_rise_from_an_earlier_version_is_declined() {
    let cluster = &mut with_history();
    (A..=C).for_each(|m| cluster.deploy(m, 0, 3));
    cluster.until("the group rises", |cluster| version(cluster, A) == 3);
    let end = cluster.position(A);
    cluster
        .submit(B, vec![(Asked::Service, Command::rise(Rise { previous: 1, version: 3, migrates: true }))]);
    cluster.run_for(TIMEOUT);
    assert_eq!(cluster.position(A), end, "versions: a migration is in the log twice");
}

/// The old voters are cut off, so the rise and the command after it are ordered in a speculative branch.
pub fn speculation_halts_at_a_rise() {
    let cluster = &mut Cluster::scripted(4, 3);
    cluster.raise_level(A);
    cluster.add_app(A, AppKind { speculative: true, version: 2, ..AppKind::default() });
    cluster.commit(A, 8);
    cluster.run_for(TIMEOUT);
    cluster.separate(&[A, D], &[B, C]);
    cluster.reconfigure(A, &[A, D]);
    let before = cluster.propose(A);
    cluster
        .submit(A, vec![(Asked::Service, Command::rise(Rise { previous: 1, version: 2, migrates: false }))]);
    cluster.propose(A);
    cluster.run_for(TIMEOUT);
    assert!(cluster.speculates(A, before), "the schedule: nothing is speculative");
    cluster.reconnect();
    cluster.until("the branch is valid", |cluster| version(cluster, A) == 2);
    cluster.deploy(A, 0, 2);
    cluster.settle();
}

pub fn a_skip_lets_apps_that_all_crash_go_on_and_keeps_every_other_command() {
    let cluster = &mut with_history();
    let poison = Position(5);
    (A..=C).for_each(|m| cluster.with_app(m, 0, |app, _| app.crashes_at = Some(poison)));
    cluster.commit(A, 8);
    cluster.until("every member shows the crash", |cluster| {
        (A..=C).all(|m| has_condition(cluster, m, ConditionKind::AppCrashed))
    });
    let meanwhile = cluster.commit(B, 8);
    assert_eq!(cluster.skip(B, poison), Some(Ok(())));
    // Whoever asked for the skip need not stay.
    cluster.until("the skip commits", |cluster| cluster.checker.amendments.is_skipped(poison));
    cluster.cut_power(B);
    cluster.settle();
    assert_eq!(cluster.position_of(meanwhile), Position(6));
    assert!((A..=C).all(|m| app(cluster, m).lineage().omits(poison)));
    assert!(!has_condition(cluster, A, ConditionKind::AppCrashed), "true status: the crash is over");
    assert_eq!(cluster.skip(A, poison), Some(Err(AmendError::AlreadySkipped)));
}

/// Every app has applied the command. B's snapshot holds it too, and C's app is away during the skip.
pub fn a_skip_makes_void_every_state_and_snapshot_that_holds_the_command() {
    let cluster = &mut with_history();
    save_and_clip(cluster, B);
    freeze_app(cluster, C, true);
    assert_eq!(cluster.skip(B, Position(2)), Some(Err(AmendError::InTheSnapshot)));
    assert_eq!(cluster.skip(A, Position(2)), Some(Ok(())));
    cluster.run_for(10 * TIMEOUT);
    cluster.attach(C, 0);
    freeze_app(cluster, C, false);
    cluster.settle();
    assert!((A..=C).all(|m| app(cluster, m).lineage().omits(Position(2))));
}

/// Only A can still build the state without the command, and its app saves while the skip is on its way.
pub fn the_member_that_proposes_a_skip_keeps_its_older_state() {
    let cluster = &mut with_history();
    [B, C].into_iter().for_each(|m| save_and_clip(cluster, m));
    cluster.separate(&[A], &[B, C]);
    assert_eq!(cluster.skip(A, Position(2)), Some(Ok(())));
    cluster.snapshot(A, Position(3));
    cluster.settle();
    assert!((A..=C).all(|m| app(cluster, m).lineage().omits(Position(2))));
}

fn flaws(cluster: &Cluster, members: &[usize]) -> Vec<u8> {
    members.iter().map(|&m| app(cluster, m).lineage().flaw).collect()
}

/// C is down during the repair, and D joins after it with C's void snapshot as the nearest.
pub fn a_repair_gives_one_state_to_every_member_and_loses_no_command() {
    let cluster = &mut with_history();
    for m in A..=C {
        cluster.with_app(m, 0, |app, _| app.spoil(m as u8 + 1));
        save_and_clip(cluster, m);
    }
    cluster.kill(C);
    let before = submit(cluster, A);
    assert_eq!(cluster.repair_from(B), Some(Ok(())));
    let after = submit(cluster, A);
    cluster.run_for(10 * TIMEOUT);
    assert_eq!(flaws(cluster, &[A, B]), [2, 2], "repairs: the states still differ");
    cluster.settle();
    assert_eq!(flaws(cluster, &[A, B, C]), [2, 2, 2], "repairs: a member that was down keeps its state");
    assert!(cluster.position_of(before) < cluster.position_of(after));
}

/// B loses its snapshot. Its log reaches back to the start, so its app could replay it all, and get another state.
pub fn the_source_of_a_repair_starts_again_from_the_state_that_it_gave() {
    let mut tuning = Tuning::default();
    tuning.replica.segment_bytes = 1 << 20;
    let cluster = &mut Cluster::scripted_with(tuning, 3, 3);
    cluster.raise_level(A);
    (A..=C).for_each(|m| _ = cluster.add_app(m, AppKind::default()));
    cluster.commit(A, 8);
    cluster.settle();
    cluster.with_app(B, 0, |app, _| app.spoil(2));
    cluster.repair_from(B);
    cluster.until("A has taken the state", |cluster| flaws(cluster, &[A]) == [2]);
    cluster.cut_power(B);
    let mut files = cluster.members[B].disk.files();
    files.retain(|name, _| !name.starts_with("snapshot-"));
    (cluster.members[B].disk, cluster.members[B].harmed) = (SimDisk::with_files(files), true);
    // Its old app must not save the state again.
    freeze_app(cluster, B, true);
    cluster.start(B);
    cluster.run_for(TIMEOUT);
    cluster.deploy(B, 0, 1);
    cluster.settle();
    assert_eq!(flaws(cluster, &[A, B, C]), [2, 2, 2], "repairs: the source has left its own state");
}

pub fn a_repair_whose_source_is_lost_is_overruled_by_another() {
    let cluster = &mut with_history();
    (A..=C).for_each(|m| cluster.with_app(m, 0, |app, _| app.spoil(m as u8 + 1)));
    save_and_clip(cluster, A);
    freeze_app(cluster, C, true);
    cluster.repair_from(C);
    cluster.until("A waits", |cluster| has_condition(cluster, A, ConditionKind::AwaitingState));
    cluster.kill(C);
    assert_eq!(cluster.repair_from(A), Some(Ok(())));
    cluster.run_for(10 * TIMEOUT);
    freeze_app(cluster, C, false);
    cluster.settle();
    assert_eq!(flaws(cluster, &[A, B, C]), [1, 1, 1], "repairs: the later one does not count");
}

/// B runs two apps whose states differ. The first has saved the snapshot.
pub fn a_repair_also_settles_the_apps_of_its_source() {
    let cluster = &mut with_history();
    cluster.with_app(B, 0, |app, _| app.spoil(2));
    save_and_clip(cluster, B);
    let other = cluster.add_app(B, AppKind::default());
    cluster.settle();
    cluster.with_app(B, other, |app, _| app.spoil(9));
    cluster.repair_from(B);
    cluster.settle();
    assert_eq!(
        cluster.members[B].apps[other].lineage().flaw,
        2,
        "repairs: an app of the source still differs"
    );
    assert_eq!(flaws(cluster, &[A, B, C]), [2, 2, 2], "repairs: the states still differ");
}

/// B's snapshot is the newest, and holds the command. No app is there to save a sound one.
pub fn a_recovery_passes_over_a_void_snapshot_or_says_that_it_cannot() {
    let cluster = &mut with_history();
    cluster.snapshot(A, Position(1));
    save_and_clip(cluster, B);
    (A..=C).for_each(|m| freeze_app(cluster, m, true));
    assert_eq!(cluster.skip(A, Position(2)), Some(Ok(())));
    cluster.run_for(2 * TIMEOUT);
    let salvage = |members: &[usize]| {
        let disk =
            |&m: &usize| (name(m), Arc::new(SimDisk::with_files(cluster.members[m].disk.files())) as _);
        let salvage = Salvage::plan(members.iter().map(disk).collect(), &Terms::default()).unwrap();
        let mut reader = Reader::default();
        salvage.write(|piece| reader.check(&piece).map_err(std::io::Error::other)).unwrap();
        (reader.finish().unwrap().head.snapshot_position, salvage.account.undoes_amendment)
    };
    assert_eq!(salvage(&[A, B]), (Position(1), false), "skips: a recovery brings the command back");
    assert_eq!(salvage(&[B]), (Position(4), true), "true status: a recovery undoes a skip silently");
}
