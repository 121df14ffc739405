//! Reads that a careless leader would answer from the past. The checker judges each answer.

use frappe_core::{Message, Slot};

use super::*;
use crate::{Cluster, TIMEOUT};

fn assert_waits_then_succeeds(cluster: &mut Cluster, reader: usize) {
    cluster.run_for(2 * TIMEOUT);
    assert_eq!(cluster.reads_waiting(reader), 1);
    cluster.settle();
    assert_eq!(cluster.reads_waiting(reader), 0);
}

pub fn read_in_a_doomed_branch() {
    let cluster = &mut Cluster::scripted(5, 3);
    let root = cluster.trunk_branch(A);
    cluster.separate(&[A, D, E], &[B, C]);
    let doomed = cluster.reconfigure(A, &[A, D, E]);
    cluster.elect(B, root);
    for _ in 0..5 {
        cluster.commit(B, 300);
    }
    assert!(cluster.knows(D, doomed));
    cluster.read(D);
    cluster.run_for(TIMEOUT / 2);

    // D's trunk passes the noted slot, in B's history, and stops short of its end.
    cluster.network.cuts.retain(|cut| ![(B, D), (D, B)].contains(cut));
    cluster.allow(|from, _, message| match message {
        Message::History(history) => history.after == Slot::ZERO,
        Message::Append(_) | Message::ReadIndexReply(_) => from != B,
        _ => true,
    });
    cluster.until("D has passed the root", |c| c.trunk_slot(D) >= Slot(1));
    assert_waits_then_succeeds(cluster, D);
}

pub fn read_straight_after_an_election() {
    let cluster = &mut Cluster::scripted(3, 3);
    let root = cluster.trunk_branch(A);
    // A commits with B's vote, and dies before anyone hears that it did.
    cluster.separate(&[A], &[C]);
    cluster.allow(|_, _, message| {
        !matches!(message, Message::Append(a) if a.chosen > Slot::ZERO) && !is_fetch(message)
    });
    cluster.commit(A, 8);
    cluster.kill(A);
    cluster.elect(B, root);
    // C confirms B's ballot, but cannot vote for the log.
    cluster.hang_disk(C, true);
    cluster.read(B);
    assert_waits_then_succeeds(cluster, B);
}

pub fn read_at_a_sealed_leader() {
    let cluster = &mut Cluster::scripted(5, 3);
    let root = cluster.trunk_branch(A);
    // Only D hears that the RECON is chosen, and E does not hear of it at all.
    let kept_dark = |to, message: &Message| match message {
        Message::Append(append) => {
            to == D || (append.chosen == Slot::ZERO && (to != E || append.entries.is_empty()))
        }
        other => to != E || !is_join(other),
    };
    cluster.allow(move |_, to, message| kept_dark(to, message) && !is_fetch(message));
    let child = cluster.reconfigure(A, &[D]);
    cluster.until("D has turned", |c| c.trunk_branch(D) == child);
    cluster.separate(&[D], &[A, B, C, E]);
    cluster.separate(&[A], &[B, C]);
    cluster.commit(D, 8);

    // B adopts the sealed log. E asks B, and then copies the parent to its end.
    cluster.elect(B, root);
    cluster.hang_disk(C, true);
    cluster.run_for(TIMEOUT / 2);
    cluster.read(E);
    cluster.run_for(TIMEOUT / 2);
    cluster.allow(move |from, to, message| kept_dark(to, message) && (from == E || !is_fetch(message)));
    cluster.until("E has turned", |c| c.trunk_branch(E) == child);
    assert_waits_then_succeeds(cluster, E);
}

pub fn read_at_a_deposed_leader() {
    let cluster = &mut Cluster::scripted(3, 3);
    cluster.run_for(TIMEOUT / 10);
    cluster.separate(&[A], &[B, C]);
    // Frozen, A does not even begin rounds that go unanswered.
    cluster.members[A].frozen_until = cluster.now + 5 * TIMEOUT;
    cluster.elect(B, cluster.trunk_branch(B));
    cluster.commit(B, 8);
    cluster.until("A is back", |c| c.now >= c.members[A].frozen_until);
    cluster.read(A);
    // A answers nothing at all until its epoch check has given up on B and C.
    cluster.run_for(cluster.tuning.member.epoch_check_timeout);
    assert_waits_then_succeeds(cluster, A);
}

pub fn grant_from_an_earlier_incarnation() {
    let cluster = &mut Cluster::scripted(4, 3);
    cluster.record();
    cluster.read(D);
    cluster.settle();
    let grants = cluster.recorded(D, |message| matches!(message, Message::ReadIndexReply(_)));
    cluster.kill(D);
    cluster.separate(&[D], &[A, B, C]);
    cluster.commit(A, 8);
    cluster.start(D);
    // D asks nobody until its epoch check has ended, and would ignore any grant before that.
    cluster.run_for(cluster.tuning.member.epoch_check_timeout + TIMEOUT);
    cluster.read(D);
    cluster.replay(D, &grants);
    assert_waits_then_succeeds(cluster, D);
}
