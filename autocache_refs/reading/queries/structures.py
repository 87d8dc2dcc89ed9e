"""What is known of the queries that differ only in their values: how they fare, and whether caching pays."""

import re
from collections.abc import Callable, Hashable
from time import monotonic
from typing import NamedTuple

from autocache_refs.internals.selects import Columns, Template
from autocache_refs.support.recent import Recent
from autocache_refs.support.resets import on_reset

# The bytes, roughly, that a process spends on structures, and on remembering which values it has seen.
BUDGET = 16 * 1024 * 1024
MAX_SEEN = 100_000
# Fills of new values without a hit, after which a value is filled only when it comes again.
MAX_NOVEL = 64
# Fills of entries that were invalidated before their first hit, after which none is made for a while.
MAX_WASTED = 16
RETRIES = 2
FIRST_REST, LONGEST_REST = 0.5, 8.0

NEVER_REPEATS = "its values seldom repeat (if one is the time, round it)"
OFTEN_WRITTEN = (
    "its entries are invalidated before they are read again (filter by a key, or turn automatic off)"
)

# Names are kept. Raw SQL may have values in strings, numbers and comments. MySQL's strings are its own.
_VALUES = r"|\$(\w*)\$.*?\$\2\$|--[^\n]*|/\*.*?\*/|\b\d[\w.]*"
_ESCAPED = r"'(?:[^'\\]|''|\\.)*'"
_mask = re.compile(rf"""("[^"]*")|\b[Ee]{_ESCAPED}|'(?:[^']|'')*'{_VALUES}""", re.S).sub
_mask_mysql = re.compile(rf"""(`[^`]*`)|{_ESCAPED}|"(?:[^"\\]|\\.)*"{_VALUES}""", re.S).sub
_fold_lists = re.compile(r"%s(?:, %s)+|(?<= IN \()%s(?=\))").sub

_seen: Recent[bool] = Recent(MAX_SEEN)
structures: Recent["Structure"] = Recent(BUDGET)
on_reset(_seen.clear)
on_reset(structures.clear)


class QueryEvent(NamedTuple):
    structure: "Structure"
    tier: str | None  # None if the cache was not looked at
    reason: str | None


# Told of each query, while `counters.observers` has somebody.
query_observers: list[Callable[[QueryEvent], None]] = []


class Structure:
    def __init__(self, label: str, sql: str) -> None:
        self.label, self.sql = label, sql
        self.columns: Columns | None = None  # set if its queries need not be compiled again
        self.template: Template | None = None
        self.hits = self.fills = self.uncached = 0
        self.reason: str | None = None  # why the latest query that was not cached was not
        self.unstored: str | None = None  # why the latest fill stored nothing, if that will be so again
        self.compile_seconds = self.query_seconds = 0.0
        self.novel = self.wasted = 0
        self.rest, self.rests_until = FIRST_REST, 0.0

    def text(self) -> str:
        """The SQL, with no value in it."""
        mask = _mask_mysql if " FROM `" in self.sql else _mask
        return _fold_lists("%s, ...", mask(lambda match: match[1] or "%s", self.sql))

    def shared(self, sql: str) -> str:
        return self.sql if sql == self.sql else sql

    def timed(self, seconds: float) -> None:
        """Quick to fall and slow to rise, since a first query also pays for connecting and cold caches."""
        known = self.query_seconds or seconds
        self.query_seconds = min(seconds, known + (seconds - known) / 4)

    def seconds_saved_by_a_hit(self) -> float:
        """An estimate, from this process's own fills. Only the first compiling is timed, so it is capped."""
        return self.query_seconds + (min(self.compile_seconds, self.query_seconds) if self.columns else 0)

    # Backing off.

    def hit(self) -> None:
        self.hits += 1
        if self.novel or self.wasted:
            self.novel, self.wasted = max(self.novel - 2, 0), max(self.wasted - 1, 0)
            self.rest, self.rests_until = FIRST_REST, 0.0

    def filled(self, *, novel: int, wasted: bool) -> None:
        self.fills += 1
        self.novel += novel
        self.wasted += wasted
        if (wasted and self.wasted >= MAX_WASTED) or (novel and self.novel >= MAX_NOVEL):
            self.rests_until, self.rest = monotonic() + self.rest, min(2 * self.rest, LONGEST_REST)

    def is_resting(self) -> bool:
        if not self.rests_until:
            return False
        if monotonic() < self.rests_until:
            return True
        self.rests_until = 0.0
        self.novel, self.wasted = min(self.novel, MAX_NOVEL - RETRIES), min(self.wasted, MAX_WASTED - RETRIES)
        return False

    def declines(self, values: Hashable | None) -> str | None:
        """Why not to fill now. `values` are given unless this process has filled them before."""
        if not self.is_resting():
            return None
        if self.wasted >= MAX_WASTED:
            return self.unstored or OFTEN_WRITTEN
        if values is None or _seen.get(mark := hash((self, values))):
            return None
        _seen.put(mark, True)
        return NEVER_REPEATS
