//! Members that lack state, fetch it, or have lost it.

use crc32c::crc32c;
use frappe_core::{Chunk, Command, Message, Partial, Piece, Position, Slot, SnapshotInfo, TrunkState};
use frappe_member::Lifecycle;
use prost::Message as _;

use super::*;
use crate::{Cluster, Rare, TIMEOUT, app::Asked, storage::history_after};

/// The voters A, B and C commit and clip, out of the hearing of all the others.
pub fn clipped(members: usize) -> Cluster {
    let mut cluster = Cluster::scripted(members, 3);
    cluster.raise_level(A);
    cluster.separate(&[A, B, C], &(3..members).collect::<Vec<_>>());
    grow_and_clip(&mut cluster, &[A, B, C]);
    cluster
}

/// Ends with the same snapshot, of several chunks, on each of the members.
pub fn grow_and_clip(cluster: &mut Cluster, members: &[usize]) {
    let is_large = |c: &Cluster| crate::app::snapshot_of(c.checker.point(c.checker.committed())).len() > 2000;
    let enough = cluster.checker.committed() + 8;
    while cluster.checker.committed() < enough || !is_large(cluster) {
        cluster.commit(members[0], 700);
    }
    cluster.run_for(TIMEOUT / 2);
    members.iter().for_each(|&m| cluster.snapshot(m, cluster.checker.committed()));
}

/// Restarts the member with a limit on how fast it fetches a snapshot.
pub fn pace_transfers(cluster: &mut Cluster, m: usize, bytes_per_second: u64) {
    cluster.tuning.replica.transfer_bytes_per_second = bytes_per_second;
    cluster.kill(m);
    cluster.start(m);
}

pub fn fetched(cluster: &Cluster, m: usize) -> u64 {
    cluster.replica(m).transfer().and_then(|transfer| transfer.snapshot).map_or(0, |partial| partial.offset)
}

pub fn voting_needs_no_state() {
    let cluster = &mut clipped(6);
    cluster.allow(|from, _, message| !(is_fetch(message) && from > C));
    cluster.reconnect();
    cluster.reconfigure(A, &[D, E, X]);
    cluster.commit(B, 8);
    assert_eq!(
        [D, E, X].map(|m| cluster.position(m)),
        [Position::ZERO; 3],
        "the new cohort committed with no state"
    );
    cluster.settle();
}

/// The member's whole snapshot as one chunk, with sound checksums but the number of the next epoch.
fn snapshot_of_another_epoch(cluster: &Cluster, m: usize) -> Chunk {
    let store = &cluster.members[m].process().expect("the member runs").history_store;
    let info = store.snapshot().expect("the member has a snapshot").info;
    let mut content = Vec::new();
    while (content.len() as u64) < info.total_bytes {
        let at = Partial { info, offset: content.len() as u64 };
        let piece = store.serve(history_after(Slot::ZERO, Some(at)), cluster.now);
        let Ok(Piece::Snapshot(chunk)) = piece else { panic!("the schedule: the log is not clipped") };
        content.extend(chunk.data);
    }
    let mut trunk_state = TrunkState::decode(&*content.split_off(info.app_bytes as usize)).unwrap();
    trunk_state.epoch += 1;
    content.extend(trunk_state.encode_to_vec());
    let checksum = crc32c(&content);
    let info = SnapshotInfo { total_bytes: content.len() as u64, checksum, ..info };
    Chunk { at: Partial { info, offset: 0 }, data: content.into(), checksum, stream: 0 }
}

pub fn a_refused_snapshot_is_not_installed_by_a_restart() {
    let cluster = &mut clipped(4);
    let is_chunk = |message: &Message| matches!(message, Message::Chunk(_));
    cluster.allow(move |_, _, message| !is_chunk(message));
    cluster.record();
    cluster.reconnect();
    cluster.until("D has a source", |c| c.replica(D).transfer().is_some());
    cluster.run_for(TIMEOUT / 10);
    let (source, mut envelope) = cluster.recorded(D, is_chunk).remove(0);
    envelope.retain(|_| false);
    envelope.push(Message::Chunk(snapshot_of_another_epoch(cluster, source)));
    cluster.replay(D, &[(source, envelope)]);
    assert!(cluster.replica(D).fetched_bytes() > 2000, "the schedule: D did not take the chunk");
    cluster.run_for(TIMEOUT / 10);

    let files = cluster.members[D].disk.files();
    let is_kept = files.keys().any(|name| name.starts_with("snapshot-") || name == "incoming");
    assert!(!is_kept, "damage: a snapshot of another epoch is on the volume");
    cluster.kill(D);
    cluster.start(D);
    assert_eq!(
        cluster.position(D),
        Position::ZERO,
        "damage: a restart installed a snapshot that was refused"
    );
    cluster.settle();
}

pub fn an_old_copy_does_not_vote() {
    let cluster = &mut Cluster::scripted(3, 3);
    let copy = cluster.members[B].disk.duplicate();
    cluster.separate(&[C], &[A, B]);
    let op = cluster.commit(A, 8);
    cluster.run_for(TIMEOUT);
    cluster.kill(B);
    cluster.kill(A);
    (cluster.members[B].disk, cluster.members[B].harmed) = (copy, true);
    cluster.start(A);
    cluster.start(B);
    // Both first wait for C to answer their epoch checks.
    cluster.run_for(cluster.tuning.member.epoch_check_timeout + TIMEOUT);
    assert!(
        matches!(cluster.members[B].state(), Some(Lifecycle::Damaged { .. })),
        "old copies: one went unnoticed"
    );

    cluster.kill(B);
    cluster.separate(&[A], &[B]);
    cluster.start(B);
    assert!(matches!(cluster.members[B].state(), Some(Lifecycle::Damaged { .. })), "it remembers");
    cluster.settle();
    assert_eq!(cluster.position_of(op), Position(1));
}

pub fn a_transfer_spares_the_leader() {
    let cluster = &mut clipped(4);
    cluster.kill(D);
    cluster.record();
    cluster.settle();
    assert!(
        cluster
            .recorded(D, |message| matches!(message, Message::Chunk(_)))
            .iter()
            .all(|(from, _)| *from != A)
    );
}

pub fn transfer_survives_either_end_dying_at_each_chunk() {
    for source_dies in [false, true] {
        let cluster = &mut clipped(4);
        pace_transfers(cluster, D, 5000);
        cluster.record();
        cluster.reconnect();
        let mut reached = 0;
        while cluster.position(D) == Position::ZERO {
            cluster.until("a chunk arrived", |c| fetched(c, D) > reached || c.position(D) > Position::ZERO);
            reached = fetched(cluster, D);
            let Some(source) =
                cluster.replica(D).transfer().and_then(|transfer| cluster.index_of(transfer.source))
            else {
                continue;
            };
            let victim = if source_dies { source } else { D };
            cluster.kill(victim);
            cluster.run_for(TIMEOUT / 50);
            if source_dies {
                cluster.until("the transfer went on", |c| {
                    fetched(c, D) > reached || c.position(D) > Position::ZERO
                });
            }
            cluster.start(victim);
        }
        let chunks = cluster.recorded(D, |message| matches!(message, Message::Chunk(_)));
        let is_first = |message: &Message| matches!(message, Message::Chunk(chunk) if chunk.at.offset == 0);
        assert_eq!(cluster.recorded(D, is_first).len(), 1, "it never began again");
        assert!(chunks.len() >= 4);
        assert!(
            !source_dies || chunks.iter().any(|(from, _)| *from != chunks[0].0),
            "another member took over"
        );
        cluster.settle();
    }
}

pub fn a_slow_transfer_keeps_the_log_that_it_needs() {
    let cluster = &mut clipped(4);
    cluster.record();
    cluster.reconnect();
    cluster.until("the transfer has begun", |c| fetched(c, D) > 0);
    cluster.hang_disk(D, true);
    for _ in 0..3 {
        grow_and_clip(cluster, &[A, B, C]);
    }
    cluster.settle();
    let began =
        cluster.recorded(D, |message| matches!(message, Message::Chunk(chunk) if chunk.at.offset == 0));
    assert_eq!(began.len(), 1, "one snapshot was enough");
}

pub fn a_member_that_cannot_write_does_not_keep_others_from_clipping() {
    let cluster = &mut Cluster::scripted(3, 3);
    cluster.hang_disk(C, true);
    for _ in 0..10 {
        grow_and_clip(cluster, &[A, B]);
        cluster.run_for(6 * TIMEOUT);
    }
    for m in [A, B] {
        let history_store = &cluster.members[m].process().unwrap().history_store;
        assert!(history_store.log_bytes() < 10_000, "{} bytes of log are kept", history_store.log_bytes());
    }
    cluster.settle();
}

pub fn retry_across_failover_and_snapshot() {
    let cluster = &mut Cluster::scripted(5, 3);
    let (root, session) = (cluster.trunk_branch(A), 7);
    cluster.submit(
        A,
        vec![(Asked::Session(session), Command { session, open_seconds: 60, ..Command::default() })],
    );
    cluster.run_for(TIMEOUT / 2);
    let (op, command) = cluster.checker.new_command(session, 8);
    let command = Command { session, sequence: 1, ..command };

    // The first attempt goes to a branch that dies, the second commits, the third follows a snapshot.
    cluster.separate(&[A, D], &[B, C]);
    cluster.separate(&[E], &[A, B, C, D]);
    cluster.reconfigure(A, &[A, D]);
    cluster.submit(D, vec![(Asked::Command(op), command.clone())]);
    cluster.until("the doomed branch has ordered it", |c| c.speculates(D, op));
    cluster.elect(B, root);
    cluster.submit(C, vec![(Asked::Command(op), command.clone())]);
    grow_and_clip(cluster, &[B, C]);
    cluster.settle();
    cluster.submit(E, vec![(Asked::Command(op), command)]);
    cluster.settle();
    assert_eq!(cluster.settled.iter().filter(|(_, asked)| *asked == Asked::Command(op)).count(), 3);
    assert!(
        [Rare::DuplicateRetry, Rare::SnapshotInstalled]
            .iter()
            .all(|rare| cluster.checker.reached.contains(rare))
    );
}
