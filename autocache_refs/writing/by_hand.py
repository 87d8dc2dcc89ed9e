"""Invalidating on request, after a write that Django did not see."""

from collections.abc import Callable, Iterable
from typing import Any

from django.conf import settings
from django.db import DEFAULT_DB_ALIAS, connections

from autocache_refs.schema.databases import Database, database_for, primaries
from autocache_refs.schema.relations import relations_of
from autocache_refs.schema.stamps import OUTPUT_TABLE, stamps_of
from autocache_refs.schema.tables import Table, lineage, shares_pk, watched
from autocache_refs.schema.values import identity_of
from autocache_refs.support.conf import config
from autocache_refs.writing.changes import Change
from autocache_refs.writing.delivery import Delivery
from autocache_refs.writing.tracker import tracker_of

# The caches that this process knows to be chosen for a function or a fragment.
output_backends: set[str] = set()


def _deliver_everywhere(using: str | None, changes_in: Callable[[Database], list[Change]]) -> bool:
    databases = primaries() if using is None else [database_for(using)]
    results = [_deliver(database, changes_in(database)) for database in databases]
    return all(results)


def _deliver(database: Database, changes: list[Change]) -> bool:
    """Now, and again when the open transaction commits, since the write may be part of it."""
    connection = connections[database.alias]
    tracker = tracker_of(connection)
    tracker.note(changes)
    return Delivery(connection, database.realm, changes).release(in_transaction=tracker.in_transaction())


def invalidate_models(models: Iterable[Any], using: str | None = None) -> bool:
    """Whether the caches were reached. If not, the invalidation is recorded and delivered later."""
    names = {each._meta.db_table for model in models for each in lineage(model)}
    changes = [Change(watched().tables[name]) for name in sorted(names & watched().tables.keys())]
    return _deliver_everywhere(using, lambda database: [*changes, *_owned(changes, database)])


def invalidate_output() -> bool:
    """Every function, fragment and page, including those that read no table."""
    pages = config().PAGES
    backends = {
        "default",
        *output_backends,
        *(each for table in watched().tables.values() for each in table.backends),
    }
    backends.add(pages.get("backend") or "default" if isinstance(pages, dict) else "default")
    table = Table(OUTPUT_TABLE, "output", (), backends=backends & settings.CACHES.keys())
    return _deliver(database_for(DEFAULT_DB_ALIAS), [Change(table)])


def _owned(changes: list[Change], database: Database) -> list[Change]:
    return [Change(change.table, {stamps_of(database.realm, change.table.name).owned}) for change in changes]


def invalidate_row(model: Any, pk: tuple[Any, ...], using: str | None = None) -> bool:
    return _deliver_everywhere(using, lambda database: _row_changes(model, pk, database))


def _row_changes(model: Any, pk: tuple[Any, ...], database: Database) -> list[Change]:
    connection, tables, changes = connections[database.alias], watched().tables, []
    identity = identity_of(model._meta.pk_fields, pk, connection)
    for each in lineage(model):
        if table := tables.get(each._meta.db_table):
            names = stamps_of(database.realm, table.name)
            known = identity is not None and shares_pk(model, each)
            stamps = {names.row(identity or ""), names.writes, names.inserts, names.strays}
            changes.append(Change(table, stamps if known else None))
    for relation in relations_of(model).values():
        link = relation.link
        table = tables.get(link.model._meta.db_table) if link else None
        if table is None or link.column not in table.links:
            continue
        by_pk = len(pk) == 1 and (not link.is_relation or link.target_field.primary_key)
        parent = identity_of((link,), pk, connection) if by_pk else None
        if parent is None:
            changes += _owned(changes[:1], database)
        else:
            changes.append(
                Change(table, {stamps_of(database.realm, table.name).relation(link.column, parent)})
            )
    return changes
