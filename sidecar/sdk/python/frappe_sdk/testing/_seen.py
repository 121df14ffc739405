"""What can be seen of a replica after a step, and how to say where two replicas differ."""

import hashlib
from collections.abc import Mapping, Sequence, Set
from dataclasses import is_dataclass
from enum import Enum
from itertools import zip_longest
from typing import NamedTuple

# How much of a value a message shows on either side of the first difference.
CONTEXT_CHARACTERS = 60

# The log keeps only a digest of a longer snapshot, or it would grow with the square of its length.
MAX_KEPT_CHARACTERS = 4096


class CheckFailed(AssertionError):
    """The state machine has raised, or would let the members of a real group diverge."""


class Seen(NamedTuple):
    """These are texts, so that they do not change with the state, and can come from another process."""

    result: str
    state_hash: str
    next_deadline: str
    snapshot: str

    def abridged(self) -> "Seen":
        if len(self.snapshot) <= MAX_KEPT_CHARACTERS:
            return self
        digest = hashlib.sha256(self.snapshot.encode(errors="backslashreplace")).hexdigest()
        return self._replace(snapshot=f"a long one with the digest {digest[:32]}")


class Rivals(NamedTuple):
    """Two replicas that are compared, and what usually makes these two differ."""

    first: str
    second: str
    causes: str

    def compare(self, place: str, first: Seen, second: Seen) -> None:
        for field, ours, theirs in zip(Seen._fields, first, second, strict=True):
            self.compare_texts(place, field.replace("_", " "), ours, theirs)

    def compare_texts(self, place: str, what: str, first: str, second: str) -> None:
        if first == second:
            return
        at = next(index for index, (one, other) in enumerate(zip_longest(first, second)) if one != other)
        lines = [
            f"the {what} differs {place}",
            f"  {self.first}: {_excerpt(first, at)}",
            f"  {self.second}: {_excerpt(second, at)}",
            f"The usual causes: {self.causes}.",
        ]
        if what == "snapshot":
            lines.append("If equal states may have different snapshots, set the option compare_snapshots.")
        raise CheckFailed("\n".join(lines))


def _excerpt(text: str, at: int) -> str:
    start, end = max(at - CONTEXT_CHARACTERS, 0), at + CONTEXT_CHARACTERS
    return ("..." if start else "") + text[start:end] + ("..." if end < len(text) else "")


def describe(value: object, around: tuple[int, ...] = ()) -> str:
    """Like `repr`, but without addresses, and with sets and mappings sorted: their order does not count."""
    if isinstance(value, str | bytes | bytearray | int | float | Enum | type | range | None):
        return repr(value)
    if id(value) in around:
        return "..."
    around = (*around, id(value))
    if isinstance(value, Mapping):
        items = (f"{describe(key, around)}: {describe(each, around)}" for key, each in value.items())
        return "{" + ", ".join(sorted(items)) + "}"
    if isinstance(value, Set):
        return "{" + ", ".join(sorted(describe(each, around) for each in value)) + "}"
    if isinstance(value, Sequence):
        return "[" + ", ".join(describe(each, around) for each in value) + "]"
    if is_dataclass(value) or type(value).__repr__ is object.__repr__:
        return f"{type(value).__name__}({describe(value.__getstate__(), around)})"
    return repr(value)
