"""One process of the app under test: its requests, its answers and its events."""

import asyncio
import itertools
import json
import os
import signal
import subprocess
import time
from contextlib import suppress
from dataclasses import dataclass, field

from harness import PATIENCE, eventually

MAX_COMMAND_BYTES = 2 << 20


class Refused(Exception):
    """The app has answered with an error."""

    def __init__(self, answer):
        super().__init__(f"{answer['error']} (outcome: {answer['outcome']})")
        self.outcome = answer["outcome"]


class Gone(Exception):
    """The app has ended without answering."""


@dataclass
class Tenure:
    """One run of a lease's task. Its times are bounds, which hold however late the suite reads a line."""

    app: "App"
    name: str
    token: tuple[int, int]
    granted_before: float
    acted_after: list[float] = field(default_factory=list, repr=False)


class App:
    def __init__(self, command, directory, environment, log):
        self.tenures, self.was_frozen = [], False
        self._log, self._ids, self._unread = log, itertools.count(1), b""
        self._loop = asyncio.get_running_loop()
        # The event "ready" is taken as the answer to a request 0.
        self._ready = self._new_answer()
        self._answers = {0: self._ready}
        self._emptied_at, self._end, self._input = time.monotonic(), None, None
        with open(log, "wb") as errors:
            # In a process group of its own, so that signals also reach an app behind a wrapper.
            self._process = subprocess.Popen(
                command,
                cwd=directory,
                env=environment,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                process_group=0,
            )
        os.set_blocking(self._process.stdout.fileno(), False)
        self._loop.add_reader(self._process.stdout, self._read)

    def __repr__(self):
        return self._log.stem

    @property
    def is_running(self):
        return self._end is None

    def errors(self):
        return self._log.read_text(errors="replace")

    async def ready(self):
        await self._patiently(self._ready, "is ready")
        self._input, _ = await self._loop.connect_write_pipe(asyncio.Protocol, self._process.stdin)
        return self

    def request(self, op, **arguments):
        """Sends the request at once, and returns a future of its value."""
        return self._patiently(self.send(op, **arguments), f"answers {op} {str(arguments)[:80]}")

    def send(self, op, **arguments):
        """The same for a request that may take for ever."""
        number, answer = next(self._ids), self._new_answer()
        if self.is_running:
            self._answers[number] = answer
            self._input.write(json.dumps({"id": number, "op": op, **arguments}).encode() + b"\n")
        else:
            answer.set_exception(self._end)
        return answer

    def execute(self, command, **arguments):
        return self.request("execute", command=command, **arguments)

    def add(self, word, **arguments):
        return self.execute(f"add {word}", **arguments)

    def lease(self, name, millis):
        return self.request("lease", name=name, millis=millis)

    def release(self, name):
        return self.request("release", name=name)

    async def words(self, op="read", **arguments):
        return (await self.request(op, **arguments))["words"]

    async def position(self):
        return (await self.request("cursor"))[1]

    async def until(self, what, holds):
        """Waits until the local state is as described, and returns it."""

        async def attempt():
            state = await self.request("read_local")
            return holds(state) and state

        return await eventually(f"{what} on {self}", attempt)

    def freeze(self):
        self.was_frozen = True
        self._signal(signal.SIGSTOP)

    def thaw(self):
        # Whatever is read after this was written after the app woke.
        self._read()
        self._signal(signal.SIGCONT)

    async def kill(self):
        self._signal(signal.SIGKILL)
        await self.exit_status()

    async def close(self):
        self._input.close()
        assert await self.exit_status() == 0, f"{self} has failed at the end of its input: {self.errors()}"

    async def exit_status(self):
        await eventually(f"{self} exits", lambda: self._process.poll() is not None)
        self._read()
        if self._input:
            self._input.close()
        else:
            self._process.stdin.close()
        return self._process.returncode

    def _signal(self, number):
        # Once the process has been waited for, its id may be another's.
        if self._process.returncode is None:
            with suppress(ProcessLookupError):
                os.killpg(self._process.pid, number)

    def _new_answer(self):
        answer = self._loop.create_future()
        # A test need not await what it has asked of an app that ends. This keeps asyncio from warning.
        answer.add_done_callback(lambda _: answer.cancelled() or answer.exception())
        return answer

    def _patiently(self, answer, what):
        def give_up():
            if not answer.done():
                answer.set_exception(AssertionError(f"waited in vain until {self} {what}"))

        timer = self._loop.call_later(PATIENCE, give_up)
        answer.add_done_callback(lambda _: timer.cancel())
        return answer

    def _read(self):
        """Empties the pipe, and notes when it was empty: the next line cannot be older than that."""
        while self.is_running:
            now = time.monotonic()
            try:
                data = os.read(self._process.stdout.fileno(), 1 << 16)
            except BlockingIOError:
                self._emptied_at = now
                return
            if not data:
                self._stop(Gone(f"{self} has ended: {self.errors()[-2000:]}"))
                return
            *lines, self._unread = (self._unread + data).split(b"\n")
            for line in lines:
                try:
                    self._take(json.loads(line))
                except (ValueError, LookupError, TypeError, AttributeError) as error:
                    self._stop(AssertionError(f"{self} wrote a wrong line, {line[:200]}: {error!r}"))
                    return

    def _take(self, line):
        match line.get("event"):
            case None:
                self._answer(line["id"], Refused(line) if "error" in line else line["ok"])
            case "ready":
                self._answer(0, None)
            case "granted":
                self.tenures.append(Tenure(self, line["name"], _token(line), time.monotonic()))
            case "acting":
                tenure = [each for each in self.tenures if each.name == line["name"]][-1]
                if tenure.token != _token(line):
                    raise ValueError(f"the task began with the token {tenure.token}")
                tenure.acted_after.append(self._emptied_at)
            case _:
                raise ValueError("there is no such event")

    def _answer(self, number, value):
        answer = self._answers.pop(number)
        if answer.done():
            return
        if isinstance(value, Exception):
            answer.set_exception(value)
        else:
            answer.set_result(value)

    def _stop(self, error):
        self._end = error
        self._loop.remove_reader(self._process.stdout)
        self._process.stdout.close()
        for number in list(self._answers):
            self._answer(number, error)


def _token(line):
    epoch, number = line["token"]
    return int(epoch), number


async def outcome_of(answer):
    """The outcome of a request that has to fail."""
    try:
        value = await answer
    except Refused as refusal:
        return refusal.outcome
    raise AssertionError(f"the request should have failed, but gave {value}")
