"""Policies that keep one queue."""

from collections import OrderedDict


class LRU:
    def __init__(self) -> None:
        self._queue: OrderedDict[str, None] = OrderedDict()

    def on_insert(self, key: str) -> None:
        self._queue[key] = None

    def on_access(self, key: str) -> None:
        self._queue.move_to_end(key)

    def on_remove(self, key: str) -> None:
        del self._queue[key]

    def evict(self) -> str:
        return self._queue.popitem(last=False)[0]
