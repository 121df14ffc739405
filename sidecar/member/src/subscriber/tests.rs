//! Resuming and catching up. Rollbacks need a dead branch, so the simulator tests those.

use std::sync::Arc;

use frappe_core::{Position, SnapshotInfo};

use super::*;
use crate::{
    Config,
    testing::{EPOCH, FakeStore, come_to_rest, sole_member},
};

fn member_with_three_commands() -> Member<()> {
    sole_member(3, Config::default(), Arc::default())
}

fn at(member: &Member<()>, position: Position) -> AppCursor {
    AppCursor { epoch: EPOCH, cursor: Cursor { position, ..member.committed() } }
}

fn subscribe(member: &mut Member<()>, subscription: Subscription) -> Subscriber {
    if subscription.speculative {
        member.add_speculator();
    }
    let subscriber = Subscriber::new(member, subscription);
    come_to_rest(member);
    subscriber
}

/// A word and a position for each event that the subscriber is sent before it waits.
fn events(member: &mut Member<()>, subscription: Subscription) -> Vec<String> {
    let mut subscriber = subscribe(member, subscription);
    let describe_next = || match subscriber.step(member) {
        Step::Wait => None,
        Step::Send(Event::Entries { batch, .. }) => Some(format!(
            "entries from {}",
            batch.map_entries(&Default::default(), |entry| entry.cursor)[0].position
        )),
        Step::Send(Event::Reset(cursor)) => Some(format!("reset to {}", cursor.position)),
        Step::Send(Event::Invalidated(cursor)) => Some(format!("roll back to {}", cursor.position)),
        Step::Send(Event::CaughtUp(cursor)) => Some(format!("caught up at {}", cursor.position)),
        other => panic!("{other:?}"),
    };
    std::iter::from_fn(describe_next).collect()
}

#[test]
fn a_subscriber_resumes_after_its_cursor_with_or_without_the_line() {
    let member = &mut member_with_three_commands();
    let without_line = AppCursor { epoch: 0, cursor: Cursor { position: Position(1), line: 0 } };
    for after in [at(member, Position(1)), without_line] {
        let subscription = Subscription { after, ..Subscription::default() };
        assert_eq!(events(member, subscription), ["entries from 2", "caught up at 3"]);
    }
}

#[test]
fn a_cursor_of_another_epoch_or_another_history_gets_a_reset() {
    let member = &mut member_with_three_commands();
    let other_epoch = AppCursor { epoch: EPOCH - 1, ..at(member, Position(2)) };
    let other_history = AppCursor { epoch: EPOCH, cursor: Cursor { position: Position(2), line: 99 } };
    for after in [other_epoch, other_history] {
        let subscription = Subscription { after, ..Subscription::default() };
        assert_eq!(events(member, subscription), ["reset to 0", "entries from 1", "caught up at 3"]);
    }
}

#[test]
fn a_cursor_past_the_end_is_refused_only_after_a_read() {
    let member = &mut member_with_three_commands();
    let subscription = Subscription { after: at(member, Position(9)), ..Subscription::default() };
    let mut subscriber = Subscriber::new(member, subscription);
    assert_eq!(subscriber.step(member), Step::Wait);
    assert!(subscriber.awaits_its_cursor());
    come_to_rest(member);
    assert_eq!(subscriber.step(member), Step::Refuse { position: Position(9), log_end: Position(3) });
}

#[test]
fn an_app_on_a_dead_branch_rolls_back_if_it_says_how_far_and_is_reset_otherwise() {
    let member = &mut member_with_three_commands();
    let after = AppCursor { epoch: EPOCH, cursor: Cursor { position: Position(9), line: 99 } };
    let subscription =
        Subscription { after, validated: Some(at(member, Position(1))), speculative: true, observer: false };
    assert_eq!(events(member, subscription), ["roll back to 1", "entries from 2", "caught up at 3"]);
    assert_eq!(events(member, Subscription { validated: None, ..subscription })[0], "reset to 0");
}

#[test]
fn a_subscriber_behind_the_cache_uses_the_disk_and_is_reset_if_that_is_clipped() {
    let (mut config, store) = (Config::default(), Arc::<FakeStore>::default());
    config.replica.recent_bytes = 0;
    let member = &mut sole_member(3, config, store.clone());
    let after = at(member, Position(1));
    let mut subscriber = subscribe(member, Subscription { after, ..Subscription::default() });
    // The trunk's last commit is written lazily, and the subscriber waits for that.
    while let Step::WaitForSync(_) = subscriber.step(member) {
        member.set_time(member.config().freeze / 2, 0);
        come_to_rest(member);
        assert_eq!(member.replica().durable_slot(), member.replica().state().trunk_state.slot);
    }
    assert_eq!(subscriber.step(member), Step::Locate(Position(1)));
    subscriber.located(Some(after.cursor));
    assert!(matches!(subscriber.step(member), Step::ReadLog(batch) if batch.last() == after.cursor));

    let cursor = at(member, Position(2)).cursor;
    *store.0.lock().unwrap() = Some(SnapshotInfo { cursor, ..SnapshotInfo::default() });
    subscriber.log_was_clipped();
    assert_eq!(subscriber.step(member), Step::Send(Event::Reset(cursor)));
}
