"""The test's end of a client process, and of its SQLite connections. `inside.py` is the other end."""

import itertools
import os
import pickle
import select
import signal
import sqlite3
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import pytest

import inside
from harness import PATIENCE, send

PYTHON = [sys.executable, "-S", "-B"]
HANDLES = itertools.count()


class Process:
    def __init__(self, pid, calls, answers, directory, log):
        self.pid, self.directory, self.log = pid, directory, log
        self._calls, self._answers, self._cleanup = calls, answers, ExitStack()

    @classmethod
    def launch(cls, prefix, environment, directory, log):
        with open(log, "ab") as errors:
            command, pipe = [*prefix, *PYTHON, inside.__file__], subprocess.PIPE
            child = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=errors, env=environment)
        process = cls(child.pid, child.stdin, child.stdout, directory, log)
        process._cleanup.callback(child.wait)
        return process

    def fork(self):
        pipes = [f"{self.log}.{next(HANDLES)}" for _ in range(2)]
        for pipe in pipes:
            os.mkfifo(pipe)
        pid = self.call(inside.fork, *pipes)
        child = Process(pid, open(pipes[0], "wb"), open(pipes[1], "rb"), self.directory, self.log)  # noqa: SIM115
        self._cleanup.callback(child.kill)
        return child

    def kill(self, children=True):
        if not self._answers.closed:
            send(self.pid, signal.SIGKILL)
            self._answers.close()
            with suppress(BrokenPipeError):
                self._calls.close()
        if children:
            self._cleanup.close()

    def start(self, function, *arguments):
        """Begins a call, whose outcome `result` then waits for."""
        pickle.dump((function, arguments), self._calls)
        self._calls.flush()
        return self

    def has_answered(self, seconds=0):
        return bool(select.select([self._answers], [], [], seconds)[0])

    def result(self):
        assert self.has_answered(PATIENCE), f"process {self.pid} does not answer: {self.errors()}"
        assert self._answers.peek(1), f"process {self.pid} has died: {self.errors()}"
        value, error = pickle.load(self._answers)
        if error:
            raise error
        return value

    def call(self, function, *arguments):
        return self.start(function, *arguments).result()

    def errors(self):
        return self.log.read_text(errors="replace")

    def connect(self, name, timeout=60, parameters=None):
        """A relative name is one in the process's replicated folder."""
        path, handle = str(Path(self.directory, name)), next(HANDLES)
        self.call(inside.connect, handle, f"file:{path}?{parameters}" if parameters else path, timeout)
        return Connection(self, handle)


class Connection:
    """Call it with a statement to get the rows. It begins no transaction by itself."""

    def __init__(self, process, handle):
        self.process, self.handle = process, handle

    def __call__(self, sql, *parameters):
        return self.start(sql, *parameters).result()

    def start(self, sql, *parameters):
        return self.process.start(inside.execute, self.handle, sql, *parameters)

    def call(self, function, *arguments):
        return self.process.call(function, self.handle, *arguments)

    def value(self, sql, *parameters):
        [(value,)] = self(sql, *parameters)
        return value

    def column(self, sql, *parameters):
        return [value for (value,) in self(sql, *parameters)]

    def script(self, sql):
        self.call(inside.script, sql)
        return self

    def roll_back(self):
        """After an error, SQLite may have done so already."""
        if self.call(inside.in_transaction):
            self("ROLLBACK")

    def inherited_by(self, child):
        return Connection(child, self.handle)


@contextmanager
def fails(*codes):
    """Expects an error of SQLite with one of these primary codes, such as IOERR."""
    with pytest.raises(sqlite3.Error) as caught:
        yield
    assert primary_code(caught.value) in codes, f"{caught.value.sqlite_errorname}: {caught.value}"


def primary_code(error):
    return error.sqlite_errorname.split("_")[1]


@contextmanager
def frozen(*pids):
    try:
        for pid in pids:
            freeze(pid)
        yield
    finally:
        for pid in pids:
            send(pid, signal.SIGCONT)


def freeze(pid):
    """Returns once every thread has stopped, which the signal alone does not promise."""
    send(pid, signal.SIGSTOP)
    while any(state not in "TZX" for state in thread_states(pid)):
        os.sched_yield()


def thread_states(pid):
    with suppress(FileNotFoundError, ProcessLookupError):
        for task in Path(f"/proc/{pid}/task").iterdir():
            yield (task / "stat").read_text().rpartition(") ")[2][0]
