"""The ledger's change from version 1 to version 2: old databases, old snapshots, and a rollout under load."""

import asyncio
import importlib.util
import itertools
import json
import random
import signal
import sys
from collections import Counter
from contextlib import AsyncExitStack, closing
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from uuid import uuid4

import pytest
from frappe_sdk import Cursor, Entry, Migration, Snapshot
from frappe_sdk._sidecar import Sidecar
from frappe_sdk.testing import Group

from harness import REPOSITORY, SHORT_LOG, eventually
from ledger import Ledger
from ledger_client import account, answer, assert_same_state, serving, tables

OLD, NEW = REPOSITORY / "tests/python/ledger_v1", REPOSITORY / "examples/ledger"

HISTORY = [
    {"open": "ann", "balance": 100},
    {"open": "bob", "balance": 0},
    {"transfer": "paid", "from": "ann", "to": "bob", "amount": 70},
    {"transfer": "refused", "from": "ann", "to": "bob", "amount": 70},
]
MIGRATION = Migration(Cursor(1, len(HISTORY) + 1, 1), datetime.now(UTC), 2)


@pytest.fixture(params=["version 1", "the last release"])
def old_ledger(request):
    """The class of an earlier ledger."""
    folder = OLD if request.param == "version 1" else request.getfixturevalue("released") / "examples/ledger"
    spec = importlib.util.spec_from_file_location("old_ledger", folder / "ledger.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module.Ledger


def write_history(ledger):
    for position, command in enumerate(HISTORY, 1):
        ledger.apply(Entry(Cursor(1, position, 1), json.dumps(command).encode(), datetime.now(UTC)))
    ledger.flush()


def seen(ledger):
    return ledger.durable(), ledger.state_hash(), b"".join(ledger.snapshot()), ledger.account("ann")


def new_state(kind, folder):
    return kind(folder / f"{uuid4()}.db")


def test_the_new_code_does_as_the_old_until_the_migration(old_ledger, tmp_path):
    # The old class has no module that another process could import.
    with Group(partial(new_state, old_ledger, tmp_path), hash_seeds=()) as group:
        for command in HISTORY * 2:
            group.execute(json.dumps(command).encode())
        group.raise_version(2, partial(new_state, Ledger, tmp_path))
        assert group.read(lambda ledger: ledger.account("ann").body) == account("ann", 30, payments=1)


def test_an_old_database_opens_and_is_migrated_together_with_its_cursor_or_not_at_all(old_ledger, tmp_path):
    with closing(old_ledger(tmp_path / "db")) as old:
        write_history(old)
        before = seen(old)
    with closing(Ledger(tmp_path / "db")) as new:
        assert seen(new) == before
        new.migrations()[2](MIGRATION)
    # That was never flushed, so even the old code can go on.
    with closing(old_ledger(tmp_path / "db")) as old:
        assert seen(old) == before
    with closing(Ledger(tmp_path / "db")) as new:
        new.migrations()[2](MIGRATION)
        new.flush()
        after = seen(new)
    with closing(Ledger(tmp_path / "db")) as new:
        assert seen(new) == after and new.durable() == MIGRATION.cursor and new.state_hash() != before[1]
        assert new.account("ann").body == account("ann", 30, payments=1)


def test_an_old_snapshot_takes_a_migrated_database_back_and_a_later_one_is_refused(old_ledger, tmp_path):
    with closing(old_ledger(tmp_path / "old")) as old:
        write_history(old)
        cursor, _, content, _ = before = seen(old)
    with closing(Ledger(tmp_path / "new")) as new:
        write_history(new)
        new.migrations()[2](MIGRATION)
        new.flush()
        after = seen(new)
        with pytest.raises(ValueError, match="version 2 or earlier"):
            new.restore(Snapshot(cursor, b"ledger 3\n"))
        with pytest.raises(json.JSONDecodeError):
            new.restore(Snapshot(cursor, content[:-5]))
    with closing(Ledger(tmp_path / "new")) as new:
        assert seen(new) == after
        new.restore(Snapshot(cursor, content))
        assert seen(new) == before
        new.migrations()[2](MIGRATION)
        new.flush()
        assert seen(new) == after


async def test_a_rollout_under_load_fails_no_request_loses_no_money_and_lets_no_state_diverge(dev, http):
    # A member runs the new code from its next start on, once it has this file.
    choose = 'if [ -e "$FRAPPE_DATA_DIR/upgraded" ]; then exec "$0" "$2"; else exec "$0" "$1"; fi'
    group = dev(SHORT_LOG, "--", "sh", "-c", choose, sys.executable, OLD / "server.py", NEW / "server.py")
    members = await serving(http, group)
    names = [f"account-{number}" for number in range(5)]
    for name in names:
        await answer(http, members, f"/accounts/{name}", {"balance": 1000})
    balances, payments = Counter(dict.fromkeys(names, 1000)), Counter()
    ids, answered, conditions, done = itertools.count(), Counter(), set(), False
    # As behind a load balancer, a member is taken out and drained before its app stops.
    in_service = {member["name"]: asyncio.Lock() for member in members}

    async def pay(member):
        source, target = random.sample(names, 2)
        body = {"from": source, "to": target, "amount": (amount := random.randrange(1, 700))}
        status, reply = await http(member, f"/transfers/{next(ids):064}", body)
        assert status in (200, 422), (member["name"], status, reply)
        if status == 200:
            balances.update({source: -amount, target: amount})
            payments[source] += 1

    async def client(member):
        while not done:
            async with in_service[member["name"]]:
                *_, (status, audit) = await asyncio.gather(
                    pay(member), pay(member), http(member, "/accounts")
                )
            assert status == 200 and sum(audit.values()) == 5000, (member["name"], status, audit)
            answered[member["name"]] += 1

    async def statuses():
        found = [await Sidecar(member["endpoint"]).status() for member in members]
        conditions.update(condition.type for status in found for condition in status.conditions)
        return found

    async def progress():
        goals = {name: answered[name] + 20 for name in in_service}

        async def attempt():
            await statuses()
            return all(answered[name] >= goal for name, goal in goals.items())

        await eventually("every member answers", attempt)

    async def all_agree(version):
        """Hashes are compared while the log rests."""

        async def attempt():
            return all((each.app_version, len(each.agrees_with)) == (version, 2) for each in await statuses())

        async with AsyncExitStack() as stack:
            for lock in in_service.values():
                await stack.enter_async_context(lock)
            await assert_same_state(http, members)
            await eventually(f"the members agree on version {version} and on their hashes", attempt)

    async def has_risen():
        return all(status.app_version == 2 for status in await statuses())

    async with asyncio.TaskGroup() as clients:
        for member in members:
            clients.create_task(client(member))
        for member in members:
            await progress()
            await all_agree(version=1)
            Path(member["dataDir"], "app/upgraded").touch()
            async with in_service[member["name"]]:
                await group.restart(member, "appPid", signal.SIGTERM)
                await answer(http, [member], "/member")
        await eventually("the version has risen", has_risen)
        await progress()
        done = True

    await all_agree(version=2)
    assert not conditions & {"StateDiverged", "AppCrashed", "AppRefused"}
    for name in names:
        expected = account(name, balances[name], payments[name])
        assert await answer(http, members, f"/accounts/{name}") == (200, expected)
    assert len(tables(members[0])[1]) == next(ids)
    print(3 * answered.total(), "requests")
