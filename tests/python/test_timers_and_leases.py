"""The Python SDK's timers and leases against real sidecars."""

import asyncio
import signal

import pytest
from frappe_sdk import LeaseLost, Stopped

from harness import NO_APP, eventually, send, within
from letters import Alarms, Letters


async def test_each_alarm_rings_once_never_early_and_at_the_same_place_on_every_member(dev, start):
    members = await dev(*NO_APP).members()
    states = [Alarms() for _ in members]
    replicas = [await start(state, member) for state, member in zip(states, members, strict=True)]
    for replica, millis in zip(replicas, [b"600", b"200", b"400"], strict=True):
        await replica.execute(millis)
    await eventually("all have rung", lambda: all(len(state.rung) == 3 for state in states))
    assert all(deadline <= tick.timestamp for deadline, tick in states[0].rung)
    # This one replays the ticks from the log.
    await start(late := Alarms(), members[0])
    assert all(state.rung == late.rung for state in states)


class Holder:
    """Holds a lease until it is told to finish."""

    def __init__(self, replica, duration):
        self.lease, self.finish = None, asyncio.Event()
        self.call = asyncio.create_task(replica.lease("job", self._hold, duration))

    async def _hold(self, lease):
        self.lease = lease
        await self.finish.wait()
        return "finished"

    async def granted(self):
        return await eventually("the lease is granted", lambda: self.lease)


@pytest.mark.parametrize("ending", ["returns", "is cancelled", "closes its replica"])
async def test_a_lease_passes_on_at_once_if_its_holder(dev, start, ending):
    members = await dev(*NO_APP).members()
    replicas = [await start(Letters(), member) for member in members[:2]]
    # It lasts far longer than the test would wait.
    first = Holder(replicas[0], duration=3600)
    await first.granted()
    second = Holder(replicas[1], duration=3600)
    await replicas[1].execute(b"a")
    assert first.lease.is_held() and second.lease is None

    if ending == "returns":
        first.finish.set()
        assert await first.call == "finished"
    elif ending == "is cancelled":
        first.call.cancel()
    else:
        await replicas[0].close()
        with pytest.raises(Stopped):
            await first.call
    assert (await second.granted()).token > first.lease.token and not first.lease.is_held()
    second.finish.set()
    await second.call


async def test_a_holder_whose_sidecar_freezes_gives_up_before_the_next_begins(dev, start):
    members = await dev(*NO_APP).members()
    frozen, other = [member for member in members if member["role"] == "voter"]
    first = Holder(await start(Letters(), frozen), duration=2)
    await first.granted()

    async def take_over(lease):
        return lease.token, first.lease.is_held(), first.call.done()

    second = asyncio.create_task((await start(Letters(), other)).lease("job", take_over))
    send(frozen["pid"], signal.SIGSTOP)
    try:
        token, was_held, had_ended = await within(second)
    finally:
        send(frozen["pid"], signal.SIGCONT)
    assert token > first.lease.token and not was_held and had_ended
    with pytest.raises(LeaseLost):
        await first.call


async def test_a_tasks_exception_reaches_the_caller_and_releases_the_lease(dev, start):
    (member,) = await dev("--replicas", "1", *NO_APP).members()
    replica = await start(Letters(), member)

    async def fail(_lease):
        raise ZeroDivisionError

    for _ in range(2):
        with pytest.raises(ZeroDivisionError):
            await within(replica.lease("job", fail, duration=3600))
