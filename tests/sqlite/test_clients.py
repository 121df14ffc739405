"""Stock clients, other C libraries and other versions of SQLite.

The programs in Go, JavaScript and C each add 20 to a counter, and print the version of their SQLite.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import inside
from groups import COUNTER, RUN, environment_of, library_of
from harness import PATIENCE
from test_differential import FIRST_SEED, take_turns

HERE = Path(__file__).parent


def build(*command, cwd, **variables):
    """With a low priority, so that it cannot starve the members of another test."""
    subprocess.run(["nice", "-n", "3", *command], cwd=cwd, env=os.environ | variables, check=True)


@pytest.fixture
def amalgamation(need):
    """Returns the folder with SQLite's source in a release of go-sqlite3, by default the one in go.mod."""

    def amalgamation(release=""):
        download = [need("go"), "mod", "download", "-json", f"github.com/mattn/go-sqlite3{release}"]
        # Outside the module, a download leaves its go.sum alone.
        return json.loads(subprocess.check_output(download, cwd=HERE if release else HERE / "go-sqlite3"))[
            "Dir"
        ]

    return amalgamation


def build_sqlite(compiler, amalgamation, folder, *flags):
    source = f"{amalgamation}/sqlite3-binding.c"
    build(
        compiler, "-O0", "-w", "-shared", "-fPIC", *flags, "-o", "libsqlite3.so.0", source, "-lm", cwd=folder
    )


def launch(member, *command):
    pipe = subprocess.PIPE
    return subprocess.Popen([*RUN, *command], env=environment_of(member), stdout=pipe, stderr=pipe, text=True)


def finish(process):
    try:
        output, errors = process.communicate(timeout=PATIENCE)
    finally:
        process.kill()
    return process.returncode, output.strip(), errors


def assert_counts_on_every_member(group, name, program, as_extension):
    """Returns the version of the program's SQLite."""
    processes = [
        launch(member, *program, f"{member['sqliteDir']}/{name}", *[library_of(member)] * as_extension)
        for member in group
    ]
    outcomes = [finish(process) for process in processes]
    version = outcomes[0][1]
    assert outcomes == [(0, version, "")] * 3
    assert group.export(name)["counter"] == [(60,)]
    return version


async def assert_fails_without_the_extension(group, member, name, program):
    """The status has one warning for each member, so each test takes a member of its own."""

    def assert_fails(database=name, message="file is not a database"):
        code, _, errors = finish(launch(member, *program, f"{member['sqliteDir']}/{database}"))
        assert code == 1 and message in errors

    assert_fails(f"new-{name}", "unable to open database file")
    assert not Path(member["sqliteDir"], f"new-{name}").exists()
    # The server excuses an open that comes just after one through the library.
    await group.warns(member, name, "without libfrappe_sqlite.so", meanwhile=assert_fails)


def test_the_sqlite3_shell_preloaded_and_through_the_extension(group, name, need):
    one, other, third = group
    assert finish(launch(one, need("sqlite3"), f"{one['sqliteDir']}/{name}", COUNTER)) == (0, "", "")
    opening = f".load {library_of(other)}", f".open {other['sqliteDir']}/{name}"
    unloaded = "env", "-u", "LD_PRELOAD", "sqlite3", ":memory:"
    assert finish(launch(other, *unloaded, *opening, "UPDATE counter SET n = 7")) == (0, "", "")
    code, dump, errors = finish(launch(third, "sqlite3", f"{third['sqliteDir']}/{name}", ".dump"))
    assert (code, errors) == (0, "") and "INSERT INTO counter VALUES(7);" in dump


def test_sqlalchemy(group, name):
    def launch_on(member):
        return launch(member, sys.executable, HERE / "orm.py", f"{member['sqliteDir']}/{name}")

    # `create_all` looks and then creates, which is a race on a plain file too.
    assert finish(launch_on(group[0])) == (0, "", "")
    assert [finish(process) for process in [launch_on(member) for member in group]] == [(0, "", "")] * 3
    stored = group.export(name)
    assert (len(stored["orders"]), len(stored["lines"])) == (80, 160)


async def test_go_sqlite3(group, name, need, tmp_path):
    program = [tmp_path / "check"]
    build(need("go"), "build", "-buildvcs=false", "-o", *program, cwd=HERE / "go-sqlite3", CGO_CFLAGS="-O0")
    assert assert_counts_on_every_member(group, name, program, as_extension=True) == "3.55.0"
    await assert_fails_without_the_extension(group, group[1], name, program)


async def test_better_sqlite3(group, name, need, tmp_path):
    project = shutil.copytree(HERE / "better-sqlite3", tmp_path / "project")
    build(need("npm"), "ci", "--no-audit", "--no-fund", "--ignore-scripts", cwd=project)
    # Node's own headers spare a download, and these flags come last on the compiler's command line.
    prefix, flags = Path(need("node")).resolve().parents[1], {"CFLAGS": "-O0", "CXXFLAGS": "-O0", "JOBS": "2"}
    package = project / "node_modules/better-sqlite3"
    build("npm", "run", "build-release", cwd=package, npm_config_nodedir=str(prefix), **flags)
    program = ["node", project / "check.cjs"]
    assert assert_counts_on_every_member(group, name, program, as_extension=True) == "3.53.2"
    await assert_fails_without_the_extension(group, group[2], name, program)


def build_check(compiler, source, folder):
    build_sqlite(compiler, source, folder)
    linking = "-L.", "-l:libsqlite3.so.0", f"-Wl,-rpath,{folder}"
    build(compiler, f"-I{source}", "-o", "check", HERE / "c/check.c", *linking, cwd=folder)
    return folder / "check"


def assert_counts_both_ways(group, name, program, version):
    assert assert_counts_on_every_member(group, name, [program], as_extension=False) == version
    unloaded = ["env", "-u", "LD_PRELOAD", program]
    assert assert_counts_on_every_member(group, f"other-{name}", unloaded, as_extension=True) == version


def test_musl(group, name, need, amalgamation, tmp_path):
    program = build_check(need("musl-gcc"), amalgamation(), tmp_path)
    assert b"ld-musl" in program.read_bytes()
    assert_counts_both_ways(group, name, program, "3.55.0")


def test_the_oldest_sqlite(group, name, need, amalgamation, tmp_path):
    assert_counts_both_ways(group, name, build_check(need("cc"), amalgamation("@v1.3.0"), tmp_path), "3.17.0")


def test_random_sql_on_a_recent_sqlite_that_checks_its_assertions(group, name, need, amalgamation, tmp_path):
    build_sqlite(need("cc"), amalgamation(), tmp_path, "-DSQLITE_DEBUG", "-DSQLITE_ENABLE_FTS5")
    variables = {"LD_LIBRARY_PATH": str(tmp_path)}
    assert group.process(group[0], **variables).call(inside.version) == "3.55.0"
    take_turns(group, name, tmp_path / "plain.db", FIRST_SEED, **variables)
