"""What a single Redis has no need to show: transactions and scans across members, snapshots and restores."""

import itertools
import signal

import pytest

from harness import FRAPPE, SHORT_LOG, eventually, send
from wire import NIL_ARRAY, OK, QUEUED, Line


def guarded(client, watched, meanwhile):
    """Counts in a transaction that watches a key."""
    assert client(["WATCH", watched]) == OK
    meanwhile()
    return client.pipeline(["MULTI", "INCR count", "EXEC"])[-1]


@pytest.mark.parametrize("flags", [[], ["--speculative"]])
async def test_a_member_that_starts_from_a_snapshot_decides_older_watches_alike(dev, connect, flags):
    group = dev("--replicas", "2", SHORT_LOG, "--", FRAPPE, "example-kv", *flags)
    first = (await group.members())[0]
    writer = await connect(first)
    writer("MSET same 1 rewritten 1")
    watchers = {key: await connect(first) for key in ("same", "rewritten", "missing", "fleeting")}
    for key, watcher in watchers.items():
        assert watcher(["WATCH", key]) == OK
    writer.pipeline(["SET rewritten 1", "SET fleeting 1", "DEL fleeting"])

    def has_a_snapshot():
        writer(["SET", "filler", "x" * 30_000])
        return all(any(folder.rglob("snapshot-*")) for folder in (group.dir / "members").iterdir())

    await eventually("the members have snapshots", has_a_snapshot)
    await group.run("scale", "3")
    newcomer = await connect((await group.members())[2])
    assert "restored the state" in (group.dir / "members/dev-2/app.log").read_text()

    for key, watcher in watchers.items():
        reply = watcher.pipeline(["MULTI", f"INCR ran-{key}", "EXEC"])[-1]
        assert reply == ([1] if key in ("same", "missing") else NIL_ARRAY), key
    await eventually("the states are equal", lambda: newcomer("DEBUG DIGEST") == writer("DEBUG DIGEST"))


async def test_a_restore_replays_transactions_alike_and_fails_a_watch_that_it_undoes(dev, connect, tmp_path):
    group = dev()
    one, other, _ = [await connect(member) for member in await group.members()]
    assert guarded(one, "key", lambda: other("SET key 1")) == NIL_ARRAY
    assert guarded(one, "key", lambda: other("INCRBYFLOAT float 0.1")) == [1]
    digest = one("DEBUG DIGEST")
    await group.run("backup", tmp_path / "backup")

    other("SET key 2")
    assert one("WATCH key") == OK
    await group.run("restore", tmp_path / "backup", "--yes")
    await group.members()
    assert other("DEBUG DIGEST") == digest
    assert one.pipeline(["MULTI", "INCR count", "EXEC"])[-1] == NIL_ARRAY


async def test_each_page_of_a_scan_may_come_from_another_member(dev, connect):
    clients = [await connect(member) for member in await dev().members()]
    keys = [b"%d" % number for number in range(3000)]
    clients[0](["MSET", *itertools.chain(*zip(keys, keys, strict=True))])
    cursor, found = 0, []
    while cursor != b"0":
        pages = [client(["SCAN", cursor, "COUNT", 200]) for client in clients]
        assert pages[0] == pages[1] == pages[2]
        cursor, page = pages[0]
        found += page
    assert sorted(found) == sorted(keys)


async def test_a_transaction_that_is_too_large_is_refused_whole(dev, connect):
    client = await connect((await dev("--replicas", "1").members())[0])
    value = "x" * 900_000
    assert client.pipeline(["MULTI", *[["SET", key, value] for key in "abc"], "EXEC", "DBSIZE"]) == [
        OK,
        QUEUED,
        QUEUED,
        Line("-ERR a transaction may have 2 MiB, with its watched keys"),
        Line("-EXECABORT Transaction discarded because of previous errors."),
        0,
    ]
    assert client.pipeline(["MULTI", *[["SET", key, value] for key in "ab"], "EXEC"])[-1] == [OK, OK]


async def test_a_client_can_connect_while_the_group_has_no_quorum(dev, connect):
    first, second = await dev("--replicas", "2").members()
    client = await connect(first)
    send(second["pid"], signal.SIGSTOP)
    try:
        _, set_info, info = client.pipeline(["HELLO 3", "CLIENT SETINFO LIB-NAME test", "INFO"])
    finally:
        send(second["pid"], signal.SIGCONT)
    assert set_info == OK and b"loading:0" in info
