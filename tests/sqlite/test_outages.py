"""What an app sees when the server or the quorum stays away. The cases share one wait of half a minute."""

import asyncio
import signal

import inside
from groups import COUNTER
from harness import NO_APP, eventually, send
from processes import fails, frozen, thread_states


async def test_calls_give_up_in_the_end_but_a_commit_in_doubt_waits(start, name, need):
    need("sqlite3")
    single = "--replicas", "1"
    group, unused, without_app = await asyncio.gather(start(), start(*single, *NO_APP), start(*single))
    # None of these shows that the app has found its database.
    group.connect(group[0], "source.db").script(COUNTER)
    group.sqlite("export", "source.db", unused.scratch / "source.db")
    unused.sqlite("import", unused.scratch / "source.db")
    unused.sqlite("export", "source.db", "-")
    unused.sqlite("shell", "source.db", "--", "SELECT n FROM counter")

    member, (other, third) = group.leader(), group.followers()
    committer = group.connect(member, name).script(f"{COUNTER}; BEGIN; UPDATE counter SET n = 1")
    reader, writer = group.connect(member, name), group.connect(member, f"other-{name}").script(COUNTER)
    orphan = group.connect(third, f"third-{name}").script(f"{COUNTER}; BEGIN; UPDATE counter SET n = 1")
    cut_off, opener = group.connect(other, name), group.process(other)

    with frozen(other["sqlitePid"], *(each["pid"] for each in group.followers())):
        committing = committer.start("COMMIT")
        orphaned = orphan.start("COMMIT")
        await eventually("the app waits", lambda: set(thread_states(orphaned.pid)) == {"S"})
        send(third["sqlitePid"], signal.SIGKILL)
        calls = [
            reader.start("SELECT n FROM counter"),
            writer.start("UPDATE counter SET n = 1"),
            cut_off.start("SELECT n FROM counter"),
        ]
        opener.start(inside.connect, 0, f"{opener.directory}/{name}", 0)
        for call in calls:
            with fails("IOERR"):
                call.result()
            assert "frappe-sqlite: " in call.errors()
        with fails("IOERR", "CANTOPEN"):
            opener.result()
        assert not committing.has_answered() and not orphaned.has_answered()
        assert "still waiting" in committing.errors() and "still waiting" in orphaned.errors()

    committing.result()
    orphaned.result()
    assert group.connect(member, f"third-{name}").value("SELECT n FROM counter") == 1
    for connection in (committer, reader, cut_off):
        assert connection.value("SELECT n FROM counter") == 1
    assert writer.value("SELECT n FROM counter") == 0

    await unused.warns(unused[0], "no process has opened a database")
    # This group has been unused for as long, but has no app that could have missed its database.
    status = await without_app.run("status")
    assert "no process has opened" not in status and "APP PORT" not in status and "ENDPOINT" in status
    unused.connect(unused[0], name).script(COUNTER)
    await unused.until("the warning ends", lambda status: not status["problems"])
