//! One replica, member 1, against messages that are written by hand. The simulator tests whole groups.

use super::*;
use crate::{
    Ballot, BranchId, BranchSpec, Chunk, Contact, Entry, History, Intake, LATEST_LEVEL, Message, Received,
    Slot,
    durable::{Join, Promise},
    message::{Ack, Append, Packet},
    samples::{append, ballot, child, empty_state, no_op, recon, three_voters},
};

fn replica() -> Replica {
    let state = empty_state();
    let boot = Boot {
        member: MemberId(1),
        incarnation: 1,
        state,
        write_number: 0,
        since_checkpoint: 0,
        partial: None,
    };
    Replica::new(boot, Config::default(), 0)
}

fn envelope(from: MemberId, message: Message) -> Envelope {
    Envelope { incarnation: from.0, packets: vec![Packet { message: Some(message) }], ..Envelope::default() }
}

fn give(replica: &mut Replica, append: Append) {
    replica.receive(append.ballot.member, envelope(append.ballot.member, Message::Append(append))).unwrap();
}

/// The message must be refused for this reason, change nothing durable, and leave the replica working.
#[track_caller]
fn assert_refused(replica: &mut Replica, from: MemberId, message: Message, why: &str) {
    let before = replica.state().clone();
    assert_eq!(replica.receive(from, envelope(from, message)).unwrap_err().to_string(), why);
    assert_eq!(*replica.state(), before);
    replica.flush();
}

fn history(entries: Vec<Entry>) -> Message {
    Message::History(History { entries, ..History::default() })
}

fn join(spec: BranchSpec) -> Message {
    Message::Join(Join { chain: vec![spec] })
}

#[test]
fn an_entry_after_a_recon_is_refused_in_one_append_in_the_log_and_among_staged_entries() {
    const WHY: &str = "an entry follows a RECON";
    let seal = recon(&child(&three_voters().origin(), Slot(1), 1));
    let both = Append { entries: vec![seal.clone(), no_op(1)], ..append(1, &[], 0..0) };
    assert_refused(&mut replica(), MemberId(2), Message::Append(both), WHY);

    for adopted in [0, 5] {
        let replica = &mut replica();
        give(replica, Append { entries: vec![seal.clone()], adopted: Slot(adopted), ..append(1, &[], 0..0) });
        assert_eq!(replica.state().trunk_log().seal().is_some(), adopted == 0);
        assert_refused(replica, MemberId(2), Message::Append(append(1, &[1, 1], 1..2)), WHY);
    }
}

#[test]
fn a_new_leader_may_replace_a_recon_and_go_on() {
    let replica = &mut replica();
    let seal = recon(&child(&three_voters().origin(), Slot(1), 1));
    give(replica, Append { entries: vec![seal], ..append(1, &[], 0..0) });
    give(replica, append(2, &[2, 2], 0..2));
    assert_eq!(replica.state().trunk_log().rank(), (ballot(2), Slot(2)));
}

#[test]
fn a_recon_of_another_parent_is_refused_in_an_append_and_in_history() {
    let stranger = recon(&BranchSpec { parent: BranchId(77), ..child(&three_voters().origin(), Slot(1), 1) });
    let append = Append { entries: vec![stranger.clone()], ..append(1, &[], 0..0) };
    for message in [Message::Append(append), history(vec![stranger])] {
        assert_refused(&mut replica(), MemberId(2), message, "a RECON has another parent");
    }
}

#[test]
fn ballots_that_fall_along_committed_history_are_refused() {
    let falling = history(vec![no_op(2), no_op(1)]);
    assert_refused(
        &mut replica(),
        MemberId(2),
        falling,
        "an entry has a lower ballot than the one before it",
    );
}

#[test]
fn a_trunk_that_drops_a_branch_and_then_turns_into_it_goes_on() {
    let replica = &mut replica();
    let next = child(&three_voters().origin(), Slot(2), 1);
    give(replica, Append { entries: vec![no_op(2), recon(&next)], chosen: Slot(2), ..append(2, &[], 0..0) });
    give(replica, Append { branch: next.id, after: Slot(2), chosen: Slot(3), ..append(0, &[0], 0..1) });
    replica.flush();
    assert_eq!((replica.state().trunk_state.branch.id, replica.state().trunk_state.slot), (next.id, Slot(2)));
}

#[test]
fn a_leader_that_contradicts_its_staged_entries_is_refused() {
    let replica = &mut replica();
    give(replica, Append { adopted: Slot(5), ..append(3, &[2], 0..1) });
    let rest = Message::Append(append(3, &[1, 1], 1..2));
    assert_refused(replica, MemberId(2), rest, "a leader has sent two entries for one slot");
}

#[test]
fn a_branch_that_could_not_exist_is_refused() {
    let replica = &mut replica();
    let known = child(&three_voters().origin(), Slot(5), 0);
    replica.receive(MemberId(2), envelope(MemberId(2), join(known.clone()))).unwrap();
    let next = child(&known, Slot(6), 0);
    let refusals = [
        (BranchSpec { root: Slot(6), ..known.clone() }, "one id names two branches"),
        (BranchSpec { root: Slot(5), ..next.clone() }, "a branch does not descend from its parent"),
        (BranchSpec { parent: next.id, ..next.clone() }, "a branch is its own parent"),
        (BranchSpec { voters: Vec::new(), ..next.clone() }, "a cohort has 1 to 9 voters"),
        (
            BranchSpec { raised_level: Some(LATEST_LEVEL + 1), ..next },
            "a branch has a feature level that this release does not support",
        ),
    ];
    for (spec, why) in refusals {
        assert_refused(replica, MemberId(2), join(spec), why);
    }
}

#[test]
fn a_branch_that_the_first_release_stored_without_its_level_is_the_same_branch() {
    let (replica, stored) = (&mut replica(), child(&three_voters().origin(), Slot(2), 0));
    let with_level = BranchSpec { raised_level: Some(LATEST_LEVEL), ..stored.clone() };
    for spec in [stored, with_level] {
        assert_eq!(replica.receive(MemberId(2), envelope(MemberId(2), join(spec))), Ok(()));
    }
}

#[test]
fn only_a_voter_takes_part_in_a_ballot_and_only_in_its_own_name() {
    let promise = Message::Promise(Promise { branch: three_voters().origin().id, ballot: ballot(1) });
    assert_refused(&mut replica(), MemberId(4), promise, "a member without a vote takes part in a ballot");
    let borrowed = Message::Append(append(1, &[1], 0..1));
    assert_refused(&mut replica(), MemberId(3), borrowed, "a member uses another member's ballot");
}

#[test]
fn a_count_that_could_overflow_is_refused() {
    let messages = [
        Message::Append(Append { after: Slot::MAX, ..append(1, &[1], 0..1) }),
        Message::Ack(Ack { stream: u64::MAX, ..Ack::default() }),
        Message::Seen(Contact { id: MemberId(1), write_number: u64::MAX, ..Contact::default() }),
    ];
    for message in messages {
        assert_refused(&mut replica(), MemberId(2), message, "a slot, round or count is out of range");
    }
    let chunk = Message::Chunk(Chunk { data: "x".into(), ..Chunk::default() });
    assert_refused(&mut replica(), MemberId(2), chunk, "a part of a snapshot lies past its end");
}

#[test]
fn history_that_contradicts_a_chosen_entry_is_refused() {
    let replica = &mut replica();
    give(replica, Append { chosen: Slot(2), ..append(1, &[1, 1], 0..2) });
    assert_refused(
        replica,
        MemberId(3),
        history(vec![no_op(2)]),
        "an entry contradicts one that is known to be chosen",
    );
    assert_eq!(replica.state().trunk_state.slot, Slot(2));
}

#[test]
fn a_snapshot_is_published_only_if_it_is_of_this_epoch_and_installed_only_after_that() {
    let snapshot_of = |epoch| {
        let mut trunk = crate::TrunkState::new(epoch, three_voters().origin());
        trunk.apply(&no_op(1));
        Box::new(trunk)
    };
    let replica = &mut replica();
    replica.received(Received::Whole(snapshot_of(2)));
    assert!(matches!(replica.flush()[0], Output::Receive(Intake::Discard)));
    replica.received(Received::Whole(snapshot_of(1)));
    assert!(matches!(replica.flush()[0], Output::Receive(Intake::Publish)));
    let before = replica.state().trunk_state.clone();
    replica.received(Received::Published(snapshot_of(1)));
    assert_eq!([&before, &replica.state().trunk_state].map(|trunk| *trunk == *snapshot_of(1)), [false, true]);
}

/// The leader of round 1 can know that its entry is chosen, in round 3, from a copy. The leader of round 2
/// lacks that entry, and has not heard of round 3.
#[test]
fn a_deposed_leader_cannot_replace_an_entry_that_is_known_to_be_chosen() {
    let replica = &mut replica();
    give(replica, Append { chosen: Slot(1), ..append(1, &[1], 0..1) });
    let deposed = Ballot { round: 2, member: MemberId(3), incarnation: 3 };
    let entries = vec![Entry { ballot: deposed, ..no_op(0) }];
    give(replica, Append { ballot: deposed, entries, ..append(2, &[], 0..0) });

    let outputs = replica.flush();
    assert_eq!((replica.state().trunk_state.slot, replica.state().trunk_state.ballot), (Slot(1), ballot(1)));
    let shows_chosen_entry = |message: &Message| matches!(message, Message::Ack(ack) if ack.matched == Slot(1) && ack.matched_ballot == ballot(1) && ack.synced == Slot::ZERO);
    let tells_leader = |output: &Output| matches!(output, Output::Send { to: MemberId(3), envelope, .. } if envelope.messages().any(shows_chosen_entry));
    assert!(outputs.iter().any(tells_leader), "the ack makes that leader step down");
}
