//! A full table of sessions, and sessions that are closed (rules 12 and 16).

use frappe_core::{BACKLOG_LEVEL, MAX_SESSIONS, Position, Recon};

use super::*;
use crate::{
    Cluster, Rare, TIMEOUT, Tuning,
    sessions::{Proposal, opening},
};

const BUSY: u64 = 1;
const UNUSED: u64 = 2;
const NEW: u64 = 3;

/// A group whose limits let a full table through in a moment.
fn roomy_group(members: usize) -> Cluster {
    let mut tuning = Tuning::default();
    tuning.replica.message_bytes = 1 << 20;
    tuning.replica.transfer_bytes_per_second = 10 << 20;
    tuning.store.chunk_bytes = 32 << 10;
    Cluster::scripted_with(tuning, members, 3)
}

fn ask(cluster: &mut Cluster, m: usize, proposals: impl IntoIterator<Item = Proposal>) {
    cluster.submit(m, proposals.into_iter().collect());
    cluster.until("all is answered", |cluster| cluster.replica(m).waiting_bytes() == 0);
}

/// Fills the table. `BUSY` is opened first and used last, and `UNUSED` is used first. Returns their commands.
fn fill_the_table(cluster: &mut Cluster) -> [Proposal; 2] {
    let commands = [BUSY, UNUSED].map(|session| cluster.command_in(session, 1));
    ask(cluster, A, [opening(BUSY)]);
    ask(cluster, A, [opening(UNUSED), commands[1].clone()]);
    ask(cluster, B, (100..).take(MAX_SESSIONS - 2).map(opening));
    ask(cluster, A, [commands[0].clone()]);
    commands
}

pub fn a_full_table_evicts_the_least_recently_used_session_on_every_member() {
    let cluster = &mut roomy_group(4);
    cluster.raise_level(A);
    cluster.kill(D);
    let retries = fill_the_table(cluster);
    cluster.checker.sessions.may_end.insert(UNUSED);
    let first = cluster.command_in(NEW, 1);
    ask(cluster, C, [opening(NEW), first]);
    assert_eq!(cluster.replica(C).counts().sessions_evicted, 1);

    // B leads, C has replayed its log, and D has only a snapshot.
    cluster.cut_power(A);
    cluster.elect(B, cluster.trunk_branch(B));
    cluster.cut_power(C);
    cluster.start(C);
    cluster.start(A);
    cluster.commit(B, 8);
    grow_and_clip(cluster, &[A, B, C]);
    cluster.settle();
    let committed = cluster.checker.committed();
    for m in [A, B, C, D] {
        ask(cluster, m, retries.clone());
        assert_eq!(cluster.replica(m).state().trunk_state.open_sessions(), MAX_SESSIONS);
    }
    assert_eq!(cluster.checker.committed(), committed);
    let expected = [Rare::DuplicateRetry, Rare::RetryInAnEndedSession, Rare::SnapshotInstalled];
    assert!(expected.iter().all(|rare| cluster.checker.reached.contains(rare)), "sessions: none was evicted");
}

/// The second command is held up in a branch that dies, and is ordered again only after the closing.
pub fn a_closed_session_commits_nothing_more() {
    let cluster = &mut Cluster::scripted(4, 3);
    cluster.raise_level(A);
    let [first, second] = [1, 2].map(|sequence| cluster.command_in(BUSY, sequence));
    ask(cluster, A, [opening(BUSY), first.clone()]);
    cluster.run_for(TIMEOUT / 2);
    cluster.separate(&[A, D], &[B, C]);
    cluster.reconfigure(A, &[A, D]);
    cluster.submit(D, vec![second]);
    cluster.elect(B, cluster.trunk_branch(B));
    cluster.close_session(C, BUSY);
    cluster.until("the session is closed", |cluster| cluster.checker.sessions.closed.contains(&BUSY));
    cluster.settle();
    ask(cluster, D, [first]);
    assert_eq!(cluster.checker.committed(), Position(1));
    assert!(cluster.checker.reached.contains(&Rare::RolledBack));
}

pub fn below_level_3_no_session_is_evicted_or_closed() {
    let cluster = &mut roomy_group(3);
    let retries = fill_the_table(cluster);
    for (level, session) in [(None, NEW), (Some(BACKLOG_LEVEL), NEW + 1)] {
        cluster.request(A, Recon { level, ..cluster.recon(A, &[A, B, C]) }).unwrap();
        cluster.settle();
        cluster.checker.sessions.may_be_refused.insert(session);
        cluster.close_session(B, BUSY);
        ask(cluster, B, retries.iter().cloned().chain([opening(session)]));
        let sessions = &cluster.checker.sessions;
        let is_as_before = sessions.refused.contains(&session) && sessions.closed.is_empty();
        assert!(is_as_before, "levels: a session was evicted or closed before its level");
    }
    cluster.raise_level(A);
    ask(cluster, B, [opening(NEW + 2)]);
}
