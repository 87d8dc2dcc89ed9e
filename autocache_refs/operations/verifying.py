"""Finding valid entries that differ from the database."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from django.core.exceptions import FieldDoesNotExist, ValidationError

from autocache_refs.entries.comparison import compare, stamps_to_drop
from autocache_refs.entries.loader import Read
from autocache_refs.entries.tiers import Tiers
from autocache_refs.operations.passes import batches, every_row, pks_of, reads_for, relation_reads
from autocache_refs.reading.cached_model import CachedModel, unique_sets
from autocache_refs.reading.keys import KeyName
from autocache_refs.reading.model_loader import ModelLoader
from autocache_refs.schema.values import values_named
from autocache_refs.store.base import Store, StoreError

# How far from an existing integer pk a deleted one is looked for, where keys cannot be listed.
GAP = 1000


@dataclass
class Verification:
    checked: set[int] = field(default_factory=set)
    wrong: set[str] = field(default_factory=set)
    stamps: dict[Store, set[str]] = field(default_factory=dict)

    def check(self, loader: ModelLoader | None, reads: list[Read]) -> None:
        reads = [read for read in reads if hash(read.key) not in self.checked]
        if loader is None or not reads:
            return
        tiers = Tiers(loader, local=False)
        try:
            tiers.look_up(reads)
            found = [read for read in reads if read.entry is not None]
            wrong = compare(tiers, found)
        except StoreError as error:
            raise StoreError(f"The cache {loader.store.alias!r} could not be read.") from error
        self.checked.update(hash(read.key) for read in found)
        self.wrong.update(wrong)
        self.stamps.setdefault(loader.store, set()).update(stamps_to_drop(loader, wrong.values()))

    def fix(self) -> None:
        """Left to the end, since invalidating one entry can hide the next."""
        for store, stamps in self.stamps.items():
            if stamps:
                store.drop(sorted(stamps))


def verify(result: Verification, cached: CachedModel, relations: list[str], using: str | None) -> None:
    if (loader := cached.rows.loader(using)) is None:
        return
    rows = every_row(cached.model, using)
    lookups = [sorted(names) for names in unique_sets(cached.model)[1:]]
    for pks in batches(_with_gaps(pks_of(rows)) if loader.takes_int else pks_of(rows)):
        result.check(loader, reads_for(loader, pks))
        instances = list(rows.filter(pk__in=pks)) if relations or lookups else []
        for pair in relation_reads(cached, instances, relations, using):
            result.check(*pair)
        for names in lookups:
            attnames = [cached.model._meta.get_field(name).attname for name in names]
            _check_lookups(
                result,
                cached,
                [{name: getattr(each, name) for name in attnames} for each in instances],
                using,
            )
    # What is cached for a row or value that is gone can only be found by its key.
    for listed in batches(_listed_lookups(cached, loader)):
        _check_lookups(result, cached, listed, using)


def _check_lookups(
    result: Verification, cached: CachedModel, lookups: list[dict[str, Any]], using: str | None
) -> None:
    subjects: dict[Any, list[Any]] = {}
    for lookup in lookups:
        with suppress(ValueError):  # no longer unique
            chooser, subject = cached.chooser_for(lookup)
            subjects.setdefault(chooser, []).append(subject)
    for chooser, each in subjects.items():
        loader = chooser.loader(using)
        result.check(loader, reads_for(loader, each))


def _with_gaps(pks: Iterable[int]) -> Iterator[int]:
    last = None
    for pk in pks:
        start = max(pk - GAP, min(pk, 1)) if last is None else last + 1
        yield from range(start, min(start + GAP, pk))
        yield from range(max(start + GAP, pk - GAP), pk)
        yield (last := pk)
    yield from range((last or 0) + 1, (last or 0) + 1 + GAP)


def _listed_lookups(cached: CachedModel, loader: ModelLoader) -> Iterator[dict[str, Any]]:
    region, meta = cached.region, cached.model._meta
    if region.keys_vary:
        return
    head = region.key(KeyName(), "", "")
    for key in region.store.scan(head):
        name = key.removeprefix(head).removesuffix(loader.database.key_suffix).split(":")[0]
        with suppress(FieldDoesNotExist, ValidationError, ValueError, AttributeError):
            if name.startswith("?"):
                continue  # a query's
            if "=" in name:
                pairs = (part.split("=") for part in name.split(","))
                yield {each: values_named([meta.get_field(each)], text)[0] for each, text in pairs}
            else:
                names = [each.name for each in meta.pk_fields]
                yield dict(zip(names, values_named(meta.pk_fields, name), strict=True))
