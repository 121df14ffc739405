"""Seeded random SQL has the same results and errors on a replicated database as on a plain one."""

import os
import random
import sqlite3

import pytest

import inside
from processes import primary_code
from random_sql import SCHEMA, Calls, sql

FIRST_SEED = int(os.environ.get("SQLITE_SEED") or random.randrange(2**32))
RUNS = range(int(os.environ.get("SQLITE_SEEDS", 1)))

# Plain SQLite would act on these, and here they must change nothing.
IGNORED = ["journal_mode = WAL", "locking_mode = EXCLUSIVE", "mmap_size = 100000000", "wal_checkpoint"]


def outcome(connection, call):
    try:
        return connection.call(*call)
    except sqlite3.Error as error:
        # In WAL mode, SQLITE_BUSY has extended codes that a VFS without shared memory cannot give.
        is_busy = getattr(error, "sqlite_errorname", None) and primary_code(error) == "BUSY"
        return "BUSY" if is_busy else (getattr(error, "sqlite_errorname", None), str(error))
    except ValueError as error:
        return str(error)


class Twins:
    """A connection to the replicated database and one to the plain one, which get the same calls."""

    def __init__(self, process, name, plain_path, timeout):
        self._opening = process, name, plain_path, timeout
        self.replicated = process.connect(name, timeout=timeout)
        self.plain = process.connect(plain_path, timeout=0)

    def __call__(self, call):
        expected, got = outcome(self.plain, call), outcome(self.replicated, call)
        print(self.replicated.handle, call[0].__name__, f"{call[1:]!r:.200} -> {expected!r:.80}")
        if got != expected:
            pytest.fail(f"{call!r:.300} gave {got!r:.500} and not {expected!r:.500}")
        return expected

    def settle(self):
        self((inside.close_cursor,))
        if self((inside.in_transaction,)):
            self(sql("ROLLBACK"))

    def reopen(self):
        self((inside.close,))
        self.__init__(*self._opening)


def compare_dumps(group, name, everyone):
    for twins in everyone:
        twins.settle()
    for twins in everyone:
        twins((inside.dump,))
    twins.reopen()
    is_same = group.export(name) == twins.plain.call(inside.dump)
    assert is_same, "the export differs from the plain database"


def take_turns(group, name, plain_path, seed, **variables):
    """The plain database has a rollback journal, so only one connection at a time is in a transaction."""
    print("SQLITE_SEED", seed)
    dice = random.Random(seed)
    calls, processes = Calls(dice), [group.process(member, **variables) for member in group]
    everyone = [Twins(process, name, plain_path, 60) for process in [*processes, processes[0]]]
    for call in [*calls.layout(), (inside.script, SCHEMA)]:
        everyone[0](call)
    for _ in range(100):
        twins = dice.choice(everyone)
        twins(calls.setting())
        match dice.randrange(12):
            case 0:
                for call in [*calls.layout(), sql("VACUUM")]:
                    twins(call)
            case 1:
                twins.reopen()
            case 2:
                twins(calls.journal_mode())
            case 3:
                # Plain SQLite reads the schema for some of these, and so must its twin.
                twins(sql("SELECT count(*) FROM items"))
                twins.replicated(f"PRAGMA {dice.choice(IGNORED)}")
            case 4 | 5:
                for _ in range(5):
                    twins(calls.statement())
            case _:
                twins(calls.begin())
                for _ in range(dice.randrange(14)):
                    twins(calls.savepoint() if dice.random() < 0.3 else calls.statement())
                twins(calls.end())
                twins(calls.cursor())
        twins.settle()
    compare_dumps(group, name, everyone)


@pytest.mark.parametrize("run", RUNS)
def test_connections_that_take_turns_see_what_plain_sqlite_shows(group, name, tmp_path, run):
    take_turns(group, name, tmp_path / "plain.db", FIRST_SEED + run)


@pytest.mark.parametrize("run", RUNS)
def test_overlapping_transactions_see_what_wal_mode_shows(group, name, tmp_path, run):
    print("SQLITE_SEED", FIRST_SEED + run)
    dice = random.Random(FIRST_SEED + run)
    calls, member = Calls(dice), dice.choice(list(group))
    # They are on one member, where a writer with no busy timeout never has to wait for an idle lock.
    processes = [group.process(member), group.process(member)]
    everyone = [Twins(process, name, tmp_path / "plain.db", 0) for process in [*processes, processes[0]]]
    for call in [*calls.layout(), (inside.script, SCHEMA)]:
        everyone[0](call)
    for twins in everyone:
        twins(sql("SELECT count(*) FROM items"))
        twins(sql("PRAGMA journal_mode = WAL"))
    kinds = [calls.statement] * 8 + [calls.read, calls.begin, calls.savepoint, calls.setting]
    kinds += [calls.end] * 3
    for _ in range(200):
        twins = dice.choice(everyone)
        for _ in range(dice.randrange(1, 6)):
            twins(dice.choice(kinds)())
    compare_dumps(group, name, everyone)
