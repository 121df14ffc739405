use tokio::sync::Semaphore;

use super::*;

type Answer = oneshot::Receiver<Result<u32, Error>>;

fn commands() -> Commands<u32> {
    let mut commands = Commands::new(*b"proposer");
    commands.start_session(9, false);
    commands
}

fn submit(commands: &mut Commands<u32>, command: impl Into<Bytes>, early: bool) -> Answer {
    let (result, answer) = oneshot::channel();
    let room = Arc::new(Arc::new(Semaphore::new(1)).try_acquire_owned().unwrap());
    commands.submit(command.into(), Waiter { result, early, submitted: Instant::now(), room });
    answer
}

fn numbers(commands: &mut Commands<u32>) -> Vec<(u64, u64)> {
    commands.next_batch().iter().map(|proposal| (proposal.session, proposal.sequence)).collect()
}

fn at(position: u64) -> Cursor {
    Cursor { epoch: 1, position, branch: 0 }
}

#[test]
fn unanswered_commands_are_sent_again_under_the_same_numbers_even_after_a_timeout() {
    let mut commands = commands();
    let mut answers = ["a", "b", "c"].map(|command| submit(&mut commands, command, false));
    assert_eq!(numbers(&mut commands), [(9, 1), (9, 2), (9, 3)]);
    commands.confirm(Some(at(1)));
    commands.expire(Instant::now(), Duration::ZERO);
    assert_eq!(answers[2].try_recv().unwrap(), Err(Error::Timeout));
    commands.start_stream();
    assert_eq!(numbers(&mut commands), [(9, 2), (9, 3)]);
}

#[test]
fn an_expired_session_is_hidden_only_if_no_earlier_attempt_can_have_committed() {
    let (mut commands, expired) = (commands(), Failure::refused(Reason::SessionExpired, ""));
    let mut answer = submit(&mut commands, "a", false);
    commands.next_batch();
    commands.refuse(expired.clone());
    commands.start_session(10, false);
    assert_eq!(numbers(&mut commands), [(10, 1)]);
    commands.start_stream();
    let mut newer = submit(&mut commands, "b", false);
    commands.next_batch();
    commands.refuse(expired);
    assert_eq!(answer.try_recv().unwrap(), Err(Error::Interrupted));
    commands.start_session(11, false);
    assert!(newer.try_recv().is_err() && numbers(&mut commands) == [(11, 1)]);
}

#[test]
fn no_command_leaves_a_session_that_may_yet_open_while_an_earlier_attempt_is_on_its_way() {
    let mut commands = Commands::new(*b"proposer");
    commands.start_session(9, true);
    let old = submit(&mut commands, "a", false);
    commands.next_batch();
    commands.start_stream();
    let new = submit(&mut commands, "b", false);
    commands.next_batch();
    commands.refuse(Failure::refused(Reason::SessionExpired, ""));
    for mut answer in [old, new] {
        assert_eq!(answer.try_recv().unwrap(), Err(Error::Interrupted));
    }
    commands.start_session(10, false);
    assert_eq!(numbers(&mut commands), []);
}

#[test]
fn commands_keep_their_numbers_when_the_session_is_renewed() {
    let mut commands = commands();
    let _old = submit(&mut commands, "a", true);
    commands.next_batch();
    commands.start_session(10, true);
    let _new = submit(&mut commands, "b", true);
    assert_eq!(numbers(&mut commands), [(10, 1)]);
    commands.start_stream();
    assert_eq!(numbers(&mut commands), [(9, 1), (10, 1)]);
}

#[test]
fn an_overtaken_command_of_an_expired_session_is_sent_again_only_if_nobody_can_be_told() {
    let mut commands = commands();
    let _answered = submit(&mut commands, "a", true);
    let mut waiting = submit(&mut commands, "b", false);
    commands.next_batch();
    commands.applied(0, 1, true, 1);
    commands.start_session(10, true);
    let mut later = submit(&mut commands, "c", false);
    commands.next_batch();
    commands.refuse(Failure::refused(Reason::SessionExpired, ""));
    assert_eq!(waiting.try_recv().unwrap().unwrap_err().outcome(), Outcome::NotCommitted);
    assert!(later.try_recv().is_err());
    let sent = commands.next_batch().into_iter().map(|sent| (sent.command, sent.session, sent.sequence));
    assert_eq!(sent.collect::<Vec<_>>(), [("c".into(), 10, 1), ("a".into(), 10, 2)]);
}

#[test]
fn a_refusal_is_certain_only_if_the_oldest_command_is_a_first_attempt() {
    for (broken, expected) in [(false, Outcome::NotCommitted), (true, Outcome::Unknown)] {
        let mut commands = commands();
        let old = submit(&mut commands, "a", false);
        commands.next_batch();
        if broken {
            commands.start_stream();
        }
        let new = submit(&mut commands, "b", false);
        commands.next_batch();
        commands.refuse(Failure::refused(Reason::DiskFull, ""));
        let outcomes = [old, new].map(|mut answer| answer.try_recv().unwrap().unwrap_err().outcome());
        assert_eq!(outcomes, [expected; 2]);
    }
}

#[test]
fn a_speculative_result_reaches_only_those_who_asked_for_it() {
    let mut commands = commands();
    let (mut early, mut patient) = (submit(&mut commands, "a", true), submit(&mut commands, "b", false));
    commands.applied(0, 1, true, 10);
    commands.applied(1, 2, true, 20);
    assert_eq!(early.try_recv().unwrap(), Ok(10));
    commands.rewind();
    commands.applied(1, 3, true, 21);
    commands.advance(at(2));
    assert!(patient.try_recv().is_err());
    commands.advance(at(3));
    assert_eq!(patient.try_recv().unwrap(), Ok(21));
}

#[test]
fn a_command_that_the_state_skipped_is_committed_only_within_its_epoch() {
    let mut commands = commands();
    let mut answers = ["a", "b", "c"].map(|command| submit(&mut commands, command, false));
    commands.next_batch();
    [None, Some(at(5)), Some(at(9))].into_iter().for_each(|cursor| commands.confirm(cursor));
    commands.advance(at(8));
    assert_eq!(answers[0].try_recv().unwrap(), Err(Error::ResultLost));
    assert_eq!(answers[1].try_recv().unwrap(), Err(Error::ResultLost));
    assert!(answers[2].try_recv().is_err());
    commands.advance(Cursor { epoch: 2, ..at(0) });
    assert_eq!(answers[2].try_recv().unwrap(), Err(Error::Interrupted));
}

#[test]
fn the_largest_commands_travel_one_to_a_message() {
    let mut commands = commands();
    let _answers = [(); 2].map(|()| submit(&mut commands, vec![0; MAX_COMMAND_BYTES], false));
    assert_eq!([numbers(&mut commands), numbers(&mut commands)], [[(9, 1)], [(9, 2)]]);
}

#[test]
fn a_timeout_names_the_sidecars_refusal_for_as_long_as_that_is_the_cause() {
    let (mut commands, full) = (commands(), Failure::refused(Reason::Overloaded, "too many sessions"));
    let mut error_after = |setback: &Failure, later: Duration| {
        let mut answer = submit(&mut commands, "a", false);
        commands.note_setback(setback);
        commands.expire(Instant::now() + later, Duration::ZERO);
        answer.try_recv().unwrap().unwrap_err()
    };
    let still_queued = Failure::new(Reason::Overloaded, Outcome::Unknown, "too many sessions");
    assert_eq!(error_after(&full, Duration::ZERO), Error::Failed(still_queued));
    assert_eq!(error_after(&full, REFUSAL_STANDS), Error::Timeout);
    assert_eq!(error_after(&Failure::refused(Reason::Unavailable, ""), Duration::ZERO), Error::Timeout);
}

#[test]
fn a_session_is_finished_only_once_every_command_that_was_sent_has_committed() {
    let mut commands = commands();
    let _answers = ["a", "b"].map(|command| submit(&mut commands, command, true));
    assert_eq!(commands.finished_session(), Some(9));
    commands.next_batch();
    commands.confirm(Some(at(1)));
    commands.applied(1, 2, true, 0);
    assert_eq!(commands.finished_session(), None);
    commands.applied(1, 2, false, 0);
    assert_eq!(commands.finished_session(), Some(9));
}
