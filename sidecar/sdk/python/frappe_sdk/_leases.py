"""This replica's claims on leases.

Only the app's own clock decides how long a lease is held, so a sidecar that is frozen or gone cannot keep
a task running. A lease that is lost stays lost, even if a renewal arrives afterwards.
"""

import asyncio
import time
from typing import Any, NamedTuple

from . import _log_pb2 as pb
from ._error import Failed, Outcome, Reason

# The sidecar's limits. It would end the stream for good over a claim that breaks them.
MAX_CLAIMS = 256
MAX_NAME_BYTES = 128
MIN_SECONDS, MAX_SECONDS = 1, 3600


class Token(NamedTuple):
    """A fencing token. Each grant of a lease has a higher one than all grants before it."""

    epoch: int
    number: int


class Lease:
    """What a task knows of the lease under which it runs."""

    def __init__(self, token: Token, until: float) -> None:
        self.token = token
        """Send it along with each request to a resource that refuses tokens below the highest it has seen."""
        self._until = until

    def is_held(self) -> bool:
        """Asks the clock, so it is right even just after the process was frozen, and on any thread."""
        return time.monotonic() < self._until


class Claim:
    def __init__(self, request: pb.Claim) -> None:
        self.request = request
        self.lease: Lease | None = None
        self.lost: asyncio.Future[Any] = asyncio.get_running_loop().create_future()
        self.released: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._timer: asyncio.TimerHandle | None = None

    def grant(self, token: Token, until: float) -> None:
        if self.lease and (self.lease.token != token or not self.lease.is_held()):
            self.end()
        elif until > time.monotonic() and not self.lost.done():
            self.lease = self.lease or Lease(token, until)
            self.lease._until = until = max(until, self.lease._until)
            if self._timer:
                self._timer.cancel()
            self._timer = asyncio.get_running_loop().call_later(until - time.monotonic(), self.end)

    def end(self) -> None:
        if self._timer:
            self._timer.cancel()
        if self.lease:
            self.lease._until = float("-inf")
        if not self.lost.done():
            self.lost.set_result(None)


class Leases:
    def __init__(self) -> None:
        self._claims: dict[int, Claim] = {}
        self._last = self._sent_on_stream = 0
        self._releases: list[int] = []

    def claim(self, name: str, seconds: float) -> Claim:
        if not 1 <= (length := len(name.encode())) <= MAX_NAME_BYTES:
            raise ValueError(f"a lease's name must have 1 to {MAX_NAME_BYTES} bytes, not {length}")
        if not MIN_SECONDS <= seconds <= MAX_SECONDS:
            raise ValueError(f"a lease must last {MIN_SECONDS} to {MAX_SECONDS} seconds, not {seconds}")
        if len(self._claims) >= MAX_CLAIMS:
            message = f"a replica may hold or wait for {MAX_CLAIMS} leases"
            raise Failed(Reason.OVERLOADED, Outcome.NOT_COMMITTED, message)
        self._last += 1
        request = pb.Claim(id=self._last, name=name, duration_millis=round(seconds * 1000))
        claim = self._claims[self._last] = Claim(request)
        return claim

    def release(self, claim: Claim) -> None:
        self._claims.pop(claim.request.id).end()
        claim.released.set_result(None)
        self._releases.append(claim.request.id)

    def start_stream(self) -> None:
        self._sent_on_stream = 0

    def fill(self, request: pb.AttachRequest) -> None:
        # The sidecar takes a message's claims before its releases, and so could count too many.
        if self._releases and not request.HasField("hello"):
            request.releases.extend(self._releases)
            self._releases.clear()
        elif self._sent_on_stream < self._last:
            request.claims.extend(
                claim.request for id, claim in self._claims.items() if id > self._sent_on_stream
            )
            self._sent_on_stream = self._last
        if self._claims and request.ListFields():
            request.clock_millis = int(time.monotonic() * 1000)

    def granted(self, grant: pb.Granted) -> None:
        if claim := self._claims.get(grant.claim):
            claim.grant(Token(grant.token.epoch, grant.token.number), grant.until_millis / 1000)

    def stop(self) -> None:
        for claim in self._claims.values():
            claim.end()

    async def tasks_end_within(self, seconds: float) -> bool:
        if tasks := [claim.released for claim in self._claims.values() if claim.lease]:
            await asyncio.wait(tasks, timeout=seconds)
        return all(task.done() for task in tasks)
