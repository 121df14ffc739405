//! Voters without the state, whose chosen entries wait on disk for their trunk (rule 10).

use frappe_core::{Message, Position, Slot};

use super::*;
use crate::{Cluster, Rare, TIMEOUT};

const RATE: u64 = 40_000;

/// Anything but a request for the state.
fn is_not_for_state(message: &Message) -> bool {
    !matches!(message, Message::Fetch(fetch) if !fetch.for_vote)
}

/// The voters are now `voters`. The members after C have no state, and cannot get it.
fn without_state(members: usize, voters: &[usize]) -> Cluster {
    let mut cluster = clipped(members);
    cluster.allow(|from, _, message| from <= C || is_not_for_state(message));
    cluster.reconnect();
    cluster.run_for(TIMEOUT / 2);
    cluster.reconfigure(A, voters);
    cluster.commit(A, 8);
    cluster.run_for(TIMEOUT / 2);
    cluster
}

/// Writes several times what the members may hold in memory, and requires nearly all of it to commit.
#[track_caller]
fn keep_committing(cluster: &mut Cluster, m: usize) {
    let wanted = 4 * cluster.tuning.replica.speculative_bytes as u64;
    let committed = cluster.write_for(m, RATE, 2 * wanted * 1_000_000 / RATE);
    assert!(committed > wanted, "voting needs no state: commits stopped after {committed} bytes");
}

pub fn a_cohort_without_the_state_commits_on_with_flat_memory() {
    let cluster = &mut without_state(6, &[D, E, X]);
    for _ in 0..3 {
        keep_committing(cluster, B);
        for m in [D, E, X] {
            let (held, config) = (cluster.replica(m).speculative_bytes(), &cluster.tuning.replica);
            assert!(held < config.unchosen_bytes + config.recent_bytes, "flat memory: {held} bytes are held");
            assert_eq!(cluster.position(m), Position::ZERO, "the schedule: the state has arrived");
        }
    }
    cluster.settle();
    assert!(cluster.checker.reached.contains(&Rare::BacklogReadBack));
}

pub fn a_voter_without_the_state_makes_the_quorum_when_another_freezes() {
    let cluster = &mut without_state(4, &[A, B, D]);
    keep_committing(cluster, A);
    assert!(cluster.report(A).lagging.is_empty(), "true tolerance: the newcomer has stopped voting");
    cluster.kill(B);
    keep_committing(cluster, A);
    cluster.settle();
}

pub fn a_voter_without_the_state_catches_up_and_votes_again() {
    let cluster = &mut without_state(6, &[D, E, X]);
    cluster.kill(X);
    keep_committing(cluster, A);
    assert_eq!(cluster.report(D).lagging, [cluster.members[X].id]);
    cluster.start(X);
    cluster.kill(E);
    cluster.commit(A, 8);
    assert_eq!(cluster.position(X), Position::ZERO, "the schedule: the state has arrived");
    cluster.settle();
}

pub fn a_cohort_without_the_state_commits_again_after_a_power_cut() {
    // The voters spill at different moments, so some restart with a longer backlog than others.
    for missed in 0..4 {
        let cluster = &mut without_state(6, &[D, E, X]);
        cluster.kill(X);
        cluster.write_for(A, RATE, TIMEOUT);
        cluster.run_for(TIMEOUT);
        // E accepts the last entries, and never learns that they are chosen.
        cluster.allow(|from, to, message| match message {
            Message::Append(append) if to == E => !append.entries.is_empty(),
            _ => from <= C || is_not_for_state(message),
        });
        (0..=missed).for_each(|_| _ = cluster.commit(A, 700));
        cluster.run_for(TIMEOUT / 4);
        for m in [D, E] {
            cluster.cut_power(m);
            cluster.start(m);
        }
        cluster.allow(|from, _, message| from <= C || is_not_for_state(message));
        cluster.elect(D, cluster.trunk_branch(A));
        keep_committing(cluster, A);
        cluster.settle();
    }
}

pub fn a_backlog_is_the_only_copy_and_survives_power_cuts_and_a_snapshot() {
    let cluster = &mut without_state(4, &[D]);
    cluster.separate(&[A, B, C], &[D]);
    let ops: Vec<_> = (0..40).filter_map(|_| cluster.propose_sized(D, 700)).collect();
    cluster.run_for(3 * TIMEOUT);
    cluster.cut_power(D);
    cluster.start(D);

    // The snapshot arrives, and the power fails again before the log that leads to the backlog does.
    cluster.allow(|_, _, message| !matches!(message, Message::History(_)));
    cluster.reconnect();
    cluster.until("the snapshot is installed", |c| {
        c.position(D) > Position::ZERO && c.replica(D).durable_slot() > Slot(1)
    });
    cluster.snapshot(D, Position::ZERO);
    cluster.cut_power(D);
    cluster.settle();
    assert!(ops.iter().all(|&op| cluster.checker.delivered(op).is_some()), "durability: a backlog was lost");
}

pub fn a_copy_into_a_backlog_keeps_the_rest_of_it() {
    let cluster = &mut without_state(4, &[D]);
    cluster.write_for(A, RATE, TIMEOUT);
    cluster.run_for(TIMEOUT);
    // From here on only D holds what it chooses. The others' trunks end inside its backlog.
    cluster.allow(|from, _, message| !(from == D && (is_append(message) || is_fetch(message))));
    let ops: Vec<_> = (0..20).filter_map(|_| cluster.propose_sized(D, 700)).collect();
    cluster.run_for(TIMEOUT);
    cluster.allow(|from, _, message| !(from == D && is_append(message)));
    cluster.until("D has read its backlog back", |c| ops.iter().all(|&op| c.checker.delivered(op).is_some()));
    cluster.settle();
}

pub fn a_speculative_branch_stays_in_memory() {
    let cluster = &mut Cluster::scripted(5, 3);
    cluster.raise_level(A);
    cluster.separate(&[A, D, E], &[B, C]);
    cluster.reconfigure(A, &[D, E, A]);
    let ops: Vec<_> = (0..10).filter_map(|_| cluster.propose_sized(E, 700)).collect();
    cluster.until("the view shows them all", |c| ops.iter().all(|&op| c.speculates(E, op)));
    cluster.settle();
}

pub fn only_what_is_chosen_is_spilled() {
    let cluster = &mut without_state(6, &[D, E, X]);
    let branch = cluster.trunk_branch(A);
    cluster.separate(&[D], &[A, B, C, E, X]);
    for _ in 0..5 {
        cluster.propose_sized(D, 700);
    }
    cluster.elect(E, branch);
    keep_committing(cluster, A);
    cluster.settle();
}

pub fn a_deposed_leader_without_the_state_votes_again_though_its_stale_log_is_longer() {
    let cluster = &mut without_state(6, &[D, E, X]);
    let branch = cluster.trunk_branch(A);
    cluster.separate(&[D], &[A, B, C, E, X]);
    for _ in 0..30 {
        cluster.propose(D);
        cluster.run_for(TIMEOUT / 50);
    }
    cluster.elect(E, branch);
    // These take fewer slots than D has filled, and more bytes than E keeps in memory.
    for _ in 0..10 {
        cluster.commit(A, 700);
    }
    cluster.kill(X);
    cluster.kill(D);
    cluster.start(D);
    assert!(
        cluster.log(D, branch).end() > cluster.log(E, branch).end() + 1,
        "the schedule: D's log is short"
    );
    cluster.reconnect();
    cluster.commit(A, 8);
    cluster.settle();
}
