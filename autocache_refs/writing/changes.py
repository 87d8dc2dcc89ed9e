"""Which stamps a write must drop."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from autocache_refs.internals.writes import OrmWrite, Values
from autocache_refs.schema.stamps import stamps_of
from autocache_refs.schema.tables import Table, bare_name, watched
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


_bare_name = lru_cache(maxsize=4096)(bare_name)


def of_raw_sql(sql: str, statement: Statement) -> list[Change]:
    if not statement.writes:
        return []
    tables = watched().tables.values() if statement.writes_anywhere else watched().mentioned_in(sql)
    return [Change(table) for table in tables]


def is_watched(table: str) -> bool:
    name, tables = _bare_name(table), watched()
    return name in tables.by_bare_name or name in tables.cascades


def of_orm_write(write: OrmWrite, realm: str) -> list[Change]:
    name, tables = _bare_name(write.table), watched()
    changes = [
        _by_row(write, table, realm) if table.name == write.table else Change(table)
        for table in tables.by_bare_name.get(name, ())
    ]
    if write.deletes and name in tables.cascades:
        changes += [Change(table) for table in tables.cascades[name]]
    return changes


def _by_row(write: OrmWrite, table: Table, realm: str) -> Change:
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
