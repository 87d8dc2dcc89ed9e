"""What a run leaves for the checker. Times are CLOCK_MONOTONIC, which all processes share.

A cell is one row ("book:3") or one many-to-many link ("link:3:2"). Its value is None while it is absent.
"""

import os
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import accumulate
from math import inf
from pathlib import Path
from typing import Any, NamedTuple

import ujson

# The documented limits. The workers are configured with them, and the checker holds them to them.
LOCAL_MAX_LAG = 0.1
RECOVERY_INTERVAL = 2.0
LEASE = 4.0

# Where a read's answer came from. One call can draw on several.
LOCAL, SHARED, DATABASE = 1, 2, 4

# The id of the write that made the first rows, before any worker started.
SETUP = 0


class Read(NamedTuple):
    process: int
    start: float
    end: float
    seen: dict[str, str | None]
    sources: int
    since: float | None = None  # in a scope: when it began, or its latest SQL query did
    listing: str | None = None  # the relation that was read, none of whose members is outside `seen`
    size: int | None = None  # if its members were only counted
    last: int | None = None  # if it was sliced: the highest pk that the slice reaches
    kind: str = "rows"


@dataclass
class Write:
    id: int
    process: int
    kind: str
    start: float
    committing: float = -inf  # nobody else may see it before this
    settled: float | None = None  # the database had answered the commit by then
    returned: float | None = None  # None if its writer died first
    died: float = inf  # when the database had finished with its dead writer
    held: bool = False
    recorded: bool = False  # its invalidation was put in the database
    delivered: bool = False
    outside: bool = False  # made without Django
    xid: int = 0
    followed: float = inf  # when the follower said that it had dealt with it
    own_reads: int = 0
    own_reads_wrong: list[str] = field(default_factory=list)

    @property
    def finished(self) -> float:
        """From when every read must reflect it, provided that it committed."""
        if self.returned is not None:
            return self.returned
        return self.died if self.settled is None else self.settled


class Version(NamedTuple):
    """A committed value of a cell, as the database logged it."""

    write: int
    value: str | None
    listings: tuple[str, ...] = ()  # the relations that it is a member of


class Progress(NamedTuple):
    """The follower's claim to have dealt with these transactions, and with all that ended before a time."""

    at: float
    xids: list[int]
    all_before: float = -inf


class Fault(NamedTuple):
    kind: str
    start: float
    end: float
    loses_holds: bool = False


class Log:
    """One process's records. Unbuffered, so that SIGKILL loses none."""

    def __init__(self, folder: Path, name: str, process: int) -> None:
        self.file = os.open(folder / f"{name}-{process}.jsonl", os.O_WRONLY | os.O_CREAT | os.O_APPEND)

    def add(self, record: object) -> None:
        os.write(self.file, ujson.dumps(record).encode() + b"\n")


def _records(paths: Iterable[Path]) -> Iterator[Any]:
    for path in sorted(paths):
        with path.open() as lines:
            yield from (ujson.loads(line) for line in lines if line.endswith("\n"))


def load_reads(folder: Path) -> Iterator[Read]:
    return (Read(*record) for record in _records(folder.glob("reads-*.jsonl")))


def note_progress(writes: Iterable[Write], progress: Iterable[Progress]) -> None:
    progress = sorted(progress)
    by_xid = {xid: each.at for each in reversed(progress) for xid in each.xids}
    covered = list(accumulate((each.all_before for each in progress), max))
    for write in (each for each in writes if each.outside):
        at = bisect_right(covered, write.finished)
        write.followed = min(by_xid.get(write.xid, inf), progress[at].at if at < len(progress) else inf)


def load_writes(folder: Path, deaths: dict[int, float]) -> dict[int, Write]:
    """A write is logged again at each step, so its last record says how far it got."""
    writes = {record["id"]: Write(**record) for record in _records(folder.glob("writes-*.jsonl"))}
    for write in writes.values():
        write.died = deaths.get(write.process, inf)
    note_progress(writes.values(), (Progress(*each) for each in _records(folder.glob("progress-*.jsonl"))))
    return writes
