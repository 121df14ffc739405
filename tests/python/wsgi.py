"""The Flask app that the tests run under gunicorn. It counts in memory, or in the SQLite file DATABASE.

AT_IMPORT names what it does with its replica when it is imported: `read`, and then perhaps `close`.
"""

import json
import os
import sqlite3

from flask import Flask
from frappe_sdk import Cursor, Error
from frappe_sdk.blocking import Replica

from letters import Letters


class Stored(Letters):
    """It names no storage. Each entry adds a row, so one that is applied twice is counted twice."""

    def __init__(self):
        super().__init__()
        self._db = sqlite3.connect(os.environ["DATABASE"])
        self._db.execute("CREATE TABLE IF NOT EXISTS entries (cursor TEXT)")

    def apply(self, entry):
        return self._db.execute("INSERT INTO entries VALUES (?)", [json.dumps(entry.cursor)]).lastrowid

    def flush(self):
        self._db.commit()

    def durable(self):
        row = self._db.execute("SELECT cursor FROM entries ORDER BY rowid DESC LIMIT 1").fetchone()
        return row and Cursor(*json.loads(row[0]))

    def close(self):
        self._db.close()


app = Flask(__name__)
replica = Replica(Stored if "DATABASE" in os.environ else Letters)

if "read" in os.environ["AT_IMPORT"]:
    replica.read(lambda _: None)
if "close" in os.environ["AT_IMPORT"]:
    replica.close()


@app.post("/")
def increment():
    try:
        return {"pid": os.getpid(), "count": replica.execute(b"a")}
    except Error as error:
        return {"pid": os.getpid(), "error": str(error)}, 503
