"""The released app beside this one, and the rise of the store's version."""

import os
import random
import re
import signal

import pytest

from harness import FRAPPE, SHORT_LOG, eventually, send
from random_requests import Requests
from wire import NIL_ARRAY, OK, Line

REFUSAL = Line(
    "-TRYAGAIN this command needs version 2 of the store, and not every member's app is known to have it yet"
)

# Below feature level 4 a group has no app version, so only the store's own keeps old apps out.
NO_APP_VERSIONS = ["--feature-level", "3"]

# Runs the binary that is linked under the member's name. Without one, the app never starts.
APP = 'until [ -e "$0/$FRAPPE_MEMBER" ]; do sleep 0.1; done; exec "$0/$FRAPPE_MEMBER" example-kv'


@pytest.fixture
def old(need):
    return need(os.environ.get("FRAPPE_RELEASED_BIN", "FRAPPE_RELEASED_BIN"))


@pytest.fixture
def rollout(dev, connect, tmp_path):
    class Rollout:
        """A group whose members each run the app of a given binary, with a client for each."""

        async def start(self, *binaries, flags=()):
            for index, binary in enumerate(binaries):
                self.link(index, binary)
            flags = ["--replicas", str(len(binaries)), SHORT_LOG, *flags]
            self.group = dev(*flags, "--", "sh", "-c", APP, tmp_path)
            self.members = await self.group.members()
            self.clients = [await connect(member) for member in self.members]
            return self.clients

        def link(self, index, binary):
            (tmp_path / f"dev-{index}").unlink(missing_ok=True)
            (tmp_path / f"dev-{index}").symlink_to(os.path.abspath(binary))

        async def switch(self, index, binary):
            self.link(index, binary)
            await self.group.restart(self.members[index], "appPid")
            self.clients[index] = await connect(self.members[index])

        def log(self, index):
            return (self.group.dir / f"members/dev-{index}/app.log").read_text()

        async def snapshot_everywhere(self):
            """Writes until every member has a snapshot that it lacked before."""
            volumes = [self.group.dir / "members" / member["name"] for member in self.members]
            before = set(self.group.dir.rglob("snapshot-*"))

            def attempt():
                self.clients[0](["SET", "filler", "x" * 30_000])
                return all(set(volume.rglob("snapshot-*")) - before for volume in volumes)

            # The first may have been under way already.
            for _ in range(2):
                await eventually("every member has a new snapshot", attempt)
                before = set(self.group.dir.rglob("snapshot-*"))

        def assert_equal_states(self):
            digests = [client("DEBUG DIGEST") for client in self.clients]
            assert isinstance(digests[0], bytes) and len(set(digests)) == 1, digests

    return Rollout()


def store_version(client):
    client("DBSIZE")
    return int(re.search(rb"store_version:(\d+)", client("INFO server"))[1])


async def test_old_and_new_apps_keep_equal_states_and_read_each_others_snapshots(rollout, old):
    clients = await rollout.start(old, FRAPPE, old)
    requests = Requests(random.Random(1))
    for binaries in [(FRAPPE, old, old), (old, FRAPPE, FRAPPE)]:
        # Each app gets every kind of request. A pipeline waits for the version only once.
        for client in clients:
            batch = [request for _ in range(300) for request in requests.any() if request[0] != "MULTI"]
            client.pipeline(batch)
            rollout.assert_equal_states()
        await rollout.snapshot_everywhere()
        for index, binary in enumerate(binaries):
            restores = rollout.log(index).count("restored the state")
            await rollout.switch(index, binary)
            assert rollout.log(index).count("restored the state") > restores
            rollout.assert_equal_states()
    assert store_version(clients[1]) == 1


async def test_an_old_app_applies_each_write_that_a_new_one_lets_through_alike(rollout, old):
    new, _ = await rollout.start(FRAPPE, old)
    requests = Requests(random.Random(2))
    batch = [request for _ in range(1500) for request in requests.any() if request[0] != "MULTI"]
    # Each request gets a key of its own, so that no later one hides what it did.
    for number, request in enumerate(batch):
        if len(request) > 1 and request[0] != "KEYS":
            request[1] = number
    new.pipeline([["SET", number, 5, "EX", 1000] for number in range(len(batch)) if number % 3])
    replies = new.pipeline(batch)
    assert replies.count(REFUSAL) > 100 and replies.count(OK) > 30
    rollout.assert_equal_states()


async def test_new_writes_are_refused_until_the_last_old_app_is_gone(rollout, old):
    clients = await rollout.start(FRAPPE, FRAPPE, old)
    pipeline = ["INCR n", "GETDEL n", "INCR n", "MULTI", "INCR n", "EXEC", "KEYS *"]
    first, refused, second, _, _, transaction, keys = clients[0].pipeline(pipeline)
    assert [first, refused, second, transaction, keys] == [1, REFUSAL, 2, REFUSAL, [b"n"]]

    # A transaction whose WATCH was refused must not run unguarded later.
    assert clients[0]("WATCH n") == REFUSAL
    await rollout.switch(2, FRAPPE)
    assert clients[0].pipeline(["MULTI", "INCR n", "EXEC"])[-1] == NIL_ARRAY
    assert store_version(clients[2]) == 1

    assert clients[1]("GETDEL n") == b"2"
    assert [store_version(client) for client in clients] == [2, 2, 2]


async def test_a_group_that_has_needed_no_new_write_can_go_back(rollout, old):
    clients = await rollout.start(FRAPPE, FRAPPE, FRAPPE, flags=NO_APP_VERSIONS)
    reads = ["INFO", "SCAN 0", "GETRANGE a 0 1", "EXPIRETIME a", "MULTI", "GET a", "EXEC"]
    assert clients[0].pipeline(["SET a 1 EX 1000", "INCR a", *reads])[-1] == [b"2"]
    await rollout.snapshot_everywhere()
    digest = clients[0]("DEBUG DIGEST")
    for index in range(3):
        await rollout.switch(index, old)
    assert [client("DEBUG DIGEST") for client in clients] == [digest] * 3


@pytest.mark.parametrize("has_risen", [False, True])
async def test_a_member_without_an_app_holds_up_new_writes_only_before_the_rise(rollout, has_risen):
    clients = await rollout.start(FRAPPE, FRAPPE, flags=NO_APP_VERSIONS)
    if has_risen:
        assert clients[0]("SETNX first 1") == 1
        await rollout.snapshot_everywhere()
    await rollout.group.run("scale", "3", "--no-wait")
    await rollout.group.until(
        "the new member has joined",
        lambda status: any(member.get("note") == "its app is not ready" for member in status["members"]),
    )
    # The restarted app has never seen every member at version 2.
    await rollout.switch(1, FRAPPE)
    replies = [client(["SETNX", index, 1]) for index, client in enumerate(clients)]
    assert replies == [1 if has_risen else REFUSAL] * 2


async def test_the_groups_app_version_keeps_an_old_app_out_and_lets_new_writes_in(rollout, old):
    clients = await rollout.start(FRAPPE, FRAPPE, FRAPPE)
    await rollout.group.until("the app version has risen", lambda status: status.get("appVersion") == 2)
    rollout.link(2, old)
    send(rollout.members[2]["appPid"], signal.SIGKILL)
    await rollout.group.until("the old app is refused", lambda status: "AppRefused" in str(status))
    assert store_version(clients[0]) == 1
    assert clients[0]("SETNX a 1") == 1


async def test_an_old_app_after_the_rise_is_reported_and_stops_at_the_first_snapshot(rollout, old):
    clients = await rollout.start(FRAPPE, FRAPPE, FRAPPE, flags=NO_APP_VERSIONS)
    assert clients[0]("SETNX a 1") == 1
    await rollout.switch(2, old)
    await eventually("another app reports it", lambda: "the app of dev-2 is too old" in rollout.log(0))

    await rollout.switch(2, FRAPPE)
    await rollout.snapshot_everywhere()
    rollout.assert_equal_states()
    rollout.link(2, old)
    send(rollout.members[2]["appPid"], signal.SIGKILL)
    await eventually("it stops", lambda: "the snapshot has format 2; this app reads 1" in rollout.log(2))
