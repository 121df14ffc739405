//! Members whose history is damaged. Unless a schedule says so, no app is there to save a fresh snapshot.

use frappe_core::{Piece, Position, Slot};
use frappe_member::Lifecycle;

use super::*;
use crate::{
    Cluster, Rare, SimDisk, TIMEOUT, Tuning,
    checker::Op,
    member::Life,
    operators::Operators,
    reader::{Reader, ReaderKind},
    storage::history_after,
};

/// Commits so many commands, each in a write of its own.
fn write(cluster: &mut Cluster, commands: usize) -> Vec<Op> {
    let commit = |_| {
        let op = cluster.commit(A, 700);
        cluster.run_for(TIMEOUT / 3);
        op
    };
    (0..commands).map(commit).collect()
}

fn repairs(cluster: &Cluster, m: usize) -> u64 {
    cluster.members[m].process().expect("damage: a member has lost its vote").member.upkeep_counts().repairs
}

/// Waits until each has found its damage by itself and repaired it. The repair must outlast a power cut.
fn await_repair(cluster: &mut Cluster, members: &[usize]) {
    let is_verified = |c: &Cluster, m: usize| c.members[m].process().unwrap().member.has_verified_history();
    cluster.until("the damage was repaired", |c| {
        members.iter().all(|&m| repairs(c, m) > 0 && is_verified(c, m))
    });
    for &m in members {
        cluster.cut_power(m);
        cluster.members[m].harmed = false;
    }
    cluster.settle();
}

fn snapshot_file(cluster: &Cluster, m: usize) -> String {
    cluster.closed_files(m).pop().filter(|name| name.starts_with("snapshot-")).expect("it has a snapshot")
}

fn give_app(cluster: &mut Cluster, m: usize) {
    cluster.members[m].readers.push(Reader::new(ReaderKind::Committed, 0));
    cluster.subscribe(m, 0);
    cluster.settle();
}

pub fn every_member_is_damaged_in_another_segment() {
    let cluster = &mut Cluster::scripted(3, 3);
    let ops = write(cluster, 24);
    for m in [A, B, C] {
        cluster.damage_command(m, ops[1 + 7 * m]);
    }
    await_repair(cluster, &[A, B, C]);
    assert!(cluster.checker.reached.contains(&Rare::EntriesPatched));
    assert!(
        cluster.members.iter().all(|member| member.process().unwrap().history_store.snapshot().is_none())
    );
}

pub fn two_members_are_damaged_by_turns_in_one_segment() {
    let mut tuning = Tuning::default();
    tuning.replica.segment_bytes = 20_000;
    let cluster = &mut Cluster::scripted_with(tuning, 2, 2);
    let ops = write(cluster, 30);
    for (m, op) in [(A, 2), (B, 6), (A, 10), (B, 14)] {
        cluster.damage_command(m, ops[op]);
    }
    cluster.flip_bit(A, "log-0000000001", 25);
    await_repair(cluster, &[A, B]);
}

pub fn a_repair_does_not_revive_an_entry_that_the_lost_write_replaced() {
    let mut tuning = Tuning::default();
    tuning.replica.segment_bytes = 8000;
    let cluster = &mut Cluster::scripted_with(tuning, 3, 3);
    let root = cluster.trunk_branch(A);
    cluster.separate(&[A], &[B, C]);
    cluster.propose(A);
    cluster.elect(B, root);
    let replacement = cluster.commit(B, 100);
    cluster.settle();
    write(cluster, 14);
    cluster.damage_command(A, replacement);
    await_repair(cluster, &[A]);
}

pub fn one_snapshot_is_pieced_together_from_three_damaged_copies() {
    let cluster = &mut clipped(3);
    for m in [A, B, C] {
        // The head, and two blocks that the others have whole.
        for offset in [30, 300 + 260 * m, 1100 + 260 * m] {
            cluster.flip_bit(m, &snapshot_file(cluster, m), offset);
        }
    }
    await_repair(cluster, &[A, B, C]);
    assert!(cluster.checker.reached.contains(&Rare::SnapshotPatched));
}

pub fn a_peer_that_has_clipped_the_entries_gives_its_snapshot() {
    let cluster = &mut Cluster::scripted(3, 3);
    let ops = write(cluster, 8);
    grow_and_clip(cluster, &[A, B]);
    cluster.damage_command(C, ops[2]);
    await_repair(cluster, &[C]);
    assert!(cluster.checker.reached.contains(&Rare::SnapshotPatched));
}

pub fn a_peer_whose_snapshot_is_too_old_asks_its_app_for_a_fresh_one() {
    let cluster = &mut Cluster::scripted(2, 2);
    grow_and_clip(cluster, &[B]);
    give_app(cluster, B);
    grow_and_clip(cluster, &[A]);
    cluster.flip_bit(A, &snapshot_file(cluster, A), 300);
    await_repair(cluster, &[A]);
    assert!(cluster.checker.reached.contains(&Rare::SnapshotAskedFor));
}

pub fn a_group_of_one_is_repaired_by_its_app() {
    let cluster = &mut Cluster::scripted(1, 1);
    give_app(cluster, A);
    let ops = write(cluster, 8);
    cluster.damage_command(A, ops[2]);
    await_repair(cluster, &[A]);
    write(cluster, 1);
    cluster.flip_bit(A, &snapshot_file(cluster, A), 260);
    await_repair(cluster, &[A]);
}

pub fn a_damaged_snapshot_is_given_up_if_the_log_is_still_whole() {
    let cluster = &mut Cluster::scripted(1, 1);
    write(cluster, 1);
    cluster.snapshot(A, Position(1));
    cluster.flip_bit(A, &snapshot_file(cluster, A), 260);
    await_repair(cluster, &[A]);
    assert!(cluster.closed_files(A).is_empty());
}

pub fn a_running_member_keeps_its_vote_when_its_last_segment_is_damaged() {
    let cluster = &mut Cluster::scripted(3, 3);
    let ops = write(cluster, 1);
    cluster.damage_command(B, ops[0]);
    await_repair(cluster, &[B]);
    cluster.kill(C);
    write(cluster, 1);
}

pub fn a_rebuilt_segment_is_never_taken_for_the_last() {
    let cluster = &mut Cluster::scripted(3, 3);
    let ops = write(cluster, 8);
    cluster.damage_command(B, ops[0]);
    await_repair(cluster, &[B]);
    cluster.kill(B);
    let mut files = cluster.members[B].disk.files();
    files.retain(|name, _| name == "identity" || name == "log-0000000001");
    (cluster.members[B].disk, cluster.members[B].harmed) = (SimDisk::with_files(files), true);
    cluster.start(B);
    let is_out = matches!(cluster.members[B].state(), Some(Lifecycle::Damaged { .. }));
    assert!(is_out, "damage: a member started from a checkpoint that holds no promises");
}

pub fn a_segment_that_is_rebuilt_from_the_snapshot_is_not_read_from_its_old_start() {
    for failing_write in 0..16 {
        let cluster = &mut Cluster::scripted(2, 2);
        let small = [8, 8, 100].map(|bytes| cluster.commit(A, bytes));
        cluster.settle();
        cluster.snapshot(B, Position(2));
        write(cluster, 4);
        cluster.kill(B);
        cluster.damage_command(B, small[2]);
        cluster.start(B);
        // One of these failures leaves the new file in its place, while the index still lists the old one.
        cluster.members[B].disk.fail_after(Some(failing_write));
        cluster.run_for(TIMEOUT / 2);
        let first_entry = |m: usize| match cluster.members[m]
            .process()?
            .history_store
            .serve(history_after(Slot::ZERO, None), 0)
        {
            Ok(Piece::Entries(entries)) => entries.into_iter().next(),
            _ => None,
        };
        let is_true = first_entry(B).is_none_or(|entry| Some(entry) == first_entry(A));
        assert!(is_true, "agreement: an entry was served for another slot than its own");
    }
}

pub fn damage_to_the_last_segment_does_not_wait_for_a_repair_that_is_stuck() {
    let cluster = &mut Cluster::scripted(1, 1);
    let ops = write(cluster, 4);
    let last = cluster.commit(A, 100);
    cluster.settle();
    cluster.damage_command(A, ops[0]);
    cluster.damage_command(A, last);
    cluster.run_for(cluster.tuning.member.scrub_interval + 2 * TIMEOUT);
    cluster.kill(A);
    cluster.start(A);
    assert!(cluster.members[A].process().is_some(), "damage: known damage cost a member its vote");
}

/// Three members with the same snapshot, and several segments after it.
fn with_snapshot_and_log() -> (Cluster, Vec<Op>) {
    let mut cluster = clipped(3);
    let ops = write(&mut cluster, 14);
    (cluster, ops)
}

pub fn a_member_that_restarts_with_any_closed_file_harmed_keeps_its_vote() {
    let (sample, _) = with_snapshot_and_log();
    let files = sample.members[C].disk.files();
    assert!(sample.closed_files(C).len() >= 4);
    for name in sample.closed_files(C) {
        let flipped = |offset: usize| {
            let mut bytes = files[&name].clone();
            bytes[offset] ^= 1;
            Some(bytes)
        };
        let length = files[&name].len();
        let cut = Some(files[&name][..length / 2].to_vec());
        for harmed in [None, Some(Vec::new()), cut, flipped(25), flipped(130), flipped(length / 2)] {
            let (cluster, _) = &mut with_snapshot_and_log();
            cluster.kill(C);
            let mut files = files.clone();
            files.remove(&name);
            files.extend(harmed.map(|bytes| (name.clone(), bytes)));
            (cluster.members[C].disk, cluster.members[C].harmed) = (SimDisk::with_files(files), true);
            cluster.settle();
            assert!(cluster.members[C].process().is_some(), "damage: {name} cost a member its vote");
        }
    }
}

pub fn a_crash_at_every_write_of_a_repair_loses_nothing() {
    for write in 0.. {
        let (cluster, ops) = &mut with_snapshot_and_log();
        cluster.kill(C);
        cluster.damage_command(C, ops[3]);
        cluster.flip_bit(C, &snapshot_file(cluster, C), 900);
        cluster.start(C);
        let before = cluster.members[C].disk.changes();
        cluster.members[C].disk.fail_after(Some(write));
        cluster.run_for(2 * TIMEOUT);
        let is_unharmed = cluster.members[C].disk.changes() - before <= write;
        let is_repaired = !cluster.is_damaged(C);
        cluster.cut_power(C);
        cluster.settle();
        assert!(cluster.members[C].process().is_some(), "damage: a crash in a repair cost a member its vote");
        if is_unharmed {
            return assert!(is_repaired && write > 20, "the schedule: the repair took only {write} writes");
        }
    }
}

pub fn the_log_is_not_clipped_behind_a_snapshot_that_does_not_read_back() {
    let cluster = &mut Cluster::scripted(1, 1);
    write(cluster, 8);
    let segments = cluster.closed_files(A);
    cluster.members[A].harmed = true;
    cluster.members[A].disk.garble_writes_to(Some("upload-"));
    cluster.snapshot(A, Position(8));
    assert_eq!(cluster.closed_files(A), segments, "damage: the only good copy was deleted");
    cluster.members[A].disk.garble_writes_to(None);
    cluster.settle();
}

pub fn a_retired_member_stays_until_the_voters_have_verified_their_history() {
    let mut tuning = Tuning::default();
    tuning.member.scrub_bytes_per_second = 200;
    tuning.member.scrub_interval = 10_000 * TIMEOUT;
    let cluster = &mut Cluster::new(0, tuning);
    let mut operators = Operators::new(2);
    let run = |cluster: &mut Cluster, operators: &mut Operators, timeouts: u64| {
        for _ in 0..4 * timeouts {
            operators.pass(cluster, false);
            cluster.run_for(TIMEOUT / 4);
        }
    };
    run(cluster, &mut operators, 20);
    let ops = write(cluster, 24);
    cluster.allow(|_, _, message| !matches!(message, Message::Patch(_)));
    cluster.damage_command(A, ops[18]);

    operators.spec.replicas = 1;
    run(cluster, &mut operators, 60);
    let is_deleted = |c: &Cluster| matches!(c.members[B].life, Life::Deleted);
    assert!(!is_deleted(cluster), "retire late: the only good copy of a command was deleted");
    assert!(
        cluster.replica(B).state().retired && cluster.is_damaged(A),
        "the schedule: B was not the one to go"
    );
    cluster.allow(|_, _, _| true);
    run(cluster, &mut operators, 100);
    assert!(is_deleted(cluster) && !cluster.is_damaged(A), "progress: the retired member was never deleted");
    cluster.settle();
}
