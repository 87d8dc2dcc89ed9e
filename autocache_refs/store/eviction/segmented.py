"""Segmented LRU."""

from collections import OrderedDict
from itertools import pairwise

from autocache_refs.store.eviction.parameters import share
from autocache_refs.store.eviction.queues import Queue

SEGMENTS = 4


class SegmentedLRU:
    """A stack of LRU segments. A key enters the lowest, climbs one with each read, and sinks when crowded.

    The capacity in keys is unknown and varies, so the segments share the resident count. Those
    above the lowest have `protected_ratio` of it between them.
    """

    def __init__(self, protected_ratio: float = 0.75) -> None:
        self._share = share("protected_ratio", protected_ratio) / (SEGMENTS - 1)
        self._segments: list[Queue] = [OrderedDict() for _ in range(SEGMENTS)]
        self._top = self._entrance = self._segments[-1]
        # Each share is rounded by its depth, so the shares grow in turn and add up to the count.
        self._steps = [(depth, *pair) for depth, pair in enumerate(pairwise(reversed(self._segments)))]
        self._count = 0

    def on_insert(self, key: str) -> None:
        self._entrance[key] = None
        self._count += 1
        for depth, upper, lower in self._steps:
            while len(upper) > (self._count + depth) * self._share:
                lower[upper.popitem(last=False)[0]] = None

    def on_access(self, key: str) -> None:
        if key in self._top:
            self._top.move_to_end(key)
            return
        for depth, upper, lower in self._steps:
            if key in lower:
                del lower[key]
                upper[key] = None
                if len(upper) > (self._count + depth) * self._share:
                    lower[upper.popitem(last=False)[0]] = None
                return

    def on_remove(self, key: str) -> None:
        self._count -= 1
        for segment in self._segments:
            if key in segment:
                del segment[key]
                return

    def evict(self) -> str:
        # Until now keys entered at the top and sank, so that the first fill leaves every segment full.
        self._entrance = self._segments[0]
        self._count -= 1
        for segment in self._segments:
            if segment:
                break
        return segment.popitem(last=False)[0]
