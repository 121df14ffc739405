//! The store's part in the archive: cutting the log into pieces, and keeping it until they are uploaded.

use std::sync::Arc;

use frappe_core::{ArchiveEnd, Cursor, Kind, Position};
use frappe_member::ArchiveTerms;
use frappe_store::{
    Error, HistoryStore, LogExport, LogPiece, Result,
    backup::{Part, Reader},
};

use super::{attachments::with_apps, *};
use crate::{Cluster, TIMEOUT, attached::AppKind};

const PIECE_BYTES: usize = 1000;
const VOUCHED: u64 = u64::MAX;

fn store(cluster: &Cluster, m: usize) -> Arc<HistoryStore> {
    cluster.members[m].process().unwrap().history_store.clone()
}

fn export(cluster: &Cluster, m: usize) -> LogExport {
    store(cluster, m).export_log("simulated")
}

fn end_at(cluster: &Cluster, position: u64) -> ArchiveEnd {
    ArchiveEnd { cursor: cluster.checker.point(Position(position)).cursor, until: VOUCHED }
}

/// The next piece towards the end of what the group has committed.
fn piece(cluster: &Cluster, export: &mut LogExport, after: Cursor) -> Result<Option<LogPiece>> {
    let piece = export.piece(
        after,
        end_at(cluster, cluster.checker.committed().0),
        &Default::default(),
        PIECE_BYTES,
    )?;
    piece.iter().for_each(|piece| check(cluster, piece));
    Ok(piece)
}

fn pieces(cluster: &Cluster, export: &mut LogExport, mut after: Cursor) -> Vec<LogPiece> {
    let next = || piece(cluster, export, after).unwrap().inspect(|piece| after = piece.end.cursor);
    std::iter::from_fn(next).collect()
}

/// A piece must hold every command between its two cursors, as it was committed.
fn check(cluster: &Cluster, piece: &LogPiece) {
    let (mut reader, mut last) = (Reader::of_log(), cluster.checker.point(piece.after.position));
    reader.feed(&piece.content);
    while let Some(part) = reader.next_part().unwrap() {
        let Part::Commands { time, commands, .. } = part else { continue };
        for command in commands {
            last = cluster.checker.point(last.cursor.position + 1);
            let is_right =
                command.kind() != Kind::Command || command.payload == cluster.checker.payload(last.op);
            assert!(is_right && time == last.time, "durability: a piece has another command at {last:?}");
        }
    }
    assert!(reader.finish().is_ok() && last.cursor == piece.end.cursor, "durability: a piece ends elsewhere");
}

fn alone_with(commands: usize) -> Cluster {
    let mut cluster = Cluster::scripted(1, 1);
    (0..commands).for_each(|_| _ = cluster.commit(A, 700));
    cluster.settle();
    cluster
}

/// Returns the position after which the member still has the log.
fn save_and_clip(cluster: &mut Cluster) -> Position {
    cluster.snapshot(A, cluster.checker.committed());
    cluster.run_for(2 * TIMEOUT);
    store(cluster, A).log_after()
}

pub fn every_member_cuts_the_same_pieces_and_a_skip_begins_one() {
    let cluster = &mut with_apps(AppKind::default());
    let ops = [700, 8, 8, 1500, 8].map(|bytes| cluster.commit(A, bytes));
    cluster.reconfigure(A, &[B, A, C]);
    cluster.settle();
    cluster.commit(B, 8);
    cluster.settle();
    let (skipped, before_skip) = (cluster.position_of(ops[1]), cluster.checker.committed());
    assert_eq!(cluster.skip(B, skipped), Some(Ok(())));
    cluster.until("the skip commits", |cluster| cluster.checker.amendments.is_skipped(skipped));
    cluster.commit(B, 8);
    cluster.settle();

    let [a, b, c] = [A, B, C].map(|m| pieces(cluster, &mut export(cluster, m), end_at(cluster, 0).cursor));
    let contents = |pieces: &[LogPiece]| pieces.iter().map(|piece| piece.content.clone()).collect::<Vec<_>>();
    assert!(
        contents(&a) == contents(&b) && contents(&a) == contents(&c),
        "durability: members cut differently"
    );
    let (last, earlier) = a.split_last().unwrap();
    assert_eq!((last.after.position, last.voids_from), (before_skip, Some(skipped)));
    assert_eq!(last.end, end_at(cluster, cluster.checker.committed().0));
    assert!(
        earlier.len() > 1
            && earlier.iter().all(|piece| piece.voids_from.is_none() && piece.end.until < VOUCHED)
    );
    let has_payload =
        |piece: &LogPiece| piece.content.windows(8).any(|part| *part == cluster.checker.payload(ops[1]));
    assert!(earlier.iter().any(has_payload), "durability: the skipped command is not in the archive");
}

pub fn a_piece_goes_on_only_from_a_cursor_of_this_history_whose_log_is_left() {
    let cluster = &mut alone_with(12);
    let export = &mut export(cluster, A);
    for position in 1..12 {
        let after = end_at(cluster, position).cursor;
        let elsewhere = piece(cluster, export, Cursor { line: after.line ^ 1, ..after });
        assert!(matches!(elsewhere, Err(Error::NotOnTrunk)), "durability: two histories join at {position}");
        // An upload that has failed is cut again.
        let [first, again] = [(); 2].map(|()| piece(cluster, export, after).unwrap().unwrap());
        assert_eq!((first.after, first.content), (after, again.content));
    }

    let stopped_at = piece(cluster, export, end_at(cluster, 0).cursor).unwrap().unwrap().end.cursor;
    let left = save_and_clip(cluster);
    assert!(left > stopped_at.position + 4, "the schedule: the log is not clipped");
    let mut after = stopped_at;
    let error = loop {
        match piece(cluster, export, after) {
            Ok(piece) => after = piece.expect("durability: clipped log was passed over").end.cursor,
            Err(error) => break error,
        }
    };
    assert!(matches!(error, Error::Clipped), "{error}");
    cluster.commit(A, 8);
    cluster.settle();
    let rest = pieces(cluster, export, end_at(cluster, left.0).cursor);
    assert_eq!(rest.last().unwrap().end, end_at(cluster, 13));
}

/// A commit is recorded by a later write, which a member that halts never makes.
pub fn a_halted_member_exports_the_commits_that_it_never_recorded() {
    let cluster = &mut alone_with(2);
    cluster.propose(A);
    cluster.until("it commits", |cluster| cluster.position(A) == Position(3));
    let recorded = store(cluster, A).synced_state().unwrap().trunk_state.cursor.position;
    assert_eq!(recorded, Position(2), "the schedule: the commit is on the disk");
    let exported = pieces(cluster, &mut export(cluster, A), end_at(cluster, 0).cursor);
    assert_eq!(exported.last().unwrap().end, end_at(cluster, 3));
}

pub fn an_entry_that_a_member_only_accepted_is_never_exported() {
    let cluster = &mut Cluster::scripted(3, 3);
    cluster.commit(A, 8);
    cluster.run_for(TIMEOUT / 2);
    cluster.separate(&[A], &[B, C]);
    cluster.propose(A);
    cluster.elect(B, cluster.trunk_branch(B));
    cluster.commit(B, 8);
    let unsettled = store(cluster, A).synced_state().unwrap().unsettled();
    assert_eq!(
        unsettled[0].first.position,
        cluster.checker.committed(),
        "the schedule: A has no rival entry"
    );
    let exported = pieces(cluster, &mut export(cluster, A), end_at(cluster, 0).cursor);
    assert_eq!(exported.last().unwrap().end.cursor, end_at(cluster, 1).cursor);
}

pub fn the_log_that_the_archive_lacks_is_kept_up_to_the_limit() {
    let cluster = &mut alone_with(20);
    let limit = |cluster: &mut Cluster, max_log_bytes| {
        cluster.act(A, |process| {
            process.member.set_archive(Some(ArchiveTerms { destination: 1, max_log_bytes }))
        });
    };
    let report = |cluster: &mut Cluster, position, has_snapshot: bool| {
        let end = end_at(cluster, position);
        cluster.act(A, |process| {
            let archiving = process.member.archiving_to(1).unwrap();
            archiving.note_uploaded(end);
            archiving.note_restorable(has_snapshot.then_some(end));
        });
    };
    let has_log = |cluster: &Cluster| cluster.members[A].process().unwrap().member.has_log_for_archive();
    limit(cluster, 1 << 20);
    assert_eq!(
        save_and_clip(cluster),
        Position::ZERO,
        "durability: log went before the archive's end was known"
    );
    report(cluster, 8, false);
    assert_eq!(
        save_and_clip(cluster),
        Position::ZERO,
        "durability: log went before the archive had a snapshot"
    );

    report(cluster, 8, true);
    let left = save_and_clip(cluster);
    assert!((1..=8).contains(&left.0) && has_log(cluster), "durability: the log after {left} is left");
    let lacking = pieces(cluster, &mut export(cluster, A), end_at(cluster, 8).cursor);
    assert_eq!(lacking.last().unwrap().end, end_at(cluster, 20));

    limit(cluster, 3000);
    assert!(save_and_clip(cluster) > Position(8) && !has_log(cluster), "progress: the limit does not hold");
}
