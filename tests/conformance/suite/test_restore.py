"""Apps that run on through `frappe restore`, which begins an epoch at a lower position."""

import asyncio

import pytest

from harness import SHORT_LOG, eventually

from .app import outcome_of
from .checks import check_timers, tenures
from .relay import Relay


@pytest.mark.parametrize("backup_has", ["only the log", "a snapshot"])
async def test_every_app_starts_over_from_the_backup_with_its_timers_and_higher_tokens(
    new_group, tmp_path, backup_has
):
    group = await new_group("--replicas", "1", SHORT_LOG)
    (member,), backup = group.members, tmp_path / "backup"
    async with Relay(member) as relay:
        app, durable, closed, cut_off = await asyncio.gather(
            group.start(member),
            group.start(member, file=tmp_path / "durable"),
            group.start(member, file=tmp_path / "closed"),
            group.start(relay.member),
        )
        await app.execute("timer past 0")
        await app.until("the first timer has fired", lambda state: state["fired"])
        await asyncio.gather(app.add("kept"), app.execute("timer far 3600000"))
        if backup_has == "a snapshot":
            await group.clip(member, app)
        await app.execute("timer soon 2000")
        kept = await app.request("read")
        await group.dev.run("backup", backup)

        # Only the restore can bring this timer back.
        await asyncio.gather(app.execute("cancel soon"), *(app.add("undone") for _ in range(200)))
        await asyncio.gather(closed.words(), cut_off.add("undone"))
        await closed.close()
        old_epoch, old_position = old_cursor = await app.request("cursor")
        old_lease = app.lease("job", 2000)
        await eventually("the lease is granted", lambda: app.tenures)
        new_lease = durable.lease("job", 2000)
        relay.requests.hold()
        in_flight = cut_off.add("in flight")
        relay.refuses = True
        await cut_off.request("stats")
        relay.cut()

        async def read_until_restored(reader):
            # It must never see the empty state, which a replay passes through.
            while (words := await reader.words()) != ["kept"]:
                assert words == ["kept"] + ["undone"] * 201
                await asyncio.sleep(0.01)

        restore = group.dev.run("restore", backup, "--yes")
        await asyncio.gather(restore, read_until_restored(app), read_until_restored(durable))

        # This app's state is still of the old epoch, at a higher position than the new log has.
        read = cut_off.request("read")
        relay.refuses = False
        assert (await read)["words"] == ["kept"]
        assert await outcome_of(in_flight) == "unknown"

        apps = [app, durable, cut_off, await group.start(member, file=tmp_path / "closed")]
        for count, each in enumerate(apps, 2):
            assert await each.add("new") == count
        await app.until("the restored timer has fired", lambda state: len(state["fired"]) == 2)
        state = await app.request("read")
        check_timers(state)
        assert state["words"] == ["kept", "new", "new", "new", "new"]
        assert state["timers"] == {"far": kept["timers"]["far"]}
        assert state["fired"][0] == kept["fired"][0] and state["fired"][1][0] == "soon"
        for each in apps:
            assert await each.request("read") == state
            epoch, position = await each.request("cursor")
            assert int(epoch) > int(old_epoch) and position < old_position
            # A later epoch is past every cursor of an earlier one.
            assert await each.request("read_after", cursor=old_cursor) == state

    assert await old_lease == "lost"
    await eventually("the lease is granted again", lambda: durable.tenures)
    if durable.tenures[0].token[0] == int(old_epoch):
        # On a slow machine the lease has changed hands before the restore.
        assert await new_lease == "lost"
        durable.lease("job", 2000)
        await eventually("the lease is granted in the new epoch", lambda: durable.tenures[1:])
    first, *_, last = tenures(apps, "job")
    assert (first.token[0], last.token[0]) == (int(old_epoch), int(epoch))
