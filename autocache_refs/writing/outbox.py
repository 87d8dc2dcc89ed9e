"""Invalidations that could not be delivered, kept in the database that was written to.

Its SQL is not logged, so it never shows up in a site's query counts.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from time import monotonic
from typing import Any

from django.db import DatabaseError, Error, OperationalError, ProgrammingError

from autocache_refs.internals.connections import unlogged_cursor
from autocache_refs.internals.drivers import is_pipelined
from autocache_refs.support.conf import config
from autocache_refs.support.logs import warn
from autocache_refs.support.resets import on_reset
from autocache_refs.writing.outbox_access import Access, access_of, may_write_watched

DELETE_BATCH = 500
# A long outage leaves many records. They all take effect at once, and are deleted over several rounds.
DELETES_PER_ROUND = 20_000

# By alias: until when its role is taken to be unable to use the outbox, and why.
_refusals: dict[str, tuple[float, str]] = {}
on_reset(_refusals.clear)


class Unusable(DatabaseError):
    pass


def record(connection: Any, backend: str, tables: Iterable[str], *, in_transaction: bool) -> bool:
    """Never raises, and never breaks the transaction."""
    # On MySQL an error spoils nothing, and DDL may have ended the transaction unseen.
    guard = in_transaction and connection.vendor != "mysql"
    try:
        with unlogged_cursor(connection) as cursor, _savepoint(connection, cursor, guard):
            if (access := access_of(connection, cursor, ("INSERT",))) is None:
                raise Unusable("Its table does not exist.")
            if "INSERT" in access.lacking:
                raise Unusable(f"Or else {access.remedy()}.")
            insert = f"INSERT INTO {access.table} (backend, table_name) VALUES (%s, %s)"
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
def _savepoint(connection: Any, cursor: Any, needed: bool) -> Iterator[None]:
    if not needed or is_pipelined(connection):  # whose implicit transaction allows none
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
    """Some records' ids, and the tables of all of them. Raises unless they can be relied on."""
    until, reason = _refusals.get(connection.alias, (0, ""))
    if monotonic() < until:
        raise Unusable(reason)
    # Only on PostgreSQL does an error spoil the transaction.
    guard = in_transaction and connection.vendor == "postgresql"
    try:
        with unlogged_cursor(connection) as cursor, _savepoint(connection, cursor, guard):
            if (access := access_of(connection, cursor, ("SELECT", "INSERT"))) is None:
                return [], []  # not migrated, so nothing can have been recorded
            if _stops_caching(connection, cursor, access):
                reason = f"Nothing is cached until you {access.remedy()}."
                _refusals[connection.alias] = monotonic() + config().RECOVERY_INTERVAL, reason
                raise Unusable(reason)
            records = f"FROM {access.table} WHERE backend = %s"
            cursor.execute(f"SELECT id {records} LIMIT {DELETES_PER_ROUND}", [backend])
            if not (ids := [row[0] for row in cursor.fetchall()]):
                return [], []
            # Asked after the ids, so that every record that will be deleted is covered.
            cursor.execute(f"SELECT DISTINCT table_name {records}", [backend])
            return ids, [row[0] for row in cursor.fetchall()]
    except (ProgrammingError, OperationalError) as error:
        if connection.vendor in ("postgresql", "mysql"):
            raise
        if isinstance(error, ProgrammingError) or "no such table" in str(error):
            return [], []  # not migrated
        raise


def _stops_caching(connection: Any, cursor: Any, access: Access) -> bool:
    """Without INSERT, another process in this role may have had something to record."""
    return "SELECT" in access.lacking or (
        "INSERT" in access.lacking and may_write_watched(connection, cursor)
    )


def delete(connection: Any, ids: list[int]) -> None:
    with suppress(Error), unlogged_cursor(connection) as cursor:  # whoever looks next will delete them
        if (access := access_of(connection, cursor, ("DELETE",))) is None:
            return
        if "DELETE" in access.lacking:
            warn(
                "Delivered invalidations cannot be deleted from the database %r, so they are applied again "
                "and again until another role deletes them, or you %s.",
                connection.alias,
                access.remedy(),
            )
            return
        for at in range(0, len(ids), DELETE_BATCH):
            batch = ids[at : at + DELETE_BATCH]
            cursor.execute(
                f"DELETE FROM {access.table} WHERE id IN ({', '.join(['%s'] * len(batch))})", batch
            )


def shortcoming(connection: Any) -> tuple[str, str] | None:
    """What follows from the rights that this connection's role lacks, and the remedy."""
    if connection.vendor not in ("postgresql", "mysql"):
        return None
    with suppress(Error), unlogged_cursor(connection) as cursor:  # Django reports a database that is down
        if (access := access_of(connection, cursor)) is None or not access.lacking:
            return None
        if _stops_caching(connection, cursor, access):
            return "nothing is cached", access.remedy()
        if "DELETE" in access.lacking and may_write_watched(connection, cursor):
            return "after an outage its tables are invalidated again and again", access.remedy()
    return None
