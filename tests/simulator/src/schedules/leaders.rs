//! Leaders that are stale, restart, or should be left in peace.

use frappe_core::{BranchId, Message, Position, Slot};

use super::*;
use crate::{Cluster, TIMEOUT};

pub fn stale_leader_copies_chosen() {
    let cluster = &mut Cluster::scripted(5, 5);
    let root = cluster.trunk_branch(A);
    cluster.separate(&[A, B], &[C, D, E]);
    let x = cluster.propose(A);
    cluster.until("B holds x", |c| c.log(B, root).end() == Slot(1));
    cluster.elect(C, root);
    let y = cluster.commit(C, 8);

    // A copies from C without hearing of C's ballot. B hears only A's appends.
    cluster.reconnect();
    cluster.separate(&[B], &[C, D, E]);
    cluster.allow(|from, to, message| match (from, to) {
        (A, B) => is_append(message),
        (B, A) => false,
        (A, _) | (_, A) => matches!(message, Message::Gossip(_) | Message::Fetch(_) | Message::History(_)),
        _ => true,
    });
    cluster.until("A has copied y", |c| c.trunk_slot(A) == Slot(2));
    cluster.run_for(TIMEOUT);
    assert_eq!(cluster.trunk_slot(B), Slot::ZERO);
    assert!(!cluster.leads(A, root));
    cluster.settle();
    assert_eq!([y, x].map(|op| cluster.position_of(op)), [Position(1), Position(2)]);
}

pub fn two_stale_leaders_reach_a_follower_in_one_turn() {
    let cluster = &mut Cluster::scripted(6, 5);
    let root = cluster.trunk_branch(A);
    // Only D and the idle member X get x. It is large, so that it can be copied without what follows it.
    cluster.allow(|_, to, message| [D, X].contains(&to) || !is_append(message));
    let x = cluster.propose_sized(A, 700).unwrap();
    cluster.until("D and X hold x", |c| [D, X].iter().all(|&m| c.log(m, root).bytes() > 0));
    cluster.run_for(TIMEOUT / 10);

    // B is elected without x, and nobody gets its no-op. Then D is elected, and has x chosen.
    cluster.record();
    cluster.separate(&[A], &[B, C, D, E]);
    cluster.separate(&[B], &[D]);
    cluster.allow(|from, to, message| match (from, to) {
        (X, _) | (_, X) => matches!(message, Message::Gossip(_)),
        (A, C | D | E) | (C | D | E, A) => match message {
            Message::History(history) => history.after == Slot::ZERO,
            other => matches!(other, Message::Gossip(_) | Message::Fetch(_)),
        },
        _ => from == D || !is_append(message),
    });
    cluster.elect(B, root);
    cluster.separate(&[B], &[C, E]);
    cluster.elect(D, root);
    cluster.until("x is committed", |c| c.position(D) == Position(1));

    // A copies x. That agrees with its log, so it goes on leading, and says that x is chosen.
    cluster.network.cuts.retain(|&link| link != (A, D) && link != (D, A));
    cluster.until("A has copied x", |c| c.position(A) == Position(1));
    cluster.run_for(TIMEOUT / 2);
    let x_is_chosen = cluster
        .recorded(X, |m| matches!(m, Message::Append(a) if a.ballot.round == 0 && a.chosen == Slot(1)));
    let no_op = cluster
        .recorded(X, |m| matches!(m, Message::Append(a) if a.ballot.round == 1 && !a.entries.is_empty()));

    cluster.tuning.turn_delay = 1000;
    cluster.replay(X, &x_is_chosen);
    cluster.replay(X, &no_op);
    assert_eq!((cluster.position(X), cluster.log(X, root).promised.round), (Position::ZERO, 1));
    cluster.until("X has committed x", |c| c.position(X) == Position(1));
    cluster.settle();
    assert_eq!(cluster.position_of(x), Position(1));
}

pub fn overwritten_in_a_valid_branch() {
    let cluster = &mut Cluster::scripted(4, 3);
    let root = cluster.trunk_branch(A);
    cluster.allow(|from, _, message| !(from == A && is_append(message)));
    let op = cluster.propose(D);
    cluster.run_for(TIMEOUT / 10);
    assert_eq!(cluster.log(A, root).end(), Slot(1));
    cluster.kill(A);
    cluster.elect(B, root);
    cluster.settle();
    assert_eq!((cluster.position_of(op), cluster.checker.committed()), (Position(1), Position(1)));
    assert_eq!(cluster.trunk_slot(A), Slot(2), "the no-op took the command's first slot");
}

pub fn first_leader_restarts() {
    let cluster = &mut Cluster::scripted(6, 3);
    cluster.hang_disk(D, true);
    cluster.separate(&[D], &[X]);
    let branch = cluster.reconfigure(A, &[D, E, X]);
    cluster.until("D leads", |c| c.leads(D, branch));
    cluster.propose(D);
    cluster.until("E holds D's entry", |c| c.knows(E, branch) && c.log(E, branch).end() == Slot(2));
    cluster.cut_power(D);
    cluster.hang_disk(D, false);
    cluster.start(D);
    assert!(!cluster.knows(D, branch), "it had synced nothing");

    cluster.until("D has the JOIN again", |c| c.knows(D, branch));
    assert!(!cluster.leads(D, branch), "one use of a ballot: the first leader took it up again");
    let op = cluster.propose(D);
    cluster.settle();
    assert!(cluster.position_of(op) >= Position(1) && cluster.log(D, branch).promised.round > 0);
}

pub fn elected_leader_restarts() {
    let cluster = &mut Cluster::scripted(5, 5);
    let root = cluster.trunk_branch(A);
    cluster.kill(A);
    // B wins on three promises besides its own, which never reaches its disk.
    cluster.hang_disk(B, true);
    cluster.allow(|_, to, message| to == C || !is_append(message));
    cluster.elect(B, root);
    let first = cluster.log(B, root).promised;
    cluster.propose(B);
    cluster.until("C holds B's entries", |c| c.log(C, root).end() == Slot(2));
    cluster.cut_power(B);
    cluster.hang_disk(B, false);
    cluster.start(B);
    assert_eq!(cluster.log(B, root).promised.round, 0);

    cluster.separate(&[C], &[B, D, E]);
    cluster.allow(|_, _, _| true);
    cluster.elect(B, root);
    assert!(cluster.log(B, root).promised > first, "one use of a ballot: it came again");
    let op = cluster.commit(B, 8);
    cluster.settle();
    assert_eq!((cluster.position_of(op), cluster.checker.committed()), (Position(1), Position(1)));
}

pub fn crash_in_mid_catch_up() {
    let cluster = &mut Cluster::scripted(3, 3);
    let root = cluster.trunk_branch(A);
    // A and B choose five entries, though A never hears so. C gets none.
    cluster.allow(|from, to, message| {
        !matches!((from, to), (A, C) | (B, A)) || matches!(message, Message::Gossip(_))
    });
    for _ in 0..5 {
        cluster.propose_sized(A, 300);
    }
    cluster.until("B holds all five", |c| c.log(B, root).end() == Slot(5));
    cluster.run_for(TIMEOUT / 10);
    cluster.kill(A);

    cluster.allow(
        |_, _, message| !matches!(message, Message::Append(a) if a.after != Slot::ZERO && a.after != Slot(5)),
    );
    cluster.elect(B, root);
    cluster.run_for(TIMEOUT);
    cluster.kill(B);
    cluster.kill(C);
    cluster.start(C);
    let log = cluster.log(C, root);
    assert_eq!(
        (log.promised.round, log.accepted.round, log.end()),
        (1, 0, Slot::ZERO),
        "whole logs: C kept half of one"
    );

    cluster.start(A);
    cluster.allow(|_, _, _| true);
    cluster.elect(A, root);
    cluster.settle();
    assert_eq!(cluster.checker.committed(), Position(5));
}

pub fn a_copy_undercuts_staged_entries() {
    let cluster = &mut Cluster::scripted(4, 3);
    let root = cluster.trunk_branch(A);
    // A appends six entries, of which only D gets any: two.
    cluster.allow(|_, to, message| !matches!(message, Message::Append(a) if to != D || a.after >= Slot(2)));
    for _ in 0..6 {
        cluster.propose_sized(A, 300);
    }
    cluster.run_for(TIMEOUT / 10);
    cluster.kill(A);
    cluster.start(A);
    // A is elected again and sends its log to D, which stages the third entry and gets no more.
    cluster.record();
    cluster.allow(|_, to, message| !matches!(message, Message::Append(a) if to != D || a.after < Slot(2) || (3..6).contains(&a.after.0)));
    cluster.elect(A, root);
    cluster.run_for(TIMEOUT / 2);
    let rest = cluster.recorded(D, |message| matches!(message, Message::Append(a) if a.after >= Slot(3)));

    cluster.separate(&[A], &[B, C, D]);
    cluster.allow(|_, to, message| to != D || !is_append(message));
    cluster.elect(B, root);
    cluster.until("D has copied B's no-op", |c| c.trunk_slot(D) == Slot(1));
    cluster.replay(D, &rest);
    assert_eq!(cluster.log(D, root).end(), Slot(1));
    cluster.settle();
}

pub fn a_longer_log_of_an_older_ballot_loses() {
    let cluster = &mut Cluster::scripted(3, 3);
    let root = cluster.trunk_branch(A);
    cluster.separate(&[A], &[B, C]);
    for _ in 0..5 {
        cluster.propose(A);
    }
    cluster.run_for(TIMEOUT / 10);
    cluster.kill(A);
    // B commits with C's vote, and C never hears that it did.
    cluster.allow(|_, _, message| {
        !matches!(message, Message::Append(a) if a.chosen > Slot(1)) && !is_fetch(message)
    });
    cluster.elect(B, root);
    let op = cluster.commit(B, 8);
    cluster.kill(B);

    cluster.reconnect();
    cluster.start(A);
    cluster.network.filter = Some(Box::new(|from, _, message| {
        !is_fetch(message) && (from == A || !matches!(message, Message::PreVote(_)))
    }));
    cluster.run_for(5 * TIMEOUT);
    assert_eq!(cluster.log(C, root).promised.round, 1, "best log: C supported a worse one");
    cluster.settle();
    assert_eq!(cluster.position_of(op), Position(1));
}

pub fn a_copy_keeps_the_promise_and_the_votes_after_it() {
    let cluster = &mut Cluster::scripted(3, 3);
    let root = cluster.trunk_branch(A);
    // C votes for five entries and promises B. It hears what is chosen only by one copy, of two entries.
    cluster.allow(|_, to, message| match message {
        Message::Append(append) => to != C || append.chosen == Slot::ZERO,
        other => !is_fetch(other),
    });
    for _ in 0..5 {
        cluster.propose_sized(A, 100);
    }
    cluster.until("B has all five", |c| c.trunk_slot(B) == Slot(5));
    cluster.kill(A);
    cluster.elect(B, root);
    cluster.allow(|_, _, message| {
        !is_append(message) && !matches!(message, Message::History(h) if h.after > Slot::ZERO)
    });
    cluster.until("C has copied", |c| c.trunk_slot(C) > Slot::ZERO);
    let log = cluster.log(C, root);
    assert_eq!(
        (cluster.trunk_slot(C), log.end(), log.promised.round),
        (Slot(2), Slot(5), 1),
        "copies: one undid a vote"
    );
    cluster.settle();
}

pub fn nobody_deposes_a_working_leader() {
    let cluster = &mut Cluster::scripted(4, 4);
    // D is cut off and removed. C stops hearing the leader. B restarts. All may stand for election.
    cluster.network.filter = None;
    cluster.separate(&[D], &[A, B, C]);
    let branch = cluster.reconfigure(A, &[A, B, C]);
    cluster.run_for(5 * TIMEOUT);
    cluster.reconnect();
    cluster.network.cuts.insert((A, C));
    cluster.run_for(5 * TIMEOUT);
    cluster.kill(B);
    cluster.start(B);
    cluster.run_for(5 * TIMEOUT);
    cluster.settle();
    assert!(
        cluster.leads(A, branch) && cluster.log(A, branch).promised.round == 0,
        "calm elections: A was deposed"
    );
    assert_eq!(cluster.trunk_branch(D), branch, "the removed member learns that it is out");
}

/// Whether the member has sent a pre-vote in the branch since the recording began.
fn has_campaigned(cluster: &Cluster, m: usize, branch: BranchId) -> bool {
    let sent = cluster.network.tape.iter().flatten().filter(|(from, ..)| *from == m);
    sent.flat_map(|(_, _, envelope)| envelope.messages())
        .any(|message| matches!(message, Message::PreVote(candidacy) if candidacy.branch == branch))
}

pub fn a_member_that_starts_or_thaws_listens_before_it_campaigns() {
    for restarts in [true, false] {
        let cluster = &mut Cluster::scripted(3, 3);
        let root = cluster.trunk_branch(A);
        cluster.allow(|_, to, message| to != B || !is_append(message));
        // An append that is still on its way would reset B's timer afterwards.
        cluster.run_for(TIMEOUT / 50);
        cluster.record();
        if restarts {
            cluster.kill(B);
            cluster.start(B);
        } else {
            cluster.members[B].frozen_until = cluster.now + 3 * TIMEOUT;
            cluster.run_for(3 * TIMEOUT);
        }
        cluster.run_for(TIMEOUT / 2);
        assert!(!has_campaigned(cluster, B, root), "calm elections: B did not listen first");
        cluster.until("B has lost the leader", |c| has_campaigned(c, B, root));
        cluster.settle();
    }
}

pub fn a_closed_connection_counts_at_once_and_silence_does_not() {
    let is_replaced_soon = |end: fn(&mut Cluster, usize)| {
        let cluster = &mut Cluster::scripted(3, 3);
        let root = cluster.trunk_branch(A);
        cluster.network.filter = None;
        end(cluster, A);
        cluster.run_for(TIMEOUT / 2);
        cluster.leads(B, root) || cluster.leads(C, root)
    };
    assert!(
        is_replaced_soon(Cluster::kill),
        "prompt elections: the voters waited for a leader that had hung up"
    );
    assert!(!is_replaced_soon(Cluster::cut_power), "calm elections: a short silence cost the lead");
}

pub fn a_leader_that_is_heard_but_hears_nobody_is_replaced() {
    let cluster = &mut Cluster::scripted(3, 3);
    cluster.network.filter = None;
    cluster.network.cuts.extend([(B, A), (C, A)]);
    cluster.commit(B, 8);
    cluster.settle();
}

/// C is down, so A's RECON that hands over cannot be chosen, and A goes on leading the first branch.
pub fn a_leader_with_a_hung_disk_no_longer_holds_off_an_election() {
    let cluster = &mut Cluster::scripted(3, 3);
    let root = cluster.trunk_branch(A);
    cluster.kill(C);
    cluster.record();
    cluster.hang_disk(A, true);
    cluster.propose(A);
    cluster.until("B campaigns", |c| has_campaigned(c, B, root));
    assert!(cluster.leads(A, root) && cluster.replica(B).branches()[0].leader.is_some(), "B still hears A");
    cluster.settle();
}

fn assert_handed_over(cluster: &mut Cluster) {
    cluster.until("the lead has moved", |c| c.replica(B).state().trunk_state.branch.generation == 1);
    let branch = cluster.trunk_branch(B);
    cluster.commit(C, 8);
    let ballot = cluster.log(B, branch).promised;
    assert!(ballot.round == 0 && ballot.member != cluster.members[A].id);
}

pub fn a_stopping_leader_hands_over() {
    let cluster = &mut Cluster::scripted(3, 3);
    cluster.act(A, |process| process.member.set_stopping(true));
    assert!(cluster.replica(A).is_handing_over());
    cluster.until("A may stop", |c| !c.replica(A).is_handing_over());
    cluster.kill(A);
    assert_handed_over(cluster);
}

pub fn a_leader_with_a_hung_disk_hands_over() {
    let cluster = &mut Cluster::scripted(3, 3);
    cluster.hang_disk(A, true);
    cluster.commit(A, 8);
    assert_handed_over(cluster);
    cluster.settle();
}
