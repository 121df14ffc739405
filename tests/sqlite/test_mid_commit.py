"""The app, the server and the sidecar die or freeze at a known point of a commit.

Each row of a transaction begins with a mark, so the members' log files show how far the commit has come.
"""

import re
import signal
import sqlite3
import time
import uuid
from contextlib import ExitStack
from pathlib import Path

import pytest

from groups import Group
from harness import PATIENCE, eventually, send
from processes import freeze, frozen, primary_code, thread_states

SCHEMA = "CREATE TABLE rows (mark, padding); CREATE TABLE rivals (n)"
# 12 MB, where a command holds 2 MiB at most.
LARGE = 120


@pytest.fixture(scope="module")
def shared_group(tmp_path_factory):
    group = Group(tmp_path_factory.mktemp("mid-commit"), FRAPPE_SQLITE_LOCK_TIMEOUT="1s")
    yield group
    group.stop()


class Transaction:
    """It has written its rows, and is about to commit."""

    def __init__(self, connection, rows):
        self.connection, self.rows, self.mark = connection, rows, uuid.uuid4().hex
        # The clock of a file's time is coarser than this one.
        self._began = time.time() - 1
        connection("BEGIN IMMEDIATE")
        for row in range(rows):
            padding = 100_000 if rows > 1 else 1
            connection("INSERT INTO rows VALUES (?, randomblob(?))", f"{self.mark}{row:04}", padding)

    def logged_on(self, member):
        """How many of its rows the member's log has."""
        marks = set()
        for path in Path(member["dataDir"]).glob("frappe/*log-*"):
            try:
                if path.stat().st_mtime > self._began:
                    marks.update(re.findall(self.mark.encode() + rb"\d{4}", path.read_bytes()))
            except FileNotFoundError:
                continue
        return len(marks)

    def is_stored(self, connection):
        found = connection.value("SELECT count(*) FROM rows WHERE mark LIKE ?", f"{self.mark}%")
        assert found in (0, self.rows), "a part of the transaction is stored, or it is stored twice"
        return found > 0

    def has_committed(self):
        """What the app is told."""
        try:
            self.connection.process.result()
        except sqlite3.Error as error:
            assert primary_code(error) == "IOERR"
            self.connection.roll_back()
            return False
        return True


async def before_the_log(group, connection, stack):
    """The app has asked to commit, and the sidecar has yet to hear of it."""
    transaction = Transaction(connection, 1)
    stack.enter_context(frozen(group.leader()["pid"]))
    process = connection.start("COMMIT")
    await eventually("the app waits", lambda: set(thread_states(process.pid)) == {"S"})
    return transaction


async def in_the_log(group, connection, stack):
    """The leader has logged the commit, and no other member has."""
    transaction = Transaction(connection, 1)
    stack.enter_context(frozen(*(member["pid"] for member in group.followers())))
    connection.start("COMMIT")
    await eventually("the leader has logged it", lambda: transaction.logged_on(group.leader()))
    return transaction


async def between_parts(group, connection, stack):
    """A majority has the first parts of a large commit, and no majority has the last."""
    followers, deadline = group.followers(), time.monotonic() + PATIENCE
    while time.monotonic() < deadline:
        transaction = Transaction(connection, LARGE)
        process = connection.start("COMMIT")
        while not process.has_answered(0.005) and time.monotonic() < deadline:
            with ExitStack() as attempt:
                attempt.enter_context(frozen(*(member["pid"] for member in followers)))
                if 0 < max(map(transaction.logged_on, followers)) < LARGE * 3 // 4:
                    stack.push(attempt.pop_all())
                    return transaction
        # The commit has slipped through between two looks.
        process.result()
    raise AssertionError("no commit was caught between its parts")


CASES = [
    (point, victim, fault)
    for point in (before_the_log, in_the_log, between_parts)
    for victim in ("app", "server", "sidecar")
    for fault in ("killed", "frozen")
    # At that point the sidecar is frozen anyway.
    if point != before_the_log or fault == "killed"
]


@pytest.mark.parametrize(("point", "victim", "fault"), CASES)
async def test_a_commit_is_whole_or_absent_and_the_app_is_told_which(group, name, point, victim, fault):
    member = group.leader()
    writer = group.connect(member, name).script(SCHEMA)
    rival = group.connect(group.followers()[0], name)
    pid = {"app": writer.process.pid, "server": member["sqlitePid"], "sidecar": member["pid"]}[victim]

    try:
        with ExitStack() as stack:
            transaction = await point(group, writer, stack)
            freeze(pid)
            assert not writer.process.has_answered()
            if fault == "killed":
                send(pid, signal.SIGKILL)
        rival("INSERT INTO rivals VALUES (1)")
        # The rival's commit has settled the outcome, since the transaction is not based on it.
        is_stored = transaction.is_stored(rival)
    finally:
        send(pid, signal.SIGCONT)

    if (victim, fault) == ("app", "killed"):
        writer = group.connect(member, name)
    elif transaction.has_committed() != is_stored:
        pytest.fail(f"the app was told the opposite, and is_stored is {is_stored}")
    assert transaction.is_stored(writer) == is_stored
    writer("INSERT INTO rivals VALUES (2)")
    await group.serving()
    assert group.export(name)["rivals"] == [(1,), (2,)]
    group.sqlite("remove", name, "--yes")


@pytest.mark.parametrize("point", [before_the_log, between_parts])
async def test_with_no_rival_a_commit_is_sent_again_after_the_server_has_died(group, name, point):
    member = group.leader()
    writer = group.connect(member, name).script(SCHEMA)
    with ExitStack() as stack:
        transaction = await point(group, writer, stack)
        send(member["sqlitePid"], signal.SIGKILL)
    assert transaction.has_committed()
    await group.serving()
    assert len(group.export(name)["rows"]) >= transaction.rows and transaction.is_stored(writer)
    group.sqlite("remove", name, "--yes")


async def test_of_two_large_commits_whose_parts_overlap_one_wins(group, name):
    first = Transaction(group.connect(group.leader(), name).script(SCHEMA), LARGE)
    # This one gets the lock once the first has been silent for long enough.
    second = Transaction(group.connect(group.followers()[0], name), LARGE)
    first.connection.start("COMMIT")
    await eventually("the first is under way", lambda: first.logged_on(group.leader()) > LARGE // 4)
    second.connection.start("COMMIT")
    outcomes = [first.has_committed(), second.has_committed()]
    assert sum(outcomes) == 1 and [each.is_stored(first.connection) for each in (first, second)] == outcomes
    group.sqlite("remove", name, "--yes")


async def test_the_parts_of_a_sender_that_has_died_leave_the_state(group, name):
    leader, followers = group.leader(), group.followers()
    transaction = Transaction(group.connect(leader, name).script(SCHEMA), LARGE)
    with frozen(*(member["pid"] for member in followers)):
        process = transaction.connection.start("COMMIT")
        await eventually("the leader has logged some parts", lambda: transaction.logged_on(leader))
        process.kill()
    await eventually("they have committed", lambda: transaction.logged_on(followers[0]))

    async def has_a_snapshot_without_them():
        await group.run("snapshot")
        newest = max(Path(leader["dataDir"]).glob("frappe/snapshot-*"), key=lambda path: path.stat().st_mtime)
        return transaction.mark.encode() not in newest.read_bytes()

    await eventually("the parts are dropped", has_a_snapshot_without_them)
    assert group.export(name)["rows"] == []


async def test_an_app_learns_of_its_commit_after_other_commits_a_snapshot_and_a_restart(group, name):
    member = group.leader()
    writer, neighbour = group.connect(member, name).script(SCHEMA), group.connect(member, name)
    with ExitStack() as asleep:
        with ExitStack() as stack:
            transaction = await in_the_log(group, writer, stack)
            asleep.enter_context(frozen(writer.process.pid))
            send(member["sqlitePid"], signal.SIGKILL)
        await eventually("it has committed", lambda: transaction.is_stored(neighbour))
        for number in range(50):
            neighbour("INSERT INTO rivals VALUES (?)", number)
        await group.serving()
        await group.run("snapshot")
        await group.restart(next(each for each in group if each["name"] == member["name"]), "sqlitePid")
    assert transaction.has_committed() and transaction.is_stored(writer)
    assert writer.value("SELECT count(*) FROM rivals") == 50
