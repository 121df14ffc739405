//! Backups, restores and recoveries.

use frappe_core::Position;
use frappe_member::Lifecycle;
use frappe_store::{Disk, Error};

use super::*;
use crate::{Cluster, TIMEOUT, app::Asked, epochs::Backup};

/// Several segments, and a snapshot from the middle of an entry.
fn group_with_a_past(members: usize, voters: usize) -> Cluster {
    let mut cluster = Cluster::scripted(members, voters);
    for bytes in [700, 8, 1500] {
        cluster.commit(A, bytes);
    }
    let together: Vec<_> =
        (0..3).map(|_| cluster.checker.new_command(cluster.members[A].incarnation, 8)).collect();
    cluster.submit(A, together.into_iter().map(|(op, command)| (Asked::Command(op), command)).collect());
    for bytes in [700, 40] {
        cluster.commit(A, bytes);
    }
    cluster.settle();
    (0..members).for_each(|m| cluster.snapshot(m, Position(5)));
    cluster.allow(|_, _, _| true);
    cluster
}

fn back_up(cluster: &mut Cluster, m: usize) -> Backup {
    let through = cluster.checker.point(cluster.checker.committed()).cursor;
    cluster.export(m, through, |_| {}).expect("backup: it failed")
}

pub fn a_restore_stops_at_any_position_and_the_others_fetch_it() {
    for until in Position(5).through(Position(8)) {
        let cluster = &mut group_with_a_past(3, 3);
        let backup = back_up(cluster, B);
        cluster.commit(A, 8);
        let bootstrap = cluster.restore(&[C], &backup, Some(until));
        [A, B].into_iter().for_each(|m| cluster.introduce(m, &bootstrap));
        let next = cluster.commit(B, 8);
        cluster.settle();
        assert_eq!(cluster.position_of(next), until + 1);
    }
    let cluster = &mut group_with_a_past(1, 1);
    let backup = back_up(cluster, A);
    let bootstrap = cluster.conceive(&[A], &backup, None);
    for until in [4, 9].map(Position) {
        assert!(matches!(cluster.stage(A, &bootstrap, &backup.bytes, Some(until)), Err(Error::Refused(_))));
    }
}

pub fn a_slow_backup_outlasts_snapshots_and_clipping() {
    let cluster = &mut group_with_a_past(1, 1);
    for _ in 0..6 {
        cluster.commit(A, 700);
    }
    cluster.settle();
    let through = cluster.checker.point(Position(14)).cursor;
    let backup = cluster.export(A, through, |cluster| {
        cluster.commit(A, 700);
        cluster.run_for(TIMEOUT);
        cluster.snapshot(A, cluster.checker.committed());
    });
    cluster.restore(&[A], &backup.expect("backup: its log was clipped"), None);
    cluster.settle();
    assert_eq!(cluster.checker.committed(), Position(14));
}

pub fn a_backup_that_is_flipped_or_cut_anywhere_is_refused() {
    let cluster = &mut group_with_a_past(1, 1);
    let backup = back_up(cluster, A);
    let (bootstrap, files) = (cluster.conceive(&[A], &backup, None), cluster.members[A].disk.files());
    cluster.story = false;
    for at in 0..backup.bytes.len() {
        let mut flipped = backup.bytes.clone();
        flipped[at] ^= 1 << (at % 8);
        for bytes in [&flipped, &backup.bytes[..at]] {
            let refused = matches!(
                cluster.stage(A, &bootstrap, bytes, None),
                Err(Error::Damaged { .. } | Error::Refused(_))
            );
            assert!(refused, "damage: a backup that was harmed at byte {at} was taken");
        }
    }
    assert!(cluster.members[A].disk.files() == files, "restore: a refused backup left its mark");
}

/// The member has all of the old epoch or all of the new, and the restore can be run again.
pub fn a_crash_at_every_write_of_a_restore_recovers() {
    for write in 0.. {
        let cluster = &mut group_with_a_past(1, 1);
        cluster.story = false;
        cluster.rng.seed(write);
        let backup = back_up(cluster, A);
        let (bootstrap, before) =
            (cluster.conceive(&[A], &backup, Some(Position(7))), cluster.members[A].disk.changes());
        cluster.members[A].disk.fail_after(Some(write));
        if cluster.stage(A, &bootstrap, &backup.bytes, Some(Position(7))).is_ok() {
            cluster.introduce(A, &bootstrap);
        }
        let unharmed = cluster.members[A].disk.changes() - before <= write;
        cluster.cut_power(A);
        cluster.start(A);
        cluster.enter_epoch(cluster.members[A].epoch);
        cluster.settle();
        assert_eq!(
            cluster.checker.committed(),
            if cluster.checker.epoch == bootstrap.epoch { Position(7) } else { Position(8) }
        );
        cluster.restore(&[A], &backup, Some(Position(6)));
        cluster.settle();
        let files = cluster.members[A].disk.files();
        assert!(
            files.keys().all(|name| name.starts_with("epoch-3.") || name.starts_with("identity")),
            "{:?}",
            files.keys()
        );
        if unharmed {
            return assert!(write > 20);
        }
    }
}

pub fn recovery_keeps_a_command_that_the_survivor_only_voted_for() {
    let cluster = &mut group_with_a_past(3, 3);
    cluster.separate(&[C], &[A, B]);
    let op = cluster.propose(A);
    cluster.until("A had it committed", |cluster| cluster.checker.delivered(op).is_some());
    cluster.separate(&[A], &[B]);
    cluster.allow(|_, _, _| false);
    cluster.cut_power(B);
    [A, C].into_iter().for_each(|m| cluster.delete(m));
    cluster.start(B);
    assert_eq!(cluster.holding(B).unwrap().committed.position, Position(8), "the schedule: B knows too much");
    let backup = cluster.salvage(&[B], false).unwrap();
    cluster.restore(&[B], &backup, None);
    cluster.settle();
    assert_eq!(
        cluster.checker.delivered(op).map(|at| at.position),
        Some(Position(9)),
        "recovery: an acknowledged command is lost"
    );
}

pub fn recovery_prefers_what_is_committed_to_a_higher_ballot() {
    let cluster = &mut group_with_a_past(4, 3);
    cluster.separate(&[D], &[A, B, C]);
    cluster.separate(&[A], &[B, C]);
    cluster.elect(C, cluster.trunk_branch(C));
    cluster.run_for(TIMEOUT);
    cluster.reconnect();
    cluster.separate(&[B], &[A, C, D]);
    cluster.allow(|_, to, message| to != D || !is_append(message));
    let op = cluster.commit(C, 8);
    cluster.until("D had copied it", |cluster| cluster.holding(D).unwrap().committed.position == Position(9));
    let accepted = |m| cluster.replica(m).state().trunk_log().accepted;
    assert!(accepted(B) > accepted(D), "the schedule: D has the later ballot");
    assert!(cluster.salvage(&[B, D], false).unwrap().expected.delivered(op).is_some());
}

pub fn recovery_keeps_a_speculative_branch_only_if_asked() {
    for keep in [false, true] {
        let cluster = &mut group_with_a_past(5, 3);
        [B, C].into_iter().for_each(|m| cluster.delete(m));
        cluster.reconfigure(A, &[D, E, A]);
        let op = cluster.propose(D);
        cluster.until("the branch ordered it", |cluster| cluster.speculates(E, op));
        cluster.run_for(TIMEOUT);
        let backup = cluster.salvage(&[A, D, E], keep).unwrap();
        cluster.restore(&[E, A, D], &backup, None);
        cluster.settle();
        assert_eq!(cluster.checker.delivered(op).is_some(), keep);
    }
}

pub fn members_that_return_after_a_recovery_are_fenced_for_good() {
    let cluster = &mut group_with_a_past(3, 3);
    [A, B].into_iter().for_each(|m| cluster.cut_power(m));
    let backup = cluster.salvage(&[C], false).unwrap();
    let bootstrap = cluster.restore(&[C], &backup, None);
    cluster.commit(C, 8);
    for _ in 0..2 {
        [A, B].into_iter().for_each(|m| cluster.start(m));
        cluster.run_for(TIMEOUT);
        assert!(
            [A, B].iter().all(|&m| matches!(cluster.members[m].state(), Some(Lifecycle::Fenced { .. }))),
            "fencing: an old member runs"
        );
        [A, B].into_iter().for_each(|m| cluster.cut_power(m));
        cluster.separate(&[C], &[A, B]);
    }
    for m in [A, B] {
        cluster.start(m);
        cluster.introduce(m, &bootstrap);
    }
    cluster.settle();
}

pub fn voters_without_the_inherited_history_choose_nothing_in_its_place() {
    let cluster = &mut group_with_a_past(3, 3);
    let backup = back_up(cluster, A);
    let bootstrap = cluster.conceive(&[B, C, A], &backup, None);
    cluster.stage(A, &bootstrap, &backup.bytes, None).unwrap();
    cluster.enter_epoch(bootstrap.epoch);
    cluster.separate(&[A], &[B, C]);
    [A, B, C].into_iter().for_each(|m| cluster.introduce(m, &bootstrap));
    let op = cluster.propose(B);
    cluster.run_for(4 * TIMEOUT);
    cluster.settle();
    assert_eq!(cluster.position_of(op), Position(9));
}

/// A is alone, so no hello could fence it again after the restart.
pub fn a_member_that_fails_to_join_a_later_epoch_stays_fenced_after_a_restart() {
    let cluster = &mut group_with_a_past(1, 1);
    let backup = back_up(cluster, A);
    let bootstrap = cluster.conceive(&[A], &backup, None);
    cluster.stage(A, &bootstrap, &backup.bytes, None).unwrap();
    cluster.members[A].disk.open("epoch-2.log-0000000001").unwrap().write_at(b"rot", 0).unwrap();
    cluster.introduce(A, &bootstrap);
    cluster.cut_power(A);
    cluster.start(A);
    let is_fenced = matches!(cluster.members[A].state(), Some(Lifecycle::Fenced { by_epoch: 2 }));
    assert!(is_fenced, "fencing: a failed join and a restart revived the old epoch");

    cluster.restore(&[A], &backup, None);
    cluster.commit(A, 8);
}

pub fn a_member_keeps_its_history_if_the_staged_one_is_gone_or_damaged() {
    for gone in [true, false] {
        let cluster = &mut group_with_a_past(1, 1);
        let backup = back_up(cluster, A);
        let bootstrap = cluster.conceive(&[A], &backup, Some(Position(6)));
        cluster.stage(A, &bootstrap, &backup.bytes, Some(Position(6))).unwrap();
        if gone {
            cluster.members[A].volume().unwrap().unstage().unwrap();
        } else {
            cluster.members[A].disk.open("epoch-2.log-0000000001").unwrap().write_at(b"rot", 0).unwrap();
        }
        cluster.introduce_if(A, &bootstrap, false);
        cluster.start(A);
        assert_eq!(
            cluster.holding(A).map(|holding| holding.committed.position),
            Some(Position(8)),
            "restore: the only history is lost"
        );
    }
}
