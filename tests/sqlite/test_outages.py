"""What an app sees when the server or the quorum stays away. The cases share one wait of half a minute."""

import asyncio

import inside
from groups import COUNTER
from processes import fails, frozen


async def test_calls_give_up_in_the_end_but_a_commit_in_doubt_waits(start, name):
    group, unused = await asyncio.gather(start(), start("--replicas", "1"))
    member, (other, _) = group.leader(), group.followers()
    committer = group.connect(member, name).script(f"{COUNTER}; BEGIN; UPDATE counter SET n = 1")
    reader, writer = group.connect(member, name), group.connect(member, f"other-{name}").script(COUNTER)
    cut_off, opener = group.connect(other, name), group.process(other)

    with frozen(other["sqlitePid"], *(each["pid"] for each in group.followers())):
        committing = committer.start("COMMIT")
        calls = [
            reader.start("SELECT n FROM counter"),
            writer.start("UPDATE counter SET n = 1"),
            cut_off.start("SELECT n FROM counter"),
        ]
        opener.start(inside.connect, 0, f"{opener.directory}/{name}", 0)
        await unused.warns(unused[0], "no process has opened a database")
        for call in calls:
            with fails("IOERR"):
                call.result()
            assert "frappe-sqlite: " in call.errors()
        with fails("IOERR", "CANTOPEN"):
            opener.result()
        assert not committing.has_answered()

    committing.result()
    for connection in (committer, reader, cut_off):
        assert connection.value("SELECT n FROM counter") == 1
    assert writer.value("SELECT n FROM counter") == 0

    unused.connect(unused[0], name).script(COUNTER)
    await unused.until("the warning ends", lambda status: not status["problems"])
