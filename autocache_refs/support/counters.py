"""What this process has done, counted for each namespace."""

import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from datetime import date, datetime
from decimal import Decimal
from itertools import chain
from operator import attrgetter, sub
from typing import Any, NamedTuple
from uuid import UUID


class Counters:
    """Plain attributes, because the fastest read has time for one increment and no more."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self.local_hits = self.shared_hits = self.transaction_hits = 0
        self.cache_misses = self.cache_errors = self.cache_disabled = 0
        self.load_calls = self.loaded_bytes = 0
        self.store_calls = self.stored_bytes = 0
        self.delete_calls = self.deleted_bytes = 0
        self.database_loads = self.coalesced_waits = 0
        self.promotions = self.evictions = 0
        self.stale_hits = self.refreshes = self.mismatches = 0
        self.write_backs = self.flushed_rows = 0
        # Here the backend is what stands behind the cache: the database.
        self.backend_load_calls = self.backend_load_volume = 0
        self.backend_store_calls = self.backend_store_volume = self.backend_delete_calls = 0

    def loaded(self, results: Iterable[Iterable[Iterable[Any]]]) -> None:
        """One batch of entries' rows came from the database."""
        self.backend_load_calls += 1
        self.backend_load_volume += volume(chain.from_iterable(chain.from_iterable(results)))


NAMES = tuple(vars(Counters()))
# The cache's side of each "backend_" count, and the name that it is kept under.
ALIASES = {
    "cache_load_calls": "load_calls",
    "cache_load_volume": "loaded_bytes",
    "cache_store_calls": "store_calls",
    "cache_store_volume": "stored_bytes",
    "cache_delete_calls": "delete_calls",
}
_SIZED = (str, bytes, bytearray, memoryview)
_FIXED = frozenset({int, float, bool, date, datetime, Decimal, UUID})


def volume(values: Iterable[Any]) -> int:
    """An estimate in bytes: text and bytes by their length, NULL as nothing, other plain values as eight."""
    size = 0
    for value in values:
        if type(value) in _FIXED:
            size += 8
        elif isinstance(value, _SIZED):
            size += len(value)
        elif isinstance(value, list | tuple):
            size += volume(value)
        elif isinstance(value, dict):
            size += volume(value.items())
        elif value is not None:
            # PostgreSQL's drivers are given JSON and bytes in wrappers.
            inner = getattr(value, "obj", None) or getattr(value, "adapted", None)
            size += 8 if inner is None else volume((inner,))
    return size


class ReadEvent(NamedTuple):
    """One call that read from the cache, as told to observers."""

    namespace: str
    keys: list[str]
    tiers: list[str]
    seconds: float


# While there is an observer, reads take the path that is slow enough to time.
observers: list[Callable[[ReadEvent], None]] = []
# Called whenever counts have been published, for whatever else is published now and then.
on_published: list[Callable[[], None]] = []

_counters: dict[tuple[str, str], Counters] = {}
_published: dict[tuple[str, str], tuple[int, ...]] = {}
_values_of, _NONE = attrgetter(*NAMES), (0,) * len(NAMES)
_lock = threading.Lock()


def counters_for(namespace: str, backend: str) -> Counters:
    found = _counters.get((namespace, backend))
    return found or _counters.setdefault((namespace, backend), Counters())


def snapshot(backend: str | None = None) -> Counter[str]:
    """Every count, under keys of the form "namespace name"."""
    flat: Counter[str] = Counter()
    for (namespace, alias), counters in list(_counters.items()):
        if backend in (None, alias):
            flat.update({f"{namespace} {name}": getattr(counters, name) for name in NAMES})
    return flat


@contextmanager
def publishing(backend: str) -> Iterator[dict[str, int]]:
    """The counts not yet in that backend's totals. Any that the block removes are offered again, and all
    of them if it fails.

    A read waits for this, so a namespace in which nothing has happened costs one comparison.
    """
    offered: dict[str, int] = {}
    with _lock:
        for key, counters in list(_counters.items()):
            if key[1] == backend and (now := _values_of(counters)) != (before := _published.get(key, _NONE)):
                _published[key] = now
                news = zip(NAMES, map(sub, now, before), strict=True)
                offered |= {f"{key[0]} {name}": amount for name, amount in news if amount > 0}
    counts = dict(offered)
    try:
        yield counts
    except Exception:
        counts.clear()
        raise
    finally:
        for each in offered.keys() - counts.keys():
            namespace, _, name = each.rpartition(" ")
            _take_back((namespace, backend), name, offered[each])
    for callback in on_published:
        callback()


def _take_back(key: tuple[str, str], name: str, amount: int) -> None:
    with _lock:
        if published := _published.get(key):
            pairs = zip(NAMES, published, strict=True)
            _published[key] = tuple(count - amount if each == name else count for each, count in pairs)


def start_afresh() -> None:
    """A forked child must not report its parent's work again."""
    global _lock
    _lock = threading.Lock()
    _published.clear()
    for counters in _counters.values():
        counters.clear()


def stats() -> dict[str, Any]:
    """This process's counts, and the same for each namespace under "namespaces"."""
    return summarise(snapshot())


def summarise(flat: Mapping[str, int]) -> dict[str, Any]:
    total: Counter[str] = Counter()
    namespaces: dict[str, Counter[str]] = {}
    for key, amount in sorted(flat.items()):
        namespace, _, name = key.rpartition(" ")
        namespaces.setdefault(namespace, Counter())[name] += amount
        total[name] += amount
    return {**_with_ratio(total), "namespaces": {name: _with_ratio(c) for name, c in namespaces.items()}}


def _with_ratio(counts: Counter[str]) -> dict[str, Any]:
    hits = counts["local_hits"] + counts["shared_hits"] + counts["transaction_hits"]
    reads = hits + counts["cache_misses"]
    ratio = hits / reads if reads else 0.0
    return {
        "cache_hits": hits,
        "cache_hit_ratio": ratio,
        **{name: counts[name] for name in NAMES},
        **{alias: counts[name] for alias, name in ALIASES.items()},
    }
