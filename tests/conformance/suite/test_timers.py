"""Timers, on a group of three."""

import asyncio
import time

from .checks import check_timers

HOUR_MILLIS = 3_600_000


async def fired(app, name):
    """Waits for a timer, and returns the state in which it has fired."""
    return await app.until(f"{name} has fired", lambda state: name in names(state))


def names(state):
    return [name for name, _, _ in state["fired"]]


async def test_each_deadline_gets_one_tick_which_is_not_early_and_is_the_same_on_all_members(group):
    apps = await group.apps()
    earlier = len((await apps[0].request("read"))["fired"])
    start, began = await apps[0].position(), time.monotonic()
    delays = {"fourth": 1200, "second": 600, "first": 300, "third": 900}
    await asyncio.gather(*(apps[0].execute(f"timer {name} {millis}") for name, millis in delays.items()))
    for name in sorted(delays, key=delays.get):
        await fired(apps[1], name)
        # The group's clock may run 1% fast, and a change of leader may add a little.
        assert time.monotonic() - began > delays[name] / 1000 * 0.99 - 0.05

    state = await apps[0].request("read")
    check_timers(state)
    new = state["fired"][earlier:]
    assert sorted(name for name, _, _ in new) == sorted(delays)
    assert all(abs(now / 1e6 - time.time()) < 300 for _, _, now in new), "times are microseconds since 1970"
    # On a slow machine, one tick may find several timers due.
    ticks = len({now for _, _, now in new})
    for app in apps:
        assert await app.request("read") == state
        assert await app.position() == start + len(delays) + ticks


async def test_a_timer_in_an_idle_group_fires_promptly(group):
    app, *_ = await group.apps()
    late_millis = []
    # Once is enough, since the machine may be busy. An app that names its deadline only when the sidecar asks
    # is late each time but the first, because each timer is set just after the last report.
    for number in range(20):
        await app.execute(f"timer prompt-{number} 20")
        _, deadline, now = (await fired(app, f"prompt-{number}"))["fired"][-1]
        late_millis.append((now - deadline) // 1000)
        if number > 0 and late_millis[-1] < 50:
            return
    raise AssertionError(f"the timers were late by {late_millis} ms")


async def test_a_timer_can_be_cancelled_put_off_and_brought_forward(group):
    app, other, _ = await group.apps()
    await app.execute(f"timer forward {HOUR_MILLIS}")
    commands = ["timer cancelled 1000", "cancel cancelled", "timer off 1000", f"timer off {HOUR_MILLIS}"]
    await asyncio.gather(*map(app.execute, commands))
    await other.execute("timer forward 1100")
    state = await fired(app, "forward")
    check_timers(state)
    assert list(state["timers"]) == ["off"] and not {"cancelled", "off"} & set(names(state))
    await app.execute("cancel off")


async def test_a_group_writes_nothing_while_no_deadline_is_due(group):
    apps = await group.apps()

    async def logs():
        for app in apps:
            await app.words()
        statuses = [await group.status(member) for member in group.members]
        return [(status.leader, status.committed.position, status.log_bytes) for status in statuses]

    async def stays_idle():
        # An election writes to the log too, so a busy machine gets several tries.
        for _ in range(4):
            before = await logs()
            await asyncio.sleep(1.2)
            if await logs() == before:
                return True
        return False

    await apps[0].execute("timer last 0")
    await fired(apps[0], "last")
    assert await stays_idle(), "the log grows although there is no timer"
    await apps[0].execute(f"timer distant {HOUR_MILLIS}")
    assert await stays_idle(), "the log grows although the timer is an hour away"
    await apps[0].execute("cancel distant")


async def test_timers_go_on_while_the_leaders_app_is_frozen_or_dead(group):
    apps = await group.apps()
    leaders = apps.pop(group.members.index(await group.leader()))
    leaders.freeze()
    await apps[0].execute("timer frozen 100")
    await fired(apps[1], "frozen")
    await leaders.kill()
    await apps[0].execute("timer dead 100")
    state = await fired(apps[1], "dead")
    check_timers(state)
    for app in await group.apps():
        assert await app.request("read") == state


async def test_a_timer_fires_once_after_a_restart_of_every_sidecar_or_of_every_app(group):
    apps = await group.apps()
    await apps[0].execute("timer sidecars 500")
    await group.restart(*group.members)
    await fired(apps[0], "sidecars")

    await apps[0].execute("timer apps 500")
    await asyncio.gather(*(app.kill() for app in apps))
    check_timers(await fired(await group.start(group.members[0]), "apps"))
