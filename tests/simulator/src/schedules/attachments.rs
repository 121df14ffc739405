//! Attached apps: their commands and reads while streams break and branches die, their timers, and their leases.

use frappe_core::{Command, Position, Tick};
use frappe_member::{AppCursor, AppReport, ConditionKind, conditions};

use super::{branches::old_cohort_down, subscribers::kill_the_branch, *};
use crate::{
    Cluster, TIMEOUT,
    app::Asked,
    attached::{AppKind, AttachedApp},
    checker::{Op, TICK},
};

const SECOND: u64 = 1_000_000;

/// Three voters at the latest level, each with an attached app.
pub(super) fn with_apps(kind: AppKind) -> Cluster {
    let mut cluster = Cluster::scripted(3, 3);
    cluster.raise_level(A);
    (A..=C).for_each(|m| _ = cluster.add_app(m, kind));
    cluster.settle();
    cluster
}

pub(super) fn app(cluster: &Cluster, m: usize) -> &AttachedApp {
    &cluster.members[m].apps[0]
}

pub(super) fn submit(cluster: &mut Cluster, m: usize) -> Op {
    cluster.with_app(m, 0, |app, checker| app.submit(false, checker))
}

pub(super) fn freeze_app(cluster: &mut Cluster, m: usize, is_frozen: bool) {
    cluster.with_app(m, 0, |app, _| app.is_frozen = is_frozen);
}

/// Returns once the command is on its stream. The app then reads nothing more.
fn submit_and_freeze(cluster: &mut Cluster, m: usize) -> Op {
    let op = submit(cluster, m);
    cluster.run_for(app(cluster, m).kind.pace);
    freeze_app(cluster, m, true);
    op
}

fn ticks(cluster: &Cluster) -> usize {
    Position(1)
        .through(cluster.checker.committed())
        .filter(|&at| cluster.checker.point(at).op == TICK)
        .count()
}

/// With a stale session, the command needs a new one, of which the app has not heard when its sidecar dies.
pub fn a_command_commits_once_whenever_its_sidecar_dies() {
    for session_is_stale in [false, true] {
        let cluster = &mut with_apps(AppKind { session_idle_seconds: 9, ..AppKind::default() });
        cluster.run_for(if session_is_stale { 4 * SECOND } else { TIMEOUT });
        let op = submit_and_freeze(cluster, B);
        cluster.run_for(TIMEOUT);
        cluster.kill(B);
        freeze_app(cluster, B, false);
        cluster.settle();
        cluster.position_of(op);
        assert_eq!(app(cluster, B).failures, 0, "attach: a restart of the sidecar failed a command");
    }
}

pub fn a_command_whose_session_has_ended_in_a_break_is_in_doubt_and_the_next_goes_on() {
    let cluster = &mut with_apps(AppKind { session_idle_seconds: 3, ..AppKind::default() });
    let first = submit_and_freeze(cluster, B);
    cluster.run_for(5 * SECOND);
    cluster.commit(A, 8);
    cluster.kill(B);
    freeze_app(cluster, B, false);
    let next = submit(cluster, B);
    cluster.settle();
    assert!(cluster.position_of(first) < cluster.position_of(next));
    assert_eq!(app(cluster, B).failures, 1, "attach: only the command in doubt may fail");
}

pub fn a_command_that_has_waited_long_for_its_session_still_commits() {
    let cluster = &mut with_apps(AppKind { session_idle_seconds: 9, ..AppKind::default() });
    cluster.run_for(4 * SECOND);
    cluster.separate(&[B], &[A, C]);
    let op = submit(cluster, B);
    cluster.run_for(12 * TIMEOUT);
    cluster.settle();
    assert_eq!(app(cluster, B).failures, 0, "attach: the wait for a quorum was held against the app");
    cluster.position_of(op);
}

/// The second command meets a full disk while the app has yet to apply its first.
pub fn a_command_that_has_failed_is_not_sent_again_after_a_later_one() {
    let cluster = &mut with_apps(AppKind { pace: TIMEOUT, ..AppKind::default() });
    cluster.run_for(5 * TIMEOUT);
    (0..60).for_each(|_| _ = cluster.commit(A, 700));
    let first = submit(cluster, B);
    cluster.until("the first commits", |cluster| cluster.checker.delivered(first).is_some());
    cluster.run_for(TIMEOUT / 5);
    cluster.act(B, |process| process.member.write_refused());
    submit(cluster, B);
    cluster.run_for(3 * TIMEOUT);
    cluster.commit(A, 8);
    let third = submit(cluster, B);
    cluster.until("the third commits", |cluster| cluster.checker.delivered(third).is_some());
    cluster.attach(B, 0);
    cluster.run_for(100 * TIMEOUT);
    cluster.settle();
    assert_eq!(app(cluster, B).failures, 1, "attach: only the second command may fail");
}

/// The verdict is there long before the app has been sent the entries up to its command.
pub fn an_app_that_lags_is_done_only_once_it_has_applied_its_command() {
    let cluster = &mut with_apps(AppKind { pace: TIMEOUT, ..AppKind::default() });
    cluster.run_for(5 * TIMEOUT);
    submit(cluster, B);
    (0..12).for_each(|_| _ = cluster.commit(A, 700));
    (0..8).for_each(|_| cluster.with_app(B, 0, |app, checker| app.read(checker)));
    cluster.settle();
}

pub fn an_attached_app_on_a_member_that_lags_does_not_read() {
    let cluster = &mut with_apps(AppKind::default());
    cluster.separate(&[C], &[A, B]);
    cluster.commit(A, 8);
    cluster.with_app(C, 0, |app, checker| app.read(checker));
    cluster.run_for(TIMEOUT);
    assert_eq!(app(cluster, C).waiting_reads(), 1, "linearizability: a read needed no quorum");
    cluster.settle();
}

/// The read is asked for in a child branch. By the time that is valid, the app has entries of a grandchild.
pub fn a_read_waits_while_the_state_is_speculative() {
    let cluster = &mut Cluster::scripted(5, 3);
    cluster.add_app(D, AppKind { speculative: true, has_checkpoints: true, ..AppKind::default() });
    cluster.settle();
    cluster.separate(&[A, D, E], &[B, C]);
    let child = cluster.reconfigure(A, &[A, D, E]);
    cluster.run_for(TIMEOUT / 10);
    cluster.with_app(D, 0, |app, checker| app.read(checker));
    cluster.run_for(TIMEOUT / 10);
    cluster.allow(|from, _, message| from < D || !matches!(message, Message::Ack(_)));
    cluster.reconfigure(A, &[A]);
    cluster.propose(A);
    cluster.until("the app speculates", |cluster| app(cluster, D).is_speculating());
    cluster.reconnect();
    cluster.until("the child is valid", |cluster| cluster.trunk_branch(D) == child);
    cluster.run_for(TIMEOUT / 10);
    assert_eq!(app(cluster, D).waiting_reads(), 1, "attach: a read did not wait for the speculation to end");
    cluster.settle();
}

pub fn an_attached_app_keeps_its_commands_whatever_becomes_of_the_branch() {
    for (has_checkpoints, dies) in [(true, false), (true, true), (false, true)] {
        let (mut cluster, ..) = old_cohort_down();
        let cluster = &mut cluster;
        cluster.add_app(D, AppKind { speculative: true, has_checkpoints, ..AppKind::default() });
        let op = submit(cluster, D);
        cluster.until("the command is speculative", |cluster| cluster.speculates(D, op));
        cluster.run_for(TIMEOUT / 10);
        if dies {
            kill_the_branch(cluster);
        }
        cluster.settle();
        cluster.position_of(op);
        let expected = (0, usize::from(!has_checkpoints));
        assert_eq!(
            (app(cluster, D).failures, app(cluster, D).restores),
            expected,
            "attach: failures and restores"
        );
    }
}

/// The first command of a run sets the timer.
pub fn a_deadline_gives_one_tick_whichever_members_propose_it() {
    for trouble in ["none", "the leader's app is frozen", "every proposal is held up"] {
        let cluster = &mut with_apps(AppKind::default());
        freeze_app(cluster, A, trouble == "the leader's app is frozen");
        cluster.commit(A, 8);
        cluster.hang_disk(B, trouble == "every proposal is held up");
        cluster.hang_disk(C, trouble == "every proposal is held up");
        cluster.run_for(2 * TIMEOUT);
        assert!(
            ticks(cluster) == 1 || trouble == "every proposal is held up",
            "timers: none fired when {trouble}"
        );
        freeze_app(cluster, A, false);
        cluster.settle();
        let slot = cluster.trunk_slot(A);
        cluster.run_for(10 * TIMEOUT);
        assert_eq!(ticks(cluster), 1, "timers: the number of ticks when {trouble}");
        assert_eq!(cluster.trunk_slot(A), slot, "timers: a group without a deadline writes");
    }
}

/// This is what a member does whose copy of the group clock is ahead of the leader's.
pub fn a_tick_that_is_proposed_early_is_declined() {
    let cluster = &mut with_apps(AppKind::default());
    let deadline = cluster.replica(A).clock().expect("the clock runs").time + SECOND;
    cluster.submit(B, vec![(Asked::Service, Command::tick(Tick { deadline, named_at: Position::ZERO }))]);
    cluster.settle();
    assert_eq!(ticks(cluster), 0);
}

pub fn timers_wait_for_their_level_and_for_every_app_that_predates_them() {
    let cluster = &mut Cluster::scripted(3, 3);
    let is_held = |cluster: &Cluster| {
        let member = &cluster.members[A].process().expect("it runs").member;
        conditions(member).iter().any(|condition| condition.kind == ConditionKind::TimersHeld)
    };
    let old_report = AppReport { applied: Some(AppCursor::default()), ..AppReport::default() };
    cluster.act(C, |process| process.member.app_reported(old_report).unwrap());
    cluster.add_app(A, AppKind::default());
    cluster.commit(A, 8);
    cluster.until("the level holds the timer", is_held);
    let voters = cluster.replica(A).newest_branch().voters.clone();
    let raise =
        frappe_core::Recon { voters, level: Some(frappe_core::SERVICE_LEVEL), ..cluster.recon(A, &[A]) };
    cluster.request(A, raise).expect("progress: the level could not be raised");
    cluster.run_for(5 * TIMEOUT);
    assert!(ticks(cluster) == 0 && is_held(cluster), "timers: a tick reached an app that predates them");
    cluster.kill(C);
    cluster.run_for(2 * TIMEOUT);
    cluster.start(C);
    cluster.run_for(2 * TIMEOUT);
    assert_eq!(ticks(cluster), 0, "timers: a tick got through while an old app's sidecar restarted");
    cluster.add_app(C, AppKind::default());
    cluster.settle();
    assert!(ticks(cluster) == 1 && !is_held(cluster), "timers: one is held for good");
}

fn claim(cluster: &mut Cluster, m: usize) {
    cluster.with_app(m, 0, |app, _| app.claim());
}

fn until_held(cluster: &mut Cluster, m: usize) -> u64 {
    cluster.until("the lease is granted", |cluster| app(cluster, m).token_at(cluster.now).is_some());
    app(cluster, m).token_at(cluster.now).unwrap_or_default()
}

pub fn a_lease_outlasts_its_sidecar_and_is_handed_on() {
    let cluster = &mut with_apps(AppKind::default());
    claim(cluster, B);
    let token = until_held(cluster, B);
    claim(cluster, C);
    cluster.run_for(2 * SECOND);
    cluster.kill(B);
    cluster.start(B);
    cluster.run_for(3 * SECOND);
    assert_eq!(
        app(cluster, B).token_at(cluster.now),
        Some(token),
        "leases: a restart of the sidecar ended one"
    );

    let released_at = cluster.now;
    cluster.with_app(B, 0, AttachedApp::release);
    until_held(cluster, C);
    assert!(
        cluster.now - released_at < TIMEOUT / 5,
        "leases: one that was given up was not handed on at once"
    );

    claim(cluster, A);
    freeze_app(cluster, C, true);
    until_held(cluster, A);
    freeze_app(cluster, C, false);
    cluster.settle();
}

/// C has waited for the whole duration, but only because it has heard nothing of the renewals.
pub fn a_rival_that_has_missed_the_renewals_is_declined() {
    let cluster = &mut with_apps(AppKind::default());
    claim(cluster, B);
    let token = until_held(cluster, B);
    claim(cluster, C);
    cluster.run_for(TIMEOUT);
    cluster.allow(|_, to, message| match message {
        Message::Append(append) => to != C || append.entries.is_empty(),
        Message::History(_) => to != C,
        _ => true,
    });
    cluster.run_for(2 * SECOND);
    cluster.settle();
    cluster.run_for(SECOND);
    assert_eq!(app(cluster, B).token_at(cluster.now), Some(token), "leases: a renewed one was taken");
}

/// By the time that C hears of its grant, B has waited that out and has taken the lease.
pub fn a_grant_that_comes_late_is_already_over() {
    let cluster = &mut with_apps(AppKind::default());
    cluster.network.cuts.extend([(A, C), (B, C)]);
    claim(cluster, C);
    cluster.until("the grant commits", |cluster| cluster.replica(A).state().trunk_state.leases().is_some());
    claim(cluster, B);
    until_held(cluster, B);
    cluster.settle();
    cluster.run_for(SECOND);
    assert_eq!(cluster.checker.leases.grants, 1, "leases: a late grant began a task");
}

/// B's sidecar stays in the old epoch, so its app learns nothing of the restore.
pub fn a_restored_group_waits_for_the_leases_of_the_old_epoch() {
    let cluster = &mut with_apps(AppKind::default());
    claim(cluster, B);
    until_held(cluster, B);
    claim(cluster, C);
    [A, B].into_iter().for_each(|m| cluster.cut_power(m));
    let backup = cluster.salvage(&[C], false).expect("restore: C has no history");
    cluster.restore(&[C], &backup, None);
    cluster.commit(C, 8);
    cluster.raise_level(C);
    until_held(cluster, C);
    assert_eq!(app(cluster, B).token_at(cluster.now), None, "leases: each epoch has a holder");

    // Only the first grant of the epoch waits.
    cluster.with_app(C, 0, AttachedApp::release);
    cluster.run_for(TIMEOUT);
    cluster.kill(C);
    cluster.start(C);
    let restarted_at = cluster.now;
    claim(cluster, C);
    until_held(cluster, C);
    assert!(cluster.now - restarted_at < SECOND, "leases: a member that restarted waited again");
}
