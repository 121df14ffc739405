"""Who waits for whom: writers queue fairly, a silent holder loses the lock, and readers hold nobody up."""

import itertools
import signal
import sqlite3

import pytest

import inside
from groups import COUNTER, Group, fill
from harness import eventually
from processes import fails, frozen, primary_code

OLD_VERSIONS_BYTES = 2 << 20


@pytest.fixture(scope="module")
def shared_strict_group(tmp_path_factory):
    limits = {"FRAPPE_SQLITE_LOCK_TIMEOUT": "1s", "FRAPPE_SQLITE_OLD_VERSIONS_BYTES": str(OLD_VERSIONS_BYTES)}
    group = Group(tmp_path_factory.mktemp("strict"), **limits)
    yield group
    group.stop()


@pytest.fixture
async def strict(shared_strict_group):
    """A group with a short lock timeout and little room for old versions."""
    yield await shared_strict_group.serving()
    shared_strict_group.end_processes()
    shared_strict_group.print_logs()


@pytest.mark.parametrize("count", [inside.count, inside.count_in_autocommit])
def test_processes_on_every_member_lose_no_update_and_see_no_error(group, name, count):
    connections = group.connect_all(name) + group.connect_all(name)
    connections[0].script(COUNTER)
    for call in [each.process.start(count, each.handle, 30) for each in connections]:
        call.result()
    assert group.export(name)["counter"] == [(180,)]


def test_greedy_writers_starve_nobody_on_their_own_member_or_on_another(group, name):
    connections = [group.connect(group[index], name, timeout=20) for index in (0, 0, 0, 0, 1, 2)]
    connections[0]("CREATE TABLE turns (writer)")
    for call in [
        each.process.start(inside.take_turns, each.handle, each.handle, 6, 15) for each in connections
    ]:
        call.result()
    turns = connections[0].column("SELECT writer FROM turns ORDER BY rowid")
    for connection in connections:
        own = [place for place, writer in enumerate(turns) if writer == connection.handle]
        assert max(after - before for before, after in itertools.pairwise(own)) <= 100, turns


@pytest.mark.parametrize("index", [0, 1], ids=["same member", "another member"])
def test_a_writer_waits_for_its_busy_timeout_and_then_gives_up_its_place(group, name, index):
    holder = group.connect(group[0], name).script(f"{COUNTER}; BEGIN; UPDATE counter SET n = 1")
    impatient = group.connect(group[index], name, timeout=0)
    impatient.call(inside.seconds_until_busy)
    impatient("PRAGMA busy_timeout = 1500")
    assert impatient.call(inside.seconds_until_busy) >= 1.4
    assert impatient.value("SELECT n FROM counter") == 0

    waiting = group.connect(group[2], name, timeout=20).start("UPDATE counter SET n = n * 10")
    holder("COMMIT")
    waiting.result()
    assert impatient.value("SELECT n FROM counter") == 10


def test_a_writer_with_no_busy_timeout_gets_an_idle_lock_from_another_member(group, name):
    connections = group.connect_all(name, timeout=0)
    connections[0].script(COUNTER)
    for connection in connections * 5:
        connection("UPDATE counter SET n = n + 1")
    assert connections[0].value("SELECT n FROM counter") == 15


@pytest.mark.parametrize("role", ["leader", "follower"])
def test_a_read_that_turns_into_a_write_gets_an_idle_lock_from_a_member_that_is_gone(group, name, role):
    """SQLite calls no busy handler for such a write, which is the kind that Django's admin site makes."""
    lost = group.leader() if role == "leader" else group.followers()[0]
    group.connect(lost, name).script(COUNTER)
    writer = group.connect(group.followers()[1], name).script("BEGIN; SELECT n FROM counter")
    with frozen(lost["pid"], lost["sqlitePid"]):
        writer.script("UPDATE counter SET n = n + 1; COMMIT")
    assert group.export(name)["counter"] == [(1,)]


def test_each_database_has_its_own_lock(group, name):
    group.connect(group[0], name).script(f"{COUNTER}; BEGIN EXCLUSIVE")
    for connection in group.connect_all(f"other-{name}", timeout=10):
        connection.script("CREATE TABLE IF NOT EXISTS rows (n); INSERT INTO rows VALUES (1)")
    assert len(group.export(f"other-{name}")["rows"]) == 3


def test_the_lock_of_a_dead_parent_comes_free_though_its_child_has_the_descriptors(strict, name):
    parent = strict.connect(strict[0], name).script(COUNTER)
    parent.process.fork()
    parent.script("BEGIN; UPDATE counter SET n = 111")
    parent.process.kill(children=False)
    strict.connect(strict[1], name)("UPDATE counter SET n = n + 1")
    assert strict.export(name)["counter"] == [(1,)]


def test_a_waiter_that_dies_or_freezes_holds_nobody_up(strict, name):
    holder = strict.connect(strict[0], name).script(f"{COUNTER}; BEGIN IMMEDIATE")
    dying, freezing = (strict.connect(strict[1], name).start("UPDATE counter SET n = n + 100") for _ in "ab")
    last = strict.connect(strict[2], name)
    dying.kill()
    with frozen(freezing.pid):
        holder("ROLLBACK")
        last("UPDATE counter SET n = n + 1")
    assert last.value("SELECT n FROM counter") % 100 == 1


@pytest.mark.parametrize("index", [0, 1], ids=["same member", "another member"])
async def test_a_frozen_holder_loses_the_lock_and_never_reads_its_refused_write(strict, name, index):
    holder = strict.connect(strict[0], name).script(f"{COUNTER}; BEGIN; UPDATE counter SET n = 111")
    with frozen(holder.process.pid):
        # This gives the file the change counter that the holder's commit would have given it.
        strict.connect(strict[index], name)("UPDATE counter SET n = 222")
    with fails("IOERR"):
        holder("COMMIT")
    holder.roll_back()
    assert holder.value("SELECT n FROM counter") == 222
    holder("UPDATE counter SET n = n + 1")
    assert strict.export(name)["counter"] == [(223,)]
    assert "frappe-sqlite: " in holder.process.errors()


def test_a_refused_write_is_not_read_while_a_cursor_is_open_either(strict, name):
    holder = strict.connect(strict[0], name).script(f"{COUNTER}; CREATE TABLE blobs (data)")
    holder(fill("blobs", 50))
    holder.call(inside.open_cursor, "SELECT * FROM blobs")
    holder("BEGIN")
    holder("UPDATE counter SET n = 111")
    strict.connect(strict[1], name)("UPDATE counter SET n = 222")
    with fails("IOERR"):
        holder("COMMIT")
    holder.roll_back()
    try:
        assert holder.value("SELECT n FROM counter") in (0, 222)
    except sqlite3.Error as error:
        assert primary_code(error) == "IOERR"
    holder.call(inside.close_cursor)
    assert holder.value("SELECT n FROM counter") == 222


def test_a_holder_that_has_lost_the_lock_still_commits_if_nobody_else_has(strict, name):
    holder = strict.connect(strict[0], name).script(f"{COUNTER}; BEGIN; UPDATE counter SET n = 1")
    rival = strict.connect(strict[1], name).script("BEGIN IMMEDIATE; ROLLBACK")
    holder("COMMIT")
    assert rival.value("SELECT n FROM counter") == 1


@pytest.mark.parametrize("index", [0, 1], ids=["same member", "another member"])
@pytest.mark.parametrize("rows", [1, 12_000], ids=["small", "in parts"])
def test_of_two_that_believe_they_hold_the_lock_one_commits(strict, name, rows, index):
    first = strict.connect(strict[0], name).script("CREATE TABLE blobs (data)")
    second = strict.connect(strict[index], name)
    for number, connection in enumerate([first, second]):
        connection.script(f"BEGIN; {fill('blobs', rows)}; PRAGMA user_version = {number}")
    winners = []
    for number, call in enumerate([first.start("COMMIT"), second.start("COMMIT")]):
        try:
            call.result()
            winners.append(number)
        except sqlite3.Error as error:
            assert primary_code(error) == "IOERR"
    reader = strict.connect(strict[2], name)
    assert (reader.column("PRAGMA user_version"), reader.value("SELECT count(*) FROM blobs")) == (
        winners,
        rows,
    )
    strict.sqlite("remove", name, "--yes")


@pytest.mark.parametrize("synchronous", ["FULL", "OFF"])
def test_a_commit_that_fails_over_an_attached_database_stores_nothing(strict, name, synchronous):
    rival = strict.connect(strict[1], f"other-{name}").script(COUNTER)
    holder = strict.connect(strict[0], name).script(f"{COUNTER}; PRAGMA synchronous = {synchronous}")
    holder(f"ATTACH '{strict[0]['sqliteDir']}/other-{name}' AS other")
    holder.script("BEGIN IMMEDIATE; UPDATE main.counter SET n = 1")
    # The holder loses the lock of the database that it has not changed.
    rival("UPDATE counter SET n = 222")
    try:
        holder("COMMIT")
        told = 1
    except sqlite3.Error:
        told = 0
    assert strict.export(name)["counter"] == [(told,)]


@pytest.mark.parametrize("number", [signal.SIGSTOP, signal.SIGTERM])
async def test_a_member_whose_server_freezes_or_ends_loses_the_lock(group, name, number):
    member = group.followers()[0]
    holder = group.connect(member, name).script(f"{COUNTER}; BEGIN; UPDATE counter SET n = 111")
    # Its busy timeout is shorter than the lock timeout, so it is the member that loses the lock.
    rival = group.connect(group.leader(), name, timeout=20)
    if number == signal.SIGTERM:
        await group.restart(member, "sqlitePid", number)
    with frozen(member["sqlitePid"]):
        rival("UPDATE counter SET n = 222")
    with fails("IOERR"):
        holder("COMMIT")
    holder.roll_back()
    assert holder.value("SELECT n FROM counter") == 222


def test_a_long_reader_holds_nobody_up_and_keeps_its_snapshot(group, name):
    writers = group.connect_all(name, timeout=10)
    writers[0].script(f"CREATE TABLE blobs (data); {fill('blobs', 300)}")
    changes = [
        "UPDATE blobs SET data = randomblob(1000)",
        "DELETE FROM blobs WHERE rowid > 10",
        "PRAGMA page_size = 512; VACUUM",
        fill("blobs", 400),
        "PRAGMA page_size = 65536; VACUUM",
        "DROP TABLE blobs; CREATE TABLE blobs (data, other)",
    ]
    readers = []
    for writer, change in zip(itertools.cycle(writers), changes):
        reader = group.connect(group[0], name).script("PRAGMA cache_size = 1; BEGIN")
        readers.append((reader, reader.call(inside.dump)))
        writer.script(change)
    assert writers[0]("SELECT other FROM blobs") == []
    # They end in another order than they began in.
    for reader, snapshot in readers[1::2] + readers[::2]:
        reader("PRAGMA shrink_memory")
        assert reader.call(inside.dump) == snapshot
        reader("COMMIT")
        assert reader("SELECT other FROM blobs") == []


async def test_a_reader_that_outlives_the_bound_fails_and_can_begin_again(strict, name):
    writer = strict.connect(strict[0], name).script(f"CREATE TABLE blobs (data); {fill('blobs', 1000, '0')}")
    rewrite, digest = (
        "UPDATE blobs SET data = printf('%1000d', data + 1)",
        "SELECT DISTINCT data + 0 FROM blobs",
    )
    writer(rewrite)
    reader = strict.connect(strict[0], name).script("PRAGMA cache_size = 1; BEGIN")
    assert reader.column(digest) == [1]
    writer(rewrite)
    assert reader.column(digest) == [1]

    def has_failed():
        # Each younger reader keeps another version of a megabyte.
        young = strict.connect(strict[0], name).script("PRAGMA cache_size = 1; BEGIN")
        before = young.column(digest)
        writer(rewrite)
        assert young.column(digest) == before
        try:
            assert reader.column(digest) == [1]
        except sqlite3.Error as error:
            return primary_code(error)

    assert await eventually("the old reader fails", has_failed) == "IOERR"
    assert "frappe-sqlite: " in reader.process.errors()
    reader.roll_back()
    assert reader.column(digest) == writer.column(digest)


async def test_local_reads_need_no_quorum_and_others_wait_for_one(group, name):
    member = group.leader()
    group.connect(member, name).script(COUNTER)
    by_pragma, back_again = group.connect(member, name), group.connect(member, name)
    by_pragma("PRAGMA frappe_reads = local")
    back_again.script("PRAGMA frappe_reads = local; PRAGMA frappe_reads = linearizable")
    with fails("ERROR"):
        back_again("PRAGMA frappe_reads = sometimes")
    with frozen(*(each["pid"] for each in group.followers())):
        waiting = back_again.start("SELECT n FROM counter")
        by_variable = group.process(member, FRAPPE_SQLITE_READS="local").connect(name)
        by_uri = group.connect(member, name, parameters="frappe_reads=local")
        for reader in (by_pragma, by_variable, by_uri):
            assert reader.value("SELECT n FROM counter") == 0
        assert not waiting.has_answered()
    assert waiting.result() == [(0,)]


def test_connections_with_local_reads_see_their_own_writes_and_lose_no_update(group, name):
    connections = group.connect_all(name, parameters="frappe_reads=local")
    for connection in connections:
        connection.script("BEGIN IMMEDIATE; CREATE TABLE IF NOT EXISTS counter AS SELECT 0 AS n; COMMIT")
    for value, connection in enumerate(connections * 5, start=1):
        connection("UPDATE counter SET n = n + 1")
        assert connection.value("SELECT n FROM counter") == value
    for call in [each.process.start(inside.count, each.handle, 20) for each in connections]:
        call.result()
    assert group.export(name)["counter"] == [(75,)]


def test_a_write_that_changes_no_page_fails_on_a_member_that_was_cut_off(group, name):
    member = group.followers()[0]
    stale = group.connect(member, name, parameters="frappe_reads=local").script(COUNTER)
    with frozen(member["pid"]):
        group.connect(group.leader(), name)("UPDATE counter SET n = 1")
        # This member believes that it has the lock, and that the value is 0 already.
        stale.script("BEGIN IMMEDIATE; UPDATE counter SET n = 0")
        committing = stale.start("COMMIT")
    with fails("IOERR"):
        committing.result()
    stale.roll_back()
    stale("UPDATE counter SET n = n + 1")
    assert group.export(name)["counter"] == [(2,)]
