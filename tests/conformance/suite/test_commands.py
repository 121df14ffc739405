"""Commands and reads, on a group of three: their order, their results and their errors."""

import asyncio

from harness import eventually

from .app import MAX_COMMAND_BYTES, outcome_of
from .relay import Relay


def counting(after, count):
    """The results of so many words that are added after `after` others."""
    return list(range(after + 1, after + count + 1))


async def test_each_command_gets_its_own_result_and_every_member_applies_it(group):
    apps = await group.apps()
    before, words = await apps[0].words(), ["one", "two words", "drei Wörter ✓"]
    for count, (app, word) in enumerate(zip(apps, words, strict=True), len(before) + 1):
        assert await app.add(word) == count
        assert (await app.words("read_local"))[-1] == word
        assert await app.execute("") == count
    for app in apps:
        assert await app.words() == before + words


async def test_pipelines_of_several_apps_on_one_member_and_on_others_each_keep_their_order(group):
    apps = [*await group.apps(), await group.start(group.members[0])]
    answers = {
        (index, turn): app.add(f"{index}.{turn}") for turn in range(200) for index, app in enumerate(apps)
    }
    results = dict(zip(answers, await asyncio.gather(*answers.values()), strict=True))
    words = await apps[-1].words()
    assert len(words) == min(results.values()) - 1 + len(results)
    for (index, turn), result in results.items():
        assert words[result - 1] == f"{index}.{turn}"
        assert turn == 0 or result > results[index, turn - 1]

    await apps.pop().close()
    assert await apps[0].add("alone again") == len(words) + 1


async def test_a_read_on_any_member_sees_the_write_that_just_returned_on_another(group):
    apps = await group.apps()

    async def client(offset):
        for turn in range(offset, offset + 15):
            count = await apps[turn % 3].add("seen")
            assert len(await apps[(turn + 1) % 3].words()) >= count

    await asyncio.gather(*map(client, range(4)))


async def test_an_app_that_lags_serves_local_reads_and_makes_the_others_wait(group):
    writer, *_ = await group.apps()
    async with Relay(group.members[1]) as relay:
        app = await group.start(relay.member)
        before, cursor = await app.words(), await app.request("cursor")
        relay.responses.hold()
        await writer.add("late")
        written = await writer.request("cursor")
        assert written == [cursor[0], cursor[1] + 1]

        reads = [app.request("read"), app.request("read_after", cursor=written)]
        assert await app.words("read_local") == await app.words("read_after", cursor=cursor) == before
        assert await app.request("cursor") == cursor
        relay.responses.resume()
        for read in reads:
            assert (await read)["words"] == [*before, "late"]


async def test_a_read_is_not_served_by_the_barrier_of_an_earlier_one(group):
    writer, *_ = await group.apps()
    async with Relay(group.members[1]) as relay:
        app = await group.start(relay.member)
        relay.responses.hold()
        first = app.request("read")
        # The sidecar answers this read no earlier than the first, whose answer is thus on its way.
        await app.request("stats")
        await (await group.apps())[1].words()

        group.freeze(group.members[1])
        await writer.add("between the reads")
        second = app.request("read")
        await app.request("stats")
        relay.responses.resume()
        await asyncio.wait([first], timeout=0.5)
        group.thaw(group.members[1])
        assert (await second)["words"][-1] == "between the reads"
        await first


async def test_what_a_broken_connection_has_lost_is_sent_again_and_commits_once(group):
    other, *_ = await group.apps()
    async with Relay(group.members[0]) as relay:
        app = await group.start(relay.member)
        # The sidecar takes an app's first command only once the app has taken its memo.
        await app.add("answered")
        before = await other.words()

        # The first word commits unanswered, and the second never reaches the sidecar.
        relay.responses.hold()
        answers = [app.add("unanswered")]
        await other.until("the first word has committed", lambda state: state["words"] != before)
        relay.requests.hold()
        answers.append(app.add("unsent"))
        read = app.request("read")
        await eventually("a request is held", lambda: relay.requests.held)
        await app.request("stats")
        relay.cut()
        assert await asyncio.gather(*answers) == counting(len(before), 2)
        assert "unanswered" in (await read)["words"]
        assert await app.add("next") == len(before) + 3
    assert await other.words() == [*before, "unanswered", "unsent", "next"]


async def test_commands_in_flight_commit_once_and_in_order_while_the_sidecar_is_killed(group):
    apps = await group.apps()
    member = await group.leader()
    app = apps[group.members.index(member)]
    before, answers = await app.words(), []

    def submit(count):
        answers.extend(app.add(f"k{len(answers)}") for _ in range(count))

    for _ in range(3):
        submit(300)
        await answers[-300]
        submit(100)
        restart = asyncio.create_task(group.restart(member))
        while not restart.done():
            submit(10)
            await asyncio.wait([restart], timeout=0.05)
        await restart
    assert await asyncio.gather(*answers) == counting(len(before), len(answers))
    for each in apps:
        assert await each.words() == before + [f"k{number}" for number in range(len(answers))]


async def test_a_command_that_is_too_large_is_not_committed_and_the_next_one_is(group):
    app, *_ = await group.apps()
    count = len(await app.words())
    answers = [app.add("before"), app.add("x" * (MAX_COMMAND_BYTES - len("add ") + 1)), app.add("after")]
    assert await outcome_of(answers.pop(1)) == "not_committed"
    assert await asyncio.gather(*answers) == counting(count, 2)


async def test_without_a_quorum_the_outcome_is_unknown_and_only_reads_without_a_barrier_work(group):
    own, *others = group.members
    steady, *_ = await group.apps()
    hasty = await group.start(own, timeout_ms=1000)
    before, cursor = await steady.words(), await steady.request("cursor")
    await hasty.until("the app has caught up", lambda state: state["words"] == before)

    group.freeze(*others)
    write, read, patient = hasty.add("in doubt"), hasty.request("read"), steady.request("read")
    assert await outcome_of(write) == "unknown"
    await outcome_of(read)
    assert await steady.words("read_local") == await steady.words("read_after", cursor=cursor) == before
    assert not patient.done()

    # The command stays pending although its caller has given up.
    group.thaw(*others)
    await patient
    await hasty.until("the word has committed after all", lambda state: state["words"] != before)
    assert await steady.words() == [*before, "in doubt"]
