"""Another backend's categories, shared between processes through a Django cache."""

import hashlib
import math
import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

from django.conf import settings
from django.core.cache import BaseCache, caches
from django.db import connections

from autocache_refs.references.backends.base import ModelReferenceBackend
from autocache_refs.references.backends.database import DatabaseBackend
from autocache_refs.references.backends.entries import COUNTS, Timeouts, jitter
from autocache_refs.references.backends.wrapper import Wrapper
from autocache_refs.references.database import rows
from autocache_refs.references.database.audit import Author
from autocache_refs.references.errors import SourceError
from autocache_refs.references.kinds import AuditDomain, Record, Records
from autocache_refs.references.records import Snapshot
from autocache_refs.support import validators as v
from autocache_refs.support.background import PAUSE_SECONDS, background
from autocache_refs.support.flights import Flights
from autocache_refs.support.logs import warn

T = TypeVar("T")

# In place of the stamp that a process last read under, once its callbacks know that stamp is gone.
TOLD = ""


class _Entry(NamedTuple):
    """Stored as a plain tuple of text and numbers, which every serializer can hold."""

    stamp: str
    text: str
    stored_at: float
    share: float

    def age(self) -> float:
        return max(0, time.time() - self.stored_at)  # another machine's clock may be ahead

    def snapshot(self) -> Snapshot:
        return Snapshot(self.text.encode())


class RedisBackend(Wrapper):
    """An entry is valid while the stamp it was filled under is still there, and `mark_stale` drops that."""

    def __init__(
        self,
        backend: ModelReferenceBackend,
        *,
        cache: str = "default",
        cache_ttl_seconds: float | None = 60,
        soft_timeout: float | None = None,
        serve_last_good: bool = False,
        key_prefix: str = "",
    ) -> None:
        super().__init__(backend)
        self._alias: str = v.clean("cache", cache, v.one_of(*settings.CACHES))
        self._timeouts = Timeouts(cache_ttl_seconds, soft_timeout, serve_last_good)
        ttl = self._timeouts.ttl
        self._kept_for = None if ttl is None or serve_last_good else math.ceil(ttl)
        self._prefix = v.clean("key_prefix", key_prefix, v.instance_of(str, "text")) or backend._identity()
        self._fills: Flights[Snapshot | None] = Flights()
        self._seen: dict[tuple[str, AuditDomain], str] = {}
        self._undelivered: dict[str, object] = {}
        self._counts = dict.fromkeys(COUNTS, 0)
        self._source_errors = 0
        backend.register_invalidation_callback(self._on_invalidation)

    def fetch_category(self, category: str, *, force_refresh: bool = False) -> Records | None:
        found = self._read(category, AuditDomain.V2, force_refresh)
        return found.load() if found else None

    def get_legacy_json(self, category: str, redownload: bool = False) -> Records | None:
        found = self._read(category, AuditDomain.LEGACY, redownload)
        return found.load() if found else None

    def needs_refresh(self, category: str) -> bool:
        if (seen := self._seen.get((category, AuditDomain.V2))) is None:
            return False
        stamp, entry = self._look_up(category, AuditDomain.V2) or (None, None)
        return seen != stamp or entry is None or self._timeouts.expired(entry.age(), entry.share)

    def _keys(self, category: str, domain: AuditDomain) -> tuple[str, str]:
        """Of the stamp and the entry. Hashed, since a name may hold what a cache refuses in a key."""
        name = hashlib.sha256(ascii((self._prefix, str(category), domain.value)).encode()).hexdigest()[:32]
        return f"autocache_refs:category:{name}:stamp", f"autocache_refs:category:{name}"

    def _try(self, use: Callable[[BaseCache], T]) -> T | None:
        try:
            cache = caches[self._alias]
            # Nothing is read until every invalidation has been delivered.
            for category, ticket in self._undelivered.copy().items():
                cache.delete_many([self._keys(category, domain)[0] for domain in AuditDomain])
                if self._undelivered.get(category) is ticket:  # or it was marked again meanwhile
                    self._undelivered.pop(category, None)
            return use(cache)
        except Exception as error:  # each cache backend has errors of its own
            self._counts["errors"] += 1
            warn("The cache %r failed, so categories are read from their source: %r", self._alias, error)
            return None

    def _look_up(self, category: str, domain: AuditDomain) -> tuple[str | None, _Entry | None] | None:
        """The stamp, and the entry if it was filled under that stamp. None while the cache is down."""
        stamp_key, key = self._keys(category, domain)
        if (found := self._try(lambda cache: cache.get_many([stamp_key, key]))) is None:
            return None
        stamp = found.get(stamp_key)
        match found.get(key):
            case (str(filled_under), str(text), float(stored_at), float(share)) if filled_under == stamp:
                return stamp, _Entry(filled_under, text, stored_at, share)
        return stamp, None

    def _entry(self, category: str, domain: AuditDomain) -> _Entry | None:
        return (self._look_up(category, domain) or (None, None))[1]

    def _read(self, category: str, domain: AuditDomain, force: bool) -> Snapshot | None:
        if isinstance(self.backend, DatabaseBackend) and connections[rows.primary()].in_atomic_block:
            return self._load(category, domain, force)  # what a transaction sees is not for sharing
        stamp_key, key = self._keys(category, domain)
        if force:
            self._try(lambda cache: cache.delete(stamp_key))
        if (found := self._look_up(category, domain)) is None:
            return self._load(category, domain, force)
        stamp, entry = found
        if self._seen.get((category, domain), TOLD) not in (TOLD, stamp) and not force:
            self._tell(category)
        snapshot: Snapshot | None
        if entry and not self._timeouts.expired(entry.age(), entry.share):
            self._counts["hits"] += 1
            snapshot = entry.snapshot()
            if self._timeouts.due(entry.age(), entry.share):
                self._counts["stale_hits"] += 1
                self._start_refresh(category, domain, entry)
        else:
            # The stamp is taken before the fetch, so that a write during the fetch outdates the entry.
            stamp = self._try(
                lambda cache: cache.get_or_set(stamp_key, secrets.token_hex(16), self._kept_for)
            )
            snapshot = self._fills.share(
                (key, stamp or object()), lambda: self._fill(category, domain, stamp, force)
            )
        if snapshot and stamp:
            self._seen[category, domain] = stamp
        return snapshot

    def _fill(self, category: str, domain: AuditDomain, stamp: str | None, force: bool) -> Snapshot | None:
        entry = self._entry(category, domain)
        if entry and not self._timeouts.expired(entry.age(), entry.share):
            return entry.snapshot()
        try:
            snapshot = self._load_afresh(category, domain, force)
        except SourceError:
            # Looked up again, since it may have been marked stale during the fetch.
            if self._timeouts.serve_last_good and (entry := self._entry(category, domain)):
                self._counts["last_good_hits"] += 1
                return entry.snapshot()
            snapshot = None
        self._store(category, domain, stamp, snapshot, entry)
        return snapshot

    def _start_refresh(self, category: str, domain: AuditDomain, entry: _Entry) -> None:
        claim = f"{self._keys(category, domain)[1]}:refresh:{entry.stored_at}"

        def refresh() -> None:
            # The claim makes it one refresh among all processes.
            claimed = self._try(lambda cache: cache.add(claim, 1, PAUSE_SECONDS))
            if claimed and self._entry(category, domain) == entry:
                with suppress(SourceError):
                    snapshot = self._load_afresh(category, domain, False)
                    self._counts["refreshes"] += self._store(category, domain, entry.stamp, snapshot, entry)

        background.submit(claim, refresh)

    def _store(
        self,
        category: str,
        domain: AuditDomain,
        stamp: str | None,
        snapshot: Snapshot | None,
        old: _Entry | None,
    ) -> bool:
        """Does nothing if an invalidation or another fill came during the fetch."""
        stamp_key, key = self._keys(category, domain)
        if stamp is None or self._look_up(category, domain) not in ((stamp, old), (stamp, None)):
            return False
        if snapshot is None:  # a name that a visitor made up must leave nothing behind
            self._try(lambda cache: cache.delete_many([stamp_key, key]))
        else:
            entry = (stamp, snapshot.body.decode(), time.time(), jitter())
            self._try(lambda cache: cache.set(key, entry, self._kept_for))
            # Unlike a set, this cannot bring back a stamp that has just been dropped.
            self._try(lambda cache: cache.touch(stamp_key, self._kept_for))
        return True

    def _load_afresh(self, category: str, domain: AuditDomain, force: bool) -> Snapshot | None:
        """Raises SourceError, which has been logged, where None would not mean "no such category"."""
        failures = self._failures()
        # This process's own copy may be older than another's mark_stale. Rows are never stale.
        snapshot = self._load(category, domain, force or not isinstance(self.backend, DatabaseBackend))
        if snapshot is None and self._failures() > failures:
            raise SourceError(category)
        return snapshot

    def _load(self, category: str, domain: AuditDomain, force: bool) -> Snapshot | None:
        self._counts["fetches"] += 1
        try:
            if domain is AuditDomain.V2:
                records = self.backend.fetch_category(category, force_refresh=force)
            else:
                records = self.backend.get_legacy_json(category, force)
        except SourceError as error:  # from a site's own backend that has no cache to catch it
            self._source_errors += 1
            self._counts["errors"] += 1
            warn("Could not read %s: %s", "a category", error)
            return None
        return None if records is None else Snapshot.of(records)

    def _failures(self) -> int:
        return super()._failures() + self._source_errors

    def _on_invalidation(self, category: str) -> None:
        self._drop(category)
        self._tell(category)

    def _drop(self, category: str) -> None:
        self._undelivered[category] = object()
        self._try(lambda cache: None)

    def _tell(self, category: str) -> None:
        for domain in AuditDomain:
            if (category, domain) in self._seen:
                self._seen[category, domain] = TOLD
        self._notify_invalidation(category)

    # A site's own backend may not call its callbacks, so these do not rely on them.

    def mark_stale(self, category: str) -> None:
        super().mark_stale(category)
        self._drop(category)

    def _update(self, domain: AuditDomain, category: str, name: str, record: Record, author: Author) -> None:
        super()._update(domain, category, name, record, author)
        self._drop(category)

    def _delete(self, domain: AuditDomain, category: str, name: str, author: Author) -> None:
        super()._delete(domain, category, name, author)
        self._drop(category)

    def health_check(self) -> bool:
        reachable = self._try(lambda cache: cache.get_many(["autocache_refs:category"])) is not None
        return reachable and super().health_check()

    def get_statistics(self) -> dict[str, Any]:
        wrapped = super().get_statistics()
        return {"backend": type(self).__name__, "mode": self.mode.value, **self._counts, "wrapped": wrapped}
