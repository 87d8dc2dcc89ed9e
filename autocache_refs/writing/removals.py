"""Having a DELETE say which rows it removed.

A cascade or a many-to-many removal deletes by a filter, which would cost the table's generation.
RETURNING names the rows, and the statement stays the single, atomic one that Django wrote.
"""

from typing import Any

from autocache_refs.internals.conditions import MAX_VALUES
from autocache_refs.internals.queries import convert
from autocache_refs.internals.writes import OrmWrite
from autocache_refs.schema.stamps import stamps_of
from autocache_refs.schema.values import identity_of
from autocache_refs.writing.changes import Change


def _server_can(connection: Any) -> bool:
    if connection.vendor == "mysql":
        return bool(connection.mysql_is_mariadb)
    return (
        connection.vendor in ("postgresql", "sqlite") and connection.features.can_return_columns_from_insert
    )


class Removal:
    def __init__(self, write: OrmWrite, sql: str, change: Change) -> None:
        self.connection, self.change, table = write.connection, change, change.table
        # From the model that is deleting: in a migration, the table may lack today's columns.
        known = {field.column: field for field in write.model._meta.local_concrete_fields}
        self.key = [known[part.column] for part in table.key if part.column in known]
        self.links = [known[column] for column in table.links if column in known]
        self.possible = (
            table.name == write.table
            and len(self.key) == len(table.key) > 0
            and write.model._meta.managed  # an unmanaged one may be a view
            and sql.startswith("DELETE FROM ")
            and " WHERE " in sql
            and _server_can(self.connection)
        )

    def clause(self) -> str:
        quote = self.connection.ops.quote_name
        return " RETURNING " + ", ".join(quote(field.column) for field in (*self.key, *self.links))

    def read(self, cursor: Any, realm: str) -> Change:
        """The change as it turned out."""
        rows = list(cursor.fetchmany(MAX_VALUES + 1))
        while self.connection.vendor == "sqlite" and cursor.fetchmany(MAX_VALUES):
            pass  # SQLite neither counts nor commits until the last row is fetched
        table, size = self.change.table, len(self.key)
        if len(rows) > MAX_VALUES:
            return self.change
        names = stamps_of(realm, table.name)
        stamps = set(self.change.stamps or ([names.writes] if rows else []))
        removed, parents = [], []
        columns = [field.get_col(table.name) for field in (*self.key, *self.links)]
        for values in convert(rows, columns, self.connection):
            if (identity := identity_of(self.key, values[:size], self.connection)) is None:
                return self.change
            stamps.add(names.row(identity))
            removed.append(tuple(values[:size]) if size > 1 else values[0])
            parents += [(link.column, value) for link, value in zip(self.links, values[size:], strict=True)]
        return Change(table, stamps, parents=parents, removed=removed, write=self.change.write)
