"""2Q."""

from collections import OrderedDict

from autocache_refs.store.eviction.parameters import share
from autocache_refs.store.eviction.queues import Queue


class TwoQueue:
    """New keys pass through a FIFO. One that returns soon after leaving it joins an LRU.

    The capacity in keys is unknown and varies, so the FIFO's `kin_ratio` and the ghosts' half are
    shares of the resident count.
    """

    def __init__(self, kin_ratio: float = 0.25) -> None:
        self._kin_ratio = share("kin_ratio", kin_ratio)
        self._new: Queue = OrderedDict()
        self._main: Queue = OrderedDict()
        self._ghosts: Queue = OrderedDict()  # keys lately evicted from the FIFO

    def on_insert(self, key: str) -> None:
        if key in self._ghosts:
            del self._ghosts[key]
            self._main[key] = None
        else:
            self._new[key] = None
        self._trim_ghosts()

    def on_access(self, key: str) -> None:
        if key in self._main:
            self._main.move_to_end(key)

    def on_remove(self, key: str) -> None:
        del (self._new if key in self._new else self._main)[key]
        self._trim_ghosts()

    def evict(self) -> str:
        # Trim before adding a ghost, not after: the oldest may be the key that room is being made for.
        self._trim_ghosts()
        if len(self._new) <= (len(self._new) + len(self._main)) * self._kin_ratio:
            return self._main.popitem(last=False)[0]
        key = self._new.popitem(last=False)[0]
        self._ghosts[key] = None
        return key

    def _trim_ghosts(self) -> None:
        while len(self._ghosts) > (len(self._new) + len(self._main)) // 2:
            self._ghosts.popitem(last=False)
