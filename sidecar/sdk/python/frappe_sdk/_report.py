"""Tells the sidecar how far the app has come, and keeps the commands' deadlines."""

import asyncio
import logging
import time

from grpc import aio

from . import _log_pb2 as pb
from ._shared import REPORT_OVERDUE_SECONDS, Shared
from ._sidecar import decode, encode, failure_of_call, log, passes

REPORT_SECONDS = 1

# One sweep for all deadlines is cheaper than a timer for each command.
SWEEP_SECONDS = 0.5


async def run(shared: Shared) -> None:
    last = pb.ReportAppliedRequest()
    while True:
        try:
            async with asyncio.timeout(REPORT_SECONDS):
                await shared.report_due.wait()
        except TimeoutError:
            pass
        quiet = not shared.report_due.is_set()
        shared.report_due.clear()
        if shared.machine.away or shared.stopped.done():
            continue
        last = _next_report(shared, last, quiet)
        try:
            await shared.client.report_applied(last)
        except aio.AioRpcError as error:
            failure = failure_of_call(error)
            log.log(logging.DEBUG if passes(failure) else logging.WARNING, "a report failed: %s", failure)
        shared.pause_at = time.monotonic() + REPORT_OVERDUE_SECONDS


def _next_report(shared: Shared, last: pb.ReportAppliedRequest, quiet: bool) -> pb.ReportAppliedRequest:
    # Members can compare hashes only at positions that they have in common: the fixed ones, and the end
    # of a log that has stopped growing.
    machine = shared.machine
    applied, digest = machine.committed, last.state_hash
    if machine.hashes:
        applied, digest = machine.hashes.popleft()
    elif decode(last.applied) != applied:
        digest = b""
    elif not digest and quiet and machine.is_settled():
        digest = machine.state.state_hash() or b""
    if machine.hashes:
        shared.report_due.set()
    durable = machine.state.durable()
    return pb.ReportAppliedRequest(
        applied=encode(applied),
        durable=encode(durable) if durable else None,
        version=shared.options.version,
        state_hash=digest,
        periodic=True,
    )


async def sweep(shared: Shared) -> None:
    while True:
        await asyncio.sleep(SWEEP_SECONDS)
        shared.commands.expire(time.monotonic())
