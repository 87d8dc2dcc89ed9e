"""Categories as rows, read through the cache."""

from collections.abc import Callable
from typing import Any

import ujson

from autocache_refs.references.backends.base import ModelReferenceBackend
from autocache_refs.references.backends.memo import Memo
from autocache_refs.references.database import rows
from autocache_refs.references.database.audit import Author, Change
from autocache_refs.references.database.models import COLUMNS, Category, Reference, records_in
from autocache_refs.references.kinds import AuditDomain, Record, Records, ReplicateMode
from autocache_refs.references.names import category_fault, check_category, check_name, name_fault
from autocache_refs.references.records import Snapshot, encode
from autocache_refs.support.resets import until_reset

MEMO_BYTES = 64 * 1024 * 1024


@until_reset
def _memo() -> Memo:
    """Shared by all instances, so that a new one starts warm."""
    return Memo(MEMO_BYTES)


def _category(name: str) -> Category | None:
    try:
        return None if category_fault(name) else Category.cache.get(name=name)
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
    found = _memo().get(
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

        names: list[str] = ujson.loads(_memo().get("names", Category.cache.version(), read).body)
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
        held = _memo().version_of((category, AuditDomain.V2))
        return held is not None and held != _state(category)[1]

    def mark_stale(self, category: str) -> None:
        forget_rows()
        super().mark_stale(category)

    def register_invalidation_callback(self, fn: Callable[[str], object]) -> None:
        super().register_invalidation_callback(fn)
        rows.category_changed.connect(self._on_change)

    def _on_change(self, category: str, **kwargs: Any) -> None:
        self._notify(category)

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
        memo = _memo()
        return {**super().get_statistics(), "hits": memo.hits, "fetches": memo.fetches, "bytes": memo.size}
