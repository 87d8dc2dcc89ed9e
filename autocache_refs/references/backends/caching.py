"""The base of backends that keep copies of a slower source in memory."""

import asyncio
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import ujson

from autocache_refs.references.backends.base import ModelReferenceBackend
from autocache_refs.references.backends.entries import COUNTS, LocalEntries, Timeouts
from autocache_refs.references.kinds import Records, ReplicateMode
from autocache_refs.references.records import Snapshot
from autocache_refs.support import forks


def _frozen(records: Records | None) -> Snapshot | None:
    return None if records is None else Snapshot.of(records)


class ReplicaBackendBase(ModelReferenceBackend):
    """Keeps two independent caches, of current and of legacy forms. For primaries as well as replicas."""

    def __init__(
        self,
        mode: ReplicateMode | str = ReplicateMode.REPLICA,
        *,
        cache_ttl_seconds: float | None = None,
        soft_timeout: float | None = None,
        serve_last_good: bool = False,
        replicate_mode: ReplicateMode | str | None = None,
    ) -> None:
        super().__init__(replicate_mode or mode)
        self._timeouts = Timeouts(cache_ttl_seconds, soft_timeout, serve_last_good)
        self._lock = threading.RLock()
        self._async_locks: dict[asyncio.AbstractEventLoop | None, asyncio.Lock] = {}
        self._local_v2 = LocalEntries(
            self._timeouts,
            lambda category: self._get_file_path_for_validation(category),
            lambda category: self._additional_cache_validation(category),
        )
        self._local_legacy = LocalEntries(
            self._timeouts, lambda category: self._get_legacy_file_path_for_validation(category)
        )
        forks.watch(self)

    def _forget_threads(self) -> None:
        self._lock = threading.RLock()

    @property
    def cache_ttl_seconds(self) -> float | None:
        """None means for ever. A change applies to what is already cached."""
        return self._timeouts.ttl

    @cache_ttl_seconds.setter
    def cache_ttl_seconds(self, seconds: float | None) -> None:
        self._set_cache_ttl_seconds(seconds)

    def _set_cache_ttl_seconds(self, seconds: float | None) -> None:
        self._timeouts.set_ttl(seconds)

    @property
    def lock(self) -> threading.RLock:
        return self._lock

    @property
    def async_lock(self) -> asyncio.Lock:
        """One for each event loop, since an asyncio lock cannot serve two."""
        try:
            loop = asyncio.get_running_loop()
        except RuntimeError:
            loop = None
        for other in list(self._async_locks):
            if other is not None and other.is_closed():
                self._async_locks.pop(other, None)
        return self._async_locks.setdefault(loop, asyncio.Lock())

    @property
    def _async_lock(self) -> asyncio.Lock:
        return self.async_lock

    # The state of the caches.

    def has_cached_data(self, category: str) -> bool:
        """Whether a copy is held, valid or not."""
        return category in self._local_v2.entries

    def is_cache_valid(self, category: str) -> bool:
        return self._local_v2.valid(category) is not None

    def is_legacy_cache_valid(self, category: str) -> bool:
        return self._local_legacy.valid(category) is not None

    def should_fetch_data(self, category: str) -> bool:
        return not self.is_cache_valid(category)

    def needs_refresh(self, category: str) -> bool:
        return self.has_cached_data(category) and not self.is_cache_valid(category)

    def _mark_stale_impl(self, category: str) -> None:
        self._invalidate_cache(category)
        self._invalidate_legacy_cache(category)

    def get_statistics(self) -> dict[str, Any]:
        counts = {name: self._local_v2.counts[name] + self._local_legacy.counts[name] for name in COUNTS}
        return {**super().get_statistics(), "cached_categories": len(self._local_v2.entries), **counts}

    def _failures(self) -> int:
        return self._local_v2.counts["errors"] + self._local_legacy.counts["errors"]

    # For subclasses.

    def _fetch_with_cache(
        self, category: str, fetch_fn: Callable[[], Records | None], *, force_refresh: bool = False
    ) -> Records | None:
        """The cached records, or those of `fetch_fn()`. Threads that miss together share one call.

        Past `soft_timeout`, `fetch_fn` is called in another thread after this has returned.
        """
        snapshot = self._local_v2.fetch(category, lambda: _frozen(fetch_fn()), force_refresh)
        return snapshot.load() if snapshot else None

    def _fetch_legacy_with_cache(
        self, category: str, fetch_fn: Callable[[], Records | None], *, force_refresh: bool = False
    ) -> Records | None:
        snapshot = self._local_legacy.fetch(category, lambda: _frozen(fetch_fn() or None), force_refresh)
        return snapshot.load() if snapshot else None

    def _get_from_cache(self, category: str) -> Records | None:
        entry = self._local_v2.valid(category)
        return entry.snapshot.load() if entry else None

    def _store_in_cache(self, category: str, data: Records | None) -> None:
        self._local_v2.store(category, _frozen(data))

    def _invalidate_cache(self, category: str) -> None:
        with self._lock:  # so that it comes after a fetch and store that a subclass does under the lock
            self._local_v2.invalidate(category)

    def _get_legacy_from_cache(self, category: str) -> tuple[Records | None, str | None]:
        entry = self._local_legacy.valid(category)
        return (entry.snapshot.load(), entry.text or entry.snapshot.body.decode()) if entry else (None, None)

    def _store_legacy_in_cache(
        self, category: str, legacy_dict: Records | None, legacy_string: str | None
    ) -> None:
        """Either of the two is derived from the other when it is None."""
        if legacy_dict is None and legacy_string is not None:
            legacy_dict = ujson.loads(legacy_string)
        self._local_legacy.store(category, _frozen(legacy_dict), legacy_string)

    def _invalidate_legacy_cache(self, category: str) -> None:
        with self._lock:
            self._local_legacy.invalidate(category)

    # Hooks.

    def _get_file_path_for_validation(self, category: str) -> Path | None:
        """A file whose change makes the cached records invalid."""
        return None

    def _get_legacy_file_path_for_validation(self, category: str) -> Path | None:
        return None

    def _additional_cache_validation(self, category: str) -> bool:
        """Return False to make the cached records invalid. Not asked about legacy forms."""
        return True
