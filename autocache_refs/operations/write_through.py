"""Refilling what a write invalidated, once it has committed."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

from django.db import DEFAULT_DB_ALIAS, connections
from django.db.models import Model, QuerySet
from django.db.models.signals import post_save

from autocache_refs.internals.assignments import report_old_values
from autocache_refs.internals.queries import values_of
from autocache_refs.operations.passes import relation_names
from autocache_refs.operations.warming import warm_batch
from autocache_refs.reading import whereabouts
from autocache_refs.reading.keys import pk_parts
from autocache_refs.schema.options import Mode
from autocache_refs.schema.registry import declarations
from autocache_refs.schema.relations import Relation, relations_of
from autocache_refs.schema.tables import lineage, shares_pk, watched
from autocache_refs.schema.values import identity_of, identity_of_prepared
from autocache_refs.support.logs import logger
from autocache_refs.support.resets import until_reset
from autocache_refs.writing.changes import Change
from autocache_refs.writing.tracker import Tracker, tracker_of

# A larger transaction leaves the rest to its readers.
MAX_ROWS = 500


class Interest(NamedTuple):
    controller: Any
    relation: Relation | None = None  # None for the controller's own rows
    # Set where the values are pks of this model's rows, whose parents the database is to be asked for.
    members: Any = None


Work = list[tuple[Interest, list[Any]]]


def listen_to(controller: Any) -> None:
    """A statement says neither which pk its insert got, nor which parent a row had."""
    post_save.connect(_on_save, sender=controller.model)
    for relation in relations_of(controller.model).values() if controller.caches_relations else ():
        if relation.link is not None:
            report_old_values(relation.link, _on_assignment)


@until_reset
def interests() -> dict[str, list[Interest]]:
    """By the table whose writes matter. The first call also starts listening to the models."""
    found: dict[str, list[Interest]] = {}

    def add(model: Any, interest: Interest) -> None:
        for each in lineage(model):
            if each._meta.db_table in watched().tables and shares_pk(model, each):
                found.setdefault(each._meta.db_table, []).append(interest)

    for model, controllers in declarations().items():
        for controller in controllers:
            if (
                controller.options().mode is not Mode.WRITETHROUGH
                or model._meta.db_table not in watched().tables
            ):
                continue
            listen_to(controller)
            add(model, Interest(controller))
            for relation in relations_of(model).values() if controller.caches_relations else ():
                if relation.link is not None:
                    for members in {relation.model, relation.through or relation.model}:
                        add(members, Interest(controller, relation, members))
    return found


class Refill:
    def __init__(self, using: str) -> None:
        self.using, self.size = using, 0
        self.rows: dict[Interest, list[Any]] = {}

    def add(self, work: Work) -> None:
        for interest, rows in work:
            if rows := rows[: MAX_ROWS - self.size]:
                self.size += len(rows)
                self.rows.setdefault(interest, []).extend(rows)

    def __call__(self) -> None:
        wanted: dict[Interest, list[Any]] = {}
        for (controller, relation, members), rows in self.rows.items():
            values = [row.pk if isinstance(row, Model) else row for row in rows]
            if relation is not None and members is not None:
                values = self._parents_of(relation, members, values)
            wanted.setdefault(Interest(controller, relation), []).extend(values)
        room = MAX_ROWS
        for (controller, relation, _), values in wanted.items():
            values = values[:room]
            room -= len(values)
            if relation is None:
                warm_batch(controller.cached_model(), values, relation_names(controller, True), self.using)
            elif values:
                warm_batch(
                    controller.cached_model(), self._pks(relation, values), [relation.name], self.using
                )

    def _column(self, model: Any, name: str, lookup: str, values: list[Any]) -> list[Any]:
        rows: Any = QuerySet(model, using=self.using).filter(**{f"{lookup}__in": values}).order_by()
        return [value for (value,) in values_of(rows.values_list(name).distinct()[:MAX_ROWS])]

    def _parents_of(self, relation: Relation, members: Any, pks: list[Any]) -> list[Any]:
        if relation.through in (None, members):
            return self._column(members, relation.link.attname, "pk", pks)
        return self._column(relation.through, relation.link.attname, f"{relation.target_link.name}__pk", pks)

    def _pks(self, relation: Relation, parents: list[Any]) -> list[Any]:
        link = relation.link
        if not link.is_relation or link.target_field.primary_key:
            return parents
        return self._column(link.related_model, "pk", link.target_field.name, parents)


def _schedule(tracker: Tracker, work: Work) -> None:
    if not any(rows for _, rows in work):
        return
    transaction = tracker.current()
    waiting = [each for each in transaction.in_autocommit if isinstance(each, Refill)] if transaction else []
    refill = waiting[0] if waiting else Refill(tracker.connection.alias)
    refill.add(work)
    if transaction is not None and transaction.test is not None:
        # A test never commits. What it fills stays in its transaction, so there is nothing to wait for.
        try:
            refill()
        except Exception:
            logger.exception("Refilling the cache after a write failed.")
    elif not waiting:
        tracker.when_committed(refill, in_autocommit=True)


def on_write(tracker: Tracker, changes: list[Change]) -> None:
    if found := interests():
        work: Work = []
        for change in changes:
            # For values that only the database understands.
            with suppress(TypeError, ValueError, ArithmeticError):
                work += _work(found.get(change.table.name, ()), change, tracker.connection)
        _schedule(tracker, work)


def _work(concerned: Iterable[Interest], change: Change, connection: Any) -> Work:
    named = [row[0] if len(row) == 1 else row for row in change.rows]
    work: Work = []
    parents: dict[str, list[Any]] = {}  # several controllers may share a link, and a hint is recalled once
    for interest in concerned:
        controller, relation, members = interest
        if relation is None:
            work.append((interest, [*named, *change.created]))
        elif relation.through not in (None, members):
            work.append((interest, named))  # nothing links to a new row yet
        elif (link := relation.link).model._meta.db_table != change.table.name:
            work.append((interest, [*named, *change.created]))
        else:
            if link.column not in parents:
                parents[link.column] = _known_parents(link, change, connection)
            work.append((Interest(controller, relation), parents[link.column]))
            if not any(column == link.column for column, _ in change.parents):
                work.append((interest, named))
    return work


def _known_parents(link: Any, change: Change, connection: Any) -> list[Any]:
    """Those that rows were given to or taken from, as far as that can be told without a query."""
    found = [value for column, value in change.parents if column == link.column]
    if (write := change.write) is not None and not (write.inserts and change.stamps):
        found += [value for (value,) in write.matched([link.column]) or ()]
        found += write.assigned(link.column) or ()
    for row in change.rows:
        found += whereabouts.recall(link, identity_of_prepared(change.table.key, row, connection))
    return list({repr(value): value for value in found if value is not None}.values())


def _on_assignment(link: Any, instance: Model, old: Any) -> None:
    if not instance._state.adding and not hasattr(old, "resolve_expression"):
        with suppress(Exception):  # a hint must not make an assignment fail
            meta, connection = link.model._meta, connections[instance._state.db or DEFAULT_DB_ALIAS]
            pk = pk_parts(link.model, getattr(instance, meta.pk.attname))
            whereabouts.remember(link, identity_of(meta.pk_fields, pk, connection), old)


def _on_save(sender: type[Model], instance: Model, created: bool, using: str, **kwargs: Any) -> None:
    if created:
        own = [each for each in interests().get(sender._meta.db_table, ()) if each.relation is None]
        _schedule(tracker_of(connections[using]), [(each, [instance.pk]) for each in own])
