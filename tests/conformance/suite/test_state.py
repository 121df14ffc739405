"""Where an app's state comes from and how it is compared: snapshots, durable state and hashes."""

import asyncio
import json

from harness import SHORT_LOG, eventually

from .app import MAX_COMMAND_BYTES, outcome_of
from .group import FILLER
from .relay import Relay

GROUP = ("--replicas", "1", SHORT_LOG)

# Three times what one gRPC message may hold.
BALLAST = 12 << 20


async def test_an_app_that_restarts_loads_the_snapshot_and_applies_only_what_follows(group):
    (member,), (app,) = group.members, await group.apps()
    await asyncio.gather(app.execute("timer far 3600000"), *(app.add(number) for number in range(100)))
    await group.clip(member, app)
    await app.add("after the snapshot")
    state, cursor = await app.request("read"), await app.request("cursor")
    await app.kill()

    (app,) = await group.apps()
    assert (await app.request("read_local"), await app.request("cursor")) == (state, cursor)
    stats = await app.request("stats")
    assert stats["restores"] == 1 and stats["applied"] <= cursor[1] - 101
    assert await app.add("after the restart") == len(state["words"]) + 1


async def test_a_durable_app_replays_only_the_tail(new_group, tmp_path):
    group = await new_group("--replicas", "1")
    (member,), (writer,), file = group.members, await group.apps(), tmp_path / "state"
    app = await group.start(member, file=file)
    await asyncio.gather(*(app.add(number) for number in range(50)))

    for stop in "close", "kill":
        await app.add(f"stored-before-{stop}")
        await eventually("the app has flushed", lambda stop=stop: f"before-{stop}" in text_of(file))
        await getattr(app, stop)()
        for number in range(5):
            await writer.add(f"tail-{number}")
        app = await group.start(member, file=file)
        assert await app.request("read_local") == await writer.request("read")
        assert await app.request("stats") == {"applied": 5, "restores": 0, "rollbacks": 0}


def text_of(file):
    return file.read_text() if file.exists() else ""


async def test_a_durable_app_that_is_too_far_behind_loads_the_snapshot_and_stores_it(group, tmp_path):
    (member,), (writer,), file = group.members, await group.apps(), tmp_path / "state"
    await (await group.start(member, file=file)).close()
    await writer.add("missed")
    await group.clip(member, writer)

    for restores in 1, 0:
        app = await group.start(member, file=file)
        assert await app.request("read") == await writer.request("read")
        assert (await app.request("stats"))["restores"] == restores
        await app.close()


async def test_a_second_app_on_the_same_storage_is_refused_until_the_first_has_gone(group, tmp_path):
    (member,), file = group.members, tmp_path / "state"
    first = await group.start(member, file=file)
    second = group.launcher.launch(member["endpoint"], file=file)
    assert await second.exit_status() == 1
    assert second.errors(), "the app does not say why"

    await group.start(member, file=tmp_path / "other")
    count = await first.add("still served")
    await first.close()
    assert await (await group.start(member, file=file)).add("taken over") == count + 1


async def test_a_command_that_a_snapshot_has_skipped_is_reported_as_committed(group):
    (member,), (other,) = group.members, await group.apps()
    async with Relay(member) as relay:
        app = await group.start(relay.member)
        count = await app.add("answered")
        relay.responses.hold()
        skipped = app.add("skipped")
        await other.until("the word has committed", lambda state: len(state["words"]) > count)
        relay.refuses = True
        relay.cut()
        await group.clip(member, other)
        relay.refuses = False
        assert await outcome_of(skipped) == "committed"
        assert await app.add("next") == count + 2
        assert (await app.words())[-3:] == ["answered", "skipped", "next"]


async def test_more_of_the_largest_commands_than_may_be_pending_wait_and_keep_their_order(group):
    (app,) = await group.apps()
    count, answers = len(await app.words()), []
    for number in range(9):
        answers += [app.add(number), app.execute("." * MAX_COMMAND_BYTES)]
    assert await asyncio.gather(*answers) == [count + 1 + index // 2 for index in range(18)]


async def test_a_command_that_finds_no_room_in_time_is_not_committed(group):
    async with Relay(group.members[0]) as relay:
        app = await group.start(relay.member, timeout_ms=1000)
        relay.requests.hold()
        # With what each counts besides its length, seven of these may be pending.
        answers = [app.execute("." * MAX_COMMAND_BYTES) for _ in range(8)]
        for answer in answers[:-1]:
            await outcome_of(answer)
        assert await outcome_of(answers[-1]) == "not_committed"
        await app.kill()


async def test_a_large_snapshot_is_saved_as_of_its_cursor_and_a_load_that_breaks_off_is_repeated(new_group):
    group = await new_group(*GROUP)
    (member,), (writer,) = group.members, await group.apps()
    await writer.execute(f"ballast {BALLAST}")

    async def is_saved():
        # Commands go on during the upload. Those at even positions add a word.
        await asyncio.gather(*(writer.execute(command) for command in ["add word", FILLER[:3000]] * 20))
        return (await group.status(member)).snapshot.length > 0

    await eventually("a snapshot is saved", is_saved)
    cursor, content = await group.snapshot(member)
    line, ballast = content.split(b"\n", 1)
    words = ["word"] * (cursor.position // 2)
    assert json.loads(line) == {"words": words, "timers": {}, "fired": [], "ballast": BALLAST}
    is_intact = ballast == (bytes(range(251)) * (BALLAST // 251 + 1))[:BALLAST]
    assert is_intact, f"the snapshot has {len(ballast)} bytes of ballast, and they are not the right ones"

    async with Relay(member) as relay:
        relay.cut_at = BALLAST // 2
        app = await group.start(relay.member)
        assert relay.cuts == 1 and relay.responses.carried > BALLAST
        assert await app.request("read_local") == await writer.request("read")


async def test_a_state_whose_hash_differs_is_reported(new_group):
    group = await new_group()
    first, second, odd = group.members
    app, *_ = await asyncio.gather(group.start(first), group.start(second), group.start(odd, salt="odd"))
    await app.add("hashed")

    async def has_diverged():
        return "StateDiverged" in [condition.type for condition in (await group.status(odd)).conditions]

    await eventually("the odd one out knows it", has_diverged)


async def test_an_app_reports_while_it_works_through_a_backlog_of_short_responses(new_group):
    group = await new_group("--replicas", "1")
    (member,), (app,) = group.members, await group.apps()
    app.freeze()
    end = await group.propose(member, ["slow 40"] * 120)
    app.thaw()
    reported = set()

    async def has_caught_up():
        reported.add((await group.status(member)).members[0].applied)
        return end in reported

    await eventually("the app has caught up", has_caught_up)
    # The sidecar's own request explains one of them.
    assert len(reported - {0, end}) >= 2, f"in five seconds of work it reported only {sorted(reported)}"
