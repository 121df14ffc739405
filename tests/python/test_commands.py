"""The SDK's bookkeeping, in orders of events that a real group produces too seldom."""

import asyncio
import time
from datetime import UTC, datetime

import pytest
from frappe_sdk import (
    MAX_COMMAND_BYTES,
    Cursor,
    Entry,
    Failed,
    Interrupted,
    Options,
    Outcome,
    Reason,
    Replica,
    ResultLost,
    Stopped,
    Timeout,
)
from frappe_sdk import _log_pb2 as pb
from frappe_sdk._commands import Commands
from frappe_sdk._follow import Follower
from frappe_sdk._machine import Machine
from frappe_sdk._shared import Shared
from frappe_sdk._sidecar import encode
from frappe_sdk._snapshot import CHUNK_BYTES, _cut

from harness import eventually
from letters import Durable, Undoable, text


@pytest.fixture
def commands():
    commands = Commands(on_room=lambda: None)
    commands.start_session(9)
    return commands


def submit(commands, payload=b"a", early=False):
    result = asyncio.get_running_loop().create_future()
    commands.submit(payload, result, early, deadline=10)
    return result


def numbers(commands):
    return [(proposal.session, proposal.sequence) for proposal in commands.next_batch()]


def at(position, epoch=1):
    return Cursor(epoch, position, 7)


async def test_unanswered_commands_are_sent_again_under_the_same_numbers_even_after_a_timeout(commands):
    results = [submit(commands) for _ in range(3)]
    assert numbers(commands) == [(9, 1), (9, 2), (9, 3)]
    commands.confirm(at(1))
    commands.expire(now=10)
    assert all(isinstance(result.exception(), Timeout) for result in results)
    commands.start_stream()
    assert numbers(commands) == [(9, 2), (9, 3)]


async def test_an_expired_session_is_hidden_only_if_no_earlier_attempt_can_have_committed(commands):
    old = submit(commands)
    commands.next_batch()
    commands.start_stream()
    new = submit(commands)
    commands.next_batch()
    commands.refuse(Failed(Reason.SESSION_EXPIRED, Outcome.NOT_COMMITTED, ""))
    assert isinstance(old.exception(), Interrupted) and not new.done()
    commands.start_session(10)
    assert numbers(commands) == [(10, 1)]


async def test_no_command_leaves_a_session_that_may_yet_open_while_an_attempt_is_on_its_way(commands):
    commands.start_session(10, opened_early=True)
    old = submit(commands)
    commands.next_batch()
    commands.start_stream()
    new = submit(commands)
    commands.next_batch()
    commands.refuse(Failed(Reason.SESSION_EXPIRED, Outcome.NOT_COMMITTED, ""))
    assert isinstance(old.exception(), Interrupted) and isinstance(new.exception(), Interrupted)
    commands.start_session(11)
    assert numbers(commands) == []


async def test_commands_keep_their_numbers_when_the_session_is_renewed(commands):
    submit(commands)
    commands.next_batch()
    commands.start_session(10)
    submit(commands)
    assert numbers(commands) == [(10, 1)]
    commands.start_stream()
    assert numbers(commands) == [(9, 1), (10, 1)]


async def test_an_overtaken_command_is_sent_again_only_if_nobody_can_be_told(commands):
    submit(commands, b"a", early=True)
    waiting = submit(commands, b"b")
    commands.applied(commands.next_batch()[0].tag, 1, True, None)
    commands.start_session(10)
    later = submit(commands, b"c")
    commands.next_batch()
    commands.refuse(Failed(Reason.SESSION_EXPIRED, Outcome.NOT_COMMITTED, ""))
    assert waiting.exception().outcome == Outcome.NOT_COMMITTED and not later.done()
    sent = [(proposal.command, proposal.session, proposal.sequence) for proposal in commands.next_batch()]
    assert sent == [(b"c", 10, 1), (b"a", 10, 2)]


@pytest.mark.parametrize(("broken", "expected"), [(False, Outcome.NOT_COMMITTED), (True, Outcome.UNKNOWN)])
async def test_a_refusal_is_certain_only_if_the_oldest_command_is_a_first_attempt(commands, broken, expected):
    old = submit(commands)
    commands.next_batch()
    if broken:
        commands.start_stream()
    new = submit(commands)
    commands.next_batch()
    unsent = submit(commands)
    commands.refuse(Failed(Reason.DISK_FULL, Outcome.NOT_COMMITTED, "full"))
    assert old.exception().outcome == new.exception().outcome == expected
    assert not unsent.done() and commands.session == 0


async def test_a_command_that_the_state_skipped_is_committed_only_within_its_epoch(commands):
    results = [submit(commands) for _ in range(3)]
    commands.next_batch()
    for cursor in None, at(5), at(9):
        commands.confirm(cursor)
    commands.advance(at(8))
    assert [type(result.exception()) for result in results[:2]] == [ResultLost, ResultLost]
    assert not results[2].done()
    commands.advance(at(0, epoch=2))
    assert isinstance(results[2].exception(), Interrupted)


async def test_the_largest_commands_travel_one_to_a_message_and_hold_room_until_wholly_done(commands):
    largest, results = bytes(MAX_COMMAND_BYTES), []
    while commands.has_room(largest):
        results.append(submit(commands, largest))
    (proposal,) = commands.next_batch()
    results[0].cancel()
    commands.applied(proposal.tag, 1, False, None)
    assert len(results) == 7 and not commands.has_room(largest)
    commands.confirm(at(1))
    assert commands.has_room(largest)


def entry(position, speculative):
    return Entry(at(position), b"%d" % position, datetime.now(UTC), speculative)


@pytest.mark.parametrize(("validated", "kept"), [(1, 1), (2, 1), (3, 3), (4, 3), (5, 5)])
def test_a_rollback_goes_to_the_last_checkpoint_that_is_committed(validated, kept):
    machine = Machine(Undoable(), 1024)
    for position in range(1, 6):
        machine.branch_opened = position in (2, 4)
        machine.apply(entry(position, position > 1))
    machine.validate(at(validated))
    assert machine.roll_back()
    assert (machine.state.text, machine.applied, machine.committed) == (b"12345"[:kept], at(kept), at(kept))


async def test_what_was_validated_before_a_rollback_is_flushed_after_it():
    class State(Undoable, Durable):
        pass

    shared = Shared(State(disk := {}), Options(endpoint="unix:unused"))
    follower = Follower(shared)
    for position in 1, 2:
        speculative = pb.Entry(cursor=encode(at(position)), command=b"%d" % position, speculative=True)
        follower._handle(pb.SubscribeResponse(branch_opened=pb.BranchOpened()))
        await follower._apply(pb.Entries(entries=[speculative]))
    follower._handle(pb.SubscribeResponse(validated=pb.Validated(cursor=encode(at(1)))))
    assert disk == {}
    follower._handle(pb.SubscribeResponse(invalidated=pb.Invalidated(cursor=encode(at(1)))))
    assert disk == {"text": b"1", "cursor": at(1)}


@pytest.mark.parametrize(("start", "old_barriers"), [(at(0, epoch=2), [at(500)]), (at(500), [])])
async def test_a_barrier_counts_only_in_its_own_epoch(monkeypatch, start, old_barriers):
    async def nothing(_):
        pass

    # No task of the replica runs, so nothing is dialled.
    monkeypatch.setattr(Replica, "_run", nothing)
    shared = Shared(state := Undoable(), Options(endpoint="unix:unused"))
    replica, barriers = Replica(state, shared), [*old_barriers, at(1, epoch=2)]

    async def barrier():
        return barriers.pop(0)

    monkeypatch.setattr(replica._barriers, "next", barrier)
    shared.machine.restored(start)
    read = asyncio.create_task(text(replica))
    await eventually("it has the new epoch's barrier", lambda: not barriers or read.done())
    shared.machine.restored(at(0, epoch=2))
    shared.machine.apply(Entry(at(1, epoch=2), b"a", datetime.now(UTC)))
    shared.notify()
    assert await read == b"a"


def test_a_gap_or_a_repeat_stops_the_replica_before_it_is_applied():
    machine = Machine(Undoable(), 1024)
    machine.apply(entry(1, False))
    for position in 1, 3:
        with pytest.raises(Stopped):
            machine.apply(entry(position, False))
    assert machine.state.text == b"1"


def test_a_snapshot_is_cut_into_full_chunks_whatever_its_shape(tmp_path):
    content = bytes(range(251)) * 3000
    (tmp_path / "state").write_bytes(content)
    expected = [content[start : start + CHUNK_BYTES] for start in range(0, len(content), CHUNK_BYTES)]
    with open(tmp_path / "state", "rb") as file:
        for frozen in content, file, [b"", content[:9], b"", content[9:-1], content[-1:]]:
            assert list(_cut(frozen)) == expected
    assert list(_cut(b"")) == []


async def test_a_timeout_names_the_sidecars_refusal_for_as_long_as_that_is_the_cause(commands):
    def error_after(reason, later):
        result = asyncio.get_running_loop().create_future()
        commands.submit(b"a", result, early=False, deadline=0)
        commands.note_setback(Failed(reason, Outcome.NOT_COMMITTED, "too many sessions"))
        commands.expire(time.monotonic() + later)
        return result.exception()

    error = error_after(Reason.OVERLOADED, 0)
    assert (error.reason, error.outcome, str(error)) == (
        Reason.OVERLOADED,
        Outcome.UNKNOWN,
        "too many sessions",
    )
    assert isinstance(error_after(Reason.OVERLOADED, 2), Timeout)
    assert isinstance(error_after(Reason.UNAVAILABLE, 0), Timeout)


async def test_a_session_is_finished_only_once_every_command_that_was_sent_has_committed(commands):
    submit(commands, early=True)
    assert commands.finished_session() == 9
    (sent,) = commands.next_batch()
    commands.applied(sent.tag, 1, True, None)
    assert commands.finished_session() == 0
    commands.applied(sent.tag, 1, False, None)
    assert commands.finished_session() == 9
