"""A local group whose apps the tests start themselves, and the faults that they give its sidecars."""

import asyncio
import os
import signal

import grpc
from grpc import aio

from harness import NO_APP, PATIENCE, Dev, eventually, send

from .app import App

pb, rpc = grpc.protos_and_services("frappe/v1/log.proto")

# A member without an app must count as well, or the planner would answer faults that the tests do not mean.
IGNORE_APPS = "--sidecar-arg=--app-timeout-ms=0"

# It changes no state, and three of them pass the limit of SHORT_LOG.
FILLER = "." * 30_000


class Launcher:
    """Starts the app under test, and keeps every process that it has started."""

    def __init__(self, config, scratch):
        self.apps, self._scratch = [], scratch
        self.command, self.directory = config.getoption("app"), config.getoption("app_dir")

    def environment(self, endpoint, **settings):
        """The setting `file=PATH` becomes the variable CONFORMANCE_FILE, and so on."""
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("CONFORMANCE_")}
        settings = {"timeout_ms": PATIENCE * 1000} | settings
        own = {f"CONFORMANCE_{name.upper()}": str(value) for name, value in settings.items()}
        return inherited | own | {"FRAPPE_ENDPOINT": endpoint}

    def launch(self, endpoint, **settings):
        log = self._scratch / f"app-{len(self.apps)}.log"
        self.apps.append(App(self.command, self.directory, self.environment(endpoint, **settings), log))
        return self.apps[-1]

    async def kill_all(self, but=()):
        await asyncio.gather(*(app.kill() for app in self.apps if app not in but))


class Group:
    def __init__(self, config, scratch, arguments):
        self.scratch, self.launcher = scratch, Launcher(config, scratch)
        self.dev = Dev(scratch, [*arguments, IGNORE_APPS, *NO_APP])
        self.members, self._residents, self._frozen = [], {}, set()

    async def formed(self):
        """Waits for a leader. The phase Ready would take two seconds longer."""

        def is_formed(status):
            return status["leader"] and all(member["pid"] for member in status["members"])

        self.members = (await self.dev.until("the group has a leader", is_formed))["members"]
        return self

    async def settled(self):
        """Waits until the planner has nothing left to do, and notes the members as they are then."""
        self.members = await self.dev.members()
        return self.members

    async def start(self, member, **settings):
        """Starts an app on a member or on a relay, and waits until it is ready."""
        return await self.launcher.launch(member["endpoint"], **settings).ready()

    async def start_all(self, **settings):
        """Starts an app on each member, all at once, as a new group's apps start."""
        return await asyncio.gather(*(self.start(member, **settings) for member in self.members))

    async def failure(self, member, **settings):
        """Starts an app that has to exit with 1, and returns why it did."""
        app = self.launcher.launch(member["endpoint"], **settings)
        assert await app.exit_status() == 1
        return app.errors()

    async def apps(self):
        """One app for each member, in their order. These stay for the next test that shares the group."""

        async def resident(member):
            app = self._residents.get(member["name"])
            if not (app and app.is_running):
                app = self._residents[member["name"]] = await self.start(member)
            return app

        return await asyncio.gather(*map(resident, self.members))

    async def status(self, member):
        """What the member's sidecar says."""
        async with _connect(member) as channel:
            return await rpc.LogStub(channel).Status(
                pb.StatusRequest(), timeout=PATIENCE, wait_for_ready=True
            )

    async def condition(self, member, kind):
        """The message of this condition, if the member has it."""
        return next(
            (each.message for each in (await self.status(member)).conditions if each.type == kind), None
        )

    async def propose(self, member, commands):
        """Commits these one after another, with no app, and returns the position of the last."""
        async with _connect(member) as channel:
            for command in commands:
                request = pb.ProposeRequest(command=command.encode())
                response = await rpc.LogStub(channel).Propose(request, timeout=PATIENCE)
        return response.cursor.position

    async def snapshot(self, member):
        """The cursor and the bytes of the member's newest snapshot."""
        async with _connect(member) as channel:
            call = rpc.LogStub(channel).LoadSnapshot(pb.LoadSnapshotRequest(), timeout=PATIENCE)
            first, *rest = [part async for part in call]
        return first.snapshot.cursor, b"".join(part.data for part in rest)

    async def save_snapshots(self):
        """Runs `frappe snapshot`, which goes by the group's status, and that lags behind the apps."""
        await self.dev.until(
            "every member is ready", lambda status: all(m["ready"] for m in status["members"])
        )
        await self.dev.run("snapshot")

    async def clip(self, member, app):
        """Writes until the member has dropped all of its present log. The group needs SHORT_LOG."""
        await app.execute(FILLER)
        epoch, position = await app.request("cursor")

        async def is_clipped():
            await asyncio.gather(*(app.execute(FILLER) for _ in range(3)))
            request = pb.SubscribeRequest(after=pb.Cursor(epoch=int(epoch), position=position))
            async with _connect(member) as channel:
                first = await rpc.LogStub(channel).Subscribe(request, timeout=PATIENCE).read()
            return first.HasField("reset")

        await eventually(f"{app} has saved a snapshot, and the log is clipped", is_clipped)

    async def leader(self):
        async def attempt():
            for member in self.members:
                if (await self.status(member)).leader == member["name"]:
                    return member

        return await eventually("a member leads", attempt)

    async def follower(self):
        leader = await self.leader()
        return next(member for member in self.members if member is not leader)

    def freeze(self, *members):
        for member in members:
            self._frozen.add(member["pid"])
            send(member["pid"], signal.SIGSTOP)

    def thaw(self, *members):
        for member in members:
            self._frozen.discard(member["pid"])
            send(member["pid"], signal.SIGCONT)

    async def restart(self, *members):
        """Kills these sidecars, and waits until others run in their place."""
        self._frozen -= {member["pid"] for member in members}
        await asyncio.gather(*map(self.dev.restart, members))

    async def tidy(self):
        """Leaves only the apps that the next test may use."""
        self.thaw(*(member for member in self.members if member["pid"] in self._frozen))
        await self.launcher.kill_all(but=self._residents.values())

    async def stop(self):
        await self.launcher.kill_all()
        await asyncio.to_thread(self.dev.stop)


def _connect(member):
    options = {
        "grpc.enable_http_proxy": 0,
        "grpc.initial_reconnect_backoff_ms": 100,
        "grpc.max_reconnect_backoff_ms": 100,
    }
    return aio.insecure_channel(member["endpoint"], list(options.items()))
