"""Speculative apps that restart, lose their connection or need a session while the old voters are frozen."""

import asyncio
import signal
from dataclasses import dataclass
from typing import Any

import pytest
from frappe_sdk import _log_pb2 as pb
from grpc import aio

from harness import NO_APP, Dev, Line, eventually, send, within
from letters import Durable, Letters, text

Member = dict[str, Any]


@dataclass
class Group:
    """Three voters and two idle members, to which the manager turns when two voters freeze."""

    dev: Dev
    leader: Member
    followers: list[Member]
    spares: list[Member]

    def freeze(self) -> None:
        for member in self.followers:
            send(member["pid"], signal.SIGSTOP)

    def thaw(self) -> None:
        for member in self.followers:
            send(member["pid"], signal.SIGCONT)


@pytest.fixture
async def group(dev):
    running = dev("--replicas", "5", "--max-voters", "3", *NO_APP)
    members = await running.members()

    def with_role(role: str) -> list[Member]:
        return [member for member in members if member["role"] == role]

    group = Group(running, with_role("leader")[0], with_role("voter"), with_role("idle"))
    yield group
    group.thaw()


async def speculate(replica, command: bytes) -> int:
    return await (await replica.submit_speculative(command))


async def outlast_sessions(member: Member, idle_seconds: int) -> None:
    """Waits until a session that is opened now has expired in the speculative view, like all before it."""
    async with aio.insecure_channel(member["endpoint"], [("grpc.enable_http_proxy", 0)]) as channel:
        open_session = channel.unary_unary(
            "/frappe.v1.Log/OpenSession",
            pb.OpenSessionRequest.SerializeToString,
            pb.OpenSessionResponse.FromString,
        )
        opening = pb.OpenSessionRequest(idle_seconds=idle_seconds, early_answer=True)
        session = (await within(open_session(opening))).session
        call = channel.stream_stream(
            "/frappe.v1.Log/ProposeStream",
            pb.ProposeStreamRequest.SerializeToString,
            pb.ProposeStreamResponse.FromString,
        )()

        async def has_expired() -> bool:
            # A number that is skipped neither commits nor keeps the session alive.
            skipped = pb.ProposeRequest(session=session, sequence=9)
            await call.write(
                pb.ProposeStreamRequest(proposals=[skipped], early_answers=True, early_refusals=True)
            )
            return (await call.read()).answers[0].failure.reason == pb.REASON_SESSION_EXPIRED

        await eventually("the session has expired", has_expired)


async def test_an_app_that_restarts_in_an_outage_speculates_again_and_its_reads_still_wait(
    group, start, tmp_path
):
    disk = {}
    async with await start(Durable(disk), group.spares[0], speculative=True) as replica:
        await replica.execute(b"a")
        group.freeze()
        assert await speculate(replica, b"b") == 2

    async with await start(state := Durable(disk), group.spares[0], speculative=True) as replica:
        assert (state.text, state.applies, state.restores) == (b"ab", 1, 0)
        assert await speculate(replica, b"c") == 3
    assert disk["text"] == b"a"

    async with (
        Line(group.leader, tmp_path) as line,
        await start(Letters(), line.member, speculative=True) as replica,
    ):
        read = asyncio.create_task(text(replica))
        patient = await replica.submit(b"d")
        assert await speculate(replica, b"e") == 5
        # The session is still only speculative when the connection breaks.
        line.cut()
        assert await speculate(replica, b"f") == 6
        assert not read.done() and not patient.done()

        group.thaw()
        await asyncio.gather(read, patient)
        assert await replica.execute(b"g") == 7
        # If the followers elect each other, each sidecar submits its own commands again.
        assert sorted(await text(replica)) == list(b"abcdefg")


async def test_speculation_outlasts_the_session(group, start):
    replica = await start(Letters(), group.spares[0], speculative=True, session_idle_seconds=3)
    await replica.execute(b"a")
    group.freeze()
    assert await speculate(replica, b"b") == 2
    await outlast_sessions(group.spares[0], 3)
    assert await speculate(replica, b"c") == 3

    group.thaw()
    await eventually("the old voters are back", lambda: text(replica))
    # Whatever the replica sends again is queued before "d" commits, and so commits before "e".
    await replica.execute(b"d")
    await replica.execute(b"e")
    assert sorted(await text(replica)) == list(b"abcde")
