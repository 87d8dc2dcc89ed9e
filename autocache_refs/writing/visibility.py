"""What one connection can see, and whether it is in a transaction, as its driver and server tell it."""

from time import monotonic
from typing import Any

from django.db import Error

from autocache_refs.internals import drivers
from autocache_refs.internals.connections import unlogged_cursor
from autocache_refs.writing.statements import Statement

_IS_STANDBY = {"postgresql": "SELECT pg_is_in_recovery()", "mysql": "SELECT @@read_only = 1"}


class Visibility:
    """Lasts as long as one physical connection."""

    def __init__(self, connection: Any) -> None:
        self.connection, self.vendor = connection, connection.vendor
        self.begun_in_sql = False
        self.may_hold_locks = False  # in the open transaction
        self.began_at = monotonic()  # no later than the open transaction's snapshot
        self._isolation_set_in_sql = self._autocommit_off_in_sql = False
        self._reads_committed: bool | None = None  # of the open transaction
        self._answers: dict[tuple[str, ...], bool] = {}

    def in_transaction(self) -> bool:
        connection, driver = self.connection, self.connection.connection
        if driver is None or connection.closed_in_transaction:
            return bool(connection.in_atomic_block or not connection.settings_dict["AUTOCOMMIT"])
        if self.vendor == "sqlite":
            return bool(driver.in_transaction or driver.isolation_level is not None)
        if not connection.autocommit:
            return True
        # The driver knows of what Django does not, such as `SET autocommit = 0`.
        if self.vendor == "mysql":
            return self.begun_in_sql or self._autocommit_off_in_sql or drivers.mysql_says_open(driver)
        if self.vendor != "postgresql":
            return self.begun_in_sql
        status = drivers.transaction_status(driver)
        if status in drivers.OPEN or not driver.autocommit or drivers.is_pipelined(connection):
            return True
        if status != drivers.ACTIVE and (self.begun_in_sql or self._reads_committed is not None):
            self.start_over()  # it ended unseen
        return self.begun_in_sql

    def may_commit_unseen(self) -> bool:
        """Whether the open transaction began unseen, or is a pipeline, which commits at each sync."""
        connection = self.connection
        if self.vendor == "postgresql" and drivers.is_pipelined(connection):
            return True
        return bool(connection.autocommit and not self.begun_in_sql and connection.connection is not None)

    def start_over(self) -> None:
        """A transaction has ended, or is about to begin."""
        self.begun_in_sql, self._reads_committed, self.began_at = False, None, monotonic()
        self.may_hold_locks = False

    def follow(self, statement: Statement, *, failed: bool) -> None:
        """Take note of raw SQL that has just run."""
        self.may_hold_locks |= not (statement.controls or statement.sets_state or statement.sets_isolation)
        if statement.writes:
            self._answers.clear()
        if statement.sets_isolation:
            self._isolation_set_in_sql, self._reads_committed = True, None
        if statement.sets_autocommit and self.vendor == "mysql" and self.connection.autocommit and not failed:
            self._autocommit_off_in_sql = not drivers.mysql_autocommits(self.connection.connection)
        if not (statement.controls and self.connection.autocommit and self.connection.connection):
            return
        if self.vendor == "postgresql":
            is_open = drivers.transaction_status(self.connection.connection) in drivers.OPEN
        else:
            is_open = self.begun_in_sql if failed or statement.leaves_open is None else statement.leaves_open
        if is_open != self.begun_in_sql:
            self.start_over()
            self.begun_in_sql = is_open

    def has_snapshot(self) -> bool:
        """Whether a query might now miss what has been committed."""
        if self.in_transaction():
            if self._reads_committed is None:
                self.connection.ensure_connection()
                self._reads_committed = self._is_read_committed()
            return not self._reads_committed
        return self.vendor == "sqlite" and self._has_unfinished_statement()

    def has_failed(self) -> bool:
        """Whether the server refuses every query until a rollback."""
        driver = self.connection.connection
        if driver is None or self.vendor != "postgresql":
            return False
        return drivers.transaction_status(driver) == drivers.FAILED

    def knows_isolation(self) -> bool:
        """Whether `has_snapshot` would answer without a query."""
        return self._reads_committed is not None or not self.in_transaction()

    def sees_latest(self) -> bool:
        """Whether a query now sees exactly what is committed, this transaction's own writes aside."""
        if self.vendor == "mysql":
            self.connection.ensure_connection()
            if self._isolation_set_in_sql or self.connection.isolation_level == "read uncommitted":
                return False
        return not self.has_snapshot()

    def _is_read_committed(self) -> bool:
        if self.vendor == "postgresql":
            # The server is asked because the level can be set on it, on the role or in raw SQL.
            return self._ask("SHOW transaction_isolation", failing="") in (
                "read committed",
                "read uncommitted",
            )
        level = getattr(self.connection, "isolation_level", None)
        return self.vendor == "mysql" and level == "read committed" and not self._isolation_set_in_sql

    def _has_unfinished_statement(self) -> bool:
        """A half-read cursor keeps its snapshot for the whole connection.

        Python cannot ask about that, but SQLite refuses to redefine a function while there is one.
        """
        if (driver := self.connection.connection) is None:
            return False
        try:
            for _ in range(2):
                driver.create_function("autocache_probe", 0, int)
        except self.connection.Database.OperationalError:
            return True
        return False

    def is_standby(self) -> bool:
        """Whether the server is a replica, whatever the settings take it for."""
        return self.vendor in _IS_STANDBY and self._remembered(_IS_STANDBY[self.vendor])

    def _remembered(self, *question: str) -> bool:
        if question not in self._answers:
            self._answers[question] = bool(self._ask(*question, failing=True))
        return self._answers[question]

    def _ask(self, sql: str, *params: str, failing: object) -> Any:
        try:
            with unlogged_cursor(self.connection) as cursor:
                cursor.execute(sql, params or None)
                return cursor.fetchone()[0]
        except Error:
            return failing
