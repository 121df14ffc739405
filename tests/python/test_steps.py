"""The SDK against a scripted sidecar, in orders of steps that a real group produces too seldom."""

import asyncio
import time
from datetime import UTC, datetime

import pytest
from frappe_sdk import (
    MAX_COMMAND_BYTES,
    Failed,
    Interrupted,
    LeaseLost,
    Outcome,
    Reason,
    ResultLost,
    Stopped,
    Tick,
    Timeout,
    Token,
)
from frappe_sdk._snapshot import CHUNK_BYTES, cut

from harness import eventually, within
from letters import Alarms, Durable, Letters, Undoable, text
from scripted import ScriptedSidecar, apply, at, cursor, step


def numbered(request):
    return [(proposal.number, proposal.command) for proposal in request.proposals]


def failed(number, reason, outcome):
    return step("failed", number=number, failure={"reason": reason, "outcome": outcome, "message": "why"})


async def test_after_a_break_all_that_is_unanswered_is_sent_again_even_if_its_caller_gave_up(sidecar, attach):
    replica, old = await attach(Letters(), timeout=0.5)
    first, *rest = [await replica.submit(command) for command in (b"a", b"b", b"c")]
    assert numbered(await old.next_with("proposals")) == [(1, b"a"), (2, b"b"), (3, b"c")]
    await old.carry_out(step("remember", memo=b"memo"), apply(1, b"a", numbers=[1]), step("done", through=1))
    assert await first == 1
    rest[0].cancel()
    with pytest.raises(Timeout):
        await rest[1]

    old.end()
    new = await sidecar.accept()
    hello, follow = new.first.hello, new.first.follow
    assert (hello.client, hello.memo, hello.sent_through) == (old.first.hello.client, b"memo", 3)
    assert follow.applied == follow.committed == cursor(1)
    assert numbered(await new.next_with("proposals")) == [(2, b"b"), (3, b"c")]
    await new.carry_out(apply(2, b"b", b"c", numbers=[2, 3]), step("done", through=3))
    assert replica.cursor() == at(3)


async def test_a_read_and_a_claim_are_repeated_after_a_break(sidecar, attach):
    replica, old = await attach(Letters())
    leasing = asyncio.create_task(replica.lease("job", never, duration=2))
    (claim,) = (await old.next_with("claims")).claims
    reading = asyncio.create_task(text(replica))
    await old.next_with("read")
    old.end()
    new = await sidecar.accept()
    assert list(new.first.claims) == [claim] and claim.duration_millis == 2000 and new.first.clock_millis
    new.send(apply(1, b"a"), step("read_ready", through=(await new.next_with("read")).read))
    assert await reading == b"a"
    leasing.cancel()
    assert (await new.next_with("releases")).releases == [claim.id]


async def test_a_read_is_asked_for_again_after_a_restore_and_the_cursor_does_not_go_back(attach):
    replica, stream = await attach(Letters())
    reading = asyncio.create_task(text(replica))
    await stream.next_with("read")
    stream.send(apply(1, b"a"), step("restore"))
    request = await stream.next_with("follow")
    assert (request.follow.applied.position, request.read, replica.cursor()) == (0, 1, at(1))
    stream.send(apply(1, b"a"), step("read_ready", through=1))
    assert await reading == b"a"


async def test_each_fate_of_a_command_has_its_own_error(sidecar, attach):
    replica, stream = await attach(Letters())
    results = [await replica.submit(b"a") for _ in range(5)]
    await stream.next_with("proposals")
    sidecar.downloads.append((9, 1, b"x"))
    stream.send(
        apply(1, b"a", numbers=[1]),
        failed(2, "REASON_SESSION_EXPIRED", "OUTCOME_UNKNOWN"),
        failed(3, "REASON_SESSION_EXPIRED", "OUTCOME_NOT_COMMITTED"),
        failed(4, "REASON_DISK_FULL", "OUTCOME_UNKNOWN"),
        failed(5, 1000, 1000),
        step("restore"),
        step("done", through=5),
    )
    errors = await asyncio.gather(*results, return_exceptions=True)
    assert [(type(error), getattr(error, "reason", None), error.outcome) for error in errors] == [
        (ResultLost, None, Outcome.COMMITTED),
        (Interrupted, None, Outcome.UNKNOWN),
        (Failed, Reason.SESSION_EXPIRED, Outcome.NOT_COMMITTED),
        (Failed, Reason.DISK_FULL, Outcome.UNKNOWN),
        (Failed, Reason.UNSPECIFIED, Outcome.UNKNOWN),
    ]


async def test_the_largest_commands_travel_one_to_a_message_and_hold_room_until_they_are_done(attach):
    replica, stream = await attach(Letters(), timeout=0.5)
    largest = bytes(MAX_COMMAND_BYTES)
    for _ in range(7):
        (await replica.submit(largest)).cancel()
    for number in range(1, 8):
        assert [each.number for each in (await stream.next_with("proposals")).proposals] == [number]
    await stream.carry_out(apply(1, b"a", numbers=[1]))
    with pytest.raises(Failed) as full:
        await replica.submit(largest)
    assert (full.value.reason, full.value.outcome) == (Reason.OVERLOADED, Outcome.NOT_COMMITTED)

    # The small one would fit, and must still wait its turn.
    waiting = [asyncio.create_task(replica.submit(command)) for command in (largest, b"small")]
    stream.send(step("done", through=1))
    for result in await asyncio.gather(*waiting):
        result.cancel()
    assert len((await stream.next_with("proposals")).proposals[0].command) == MAX_COMMAND_BYTES
    assert numbered(await stream.next_with("proposals")) == [(9, b"small")]


async def test_a_timeout_names_the_sidecars_refusal_for_as_long_as_that_is_the_cause(sidecar, attach):
    replica, stream = await attach(Letters(), timeout=0.2)
    stream.end("REASON_OVERLOADED", "too many apps: 100%")
    stream = await sidecar.accept()
    with pytest.raises(Failed, match=r"^too many apps: 100%$") as refused:
        await replica.execute(b"a")
    assert (refused.value.reason, refused.value.outcome) == (Reason.OVERLOADED, Outcome.UNKNOWN)
    await stream.carry_out()
    with pytest.raises(Timeout):
        await replica.execute(b"a")


@pytest.mark.parametrize(("committed", "kept"), [(1, 1), (2, 1), (3, 3), (4, 3), (5, 5)])
async def test_a_rollback_goes_to_the_last_checkpoint_that_is_committed(attach, committed, kept):
    replica, stream = await attach(state := Undoable(), speculative=True)
    stream.send(
        apply(1, b"1"),
        step("checkpoint"),
        apply(2, b"2", b"3", speculative=True),
        step("checkpoint"),
        apply(4, b"4", b"5", speculative=True),
        step("commit", cursor=cursor(committed)),
        step("rollback"),
    )
    await stream.next_with("hello")
    follow = (await stream.next_with("follow")).follow
    assert (state.text, state.restores) == (b"12345"[:kept], 0)
    assert follow.applied == follow.committed == cursor(kept)
    # A caller may have had the result of the last committed command already.
    assert replica.cursor() == at(committed)


async def test_only_the_impatient_get_a_speculative_result_and_no_read_sees_one(attach):
    replica, stream = await attach(Undoable(), speculative=True)
    reading = asyncio.create_task(text(replica))
    await stream.next_with("read")
    patient, hasty = await replica.submit(b"p"), await replica.submit_speculative(b"h")
    assert [each.speculative for each in (await stream.next_with("proposals")).proposals] == [False, True]
    await stream.carry_out(
        step("read_ready", through=1),
        step("checkpoint"),
        apply(1, b"p", b"h", numbers=[1, 2], speculative=True),
    )
    assert (await reading, await hasty, patient.done()) == (b"", 2, False)
    stream.send(step("rollback"), apply(1, b"x", b"p", b"h", numbers=[0, 1, 2]), step("done", through=2))
    assert await patient == 2


async def test_a_download_that_ends_early_is_an_error_and_is_tried_again(sidecar, attach):
    errors = []

    class Careless(Letters):
        def restore(self, snapshot):
            try:
                super().restore(snapshot)
            except OSError as error:
                errors.append(str(error))

    replica, stream = await attach(state := Careless())
    sidecar.downloads += [(4, 4, b"ab"), (5, 5, b"abcde")]
    progress = await stream.carry_out(step("restore"))
    assert (errors, state.text, progress.committed) == (["the snapshot broke off"], b"abcde", cursor(5))
    assert not replica.is_ready()


@pytest.mark.parametrize("position", [1, 3])
async def test_a_gap_or_a_repeat_stops_the_replica_before_it_is_applied(attach, position):
    replica, stream = await attach(state := Letters())
    stream.send(apply(1, b"a"), apply(position, b"b"))
    assert f"position {position} after 1" in str(await within(replica.stopped())) and state.text == b"a"


async def test_an_exception_names_its_position_and_nothing_touches_the_state_afterwards(attach):
    replica, stream = await attach(state := Durable(disk := {}))
    reading = asyncio.create_task(text(replica))
    await stream.next_with("read")
    stream.send(apply(1, b"a", b"poison", b"c"), step("flush"), step("read_ready", through=1))
    stream.send(step("flush"))
    with pytest.raises(Stopped, match=r"AssertionError.* at position 2"):
        await reading
    await replica.close()
    assert (state.text, disk) == (b"a", {})


async def test_each_report_gets_the_hash_of_its_own_place(attach):
    class Hashed(Letters):
        def state_hash(self):
            return self.text

    _, stream = await attach(Hashed())
    reports = [step("report", id=id, with_hash=id < 3) for id in (1, 2, 3)]
    stream.send(apply(1, b"a"), reports[0], step("flush"), apply(2, b"b"), *reports[1:])
    seen = [(await stream.next_with("progress")).progress for _ in reports]
    assert [(each.report, each.committed.position, each.state_hash) for each in seen] == [
        (1, 1, b"a"),
        (2, 2, b"ab"),
        (3, 2, b""),
    ]


async def test_a_deadline_is_reported_on_each_stream_and_only_a_tick_that_is_due_is_passed_on(
    sidecar, attach
):
    _, stream = await attach(state := Alarms())
    stream.send(apply(1, b"2000", timestamp_micros=1_000_000))
    assert (await stream.next_with("progress")).progress.deadline_micros == 3_000_000
    stream.end()
    stream = await sidecar.accept()
    stream.send(step("tick", cursor=cursor(2), timestamp_micros=2_999_999))
    progress = (await stream.next_with("progress")).progress
    assert (progress.deadline_micros, progress.committed, state.rung) == (3_000_000, cursor(2), [])
    stream.send(step("tick", cursor=cursor(3), timestamp_micros=3_000_000))
    assert (await stream.next_with("progress")).progress.deadline_micros == 0
    due = datetime.fromtimestamp(3, UTC)
    assert state.rung == [(due, Tick(at(3), due))]


async def never(_lease):
    await asyncio.Future()


def granted(request, millis, number=5):
    until = request.clock_millis + millis
    return step(
        "granted", claim=request.claims[0].id, until_millis=until, token={"epoch": 1, "number": number}
    )


@pytest.mark.parametrize("cause", ["another token", "a late renewal"])
async def test_a_lease_that_is_lost_stays_lost(attach, cause):
    replica, stream = await attach(Letters())
    leases = asyncio.Queue()

    async def task(lease):
        leases.put_nowait(lease)
        await never(lease)

    leasing = asyncio.create_task(replica.lease("job", task))
    request = await stream.next_with("claims")
    await stream.carry_out(granted(request, 0, number=4))
    stream.send(granted(request, 60_000 if cause == "another token" else 1000))
    lease = await within(leases.get())
    assert lease.token == Token(1, 5) and lease.is_held()
    if cause == "another token":
        stream.send(granted(request, 60_000, number=6))
    else:
        # The event loop stands still, as in a frozen process, so no timer can have fired.
        while time.monotonic() * 1000 <= request.clock_millis + 1000:
            time.sleep(0.05)
        assert not lease.is_held()
        stream.send(granted(request, 60_000))
    with pytest.raises(LeaseLost, match="'job' was lost"):
        await within(leasing)
    assert (await stream.next_with("releases")).releases == [request.claims[0].id] and not lease.is_held()


async def test_a_claim_that_the_sidecar_would_refuse_is_refused_without_stopping_the_replica(attach):
    replica, stream = await attach(Letters())
    for name, duration in ("", 10), ("é" * 65, 10), ("job", 0.9), ("job", 3601):
        with pytest.raises(ValueError, match="lease"):
            await replica.lease(name, never, duration)
    waiting = [asyncio.create_task(replica.lease(f"job {number}", never)) for number in range(256)]
    assert len((await stream.next_with("claims")).claims) == 256
    with pytest.raises(Failed, match="256 leases"):
        await replica.lease("one more", never)
    await replica.close()
    assert all(isinstance(each, Stopped) for each in await asyncio.gather(*waiting, return_exceptions=True))


async def test_closing_detaches_and_does_not_wait_for_a_sidecar_that_hangs(sidecar, attach):
    sidecar.ends_on_detach = False
    replica, stream = await attach(Letters())
    result = await replica.submit(b"a")
    await within(replica.close())
    await stream.next_with("detach")
    with pytest.raises(Stopped, match="it was closed"):
        await result


@pytest.mark.parametrize("is_stubborn", [False, True])
async def test_closing_hands_a_lease_on_only_if_its_task_has_ended(attach, is_stubborn):
    replica, stream = await attach(Letters())
    begun, cancelled, may_end = asyncio.Event(), asyncio.Event(), asyncio.Event()

    async def task(lease):
        begun.set()
        try:
            await never(lease)
        finally:
            cancelled.set()
            await may_end.wait()

    leasing = asyncio.create_task(replica.lease("job", task))
    stream.send(granted(await stream.next_with("claims"), 60_000))
    await within(begun.wait())
    closing = asyncio.create_task(replica.close())
    await within(cancelled.wait())
    if is_stubborn:
        await within(closing)
    may_end.set()
    await within(closing)
    with pytest.raises(Stopped):
        await leasing
    requests = [stream.requests.get_nowait() for _ in range(stream.requests.qsize())]
    assert any(request.detach or request.releases for request in requests) != is_stubborn


async def test_a_storage_that_its_last_user_wrote_to_during_the_start_is_not_applied_to_again(sidecar):
    class Named(Durable):
        def storage_name(self):
            return "disk"

    starting = sidecar.begin(state := Named(disk := {"text": b"a", "cursor": at(1)}))
    stream = await sidecar.accept()
    disk.update(text=b"ab", cursor=at(2))
    stream.send(apply(2, b"b"), step("ready"))
    with pytest.raises(Stopped, match="another process has applied the log to the storage 'disk'"):
        await starting
    assert state.applies == 0


async def test_a_sidecar_that_is_not_up_yet_is_waited_for_and_an_old_one_is_named(tmp_path, caplog):
    sidecar = ScriptedSidecar(tmp_path / "s")
    starting = sidecar.begin(Letters())
    await eventually("it has warned", lambda: "waiting for the sidecar" in caplog.text)
    await sidecar.serve(has_attach=False)
    with pytest.raises(Stopped, match=r"sidecar image of 0\.3\.0 or later"):
        await within(starting)
    await sidecar.server.stop(None)


def test_a_snapshot_is_cut_into_full_chunks_whatever_its_shape(tmp_path):
    content = bytes(range(251)) * 3000
    (tmp_path / "state").write_bytes(content)
    expected = [content[start : start + CHUNK_BYTES] for start in range(0, len(content), CHUNK_BYTES)]
    with open(tmp_path / "state", "rb") as file:
        for frozen in content, file, [b"", content[:9], b"", content[9:-1], content[-1:]]:
            assert list(cut(frozen)) == expected
    assert list(cut(b"")) == []
