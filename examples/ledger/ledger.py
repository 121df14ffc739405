"""The replicated part of the ledger: accounts and transfers in SQLite.

Each batch of entries is one transaction, which also stores the cursor of its last entry. So the database
is always the result of some prefix of the log, and after a restart only the rest is applied.

A command is JSON, and so is a snapshot, with one row to a line:

    {"open": "ann", "balance": 100}
    {"transfer": "t-1", "from": "ann", "to": "bob", "amount": 30}

Version 2 counts each account's payments, in a column that a migration adds. Until the log comes to that
migration, this code keeps the tables, the replies, the hash and the snapshots exactly as version 1 has them,
because members that still run version 1 compare their hashes with it and load its snapshots.
"""

import hashlib
import json
import re
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from frappe_sdk import Cursor, Entry, Migration, Snapshot, StateMachine

VERSION = 2

# Any JSON parser reads a number up to this exactly.
MAX_AMOUNT = 2**53 - 1

# A snapshot's first line, and the version of the tables that follow it.
SNAPSHOT_HEADERS = {b"ledger 1\n": 1, b"ledger 2\n": 2}

# The empty state is of version 1, and a new group migrates it like any other.
ACCOUNTS = "accounts (name TEXT PRIMARY KEY, opening INT, balance INT) WITHOUT ROWID"
SCHEMA = f"""
    PRAGMA journal_mode = WAL;
    -- A power cut may lose the last transactions, cursor and all. The log has them.
    PRAGMA synchronous = NORMAL;
    CREATE TABLE IF NOT EXISTS {ACCOUNTS};
    CREATE TABLE IF NOT EXISTS transfers
        (id TEXT PRIMARY KEY, source TEXT, target TEXT, amount INT, refusal TEXT) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS progress (one INT PRIMARY KEY, cursor TEXT, hash TEXT);
"""

# The replicated tables.
TABLES = "accounts", "transfers"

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
        # The version of the tables. It is stored with them, as the presence of the new column.
        columns = self._db.execute("SELECT * FROM accounts LIMIT 0").description
        self.version = 2 if "payments" in (column[0] for column in columns) else 1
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
            row = (name, opening, opening)
            self._put("accounts", (*row, 0) if self.version >= 2 else row)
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
        for account, change, payments in (payer, -amount, 1), (payee, amount, 0):
            row = (*account[:2], account[2] + change)
            self._put(
                "accounts", (*row, account[3] + payments) if self.version >= 2 else row, replacing=account
            )
        return None

    def migrations(self) -> dict[int, Callable[[Migration], None]]:
        return {2: self._count_payments}

    def _count_payments(self, migration: Migration) -> None:
        self.cursor = migration.cursor
        accounts = self._db.execute("SELECT * FROM accounts").fetchall()
        counts = dict(
            self._db.execute("SELECT source, count(*) FROM transfers WHERE refusal IS NULL GROUP BY 1")
        )
        self._add_payments_column()
        for account in accounts:
            self._put("accounts", (*account, counts.get(account[0], 0)), replacing=account)

    def _add_payments_column(self) -> None:
        self._begin()
        self._db.execute("ALTER TABLE accounts ADD COLUMN payments INT")
        self.version = 2

    def _begin(self) -> None:
        """Otherwise `sqlite3` commits a change of the schema at once, without its cursor."""
        if not self._db.in_transaction:
            self._db.execute("BEGIN")

    def account(self, name: str) -> Reply:
        row = self._account(name)
        if row is None:
            return error(404, "no such account")
        body = {"name": name, "balance": row[2]}
        return Reply(200, body | {"payments": row[3]} if self.version >= 2 else body)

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
        header = b"ledger %d\n" % self.version

        def lines() -> Iterator[bytes]:
            with closing(frozen):
                yield header
                for table in TABLES:
                    for row in frozen.execute(f"SELECT * FROM {table}"):
                        yield _encode(table, row) + b"\n"

        return lines()

    def restore(self, snapshot: Snapshot | None) -> None:
        self.restores += 1
        version = SNAPSHOT_HEADERS.get(snapshot.readline(64)) if snapshot else 1
        if version is None:
            raise ValueError(f"the snapshot is not from a ledger of version {VERSION} or earlier")
        # One transaction: after a crash the database is wholly old or wholly new.
        with self._db:
            self._begin()
            self._db.execute("DELETE FROM transfers")
            # The snapshot may be from before the migration, which the log then brings again.
            self._db.execute("DROP TABLE accounts")
            self._db.execute(f"CREATE TABLE {ACCOUNTS}")
            self.cursor, self._hash, self.version = snapshot.cursor if snapshot else Cursor(), 0, 1
            if version >= 2:
                self._add_payments_column()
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
        if table not in TABLES:
            raise ValueError(f"the ledger has no table {table!r}")
        self._db.execute(f"REPLACE INTO {table} VALUES ({', '.join('?' * len(row))})", row)
        self._hash += _hash(table, row) - (_hash(table, replacing) if replacing else 0)
        self._hash %= 2**128


def _encode(table: str, row: Row) -> bytes:
    return json.dumps([table, *row]).encode()


def _hash(table: str, row: Row) -> int:
    return int.from_bytes(hashlib.blake2b(_encode(table, row), digest_size=16).digest())
