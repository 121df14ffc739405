"""`frappe sqlite` import, export, list, remove, shell and run."""

import os
import shutil
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import pytest

import inside
from groups import COUNTER, RUN, dump_of_file, fill
from harness import PATIENCE, eventually
from processes import fails


def make(path, sql):
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        connection.executescript(sql)
    return path


def blobs(rows):
    return f"CREATE TABLE blobs (data); {fill('blobs', rows)}"


def crashed(folder, sql):
    """A copy of a database and its side files, as a process leaves them that runs `sql` and dies."""
    (live := folder / "live").mkdir()
    with closing(sqlite3.connect(live / "app.db", isolation_level=None)) as connection:
        connection.executescript(sql)
        return shutil.copytree(live, folder / "crashed") / "app.db"


@pytest.mark.parametrize(("page_size", "rows"), [(512, 7), (4096, 6000), (65536, 100)])
def test_a_file_goes_in_and_comes_out(group, name, tmp_path, page_size, rows):
    path = make(tmp_path / name, f"PRAGMA page_size = {page_size}; PRAGMA user_version = 7; {blobs(rows)}")
    group.sqlite("import", path)
    expected = dump_of_file(path)
    assert group.connect(group[2], name).call(inside.dump) == group.export(name) == expected
    group.sqlite("export", name, tmp_path / "out.db")
    assert dump_of_file(tmp_path / "out.db") == expected
    assert name in group.sqlite("list").stdout.decode()


@pytest.mark.parametrize(
    "log", ["checkpointed", "whole", "torn", "uncommitted", "reused", "shrunk", "linked"]
)
def test_a_wal_file_is_imported_with_the_commits_in_its_log(group, name, tmp_path, log):
    ending = {
        "checkpointed": "PRAGMA wal_checkpoint(TRUNCATE)",
        "uncommitted": f"PRAGMA cache_size = 1; BEGIN; {fill('blobs', 100)}",
        "reused": "PRAGMA wal_checkpoint(RESTART); UPDATE counter SET n = 2",
        "shrunk": "PRAGMA wal_checkpoint(TRUNCATE); DROP TABLE blobs; VACUUM",
    }.get(log, "")
    path = crashed(
        tmp_path, f"PRAGMA journal_mode = WAL; {COUNTER}; {blobs(50)}; UPDATE counter SET n = 1; {ending}"
    )
    if log == "torn":
        os.truncate(f"{path}-wal", os.path.getsize(f"{path}-wal") - 100)
    files = {each: each.read_bytes() for each in path.parent.iterdir()}
    (link := tmp_path / "link.db").symlink_to(path)
    group.sqlite("import", link if log == "linked" else path, name)
    assert {each: each.read_bytes() for each in path.parent.iterdir()} == files

    expected = dump_of_file(path)
    assert expected["counter"] == [({"torn": 0, "reused": 2}.get(log, 1),)]
    assert group.export(name) == expected
    group.connect(group[0], name)("UPDATE counter SET n = 9")
    assert group.connect(group[1], name).value("SELECT n FROM counter") == 9


def test_a_file_with_a_hot_journal_is_refused(group, name, tmp_path):
    path = crashed(tmp_path, f"{blobs(200)}; PRAGMA cache_size = 1; BEGIN; UPDATE blobs SET data = 1")
    assert "journal" in group.refusal("import", path, name)
    assert len(dump_of_file(path)["blobs"]) == 200
    group.sqlite("import", path, name)
    assert group.export(name) == dump_of_file(path)


def test_bad_files_are_refused_by_name_and_change_nothing(group, name, tmp_path):
    group.connect(group[0], name).script(COUNTER)
    good = make(tmp_path / "good.db", blobs(50)).read_bytes()
    contents = {
        "text": b"This is no database.\n" * 400,
        "header-only": good[:100],
        "cut-in-a-page": good[:-100],
        "cut-at-a-page": good[:-4096],
        "odd-page-size": good[:16] + b"\x03\x00" + good[18:],
        "no-page-size": good[:16] + b"\x00\x00" + good[18:],
        "newer-format": good[:18] + b"\x03\x03" + good[20:],
    }
    for file, content in contents.items():
        (tmp_path / file).write_bytes(content)
    (tmp_path / "folder").mkdir()
    os.mkfifo(tmp_path / "pipe")
    for file in [*contents, "folder", "pipe", "missing"]:
        assert file in group.refusal("import", tmp_path / file, name, "--replace")
    assert group.export(name)["counter"] == [(0,)]


def test_a_file_beyond_the_limit_is_refused(group, name, tmp_path):
    path = make(tmp_path / name, COUNTER)
    with open(path, "r+b") as file:
        # Without a count of pages in the header, the length of this sparse file counts.
        os.pwrite(file.fileno(), bytes(4), 28)
        file.truncate((16 << 30) + 4096)
    assert "at most 16 GiB" in group.refusal("import", path)
    path.unlink()


@pytest.mark.parametrize(
    "bad", ["", ".", "..", "../up.db", "/root.db", ".frappe", ".frappe/socket", "n" * 256]
)
def test_a_bad_name_is_refused(group, tmp_path, bad):
    before = group.sqlite("list").stdout
    assert "name" in group.refusal("import", make(tmp_path / "good.db", COUNTER), bad, code=2)
    assert group.sqlite("list").stdout == before


def test_an_import_with_another_schema_and_the_same_counters_reaches_open_connections(group, name, tmp_path):
    old = make(tmp_path / "old.db", "CREATE TABLE a (x); CREATE TABLE b (y); INSERT INTO a VALUES ('old')")
    new = make(
        tmp_path / "new.db", "CREATE TABLE b (y); CREATE TABLE a (z, x); INSERT INTO a VALUES (1, 'new')"
    )
    assert old.read_bytes()[:100] == new.read_bytes()[:100]
    group.sqlite("import", old, name)
    connections = group.connect_all(name)
    reading, writing, _ = connections
    assert [connection.value("SELECT x FROM a") for connection in connections] == ["old"] * 3

    assert "--replace" in group.refusal("import", new, name)
    reading.script("BEGIN; SELECT * FROM b")
    group.sqlite("import", new, name, "--replace")
    assert reading.value("SELECT x FROM a") == "old"
    reading("COMMIT")
    writing("INSERT INTO b VALUES (5)")
    assert [connection.value("SELECT x FROM a") for connection in connections] == ["new"] * 3
    stored = group.export(name)
    assert (stored["a"], stored["b"]) == ([(1, "new")], [(5,)])


async def test_a_removed_database_is_gone_and_open_connections_see_its_successor(group, name):
    stale = group.connect(group[1], name).script("CREATE TABLE a (x); INSERT INTO a VALUES ('old')")
    creator = group.connect(group[0], name)
    assert stale.value("SELECT x FROM a") == creator.value("SELECT x FROM a") == "old"
    assert "--yes" in group.refusal("remove", name)
    group.sqlite("remove", name, "--yes")
    assert name not in group.sqlite("list").stdout.decode()
    await eventually("it is gone", lambda: not any(Path(each["sqliteDir"], name).exists() for each in group))
    for verb, *rest in (("remove", "--yes"), ("export", "-")):
        assert name in group.refusal(verb, name, *rest)

    creator.script("CREATE TABLE b (y, x); INSERT INTO b VALUES (1, 'new')")
    with fails("ERROR"):
        stale("SELECT x FROM a")
    assert stale.value("SELECT x FROM b") == "new"


def test_a_connection_that_writes_an_empty_successor_forgets_its_old_schema(group, name):
    stale = group.connect(group[0], name).script("CREATE TABLE a (x); CREATE TABLE b (y)")
    assert stale("SELECT * FROM a") == []
    group.sqlite("remove", name, "--yes")
    # This writes a header, but does not look at the schema.
    stale.script("BEGIN IMMEDIATE; COMMIT")
    group.connect(group[1], name).script("CREATE TABLE b (y); CREATE TABLE a (x)")
    stale("INSERT INTO a VALUES (1)")
    stored = group.export(name)
    assert (stored["a"], stored["b"]) == ([(1,)], [])


def test_an_export_is_one_snapshot_while_writers_go_on(group, name):
    connections = group.connect_all(name)
    connections[0].script(f"CREATE TABLE blobs (data); {fill('blobs', 2000, 'zeroblob(1000)')}")
    for number, connection in enumerate(connections):
        writing = connection.start("UPDATE blobs SET data = printf('%1000d', ?)", number)
        group.sqlite("export", name, path := group.scratch / f"{number}-{name}")
        writing.result()
        assert len(set(dump_of_file(path)["blobs"])) == 1


def test_an_export_does_not_overwrite_or_leave_half_a_file(group, name, tmp_path):
    group.connect(group[0], name).script(COUNTER)
    assert "missing" in group.refusal("export", "missing", tmp_path / "out.db")
    assert "nowhere" in group.refusal("export", name, tmp_path / "nowhere/out.db")
    assert "dev-99" in group.refusal("export", name, tmp_path / "out.db", "--member", "dev-99")
    assert list(tmp_path.iterdir()) == []
    (tmp_path / "out.db").write_text("precious")
    assert "out.db" in group.refusal("export", name, tmp_path / "out.db")
    assert (tmp_path / "out.db").read_text() == "precious"


def test_the_shell_reads_and_writes(group, name, need):
    need("sqlite3")
    group.sqlite("shell", name, input=f"{COUNTER};\n".encode())
    group.sqlite("shell", name, "--member", group[1]["name"], "--", "UPDATE counter SET n = 7")
    assert group.sqlite("shell", name, "--", "-json", "SELECT n FROM counter").stdout == b'[{"n":7}]\n'
    assert "no such table" in group.refusal("shell", name, "--", "SELECT * FROM missing")
    assert group.export(name)["counter"] == [(7,)]


def test_the_shell_runs_nothing_if_it_cannot_open_the_database(group, need, tmp_path, monkeypatch):
    need("sqlite3")
    # SQLite opens no path of more than 512 bytes.
    (scratch := tmp_path / ("t" * 250)).mkdir()
    monkeypatch.setenv("TMPDIR", str(scratch))
    done = group.sqlite("shell", "s" * 255, "--", f"{COUNTER}; SELECT n FROM counter", code=1)
    assert done.stdout == b"" and b"unable to open database" in done.stderr


def test_the_shell_heeds_readonly_and_bail(group, name, need):
    need("sqlite3")
    group.connect(group[0], name).script(COUNTER)
    assert "readonly" in group.refusal("shell", name, "--", "-readonly", "UPDATE counter SET n = 1")
    script = b"SELECT * FROM missing;\nSELECT n FROM counter;\n"
    assert group.sqlite("shell", name, input=script, code=1).stdout == b"0\n"
    assert group.sqlite("shell", name, "--", "-bail", input=script, code=1).stdout == b""


def test_an_import_refuses_a_name_that_is_a_folder_or_lies_below_a_database(group, name, tmp_path):
    path = make(tmp_path / "good.db", COUNTER)
    group.sqlite("import", path, f"{name}/a.db")
    for clash in (name, f"{name}/a.db/b.db"):
        assert f"the database {name}/a.db" in group.refusal("import", path, clash, "--replace")
    group.sqlite("import", path, f"{name}/a.db2")


def test_an_import_of_a_placeholder_points_to_export(group, name, tmp_path):
    # The copy may raise a warning, which on the first member would hide those that other tests wait for.
    group.connect(group[1], name).script(COUNTER).value("SELECT n FROM counter")
    copy = shutil.copy(Path(group[1]["sqliteDir"], name), tmp_path / "copy.db")
    assert "frappe sqlite export" in group.refusal("import", copy)


def test_run_does_not_wait_for_a_folder_that_is_not_there(tmp_path):
    environment = os.environ | {"FRAPPE_SQLITE_DIR": str(tmp_path / "missing")}
    done = subprocess.run([*RUN, "true"], env=environment, capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 1 and "there is no folder" in done.stderr
