"""Policies that keep one queue.

Every queue in this package is an OrderedDict: a plain dict finds its first key by stepping over
all those deleted before it.
"""

from collections import OrderedDict

from autocache_refs.store.eviction.shortcut import shortcut

Queue = OrderedDict[str, None]


class FIFO:
    """Evicts the key admitted longest ago."""

    def __init__(self) -> None:
        self._queue: Queue = OrderedDict()

    def on_insert(self, key: str) -> None:
        self._queue[key] = None

    def on_access(self, key: str) -> None:
        pass

    def on_remove(self, key: str) -> None:
        del self._queue[key]

    def evict(self) -> str:
        return self._queue.popitem(last=False)[0]


class LRU(FIFO):
    """Evicts the key read longest ago."""

    def __init__(self) -> None:
        super().__init__()
        shortcut(self, LRU, self._queue.move_to_end)

    def on_access(self, key: str) -> None:
        self._queue.move_to_end(key)
