"""A `frappe dev --sqlite` to test against, with client processes on its members."""

import itertools
import os
import socket
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path
from unittest import mock

import inside
from harness import FRAPPE, PATIENCE, Dev, eventually
from processes import Process

RUN = [FRAPPE, "sqlite", "run", "--"]
COUNTER = "CREATE TABLE counter (n); INSERT INTO counter VALUES (0)"
NUMBERS = itertools.count()


def fill(table, rows, blob="randomblob(1000)"):
    """A statement that adds rows to a table of one column."""
    numbers = f"WITH RECURSIVE numbers (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM numbers LIMIT {rows})"
    return f"{numbers} INSERT INTO {table} SELECT {blob} FROM numbers"


def dump_of_file(path):
    with closing(sqlite3.connect(path)) as connection:
        return inside.dump_of(connection)


def library_of(member):
    return f"{member['sqliteDir']}/.frappe/libfrappe_sqlite.so"


def environment_of(member, **variables):
    return os.environ | {"FRAPPE_SQLITE_DIR": member["sqliteDir"]} | variables


def listens(member):
    with socket.socket(socket.AF_UNIX) as probe:
        return probe.connect_ex(f"{member['sqliteDir']}/.frappe/socket") == 0


def server_log(member):
    return Path(member["sqliteDir"]).with_name("sqlite.log").read_text(errors="replace")


class Group(Dev):
    """`group[0]` is the first member, as of the last call of `serving`."""

    def __init__(self, scratch, *args, **variables):
        with mock.patch.dict(os.environ, variables):
            super().__init__(scratch, ["--sqlite", *args])
        self._members, self._processes = [], []

    def __getitem__(self, index):
        return self._members[index]

    async def serving(self):
        async def attempt():
            self._members = await self.members()
            return all(member["sqlitePid"] and listens(member) for member in self)

        await eventually("every member's server listens", attempt)
        return self

    def leader(self):
        return next(member for member in self if member["role"] == "leader")

    def followers(self):
        return [member for member in self if member["role"] != "leader"]

    def process(self, member, prefix=RUN, **variables):
        log = self.scratch / f"client-{next(NUMBERS)}.err"
        process = Process.launch(prefix, environment_of(member, **variables), member["sqliteDir"], log)
        self._processes.append(process)
        return process

    def connect(self, member, name, **options):
        """Opens a database in a new process."""
        return self.process(member).connect(name, **options)

    def connect_all(self, name, **options):
        processes = [self.process(member) for member in self]
        return [process.connect(name, **options) for process in processes]

    def end_processes(self):
        while self._processes:
            process = self._processes.pop()
            process.kill()
            if errors := process.errors():
                print(f"--- {process.log}", *errors.splitlines()[-12:], sep="\n")

    def stop(self):
        self.end_processes()
        super().stop()

    def sqlite(self, verb, *args, code=0, input=b""):
        command = [FRAPPE, "sqlite", verb, "--dir", self.dir, *args]
        done = subprocess.run(command, input=input, capture_output=True, timeout=PATIENCE)
        assert done.returncode == code, f"{verb} {args}: {done.stderr.decode()}"
        return done

    def refusal(self, verb, *args, code=1):
        """What a command says as it fails."""
        message = self.sqlite(verb, *args, code=code).stderr.decode()
        assert "panicked" not in message
        return message

    def export(self, name):
        """Checks that all members export the same sound file, and returns its dump."""
        files = {self.sqlite("export", name, "-", "--member", member["name"]).stdout for member in self}
        assert len(files) == 1, "the members' exports differ"
        path = self.scratch / f"export-{next(NUMBERS)}.db"
        path.write_bytes(files.pop())
        dump = dump_of_file(path)
        path.unlink()
        assert dump["integrity_check"] == [("ok",)]
        return dump

    async def warns(self, member, *words, meanwhile=lambda: None):
        """Waits until the status has a warning of the member's server with all these words."""
        seen = []

        def is_named(status):
            meanwhile()
            seen[:] = status["problems"]
            return any(
                (problem["kind"], problem["member"]) == ("AppWarning", member["name"])
                and all(word in problem["message"] for word in words)
                for problem in seen
            )

        try:
            await self.until(f"{member['name']} warns of {words}", is_named)
        except AssertionError as error:
            error.add_note(f"the problems are {seen}")
            raise

    def print_logs(self):
        for log in sorted(self.scratch.glob("**/*.log")):
            print(f"--- {log}", *log.read_text(errors="replace").splitlines()[-12:], sep="\n")
