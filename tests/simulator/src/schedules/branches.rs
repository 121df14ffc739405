//! Branches that rival, die and outlive their parents.

use frappe_core::{BranchId, MAX_PENDING_BRANCHES, Message, Position, Recon, ReconError, Slot};

use super::*;
use crate::{Cluster, Rare, TIMEOUT};

/// A and then B each end the first branch at slot 3, and neither can get that chosen.
fn two_siblings(cluster: &mut Cluster, first: &[usize], second: &[usize]) -> (BranchId, BranchId, usize) {
    let root = cluster.trunk_branch(A);
    cluster.commit(A, 8);
    cluster.run_for(TIMEOUT / 2);
    cluster.separate(&[A], &[B, C]);
    cluster.allow(|from, to, message| {
        let tells_of_a = [B, C].contains(&to) && is_join(message);
        !(tells_of_a || ((from, to) == (B, C) && is_append(message)))
    });
    cluster.propose(A);
    let doomed = cluster.reconfigure(A, first);
    cluster.until("D knows A's branch", |c| c.knows(D, doomed));
    let op = cluster.propose(D);
    cluster.until("A's branch has ordered D's command", |c| c.speculates(D, op));
    cluster.elect(B, root);
    let winner = cluster.reconfigure(B, second);
    cluster.until("X is in both", |c| c.knows(X, doomed) && c.knows(X, winner));
    assert_eq!(
        [doomed, winner].map(|id| cluster.log(X, id).spec.root),
        [Slot(3), Slot(3)],
        "the figure: the roots differ"
    );
    (doomed, winner, op)
}

pub fn the_papers_figure() {
    let cluster = &mut Cluster::scripted(6, 3);
    let (pruned, merged, first) = two_siblings(cluster, &[A, D, X], &[B, E, X]);
    let second = cluster.propose(E);
    cluster.until("B's branch has ordered E's command", |c| c.speculates(X, second));
    assert_eq!(
        cluster.checker.committed(),
        Position(1),
        "commands are chosen in both branches before either RECON is"
    );

    cluster.settle();
    assert_eq!(cluster.trunk_branch(X), merged);
    assert!(!cluster.knows(X, pruned));
    assert!(cluster.position_of(first) > Position(1) && cluster.position_of(second) > Position(1));
    assert_eq!(cluster.checker.committed(), Position(4));
}

/// B and C are gone. A, without a majority, hands the group to D and E, who order a command.
pub(super) fn old_cohort_down() -> (Cluster, BranchId, usize) {
    let mut cluster = Cluster::scripted(5, 3);
    cluster.kill(B);
    cluster.kill(C);
    cluster.run_for(3 * TIMEOUT);
    assert_eq!(cluster.replica(A).leader(), None, "a leader without a majority says so");
    let spares = cluster.reconfigure(A, &[D, E, A]);
    let op = cluster.propose(E);
    cluster.until("every app sees the command", |c| [A, D, E].iter().all(|&m| c.speculates(m, op)));
    assert_eq!(cluster.checker.committed(), Position::ZERO);
    (cluster, spares, op)
}

pub fn old_cohort_down_then_validates() {
    let (mut cluster, spares, op) = old_cohort_down();
    cluster.settle();
    assert_eq!((cluster.trunk_branch(B), cluster.position_of(op)), (spares, Position(1)));
    assert!(!cluster.checker.reached.contains(&Rare::RolledBack));
}

pub fn old_cohort_down_then_invalidates() {
    let (mut cluster, spares, op) = old_cohort_down();
    cluster.separate(&[B, C], &[A, D, E]);
    cluster.start(B);
    cluster.start(C);
    cluster.elect(B, cluster.trunk_branch(B));
    let rival = cluster.commit(B, 8);
    cluster.settle();
    assert!(!cluster.knows(D, spares) && cluster.checker.reached.contains(&Rare::RolledBack));
    assert_eq!([rival, op].map(|op| cluster.position_of(op)), [Position(1), Position(2)]);
}

pub fn second_command_overtakes() {
    let cluster = &mut Cluster::scripted(6, 3);
    cluster.separate(&[D], &[B]);
    let (_, winner, first) = two_siblings(cluster, &[A, E, X], &[B, C, X]);
    let second = cluster.propose(D);
    cluster.reconnect();
    cluster.allow(
        |from, _, message| !matches!(message, Message::Forward(s) if from == D && s.batch.sequence == 1),
    );
    cluster.until("the winner is valid", |c| c.trunk_branch(D) == winner);
    cluster.run_for(2 * TIMEOUT);
    assert_eq!(cluster.checker.delivered(second), None, "in order: the second did not wait");
    cluster.settle();
    assert!(cluster.position_of(first) < cluster.position_of(second));
}

pub fn request_replayed_after_retirement() {
    let cluster = &mut Cluster::scripted(5, 3);
    let (delayed, harmless) = (cluster.recon(A, &[D, E]), cluster.recon(A, &[A, B]));
    let retire = delayed.voters.clone();
    cluster.request(A, Recon { retire: retire.clone(), ..cluster.recon(A, &[A, B, C]) }).unwrap();
    cluster.settle();
    assert!(cluster.replica(D).state().retired && !cluster.replica(C).state().retired);
    cluster.delete(D);
    cluster.delete(E);

    for request in [delayed.clone(), harmless] {
        assert_eq!(cluster.request(A, request), Err(ReconError::NotLeader), "late requests: one was heeded");
    }
    cluster.reconfigure(A, &[B, A, C]);
    cluster.settle();
    let renamed = Recon { branch: cluster.trunk_branch(B), ..delayed };
    assert_eq!(
        cluster.request(B, renamed),
        Err(ReconError::Retired(retire[0])),
        "retirement: it did not last"
    );
    cluster.commit(C, 8);
}

pub fn orphan_grandchild() {
    let cluster = &mut Cluster::scripted(5, 3);
    let root = cluster.trunk_branch(A);
    cluster.separate(&[A, D, E], &[B, C]);
    for _ in 0..4 {
        cluster.propose(A);
    }
    cluster.reconfigure(A, &[A, E]);
    let grandchild = cluster.reconfigure(A, &[D]);
    cluster.until("D leads the grandchild", |c| c.leads(D, grandchild));
    cluster.delete(A);
    cluster.elect(B, root);
    cluster.settle();
    assert_eq!(cluster.trunk_slot(D), Slot(1), "the trunk idles on the no-op, below both roots");
    assert!(!cluster.knows(D, grandchild));
}

pub fn compacted_no_op() {
    let cluster = &mut Cluster::scripted(4, 3);
    let root = cluster.trunk_branch(A);
    for _ in 0..2 {
        cluster.commit(A, 8);
    }
    cluster.settle();
    cluster.allow(|_, _, _| true);
    cluster.record();
    cluster.separate(&[A], &[B, C, D]);
    cluster.separate(&[D], &[B, C]);
    for _ in 3..10 {
        cluster.propose(A);
    }
    let late = cluster.reconfigure(A, &[A, D]);
    assert_eq!(cluster.log(A, late).spec.root, Slot(10));
    cluster.delete(A);

    cluster.elect(B, root);
    for _ in 0..4 {
        cluster.commit(B, 2500);
    }
    cluster.run_for(TIMEOUT);
    [B, C].into_iter().for_each(|m| cluster.snapshot(m, Position(6)));
    cluster.settle();
    assert!(cluster.checker.reached.contains(&Rare::SnapshotInstalled) && cluster.trunk_slot(D) < Slot(10));
    cluster.cut_power(D);
    cluster.settle();

    let joins = cluster.recorded(D, is_join);
    cluster.replay(D, &joins);
    assert!(!cluster.knows(D, late), "dead branches: a late JOIN was not resolved");
}

pub fn a_voter_that_missed_its_join_asks_for_it() {
    let cluster = &mut Cluster::scripted(4, 3);
    let root = cluster.trunk_branch(A);
    // The RECON is not chosen and never reaches D, so nothing but a JOIN can tell D of the branch.
    cluster.separate(&[A, D], &[B, C]);
    cluster.allow(|_, _, message| !is_join(message) && !is_append(message));
    let branch = cluster.reconfigure(A, &[A, D]);
    let op = cluster.propose(A);
    cluster.run_for(TIMEOUT / 2);
    assert!(!cluster.knows(D, branch));

    cluster.allow(|_, _, message| !is_append(message));
    cluster.until("gossip has made D ask for the JOIN", |c| c.knows(D, branch));
    cluster.allow(move |_, _, message| !matches!(message, Message::Append(a) if a.branch == root));
    cluster.until("the branch has chosen the command with D's vote", |c| c.speculates(A, op));
    cluster.settle();
}

pub fn join_replayed() {
    let cluster = &mut Cluster::scripted(5, 3);
    let root = cluster.trunk_branch(A);
    cluster.record();
    cluster.separate(&[A, D, E], &[B, C]);
    let branch = cluster.reconfigure(A, &[A, D, E]);
    let op = cluster.propose(A);
    cluster.until("D has voted", |c| c.speculates(D, op));
    let (joins, voted) = (cluster.recorded(D, is_join), cluster.log(D, branch).clone());
    cluster.replay(D, &joins);
    assert_eq!(*cluster.log(D, branch), voted, "idempotent JOINs: one reset a branch");

    cluster.elect(B, root);
    cluster.until("the no-op is committed", |c| c.trunk_slot(B) == Slot(1));
    cluster.settle();
    for restarted in [false, true] {
        if restarted {
            cluster.cut_power(D);
            cluster.start(D);
        }
        let all = cluster.recorded(D, |message| is_join(message) || is_append(message));
        cluster.replay(D, &all);
        assert!(!cluster.knows(D, branch), "idempotent JOINs: one revived a dropped branch");
    }
}

pub fn cousins() {
    let cluster = &mut Cluster::scripted(6, 3);
    let (first, second, _) = two_siblings(cluster, &[X, D], &[X, E]);
    cluster.run_for(TIMEOUT);
    // X leads both in one ballot, and each log holds D's command and A's.
    let [one, other] = [first, second].map(|branch| {
        let child = cluster.request(X, Recon { branch, ..cluster.recon(X, &[X]) }).unwrap();
        cluster.log(X, child).spec.clone()
    });
    assert_eq!((one.root, one.proposed_in), (other.root, other.proposed_in));
    assert_ne!(one.id, other.id, "branch ids: cousins share one");
    cluster.settle();
    assert_eq!(cluster.trunk_branch(D), other.id);
}

pub fn high_ballot_root() {
    let cluster = &mut Cluster::scripted(4, 3);
    let root = cluster.trunk_branch(A);
    for (old, new) in [(A, B), (B, C), (C, A), (A, B), (B, C)] {
        cluster.kill(old);
        cluster.elect(new, root);
        cluster.settle();
        cluster.allow(|_, _, _| true);
    }
    assert_eq!(cluster.replica(C).state().trunk_state.ballot.round, 5);
    cluster.separate(&[C, D], &[A, B]);
    cluster.reconfigure(C, &[C, D]);
    let grandchild = cluster.reconfigure(C, &[D, C]);
    cluster.run_for(TIMEOUT / 2);
    assert_eq!(cluster.log(D, grandchild).spec.proposed_in.round, 0);
    cluster.settle();
    assert_eq!(cluster.trunk_branch(A), grandchild);
}

pub fn parent_finishes_after_its_leader_dies() {
    let cluster = &mut Cluster::scripted(6, 3);
    cluster.allow(|_, to, message| !(to == A && matches!(message, Message::Ack(_))));
    let child = cluster.reconfigure(A, &[D, E, X]);
    cluster.run_for(TIMEOUT / 2);
    assert_eq!(cluster.trunk_slot(B), Slot::ZERO);
    cluster.delete(A);
    let op = cluster.propose(D);
    cluster.settle();
    assert_eq!((cluster.trunk_branch(B), cluster.position_of(op)), (child, Position(1)));
}

pub fn without_speculation_a_branch_waits_for_its_recon() {
    let mut tuning = crate::Tuning::default();
    tuning.replica.wait_for_recon = true;
    let cluster = &mut Cluster::new(0, tuning);
    cluster.found(4, 3);
    cluster.settle();
    cluster.separate(&[A, D], &[B, C]);
    let branch = cluster.reconfigure(A, &[D]);
    let op = cluster.propose(A);
    cluster.run_for(TIMEOUT / 2);
    assert_eq!(cluster.log(D, branch).end(), Slot(1));
    cluster.settle();
    assert_eq!(cluster.position_of(op), Position(1));
}

pub fn pending_branches_are_limited() {
    let cluster = &mut Cluster::scripted(3, 3);
    cluster.separate(&[A], &[B, C]);
    for _ in 0..MAX_PENDING_BRANCHES {
        cluster.reconfigure(A, &[A]);
    }
    assert_eq!(cluster.request(A, cluster.recon(A, &[A])), Err(ReconError::TooManyPending));
    cluster.settle();
    cluster.reconfigure(A, &[A, B, C]);
    cluster.settle();
}

pub fn a_member_that_restarts_in_an_outage_is_ready_again() {
    let (mut cluster, ..) = old_cohort_down();
    // A cannot be elected again in the old branch, so only the speculative one has a leader.
    for m in [A, E] {
        cluster.kill(m);
        cluster.start(m);
        cluster.network.filter = None;
        cluster.until("it is ready", |c| c.replica(m).is_ready());
    }
    cluster.settle();
}

pub fn speculative_bytes_are_limited() {
    let (mut cluster, ..) = old_cohort_down();
    for _ in 0..100 {
        cluster.propose_sized(E, 700);
        cluster.run_for(TIMEOUT / 30);
    }
    let limit = cluster.replica(D).config().speculative_bytes;
    for m in [A, D, E] {
        assert!((limit..limit + 1000).contains(&cluster.replica(m).speculative_bytes()));
    }
    cluster.settle();
    assert_eq!(cluster.checker.committed(), Position(101));
}
