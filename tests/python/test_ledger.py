"""The SQLite ledger, run by `frappe dev` and used over HTTP."""

import asyncio
import itertools
import json
import os
import random
import signal
import subprocess
import sys
from collections import Counter
from contextlib import closing
from datetime import UTC, datetime

import pytest
from frappe_sdk import Cursor, Entry, Snapshot

from harness import PATIENCE, REPOSITORY, SHORT_LOG, eventually, send
from ledger import VERSION, Ledger
from ledger_client import account, answer, assert_same_state, serving, tables
from letters import Letters

LEDGER = ("--", sys.executable, REPOSITORY / "examples/ledger/server.py")


def test_a_snapshot_is_frozen_when_taken_and_a_failed_restore_changes_nothing(tmp_path):
    def apply(ledger, position, **command):
        ledger.apply(Entry(Cursor(1, position, 2**64 - 1), json.dumps(command).encode(), datetime.now(UTC)))
        ledger.flush()

    with closing(Ledger(tmp_path / "source")) as source:
        apply(source, 1, open="ann", balance=5)
        cursor, digest, frozen = source.durable(), source.state_hash(), source.snapshot()
        apply(source, 2, open="bob", balance=7)
        content = b"".join(frozen)
        assert source.state_hash() != digest
    with closing(Ledger(tmp_path / "copy")) as copy:
        copy.restore(Snapshot(cursor, content))
        with pytest.raises(json.JSONDecodeError):
            copy.restore(Snapshot(Cursor(1, 9, 0), content[:-5]))
    with closing(Ledger(tmp_path / "copy")) as copy:
        assert (copy.balances().body, copy.durable(), copy.state_hash()) == ({"ann": 5}, cursor, digest)


async def test_requests_are_safe_to_retry_anywhere_and_a_restart_replays_only_the_tail(dev, http, start):
    group = dev(*LEDGER)
    a, b, c = members = await serving(http, group)
    assert await http(a, "/accounts/ann", {"balance": 100}) == (200, account("ann", 100, payments=0))
    assert (await http(b, "/accounts/bob", {"balance": 0}))[0] == 200
    pay = {"from": "ann", "to": "bob", "amount": 70}
    assert (
        await asyncio.gather(*(http(m, "/transfers/t1", pay) for m in members))
        == [(200, pay | {"id": "t1"})] * 3
    )
    assert await http(c, "/accounts") == (200, {"ann": 30, "bob": 70})
    assert await http(c, "/accounts/ann", {"balance": 100}) == (200, account("ann", 30, payments=1))

    # A refusal stands even once the money is there.
    refused = await http(a, "/transfers/t2", pay)
    assert refused == (422, pay | {"id": "t2", "error": "insufficient funds"})
    assert (await http(a, "/transfers/t3", {"from": "bob", "to": "ann", "amount": 70}))[0] == 200
    assert await http(b, "/transfers/t2", pay) == await http(c, "/transfers/t2") == refused

    for path, body, status in [
        ("/transfers/t1", pay | {"amount": 1}, 409),
        ("/accounts/ann", {"balance": 1}, 409),
        ("/transfers/t4", pay | {"to": "nobody"}, 422),
        ("/transfers/t5", pay | {"to": "ann"}, 422),
        *(("/transfers/bad", pay | {"amount": amount}, 400) for amount in (-1, 0, 1.5, True, "1", 2**63)),
        *(("/transfers/bad", body, 400) for body in ([], {}, b"\xff", b"[" * 4000, pay | {"from": None})),
        ("/accounts/a b", {"balance": 1}, 400),
        ("/accounts/nobody", None, 404),
        ("/transfers/bad", None, 404),
    ]:
        assert (await http(b, path, body))[0] == status, (path, body)
    async with await start(Letters(), a, version=VERSION) as stranger:
        for garbage in b"", b"\xff", b"null", b"[" * 100000, b'{"open": "\\ud800", "balance": 1}':
            await stranger.execute(garbage)
    assert await http(c, "/accounts") == (200, {"ann": 100, "bob": 0})

    send(c["appPid"], signal.SIGSTOP)
    for number in range(5):
        assert (await http(a, f"/transfers/tail-{number}", pay | {"amount": 1}))[0] == 200
    await group.restart(c, "appPid")
    _, restarted = await answer(http, [c], "/member")
    assert (restarted["applies"], restarted["restores"]) == (5, 0) and restarted["position"] > 20
    await assert_same_state(http, members)


async def test_a_second_process_on_the_same_database_is_refused(dev, http):
    (member,) = await serving(http, dev("--replicas", "1", *LEDGER))
    settings = {"FRAPPE_ENDPOINT": member["endpoint"], "FRAPPE_DATA_DIR": f"{member['dataDir']}/app"}
    second = subprocess.run(
        [*LEDGER[1:], "--port", "0"],
        env=os.environ | settings,
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    assert second.returncode == 1 and "only one replica" in second.stderr and "ledger.db" in second.stderr
    assert (await http(member, "/accounts/ann", {"balance": 1}))[0] == 200


async def test_the_manuals_requests_work_as_written(dev, http):
    a, b, _ = await serving(http, dev(*LEDGER))
    script = (
        (REPOSITORY / "docs/examples.md").read_text().split("<!-- tested -->\n```sh\n")[1].split("```")[0]
    )
    settings = {"PATH": os.environ["PATH"], "A": str(a["appPort"]), "B": str(b["appPort"])}
    printed = subprocess.check_output(["sh", "-ec", script], env=settings, text=True, timeout=PATIENCE)
    assert printed.splitlines()[-1] == '{"ann": 70, "bob": 30}'


async def test_money_is_conserved_and_all_members_agree_under_a_nemesis(dev, http):
    print("seed", seed := random.randrange(2**32))
    dice = random.Random(seed)
    group = dev(SHORT_LOG, *LEDGER)
    members = await serving(http, group)
    names, opening = [f"account-{number}" for number in range(5)], 1000
    for name in names:
        await answer(http, members, f"/accounts/{name}", {"balance": opening})
    # Only one client pays into it, so a linearizable read must show just what that one has paid.
    await answer(http, members, "/accounts/savings", {"balance": 0})
    await answer(http, members, "/accounts/wages", {"balance": 10**6})
    balances = Counter(dict.fromkeys(names, opening) | {"savings": 0, "wages": 10**6})
    total, ids, outcomes, done = balances.total(), itertools.count(), {}, False

    async def transfer(source, target, amount):
        # Long ids make the log cross snapshots sooner.
        path, body = f"/transfers/{next(ids):064}", {"from": source, "to": target, "amount": amount}
        status, reply = first = await answer(http, members, path, body)
        assert status in (200, 422) and await answer(http, members, path, body) == first
        outcomes[reply["id"]] = reply.get("error")
        if status == 200:
            balances.update({source: -amount, target: amount})

    async def payer():
        while not done:
            await transfer(*random.sample(names, 2), random.randrange(1, 700))

    async def auditor():
        while not done:
            await transfer("wages", "savings", 1)
            _, seen = await answer(http, members, "/accounts")
            assert seen["savings"] == balances["savings"]
            assert sum(seen.values()) == total and min(seen.values()) >= 0

    async def progress():
        goal = len(outcomes) + 40
        await eventually("transfers go through", lambda: len(outcomes) >= goal)

    async def freeze(member, process):
        send(member[process], signal.SIGSTOP)
        try:
            await progress()
        finally:
            send(member[process], signal.SIGCONT)

    def leader():
        return next(member for member in members if member["role"] == "leader")

    faults = [
        lambda: group.restart(leader()),
        lambda: group.restart(dice.choice(members), "appPid"),
        lambda: asyncio.gather(*(group.restart(dict(m), key) for m in members for key in ("pid", "appPid"))),
        lambda: freeze(leader(), "pid"),
        lambda: freeze(dice.choice(members), "appPid"),
        lambda: group.run("replace", leader()["name"]),
    ]
    dice.shuffle(faults)
    faults.insert(dice.randrange(3), lambda: group.run("scale", "5"))
    faults.insert(dice.randrange(4, 7), lambda: group.run("scale", "3"))

    async with asyncio.TaskGroup() as clients:
        for client in [payer] * 6 + [auditor]:
            clients.create_task(client())
        for fault in [*faults, lambda: group.run("replace", "--all")]:
            await progress()
            await fault()
            members[:] = await group.members()
        await progress()
        done = True

    await assert_same_state(http, members)
    accounts, transfers = tables(members[0])
    assert {name: balance for name, _, balance, _ in accounts} == dict(balances) and balances.total() == total
    assert {row[0]: row[4] for row in transfers} == outcomes
    assert set(outcomes.values()) == {None, "insufficient funds"}
    restores = [(await answer(http, [member], "/member"))[1]["restores"] for member in members]
    assert any(restores), "no new member began with a snapshot"
    print(f"{len(outcomes)} transfers")


async def test_a_restore_takes_every_database_back_even_that_of_an_app_that_was_down(dev, http, tmp_path):
    group = dev(*LEDGER)
    a, _, c = members = await serving(http, group)
    pay = {"from": "ann", "to": "bob", "amount": 1}
    for name in "ann", "bob":
        await answer(http, [a], f"/accounts/{name}", {"balance": 100})
    await group.run("backup", tmp_path / "backup")
    for number in range(20):
        await answer(http, [c], f"/transfers/{number}", pay)
    send(c["appPid"], signal.SIGSTOP)
    await group.run("restore", tmp_path / "backup", "--yes")
    await group.restart(c, "appPid")
    for member in members:
        assert await answer(http, [member], "/accounts") == (200, {"ann": 100, "bob": 100})
    assert (await answer(http, [a], "/transfers/0", pay | {"amount": 5}))[0] == 200
    await assert_same_state(http, members)
    assert tables(c) == [[("ann", 100, 95, 1), ("bob", 100, 105, 0)], [("0", "ann", "bob", 5, None)]]
