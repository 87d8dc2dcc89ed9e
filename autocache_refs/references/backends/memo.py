"""Text computed from cached rows, kept for as long as their table's version is the same."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable

from autocache_refs.references.records import Snapshot
from autocache_refs.support.flights import Flights

# Charged for each entry, so that very many small ones are bounded too.
OVERHEAD = 1024


class Memo:
    """Drops the least recently used beyond `capacity` bytes, but always keeps the latest, however large."""

    def __init__(self, capacity: int) -> None:
        self.capacity, self.size = capacity, 0
        self.hits = self.fetches = 0
        self._kept: OrderedDict[Hashable, tuple[Hashable, Snapshot]] = OrderedDict()
        self._lock = threading.Lock()
        self._flights: Flights[Snapshot] = Flights()

    def version_of(self, key: Hashable) -> Hashable:
        return self._kept.get(key, (None,))[0]

    def get(self, key: Hashable, version: Hashable, compute: Callable[[], Snapshot]) -> Snapshot:
        """With None for a version, nothing is reused or kept."""
        if version is None:
            self.fetches += 1
            return compute()
        return self._find(key, version) or self._flights.share(
            (key, version), lambda: self._find(key, version) or self._keep(key, version, compute())
        )

    def _find(self, key: Hashable, version: Hashable) -> Snapshot | None:
        with self._lock:
            if self.version_of(key) != version:
                return None
            self.hits += 1
            self._kept.move_to_end(key)
            return self._kept[key][1]

    def _keep(self, key: Hashable, version: Hashable, snapshot: Snapshot) -> Snapshot:
        with self._lock:
            self.fetches += 1
            if key in self._kept:
                self._drop(key)
            self._kept[key] = version, snapshot
            self.size += len(snapshot.body) + OVERHEAD
            while self.size > self.capacity and len(self._kept) > 1:
                self._drop(next(iter(self._kept)))
        return snapshot

    def _drop(self, key: Hashable) -> None:
        self.size -= len(self._kept.pop(key)[1].body) + OVERHEAD
