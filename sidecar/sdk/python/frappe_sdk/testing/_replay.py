"""Runs a log again in other Python processes.

The order of a set of strings follows from a seed that each process draws once. So the replicas of one
process agree on it, while the members of a real group do not.
"""

import os
import pickle
import subprocess
import sys
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from ._member import App, Member, Saved, Step
from ._seen import CheckFailed, Seen

_ADVICE = (
    "The test kit replays the log in other processes, which must be able to import make_state and"
    " compare_snapshots. Use a class or a function from the top level of a module, or a functools.partial of"
    " one. Or pass hash_seeds=(), which leaves the order of sets unchecked."
)


def check_portable(app: App) -> None:
    try:
        pickle.dumps(app)
    except Exception as error:
        raise TypeError(f"{error}\n{_ADVICE}") from None


def replay_elsewhere(seed: int, app: App, base: Saved | None, steps: list[Step]) -> list[Seen]:
    with TemporaryDirectory(prefix="frappe-replay-") as folder:
        # A file carries the answer, because the app may print.
        file = Path(folder, "replay")
        file.write_bytes(pickle.dumps((app, base, steps)))
        done = subprocess.run(
            [sys.executable, "-c", f"import {__name__} as replay; replay.serve()", file],
            env=os.environ | {"PYTHONHASHSEED": str(seed), "PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            stdin=subprocess.DEVNULL,
            capture_output=True,
        )
        if done.returncode != 0:
            raise RuntimeError(f"the replay could not run:\n{done.stderr.decode(errors='replace')}{_ADVICE}")
        answer: list[Seen] | str = pickle.loads(file.read_bytes())
    if isinstance(answer, str):
        raise CheckFailed(f"in a process with PYTHONHASHSEED={seed}, {answer}")
    return answer


def serve() -> None:
    """What the other process runs."""
    file = Path(sys.argv[1])
    app, base, steps = pickle.loads(file.read_bytes())
    answer: list[Seen] | str
    try:
        with closing(Member(app, base)) as member:
            answer = [member.take(step).abridged() for step in steps]
    except CheckFailed as failure:
        answer = str(failure)
    file.write_bytes(pickle.dumps(answer))
