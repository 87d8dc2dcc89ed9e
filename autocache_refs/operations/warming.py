"""Filling the cache ahead of the readers."""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from django.db.models import Manager, QuerySet

from autocache_refs.operations.passes import BATCH, batches, every_row, pks_of, relation_wants, wants_for
from autocache_refs.reading import engine
from autocache_refs.reading.reader import Reader
from autocache_refs.reading.session import Session
from autocache_refs.reading.source import Source, Want


class WarmResult(NamedTuple):
    warmed: int
    # Malformed and unknown pks, and rows that could not be stored: held, or with the cache down or off.
    failed: int


def warm(
    reader: Reader,
    rows: Iterable[Any] | Callable[[], Iterable[Any]] | None,
    *,
    relations: Sequence[str] = (),
    rate: float | None = None,
    using: str | None = None,
    progress: Callable[[int], object] = lambda done: None,
) -> WarmResult:
    if rate is not None and (isinstance(rate, bool) or not isinstance(rate, int | float) or not rate > 0):
        raise ValueError(f"rate must be a number of rows a second, more than zero, not {rate!r}.")
    size = BATCH if rate is None else max(int(min(rate / 10, BATCH)), 1)
    started, done, warmed = time.monotonic(), 0, 0
    for batch in batches(pks_of(_chosen(reader, rows, using)), size):
        warmed += warm_batch(reader, batch, relations, using)
        done += len(batch)
        progress(len(batch))
        if rate is not None:
            time.sleep(max(started + done / rate - time.monotonic(), 0))
    return WarmResult(warmed, done - warmed)


def _chosen(reader: Reader, rows: Any, using: str | None) -> Iterable[Any]:
    if rows is None:
        return default_rows(reader, using)
    rows = rows.all() if isinstance(rows, Manager) else rows() if callable(rows) else rows
    if isinstance(rows, str | bytes) or not isinstance(rows, Iterable):
        raise TypeError(
            f"Expected primary keys, a queryset, or a callable that returns either, not {rows!r}."
        )
    meta = reader.model._meta
    if isinstance(rows, QuerySet) and not (
        rows.query.values_select or issubclass(rows.model, meta.concrete_model)
    ):
        raise TypeError(f"Expected a queryset of {meta.label}, not of {rows.model._meta.label}.")
    return rows


def default_rows(reader: Reader, using: str | None) -> QuerySet[Any]:
    rows: QuerySet[Any] = reader.model._default_manager.using(every_row(reader.model, using).db)
    return rows


def warm_batch(reader: Reader, pks: list[Any], relations: Sequence[str], using: str | None) -> int:
    """How many of the pks are now cached."""
    source = reader.rows.source(using)
    wants = wants_for(source, pks)
    if not wants or not _fill(source, wants):
        return 0
    found = [
        want for want in wants if want.entry and want.entry.rows and (want.cached or want.tier != "database")
    ]
    instances = source.build([want.entry for want in found], source.db) if relations else []
    reached = [_fill(*pair) for pair in relation_wants(reader, instances, relations, using)]
    names = {want.name for want in found} if all(reached) else set()
    return sum(want.name in names for pk in pks for want in wants_for(source, [pk]))


def _fill(source: Source, wants: list[Want]) -> bool:
    session = Session(source, local=False)
    missing = session.look_up(wants)
    if session.usable:
        engine.fill(session, missing, wait=False)
    return session.usable
