"""Policies in which a read only marks its key, and a hand passes over marked keys to evict.

Each step of the hand clears a mark that a read set, so the reads pay for the sweep.
"""

from collections import OrderedDict

from autocache_refs.store.eviction.queues import Queue
from autocache_refs.store.eviction.shortcut import shortcut


class _Marking:
    def __init__(self) -> None:
        self._ahead: Queue = OrderedDict()  # in the order the hand will meet them
        self._marked: set[str] = set()
        shortcut(self, _Marking, self._marked.add)

    def on_insert(self, key: str) -> None:
        self._ahead[key] = None

    def on_access(self, key: str) -> None:
        self._marked.add(key)

    def on_remove(self, key: str) -> None:
        raise NotImplementedError

    def evict(self) -> str:
        raise NotImplementedError


class Clock(_Marking):
    """FIFO, but a key that was read goes round again."""

    def on_remove(self, key: str) -> None:
        del self._ahead[key]
        self._marked.discard(key)

    def evict(self) -> str:
        while (key := self._ahead.popitem(last=False)[0]) in self._marked:
            self._marked.discard(key)
            self._ahead[key] = None
        return key


class Sieve(_Marking):
    """Like Clock, but a spared key keeps its place, so the hand meets every newer key before it again."""

    def __init__(self) -> None:
        super().__init__()
        self._behind: Queue = OrderedDict()

    def on_remove(self, key: str) -> None:
        del (self._ahead if key in self._ahead else self._behind)[key]
        self._marked.discard(key)
        if not self._ahead:
            self._wrap()

    def evict(self) -> str:
        while True:
            key = self._ahead.popitem(last=False)[0]
            spared = key in self._marked
            if spared:
                self._marked.discard(key)
                self._behind[key] = None
            # Wrapping any later would leave the hand on each new key, and the old ones would never leave.
            if not self._ahead:
                self._wrap()
            if not spared:
                return key

    def _wrap(self) -> None:
        self._ahead, self._behind = self._behind, self._ahead
