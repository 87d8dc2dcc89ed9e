"""Invalidations that could not be delivered, kept in the database that was written to.

Its SQL is not logged, so it never shows up in a site's query counts.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from django.db import Error, OperationalError, ProgrammingError

from autocache_refs.internals.connections import unlogged_cursor
from autocache_refs.support.logs import warn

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
    finally:
        cursor.execute("RELEASE SAVEPOINT autocache")


def read(connection: Any, backend: str, *, in_transaction: bool) -> tuple[list[int], list[str]]:
    """Some records' ids, and the tables of all of them. Raises if they cannot be read."""
    try:
        # Only on PostgreSQL does an error spoil the transaction.
        guard = in_transaction and connection.vendor == "postgresql"
        with unlogged_cursor(connection) as cursor, _savepoint(cursor, guard):
            cursor.execute(f"SELECT id FROM {TABLE} WHERE backend = %s LIMIT {DELETES_PER_ROUND}", [backend])
            if not (ids := [row[0] for row in cursor.fetchall()]):
                return [], []
            # Asked after the ids, so that every record that will be deleted is covered.
            cursor.execute(f"SELECT DISTINCT table_name FROM {TABLE} WHERE backend = %s", [backend])
            return ids, [row[0] for row in cursor.fetchall()]
    except (ProgrammingError, OperationalError) as error:
        if isinstance(error, ProgrammingError) or "no such table" in str(error):
            return [], []  # not migrated, so nothing can have been recorded
        raise


def delete(connection: Any, ids: list[int]) -> None:
    with suppress(Error), unlogged_cursor(connection) as cursor:  # whoever looks next will delete them
        for at in range(0, len(ids), DELETE_BATCH):
            batch = ids[at : at + DELETE_BATCH]
            cursor.execute(f"DELETE FROM {TABLE} WHERE id IN ({', '.join(['%s'] * len(batch))})", batch)
