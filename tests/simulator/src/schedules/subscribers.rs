//! Apps that follow the log while branches die, members restart and the log is clipped.

use super::{branches::old_cohort_down, *};
use crate::{Cluster, Rare, TIMEOUT, Tuning, reader::ReaderKind};

/// D's one reader has applied a command of the spares' branch, and reads nothing more until it is told to.
fn with_a_reader_ahead(kind: ReaderKind) -> Cluster {
    let (mut cluster, ..) = old_cohort_down();
    cluster.add_reader(D, kind, 0);
    cluster
        .until("the reader has the command", |cluster| cluster.members[D].readers[0].speculative.len() == 1);
    cluster
}

/// The old voters come back and commit a rival command at the same position, unseen by the spares.
pub(super) fn kill_the_branch(cluster: &mut Cluster) {
    cluster.separate(&[B, C], &[A, D, E]);
    cluster.start(B);
    cluster.start(C);
    cluster.elect(B, cluster.trunk_branch(B));
    cluster.commit(B, 8);
}

pub fn a_subscriber_rolls_back_only_if_its_branch_dies() {
    for dies in [false, true] {
        let cluster = &mut with_a_reader_ahead(ReaderKind::Speculative);
        if dies {
            kill_the_branch(cluster);
        }
        cluster.settle();
        let reader = &cluster.members[D].readers[0];
        assert_eq!((reader.rollbacks, reader.resets), (dies.into(), 0), "subscribers: rollbacks and resets");
    }
}

/// By the time that it looks again, the trunk has another command at its position.
pub fn a_slow_subscriber_rolls_back_after_the_trunk_has_passed_it() {
    let cluster = &mut with_a_reader_ahead(ReaderKind::Speculative);
    cluster.members[D].readers[0].pace = 5 * TIMEOUT;
    kill_the_branch(cluster);
    cluster.settle();
    assert_eq!(cluster.members[D].readers[0].rollbacks, 1, "subscribers: one missed a rollback");
}

pub fn a_subscriber_whose_branch_died_while_it_was_away_rolls_back_or_is_reset() {
    for (kind, rollbacks, resets) in
        [(ReaderKind::Speculative, 1, 0), (ReaderKind::SpeculativeWithOneCursor, 0, 1)]
    {
        let cluster = &mut with_a_reader_ahead(kind);
        cluster.kill(D);
        let away = cluster.members[D].readers.pop();
        kill_the_branch(cluster);
        cluster.settle();
        cluster.members[D].readers.extend(away);
        cluster.subscribe(D, 0);
        cluster.settle();
        let reader = &cluster.members[D].readers[0];
        assert_eq!(
            (reader.rollbacks, reader.resets),
            (rollbacks, resets),
            "subscribers: rollbacks and resets"
        );
    }
}

pub fn a_subscriber_on_a_member_that_lags_has_not_caught_up() {
    let cluster = &mut Cluster::scripted(3, 3);
    cluster.separate(&[C], &[A, B]);
    cluster.commit(A, 8);
    cluster.add_reader(C, ReaderKind::Committed, 0);
    cluster.run_for(TIMEOUT);
    cluster.settle();
}

pub fn an_app_is_asked_for_snapshots_that_keep_the_log_short() {
    let mut tuning = Tuning::default();
    tuning.member.log_limit_bytes = 8000;
    let cluster = &mut Cluster::scripted_with(tuning, 1, 1);
    cluster.add_reader(A, ReaderKind::Committed, TIMEOUT / 10);
    let written = cluster.write_for(A, 2000, 200 * TIMEOUT);
    cluster.settle();
    let kept = cluster.members[A].process().unwrap().history_store.log_bytes();
    assert!(kept < written / 3, "clipping: {kept} of {written} bytes are still in the log");
    cluster.add_reader(A, ReaderKind::Committed, 0);
    cluster.settle();
    assert!(cluster.checker.reached.contains(&Rare::SubscriberReset));
}
