"""Categories as rows, read through the cache."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import ujson

from autocache_refs.references.backends.base import ModelReferenceBackend
from autocache_refs.references.database import rows
from autocache_refs.references.database.audit import Author, Change
from autocache_refs.references.database.models import COLUMNS, Category, Reference, records_in
from autocache_refs.references.kinds import AuditDomain, Record, Records, ReplicateMode
from autocache_refs.references.names import category_fault, check_category, check_name, name_fault
from autocache_refs.references.records import Snapshot, encode
from autocache_refs.support import forks
from autocache_refs.support.flights import Flights
from autocache_refs.support.resets import until_reset

SNAPSHOT_BYTES = 64 * 1024 * 1024
# Charged for each entry, so that very many small ones are bounded too.
OVERHEAD = 1024


class Snapshots:
    """Text computed from cached rows, kept for as long as their table's version is the same.

    Drops the least recently used beyond `capacity` bytes, but always keeps the latest, however large.
    """

    def __init__(self, capacity: int) -> None:
        self.capacity, self.size = capacity, 0
        self.hits = self.fetches = 0
        self._kept: OrderedDict[Hashable, tuple[Hashable, Snapshot]] = OrderedDict()
        self._fills: Flights[Snapshot] = Flights()
        self._forget_threads()
        forks.watch(self)

    def _forget_threads(self) -> None:
        self._lock = threading.Lock()

    def version_of(self, key: Hashable) -> Hashable:
        return self._kept.get(key, (None,))[0]

    def get(self, key: Hashable, version: Hashable, compute: Callable[[], Snapshot]) -> Snapshot:
        """With None for a version, nothing is reused or kept."""
        if version is None:
            self.fetches += 1
            return compute()
        return self._find(key, version) or self._fills.share(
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


@until_reset
def _snapshots() -> Snapshots:
    """Shared by all instances, so that a new one starts warm."""
    return Snapshots(SNAPSHOT_BYTES)


def _category(name: str) -> Category | None:
    try:
        # A member of an enumeration would not be cached, as NameField is not one of Django's own fields.
        return None if category_fault(name) else Category.cache.get(name=str.__str__(name))
    except Category.DoesNotExist:
        return None


def _state(name: str) -> tuple[Category | None, tuple[str, int] | None]:
    version = Reference.cache.version()  # before any read, or a write in between would be missed
    category = _category(name)
    return category, (version, category.pk) if version and category else None


def _snapshot(name: str, domain: AuditDomain) -> Snapshot | None:
    category, version = _state(name)
    if category is None:
        return None
    found = _snapshots().get(
        (name, domain), version, lambda: Snapshot.of(records_in(category.cache.references, domain))
    )
    return None if domain is AuditDomain.LEGACY and found.body == b"{}" else found


def forget_rows() -> None:
    """For writes from outside Django. Which rows those touched is not known, so it is all of them."""
    Category.cache.invalidate_all()
    Reference.cache.invalidate_all()


class DatabaseBackend(ModelReferenceBackend):
    """Never stale after a write that Django made, in any process, so it needs no time to live."""

    def __init__(self, mode: ReplicateMode | str = ReplicateMode.PRIMARY) -> None:
        super().__init__(mode)

    def fetch_category(self, category: str, *, force_refresh: bool = False) -> Records | None:
        if force_refresh:
            forget_rows()
        found = _snapshot(category, AuditDomain.V2)
        return found.load() if found else None

    def fetch_all_categories(self, *, force_refresh: bool = False) -> dict[str, Records | None]:
        if force_refresh:
            forget_rows()
        return super().fetch_all_categories()

    def list_categories(self) -> list[str]:
        def read() -> Snapshot:
            return Snapshot.of(sorted(rows.categories().values_list("name", flat=True)))

        names: list[str] = ujson.loads(_snapshots().get("names", Category.cache.version(), read).body)
        return names

    def get_model(self, category: str, name: str) -> Record | None:
        if name_fault(name) or (owner := _category(category)) is None:
            return None
        try:
            record: Record | None = Reference.cache.get(category=owner.pk, name=name).record
        except Reference.DoesNotExist:
            return None
        return record

    def get_legacy_json(self, category: str, redownload: bool = False) -> Records | None:
        if redownload:
            forget_rows()
        found = _snapshot(category, AuditDomain.LEGACY)
        return found.load() if found else None

    def _served(self, category: str, domain: AuditDomain) -> Snapshot | None:
        # A subclass may hide records by overriding a read, and the routes must not go around it.
        return (
            _snapshot(category, domain)
            if type(self) is DatabaseBackend
            else super()._served(category, domain)
        )

    def needs_refresh(self, category: str) -> bool:
        held = _snapshots().version_of((category, AuditDomain.V2))
        return held is not None and held != _state(category)[1]

    def mark_stale(self, category: str) -> None:
        forget_rows()
        super().mark_stale(category)

    def register_invalidation_callback(self, fn: Callable[[str], object]) -> None:
        super().register_invalidation_callback(fn)
        rows.category_changed.connect(self._on_change)

    def _on_change(self, category: str, **kwargs: Any) -> None:
        self._notify_invalidation(category)

    def supports_writes(self) -> bool:
        return self.mode is ReplicateMode.PRIMARY

    def _update(self, domain: AuditDomain, category: str, name: str, record: Record, author: Author) -> None:
        check_name(name)
        after, form = ujson.loads(encode(record)), COLUMNS[domain][0]
        with rows.writing(check_category(category)) as owner:
            row = rows.references().filter(category=owner, name=name).first()
            row = row or Reference(category=owner, name=name)
            before = getattr(row, form)
            setattr(row, form, after)
            if row.pk and before is None:
                row._place_last(domain)
            row.save(using=rows.primary())
            author.audit(category, [Change(domain, name, before, after)])

    def _delete(self, domain: AuditDomain, category: str, name: str, author: Author) -> None:
        if name_fault(name) or _category(category) is None:
            raise KeyError(name)
        form = COLUMNS[domain][0]
        with rows.writing(category) as owner:
            row = rows.references().filter(category=owner, name=name).first()
            if row is None or (before := getattr(row, form)) is None:
                raise KeyError(name)
            setattr(row, form, None)
            if row.record is None and row.legacy is None:
                row.delete()
            else:
                row.save(update_fields=[form])
            author.audit(category, [Change(domain, name, before, None)])

    def _probe(self) -> None:
        rows.categories().exists()

    def get_statistics(self) -> dict[str, Any]:
        kept = _snapshots()
        return {**super().get_statistics(), "hits": kept.hits, "fetches": kept.fetches, "bytes": kept.size}
