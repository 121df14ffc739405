"""Version 1 of the ledger's state, from which the tests upgrade. It must not follow examples/ledger.

Each batch of entries is one transaction, which also stores the cursor of its last entry. So the database
is always the result of some prefix of the log, and after a restart only the rest is applied.

A command is JSON, and so is a snapshot, with one row to a line:

    {"open": "ann", "balance": 100}
    {"transfer": "t-1", "from": "ann", "to": "bob", "amount": 30}
"""

import hashlib
import json
import re
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from frappe_sdk import Cursor, Entry, Snapshot, StateMachine

# Any JSON parser reads a number up to this exactly.
MAX_AMOUNT = 2**53 - 1

SNAPSHOT_HEADER = b"ledger 1\n"

SCHEMA = """
    PRAGMA journal_mode = WAL;
    -- A power cut may lose the last transactions, cursor and all. The log has them.
    PRAGMA synchronous = NORMAL;
    CREATE TABLE IF NOT EXISTS accounts (name TEXT PRIMARY KEY, opening INT, balance INT) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS transfers
        (id TEXT PRIMARY KEY, source TEXT, target TEXT, amount INT, refusal TEXT) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS progress (one INT PRIMARY KEY, cursor TEXT, hash TEXT);
"""

# The replicated tables, and how to add a row to each.
TABLES = {
    "accounts": "REPLACE INTO accounts VALUES (?, ?, ?)",
    "transfers": "INSERT INTO transfers VALUES (?, ?, ?, ?, ?)",
}

Row = tuple[Any, ...]


class Reply(NamedTuple):
    """An HTTP status and a JSON body."""

    status: int
    body: dict[str, Any]


def error(status: int, message: str) -> Reply:
    return Reply(status, {"error": message})


def check(command: object) -> Reply | None:
    """What is wrong with a command, if anything."""
    match command:
        case {"open": name, "balance": amount, **rest} if not rest:
            names, least = [name], 0
        case {"transfer": id, "from": source, "to": target, "amount": amount, **rest} if not rest:
            names, least = [id, source, target], 1
        case _:
            return error(400, 'an account takes {"balance"}, and a transfer {"from", "to", "amount"}')
    if not all(isinstance(name, str) and re.fullmatch(r"[\w.-]{1,64}", name, re.ASCII) for name in names):
        return error(400, "a name or an id has 1 to 64 letters, digits, dots, dashes or underscores")
    if type(amount) is not int or not least <= amount <= MAX_AMOUNT:
        return error(400, f"the amount must be a whole number from {least} to {MAX_AMOUNT}")
    return None


class Ledger(StateMachine[Reply]):
    def __init__(self, path: Path) -> None:
        self._path = path
        # `restore` runs on another thread, but never beside any other use.
        self._db = sqlite3.connect(path, check_same_thread=False)
        self._db.executescript(SCHEMA)
        self.cursor = self.durable()
        (digest,) = self._row("SELECT hash FROM progress") or ("0",)
        # The sum of the rows' hashes, which a change of one row updates cheaply.
        self._hash = int(digest)
        # What this process has done, to show how little a restart replays.
        self.applies = self.restores = 0

    def apply(self, entry: Entry) -> Reply:
        self.cursor = entry.cursor
        self.applies += 1
        # Anything in the pod can propose bytes, and an exception here would stop every member.
        try:
            command = json.loads(entry.command)
        except (ValueError, RecursionError):
            return error(400, "the command is not JSON")
        if refusal := check(command):
            return refusal
        if "open" in command:
            return self._open(command["open"], command["balance"])
        return self._transfer(command["transfer"], command["from"], command["to"], command["amount"])

    def _open(self, name: str, opening: int) -> Reply:
        account = self._account(name)
        if account is None:
            self._put("accounts", (name, opening, opening))
        elif account[1] != opening:
            return error(409, f"{name} was opened with another balance")
        return self.account(name)

    def _transfer(self, id: str, source: str, target: str, amount: int) -> Reply:
        earlier = self._row("SELECT source, target, amount FROM transfers WHERE id = ?", id)
        if earlier is None:
            # A refusal is stored too: a retry must not succeed after the client was told that it failed.
            self._put("transfers", (id, source, target, amount, self._move(source, target, amount)))
        elif earlier != (source, target, amount):
            return error(409, f"{id} is the id of another transfer")
        return self.transfer(id)

    def _move(self, source: str, target: str, amount: int) -> str | None:
        """Moves the money, or says why not."""
        payer, payee = self._account(source), self._account(target)
        if payer is None or payee is None:
            return "no such account"
        if source == target:
            return "the accounts are the same"
        if payer[2] < amount:
            return "insufficient funds"
        if payee[2] + amount > MAX_AMOUNT:
            return "the balance would be too large"
        for account, change in (payer, -amount), (payee, amount):
            self._put("accounts", (*account[:2], account[2] + change), replacing=account)
        return None

    def account(self, name: str) -> Reply:
        row = self._account(name)
        return Reply(200, {"name": name, "balance": row[2]}) if row else error(404, "no such account")

    def balances(self) -> Reply:
        return Reply(200, dict(self._db.execute("SELECT name, balance FROM accounts")))

    def transfer(self, id: str) -> Reply:
        row = self._row("SELECT * FROM transfers WHERE id = ?", id)
        if row is None:
            return error(404, "no such transfer")
        body = {"id": id, "from": row[1], "to": row[2], "amount": row[3]}
        return Reply(422, body | {"error": row[4]}) if row[4] else Reply(200, body)

    def flush(self) -> None:
        self._db.execute("REPLACE INTO progress VALUES (1, ?, ?)", (json.dumps(self.cursor), str(self._hash)))
        self._db.commit()

    def durable(self) -> Cursor:
        (cursor,) = self._row("SELECT cursor FROM progress") or ("[]",)
        return Cursor(*json.loads(cursor))

    def storage_name(self) -> str:
        return str(self._path.resolve())

    def state_hash(self) -> bytes:
        return self._hash.to_bytes(16)

    def snapshot(self) -> Iterator[bytes]:
        # This follows a `flush`. A second connection's first read pins the database as it is now.
        frozen = sqlite3.connect(self._path, check_same_thread=False)
        frozen.executescript("BEGIN; SELECT * FROM progress")

        def lines() -> Iterator[bytes]:
            with closing(frozen):
                yield SNAPSHOT_HEADER
                for table in TABLES:
                    for row in frozen.execute(f"SELECT * FROM {table}"):
                        yield _encode(table, row) + b"\n"

        return lines()

    def restore(self, snapshot: Snapshot | None) -> None:
        self.restores += 1
        # One transaction: after a crash the database is wholly old or wholly new.
        with self._db:
            for table in TABLES:
                self._db.execute(f"DELETE FROM {table}")
            self.cursor, self._hash = snapshot.cursor if snapshot else Cursor(), 0
            if snapshot and snapshot.readline(len(SNAPSHOT_HEADER)) != SNAPSHOT_HEADER:
                raise ValueError("the snapshot is not from this version of the ledger")
            for table, *row in map(json.loads, snapshot or ()):
                self._put(table, tuple(row))
            self.flush()

    def close(self) -> None:
        self._db.close()

    def _account(self, name: str) -> Row | None:
        return self._row("SELECT * FROM accounts WHERE name = ?", name)

    def _row(self, query: str, *values: object) -> Row | None:
        row: Row | None = self._db.execute(query, values).fetchone()
        return row

    def _put(self, table: str, row: Row, replacing: Row | None = None) -> None:
        self._db.execute(TABLES[table], row)
        self._hash += _hash(table, row) - (_hash(table, replacing) if replacing else 0)
        self._hash %= 2**128


def _encode(table: str, row: Row) -> bytes:
    return json.dumps([table, *row]).encode()


def _hash(table: str, row: Row) -> int:
    return int.from_bytes(hashlib.blake2b(_encode(table, row), digest_size=16).digest())
