"""Which questions make up the keys of a page or function. Only rendering it can tell.

This is a hint and no more: an entry's key is made from the questions that it asked itself, so a
hint that is lost or out of date costs a miss.
"""

from collections import OrderedDict
from contextlib import suppress
from dataclasses import dataclass, field
from math import inf
from threading import Lock
from time import monotonic

from autocache_refs.rendering.circumstances import Question
from autocache_refs.store.base import Item, Store, StoreError
from autocache_refs.store.entry import Entry, decode, encode

Questions = tuple[Question, ...]

MAX_SETS = 8
MAX_GROUPS = 5000
# How long what another process has learnt can go unnoticed by a miss.
RECHECK_AFTER = 1.0
LIFETIME = 3600


@dataclass(slots=True)
class _Known:
    sets: list[Questions] = field(default_factory=list)  # the latest first
    shared: list[Questions] = field(default_factory=list)
    fetched_at: float = -inf


class Variants:
    """By group: all the calls of a function, or all the requests for a path."""

    def __init__(self, store: Store) -> None:
        self.store, self._lock = store, Lock()
        self._groups: OrderedDict[str, _Known] = OrderedDict()

    def _key(self, group: str) -> str:
        return f"{self.store.prefix}varies:{group}"

    def known(self, group: str) -> list[Questions]:
        if (known := self._groups.get(group)) is None:
            return []
        with suppress(KeyError):
            self._groups.move_to_end(group)
        return known.sets

    def latest(self, group: str, *, force: bool) -> list[Questions]:
        known = self._groups.get(group)
        if force or known is None or monotonic() - known.fetched_at > RECHECK_AFTER:
            with suppress(StoreError):
                entry = decode(self.store.fetch([self._key(group)], ()).values[0])
                shared = [] if entry is None else entry.rows
                if shared or known is not None:
                    known = self._merge(group, shared)
                    known.shared, known.fetched_at = shared, monotonic()
        return [] if known is None else known.sets

    def learn(self, group: str, questions: Questions, timeout: float | None) -> list[Item]:
        """What the shared cache is to be told."""
        known = self._merge(group, [questions])
        if questions in known.shared:
            return []
        known.shared = known.sets
        lifetime = None if timeout is None else max(2 * timeout, LIFETIME)
        return [Item(self._key(group), encode(Entry(list(known.sets))) or b"", lifetime)]

    def _merge(self, group: str, sets: list[Questions]) -> _Known:
        with self._lock:
            known = self._groups.setdefault(group, _Known())
            known.sets = list(dict.fromkeys([*sets, *known.sets]))[:MAX_SETS]
            if len(self._groups) > MAX_GROUPS:
                self._groups.popitem(last=False)
        return known
