"""The Python SDK across `frappe restore`, which begins an epoch at a lower position."""

import asyncio

import pytest
from frappe_sdk import Interrupted, Outcome

from harness import NO_APP, SHORT_LOG, Line, eventually, within
from letters import Durable, Letters, text


async def snapshot_cursor(replica, epoch):
    """Writes until the member has a snapshot of this epoch."""

    async def saved():
        await replica.execute(b"." * 30000)
        cursor = (await replica.status()).snapshot.cursor
        return cursor.epoch == epoch and cursor.position and cursor

    return await eventually("a snapshot is saved", saved)


@pytest.mark.parametrize("with_snapshot", [False, True])
async def test_every_replica_starts_over_from_the_backup(dev, start, tmp_path, with_snapshot):
    group = dev(SHORT_LOG, *NO_APP)
    members = await group.members()
    live_disk, closed_disk = {}, {}
    replicas = [
        await start(state, m)
        for state, m in zip([Letters(), Letters(), Durable(live_disk)], members, strict=True)
    ]
    writer = replicas[0]
    old_epoch = (await writer.status()).committed.epoch
    if with_snapshot:
        for replica in replicas:
            await snapshot_cursor(replica, old_epoch)
    await writer.execute(b"a")
    kept = await text(writer)
    await group.run("backup", tmp_path / "backup")
    await asyncio.gather(*(writer.execute(b"x") for _ in range(1000)))
    await (await start(Durable(closed_disk), members[1])).close()

    async def reader(replica):
        # Never the empty state or the snapshot's, which the replay passes through.
        while (seen := await text(replica)) != kept:
            assert seen == kept + b"x" * 1000

    async with Line(members[0], tmp_path) as line:
        cut_off = await start(Letters(), line.member)
        await cut_off.execute(b"")
        line.stall()
        in_flight = await cut_off.submit(b"in flight")
        await line.swallowed(b"in flight")
        await within(
            asyncio.gather(group.run("restore", tmp_path / "backup", "--yes"), *map(reader, replicas))
        )

        # Its state is still the old epoch's, at a far higher position than the new barrier's.
        read = asyncio.create_task(text(cut_off))
        line.cut()
        assert await read == kept
        with pytest.raises(Interrupted, match="may have committed") as interrupted:
            await in_flight
        assert interrupted.value.outcome == Outcome.UNKNOWN

        # Each needs a new session, and gets one unasked.
        for count, replica in enumerate([*replicas, cut_off], 1):
            assert await replica.execute(b"b") == len(kept) + count
        await cut_off.close()

    reopened = await start(Durable(closed_disk), members[1])
    for replica, disk in (replicas[2], live_disk), (reopened, closed_disk):
        assert await text(replica) == disk["text"] == kept + b"bbbb" and replica.is_ready()
        assert disk["cursor"].epoch > old_epoch and disk["cursor"].position < 1000
    assert (await snapshot_cursor(writer, live_disk["cursor"].epoch)).position < 1000
