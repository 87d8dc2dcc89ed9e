"""What the service needs to know of a backend, beyond its interface."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from datetime import datetime
from typing import Any

from django.db.models import Max

from autocache_refs.references.api.routing import UNREADABLE, Refused
from autocache_refs.references.backends.base import ModelReferenceBackend
from autocache_refs.references.backends.database import DatabaseBackend
from autocache_refs.references.backends.wrapper import Wrapper
from autocache_refs.references.database import rows
from autocache_refs.references.kinds import Record
from autocache_refs.references.names import name_fault


def seconds(moment: datetime | None) -> int | None:
    return None if moment is None else math.floor(moment.timestamp())


def _in_rows(backend: ModelReferenceBackend) -> bool:
    return _in_rows(backend.backend) if isinstance(backend, Wrapper) else isinstance(backend, DatabaseBackend)


def locked(backend: ModelReferenceBackend, category: str) -> AbstractContextManager[Any]:
    """Keeps the category's other writers waiting, where the backend has a way to."""
    return rows.writing(category) if _in_rows(backend) else nullcontext()


def current(backend: ModelReferenceBackend, category: str, name: str) -> Record | None:
    """The record at its source, since a write must not be decided from a copy."""
    if name_fault(name):
        return None
    if _in_rows(backend):
        found = rows.references().filter(category__name=category, name=name)
        record: Record | None = found.values_list("record", flat=True).first()
        return record
    failures = backend._failures()
    records = backend.fetch_category(category, force_refresh=True)
    if backend._failures() > failures and records is None:
        raise Refused(503, UNREADABLE)
    return (records or {}).get(name)


def last_written(backend: ModelReferenceBackend, categories: Sequence[str] | None = None) -> int | None:
    """When one of these categories, or any, was last written, as far as the backend has noted it."""
    if _in_rows(backend):
        found = rows.categories() if categories is None else rows.categories().filter(name__in=categories)
        return seconds(found.aggregate(last=Max("changed_at"))["last"])
    times = []
    for category in backend.list_categories() if categories is None else categories:
        if path := backend.get_category_file_path(category):
            with suppress(OSError):
                times.append(math.floor(path.stat().st_mtime))
    return max(times, default=None)
