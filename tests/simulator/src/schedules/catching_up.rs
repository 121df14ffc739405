//! Members that have fallen behind under load, over long and slow links (rule 15).

use frappe_core::{Message, Micros, Position};

use super::*;
use crate::{Cluster, TIMEOUT, Tuning};

const RATE: u64 = 50_000;

/// What `write_for` commits in `span` if nothing holds it up, less what is under way at the end.
fn nearly_all(span: Micros) -> u64 {
    RATE * span / 1_000_000 * 9 / 10
}

/// A group with a round trip of 50 ms.
fn distant_group(members: usize) -> Cluster {
    let mut cluster = Cluster::scripted_with(Tuning::for_long_links(), members, 3);
    cluster.network.distance = 24_000;
    cluster
}

/// Keeps up the load until the leader counts on every voter again, and returns how much was committed.
#[track_caller]
fn write_until_all_vote(cluster: &mut Cluster) -> (u64, Micros) {
    let (began, mut committed) = (cluster.now, 0);
    while !cluster.report(A).lagging.is_empty() {
        assert!(cluster.now < began + 100 * TIMEOUT, "catch-up converges: a voter never caught up");
        committed += cluster.write_for(A, RATE, TIMEOUT);
    }
    (committed, cluster.now - began)
}

pub fn a_paused_voter_far_away_catches_up_without_slowing_the_writers() {
    let cluster = &mut distant_group(3);
    cluster.members[C].frozen_until = cluster.now + 10 * TIMEOUT;
    cluster.write_for(A, RATE, 10 * TIMEOUT);
    assert_eq!(cluster.report(A).lagging, [cluster.members[C].id]);
    let (committed, took) = write_until_all_vote(cluster);
    assert!(committed > nearly_all(took), "catch-up converges: it did so only by slowing the writers");
    cluster.settle();
}

pub fn a_voter_on_a_slow_link_slows_the_writers_until_it_has_caught_up() {
    let cluster = &mut distant_group(3);
    cluster.network.slow_links.insert(C, RATE / 2);
    cluster.write_for(A, RATE, 12 * TIMEOUT);
    let slow = cluster.members[C].id;
    assert_eq!(cluster.report(A).lagging, [slow], "the schedule: the voter has kept up");
    write_until_all_vote(cluster);
    assert_eq!(cluster.report(A).slowed_for, Some(slow));

    // Once the link is mended, the writers get their full speed back.
    cluster.network.slow_links.clear();
    cluster.write_for(A, RATE, 20 * TIMEOUT);
    assert!(cluster.write_for(A, RATE, 10 * TIMEOUT) > nearly_all(10 * TIMEOUT));
    assert_eq!(cluster.report(A).slowed_for, None);
    cluster.settle();
}

pub fn an_idle_member_on_a_slow_link_slows_nobody() {
    let cluster = &mut distant_group(4);
    cluster.network.slow_links.insert(D, RATE / 2);
    assert!(cluster.write_for(A, RATE, 30 * TIMEOUT) > nearly_all(30 * TIMEOUT));
    assert!(!cluster.replica(D).is_ready(), "the schedule: the idle member has kept up");
    cluster.settle();
}

pub fn a_transfer_waits_for_its_source_to_restart() {
    let moments: [fn(&Cluster) -> bool; 2] = [|c| fetched(c, D) > 1024, |c| c.position(D) > Position::ZERO];
    for is_time in moments {
        let cluster = &mut clipped(4);
        pace_transfers(cluster, D, 500);
        cluster.record();
        cluster.reconnect();
        cluster.until("the snapshot has begun to arrive", |c| fetched(c, D) > 0);
        let source = cluster.replica(D).transfer().and_then(|transfer| cluster.index_of(transfer.source));
        let source = source.expect("D is fetching");

        // Now every member has a newer snapshot, and only the source can go on with the one that D began.
        grow_and_clip(cluster, &[A, B, C]);
        cluster.until("D is halfway through the snapshot, or has just installed it", is_time);
        if cluster.position(D) > Position::ZERO {
            // The source lets the older snapshot go once D has asked for the log after it.
            let installed = cluster.position(D);
            cluster.until("the log has begun to arrive", |c| c.position(D) > installed);
            cluster.snapshot(source, Position::ZERO);
        }
        cluster.kill(source);
        cluster.run_for(10 * TIMEOUT);
        cluster.start(source);
        cluster.snapshot(source, Position::ZERO);
        cluster.settle();
        let is_first = |message: &Message| matches!(message, Message::Chunk(chunk) if chunk.at.offset == 0);
        let began = cluster.recorded(D, is_first).into_iter().filter(|(from, _)| *from == source).count();
        let kept = cluster.members[D].process().and_then(|process| process.history_store.snapshot());
        let is_the_first = kept.is_some_and(|snapshot| snapshot.info.cursor.position < cluster.position(D));
        assert!(began == 1 && is_the_first, "a transfer keeps what it has: it began again");
    }
}

pub fn an_idle_member_gets_fewer_appends_unless_it_has_clients() {
    let appends_to_idle_member = |writer: usize| {
        let cluster = &mut Cluster::scripted(4, 3);
        cluster.record();
        for _ in 0..200 {
            cluster.commit(writer, 8);
        }
        let count = cluster.recorded(D, is_append).len() as u64;
        (count, cluster.now)
    };
    let (count, took) = appends_to_idle_member(A);
    assert!(count < took / 5000 + 50, "{count} appends in {took} microseconds");
    assert!(appends_to_idle_member(D).0 >= 400, "each command's entry and its fate must come at once");
}

pub fn a_leader_says_why_commits_have_stalled() {
    let cluster = &mut Cluster::scripted(3, 3);
    cluster.kill(C);
    cluster.write_for(A, RATE, 2 * TIMEOUT);
    grow_and_clip(cluster, &[A, B]);
    assert!(!cluster.report(A).stalled);

    // C answers again, so A hears a majority. But C must fetch a snapshot before it can vote.
    cluster.allow(|_, _, message| !is_fetch(message));
    cluster.start(C);
    cluster.kill(B);
    cluster.propose(A);
    cluster.run_for(2 * TIMEOUT);
    let report = cluster.report(A);
    assert!(report.quorum && report.stalled, "true status: a stall goes unreported");
    assert_eq!(report.lagging, [B, C].map(|m| cluster.members[m].id));
    cluster.settle();
    assert!(!cluster.report(A).stalled && cluster.report(A).lagging.is_empty());
}
