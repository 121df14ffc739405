"""The Python SDK against real sidecars."""

import asyncio
import signal
import threading
import time

import aiohttp
import grpc
import pytest
from frappe_sdk import MAX_COMMAND_BYTES, Cursor, Failed, Options, Outcome, Replica, Stopped, Timeout
from frappe_sdk import _log_pb2 as pb

from harness import NO_APP, PATIENCE, SHORT_LOG, Line, eventually, free_port, send, within
from letters import Durable, Letters, Undoable, text


async def has_text(replica, expected):
    return await text(replica) == expected


async def test_commands_in_flight_commit_once_and_in_order_while_the_sidecar_is_killed(dev, start):
    group = dev(*NO_APP)
    member, other, _ = await group.members()
    killed = asyncio.Queue()

    class Killer(Letters):
        def apply(self, entry):
            if len(self.text) % 4000 == 0:
                send(member["pid"], signal.SIGKILL)
                killed.put_nowait(None)
            return super().apply(entry)

    replica, results = await start(Killer(), member), []
    for _ in range(3):
        results += [await replica.submit(b"a") for _ in range(4000)]
        await within(killed.get())
        await group.restart(member)
    assert await asyncio.gather(*results) == list(range(1, 12001))
    assert len(await text(await start(Letters(), other))) == 12000


async def test_a_command_that_a_broken_unix_socket_swallowed_is_sent_again(dev, start, tmp_path):
    (member,) = await dev("--replicas", "1", *NO_APP).members()
    async with Line(member, tmp_path) as line, await start(Letters(), line.member) as replica:
        assert await replica.execute(b"a") == 1
        line.stall()
        result = await replica.submit(b"swallowed")
        await line.swallowed(b"swallowed")
        line.cut()
        assert (await result, await text(replica)) == (2, b"as")


async def test_a_read_on_any_member_sees_the_write_that_just_returned_on_another(dev, start):
    members = await dev("--replicas", "4", *NO_APP).members()
    replicas = [await start(Letters(), member, version=3) for member in members]
    assert await text(replicas[3]) == b""

    async def client(offset):
        for turn in range(offset, offset + 40):
            length = await replicas[turn % 4].execute(b"a")
            assert len(await text(replicas[(turn + 1) % 4])) >= length

    await asyncio.gather(*map(client, range(8)))

    async def knows_the_version():
        return (await replicas[0].status()).lowest_app_version == 3

    await eventually("the sidecar knows the apps' version", knows_the_version)

    # More than the queue holds, so most must wait for room, and still keep their order.
    largest = [replicas[0].execute(bytes([number]) * MAX_COMMAND_BYTES) for number in range(10)]
    assert await asyncio.gather(*largest) == list(range(321, 331))


async def test_a_durable_app_resumes_from_its_own_cursor(dev, start):
    (member,) = await dev("--replicas", "1", *NO_APP).members()
    disk, other = {}, await start(Letters(), member)
    async with await start(Durable(disk), member) as replica:
        for command in b"a", b"b", b"c":
            await replica.execute(command)
    await other.execute(b"d")
    async with await start(state := Durable(disk), member):
        assert (state.text, state.applies, state.restores) == (b"abcd", 1, 0)

    disk["cursor"] = disk["cursor"]._replace(position=99)
    with pytest.raises(Stopped, match="not from this group's log"):
        await start(Durable(disk), member)


async def test_a_large_snapshot_is_saved_and_a_restore_that_breaks_off_is_done_again(dev, start):
    group = dev("--replicas", "1", SHORT_LOG, *NO_APP)
    (member,) = await group.members()
    # More than the buffers between the sidecar and the app can hold.
    padding = b"x" * (48 << 20)
    async with await start(Letters(padding), member) as writer:
        count = 0

        async def saved():
            nonlocal count
            count = await writer.execute(b"a" * 30000) - len(padding)
            return (await writer.status()).snapshot.length > len(padding)

        await eventually("a snapshot is saved", saved)

    begun, gate = threading.Event(), threading.Event()

    class Gated(Durable):
        def restore(self, snapshot):
            begun.set()
            assert gate.wait(PATIENCE)
            super().restore(snapshot)

    state = Gated({"text": b"of another epoch", "cursor": Cursor(1, 1, 0)})
    starting = asyncio.create_task(start(state, member))
    await eventually("the restore has begun", begun.is_set)
    await group.restart(member)
    gate.set()
    whole = await has_text(await starting, padding + b"a" * count)
    assert whole and state.restores == 2


async def test_a_dead_branch_is_rolled_back_and_only_the_impatient_see_it(dev, start):
    group = dev("--replicas", "5", "--max-voters", "3", *NO_APP)
    members = await group.members()
    frozen = [member for member in members if member["role"] == "voter"]
    awake = [member for member in members if member not in frozen]
    spare = next(member for member in awake if member["role"] == "idle")
    replica, undoable = [await start(state, spare, speculative=True) for state in (Letters(), Undoable())]
    old = await start(Letters(), frozen[0])
    await replica.execute(b"a")

    for member in frozen:
        send(member["pid"], signal.SIGSTOP)
    patient = await replica.submit(b"c")
    assert await (await replica.submit_speculative(b"d")) == 3
    await eventually(
        "the other replica speculates", lambda: undoable.read_local(lambda state: state.text == b"acd")
    )
    read = asyncio.create_task(text(replica))

    # The old majority elects another leader first. Killing it drops the RECON that waits in its sockets.
    for member in awake:
        send(member["pid"], signal.SIGSTOP)
    for member in frozen:
        send(member["pid"], signal.SIGKILL)
    assert await old.execute(b"x") == 2
    assert not patient.done() and not read.done()
    for member in awake:
        send(member["pid"], signal.SIGCONT)

    assert await patient == 3
    assert b"axcd".startswith(await read)
    for each, restores in (replica, 1), (undoable, 0):
        await eventually("all is applied", lambda each=each: has_text(each, b"axcd"))
        assert await each.read_local(lambda state: state.restores) == restores


async def test_each_error_says_what_became_of_the_command(dev, start):
    first, second = await dev("--replicas", "2", *NO_APP).members()
    hasty, steady = await start(Letters(), first, timeout=0.3), await start(Letters(), first)
    with pytest.raises(Failed) as too_large:
        await hasty.execute(bytes(MAX_COMMAND_BYTES + 1))
    assert too_large.value.outcome == Outcome.NOT_COMMITTED
    with pytest.raises(TypeError, match="encode it"):
        await hasty.execute("text")
    with pytest.raises(ZeroDivisionError):
        await steady.read(lambda _: 1 / 0)

    send(second["pid"], signal.SIGSTOP)
    with pytest.raises(Timeout) as late:
        await hasty.execute(b"a")
    assert late.value.outcome == Outcome.UNKNOWN
    with pytest.raises(Timeout):
        await text(hasty)
    send(second["pid"], signal.SIGCONT)
    await eventually("the write has committed after all", lambda: has_text(steady, b"a"))

    with pytest.raises(Stopped) as stopped:
        await steady.execute(b"poison")
    assert isinstance(stopped.value.__cause__, AssertionError)
    assert isinstance(await within(hasty.stopped()), Stopped) and not hasty.is_ready()
    with pytest.raises(Stopped):
        await hasty.read_local(lambda _: None)


async def test_a_state_that_differs_is_reported(dev, start):
    class Hashed(Letters):
        def state_hash(self):
            return self.text

    group = dev(*NO_APP)
    members = await group.members()
    replicas = [
        await start(Hashed(seed), member) for seed, member in zip([b"", b"", b"?"], members, strict=True)
    ]
    await replicas[0].execute(b"a")

    async def diverged():
        return any(condition.type == "StateDiverged" for condition in (await replicas[2].status()).conditions)

    await eventually("the odd one out knows it", diverged)


async def test_mistakes_in_the_set_up_are_refused_at_once():
    class Lazy(Letters):
        def snapshot(self):
            yield self.text

    class Async(Letters):
        async def apply(self, entry):
            pass

    class Tickless(Letters):
        def next_deadline(self):
            return None

    with pytest.raises(TypeError, match="must implement tick"):
        await Replica.start(Tickless())
    with pytest.raises(TypeError, match="snapshot must not yield"):
        await Replica.start(Lazy())
    with pytest.raises(TypeError, match="apply must be a plain function"):
        await Replica.start(Async())
    for seconds in 0, 86_401:
        with pytest.raises(Stopped, match="session_idle_seconds must be"):
            await Replica.start(Letters(), Options(endpoint="unix:unused", session_idle_seconds=seconds))
    for endpoint in "http://127.0.0.1:7070", "7070", "", "unix:", "127.0.0.1:70700":
        with pytest.raises(Stopped, match="HOST:PORT or unix:PATH"):
            await Replica.start(Letters(), Options(endpoint=endpoint))


async def test_closing_a_replica_closes_its_session(dev, start):
    port = free_port()
    group = dev("--replicas", "1", f"--sidecar-arg=--health-listen=127.0.0.1:{port}", *NO_APP)
    (member,) = await group.members()
    async with aiohttp.ClientSession() as http:

        async def has_sessions(count):
            async with http.get(f"http://127.0.0.1:{port}/metrics") as response:
                return f"frappe_open_sessions {count}" in (await response.text()).splitlines()

        replica = await start(Letters(), member)
        await replica.execute(b"a")
        await eventually("the session is open", lambda: has_sessions(1))
        await replica.close()
        await eventually("the session is gone", lambda: has_sessions(0))


async def test_a_second_replica_on_one_storage_is_refused_until_the_first_is_closed(dev, start):
    class Named(Durable):
        def storage_name(self):
            return "the one disk"

    (member,) = await dev("--replicas", "1", *NO_APP).members()
    disk = {}
    async with await start(Named(disk), member) as first:
        await first.execute(b"a")
        with pytest.raises(Stopped, match=r"only one replica.*the one disk"):
            await start(Named(disk), member)
        # A state that names no storage is let in, as it was in the last release.
        for _ in range(2):
            await start(Durable({}), member)
        assert await first.execute(b"b") == 2
    assert await text(await start(Named(disk), member)) == b"ab"


async def test_a_read_after_a_cursor_sees_that_write_and_needs_no_quorum(dev, start):
    first, second = await dev("--replicas", "2", *NO_APP).members()
    writer, reader = await start(Letters(), first), await start(Letters(), second)
    for count in range(1, 50):
        await writer.execute(b"a")
        assert await reader.read_after(writer.cursor(), lambda state: len(state.text)) == count

    hasty, cursor = await start(Letters(), second, timeout=0.3), writer.cursor()
    send(first["pid"], signal.SIGSTOP)
    try:
        assert await hasty.read_after(cursor, lambda state: state.cursor) == cursor
        with pytest.raises(Timeout):
            await hasty.read_after(cursor._replace(position=cursor.position + 1), lambda _: None)
    finally:
        send(first["pid"], signal.SIGCONT)


async def test_a_slow_batch_is_interrupted_for_a_report(dev, start):
    (member,) = await dev("--replicas", "1", *NO_APP).members()
    async with await start(Letters(), member) as writer:
        await asyncio.gather(*(writer.execute(b"a") for _ in range(50)))

    class Slow(Letters):
        def apply(self, entry):
            time.sleep(0.1)
            return super().apply(entry)

    def watch_reports():
        """Runs on a thread, because the slow app keeps the event loop busy."""
        seen, deadline = set(), time.monotonic() + PATIENCE
        with grpc.insecure_channel(member["endpoint"]) as channel:
            status = channel.unary_unary(
                "/frappe.v1.Log/Status", pb.StatusRequest.SerializeToString, pb.StatusResponse.FromString
            )
            while 50 not in seen and time.monotonic() < deadline:
                seen |= {own.applied for own in status(pb.StatusRequest()).members if own.app_version == 2}
                time.sleep(0.05)
        return seen

    state = Slow()
    seen, replica = await asyncio.gather(asyncio.to_thread(watch_reports), start(state, member, version=2))
    assert seen - {0, 50}, "the app did not report midway"
    assert await text(replica) == b"a" * 50 and state.applies == 50
