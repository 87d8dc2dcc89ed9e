"""A scratch database, whose triggers log every committed change along with the write that made it.

The log commits or rolls back with the write, and is appended to under the row's lock. So it says
which writes committed and in what order, whatever became of their writers.
"""

import os
import sqlite3
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import dj_database_url

from torture.history import Version
from torture.postgresql import PostgreSQLServer

# For each table, SQL for a row's cell, its value, and the relations that it is a member of.
TABLES = {
    "torture_author": ("'author:' || ROW.id", "ROW.token", "''"),
    "torture_tag": ("'tag:' || ROW.id", "ROW.token", "''"),
    "torture_book": (
        "'book:' || ROW.id",
        "ROW.token || '/' || COALESCE(ROW.author_id, 0)",
        "COALESCE('author:' || ROW.author_id || ':books' || CASE WHEN ROW.token LIKE '%x' "
        "THEN ' author:' || ROW.author_id || ':books?marked' ELSE '' END, '')",
    ),
    "torture_book_tags": (
        "'link:' || ROW.book_id || ':' || ROW.tag_id",
        "'linked'",
        "'book:' || ROW.book_id || ':tags tag:' || ROW.tag_id || ':books'",
    ),
}


class Database(ABC):
    name: str
    settings: dict[str, Any]
    can_be_followed = False
    _serial: str
    _current_write: str

    @abstractmethod
    def connect(self) -> Any: ...

    @abstractmethod
    def _trigger(self, name: str, event: str, table: str, action: str) -> Iterator[str]: ...

    @abstractmethod
    def announce(self, driver_connection: Any, write: int) -> None:
        """Tell the triggers which write follows, without Django seeing a query."""

    @abstractmethod
    def create(self) -> None: ...

    @abstractmethod
    def drop(self) -> None: ...

    @abstractmethod
    def is_serving(self, process: int) -> bool:
        """Whether a commit that a dead process sent could still take effect."""

    def query(self, *statements: str) -> list[Any]:
        with closing(self.connect()) as connection:
            for statement in statements:
                cursor = connection.execute(statement)
            return list(cursor.fetchall()) if cursor.description else []

    def install_log(self) -> None:
        columns = "write_id bigint, cell text, value text, listings text"
        statements = [f"CREATE TABLE changes (position {self._serial} PRIMARY KEY, {columns})"]
        for table, (cell, value, listings) in TABLES.items():
            present = f"{cell}, {value}, {listings}".replace("ROW", "NEW")
            absent = f"{cell}, NULL, ''".replace("ROW", "OLD")
            for event, values in (("INSERT", present), ("UPDATE", present), ("DELETE", absent)):
                action = (
                    "INSERT INTO changes (write_id, cell, value, listings) "
                    f"VALUES ({self._current_write}, {values});"
                )
                statements += self._trigger(f"{table}_{event}", event, table, action)
        self.query(*statements)

    def has_committed(self, write: int) -> bool:
        return bool(self.query(f"SELECT 1 FROM changes WHERE write_id = {write} LIMIT 1"))

    def versions(self) -> dict[str, list[Version]]:
        found = defaultdict(list)
        for write, cell, value, listings in self.query(
            "SELECT write_id, cell, value, listings FROM changes ORDER BY position"
        ):
            found[cell].append(Version(write, value, tuple(listings.split())))
        return found


class SQLite(Database):
    name, _serial, _current_write = "SQLite (WAL)", "integer", "current_write()"

    def __init__(self, folder: Path) -> None:
        self.path, self.write = folder / "torture.sqlite3", 0
        options = {"timeout": 20, "transaction_mode": "IMMEDIATE", "init_command": "PRAGMA synchronous=OFF"}
        self.settings = {"ENGINE": "django.db.backends.sqlite3", "NAME": str(self.path), "OPTIONS": options}
        self._announced_to: Any = None

    def connect(self) -> Any:
        return sqlite3.connect(self.path, timeout=20, isolation_level=None)

    def _trigger(self, name: str, event: str, table: str, action: str) -> Iterator[str]:
        yield f"CREATE TRIGGER {name} AFTER {event} ON {table} BEGIN {action} END"

    def announce(self, driver_connection: Any, write: int) -> None:
        self.write = write
        if driver_connection is not self._announced_to:
            self._announced_to = driver_connection
            driver_connection.create_function("current_write", 0, lambda: self.write)

    def create(self) -> None:
        self.query("PRAGMA journal_mode=WAL")

    def drop(self) -> None:
        self.path.unlink(missing_ok=True)

    def is_serving(self, process: int) -> bool:
        # A commit that reached the log but not its index surfaces only if the last connection closes,
        # and the workers that are never killed keep theirs open.
        return False


class PostgreSQL(Database):
    name, _serial, can_be_followed = "PostgreSQL", "bigserial", True
    # In the one setting that the cache knows to have no bearing on what is read.
    _current_write = "split_part(current_setting('application_name'), ':', 2)::bigint"

    def __init__(self) -> None:
        self.server = PostgreSQLServer()
        self.url = self.server.url + "postgres"
        # The lock timeout ends deadlocks, and waits for a writer that the nemesis has frozen.
        options = {"options": "-c synchronous_commit=off -c lock_timeout=500 -c statement_timeout=20000"}
        self.settings = {**dj_database_url.parse(self.url), "OPTIONS": options}

    def connect(self) -> Any:
        import psycopg

        return psycopg.connect(self.url, autocommit=True, connect_timeout=10)

    def _trigger(self, name: str, event: str, table: str, action: str) -> Iterator[str]:
        body = f"$$ BEGIN {action} RETURN NULL; END $$"
        yield f"CREATE FUNCTION {name}() RETURNS trigger LANGUAGE plpgsql AS {body}"
        yield f"CREATE TRIGGER {name} AFTER {event} ON {table} FOR EACH ROW EXECUTE FUNCTION {name}()"

    def announce(self, driver_connection: Any, write: int) -> None:
        driver_connection.execute(f"SET application_name = '{os.getpid()}:{write}'")

    def create(self) -> None:
        self.server.create()

    def drop(self) -> None:
        self.server.remove()

    def is_serving(self, process: int) -> bool:
        return bool(self.query(f"SELECT 1 FROM pg_stat_activity WHERE application_name LIKE '{process}:%'"))
