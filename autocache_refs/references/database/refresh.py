"""Bringing a category's rows into line with a source."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import ujson
from django.db.models import ExpressionWrapper, F, TextField

from autocache_refs.references.database import rows
from autocache_refs.references.database.audit import Author, Change
from autocache_refs.references.database.batches import batches
from autocache_refs.references.database.models import COLUMNS, Category, Reference
from autocache_refs.references.database.ordering import UNPLACED, arrange
from autocache_refs.references.errors import SourceError
from autocache_refs.references.kinds import AuditDomain, Records
from autocache_refs.references.names import check_category
from autocache_refs.references.records import Encoded, dumps
from autocache_refs.references.sources.contents import NO_FORMS, Contents

V2, LEGACY = AuditDomain.V2, AuditDomain.LEGACY

Progress = Callable[[int, int], None]
Form = tuple[str, int]  # a record's text and its position

# A source that lacks over this percentage of a category with at least this many records is not believed.
MASS_PRUNE_PERCENT, MASS_PRUNE_RECORDS = 90, 20


class MassPrune(SourceError):
    """A prune would leave little or nothing, as it would from the wrong file or one that was cut short."""


class Outdated(SourceError):
    """The rows have changed, so that a refresh would no longer do what was shown."""


@dataclass
class Counts:
    added: int = 0
    changed: int = 0
    removed: int = 0
    kept: int = 0
    reordered: bool = False

    def __str__(self) -> str:
        text = f"{self.added:,} added, {self.changed:,} changed, {self.removed:,} removed"
        text += ", reordered" if self.reordered else ""
        return text + (f", {self.kept:,} kept that the source lacks" if self.kept else "")


@dataclass
class Outcome:
    records: Counts = field(default_factory=Counts)
    legacy: Counts = field(default_factory=Counts)

    def __str__(self) -> str:
        return f"{self.records}" + (f" (legacy: {self.legacy})" if self.legacy != Counts() else "")


class _Row(NamedTuple):
    """A row as it should be. With neither form, it should be gone."""

    name: str
    current: Form | None
    legacy: Form | None

    def size(self) -> int:
        return (len(self.current[0]) if self.current else 0) + (len(self.legacy[0]) if self.legacy else 0)

    def instance(self, category: Category) -> Reference:
        record, position = (Encoded(self.current[0]), self.current[1]) if self.current else (None, UNPLACED)
        legacy, legacy_position = (
            (Encoded(self.legacy[0]), self.legacy[1]) if self.legacy else (None, UNPLACED)
        )
        return Reference(
            category_id=category.pk,
            name=self.name,
            record=record,
            legacy=legacy,
            position=position,
            legacy_position=legacy_position,
        )


class Plan:
    """What differs between the rows and the source."""

    def __init__(self, category: Category | None, contents: Contents, prune: bool, mass_prune: bool) -> None:
        self.pks: dict[str, int] = {}
        self.stored: dict[AuditDomain, dict[str, Form]] = {V2: {}, LEGACY: {}}
        self.wanted: dict[AuditDomain, dict[str, Form | None]] = {V2: {}, LEGACY: {}}
        if category is not None:
            self._load(category)
        if prune and not mass_prune:
            self._doubt(V2, contents.records, "records")
            if contents.legacy is not None:
                self._doubt(LEGACY, contents.legacy, "legacy forms")
        self.outcome = Outcome(self._compare(V2, contents.records, prune))
        if contents.legacy is not None:
            self.outcome.legacy = self._compare(LEGACY, contents.legacy, prune)
        else:  # a record that is pruned takes its legacy form with it
            gone = (name for name, form in self.wanted[V2].items() if form is None)
            self.wanted[LEGACY] = dict.fromkeys(name for name in gone if name in self.stored[LEGACY])
            self.outcome.legacy.removed = len(self.wanted[LEGACY])
        self.names = list(self.wanted[V2] | self.wanted[LEGACY])

    def _load(self, category: Category) -> None:
        columns: list[Any] = []
        for form, position in COLUMNS.values():
            columns += [ExpressionWrapper(F(form), TextField()), position]  # as text, which is not decoded
        found = rows.references().filter(category=category).order_by().values_list("pk", "name", *columns)
        for pk, name, record, position, legacy, legacy_position in found:
            self.pks[name] = pk
            if record is not None:
                self.stored[V2][name] = record, position
            if legacy is not None:
                self.stored[LEGACY][name] = legacy, legacy_position

    def _doubt(self, domain: AuditDomain, records: Records, noun: str) -> None:
        total = len(self.stored[domain])
        lacking = sum(name not in records for name in self.stored[domain])
        if total and not records and records is not NO_FORMS:
            raise MassPrune(f"the source has no {noun}, and pruning would delete all {total:,}")
        if total >= MASS_PRUNE_RECORDS and lacking * 100 > total * MASS_PRUNE_PERCENT:
            raise MassPrune(
                f"the source lacks {lacking:,} of the {total:,} {noun}, and pruning would delete them"
            )

    def _compare(self, domain: AuditDomain, records: Records, prune: bool) -> Counts:
        stored, wanted, counts = self.stored[domain], self.wanted[domain], Counts()
        ranks = [(stored[name][1], self.pks[name]) for name in records if name in stored]
        counts.reordered = any(first > second for first, second in pairwise(ranks))
        if counts.reordered or len(ranks) < len(records):
            last = max((position for _, position in stored.values()), default=0)
            positions = arrange([stored[name][1] if name in stored else None for name in records], last)
        else:
            positions = [position for position, _ in ranks]
        for (name, record), position in zip(records.items(), positions, strict=True):
            old, new = stored.get(name), (dumps(record), position)
            if old != new:
                wanted[name] = new
                counts.added += old is None
                counts.changed += old is not None and old[0] != new[0]
        extra = [name for name in stored if name not in records]
        if prune:
            wanted.update(dict.fromkeys(extra))
        counts.removed, counts.kept = (len(extra), 0) if prune else (0, len(extra))
        return counts

    def form(self, domain: AuditDomain, name: str) -> Form | None:
        return self.wanted[domain].get(name, self.stored[domain].get(name))

    def forms(self) -> Iterator[_Row]:
        for name in self.names:
            yield _Row(name, self.form(V2, name), self.form(LEGACY, name))

    def digest(self) -> str:
        """Equal for two plans that make the same changes to the same values."""
        found = hashlib.sha256(str(self.outcome).encode())
        for row in self.forms():
            before = [self.stored[domain].get(row.name) for domain in COLUMNS]
            found.update(dumps([row, before]).encode())
        return found.hexdigest()

    def changes(self, names: list[str]) -> Iterator[Change]:
        for name in names:
            for domain in COLUMNS:
                old, new = (
                    form and form[0] for form in (self.stored[domain].get(name), self.form(domain, name))
                )
                if old != new:
                    yield Change(domain, name, ujson.loads(old or "null"), ujson.loads(new or "null"))


def preview(name: str, contents: Contents, *, prune: bool = False, mass_prune: bool = False) -> Plan:
    return Plan(rows.categories().filter(name=check_category(name)).first(), contents, prune, mass_prune)


def refresh(
    name: str,
    contents: Contents,
    author: Author,
    *,
    prune: bool = False,
    mass_prune: bool = False,
    dry_run: bool = False,
    shown: str | None = None,
    progress: Progress = lambda done, total: None,
) -> Outcome:
    """Write what differs, in one transaction. With `shown`, only if that is still the plan's digest."""
    existing = rows.categories().filter(name=check_category(name)).first()
    # A refresh that finds nothing to do takes no lock and invalidates nothing.
    if dry_run or (existing and shown is None):
        plan = Plan(existing, contents, prune, mass_prune)
        if dry_run or not plan.names:
            return plan.outcome
        del plan
    with rows.writing(name) as category:
        plan = Plan(category, contents, prune, mass_prune)
        if shown is not None and shown != plan.digest():
            raise Outdated(f"the category {name!r} has changed")
        done = 0
        for batch in batches(plan.forms(), _Row.size):
            _write(category, plan, batch)
            author.audit(name, plan.changes([row.name for row in batch]))
            done += len(batch)
            progress(done, len(plan.names))
    return plan.outcome


def _write(category: Category, plan: Plan, batch: list[_Row]) -> None:
    # An upsert, because the cost of bulk_update's CASE grows with the square of the batch.
    rows.upsert(
        [row.instance(category) for row in batch if row.current or row.legacy],
        key=["category", "name"],
        fields=[column for pair in COLUMNS.values() for column in pair],
    )
    if gone := [plan.pks[row.name] for row in batch if not (row.current or row.legacy)]:
        rows.references().filter(pk__in=gone).only("pk").delete()
