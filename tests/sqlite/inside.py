"""What runs inside a client process. As a program, it carries out the calls that a test sends to it."""

import os
import pickle
import signal
import sqlite3
import sys
import threading
import time

connections, cursors = {}, {}


def connect(handle, path, timeout):
    connections[handle] = sqlite3.connect(path, timeout=timeout, isolation_level=None, uri=True)


def close(handle):
    cursors.pop(handle, None)
    connections.pop(handle).close()


def execute(handle, sql, *parameters):
    return connections[handle].execute(sql, parameters).fetchall()


def script(handle, sql):
    """Unlike `executescript`, this does not commit an open transaction first."""
    statement = ""
    for piece in sql.split(";"):
        if sqlite3.complete_statement(statement := f"{statement}{piece};"):
            execute(handle, statement)
            statement = ""


def in_transaction(handle):
    return connections[handle].in_transaction


def open_cursor(handle, sql):
    close_cursor(handle)
    cursors[handle] = connections[handle].execute(sql)


def fetch(handle, count):
    return cursors[handle].fetchmany(count) if handle in cursors else None


def close_cursor(handle):
    if handle in cursors:
        cursors.pop(handle).close()


def patch_blob(handle, table, column, row, offset, data):
    with connections[handle].blobopen(table, column, row) as blob:
        blob.seek(offset)
        blob.write(data)
        blob.seek(0)
        return blob.read()


def dump(handle):
    return dump_of(connections[handle])


def dump_of(connection):
    """The schema, every row of every table, and what the header holds."""
    schema = connection.execute("SELECT * FROM sqlite_master ORDER BY name").fetchall()
    tables = [name for kind, name, _, root_page, _ in schema if kind == "table" and root_page]
    pragmas = ["integrity_check", "user_version", "page_size", "page_count", "freelist_count", "auto_vacuum"]
    return (
        {"schema": schema}
        | {name: connection.execute(f'SELECT * FROM "{name}"').fetchall() for name in tables}
        | {name: connection.execute(f"PRAGMA {name}").fetchall() for name in pragmas}
    )


def copy(source, target):
    connections[source].backup(connections[target], pages=7)


def version():
    return sqlite3.sqlite_version


def evaluate(expression):
    return eval(expression)


def count_up(connection, times):
    """Reads and then writes, so that a lock which does not exclude others loses an update."""
    for _ in range(times):
        connection.execute("BEGIN IMMEDIATE")
        [(value,)] = connection.execute("SELECT n FROM counter").fetchall()
        connection.execute("UPDATE counter SET n = ?", [value + 1])
        connection.execute("COMMIT")


def count(handle, times):
    count_up(connections[handle], times)


def count_in_autocommit(handle, times):
    for _ in range(times):
        execute(handle, "UPDATE counter SET n = n + 1")


def count_in_threads(path, threads, times):
    """Each thread opens a connection for each increment, and also uses one that they all share."""
    shared = sqlite3.connect(path, timeout=60, isolation_level=None, check_same_thread=False)
    turn, errors = threading.Lock(), []

    def work():
        try:
            for _ in range(times):
                own = sqlite3.connect(path, timeout=60, isolation_level=None)
                count_up(own, 1)
                own.close()
                with turn:
                    count_up(shared, 1)
        except sqlite3.Error as error:
            errors.append(error)

    workers = [threading.Thread(target=work) for _ in range(threads)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    return errors


def take_turns(handle, name, writers, turns):
    """Writes without a pause, until each of the writers has had its turns."""
    least = "SELECT count(*), min(n) FROM (SELECT count(*) AS n FROM turns GROUP BY writer)"
    while True:
        execute(handle, "BEGIN IMMEDIATE")
        execute(handle, "INSERT INTO turns VALUES (?)", name)
        [(seen, fewest)] = execute(handle, least)
        execute(handle, "COMMIT")
        if seen == writers and fewest >= turns:
            return


def migrate(handle, migrations):
    """As frameworks do it. Returns the numbers of the migrations that this process ran."""
    ran = []
    for number, statements in enumerate(migrations, start=1):
        execute(handle, "BEGIN IMMEDIATE")
        if execute(handle, "PRAGMA user_version")[0][0] < number:
            for sql in [*statements, f"PRAGMA user_version = {number}"]:
                execute(handle, sql)
            ran.append(number)
        execute(handle, "COMMIT")
    return ran


def seconds_until_busy(handle):
    began = time.monotonic()
    try:
        execute(handle, "BEGIN IMMEDIATE")
    except sqlite3.OperationalError as error:
        if error.sqlite_errorname == "SQLITE_BUSY":
            return time.monotonic() - began
        raise
    raise AssertionError("it got the lock")


def interrupt_often():
    """Python's handlers do not restart a system call, so those of the library fail with EINTR."""
    signal.signal(signal.SIGALRM, lambda *_: None)
    signal.setitimer(signal.ITIMER_REAL, 0.001, 0.001)


def fork(calls, answers):
    """The child takes its calls from another pair of named pipes."""
    if child := os.fork():
        return child
    os.close(0)
    os.close(1)
    with open(calls, "rb") as source, open(answers, "wb") as sink:
        serve(source, sink)
    os._exit(0)


def serve(source, sink):
    while source.peek(1):
        function, arguments = pickle.load(source)
        try:
            answer = function(*arguments), None
        except Exception as error:
            answer = None, error
        pickle.dump(answer, sink)
        sink.flush()


if __name__ == "__main__":
    # Calls name their functions by the module `inside`, so that is where the connections must be.
    import inside

    inside.serve(sys.stdin.buffer, sys.stdout.buffer)
