"""Follows one connection's statements and transactions. No write gets past it."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any
from weakref import finalize

from django.db import DatabaseError, InterfaceError, OperationalError, connections

from autocache_refs.internals import connections as hooks
from autocache_refs.internals import site_code
from autocache_refs.internals.framework import enclosing_test
from autocache_refs.internals.writes import OrmWrite, describe_writes
from autocache_refs.schema.databases import database_for, notice_move
from autocache_refs.support.logs import logger
from autocache_refs.support.scopes import renew_scope
from autocache_refs.writing import changes as find
from autocache_refs.writing.changes import Change
from autocache_refs.writing.connection_state import ConnectionState, on_new_receiver
from autocache_refs.writing.delivery import Delivery
from autocache_refs.writing.lookout import Lookout
from autocache_refs.writing.removals import Removal
from autocache_refs.writing.statements import (
    ORM_SELECTS,
    READ,
    WRITE,
    Statement,
    classify,
    is_plain_select,
    text_of,
)
from autocache_refs.writing.transactions import MAX_CALLBACKS, Callback, Transaction
from autocache_refs.writing.visibility import Visibility

# The trackers with uncommitted writes. While it is empty, a read need not look up its connection.
writers: set[int] = set()
# Told of each statement's changes once it has run.
listeners: list[Callable[["Tracker", list[Change]], None]] = []
# Told just before a DELETE. What one returns is given the change as it turned out.
delete_listeners: list[Callable[["Tracker", Change], Callable[[Change], None]]] = []
# Told of each statement before it runs.
onlookers: list[Callable[["Tracker", Any], None]] = []


class Tracker:
    def __init__(self, connection: Any) -> None:
        self.connection = connection
        self.visibility = Visibility(connection)
        self.state = ConnectionState(connection)
        self.lookout = Lookout(self)
        self.transaction: Transaction | None = None
        self.described: tuple[OrmWrite | None, list[tuple[str, Any]]] | None = None
        self.muted = 0
        self._afterwards: list[Callback] = []
        finalize(self, writers.discard, id(self))

    def connect(self, run: hooks.Run) -> None:
        self.visibility, self._afterwards = Visibility(self.connection), []
        self.closed()
        self.state.connecting = True
        try:
            run()
        finally:
            self.state.connecting = False

    def initialised(self) -> None:
        self.visibility = Visibility(self.connection)  # the level that Django sets in SQL is a known one

    def closed(self) -> None:
        self.rolled_back()
        self.state.renewed()

    # The open transaction.

    def in_transaction(self) -> bool:
        return self.visibility.in_transaction()

    def current(self) -> Transaction | None:
        if not self.in_transaction():
            if self.transaction is not None:
                self._end(seen=False)
            return None
        if self.transaction is None:
            self.transaction = Transaction(self.realm())
        if not self.transaction.unwatched and self.visibility.may_commit_unseen():
            self.transaction.unwatched = True
            self.transaction.undo()
            self._hold_now(self.transaction, self._pending())
        self.transaction.enter_test(enclosing_test(self.connection))
        return self.transaction

    def realm(self) -> str:
        return database_for(self.connection.alias).realm

    def note(self, changes: list[Change]) -> None:
        if changes and (transaction := self.current()):
            writers.add(id(self))
            transaction.note(changes)
            if transaction.unwatched:
                self._hold_now(transaction, changes)

    def _hold_now(self, transaction: Transaction, changes: list[Change]) -> None:
        self._delivery_for(transaction, transaction.note_holds(changes)).hold(in_transaction=True)

    def _delivery_for(self, transaction: Transaction, changes: list[Change]) -> Delivery:
        delivery = Delivery(self.connection, self.realm(), changes)
        delivery.holder = transaction.id
        return delivery

    def when_committed(self, callback: Callback, *, in_autocommit: bool = False) -> None:
        """For work that may be skipped. With `in_autocommit`, it waits until that is on again."""
        if (transaction := self.current()) is None:
            _run_safely(callback)
        else:
            transaction.on_commit(callback, in_autocommit=in_autocommit)

    # Statements.

    def cares_about(self, table: str) -> bool:
        return self.lookout.cares_about(table)

    def __call__(self, execute: Any, sql: Any, params: Any, many: bool, context: dict[str, Any]) -> Any:
        """The entry in `execute_wrappers`."""
        for onlooker in onlookers:
            onlooker(self, sql)
        write, statements = self.described or (None, ())
        # The very objects that were compiled, so that nothing has been rewritten since. Other SQL can
        # come first, such as that which sets up the connection.
        if statements and statements[0][0] is sql and statements[0][1] is params:
            self.described = (write, list(statements[1:])) if len(statements) > 1 else None
            passes = wrote = write is None and self.lookout.lets_pass(sql)
        else:
            write, wrote = None, False
            passes = type(sql) is str and (
                (sql.startswith(ORM_SELECTS) and ";" not in sql) or is_plain_select(sql)
            )
            passes = passes and not self.lookout.select_writes(sql)
        if wrote or write is not None or (passes and " FOR " in sql):
            self.visibility.may_hold_locks = True
        if passes:
            # Another wrapper may send SQL of its own, which only the driver would see.
            alone = len(self.connection.execute_wrappers) == 1
            self.muted += alone
            try:
                result = execute(sql, params, many, context)
                if wrote:
                    self.lookout.ran(context["cursor"])
                return result
            except Exception:
                if self.transaction:
                    self.transaction.undo()
                raise
            finally:
                self.muted -= alone
                renew_scope()
        return self._execute(execute, sql, params, many, context, write)

    def _execute(
        self, execute: Any, sql: Any, params: Any, many: bool, context: dict[str, Any], write: OrmWrite | None
    ) -> Any:
        statement, changes = self._examine(sql, write)
        cursor, removal, waiting = context["cursor"], None, []
        if write is not None and write.deletes and statement is WRITE and changes and changes[0].as_reported:
            waiting = [listener(self, changes[0]) for listener in delete_listeners]
            removal = Removal(write, sql, changes[0])
        with self._running(statement, changes, cursor, sql, params) as autocommitting:
            if removal is not None and removal.possible:
                result = execute(sql + removal.clause(), params, many, context)
                changes[0] = removal.read(cursor, self.realm())
                if changes[0].stamps == set():
                    changes.clear()
            else:
                result = execute(sql, params, many, context)
                if write is not None and changes and changes[0].as_reported and write.matched_nothing(cursor):
                    changes.clear()  # as when a delete sets to null a key that no row has
                if autocommitting:
                    result = hooks.finish_statement(cursor, result)
        if changes:
            for callback in waiting:
                callback(changes[0])
            for listener in listeners:
                listener(self, changes)
        return result

    def _examine(self, sql: Any, write: OrmWrite | None) -> tuple[Statement, list[Change]]:
        if self.connection.alias not in connections.settings:  # such as the one that creates test databases
            return READ, []
        if write is not None:
            try:
                return WRITE, find.of_orm_write(write, sql, self.realm(), self.lookout.for_write(sql))
            except (TypeError, ValueError, ArithmeticError):
                logger.debug("A write's values were not understood; it is treated as raw SQL.", exc_info=True)
        text = text_of(sql, self.connection)
        statement = classify(text)
        return statement, self.lookout.of_raw_sql(text, statement)

    @contextmanager
    def running(self, sql: Any, cursor: Any) -> Iterator[None]:
        for onlooker in onlookers:
            onlooker(self, sql)
        with self._running(*self._examine(sql, None), cursor, sql, None):
            yield

    def running_below(self, sql: Any, params: Any = None) -> AbstractContextManager[object]:
        """SQL sent straight to the driver. What it writes is not followed, but what it ends or sets is."""
        if type(sql) is str and is_plain_select(sql):
            return nullcontext()
        statement = classify(text_of(sql, self.connection))
        if statement.two_phase:
            return self._running(*self._examine(sql, None), None, sql, params)
        statement = statement._replace(writes=False, writes_anywhere=False)
        return nullcontext() if statement == READ else self._running(statement, [], None, sql, params)

    @contextmanager
    def _running(
        self, statement: Statement, changes: list[Change], cursor: Any, sql: Any, params: Any
    ) -> Iterator[bool]:
        """Yields whether the statement commits changes by itself. If not, the block may narrow them."""
        inside = self.in_transaction()
        if not inside and self.transaction is not None:
            self._end(seen=False)
        committing = [] if inside else changes
        if inside and (statement.commits or self._commits_by_implication(statement)):
            self.note(changes)
            committing = self._pending()
        # MySQL's driver returns at the first result, while the server goes on with the rest.
        lingers = (statement.several or statement.writes_anywhere) and self.connection.vendor == "mysql"
        lingers = lingers and cursor is not None and not statement.two_phase
        failed = True
        self.muted += 1
        try:
            if committing:
                with self._delivering(
                    committing,
                    recordable=inside and not statement.two_phase,
                    until_closed=cursor if lingers else None,
                ):
                    yield not inside
                    if not (inside or lingers):
                        self.lookout.ran(cursor)  # while the hold lasts
            else:
                try:
                    yield False
                finally:
                    renew_scope()
            failed = False
        finally:
            self.muted -= 1
            self._after(statement, changes, failed)
            if statement is not WRITE:
                inside, below = self.in_transaction(), cursor is None
                self.state.follow(statement, sql, params, failed=failed, inside=inside, below=below)
            if failed or statement.undoes:
                self.lookout.undone(ended=False)
            if not lingers and (statement.writes or changes or not self.in_transaction()):
                self.lookout.ran(cursor)
            elif lingers:
                hooks.after_closing(cursor, self.lookout.ran)

    def _commits_by_implication(self, statement: Statement) -> bool:
        vendor = self.connection.vendor
        if vendor == "sqlite":  # releasing a savepoint made outside a transaction
            return statement.controls and not statement.undoes and bool(self.connection.autocommit)
        # There is no asking MySQL's driver whether a transaction begun in raw SQL is still open.
        return vendor != "postgresql" and (statement.commits_on_mysql or self.visibility.begun_in_sql)

    def _after(self, statement: Statement, changes: list[Change], failed: bool) -> None:
        if statement is not WRITE:
            self.visibility.follow(statement, failed=failed)
        if (statement.undoes or failed) and self.transaction:
            self.transaction.undo()  # an error can roll everything back
        if self.in_transaction():
            self.note(changes)
        else:
            self._end()

    # Commits.

    def _pending(self) -> list[Change]:
        return list(self.transaction.pending.values()) if self.transaction else []

    @contextmanager
    def _delivering(
        self, changes: list[Change], *, recordable: bool, commit: Any = None, until_closed: Any = None
    ) -> Iterator[None]:
        delivery = Delivery(self.connection, self.realm(), changes)
        delivery.hold(in_transaction=recordable)

        def release(in_doubt: bool = False) -> None:
            renew_scope()
            delivered = delivery.release(
                in_doubt=in_doubt, in_transaction=not commit and self.in_transaction()
            )
            if commit and self.transaction is None and (not delivered or delivery.uses_database):
                commit()  # until autocommit is back on, those statements open a transaction of their own

        try:
            yield
        except BaseException as error:
            delivery.forget_records()
            release(self._may_yet_commit(error))
            raise
        if until_closed is None:
            release()
        else:
            hooks.after_closing(until_closed, release)

    def _may_yet_commit(self, error: BaseException) -> bool:
        """Whether the server may still be working on a statement that this process gave up on."""
        if self.connection.vendor == "sqlite":
            return False
        if isinstance(error, OperationalError | InterfaceError):
            return not self.connection.is_usable()
        return not isinstance(error, DatabaseError | TypeError | ValueError)

    def commit(self, run: hooks.Run, *, recordable: bool = True) -> None:
        transaction, changes = self.transaction, self._pending()
        if changes:
            with self._delivering(changes, recordable=recordable, commit=run):
                run()
                self._end()
                self.lookout.ran(committed=True)
        else:
            run()
            self._end()
            self.lookout.ran(committed=True)
        self.visibility.start_over()
        if transaction is not None:
            self._afterwards = [*self._afterwards, *transaction.in_autocommit][:MAX_CALLBACKS]
            for callback in transaction.after_commit:
                _run_safely(callback)
            if transaction.after_commit:
                run()  # for any statement of theirs
                self._end()

    def beginning(self) -> None:
        self.visibility.start_over()

    def rolled_back(self) -> None:
        self.lookout.undone(ended=True)
        self.visibility.start_over()
        self._end()

    def _end(self, *, seen: bool = True) -> None:
        transaction, changes, self.transaction = self.transaction, self._pending(), None
        if transaction is not None and changes and (transaction.unwatched or not seen):
            # Even a rollback may have followed a commit that was not seen.
            self._delivery_for(transaction, [*changes, *transaction.held.values()]).release()
            renew_scope()
        writers.discard(id(self))
        self.state.transaction_ended()

    def left_transaction(self) -> None:
        if self.transaction is not None and not self.transaction.pending:
            self._end()
        if self.in_transaction():
            return
        if self.transaction is not None:
            self._end(seen=False)
        callbacks, self._afterwards = self._afterwards, []
        for callback in callbacks:
            _run_safely(callback)


def _run_safely(callback: Callback) -> None:
    try:
        callback()
    except Exception:
        logger.exception("Work that follows a commit, such as refilling the cache, failed.")


def tracker_of(connection: Any) -> Tracker:
    tracker: Tracker | None = vars(connection).get("autocache_observer")
    if tracker is None:
        tracker = Tracker(connection)
        hooks.observe(connection, tracker)
        describe_writes(connection, tracker)
    if tracker not in connection.execute_wrappers:
        # First, because `execute_wrapper()` pops the last one when its block ends.
        connection.execute_wrappers.insert(0, tracker)
    return tracker


def on_connect(connection: Any, **kwargs: Any) -> None:
    notice_move(connection.alias)
    tracker_of(connection)


def track_all_connections() -> None:
    hooks.on_new_wrapper(tracker_of)
    site_code.on_new_receiver(on_new_receiver)
    for connection in connections.all(initialized_only=True):
        tracker_of(connection)
