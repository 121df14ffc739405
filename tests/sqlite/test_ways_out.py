"""No way out of replication is silent: the app gets an error, and the status names the cause."""

import os
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

import inside
from groups import COUNTER, RUN, dump_of_file
from processes import fails

WITHOUT_THE_LIBRARY = [*RUN, "env", "-u", "LD_PRELOAD"]


async def assert_loud(group, process, *words):
    """The process is on the first member."""
    lines = [line for line in process.errors().splitlines() if line.startswith("frappe-sqlite: ")]
    assert any(all(word in line for word in words) for line in lines), process.errors()
    await group.warns(group[0], *words)


@pytest.mark.parametrize("parameter", ["nolock", "immutable"])
async def test_an_open_without_locks_is_refused(group, name, parameter):
    process = group.process(group[0])
    process.connect(name, parameters=f"{parameter}=0").script(COUNTER)
    for value in ("1", "true"):
        with fails("CANTOPEN"):
            process.connect(name, parameters=f"{parameter}={value}")
    await assert_loud(group, process, parameter)


@pytest.mark.parametrize("mode", ["DELETE", "MEMORY", "OFF", "synchronous"])
@pytest.mark.parametrize("main", ["replicated", "plain", "memory"])
async def test_a_commit_to_two_replicated_files_is_refused_whole(group, name, tmp_path, main, mode):
    """SQLite uses no super-journal for some of these, and swallows a late error for the others."""
    process, names = group.process(group[0]), [name, f"other-{name}"]
    for each in names:
        process.connect(each).script(COUNTER)
    if main == "replicated":
        connection, schemas = process.connect(name), ["main", "b"]
    else:
        connection = process.connect(tmp_path / "main", parameters="mode=memory" * (main == "memory"))
        connection(f"ATTACH '{process.directory}/{name}' AS a")
        schemas = ["a", "b"]
    connection(f"ATTACH '{process.directory}/{names[1]}' AS b")
    for schema in schemas:
        connection(
            f"PRAGMA {schema}." + ("synchronous = OFF" if mode == "synchronous" else f"journal_mode = {mode}")
        )

    connection.script("BEGIN; " + "; ".join(f"UPDATE {schema}.counter SET n = 1" for schema in schemas))
    with fails("IOERR"):
        connection("COMMIT")
    connection.roll_back()
    for schema, each in zip(schemas, names, strict=True):
        assert connection.value(f"SELECT n FROM {schema}.counter") == 0
        connection(f"UPDATE {schema}.counter SET n = n + 2")
        assert group.connect(group[1], each).value("SELECT n FROM counter") == 2
    await assert_loud(group, process, name)


@pytest.mark.parametrize("main", ["replicated", "plain"])
async def test_a_commit_to_a_replicated_and_a_plain_file_is_refused_whole(group, name, tmp_path, main):
    process = group.process(group[0])
    paths = [f"{process.directory}/{name}", tmp_path / "plain.db"][:: 1 if main == "replicated" else -1]
    process.connect(paths[1]).script(COUNTER)
    connection = process.connect(paths[0]).script(f"{COUNTER}; ATTACH '{paths[1]}' AS other")
    connection.script("BEGIN; UPDATE main.counter SET n = 1; UPDATE other.counter SET n = 1")
    with fails("IOERR"):
        connection("COMMIT")
    connection.roll_back()
    assert connection("SELECT * FROM main.counter, other.counter") == [(0, 0)]
    assert group.export(name)["counter"] == dump_of_file(tmp_path / "plain.db")["counter"] == [(0,)]
    await assert_loud(group, process, name)


async def test_a_pragma_that_would_keep_the_lock_is_named(group, name):
    process = group.process(group[0])
    process.connect(name).script(COUNTER)
    connection = process.connect("/", parameters="mode=memory")
    connection.script(f"ATTACH '{process.directory}/{name}' AS app; PRAGMA locking_mode = EXCLUSIVE")
    connection("UPDATE counter SET n = 1")
    with fails("IOERR"):
        connection("UPDATE counter SET n = 2")
    await assert_loud(group, process, name, "locking_mode=EXCLUSIVE")


def test_two_connections_of_one_thread_may_each_have_a_transaction(group, name):
    process = group.process(group[0])
    connections = [process.connect(each).script(COUNTER) for each in (name, f"other-{name}")]
    for step in ("BEGIN", "UPDATE counter SET n = 1", "COMMIT"):
        for connection in connections:
            connection(step)
    assert group.export(name)["counter"] == group.export(f"other-{name}")["counter"] == [(1,)]


async def test_sqlite_without_the_library_can_neither_open_nor_create_a_database(start, name):
    group = await start("--replicas", "1")
    group.connect(group[0], name).script(COUNTER)
    process = group.process(group[0], WITHOUT_THE_LIBRARY)
    with fails("CANTOPEN"):
        process.connect("new.db")

    def write():
        with fails("NOTADB"):
            process.connect(name)("UPDATE counter SET n = 1")

    # The server excuses an open that comes just after one through the library.
    await group.warns(group[0], name, "without libfrappe_sqlite.so", meanwhile=write)
    assert sorted(os.listdir(process.directory)) == [".frappe", name]
    assert group.export(name)["counter"] == [(0,)]


@pytest.mark.parametrize("way", ["vfs=unix", "vfs=unix-none", "no variable", "another folder"])
def test_an_app_that_goes_around_the_vfs_gets_an_error(group, name, tmp_path, way):
    member = group[2]
    group.connect(member, name).script(COUNTER)
    change = {"no variable": ["-u", "FRAPPE_SQLITE_DIR"], "another folder": [f"FRAPPE_SQLITE_DIR={tmp_path}"]}
    process = group.process(member, [*RUN, "env", *change.get(way, [])])
    for each in (name, f"new-{name}"):
        with fails("CANTOPEN", "NOTADB"):
            process.connect(each, parameters=way if "=" in way else None)("CREATE TABLE escaped (n)")
    assert not Path(member["sqliteDir"], f"new-{name}").exists()


async def test_a_plain_file_in_the_folder_is_reported_and_kept(start):
    group = await start("--replicas", "1")
    group.connect(group[0], "real.db").script(COUNTER)
    directory = Path(group[0]["sqliteDir"])
    # The folder's owner can do this, and so can root.
    directory.chmod(0o755)
    with closing(sqlite3.connect(directory / "stray.db")) as stray:
        stray.executescript(COUNTER)
    await group.warns(group[0], "stray.db")
    await group.restart(group[0], "sqlitePid")
    await group.serving()
    await group.warns(group[0], "stray.db")
    assert dump_of_file(directory / "stray.db")["counter"] == [(0,)]

    directory.chmod(0o755)
    (directory / "stray.db").unlink()
    await group.until("the warning ends", lambda status: "stray.db" not in str(status["problems"]))


async def test_a_mistaken_read_mode_is_refused(group, name):
    by_uri, by_variable = group.process(group[0]), group.process(group[0], FRAPPE_SQLITE_READS="locale")
    for process, parameters in ((by_uri, "frappe_reads=locale"), (by_variable, None)):
        with fails("CANTOPEN"):
            process.connect(name, parameters=parameters)
        assert "frappe-sqlite: " in process.errors()


async def test_a_name_of_255_bytes_works_and_a_longer_one_is_refused(group):
    process = group.process(group[0])
    process.connect("n" * 255).script(COUNTER)
    assert group.export("n" * 255)["counter"] == [(0,)]
    with fails("CANTOPEN"):
        process.connect("n" * 256)


async def test_connections_beyond_the_limit_are_refused_until_one_closes(start, name):
    group = await start("--replicas", "1")
    processes, connections = [group.process(group[0]) for _ in range(8)], []
    for process in processes * 128:
        connections.append(process.connect(name))
    connections[0].script(COUNTER)
    with fails("CANTOPEN"):
        processes[0].connect(name)
    await assert_loud(group, processes[0], "1024")
    connections.pop().call(inside.close)
    assert connections[-1].value("SELECT n FROM counter") == 0
    assert processes[0].connect(name).value("SELECT n FROM counter") == 0
