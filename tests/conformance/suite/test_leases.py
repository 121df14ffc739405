"""Leases, on a group of three. Each test has leases of its own."""

import asyncio
import time

from harness import eventually

from .checks import check_lease, stale_acts, tenures
from .relay import Relay

# Within a test, a lease of this length can change hands only by a release.
HOUR_MILLIS = 3_600_000
SHORT_MILLIS = 1500


async def acting(apps, name, count=1):
    """Waits until the lease has had so many holders among these apps, and the last has acted."""

    def attempt():
        grants = tenures(apps, name)
        return len(grants) >= count and grants[count - 1].acted_after and grants[count - 1]

    return await eventually(f"holder {count} of {name} acts", attempt)


async def acts_after(tenure, moment, claim):
    await eventually(f"{tenure} goes on", lambda: claim.done() or tenure.acted_after[-1] > moment)
    assert not claim.done(), f"{tenure} has ended as {claim.result()}"


async def test_one_claim_holds_a_lease_and_a_release_or_a_clean_stop_hands_it_on_at_once(group):
    apps = [*await group.apps(), await group.start(group.members[0])]
    claims = {app: app.lease("turns", HOUR_MILLIS) for app in apps}
    for turn in range(1, len(apps) + 1):
        tenure = await acting(apps, "turns", turn)
        await acts_after(tenure, time.monotonic() + 0.1, claims[tenure.app])
        assert len(tenures(apps, "turns")) == turn
        if turn == 2:
            await tenure.app.close()
        else:
            await tenure.app.release("turns")
            assert await claims[tenure.app] == "released"
    tokens = [tenure.token for tenure in tenures(apps, "turns")]
    assert tokens == sorted(tokens)
    check_lease(apps, "turns")


async def test_leases_of_different_names_are_held_together_and_one_can_be_claimed_again(group):
    app, *_ = await group.apps()
    kept, claim = app.lease("kept", HOUR_MILLIS), app.lease("again", HOUR_MILLIS)
    tenure, first = await acting([app], "kept"), await acting([app], "again")
    await app.release("again")
    assert await claim == "released"
    app.lease("again", HOUR_MILLIS)
    assert (await acting([app], "again", 2)).token > first.token
    await acts_after(tenure, time.monotonic(), kept)
    await asyncio.gather(app.release("kept"), app.release("again"))


async def test_a_lease_is_renewed_and_survives_a_quick_restart_of_its_sidecar(group):
    apps, member, seconds = await group.apps(), await group.follower(), 5
    holder = apps.pop(group.members.index(member))
    claim = holder.lease("renewed", seconds * 1000)
    tenure = await acting([holder], "renewed")
    apps[0].lease("renewed", seconds * 1000)
    await group.restart(member)
    # No grant of the old sidecar lasts that long.
    await acts_after(tenure, time.monotonic() + seconds, claim)
    assert tenures(apps, "renewed") == []

    await holder.release("renewed")
    assert (await acting(apps, "renewed")).token > tenure.token
    await apps[0].release("renewed")


async def test_the_lease_of_a_killed_app_passes_on(group):
    holder, rival, _ = await group.apps()
    holder.lease("killed", SHORT_MILLIS)
    tenure = await acting([holder], "killed")
    rival.lease("killed", SHORT_MILLIS)
    await holder.kill()
    assert (await acting([rival], "killed")).token > tenure.token
    await rival.release("killed")


async def test_a_frozen_app_sees_at_once_when_it_wakes_that_its_leases_are_lost(group):
    holder, rival, _ = apps = await group.apps()
    names, claims = [f"frozen-{number}" for number in range(4)], []
    for name in names:
        claims.append(holder.lease(name, SHORT_MILLIS))
        await acting([holder], name)
    holder.freeze()
    for name in names:
        rival.lease(name, HOUR_MILLIS)
    for name in names:
        await acting([rival], name)
    holder.thaw()
    assert await asyncio.gather(*claims) == ["lost"] * len(names)

    # One task may have been frozen between its check and its line, but hardly most of them.
    assert sum(stale_acts(tenures([holder], name)[0], tenures([rival], name)) for name in names) <= 2
    for name in names:
        check_lease(apps, name)
        await rival.release(name)


async def test_a_holder_whose_sidecar_is_frozen_stops_by_its_own_clock_before_the_next_begins(group):
    apps, member = await group.apps(), await group.follower()
    holder = apps.pop(group.members.index(member))
    claim = holder.lease("cut off", SHORT_MILLIS)
    await acting([holder], "cut off")
    apps[0].lease("cut off", HOUR_MILLIS)
    group.freeze(member)
    await acting(apps, "cut off")
    await asyncio.wait([claim], timeout=1)
    check_lease([holder, *apps], "cut off")
    assert await claim == "lost"

    # The lost claim is not revived, and a new one takes its turn.
    group.thaw(member)
    holder.lease("cut off", HOUR_MILLIS)
    await apps[0].release("cut off")
    await acting([holder], "cut off", 2)
    await holder.release("cut off")
    check_lease([holder, *apps], "cut off")


async def test_a_holder_whose_sidecar_is_gone_stops_before_the_next_begins(group):
    rival, *_ = await group.apps()
    async with Relay(group.members[1]) as relay:
        holder = await group.start(relay.member)
        claim = holder.lease("gone", SHORT_MILLIS)
        await acting([holder], "gone")
        rival.lease("gone", HOUR_MILLIS)
        # To the app, this is a sidecar that was killed and stays down.
        relay.refuses = True
        relay.cut()
        await acting([rival], "gone")
        await asyncio.wait([claim], timeout=1)
        check_lease([holder, rival], "gone")
        assert await claim == "lost"
    await rival.release("gone")


async def test_a_grant_that_arrives_after_its_time_begins_no_task(group):
    rival, *_ = await group.apps()
    async with Relay(group.members[0]) as relay:
        slow = await group.start(relay.member)
        await slow.add("attached")
        relay.responses.hold()
        slow.lease("late", SHORT_MILLIS)
        await slow.request("stats")
        # The word follows the claim, so the lease is the slow app's by the time that the rival asks.
        word = slow.add("claimed")
        await rival.until("the word has committed", lambda state: "claimed" in state["words"])
        rival.lease("late", HOUR_MILLIS)
        await acting([rival], "late")

        relay.responses.resume()
        await word
        await slow.words()
        assert slow.tenures == []
    await rival.release("late")
