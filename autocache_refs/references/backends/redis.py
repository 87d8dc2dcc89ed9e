"""Another backend's categories, shared between processes through a Django cache."""

import hashlib
import secrets
from collections.abc import Callable
from typing import Any, TypeVar

from django.conf import settings
from django.core.cache import BaseCache, caches
from django.db import connections

from autocache_refs import validators as v
from autocache_refs.logs import warn
from autocache_refs.references import rows
from autocache_refs.references.audit import Author
from autocache_refs.references.backends.base import ModelReferenceBackend
from autocache_refs.references.backends.database import DatabaseBackend
from autocache_refs.references.backends.wrapper import Wrapper
from autocache_refs.references.flights import Flights
from autocache_refs.references.kinds import AuditDomain, Record, Records
from autocache_refs.references.records import Snapshot

T = TypeVar("T")

# In place of the stamp that a process last read under, once its callbacks know that stamp is gone.
TOLD = ""


class RedisBackend(Wrapper):
    """An entry is valid while the stamp it was filled under is still there, and `mark_stale` drops that."""

    def __init__(
        self,
        backend: ModelReferenceBackend,
        *,
        cache: str = "default",
        cache_ttl_seconds: float | None = 60,
        key_prefix: str = "",
    ) -> None:
        super().__init__(backend)
        self._alias: str = v.clean("cache", cache, v.one_of(*settings.CACHES))
        self._ttl = v.clean("cache_ttl_seconds", cache_ttl_seconds, v.optional(v.seconds))
        self._prefix = key_prefix or backend._identity()
        self._flights: Flights[Snapshot | None] = Flights()
        self._seen: dict[tuple[str, AuditDomain], str] = {}
        self._undelivered: dict[str, object] = {}
        self._counts = {"hits": 0, "fetches": 0, "errors": 0}
        backend.register_invalidation_callback(self._on_invalidation)

    def fetch_category(self, category: str, *, force_refresh: bool = False) -> Records | None:
        found = self._read(category, AuditDomain.V2, force_refresh)
        return found.load() if found else None

    def get_legacy_json(self, category: str, redownload: bool = False) -> Records | None:
        found = self._read(category, AuditDomain.LEGACY, redownload)
        return found.load() if found else None

    def needs_refresh(self, category: str) -> bool:
        seen, key = self._seen.get((category, AuditDomain.V2)), self._keys(category, AuditDomain.V2)[0]
        return seen is not None and seen != self._try(lambda cache: cache.get(key))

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

    def _read(self, category: str, domain: AuditDomain, force: bool) -> Snapshot | None:
        if isinstance(self.backend, DatabaseBackend) and connections[rows.primary()].in_atomic_block:
            return self._load(category, domain, force)  # what a transaction sees is not for sharing
        stamp_key, key = self._keys(category, domain)
        if force:
            self._try(lambda cache: cache.delete(stamp_key))
        found = self._try(lambda cache: cache.get_many([stamp_key, key]))
        if found is None:
            return self._load(category, domain, force)
        stamp, entry = found.get(stamp_key), found.get(key)
        if self._seen.get((category, domain), TOLD) not in (TOLD, stamp) and not force:
            self._tell(category)
        if stamp and (snapshot := _valid(entry, stamp)):
            self._counts["hits"] += 1
        else:
            # The stamp is taken before the fetch, so that a write during the fetch outdates the entry.
            stamp = self._try(lambda cache: cache.get_or_set(stamp_key, secrets.token_hex(16), self._ttl))
            snapshot = self._flights.share(
                (key, stamp or object()), lambda: self._fill(category, domain, stamp, force)
            )
        if snapshot and stamp:
            self._seen[category, domain] = stamp
        return snapshot

    def _fill(self, category: str, domain: AuditDomain, stamp: str | None, force: bool) -> Snapshot | None:
        stamp_key, key = self._keys(category, domain)
        if snapshot := _valid(self._try(lambda cache: cache.get(key)), stamp):
            return snapshot
        # This process's own copy may be older than another's mark_stale. Rows are never stale.
        snapshot = self._load(category, domain, force or not isinstance(self.backend, DatabaseBackend))
        if snapshot is None:  # a name that a visitor made up must leave nothing behind
            self._try(lambda cache: cache.delete(stamp_key))
        elif stamp:
            entry = (stamp, snapshot.body.decode())  # text, which every serializer can hold
            self._try(lambda cache: cache.set(key, entry, self._ttl))
        return snapshot

    def _load(self, category: str, domain: AuditDomain, force: bool) -> Snapshot | None:
        self._counts["fetches"] += 1
        if domain is AuditDomain.V2:
            records = self.backend.fetch_category(category, force_refresh=force)
        else:
            records = self.backend.get_legacy_json(category, force)
        return None if records is None else Snapshot.of(records)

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
        self._notify(category)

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


def _valid(entry: Any, stamp: str | None) -> Snapshot | None:
    match entry:
        case (str(filled_under), str(text)) if filled_under == stamp:
            return Snapshot(text.encode())
    return None
