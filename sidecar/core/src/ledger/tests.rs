use super::*;

fn ledger() -> Ledger {
    Ledger::new(1, BranchSpec::origin(1, vec![1], 1, 1))
}

fn entry(carrier: u64, since: Slot, sequence: u64, time: u64, commands: Vec<Command>) -> Entry {
    let batch = Batch { carrier, since, sequence, commands: Batch::encode_commands(commands) };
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

/// Applies the commands as carrier 1's next batch.
fn next(ledger: &mut Ledger, time: u64, commands: Vec<Command>) -> Vec<Verdict> {
    let sequence = ledger.last_batch(1, 0).unwrap() + 1;
    ledger.apply(&entry(1, 0, sequence, time, commands)).verdicts
}

fn at(ledger: &Ledger, position: u64) -> Cursor {
    Cursor { position, line: ledger.branch.id }
}

#[test]
fn only_a_carriers_next_batch_is_delivered() {
    let mut ledger = ledger();
    let delivered =
        [2, 1, 1, 3, 2, 3].map(|n| ledger.apply(&entry(1, 0, n, 0, vec![plain()])).delivery.is_some());
    assert_eq!(delivered, [false, true, false, false, true, true]);
    assert_eq!((ledger.slot, ledger.cursor.position), (6, 3));
}

#[test]
fn a_retry_in_a_session_gets_the_first_cursor_and_takes_no_position() {
    let mut ledger = ledger();
    next(&mut ledger, 0, vec![open(7, 60), in_session(7, 1), in_session(7, 2), plain(), in_session(7, 3)]);
    let verdicts = next(&mut ledger, 0, [2, 3, 5, 4].map(|n| in_session(7, n)).into());
    let expected = [
        Verdict::Duplicate(at(&ledger, 2)),
        Verdict::Duplicate(at(&ledger, 4)),
        Verdict::Skipped { expected: 4 },
        Verdict::Delivered(at(&ledger, 5)),
    ];
    assert_eq!(verdicts, expected);
}

#[test]
fn a_very_old_retry_is_known_to_have_committed() {
    let mut ledger = ledger();
    next(&mut ledger, 0, vec![open(7, 60)]);
    for sequence in 1..=300 {
        next(&mut ledger, 0, vec![in_session(7, sequence), plain()]);
    }
    let verdicts = next(&mut ledger, 0, vec![in_session(7, 1), in_session(7, 173)]);
    assert_eq!(verdicts, [Verdict::Forgotten, Verdict::Duplicate(at(&ledger, 345))]);
}

#[test]
fn a_session_expires_by_the_trunks_clock_and_use_keeps_it() {
    let mut ledger = ledger();
    next(&mut ledger, 0, vec![open(7, 10), open(8, 10)]);
    next(&mut ledger, 9 * SECOND, vec![in_session(7, 1)]);
    let verdicts = next(&mut ledger, 12 * SECOND, vec![in_session(7, 2), in_session(8, 1)]);
    assert_eq!(verdicts, [Verdict::Delivered(at(&ledger, 2)), Verdict::SessionExpired]);
}

#[test]
fn a_full_session_table_refuses_until_one_expires() {
    let mut ledger = ledger();
    let verdicts = next(&mut ledger, 0, (1..=MAX_SESSIONS as u64 + 1).map(|id| open(id, 1)).collect());
    assert_eq!(verdicts[MAX_SESSIONS - 1..], [Verdict::Opened, Verdict::TooManySessions]);
    assert_eq!(next(&mut ledger, 2 * SECOND, vec![open(9999, 1)]), [Verdict::Opened]);
}

#[test]
fn an_evicted_carrier_cannot_be_reopened_by_a_late_copy() {
    let mut ledger = ledger();
    let first = entry(1, 0, 1, 0, vec![plain()]);
    assert!(ledger.apply(&first).delivery.is_some());
    for carrier in 2..=MAX_CARRIERS as u64 + 1 {
        assert!(ledger.apply(&entry(carrier, ledger.slot, 1, 0, vec![plain()])).delivery.is_some());
    }
    assert_eq!(ledger.last_batch(1, 0), None);
    assert!(ledger.apply(&first).delivery.is_none());
}

#[test]
fn timestamps_never_go_back() {
    let mut ledger = ledger();
    let times = [(1, 50), (2, 20), (3, 70)].map(|(sequence, time)| {
        ledger.apply(&entry(1, 0, sequence, time, vec![plain()])).delivery.unwrap().time
    });
    assert_eq!(times, [50, 50, 70]);
}

#[test]
fn a_state_whose_counts_could_overflow_is_refused() {
    let mut sound = ledger();
    next(&mut sound, 0, vec![open(7, 60), in_session(7, 1)]);
    assert_eq!(sound.validate(), Ok(()));
    let faults: [fn(&mut Ledger); 4] = [
        |state| state.slot = u64::MAX,
        |state| state.branch.root = state.slot + 1,
        |state| state.sessions.get_mut(&7).unwrap().last = u64::MAX,
        |state| state.sessions.get_mut(&7).unwrap().spans[0].cursor.position = u64::MAX,
    ];
    for fault in faults {
        let mut faulty = sound.clone();
        fault(&mut faulty);
        assert!(faulty.validate().is_err());
    }
}
