"""The blocking interface against real sidecars: under threads, after `fork`, and under gunicorn."""

import asyncio
import json
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import aiohttp
import pytest
from frappe_sdk import MAX_COMMAND_BYTES, Failed, LeaseLost, Options, Stopped, Timeout
from frappe_sdk.blocking import Replica

from harness import NO_APP, PATIENCE, REPOSITORY, eventually, free_port, send
from letters import Durable, Letters

HERE = Path(__file__).parent
EXAMPLES = REPOSITORY / "sidecar/sdk/python/examples"


@pytest.fixture
async def member(dev):
    (member,) = await dev("--replicas", "1", *NO_APP).members()
    return member


@pytest.fixture
def replica_of(member):
    """Makes a replica without starting it, and closes it after the test."""
    with ExitStack() as stack:

        def replica_of(make_state):
            replica = Replica(make_state, Options(endpoint=member["endpoint"], timeout=PATIENCE))
            stack.callback(replica.close)
            return replica

        yield replica_of


def length(state):
    return len(state.text)


def test_threads_share_one_replica_and_each_reads_its_own_writes(replica_of):
    states = []
    replica = replica_of(lambda: states.append(Letters()) or states[-1])

    def client(_):
        counts = []
        for _ in range(50):
            counts.append(replica.execute(b"a"))
            assert replica.read(length) >= counts[-1] <= replica.read_after(replica.cursor(), length)
        return counts

    with ThreadPoolExecutor(8) as threads:
        assert sorted(count for counts in threads.map(client, range(8)) for count in counts) == [
            *range(1, 401)
        ]
    results = [replica.submit(b"b") for _ in range(100)]
    assert [result.result() for result in results] == [*range(401, 501)]
    assert len(states) == 1 and replica.is_ready() and replica.status().committed.position == 500


async def test_submitting_waits_for_room_and_keeps_the_order(replica_of, member):
    replica, results = replica_of(Letters).start(), []
    with pytest.raises(Failed, match="a command may have"):
        replica.submit(bytes(MAX_COMMAND_BYTES + 1))

    def submit_all():
        for number in range(12):
            results.append(replica.submit(bytes([number]) * MAX_COMMAND_BYTES))

    with ThreadPoolExecutor(1) as thread:
        send(member["pid"], signal.SIGSTOP)
        try:
            submitting = thread.submit(submit_all)
            # Seven fit in the queue, and one waits in front of it.
            await eventually("the queue is full", lambda: len(results) >= 8)
            assert replica.read_local(length) == 0 and len(results) == 8
        finally:
            send(member["pid"], signal.SIGCONT)
        submitting.result(PATIENCE)
    assert [result.result() for result in results] == [*range(1, 13)]
    assert replica.read(lambda state: state.text) == bytes(range(12))


def test_closing_answers_every_thread_and_closes_the_state(replica_of):
    closed, busy = threading.Event(), threading.Barrier(9)

    class Closing(Letters):
        def close(self):
            closed.set()

    replica = replica_of(Closing)

    def client():
        replica.execute(b"a")
        busy.wait(PATIENCE)
        while True:
            replica.read(length)
            replica.submit(b"a").result()

    with ThreadPoolExecutor(8) as threads:
        clients = [threads.submit(client) for _ in range(8)]
        busy.wait(PATIENCE)
        replica.close()
        assert all(isinstance(each.exception(PATIENCE), Stopped) for each in clients)
    assert closed.is_set() and not replica.is_ready() and "it was closed" in str(replica.stopped())


def test_mistakes_get_a_clear_error_instead_of_a_hang(replica_of, tmp_path):
    with pytest.raises(TypeError, match="pass its class"):
        Replica(Letters())
    with pytest.raises(Stopped, match="HOST:PORT or unix:PATH"):
        Replica(Letters, Options(endpoint="7070"))
    with pytest.raises(Stopped, match="ZeroDivisionError"):
        replica_of(lambda: 1 / 0).execute(b"a")

    absent = Replica(Letters, Options(endpoint=f"unix:{tmp_path}/absent", timeout=0.1))
    assert not absent.is_ready()
    with pytest.raises(Timeout):
        absent.execute(b"a")
    absent.close()

    replica = replica_of(Letters)
    with pytest.raises(RuntimeError, match="deadlock"):
        replica.read(lambda _: replica.execute(b"a"))
    with pytest.raises(Stopped, match="at position 1") as stopped:
        replica.execute(b"poison")
    assert isinstance(stopped.value.__cause__, AssertionError) and "at position 1" in str(replica.stopped())


def test_durable_states_share_a_storage_unless_they_name_their_own(replica_of):
    class Named(Durable):
        def storage_name(self):
            return str(id(self.disk))

    replica_of(lambda: Durable({})).start()
    with pytest.raises(Stopped, match=r"only one replica.*letters\.Durable"):
        replica_of(lambda: Durable({})).start()
    assert [replica_of(lambda: Named({})).execute(b"a") for _ in range(2)] == [1, 2]


def test_a_lease_runs_its_task_on_the_calling_thread_and_wakes_it_when_it_is_lost(replica_of, member):
    replica = replica_of(Letters)
    with pytest.raises(ValueError, match="must last"):
        replica.lease("job", print, duration=0)
    with pytest.raises(ZeroDivisionError):
        replica.lease("job", lambda _: 1 / 0, duration=3600)
    first, thread = replica.lease("job", lambda lease: (lease.token, threading.current_thread()))
    assert thread is threading.current_thread()

    def lose(lease):
        assert lease.token > first and lease.sleep(0) and replica.execute(b"a") == 1
        send(member["pid"], signal.SIGSTOP)
        assert not lease.sleep(3600)

    try:
        with pytest.raises(LeaseLost):
            replica.lease("job", lose, duration=2)
    finally:
        send(member["pid"], signal.SIGCONT)


def environment(member, **variables):
    return os.environ | {"FRAPPE_ENDPOINT": member["endpoint"], "PYTHONDONTWRITEBYTECODE": "1"} | variables


def test_children_that_are_forked_in_the_midst_of_calls_work_and_leave_the_parent_unharmed(member):
    command = [sys.executable, HERE / "forking.py", "under-load"]
    done = subprocess.run(command, env=environment(member), capture_output=True, text=True, timeout=PATIENCE)
    assert (done.returncode, done.stderr) == (0, "")
    assert json.loads(done.stdout) == {"exits": [0] * 10, "children": 10, "grandchildren": 10, "lost": 0}


async def test_a_child_does_not_keep_its_dead_parents_storage(member, replica_of):
    command = [sys.executable, HERE / "forking.py", "orphan"]
    # The child lives until its input is closed.
    with subprocess.Popen(command, env=environment(member), stdin=subprocess.PIPE) as parent:
        assert parent.wait(PATIENCE) == -signal.SIGKILL

        def takes_over():
            with suppress(Stopped):
                return replica_of(lambda: Durable({})).execute(b"b")

        assert await eventually("the storage is free", takes_over) == 2


@pytest.fixture
async def http():
    """Each request has its own connection, so that any worker may get it. It gives `None` for no answer."""
    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(force_close=True)) as session:

        async def request(method, url):
            with suppress(aiohttp.ClientError):
                async with session.request(method, url) as response:
                    return await response.json()

        yield request


@contextmanager
def gunicorn(member, log, *args, **variables):
    address = f"127.0.0.1:{free_port()}"
    command = [sys.executable, "-m", "gunicorn", "--bind", address, "--no-control-socket", *args]
    with (
        open(log, "wb") as output,
        subprocess.Popen(command, env=environment(member, **variables), cwd=HERE, stderr=output) as process,
    ):
        try:
            yield f"http://{address}"
        finally:
            process.terminate()
    assert process.returncode == 0 and "Traceback" not in log.read_text()


async def answers_of_workers(http, url, count):
    """Increments until so many workers have answered. Returns all answers."""
    answers = []

    async def attempt():
        answers.extend(filter(None, await asyncio.gather(*(http("POST", url) for _ in range(16)))))
        return len({answer["pid"] for answer in answers}) >= count

    await eventually(f"{count} workers have answered", attempt)
    return answers


@pytest.mark.parametrize("threads", ["1", "4"])
@pytest.mark.parametrize(("preload", "at_import"), [(False, ""), (False, "read"), (True, ""), (True, "read")])
async def test_gunicorns_workers_all_count(member, http, tmp_path, preload, at_import, threads):
    args = ["--workers", "3", "--threads", threads, *["--preload"] * preload, "wsgi:app"]
    with gunicorn(member, tmp_path / "gunicorn.log", *args, AT_IMPORT=at_import) as url:
        answers = await answers_of_workers(http, url, 3)
        # Its successor is forked from a parent that has been following the log for a while.
        send(answers[0]["pid"], signal.SIGKILL)
        killed, before = answers[0]["pid"], len(answers)
        assert sorted(answer["count"] for answer in answers) == [*range(1, before + 1)]
        await eventually("the worker is gone", lambda: not is_alive(killed))
        answers = await answers_of_workers(http, url, 3)
        assert sorted(answer["count"] - before for answer in answers) == [*range(1, len(answers) + 1)]


def is_alive(pid):
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    return True


@pytest.mark.parametrize(("preload", "at_import"), [(False, ""), (True, ""), (True, "read close")])
async def test_one_worker_gets_the_durable_storage_and_the_other_a_clear_error(
    member, http, tmp_path, preload, at_import
):
    args = ["--workers", "2", "--threads", "4", *["--preload"] * preload, "wsgi:app"]
    database = str(tmp_path / "count.db")
    with gunicorn(member, tmp_path / "gunicorn.log", *args, AT_IMPORT=at_import, DATABASE=database) as url:
        answers = await answers_of_workers(http, url, 2)
    served = [answer for answer in answers if "count" in answer]
    assert len({answer["pid"] for answer in served}) == 1
    assert sorted(answer["count"] for answer in served) == [*range(1, len(served) + 1)]
    assert all("run one worker process" in answer["error"] for answer in answers if answer not in served)


async def test_a_parent_that_keeps_the_durable_storage_is_told_to_close_it(member, http, tmp_path):
    variables = {"AT_IMPORT": "read", "DATABASE": str(tmp_path / "count.db")}
    with gunicorn(member, tmp_path / "gunicorn.log", "--preload", "wsgi:app", **variables) as url:
        answer = await eventually("the worker answers", lambda: http("POST", url))
    assert "close the replica before a fork" in answer["error"]


async def test_the_flask_example_counts(member, http, tmp_path):
    args = ["--preload", "--workers", "2", "--threads", "4", "--chdir", EXAMPLES, "flask_counter:app"]
    with gunicorn(member, tmp_path / "gunicorn.log", *args) as url:
        await eventually("a worker is ready", lambda: ready(http, url))
        counts = [(await http("POST", f"{url}/increment"))["count"] for _ in range(5)]
        assert counts == [1, 2, 3, 4, 5] and await http("GET", f"{url}/count") == {"count": 5}


async def ready(http, url):
    return await http("GET", f"{url}/ready") == {"ready": True}
