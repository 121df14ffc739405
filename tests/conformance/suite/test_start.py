"""How an app starts, and how it fails to."""

import asyncio
import json
import subprocess

import pytest
from grpc import aio

from harness import PATIENCE

from .relay import Relay

GROUP = ("--replicas", "1")


@pytest.mark.parametrize("endpoint", ["http://127.0.0.1:7070", "7070"])
async def test_a_malformed_endpoint_is_refused(launcher, endpoint):
    app = launcher.launch(endpoint)
    assert await app.exit_status() == 1
    assert app.errors(), "the app does not say why"


async def test_a_sidecar_without_attach_is_named_as_too_old(launcher):
    # A server without services answers UNIMPLEMENTED, as such a sidecar does.
    server = aio.server()
    port = server.add_insecure_port("127.0.0.1:0")
    await server.start()
    try:
        app = launcher.launch(f"127.0.0.1:{port}")
        assert await app.exit_status() == 1
        assert "0.3.0" in app.errors()
    finally:
        await server.stop(None)


async def test_an_app_waits_for_its_sidecar_and_has_caught_up_when_it_is_ready(group):
    (writer,) = await group.apps()
    await asyncio.gather(*(writer.add(number) for number in range(200)))
    async with Relay(group.members[0]) as relay:
        relay.refuses = True
        starting = asyncio.create_task(group.start(relay.member))
        await relay.has_refused(3)
        assert not starting.done()
        relay.refuses = False
        app = await starting
        assert await app.words("read_local") == await writer.words()
        await app.close()


async def test_no_proxy_from_the_environment_is_used(group, monkeypatch):
    callers = []

    def hang_up(_, writer):
        callers.append(writer)
        writer.close()

    async with await asyncio.start_server(hang_up, "127.0.0.1", 0) as proxy:
        url = f"http://127.0.0.1:{proxy.sockets[0].getsockname()[1]}"
        for name, value in {"grpc_proxy": url, "https_proxy": url, "http_proxy": url, "no_proxy": ""}.items():
            monkeypatch.setenv(name, value)
            monkeypatch.setenv(name.upper(), value)
        app = await group.start(group.members[0])
        await app.add("direct")
    assert not callers


async def test_the_benchmark_prints_its_rate(new_group):
    group = await new_group(*GROUP)
    (member,), launcher = group.members, group.launcher
    printed = await asyncio.to_thread(
        subprocess.check_output,
        [*launcher.command, "bench", "1"],
        cwd=launcher.directory,
        env=launcher.environment(member["endpoint"]),
        stdin=subprocess.DEVNULL,
        timeout=PATIENCE,
    )
    rate = json.loads(printed)["commands_per_second"]
    # It has run for at least a second, and may have rounded.
    assert 0 < rate <= (await group.status(member)).committed.position + 1
