"""How the tests use a group of ledgers, through the fixture `http`, and look into their databases."""

import random
import sqlite3
from contextlib import closing
from pathlib import Path

from harness import eventually


async def answer(http, members, path, body=None):
    """Asks one member after another, as a client should, until one answers."""

    async def attempt():
        status, reply = await http(random.choice(members), path, body, seconds=1.5)
        return status not in (0, 503) and (status, reply)

    return await eventually(f"{path} is answered", attempt)


async def serving(http, group):
    """The members, once their apps listen. `dev` waits for that only after it has seen one that does."""
    members = await group.members()
    for member in members:
        await answer(http, [member], "/member")
    return members


def account(name, balance, payments):
    return {"name": name, "balance": balance, "payments": payments}


def tables(member):
    """The rows, read behind the app's back."""
    with closing(sqlite3.connect(Path(member["dataDir"], "app/ledger.db"))) as db:
        return [
            db.execute(f"SELECT * FROM {table} ORDER BY 1").fetchall() for table in ("accounts", "transfers")
        ]


async def assert_same_state(http, members):
    for member in members:
        await answer(http, [member], "/accounts")
    seen = [(await answer(http, [member], "/member"))[1] for member in members]
    assert len({(each["position"], each["hash"]) for each in seen}) == 1, seen
    assert all(tables(member) == tables(members[0]) for member in members)
