"""A counter over HTTP. Run it with: gunicorn --workers 2 --threads 8 flask_counter:app"""

from flask import Flask
from frappe_sdk import Entry, Error, Snapshot, StateMachine
from frappe_sdk.blocking import Replica


class Counter(StateMachine[int]):
    count = 0

    def apply(self, entry: Entry) -> int:
        self.count += 1
        return self.count

    def snapshot(self) -> bytes:
        return b"%d" % self.count

    def restore(self, snapshot: Snapshot | None) -> None:
        self.count = int(snapshot.read()) if snapshot else 0


app = Flask(__name__)
counter = Replica(Counter)


@app.post("/increment")
def increment() -> dict[str, int]:
    return {"count": counter.execute(b"increment")}


@app.get("/count")
def count() -> dict[str, int]:
    return {"count": counter.read(lambda state: state.count)}


@app.get("/ready")
def ready() -> tuple[dict[str, bool], int]:
    is_ready = counter.is_ready()
    return {"ready": is_ready}, 200 if is_ready else 503


@app.errorhandler(Error)
def unavailable(error: Error) -> tuple[dict[str, str], int]:
    return {"error": str(error), "outcome": error.outcome.name}, 503
