"""A Unix socket between an app and its sidecar, which can hold back what it carries and break off."""

import asyncio
import math
import tempfile
from contextlib import suppress

from harness import eventually


class Direction:
    def __init__(self):
        self.carried, self.held = 0, b""
        self._open = asyncio.Event()
        self._open.set()

    def hold(self):
        self._open.clear()

    def resume(self):
        self._open.set()

    async def carry(self, data):
        self.held = data
        await self._open.wait()
        self.held, self.carried = b"", self.carried + len(data)


class Relay:
    def __init__(self, member):
        self.requests, self.responses = Direction(), Direction()
        self.refuses, self.refusals = False, 0
        # The connections break once, when the responses have passed this many bytes.
        self.cut_at, self.cuts = math.inf, 0
        self._address, self._ends = member["endpoint"].split(":"), []

    async def __aenter__(self):
        # The path of a socket must be short, which that of a test's folder need not be.
        self._folder = tempfile.TemporaryDirectory()
        path = f"{self._folder.name}/relay"
        self.member = {"endpoint": f"unix:{path}"}
        self._server = await asyncio.start_unix_server(self._serve, path)
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self.cut()
        self._folder.cleanup()

    def cut(self):
        """Breaks the connections, and loses what is held. New connections work, unless it `refuses`."""
        for end in self._ends:
            end.transport.abort()
        self._ends, self.cuts = [], self.cuts + 1
        self.requests.resume()
        self.responses.resume()

    async def has_refused(self, count):
        await eventually(f"the app has tried to connect {count} times", lambda: self.refusals >= count)

    async def _serve(self, from_app, to_app):
        with suppress(OSError):
            if self.refuses:
                self.refusals += 1
            else:
                self._ends.append(to_app)
                from_sidecar, to_sidecar = await asyncio.open_connection(*self._address)
                self._ends.append(to_sidecar)
                await asyncio.gather(
                    self._copy(from_app, to_sidecar, self.requests),
                    self._copy(from_sidecar, to_app, self.responses),
                )
        to_app.close()

    async def _copy(self, source, sink, direction):
        with suppress(OSError):
            while data := await source.read(1 << 16):
                await direction.carry(data)
                if self.responses.carried > self.cut_at:
                    self.cut_at = math.inf
                    self.cut()
                if sink.is_closing():
                    break
                sink.write(data)
                await sink.drain()
        sink.close()
