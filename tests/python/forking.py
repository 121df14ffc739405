"""Forks while its replica is in use. The tests run it as a process of its own, since pytest must not fork."""

import json
import os
import signal
import sys
import threading
import warnings

from frappe_sdk.blocking import Replica

from letters import Durable, Letters

# From 3.12 on, Python warns of each fork in a process that has threads.
warnings.filterwarnings("ignore", ".*multi-threaded.*", DeprecationWarning)


def exit_code(pid):
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])


def under_load():
    replica, stop, sent = Replica(Letters), threading.Event(), []

    def write():
        while not stop.is_set():
            sent.append(replica.execute(b"p"))

    replica.execute(b"-")
    writers = [threading.Thread(target=write) for _ in range(4)]
    for writer in writers:
        writer.start()
    exits = []
    for _ in range(10):
        if pid := os.fork():
            exits.append(exit_code(pid))
            continue
        replica.execute(b"c")
        if pid := os.fork():
            sys.exit(exit_code(pid))
        replica.execute(b"g")
        # Unlike `os._exit`, this runs the exit handlers and the finalizers.
        sys.exit(0)
    stop.set()
    for writer in writers:
        writer.join()
    text = replica.read(lambda state: state.text)
    counts = {"children": text.count(b"c"), "grandchildren": text.count(b"g")}
    print(json.dumps({"exits": exits, "lost": len(sent) - text.count(b"p")} | counts))


def orphan():
    Replica(lambda: Durable({})).execute(b"a")
    if os.fork():
        os.kill(os.getpid(), signal.SIGKILL)
    sys.stdin.read()


{"under-load": under_load, "orphan": orphan}[sys.argv[1]]()
