"""Going over a model's rows and their relations in batches."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any, TypeVar

from django.db import router
from django.db.models import Model, QuerySet

from autocache_refs.entries.loader import Read
from autocache_refs.reading.cached_model import CachedModel
from autocache_refs.reading.model_loader import ModelLoader
from autocache_refs.schema.relations import relations_of
from autocache_refs.schema.values import Unnameable

T = TypeVar("T")

BATCH = 500


def batches(items: Iterable[T], size: int = BATCH) -> Iterator[list[T]]:
    remaining = iter(items)
    while batch := list(islice(remaining, size)):
        yield batch


def every_row(model: Any, using: str | None) -> QuerySet[Any]:
    """From the primary, and whatever the manager hides."""
    return QuerySet(model, using=using or router.db_for_write(model))


def pks_of(rows: Iterable[Any]) -> Iterator[Any]:
    if (
        not isinstance(rows, QuerySet)
        or rows.query.is_sliced
        or rows.query.combinator
        or rows.query.values_select
    ):
        yield from (row.pk if isinstance(row, Model) else row for row in rows)
        return
    # Page by page: an open cursor is a snapshot on SQLite, and nothing is filled from a snapshot.
    ordered = rows.order_by(*(field.attname for field in rows.model._meta.pk_fields)).values_list(
        "pk", flat=True
    )
    page = list(ordered[: 10 * BATCH])
    while page:
        yield from page
        page = list(ordered.filter(pk__gt=page[-1])[: 10 * BATCH]) if len(page) == 10 * BATCH else []


def relation_names(controller: Any, chosen: bool | Iterable[str]) -> list[str]:
    if isinstance(chosen, bool):
        return list(relations_of(controller.model)) if chosen and controller.caches_relations else []
    names = [chosen] if isinstance(chosen, str) else list(chosen)
    if names and not controller.caches_relations:
        raise ValueError(f"{controller.model._meta.label} needs a RelatedCacheController to cache relations.")
    return [controller.cached_model().accessor(name).name for name in names]


def reads_for(loader: ModelLoader | None, subjects: Iterable[Any]) -> list[Read]:
    """One for each distinct subject that can be cached."""
    found = {}
    for subject in subjects if loader else ():
        try:
            read = loader.read_of(subject)  # type: ignore[union-attr]
        except Unnameable:
            continue
        found[read.key, read.name] = read
    return list(found.values())


def relation_reads(
    cached: CachedModel, instances: list[Model], names: Iterable[str], using: str | None
) -> Iterator[tuple[ModelLoader, list[Read]]]:
    for name in names if instances else ():
        loader, subjects = cached.accessor(name).entries_behind(instances, using)
        if loader is not None and (reads := reads_for(loader, subjects)):
            yield loader, reads
