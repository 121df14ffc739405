//! These tests apply entries to one trunk state, and check its producers, sessions, timestamps and bounds.

use super::*;
use crate::{MemberId, Position};

fn trunk_state() -> TrunkState {
    TrunkState::new(1, BranchSpec::origin(1, vec![MemberId(1)], MemberId(1), 1))
}

fn entry(producer: u64, since: Slot, sequence: u64, time: u64, commands: Vec<Command>) -> Entry {
    let batch = Batch { producer, since, sequence, commands: Batch::encode_commands(commands) };
    Entry { time, body: Some(Body::Batch(batch)), ..Entry::default() }
}

fn plain() -> Command {
    Command { payload: "x".into(), ..Command::default() }
}

fn in_session(session: u64, sequence: u64) -> Command {
    Command { session, sequence, ..plain() }
}

fn open(session: u64, open_seconds: u32) -> Command {
    Command { session, open_seconds, ..Command::default() }
}

/// Applies the commands as producer 1's next batch.
fn next(trunk_state: &mut TrunkState, time: u64, commands: Vec<Command>) -> Vec<Verdict> {
    let sequence = trunk_state.last_batch(1, Slot::ZERO).unwrap() + 1;
    trunk_state.apply(&entry(1, Slot::ZERO, sequence, time, commands)).verdicts
}

fn at(trunk_state: &TrunkState, position: Position) -> Cursor {
    Cursor { position, line: trunk_state.branch.id.0 }
}

#[test]
fn only_a_producers_next_batch_is_delivered() {
    let mut trunk_state = trunk_state();
    let delivered = [2, 1, 1, 3, 2, 3]
        .map(|n| trunk_state.apply(&entry(1, Slot::ZERO, n, 0, vec![plain()])).delivery.is_some());
    assert_eq!(delivered, [false, true, false, false, true, true]);
    assert_eq!((trunk_state.slot, trunk_state.cursor.position), (Slot(6), Position(3)));
}

#[test]
fn a_retry_in_a_session_gets_the_first_cursor_and_takes_no_position() {
    let mut trunk_state = trunk_state();
    next(
        &mut trunk_state,
        0,
        vec![open(7, 60), in_session(7, 1), in_session(7, 2), plain(), in_session(7, 3)],
    );
    let verdicts = next(&mut trunk_state, 0, [2, 3, 5, 4].map(|n| in_session(7, n)).into());
    let expected = [
        Verdict::Duplicate(at(&trunk_state, Position(2))),
        Verdict::Duplicate(at(&trunk_state, Position(4))),
        Verdict::Skipped { expected: 4 },
        Verdict::Delivered(at(&trunk_state, Position(5))),
    ];
    assert_eq!(verdicts, expected);
}

#[test]
fn a_very_old_retry_is_known_to_have_committed() {
    let mut trunk_state = trunk_state();
    next(&mut trunk_state, 0, vec![open(7, 60)]);
    for sequence in 1..=300 {
        next(&mut trunk_state, 0, vec![in_session(7, sequence), plain()]);
    }
    let verdicts = next(&mut trunk_state, 0, vec![in_session(7, 1), in_session(7, 173)]);
    assert_eq!(verdicts, [Verdict::Forgotten, Verdict::Duplicate(at(&trunk_state, Position(345)))]);
}

#[test]
fn a_session_expires_by_the_trunks_clock_and_use_keeps_it() {
    let mut trunk_state = trunk_state();
    next(&mut trunk_state, 0, vec![open(7, 10), open(8, 10)]);
    next(&mut trunk_state, 9 * SECOND, vec![in_session(7, 1)]);
    let verdicts = next(&mut trunk_state, 12 * SECOND, vec![in_session(7, 2), in_session(8, 1)]);
    assert_eq!(verdicts, [Verdict::Delivered(at(&trunk_state, Position(2))), Verdict::SessionExpired]);
}

#[test]
fn a_full_session_table_refuses_until_one_expires() {
    let mut trunk_state = trunk_state();
    let verdicts = next(&mut trunk_state, 0, (1..=MAX_SESSIONS as u64 + 1).map(|id| open(id, 1)).collect());
    assert_eq!(verdicts[MAX_SESSIONS - 1..], [Verdict::Opened, Verdict::TooManySessions]);
    assert_eq!(next(&mut trunk_state, 2 * SECOND, vec![open(9999, 1)]), [Verdict::Opened]);
}

/// Does the same as [`next`], in the kind of entry that feature level 3 adds.
fn next_evicting(trunk_state: &mut TrunkState, time: u64, commands: Vec<Command>) -> Applied {
    let sequence = trunk_state.last_batch(1, Slot::ZERO).unwrap() + 1;
    let batch =
        Batch { producer: 1, since: Slot::ZERO, sequence, commands: Batch::encode_commands(commands) };
    trunk_state.apply(&Entry { time, body: Some(Body::EvictingBatch(batch)), ..Entry::default() })
}

#[test]
fn an_evicting_batch_makes_room_by_the_last_use_and_then_by_the_id() {
    let mut trunk_state = trunk_state();
    let filled =
        next_evicting(&mut trunk_state, 0, (1..=MAX_SESSIONS as u64).map(|id| open(id, 60)).collect());
    next_evicting(&mut trunk_state, 1, vec![in_session(1, 1)]);
    let opened = next_evicting(&mut trunk_state, 2, vec![open(9998, 60), open(9999, 60)]);
    assert_eq!((filled.evictions, opened.evictions, opened.verdicts), (0, 2, vec![Verdict::Opened; 2]));
    let verdicts =
        next_evicting(&mut trunk_state, 3, [1, 2, 3, 4].map(|id| in_session(id, 1)).into()).verdicts;
    let [first, second] = [1, 2].map(|position| at(&trunk_state, Position(position)));
    let expired = Verdict::SessionExpired;
    assert_eq!(verdicts, [Verdict::Duplicate(first), expired, expired, Verdict::Delivered(second)]);
    assert_eq!(trunk_state.open_sessions(), MAX_SESSIONS);
}

#[test]
fn only_an_evicting_batch_closes_a_session_and_closing_twice_is_harmless() {
    let (mut trunk_state, close) =
        (trunk_state(), Command { session: 7, closes: true, ..Command::default() });
    let verdicts = next(&mut trunk_state, 0, vec![open(7, 60), close.clone(), in_session(7, 1)]);
    assert_eq!(verdicts[1..], [Verdict::CannotClose, Verdict::Delivered(at(&trunk_state, Position(1)))]);
    let closed = next_evicting(&mut trunk_state, 0, vec![close.clone(), close, in_session(7, 1)]);
    assert_eq!(closed.verdicts, [Verdict::Closed, Verdict::Closed, Verdict::SessionExpired]);
    assert_eq!((closed.delivery, trunk_state.open_sessions()), (None, 0));
}

#[test]
fn an_evicted_producer_cannot_be_reopened_by_a_late_copy() {
    let mut trunk_state = trunk_state();
    let first = entry(1, Slot::ZERO, 1, 0, vec![plain()]);
    assert!(trunk_state.apply(&first).delivery.is_some());
    for producer in 2..=MAX_PRODUCERS as u64 + 1 {
        assert!(
            trunk_state.apply(&entry(producer, trunk_state.slot, 1, 0, vec![plain()])).delivery.is_some()
        );
    }
    assert_eq!(trunk_state.last_batch(1, Slot::ZERO), None);
    assert!(trunk_state.apply(&first).delivery.is_none());
}

#[test]
fn timestamps_never_go_back() {
    let mut trunk_state = trunk_state();
    let times = [(1, 50), (2, 20), (3, 70)].map(|(sequence, time)| {
        trunk_state.apply(&entry(1, Slot::ZERO, sequence, time, vec![plain()])).delivery.unwrap().time
    });
    assert_eq!(times, [50, 50, 70]);
}

#[test]
fn a_state_whose_counts_could_overflow_is_refused() {
    let mut sound = trunk_state();
    next(&mut sound, 0, vec![open(7, 60), in_session(7, 1)]);
    assert_eq!(sound.validate(), Ok(()));
    let faults: [fn(&mut TrunkState); 4] = [
        |state| state.slot = Slot::MAX,
        |state| state.branch.root = state.slot + 1,
        |state| state.sessions.get_mut(&7).unwrap().last = u64::MAX,
        |state| state.sessions.get_mut(&7).unwrap().spans[0].cursor.position = Position::MAX,
    ];
    for fault in faults {
        let mut faulty = sound.clone();
        fault(&mut faulty);
        assert!(faulty.validate().is_err());
    }
}
