"""Eviction by nearest deadline."""

from collections import OrderedDict
from collections.abc import Callable
from datetime import timedelta
from math import inf
from time import monotonic

from django.utils.module_loading import import_string

from autocache_refs.store.eviction.queues import Queue
from autocache_refs.support import validators as v

TICKS_PER_SECOND = 100

_LEVELS = 5
_BITS = 8
_DIGIT = (1 << _BITS) - 1
_NEVER = 1 << (_LEVELS * _BITS)  # 348 years of ticks


class _Ticks:
    """A set of integers below _NEVER, as a trie of fixed depth. A heap would take logarithmic time."""

    def __init__(self) -> None:
        # From the leaves to the root: for each prefix, a bit for every digit that follows it.
        self._levels: list[dict[int, int]] = [{} for _ in range(_LEVELS)]

    def add(self, tick: int) -> None:
        for level in self._levels:
            tick, bit = tick >> _BITS, 1 << (tick & _DIGIT)
            before = level.get(tick, 0)
            level[tick] = before | bit
            if before:
                return

    def discard(self, tick: int) -> None:
        for level in self._levels:
            tick, bit = tick >> _BITS, 1 << (tick & _DIGIT)
            if rest := level[tick] & ~bit:
                level[tick] = rest
                return
            del level[tick]

    def least(self) -> int:
        tick = 0
        for level in reversed(self._levels):
            digits = level[tick]
            tick = tick << _BITS | (digits & -digits).bit_length() - 1
        return tick


class TTL:
    """Evicts the key that will expire first. Keys due in the same tick, or never, leave oldest first.

    No key counts as due later than `ttl` after it was admitted, by the seconds of `clock_func`.
    """

    def __init__(
        self, ttl: float | timedelta | None = None, clock_func: Callable[[], float] | str | None = None
    ) -> None:
        try:
            self._ttl: float = inf if ttl is None else v.positive(v.seconds)(ttl)
        except v.Expected as expected:
            raise ValueError(f"ttl is {expected}") from None
        self._clock = import_string(clock_func) if isinstance(clock_func, str) else clock_func
        if self._clock is not None and not (callable(self._clock) and isinstance(self._clock(), int | float)):
            raise ValueError("clock_func is a function that returns seconds, or its dotted path")
        self._endless: Queue = OrderedDict()
        self._due: dict[int, Queue] = {}
        self._tick_of: dict[str, int] = {}
        self._ticks = _Ticks()

    def on_insert(self, key: str) -> None:
        self._endless[key] = None

    def set_deadline(self, key: str, deadline: float) -> None:
        if self._clock is not None:
            deadline = self._clock() + min(deadline - monotonic(), self._ttl)
        elif self._ttl < inf:
            deadline = min(deadline, monotonic() + self._ttl)
        if (ticks := deadline * TICKS_PER_SECOND) >= _NEVER:
            return
        del self._endless[key]
        tick = self._tick_of[key] = int(ticks) if ticks > 0 else 0
        if tick not in self._due:
            self._due[tick] = OrderedDict()
            self._ticks.add(tick)
        self._due[tick][key] = None

    def on_access(self, key: str) -> None:
        pass

    def on_remove(self, key: str) -> None:
        if key in self._endless:
            del self._endless[key]
        else:
            del self._due[self._tick_of[key]][key]
            self._forget(key)

    def evict(self) -> str:
        if not self._due:
            return self._endless.popitem(last=False)[0]
        key = self._due[self._ticks.least()].popitem(last=False)[0]
        self._forget(key)
        return key

    def _forget(self, key: str) -> None:
        tick = self._tick_of.pop(key)
        if not self._due[tick]:
            del self._due[tick]
            self._ticks.discard(tick)
