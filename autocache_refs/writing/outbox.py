"""Invalidations that could not be delivered, kept in the database that was written to.

Its SQL is not logged, so it never shows up in a site's query counts.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from django.db import Error, OperationalError, ProgrammingError, connections

from autocache_refs.internals.connections import unlogged_cursor
from autocache_refs.logs import warn

TABLE = "autocache_refs_pendinginvalidation"
DELETE_BATCH = 500
# A long outage leaves many records. They all take effect at once, and are deleted over several rounds.
DELETES_PER_ROUND = 20_000


def record(connection: Any, backend: str, tables: Iterable[str], *, in_transaction: bool) -> bool:
    """Never raises, and never breaks the transaction."""
    try:
        with unlogged_cursor(connection) as cursor, _savepoint(cursor, in_transaction):
            insert = f"INSERT INTO {TABLE} (backend, table_name) VALUES (%s, %s)"
            cursor.executemany(insert, [(backend, table) for table in tables])
    except Error as error:
        warn(
            "An invalidation could not be recorded in the database %r, so only this process will "
            "deliver it. Has `manage.py migrate` been run there? %r",
            connection.alias,
            error,
        )
        return False
    return True


@contextmanager
def _savepoint(cursor: Any, needed: bool) -> Iterator[None]:
    if not needed:
        yield
        return
    cursor.execute("SAVEPOINT autocache")
    try:
        yield
    except Exception:
        cursor.execute("ROLLBACK TO SAVEPOINT autocache")
        raise


def apply(connection: Any, backend: str, drop: Callable[[list[str]], None], *, in_transaction: bool) -> None:
    """Pass the recorded tables to `drop`, then delete the records. Raises if they cannot be read."""
    with _outside_transaction(connection, in_transaction) as usable, unlogged_cursor(usable) as cursor:
        try:
            with usable.wrap_database_errors:
                cursor.execute(
                    f"SELECT id FROM {TABLE} WHERE backend = %s LIMIT {DELETES_PER_ROUND}", [backend]
                )
        except (ProgrammingError, OperationalError) as error:
            if isinstance(error, ProgrammingError) or "no such table" in str(error):
                return  # not migrated, so nothing can have been recorded
            raise
        if not (ids := [row[0] for row in cursor.fetchall()]):
            return
        # Asked after the ids, so that every record about to be deleted is covered.
        cursor.execute(f"SELECT DISTINCT table_name FROM {TABLE} WHERE backend = %s", [backend])
        drop([row[0] for row in cursor.fetchall()])
        with suppress(Error), usable.wrap_database_errors:  # whoever looks next will delete them
            for at in range(0, len(ids), DELETE_BATCH):
                batch = ids[at : at + DELETE_BATCH]
                cursor.execute(f"DELETE FROM {TABLE} WHERE id IN ({', '.join(['%s'] * len(batch))})", batch)


@contextmanager
def _outside_transaction(connection: Any, in_transaction: bool) -> Iterator[Any]:
    """The site's transaction may have an old snapshot, and would keep the records locked."""
    if not in_transaction or connection.vendor == "sqlite":  # a second connection there would be blocked
        yield connection
        return
    other = connections.create_connection(connection.alias)
    try:
        other.set_autocommit(True)
        if other.vendor == "postgresql":
            # The site's own transaction may have the table locked, by truncating it.
            with unlogged_cursor(other) as cursor:
                cursor.execute("BEGIN")
                cursor.execute("SET LOCAL lock_timeout = '200ms'")
        yield other
        if other.vendor == "postgresql":
            with unlogged_cursor(other) as cursor:
                cursor.execute("COMMIT")
    finally:
        other.close()
