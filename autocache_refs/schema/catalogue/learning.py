"""Asking a database for its catalogue, unlogged, and without disturbing a transaction."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from autocache_refs.internals.connections import unlogged_cursor
from autocache_refs.schema.aliases import meet
from autocache_refs.schema.catalogue import declared, mysql, postgresql, sqlite
from autocache_refs.schema.catalogue.facts import Dialect
from autocache_refs.schema.catalogue.graph import Catalogue

_DIALECTS: dict[str, Dialect] = {"postgresql": postgresql, "mysql": mysql, "sqlite": sqlite}


@contextmanager
def asking(connection: Any, *, in_transaction: bool, database: str = "") -> Iterator["Question"]:
    """`database` is one that the connection has chosen in place of that in its settings."""
    with unlogged_cursor(connection) as cursor:
        question = Question(connection, cursor, database)
        if connection.vendor != "postgresql":  # elsewhere an error spoils nothing, and a read begins nothing
            yield question
        elif in_transaction:
            cursor.execute("SAVEPOINT autocache_catalogue")
            try:
                yield question
            finally:
                cursor.execute("ROLLBACK TO SAVEPOINT autocache_catalogue")
                cursor.execute("RELEASE SAVEPOINT autocache_catalogue")
        else:
            try:
                yield question
            finally:
                if not connection.autocommit:
                    connection.connection.rollback()  # the transaction that the question itself began


class Question:
    def __init__(self, connection: Any, cursor: Any, database: str) -> None:
        self._dialect, self._cursor = _DIALECTS.get(connection.vendor, declared), cursor
        self._connection, self._database = connection, database or str(connection.settings_dict["NAME"])

    def fingerprint(self) -> Any:
        return self._dialect.fingerprint(self._cursor, self._database)

    def catalogue(self, fingerprint: Any) -> Catalogue:
        """The fingerprint comes first, so that a change made meanwhile is found by the next look."""
        meet(self._connection, self._cursor)
        return Catalogue(self._dialect.read(self._cursor, fingerprint), fingerprint)
