"""Going over a model's rows and their relations in batches."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any, TypeVar

from django.db import router
from django.db.models import Model, QuerySet

from autocache_refs.reading.reader import Reader
from autocache_refs.reading.source import Source, Want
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
    return [controller.reader().accessor(name).name for name in names]


def wants_for(source: Source | None, subjects: Iterable[Any]) -> list[Want]:
    """One for each distinct subject that can be cached."""
    found = {}
    for subject in subjects if source else ():
        try:
            want = source.want(subject)  # type: ignore[union-attr]
        except Unnameable:
            continue
        found[want.key, want.name] = want
    return list(found.values())


def relation_wants(
    reader: Reader, instances: list[Model], names: Iterable[str], using: str | None
) -> Iterator[tuple[Source, list[Want]]]:
    for name in names if instances else ():
        source, subjects = reader.accessor(name).entries_behind(instances, using)
        if source is not None and (wants := wants_for(source, subjects)):
            yield source, wants
