"""The group's app version: when it rises, what entries and migrations see of it, and whom it refuses."""

import asyncio

from harness import eventually

ALONE = ("--replicas", "1")


async def risen(group, version):
    async def attempt():
        return all([(await group.status(member)).app_version == version for member in group.members])

    await eventually(f"the group's version is {version}", attempt)


async def upgrade(group, app, member, **settings):
    await app.close()
    return await group.start(member, **settings)


async def test_the_version_rises_with_the_last_member_and_a_replay_gives_entries_their_old_one(new_group):
    group = await new_group()
    apps, leader = await group.start_all(), await group.leader()
    await apps[0].execute("version")
    apps[:2] = await asyncio.gather(*(upgrade(group, apps[i], group.members[i], version=2) for i in (0, 1)))

    async def leader_knows():
        status = await group.status(leader)
        return sorted((each.app_version, each.applied) for each in status.members) == [(1, 1), (2, 1), (2, 1)]

    await eventually("the leader knows that two apps are new and have caught up", leader_knows)
    # A rise has no event that could fail to come. The leader has looked for work by the time of this tick.
    await apps[0].execute("timer later 500")
    await apps[0].until("the timer has fired", lambda state: state["fired"])
    await apps[0].execute("version")
    assert await apps[2].words() == ["v1", "v1"]

    # A member with no app holds it back as well.
    await apps[2].close()
    await apps[0].execute("version")
    position = await apps[0].position()
    apps[2] = await group.start(group.members[2], version=2)
    await risen(group, 2)
    await apps[2].execute("version")
    assert await apps[2].position() == position + 1, "a rise with no migration has taken a position"

    replayed = await upgrade(group, apps[0], group.members[0], version=2)
    for app in replayed, *apps[1:]:
        assert await app.words() == ["v1", "v1", "v1", "v2"]
    assert (await replayed.request("stats"))["applied"] == 5


async def test_the_versions_in_the_status_never_fall_through_restarts_and_an_old_app_is_refused(new_group):
    group = await new_group()
    apps = await group.start_all(version=3)
    await risen(group, 3)

    async def check():
        for member in group.members:
            status = await group.status(member)
            assert (status.app_version, status.lowest_app_version) == (3, 3), member["name"]

    await check()
    await asyncio.gather(*(app.kill() for app in apps))
    await check()
    await group.restart(await group.leader())
    await check()
    await group.restart(*group.members)
    await check()

    member = group.members[0]
    error = await group.failure(member, version=2)
    assert "version 2" in error and "version 3" in error
    assert await group.condition(member, "AppRefused")
    await check()
    app = await group.start(member, version=3)
    await app.execute("version")
    assert await app.words() == ["v3"]
    await check()


async def test_a_migration_runs_once_and_at_one_position_on_all_members(new_group, tmp_path):
    group = await new_group()
    apps = await group.start_all(version=2, migrations="2")
    await apps[0].add("first")
    assert (await apps[0].words(), await apps[0].position()) == (["migrated-2", "first"], 2)

    # One rise passes three versions, of which two have a migration. Commands go on meanwhile.
    new = {"version": 5, "migrations": "5,2,3"}
    settings = [new, new | {"file": tmp_path / "state"}, new]

    def start_anew(index):
        return upgrade(group, apps[index], group.members[index], **settings[index])

    apps[:2] = await asyncio.gather(start_anew(0), start_anew(1))
    await apps[0].execute("version")
    last = asyncio.create_task(start_anew(2))

    async def has_risen():
        await asyncio.gather(*(apps[0].execute("version") for _ in range(3)))
        return (await apps[0].words())[-1] == "v5"

    await eventually("a command has the new version", has_risen)
    apps[2] = await last
    words = await apps[0].words()
    before, after = words.count("v2"), words.count("v5")
    assert words == ["migrated-2", "first", *["v2"] * before, "migrated-3", "migrated-5", *["v5"] * after]

    for app in apps:
        assert (await app.words(), await app.position()) == (words, len(words) - 1)
    for app in await asyncio.gather(start_anew(0), start_anew(1)):
        assert (await app.words(), await app.position()) == (words, len(words) - 1)


async def test_a_durable_app_stores_the_cursor_of_a_migration(new_group, tmp_path):
    group = await new_group(*ALONE)
    (member,), file = group.members, tmp_path / "state"
    app = await group.start(member, file=file)
    await app.add("old")
    for _ in range(2):
        app = await upgrade(group, app, member, file=file, version=2, migrations="2")
        await eventually("the migration is stored", lambda: "migrated-2" in file.read_text())
        assert (await app.words(), await app.position()) == (["old", "migrated-2"], 2)
        assert await app.request("stats") == {"applied": 0, "restores": 0, "rollbacks": 0}


async def test_an_app_that_has_dropped_a_version_is_refused_until_a_snapshot_covers_it(new_group):
    group = await new_group(*ALONE)
    (member,), (app,) = group.members, await group.start_all()
    await app.execute("version")
    app = await upgrade(group, app, member, version=2)
    await risen(group, 2)
    await app.execute("version")
    await app.close()

    assert "frappe snapshot" in await group.failure(member, version=2, oldest_version=2)
    app = await group.start(member, version=2)
    await group.save_snapshots()
    app = await upgrade(group, app, member, version=2, oldest_version=2)
    await app.execute("version")
    assert await app.words() == ["v1", "v2", "v2"]


async def test_a_new_group_takes_an_app_that_has_dropped_version_1(new_group):
    group = await new_group(*ALONE)
    (app,) = await group.start_all(version=3, oldest_version=3, migrations="2,3")
    await app.execute("version")
    assert await app.words() == ["migrated-2", "migrated-3", "v3"]


async def test_versions_that_make_no_sense_are_refused_with_no_sidecar(launcher, tmp_path):
    mistakes = {"migrations": "1"}, {"migrations": "3"}, {"oldest_version": 3}
    for app in [launcher.launch(f"unix:{tmp_path}/absent", version=2, **each) for each in mistakes]:
        assert await app.exit_status() == 1
        assert "version" in app.errors().lower()
