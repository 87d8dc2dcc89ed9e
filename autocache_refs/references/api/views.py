"""Reading categories and records."""

from collections.abc import Callable
from typing import Any, TypeVar

from django.http import HttpRequest

from autocache_refs.references.api.routing import UNREADABLE, Refused, reading
from autocache_refs.references.errors import quoted
from autocache_refs.references.kinds import AuditDomain
from autocache_refs.references.manager import ModelReferenceManager
from autocache_refs.references.records import Snapshot
from autocache_refs.references.sources.layout import category_of

T = TypeVar("T")


class NoCategory(Refused):
    def __init__(self, category: str) -> None:
        super().__init__(422, f"There is no category {quoted(category)}.")
        self.category = category


class NoLegacyRecords(Refused):
    def __init__(self, category: str) -> None:
        super().__init__(404, f"The category {quoted(category)} has no legacy records.")
        self.category = category


class NoRecord(Refused):
    def __init__(self, category: str, name: str) -> None:
        super().__init__(404, f"The category {quoted(category)} has no record {quoted(name)}.")


def _require(manager: ModelReferenceManager, category: str) -> None:
    if category not in manager.list_categories():
        raise NoCategory(category)


def _ask(manager: ModelReferenceManager, read: Callable[..., T], category: str, *more: Any) -> T | None:
    """A site's backend may be written for a fixed set of names, and a visitor can ask for any."""
    try:
        return read(category, *more)
    except (AttributeError, LookupError, ValueError):
        if category in manager.list_categories():
            raise
        return None


def category(request: HttpRequest, manager: ModelReferenceManager, category: str) -> Snapshot:
    with reading(manager):
        found = _ask(manager, manager._served, category, AuditDomain.V2)
        if found is None:
            _require(manager, category)
            raise Refused(503, UNREADABLE)
    return found


def legacy_category(request: HttpRequest, manager: ModelReferenceManager, category: str) -> Snapshot:
    with reading(manager):
        found = _ask(manager, manager._served, category, AuditDomain.LEGACY)
        if found is None and category not in manager.list_categories():
            category = category_of(f"{category.removesuffix('.json')}.json", AuditDomain.LEGACY)
            _require(manager, category)
            found = manager._served(category, AuditDomain.LEGACY)
        if found is None:
            raise NoLegacyRecords(category)
    return found


def record(request: HttpRequest, manager: ModelReferenceManager, category: str, name: str) -> Snapshot:
    with reading(manager):
        found = _ask(manager, manager.get_model, category, name)
        if found is None:
            _require(manager, category)
            raise NoRecord(category, name)
    return Snapshot.of(found)


def categories(request: HttpRequest, manager: ModelReferenceManager) -> Snapshot:
    return Snapshot.of(manager.list_categories())


def replicate_mode(request: HttpRequest, manager: ModelReferenceManager) -> Snapshot:
    return Snapshot.of(
        {
            "replicate_mode": manager.mode.name,
            "canonical_format": AuditDomain.V2.value,
            "writable": manager.supports_writes(),
        }
    )
