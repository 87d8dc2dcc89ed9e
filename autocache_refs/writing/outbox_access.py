"""Where a database's outbox is, and what a connection's role may do with it.

It is found out without a statement that could fail on PostgreSQL, where that would spoil a transaction.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from django.db import Error

from autocache_refs.schema.tables import watched
from autocache_refs.writing.state_statements import path_of

TABLE = "autocache_refs_pendinginvalidation"
RIGHTS = ("SELECT", "INSERT", "DELETE")

_POSTGRESQL_TABLES = """
SELECT nspname, format('%%I.%%I', nspname, relname), current_user, has_schema_privilege(n.oid, 'USAGE'),
    has_table_privilege(c.oid, 'SELECT'), has_table_privilege(c.oid, 'INSERT'),
    has_table_privilege(c.oid, 'DELETE')
FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace
WHERE relname = %s AND relpersistence <> 't' ORDER BY c.oid
"""
_POSTGRESQL_FIRST_PATH = (
    "SELECT reset_val, session_user FROM pg_catalog.pg_settings WHERE name = 'search_path'"
)
_POSTGRESQL_WRITES = """
SELECT 1 FROM pg_catalog.pg_class WHERE relname = ANY(%s::name[]) AND relkind IN ('r', 'p', 'v', 'f')
    AND (has_any_column_privilege(oid, 'INSERT, UPDATE') OR has_table_privilege(oid, 'DELETE, TRUNCATE'))
LIMIT 1
"""
_MYSQL_TRIALS = {
    "SELECT": "EXPLAIN SELECT id FROM {} WHERE id = 0",
    "INSERT": "EXPLAIN INSERT INTO {} (backend, table_name) VALUES ('', '')",
    "DELETE": "EXPLAIN DELETE FROM {} WHERE id = 0",
}
_MYSQL_DENIED, _MYSQL_NO_TABLE = (1044, 1142, 1143), (1146,)


class Access(NamedTuple):
    table: str  # as SQL, whatever schema or database is the current one
    role: str = ""
    lacking: tuple[str, ...] = ()

    def remedy(self) -> str:
        return f"GRANT {', '.join(self.lacking)} ON {self.table} TO {self.role}, with the use of its schema"


def access_of(connection: Any, cursor: Any, rights: tuple[str, ...] = RIGHTS) -> Access | None:
    """None if it has not been migrated. Rights that are not asked about may be taken for granted."""
    if connection.vendor == "postgresql":
        return _on_postgresql(connection, cursor)
    if connection.vendor == "mysql":
        return _on_mysql(connection, cursor, rights)
    return Access(TABLE)


def _on_postgresql(connection: Any, cursor: Any) -> Access | None:
    cursor.execute(_POSTGRESQL_TABLES, [TABLE])
    found = {schema: rest for schema, *rest in cursor.fetchall()}
    schemas = list(found)
    if len(found) > 1:
        # Every tenant must use the same one: that of the path the connection began with, or else the oldest.
        cursor.execute(_POSTGRESQL_FIRST_PATH)
        path, user = cursor.fetchone()
        schemas = [*(user if schema == "$user" else schema for schema in path_of(path)), *schemas]
    for table, role, usable, *held in (found[schema] for schema in schemas if schema in found):
        lacking = tuple(right for right, has in zip(RIGHTS, held, strict=True) if not (usable and has))
        return Access(table.replace("%", "%%"), connection.ops.quote_name(role), lacking)
    return None


def _on_mysql(connection: Any, cursor: Any, rights: tuple[str, ...]) -> Access | None:
    """Its catalogue does not show what a role passes on, so each right is tried."""
    name = connection.settings_dict["NAME"]
    table = f"{connection.ops.quote_name(name)}.{TABLE}" if name else TABLE
    errors = {right: _mysql_error(connection, cursor, _MYSQL_TRIALS[right].format(table)) for right in rights}
    if any(code in _MYSQL_NO_TABLE for code in errors.values()):
        return None
    lacking = tuple(right for right, code in errors.items() if code in _MYSQL_DENIED)
    return Access(table.replace("%", "%%"), connection.settings_dict["USER"] or "the user", lacking)


def _mysql_error(connection: Any, cursor: Any, sql: str) -> object:
    try:
        with connection.wrap_database_errors:
            cursor.execute(sql)
            cursor.fetchall()
    except Error as error:
        return error.args[0] if error.args else None
    return None


def may_write_watched(connection: Any, cursor: Any) -> bool:
    """Whether the role could make a write that has to be recorded."""
    if connection.vendor == "postgresql":
        names = [name.replace('"', "").rpartition(".")[2] for name in watched().tables]
        cursor.execute(_POSTGRESQL_WRITES, [names])
        return bool(cursor.fetchall())
    return any(_mysql_error(connection, cursor, sql) is None for sql in _mysql_writes(connection))


def _mysql_writes(connection: Any) -> Iterator[str]:
    quote = connection.ops.quote_name
    for table in watched().tables.values():
        yield f"EXPLAIN DELETE FROM {quote(table.name)} WHERE 0"
        for column in (quote(part.column) for part in table.key[:1]):
            yield f"EXPLAIN UPDATE {quote(table.name)} SET {column} = {column} WHERE 0"
            yield f"EXPLAIN INSERT INTO {quote(table.name)} ({column}) SELECT NULL FROM DUAL WHERE 0"
