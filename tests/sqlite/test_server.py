"""The server as an app of the group: restarts, snapshots, damage, backups and `frappe check`."""

import json
import os
import re
import signal
import sqlite3
import subprocess
import uuid
from pathlib import Path
from unittest import mock

import pytest

import inside
from groups import COUNTER, Group, dump_of_file, fill, server_log
from harness import FRAPPE, PATIENCE, eventually
from processes import fails, freeze, primary_code


@pytest.fixture
async def single(start):
    return await start("--replicas", "1")


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
async def test_connections_survive_a_restart_of_the_server(single, name, number):
    idle, reading, writing = (single.connect(single[0], name) for _ in range(3))
    # As a C program has it, where a write to a closed socket would end the process.
    idle.process.call(inside.evaluate, "signal.signal(signal.SIGPIPE, signal.SIG_DFL)")
    idle.script(f"{COUNTER}; CREATE TABLE blobs (data); {fill('blobs', 200)}")
    reading.script("PRAGMA cache_size = 1; BEGIN")
    snapshot = reading("SELECT * FROM blobs")
    writing.script("BEGIN; UPDATE counter SET n = 1")

    await single.restart(single[0], "sqlitePid", number)
    writing("COMMIT")
    for _ in range(3):
        idle.script("UPDATE counter SET n = n + 1; UPDATE blobs SET data = randomblob(1000)")
    # The new server knows nothing of the old snapshot, so the read may fail. It must not show another.
    try:
        assert reading("SELECT * FROM blobs") == snapshot
    except sqlite3.Error as error:
        assert primary_code(error) == "IOERR"
    reading.roll_back()
    assert reading.call(inside.dump) == writing.call(inside.dump) == single.export(name)
    assert reading.value("SELECT n FROM counter") == 4


async def test_a_restart_replays_only_the_tail(single, name):
    connection = single.connect(single[0], name).script(COUNTER)
    connection.call(inside.count, 100)
    await single.run("snapshot")
    saved = json.loads(await single.run("status", "-o", "json"))["committed"]
    connection.call(inside.count, 10)
    for number, count in ((signal.SIGKILL, 110), (signal.SIGTERM, 120)):
        seen = len(server_log(single[0]))
        await single.restart(single[0], "sqlitePid", number)
        assert connection.value("SELECT n FROM counter") == count
        log = server_log(single[0])[seen:]
        [position] = re.findall(r"resuming after position (\d+)", log)
        assert int(position) >= max(saved, 100) and "restor" not in log
        connection.call(inside.count, 10)


async def test_a_restore_takes_open_connections_back_though_the_counters_match(start, name, tmp_path):
    group = await start()
    one, stale, writing = group.connect_all(name)
    one.script(f"{COUNTER}; CREATE TABLE blobs (data); {fill('blobs', 3000)}")
    await group.run("snapshot")
    one("UPDATE counter SET n = 1")
    saved = group.export(name)
    await group.run("backup", tmp_path / "backup")

    one.script("CREATE TABLE undone (a); UPDATE counter SET n = 111")
    group.connect(group[0], "later.db").script(COUNTER)
    assert stale("SELECT * FROM counter, (SELECT count(*) FROM undone)") == [(111, 0)]
    writing.script("BEGIN; UPDATE counter SET n = 333")
    await group.run("restore", tmp_path / "backup", "--yes")
    await group.serving()
    assert group.export(name) == saved

    # The new history gets as many commits and changes of the schema as the undone one had.
    one.script("CREATE TABLE redone (b, c); UPDATE counter SET n = 222")
    with fails("IOERR"):
        writing("COMMIT")
    writing.roll_back()
    for connection in (stale, writing):
        assert connection.value("SELECT n FROM counter") == 222
        with fails("ERROR"):
            connection("INSERT INTO undone VALUES (1)")
        connection("INSERT INTO redone VALUES (1, 2)")
    assert group.export(name)["redone"] == [(1, 2)] * 2
    assert b"later.db" not in group.sqlite("list").stdout
    assert not any(Path(member["sqliteDir"], "later.db").exists() for member in group)


def flip_marked_bytes(member, mark):
    [path] = Path(member["dataDir"]).glob("app/sqlite/**/pages")
    offsets = [match.start() for match in re.finditer(mark.encode(), path.read_bytes())]
    assert offsets
    with path.open("r+b") as file:
        for offset in offsets:
            file.seek(offset)
            file.write(bytes([ord(mark[0]) ^ 1]))


@pytest.mark.parametrize("finder", ["reader", "writer", "export", "snapshot"])
async def test_a_flipped_byte_is_never_served_and_the_member_heals_itself(group, name, finder):
    member, marks = group.followers()[0], [uuid.uuid4().hex, uuid.uuid4().hex]
    writer = group.connect(group.leader(), name)
    writer.script(f"CREATE TABLE saved AS SELECT '{marks[0]}' AS mark")
    await group.run("snapshot")
    writer.script(f"CREATE TABLE logged AS SELECT '{marks[1]}' AS mark")
    expected = group.export(name)
    # The new server has nothing in memory.
    await group.restart(member, "sqlitePid", signal.SIGTERM)
    await group.serving()
    for mark in marks:
        flip_marked_bytes(member, mark)

    if finder == "snapshot":
        await group.try_run("snapshot", "--timeout", "20s")
    elif finder == "writer":
        # The member must read the damaged block to apply this.
        writer.script("INSERT INTO logged VALUES ('gone'); DELETE FROM logged WHERE rowid > 1")
    elif finder == "export":
        path = group.scratch / name
        done = await group.try_run("sqlite", "export", name, path, "--member", member["name"])
        assert dump_of_file(path) == expected if done.returncode == 0 else not path.exists()
    reader = group.connect(member, name)

    def is_read():
        try:
            assert reader("SELECT * FROM saved, logged") == [tuple(marks)]
            return True
        except sqlite3.Error as error:
            assert primary_code(error) == "IOERR"

    await eventually("the member has healed", is_read)
    await group.serving()
    assert group.export(name) == expected


async def test_the_only_member_builds_its_state_anew_whichever_of_its_files_is_damaged(single, name):
    connection = single.connect(single[0], name).script(f"CREATE TABLE blobs (data); {fill('blobs', 50)}")
    await single.run("snapshot")
    folder = Path(single[0]["dataDir"], "app/sqlite")
    damages = [
        lambda: os.truncate(folder / "pages", 5000),
        (folder / "pages").unlink,
        lambda: os.truncate(folder / "checkpoint", 40),
        (folder / "checkpoint").unlink,
    ]
    for damage in damages:
        connection(fill("blobs", 5))
        expected = connection.call(inside.dump)
        freeze(single[0]["sqlitePid"])
        damage()
        await single.restart(single[0], "sqlitePid")
        assert connection.call(inside.dump) == expected


@pytest.fixture
async def cramped(single, tmp_path):
    """One member whose volume is a small file system, which only the group's own processes see."""
    single.stop()
    volume, wrapper = single[0]["dataDir"], tmp_path / "frappe"
    mount = f'cd {volume} && mount -t tmpfs -o size=128m tmpfs "$PWD" && cp -a . "$PWD" && exec "$@"'
    wrapper.write_text(
        f"""#!/bin/sh\nexec unshare --map-root-user --mount sh -c '{mount}' - {FRAPPE} "$@" """
    )
    wrapper.chmod(0o755)
    with mock.patch("harness.FRAPPE", wrapper):
        group = Group(single.scratch)
    yield group
    group.stop()


async def test_a_full_disk_fails_a_commit_and_reads_go_on(cramped, name):
    [member] = await cramped.serving()
    connection = cramped.connect(member, name).script(COUNTER)
    filler = Path(f"/proc/{member['pid']}/root{member['dataDir']}/app/filler")
    with filler.open("wb", buffering=0) as file, pytest.raises(OSError, match="No space"):
        for _ in range(129):
            file.write(bytes(1 << 20))
    await cramped.until("the disk is full", lambda status: "DiskFull" in str(status["problems"]))
    with fails("FULL"):
        connection("UPDATE counter SET n = 111")
    assert connection.value("SELECT n FROM counter") == 0

    filler.unlink()
    await cramped.serving()
    connection("UPDATE counter SET n = n + 1")
    assert cramped.export(name)["counter"] == [(1,)]


async def test_the_server_passes_frappe_check(start, name):
    group = await start("--replicas", "2")
    one, other = group.connect_all(name)
    one.script(f"{COUNTER}; CREATE TABLE blobs (data); {fill('blobs', 20)}")
    await group.run("snapshot")
    other.script(f"{fill('blobs', 2500)}; DELETE FROM blobs WHERE rowid > 9; PRAGMA page_size = 512; VACUUM")
    one.call(inside.count, 3)
    group.sqlite("export", name, group.scratch / "copy.db")
    group.sqlite("import", group.scratch / "copy.db")
    group.sqlite("remove", name, "--yes")
    command = [FRAPPE, "check", "--dir", group.dir, "--restores", "4", "--", FRAPPE, "sqlite"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 0, done.stdout + done.stderr


async def test_a_folder_may_have_a_longer_path_than_a_socket(tmp_path, name):
    (scratch := tmp_path / ("long" * 40)).mkdir()
    group = Group(scratch, "--replicas", "1")
    try:
        [member] = await group.members()
        group.connect(member, name).script(COUNTER)
        assert b"SQLite format 3" in group.sqlite("export", name, "-").stdout
    finally:
        group.stop()
