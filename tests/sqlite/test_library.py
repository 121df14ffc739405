"""The library in an app's process: threads, forks, paths, and processes that it must leave alone."""

import os
import resource
import subprocess
from pathlib import Path

import pytest

import inside
from groups import COUNTER, RUN, dump_of_file, environment_of, fill, library_of
from harness import FRAPPE, PATIENCE, eventually
from processes import PYTHON, fails


def run(member, *command, prefix=RUN, **variables):
    environment = environment_of(member, **variables)
    return subprocess.run(
        [*prefix, *command], env=environment, capture_output=True, text=True, timeout=PATIENCE
    )


def test_threads_on_every_member_lose_no_update(group, name):
    group.connect(group[0], name).script(COUNTER)
    processes = [group.process(member) for member in group]
    calls = [each.start(inside.count_in_threads, f"{each.directory}/{name}", 4, 4) for each in processes]
    assert [call.result() for call in calls] == [[], [], []]
    assert group.export(name)["counter"] == [(3 * 4 * 4 * 2,)]


def test_parent_and_children_use_a_connection_that_was_idle_at_the_fork(group, name):
    parent = group.connect(group[0], name).script(COUNTER)
    children = [parent.inherited_by(parent.process.fork()) for _ in range(3)]
    for call in [each.process.start(inside.count, each.handle, 20) for each in [parent, *children]]:
        call.result()
    children[0].call(inside.close)
    parent.process.kill(children=False)
    children[1]("UPDATE counter SET n = n + 1")
    assert children[2].value("SELECT n FROM counter") == 81


@pytest.mark.parametrize("rows", [1, 5000], ids=["small", "spilled"])
@pytest.mark.parametrize("action", ["commit", "write", "rollback", "close", "die"])
def test_a_child_can_neither_commit_nor_damage_its_parents_transaction(group, name, action, rows):
    parent = group.connect(group[0], name).script(f"CREATE TABLE blobs (data); {fill('blobs', rows)}")
    observer = group.connect(group[0], name, timeout=0)
    before = observer("SELECT * FROM blobs")
    parent.script("PRAGMA cache_size = 10; BEGIN; UPDATE blobs SET data = randomblob(1000)")
    written = parent("SELECT * FROM blobs")

    child = parent.inherited_by(parent.process.fork())
    match action:
        case "commit":
            with fails("IOERR"):
                child("COMMIT")
        case "write":
            with fails("IOERR"):
                child.script("UPDATE blobs SET data = zeroblob(1000); COMMIT")
        case "rollback":
            child("ROLLBACK")
        case "close":
            child.call(inside.close)
        case "die":
            child.process.kill()

    assert observer("SELECT * FROM blobs") == before
    with fails("BUSY"):
        observer("BEGIN IMMEDIATE")
    parent("COMMIT")
    assert group.export(name)["blobs"] == written
    if action not in ("close", "die"):
        child.roll_back()
        assert child("SELECT * FROM blobs") == written


def test_a_child_that_ends_an_inherited_read_leaves_its_parents_snapshot_alone(group, name):
    writer = group.connect(group[0], name).script(f"CREATE TABLE blobs (data); {fill('blobs', 200)}")
    parent = group.connect(group[0], name).script("PRAGMA cache_size = 1; BEGIN")
    snapshot = parent("SELECT * FROM blobs")
    child = parent.inherited_by(parent.process.fork())
    child("COMMIT")
    for _ in range(3):
        writer("UPDATE blobs SET data = randomblob(1000)")
    assert child("SELECT * FROM blobs") == writer("SELECT * FROM blobs")
    assert parent("SELECT * FROM blobs") == snapshot


def test_connections_leak_no_descriptors_and_pass_none_to_other_programs(group, name):
    process = group.process(group[0])
    kept = process.connect(name).script(f"CREATE TABLE blobs (data); {fill('blobs', 10)}")

    def cycle():
        connection = process.connect(name)
        connection.script("PRAGMA cache_size = 1; UPDATE blobs SET data = randomblob(9000)")
        connection.call(inside.close)
        return len(os.listdir(f"/proc/{process.pid}/fd"))

    assert cycle() == [cycle() for _ in range(10)][-1]
    kept.script(f"PRAGMA cache_size = 1; BEGIN; {fill('blobs', 5000)}")
    listing = "__import__('subprocess').check_output(['ls', '/proc/self/fd'], close_fds=False).split()"
    assert process.call(inside.evaluate, listing) == [b"0", b"1", b"2", b"3"]


@pytest.mark.parametrize(("closed", "rows"), [((0, 1, 2), 5000), ((2,), 1)], ids=str)
def test_output_to_a_closed_standard_stream_does_not_disturb_a_transaction(group, name, closed, rows):
    """SQLite keeps its own files off the descriptors 0 to 2 for this reason."""
    program = f"""if True:
        import contextlib, os, sqlite3
        list(map(os.close, {closed}))
        connection = sqlite3.connect(os.environ["FRAPPE_SQLITE_DIR"] + "/{name}")
        connection.executescript("BEGIN; CREATE TABLE blobs (data); {fill("blobs", rows, "zeroblob(1000)")}")
        for descriptor in (1, 2):
            with contextlib.suppress(OSError):
                os.write(descriptor, b"\\n")
        connection.commit()
    """
    assert run(group[0], *PYTHON, "-c", program).returncode == 0
    assert group.export(name)["blobs"] == [(bytes(1000),)] * rows


def test_a_transaction_that_finds_no_room_for_its_pages_fails_and_stores_nothing(group, name):
    connection = group.connect(group[0], name).script(f"CREATE TABLE blobs (data); {fill('blobs', 10)}")
    before = connection.call(inside.dump)
    resource.prlimit(connection.process.pid, resource.RLIMIT_FSIZE, (100_000, 100_000))
    with fails("IOERR", "FULL"):
        connection(fill("blobs", 7000))
    assert "SQLITE_TMPDIR" in connection.process.errors()
    assert connection.call(inside.dump) == group.export(name) == before
    group.connect(group[1], name, timeout=10)("DELETE FROM blobs")
    assert connection("SELECT * FROM blobs") == []


@pytest.mark.parametrize("is_initialized_again", [False, True])
def test_the_open_for_utf_16_is_interposed_also_after_a_shutdown(group, name, is_initialized_again):
    program = f"""if True:
        import ctypes, os
        ctypes.CDLL("libsqlite3.so.0", os.RTLD_GLOBAL)
        c, db = ctypes.CDLL(None), ctypes.c_void_p()
        if {is_initialized_again}:
            assert c.sqlite3_open(b":memory:", ctypes.byref(db)) == c.sqlite3_close(db) == 0
            assert c.sqlite3_shutdown() == c.sqlite3_initialize() == 0
        path = os.environ["FRAPPE_SQLITE_DIR"] + "/{name}" + chr(0)
        assert c.sqlite3_open16(path.encode("utf-16-le"), ctypes.byref(db)) == 0
        assert c.sqlite3_exec(db, b"{COUNTER}", None, None, None) == 0
    """
    done = run(group[0], *PYTHON, "-c", program)
    assert (done.returncode, done.stderr) == (0, "")
    assert group.export(name)["counter"] == [(0,)]


def test_signals_do_not_break_a_call(group, name):
    connections = group.connect_all(name)
    connections[0].script(COUNTER)
    for connection in connections:
        connection.process.call(inside.interrupt_often)
    for call in [each.process.start(inside.count, each.handle, 20) for each in connections]:
        call.result()
    connections[0].script(f"CREATE TABLE blobs (data); {fill('blobs', 3000)}")
    stored = group.export(name)
    assert (stored["counter"], len(stored["blobs"])) == ([(60,)], 3000)


def test_other_paths_are_plain_files_with_all_of_sqlites_features(group, tmp_path):
    process = group.process(group[0])
    # Its name begins with that of the replicated folder.
    sibling = Path(f"{process.directory}-other")
    sibling.mkdir()
    for path in (tmp_path / "plain.db", sibling / "plain.db", Path(process.directory, "../outside.db")):
        connection = process.connect(path)
        assert connection("PRAGMA journal_mode = WAL") == [("wal",)]
        connection.script(COUNTER)
        assert Path(f"{path}-wal").stat().st_size > 0 and dump_of_file(path)["counter"] == [(0,)]
        assert connection("PRAGMA locking_mode = EXCLUSIVE") == [("exclusive",)]
    assert process.connect(tmp_path / "new.db", parameters="nolock=1").script(COUNTER)
    assert b"plain.db" not in group.sqlite("list").stdout and process.errors() == ""


def test_every_path_to_a_database_leads_to_the_replicated_one(group, name, tmp_path):
    directory = Path(group[0]["sqliteDir"])
    (tmp_path / "folder").symlink_to(directory)
    (tmp_path / "file.db").symlink_to(directory / name)
    group.connect(group[1], name).script(COUNTER)
    paths = [
        name,
        f"./{name}",
        f"{directory}//{name}",
        f"{directory}/../sqlite/./{name}",
        f"{tmp_path}/folder/{name}",
        f"{tmp_path}/file.db",
        f"file://localhost{directory}/{name.replace('.', '%2E')}?cache=shared",
    ]
    program = f"""if True:
        import os, sqlite3
        os.chdir({str(directory)!r})
        for path in {paths}:
            sqlite3.connect(path, uri=True).executescript("UPDATE counter SET n = n + 1")
    """
    for spelling in (directory, f"{directory}/", tmp_path / "folder", os.path.relpath(directory)):
        done = run(group[0], *PYTHON, "-c", program, FRAPPE_SQLITE_DIR=str(spelling))
        assert (done.returncode, done.stderr) == (0, ""), spelling
    assert group.export(name)["counter"] == [(4 * len(paths),)]


@pytest.mark.parametrize(
    "odd", ["with space and 'quote'", "ünï-çödé.db", "-dash", "x" * 240, "tenants/a/b.db"]
)
async def test_odd_names_work(group, odd):
    group.connect(group[0], odd).script(COUNTER)
    assert group.connect(group[1], odd).value("SELECT n FROM counter") == 0
    assert Path(group[0]["sqliteDir"], odd).exists() and odd in group.sqlite("list").stdout.decode()
    await eventually("the others have a placeholder", Path(group[2]["sqliteDir"], odd).exists)


def test_the_preload_is_harmless_to_programs_without_sqlite(group):
    script = "echo one | sort | cat; perl -e 'print qq(two\\n)'; ls / >/dev/null; exit 7"
    for variables in ({}, {"LD_BIND_NOW": "1"}):
        done = run(group[0], "sh", "-c", script, **variables)
        assert (done.returncode, done.stdout, done.stderr) == (7, "one\ntwo\n", "")


@pytest.mark.parametrize("mode", ["RTLD_LOCAL", "RTLD_GLOBAL"])
def test_the_preload_works_when_sqlite_is_loaded_late(group, name, mode):
    program = f"""if True:
        import os, sys
        assert "libsqlite3" not in open("/proc/self/maps").read()
        sys.setdlopenflags(os.RTLD_NOW | os.{mode})
        import sqlite3
        sqlite3.connect(os.environ["FRAPPE_SQLITE_DIR"] + "/{name}").executescript({COUNTER!r})
    """
    done = run(group[0], *PYTHON, "-c", program)
    assert (done.returncode, done.stderr) == (0, "")
    assert group.export(name)["counter"] == [(0,)]


def test_run_keeps_another_preload_and_names_the_library(group, tmp_path):
    done = run(
        group[0], "sh", "-c", 'echo "$LD_PRELOAD"; echo "$FRAPPE_SQLITE_LIBRARY"', LD_PRELOAD="libm.so.6"
    )
    preload, library = done.stdout.splitlines()
    assert library == library_of(group[0]) and library in preload and "libm.so.6" in preload
    subprocess.run([FRAPPE, "sqlite", "library", tmp_path / "copy.so"], check=True)
    assert (tmp_path / "copy.so").read_bytes() == Path(library).read_bytes()


def test_ready_tells_whether_the_server_listens(group, tmp_path):
    ready = FRAPPE, "sqlite", "ready"
    assert run(group[0], *ready, prefix=[]).returncode == 0
    assert run(group[0], *ready, prefix=[], FRAPPE_SQLITE_DIR=str(tmp_path)).returncode == 1
