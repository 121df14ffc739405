"""A `frappe dev` to test against. Helpers wait for conditions, and fail at a deadline."""

import asyncio
import inspect
import json
import os
import signal
import socket
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest

REPOSITORY = Path(__file__).resolve().parents[2]
FRAPPE = os.environ.get("FRAPPE_BIN") or REPOSITORY / "target/debug/frappe"

# Reached only by a failing test, so it allows for a busy machine.
PATIENCE = 90

# For tests that are the app themselves.
NO_APP = ("--", "sleep", "3600")

# A few kilobytes cross a snapshot.
SHORT_LOG = "--sidecar-arg=--log-limit-bytes=65536"


async def eventually(what, attempt):
    """Tries `attempt` until it gives something true."""
    try:
        async with asyncio.timeout(PATIENCE):
            while True:
                found = attempt()
                if found := await found if inspect.isawaitable(found) else found:
                    return found
                await asyncio.sleep(0.05)
    except TimeoutError:
        raise AssertionError(f"waited in vain until {what}") from None


async def within(awaitable):
    return await asyncio.wait_for(awaitable, PATIENCE)


def require(is_there, what):
    """Without it the test is skipped, which in CI is a failure."""
    if not is_there:
        assert "CI" not in os.environ, f"this test needs {what}"
        pytest.skip(f"this test needs {what}")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def send(pid, number):
    with suppress(ProcessLookupError):
        os.kill(pid, number)


class Dev:
    def __init__(self, scratch, args):
        self.scratch, self.dir = scratch, scratch / "group"
        with open(scratch / "dev.log", "ab") as log:
            command = [FRAPPE, "dev", "--dir", self.dir, *args]
            self._process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)

    def stop(self):
        self._process.send_signal(signal.SIGINT)
        try:
            self._process.wait(PATIENCE)
        finally:
            self._process.kill()

    async def try_run(self, *args):
        command = [FRAPPE, *args, "--dir", self.dir]
        return await asyncio.to_thread(
            subprocess.run,
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=PATIENCE,
        )

    async def run(self, *args):
        done = await self.try_run(*args)
        assert done.returncode == 0, f"{args}: {done.stderr}"
        return done.stdout

    async def until(self, what, holds):
        async def attempt():
            done = await self.try_run("status", "-o", "json")
            return done.returncode == 0 and holds(status := json.loads(done.stdout)) and status

        return await eventually(what, attempt)

    async def members(self):
        """Once the group is ready."""
        return (await self.until("the group is ready", lambda status: status["phase"] == "Ready"))["members"]

    async def restart(self, member, process="pid", number=signal.SIGKILL):
        """Kills a member's sidecar, or its `appPid`, and waits until `dev` has started another."""
        old = member[process]
        send(old, number)

        def renewed(status):
            return next(
                (
                    m
                    for m in status["members"]
                    if m["name"] == member["name"] and m[process] not in (None, old)
                ),
                None,
            )

        member.update(renewed(await self.until(f"{member['name']} is back", renewed)))


class Line:
    """Relays a Unix socket to a member's sidecar, and can lose what it carries."""

    def __init__(self, member, scratch):
        self._port, self._path = member["endpoint"].split(":")[1], scratch / "line"
        self.member = {"endpoint": f"unix:{self._path}"}
        self._ends, self._lost = [], None

    async def __aenter__(self):
        self._server = await asyncio.start_unix_server(self._relay, self._path)
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self.cut()

    def stall(self):
        self._lost = bytearray()

    async def swallowed(self, data):
        await eventually(f"{data} is lost", lambda: data in self._lost)

    def cut(self):
        """Breaks the connections. New ones work."""
        for end in self._ends:
            end.close()
        self._ends, self._lost = [], None

    async def _relay(self, from_app, to_app):
        from_sidecar, to_sidecar = await asyncio.open_connection("127.0.0.1", self._port)
        self._ends += [to_app, to_sidecar]
        await asyncio.gather(self._copy(from_app, to_sidecar), self._copy(from_sidecar, to_app))

    async def _copy(self, source, sink):
        with suppress(OSError):
            while (data := await source.read(1 << 16)) and not sink.is_closing():
                if self._lost is None:
                    sink.write(data)
                else:
                    self._lost += data
        sink.close()


@pytest.fixture
def dev(tmp_path):
    """Starts a local group with the given arguments, and stops it after the test."""
    groups = []

    def start(*args):
        groups.append(Dev(tmp_path, args))
        return groups[-1]

    yield start
    for group in groups:
        group.stop()
    # pytest shows this only if the test has failed.
    for log in sorted(tmp_path.glob("**/*.log")):
        print(f"--- {log}", *log.read_text(errors="replace").splitlines()[-12:], sep="\n")
