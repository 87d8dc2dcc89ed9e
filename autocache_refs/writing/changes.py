"""Which stamps a write must drop."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from autocache_refs.internals.conditions import Values
from autocache_refs.internals.writes import OrmWrite
from autocache_refs.schema.catalogue.facts import (
    ANY_COLUMN,
    DELETE,
    INSERT,
    REKEY,
    RUN,
    UPDATE,
    WRITES,
    short_name,
)
from autocache_refs.schema.catalogue.graph import NOTHING, Catalogue, watched_by_name
from autocache_refs.schema.stamps import stamps_of
from autocache_refs.schema.tables import Table, watched
from autocache_refs.schema.values import identity_of_prepared
from autocache_refs.writing.statements import Statement


@dataclass(slots=True)
class Change:
    table: Table
    stamps: set[str] | None = None  # None: the whole table
    # For those who refill: the pks it names, and the parents that rows were given to.
    rows: Values = field(default_factory=list)
    parents: list[tuple[str, Any]] = field(default_factory=list)
    removed: list[Any] | None = None  # the pks that a DELETE said it removed
    created: Sequence[Any] = ()  # instances, whose pks may not be known yet
    as_reported: bool = True  # false where a trigger or rule may have done something else
    write: OrmWrite | None = None  # the ORM's statement, if this is the table that it names


def of_raw_sql(sql: str, statement: Statement, catalogue: Catalogue) -> list[Change]:
    tables = _by_functions(sql, catalogue)
    if statement.writes_anywhere:
        tables = set(watched().tables.values())
    elif statement.writes:
        tables |= watched().mentioned_in(sql)
        for name in catalogue.active.mentioned_in(sql):
            tables.update(catalogue.reach(name, WRITES).tables())
    return [Change(table) for table in tables]


def _by_functions(sql: str, catalogue: Catalogue) -> set[Table]:
    return {table for name in catalogue.run_by(sql) for table in catalogue.reach(name, (RUN,)).tables()}


def of_orm_write(write: OrmWrite, sql: str, realm: str, catalogue: Catalogue) -> list[Change]:
    """The table that it names comes first."""
    name = short_name(write.table)
    named = watched_by_name().get(name, ())
    if len(named) == 1 and named[0].name == write.table and catalogue.is_inert(name):
        change = by_row(write, named[0], realm)
        change.write = write
        return [change]
    reach = catalogue.reach(name, _kinds(write, catalogue.facts.referenced.get(name, ())))
    others = _by_functions(sql, catalogue)
    plain = not (reach.intercepted or others)  # a function in the statement may run though no row matches
    if reach is not NOTHING:
        others.update(reach.tables())
    changes = [
        by_row(write, table, realm)
        if table.name == write.table and not (reach.assigns and _moves_row(table, reach.assigns))
        else Change(table)
        for table in named
    ]
    for change in changes:
        change.write = write
    changes += map(Change, others)
    for change in changes:
        change.as_reported = plain
    return changes


def _kinds(write: OrmWrite, referenced: Iterable[str]) -> tuple[str, ...]:
    if write.deletes:
        return (DELETE,)
    if write.inserts:
        return (INSERT, UPDATE, REKEY) if write.upserts else (INSERT,)
    keys = [part.column for part in write.model._meta.pk_fields] if ANY_COLUMN in referenced else []
    return (UPDATE, REKEY) if any(write.assigned(each) != [] for each in (*referenced, *keys)) else (UPDATE,)


def _moves_row(table: Table, assigns: frozenset[str]) -> bool:
    """Whether a trigger may give the row another pk, or put it in a list that the statement does not name."""
    columns = (*(part.column for part in table.key), *table.links, *(each for each, _ in table.companions))
    return ANY_COLUMN in assigns or not assigns.isdisjoint(map(short_name, columns))


def by_row(write: OrmWrite, table: Table, realm: str) -> Change:
    """A row that changes or leaves drops its own stamp, and one that arrives drops the relation's."""
    names, connection = stamps_of(realm, table.name), write.connection
    columns = [part.column for part in table.key]
    rows = write.matched(columns) if columns else None
    if rows is None or (not write.inserts and any(write.assigned(column) != [] for column in columns)):
        return Change(table)
    stamps = {names.writes, names.inserts} if write.inserts else {names.writes}
    change = Change(table, stamps, rows, created=write.created)
    for row in rows:
        if (identity := identity_of_prepared(table.key, row, connection)) is None:
            return Change(table)
        stamps.add(names.row(identity))
    if write.inserts and not write.upserts:
        # The cache may still hold an earlier row of that pk, if it was deleted from outside Django.
        given = zip(*(write.assigned(column) or () for column in columns), strict=False)
        identities = (identity_of_prepared(table.key, row, connection) for row in given if None not in row)
        stamps.update(names.row(identity) for identity in identities if identity is not None)
    for column, link_column in table.companions:
        if write.assigned(column) != [] and write.assigned(link_column) == []:
            return Change(table, None, rows)  # it adds to the list of a parent that it does not name
    for column, link in table.links.items():
        if (values := write.assigned(column)) is None:
            return Change(table, None, rows)
        for value in values:
            if value is not None:
                if (identity := identity_of_prepared((link,), (value,), connection)) is None:
                    return Change(table, None, rows)
                stamps.add(names.relation(column, identity))
                change.parents.append((column, value))
    return change


def is_watched(table: str) -> bool:
    return short_name(table) in watched_by_name()
