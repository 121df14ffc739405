//! Wall clocks that are wrong, and logs that are ahead (rule 17).

use frappe_core::Micros;
use frappe_member::{ConditionKind, conditions};

use super::*;
use crate::{
    Cluster, TIMEOUT, Tuning,
    clocks::{HOUR, SECOND, true_time},
};

const PATIENCE: Micros = 12 * TIMEOUT;
/// A downtime that no gossip outlasts.
const MOMENT: Micros = TIMEOUT / 10;
/// What a commit and a change of leader may add to the error of a timestamp.
const SLACK: i64 = 50_000;

fn group(members: usize, voters: usize) -> Cluster {
    let mut tuning = Tuning::default();
    tuning.replica.clock_patience = PATIENCE;
    tuning.replica.clock_tolerance = TIMEOUT / 3;
    Cluster::scripted_with(tuning, members, voters)
}

/// Commits a command, and returns how far its timestamp is ahead of the true time.
fn error_at(cluster: &mut Cluster, m: usize) -> i64 {
    let op = cluster.propose(m);
    cluster.until("the command committed", |cluster| cluster.checker.delivered(op).is_some());
    cluster.last_timestamp() as i64 - true_time(cluster.now) as i64
}

#[track_caller]
fn assert_error(cluster: &mut Cluster, m: usize, expected: i64) {
    let error = error_at(cluster, m);
    assert!((error - expected).abs() <= SLACK, "steady time: a timestamp is off by {error}, not {expected}");
}

/// The members that have the condition `ClockSkew`.
fn skewed(cluster: &Cluster) -> Vec<usize> {
    let is_skewed = |&m: &usize| {
        let process = cluster.members[m].process();
        process.is_some_and(|process| {
            conditions(&process.member).iter().any(|found| found.kind == ConditionKind::ClockSkew)
        })
    };
    (0..cluster.members.len()).filter(is_skewed).collect()
}

/// Stops the members for a while, and starts them again with `leader` in the lead.
fn restart(cluster: &mut Cluster, members: &[usize], downtime: Micros, leader: usize) {
    members.iter().for_each(|&m| cluster.kill(m));
    cluster.run_for(downtime);
    members.iter().for_each(|&m| cluster.start(m));
    cluster.elect(leader, cluster.replica(leader).newest_branch().id);
}

/// Leaves the log ahead by `lead`, as the first release did, and every clock right and just started.
fn put_the_log_ahead(cluster: &mut Cluster, members: &[usize], lead: i64) {
    cluster.step_clocks(members, lead);
    restart(cluster, members, MOMENT, A);
    assert_error(cluster, A, lead);
    cluster.step_clocks(members, 0);
    cluster.run_for(TIMEOUT);
    cluster.commit(A, 8);
    restart(cluster, members, MOMENT, A);
}

pub fn one_wrong_clock_moves_no_timestamp_however_long_it_lasts() {
    for (voters, error) in [(3, 8 * HOUR), (3, -8 * HOUR), (2, 8 * HOUR), (2, -8 * HOUR)] {
        let cluster = &mut group(3, voters);
        cluster.step_clocks(&[A], error);
        cluster.run_for(2 * PATIENCE);
        assert_error(cluster, A, 0);
        assert_eq!(skewed(cluster), [A]);
        cluster.step_clocks(&[A], 0);
        cluster.run_for(TIMEOUT);
        assert_eq!(skewed(cluster), [0; 0]);
    }
}

pub fn a_moment_in_which_every_clock_is_wrong_moves_no_timestamp() {
    for everyone in [&[A][..], &[A, B, C]] {
        let cluster = &mut group(everyone.len(), everyone.len());
        for error in [8 * HOUR, 0, -8 * HOUR, 8 * HOUR] {
            cluster.step_clocks(everyone, error);
            assert_error(cluster, A, 0);
            cluster.run_for(PATIENCE / 2);
            assert_error(cluster, A, 0);
            assert_eq!(skewed(cluster), if error == 0 { &[] } else { everyone });
        }
        // The time of a freeze counts, but not as time for which the clocks were seen to be wrong.
        everyone.iter().for_each(|&m| cluster.members[m].frozen_until = cluster.now + 2 * PATIENCE);
        cluster.run_for(PATIENCE);
        cluster.step_clocks(everyone, 0);
        cluster.run_for(PATIENCE + TIMEOUT);
        assert_error(cluster, A, 0);
    }
}

pub fn a_leader_that_restarts_while_every_clock_is_wrong_takes_the_time_from_its_peers() {
    let cluster = &mut group(3, 3);
    cluster.run_for(TIMEOUT);
    cluster.step_clocks(&[A, B, C], 8 * HOUR);
    restart(cluster, &[A, B], TIMEOUT, A);
    assert_error(cluster, A, 0);
}

pub fn downtime_counts_as_time_though_one_clock_is_wrong() {
    for error in [8 * HOUR, -8 * HOUR] {
        let cluster = &mut group(3, 3);
        cluster.commit(A, 8);
        cluster.run_for(TIMEOUT);
        cluster.commit(A, 8);
        cluster.step_clocks(&[A], error);
        restart(cluster, &[A, B, C], HOUR as Micros, A);
        assert_error(cluster, A, 0);
    }
}

pub fn a_lasting_step_forward_is_followed() {
    let cluster = &mut group(3, 3);
    cluster.clock_watch.may_be_ahead = true;
    cluster.step_clocks(&[A, B, C], HOUR);
    cluster.run_for(PATIENCE - TIMEOUT);
    assert_error(cluster, A, 0);
    cluster.run_for(3 * TIMEOUT);
    assert_error(cluster, A, HOUR);
    assert_eq!(skewed(cluster), [0; 0]);
}

pub fn a_log_that_is_ahead_runs_on_and_converges() {
    for everyone in [&[A][..], &[A, B, C]] {
        let cluster = &mut group(everyone.len(), everyone.len());
        put_the_log_ahead(cluster, everyone, 4 * SECOND);
        let mut error = error_at(cluster, A);
        cluster.run_for(TIMEOUT);
        assert_eq!(skewed(cluster), everyone);
        for _ in 0..60 {
            cluster.run_for(SECOND as Micros);
            let lost = std::mem::replace(&mut error, error_at(cluster, A)) - error;
            assert!((-SLACK..=SECOND / 10 + SLACK).contains(&lost), "steady time: a second lost {lost} µs");
        }
        assert_error(cluster, A, 0);
        assert_eq!(skewed(cluster), [0; 0]);
    }
}

/// By itself, B would doubt the wall clocks anew, and be ahead of A by the time that it takes the lead.
pub fn a_follower_that_restarts_keeps_in_step_with_a_leader_that_is_slowing() {
    let cluster = &mut group(3, 3);
    put_the_log_ahead(cluster, &[A, B, C], HOUR);
    cluster.run_for(2 * PATIENCE);
    cluster.kill(B);
    cluster.start(B);
    cluster.run_for(2 * PATIENCE);
    let error = error_at(cluster, A);
    cluster.reconfigure(A, &[B, A, C]);
    assert_error(cluster, A, error);
}

pub fn a_leader_without_the_state_runs_on_from_a_log_that_is_ahead() {
    let cluster = &mut group(4, 3);
    cluster.kill(D);
    put_the_log_ahead(cluster, &[A, B, C], HOUR);
    cluster.allow(|_, to, message| {
        !(matches!(message, Message::History(_) | Message::Chunk(_)) || (to == D && is_append(message)))
    });
    cluster.start(D);
    let branch = cluster.reconfigure(A, &[D, A, B]);
    cluster.until("A's trunk has turned", |cluster| cluster.trunk_branch(A) == branch);
    cluster.run_for(TIMEOUT);
    restart(cluster, &[A, B, C, D], MOMENT, D);
    let error = error_at(cluster, A);
    cluster.run_for(PATIENCE / 2);
    assert_error(cluster, A, error);
    assert_eq!(cluster.position(D).0, 0, "the schedule: D has the state");
}

pub fn a_leader_among_older_releases_keeps_time_alone() {
    let cluster = &mut group(3, 3);
    [B, C].into_iter().for_each(|m| cluster.members[m].old_release = true);
    cluster.kill(C);
    restart(cluster, &[A, B], PATIENCE, A);
    assert_error(cluster, A, 0);
    cluster.step_clocks(&[A], 8 * HOUR);
    cluster.run_for(PATIENCE / 2);
    assert_error(cluster, A, 0);
}

/// B starts its clock from the trunk, which lacks A's last entry, and orders a command straight after that.
pub fn an_adopted_entry_from_a_later_time_keeps_timestamps_from_going_back() {
    let cluster = &mut group(3, 3);
    cluster.run_for(PATIENCE);
    cluster.allow(|_, _, message| !matches!(message, Message::Ack(_)));
    let first = cluster.propose(A);
    cluster.run_for(TIMEOUT / 2);
    cluster.step_clocks(&[A, B, C], -8 * HOUR);
    restart(cluster, &[A, B, C], MOMENT, B);
    let second = cluster.propose(B);
    cluster.run_for(TIMEOUT / 2);
    cluster.settle();
    let [first, second] = [first, second].map(|op| cluster.checker.point(cluster.position_of(op)).time);
    assert_eq!(first, second);
}
