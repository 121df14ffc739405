//! Members that a recovery has given up, and that come back: the epoch check, and fencing.

use frappe_member::{Hello, Lifecycle};

use super::*;
use crate::{Cluster, TIMEOUT, Tuning, checker::Op};

/// The epoch check waits so long here that A and B would have time to elect a leader meanwhile.
fn group_of_three() -> Cluster {
    let mut tuning = Tuning::default();
    tuning.member.epoch_check_timeout = 20 * TIMEOUT;
    let mut cluster = Cluster::scripted_with(tuning, 3, 3);
    cluster.commit(A, 8);
    cluster.settle();
    cluster
}

/// Recovers the group from C alone. C then answers nothing for a while, as a busy machine may.
fn recover_from_c(cluster: &mut Cluster) {
    let backup = cluster.salvage(&[C], false).unwrap();
    cluster.restore(&[C], &backup, None);
    cluster.commit(C, 8);
    cluster.members[C].frozen_until = cluster.now + 10 * TIMEOUT;
}

fn freeze(cluster: &mut Cluster, members: &[usize], span: u64) {
    members.iter().for_each(|&m| cluster.members[m].frozen_until = cluster.now + span);
}

#[track_caller]
fn assert_fenced_without_committing(cluster: &mut Cluster, op: Op) {
    cluster.run_for(12 * TIMEOUT);
    let delivered = cluster.in_epoch(crate::member::EPOCH, |cluster| cluster.checker.delivered(op));
    assert_eq!(delivered, None, "epoch check: members that were given up committed a command");
    assert!([A, B].iter().all(|&m| is_fenced(cluster, m)), "fencing: an old member runs");
}

fn is_fenced(cluster: &Cluster, m: usize) -> bool {
    matches!(cluster.members[m].state(), Some(Lifecycle::Fenced { .. }))
}

pub fn a_majority_that_restarts_after_a_recovery_commits_nothing() {
    let cluster = &mut group_of_three();
    [A, B].into_iter().for_each(|m| cluster.cut_power(m));
    recover_from_c(cluster);
    [A, B].into_iter().for_each(|m| cluster.start(m));
    let op = cluster.propose(A);
    assert_fenced_without_committing(cluster, op);
}

/// The messages that wait for A and B make each believe in a quorum, and neither may say so to the other.
pub fn a_majority_that_thaws_after_a_recovery_commits_nothing() {
    let cluster = &mut group_of_three();
    cluster.network.distance = TIMEOUT / 4;
    cluster.run_for(TIMEOUT);
    freeze(cluster, &[A, B], 3 * TIMEOUT);
    cluster.network.distance = 0;
    recover_from_c(cluster);
    cluster.run_for(3 * TIMEOUT);
    let op = cluster.propose(A);
    assert_fenced_without_committing(cluster, op);
}

pub fn a_freeze_during_the_epoch_check_makes_another_due() {
    let cluster = &mut group_of_three();
    // C answers both checks before the recovery, and the answers arrive after it.
    cluster.network.distance = TIMEOUT / 4;
    for m in [A, B] {
        cluster.cut_power(m);
        cluster.start(m);
    }
    cluster.run_for(TIMEOUT / 3);
    freeze(cluster, &[A, B], 3 * TIMEOUT);
    cluster.network.distance = 0;
    recover_from_c(cluster);
    cluster.run_for(3 * TIMEOUT);
    let op = cluster.propose(A);
    assert_fenced_without_committing(cluster, op);
}

pub fn one_member_with_a_quorum_ends_the_epoch_check() {
    let mut tuning = Tuning::default();
    tuning.member.epoch_check_timeout = 1000 * TIMEOUT;
    let cluster = &mut Cluster::scripted_with(tuning, 4, 3);
    cluster.separate(&[C], &[D]);
    cluster.kill(C);
    cluster.start(C);
    cluster.commit(C, 8);
}

pub fn a_stranger_with_the_groups_name_and_a_later_epoch_fences_nobody() {
    let cluster = &mut group_of_three();
    let of_b = cluster.members[B].process().unwrap().member.hello();
    let stranger = Hello { epoch: 9, first_epoch: 9, ..of_b };
    assert!(cluster.act(A, |process| process.member.hear_hello(&stranger)).unwrap().is_err());
    assert!(!is_fenced(cluster, A), "fencing: a member of another group stopped this one");
    cluster.commit(A, 8);
}
