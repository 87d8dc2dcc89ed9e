"""Follows one connection's statements and transactions. No write gets past it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakSet, finalize

from django.db import DatabaseError, InterfaceError, OperationalError, connections

from autocache_refs.internals import connections as hooks
from autocache_refs.internals.framework import enclosing_test
from autocache_refs.internals.writes import OrmWrite, describe_writes
from autocache_refs.logs import logger
from autocache_refs.schema.databases import database_for, notice_move
from autocache_refs.scopes import renew_scope
from autocache_refs.writing import changes as find
from autocache_refs.writing import isolation
from autocache_refs.writing.changes import Change
from autocache_refs.writing.delivery import Delivery
from autocache_refs.writing.statements import READ, WRITE, Statement, classify
from autocache_refs.writing.transactions import Transaction

# The trackers with uncommitted writes. While it is empty, a read need not look up its connection.
writers: set[int] = set()
# Told of each statement's changes once it has run.
listeners: list[Callable[["Tracker", list[Change]], None]] = []


class Tracker:
    def __init__(self, connection: Any) -> None:
        self.connection = connection
        self.transaction: Transaction | None = None
        self.streams: WeakSet[Any] = WeakSet()
        self.deleted_all_named = True  # whether the last DELETE removed every row it named
        self._described: tuple[OrmWrite, list[tuple[str, Any]]] | None = None
        self._afterwards: list[Callable[[], object]] = []
        self._start_session()
        finalize(self, writers.discard, id(self))

    def _start_session(self) -> None:
        self._begun_in_sql = self._isolation_set_in_sql = False
        self._standby: bool | None = None

    def reconnected(self) -> None:
        self._start_session()
        self.rolled_back()

    # What the connection is doing.

    def in_transaction(self) -> bool:
        connection = self.connection
        if connection.connection is None:
            return bool(connection.in_atomic_block or not connection.settings_dict["AUTOCOMMIT"])
        if connection.vendor == "sqlite" and not connection.closed_in_transaction:
            return bool(isolation.driver_in_transaction(connection))
        if connection.vendor == "mysql" and not connection.connection.get_autocommit():
            return True  # also after `SET autocommit = 0`, which Django does not notice
        return not connection.autocommit or self._begun_in_sql

    def current(self) -> Transaction | None:
        if not self.in_transaction():
            return None
        if self.transaction is None:
            self.transaction = Transaction(self.realm())
        self.transaction.enter_test(enclosing_test(self.connection))
        return self.transaction

    def realm(self) -> str:
        return database_for(self.connection.alias).realm

    def sees_latest(self) -> bool:
        """Whether a query now sees exactly what is committed, this transaction's own writes aside."""
        connection = self.connection
        connection.ensure_connection()
        if self.streams or isolation.reads_uncommitted(connection):
            return False
        if self._isolation_set_in_sql and connection.vendor == "mysql":
            return False
        transaction = self.current()
        if transaction is None:
            return True
        if transaction.reads_committed is None:
            transaction.reads_committed = isolation.reads_committed(connection)
        return transaction.reads_committed

    def on_standby(self) -> bool:
        if self._standby is None:
            self._standby = isolation.is_standby(self.connection)
        return self._standby

    def note(self, changes: list[Change]) -> None:
        if changes and (transaction := self.current()):
            writers.add(id(self))
            transaction.note(changes)

    def when_committed(self, callback: Callable[[], object]) -> None:
        """Run something that warms the cache once the connection is outside any transaction."""
        if transaction := self.current():
            transaction.on_commit(callback)
        else:
            _run_safely(callback)

    # Statements.

    def describe(self, write: OrmWrite, statements: list[tuple[str, Any]]) -> None:
        self._described = (write, statements)

    def __call__(self, execute: Any, sql: Any, params: Any, many: bool, context: dict[str, Any]) -> Any:
        """The entry in `execute_wrappers`."""
        write = None
        if type(sql) is str and sql.startswith("SELECT ") and ";" not in sql:
            passes = True
        else:
            write = self._description_of(sql, params) if self._described else None
            passes = write is not None and not find.is_watched(write)
        if passes:
            try:
                return execute(sql, params, many, context)
            finally:
                renew_scope()
        statement, changes = self._examine(sql, write)
        noted = list(changes)
        with self._running(statement, noted) as autocommitting:
            result = execute(sql, params, many, context)
            if write is not None and write.matched_nothing(context["cursor"]):
                noted.clear()  # as when a delete sets to null a key that no row has
            if autocommitting:
                result = hooks.finish_statement(context["cursor"], result)
        if write is not None and write.deletes and changes:
            self.deleted_all_named = context["cursor"].rowcount == len(changes[0].rows)
        for listener in listeners if changes else ():
            listener(self, changes)
        return result

    def _description_of(self, sql: Any, params: Any) -> OrmWrite | None:
        assert self._described is not None
        write, statements = self._described
        # The very objects that were compiled, so that nothing has been rewritten since.
        if statements and statements[0][0] is sql and statements[0][1] is params:
            del statements[0]
            self._described = (write, statements) if statements else None
            return write
        return None  # it may be for the next statement, if this one is setting up the connection

    def _examine(self, sql: Any, write: OrmWrite | None) -> tuple[Statement, list[Change]]:
        if self.connection.alias not in connections.settings:  # such as the one that creates test databases
            return READ, []
        if write is not None:
            try:
                return WRITE, find.of_orm_write(write, self.realm())
            except (TypeError, ValueError, ArithmeticError):
                logger.debug("A write's values were not understood; it is treated as raw SQL.", exc_info=True)
        if hasattr(sql, "as_string"):  # psycopg's composed SQL
            sql = sql.as_string(self.connection.connection)
        text = sql.decode(errors="replace") if isinstance(sql, bytes) else str(sql)
        statement = classify(text)
        return statement, find.of_raw_sql(text, statement)

    @contextmanager
    def running(self, sql: Any) -> Iterator[None]:
        with self._running(*self._examine(sql, None)):
            yield

    @contextmanager
    def _running(self, statement: Statement, changes: list[Change]) -> Iterator[bool]:
        """Yields whether the statement commits changes by itself."""
        inside = self.in_transaction()
        committing = [] if inside else changes
        if inside and (statement.commits or self._commits_by_implication(statement)):
            self.note(changes)
            committing = self._pending()
        try:
            if committing:
                with self._delivering(committing, recordable=inside):
                    yield not inside
            else:
                try:
                    yield False
                finally:
                    renew_scope()
        except BaseException:
            self._after(statement._replace(leaves_open=None), changes)
            raise
        self._after(statement, changes)

    def _commits_by_implication(self, statement: Statement) -> bool:
        if self.connection.vendor == "sqlite":  # releasing a savepoint made outside a transaction
            return statement.controls and not statement.undoes and bool(self.connection.autocommit)
        # There is no asking MySQL's driver whether a transaction begun in raw SQL is still open.
        return self.connection.vendor != "postgresql" and (statement.commits_on_mysql or self._begun_in_sql)

    def _after(self, statement: Statement, changes: list[Change]) -> None:
        if statement.sets_isolation:
            self._isolation_set_in_sql = True
            if self.transaction:
                self.transaction.reads_committed = None
        if statement.undoes and self.transaction:
            self.transaction.undo()
        if statement.controls and self.connection.autocommit:
            said = isolation.driver_in_transaction(self.connection)
            said = statement.leaves_open if said is None else said
            self._begun_in_sql = self._begun_in_sql if said is None else said
        if self.in_transaction():
            self.note(changes)
        else:
            self._end()

    # Commits.

    def _pending(self) -> list[Change]:
        return list(self.transaction.pending.values()) if self.transaction else []

    @contextmanager
    def _delivering(self, changes: list[Change], *, recordable: bool, commit: Any = None) -> Iterator[None]:
        delivery = Delivery(self.connection, self.realm(), changes)
        delivery.hold(in_transaction=recordable)
        in_doubt = False
        try:
            yield
        except BaseException as error:
            in_doubt = self._may_yet_commit(error)
            for parcel in delivery.parcels:
                parcel.recorded = False
            raise
        finally:
            renew_scope()
            delivered = delivery.release(
                in_doubt=in_doubt, in_transaction=not commit and self.in_transaction()
            )
            wrote = not delivered or any(parcel.store.in_database for parcel in delivery.parcels)
            if wrote and commit is not None and self.transaction is None:
                commit()  # until autocommit is back on, those statements open a transaction of their own

    def _may_yet_commit(self, error: BaseException) -> bool:
        """Whether the server may still be working on a statement that this process gave up on."""
        if self.connection.vendor == "sqlite":
            return False
        if isinstance(error, OperationalError | InterfaceError):
            return not self.connection.is_usable()
        return not isinstance(error, DatabaseError | TypeError | ValueError)

    def commit(self, run: hooks.Run) -> None:
        transaction, changes = self.transaction, self._pending()
        if changes:
            with self._delivering(changes, recordable=True, commit=run):
                run()
                self._end()
        else:
            run()
            self._end()
        self._begun_in_sql = False
        if transaction is not None and transaction.after_commit:
            self._afterwards = transaction.after_commit

    def rolled_back(self) -> None:
        self._begun_in_sql = False
        self._afterwards = []
        self._end()

    def _end(self) -> None:
        self.transaction = None
        writers.discard(id(self))

    def left_transaction(self) -> None:
        if self.transaction is not None and not self.transaction.pending:
            self._end()
        callbacks, self._afterwards = self._afterwards, []
        for callback in callbacks:
            _run_safely(callback)


def _run_safely(callback: Callable[[], object]) -> None:
    try:
        callback()
    except Exception:
        logger.exception("The cache could not be refilled after a write.")


def tracker_of(connection: Any) -> Tracker:
    tracker: Tracker | None = vars(connection).get("autocache_observer")
    if tracker is None:
        tracker = Tracker(connection)
        hooks.observe(connection, tracker)
        describe_writes(connection, tracker.describe)
    if tracker not in connection.execute_wrappers:
        # First, because `execute_wrapper()` pops the last one when its block ends.
        connection.execute_wrappers.insert(0, tracker)
    return tracker


def on_connect(connection: Any, **kwargs: Any) -> None:
    notice_move(connection.alias)
    tracker_of(connection).reconnected()


def track_all_connections() -> None:
    hooks.on_new_wrapper(tracker_of)
    for connection in connections.all(initialized_only=True):
        tracker_of(connection)
