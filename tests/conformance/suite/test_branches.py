"""Apps that speculate while the old voters are frozen, on a branch that is validated or dies."""

import asyncio

from harness import eventually


async def group_with_spares(new_group):
    """Three voters, and two idle members to which the planner turns when two voters freeze."""
    group = await new_group("--replicas", "5", "--max-voters", "3")
    await group.settled()
    return group


async def start_apps(group, tmp_path):
    """On one idle member: an app with checkpoints, one without, a durable one, and one that never guesses."""
    spare = with_role(group, "idle")[0]
    return await asyncio.gather(
        group.start(spare, speculative="checkpoint"),
        group.start(spare, speculative="replay"),
        group.start(spare, speculative="checkpoint", file=tmp_path / "state"),
        group.start(spare),
    )


def with_role(group, role):
    return [member for member in group.members if member["role"] == role]


async def undone(app):
    stats = await app.request("stats")
    return {"restores": stats["restores"], "rollbacks": stats["rollbacks"]}


async def test_a_branch_that_is_validated_is_applied_once_and_only_then_counts_as_committed(
    new_group, tmp_path
):
    group = await group_with_spares(new_group)
    app, replaying, durable, cautious = apps = await start_apps(group, tmp_path)
    await app.add("committed")
    for each in apps:
        await each.words()
    cursor, before = await app.request("cursor"), [await undone(each) for each in apps]

    followers = with_role(group, "voter")
    group.freeze(*followers)
    patient = app.add("patient")
    assert await app.execute("timer due 0", speculative=True) == 2
    assert await replaying.add("guessed", speculative=True) == 3
    words = ["committed", "patient", "guessed"]
    waiting = [patient, app.request("read"), app.request("read_after", cursor=[cursor[0], cursor[1] + 1])]

    # An app that starts now needs no quorum of the old voters.
    late = await group.start(with_role(group, "idle")[1], speculative="replay")
    for each in app, replaying, durable, late:
        state = await each.until("the guess is applied", lambda state: state["words"] == words)
        assert state["fired"] == [] and await each.request("cursor") == cursor
    assert await cautious.words("read_local") == ["committed"]
    assert "patient" not in (tmp_path / "state").read_text()
    assert not any(answer.done() for answer in waiting)

    # With only one of them awake, every majority includes the leader, whose branch therefore lives.
    group.thaw(followers[0])
    assert await patient == 2
    for read in waiting[1:]:
        assert (await read)["words"] in (words[:1], words[:2], words)
    for each in [*apps, late]:
        await each.until("the timer has fired", lambda state: state["fired"])
        assert await each.words() == words
    assert [await undone(each) for each in apps] == before
    assert (await app.request("stats"))["applied"] == 4
    await eventually("the durable app has flushed", lambda: "guessed" in (tmp_path / "state").read_text())


async def test_a_dead_branch_is_undone_by_a_checkpoint_or_by_a_replay(new_group, tmp_path):
    group = await group_with_spares(new_group)
    app, replaying, durable, cautious = apps = await start_apps(group, tmp_path)
    frozen = with_role(group, "voter")
    awake = [member for member in group.members if member not in frozen]
    old = await group.start(frozen[0])
    await app.add("a")
    for each in apps:
        await each.words()
    before = [await undone(each) for each in apps]

    group.freeze(*frozen)
    patient = app.add("patient")
    assert await app.add("guessed", speculative=True) == 3
    for each in replaying, durable:
        await each.until("the guess is applied", lambda state: len(state["words"]) == 3)
    assert await cautious.words("read_local") == ["a"]
    reads = [each.request("read") for each in apps]

    # The old majority elects another leader first. Killing it drops the change that waits in its sockets.
    group.freeze(*awake)
    await group.restart(*frozen)
    assert await old.add("rival") == 2
    assert not any(answer.done() for answer in [patient, *reads])
    assert "patient" not in (tmp_path / "state").read_text()
    group.thaw(*awake)

    words = ["a", "rival", "patient", "guessed"]
    assert await patient == 3
    for read in reads:
        seen = (await read)["words"]
        assert seen == words[: len(seen)]
    assert await app.add("z") == 5
    for each in [*apps, old]:
        assert await each.words() == [*words, "z"]

    after = [await undone(each) for each in apps]
    grown = [{key for key in new if new[key] > was[key]} for was, new in zip(before, after, strict=True)]
    assert grown == [{"rollbacks"}, {"restores"}, {"rollbacks"}, set()]
