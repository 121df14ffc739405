"""Commands, reads, timers and leases together, under faults in an order that a seed decides."""

import asyncio
import itertools
import os
import random
import time
from contextlib import suppress

from harness import SHORT_LOG, eventually

from .app import Gone, Refused
from .checks import check_lease, check_timers, repeated, tenures
from .group import FILLER

LEASES = "first", "second"
LEASE_MILLIS = 1000

# One for each member's app. Frequent hashes let the sidecars compare the states on the way.
KINDS = "plain", "durable", "speculative"
HASH_EVERY = 16


class History:
    """What the clients were told."""

    def __init__(self):
        self.results, self.outcomes, self.timers, self.reads = {}, {}, set(), []

    def longest(self):
        return max(self.results.values(), default=0)

    def check(self, state):
        words = state["words"]
        assert repeated(words) == [], "these words were doubled"
        places = {word: place for place, word in enumerate(words, 1)}
        wrong = {word: result for word, result in self.results.items() if places.get(word) != result}
        assert wrong == {}, "these words are lost, or are not where their results said"
        for word, outcome in self.outcomes.items():
            assert outcome == "unknown" or (word in places) == (outcome == "committed"), (word, outcome)
        for app in {word.split("/")[0] for word in words}:
            numbers = [int(word.split("/")[1]) for word in words if word.startswith(f"{app}/")]
            assert numbers == sorted(numbers), f"the words of {app} are out of order"
        for seen in self.reads:
            assert seen == words[: len(seen)], "a read saw words that were not committed"

        check_timers(state)
        assert self.timers <= {name for name, _, _ in state["fired"]}, "a timer was lost"


class Clients:
    """The load on one app, which is paced so that it takes little CPU. It ends when the app does."""

    def __init__(self, app, history, dice):
        self._app, self._history, self._dice = app, history, dice
        self._numbers = itertools.count()

    def all(self):
        steps = [self._write, self._read, self._set_timer]
        steps += [lambda name=name: self._hold(name) for name in LEASES]
        return map(self._repeat, steps)

    async def _repeat(self, step):
        with suppress(Gone):
            while True:
                await step()
                await asyncio.sleep(self._dice.uniform(0.02, 0.2))

    async def _write(self):
        words = [f"{self._app}/{next(self._numbers)}" for _ in range(3)]
        answers = {word: self._app.add(word) for word in words}
        for word, answer in answers.items():
            try:
                self._history.results[word] = await answer
            except Refused as refusal:
                self._history.outcomes[word] = refusal.outcome
        with suppress(Refused):
            await self._app.execute(FILLER[:4000])

    async def _read(self):
        acknowledged = self._history.longest()
        words = await self._app.words()
        assert len(words) >= acknowledged, f"{self._app} served a stale read"
        self._history.reads.append(words)

    async def _set_timer(self):
        name = f"{self._app}/{next(self._numbers)}"
        with suppress(Refused):
            await self._app.execute(f"timer {name} {self._dice.randrange(800)}")
            self._history.timers.add(name)

    async def _hold(self, name):
        count = len(tenures([self._app], name))
        claim = self._app.send("lease", name=name, millis=LEASE_MILLIS)
        while not claim.done() and len(tenures([self._app], name)) == count:
            await asyncio.wait([claim], timeout=0.05)
        # The first lease is always kept until a fault takes it.
        await asyncio.wait([claim], timeout=None if name == LEASES[0] else self._dice.uniform(0.1, 0.6))
        if not claim.done():
            await self._app.release(name)
        await claim


class Nemesis:
    def __init__(self, group, dice, tasks):
        self.history, self.apps = History(), {}
        self._group, self._dice, self._tasks = group, dice, tasks
        self._members, self._clients = dict(zip(KINDS, group.members, strict=True)), []

    async def run(self):
        await asyncio.gather(*map(self._start, KINDS))
        faults = [
            self._kill_app,
            self._freeze_app,
            self._kill_sidecar,
            self._freeze_sidecar,
            self._kill_every_sidecar,
            self._replace_member,
        ]
        self._dice.shuffle(faults)
        for fault in faults:
            await self._progress()
            print(time.strftime("%H:%M:%S", time.gmtime()), fault.__name__.strip("_"))
            await fault()
        await self._progress()
        for client in self._clients:
            client.cancel()

    async def _start(self, kind):
        member = self._members[kind]
        settings = {
            "plain": {},
            "durable": {"file": self._group.scratch / f"{member['name']}.state"},
            "speculative": {"speculative": "checkpoint"},
        }
        app = self.apps[kind] = await self._group.start(member, hash_every=HASH_EVERY, **settings[kind])
        clients = Clients(app, self.history, random.Random(self._dice.random()))
        self._clients += map(self._tasks.create_task, clients.all())

    def _grants(self, name):
        return tenures(self._group.launcher.apps, name)

    async def _progress(self):
        words, grants = len(self.history.results) + 30, len(self._grants(LEASES[1])) + 1
        await eventually("words are added", lambda: len(self.history.results) >= words)
        await eventually("a lease changes hands", lambda: len(self._grants(LEASES[1])) >= grants)

    async def _holder(self):
        """The kind of the app that was last granted the first lease, once that is one that still runs."""

        def attempt():
            last = self._grants(LEASES[0])[-1:]
            return next((kind for kind, app in self.apps.items() if last and app is last[0].app), None)

        return await eventually("a running app holds the lease", attempt)

    async def _taken_from(self, kind):
        await eventually("the lease moves", lambda: self._grants(LEASES[0])[-1].app is not self.apps[kind])
        await self._progress()

    async def _kill_app(self):
        kind = self._dice.choice(KINDS)
        await self.apps[kind].kill()
        await self._start(kind)

    async def _freeze_app(self):
        kind = await self._holder()
        self.apps[kind].freeze()
        await self._taken_from(kind)
        self.apps[kind].thaw()

    async def _kill_sidecar(self):
        await self._group.restart(await self._group.leader())

    async def _freeze_sidecar(self):
        kind = await self._holder()
        self._group.freeze(self._members[kind])
        await self._taken_from(kind)
        self._group.thaw(self._members[kind])

    async def _kill_every_sidecar(self):
        await self._group.restart(*self._group.members)

    async def _replace_member(self):
        kind = self._dice.choice(KINDS)
        await self._group.dev.run("replace", self._members[kind]["name"])
        await self.apps[kind].kill()
        present = {member["name"]: member for member in await self._group.settled()}
        for other in set(KINDS) - {kind}:
            self._members[other] = present.pop(self._members[other]["name"])
        (self._members[kind],) = present.values()
        await self._start(kind)


async def test_nothing_is_lost_doubled_early_or_held_twice_under_faults(new_group):
    seed = int(os.environ.get("CONFORMANCE_SEED") or random.randrange(2**32))
    print(f"CONFORMANCE_SEED={seed}")
    group = await new_group(SHORT_LOG)
    async with asyncio.TaskGroup() as tasks:
        nemesis = Nemesis(group, random.Random(seed), tasks)
        await nemesis.run()
    apps = list(nemesis.apps.values())

    # Each app's last command follows all that it still had in flight.
    await asyncio.gather(*(app.execute("last") for app in apps))

    async def at_rest():
        state = await apps[0].request("read")
        return not state["timers"] and state

    state = await eventually("every timer has fired", at_rest)
    for app in apps:
        assert await app.request("read") == state
    nemesis.history.check(state)
    for name in LEASES:
        check_lease(group.launcher.apps, name)
    for member in group.members:
        status = await group.status(member)
        assert "StateDiverged" not in [condition.type for condition in status.conditions]
        assert status.snapshot.length, f"{member['name']} has no snapshot"
    grants = sum(len(app.tenures) for app in group.launcher.apps)
    print(f"{len(state['words'])} words, {len(state['fired'])} timers, {grants} grants")
