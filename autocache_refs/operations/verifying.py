"""Finding valid entries that differ from the database."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from django.core.exceptions import FieldDoesNotExist, ValidationError

from autocache_refs.operations.passes import batches, every_row, pks_of, relation_wants, wants_for
from autocache_refs.reading.comparison import compare, stamps_to_drop
from autocache_refs.reading.namespace import Lookup
from autocache_refs.reading.reader import Reader, unique_sets
from autocache_refs.reading.session import Session
from autocache_refs.reading.source import Source, Want
from autocache_refs.schema.values import values_named
from autocache_refs.store.base import Store, StoreError

# How far from an existing integer pk a deleted one is looked for, where keys cannot be listed.
GAP = 1000


@dataclass
class Verification:
    checked: set[int] = field(default_factory=set)
    wrong: set[str] = field(default_factory=set)
    stamps: dict[Store, set[str]] = field(default_factory=dict)

    def check(self, source: Source | None, wants: list[Want]) -> None:
        wants = [want for want in wants if hash(want.key) not in self.checked]
        if source is None or not wants:
            return
        session = Session(source, local=False)
        session.look_up(wants)
        found = [want for want in wants if want.entry is not None]
        wrong = compare(session, found)
        if not session.usable:
            raise StoreError(f"The cache {source.store.alias!r} could not be read.")
        self.checked.update(hash(want.key) for want in found)
        self.wrong.update(wrong)
        self.stamps.setdefault(source.store, set()).update(stamps_to_drop(source, wrong.values()))

    def fix(self) -> None:
        """Left to the end, since invalidating one entry can hide the next."""
        for store, stamps in self.stamps.items():
            if stamps:
                store.drop(sorted(stamps))


def verify(result: Verification, reader: Reader, relations: list[str], using: str | None) -> None:
    if (source := reader.rows.source(using)) is None:
        return
    rows = every_row(reader.model, using)
    lookups = [sorted(names) for names in unique_sets(reader.model)[1:]]
    for pks in batches(_with_gaps(pks_of(rows)) if source.takes_int else pks_of(rows)):
        result.check(source, wants_for(source, pks))
        instances = list(rows.filter(pk__in=pks)) if relations or lookups else []
        for pair in relation_wants(reader, instances, relations, using):
            result.check(*pair)
        for names in lookups:
            attnames = [reader.model._meta.get_field(name).attname for name in names]
            _check_lookups(
                result,
                reader,
                [{name: getattr(each, name) for name in attnames} for each in instances],
                using,
            )
    # What is cached for a row or value that is gone can only be found by its key.
    for listed in batches(_listed_lookups(reader, source)):
        _check_lookups(result, reader, listed, using)


def _check_lookups(
    result: Verification, reader: Reader, lookups: list[dict[str, Any]], using: str | None
) -> None:
    subjects: dict[Any, list[Any]] = {}
    for lookup in lookups:
        with suppress(ValueError):  # no longer unique
            plan, subject = reader.plan_for(lookup)
            subjects.setdefault(plan, []).append(subject)
    for plan, each in subjects.items():
        source = plan.source(using)
        result.check(source, wants_for(source, each))


def _with_gaps(pks: Iterable[int]) -> Iterator[int]:
    last = None
    for pk in pks:
        start = max(pk - GAP, min(pk, 1)) if last is None else last + 1
        yield from range(start, min(start + GAP, pk))
        yield from range(max(start + GAP, pk - GAP), pk)
        yield (last := pk)
    yield from range((last or 0) + 1, (last or 0) + 1 + GAP)


def _listed_lookups(reader: Reader, source: Source) -> Iterator[dict[str, Any]]:
    namespace, meta = reader.namespace, reader.model._meta
    if namespace.keys_vary:
        return
    head = namespace.key(Lookup(), "", "")
    for key in namespace.store.scan(head):
        name = key.removeprefix(head).removesuffix(source.database.key_suffix).split(":")[0]
        with suppress(FieldDoesNotExist, ValidationError, ValueError, AttributeError):
            if "=" in name:
                pairs = (part.split("=") for part in name.split(","))
                yield {each: values_named([meta.get_field(each)], text)[0] for each, text in pairs}
            else:
                names = [each.name for each in meta.pk_fields]
                yield dict(zip(names, values_named(meta.pk_fields, name), strict=True))
