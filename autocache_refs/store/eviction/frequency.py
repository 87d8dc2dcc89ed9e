"""LFU."""

from collections import OrderedDict

from autocache_refs.store.eviction.queues import Queue


class _Rung:
    """The keys with one count of reads. Rungs form a ring, so the next count in use needs no search."""

    __slots__ = ("above", "below", "keys", "reads")

    def __init__(self, reads: int, below: "_Rung | None" = None) -> None:
        self.reads = reads
        self.keys: Queue = OrderedDict()
        self.below: _Rung = below or self
        self.above: _Rung = below.above if below else self
        self.below.above = self.above.below = self

    def unlink(self) -> None:
        self.below.above, self.above.below = self.above, self.below


class LFU:
    """Evicts the key read least often since it was admitted, and of those the one read longest ago."""

    def __init__(self) -> None:
        self._unread = _Rung(0)  # the only rung that may be empty
        self._rungs: dict[str, _Rung] = {}

    def on_insert(self, key: str) -> None:
        self._unread.keys[key] = None
        self._rungs[key] = self._unread

    def on_access(self, key: str) -> None:
        rung = self._rungs[key]
        above, reads = rung.above, rung.reads + 1
        alone = reads > 1 and len(rung.keys) == 1
        if above.reads != reads:
            if alone:
                # The hottest keys have a rung each, so most of their reads allocate nothing.
                rung.reads = reads
                return
            above = _Rung(reads, rung)
        del rung.keys[key]
        above.keys[key] = None
        self._rungs[key] = above
        if alone:
            rung.unlink()

    def on_remove(self, key: str) -> None:
        rung = self._rungs.pop(key)
        del rung.keys[key]
        if rung.reads and not rung.keys:
            rung.unlink()

    def evict(self) -> str:
        rung = self._unread if self._unread.keys else self._unread.above
        key = rung.keys.popitem(last=False)[0]
        del self._rungs[key]
        if rung.reads and not rung.keys:
            rung.unlink()
        return key
