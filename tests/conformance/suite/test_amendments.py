"""The ways out of a bug in the app: a crash names its position, `frappe skip`, and `frappe repair`."""

import asyncio
import re

from harness import eventually


def check_crash(error, position):
    assert "asked to crash" in error and re.search(rf"position {position}\b", error)
    assert f"fix the app, or take the command out with `frappe skip {position}`" in error


async def check_status(group, member, position):
    """The app has exited only after its sidecar took note, so there is nothing to wait for."""
    message = await group.condition(member, "AppCrashed") or ""
    assert "asked to crash" in message and re.search(rf"\b{position}\b", message)


async def stored(file, word):
    await eventually(f"{word} is stored", lambda: file.exists() and word in file.read_text())


async def test_a_crash_names_its_position_and_a_skip_keeps_all_other_commands(new_group, tmp_path):
    group = await new_group()
    first, second, _ = members = group.members
    settings = [{"fragile": 1}, {"fragile": 1, "file": tmp_path / "state"}, {"fragile": 1}]

    def start_all():
        return asyncio.gather(*(group.start(m, **each) for m, each in zip(members, settings, strict=True)))

    apps = await start_all()
    await asyncio.gather(*(apps[0].add(number) for number in range(40)))
    position = await group.propose(first, ["crash"])
    for member, app in zip(members, apps, strict=True):
        assert await app.exit_status() == 1
        check_crash(app.errors(), position)
        await check_status(group, member, position)

    # A sidecar that restarts forgets the crash. Now it comes before the app is ready, amid other commands.
    await group.propose(second, ["add during"])
    await group.restart(first)
    check_crash(await group.failure(first, fragile=1), position)
    await check_status(group, first, position)

    meanwhile = [f"meanwhile-{number}" for number in range(20)]
    await asyncio.gather(
        # It would wait for the apps, which nothing restarts here.
        group.dev.run("skip", str(position), "--yes", "--no-wait"),
        group.propose(second, [f"add {word}" for word in meanwhile]),
    )
    words = [*map(str, range(40)), "during", *meanwhile, "after"]
    apps = await start_all()
    assert await apps[0].add("after") == len(words)
    for app in apps:
        assert await app.words() == words
        # The command has left a blank, and the record of the skip is one too.
        assert await app.position() == len(words) + 2

    async def is_over():
        return not any([await group.condition(member, "AppCrashed") for member in members])

    await eventually("no status shows the crash", is_over)


async def test_a_skip_undoes_a_command_that_apps_have_applied_even_one_that_was_down(new_group, tmp_path):
    group = await new_group("--replicas", "1")
    (member,), files = group.members, [tmp_path / "running", tmp_path / "down"]
    app, durable, down = await asyncio.gather(
        group.start(member), *(group.start(member, file=f) for f in files)
    )
    await app.add("before")
    await app.add("regretted")
    position = await app.position()
    await asyncio.gather(app.execute("timer far 3600000"), app.add("later"))
    timers = (await app.request("read"))["timers"]
    await stored(files[1], "later")
    await down.close()

    await group.dev.run("skip", str(position), "--yes")
    assert await app.add("after") == 3
    for each in app, durable, await group.start(member, file=files[1]):
        state = await each.request("read")
        # The deadline shows that the later commands have kept their timestamps.
        assert (state["words"], state["timers"]) == (["before", "later", "after"], timers)
    for file in files:
        await stored(file, "after")
        assert "regretted" not in file.read_text()


async def test_a_repair_gives_every_app_the_state_of_one_member(new_group, tmp_path):
    group = await new_group()
    first, source, third = group.members
    files = [tmp_path / "source", tmp_path / "running", tmp_path / "down"]
    *apps, down = await asyncio.gather(
        group.start(first, salt_word="a"),
        group.start(source, salt_word="b", file=files[0]),
        group.start(third, salt_word="c", file=files[1]),
        group.start(first, salt_word="d", file=files[2]),
    )
    await apps[0].execute("salt")
    assert [await app.words() for app in (*apps, down)] == [[f"salt-{word}"] for word in "abcd"]
    # Each member's own snapshot is now as wrong as its app.
    await group.save_snapshots()
    await apps[2].add("acknowledged")
    await stored(files[2], "acknowledged")
    await down.close()

    await group.dev.run("repair", "--from", source["name"], "--yes")
    assert await apps[0].add("after") == 3
    # These would salt the state in their own way again, if they replayed the log.
    returned = await asyncio.gather(
        group.start(first, salt_word="d", file=files[2]), group.start(third, salt_word="e")
    )
    for app in *apps, *returned:
        assert await app.words() == ["salt-b", "acknowledged", "after"]
    for file in files:
        await stored(file, "after")
        assert "salt-b" in file.read_text()
