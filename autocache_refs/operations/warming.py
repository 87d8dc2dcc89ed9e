"""Filling the cache ahead of the readers."""

import time
from collections.abc import Callable, Iterable, Sequence, Sized
from typing import Any, NamedTuple

from django.db.models import Manager, QuerySet

from autocache_refs.entries.loader import Read
from autocache_refs.entries.read_through import read_through
from autocache_refs.entries.tiers import Tiers
from autocache_refs.operations.passes import BATCH, batches, every_row, pks_of, reads_for, relation_reads
from autocache_refs.reading.cached_model import CachedModel
from autocache_refs.reading.model_loader import ModelLoader


class _Counts(NamedTuple):
    warmed: int
    # Malformed and unknown pks, and rows that could not be stored: held, or with the cache down or off.
    failed: int


class WarmResult(_Counts):
    """How far a warming has come. As a tuple it is only `(warmed, failed)`."""

    total: int | None = None  # None while it is not known
    seconds = 0.0
    is_complete = True

    @property
    def progress(self) -> float | None:
        """From 0 to 1."""
        if self.is_complete:
            return 1.0
        return min((self.warmed + self.failed) / self.total, 1.0) if self.total else None


def warm(
    cached: CachedModel,
    rows: Iterable[Any] | Callable[[], Iterable[Any]] | None,
    *,
    relations: Sequence[str] = (),
    rate: float | None = None,
    using: str | None = None,
    progress: Callable[[WarmResult], object] | None = None,
) -> WarmResult:
    if rate is not None and (isinstance(rate, bool) or not isinstance(rate, int | float) or not rate > 0):
        raise ValueError(f"rate must be a number of rows a second, more than zero, not {rate!r}.")
    if progress is not None and not callable(progress):
        raise TypeError(f"progress must be a function that takes the result so far, not {progress!r}.")
    size = BATCH if rate is None else max(int(min(rate / 10, BATCH)), 1)
    started, done, warmed = time.monotonic(), 0, 0
    chosen = _chosen(cached, rows, using)
    total = _count(chosen) if progress else None

    def report(*, complete: bool) -> WarmResult:
        result = WarmResult(warmed, done - warmed)
        result.total, result.is_complete = done if complete else total, complete
        result.seconds = time.monotonic() - started
        if progress is not None:
            progress(result)
        return result

    for batch in batches(pks_of(chosen), size):
        warmed += warm_batch(cached, batch, relations, using)
        done += len(batch)
        report(complete=False)
        if rate is not None:
            time.sleep(max(started + done / rate - time.monotonic(), 0))
    return report(complete=True)


def _count(rows: Iterable[Any]) -> int | None:
    return rows.count() if isinstance(rows, QuerySet) else len(rows) if isinstance(rows, Sized) else None


def _chosen(cached: CachedModel, rows: Any, using: str | None) -> Iterable[Any]:
    if rows is None:
        return default_rows(cached, using)
    rows = rows.all() if isinstance(rows, Manager) else rows() if callable(rows) else rows
    if isinstance(rows, str | bytes) or not isinstance(rows, Iterable):
        raise TypeError(
            f"Expected primary keys, a queryset, or a callable that returns either, not {rows!r}."
        )
    meta = cached.model._meta
    if isinstance(rows, QuerySet) and not (
        rows.query.values_select or issubclass(rows.model, meta.concrete_model)
    ):
        raise TypeError(f"Expected a queryset of {meta.label}, not of {rows.model._meta.label}.")
    return rows


def default_rows(cached: CachedModel, using: str | None) -> QuerySet[Any]:
    rows: QuerySet[Any] = cached.model._default_manager.using(every_row(cached.model, using).db)
    return rows


def warm_batch(cached: CachedModel, pks: list[Any], relations: Sequence[str], using: str | None) -> int:
    """How many of the pks are now cached."""
    loader = cached.rows.loader(using)
    reads = reads_for(loader, pks)
    if not reads or not _fill(loader, reads):
        return 0
    found = [
        read for read in reads if read.entry and read.entry.rows and (read.stored or read.tier != "database")
    ]
    instances = loader.build([read.entry for read in found], loader.db) if relations else []
    reached = [_fill(*pair) for pair in relation_reads(cached, instances, relations, using)]
    names = {read.name for read in found} if all(reached) else set()
    return sum(read.name in names for pk in pks for read in reads_for(loader, [pk]))


def _fill(loader: ModelLoader, reads: list[Read]) -> bool:
    return read_through(Tiers(loader, local=False), reads, waits=0)
