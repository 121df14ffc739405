"""What a commit stores and what a rollback does not, whichever way SQLite takes through the VFS."""

import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

import inside
from groups import COUNTER, dump_of_file, fill
from processes import fails, frozen

JOURNAL_MODES = ["DELETE", "TRUNCATE", "PERSIST", "MEMORY", "OFF", "WAL"]


@pytest.mark.parametrize("mode", JOURNAL_MODES)
def test_a_rollback_stores_nothing_though_its_pages_have_spilled(group, name, mode):
    writer, reader = group.connect(group[0], name), group.connect(group[1], name)
    writer.script(f"CREATE TABLE blobs (data); {fill('blobs', 200)}; PRAGMA cache_size = 1")
    writer(f"PRAGMA journal_mode = {mode}")
    before = reader.call(inside.dump)
    writer.script(f"BEGIN; UPDATE blobs SET data = randomblob(1000); {fill('blobs', 200)}")
    assert reader.call(inside.dump) == before
    writer("ROLLBACK")
    assert reader.call(inside.dump) == writer.call(inside.dump) == before
    writer("INSERT INTO blobs VALUES ('after')")
    assert group.export(name)["blobs"] == [*before["blobs"], ("after",)]


@pytest.mark.parametrize("mode", JOURNAL_MODES)
def test_a_commit_that_never_syncs_is_stored_with_its_truncation(group, name, mode):
    writer = group.connect(group[0], name).script("PRAGMA auto_vacuum = FULL; PRAGMA synchronous = OFF")
    writer(f"PRAGMA journal_mode = {mode}")
    writer.script(f"CREATE TABLE blobs (data); {fill('blobs', 200)}; DELETE FROM blobs WHERE rowid > 1")
    writer.process.kill()
    assert len(group.export(name)["blobs"]) == 1
    assert len(group.sqlite("export", name, "-").stdout) == 3 * 4096


@pytest.mark.parametrize("mode", ["DELETE", "PERSIST"])
def test_a_writer_that_dies_leaves_no_hot_journal(group, name, mode):
    writer, neighbour = group.connect(group[0], name), group.connect(group[0], name)
    writer.script(f"PRAGMA journal_mode = {mode}; CREATE TABLE blobs (data); {fill('blobs', 200)}")
    before = neighbour.call(inside.dump)
    writer.script("PRAGMA cache_size = 1; BEGIN; UPDATE blobs SET data = randomblob(1000)")
    writer.process.kill()
    assert neighbour.call(inside.dump) == before
    neighbour("DELETE FROM blobs WHERE rowid > 1")
    assert group.export(name)["blobs"] == before["blobs"][:1]
    assert [path.name for path in Path(group[0]["sqliteDir"]).glob(f"{name}*")] == [name]


def test_an_app_that_asks_for_wal_works_and_others_can_still_open_the_file(group, name):
    one, other, _ = group.connect_all(name)
    assert one("PRAGMA journal_mode = WAL") == one("PRAGMA main.journal_mode = 'wal'") == [("wal",)]
    one.script(COUNTER)
    assert one("PRAGMA locking_mode = EXCLUSIVE") == [("normal",)]
    assert one("PRAGMA journal_mode = WAL") == [("wal",)]
    for connection in (one, other, one, group.connect(group[0], name)):
        connection("UPDATE counter SET n = n + 1")
    one("PRAGMA wal_checkpoint(TRUNCATE)")
    assert group.export(name)["counter"] == [(4,)]


@pytest.mark.parametrize("is_attached_first", [False, True])
@pytest.mark.parametrize(
    "pragmas",
    [
        "PRAGMA journal_mode = WAL",
        "PRAGMA locking_mode = EXCLUSIVE",
        "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL",
    ],
)
def test_a_pragma_on_a_plain_database_cannot_take_an_attached_one_out(
    group, name, is_attached_first, pragmas
):
    """A pragma without a schema goes only to the VFS of the main database, but acts on each attached one."""
    other = group.connect(group[1], name, timeout=10).script(COUNTER)
    connection = group.process(group[0]).connect("/", parameters="mode=memory")
    attach = f"ATTACH '{group[0]['sqliteDir']}/{name}' AS app"
    for step in [attach, pragmas] if is_attached_first else [pragmas, attach]:
        is_accepted(connection, step)
    outcomes = []
    for rounds in range(3):
        outcomes.append(is_accepted(connection, "UPDATE counter SET n = n + 1"))
        assert other.value("SELECT n FROM counter") == sum(outcomes) + 10 * rounds
        other("UPDATE counter SET n = n + 10")
    assert outcomes[1:] == ["EXCLUSIVE" not in pragmas] * 2
    assert group.export(name)["counter"] == [(sum(outcomes) + 30,)]


def is_accepted(connection, sql):
    """A refusal must give its cause."""
    try:
        connection.script(sql)
    except sqlite3.Error as error:
        assert "frappe-sqlite: " in connection.process.errors(), f"{sql}: {error}"
        return False
    return True


def test_a_read_that_turns_into_a_write_is_busy_if_its_snapshot_is_stale(group, name):
    one, other, _ = group.connect_all(name, timeout=2)
    one.script(COUNTER)
    one("BEGIN")
    assert one.value("SELECT n FROM counter") == 0
    other("UPDATE counter SET n = 5")
    with fails("BUSY"):
        one("UPDATE counter SET n = n + 1")
    assert one.value("SELECT n FROM counter") == 0
    other("UPDATE counter SET n = n + 1")
    one.script("ROLLBACK; BEGIN; SELECT n FROM counter; UPDATE counter SET n = n + 1; COMMIT")
    assert other.value("SELECT n FROM counter") == 7


def test_the_header_is_served_before_any_lock(group, name):
    group.connect(group[0], name).script(f"PRAGMA page_size = 1024; {COUNTER}")
    assert group.connect(group[0], name).value("PRAGMA page_size") == 1024
    late = group.connect(group[1], name)
    group.connect(group[2], name).script("PRAGMA page_size = 16384; VACUUM; UPDATE counter SET n = 1")
    assert (late.value("SELECT n FROM counter"), late.value("PRAGMA page_size")) == (1, 16384)


def test_random_numbers_and_times_are_equal_on_all_members(group, name):
    connections = group.connect_all(name)
    connections[0].script("""
        CREATE TABLE draws (n DEFAULT (random()), at DEFAULT CURRENT_TIMESTAMP, day, noise);
        CREATE TRIGGER stamp AFTER INSERT ON draws BEGIN
            UPDATE draws SET day = julianday('now'), noise = randomblob(16) WHERE rowid = new.rowid;
        END;
    """)
    for connection in connections * 3:
        connection("INSERT INTO draws DEFAULT VALUES")
    draws = group.export(name)["draws"]
    assert len({row[0] for row in draws}) == len({row[3] for row in draws}) == 9
    assert all(row[1] > "2020" for row in draws)
    assert all(connection("SELECT * FROM draws") == draws for connection in connections)


def test_every_member_may_run_the_migrations_at_once(group, name):
    migrations = [[f"CREATE TABLE t{n} (a)", f"INSERT INTO t{n} VALUES ({n})"] for n in range(12)]
    migrations += [[f"ALTER TABLE t{n} ADD COLUMN b DEFAULT 1"] for n in range(12)]
    connections = group.connect_all(name) + group.connect_all(name)
    calls = [each.process.start(inside.migrate, each.handle, migrations) for each in connections]
    assert sorted(number for call in calls for number in call.result()) == list(range(1, 25))
    stored = group.export(name)
    assert [stored[f"t{n}"] for n in range(12)] == [[(n, 1)] for n in range(12)]


def test_a_read_sees_what_another_member_has_just_acknowledged(group, name):
    connections = group.connect_all(name)
    connections[0].script(COUNTER)
    for value in range(1, 100):
        connections[value % 3]("UPDATE counter SET n = ?", value)
        assert connections[(value + 1 + value // 50) % 3].value("SELECT n FROM counter") == value


def test_a_reader_on_a_lagging_member_waits_for_what_was_acknowledged(group, name):
    member = group.followers()[0]
    writer, reader = group.connect(group.leader(), name).script(COUNTER), group.connect(member, name)
    for victim in ("pid", "sqlitePid"):
        before = reader.value("SELECT n FROM counter")
        with frozen(member[victim]):
            writer.call(inside.count, 20)
            reading = reader.start("SELECT n FROM counter")
        assert reading.result() == [(before + 20,)]


def test_the_backup_api_copies_in_and_out_also_from_a_wal_file(group, name, tmp_path):
    with closing(sqlite3.connect(tmp_path / "in.db")) as source:
        source.executescript(f"PRAGMA journal_mode = WAL; CREATE TABLE blobs (data); {fill('blobs', 99)}")
    process = group.process(group[0])
    source, replicated, target = map(process.connect, (tmp_path / "in.db", name, tmp_path / "out.db"))
    source.call(inside.copy, replicated.handle)
    group.connect(group[1], name)("DELETE FROM blobs WHERE rowid > 50")
    replicated.call(inside.copy, target.handle)
    expected = source("SELECT * FROM blobs LIMIT 50")
    assert group.export(name)["blobs"] == dump_of_file(tmp_path / "out.db")["blobs"] == expected


def test_vacuum_into_makes_a_plain_copy_or_a_replicated_one(group, name, tmp_path):
    connection = group.connect(group[0], name).script(COUNTER)
    connection("VACUUM INTO ?", str(tmp_path / "copy.db"))
    connection("VACUUM INTO ?", f"{group[0]['sqliteDir']}/copy-{name}")
    assert dump_of_file(tmp_path / "copy.db")["counter"] == group.export(f"copy-{name}")["counter"] == [(0,)]


def test_a_transaction_may_read_other_files_and_write_temporary_tables(group, name, tmp_path):
    process = group.process(group[0])
    for path in (tmp_path / "plain.db", f"other-{name}"):
        process.connect(path).script("CREATE TABLE source (n); INSERT INTO source VALUES (20)")
    connection = process.connect(name).script(f"""
        {COUNTER}; ATTACH '{tmp_path}/plain.db' AS plain; ATTACH '{process.directory}/other-{name}' AS other;
        BEGIN;
        CREATE TEMP TABLE sums AS SELECT a.n + b.n AS n FROM plain.source a, other.source b;
        UPDATE counter SET n = (SELECT n FROM sums);
        COMMIT;
    """)
    connection("UPDATE other.source SET n = 1")
    assert (group.export(name)["counter"], group.export(f"other-{name}")["source"]) == ([(40,)], [(1,)])


def test_a_read_only_connection_cannot_write_or_create(group, name):
    process = group.process(group[0])
    for mode in ("ro", "rw"):
        with fails("CANTOPEN"):
            process.connect(name, parameters=f"mode={mode}")
    group.connect(group[1], name).script(COUNTER)
    reader = process.connect(name, parameters="mode=ro")
    with fails("READONLY"):
        reader("UPDATE counter SET n = 1")
    assert reader.value("SELECT n FROM counter") == 0


def test_a_writer_sees_its_own_commits_while_a_cursor_keeps_its_read_lock(group, name):
    one, other, _ = group.connect_all(name, timeout=5)
    one.script(f"{COUNTER}; CREATE TABLE blobs (data); {fill('blobs', 100)}; PRAGMA cache_size = 1")
    blobs = one("SELECT * FROM blobs")
    one.call(inside.open_cursor, "SELECT * FROM blobs")
    for value in (1, 2, 3):
        one("UPDATE counter SET n = n + 1")
        one("PRAGMA shrink_memory")
        assert one.value("SELECT n FROM counter") == other.value("SELECT n FROM counter") == value
    other.script("UPDATE blobs SET data = zeroblob(1000); UPDATE counter SET n = 9")
    with fails("BUSY"):
        one("UPDATE counter SET n = n + 1")
    assert one.call(inside.fetch, 1000) == blobs
    assert one.value("SELECT n FROM counter") == 9
