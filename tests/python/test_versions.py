"""Versions, migrations, blanks and crashes in the SDK, against a scripted sidecar."""

import asyncio
import copy
from datetime import UTC, datetime

import pytest
from frappe_sdk import Migration, Options, Reason, ResultLost, Stopped, _attach, blocking

from harness import PATIENCE, within
from letters import Alarms, Durable, Letters, text
from scripted import apply, at, cursor, step


class Migrating(Durable):
    def __init__(self, *versions):
        super().__init__({})
        self.versions, self.seen = versions, []

    def migrations(self):
        return dict.fromkeys(self.versions, self.migrate)

    def migrate(self, migration):
        assert migration.version != 13, "unlucky"
        self.cursor = migration.cursor
        self.seen.append(migration)


class Stuck(Alarms):
    def tick(self, tick):
        raise OSError("stuck")


@pytest.fixture
def patient(monkeypatch):
    """Only the end of the stream can end the wait after a crash."""
    monkeypatch.setattr(_attach, "CRASH_SECONDS", 2 * PATIENCE)


async def test_entries_and_ticks_have_their_version_and_none_means_1(attach):
    versions = []

    class Noting(Alarms):
        def apply(self, entry):
            versions.append(entry.version)
            super().apply(entry)

    _, stream = await attach(state := Noting(), version=3)
    await stream.carry_out(
        apply(1, b"1"),
        step("tick", cursor=cursor(2), timestamp_micros=1000),
        apply(3, b"1", b"9", version=3),
        step("tick", cursor=cursor(5), timestamp_micros=1000, version=3),
    )
    assert (versions, [tick.version for _, tick in state.rung]) == ([1, 3, 3], [1, 3])


async def test_a_rise_runs_the_migrations_that_it_passes_lowest_first(attach):
    _, stream = await attach(state := Migrating(5, 4, 2, 6, 3), version=7, oldest_version=2)
    hello = stream.first.hello
    assert (hello.version, hello.oldest_version, hello.migrations) == (7, 2, [2, 3, 4, 5, 6])
    rise = step("migrate", cursor=cursor(1), timestamp_micros=3_000_000, previous=2, version=5)
    progress = await stream.carry_out(rise, step("flush"))
    assert state.seen == [Migration(at(1), datetime.fromtimestamp(3, UTC), each) for each in (3, 4, 5)]
    assert progress.committed == progress.durable == cursor(1)


async def test_a_blank_only_takes_its_position_and_a_command_in_its_place_has_no_result(attach):
    replica, stream = await attach(state := Letters())
    result = await replica.submit(b"a")
    progress = await stream.carry_out(step("blank", cursor=cursor(1)), step("done", through=1))
    assert (progress.committed, state.applies) == (cursor(1), 0)
    with pytest.raises(ResultLost):
        await result
    stream.send(apply(2, b"b"), step("blank", cursor=cursor(4)))
    assert "position 4 after 2" in str(await within(replica.stopped()))


@pytest.mark.parametrize(
    ("migrations", "options", "message"),
    [
        ([1], {"version": 2}, "from 2 through the app's version, which is 2, not for 1"),
        ([3], {"version": 2}, "which is 2, not for 3"),
        (["2"], {"version": 2}, "not for '2'"),
        (range(2, 1027), {"version": 2000}, "1024 migrations, not 1025"),
        ([], {"version": 2, "oldest_version": 3}, "oldest_version must be from 1 to the app's version, 2,"),
        ([], {"version": -1}, "version must be from 1"),
    ],
)
async def test_versions_that_make_no_sense_are_refused_at_the_start(sidecar, migrations, options, message):
    with pytest.raises(Stopped, match=message):
        await sidecar.begin(Migrating(*migrations), **options)


async def test_migrations_that_would_not_run_are_refused_at_the_start(sidecar):
    class Asynchronous(Migrating):
        async def migrate(self, migration):
            pass

    class Listed(Letters):
        migrations = (print,)

    with pytest.raises(TypeError, match="version 2 must be a plain function"):
        await sidecar.begin(Asynchronous(2), version=2)
    with pytest.raises(TypeError, match="must be a method that returns a mapping"):
        await sidecar.begin(Listed(), version=2)


async def test_a_refusal_of_the_version_is_final_and_has_the_sidecars_message(sidecar):
    starting = sidecar.begin(Letters())
    (await sidecar.accept()).end("REASON_APP_VERSION", "the group has version 2")
    with pytest.raises(Stopped, match="the group has version 2") as stopped:
        await within(starting)
    assert stopped.value.__cause__.reason == Reason.APP_VERSION


async def test_after_a_crash_nobody_reads_and_the_replica_stops_only_once_the_stream_ends(attach, patient):
    replica, stream = await attach(state := Letters())
    waiting = [asyncio.create_task(text(replica)), await replica.submit(b"a")]
    await stream.next_with("read")
    stream.send(apply(1, b"a", b"poison", numbers=[1, 0]))
    stream.send(step("ready"), step("read_ready", through=1), apply(3, b"c"))
    crash = (await stream.next_with("crash")).crash
    assert (crash.position, crash.message) == (2, "AssertionError()")
    calls = replica.read_local(repr), replica.read_after(at(1), repr), replica.stopped()
    waiting += map(asyncio.create_task, calls)
    await asyncio.sleep(0)
    assert not any(each.done() for each in waiting) and not replica.is_ready()

    stream.responses.put_nowait(None)
    for error in await within(asyncio.gather(*waiting, return_exceptions=True)):
        assert isinstance(error, Stopped) and isinstance(error.__cause__, AssertionError)
        assert str(error).endswith("at position 2; fix the app, or take the command out with `frappe skip 2`")
    assert state.text == b"a"


@pytest.mark.parametrize(
    ("state", "steps", "ending"),
    [
        (Letters(), [apply(1, b"poison")], "`frappe skip 1`"),
        (Stuck(), [apply(1, b"1"), step("tick", cursor=cursor(2), timestamp_micros=1000)], "2, in a tick"),
        (
            Migrating(2, 13),
            [step("migrate", cursor=cursor(1), previous=1, version=13)],
            "at position 1, in the migration for version 13",
        ),
    ],
)
@pytest.mark.parametrize("interface", ["asyncio", "blocking"])
async def test_a_crash_before_the_start_has_returned_is_reported_too(
    sidecar, patient, interface, state, steps, ending
):
    state = copy.deepcopy(state)
    if interface == "asyncio":
        starting = sidecar.begin(state, version=13)
    else:
        replica = blocking.Replica(lambda: state, Options(endpoint=sidecar.endpoint, version=13))
        starting = asyncio.create_task(asyncio.to_thread(replica.start))
    stream = await sidecar.accept()
    stream.send(*steps, step("ready"))
    assert (await stream.next_with("crash")).crash.position == len(steps) and not starting.done()
    stream.end()
    with pytest.raises(Stopped) as stopped:
        await within(starting)
    assert str(stopped.value).endswith(ending)


async def test_a_crash_has_a_short_message_and_does_not_wait_for_a_sidecar_that_hangs(attach):
    class Wordy(Letters):
        def apply(self, entry):
            raise ValueError("x" + "é" * (3 << 20))

    replica, stream = await attach(Wordy())
    stream.send(apply(1, b"a"))
    assert (await stream.next_with("crash")).crash.message == "ValueError('x" + "é" * 121
    assert "at position 1" in str(await within(replica.stopped()))


async def test_a_crash_at_a_speculative_entry_is_not_reported_and_advises_no_skip(attach):
    replica, stream = await attach(Letters(), speculative=True)
    stream.send(apply(1, b"poison", speculative=True))
    assert str(await within(replica.stopped())).endswith("at speculative position 1")
    await replica.close()
    requests = [stream.requests.get_nowait() for _ in range(stream.requests.qsize())]
    assert requests[-1].detach and not any(request.HasField("crash") for request in requests)
